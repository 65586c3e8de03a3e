"""Trials for the quadrature at one θ: its search for peaks, its rules and when they stop."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.integration.independent import IndependentRows
from tests.integrals import Case, case

from ..trial import Trial, calls, changes, errors, of

#: Counts the evaluations of one row's likelihood, at one value of its group's effects.
ROW_VALUES = calls("row values", IndependentRows, "_errors", lambda self, mean, _: mean.size)


@cache
def _hard_cases(effects: int) -> list[tuple[Case, np.ndarray]]:
    """Return hard data sets of 6 groups, with each group's log-likelihood by brute force."""
    found = []
    for each in (case(seed, effects) for seed in range(200 if effects == 1 else 50)):
        narrow_peaks = np.trace(each.D) > 100 * each.sigma**2
        points = 3001 if effects == 1 else 701 if narrow_peaks else 301
        found.append((each, each.loglikeobs(points)))
    return found


@cache
def _hard_models(effects: int) -> list[Any]:
    return [each.model() for each, _ in _hard_cases(effects)]


def _hard_errors(effects: int, rebuilt: bool = False) -> np.ndarray:
    models = (_hard_models.__wrapped__ if rebuilt else _hard_models)(effects)
    pairs = zip(models, _hard_cases(effects), strict=True)
    return np.concatenate([model.loglikeobs(each.params) - true for model, (each, true) in pairs])


def _with_outliers() -> np.ndarray:
    """Return the log-likelihoods of widely spread groups of 6 rows, each with one outlier."""
    rng, g = np.random.default_rng(0), np.arange(600) // 6
    y = rng.normal(0, 30, 100)[g] + rng.standard_t(10, 600)
    y[::6] += 50
    data = pd.DataFrame({"g": g, "x": rng.normal(size=600), "lower": y, "upper": y})
    return Case(data, 10, np.array([[900.0]]), 1).model().loglikeobs([0, 0, 900, 1])


def _contaminated() -> np.ndarray:
    """Return the log-likelihoods of 600 groups in which 40% of the errors are ten times as wide."""
    rng, g = np.random.default_rng(0), np.arange(4800) // 8
    y = rng.normal(0, 3, 600)[g] + rng.normal(0, np.where(rng.random(4800) < 0.4, 10, 1))
    family, data = sme.ContaminatedNormal(0.4, 100), pd.DataFrame({"g": g, "y": y})
    model = sme.EllipticalModel.from_formula("y ~ 1 + (1 | g)", data, family=family, tails="rows")
    return model.loglikeobs([0, 9, 1])


def _misses(present: np.ndarray, results: np.ndarray) -> str:
    return f"{errors(present, results)}, {np.sum(np.abs(results) > 1e-4)} above 1e-4"


_RULES = {
    **of(
        "_engine.integration.peaks", _APART=(0.0, 1.0, 4.0, np.inf), _NEGLIGIBLE=(6.0, 24.0, np.inf)
    ),
    **of("_engine.integration.independent", _DISCOUNTED=(0.0, 0.25, 0.75)),
    **of(
        "_engine.integration.quadrature",
        _HERMITE_POINTS=({1: (3, 5, 9), 2: (3, 5, 7)}, {1: (9, 15, 25), 2: (7, 11, 15)}),
        _WIDE_POINTS=(
            {1: (17, 33, 65, 129, 257, 513), 2: (13, 21, 33, 55, 91, 151)},
            {1: (65, 129, 257, 513), 2: (33, 55, 91, 151)},
            {1: (33, 65, 129), 2: (21, 33, 55)},
        ),
        _MOST_DIVERGENCE=(0.004, 0.016, np.inf),
    ),
    **of(
        "_engine.integration.rules",
        _REACH=(5.0, 10.0),
        _EVEN_WITHIN=(1.0, 4.0),
        _SHARE_POWER=(2, 4, 16),
    ),
}

TRIALS = [
    Trial(
        "1,200 hard groups with one effect",
        lambda: _hard_errors(1),
        _RULES,
        _misses,
        ROW_VALUES,
    ),
    Trial(
        "300 hard groups with two effects",
        lambda: _hard_errors(2),
        _RULES,
        _misses,
        ROW_VALUES,
    ),
    Trial(
        "1,200 hard groups with one effect, built anew",
        lambda: _hard_errors(1, rebuilt=True),
        of("_recipes.groups.independent_rows", _LOOSEST=(1e-5, 1e-3)),
        _misses,
        ROW_VALUES,
    ),
    Trial(
        "100 groups with an outlier each, under t(10)",
        _with_outliers,
        of("_engine.integration.peaks", _NEGLIGIBLE=(6.0, 24.0, np.inf)),
        changes,
        ROW_VALUES,
    ),
    Trial(
        "600 groups with contaminated normal errors",
        _contaminated,
        of("_engine.integration.independent", _LEAST_CURVATURE=(0.0, 0.8, 1.0)),
        changes,
        calls("steps", IndependentRows, "quadratic", lambda self, u: len(u)),
    ),
]
