"""Finding confidence limits: the values of a quantity at which its signed root reaches a goal.

Each trial value costs a *held fit*, which maximises the likelihood with the quantity held there.
The root is usually near a straight line, and a few secant steps find the limit. In a small
nonlinear model it can instead level off or jump, and held fits can fail or run off along a ridge.
So each search also keeps a bracket. The held fits of all searches are solved as one batch.
"""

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

#: A profile is followed this many standard errors out before it is called flat. Of 496 limits of
#: half dose-response curves, 1e7 changes none, and 1e3 makes one wrong.
_FAR = 1e5
#: At an edge of the parameter space, a profile is evaluated this many standard errors inside,
#: because a variance of exactly 0 leaves its covariances no room to move. Of 872 limits in models
#: with small variances, 0 changes none and 0.01 changes three.
_INSIDE = 1e-6
#: A search ends when the signed root is this near its goal. A tolerance of 1e-3 saves only 7% of
#: the evaluations in models with small variances.
EXACT = 1e-5
#: The tolerance in the signed root where the root or its goal is approximate, as in calibration. In
#: 300 small fits the last secant step then leaves an error of at most 0.007, and `EXACT` takes 29%
#: more evaluations. With 0.1, errors reach 0.1.
NEAR_GOAL = 0.03
#: A search ends when its bracket is this narrow, as a share of 1 plus its distance in standard
#: errors. These can be huge, so 1e-3 makes 4 of 496 limits of half dose-response curves wrong.
_NARROW = 1e-7
#: A search has failed after this many trials. Of 496 limits of half dose-response curves, 40 trials
#: change none and 20 change three.
_MOST_TRIALS = 80
#: A search has failed once more than this many of its held fits have, since each failure is slow.
#: Of 496 limits of half dose-response curves, none needs more, and allowing 6 loses three.
_MOST_FAILURES = 12
#: A search that has failed still returns the outer end of its bracket, if that is narrower than
#: this many standard errors. For an ED50 whose profile ends suddenly at 0.3, a third to a half of
#: 100 copies that differ by rounding error then get a limit, all within 0.006 of that. With 0
#: hardly any does, and with 0.2 the error reaches 0.02.
_NARROW_ENOUGH = 0.05
#: A flat profile can end suddenly, as where a curve has become a step and the step reaches a dose.
#: Such an end is believed within this many standard errors, and is taken for rounding error further
#: out. Never believing it makes 13 of 496 limits of half dose-response curves wrong.
_FURTHEST_FAILURE = 8
#: Held fits take this many steps at a time, since most that need more are running off along a
#: ridge. On half dose-response curves, taking all steps at once costs 71% more evaluations, and
#: taking 10 loses 13 of 496 limits.
_STEPS = 20
#: A held fit is on a ridge, and stops, when `_STEPS` steps raise its log-likelihood by less than
#: this. On half dose-response curves, never stopping trebles the evaluations and loses 67 of 496
#: limits, and 0.01 moves three.
_ON_RIDGE = 1e-4
#: An unfinished held fit whose root is this far short of the goal is not continued. One that stops
#: on a ridge counts as converged unless its root is this far beyond the goal. Of 496 limits of half
#: dose-response curves, 0 loses 67, and no bound moves four.
_NEAR_LIMIT = 0.3
#: A trial far from the last one can land on a lower maximum. That is suspected if the root changes
#: by more than this within the bracket. Of 496 limits of half dose-response curves, 0.1 changes
#: none, and never suspecting it makes one wrong.
_JUMP = 0.3
#: Where the root jumps, the fit beyond the jump is repeated from a nearer start whenever the
#: bracket has become this many times narrower. On half dose-response curves, 2 and 20 give the same
#: limits with 1% more evaluations.
_CLOSER = 5
#: The last secant step is taken without a fit, unless it is more than this share of the way to the
#: estimate or to the edge. No step in 300 small fits is that long, and omitting the step makes the
#: error in the root 13 times as large.
_LONGEST_LAST_STEP = 0.2
#: A log-likelihood that exceeds a maximum by this belongs to a higher one. Of 872 limits in models
#: with small variances, three change when higher maxima are sought, with any value from 1e-5 to
#: 0.01.
HIGHER = 1e-4
#: Until a limit is bracketed, each trial is at most this many times as far out as the last. On half
#: dose-response curves, 2 and 10 give the same limits, and change the evaluations by 2% at most.
_GROWTH = 3
#: Within a bracket, one trial in this many bisects it, in case secants close in from one side only.
#: On half dose-response curves this costs nothing, and changes one of 496 limits.
_BISECT_EVERY = 5
#: A held fit that failed is tried again, from a nearer start, in one trial of this many. Never
#: trying again loses one of 496 limits of half dose-response curves, and moves two others.
_RETRY_EVERY = 3

#: Returns a signed root for targets that are held at (M,) values.
Statistic = Callable[[Targets, Solution, Array], Array]


