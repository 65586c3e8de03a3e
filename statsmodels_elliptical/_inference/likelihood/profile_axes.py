"""Turning distances along a profile, in standard errors, into values of its quantity."""

import numpy as np

from ..._engine.algebra import natural_units
from ..._engine.held import augmented, free_inverse
from ..._solver.local.boundary import project
from ..._solver.solution import Solution
from ..._typing import Array
from .constrained import Targets, ascent

#: A step for a nonlinear quantity goes at most this share of the way to the boundary. Going all the
#: way takes 17% more evaluations of correlations, ratios and effective doses, but more often finds
#: a standard deviation's lower limit of 0.
_SHORT_OF_EDGE = 0.9
#: The most times that a step in θ is halved, in search of a value further out. Double precision
#: allows about this many. With no halving, 6 more of 336 limits of monotone functions are wrong.
_HALVINGS = 50
#: A step has stalled if it moves the quantity by less than this share of what it should. For
#: correlations, ratios and effective doses, ignoring stalls takes 70% more evaluations and loses
#: one of 72 limits.
_STALLING = 0.05
#: Along a profile with no limit, the quantity is approaching a finite edge if its last increment is
#: at most this share of the one before. Of 336 limits of monotone functions, 0 makes 3 more wrong,
#: and 1 makes 22 more wrong.
_SHRINKING = 0.7
#: A quantity has reached a finite edge if its last increment is below this many standard errors.
#: With 0, 3 of 72 limits of correlations, ratios and effective doses change.
_SETTLED = 1e-3


class _Straight:
    """Turns distances in standard errors into values of linear quantities."""

    def __init__(self, targets: Targets, sides: Array) -> None:
        self.targets, self.sides, quantities = targets, sides, targets.quantities
        self.edges = quantities.edges[targets.which % len(quantities), (sides > 0).astype(int)]
        self.room = (self.edges - targets.centre) * sides / targets.error

    def values(self, members: Array, distances: Array, near: Solution) -> Array:
        steps = self.sides[members] * self.targets.error[members] * distances
        return self.targets.centre[members] + steps

    def edge(self, member: int) -> float:
        return self.edges[member]


class _Curved:
    """Turns distances into values of nonlinear quantities, whose range is not known beforehand.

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
        """Return the quantities after steps with these lengths in K; `last` if they gain none."""
        part, sides = self.targets.select(members), self.sides[members]
        space, now = part.problem.space, part.quantities.at(near.theta, part.which)
        units, G = natural_units(augmented(space, K)), free_inverse(space, K)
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
        """Return the value that the quantity approaches along a profile that has no limit."""
        values, side = self.knots[member][1], self.sides[member]
        before, last = np.abs(np.diff([values[0], values[0], *values][-3:]))
        resolution = _SETTLED * self.targets.error[member]
        if last > max(_SHRINKING * before, resolution):
            return side * np.inf
        limit = self.at_boundary[member]
        limit = limit if 0 <= side * (limit - values[-1]) <= max(before, resolution) else values[-1]
        return 0.0 if abs(limit) < _SETTLED * resolution else limit


def axis_for(targets: Targets, sides: Array) -> _Straight | _Curved:
    """Return the axis of M targets, whose `sides` are -1 below the estimate and 1 above it."""
    return (_Straight if targets.quantities.is_linear else _Curved)(targets, sides)
