"""μ(θ) and Σ(θ) from a user's own functions, differentiated numerically if need be.

Parameters come in any units, so no fixed step suits them all. Each gets its own, found
by comparing differences at h and 2h, and those two are then combined to fourth order.
A function is differenced only in the parameters that it uses, and twice only where it is curved.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import EPS, Array, Index
from .jet import Jet, Slope
from .row_functions import RowFunction
from .scales import Matrix

#: Takes θ and returns all units' entries in one vector, derivative axes last.
Flat = Callable[[Array], Array]
#: The values of a function on a batch, and their slopes if these were asked for.
Evaluated = tuple[Array, Slope | None]
#: The most second derivatives that are kept between uses, which take 32 MB.
_KEPT = 4_000_000
#: A parameter is first moved by this share of itself. It is about the fifth root of rounding error,
#: as suits a difference of fourth order.
NUDGE = 1e-3
#: A parameter that seems unused is also moved by this multiple of itself, or by this much from 0,
#: in case its units are so small that a `NUDGE` is lost in rounding.
_LEAP = 1e12
#: A second difference within this many rounding errors of the function is zero. Its five values
#: have weights whose sizes sum to 5, so this allows each an error of six.
_FLAT = 30
#: A step is too long if the third difference exceeds this share of the first, and too short if it
#: changes the function by less than this share. At 144 trial points, 1e-7 spoils 33 second
#: derivatives, and 1e-3 takes 17% more calls.
_LINEAR = 1e-5
#: A third difference below this share of the function, or about 50 rounding errors, counts as 0.
_ROUNDING = 1e-14
#: The most step lengths that are tried for one derivative. With units from 1e-12 to 1e12, 18 are
#: enough and 12 are not.
_MOST_TRIES = 24
#: The most times that a step is lengthened. With units from 1e-12 to 1e12, a limit of 4 leaves
#: three of 144 second derivatives inaccurate, and this leaves none.
_MOST_INCREASES = 6


def _size(values: Array) -> float:
    return float(np.abs(values).max())


def _partial(function: Flat, theta: Array, r: int, size: float) -> tuple[Array, float]:
    """Differentiate in parameter r; return the derivative and the step that was used."""
    step = NUDGE * (abs(float(theta[r])) or 1.0)
    unit, may_grow = np.eye(len(theta))[r], _MOST_INCREASES
    for _ in range(_MOST_TRIES):
        step = 2.0 ** round(math.log2(step))
        near = function(theta + step * unit) - function(theta - step * unit)
        far = function(theta + 2 * step * unit) - function(theta - 2 * step * unit)
        change, bend = _size(near), _size(far - 2 * near)
        used = step
        if not np.isfinite(bend) or bend > _LINEAR * change + _ROUNDING * size:
            step, may_grow = step / 8, 0
        elif change < _LINEAR * size and may_grow:
            step, may_grow = step * (64 if change else 2.0**20), may_grow - 1
        else:
            break
    if not change:  # the function ignores it here, so any modest step will do
        return np.zeros_like(near), NUDGE * (abs(theta[r]) or 1.0)
    return (8 * near - far) / (12 * used), used


def _irregular(count: int) -> Array:
    """Return irrational factors between 1 and 2, so that moves in proportion cannot cancel."""
    return 1 + np.arange(1, count + 1) * math.pi % 1


class Callback:
    """A user's function with whichever derivatives they supplied.

    Every stack of units asks for the same evaluation, so the last one is kept.
    """

    def __init__(self, value: Flat, first: Flat | None, second: Flat | None) -> None:
        self.value, self.first, self.second = value, first, second
        self._last: tuple[tuple[bytes, bool], Evaluated] | None = None
        self._kept: dict[tuple[bytes, Index], list[tuple[int, Array]]] = {}
        self._used: set[int] = set()

    def _ignores(self, theta: Array, value: Array, which: list[int]) -> bool:
        """Tell whether moving these parameters changes nothing, here or with the others moved."""
        moves = _irregular(len(theta)) * np.where(theta == 0, 1, np.abs(theta))
        own = moves * np.isin(np.arange(len(theta)), which)
        nearby = theta + NUDGE * (moves - own)

        def unchanged(point: Array, centre: Array) -> bool:
            return np.array_equal(self.value(point), centre, equal_nan=True)

        return (
            unchanged(theta - NUDGE * own, value)
            and unchanged(nearby + NUDGE * own, self.value(nearby))
            and unchanged(theta + _LEAP * own, value)
        )

    def used(self, theta: Array, value: Array) -> Index:
        """Return the parameters that the function has been seen to use, at θ or earlier.

        The others are tried again at every θ, all at once, since a function may ignore a
        parameter in one region only.
        """
        others = [r for r in range(len(theta)) if r not in self._used]
        if others and not self._ignores(theta, value, others):
            found = [r for r in others if not self._ignores(theta, value, [r])]
            self._used.update(found or others)
        return tuple(sorted(self._used))

    def _differenced(self, theta: Array, value: Array, at: Index) -> Array:
        size, slopes = _size(value), np.full((len(at), len(value)), np.nan)
        if np.isfinite(size) and np.isfinite(theta).all():
            for k, r in enumerate(at):
                slopes[k] = _partial(self.value, theta, r, size)[0]
        return slopes

    def numerical_first(self, theta: Array, value: Array) -> Array:
        """Return the (p, entries) first derivatives by differences."""
        at, slopes = self.used(theta, value), np.zeros((len(theta), len(value)))
        slopes[list(at)] = self._differenced(theta, value, at)
        return slopes

    def steps(self, theta: Array, value: Array, at: Iterable[int]) -> Array:
        """Return the steps by which the function is differenced in these parameters."""
        return np.array([_partial(self.value, theta, r, _size(value))[1] for r in at])

    def noise(self, theta: Array, value: Array, at: Index, steps: Array) -> float:
        """Estimate the function's own error, from its fourth differences over these steps."""
        found = [EPS * _size(value)]
        for move in steps[:, None] * np.eye(len(theta))[list(at)]:
            near, far = (self.value(theta + m) + self.value(theta - m) for m in (move, 2 * move))
            found.append(_size(far - 4 * near + 6 * value))
        return max(found)

    def _slopes(self, theta: Array, values: Array) -> Slope:
        valid = np.isfinite(theta).all(axis=1) & np.isfinite(values).all(axis=1)
        for point, value in zip(theta[valid], values[valid], strict=True):
            self.used(point, value)
        at = tuple(sorted(self._used))
        if self.first is not None:
            return Slope(at, np.array([self.first(point).T[list(at)] for point in theta]))
        pairs = zip(theta, values, strict=True)
        return Slope(at, np.array([self._differenced(point, value, at) for point, value in pairs]))

    def evaluate(self, theta: Array, derivatives: bool) -> Evaluated:
        """Return the (B, entries) values and, if asked, their (B, k, entries) slopes."""
        key, last = (theta.tobytes(), derivatives), self._last
        if last is None or last[0] != key:
            values, self._kept = np.array([self.value(point) for point in theta]), {}
            last = self._last = key, (values, self._slopes(theta, values) if derivatives else None)
        return last[1]

    def second_rows(self, theta: Array, at: Index) -> Iterable[tuple[int, Array]]:
        """Return each k with the (k + 1, entries) derivatives in `at[k]` and those before it.

        Rows that are zero may be left out. Each stack and each adjustment asks for them
        again, so they are kept while they are small. Larger ones are worked out one at a time.
        """
        key, kept = (theta.tobytes(), at), self._kept
        if key not in kept:
            if len(at) ** 2 * len(self.value(theta)) * (len(kept) + 1) > _KEPT:
                return self._second_rows(theta, list(at))
            kept[key] = list(self._second_rows(theta, list(at)))
        return kept[key]

    def _second_rows(self, theta: Array, at: list[int]) -> Iterator[tuple[int, Array]]:
        if self.second is not None:
            second = self.second(theta)
            yield from ((k, second[:, r, at[: k + 1]].T) for k, r in enumerate(at))
            return
        centre = self.value(theta)
        if not np.isfinite(centre).all() or not np.isfinite(theta).all():
            return
        steps = self.steps(theta, centre, at)
        moves = steps[:, None] * np.eye(len(theta))[at]
        if self.first is None:
            bends = self._second_differences(theta, centre, moves)
            yield from ((k, rows / (steps[k] * steps[: k + 1, None])) for k, rows in bends)
            return
        for k, move in enumerate(moves):
            near = self.first(theta + move) - self.first(theta - move)
            far = self.first(theta + 2 * move) - self.first(theta - 2 * move)
            yield k, (8 * near - far).T[at[: k + 1]] / (12 * steps[k])

    def _second_differences(
        self, theta: Array, centre: Array, moves: Array
    ) -> Iterator[tuple[int, Array]]:
        def bend(move: Array) -> Array:
            near = self.value(theta + move) + self.value(theta - move) - 2 * centre
            far = self.value(theta + 2 * move) + self.value(theta - 2 * move) - 2 * centre
            return (16 * near - far) / 12

        own, noise = [bend(move) for move in moves], _FLAT * EPS * _size(centre)
        # A function that is linear along an irregular mixture of moves is jointly linear in them.
        linear = np.array([_size(each) <= noise for each in own], dtype=bool)
        if linear.any() and not _size(bend((linear * _irregular(len(own))) @ moves)) <= noise:
            linear[:] = False
        for k in range(len(moves)):
            rows, bent = np.zeros((k + 1, len(centre))), ~(linear[k] & linear[: k + 1])
            for j in np.flatnonzero(bent):
                rows[j] = own[k] if j == k else (bend(moves[k] + moves[j]) - own[k] - own[j]) / 2
            if bent.any():
                yield k, rows


