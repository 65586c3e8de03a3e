"""Choosing among the maxima, or roots, that the solver reaches from different starts.

One climb finds only the maximum nearest to its start. So several *proposers* offer further
starts, the solver climbs from each, and a `Contest` keeps the best solution.

Solutions are compared by the estimator's own objective, so a poor proposal costs only time. That
objective is the log-likelihood for ML and the restricted log-likelihood for REML. Bias reduction
solves U + A = 0 and maximises nothing, so two of its roots are compared by ℓ + ∫A·dθ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._engine.algebra import inner
from ..._engine.linearised import frozen, is_linearised
from ..._engine.problem import Problem, chunks
from ..._typing import Array, Mask
from ..local.climb import climb, is_nearly_singular, is_perfect
from ..local.point import measure
from ..local.rounding import credible_loglike
from ..solution import Settings, Solution, Status

#: An objective counts as higher than another only if it exceeds it by this. That is a likelihood
#: ratio of 1.001, which no inference notices, yet far above the solver's error.
CLEARLY = 1e-3
#: A run that did not converge replaces one that did only if it is higher by this, which is a
#: likelihood ratio of 1.05. With no margin, a trial series loses its REML estimate for a gain of
#: under 0.005.
_WORTH_FAILING = 0.05
#: The most times that a proposer is asked, each time from a new best solution. Of 24 fits with two
#: breakpoints, one needs a second round and none gains from a third.
_ROUNDS = 6
#: The nodes of the trapezoid rule for ∫A·dθ between two roots, as logits of the share of the way.
#: They crowd at the ends, where a variance may be near 0 and A then changes fastest. The rule's
#: error is about exp(-2π²/spacing), which is 2e-6.
_LOGITS = np.linspace(-21, 21, 29)


class Proposer(NamedTuple):
    """One source of starts.

    Attributes
    ----------
    name : str
        What ``mle_retvals`` calls it.
    needed : callable
        Tells for which members of a contest it is worth asking.
    starts : callable
        Given the contest of those members, returns (B, C, p) starts; NaN in unused slots.
    run : callable
        The solver that is run from those starts.
    repeats : bool
        Whether its starts depend on the best solution, so that it is asked again when that changes.
    """

    name: str
    needed: Callable[["Contest"], Any]
    starts: Callable[["Contest"], Array]
    run: Callable[[Problem, Array, Settings], Solution] = climb
    repeats: bool = False


def _gain(problem: Problem, old: Solution, new: Solution, settings: Settings) -> Array:
    """Return the (B,) rise of the objective, with A integrated along a straight line."""
    gain = new.objective - np.nan_to_num(old.objective, nan=-np.inf)
    if settings.maximises:
        return gain
    problem, shares = frozen(problem, old.theta), special.expit(_LOGITS)
    owner, node = np.divmod(np.arange(len(old.theta) * len(shares)), len(shares))
    way, slopes = new.theta - old.theta, np.empty(len(owner))
    for part in chunks(problem, len(owner)):
        at = owner[part]
        theta = old.theta[at] + shares[node[part], None] * way[at]
        slopes[part] = inner(measure(problem.select(at), theta, settings.estimator).A, way[at])
    return gain + slopes.reshape(-1, len(shares)) @ (np.diff(_LOGITS)[0] * shares * (1 - shares))


@dataclass
class Contest:
    """The best solution so far of each member of a batch.

    Attributes
    ----------
    first, best : Solution
        Where the climb from `start` ended, and the best end of any climb.
    highest_end : Solution
        The highest end of any climb, converged or not.
    highest : ndarray
        The highest objective that any run has reached, converged or not.
    winner, highest_end_source : ndarray
        The names of the proposers whose starts led to `best` and to `highest_end`.
    tried : dict
        For each proposer that was asked, the members for which it was.
    """

    problem: Problem
    settings: Settings
    start: Array
    first: Solution
    best: Solution
    highest_end: Solution
    highest: Array
    winner: Array
    highest_end_source: Array
    tried: dict[str, Mask] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, settings: Settings, start: Array, first: Solution) -> "Contest":
        """Begin with the climb from the first start."""
        count, highest = len(start), credible_loglike(problem, first)
        winner = np.full(count, "first start", dtype=object)
        best, highest_end = first.copy(), first.copy()
        return cls(
            problem, settings, start, first, best, highest_end, highest, winner, winner.copy()
        )

    def select(self, at: Array) -> "Contest":
        """Return the contest of these members, in order, for a proposer to read."""
        if len(at) == len(self.start):
            return self
        names = "start", "first", "best", "highest_end", "highest", "winner", "highest_end_source"
        each = {name: getattr(self, name)[at] for name in names}
        return replace(self, problem=self.problem.select(at), **each)

    @property
    def local(self) -> Mask:
        """Which members have only a local maximum, because some other run rose higher."""
        best = self.best
        # A root of U + A, or the fixed point of a linearised model, need not maximise anything.
        if is_linearised(self.problem) or not self.settings.maximises:
            return np.zeros(len(best.theta), dtype=bool)
        return best.converged & (self.highest > best.objective + CLEARLY + 2 * best.noise)

    def accept_higher_limit(self) -> None:
        """Give up a local maximum for a higher limit that a correlation approaches.

        One correlation structure can have another as its limit: with a nugget, a growing range
        tends to equal correlations. A run towards such a limit never converges, but it describes
        the data better, so it is reported, with a warning. A run towards a singular Σ is never
        preferred, because the likelihood is unbounded there.
        """
        problem, space = self.problem, self.problem.space
        if not space.scans or space.is_shape.any() or problem.guesses.nonlinear:
            return
        higher = self.highest_end.objective > self.best.objective + _WORTH_FAILING
        higher &= self.highest_end.status != Status.COLLAPSED
        if len(at := np.flatnonzero(self.local & higher)):
            at = at[~is_nearly_singular(problem.select(at), self.highest_end.theta[at])]
            self.best[at], self.winner[at] = self.highest_end[at], self.highest_end_source[at]

    def record(self) -> dict[str, Any]:
        """Say which proposers were asked for the first member, and which won."""
        asked = [name for name, members in self.tried.items() if members[0]]
        return {"starts_tried": ["first start", *asked], "best_start": self.winner[0]}

    def _distance_from_start(self, theta: Array, members: Array) -> Array:
        """Measure, free of units, how far the nonlinear parameters are from their start.

        Each adds its squared log ratio. A change of sign counts like a factor of about 24.
        """
        ratio = theta / self.start[members]
        apart = np.log(np.abs(ratio)) ** 2 + 10 * (ratio < 0)
        nonlinear = self.problem.guesses.directions.any(axis=(0, 1))
        return np.where(np.isfinite(apart) & nonlinear, apart, 0).sum(axis=1)

    def _keep_better(self, new: Solution, members: Array) -> Array:
        """Keep the better of two solutions for each member; return those that clearly gained."""
        old, part = self.best[members], self.problem.select(members)
        gain = _gain(part, old, new, self.settings)
        # Maxima that are equal up to rounding error differ by a relabelling, such as an exchange of
        # two exponential terms. The one nearer to the start has the labels that the user meant.
        tied = np.abs(gain) < 1e-7 + 2 * (new.noise + np.nan_to_num(old.noise))
        after, before = (self._distance_from_start(each.theta, members) for each in (new, old))
        nearer = after < before - 1e-3
        higher = np.where(tied, nearer, gain > 0)
        better = np.where(old.converged, higher & new.converged, higher | new.converged)
        better = (better | is_perfect(part, new)) & ~is_perfect(part, old)
        self.best[members[better]] = new[better]
        return members[better & (~old.converged | ~tied)]

    def _ask(self, proposer: Proposer, due: Mask) -> Mask:
        """Climb from a proposer's starts for these members, and tell whose maximum is new."""
        problem, changed = self.problem, np.zeros(len(self.start), dtype=bool)
        if not len(members := np.flatnonzero(due & ~is_perfect(problem, self.best))):
            return changed
        self.tried.setdefault(proposer.name, changed.copy())[members] = True
        starts = proposer.starts(self.select(members))
        owner, slot = np.nonzero(np.isfinite(starts).all(axis=2))
        for part in chunks(problem, len(owner)):
            which, slots = members[owner[part]], slot[part]
            copies = problem.select(which)
            found = proposer.run(copies, starts[owner[part], slots], self.settings)
            np.fmax.at(self.highest, which, credible_loglike(copies, found))
            for column in np.unique(slots):
                new, owners = found[slots == column], which[slots == column]
                changed[self._keep_better(new, owners)] = True
                above = new.objective > self.highest_end.objective[owners]
                self.highest_end[owners[above]] = new[above]
                self.highest_end_source[owners[above]] = proposer.name
        self.winner[changed] = proposer.name
        return changed & self.best.converged

    def search(self, proposers: Sequence[Proposer]) -> "Contest":
        """Ask the proposers in turn, until each has seen the best solution of every member."""
        if not self.settings.searches:
            return self
        valid = self.best.status != Status.INVALID_START
        pending = dict.fromkeys(proposers, valid)
        for proposer in list(proposers) * _ROUNDS:
            if not pending:
                break
            if proposer in pending:
                due = pending.pop(proposer) & proposer.needed(self)
                if np.count_nonzero(due) and (moved := self._ask(proposer, due)).any():
                    pending |= {p: moved | pending.get(p, False) for p in proposers if p.repeats}
        return self
