"""A rough least squares fit of one named curve, from which the solver starts.

The amplitudes are solved for at every point of the curve's grid, and the best point is then
improved by Gauss-Newton steps on the other parameters alone. Such a step costs a fraction of
one of the solver's. Arrays are (B, C, n): members of the batch, candidates, and rows.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ..expressions.tree import NUMERIC
from .catalogue import Curve, Values

#: A column that keeps less than this share of its square, once the others are taken out
#: of it, adds nothing to them.
_DEPENDENT = 1e-12
#: The number of steps, and the shares of each that are tried.
_STEPS, _LENGTHS = 2, np.array([0, 0.25, 0.6, 1])
#: The move by which a slope is found, as a share of the extent of the grid.
_DIFFERENCE = 1e-5


def _least_squares(columns: Sequence[Array], y: Array, weights: Array) -> tuple[Array, Array]:
    """Return the (k, B, C) coefficients and the (B, C) sums of squares, by sweeping."""
    vectors = [*columns, y]
    weighted = [vector * weights for vector in vectors]
    size, shape = len(vectors), np.broadcast_shapes(weighted[0].shape[:2], weighted[-1].shape[:2])
    gram = np.empty((size, size, *shape))
    for j, k in itertools.combinations_with_replacement(range(size), 2):
        gram[j, k] = gram[k, j] = np.einsum("bcn,bcn->bc", weighted[j], vectors[k])
    least = [_DEPENDENT * gram[j, j] for j in range(size - 1)]
    for j in range(size - 1):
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
        self._turns = bool(curve.mirrored) and self.known.keys().isdisjoint(curve.mirrored)
        # The first of these gives the curve without its free amplitudes, the others their terms.
        units = curve.amplitude(np.eye(len(self._free), len(self._free) + 1, 1))
        self._units = dict(zip(self._free, units[:, :, None, None, None], strict=True))

    def _terms(self, grid: Values) -> tuple[list[Array], Array]:
        """Return the term of each free amplitude, and what of the responses is left to them."""
        at = {name: x[:, :, None] for name, x in grid.items()} | self.known | self._units
        terms = self.curve.value(NUMERIC, *self.inputs, *(at[k] for k in self.curve.parameters))
        terms = terms.reshape(-1, *terms.shape[-3:])
        if len(self._free) == len(self.curve.amplitudes):
            return list(terms[1:]), self.y
        return list(terms[1:] - terms[0]), self.y - terms[0]

    def _completed(self, grid: Values) -> tuple[Values, Array]:
        """Add the amplitudes to (B, C) values of the others; return those and the misfit."""
        curve = self.curve
        coefficients, misfit = _least_squares(*self._terms(grid), self.weights)
        values = grid | dict(zip(self._free, curve.amplitude(coefficients), strict=True))
        if self._turns and curve.symmetric:
            values |= curve.turned(values)
        elif self._turns:
            misfit = np.where(curve.is_reversed(values), np.inf, misfit)
        return values, np.where(np.isfinite(sum(values.values(), misfit)), misfit, np.inf)

    def _moved(self, point: Values, moves: Values) -> Values:
        logged = self.curve.logged
        return {k: x * np.exp(moves[k]) if k in logged else x + moves[k] for k, x in point.items()}

    def _step(self, points: Values, sizes: Values) -> Values:
        """Return (B, L) points along the Gauss-Newton step from the best of (B, C) points."""
        members, width = np.arange(len(self.y))[:, None], len(points) + 1
        count, nudges = next(iter(points.values())).shape[1], np.eye(width)[1:]
        stencil = self._moved(
            {name: x.repeat(width, axis=1) for name, x in points.items()},
            {k: sizes[k] * np.tile(nudge, count) for k, nudge in zip(points, nudges, strict=True)},
        )
        terms, left = self._terms(stencil)
        coefficients, misfit = _least_squares(terms, left, self.weights)
        for coefficient, term in zip(coefficients, terms, strict=True):
            left = left - coefficient[:, :, None] * term
        best = np.fmin(misfit[:, ::width], np.inf).argmin(axis=1)[:, None]
        here, *beside = (left[members, best * width + j] for j in range(width))
        steps = _least_squares([here - each for each in beside], here, self.weights)[0]
        moves = {k: sizes[k] * x * _LENGTHS for k, x in zip(points, steps, strict=True)}
        return self._moved({name: x[members, best] for name, x in points.items()}, moves)

    def candidates(self, polish: bool) -> tuple[Values, Array]:
        """Return (B, C) values of the parameters that are not known, and their misfit."""
        curve = self.curve
        grid = curve.grid(np.sort(self.inputs[-1][:, 0], axis=1))
        if curve.signed is not None and not (self._turns and curve.symmetric):
            grid = {k: np.hstack([x, -x if k == curve.signed else x]) for k, x in grid.items()}
        grid = {name: x for name, x in grid.items() if name not in self.known}
        values, misfit = self._completed(grid)
        if not polish or len(grid) < 2:  # a grid in one dimension is fine enough
            return values, misfit
        best = np.arange(len(misfit))[:, None], misfit.argmin(axis=1)[:, None]
        points = {name: x[best[0] % len(x), best[1]] for name, x in grid.items()}
        extents = {name: np.ptp(x, axis=1)[:, None] for name, x in grid.items()}
        sizes = {k: _DIFFERENCE * np.where(k in curve.logged, 1, x) for k, x in extents.items()}
        for _ in range(_STEPS):
            points = self._step(points, sizes)
        better, least = self._completed(points)
        values = {k: np.hstack([better[k], x * np.ones(misfit.shape)]) for k, x in values.items()}
        return values, np.hstack([least, misfit])
