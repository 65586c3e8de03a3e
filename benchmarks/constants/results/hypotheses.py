"""Trials for the choice that "auto" makes in a very large sample, and for nested models."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples

from ..trial import SECONDS, Trial, changes, of


def _limits_in_errors() -> np.ndarray:
    fit = sme.EllipticalModel.from_formula("y ~ x + (x | g)", samples.slopes(50, 400, 400)).fit(
        inference="auto"
    )
    return fit.conf_int().to_numpy() / fit.bse.to_numpy()[:, None]


@cache
def _nested_fits() -> list[list[Any]]:
    """Return pairs of fits by propagation, in which the larger's extra variance is truly 0."""
    (a, b), pairs = np.divmod(np.arange(48), 6), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=48), 2 * rng.normal(size=8)[a] + rng.standard_t(3, 48)
        y += 2 * rng.normal(size=6)[b]
        data = pd.DataFrame({"a": a, "b": b, "c": (a + b) % 5, "x": x, "y": y})
        texts = "y ~ x + (1 | a) + (1 | b) + (1 | c)", "y ~ x + (1 | a) + (1 | b)"
        models = [
            sme.EllipticalModel.from_formula(t, data, family="t(4)", tails="rows") for t in texts
        ]
        pairs.append([model.fit() for model in models])
    return pairs


def _statistics() -> np.ndarray:
    """Return the likelihood ratio statistics; NaN where the test is refused."""
    found = np.full(len(_nested_fits()), np.nan)
    for k, (large, small) in enumerate(_nested_fits()):
        with suppress(ValueError):
            found[k] = large.compare_lr_test(small, check_nesting=False).statistic
    return found


TRIALS = [
    Trial(
        "Limits for random slopes in 50 groups of 400 rows, in standard errors",
        _limits_in_errors,
        of("_inference.choice", _UNPROFILED=[40_000]),
        changes,
        SECONDS,
    ),
    Trial(
        "20 tests of a crossed variance that is 0",
        _statistics,
        of("_results.hypotheses.nesting", _ERROR_MULTIPLE=[0, 0.01, 1]),
        changes,
    ),
]
