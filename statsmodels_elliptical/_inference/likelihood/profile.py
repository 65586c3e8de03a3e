"""Inference from the likelihood ratio: its signed root r, referred to the normal law."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._engine.problem import Problem, chunks
from ..._progress import progress
from ..._solver.solution import Solution
from ..._typing import Array
from ..method import Fit, JointTest, Method, critical_values
from ..naming import named
from ..quantities import Quantities
from ..wald.plain import f_test
from .bracketing import EXACT, HIGHER, NEAR_GOAL, ConfidenceLimits, ProfilePaths, at_highest
from .constrained import Targets, maximum_on

#: An approximate likelihood can rise above its value at the estimate by about the fit's `noise`,
#: and this multiple of that is allowed. With 0, six of six fits by propagation wrongly warn of a
#: higher maximum. With 1 none does, and the rest is a margin.
_SAFETY = 5
#: The number of stages in which several restrictions are approached, if going straight there fails.
#: Of 30 tests of far values in a curve, six fail with no stages, and four fail with 4 or 8.
_STAGES = 8


def trusts_the_model(fit: Fit) -> bool:
    """Tell whether the user takes Σ on trust, and has not asked for a sandwich."""
    return fit.options.cov_type in ("expected", "observed")


def _noise(targets: Targets) -> float:
    """Return how far an approximate likelihood may rise above its value at the estimate."""
    return float(_SAFETY * np.nan_to_num(targets.ml.noise).max())


class Profile(Method):
    """Intervals that hold the values which the likelihood ratio test does not reject.

    They come from the ML fit, so they are the same for every estimator.
    """

    key, costly = "profile", True

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if not trusts_the_model(fit):
            raise ValueError(
                f"inference={self.key!r} relies on the model's likelihood, so it cannot use "
                f"cov_type={fit.options.cov_type!r}. Use inference='wald' with use_t=True, or "
                "leave cov_type out."
            )

    @property
    def name(self) -> str:
        return "profile likelihood"

    def notes(self) -> list[str]:
        return [self._description(), *super().notes()]

    def _description(self) -> str:
        return (
            "The intervals and p-values come from the likelihood ratio, of which z is the "
            "signed root. They do not use the standard errors."
        )

    def _each(
        self, quantities: Quantities, shape: tuple[int, ...], work: Callable[[Targets], Array]
    ) -> Array:
        """Do some work for every pair of a fit and a quantity that is not a constant."""
        problem, ml = self.fit.likelihood, self.fit.ml
        result = np.full((len(ml.theta) * len(quantities), *shape), np.nan)
        with np.errstate(all="ignore"), progress(len(result), self.name, "quantity") as bar:
            for part in chunks(problem, len(result)):
                targets = self._targets(quantities, np.arange(len(result))[part])
                free = targets.uses @ self.fit.space.free
                varied = np.flatnonzero(free & (targets.error > 0))
                for piece in np.array_split(varied, self._pieces(len(varied))):
                    if len(piece):
                        result[targets.which[piece]] = work(targets.select(piece))
                    bar.advance(len(piece))
                bar.advance(len(targets) - len(varied))
        return result.reshape(len(ml.theta), len(quantities), *shape)

    def _targets(self, quantities: Quantities, which: Array) -> Targets:
        return Targets.of(self.fit.likelihood, self.fit.ml, quantities, which)

    def _pieces(self, count: int) -> int:
        """Return the number of batches in which this many targets are worked through."""
        return 1

    def limits(self, quantities: Quantities, alpha: float) -> Array:
        def both_sides(targets: Targets) -> Array:
            doubled = targets.select(np.arange(len(targets)).repeat(2))
            goals = np.tile([1.0, -1.0], len(targets)) * critical_values(alpha)
            found = at_highest(doubled, lambda part, at: self._search(part, goals[at]))
            self._check_highest(found.excess)
            return found.values.reshape(-1, 2) + 0.0  # which turns -0 into 0

        return self._each(quantities, (2,), both_sides)

    def _search(self, targets: Targets, goals: Array) -> ConfidenceLimits:
        """Find where the statistics of M targets equal these normal deviates."""
        if (coarse := targets.coarsened()) is None:
            noise = _noise(targets)
            found = ProfilePaths(targets, tolerance=min(max(noise, EXACT), NEAR_GOAL)).reach(goals)
            return found._replace(excess=found.excess - noise)
        # Follow the coarse likelihood, measure its error once at each limit, and allow for that.
        paths = ProfilePaths(coarse, tolerance=NEAR_GOAL)
        values, held, _ = paths.reach(goals)
        true = replace(held, loglike=targets.objective(held.theta))
        errors = np.nan_to_num(targets.root(true, values) - coarse.root(held, values))
        values, _, excess = paths.reach(goals - errors)
        return ConfidenceLimits(values, true, excess - held.noise.max())

    def scores(self, quantities: Quantities, values: Array) -> Array:
        def at_values(targets: Targets) -> Array:
            own = targets.which % len(quantities)
            held, places = targets.reached(values[own])
            if len(short := own[held.converged & (places != values[own])]):
                subject = named(self.fit, quantities, np.isin(np.arange(len(quantities)), short))
                self._remark(
                    f"short of {subject}",
                    f"For {subject}, the model could not be fitted at the tested value, which the "
                    "data clearly reject. The p-value is that of the nearest value at which it "
                    "could, and so is too large.",
                )
            scores, good = np.full(len(targets), np.nan), np.flatnonzero(held.converged)
            if len(good):
                self._check_highest(
                    (held.loglike - targets.ml.loglike)[good].max() - _noise(targets)
                )
                scores[good] = self._score(targets.select(good), held[good], places[good])
            return scores

        return self._each(quantities, (), at_values)

    def _score(self, targets: Targets, held: Solution, values: Array) -> Array:
        """Return the statistics, as normal deviates, of fits that are held at these values."""
        return targets.root(held, values)

    def _check_highest(self, excess: float) -> None:
        if excess > HIGHER:
            self._remark(
                "higher",
                "Profiling met a higher likelihood than the fit's. Refit from other starts.",
                serious=True,
            )

    def _restricted(self, normals: Array, values: Array) -> tuple[Solution, float]:
        """Return the maximum under several restrictions, and the likelihood ratio."""
        problem, ml = self.fit.likelihood, self.fit.ml
        fit, now = maximum_on(problem, ml.theta, normals[None], values[None]), normals @ ml.theta[0]
        if not fit.converged[0]:
            fit = ml
            for share in np.linspace(0, 1, _STAGES + 1)[1:]:
                levels = values + (1 - share) * (now - values)
                fit = maximum_on(problem, fit.theta, normals[None], levels[None])
        if not fit.converged[0]:
            raise ValueError(
                "The model could not be fitted under this hypothesis, so it has no likelihood "
                "ratio. Check that the values are possible, or use inference='satterthwaite'."
            )
        self._check_highest(fit.loglike[0] - ml.loglike[0])
        return fit, 2 * max(float(ml.loglike[0] - fit.loglike[0]), 0.0)

    def joint(self, normals: Array, values: Array) -> JointTest:
        return f_test(self._restricted(normals, values)[1] / len(normals), len(normals), np.inf)


def curve(problem: Problem, ml: Solution, normal: Array, values: Array) -> Array:
    """Return the profile log-likelihood at sorted values; NaN where it was not found."""
    loglike = np.full(len(values), np.nan)
    middle = int(np.searchsorted(values, normal @ ml.theta[0]))
    for side in (range(middle, len(values)), range(middle - 1, -1, -1)):
        near = ml
        for k in side:
            fit = maximum_on(problem, near.theta, normal[None, None], values[None, k : k + 1])
            if fit.converged[0]:
                near, loglike[k] = fit, fit.loglike[0]
    return loglike
