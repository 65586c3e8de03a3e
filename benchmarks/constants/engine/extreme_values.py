"""Trials for the engine's allowances for rounding error: gross outliers and held parameters."""

import numpy as np
import pandas as pd

from tests import lopsided

from ..fits import fitted, together
from ..trial import Trial, of


def _outliers() -> np.ndarray:
    """Fit lines under t(4), each with one response of 10, 100 and so on up to 1e30."""
    rng, x, sets = np.random.default_rng(0), np.linspace(0, 1, 20), []
    for power in range(1, 31):
        y = 1 + x + rng.normal(size=20)
        y[3] = 10.0**power
        sets.append(pd.DataFrame({"x": x, "y": y}))
    return fitted("y ~ x", sets, family="t(4)")


def _held(fixed: dict[str, float]) -> np.ndarray:
    sets = (lopsided.groups(seed, slope=1) for seed in range(10))
    return fitted("y ~ x + (x | g)", sets, fixed=fixed)


TRIALS = [
    Trial(
        "30 lines with a gross outlier",
        _outliers,
        of("_engine.elliptical_stack", _GROSS=(1.0, 1e3, 1e12, 1e24, np.inf)),
    ),
    Trial(
        "30 random slopes with a held variance or covariance",
        together(
            lambda: _held({"g.Sigma[x,x]": 1e-4}),
            lambda: _held({"g.Sigma[x,x]": 0}),
            lambda: _held({"g.Sigma[Intercept,x]": 5}),
        ),
        of("_engine.held", _AFTER_PROJECTION=(0.0, 1e-11, 1e-3, 1e3)),
    ),
]
