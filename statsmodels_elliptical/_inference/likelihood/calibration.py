"""Calibration: the signed root, or the ratio, referred to its simulated law under a hypothesis.

Data sets are drawn at the restricted maximum, and are fitted with and without the restriction.
That needs no regularity, so it serves on the boundary. An interval holds the values that this
test does not reject. Unless the user sets their number, the data sets are screened, and most
are not fitted.
"""

import math
import zlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._engine.problem import Problem, chunks
from ..._engine.sampling import simulated, with_data_of
from ..._progress import progress
from ..._solver.search.maxima import highest_near
from ..._solver.search.other_scales import has_other_scales
from ..._solver.solution import Settings, Solution
from ..._typing import Array, Mask
from ..method import Fit, JointTest
from ..quantities import LinearQuantities, Quantities
from ..resampling.replicate import seeded_chunks
from .bracketing import NEAR_GOAL, ConfidenceLimits, ProfilePaths
from .constrained import TIED, Targets, maximum_on, ratios, released
from .profile import Profile
from .replications import KEPT, Pool, roots_of
from .rstar_correction import Maximum, corrections
from .screening import SCREENED, Screen, controls
from .sequential import sequential_scores
from .simulated_roots import SimulatedRoots, Tail

#: The number of data sets that are screened for the upper limit of a parameter of Σ. With few
#: groups the profile is so flat there that a small error in the root is a large one in the limit.
#: This cuts the Monte Carlo error of a critical value from 0.09 to 0.06.
_SCREENED_FOR_UPPER_LIMIT = 7999
#: `_SCREENED_FOR_UPPER_LIMIT` applies to a linear mean with at most this many values, where refits
#: are quick. For a random intercept it adds 50% to the time of the limits with 100 values, and
#: would add 70% with 500.
_MOST_VALUES_FOR_MORE = 100
#: This many of the most extreme screened roots are too far apart to estimate a tail from. For a t
#: with 7 df, the critical value at a deviate of 3.3 errs by 4% with 9 or 20, and by 15% with 0.
_SPARSE = 9
#: The default number of replications for a test of several restrictions, all of which are fitted. A
#: p-value of 0.05 then has a Monte Carlo error of 0.007.
_REPS = 999
#: The default number of replications of each test in a study, where the errors of many tests
#: average out. A two-sided test at 5% is exact with it, since 2.5% of 200 is a whole number.
_STUDY_REPS = 199
#: How replications are solved. Against careful fits of five small models, roots beyond 1.5 have an
#: rms error of 0.05, and the worst errs by 1. A tolerance of 0.001 removes those errors for 24%
#: more evaluations. Allowing 20 or 150 steps changes none of those roots.
_QUICK = Settings(maxiter=40, tol=0.05)
#: The tolerance of the fits along a profile, in standard errors. In 300 small fits, 1e-6 takes 7%
#: more evaluations and 0.05 takes 8% fewer, with nearly the same limits.
_PROFILE_TOL = 1e-3
#: The search for a higher maximum costs many fits, and seldom moves a critical value. So it is
#: first tried on this many replications. In 17 models, most with very unequal units, 12% of pilots
#: then ask for it, and omitting it elsewhere never moves a critical value by 0.05. With half or
#: twice as many, 5% or 25% ask for it.
_PILOT = 32
#: Every replication is searched if the search raises the log-likelihood of one in the pilot by this
#: much. With 0.001, 75% of the pilots of 17 models ask for it in place of 12%, and the mean error
#: of a critical value falls only from 0.002 to 0.001.
_MATERIAL_GAIN = 0.1
#: The furthest that r* may move the first guess at a critical value. Nine small models need 31%
#: more simulations with no shift, and no more with an unbounded one.
_MOST_SHIFT = 1.0
#: For a signed root smaller than this, screening aims at the centre of its law and not at a tail.
#: At a deviate of 0.8 the centre gives an error of 0.05 and the tail 0.07. At 1.3 they give 0.07
#: and 0.06.
_CENTRAL = 0.9
#: For a signed root larger than this the p-value is below 1e-6, and a rough screen is enough. At a
#: deviate of 5.5 it saves 40% of the fits, and the critical value errs by 5% in place of 4%.
_REMOTE = 5.0
#: A limit has settled when a simulation moves its critical value by less than this. In nine small
#: models, a single simulation can leave a limit wrong by several times its interval. A value of
#: 0.05, which is within the Monte Carlo error, takes 60% more simulations.
_SETTLED = 0.25
#: The most simulations for one limit. In nine small models, allowing 10 moves no limit by more than
#: 7% of its interval, and allowing 2 moves one by several intervals.
_ROUNDS = 5
#: The secant may shorten a change in a critical value by at most this factor, and lengthen it as
#: much where the roots are crowded. With 1, nine small models need 5% more simulations, and one
#: limit moves by 36% of its interval.
_MOST_DAMPING = 4
#: The simulated roots are crowded if the test at a limit falls short of its goal by this much, in
#: normal deviates, and by twice what the root does. At the upper limits of τ² in 30 very unequal
#: meta-analyses, the p-values then lie between 0.03 and 0.08. With 1, three exceed 0.1, and with no
#: such check four do.
_CROWDED = 0.5


