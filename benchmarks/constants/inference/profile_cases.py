"""Batches of small data sets with awkward profiles, and checks of their limits by brute force."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.sampling import simulated
from statsmodels_elliptical._inference.likelihood import constrained
from statsmodels_elliptical._inference.likelihood.profile import Profile
from statsmodels_elliptical._inference.method import Fit
from statsmodels_elliptical._inference.quantities import (
    LinearQuantities,
    Quantities,
    Smooth,
    Values,
)
from statsmodels_elliptical._progress import progress
from statsmodels_elliptical._results.hypotheses.derived import Derived
from statsmodels_elliptical._solver.search.maxima import maximise
from statsmodels_elliptical._solver.solution import Settings
from tests import lopsided

CRITICAL = stats.norm.isf(0.025)
HALF_CURVE = "y ~ LL4(dose, slope, lower, upper, ed50)"
DOSES = np.repeat([0, 0.1, 0.3, 1], 3)


def drawn(text: str, data: Any, truths: Sequence[Any], seed: int = 0, **keywords: Any) -> Fit:
    """Draw one data set at each row of parameters, and return the ML fits that converge."""
    fit = sme.EllipticalModel.from_formula(text, data, **keywords).fit()._method.fit
    theta, rng = fit.space.working(np.array(truths, dtype=float)), np.random.default_rng(seed)
    batch = simulated(fit.problem.select(np.zeros(len(theta), int)), theta, len(theta), rng)
    ml = maximise(batch, theta, Settings()).best
    good = np.flatnonzero(ml.converged)
    return replace(fit, data=batch.select(good), solution=ml[good], ml=ml[good])


def responses(fit: Fit) -> np.ndarray:
    """Return the (B, n) responses of a batch with independent rows."""
    return fit.problem.blocks[0].y[:, 0]


def parameters(fit: Fit, *names: str) -> Quantities:
    """Return these parameters, by default all, as quantities."""
    at = [fit.traits.names.index(name) for name in names or fit.traits.names]
    return LinearQuantities.parameters(fit.space, fit.traits.kinds).take(np.array(at))


def functions(fit: Fit, *texts: str) -> Quantities:
    """Return functions of the parameters as quantities."""
    derived = [Derived(text, list(fit.traits.names)) for text in texts]

    def chosen(params: np.ndarray, which: np.ndarray) -> Values:
        parts = zip(*(each(params) for each in derived), strict=True)
        return Values(*(np.array(part)[which, np.arange(len(which))] for part in parts))

    return Smooth.of_reported(fit.space, chosen, np.array([each.uses for each in derived]))


class _Profile(Profile):
    """Reads `CAREFUL` when it runs, so that a trial can change it."""

    def _targets(self, quantities: Quantities, which: np.ndarray) -> constrained.Targets:
        return replace(super()._targets(quantities, which), settings=constrained.CAREFUL)


def limits(fit: Fit, quantities: Quantities) -> np.ndarray:
    """Return the (B, k, 2) limits of 95% intervals."""
    with progress(None, "", show=False):
        return _Profile(fit).limits(quantities, 0.05)


def judge_by(is_wrong: Callable[[np.ndarray], np.ndarray]) -> Callable[..., str]:
    """Return the judge that counts wrong and empty limits, and those that differ from today's."""

    def judge(present: np.ndarray, found: np.ndarray) -> str:
        empty, moved = np.isnan(found), ~np.isclose(found, present, 1e-3, 1e-9, equal_nan=True)
        wrong = is_wrong(found) & ~empty
        return f"of {found.size}: {wrong.sum()} wrong, {empty.sum()} empty, {moved.sum()} moved"

    return judge


@cache
def half_curves(count: int = 180, seed: int = 0) -> Fit:
    """Return dose-response curves of 12 rows whose doses end before the lower plateau."""
    y = [106.1, 92.3, 101.3, 96.3, 96.7, 97.4, 87.0, 92.4, 90.5, 86.2, 76.9, 75.2]
    truths = [[1.2 if k % 4 else 3, 60, 100, 0.6, (1, 4, 16)[k % 3]] for k in range(count)]
    return drawn(HALF_CURVE, {"dose": DOSES, "y": y}, truths, seed)


@cache
def meta_analyses(count: int = 200) -> Fit:
    """Return meta-analyses of six very unequal studies, whose likelihoods can have two peaks."""
    truths = [[0, (0, 0.03, 0.3)[k % 3]] for k in range(count)]
    return drawn("y ~ 1", lopsided.studies(0), truths, known_var="v")


def half_curve_root(y: np.ndarray, variance: float, slopes: Any, ed50s: Any) -> float:
    """Return |r| for the best curve on a grid, given the ML estimate of the variance."""
    slopes, ed50s = (np.ravel(each)[:, None] for each in np.broadcast_arrays(slopes, ed50s))
    with np.errstate(all="ignore"):
        logits = np.maximum(slopes * np.log(DOSES / ed50s), -1e300)
        # Both the curve and its mirror image, each scaled so that it keeps its precision.
        logs = -np.logaddexp(0, np.concatenate([logits, -logits]))
        shapes = np.exp(logs - logs.max(axis=1, keepdims=True))
        shapes -= shapes.mean(axis=1, keepdims=True)
        squares = (shapes**2).sum(axis=1)
        explained = np.where(squares > 1e-12, (shapes @ y) ** 2 / squares, 0).max() / len(y)
    return float(np.sqrt(len(y) * np.log(max((y.var() - explained) / variance, 1))))


def wrong_in_half_curves(fit: Fit, found: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Tell which (B, k, 2) limits of the slope or the ED50 a grid contradicts.

    A value 2% outside a limit must be rejected, and one 2% inside it must not.
    """
    near = np.outer([0.1, 0.3, 1], np.exp(np.linspace(-0.1, 0.1, 201))).ravel()
    slopes, ed50s = np.geomspace(1e-3, 1e3, 600), np.r_[np.geomspace(1e-4, 1e3, 900), near, 1e99]
    variances, wrong = fit.space.reported(fit.ml.theta)[:, -1], np.zeros(found.shape, bool)
    for (b, k, side), limit in np.ndenumerate(found):
        furthest = 100 if names[k] == "slope" else 1e4
        values = np.clip(limit, 1e-4, furthest) * 1.02 ** (np.array([-1, 1]) * (2 * side - 1))
        grids = [(x, ed50s) if names[k] == "slope" else (slopes, x) for x in values]
        inside, outside = (half_curve_root(responses(fit)[b], variances[b], *x) for x in grids)
        too_short = 1e-4 < limit < furthest and outside < CRITICAL - 0.01
        wrong[b, k, side] = too_short or inside > CRITICAL + 0.01
    return wrong
