"""Trials for the quadrature and the series in `_families/` and `_laws/conditional.py`.

The references are closed forms, in 50 digits where double precision would not do.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import mpmath
import numpy as np
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._families import radial, student, tails
from statsmodels_elliptical._laws import conditional
from tests.test_tails import EXACT

from ..trial import UNCOUNTED, Trial, calls, errors, of
from .quadrature_rules import Labelled, legendre

_POINTS = calls("points", radial.RadialLaw, "_log_density", lambda self, s: np.size(s))
_TAILS = np.array([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6, 1e-9])


class _ByQuadrature(sme.Family):
    """A family that has closed forms, as a user would write it: with only its generator."""

    def __init__(self, known: sme.Family) -> None:
        self.known = known

    def log_g(self, u: np.ndarray, q: int) -> np.ndarray:
        return self.known.log_g(u, q)

    def dlog_g(self, u: np.ndarray, q: int) -> np.ndarray:
        return self.known.dlog_g(u, q)


def _radial_errors(error: Callable[[sme.Family, sme.Family, int], Any]) -> Callable[[], Any]:
    """Return the work of finding one kind of error, for 6 families in 1 to 5,000 dimensions."""
    known = [sme.Normal(), *map(sme.StudentT, (0.5, 4)), *map(sme.PowerExponential, (0.5, 2, 10))]

    def guarded(family: sme.Family, q: int) -> Any:
        try:
            return np.abs(error(_ByQuadrature(family), family, q)).max()
        except ValueError:
            return np.nan

    return lambda: [guarded(family, q) for family, q in product(known, (1, 4, 300, 5000))]


def _moments(ours: sme.Family, known: sme.Family, q: int) -> np.ndarray:
    return np.divide(ours.moments(q), known.moments(q)) - 1


def _quantiles(ours: sme.Family, known: sme.Family, q: int) -> np.ndarray:
    return known.distance_sf(ours.distance_isf(_TAILS, q), q) / _TAILS - 1


def _bounded_moments() -> np.ndarray:
    """Return the errors for Pearson II, whose integrands are singular where its support ends."""
    known = [sme.PearsonII(shape) for shape in (2.5, 3, 6)]
    return np.array([np.abs(_moments(_ByQuadrature(each), each, 1)).max() for each in known])


def _variances() -> list[float]:
    """Return the relative errors of the variance of t, just above 2 df; NaN if called infinite."""
    dfs = np.array([2.02, 2.05, 2.1, 2.5])
    found = np.array([_ByQuadrature(sme.StudentT(df)).variance_factor(1) for df in dfs])
    return np.where(np.isinf(found), np.nan, found * (dfs - 2) / dfs - 1)


def _coordinate_tails() -> np.ndarray:
    """Return the errors of a coordinate's tail, found by integrating over the distance."""
    x, found = np.array([0.01, 0.1, 1, 3, 5]), []
    for df, q in product((1, 4, np.inf), (2, 5, 100)):
        family = sme.StudentT(df)
        family.closed_under_marginals = False
        found.append(family.sf(x, q) - stats.t.sf(x, df))
    return np.ravel(found)


def _next_coordinate() -> np.ndarray:
    """Return the relative errors of a 97.5% quantile of one coordinate given others."""
    u, q = np.array([0.5, 5, 40, 400]), np.array([1, 2, 9, 50])
    return np.ravel(
        [
            sme.Family.conditional_quantile(each, 0.975, u, q)
            / each.conditional_quantile(0.975, u, q)
            - 1
            for each in map(sme.StudentT, (0.5, 4, 100))
        ]
    )


@cache
def _exact_tail(case: int, z: float) -> np.ndarray:
    with mpmath.workdps(50):
        found = mpmath.diffs(
            lambda x: mpmath.log(EXACT[case][1](x)), mpmath.mpf(z), 2, h=mpmath.mpf(z) * 1e-20
        )
        return np.array(list(found), dtype=float) * [1, -1, -1]


def _upper_tails() -> np.ndarray:
    """Return the relative errors of log S, the hazard and its slope, out to the far tails."""
    found = []
    for case, (family, _, points) in enumerate(EXACT):
        if family not in (sme.PowerExponential(0.5), sme.Logistic()):  # their slopes vanish
            for z in np.geomspace(points[0], points[-1], 12):
                with np.errstate(all="ignore"):
                    ours = np.ravel(tails.upper_tail(family, np.array([[z]])))
                found.append(ours / _exact_tail(case, z) - 1)
    return np.ravel(found)


def _far_quantiles() -> np.ndarray:
    """Return the relative errors in log S of the medians beyond limits that are far out."""
    lower, found = np.geomspace(7, 1e4, 12)[:, None], []
    for family in sme.Normal(), sme.StudentT(4), sme.StudentT(300), sme.PowerExponential(3):
        with np.errstate(all="ignore"):
            z = tails.conditional_quantiles(family, lower, np.inf * lower, np.array(0.5))
            start, middle = (tails.upper_tail(family, x).log_sf for x in (lower, z))
        found.append(middle / (start + np.log(0.5)) - 1)
    return np.ravel(found)


