"""Trials for the search for a profile's limits, in `_inference/likelihood/`."""

from dataclasses import replace
from functools import cache

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.likelihood import bracketing, calibration
from statsmodels_elliptical._inference.likelihood.constrained import CAREFUL, Targets
from statsmodels_elliptical._inference.method import Fit
from statsmodels_elliptical._inference.quantities import Smooth
from statsmodels_elliptical._progress import progress
from tests import lopsided

from ..fits import together
from ..trial import Trial, calls, errors, of
from .profile_cases import (
    CRITICAL,
    DOSES,
    HALF_CURVE,
    drawn,
    functions,
    half_curves,
    judge_by,
    limits,
    meta_analyses,
    parameters,
    wrong_in_half_curves,
)

BRACKETING = "_inference.likelihood.bracketing"
AXES, CURVED = "_inference.likelihood.profile_axes", "_inference.likelihood.curved"
FUNCTION_CALLS = calls("calls of the function", Smooth, "at")
_NAMES = "slope", "ed50"


def _curve_limits() -> np.ndarray:
    return limits(half_curves(), parameters(half_curves(), *_NAMES))


@cache
def _random_slopes() -> Fit:
    return drawn("y ~ x + (x | g)", lopsided.groups(0, slope=1), [[0, 0, 1, 0, 0.3, 1]] * 6)


def _variance_limits() -> np.ndarray:
    fits = meta_analyses(), _random_slopes()
    return np.concatenate([limits(fit, parameters(fit)).ravel() for fit in fits])


def _root_errors(fit: Fit, *names: str) -> np.ndarray:
    """Return how far the roots miss their goals, at limits found as calibration finds them."""
    quantities = parameters(fit, *names)
    which = np.arange(len(fit.ml.theta) * len(quantities)).repeat(2)
    exact = Targets.of(fit.problem, fit.ml, quantities, which)
    exact.settings, goals = replace(CAREFUL, searches=False), np.resize([1, -1], len(which))
    rough = replace(exact, settings=replace(exact.settings, tol=calibration._PROFILE_TOL))
    with np.errstate(all="ignore"):
        paths = bracketing.ProfilePaths(rough, tolerance=bracketing.NEAR_GOAL)
        values, held, _ = paths.reach(CRITICAL * goals)
        at = np.flatnonzero(~np.isinf(values) & (values != 0))
        part = exact.select(at)
        return np.abs(part.root(part.held(values[at], held[at]), values[at])) - CRITICAL


@cache
def _saturation_curves() -> Fit:
    data = {"x": np.arange(1.0, 9), "y": [1.2, 1.7, 3.1, 3.3, 3.6, 4.9, 4.6, 5.3]}
    return drawn("y ~ V*x/(K + x)", data, [[10, 8, 0.1]] * 100, start={"V": 10, "K": 8})


# Functions of the parameters. Each rises with one parameter, whose limits it must map.

_OF_VARIANCE = "sqrt(sigma2)", "log(sigma2)", "sigma2/(1 + sigma2)"
_OF_ED50 = "log(ed50)", "ed50/(1 + ed50)"


@cache
def _positive_variances() -> Fit:
    fit = drawn("y ~ 1", {"y": range(6), "v": [0.1] * 6}, [[0, 0.2]] * 60, known_var="v")
    at = np.flatnonzero(fit.ml.theta[:, -1] > 0)
    return replace(fit, data=fit.problem.select(at), solution=fit.ml[at], ml=fit.ml[at])


def _function_limits() -> np.ndarray:
    pairs = (_positive_variances(), _OF_VARIANCE), (half_curves(24), _OF_ED50)
    found = [limits(fit, functions(fit, *texts)).swapaxes(0, 1) for fit, texts in pairs]
    return np.concatenate([each.ravel() for each in found])


@cache
def _mapped_limits() -> np.ndarray:
    v = limits(_positive_variances(), parameters(_positive_variances(), "sigma2")).ravel()
    e = limits(half_curves(24), parameters(half_curves(24), "ed50")).ravel()
    with np.errstate(divide="ignore"):
        return np.concatenate([v**0.5, np.log(v), 1 / (1 + 1 / v), np.log(e), 1 / (1 + 1 / e)])


def _limits_on_curved_surfaces() -> np.ndarray:
    groups, curves = _random_slopes(), half_curves(24)
    first, both, second, rest = groups.traits.names[2:]
    texts = (
        f"{both}/sqrt({first}*{second})",
        f"{first}/({first} + {rest})",
        f"sqrt({second}/{rest})",
    )
    pairs = (groups, texts), (curves, ["log(ed50) + log(9)/slope"])
    return np.concatenate([limits(fit, functions(fit, *own)).ravel() for fit, own in pairs])


