"""Finding the value of a quantity at which a signed root reaches a goal, many at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.algebra import inner, times
from ..._progress import heartbeat
from ..._solver.solution import Solution, Status
from ..._typing import Array
from .constrained import Targets
from .profile_axes import axis_for

#: A profile is followed this many standard errors out before it is called flat.
_FAR = 1e5
#: It is evaluated this many standard errors inside an edge of the parameter space, because on the
#: edge a matrix has no room to move.
_INSIDE = 1e-6
#: A search ends when the signed root is this near its goal.
EXACT = 1e-5
#: It also ends when the bracket is this narrow, relative to its distance from the estimate.
_NARROW = 1e-7
#: A search has failed after this many trials.
_MOST_TRIALS = 80
#: It has also failed once this many of its held fits have, since each of those is slow.
_MOST_FAILURES = 12
#: A search that has failed still returns the outer end of its bracket, if that is narrower than
#: this many standard errors.
_NARROW_ENOUGH = 0.05
#: A flat profile can end suddenly, as where a curve has become a step and the step reaches a dose.
#: Such an end is believed within this many standard errors. Further out it is rounding error.
_FURTHEST_FAILURE = 8
#: Held fits take this many steps at a time, since most that need more are running off along a
#: ridge.
_STEPS = 20
#: They stop when those steps raise the log-likelihood by less than this.
_ON_RIDGE = 1e-4
#: A fit that stops so has reached the height of the ridge if its root is within this of the goal.
#: Otherwise it has failed.
_NEAR_LIMIT = 0.3
#: A trial far from the last one can land on a lower maximum. That is suspected if the root changes
#: by more than this within the bracket.
_JUMP = 0.3
#: The fit beyond such a jump is repeated from a nearer start, whenever the bracket has become this
#: many times narrower.
_CLOSER = 5
#: The last secant step is taken without a fit, unless it is more than this share of the way to the
#: estimate or to the edge.
_LONGEST_LAST_STEP = 0.2
#: The held fit at a limit is not the highest there if a search raises its log-likelihood by this.
_BEATEN = 1e-5

#: Returns a signed root for targets that are held at (M,) values.
Statistic = Callable[[Targets, Solution, Array], Array]


class _Search:
    """One limit being bracketed, in standard errors from the estimate.

    The statistic is 0 at the estimate and nearly linear, so secants find the limit fast.
    """

    def __init__(self, room: float, tolerance: float) -> None:
        self.room, self.tolerance = min(room, _FAR), tolerance
        #: The last two pairs of a distance and its root.
        self.before = self.last = 0.0, 0.0
        #: The limit, once known: infinity for the edge, and NaN after a failure.
        self.found: float | None = None

    def aim(self, critical: float) -> bool:
        """Set the root to reach; return whether it is sought from where the last search ended."""
        if self.room <= 2 * _INSIDE or (self.found == np.inf and critical > self.last[1]):
            self.found = np.inf
            return True
        resumes = self.found is not None and bool(np.isfinite(self.found))
        self.critical, self.found, self.turns, self.failures = critical, None, 0, 0
        self.low, self.high, self.failed = 0.0, np.inf, np.inf
        #: The roots at `low` and at `high`, and from how far the fit at `high` was started.
        self.root_within, self.root_beyond, self.leap = 0.0, np.inf, 0.0
        if resumes:
            (self.trial, root), self.last = self.last, self.before
            self.update(root, converged=True)
        else:
            self.before = self.last = 0.0, 0.0
            self.trial = min(critical / 2, self.room / 2)
        return resumes

    def update(self, root: float, converged: bool, remote: bool = False) -> bool:
        """Take in the root at the trial; return whether its fit is the one to go on from.

        A fit is `remote` if any parameter has run far off, which rounding error soon ends.
        """
        # An unfinished fit overstates the root, so a root below the goal is inside in any case.
        at, inside = self.trial, root < self.critical
        self.turns += 1
        if inside:
            self.low, self.root_within = at, root
            self.failed = np.inf if at >= self.failed else self.failed
            self.high = np.inf if at >= self.high else self.high
        elif converged:
            self.high, self.leap, self.root_beyond = at, at - self.low, root
        else:
            self.failed, self.failures = at, self.failures + 1
        known = (inside or converged) and bool(np.isfinite(root))
        guess = self._secant(at, root) if known else np.nan
        if converged and abs(root - self.critical) < self.tolerance:
            self.found = (
                guess if abs(guess - at) < _LONGEST_LAST_STEP * min(at, self.room - at) else at
            )
            return True
        width, jumps = self.high - self.low, self.root_beyond - self.root_within > _JUMP
        if inside and (at >= self.room - 2 * _INSIDE or (remote and self._is_level())):
            self.found = np.inf
        elif width < _NARROW * (1 + self.low):
            self.found = self.low
        elif self.turns > _MOST_TRIALS or self.failures > _MOST_FAILURES:
            self.found = self.high if width < _NARROW_ENOUGH else np.nan
        elif jumps and width < self.leap / _CLOSER:
            self.trial, self.leap = self.high, 0.0
        else:
            self._choose(guess, known)
        return inside

    def _is_level(self) -> bool:
        """Tell whether the root ends short of its goal, if it keeps its slope in log distance."""
        (before, root_before), (at, root) = self.before, self.last
        fails_nearby = min(self.high, self.failed) < _FURTHEST_FAILURE
        if fails_nearby or not 0 < before < at:
            return False
        rise = abs(root - root_before) * np.log(self.room / at) / np.log(at / before)
        return bool(root + rise < self.critical)

    def _secant(self, at: float, root: float) -> float:
        """Take in a point, and return where the line from the last one reaches the goal."""
        self.before, self.last = self.last, (at, root)
        before, root_before = self.before
        if root == root_before:
            return np.nan
        return at + (self.critical - root) * (at - before) / (root - root_before)

    def _choose(self, guess: float, known: bool) -> None:
        if self.failed < self.high:
            # A failure may only have lacked a near start, so it is tried again from closer.
            again = known and self.turns % 3 == 0
            ceiling = self.failed if again else (self.low + self.failed) / 2
            self.trial = guess if self.low < guess < ceiling else ceiling
        elif np.isinf(self.high):
            if not guess > self.low:
                # The profile is flat, or two close trials differ only by the error of their fits.
                # In the second case a long step could pass over all the values that are rejected.
                guess = self.low + 3 * (abs(self.low - self.before[0]) or self.low)
            self.trial = min(guess, 3 * self.low, self.room - _INSIDE)
        elif self.low < guess < self.high and self.turns % 5:
            self.trial = guess
        else:
            self.trial = (self.low + self.high) / 2


class ConfidenceLimits(NamedTuple):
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


class ProfilePaths:
    """The profiles of M targets, which are followed outward from their estimates together.

    Each is taken up where it was left, so a goal near the last one costs one or two fits.

    Parameters
    ----------
    statistic : callable
        It falls as the quantity rises, and has the values `at_centre` at the estimates.
    tolerance : float
        A last secant step is taken unseen, from where the statistic is this near its goal.
    """

    def __init__(
        self,
        targets: Targets,
        statistic: Statistic = Targets.root,
        at_centre: Array | float = 0.0,
        tolerance: float = EXACT,
    ) -> None:
        count = len(targets)
        self.statistic, self.offsets = statistic, np.broadcast_to(at_centre, count)
        # A goal can lie on either side, so target k has path 2k below and 2k + 1 above.
        self.targets, self.sides = (
            targets.select(np.arange(count).repeat(2)),
            np.tile([-1, 1], count),
        )
        self.axis, self.near = (
            axis_for(self.targets, self.sides),
            self.targets.ml[np.arange(2 * count)],
        )
        self.searches = np.array([_Search(room, tolerance) for room in self.axis.room])
        self.tolerance, self.excess = tolerance, 0.0

    def reach(self, goals: Array, members: Array | None = None) -> ConfidenceLimits:
        """Find where the statistics of these members, by default all, equal their goals."""
        members = np.arange(len(goals)) if members is None else members
        gaps = goals - self.offsets[members]
        paths = 2 * members + (gaps <= 0)
        for k, gap in zip(paths, np.abs(gaps), strict=True):
            if not self.searches[k].aim(gap):
                self.near[k] = self.targets.ml[k]
        while len(pending := paths[[self.searches[k].found is None for k in paths]]):
            self._try(pending)
        found = np.array([self.searches[k].found for k in paths], dtype=float)
        limits, ended = np.full(len(found), np.nan), np.isfinite(found)
        limits[ended] = self.axis.values(paths[ended], found[ended], self.near[paths[ended]])
        limits[np.isinf(found)] = [self.axis.edge(k) for k in paths[np.isinf(found)]]
        return ConfidenceLimits(limits, self.near[paths], self.excess)

    def _held(self, part: Targets, values: Array, near: Solution, goals: Array) -> Solution:
        """Return held fits; those whose roots are well short of their goals may be unfinished."""
        brief = replace(part, settings=replace(part.settings, maxiter=_STEPS))
        fit = brief.held(values, near)
        rising = np.ones(len(values), dtype=bool)
        for _ in range(part.settings.maxiter // _STEPS):
            beyond = np.abs(part.root(fit, values)) - goals
            rising &= (beyond > -_NEAR_LIMIT) & (fit.status == Status.ITERATION_LIMIT)
            if not len(at := np.flatnonzero(rising)):
                break
            more = brief.select(at).held(values[at], fit[at])
            gains = more.loglike - fit.loglike[at]
            rising[at] = gains > _ON_RIDGE
            level = (gains > 0) & ~rising[at] & (beyond[at] < _NEAR_LIMIT)
            more.status[level & (more.status == Status.ITERATION_LIMIT)] = Status.CONVERGED
            fit[at[gains >= 0]] = more[gains >= 0]
        return fit

    def _try(self, paths: Array) -> None:
        """Hold the quantity of each path at its next trial."""
        part, near = self.targets.select(paths), self.near[paths]
        distances, goals = np.array([(s.trial, s.critical) for s in self.searches[paths]]).T
        values = self.axis.values(paths, distances, near)
        fit = self._held(part, values, near, goals)
        gains = (fit.loglike - part.ml.loglike)[fit.converged]
        self.excess = max(self.excess, gains.max(initial=0))
        roots = (self.offsets[paths // 2] - self.statistic(part, fit, values)) * self.sides[paths]
        moves = fit.theta - part.ml.theta
        remote = inner(moves, times(part.ml.information, moves)) > _FAR**2
        for j, k in enumerate(paths):
            if self.searches[k].update(float(roots[j]), bool(fit.converged[j]), bool(remote[j])):
                self.near[k] = fit[j]
        heartbeat()


def at_highest(
    targets: Targets, find: Callable[[Targets, Array], ConfidenceLimits]
) -> ConfidenceLimits:
    """Find limits at which the held fits are the highest; `find` also gets the members' numbers.

    The search for a higher maximum costs many fits, and matters only at a limit. So it is made
    there, and at every trial only for the limits at which it succeeds.
    """
    everyone = np.arange(len(targets))
    if not targets.searches:
        return find(targets, everyone)
    plain = replace(targets, settings=replace(targets.settings, searches=False))
    limits, held, excess = find(plain, everyone)
    checked = targets.held(targets.quantities.at(held.theta, targets.which).value, held)
    beaten = checked.converged & (checked.loglike > held.loglike + _BEATEN + held.noise)
    if len(at := np.flatnonzero(beaten | np.isnan(limits))):
        limits[at], held[at], more = find(targets.select(at), at)
        excess = max(excess, more)
    return ConfidenceLimits(limits, held, excess)
