"""Trials for the starts, the coordinates and the checks that recipes give a problem."""

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from tests import lopsided

from ..fits import fitted, slopes
from ..trial import SECONDS, Trial, changes, of


def _squared_spreads() -> np.ndarray:
    sets = (lopsided.studies(seed) for seed in range(200))
    return fitted("y ~ 1", sets, scale="t^2 + v", start={"t": 0.3})


def _loglike(text: str, data: pd.DataFrame, start: dict[str, float] | None = None) -> float:
    try:
        fit = sme.EllipticalModel.from_formula(text, data, start=start).fit()
    except ValueError:
        return np.nan
    return fit.llf if fit.converged else np.nan


def _far_logistics() -> np.ndarray:
    """Return the log-likelihood at each origin of time, less that at the origin 0."""
    t = np.arange(-10.0, 11)
    y = 8 / (1 + np.exp(-0.4 * t)) + np.random.default_rng(0).normal(0, 0.3, len(t))
    found = [
        _loglike(
            "y ~ c*expit(a + b*t)",
            pd.DataFrame({"t": origin + t, "y": y}),
            {"c": 7, "a": -0.25 * origin, "b": 0.25},
        )
        for origin in [0, *10.0 ** np.arange(1, 14)]
    ]
    return np.array(found[1:]) - found[0]


def _by_origin(present: np.ndarray, results: np.ndarray) -> str:
    return "errors " + " ".join(f"{abs(each):.0e}" for each in results)


def _uneven_smooths() -> np.ndarray:
    """Fit a slow wave plus a fast one, on skewed predictors and on levels that barely overlap."""
    found = []
    for rng in map(np.random.default_rng, range(6)):
        u = np.sort(rng.uniform(size=80))
        y = 2 * np.sin(3 * u) + np.sin(40 * u) + 0.5 * rng.normal(size=80)
        data = pd.DataFrame({"u": u, "x": np.exp(8 * u), "g": u > 0.5, "y": y})
        found += [_loglike(f"y ~ {terms}", data) for terms in ("s(x, k=25)", "s(u, 25, g)")]
    return np.array(found)


def _inspected_once() -> np.ndarray:
    """Fit data in which every row is censored, on the left or on the right."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(10_000, 4)), columns=["a", "b", "c", "time"])
    failed = data.a + rng.normal(size=len(data)) < data.time
    data = data.assign(lower=data.time.mask(failed), upper=data.time.where(failed))
    text = "Surv(lower, upper, type='interval2') ~ a + b + c"
    return sme.EllipticalModel.from_formula(text, data).fit().params


TRIALS = [
    Trial(
        "200 lopsided meta-analyses with the scale t^2 + v",
        _squared_spreads,
        of(
            "_recipes.layout",
            _SCAN_MULTIPLES=(np.ones(1), *(np.geomspace(1e-3, 100, count) for count in (10, 40))),
        ),
    ),
    Trial(
        "40 lopsided random slopes",
        lambda: slopes(40),
        of("_recipes.layout", EFFECTS_SHARE=(0.1, 0.9)),
    ),
    Trial(
        "A logistic curve in time, with origins from 10 to 1e13",
        _far_logistics,
        of("_recipes.nonlinear_parameters", _NEARLY_COLLINEAR=(0.0, 1e-6, 0.1)),
        _by_origin,
    ),
    Trial(
        "12 smooths of uneven predictors",
        _uneven_smooths,
        of("_recipes.groups.smooths", _MIN_COMPONENT_SHARE=(1e-300, 1e-14, 1e-7, 1e-4)),
    ),
    Trial(
        "10,000 rows that are all censored",
        _inspected_once,
        of("_recipes.kinds.separation", _SAMPLE_ROWS=(30, 3000, 10**9)),
        changes,
        SECONDS,
    ),
]
