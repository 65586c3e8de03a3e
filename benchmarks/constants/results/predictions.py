"""Trials for `_results/predictions/`: interpolated limits, and Turnbull's survival curve."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.likelihood.calibration import Calibrated
from statsmodels_elliptical._inference.likelihood.rstar import RStar
from statsmodels_elliptical._results.predictions import censored_rows, interpolation
from tests.support import line

from ..fits import CURVE, CURVE_START
from ..trial import Trial, calls, changed, errors, of

_INTERPOLATION = "_results.predictions.interpolation"
_CENSORED = "_results.predictions.censored_rows"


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
    """Return Turnbull's curves for 30 to 1,000 lifetimes, each seen between irregular visits."""
    rng, found = np.random.default_rng(0), []
    for size in (30, 100, 300, 1000):
        visits = np.cumsum(rng.exponential(0.5, (size, 4)), axis=1)
        ends = np.column_stack([np.zeros(size), visits, np.full(size, np.inf)])
        at = (visits < rng.weibull(1.5, (size, 1))).sum(axis=1)
        lower, upper = (ends[np.arange(size), at + k] for k in (0, 1))
        found.append(censored_rows.observed_survival(lower, upper)[1])
    return np.concatenate(found)


@cache
def _converged_curves() -> np.ndarray:
    with (
        changed(f"{_CENSORED}._TURNBULL_ROUNDS", 100_000),
        changed(f"{_CENSORED}._TURNBULL_TOL", 1e-12),
    ):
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
        "Four survival curves by Turnbull's iteration",
        lambda: _survival_curves() - _converged_curves(),
        of(_CENSORED, _TURNBULL_ROUNDS=[500, 2500, 10_000], _TURNBULL_TOL=[0.0, 1e-6]),
        errors,
        calls("cumulative sums", np, "cumsum"),
    ),
]
