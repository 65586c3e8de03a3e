"""Trials for the thresholds that choose among the forms of Σ.

Most models are timed with the threshold at 0 and at infinity, which forces each of the two forms.
"""

from functools import partial
from math import inf

import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples

from ..trial import of
from .timed_fits import timed

_BLOCKS, _TWO_WAY = "_recipes.groups.group_blocks", "_structures.effects.two_way"
_CROSSED = "y ~ x + (1 | a) + (1 | b)"


def _crossed_units(count: int, rows: int) -> pd.DataFrame:
    """Return separate units, each with 12 by 8 crossed levels."""
    data = samples.crossed(12, 8, count * rows)
    unit = data.index // rows
    return data.assign(a=data.a + 12 * unit, b=data.b + 8 * unit)


def _classes_and_raters(schools: int) -> pd.DataFrame:
    """Return 6 classes of 10 in each school, crossed with 30 raters."""
    data = samples.schools(schools, 6, 10)
    raters = samples.crossed(30, 2, len(data))
    return data.assign(y=data.y + raters.y - 2 * raters.x, rater=raters.a)


def _experiments(subjects: int, items: int) -> pd.DataFrame:
    """Return four units, in each of which every subject meets every item."""
    data = samples.experiment(4 * subjects, items, items)[1]
    return data.assign(item=data.item + items * (data.subject // subjects))


def _covariates(groups: int, size: int, count: int) -> pd.DataFrame:
    data = samples.linear(groups * size, count)[1]
    own = samples.slopes(groups, size, size)
    return data.assign(y=data.y + own.y, x=own.x, g=own.g)


TRIALS = [
    *(
        timed(
            f"A random intercept and a log variance, {groups} groups of {size}",
            "y ~ x + (1 | g)",
            partial(samples.intercepts, groups, size, size, spread=0.5),
            of(_BLOCKS, _MOST_DENSE_WORK=[0, inf]),
            reps,
            scale="~ x",
        )
        for groups, size, reps in [(10, 8, 0), (10, 8, 100), (20, 11, 0), (20, 40, 0)]
    ),
    *(
        timed(
            f"A random intercept and a log variance, 3,000 groups of {size}",
            "y ~ x + (1 | g)",
            partial(samples.intercepts, 3000, size, size, spread=0.5),
            of(_BLOCKS, _ALWAYS_DENSE=[0, inf]),
            scale="~ x",
        )
        for size in (3, 6, 12)
    ),
    *(
        timed(
            f"AR1 in 3,000 groups of {size}",
            "y ~ x",
            partial(samples.intercepts, 3000, size, size, rho=0.5),
            of(_BLOCKS, _ALWAYS_DENSE=[0, inf]),
            groups="g",
            correlation=sme.AR1("t"),
        )
        for size in (3, 6, 12)
    ),
    *(
        timed(
            f"{count} crossed units of {rows} rows",
            _CROSSED,
            partial(_crossed_units, count, rows),
            of(_BLOCKS, _OWN_CROSSED_ROWS=[0, inf]),
        )
        for count, rows in [(10, 100), (10, 300), (10, 3000)]
    ),
    *(
        timed(
            f"4 experiments with crossed slopes, each of {subjects} subjects by {items} items",
            "y ~ a + x + (a + x | subject) + (a | item)",
            partial(_experiments, subjects, items),
            of(_BLOCKS, _OWN_CROSSED_ROWS=[0, inf]),
        )
        for subjects, items in [(10, 10), (20, 15)]
    ),
    *(
        timed(
            f"Crossed intercepts, {first} by {second} levels, {rows} rows",
            _CROSSED,
            partial(samples.crossed, first, second, rows),
            of(_TWO_WAY, _ROW_COST=[0, inf]),
        )
        for first, second, rows in [(3000, 200, 6000), (1000, 200, 8000), (1000, 100, 20_000)]
    ),
    *(
        timed(
            f"Classes in {schools} schools, crossed with raters",
            "y ~ x + (1 | school/room) + (1 | rater)",
            partial(_classes_and_raters, schools),
            of("_recipes.groups.hierarchy", _MOST_MERGED_COLUMNS=[0, inf]),
        )
        for schools in (50, 600)
    ),
    *(
        timed(
            f"Decays with two random parameters and a log variance, {groups} groups of {size}",
            "y ~ a*exp(-k*t)",
            partial(samples.decays, groups, size),
            of("_recipes.groups.group_curves", _FEWEST_FOR_OPERATORS=[0, inf]),
            start={"a": 10, "k": 0.5},
            random="(a + k | g)",
            scale="~ t",
        )
        for groups, size in [(1500, 4), (100, 12), (100, 24)]
    ),
    *(
        timed(
            f"Decays with a random height, 300 groups of {size}",
            "y ~ a*exp(-k*t)",
            partial(samples.decays, 300, size),
            of("_recipes.groups.group_curves", _FEWEST_FOR_OPERATORS=[0, inf]),
            start={"a": 10, "k": 0.5},
            random="(a | g)",
        )
        for size in (6, 24)
    ),
    *(
        timed(
            f"A random slope and {count} more covariates, {groups} groups of {size}",
            "y ~ x + (x | g) + " + " + ".join(f"x{k}" for k in range(count)),
            partial(_covariates, groups, size, count),
            of("_engine.reduced", _MOST_ROTATED=[0, inf]),
            family="t(4)",
        )
        for groups, size in [(2000, 10), (200, 200)]
        for count in (4, 30)
    ),
]
