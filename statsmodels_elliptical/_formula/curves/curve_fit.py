"""A rough least squares fit of one named curve, from which the solver starts.

The amplitudes are solved for at every point of the curve's grid, and the best point is then
improved by Gauss-Newton steps on the other parameters alone. Such a step costs a fraction of
one of the solver's. Arrays are (B, C, n): members of the batch, candidates, and rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._stacks import joined
from ..._typing import Array
from ..expressions.tree import NUMERIC
from .catalogue import Curve, Values

#: A column that keeps less than this share of its square, once the others are taken out
#: of it, adds nothing to them.
_DEPENDENT = 1e-12
#: The number of steps that improve the best points of the grid.
_STEPS = 3
#: The shares of each step that are tried.
_LENGTHS = np.array([0, 0.25, 0.6, 1])
#: The move by which a slope is found, as a share of the extent of the grid.
_DIFFERENCE = 1e-5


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

    def _moved(self, point: Values, moves: Values) -> Values:
        logged = self.curve.logged
        return {k: x * np.exp(moves[k]) if k in logged else x + moves[k] for k, x in point.items()}

    def _step(self, points: Values, sizes: Mapping[str, Array | float]) -> Values:
        """Return (B, L) points along the Gauss-Newton step from the best of (B, C) points."""
        members, count = np.arange(len(self.y))[:, None], next(iter(points.values())).shape[1]
        # The points themselves come first, and then all of them moved in each parameter.
        nudges = np.eye(len(points) + 1)[1:].repeat(count, axis=1)
        stencil = self._moved(
            {name: np.concatenate([x] * (len(points) + 1), axis=1) for name, x in points.items()},
            {name: sizes[name] * nudge for name, nudge in zip(points, nudges, strict=True)},
        )
        terms, left = self._terms(stencil)
        coefficients, misfit = _least_squares(terms, left, self.weights)
        left = left - np.einsum("kbc,kbcn->bcn", coefficients, terms)
        best = np.fmin(misfit[:, :count], np.inf).argmin(axis=1)[:, None]
        around = left[members, best + np.arange(0, left.shape[1], count)[:, None, None]]
        steps = _least_squares(around[0] - around[1:], around[0], self.weights)[0]
        moves = {k: sizes[k] * x * _LENGTHS for k, x in zip(points, steps, strict=True)}
        return self._moved({name: x[members, best] for name, x in points.items()}, moves)

    def candidates(self, polish: bool) -> tuple[Values, Array]:
        """Return (B, C) values of the parameters that are not known, and their misfit."""
        curve = self.curve
        grid = curve.grid(np.sort(self.inputs[-1][:, 0], axis=1))
        if curve.signed is not None and not (self._can_mirror and curve.symmetric):
            grid = {k: np.hstack([x, -x if k == curve.signed else x]) for k, x in grid.items()}
        grid = {name: x for name, x in grid.items() if name not in self.known}
        values, misfit = self._completed(grid)
        if not polish or len(grid) < 2:  # a grid in one dimension is fine enough
            return values, misfit
        best = np.arange(len(misfit))[:, None], misfit.argmin(axis=1)[:, None]
        points = {name: x[best[0] % len(x), best[1]] for name, x in grid.items()}
        sizes = {
            name: _DIFFERENCE * (1 if name in curve.logged else np.ptp(x, axis=1)[:, None])
            for name, x in grid.items()
        }
        for _ in range(_STEPS):
            points = self._step(points, sizes)
        better, least = self._completed(points)
        return {k: joined(better[k], x) for k, x in values.items()}, joined(least, misfit)
