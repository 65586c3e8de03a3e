"""Calibration: the signed root, or the ratio, referred to its simulated law under a hypothesis.

Data sets are drawn at the restricted maximum, and each is fitted with and without the
restriction. That needs no regularity, so it serves on the boundary. An interval holds the
values that this test does not reject.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._engine.problem import Problem, chunks
from ..._engine.sampling import simulated, with_data_of
from ..._progress import progress
from ..._solver.solution import Settings, Solution
from ..._typing import Array
from ..method import Fit, JointTest
from ..quantities import Linear
from ..resampling.replicate import seeded_chunks
from .bracketing import Limits, solve_for
from .constrained import Effort, Targets, maximum_on
from .profile import Profile
from .rstar_correction import Maximum, corrections

#: The default number of replications. A limit then varies by about 0.09 standard errors
#: from one seed to another. A smaller alpha gets more, to keep so many in each tail.
REPS, _IN_TAIL = 999, 10
#: The default in a study, where the errors of many tests average out.
_STUDY_REPS = 199
#: A study's test is exact at this tail probability and its multiples.
_STUDY_TAIL = 0.025
#: How replications are solved. An error of 1e-3 standard errors is 1e-6 in the ratio.
_QUICK = Settings(maxiter=80, tol=1e-3)
#: The search for a higher maximum costs ten times a fit, and a rare miss cannot move a tail
#: probability visibly. So it is tried on a pilot of a tenth of their number, up to this many,
#: and is made in all only if it raises more than one of those by this much in log-likelihood.
_PILOT, _MATERIAL = 100, 0.1
#: The furthest that r* may move the first guess at a critical value.
_MOST_SHIFT = 1.0
#: Ratios that differ by less than this are tied, as are two fits on the same boundary.
_TIED = 1e-4
#: A limit has settled when a simulation moves its critical value by less than this, for the
#: mean or for the scale. The next would move it by a small share of that, and so by less than
#: its Monte Carlo error. No limit takes more than so many simulations.
_SETTLED_MEAN, _SETTLED_SCALE, _ROUNDS = 0.3, 0.15, 5


def _ratios(full: Solution, restricted: Solution) -> Array:
    """Return the likelihood ratios of replications; NaN where either fit failed."""
    ratio = 2 * (full.loglike - restricted.loglike)
    return np.where(
        full.converged & restricted.converged, np.where(ratio < _TIED, 0, ratio), np.nan
    )


def _released(batch: Problem, held: Solution, theta: Array, effort: Effort) -> Solution:
    """Maximise without the restriction, from the held fits, so that none can end lower."""
    return effort.solve(batch, np.where(held.converged[:, None], held.theta, theta))


def _null_roots(targets: Targets, near: Solution, values: Array, rng: np.random.Generator) -> Array:
    """Draw one data set at each solution, and return its r at the true value."""
    batch = simulated(targets.problem, near.theta, len(targets), rng)
    drawn = replace(targets, problem=batch)
    held = drawn.held(values, near)
    full = _released(batch, held, near.theta, targets.effort)
    return np.sign(replace(drawn, ml=full).centre - values) * np.sqrt(_ratios(full, held))


class Calibrated(Profile):
    """Intervals and p-values from a parametric bootstrap of the likelihood ratio."""

    key = "calibrated"

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._drawn = self._failed = 0
        self._pivots: dict[tuple[int, bytes], Array] = {}

    @property
    def name(self) -> str:
        return "calibrated"

    @property
    def reps(self) -> int:
        """The number of replications of a test."""
        options = self.fit.options
        return options.reps or (_STUDY_REPS if options.study else REPS)

    def _description(self) -> str:
        return (
            "The intervals and p-values come from the likelihood ratio, calibrated by simulating "
            f"{self.reps:,} data sets under each hypothesis. The least p-value that this can give "
            f"is {2 / (self.reps + 1):.2g}, and z is the normal deviate of the p-value."
        )

    def _pieces(self, count: int) -> int:
        return 1 if self.fit.options.study else max(count, 1)

    def _seed(self, problem: Problem) -> int | list[int]:
        """Return the seed. By default it follows from the data.

        One constant would repeat its own Monte Carlo error in every analysis of a design.
        """
        if (seed := self.fit.options.rng) is not None:
            return seed
        return [zlib.crc32(block.y.astype(np.float32).tobytes()) for block in problem.blocks]

    @cached_property
    def _effort(self) -> Effort:
        """How replications are solved, as a pilot at the estimate shows that they must be."""
        problem, ml = self.fit.likelihood, self.fit.ml
        if not self.fit.traits.boundary and not problem.space.scans:
            return Effort(_QUICK, searches=False)
        count = min((self.reps + 1) * len(ml.theta) // 10, _PILOT)
        members, gains = np.arange(count) % len(ml.theta), 0
        rng = np.random.default_rng(self._seed(problem))
        for at in (members[part] for part in chunks(problem, count)):
            batch = simulated(problem.select(at), ml.theta[at], len(at), rng)
            plain = Effort(_QUICK, searches=False).solve(batch, ml.theta[at])
            searched = Effort(_QUICK, searches=True).solve(batch, plain.theta)
            gains += (searched.converged & (searched.loglike > plain.loglike + _MATERIAL)).sum()
        return Effort(_QUICK, searches=gains > 1)

    def _quick(self, targets: Targets) -> Targets:
        return replace(targets, effort=self._effort)

    def _replicated(
        self, problem: Problem, reps: int, draw: Callable[[int, np.random.Generator], Array]
    ) -> Array:
        """Return the statistics of the replications that could be fitted; none if most failed."""
        found = []
        with np.errstate(all="ignore"), progress(reps, "Calibration") as bar:
            for count, rng in seeded_chunks(
                problem, reps, np.random.default_rng(self._seed(problem))
            ):
                found.append(draw(count, rng))
                bar.advance(count)
        statistics = np.concatenate(found)
        failed = np.isnan(statistics)
        self._drawn, self._failed = self._drawn + reps, self._failed + int(failed.sum())
        if self._failed:
            self._remark(
                "failed",
                f"Of {self._drawn:,} simulated data sets, {self._failed:,} could not be fitted "
                "and were left out.",
            )
        if failed.mean() > 0.5:
            self._remark(
                "most failed",
                "Under some hypotheses most simulated data sets could not be fitted, so those "
                "limits and p-values are left empty. Simplify the model, or use inference='rstar'.",
                serious=True,
            )
            return statistics[:0]
        return statistics[~failed]

    @property
    def failed(self) -> int:
        """How many replications could not be fitted, so far."""
        return self._failed

    def _is_pivot(self, target: Targets) -> bool:
        """Tell whether r has one law whatever θ is, as in a location and scale family."""
        traits, quantities = self.fit.traits, target.quantities
        roles = {*np.array(traits.roles)[quantities.uses[target.which[0] % len(quantities)]]}
        simple = traits.ordinary and traits.linear_mean and not self.fit.space.shaped
        return simple and len(roles) == 1 and isinstance(quantities, Linear)

    def _sample(self, target: Targets, held: Solution, reps: int) -> Array:
        """Return the simulated roots of one target, under the hypothesis of its held fit."""
        pivot = self._is_pivot(target) and len(self.fit.ml.theta) == 1
        held = target.ml if pivot else held
        value, gradient, _ = target.quantities.at(held.theta, target.which)

        def draw(count: int, rng: np.random.Generator) -> Array:
            copies = np.zeros(count, dtype=int)
            return _null_roots(self._quick(target).select(copies), held[copies], value[copies], rng)

        if not pivot:
            return self._replicated(target.problem, reps, draw)
        if (key := (reps, gradient.tobytes())) not in self._pivots:
            self._pivots[key] = self._replicated(target.problem, reps, draw)
        return self._pivots[key]

    def _score(self, targets: Targets, held: Solution, values: Array) -> Array:
        roots = targets.root(held, values)
        roots[roots**2 < _TIED] = 0
        if self.fit.options.study:
            above, below = self._tails_in_a_study(targets, held, values, roots)
        else:
            above, below = np.full((2, len(targets)), np.nan)
            for k, root in enumerate(roots):
                sample = self._sample(targets.select(np.array([k])), held[[k]], self.reps)
                if len(sample):
                    above[k], below[k] = (
                        (1 + (side * sample >= side * root).sum()) / (1 + len(sample))
                        for side in (1, -1)
                    )
        smaller = np.minimum(np.minimum(above, below), 0.5)
        return np.where(above < below, -1, 1) * special.ndtri(smaller) + 0.0

    def _tails_in_a_study(
        self, targets: Targets, held: Solution, values: Array, roots: Array
    ) -> Array:
        """Return (2, M) tail probabilities by the sequential test of Besag and Clifford (1991).

        A tail is settled once enough replications have fallen in it. Most are after a few.
        """
        enough = max(int(_STUDY_TAIL * (self.reps + 1)), 1)
        hits, tails = np.zeros((2, len(roots))), np.full((2, len(roots)), np.nan)
        seen, rng = np.zeros(len(roots)), np.random.default_rng(self._seed(targets.problem))
        tried = 0
        while tried < 2 * self.reps:
            if not len(pending := np.flatnonzero(np.isnan(tails).any(axis=0) & (seen < self.reps))):
                break
            each = int(min(max(3 * enough, tried), self.reps - seen[pending].min()))
            owners = pending.repeat(each)
            parts = (owners[part] for part in chunks(targets.problem, len(owners)))
            found = [
                _null_roots(self._quick(targets).select(at), held[at], values[at], rng)
                for at in parts
            ]
            for column in np.concatenate(found).reshape(len(pending), each).T:
                counts = ~np.isnan(column) & (seen[pending] < self.reps)
                seen[pending] += counts
                hits[:, pending] += counts & np.array(
                    [column >= roots[pending], column <= roots[pending]]
                )
                tails = np.where(np.isnan(tails) & (hits >= enough), enough / seen, tails)
            tried += each
        return np.where(np.isnan(tails) & (seen >= self.reps), (1 + hits) / (1 + seen), tails)

    def _reps_for(self, alpha: float) -> int:
        if self.fit.options.reps is None:
            return max(self.reps, math.ceil(2 * _IN_TAIL / alpha) - 1)
        if alpha * (self.reps + 1) < 2 - 1e-9:
            raise ValueError(
                f"A calibrated interval with alpha={alpha:g} needs at least "
                f"{math.ceil(2 / alpha) - 1} replications, and reps is {self.reps}."
            )
        return self.reps

    def _critical(self, target: Targets, held: Solution, side: float, alpha: float) -> float:
        """Return the root beyond which the test rejects, on one side; NaN if that failed."""
        sample = np.sort(side * self._sample(target, held, self._reps_for(alpha)))
        rank = max(int(alpha / 2 * (len(sample) + 1) + 1e-9), 1)
        return side * sample[-rank] if len(sample) else np.nan

    def _first_goals(self, targets: Targets, goals: Array) -> Array:
        """Guess the critical values from r*, which saves most limits a second simulation."""
        if self.fit.is_sharp:
            return goals.copy()
        values, held, _ = solve_for(targets, goals, Targets.root)
        maximum = Maximum.of(targets.problem, targets.ml)
        shifts = corrections(targets, maximum, held, targets.root(held, values))
        return goals - np.clip(np.nan_to_num(shifts), -_MOST_SHIFT, _MOST_SHIFT)

    def _search(self, targets: Targets, goals: Array, alpha: float) -> Limits:
        """Find each limit for a critical value, and the critical value at that limit, in turn."""
        sides, goals = np.sign(goals), self._first_goals(targets, goals)
        values, held, excess = solve_for(targets, goals, Targets.root)
        pending = np.flatnonzero(np.isfinite(values))
        before = np.full((2, len(goals)), np.nan)
        uses = targets.quantities.uses[targets.which % len(targets.quantities)]
        of_scale = uses @ (np.array(self.fit.traits.roles) != "mean")
        settled = np.where(of_scale, _SETTLED_SCALE, _SETTLED_MEAN)
        for _ in range(_ROUNDS):
            found = [
                self._critical(targets.select(np.array([k])), held[[k]], sides[k], alpha)
                for k in pending
            ]
            miss = np.array(found) - goals[pending]
            values[pending[np.isnan(miss)]] = np.nan
            # Where the critical value falls as the limit moves out, a whole step overshoots.
            slope = (miss - before[1, pending]) / (goals[pending] - before[0, pending])
            before[:, pending] = goals[pending], miss
            goals[pending] += miss / np.clip(np.nan_to_num(-slope, nan=1.0), 1, 4)
            pending, moving = (
                pending[~np.isnan(miss)],
                np.abs(miss[~np.isnan(miss)]) >= settled[pending[~np.isnan(miss)]],
            )
            if not len(pending):
                break
            # A critical value of 0 would put the limit on the estimate, where no search is needed.
            aims = np.where(np.abs(goals[pending]) < _TIED, sides[pending] * _TIED, goals[pending])
            again = solve_for(targets.select(pending), aims, Targets.root)
            moving &= np.isfinite(again.values) & (again.values != values[pending])
            values[pending], held[pending], excess = (
                again.values,
                again.held,
                max(excess, again.excess),
            )
            if not len(pending := pending[moving]):
                break
        return Limits(values, held, excess)

    def _upper_tail(self, ratio: float, df: int, sample: Array) -> JointTest:
        pvalue = (1 + (sample >= ratio - _TIED).sum()) / (1 + len(sample))
        return JointTest(ratio / df, df, np.inf, float(pvalue) if len(sample) else np.nan)

    def joint(self, normals: Array, values: Array) -> JointTest:
        if len(normals) == 1:  # as in the table of parameters, with twice the smaller tail
            test = self.test(Linear.along(self.fit.space, normals), values)
            return JointTest(float(test.statistic[0, 0] ** 2), 1, np.inf, float(test.pvalue[0, 0]))
        problem, (null, ratio) = self.fit.likelihood, self._restricted(normals, values)

        def draw(count: int, rng: np.random.Generator) -> Array:
            batch, start = simulated(problem, null.theta, count, rng), null.theta.repeat(count, 0)
            held = maximum_on(batch, start, normals[None], values[None], self._effort)
            return _ratios(_released(batch, held, start, self._effort), held)

        return self._upper_tail(ratio, len(normals), self._replicated(problem, self.reps, draw))

    def between_models(self, small: Problem, null: Solution, ratio: float, df: int) -> JointTest:
        """Test a smaller model of the same data, at whose maximum data sets are drawn."""
        large = self.fit.problem

        def draw(count: int, rng: np.random.Generator) -> Array:
            batch = simulated(small, null.theta, count, rng)
            restricted = self._effort.solve(batch, null.theta.repeat(count, 0))
            start = self.fit.ml.theta.repeat(count, 0)
            return _ratios(self._effort.solve(with_data_of(large, batch), start), restricted)

        return self._upper_tail(ratio, df, self._replicated(large, self.reps, draw))