class _Second(NamedTuple):
    """The second derivatives of a callback, worked out one row at a time on demand."""

    callback: Callback
    theta: Array
    at: Index
    entries: Array

    def contract(self, matrix: Array) -> Array:
        result, at = np.zeros((len(self.theta), *self.entries.shape)), list(self.at)
        for b, theta in enumerate(self.theta):
            for k, rows in self.callback.second_rows(theta, self.at):
                factors = np.append(2 * matrix[b, at[k], at[:k]], matrix[b, at[k], at[k]])
                result[b] += (factors @ rows)[self.entries]
        return result

    def accumulate(self, weights: Array, out: Array) -> None:
        at = list(self.at)
        for b, theta in enumerate(self.theta):
            for k, rows in self.callback.second_rows(theta, self.at):
                sums = rows[:, self.entries.ravel()] @ weights[b].ravel()
                out[b, at[k], at[: k + 1]] += sums
                out[b, at[:k], at[k]] += sums[:k]


@dataclass
class Supplied(RowFunction, Matrix):
    """The `entries` of a callback that belong to one stack of units."""

    callback: Callback
    entries: Array
    count: int

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        theta = theta[:, : self.count]
        values, slopes = self.callback.evaluate(theta, order > 0)
        if slopes is None:
            return Jet.constant(values[:, self.entries])
        slope = Slope(slopes.at, slopes.values[:, :, self.entries])
        second = _Second(self.callback, theta, slopes.at, self.entries)
        return Jet(values[:, self.entries], slope, [second])
