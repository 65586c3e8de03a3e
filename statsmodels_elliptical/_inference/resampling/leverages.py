"""Each cluster's share of the information on the mean, and the degrees of freedom that follow.

A cluster is a unit, unless the user joins several. In coordinates in which the information is
the identity, let H be a cluster's own information on the mean. Leaving the cluster out multiplies
its influence by I + M, with M = H(I - H)⁻¹. For a contrast l, let c_g = Ml for cluster g. The
jackknife's variance of the contrast is a quadratic form in the errors, whose matrix has l'c_g on
its diagonal and -c_g'c_h off it. The degrees of freedom are those of the scaled χ² that has the
form's mean and variance (Bell and McCaffrey, 2002).

Information on the mean that comes through Σ is taken to be spread evenly over the clusters. In a
very large model, M is made only for the clusters of highest leverage, which are called detailed,
and the information of the others is spread evenly too. The directions that one cluster alone
determines are left out of these coordinates, so I - H always has an inverse.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._engine.algebra import diagonal, invert, natural_units
from ..._engine.likelihood import Evaluation
from ..._engine.stack import Stack
from ..._typing import Array
from ..covariance import uncertainty
from .essential import Essential, covariance_root, metric
from .pooled import Bounded, Frame, Matched, Pooled, swapped

#: The most numbers in one piece of the matrices M, which then takes 32 MB.
_PIECE = 4_000_000
#: If the matrices M do not fit in one piece, they are made for this many clusters for each
#: parameter. The other clusters have leverages under its reciprocal, so no interval changes by
#: more than 0.6%. With 60 coefficients and 40,000 rows, making them all takes 2.6 times as long,
#: and changes the intervals by 0.003%.
_DETAILED_PER_PARAMETER = 200


class Leverages:
    """The matrices M of a batch of fits, made a piece at a time so that memory stays bounded.

    Attributes
    ----------
    mean : ndarray
        The positions of the m parameters of the mean.
    covariance : ndarray
        (B, p, p): the inverse of the information, without the directions that are `essential`.
    root, whiten : ndarray
        (B, m, size): a root of their covariance, and its generalised inverse.
    size : int
        The number of coordinates: m, less the directions that are held or `essential`.
    """

    def __init__(
        self, point: Evaluation, clusters: Array | None = None, essential: Essential | None = None
    ) -> None:
        problem = point.problem
        self.clusters = np.arange(problem.n_units) if clusters is None else clusters
        self.count, self._joined = int(self.clusters.max()) + 1, clusters is not None
        self._single = not self._joined and problem.n_values == problem.n_units
        self.mean = np.array(point.mean_positions, dtype=int)
        self.essential = essential or Essential.find(point, self.clusters)
        self.metric = K = metric(point) if essential else self.essential.information
        G = self.essential.removed_from(uncertainty(problem.space, point.theta, K).working)
        self.covariance = self.essential.removed_from(G.swapaxes(1, 2))
        own = self.covariance[:, self.mean][:, :, self.mean]
        self.root, self.whiten = covariance_root(own, natural_units(K)[:, self.mean])
        self.size = self.root.shape[2]
        self._factors = [self._factors_of_stack(stack) for stack in point.stacks]
        self._whole: Array | None = None
        #: The (B, clusters) traces of H, and the clusters for which M is made.
        self._traces = self._by_cluster([(X * Y).sum(axis=(2, 3)) for _, X, Y in self._factors])
        most = max(_PIECE // max(self.size**2, 1), _DETAILED_PER_PARAMETER * self.size)
        self._detailed = np.sort(np.argsort(-self._traces.max(axis=0))[:most])

    def _by_cluster(self, shares: list[Array]) -> Array:
        """Add up one (B, n, ...) array for each stack, over the units of each cluster."""
        total = np.zeros((len(self.root), self.count, *shares[0].shape[2:]))
        for (owners, _, _), share in zip(self._factors, shares, strict=True):
            if self._joined:
                np.add.at(total.swapaxes(0, 1), owners, share.swapaxes(0, 1))
            else:
                total[:, owners] = share
        return total

    def _factors_of_stack(self, stack: Stack) -> tuple[Array, Array, Array]:
        """Return each unit's cluster, and (B, n, m, rows) factors X and Y of its H = XY'."""
        slope = stack.mean.slope.values
        slope = np.broadcast_to(slope, slope.shape[:2] + stack.block.rows.shape)
        root = self.root[:, np.searchsorted(self.mean, stack.at)]
        design = root.swapaxes(1, 2) @ slope.reshape(*slope.shape[:2], stack.block.rows.size)
        design = design.reshape(*design.shape[:2], *stack.block.rows.shape)
        shares = stack.shares()
        solved = stack.solve(design) * (stack.moments.d * shares * stack.counts)[:, None, None]
        return (
            self.clusters[stack.block.units],
            np.moveaxis(design, 3, 1),
            np.moveaxis(solved, 3, 1),
        )

    def _factors_of(self, chosen: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For the units of the sorted clusters `chosen`, yield their places in it, X and Y."""
        for owners, X, Y in self._factors:
            at = np.flatnonzero(np.isin(owners, chosen))
            whole = len(at) == len(owners)
            yield np.searchsorted(chosen, owners[at]), *((X, Y) if whole else (X[:, at], Y[:, at]))

    @cached_property
    def _summed(self) -> Array:
        """The (B, m, m) sum of the detailed clusters' H."""
        total = np.zeros((len(self.root), self.size, self.size))
        for _, *factors in self._factors_of(self._detailed):
            B, n, size, rows = factors[0].shape
            X, Y = (each.swapaxes(1, 2).reshape(B, size, n * rows) for each in factors)
            total += X @ Y.swapaxes(1, 2)
        return total

    @cached_property
    def frame(self) -> Frame:
        """The coordinates, and the part of the covariance that the clusters' H do not explain."""
        lift = self.covariance[:, :, self.mean] @ self.whiten
        return Frame(lift, self.covariance - lift @ self._summed @ lift.swapaxes(1, 2), self.count)

    def _shares(self, chosen: Array) -> Array:
        """Return the (B, clusters, m, m) matrices H of some sorted clusters."""
        H = np.zeros((len(self.root), len(chosen), self.size, self.size))
        for places, X, Y in self._factors_of(chosen):
            if not self._joined:
                H[:, places] = X @ Y.swapaxes(2, 3)
                continue
            pieces = len(places) * H[:, 0].size // _PIECE + 1
            for part in np.array_split(np.arange(len(places)), pieces):
                products = X[:, part] @ Y[:, part].swapaxes(2, 3)
                np.add.at(H.swapaxes(0, 1), places[part], products.swapaxes(0, 1))
        return H

    def _magnified(self, H: Array) -> Array:
        """Return the matrices M = H(I - H)⁻¹."""
        flat, eye = H.reshape(len(H) * H.shape[1], self.size, self.size), np.eye(self.size)
        if self._single:  # H has rank 1
            M = flat / (1 - diagonal(flat).sum(axis=1))[:, None, None]
        else:
            M = invert(eye - flat, np.ones(flat.shape[:2]))[0] - eye
        return M.reshape(H.shape)

    def pieces(self) -> Iterator[Array]:
        """Yield the (B, clusters, m, m) matrices M of the detailed clusters, a range at a time."""
        if self._whole is not None:
            yield self._whole
            return
        step = max(_PIECE // max(len(self.root) * self.size**2, 1), 1)
        for first in range(0, len(self._detailed), step):
            with np.errstate(all="ignore"):
                M = self._magnified(self._shares(self._detailed[first : first + step]))
            self._whole = M if step >= len(self._detailed) else None
            yield M

    @cached_property
    def first(self) -> Array:
        """The (B, m, m) sum of the matrices M."""
        return np.sum([M.sum(axis=1) for M in self.pieces()], axis=0)

    def magnify(self, steps: Array) -> tuple[Array, Array]:
        """Lengthen (B, clusters, p) steps by I + M; also return the traces of M."""
        influences = steps[:, :, self.mean] @ self.whiten
        # M is H/(1 - tr H) for a single row, and nearly so for any cluster of little leverage.
        products = [
            (X * (Y * influences[:, owners, :, None]).sum(axis=2, keepdims=True)).sum(axis=3)
            for owners, X, Y in self._factors
        ]
        moved = self._by_cluster(products) / (1 - self._traces[:, :, None])
        traces, first = self._traces / (1 - self._traces), 0
        for M in () if self._single else self.pieces():
            at, first = self._detailed[first : first + M.shape[1]], first + M.shape[1]
            moved[:, at] = np.einsum("bgij,bgj->bgi", M, influences[:, at])
            traces[:, at] = np.einsum("bgii->bg", M)
        return steps + moved @ self.frame.lift.swapaxes(1, 2), traces

    def deflation(self) -> Array:
        """Return the (B, p, p) matrix that shrinks a gradient so that its variance is unbiased.

        Under the model, the jackknife's variance exceeds the true one by the factor I + Σ(M - H).
        """
        values, vectors = np.linalg.eigh(np.nan_to_num(self.first - self._summed))
        loss = vectors * ((1 + values[:, None]) ** -0.5 - 1) @ vectors.swapaxes(1, 2)
        factor = np.tile(np.eye(self.metric.shape[1]), (len(self.metric), 1, 1))
        factor[:, :, self.mean] += self.frame.lift @ loss @ self.whiten.swapaxes(1, 2)
        return factor

    def leading(self, count: int) -> Array:
        """Return the (B, count, m, m) matrices M of greatest trace, or all if there are fewer."""
        kept = np.empty((len(self.root), 0, self.size, self.size))
        pieces = self.pieces()
        if self._single:  # the trace of M then rises with that of H
            chosen = np.unique(np.argsort(-self._traces, axis=1)[:, :count])
            pieces = iter([self._magnified(self._shares(chosen))])
        for M in pieces:
            kept = np.concatenate([kept, M], axis=1)
            best = np.argsort(-np.einsum("bgii->bg", kept), axis=1)[:, :count]
            kept = kept[np.arange(len(kept))[:, None], best]
        return kept

    def _sums_of_rows(self, own: Array) -> tuple[Array, Array]:
        """Return the means and half-variances of `matched` for single rows, whose M is uu'.

        With many parameters, the products of pairs of rows cost less than the matrices M.
        """
        factors = list(self._factors_of(self._detailed))
        X, Y = (np.concatenate([each[k][..., 0] for each in factors], axis=1) for k in (1, 2))
        Y = Y / (1 - (X * Y).sum(axis=2, keepdims=True))
        diagonals = (X @ own.swapaxes(1, 2)) * (Y @ own.swapaxes(1, 2))
        variance = (diagonals**2).sum(axis=1)
        rows = np.arange(X.shape[1])
        for part in np.array_split(rows, len(X) * len(rows) ** 2 // _PIECE + 1):
            pairs = (X[:, part] @ X.swapaxes(1, 2)) * (Y[:, part] @ Y.swapaxes(1, 2))
            pairs[:, np.arange(len(part)), part] = 0
            variance += (diagonals[:, part] * (pairs @ diagonals)).sum(axis=1)
        return diagonals.sum(axis=1), variance

    def matched(self, gradients: Array) -> Matched:
        """Return the means and df of the jackknife's variances of (B, k, p) contrasts."""
        own, size = gradients @ self.frame.lift, self.size
        if self._single and len(self._detailed) < size**2:
            return self.frame.matched(gradients, *self._sums_of_rows(own))
        mean, variance = np.zeros((2, *own.shape[:2]))
        for part in np.array_split(np.arange(own.shape[1]), own.shape[1] // (size + 1) + 1):
            products = np.zeros((len(own), len(part), size, size))
            for M in self.pieces():
                flat = M.reshape(len(M), M.shape[1] * size, size).swapaxes(1, 2)
                c = (own[:, part] @ flat).reshape(len(own), len(part), M.shape[1], size)
                diagonals = (c @ own[:, part, :, None])[..., 0]
                mean[:, part] += diagonals.sum(axis=2)
                variance[:, part] += (diagonals**2 - np.einsum("...i,...i", c, c) ** 2).sum(axis=2)
                products += c.swapaxes(2, 3) @ c
            variance[:, part] += (products**2).sum(axis=(2, 3))
        return self.frame.matched(gradients, mean, variance)

    def total_variance(self, own: Array) -> float:
        """Return the summed variances of the entries of the covariance of (q, m) contrasts."""
        c, variance = np.concatenate([own @ M[0] for M in self.pieces()]), 0.0
        for matrices, sign in ((c @ own.T, 1), (c @ c.swapaxes(1, 2), -1)):
            variance += sign * ((matrices**2).sum() + (diagonal(matrices).sum(axis=1) ** 2).sum())
        for s in range(len(own)):
            products = np.tensordot(c[:, s], c, (0, 0))
            variance += (products * (products + products.swapaxes(0, 2))).sum()
        return float(variance)

    def pooled(self) -> Pooled:
        """Sum over the clusters once, for any number of contrasts."""
        products, fourth = np.zeros((2, len(self.root), self.size**2, self.size**2))
        for M in self.pieces():
            flat, squares = (each.reshape(*M.shape[:2], self.size**2) for each in (M, M @ M))
            products += flat.swapaxes(1, 2) @ flat
            fourth += squares.swapaxes(1, 2) @ squares
        outer = swapped(products)
        second = products - fourth + outer.swapaxes(1, 2) @ outer
        return Pooled(self.frame, self.first, second, products)

    def bounded(self) -> Bounded:
        """Sum over the clusters once, for a bound on any contrast's degrees of freedom."""
        squares = np.zeros(self.first.shape)
        for M in self.pieces():
            flat = M.reshape(len(M), M.shape[1] * self.size, self.size)
            squares += flat.swapaxes(1, 2) @ flat
        return Bounded(self.frame, self.first, squares)


def wishart_df(
    form: Leverages | Pooled | Bounded, normals: Array, added: Array, added_df: float
) -> float:
    """Return the df of the Wishart law that matches the covariance of (q, p) contrasts.

    It has the same mean and total variance (Tipton and Pustejovsky, 2015), for one fit. `added` is
    the (q, q) covariance that the model supplies, which is a multiple of χ² on `added_df`.
    """
    own, q = normals @ form.frame.lift[0], len(normals)
    mean = own @ form.first[0] @ own.T
    total = mean + normals @ form.frame.remainder[0] @ normals.T
    standard = np.linalg.inv(np.linalg.cholesky(total + added))
    mean, total = (standard @ V @ standard.T for V in (mean, total))
    whole, part = ((V**2).sum() + np.trace(V) ** 2 for V in (total, mean))
    variance = (whole - part) / (form.frame.clusters - 1) + 2 * (q - (total**2).sum()) / added_df
    return float(q * (q + 1) / (variance + form.total_variance(standard @ own)))
