"""Random effects with a linear mean, where each group reduces once to a few rows.

Σ = ZDZ' + σ²I has two pieces: one on the span of Z, and σ²I on its complement. Neither subspace
depends on θ, and nor does a linear mean's design X, so y and X are projected on them once. On the
complement only the inner products of y and X matter. They are kept by a rotation into as many rows
as X has columns, and one more.
"""

from dataclasses import dataclass, field

import numpy as np

from .. import _stacks as st
from .._structures.effects.random_effects import LowRank, is_independent, orthonormalised
from .._structures.jet import positions
from .._structures.row_functions import Linear
from .._typing import Array
from .mean_stack import ONE
from .pieces import Part, PieceStack
from .problem import Block

#: The most columns of X that are rotated. With 6 columns, a t(4) fit takes 10% to 50% longer
#: without the rotation. With 32 columns in groups of 10 rows, it takes 60% longer with it.
_MOST_ROTATED = 8


@dataclass
class ReducedBlock(Block):
    """A block with a `Linear` mean and a `LowRank` scale.

    Attributes
    ----------
    responses, designs : tuple of ndarray
        (B, 1, d, n) and (B, k, d, n): y and X on each piece. They follow from the other
        fields, so ``dataclasses.replace`` renews them.
    largest : ndarray
        The block's `peak`, kept so that it survives a selection from the batch.
    weighted : bool
        Whether the multiplier holds weights, and not just the zeros that mark padding.
    """

    mean: Linear
    scale: LowRank
    responses: tuple[Array, ...] = field(init=False)
    designs: tuple[Array, ...] = field(init=False)
    largest: Array = field(init=False)
    weighted: bool = field(init=False)

    def __post_init__(self) -> None:
        self.weighted = self.multiplier is not None and (self.multiplier != (self.rows >= 0)).any()
        y, X = self.y[:, None], self.mean.design
        if self.multiplier is None:
            X = st.shared(X)
        elif self.weighted:
            y, X = y * self.multiplier[:, None], st.shared(X * self.multiplier[:, None])
        peak = np.maximum(y.max(axis=2), -y.min(axis=2)) ** 2
        self.largest = peak + ~peak.any(axis=2, keepdims=True)
        Q = self.scale.basis
        y_in, X_in = st.apply(Q[:, None], y), st.apply(Q[:, None], X)
        y = self._remainder(y, Q, y_in)
        if X.shape[1] > _MOST_ROTATED:
            X = self._remainder(X, Q, X_in)
        else:
            y, X = self._rotated(y, X, Q, X_in)
        self.responses, self.designs = (y_in, y), (X_in, X)

    def _remainder(self, vectors: Array, basis: Array, coordinates: Array) -> Array:
        """Subtract from vectors their part with these coordinates, and clear the padding."""
        part = st.apply(st.transpose(basis)[:, None], coordinates)
        np.subtract(vectors, part, out=part)
        # A part that all units share is 0 already wherever one of them is padded.
        if self.multiplier is not None and part.shape[-1] == self.rows.shape[-1]:
            part *= self.rows >= 0
        return part

    def _rotated(self, y: Array, X: Array, Q: Array, X_in: Array) -> tuple[Array, Array]:
        """Rotate y, and the part of X outside Q, into few rows with the same inner products."""
        outside = {}
        for k in range(X.shape[1]):  # one at a time, since many columns lie within the span
            column = self._remainder(X[:, k, None], Q, X_in[:, k, None])
            left = st.dot(column, column)
            if is_independent(
                left, left + st.dot(X_in[:, k], X_in[:, k])[:, None], len(self.rows)
            ).any():
                outside[k] = column
        within, design = y[:, :, :0], np.zeros((len(X_in), X.shape[1], 1, X_in.shape[3]))
        if outside:
            columns = np.concatenate(list(outside.values()), axis=1)
            rest = orthonormalised(columns)
            design = design.repeat(rest.shape[1] + 1, axis=2)
            design[:, list(outside), :-1] = st.apply(rest[:, None], columns)
            within = st.apply(rest[:, None], y)
            y = self._remainder(y, rest, within)
        return np.concatenate([within, np.sqrt(st.dot(y, y))[:, :, None]], axis=2), design

    @property
    def peak(self) -> Array:  # type: ignore[override]
        return self.largest


class ReducedStack(PieceStack):
    """Evaluates a `ReducedBlock`; μ and y - μ on the rows are found only when asked for."""

    block: ReducedBlock
    curved_mean = False

    def _parts(self) -> list[Part]:
        block = self.block
        self.at = block.mean.at
        beta = self.theta[:, None, positions(self.at)]
        self._residuals = [
            y - st.mix(beta, X) for y, X in zip(block.responses, block.designs, strict=True)
        ]
        pieces = block.scale.pieces(self.theta, self.order)
        return [
            Part(piece, residual, X if self.order else None)
            for piece, residual, X in zip(pieces, self._residuals, block.designs, strict=True)
        ]

    def add_plain_squares(self, normal: Array, right: Array) -> None:
        for residual, X in zip(self._residuals, self.block.designs, strict=True):
            self._add_squares(normal, right, X, residual[:, 0], ONE)

    def sum_of_squares(self) -> Array:
        if self.block.weighted:
            return super().sum_of_squares()
        return np.add(*(np.einsum("bkin,bkin->b", each, each) for each in self._residuals))

    def _amplified_magnitude(self) -> Array:
        return self.block.peak[:, 0] * self.parts[-1].root[:, 0, 0] ** 2
