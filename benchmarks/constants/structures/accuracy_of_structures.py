"""Trials for the accuracy of Woodbury's identity, and of differences of a user's functions."""

import tracemalloc
from functools import cache, partial
from math import inf
from unittest import mock

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples
from statsmodels_elliptical._recipes.groups.group_blocks import GroupBlocks
from statsmodels_elliptical._structures.callbacks import Callback

from ..trial import Cost, Trial, Work, calls, of
from .timed_fits import timed

_BLOCKS = "_recipes.groups.group_blocks"
formula = sme.EllipticalModel.from_formula


def _each(present: np.ndarray, results: np.ndarray) -> str:
    return "errors " + " ".join(f"{each:.0e}" for each in results)


def _error(text: str, data: pd.DataFrame, route: str, **keywords: str) -> float:
    """Return the largest relative error in a standard error, beside that by another route."""
    ours = formula(text, data, **keywords).fit()
    with mock.patch.object(GroupBlocks, "of", getattr(GroupBlocks, route)):
        exact = formula(text, data, **keywords).fit()
    return float(np.nanmax(np.abs(ours.bse / exact.bse - 1))) if ours.converged else np.nan


def _large_effects() -> list[float]:
    """Fit crossed effects with 10, 100, 1,000 and 10,000 times the errors' standard deviation."""
    data = samples.crossed(25, 10, 200)
    effects = np.sin(data.a) + np.cos(data.b)
    sets = (data.assign(y=data.y + 10**k * effects) for k in range(1, 5))
    return [_error("y ~ x + (1 | a) + (1 | b)", each, "low_rank") for each in sets]


def _precise_rows(share: float, groups: int = 6, size: int = 20) -> pd.DataFrame:
    """Return groups with known variances v, of which one in each is about this share of var y."""
    rng, (g, row) = np.random.default_rng(0), np.divmod(np.arange(groups * size), size)
    v = np.where(row == 0, 2 * share, 1.0)
    return pd.DataFrame({"y": rng.normal(rng.normal(size=groups)[g], v**0.5), "v": v, "g": g})


def _tiny_known_variances() -> list[float]:
    """Fit known variances of 1e-2, 1e-4, ... 1e-10 of the response's, with σ² held at 0."""
    keywords = {"known_var": "v", "fixed": {"sigma2": 0}}
    sets = (_precise_rows(100.0**-k) for k in range(1, 6))
    return [_error("y ~ 1 + (1 | g)", each, "dense", **keywords) for each in sets]


def _matrices_in_memory(work: Work) -> tuple[float, object]:
    tracemalloc.start()
    try:
        columns, parameters = work()
        return tracemalloc.get_traced_memory()[1] / (8 * columns**2 * (parameters + 1)), 0
    finally:
        tracemalloc.stop()


def _many_crossed() -> tuple[int, int]:
    formula("y ~ x + (1 | a) + (1 | b)", samples.crossed(600, 500, 2500)).fit().bias_corrected()
    return 500, 3


@cache
def _decays() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return points θ = (a, b, k) and times t, in units from 1e-12 to 1e12, with k = 0 too."""
    units, t = 10.0 ** np.arange(-12, 13, 3), np.linspace(0, 3, 20)
    return [
        (np.array([offset, height, rate / unit]), t * unit)
        for unit in units
        for offset, height in [(0, 2), (1e-9, 2), (1e3, 2), (1e6, 1e6)]
        for rate in (0, 1e-6, 0.7, 20)
    ]


def _decay(t: np.ndarray, theta: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return theta[0] + theta[1] * np.exp(-theta[2] * t)


def _derivative_errors() -> np.ndarray:
    """Return relative errors in the first and second derivatives of a + b exp(-kt)."""
    found = []
    for theta, t in _decays():
        callback, e = Callback(partial(_decay, t), None, None), np.exp(-theta[2] * t)
        first = callback.numerical_first(theta, _decay(t, theta))
        second = dict(callback.second_rows(theta, (0, 1, 2))).get(2, np.zeros((3, len(t))))
        pairs = (
            (first, np.array([np.ones(len(t)), e, -theta[1] * t * e])),
            (second[1:], np.array([-t * e, theta[1] * t**2 * e])),
        )
        found.append([(np.abs(a - b).max(axis=1) / np.abs(b).max(axis=1)).max() for a, b in pairs])
    return np.array(found)


def _by_order(present: np.ndarray, results: np.ndarray) -> str:
    first, second = results.T
    poor = np.sum(~(second < 1e-4))
    return f"first derivatives err by {first.max():.0e}, and {poor} second ones by over 1e-4"


TRIALS = [
    Trial(
        "Crossed effects of 1e1 to 1e4 times the errors",
        _large_effects,
        of("_structures.effects.updates", _REFINE_ABOVE=[0, 1e7, inf]),
        _each,
    ),
    Trial(
        "Known variances of 1e-2 to 1e-10 of the response's",
        _tiny_known_variances,
        of(_BLOCKS, _TINY_KNOWN=[0]),
        _each,
    ),
    timed(
        "Tiny known variances in 8 groups of 499",
        "y ~ 1 + (1 | g)",
        partial(_precise_rows, 1e-6, 8, 499),
        of(_BLOCKS, _BEARABLE_WORK=[0]),
        known_var="v",
        fixed={"sigma2": 0},
    ),
    Trial(
        "The bias of 600 by 500 crossed intercepts",
        _many_crossed,
        of("_recipes.groups.hierarchy", _MATRICES=[]),
        lambda present, results: "the peak of memory",
        Cost("matrices for each parameter", _matrices_in_memory),
    ),
    Trial(
        "A decay differenced at 144 points",
        _derivative_errors,
        of(
            "_structures.callbacks",
            NUDGE=[1e-5, 0.1],
            _MOST_INCREASES=[0, 4, 8],
            _LINEAR=[1e-7, 1e-3],
            _MOST_TRIES=[6, 12, 18, 48],
        ),
        _by_order,
        calls("calls", np, "exp"),
    ),
]
