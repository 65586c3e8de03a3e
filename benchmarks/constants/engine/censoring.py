"""Trials for single censored rows: their expectations, and estimates that run off to infinity."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.adjustments import mean_adjustment
from statsmodels_elliptical._engine.censoring import expectations
from statsmodels_elliptical._engine.likelihood import Evaluation

from ...samples import lifetimes
from ..fits import fitted
from ..trial import Trial, calls, changes, means, of

_SPLINE_VALUES = calls("spline values", expectations._Change, "__call__", lambda self, z: z.size)


def _expected_products() -> np.ndarray:
    """Return the expectations of rows whose right limits lie from -6 to 6 scales from the mean."""
    z = np.linspace(-6, 6, 400)[None]
    families = (
        sme.Normal(),
        sme.StudentT(4),
        sme.StudentT(1),
        sme.Logistic("II"),
        sme.PowerExponential(0.8),
    )
    found = [expectations.expectations(each, {1: [(z, 1.0)]}, z.shape) for each in families]
    return np.ravel([each.flat() for each in found])


def _knots(fineness: float) -> np.ndarray:
    near_zero = np.geomspace(1e-8, 0.5, int(150 * fineness), endpoint=False)
    return np.append(near_zero, np.arange(0.5, 27.6, 0.05 / fineness))


@cache
def _lifetimes(rows: int) -> tuple[Any, np.ndarray]:
    fit = sme.LogSymmetricModel.from_formula(*lifetimes(rows, 3)).fit()
    prepared = fit.model._prepared
    return prepared.problem, prepared.space.working(fit.params.to_numpy()[None])


def _bias(rows: int) -> np.ndarray:
    """Return the logarithms of the standard errors, and the biases in standard errors."""
    with np.errstate(all="ignore"):
        point = Evaluation(*_lifetimes(rows))
        G = np.linalg.inv(point.information())
        errors = np.sqrt(np.diag(G[0]))
        return np.append(np.log(errors), G[0] @ mean_adjustment(point, G)[0] / errors)


def _converged(events: int, family: str) -> np.ndarray:
    """Fit two arms of 15 rows, in the second of which all but `events` rows are censored."""
    rng, arm, sets = np.random.default_rng(0), np.arange(30) // 15, []
    for _ in range(20):
        y = rng.normal(size=30) + 4 * arm
        limit = np.where(arm, np.sort(y[15:])[events] - 1e-3, 1)
        sets.append(pd.DataFrame({"arm": arm, "y": np.minimum(y, limit), "seen": y < limit}))
    text, start = "Surv(y, seen) ~ a + b*arm", {"a": 0, "b": 1}
    return np.isfinite(fitted(text, sets, start=start, family=family))


TRIALS = [
    Trial(
        "Expected products under five families",
        _expected_products,
        of(
            "_engine.censoring.expectations",
            _GAUSS_POINTS=(2, 3, 12),
            _KNOTS=(_knots(0.5), _knots(4)),
        ),
        changes,
        _SPLINE_VALUES,
    ),
    *(
        Trial(
            f"Standard errors and biases of {rows:,} lifetimes",
            lambda rows=rows: _bias(rows),
            of("_engine.censoring.unseen", _MOST_STEPS=(0, np.inf), _QUANTILES=(3000, 300_000)),
            changes,
            _SPLINE_VALUES,
        )
        for rows in (600, 3000)
    ),
    Trial(
        "Share of 20 fits that converge: normal and Cauchy with no event in an arm, then with one",
        lambda: np.transpose([_converged(k, f) for k in (0, 1) for f in ("normal", "cauchy")]),
        of("_engine.censoring.lost_information", _LEAST_SHARE=(1e-8, 1e-6, 1e-2, 0.1)),
        means,
    ),
]