def _series() -> np.ndarray:
    """Return the errors of the two functions of t that have series, and of their derivatives."""

    def constant(eta: Any) -> Any:
        return mpmath.log(mpmath.rf(0.5 / eta, 0.5) * mpmath.sqrt(2 * eta))

    found = []
    for x in np.geomspace(1e-4, 0.3, 30):
        ours = student._log_ratio(np.array([x])), student._log_constant(x, 1)
        for own, exact in zip(ours, (lambda t: mpmath.log1p(t) / t, constant), strict=True):
            with mpmath.workdps(50):
                found.append(own.ravel() - np.array(list(mpmath.diffs(exact, x, 2)), dtype=float))
    return np.ravel(found)


def _conditional_scores(rule: str) -> np.ndarray:
    """Return the errors of a row's normal score given its unit, for t written as Pearson VII."""
    z, others, q = np.array(list(product((0.5, 2, 4, 8, 30), (0.5, 5, 60), (2, 6, 50)))).T
    found = []
    for df in (1, 4, 30):
        arguments = z, others + z**2, q.astype(int), getattr(conditional, rule)
        ours, exact = (
            conditional._scores(each, *arguments)
            for each in (sme.PearsonVII(df, df), sme.StudentT(df))
        )
        found.append((ours - exact)[exact < 8])
    return np.concatenate(found)


_RADIAL = "_families.radial"
TRIALS = [
    Trial(
        "Relative errors of the moments of 24 laws",
        _radial_errors(_moments),
        of(
            _RADIAL,
            _RULE=legendre(4, 16),
            _SCAN=[np.linspace(-600, 600, 1201), np.linspace(-60, 60, 1201)],
            _NEGLIGIBLE=(25.0,),
            _TOLERANCE=(1e-6, 1e-14),
            _MAX_SPLITS=(5, 10, 20),
        ),
        errors,
        _POINTS,
    ),
    Trial(
        "Relative errors of the moments of Pearson II",
        _bounded_moments,
        of(_RADIAL, _MAX_SPLITS=(20, 80), _TOLERANCE=(1e-6,), _UNSETTLED=(1e-9, np.inf)),
        errors,
        _POINTS,
    ),
    Trial(
        "Relative errors in the probability of their quantiles, down to 1e-9",
        _radial_errors(_quantiles),
        of(_RADIAL, _NEGLIGIBLE=(25.0,), _LAST_MISS=(1e-2, 1e-10)),
        errors,
        _POINTS,
    ),
    Trial("Variances of t", _variances, of(_RADIAL, _MEAN_DECAY=(5, 10, 40)), errors, _POINTS),
    Trial(
        "Tails of one coordinate",
        _coordinate_tails,
        of("_families.family", _TANH_SINH_GRID=[np.linspace(-3, 3, 16)]),
        errors,
        UNCOUNTED,
    ),
    Trial(
        "Quantiles of one more coordinate",
        _next_coordinate,
        of("_families.family", _QUANTILE_GRID=[np.linspace(0, 20, 1001), np.linspace(0, 10, 1001)]),
        errors,
        UNCOUNTED,
    ),
    Trial(
        "Upper tails of 9 families",
        _upper_tails,
        of(
            "_families.tails",
            _RULE=[Labelled(f"{k} a unit", tails._double_exponential(k)) for k in (6, 24)],
            _LEAST_TRUSTED=(1e-3, 1e-15, 1e-100),
            _ASYMPTOTIC=(1e5, 1e11, np.inf),
            _NORMAL_SERIES=(20, 1e4),
        ),
        errors,
        UNCOUNTED,
    ),
    Trial(
        "Far quantiles of 4 families",
        _far_quantiles,
        of("_families.tails", _QUANTILE_STEPS=(0, 2, 3, 12)),
        errors,
        UNCOUNTED,
    ),
    Trial(
        "The series of t",
        _series,
        of("_families.student", _SERIES_BELOW=(0.002, 0.01, 0.04, 0.1)),
        errors,
        UNCOUNTED,
    ),
    Trial(
        "Conditional scores",
        lambda: _conditional_scores("_FINE_RULE"),
        of("_laws.conditional", _FINE_RULE=[np.arange(-18, 14, 0.6), np.arange(-9, 7, 0.3)]),
        errors,
        UNCOUNTED,
    ),
    Trial(
        "Conditional scores that screen for wild rows",
        lambda: _conditional_scores("_COARSE_RULE"),
        of("_laws.conditional", _COARSE_RULE=[np.arange(-7, 6, 1.6)]),
        errors,
        UNCOUNTED,
    ),
]
