"""Trials for the constants that cut the units into blocks, and pad unequal ones to one size."""

from functools import partial
from math import inf

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples

from ..trial import of
from .timed_fits import timed

_BLOCKS, _RECIPE = "_recipes.groups.group_blocks", "_recipes.recipe"
_NO_LIMIT = 10**9
_DECAY = {"start": {"a": 10, "k": 0.5}, "random": "(a + k | g)"}


def _linear(rows: int) -> pd.DataFrame:
    return samples.linear(rows, 4)[1]


def _skewed(groups: int, typical: float) -> pd.DataFrame:
    """Return groups with log-normal sizes, a random intercept and a log variance in x."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), np.ceil(typical * rng.lognormal(size=groups)).astype(int))
    x = rng.normal(size=len(g))
    y = 1 + 2 * x + rng.normal(size=groups)[g] + rng.normal(size=len(g)) * np.exp(x / 4)
    return pd.DataFrame({"y": y, "x": x, "g": g})


TRIALS = [
    timed(
        "t(4), 300,000 rows",
        "y ~ x0 + x1 + x2 + x3",
        partial(_linear, 300_000),
        of(_RECIPE, BLOCK_ROWS=[6000, 24_000, _NO_LIMIT]),
        family="t(4)",
    ),
    *(
        timed(
            f"Decays, {groups} groups of {size}",
            "y ~ a*exp(-k*t)",
            partial(samples.decays, groups, size),
            of(_RECIPE, _BLOCK_UNITS=[1, 256]),
            **_DECAY,
        )
        for groups, size in [(100, 500), (30, 2000)]
    ),
    *(
        timed(
            f"Decays, {groups} groups of {size}",
            "y ~ a*exp(-k*t)",
            partial(samples.decays, groups, size),
            of(_RECIPE, _OWN_BLOCK_ROWS=[0, inf]),
            **_DECAY,
        )
        for groups, size in [(20, 4000), (4, 20_000)]
    ),
    *(
        timed(
            f"A log variance, {groups} groups of very unequal sizes about {typical}",
            "y ~ x + (1 | g)",
            partial(_skewed, groups, typical),
            of("_recipes.arrangement", _FREE_PADDING=[0, 750, 3000, inf]),
            scale="~ x",
        )
        for groups, typical in [(100, 10), (3000, 10)]
    ),
    timed(
        "A random intercept and AR1, 1,000 groups of 100",
        "y ~ x + (1 | g)",
        partial(samples.intercepts, 1000, 100, 100, rho=0.5),
        of(_BLOCKS, _OPERATOR_ROWS=[12_000, 60_000, _NO_LIMIT]),
        correlation=sme.AR1("t"),
    ),
    timed(
        "A random slope, 150,000 groups of 4",
        "y ~ x + (x | g)",
        partial(samples.slopes, 150_000, 4, 4),
        of(_BLOCKS, _REDUCED_UNITS=[1500, 12_000, _NO_LIMIT]),
        family="t(4)",
    ),
    *(
        timed(
            f"A random intercept, {groups} groups of very unequal sizes about {typical}",
            "y ~ x + (1 | g)",
            partial(_skewed, groups, typical),
            of(_BLOCKS, _REDUCED_PADDING=[0]),
        )
        for groups, typical in [(300, 30), (3000, 30)]
    ),
    *(
        timed(
            f"ARMA(1, 1), {groups} groups of 4 to 20",
            "y ~ x",
            partial(samples.intercepts, groups, 4, 20, rho=0.5),
            of(_BLOCKS, _WORTH_A_BLOCK=[0, 5000, 80_000]),
            groups="g",
            correlation=sme.ARMA(1, 1, "t"),
        )
        for groups in (30, 600)
    ),
]
