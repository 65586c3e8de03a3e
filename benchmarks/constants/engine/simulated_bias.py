"""Trials for the simulation that gives the bias of a model whose groups are integrals."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.integration.simulated_bias import simulated_adjustment

from ..trial import Trial, changed, of
from .quadrature import ROW_VALUES

_MODULE = "_engine.integration.simulated_bias"
#: The intercept, its variance between groups, and the scale of the t(4) rows.
_TRUTH = np.array([0.0, 2, 1])


@cache
def _prepared(size: int) -> Any:
    g = np.arange(8).repeat(size)
    data = pd.DataFrame({"g": g, "y": np.random.default_rng(0).normal(size=len(g))})
    model = sme.EllipticalModel.from_formula("y ~ 1 + (1 | g)", data, family="t(4)", tails="rows")
    return model._prepared


def _biases(size: int) -> np.ndarray:
    """Return the bias of the variance between 8 groups, as a share of it, from each of 24 seeds."""
    prepared, found = _prepared(size), []
    theta = prepared.space.working(_TRUTH[None])
    for seed in range(24):
        with changed(f"{_MODULE}._SEED", seed):
            (A,), (K,) = simulated_adjustment(prepared.problem, theta, "br")
        found.append(-(prepared.space.basis[0] @ np.linalg.solve(K, A))[1] / _TRUTH[1])
    return np.array(found)


def _spread(present: np.ndarray, results: np.ndarray) -> str:
    change = np.abs(results - present).max()
    return f"mean {results.mean():.4f}, sd {results.std(ddof=1):.4f}, largest change {change:.2g}"


TRIALS = [
    Trial(
        "The bias with 8 groups of 5 rows",
        lambda: _biases(5),
        of(_MODULE, _GROUPS=(1000,), _WIDENING=(1.0, 2.5), _TOLERANCE=(1e-4,)),
        _spread,
        ROW_VALUES,
    ),
    Trial(
        "The bias with 8 groups of 50 rows",
        lambda: _biases(50),
        of(_MODULE, _MOST_ROWS=(10_000,)),
        _spread,
        ROW_VALUES,
    ),
]
