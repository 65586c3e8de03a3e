"""Batches of small, hard fits that several trials share."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from tests import lopsided

CURVE, CURVE_START = "y ~ a + b/(1 + c*x**d)", {"a": 0, "b": 5, "c": 1, "d": 0.5}


def fitted(
    text: str, sets: Iterable[pd.DataFrame], estimator: str = "ml", **keywords: Any
) -> np.ndarray:
    """Fit the data sets in one batch, and return their log-likelihoods; NaN where a fit fails."""
    data = pd.concat(each.assign(case=k) for k, each in enumerate(sets))
    table = sme.fit_by("case", text, data, estimators=[estimator], progress=False, **keywords)
    first = table.groupby("case").first()
    return np.where(first.converged, first.llf, np.nan)


def together(*works: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
    """Return the work of doing several in turn."""
    return lambda: np.concatenate([np.ravel(work()) for work in works])


def curves(estimator: str = "ml", count: int = 20) -> np.ndarray:
    """Fit logistic curves of 14 rows under t(4)."""
    rng, x = np.random.default_rng(0), np.geomspace(0.5, 100, 14)
    mean = 1 + 7 / (1 + 0.1 * x**1.3)
    sets = [pd.DataFrame({"x": x, "y": mean + 0.3 * rng.standard_t(4, 14)}) for _ in range(count)]
    return fitted(CURVE, sets, estimator, start=CURVE_START, family="t(4)")


def slopes(count: int = 20) -> np.ndarray:
    """Fit random slopes to groups of very unequal sizes."""
    return fitted("y ~ x + (x | g)", (lopsided.groups(seed, slope=1) for seed in range(count)))


def studies(count: int = 100) -> np.ndarray:
    """Fit meta-analyses of six studies with very unequal variances."""
    return fitted("y ~ 1", (lopsided.studies(seed) for seed in range(count)), known_var="v")
