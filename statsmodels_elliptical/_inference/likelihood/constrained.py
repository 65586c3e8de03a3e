"""Maxima of the likelihood with a quantity held, and the signed roots that they give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._engine.algebra import inner, times
from ..._engine.held import free_inverse, holding
from ..._engine.kinds import coarsened
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._engine.restricted import restricted_loglike
from ..._solver.local.variants import COARSE_TOL
from ..._solver.search.maxima import highest_near
from ..._solver.search.other_scales import has_other_scales
from ..._solver.solution import Settings, Solution, Status
from ..._typing import Array
from ..quantities import Quantities
from .curved import maximum_on_surface

#: How a held fit is solved. Its error, in standard errors, enters a limit only squared. On half
#: dose-response curves, 60 steps give the same limits for 6% fewer evaluations.
CAREFUL = Settings(maxiter=150, tol=1e-6)
#: In a nonlinear model, a value beyond this many standard errors is approached in stages, each
#: twice as far. Of 72 tests in half dose-response curves, three more fail with no stages. Starting
#: at 1 takes 15% more evaluations, and mends no failure.
_ONE_LEAP = 4.0
#: The most bisections between the last stage that was fitted and one that failed. Of 18 tests of
#: ED50 = 0, where the curve is not defined, 13 fail with none, one with 4, and none with 8.
_BISECTIONS = 8
#: A signed root this large, which has the conventional p-value of 0.001, can stand for any larger
#: one.
DECISIVE = 3.3
#: A likelihood ratio below this counts as 0, as when both fits are on the same boundary. Eight
#: tests of a random intercept give the same p-values with any smaller value, and 0.01 moves one by
#: 0.7.
TIED = 1e-4


def ratios(full: Solution, restricted: Solution) -> Array:
    """Return the likelihood ratios of replications; NaN where either fit failed."""
    ratio = 2 * (full.loglike - restricted.loglike)
    return np.where(full.converged & restricted.converged, np.where(ratio < TIED, 0, ratio), np.nan)


def as_maximum(solution: Solution) -> Solution:
    """Return a solution whose `loglike` is what was maximised, which for REML holds a penalty."""
    return replace(solution, loglike=solution.objective, penalty=np.zeros(len(solution.theta)))


def maximum_on(
    problem: Problem, start: Array, normals: Array, levels: Array, settings: Settings = CAREFUL
) -> Solution:
    """Maximise subject to (M, k, p) ``normals @ φ = levels``, from (M, p) starts nearby."""
    with np.errstate(all="ignore"):
        fit = highest_near(holding(problem, normals, levels), start, settings)
    # Holding one parameter can take away the influence of others. The information is then singular,
    # but the maximum of the likelihood is still valid.
    fit.status[fit.status == Status.SINGULAR] = Status.CONVERGED
    return as_maximum(fit)


def released(problem: Problem, held: Solution, theta: Array, settings: Settings) -> Solution:
    """Maximise without the restriction.

    Each run starts from its held fit, so that no ratio is negative, or from θ if that fit failed.
    """
    return highest_near(problem, np.where(held.converged[:, None], held.theta, theta), settings)


def ascent(problem: Problem, K: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the move that raises a quantity by one standard error, and that error."""
    direction = times(free_inverse(problem.space, K), gradient)
    error = np.sqrt(np.abs(inner(gradient, direction)))
    return direction / error[:, None], error


