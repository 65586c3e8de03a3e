"""The jackknife's degrees of freedom from sums over the clusters, which hold no data.

They serve for many contrasts at once, and for any contrast once the data have been removed. The
coordinates and the matrices M are those of `leverages.py`.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array


class Matched(NamedTuple):
    """The (B, k) means of the variances of contrasts under the model, and Satterthwaite's df."""

    total: Array
    df: Array


def quadratic(vectors: Array, matrices: Array) -> Array:
    """Return the (B, k) quadratic forms of (B, k, m) vectors."""
    return ((vectors @ matrices) * vectors).sum(axis=-1)


class Frame(NamedTuple):
    """The coordinates in which the information on the mean is the identity.

    Attributes
    ----------
    lift : ndarray
        (B, p, m): takes a contrast's gradient into these coordinates.
    remainder : ndarray
        (B, p, p): the part of the covariance that the clusters' H do not account for.
    clusters : int
        The number of clusters.
    """

    lift: Array
    remainder: Array
    clusters: int

    def matched(self, gradients: Array, mean: Array, variance: Array) -> Matched:
        """Return the means and df, given the mean and half the variance of each quadratic form.

        The `remainder` is added, as if it were spread evenly over the clusters.
        """
        total = mean + quadratic(gradients, self.remainder)
        with np.errstate(all="ignore"):
            spread = variance + (total**2 - mean**2) / (self.clusters - 1)
            return Matched(total, total**2 / spread)


def swapped(sums: Array) -> Array:
    """Exchange the two middle indices of (B, m², m²) sums of products of matrices."""
    size = round(sums.shape[1] ** 0.5)
    return sums.reshape(len(sums), *[size] * 4).swapaxes(2, 3).reshape(sums.shape)


class Pooled(NamedTuple):
    """The sums that give the degrees of freedom exactly. They take m⁴ numbers.

    Attributes
    ----------
    first, second : ndarray
        (B, m, m) and (B, m², m²): the form's mean is quadratic in l, and its variance in l ⊗ l.
    products : ndarray or None
        (B, m², m²): the sum of vec M times its transpose, which a joint test needs. Results
        that were saved in format 3 lack it.
    """

    frame: Frame
    first: Array
    second: Array
    products: Array | None = None

    def matched(self, gradients: Array) -> Matched:
        """Return the means and df of the jackknife's variances of (B, k, p) contrasts."""
        own = gradients @ self.frame.lift
        squares = (own[..., None] * own[:, :, None]).reshape(*own.shape[:2], -1)
        mean, variance = quadratic(own, self.first), quadratic(squares, self.second)
        return self.frame.matched(gradients, mean, variance)

    def total_variance(self, own: Array) -> float:
        """Return the summed variances of the entries of the covariance of (q, m) contrasts."""
        if self.products is None:
            raise ValueError("This joint test needs the data, which remove_data() has removed.")
        outer, size, inner = swapped(self.products), own.shape[1], own.T @ own
        alone = self.second - outer.swapaxes(1, 2) @ outer
        within = inner.ravel() @ (alone + swapped(alone))[0] @ inner.ravel()
        T = self.products[0].reshape([size] * 4)
        between = np.einsum("iajb,sa,tb->stij", T, own, own, optimize=True)
        return float(within + (between * (between + between.swapaxes(2, 3))).sum())


class Bounded(NamedTuple):
    """Sums that give about the fewest degrees of freedom that a contrast can have.

    They take m² numbers, and so stand in for `Pooled` when the mean has many parameters. They are
    exact for the mean of one level of a factor.

    Attributes
    ----------
    first, squares : ndarray
        (B, m, m): the sums of M and of M².
    """

    frame: Frame
    first: Array
    squares: Array

    def matched(self, gradients: Array) -> Matched:
        """Return the means and df of the jackknife's variances of (B, k, p) contrasts."""
        own = gradients @ self.frame.lift
        mean = quadratic(own, self.first)
        return self.frame.matched(gradients, mean, mean * quadratic(own, self.squares))

    def total_variance(self, own: Array) -> float:
        """Return the summed variances of the entries of the covariance of (q, m) contrasts."""
        mean, squares = (quadratic(own, sums[0]).sum() for sums in (self.first, self.squares))
        return float(mean * squares * (len(own) + 1) / len(own))