def _ending_suddenly(copies: int) -> np.ndarray:
    """Return responses that differ by rounding error, whose ED50 has a profile that ends at 0.3."""
    rng, mean = np.random.default_rng(10), 100 - 40 * DOSES**1.2 / (0.6**1.2 + DOSES**1.2)
    y = mean + rng.normal(size=12) * rng.choice([1, 2, 4])
    return y + rng.normal(0, 1e-9, (copies, 12))


def _judge_sudden_ends(present: np.ndarray, found: np.ndarray) -> str:
    """Say how many lower limits were found, and how far the worst is from 0.3."""
    misses = np.abs(found[np.isfinite(found[:, 0]), 0] - 0.3)
    return f"{len(misses)} limits, out by at most {misses.max(initial=0):.2g}"


def _two_effective_doses() -> np.ndarray:
    """Return the limits of two ED50s. One has no upper limit, and one profile ends at 0.3."""
    flat = [106.1, 92.3, 101.3, 96.3, 96.7, 97.4, 87.0, 92.4, 90.5, 86.2, 76.9, 75.2]
    return _effective_doses(np.vstack([flat, _ending_suddenly(1)]))


def _effective_doses(responses: np.ndarray) -> np.ndarray:
    """Return the limits of the ED50 for each row of responses."""
    found = []
    for y in responses:
        model = sme.EllipticalModel.from_formula(HALF_CURVE, {"dose": DOSES, "y": y})
        with progress(None, "", show=False):
            found.append(model.fit(inference="profile").effective_dose(0.5).to_numpy()[0, 1:])
    return np.array(found)


TRIALS = [
    Trial(
        "The slopes and ED50s of half curves",
        _curve_limits,
        of(
            BRACKETING,
            _FAR=[1e3, 1e7],
            _NARROW=[1e-3],
            _MOST_TRIALS=[20, 40],
            _MOST_FAILURES=[6, 80],
            _NARROW_ENOUGH=[0],
            _FURTHEST_FAILURE=[0, np.inf],
            _STEPS=[10, 150],
            _ON_RIDGE=[0, 0.01],
            _NEAR_LIMIT=[0, np.inf],
            _JUMP=[0.1, np.inf],
            _CLOSER=[2, 20],
            _GROWTH=[2, 10],
            _BISECT_EVERY=[100],
            _RETRY_EVERY=[100],
        )
        | of("_inference.likelihood.constrained", CAREFUL=[replace(CAREFUL, maxiter=60)]),
        judge_by(lambda found: wrong_in_half_curves(half_curves(), found, _NAMES)),
    ),
    Trial(
        "200 lopsided meta-analyses and 6 random slopes",
        _variance_limits,
        of(BRACKETING, _INSIDE=[0, 1e-2], EXACT=[1e-3], HIGHER=[1e-5, 1e-2, np.inf]),
        judge_by(lambda found: np.zeros(found.shape, bool)),
    ),
    Trial(
        "The roots at rough limits of 200 meta-analyses and 100 saturation curves",
        together(lambda: _root_errors(meta_analyses()), lambda: _root_errors(_saturation_curves())),
        of(BRACKETING, NEAR_GOAL=[1e-5, 0.1], _LONGEST_LAST_STEP=[0, np.inf])
        | of("_inference.likelihood.calibration", _PROFILE_TOL=[1e-6, 0.05]),
        errors,
    ),
    Trial(
        "Monotone functions of a variance and of an ED50",
        _function_limits,
        of(
            AXES,
            _SHORT_OF_EDGE=[1],
            _HALVINGS=[1],
            _STALLING=[0],
            _SHRINKING=[0, 1],
            _SETTLED=[0],
        )
        | of(
            CURVED,
            _FROM_START=[6],
            _ON_SURFACE=[1e-8],
        ),
        judge_by(lambda found: ~np.isclose(found, _mapped_limits(), 1e-3, 1e-3)),
    ),
    Trial(
        "100 copies of an ED50 whose profile ends suddenly",
        lambda: _effective_doses(_ending_suddenly(100)),
        of(BRACKETING, _NARROW_ENOUGH=[0, 0.2]),
        _judge_sudden_ends,
    ),
    Trial(
        "Two ED50s that are held through their equations",
        _two_effective_doses,
        of(BRACKETING, _FURTHEST_FAILURE=[np.inf])
        | of(AXES, _STALLING=[0])
        | of(CURVED, _NEAR_SURFACE=[0], _FROM_STEP=[60], _SHORTEST=[0]),
        lambda present, found: "limits " + " ".join(f"{each:.4g}" for each in found.ravel()),
        FUNCTION_CALLS,
    ),
    Trial(
        "Correlations, ratios of variances and ED10s",
        _limits_on_curved_surfaces,
        of(AXES, _SHORT_OF_EDGE=[1], _STALLING=[0], _SETTLED=[0])
        | of(CURVED, _FROM_STEP=[2, 60], _SHORTEST=[0], _NEAR_SURFACE=[0]),
        judge_by(lambda found: np.zeros(found.shape, bool)),
        FUNCTION_CALLS,
    ),
]
