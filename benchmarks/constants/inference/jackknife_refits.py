"""Trials for `_inference/resampling/deletion.py`: which units are refitted, and how closely."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.method import Fit
from statsmodels_elliptical._inference.resampling import deletion
from statsmodels_elliptical._inference.resampling.jackknife import Jackknife
from tests import lopsided

from ..fits import CURVE, CURVE_START
from ..trial import Trial, calls, changes, errors, of
from .jackknife_data import T4, grouped, one_outlier, single_rows

_DELETION = "_inference.resampling.deletion"
_REFITS = calls("refits", deletion, "changes", lambda fit, members, *_: len(members))


def _small() -> list[Fit]:
    return [grouped(8, 30), grouped(24, 30), single_rows(40, 30, skew=1), single_rows(150, 10)]


def _adjusted() -> list[Fit]:
    return [grouped(8, 20, estimator="br"), grouped(24, 10, estimator="br"), single_rows(40, 20)]


def _large() -> list[Fit]:
    return [grouped(100, 8), grouped(200, 4), grouped(400, 2)]


def _normal() -> list[Fit]:
    return [one_outlier(300, 30)]


def _log_errors(fits: list[Fit], in_study: bool, of_mean: bool = True) -> np.ndarray:
    """Return the logarithms of the jackknife's standard errors, for the mean or for the scale."""
    methods = [Jackknife(fit).for_study() if in_study else Jackknife(fit) for fit in fits]
    found = [each.spread.errors[:, each.fit.traits.of_mean == of_mean] for each in methods]
    return np.log(np.concatenate(found, axis=None))


def _against_refits(
    title: str, fits: Callable[[], list[Fit]], in_study: bool, of_mean: bool, **values: Any
) -> Trial:
    """Return a trial of the relative error in standard errors, against refitting every unit."""

    @cache
    def exact() -> np.ndarray:
        with mock.patch.object(deletion, "affordable", lambda _, clusters: clusters):
            return _log_errors(fits(), False, of_mean)

    def work() -> np.ndarray:
        return _log_errors(fits(), in_study, of_mean) - exact()

    return Trial(title, work, of(_DELETION, **values), errors, _REFITS)


@cache
def _hard_fits() -> list[Any]:
    build = sme.EllipticalModel.from_formula
    rng, x = np.random.default_rng(0), np.geomspace(0.5, 100, 14)
    models = [build("y ~ x + (x | g)", lopsided.groups(k, slope=1), family=T4) for k in range(10)]
    for _ in range(10):
        data = {"x": x, "y": 1 + 7 / (1 + 0.1 * x**1.3) + 0.3 * rng.standard_t(4, 14)}
        models.append(build(CURVE, data, family=T4, start=CURVE_START))
    return [model.fit().bias_reduced("median")._fit() for model in models]


_TOLERANCES = [replace(deletion.NEARBY, tol=tol) for tol in (1e-8, 1e-4)]
TRIALS = [
    _against_refits(
        "Errors of the coefficients, in a study of 100 fits with wild rows",
        _small,
        in_study=True,
        of_mean=True,
        _TRUSTED_LEVERAGE=[0.025, 0.1, 0.2, np.inf],
        _TRUSTED_SQUARED_STEP=[0.5, np.inf],
        _MOST_FORCED_REFITS=[0, 10, 40],
    ),
    _against_refits(
        "Errors of a scale model's coefficients, in a study of 30 normal fits with one outlier",
        _normal,
        in_study=True,
        of_mean=False,
        _TRUSTED_SQUARED_STEP=[0.5, 2.0, np.inf],
    ),
    _against_refits(
        "Errors of the coefficients, in 14 fits to 100 to 400 groups with wild rows",
        _large,
        in_study=False,
        of_mean=True,
        FEW_UNITS=[0, 100],
    ),
    *(
        Trial(
            f"Log standard errors of {title}, at tolerances of 1e-8 and 1e-4",
            partial(lambda fits: _log_errors(fits(), False), fits),
            of(_DELETION, NEARBY=_TOLERANCES),
            changes,
        )
        for title, fits in [("50 fits with wild rows", _adjusted), ("20 hard fits", _hard_fits)]
    ),
]
