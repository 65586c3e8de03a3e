"""Numerical derivatives of a function that acts row by row, in any of its arguments.

Rows differ in how quickly the function bends, and a batch holds very different parameters. So
each argument of each row gets a step of its own, judged by the differences of higher order over
five points. Central differences at h and 2h are then combined to fourth order.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._typing import EPS, Array

#: The first step, as a share of the argument. On 14 trial curves the worst relative error of a
#: first or second derivative is 2e-6. A step 16 times shorter does as well, and one 16 times longer
#: fails on some curves.
_FIRST_STEP = 2.0**-8
#: The longest step, as a share of the argument or of 1, whichever is larger. On 14 trial curves
#: 2⁻⁸ or 1 is as accurate, and having no limit spoils the derivatives in an argument near 0.
_LONGEST_STEP = 2.0**-4
#: A step is short enough if the third and fourth differences are below this share of the lower
#: ones. It is then about 1% of the distance over which the function bends. On 14 trial curves 1e-2
#: raises the worst error from 2e-6 to 7e-5, and with 1e-6 some derivatives are lost.
_MAX_ROUGHNESS = 1e-4
#: A step is lengthened if it changes the function by less than this share of its value. On 14 trial
#: curves, 1e-6 raises the worst error of a second derivative from 2e-6 to 9e-4.
_MIN_CHANGE = 1e-4
#: A lengthened step aims to change the function by this share of its value. On 14 trial curves a
#: tenth or ten times this is as accurate, and going straight to the longest step raises the worst
#: error from 2e-6 to 4e-3.
_TARGET_CHANGE = 4e-3
#: Below this roughness, a step is not shortened again once shortening fails to help: what remains
#: is the function's own error. Without this stop, a trial ODE is solved 3.6 times as often for the
#: same accuracy; with 0.1, the step stays too long on one of 14 trial curves.
_NOISE_ROUGHNESS = 1e-2
#: The most steps that are tried, each an eighth of the one before. The hardest of 14 trial curves,
#: a location in Unix time, needs 9.
_MAX_TRIALS = 10
#: The step at the edge of the function's domain, as a share of the first step. The differences are
#: then centred three steps inside. On three trial curves the worst error is 7e-5, against 1e-3 with
#: a step 16 times longer and 6e-3 with one 16 times shorter.
_EDGE_STEP = 2.0**-10
#: The weights of the central difference of each order, by the number of steps from the centre.
_WEIGHTS = [
    {0: 1.0},
    {-1: -0.5, 1: 0.5},
    {-1: 1.0, 0: -2.0, 1: 1.0},
    {-2: -0.5, -1: 1.0, 1: -1.0, 2: 0.5},
]
#: The points at which a step is tried, in steps from the centre.
_AROUND = np.array([-2, -1, 1, 2])


def _power_of_two(steps: Array) -> Array:
    """Round steps so that adding them to an argument is exact."""
    return np.exp2(np.round(np.log2(steps)))


def _roughness(around: Array, centre: Array) -> tuple[Array, Array]:
    """Return how far (4, n) values around a centre are from a parabola, and how much they move."""
    far_down, down, up, far_up = around - centre
    first, second = np.abs(up - down), np.abs(up + down)
    higher = np.abs(far_up - far_down - 2 * (up - down)) + np.abs(
        far_up + far_down - 4 * (up + down)
    )
    # A few rounding errors in each value, times the weights above, do not count as roughness.
    higher = np.maximum(higher - 64 * EPS * np.abs(around).max(axis=0), 0)
    # A second difference is smaller than a first by the ratio of the step to the distance over
    # which the function bends. At an acceptable step that ratio is the root of `_MAX_ROUGHNESS`.
    roughness = np.where(higher == 0, 0, higher / (first + second / math.sqrt(_MAX_ROUGHNESS)))
    return np.where(np.isnan(roughness), np.inf, roughness), first + second


class Differences:
    """A function at some arguments, whose derivatives there share their evaluations.

    Parameters
    ----------
    function : callable
        Takes (k, n) arguments and returns n values. It may raise a ValueError away from the
        arguments themselves, which then counts as having no value.
    arguments : sequence of array_like
        k arrays that broadcast.
    """

    def __init__(self, function: Callable[[Array], Array], arguments: Sequence[Array]) -> None:
        whole = np.array(np.broadcast_arrays(*arguments), dtype=float)
        self._function, self._shape = function, whole.shape[1:]
        self._centre = whole.reshape(len(whole), -1)
        self._value = function(self._centre)
        self._centre = np.where(np.isfinite(self._value), self._centre, np.nan)
        self._steps: dict[int, Array] = {}
        #: The values at each number of steps from the centre, in each argument.
        self._found = {(0,) * len(whole): self._value}

    def _nearby(self, points: Array) -> Array:
        try:
            return self._function(points)
        except ValueError:  # it refuses what lies beyond a bound
            return np.full(points.shape[1], np.nan)

    def _along(self, j: int, rows: Array, moves: Array) -> Array:
        """Return the values of some rows after each of (m, n) moves of argument j."""
        unit = np.eye(len(self._centre))[j, :, None]
        return np.array([self._nearby(self._centre[:, rows] + unit * move) for move in moves])

    def _choose_steps(self, j: int) -> None:
        """Find each row's step in argument j, and keep the values at the points around it."""
        x, centre = self._centre[j], self._found[(0,) * len(self._centre)]
        first = _power_of_two(_FIRST_STEP * np.where(x == 0, 1, np.abs(x)))
        steps, best = first.copy(), np.full(len(x), np.inf)
        around, shortest = np.full((4, len(x)), np.nan), np.zeros(len(x))
        rows = np.flatnonzero(np.isfinite(x))
        trial = first[rows]
        for turn in range(_MAX_TRIALS):
            values = self._along(j, rows, _AROUND[:, None] * trial)
            roughness, change = _roughness(values, centre[rows])
            # A lengthened step replaces the first only if it is smooth too, and shows a change.
            longer = shortest[rows] > 0
            better = np.where(
                longer, (roughness <= _MAX_ROUGHNESS) & (change > 0), roughness < best[rows]
            )
            own = rows[better]
            steps[own], best[own], around[:, own] = (
                trial[better],
                roughness[better],
                values[:, better],
            )
            noisy = ~better & ~longer & (best[rows] < _NOISE_ROUGHNESS)
            again, trial = (roughness > _MAX_ROUGHNESS) & ~noisy, trial / 8
            if turn == 0:
                size = np.abs(centre[rows])
                small = ~again & (change < _MIN_CHANGE * size)
                aim = first[rows] * _TARGET_CHANGE * size / change
                aim = _power_of_two(np.minimum(aim, _LONGEST_STEP * np.maximum(np.abs(x[rows]), 1)))
                trial, again = np.where(small, aim, trial), again | small
                shortest[rows[small]] = first[rows[small]]
            again &= trial > shortest[rows]
            if not len(rows := rows[again]):
                break
            trial = trial[again]
        self._steps[j] = steps
        for k, values in zip(_AROUND.tolist(), around, strict=True):
            self._found[tuple(k * (i == j) for i in range(len(self._centre)))] = values
        if len(edge := np.flatnonzero(np.isfinite(x) & np.isinf(best))):
            self._move_inside(j, edge)

    def _move_inside(self, j: int, rows: Array) -> None:
        """Move the centre of rows that have no values on one side of argument j."""
        steps = self._steps[j][rows] = _EDGE_STEP * self._steps[j][rows]
        upwards = np.isfinite(self._along(j, rows, steps[None])[0])
        self._centre[j, rows] += np.where(upwards, 3, -3) * steps
        self._found = {}
        self._at((0,) * len(self._centre))

    def _at(self, counts: tuple[int, ...]) -> Array:
        if counts not in self._found:
            moves = [k * self._steps[j] if k else 0 * self._value for j, k in enumerate(counts)]
            self._found[counts] = self._nearby(self._centre + moves)
        return self._found[counts]

    def _difference(self, orders: Sequence[int], width: int) -> Array:
        """Return the central difference over `width` steps, for a step of 1."""
        total, centre = np.zeros(len(self._value)), self._at((0,) * len(orders))
        for entries in itertools.product(*(_WEIGHTS[order].items() for order in orders)):
            counts, weights = zip(*entries, strict=True)
            total += math.prod(weights) * (self._at(tuple(width * k for k in counts)) - centre)
        return total / width ** sum(orders)

    def derivative(self, *orders: int) -> Array:
        """Return the derivative of these orders in the arguments, up to three in all."""
        if not any(orders):
            return self._value.reshape(self._shape)
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(orders).tolist():
                if j not in self._steps:
                    self._choose_steps(j)
            found = self._difference(orders, 1)
            if sum(orders) < 3:
                found = (4 * found - self._difference(orders, 2)) / 3
            for j in np.flatnonzero(orders).tolist():
                found = found / self._steps[j] ** orders[j]
        return found.reshape(self._shape)
