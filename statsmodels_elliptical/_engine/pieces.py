"""The stack for a Σ that comes in pieces, each small enough to be factorised and whitened."""

from functools import cached_property

import numpy as np

from .. import _stacks as st
from .._families import Family
from .._structures.jet import Slope, add_slopes, submatrix
from .._structures.scales import Piece, Scale
from .._typing import Array
from .elliptical_stack import EllipticalStack
from .mean_stack import ONE
from .problem import Block


def _summed(values: list[Array]) -> Array:
    return sum(values[1:], values[0])


class Part:
    """One piece of Σ, with the residual and the derivatives whitened by it.

    The (B, 1, d, n) residual and the (B, k, d, n) slopes of the mean are given in the
    piece's own coordinates. `root` is L⁻¹, where LL' is the piece, and `copies` is how often the
    piece is repeated along the diagonal of Σ.
    """

    def __init__(self, piece: Piece, residual: Array, mean_slope: Array | None) -> None:
        self.sigma, self.subspace = piece.sigma, piece.subspace
        self.at = piece.sigma.slope.at
        self.copies = ONE if piece.copies is None else piece.copies
        self.root = st.inverse_root(piece.sigma.value)
        self.size, root = self.root.shape[1], self.root[:, None]
        self.log_determinant = np.log(st.diagonal(self.root)).sum(axis=1) * (-2 * self.copies)
        self.z = st.apply(root, residual)[:, 0]
        if mean_slope is not None:
            self.a = st.apply(root, mean_slope)
            self.C = st.sandwich(self.root[:, None], self.sigma.slope.values)
            self.Cz = st.apply(self.C, self.z[:, None])

    def whiten(self, vectors: Array) -> Array:
        """Project (B, k, m, n) vectors over the rows, and multiply by L⁻¹."""
        if self.subspace is not None:
            vectors = self.subspace.project(vectors)
        return st.apply(self.root[:, None], vectors)

    def adjoint(self, vectors: Array) -> Array:
        """Apply the transpose of `whiten`."""
        vectors = st.apply(st.transpose(self.root)[:, None], vectors)
        return vectors if self.subspace is None else self.subspace.embed(vectors)

    def times(self, matrices: Array, vectors: Array) -> Array:
        """Multiply vectors over the rows by (B, k, d, d, n) matrices on this piece."""
        if self.subspace is None:
            return st.apply(matrices, vectors)
        return self.subspace.embed(st.apply(matrices, self.subspace.project(vectors)))

    def trace(self, matrices: Array) -> Array:
        """Return the traces of matrices on this piece, each copy counted."""
        traces = st.trace(matrices)
        if self.copies is ONE:
            return traces
        return traces * st.per_unit(self.copies, traces.ndim)


