"""Trials for calibration, in `_inference/likelihood/`. Those for its screening are apart."""

from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import samples
from statsmodels_elliptical._inference.likelihood import calibration, studentised
from statsmodels_elliptical._inference.likelihood.calibration import Calibrated
from statsmodels_elliptical._inference.likelihood.constrained import CAREFUL
from statsmodels_elliptical._inference.method import Fit, Options
from statsmodels_elliptical._progress import progress
from tests import lopsided
from tests.support import formula, line, load

from ..trial import SECONDS, Trial, calls, changes, errors, means, of
from .profile_cases import parameters
from .screening import CALIBRATION, fit_of, pool_roots

_SEEDS = range(24, 54)
SIMULATIONS = calls("simulations", Calibrated, "_simulate", lambda self, targets, *_: len(targets))


def _limits(fit: Fit, method: type[Calibrated] = Calibrated) -> np.ndarray:
    with progress(None, "", show=False):
        return method(fit).limits(parameters(fit), 0.05)[0]


def _lengths_moved(present: np.ndarray, found: np.ndarray) -> str:
    """Give the changes in (k, 2) limits as shares of the intervals' lengths."""
    moves = np.nan_to_num((found - present) / np.diff(present), posinf=np.inf)
    return errors(present, np.where(np.isnan(found), np.nan, moves))


@cache
def _studies() -> list[Fit]:
    return [fit_of("y ~ 1", lopsided.studies(seed), known_var="v") for seed in range(12)]


@cache
def _small_models() -> list[Fit]:
    return [
        fit_of("travel ~ 1 + (1 | Rail)", load("rail"), family="t(4)"),
        fit_of("y ~ x + z", line(10), family="t(4)"),
        fit_of("demand ~ A*(1 - exp(-exp(k)*Time))", load("bod"), start={"A": 20, "k": -1}),
        *_studies()[:6],
    ]


def _upper_limits() -> list[float]:
    fits = (fit_of("y ~ 1", lopsided.studies(seed), known_var="v") for seed in _SEEDS)
    return [_limits(fit)[1, 1] for fit in fits]


def _pvalues_there(present: np.ndarray, limits: np.ndarray) -> str:
    """Test each upper limit of τ² with other draws. The p-values should be near 0.05."""
    p = np.array([_pvalue(*pair) for pair in zip(_SEEDS, limits, strict=True)])
    return f"p from {p.min():.3f} to {p.max():.3f}, {np.sum(p > 0.1)} above 0.1"


@cache
def _pvalue(seed: int, variance: float) -> float:
    fit = fit_of("y ~ 1", lopsided.studies(seed), known_var="v")
    method = Calibrated(replace(fit, options=Options(reps=3999, rng=1)))
    with progress(None, "", show=False):
        return float(method.test(parameters(fit, "sigma2"), np.array([variance])).pvalue[0, 0])


def _roots(settings: Any) -> np.ndarray:
    fits = _small_models()[:5]
    settings = replace(settings, searches=False)
    return np.concatenate([pool_roots(f, f.traits.names[1], 500, settings)[1] for f in fits])


_careful_roots = cache(partial(_roots, CAREFUL))


def _errors_in_tails() -> np.ndarray:
    return (_roots(calibration._QUICK) - _careful_roots())[np.abs(_careful_roots()) > 1.5]


def _studentised_limits() -> np.ndarray:
    with mock.patch.object(studentised.Studentised, "_settings", studentised._REML):
        methods = [studentised.Studentised(fit) for fit in _studies()[:8]]
        return np.array([m.limits(parameters(m.fit, "Intercept"), 0.05)[0, 0] for m in methods])


@cache
def _costs_of_not_searching() -> list[tuple[Fit, float]]:
    """Return fits, each with the error of a critical value if no other maximum is sought."""
    groups = [fit_of("y ~ x + (1 | g)", lopsided.groups(seed)) for seed in range(4)]
    rails, pairs = _small_models()[0], []
    for fit in [*_studies(), *groups, rails]:
        both = [replace(calibration._QUICK, searches=each) for each in (False, True)]
        roots = [pool_roots(fit, "Intercept", 999, settings)[1] for settings in both]
        pairs.append((fit, np.ptp(np.nanquantile(np.abs(roots), 0.95, axis=1))))
    return pairs


def _pilots() -> list[tuple[bool, float, bool]]:
    """Return whether each pilot asks for the search, the error, and whether that is over 0.05."""
    found = []
    for fit, error in _costs_of_not_searching():
        for seed in range(5):
            searches = Calibrated(replace(fit, options=Options(rng=seed)))._settings.searches
            found.append((searches, error * (not searches), error > 0.05 and not searches))
    return found


def _boundary_pvalues() -> list[float]:
    """Test a random intercept whose variance is 0, so that most replications have a ratio of 0."""
    found = []
    for seed in range(8):
        data = line(24, seed).assign(g=np.arange(24) // 4)
        large, small = (formula(text, data).fit() for text in ("y ~ x + (1 | g)", "y ~ x"))
        found.append(large.compare_lr_test(small, method="calibrated", reps=199).pvalue)
    return found


@cache
def _groups(count: int) -> Fit:
    return fit_of("y ~ x + (1 | g)", samples.intercepts(10, count // 10, count // 10))


TRIALS = [
    Trial(
        "The calibrated limits of 9 small models",
        lambda: np.concatenate([_limits(fit) for fit in _small_models()]),
        of(
            CALIBRATION,
            _MOST_SHIFT=[0, np.inf],
            _SETTLED=[0.05, np.inf],
            _ROUNDS=[2, 10],
            _MOST_DAMPING=[1],
        ),
        _lengths_moved,
        SIMULATIONS,
    ),
    Trial(
        "Roots beyond 1.5 in the replications of 5 small models",
        _errors_in_tails,
        of(
            CALIBRATION,
            _QUICK=[
                replace(calibration._QUICK, **each)
                for each in ({"tol": 0.001}, {"tol": 0.2}, {"maxiter": 20}, {"maxiter": 150})
            ],
        ),
        errors,
    ),
    Trial(
        "Studentised limits of 8 meta-analyses",
        _studentised_limits,
        of(
            "_inference.likelihood.studentised",
            _REML=[
                replace(studentised._REML, **each)
                for each in ({"tol": 1e-5}, {"tol": 0.05}, {"maxiter": 30})
            ],
        ),
        _lengths_moved,
    ),
    Trial(
        "Pilots of 17 models: the share that search, the mean error, and the share over 0.05",
        _pilots,
        of(CALIBRATION, "_PILOT", _MATERIAL_GAIN=[0.001, 1, np.inf]),
        means,
    ),
    Trial(
        "8 calibrated tests of a random intercept",
        _boundary_pvalues,
        of("_inference.likelihood.constrained", TIED=[1e-30, 1e-8, 1e-2]),
        changes,
    ),
    *(
        Trial(
            f"The calibrated limits of {count} values in 10 groups",
            lambda count=count: _limits(_groups(count)),
            of(CALIBRATION, _MOST_VALUES_FOR_MORE=[other]),
            _lengths_moved,
            SECONDS,
        )
        for count, other in [(100, 0), (500, np.inf)]
    ),
    Trial(
        "The upper limits of τ² in 30 lopsided meta-analyses",
        _upper_limits,
        of(CALIBRATION, _CROWDED=[1, np.inf]),
        _pvalues_there,
        SIMULATIONS,
    ),
]
