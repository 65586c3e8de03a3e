"""Trials for the constants that spare large or ordinary fits a search, or bound its cost."""

from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples
from tests import lopsided
from tests.support import formula

from ..trial import SECONDS, Trial, of


def _llf(text: str, data: pd.DataFrame, **keywords: Any) -> float:
    return formula(text, data, **keywords).fit().llf


def _unbalanced() -> list[float]:
    sizes = (15, 30, 60, 120, 240)
    found = [_llf("y ~ x + (1 | g)", samples.intercepts(groups, 2, 10)) for groups in sizes]
    return found + [_llf("y ~ x + (x | g)", samples.slopes(groups, 4, 12)) for groups in sizes]


def _long_series() -> list[float]:
    data = samples.intercepts(100, 4, 8, rho=0.6)
    structures = sme.AR1("t"), sme.ARMA(1, 1, "t"), sme.Spatial(["t"], "spherical")
    found = [_llf("y ~ x", data, groups="g", correlation=each) for each in structures]
    return found + [_llf("y ~ x + (1 | g)", data, correlation=each) for each in structures[::2]]


def _crossed_slopes() -> list[float]:
    """Fit a large, clear variance beside a random slope with two maxima."""
    found = []
    for seed in (31, 39, 53, 63):
        rng, data = np.random.default_rng(seed), lopsided.groups(seed, slope=1)
        data["k"] = rng.integers(5, size=len(data))
        data["y"] += 10 * rng.normal(size=5)[data.k]
        found.append(_llf("y ~ x + (1 | k) + (x | g)", data))
    return found


def _faint_groups(rows: int) -> float:
    """Fit a small variance between groups of 10, with t errors by row."""
    rng, g = np.random.default_rng(0), np.arange(rows) // 10
    y = rng.normal(0, 0.3, len(g))[g] + rng.standard_t(4, rows)
    return _llf("y ~ 1 + (1 | g)", pd.DataFrame({"y": y, "g": g}), family="t(4)", tails="rows")


def _field(rows: int) -> float:
    """Fit one spatial field with t errors by row, whose Σ is dense."""
    rng = np.random.default_rng(0)
    u, v = rng.uniform(0, 6, (2, rows))
    data = pd.DataFrame({"u": u, "v": v, "y": np.sin(2 * u) + np.cos(v) + rng.standard_t(4, rows)})
    field = sme.Spatial(["u", "v"], "exponential", nugget=True)
    return _llf("y ~ 1", data, correlation=field, family="t(4)", tails="rows")


def _estimated_df() -> float:
    data = samples.wild_rows(40, 0)
    return _llf("y ~ x + (1 | g)", data, family=sme.StudentT("estimate"), tails="rows")


TRIALS = [
    Trial(
        "10 unbalanced mixed models of 15 to 240 groups",
        _unbalanced,
        of("_solver.search.single_peak", _FAR=(3.0, 10.0, 300.0), _DECISIVE=(0.0, 16.0, np.inf)),
    ),
    Trial(
        "5 correlated models of 100 groups",
        _long_series,
        of("_solver.search.line_peaks", _DEPTH_BELOW_BEST=(np.inf,)),
    ),
    Trial(
        "4 crossed models with three variances",
        _crossed_slopes,
        of("_solver.search.single_peak", _MANY_AXES=(99,)),
    ),
    Trial(
        "a random intercept for 10,000 groups",
        lambda: _llf("y ~ x + (1 | g)", samples.intercepts(10_000, 2, 10)),
        of("_solver.search.single_peak", _FAR_FROM_ZERO=(np.inf,)),
        cost=SECONDS,
    ),
    Trial(
        "a faint random intercept in 1,000 rows, with tails by row",
        lambda: _faint_groups(1000),
        of("_solver.search.other_scales", _MOST_NODES=(np.inf,)),
        cost=SECONDS,
    ),
    Trial(
        "a spatial field of 350 rows, with tails by row",
        lambda: _field(350),
        of("_solver.search.other_scales", _MOST_SCANNED_ENTRIES=(np.inf,)),
        cost=SECONDS,
    ),
    Trial(
        "an estimated df in 400 rows, with tails by row",
        _estimated_df,
        of("_solver.search.maxima", _MOST_INTEGRATED_ROWS=(np.inf,)),
        cost=SECONDS,
    ),
]