@dataclass
class Targets:
    """M pairs of a data set and a linear quantity, with the maximum of each data set.

    `which` numbers the pairs as `Quantities` does, and `settings` says how held fits are solved.
    """

    problem: Problem
    ml: Solution
    quantities: Quantities
    which: Array
    settings: Settings = CAREFUL

    @staticmethod
    def of(problem: Problem, ml: Solution, quantities: Quantities, which: Array) -> "Targets":
        """Return the pairs with these numbers, among B fits times k quantities."""
        fits = which // len(quantities)
        kind = Targets if quantities.is_linear else _CurvedTargets
        return kind(problem.select(fits), ml[fits], quantities, which)

    def __len__(self) -> int:
        return len(self.which)

    def select(self, members: Array) -> "Targets":
        """Keep, or repeat, these pairs."""
        problem = self.problem.select(members)
        return replace(self, problem=problem, ml=self.ml[members], which=self.which[members])

    def objective(self, theta: Array) -> Array:
        """Return the log-likelihood at (M, p) θ, or the restricted one if that is maximised."""
        if self.settings.estimator == "reml":
            return restricted_loglike(self.problem, theta)
        return Evaluation(self.problem, theta, 0).loglike()

    def coarsened(self) -> "Targets | None":
        """Return these pairs under a much cheaper likelihood, or None if there is none."""
        if (problem := coarsened(self.problem)) is None:
            return None
        coarse = replace(self, problem=problem, settings=replace(self.settings, tol=COARSE_TOL))
        return replace(coarse, ml=replace(self.ml, loglike=coarse.objective(self.ml.theta)))

    @property
    def searches(self) -> bool:
        """Whether a held fit looks for a higher maximum than the one that it climbs to."""
        return self.settings.searches and has_other_scales(self.problem)

    @property
    def uses(self) -> Array:
        """Which of the parameters, as reported, each quantity depends on: (M, p)."""
        return self.quantities.uses[self.which % len(self.quantities)]

    @cached_property
    def centre(self) -> Array:
        """The (M,) quantities at the maxima."""
        return self.quantities.at(self.ml.theta, self.which).value

    @cached_property
    def error(self) -> Array:
        """Their (M,) standard errors, as if there were no boundary."""
        gradient = self.quantities.at(self.ml.theta, self.which).gradient
        return ascent(self.problem, self.ml.information, gradient)[1]

    def root(self, held: Solution, values: Array) -> Array:
        """Return r, the signed root of the likelihood ratio, of fits held at these values."""
        gap = np.maximum(self.ml.loglike - held.loglike, 0)
        return np.sign(self.centre - values) * np.sqrt(2 * gap)

    def held(self, values: Array, near: Solution) -> Solution:
        """Maximise with the quantities held at (M,) values, from solutions close by."""
        normals = self.quantities.at(near.theta, self.which).gradient[:, None]
        return maximum_on(self.problem, near.theta, normals, values[:, None], self.settings)

    def null_roots(self, truth: Solution, batch: Problem) -> Array:
        """Return r at the true values, for a batch of one data set drawn at each solution."""
        drawn, values = replace(self, problem=batch), replace(self, ml=truth).centre
        held = drawn.held(values, truth)
        full = released(batch, held, truth.theta, self.settings)
        return np.sign(replace(drawn, ml=full).centre - values) * np.sqrt(ratios(full, held))

    def reached(self, values: Array) -> tuple[Solution, Array]:
        """Hold the quantities at values that may be far; also return where they were held.

        A fit that starts far away can end on a lower maximum. So a nonlinear model approaches the
        value in stages, and goes straight there only if a stage fails. If that fails too, the
        nearest value that can be fitted is used instead, provided that its root is `DECISIVE`.
        """
        best, places = self.ml[np.arange(len(self))], self.centre.copy()

        def move(members: Array, goals: Array) -> Array:
            fit = self.select(members).held(goals, best[members])
            good = fit.converged
            best[members[good]], places[members[good]] = fit[good], goals[good]
            return good

        pending, reach, unreached = np.arange(len(self)), _ONE_LEAP, values.copy()
        if self.quantities.is_linear and not self.problem.guesses.nonlinear:
            pending = pending[~move(pending, values)]
        while len(pending):
            width = reach * self.error[pending]
            stage = np.clip(
                values[pending], self.centre[pending] - width, self.centre[pending] + width
            )
            short = stage != values[pending]
            good, unreached[pending] = move(pending, stage), stage
            if len(lost := pending[~good & short]):
                move(lost, values[lost])
            pending, reach = pending[good & short], 2 * reach
        for turn in range(_BISECTIONS + 1):  # the goal may lie where the model is not defined
            pending = np.flatnonzero(
                (places != values) & (np.abs(self.root(best, places)) < DECISIVE)
            )
            if not len(pending) or turn == _BISECTIONS:
                break
            middle = (places + unreached)[pending] / 2
            unreached[pending] = np.where(move(pending, middle), unreached[pending], middle)
        best.status[pending] = Status.STALLED
        return best, places


class _CurvedTargets(Targets):
    """Pairs whose quantities are held on curved surfaces, where no other maximum is sought."""

    @property
    def searches(self) -> bool:
        return False

    def held(self, values: Array, near: Solution) -> Solution:
        surfaces = self.quantities, self.which, values
        return as_maximum(maximum_on_surface(self.problem, near, self.settings, *surfaces))
