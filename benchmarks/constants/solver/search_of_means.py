"""Trials for the search over the mean under heavy tails, in `_solver/search/other_means.py`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tests import leverage_points
from tests.leverage_points import regression

from ..fits import fitted, together
from ..trial import Trial, of

#: Of the first 200 seeds, those on which one climb ends at a lower maximum.
_LEVERAGE = (6, 27, 37, 38, 54, 58, 72, 77, 80, 81, 97, 109, 115, 117, 119, 123, 128, 168, 195)


def _groups() -> np.ndarray:
    sets = map(leverage_points.groups_with_leverage, _LEVERAGE)
    return fitted(leverage_points.FORMULA, sets, family="t(2)")


def _regressions(sets: Iterable[pd.DataFrame], family: str) -> np.ndarray:
    return fitted("y ~ u + v + w", sets, family=family)


def _clusters(rows: int = 30, count: int = 40) -> np.ndarray:
    return _regressions((regression(seed, rows, 4, 0.15) for seed in range(count)), "t(2)")


def _heaviest() -> np.ndarray:
    return _regressions((regression(seed, 16, 1) for seed in range(60)), "t(0.5)")


TRIALS = [
    Trial(
        "59 fits with leverage points",
        together(_groups, _clusters),
        of(
            "_solver.search.other_means",
            _REWEIGHTINGS=(2, 8),
            _SUBSETS=(8, 256),
            _DEPTH=(0.0, 1.5, 6.0),
            _TRIMMED_SHARES=((0.1,),),
            _WORSE_FIT=(1.0, 2.0),
        ),
    ),
    Trial(
        "60 regressions of 16 rows under t(0.5)",
        _heaviest,
        of(
            "_solver.search.other_means",
            _CAUCHY_BUDGET=(0, 4000, 30_000),
            _MOST_OFFERED=(1, 2, 4, 16),
        ),
    ),
    Trial(
        "60 regressions of 1,000 rows with a cluster",
        lambda: _clusters(1000, 60),
        of("_solver.search.other_means", _SAMPLED_ROWS=(30, 100, 1000)),
    ),
]
