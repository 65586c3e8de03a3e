"""Trials for `_inference/resampling/replicate.py`, which refits a model to simulated data."""

from functools import cache, partial
from typing import Any

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.sampling import simulated
from statsmodels_elliptical._inference.resampling import replicate
from tests.support import line

from ..fits import CURVE, CURVE_START
from ..trial import Trial, changes, maxima, of

_REPLICATE = "_inference.resampling.replicate"


@cache
def _data_sets(curved: bool) -> tuple[Any, np.ndarray]:
    """Return 300 data sets drawn from a curve or a plane that is slow to fit, and its θ."""
    build, rng = sme.EllipticalModel.from_formula, np.random.default_rng(0)
    if curved:
        x = np.geomspace(0.5, 100, 14)
        data = {"x": x, "y": 1 + 7 / (1 + 0.1 * x**1.3) + 0.15 * rng.standard_t(4, 14)}
        model = build(CURVE, data, family="t(4)", start=CURVE_START)
    else:
        model = build("y ~ x + z", line(25), family=sme.PowerExponential(0.6))
    theta = model.fit()._estimate.theta
    return simulated(model._prepared.problem, theta, 300, rng), theta


def _loglikes(curved: bool) -> np.ndarray:
    found = replicate.refit(*_data_sets(curved), 300, ["ml", "br"], replicate._TOL).values()
    return np.concatenate([np.where(each.converged, each.loglike, np.nan) for each in found])


def _standardised(curved: bool) -> np.ndarray:
    """Return the bias-reduced estimates, in units of their spread."""
    batch, theta = _data_sets(curved)
    found = replicate.refit(batch, theta, 300, ["br"], replicate._TOL)["br"]
    estimates = np.where(found.converged[:, None], found.theta, np.nan)
    return estimates / np.subtract(*np.nanquantile(estimates, [0.84, 0.16], axis=0)) * 2


TRIALS = [
    Trial(
        "300 replications of a curve, by ML and bias reduction",
        partial(_loglikes, True),
        of(_REPLICATE, _NONLINEAR_STEPS=[20, 80, 150]),
        maxima,
    ),
    Trial(
        "300 replications of a plane under a sharp peak, by ML and bias reduction",
        partial(_loglikes, False),
        of(_REPLICATE, MOST_STEPS=[40, 75, 300]),
        maxima,
    ),
    Trial(
        "300 bias-reduced replications of a curve, in standard deviations",
        partial(_standardised, True),
        of(_REPLICATE, _TOL=[1e-8, 1e-3]),
        changes,
    ),
]
