"""Trials for `_results/predictions/`: interpolated limits, and Turnbull's survival curve."""

import itertools
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.likelihood.calibration import Calibrated
from statsmodels_elliptical._inference.likelihood.rstar import RStar
from statsmodels_elliptical._results.predictions import interpolation, observed_survival
from tests.support import line

from ..fits import CURVE, CURVE_START
from ..trial import Trial, calls, changed, errors, of

_INTERPOLATION = "_results.predictions.interpolation"
_SURVIVAL = "_results.predictions.observed_survival"


@cache
def _cases(method: str) -> list[tuple[Any, pd.DataFrame, np.ndarray]]:
    """Return a plane and a curve under t(4), each with new rows and their exact limits."""
    build, x = partial(sme.EllipticalModel.from_formula, family="t(4)"), np.geomspace(0.5, 100, 14)
    y = 1 + 7 / (1 + 0.1 * x**1.3) + 0.3 * np.random.default_rng(0).standard_t(4, 14)
    curve = build(CURVE, {"x": x, "y": y}, start=CURVE_START)
    models = [
        (build("y ~ x + z + f", line()), line(300, 1)),
        (curve, pd.DataFrame({"x": np.geomspace(0.1, 150, 300)})),
    ]
    if method == "calibrated":
        models = [(build("y ~ x + z", line(12)), line(30, 1))]
    fits = [(model.fit(inference=method), new) for model, new in models]
    return [(fit, new, fit.get_prediction(new, exact=True).conf_int()) for fit, new in fits]


def _interpolation_errors(method: str) -> np.ndarray:
    """Return the errors of the interpolated limits, in standard errors."""
    found = []
    for fit, new, exact in _cases(method):
        prediction = fit.model.fit(inference=method).get_prediction(new, exact=False)
        found.append((prediction.conf_int() - exact) / prediction.se.to_numpy()[:, None])
    return np.concatenate(found)


def _varied(accuracy: Any, **values: list[float]) -> list[Any]:
    return [accuracy._replace(**{name: x}) for name, each in values.items() for x in each]


def _survival_curves() -> np.ndarray:
    """Return Turnbull's curves for 30 to 100,000 lifetimes, each seen between irregular visits.

    In every second sample, those that end between the first two visits are known exactly.
    """
    rng, found = np.random.default_rng(0), []
    for size, exact in itertools.product((30, 300, 3000, 100_000), (False, True)):
        lifetimes = rng.weibull(1.5, size)
        visits = np.cumsum(rng.exponential(1, (size, 2)), axis=1)
        ends = np.column_stack([np.zeros(size), visits, np.full(size, np.inf)])
        at = (visits < lifetimes[:, None]).sum(axis=1)
        limits = [ends[np.arange(size), at + k] for k in (0, 1)]
        lower, upper = np.where(exact & (at == 1), lifetimes, limits)
        found.append(observed_survival.observed_survival(lower, upper)[1])
    return np.concatenate(found)


@cache
def _converged_curves() -> np.ndarray:
    with changed(f"{_SURVIVAL}._TOLERANCE", 1e-10):
        return _survival_curves()


def _exact_limits(kind: type) -> Any:
    return calls("exact intervals", kind, "limits", lambda _, quantities, alpha: len(quantities))


TRIALS = [
    Trial(
        "600 limits by r*, at other tolerances, first numbers of knots, and noises",
        partial(_interpolation_errors, "rstar"),
        of(
            _INTERPOLATION,
            _COMPUTED=_varied(
                interpolation._COMPUTED, tolerance=[0.002, 0.009], first=[4, 18], noise=[0, 1e-6]
            ),
        ),
        errors,
        _exact_limits(RStar),
    ),
    Trial(
        "30 calibrated limits, at other tolerances, first numbers of knots, and noises",
        partial(_interpolation_errors, "calibrated"),
        of(
            _INTERPOLATION,
            _SIMULATED=_varied(
                interpolation._SIMULATED, tolerance=[0.045], first=[8], noise=[1e-10]
            ),
        ),
        errors,
        _exact_limits(Calibrated),
    ),
    Trial(
        "Eight of Turnbull's survival curves",
        lambda: _survival_curves() - _converged_curves(),
        of(_SURVIVAL, _MOST_ROUNDS=[100, 300], _TOLERANCE=[1e-3, 1e-5]),
        errors,
        calls("rounds", observed_survival._Intervals, "em_step"),
    ),
]
