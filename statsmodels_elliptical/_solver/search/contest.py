"""Keeping the best of the solutions that several starts lead to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._engine.linearised import is_linearised
from ..._engine.problem import Problem, chunks
from ..._typing import Array, Mask
from ..estimators import climb, is_perfect
from ..local.rounding import credible_loglike
from ..solution import Settings, Solution, Status

#: A log-likelihood must be this much above another to count as higher.
CLEARLY = 1e-3
#: Given some members of a problem and their numbers, returns (B, C, p) starts for them.
Candidates = Callable[[Problem, Array], Array]


class Contest:
    """The best solution so far of each member of a batch, and the means to better it."""

    def __init__(self, problem: Problem, start: Array, first: Solution) -> None:
        self.problem, self.start, self.best = problem, start, first
        #: The highest log-likelihood that any run has reached, converged or not.
        self.highest = credible_loglike(problem, first).copy()

    def local(self) -> Mask:
        """Tell which members converged below what another run reached."""
        best = self.best
        if is_linearised(self.problem):  # its solution is a fixed point, and need be no maximum
            return np.zeros(len(best.theta), dtype=bool)
        return best.converged & (self.highest > best.loglike + CLEARLY + 2 * best.noise)

    def _remoteness(self, theta: Array, members: Array) -> Array:
        """Measure, free of units, how far the nonlinear parameters are from their start."""
        ratio = theta / self.start[members]
        apart = np.log(np.abs(ratio)) ** 2 + 10 * (ratio < 0)
        nonlinear = self.problem.guesses.directions.any(axis=(0, 1))
        return np.where(np.isfinite(apart) & nonlinear, apart, 0).sum(axis=1)

    def _is_better(self, new: Solution, members: Array) -> Array:
        old, part = self.best[members], self.problem.select(members)
        gain = new.loglike - np.nan_to_num(old.loglike, nan=-np.inf)
        # Equal maxima differ by a relabelling; the start says which labels were meant.
        tied = np.abs(gain) < 1e-7 + 2 * (new.noise + np.nan_to_num(old.noise))
        nearer = self._remoteness(new.theta, members) < self._remoteness(old.theta, members) - 1e-3
        higher = np.where(tied, nearer, gain > 0)
        better = np.where(old.converged, higher & new.converged, higher | new.converged)
        return (better | is_perfect(part, new)) & ~is_perfect(part, old)

    def retry_from(self, starts: Array, settings: Settings) -> None:
        """Solve from those of the (B, C, p) starts that are not NaN, and keep the best."""
        self.retry(np.isfinite(starts).any(axis=(1, 2)), lambda _, at: starts[at], settings)

    def retry(self, trouble: Any, candidates: Candidates, settings: Settings) -> None:
        """Solve the members in trouble from (B, C, p) more starts, and keep the best."""
        problem, best = self.problem, self.best
        trouble = trouble & (best.status != Status.INVALID_START)
        if not trouble.any() or not (trouble := trouble & ~is_perfect(problem, best)).any():
            return
        members = np.flatnonzero(trouble)
        found = candidates(problem if trouble.all() else problem.select(members), members)
        owner, slot = np.nonzero(np.isfinite(found).all(axis=2))
        for part in chunks(problem, len(owner)):
            which, slots = members[owner[part]], slot[part]
            copies = problem.select(which)
            tried = climb(copies, found[owner[part], slots], settings)
            np.fmax.at(self.highest, which, credible_loglike(copies, tried))
            for column in np.unique(slots):
                new, at = tried[slots == column], which[slots == column]
                better = self._is_better(new, at)
                best[at[better]] = new[better]