class PieceStack(EllipticalStack):
    """A block whose Σ is given as pieces on orthogonal subspaces; most have one piece."""

    def __init__(self, block: Block, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, family, theta, order)
        parts = self.parts = self._parts()
        self.u = _summed([st.dot(part.z, part.z) for part in parts])
        if order:
            self._weigh()
            self.t = add_slopes([Slope(part.at, part.trace(part.C)) for part in parts])
            az = _summed([st.dot(part.a, part.z[:, None]) for part in parts])
            halves = [Slope(part.at, st.dot(part.Cz, part.z[:, None]) / 2) for part in parts]
            self.minus_half_du = add_slopes([Slope(self.at, az), *halves])

    def _parts(self) -> list[Part]:
        block = self.block
        assert isinstance(block.scale, Scale)
        mean = self.mean = block.mean.jet(self.theta, self.order)
        self.at, self.residual = mean.slope.at, block.y - mean.value
        residual = self.scaled(self.residual)[:, None]
        slope = self.mean_slope() if self.order else None
        parts = []
        for piece in block.scale.pieces(self.theta, self.order, mean):
            if piece.subspace is None:
                parts.append(Part(piece, residual, slope))
            else:
                project = piece.subspace.project
                parts.append(
                    Part(piece, project(residual), slope if slope is None else project(slope))
                )
        return parts

    def solve(self, vectors: Array) -> Array:
        vectors = self.scaled(vectors)
        return self.scaled(_summed([part.adjoint(part.whiten(vectors)) for part in self.parts]))

    def sigma_times(self, vectors: Array) -> Array:
        vectors = self.unscaled(vectors)[:, None]
        products = [part.times(part.sigma.value[:, None], vectors) for part in self.parts]
        return self.unscaled(_summed(products)[:, 0])

    def slopes_times(self, vectors: Array) -> Slope:
        vectors = self.unscaled(vectors)[:, None]
        at, products = add_slopes(
            [Slope(part.at, part.times(part.sigma.slope.values, vectors)) for part in self.parts]
        )
        return Slope(at, self.unscaled(products))

    def colour(self, vectors: Array) -> Array:
        products = [
            # L = ΣL⁻ᵀ
            part.times(
                st.product(part.sigma.value, st.transpose(part.root))[:, None], vectors[:, None]
            )
            for part in self.parts
        ]
        return self.unscaled(_summed(products)[:, 0])

    def solved_residual(self) -> Array:
        return self.scaled(_summed([part.adjoint(part.z[:, None])[:, 0] for part in self.parts]))

    def row_scales(self) -> Array:
        # Of several pieces, the last lies outside the span of the random effects, and is σ².
        return st.diagonal(self.parts[-1].sigma.value)

    def least_share(self) -> Array:
        part = self.parts[0]
        return (1 / (st.diagonal(part.root) ** 2 * st.diagonal(part.sigma.value))).min(axis=1)

    def slope_sizes(self) -> Array:
        return _summed(
            [(p.a**2).sum(axis=(1, 2)) + (p.C**2).sum(axis=(1, 2, 3)) for p in self.parts]
        )

    def add_weighted_squares(self, normal: Array, right: Array) -> None:
        for part in self.parts:
            self._add_squares(normal, right, part.a, part.z, self.v)

    def log_determinant(self) -> Array:
        return _summed([part.log_determinant for part in self.parts])

    def release(self) -> None:
        super().release()
        for part in self.parts:
            del part.Cz

    def _amplified_magnitude(self) -> Array:
        magnitude = self.block.peak if len(self.parts) > 1 else self.block.magnitude
        return st.dot(magnitude, st.diagonal(self.parts[-1].root) ** 2)

    @cached_property
    def _pairs(self) -> list[Array]:
        """Half the sum of tr(C_r C_s) on each piece, which K and the Hessian share."""
        return [st.gram(part.C, self.counted(part.copies / 2), self.n) for part in self.parts]

    def _add_own_information(self, K: Array) -> None:
        d, c, _, _ = self.moments
        for k, part in enumerate(self.parts):
            self._add_gram(K, Slope(self.at, part.a), d)
            if isinstance(c, float):
                K[submatrix(part.at, part.at)] += c * self._pairs[k]
            else:
                self._add_gram(K, Slope(part.at, part.C), c / 2 * part.copies)

    def _add_own_hessian(self, H: Array) -> None:
        for part, pairs in zip(self.parts, self._pairs, strict=True):
            H[submatrix(part.at, part.at)] += pairs
            b = add_slopes([Slope(self.at, part.a), Slope(part.at, part.Cz)])
            self._add_gram(H, b, -self.v)
            if part.sigma.curvature:
                part.sigma.accumulate(self._bend_weights(part), H)

    def _bend_weights(self, part: Part) -> Array:
        """Return the slope of the log-likelihood in the entries of one piece of Σ."""
        w = st.apply(st.transpose(part.root), part.z)[:, None]
        weights = st.outer(w * st.per_unit(self.counted(self.v) / 2, 4), w, part.size)
        copies = self.counted(part.copies / 2)
        if part.root.shape[-1] == 1:  # the units share Σ
            weights, copies = weights.sum(axis=-1, keepdims=True), st.over_units(copies, self.n)
        return weights - st.inverse_from(part.root) * copies[:, None, None]