class _Search:
    """One limit being bracketed, in standard errors from the estimate.

    The root is 0 at the estimate, and is taken to be positive on this side of it. `room` is the
    distance to the edge of the parameter space, and `trial` is the distance to be tried next.
    """

    def __init__(self, room: float, tolerance: float) -> None:
        self.room, self.tolerance = min(room, _FAR), tolerance
        #: The last two pairs of a distance and its root.
        self.before = self.last = 0.0, 0.0
        #: The limit, once known: infinity for the edge, and NaN after a failure.
        self.found: float | None = None

    def aim(self, critical: float) -> bool:
        """Set the goal for the root; return whether the search resumes where the last one ended."""
        if self.room <= 2 * _INSIDE or (self.found == np.inf and critical > self.last[1]):
            self.found = np.inf
            return True
        resumes = self.found is not None and bool(np.isfinite(self.found))
        self.critical, self.found, self.turns, self.failures = critical, None, 0, 0
        #: The furthest trial inside the limit, the nearest beyond it, and the nearest failure.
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
        """Record the root at the trial; return whether the next fit should start from this one.

        A fit is `remote` if a parameter has run so far off that rounding error will soon stop the
        profile from being followed.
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
            self.found = np.nan
        elif jumps and width < self.leap / _CLOSER:
            self.trial, self.leap = self.high, 0.0
        else:
            self._choose(guess, known)
        return inside

    def _is_level(self) -> bool:
        """Tell whether the root, extrapolated in log distance, never reaches its goal."""
        (before, root_before), (at, root) = self.before, self.last
        fails_nearby = min(self.high, self.failed) < _FURTHEST_FAILURE
        if fails_nearby or not 0 < before < at:
            return False
        rise = abs(root - root_before) * np.log(self.room / at) / np.log(at / before)
        return bool(root + rise < self.critical)

    def _secant(self, at: float, root: float) -> float:
        """Record a point, and return where the line from the previous one reaches the goal."""
        self.before, self.last = self.last, (at, root)
        before, root_before = self.before
        if root == root_before:
            return np.nan
        return at + (self.critical - root) * (at - before) / (root - root_before)

    def _choose(self, guess: float, known: bool) -> None:
        """Set the next trial, given the secant's guess and whether the last root can be trusted."""
        if self.failed < self.high:
            # A failure may only have lacked a near start, so it is tried again from closer.
            again = known and self.turns % _RETRY_EVERY == 0
            ceiling = self.failed if again else (self.low + self.failed) / 2
            self.trial = guess if self.low < guess < ceiling else ceiling
        elif np.isinf(self.high):
            if not guess > self.low:
                # The profile is flat, or two close trials differ only by the error of their fits.
                # In the second case a long step could pass over all the values that are rejected.
                guess = self.low + _GROWTH * (abs(self.low - self.before[0]) or self.low)
            self.trial = min(guess, _GROWTH * self.low, self.room - _INSIDE)
        elif self.low < guess < self.high and self.turns % _BISECT_EVERY:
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
        The most by which a held fit exceeded the maximum. Above 0, that was not the highest.
    """

    values: Array
    held: Solution
    excess: float


class ProfilePaths:
    """The profiles of M targets, which are followed outward from their estimates together.

    Each search resumes where it last ended, so a goal near the last one costs one or two fits.

    Parameters
    ----------
    statistic : callable
        It falls as the quantity rises, and has the values `at_centre` at the estimates.
    tolerance : float
        Once the statistic is this near its goal, a last secant step is taken without a fit.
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
            search = self.searches[k]
            if search.update(float(roots[j]), bool(fit.converged[j]), bool(remote[j])):
                self.near[k] = fit[j]
            failed = search.found is not None and np.isnan(search.found)
            if failed and self._width(k) < _NARROW_ENOUGH:
                search.found = search.high
        heartbeat()

    def _width(self, path: int) -> float:
        """Return the width of a path's bracket, in standard errors of its quantity.

        For a nonlinear quantity this can be several times the distance between the two trials.
        """
        search, both = self.searches[path], np.array([path, path])
        if np.isinf(search.high):
            return np.inf
        ends = self.axis.values(both, np.array([search.low, search.high]), self.near[both])
        return float(np.ptp(ends) / self.targets.error[path])


def at_highest(
    targets: Targets, find: Callable[[Targets, Array], ConfidenceLimits]
) -> ConfidenceLimits:
    """Find limits whose held fits are the highest maxima, and not just local ones.

    `find` takes some of the targets and their positions among all. The search for a higher maximum
    costs many fits, so it is first made at the limits alone. Where it succeeds, or no limit was
    found, `find` runs again with that search at every trial.
    """
    everyone = np.arange(len(targets))
    if not targets.searches:
        return find(targets, everyone)
    plain = replace(targets, settings=replace(targets.settings, searches=False))
    limits, held, excess = find(plain, everyone)
    checked = targets.held(targets.quantities.at(held.theta, targets.which).value, held)
    beaten = checked.converged & (checked.loglike > held.loglike + HIGHER + held.noise)
    if len(at := np.flatnonzero(beaten | np.isnan(limits))):
        limits[at], held[at], more = find(targets.select(at), at)
        excess = max(excess, more)
    return ConfidenceLimits(limits, held, excess)
