"""Trials for `_solver/search/`, which looks for the highest of several maxima."""

import numpy as np

import statsmodels_elliptical as sme
from tests import leverage_points, lopsided

from .fits import fitted, slopes, studies, together
from .trial import Trial, of


def _series() -> np.ndarray:
    sets = [lopsided.series(seed) for seed in (2, 35, 73)]
    return fitted("y ~ x", sets, groups="g", correlation=sme.ARMA(1, 1, "t"))


def _leverage() -> np.ndarray:
    sets = [leverage_points.groups_with_leverage(seed) for seed in (27, 38, 81, 97)]
    return fitted(leverage_points.FORMULA, sets, family="t(2)")


TRIALS = [
    Trial(
        "100 lopsided meta-analyses and 20 random slopes",
        together(studies, slopes),
        of("_solver.search.short_runs", "_CLOSE", "_SETTLED", "_SETTLING_PASSES", "_MOST_PASSES")
        | of("_solver.starts.variance_ranges", "RUNG", "_LEAST_SPAN"),
    ),
    Trial(
        "3 ARMA(1, 1) series with several maxima",
        _series,
        of("_solver.search.line_peaks", "_MOST_PEAKS", "_DEPTH", "_DEPTH_BELOW_BEST"),
    ),
    Trial(
        "4 grouped data sets with leverage points",
        _leverage,
        of("_solver.search.other_means", "_REWEIGHTINGS", "_SUBSETS", "_DEPTH"),
    ),
]