def _with_ties(roots: Array) -> Array:
    return np.where(roots**2 < TIED, 0.0, roots)


def _misses(laws: list[SimulatedRoots | None], goals: Array, roots: Array) -> Array:
    """Return the critical values less the roots, and the goals less the roots' normal deviates."""
    pairs = [
        (law.critical(goal) - root, goal - law.score(root)) if law else (np.nan, np.nan)
        for law, goal, root in zip(laws, goals, roots, strict=True)
    ]
    return np.array(pairs).T


class Calibrated(Profile):
    """Intervals and p-values from a parametric bootstrap of the likelihood ratio."""

    key = "calibrated"

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._fitted = self._failed = 0
        self._pivots: dict[Hashable, SimulatedRoots | None] = {}

    @property
    def name(self) -> str:
        return "calibrated"

    @property
    def reps(self) -> int:
        """The number of replications of a test that fits them all."""
        return self.fit.options.reps or _REPS

    @property
    def failed(self) -> int:
        """How many replications could not be fitted, so far."""
        return self._failed

    def for_study(self) -> "Calibrated":
        return InStudy(self.fit)

    @property
    def _screens(self) -> bool:
        return self.fit.options.reps is None

    @property
    def _drawn(self) -> int:
        return self.fit.options.reps or SCREENED

    def _pool_sizes(self, targets: Targets, sides: Array, rough: Mask) -> Array:
        """Return how many data sets to draw for each target."""
        more = (sides < 0) & ~rough & ~(targets.uses @ self.fit.traits.of_mean)
        more &= targets.problem.n_values <= _MOST_VALUES_FOR_MORE and self.fit.traits.linear_mean
        return np.where(more, _SCREENED_FOR_UPPER_LIMIT, self._drawn)

    def _description(self) -> str:
        return (
            "The intervals and p-values come from the likelihood ratio, calibrated by simulating "
            f"{'at least ' * self._screens}{self._drawn:,} data sets under each hypothesis; z is "
            "the normal deviate of the p-value. Beyond the simulated range, both are extrapolated."
        )

    def _pieces(self, count: int) -> int:
        responses = count * self._drawn * self.fit.problem.n_values
        return max(min(math.ceil(responses / KEPT), count) if self._screens else count, 1)

    # Simulating.

    def _seed(self, problem: Problem) -> int | list[int]:
        """Return the seed. By default it follows from the data.

        One constant would repeat its own Monte Carlo error in every analysis of a design.
        """
        if (seed := self.fit.options.rng) is not None:
            return seed
        return [zlib.crc32(block.y.astype(np.float32).tobytes()) for block in problem.blocks]

    @cached_property
    def _settings(self) -> Settings:
        """How replications are solved: with the search for other maxima, if a pilot needs it."""
        problem, ml = self.fit.likelihood, self.fit.ml
        plain, thorough = replace(_QUICK, searches=False), _QUICK
        if not has_other_scales(problem):
            return plain
        members, rng = np.arange(_PILOT) % len(ml.theta), np.random.default_rng(self._seed(problem))
        for at in (members[part] for part in chunks(problem, _PILOT)):
            batch = simulated(problem.select(at), ml.theta[at], len(at), rng)
            first = highest_near(batch, ml.theta[at], plain)
            best = highest_near(batch, first.theta, thorough)
            if (best.converged & (best.loglike > first.loglike + _MATERIAL_GAIN)).any():
                return thorough
        return plain

    def _count(self, statistics: Array) -> None:
        """Count the replications that were fitted, and the failures among them, which are NaN."""
        self._fitted += len(statistics)
        self._failed += int(np.isnan(statistics).sum())
        if self._failed:
            self._remark(
                "failed",
                f"Of {self._fitted:,} simulated data sets, {self._failed:,} could not be fitted "
                "and were left out.",
            )

    def _is_usable(self, failed_share: float) -> bool:
        if failed_share > 0.5:
            self._remark(
                "most failed",
                "Under some hypotheses most simulated data sets could not be fitted, so those "
                "could not be calibrated. Simplify the model, or use inference='rstar'.",
            )
        return failed_share <= 0.5

    def _law(self, roots: Array, weights: Array, sparse: int) -> SimulatedRoots | None:
        good = ~np.isnan(roots)
        usable = self._is_usable(np.average(~good, weights=weights))
        return SimulatedRoots(roots[good], weights[good], sparse) if usable else None

    def _simulate(
        self, targets: Targets, truth: Solution, sides: Array, rough: Mask
    ) -> list[SimulatedRoots | None]:
        """Return the law of each target's root at its own θ; None where most fits failed.

        `sides` and `rough` are what each target's `Screen` is given.
        """
        problems = [targets.problem.select(np.array([k])) for k in range(len(targets))]
        sizes = self._pool_sizes(targets, sides, rough)
        pools = [
            Pool(problem, theta[None], int(size), self._seed(problem))
            for problem, theta, size in zip(problems, truth.theta, sizes, strict=True)
        ]

        def fitted(chosen: list[Array]) -> list[Array]:
            found = roots_of(replace(targets, settings=self._settings), truth, pools, chosen)
            self._count(np.concatenate(found))
            return found

        if not self._screens:
            samples = fitted([np.arange(self._drawn)] * len(pools))
            return [self._law(roots, np.ones(len(roots)), 0) for roots in samples]
        of_mean = self.fit.traits.of_mean
        gradients = targets.quantities.at(truth.theta, targets.which).gradient
        screens = [
            Screen(controls(self.fit.space, K, gradient, of_mean, pool.scores()), *aim)
            for K, gradient, pool, *aim in zip(
                truth.information, gradients, pools, sides, rough, strict=True
            )
        ]
        for choose in (Screen.first, Screen.second):
            chosen = [choose(screen) for screen in screens]
            for screen, numbers, roots in zip(screens, chosen, fitted(chosen), strict=True):
                screen.roots[numbers] = roots
        return [self._law(*screen.sample(), _SPARSE) for screen in screens]

    def _are_pivots(self, targets: Targets) -> Mask:
        """Tell for which targets the law of r is free of θ, as in a location and scale family."""
        traits, uses, of_mean = self.fit.traits, targets.uses, self.fit.traits.of_mean
        simple = traits.ordinary and traits.linear_mean and "shape" not in traits.roles
        alone = simple and targets.quantities.is_linear and len(self.fit.ml.theta) == 1
        return alone & ((uses @ of_mean) != (uses @ ~of_mean))

    def _laws(
        self, targets: Targets, held: Solution, scores: Array, rough: Mask
    ) -> list[SimulatedRoots | None]:
        """Return the laws of the roots under the held fits, most exactly near these deviates.

        A pivot's law is simulated once, at the estimate, and serves its tests and limits alike.
        """
        sides = np.sign(scores).astype(int) * (np.abs(scores) > _CENTRAL) * self._screens
        pivots, truth = self._are_pivots(targets), held[np.arange(len(targets))]
        truth[pivots] = targets.ml[pivots]
        gradients = targets.quantities.at(truth.theta, targets.which).gradient
        keys: list[Hashable] = [
            (sides[k], gradients[k].tobytes()) if pivots[k] else k for k in range(len(sides))
        ]
        laws = dict(self._pivots)
        if new := {key: k for k, key in enumerate(keys) if key not in laws}:
            at = np.array(list(new.values()))
            found = self._simulate(targets.select(at), truth[at], sides[at], (rough & ~pivots)[at])
            laws |= zip(new, found, strict=True)
        self._pivots |= {keys[k]: laws[keys[k]] for k in np.flatnonzero(pivots)}
        return [laws[key] for key in keys]

    def _shifts(self, targets: Targets, held: Solution) -> Array:
        """Guess from r* how far the laws of the roots lie below the standard normal; or NaN."""
        if self.fit.best_root != "rstar":
            return np.full(len(targets), np.nan)
        roots = targets.root(held, targets.quantities.at(held.theta, targets.which).value)
        shifts = corrections(targets, Maximum.of(targets.problem, targets.ml), held, roots)
        return np.clip(shifts, -_MOST_SHIFT, _MOST_SHIFT)

    # Tests and limits of one quantity.

    def _score(self, targets: Targets, held: Solution, values: Array) -> Array:
        roots = _with_ties(targets.root(held, values))
        guesses = roots + np.nan_to_num(self._shifts(targets, held))
        laws = self._laws(targets, held, guesses, np.abs(guesses) > _REMOTE)
        return np.array(
            [law.score(r) if law else np.nan for law, r in zip(laws, roots, strict=True)]
        )

    def limits(self, quantities: Quantities, alpha: float) -> Array:
        if not self._screens and alpha * (self.reps + 1) < 2 - 1e-9:
            raise ValueError(
                f"A calibrated interval with alpha={alpha:g} needs at least "
                f"{math.ceil(2 / alpha) - 1:,} replications, and reps is {self.reps}. Leave reps "
                "out, and the tail is extrapolated."
            )
        return super().limits(quantities, alpha)

    def _search(self, targets: Targets, goals: Array) -> ConfidenceLimits:
        """Find each limit for a critical value, and the critical value at that limit, in turn.

        `goals` are normal deviates, and `aims` are the present guesses at their critical values.
        """
        targets = replace(targets, settings=replace(targets.settings, tol=_PROFILE_TOL))
        paths = ProfilePaths(targets, type(targets).root, tolerance=NEAR_GOAL)
        shifts, pivots = self._shifts(targets, paths.reach(goals).held), self._are_pivots(targets)
        # Where r* gives no first guess at the critical value, a rough simulation gives one.
        aims, rough = goals - np.nan_to_num(shifts), np.isnan(shifts) & ~pivots & self._screens
        values, held, _ = paths.reach(aims)
        # An estimate on the edge is its own limit on that side, whatever the critical value.
        pending = np.flatnonzero(np.isfinite(values) & (values != targets.centre))
        before, crowded = np.full((2, len(goals)), np.nan), np.zeros(len(goals), dtype=bool)
        for _ in range(_ROUNDS):
            if not len(pending):
                break
            laws = self._laws(
                targets.select(pending), held[pending], goals[pending], rough[pending]
            )
            miss, gap = _misses(laws, goals[pending], aims[pending])
            # Where most replications have a variance of 0, as the data do, their roots crowd around
            # the observed one. The critical value then stays just ahead of the root, however far
            # off the limit is. So these searches are steered by the normal deviate of the test.
            short = gap * np.sign(goals[pending]) > np.maximum(_CROWDED, 2 * np.abs(miss))
            new = pending[short & ~crowded[pending] & ~pivots[pending]]
            crowded[new], before[:, new] = True, np.nan
            miss = np.where(crowded[pending], gap, miss)
            values[pending[np.isnan(miss)]] = np.nan
            pending, miss = pending[~np.isnan(miss)], miss[~np.isnan(miss)]
            # Where the critical value falls as the limit moves out, a whole step overshoots.
            slope = (miss - before[1, pending]) / (aims[pending] - before[0, pending])
            before[:, pending] = aims[pending], miss
            least = np.where(crowded[pending], 1 / _MOST_DAMPING, 1)
            aims[pending] += miss / np.clip(np.nan_to_num(-slope, nan=1.0), least, _MOST_DAMPING)
            # A critical value of 0 would put the limit on the estimate, and on neither side of it.
            aims = np.where(np.abs(aims) < TIED, np.sign(goals) * TIED, aims)
            again = paths.reach(aims[pending], pending)
            moving = np.isfinite(again.values) & (again.values != values[pending])
            values[pending], held[pending] = again.values, again.held
            unsettled = moving & (np.abs(miss) >= _SETTLED) & ~pivots[pending]
            pending = pending[unsettled | (rough[pending] & np.isfinite(again.values))]
            rough[:] = False
        return ConfidenceLimits(values, held, paths.excess)

    # Tests of several restrictions.

    def _upper_tail(
        self,
        problem: Problem,
        ratio: float,
        df: int,
        draw: Callable[[int, np.random.Generator], Array],
    ) -> JointTest:
        """Refer a ratio to those that `draw` simulates.

        Each ratio becomes a normal deviate by the chi-squared law, so that `Tail` can extrapolate.
        """
        found, seed = [], np.random.default_rng(self._seed(problem))
        with np.errstate(all="ignore"), progress(self.reps, "Calibration") as bar:
            for count, rng in seeded_chunks(problem, self.reps, seed):
                found.append(draw(count, rng))
                bar.advance(count)
        self._count(sample := np.concatenate(found))
        if not self._is_usable(np.isnan(sample).mean()):
            return JointTest(ratio / df, df, np.inf, np.nan)
        chances = special.chdtrc(df, np.append(sample[~np.isnan(sample)], max(ratio - TIED, 0)))
        *deviates, own = np.maximum(-special.ndtri(chances), special.ndtri(TIED**2))
        pvalue = special.ndtr(-Tail(np.array(deviates)).deviate(own))
        return JointTest(ratio / df, df, np.inf, float(pvalue))

    def joint(self, normals: Array, values: Array) -> JointTest:
        if len(normals) == 1:  # as in the table of parameters, with twice the smaller tail
            test = self.test(LinearQuantities.along(self.fit.space, normals), values)
            return JointTest(float(test.statistic[0, 0] ** 2), 1, np.inf, float(test.pvalue[0, 0]))
        problem, (null, ratio) = self.fit.likelihood, self._restricted(normals, values)

        def draw(count: int, rng: np.random.Generator) -> Array:
            batch, start = simulated(problem, null.theta, count, rng), null.theta.repeat(count, 0)
            held = maximum_on(batch, start, normals[None], values[None], self._settings)
            return ratios(released(batch, held, start, self._settings), held)

        return self._upper_tail(problem, ratio, len(normals), draw)

    def between_models(self, small: Problem, null: Solution, ratio: float, df: int) -> JointTest:
        """Test a smaller model of the same data, at whose maximum data sets are drawn."""
        large = self.fit.problem

        def draw(count: int, rng: np.random.Generator) -> Array:
            batch = simulated(small, null.theta, count, rng)
            restricted = highest_near(batch, null.theta.repeat(count, 0), self._settings)
            start = self.fit.ml.theta.repeat(count, 0)
            return ratios(
                highest_near(with_data_of(large, batch), start, self._settings), restricted
            )

        return self._upper_tail(large, ratio, df, draw)


class InStudy(Calibrated):
    """Tests many data sets together, and stops each test when its verdict is settled."""

    def _pieces(self, count: int) -> int:
        return 1

    def _score(self, targets: Targets, held: Solution, values: Array) -> Array:
        return sequential_scores(
            replace(targets, settings=self._settings),
            held,
            _with_ties(targets.root(held, values)),
            self.fit.options.reps or _STUDY_REPS,
            np.random.default_rng(self._seed(targets.problem)),
        )
