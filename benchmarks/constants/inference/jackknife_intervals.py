"""Trials for the degrees of freedom of the jackknife, and for Powell's sandwich.

Where the results are means, they are the coverage of each coefficient and then each length.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.method import Fit, critical_values
from statsmodels_elliptical._inference.resampling import tuned
from statsmodels_elliptical._inference.resampling.jackknife import Jackknife
from statsmodels_elliptical._inference.resampling.powell import Powell

from ..trial import SECONDS, Trial, calls, changed, changes, errors, means, of
from .jackknife_data import (
    LAPLACE,
    T4,
    coverage_and_length,
    grouped,
    limits_of_mean,
    single_rows,
)

_FOLDER = "_inference.resampling"
_TUNED = f"{_FOLDER}.tuned"
_RULES = calls("calls", tuned, "matching_df")


def _coverage(title: str, kind: type[Jackknife], fit: Callable[[], Fit], constants: Any) -> Trial:
    def work() -> np.ndarray:
        return coverage_and_length(kind(fit()).for_study())

    return Trial(title, work, constants, means)


def _log_lengths(fits: list[Fit]) -> np.ndarray:
    limits = [limits_of_mean(tuned.TunedJackknife(fit).for_study()) for fit in fits]
    return np.log(np.concatenate([np.diff(each) for each in limits], axis=None))


def _uneven() -> list[Fit]:
    rows = [single_rows(size, 10, skew=skew) for size in (40, 150, 500) for skew in (0, 0.5, 1)]
    return [*rows, grouped(24, 10), grouped(100, 8)]


def _extreme_weights() -> np.ndarray:
    """Return the df of three fits: through the centre of a unit, and with two gross outliers."""
    rng, build = np.random.default_rng(0), sme.EllipticalModel.from_formula
    y = rng.normal(size=(20, 2))
    pairs = pd.DataFrame(np.vstack([y, -y, [0, 0]]), columns=["a", "b"])
    models = [build("a + b ~ 1", pairs, family=LAPLACE)]
    for size in (1e4, 1e9):
        rare, y = np.arange(40) < 3, rng.normal(size=40)
        y[:2] = size, -size
        models.append(build("y ~ rare", {"y": y, "rare": rare}, family=T4))
    methods = [tuned.TunedJackknife(model.fit()._fit()) for model in models]
    return np.array([[each.df(each.parameters)[0, 1] for each in methods]])


def _errors_of_the_rule() -> np.ndarray:
    """Return relative errors in the df of 200 exact laws, against a rule of 200 nodes."""
    rng = np.random.default_rng(0)
    shares = rng.exponential(size=(200, 32)) ** rng.uniform(1, 5, (200, 1))
    shares /= shares.sum(axis=1, keepdims=True)
    found = tuned.matching_df(shares, 1 / (shares**2).sum(axis=1))
    with changed(f"{_TUNED}._NODES", 200):
        return found / tuned.matching_df(shares, 1 / (shares**2).sum(axis=1)) - 1


@cache
def _wide(rows: int, columns: int) -> Fit:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    X[:, 0], X[:, 1] = 1, rng.lognormal(size=rows)
    return sme.EllipticalModel(rng.standard_t(4, rows), X, family=T4).fit()._fit()


def _log_critical_values(rows: int, columns: int, contrasts: int) -> np.ndarray:
    """Return the logarithms of the 95% multipliers, for two coefficients and random contrasts."""
    fit = _wide(rows, columns)
    gradients = np.random.default_rng(1).normal(size=(1, contrasts, fit.space.size))
    gradients[..., columns:] = 0
    gradients[0, :2] = fit.space.basis[0, :2]
    return np.log(critical_values(0.05, Jackknife(fit).degrees(gradients)))


TRIALS = [
    *(
        _coverage(
            f"{count:,} lines of 40 rows under a power exponential of shape {family.shape}",
            Powell,
            partial(single_rows, 40, count, family, family),
            of(f"{_FOLDER}.powell", "_BANDWIDTH_SHARE", _PEAK_WIDTH=[1e-9, 0.025, 0.1]),
        )
        for count, family in [(1000, LAPLACE), (500, sme.PowerExponential(0.35))]
    ),
    _coverage(
        "2,000 bias-reduced fits to 4 groups with wild rows",
        tuned.TunedJackknife,
        partial(grouped, 4, 2000, estimator="br"),
        of(_TUNED, _FEWEST_FOR_EXACT_LAW=[0]),
    ),
    Trial(
        "Log lengths of the intervals of 108 fits with uneven leverages",
        lambda: _log_lengths(_uneven()),
        of(_TUNED, _LEADING_CLUSTERS=[0, 8, 16, 500], _EXACT_LAW_BELOW_DF=[25, np.inf]),
        changes,
    ),
    Trial(
        "Degrees of freedom of three fits with extreme weights",
        _extreme_weights,
        of(_TUNED, _LEAST_WEIGHT=[0.0, 1e-9, 1e-3], _GREATEST_WEIGHT=[6, 24, np.inf]),
        means,
    ),
    Trial("The df of 200 exact laws", _errors_of_the_rule, of(_TUNED, "_NODES"), errors, _RULES),
    Trial(
        "Log multipliers of 8 contrasts, with 60 coefficients and 40,000 rows",
        partial(_log_critical_values, 40_000, 60, 8),
        of(f"{_FOLDER}.leverages", _DETAILED_PER_PARAMETER=[100, 10**6]),
        changes,
        SECONDS,
    ),
    Trial(
        "Log multipliers of 2,000 contrasts, with 30 coefficients and 5,000 rows",
        partial(_log_critical_values, 5000, 30, 2000),
        of(f"{_FOLDER}.jackknife", _AMPLE_DF=[np.inf]),
        changes,
        SECONDS,
    ),
]
