"""A rough least squares fit of one named curve, from which the solver starts.

The amplitudes are solved for at every point of the curve's grid, and the points are ranked by
their sums of squares. Arrays are (B, C, n): members of the batch, candidates, and rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ..expressions.tree import NUMERIC
from .catalogue import Curve, Values

#: A column is linearly dependent on the others, up to the rounding error of cross products, if they
#: explain all but this share of its sum of squares.
_DEPENDENT = 1e-12


def _least_squares(columns: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Regress y on (k, B, C, n) columns; return the coefficients and the sums of squares."""
    weighted, size = columns * weights, len(columns) + 1
    cross = np.einsum("jbcn,bcn->jbc", weighted, y)
    gram = np.empty((size, size, *cross.shape[1:]))
    gram[:-1, :-1] = np.einsum("jbcn,kbcn->jkbc", weighted, columns)
    gram[:-1, -1] = gram[-1, :-1] = cross
    gram[-1, -1] = np.einsum("bcn,bcn->bc", y * weights, y)
    least = [_DEPENDENT * gram[j, j] for j in range(size - 1)]
    for j in range(size - 1):  # Gauss-Jordan elimination; NaN where columns are dependent
        row = gram[j] / np.where(gram[j, j] > least[j], gram[j, j], np.nan)
        gram -= gram[:, j, None] * row
        gram[j] = row
    return gram[:-1, -1], gram[-1, -1]


@dataclass
class CurveFit:
    """A curve with its inputs, the parameters that are `known`, and weighted responses."""

    curve: Curve
    inputs: Sequence[Array]
    known: Values
    y: Array
    weights: Array

    def __post_init__(self) -> None:
        curve = self.curve
        self._free = [name for name in curve.amplitudes if name not in self.known]
        self._can_mirror = bool(curve.mirrored) and self.known.keys().isdisjoint(curve.mirrored)
        # The curve is evaluated with all free amplitudes at 0, and then with each in turn at 1.
        # That gives the columns on which the responses are regressed.
        units = curve.amplitude(np.eye(len(self._free), len(self._free) + 1, 1))
        self._units = dict(zip(self._free, units[:, :, None, None, None], strict=True))

    def _terms(self, grid: Values) -> tuple[Array, Array]:
        """Return each free amplitude's column, and the responses less the curve's known part."""
        at = {name: x[:, :, None] for name, x in grid.items()} | self.known | self._units
        terms = self.curve.value(NUMERIC, *self.inputs, *(at[k] for k in self.curve.parameters))
        terms = terms.reshape(-1, *terms.shape[-3:])
        if len(self._free) == len(self.curve.amplitudes):
            return terms[1:], self.y
        return terms[1:] - terms[0], self.y - terms[0]

    def _completed(self, grid: Values) -> tuple[Values, Array]:
        """Solve for the amplitudes at (B, C) points; return all values and the sums of squares."""
        curve = self.curve
        coefficients, misfit = _least_squares(*self._terms(grid), self.weights)
        values = grid | dict(zip(self._free, curve.amplitude(coefficients), strict=True))
        if self._can_mirror and curve.symmetric:
            values |= curve.oriented(values)
        elif self._can_mirror:
            misfit = np.where(curve.is_reversed(values), np.inf, misfit)
        return values, np.where(np.isfinite(sum(values.values(), misfit)), misfit, np.inf)

    def candidates(self) -> tuple[Values, Array]:
        """Return (B, C) values of the parameters that are not known, and their sums of squares."""
        curve = self.curve
        grid = curve.grid(np.sort(self.inputs[-1][:, 0], axis=1))
        if curve.signed is not None and not (self._can_mirror and curve.symmetric):
            grid = {k: np.hstack([x, -x if k == curve.signed else x]) for k, x in grid.items()}
        return self._completed({name: x for name, x in grid.items() if name not in self.known})
