"""The mean of one block of units, evaluated at θ: all that needs neither Σ nor the family."""

from functools import cached_property
from typing import Any

import numpy as np

from .. import _stacks as st
from .._structures.jet import Jet, Slope, positions, submatrix
from .._typing import Array, Index
from .problem import Block

#: A factor of 1 for every member and unit. Code may test for it by identity, to skip a product.
ONE = np.ones((1, 1))


class MeanStack:
    """μ and y - μ on one block, found when they are first asked for."""

    def __init__(self, block: Block, theta: Array, order: int) -> None:
        self.block, self.n = block, len(block.units)
        self.theta, self.order = theta, order
        self.counts = ONE if block.counts is None else block.counts

    @cached_property
    def mean(self) -> Jet:
        """The (B, m, n) values of μ, with their derivatives."""
        return self.block.mean.jet(self.theta, self.order)

    @cached_property
    def at(self) -> Index:
        """The parameters of the mean."""
        return self.mean.slope.at

    @cached_property
    def residual(self) -> Array:
        """The (B, m, n) values of y - μ."""
        return self.block.y - self.mean.value

    def mean_slope(self) -> Array:
        """Return the (B, k, m, n) derivatives of μ, times the block's multiplier."""
        slope, shape = self.mean.slope.values, self.block.rows.shape
        if slope.shape[2:] != shape:
            slope = np.broadcast_to(slope, slope.shape[:2] + shape)
        return self.scaled(slope)

    def mean_bend(self, matrix: Array) -> Array | None:
        """Contract the second derivatives of μ with a matrix, as (B, 1, m, n) scaled vectors."""
        bend = self.mean.contract(matrix) if self.curved_mean else None
        if bend is None:
            return None
        return self.scaled(np.broadcast_to(bend, (len(bend), *self.block.rows.shape)))[:, None]

    @property
    def curved_mean(self) -> bool:
        """Whether μ has second derivatives."""
        return bool(self.mean.curvature)

    def scaled(self, vectors: Array) -> Array:
        """Multiply vectors over the rows by the block's multiplier."""
        multiplier = self.block.multiplier
        if multiplier is None:
            return vectors
        return vectors * (multiplier if vectors.ndim == 3 else multiplier[:, None])

    def unscaled(self, vectors: Array) -> Array:
        """Undo `scaled`, leaving zeros on padding."""
        multiplier = self.block.multiplier
        if multiplier is None:
            return vectors
        divisor = np.where(self.block.rows < 0, np.inf, multiplier)
        return vectors / (divisor if vectors.ndim == 3 else divisor[:, None])

    def counted(self, values: Any) -> Array:
        """Multiply a number or (B, n) array by how often each unit counts."""
        if self.counts is ONE and getattr(values, "ndim", 0) == 2:
            return values
        return values * self.counts

    def sum_of_squares(self) -> Array:
        """Return the (B,) sum of the squares of y - μ."""
        residual = self.residual
        if self.block.multiplier is not None:
            residual = residual * (self.block.rows >= 0)
        return np.einsum("bin,bin->b", residual, residual)

    def add_plain_squares(self, normal: Array, right: Array) -> None:
        """Add the (B, p, p) and (B, p) sides of a Gauss-Newton step that ignores Σ."""
        self._add_squares(normal, right, self.mean_slope(), self.scaled(self.residual), ONE)

    def _add_squares(self, normal: Array, right: Array, a: Array, z: Array, v: Array) -> None:
        self._add_gram(normal, Slope(self.at, a), v)
        right[:, positions(self.at)] += st.total(a, z * self.counted(v)[:, None], self.n)

    def _add_gram(self, out: Array, slope: Slope, weights: float | Array) -> None:
        out[submatrix(slope.at, slope.at)] += st.gram(slope.values, self.counted(weights), self.n)
