"""Finding the value of a quantity at which a signed root reaches a goal, many at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.algebra import natural_units
from ..._engine.held import firm, free_inverse
from ..._progress import heartbeat
from ..._solver.local.boundary import project
from ..._solver.solution import Solution
from ..._typing import Array
from ..quantities import Linear
from .constrained import Targets, ascent

#: How far out, in standard errors, a profile is followed before it is called flat.
_FAR = 1e5
#: How far inside an edge it is evaluated: on the edge a matrix has no room to move.
_INSIDE = 1e-6
#: A search ends when the root is this near its goal, or the bracket is this narrow, as it
#: becomes at a jump. It has failed after so many trials.
_EXACT, _NARROW, _TURNS = 1e-6, 1e-7, 80
#: It has failed too once this many of its held fits have, since each of those is slow.
_FAILURES = 16
#: A curved quantity goes this share of the way to the boundary in one step, and a step is
#: halved at most so many times.
_SHORT_OF_EDGE, _HALVINGS = 0.9, 50
#: A step has stalled if it moves the quantity by less than this share of what it should.
_STALLING = 0.05
#: Increments that shrink by this factor, or are below this many standard errors, are
#: converging to an edge, and not running off.
_SHRINKING, _SETTLED = 0.7, 1e-3
#: The fit at a limit is not the highest there if a search gains this much in log-likelihood.
_BEATEN = 1e-6

#: Returns a signed root for targets that are held at (M,) values.
Statistic = Callable[[Targets, Solution, Array], Array]


class _Search:
    """One limit being bracketed, in standard errors from the estimate.

    The statistic is 0 at the estimate and nearly linear, so secants find the limit fast.
    """

    def __init__(self, room: float, critical: float) -> None:
        self.room, self.critical = min(room, _FAR), critical
        self.low, self.high, self.failed = 0.0, np.inf, np.inf
        self.last, self.failures = (0.0, 0.0), 0
        self.trial, self.turns = min(critical / 2, self.room / 2), 0
        #: The limit, once known: infinity for the edge, and NaN after a failure.
        self.found: float | None = np.inf if room <= 2 * _INSIDE else None

    def update(self, root: float, converged: bool) -> bool:
        """Take in the root at the trial; return whether that is inside the interval."""
        at, inside = self.trial, root < self.critical  # true even of an unfinished fit
        self.turns += 1
        if inside:
            self.low = at
            self.failed = np.inf if at >= self.failed else self.failed
        elif converged:
            self.high = at
        else:
            self.failed, self.failures = at, self.failures + 1
        if converged and abs(root - self.critical) < _EXACT:
            self.found = at
        elif inside and at >= self.room - 2 * _INSIDE:
            self.found = np.inf
        elif self.high - self.low < _NARROW * (1 + self.low):
            self.found = self.low
        elif self.turns > _TURNS or self.failures > _FAILURES:
            self.found = np.nan
        else:
            self._choose(at, root if inside or converged else np.nan)
        return inside

    def _choose(self, at: float, root: float) -> None:
        (before, root_before), guess = self.last, np.nan
        if np.isfinite(root):
            self.last = at, root
            if root != root_before:
                guess = at + (self.critical - root) * (at - before) / (root - root_before)
        if self.failed < self.high:
            # A failure may only have lacked a near start, so it is tried again from closer.
            again = np.isfinite(root) and self.turns % 3 == 0
            ceiling = self.failed if again else (self.low + self.failed) / 2
            self.trial = guess if self.low < guess < ceiling else ceiling
        elif np.isinf(self.high):
            self.trial = min(
                guess if guess > self.low else np.inf, 3 * self.low, self.room - _INSIDE
            )
        elif self.low < guess < self.high and self.turns % 5:
            self.trial = guess
        else:
            self.trial = (self.low + self.high) / 2


class _Straight:
    """Turns distances in standard errors into values of linear quantities."""

    def __init__(self, targets: Targets, sides: Array, quantities: Linear) -> None:
        self.targets, self.sides = targets, sides
        self.edges = quantities.edges[targets.which % len(quantities), (sides > 0).astype(int)]
        self.room = (self.edges - targets.centre) * sides / targets.error

    def values(self, members: Array, distances: Array, near: Solution) -> Array:
        steps = self.sides[members] * self.targets.error[members] * distances
        return self.targets.centre[members] + steps

    def edge(self, member: int) -> float:
        return self.edges[member]


class _Curved:
    """Does the same for curved quantities, whose range is not known beforehand.

    Each trial further out takes its value from a step in θ, so that the value is one that
    the quantity can have. Trials in between are interpolated.
    """

    def __init__(self, targets: Targets, sides: Array) -> None:
        self.targets, self.sides, self.room = targets, sides, np.full(len(sides), np.inf)
        self.knots = [([0.0], [centre]) for centre in targets.centre]
        self.at_boundary = targets.centre.copy()

    def values(self, members: Array, distances: Array, near: Solution) -> Array:
        beyond = distances - [self.knots[k][0][-1] for k in members]
        if len(new := np.flatnonzero(beyond > 0)):
            found = self._outward(members[new], beyond[new], near[new])
            for k, distance, value in zip(members[new], distances[new], found, strict=True):
                self.knots[k][0].append(distance)
                self.knots[k][1].append(value)
        pairs = zip(members, distances, strict=True)
        return np.array([np.interp(distance, *self.knots[k]) for k, distance in pairs])

    def _outward(self, members: Array, lengths: Array, near: Solution) -> Array:
        """Return the quantities after steps outward; unchanged where they can go no further.

        A parameter that is running off has no information, and takes up the whole step to no
        effect. So a step that stalls is tried again with the information at the estimate.
        """
        targets, sides = self.targets, self.sides[members]
        last = np.array([self.knots[k][1][-1] for k in members])
        found = self._stepped(members, lengths, near, near.information, last)
        gains = sides * (found - last)
        if len(at := np.flatnonzero(gains < _STALLING * lengths * targets.error[members])):
            K = targets.ml.information[members[at]]
            found[at] = self._stepped(members[at], lengths[at], near[at], K, found[at])
        return found

    def _stepped(
        self, members: Array, lengths: Array, near: Solution, K: Array, last: Array
    ) -> Array:
        """Return the quantities after steps that are measured in K, if they pass `last`."""
        part, sides = self.targets.select(members), self.sides[members]
        space, now = part.problem.space, part.quantities.at(near.theta, part.which)
        units, G = natural_units(firm(space, K)), free_inverse(space, K)
        step = ascent(part.problem, K, now.gradient)[0] * (sides * lengths)[:, None]
        inside = project(space, near.theta + step, G, units)
        self.at_boundary[members] = part.quantities.at(inside, part.which).value
        cut = (inside != near.theta + step).any(axis=1, keepdims=True)
        step = np.where(cut, _SHORT_OF_EDGE * (inside - near.theta), step)
        found, pending = last.copy(), np.ones(len(members), dtype=bool)
        for _ in range(_HALVINGS):
            value = part.quantities.at(near.theta + step, part.which).value
            further = pending & np.isfinite(value) & (sides * (value - found) > 0)
            found[further], pending, step = value[further], pending & ~further, step / 2
            if not pending.any():
                break
        return found

    def edge(self, member: int) -> float:
        values, side = self.knots[member][1], self.sides[member]
        before, last = np.abs(np.diff([values[0], values[0], *values][-3:]))
        resolution = _SETTLED * self.targets.error[member]
        if last > max(_SHRINKING * before, resolution):
            return side * np.inf
        limit = self.at_boundary[member]
        limit = limit if 0 <= side * (limit - values[-1]) <= max(before, resolution) else values[-1]
        return 0.0 if abs(limit) < _SETTLED * resolution else limit


class Limits(NamedTuple):
    """Where M searches ended.

    Attributes
    ----------
    values : ndarray
        The limits: the edge if the root stays short of its goal, and NaN after a failure.
    held : Solution
        The fits held at or just inside them.
    excess : float
        By how much a held fit exceeded the maximum, which none should.
    """

    values: Array
    held: Solution
    excess: float


def _bracketed(targets: Targets, goals: Array, statistic: Statistic, offsets: Array) -> Limits:
    sides, near = np.where(goals > offsets, -1.0, 1.0), targets.ml[np.arange(len(targets))]
    quantities, excess = targets.quantities, 0.0
    ruler = (
        _Straight(targets, sides, quantities)
        if isinstance(quantities, Linear)
        else _Curved(targets, sides)
    )
    searches = [_Search(*pair) for pair in zip(ruler.room, np.abs(goals - offsets), strict=True)]
    while len(pending := np.flatnonzero([search.found is None for search in searches])):
        values = ruler.values(
            pending, np.array([searches[k].trial for k in pending]), near[pending]
        )
        part = targets.select(pending)
        fit = part.held(values, near[pending])
        excess = max(excess, (fit.loglike - part.ml.loglike)[fit.converged].max(initial=0))
        roots = (offsets[pending] - statistic(part, fit, values)) * sides[pending]
        for j, k in enumerate(pending):
            inside = searches[k].update(float(roots[j]), bool(fit.converged[j]))
            if inside or searches[k].found == searches[k].last[0]:
                near[k] = fit[j]
        heartbeat()
    found = np.array([search.found for search in searches], dtype=float)
    limits, ended = np.full(len(found), np.nan), np.flatnonzero(np.isfinite(found))
    limits[ended] = ruler.values(ended, found[ended], near[ended])
    for endless in np.flatnonzero(np.isinf(found)).tolist():
        limits[endless] = ruler.edge(endless)
    return Limits(limits, near, excess)


def solve_for(
    targets: Targets, goals: Array, statistic: Statistic, at_centre: Array | float = 0.0
) -> Limits:
    """Find where a statistic, which falls as the quantity rises, equals (M,) goals.

    `at_centre` is its value at the estimate. The search for a higher maximum costs many fits,
    and matters only at a limit. So it is made there, and at every trial only for the limits
    at which it succeeds.
    """
    offsets = np.broadcast_to(at_centre, goals.shape)
    if not targets.searches:
        return _bracketed(targets, goals, statistic, offsets)
    plain = replace(targets, effort=targets.effort._replace(searches=False))
    limits, held, excess = _bracketed(plain, goals, statistic, offsets)
    checked = targets.held(targets.quantities.at(held.theta, targets.which).value, held)
    beaten = checked.converged & (checked.loglike > held.loglike + _BEATEN)
    if len(at := np.flatnonzero(beaten | np.isnan(limits))):
        limits[at], held[at], more = _bracketed(
            targets.select(at), goals[at], statistic, offsets[at]
        )
        excess = max(excess, more)
    return Limits(limits, held, excess)
