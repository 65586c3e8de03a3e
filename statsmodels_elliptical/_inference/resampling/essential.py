"""The directions of θ that one cluster alone determines, as it does a level that is seen once.

Without that cluster the information is singular along such a direction, so no refit can measure
the error there. Take coordinates in which the information K is the identity. These directions
are then at right angles to each other, and to the influence of every cluster. The jackknife
works at right angles to them, and the model supplies the variance along them. Neither part
depends on how the parameters are coded, or on the origin of the response.
"""

from typing import NamedTuple

import numpy as np

from ..._engine.algebra import natural_units
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._typing import Array

#: A cluster alone determines a direction if the others have less than about this share of the
#: information on it. It allows for rounding error in a K whose condition number is 1e8.
_SHARE = 1e-7
#: An eigenvalue of a covariance is rounding error if it is below this, in natural units.
_ZERO = 1e-12


def metric(point: Evaluation) -> Array:
    """Return the information K, or an approximation to it in which each unit's share is known."""
    K = np.zeros((*point.theta.shape, point.theta.shape[1]))
    for stack in point.stacks:
        stack.add_metric(K)
    return K


def covariance_root(G: Array, units: Array) -> tuple[Array, Array]:
    """Return (B, p, rank) matrices R and W, for which RR' = G and W'R is the identity.

    A member of lower rank than the others has columns of zeros.
    """
    units = np.where(units > 0, units, 1.0)[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(G / (units * units.swapaxes(1, 2))))
    kept = (values > _ZERO).any(axis=0)
    roots, vectors = np.sqrt(np.where(values > _ZERO, values, 0))[:, None, kept], vectors[..., kept]
    return units * vectors * roots, vectors / units / np.where(roots > 0, roots, np.inf)


class Essential(NamedTuple):
    """The k directions that single clusters determine, in a batch of fits. Usually k is 0.

    Attributes
    ----------
    directions : ndarray
        (B, k, p), each of length 1 in the information; zeros where a fit has fewer.
    owners : ndarray
        (B, k): the cluster that determines each, or -1 where the direction is zeros.
    information : ndarray
        (B, p, p): K, with all the clusters.
    """

    directions: Array
    owners: Array
    information: Array

    @classmethod
    def find(cls, point: Evaluation, clusters: Array) -> "Essential":
        """Find them, given the cluster of each unit, at the cost of two more informations.

        Give each cluster an arbitrary weight. A direction that belongs to one cluster is an
        eigenvector of the weighted information relative to K, and its eigenvalue is that
        cluster's weight. A second set of weights rules out a coincidence.
        """
        problem, theta, K = point.problem, point.theta, metric(point)
        root, _ = covariance_root(free_inverse(problem.space, K), natural_units(K))
        weights = np.random.default_rng(0).uniform(1, 2, (2, int(clusters.max()) + 1))

        def relative(by_cluster: Array, axes: Array) -> Array:
            weighted = Evaluation(problem.with_counts(by_cluster[None, clusters]), theta, 1)
            return np.nan_to_num(axes.swapaxes(1, 2) @ metric(weighted) @ axes)

        values, vectors = np.linalg.eigh(relative(weights[0], root))
        order = np.argsort(weights[0])
        midpoints = (weights[0, order[1:]] + weights[0, order[:-1]]) / 2
        owners, axes = order[np.searchsorted(midpoints, values)], root @ vectors
        alone = np.abs(values - weights[0, owners]) < _SHARE
        if alone.any():
            second = np.einsum("bii->bi", relative(weights[1], axes))
            alone &= np.abs(second - weights[1, owners]) < _SHARE
        kept = alone.any(axis=0)
        directions = (axes * alone[:, None]).swapaxes(1, 2)
        return cls(directions[:, kept], np.where(alone, owners, -1)[:, kept], K)

    @property
    def exist(self) -> bool:
        """Whether any fit of the batch has such a direction."""
        return bool(self.owners.size)

    @property
    def projection(self) -> Array:
        """The (B, p, p) matrix P that keeps the part of a change in θ along these directions."""
        return self.directions.swapaxes(1, 2) @ (self.directions @ self.information)

    def removed_from(self, changes: Array) -> Array:
        """Take the part along these directions out of (B, n, p) changes in θ."""
        return changes - changes @ self.projection.swapaxes(1, 2) if self.exist else changes

    def normals(self, members: Array, left: Array) -> Array:
        """Return (M, j, p) combinations to hold, so that a fit without a cluster is determined."""
        own = self.owners[members] == left[:, None]
        first = np.argsort(~own, axis=1)[:, : own.sum(axis=1).max(initial=0)]
        chosen = self.directions[members[:, None], first]
        units = natural_units(self.information)[members, None]
        scaled = chosen / np.where(units > 0, units, np.inf)
        used = np.take_along_axis(own, first, axis=1)[:, :, None] & (np.abs(scaled) > _SHARE)
        return np.where(used, scaled / np.where(units > 0, units, np.inf), 0.0)
