"""Trials for screening, and for the law of the simulated roots, in `_inference/likelihood/`.

Every data set of a few large pools is fitted once. A screen of a random part of a pool then looks
its roots up, and its critical value is compared with that of the whole part, or of the whole pool.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.likelihood import calibration
from statsmodels_elliptical._inference.likelihood.constrained import Targets
from statsmodels_elliptical._inference.likelihood.replications import Pool, roots_of
from statsmodels_elliptical._inference.likelihood.screening import Screen, controls
from statsmodels_elliptical._inference.likelihood.simulated_roots import Tail
from statsmodels_elliptical._inference.method import Fit
from tests import lopsided
from tests.support import line, load

from ...samples import six_groups
from ..trial import Trial, calls, errors, of
from .profile_cases import CRITICAL, parameters

SCREENING = "_inference.likelihood.screening"
CALIBRATION = "_inference.likelihood.calibration"
FITS = calls("fits", Screen, "_take", lambda self, scores, count, *_: max(count, 0))
_SATURATION = {"x": np.arange(1.0, 9), "y": [1.2, 1.7, 3.1, 3.3, 3.6, 4.9, 4.6, 5.3]}


class _Fitted(NamedTuple):
    """The roots of a whole pool, its scores, and the function that turns scores into controls."""

    roots: np.ndarray
    scores: np.ndarray
    controls: Any


def fit_of(text: str, data: Any, **keywords: Any) -> Fit:
    """Fit a model, and return what a method of inference is given."""
    return sme.EllipticalModel.from_formula(text, data, **keywords).fit()._method.fit


def pool_roots(fit: Fit, name: str, size: int, settings: Any) -> tuple[Pool, np.ndarray]:
    """Draw data sets at the estimate, and return them with the signed roots of one parameter."""
    targets = Targets.of(fit.problem, fit.ml, parameters(fit, name), np.arange(1))
    pool = Pool(fit.problem, fit.ml.theta, size, 0)
    with np.errstate(all="ignore"):
        roots = roots_of(replace(targets, settings=settings), fit.ml, [pool], [np.arange(size)])
    return pool, roots[0]


def _fitted(fit: Fit, name: str, size: int = 16_000) -> _Fitted:
    pool, roots = pool_roots(fit, name, size, replace(calibration._QUICK, searches=False))
    gradient = parameters(fit, name).at(fit.ml.theta, np.arange(1)).gradient[0]
    of_scores = partial(controls, fit.space, fit.ml.information[0], gradient, fit.traits.of_mean)
    return _Fitted(roots, pool.scores(), of_scores)


@cache
def _pools() -> list[_Fitted]:
    regression = fit_of("y ~ x + z", line(10), family="t(4)")
    studies = fit_of("y ~ 1", lopsided.studies(3), known_var="v")
    rails = fit_of("travel ~ 1 + (1 | Rail)", load("rail"), family="t(4)")
    pairs = [(regression, "x"), (regression, "sigma2"), (studies, "Intercept"), (studies, "sigma2")]
    curve = fit_of("y ~ V*x/(K + x)", _SATURATION, start={"V": 10, "K": 8})
    pairs += [(rails, rails.traits.names[1]), (curve, "K")]
    return [_fitted(*pair) for pair in pairs]


@cache
def _variances() -> list[_Fitted]:
    """Return pools for the variance between a few groups or studies."""
    fits = [
        fit_of("travel ~ 1 + (1 | Rail)", load("rail")),
        fit_of("extra ~ C(group) + (1 | ID)", load("paired_sleep"), family="t(4)"),
        fit_of("yi ~ ablat", load("bcg_trials"), known_var="vi"),
        fit_of("y ~ x + arm + (1 | g)", six_groups()),
    ]
    return [_fitted(fit, fit.traits.names[fit.traits.of_mean.sum()], 12_000) for fit in fits]


@cache
def _awkward_pools() -> list[_Fitted]:
    """Return pools in which fits often fail, or whose roots pile up at a boundary."""
    noisy = _SATURATION | {"y": [1.5, 1.2, 3.4, 2.7, 3.4, 5.4, 4.4, 5.7]}
    curve = fit_of("y ~ V*x/(K + x)", noisy, start={"V": 10, "K": 8}, bounds={"K": (0, None)})
    return [_fitted(curve, "K", 4000), _fitted(curve, "V", 4000), _pools()[3]]


@cache
def _many_variances() -> list[_Fitted]:
    """Return a pool whose Σ has many parameters, each of which gives two controls."""
    data = line(48).assign(g=np.arange(48) // 4, t=np.arange(48) % 4)
    return [
        _fitted(fit_of("y ~ x", data, groups="g", correlation=sme.Unstructured("t")), "x", 3000)
    ]


def _parts(
    pools: list[_Fitted], size: int, count: int, repeats: bool = False
) -> Iterator[tuple[_Fitted, Any, int]]:
    rng = np.random.default_rng(0)
    for pool in pools:
        for k in range(count):
            yield pool, rng.choice(len(pool.roots), size, replace=repeats), (-1) ** k


def _screened(pool: _Fitted, at: np.ndarray, side: int, rough: bool) -> tuple[Any, Any]:
    screen = Screen(pool.controls(pool.scores[at]), side, rough)
    for choose in (screen.first, screen.second):
        chosen = choose()
        screen.roots[chosen] = pool.roots[at][chosen]
    return screen.sample()


def _critical(roots: np.ndarray, weights: Any, deviate: float) -> float:
    good = ~np.isnan(roots)
    return Tail(roots[good], (weights * good)[good], calibration._SPARSE).critical(deviate)


def _errors(
    pools: Any = _pools,
    deviate: float = CRITICAL,
    size: int = 1999,
    count: int = 30,
    rough: bool = False,
    aimed: bool = True,
    whole: bool = False,
) -> list[float]:
    """Return the errors of screened critical values, from those of the part or the `whole` pool."""
    found = []
    for pool, at, side in _parts(pools(), size, count, repeats=whole):
        roots, weights = _screened(pool, at, side * aimed, rough)
        exact = _critical(side * (pool.roots if whole else pool.roots[at]), 1.0, deviate)
        found.append(_critical(side * roots, weights, deviate) - exact)
    return found


def _errors_at_upper_limits() -> list[float]:
    """Return the errors in the lower tail of a variance's root, which sets its upper limit."""
    return _errors(_variances, size=7999, count=40)[1::2]


def _errors_by_side(deviate: float) -> list[float]:
    return _errors(deviate=deviate, count=16, aimed=deviate > calibration._CENTRAL)


def _errors_by_size() -> list[float]:
    return _errors(size=calibration._SCREENED_FOR_UPPER_LIMIT, count=50, whole=True)


def _tail_errors(deviate: float, rough: bool = False) -> list[float]:
    """Return errors far out in the tail, where the law is known: that of a t with 7 df."""
    pool, chance = _normal_regression(), stats.norm.sf(deviate)
    exact = np.sqrt(10 * np.log1p(stats.t.isf(chance, 7) ** 2 / 7))
    found = []
    for _, at, side in _parts([pool], 1999, 60):
        roots, weights = _screened(pool, at, side, rough and deviate > calibration._REMOTE)
        found.append(_critical(side * roots, weights, deviate) / exact - 1)
    return found


@cache
def _normal_regression() -> _Fitted:
    return _fitted(fit_of("y ~ x + z", line(10)), "x")


TRIALS = [
    Trial(
        "Screened critical values of 6 small models, less those from fitting every data set",
        _errors,
        of(
            SCREENING,
            "_LEAST_FITTED",
            _FIRST_LAW=[(0, 1), (1.9, 0.6)],
            _SECOND_LAW=[(0, 1), (1.3, 0.9)],
            _FIRST_SIZE=[24, 80],
            _PER_VARIANCE=[0, 1200],
            _MOST_FITTED=[120, 1999],
            _NEIGHBOURS=[1, 12, 40],
            _RIDGE=[1e-8, 1],
            _REORDERINGS=[0, 1, 8],
        ),
        errors,
        FITS,
    ),
    Trial(
        "Screened critical values of a model with many controls",
        lambda: _errors(_many_variances, count=60),
        of(SCREENING, _PER_CONTROL=[0, 6]),
        errors,
        FITS,
    ),
    Trial(
        "Rough screens of 3 awkward models",
        lambda: _errors(_awkward_pools, count=40, rough=True),
        of(SCREENING, _ROUGH_SUCCESSES=[0, 1], _ROUGH_REACH=[0, np.inf]),
        errors,
        FITS,
    ),
    Trial(
        "Screened critical values, less those of 16,000 data sets",
        _errors_by_size,
        of(CALIBRATION, _SCREENED_FOR_UPPER_LIMIT=[1999]),
        errors,
        FITS,
    ),
    *(
        Trial(
            f"Screened critical values at a deviate of {deviate}",
            partial(_errors_by_side, deviate),
            of(CALIBRATION, _CENTRAL=[other]),
            errors,
            FITS,
        )
        for deviate, other in [(0.3, 0), (0.8, 0), (1.3, np.inf)]
    ),
    *(
        Trial(
            f"Relative errors of critical values at a deviate of {deviate}",
            partial(_tail_errors, deviate, True),
            of(CALIBRATION, _SPARSE=[0, 20], _REMOTE=[0 if deviate < 5 else np.inf])
            | of("_inference.likelihood.simulated_roots", _SLOPE_BETWEEN=[(0, 1), (1.5, 2.5)]),
            errors,
            FITS,
        )
        for deviate in (3.3, 5.5)
    ),
    Trial(
        "Screened critical values for the upper limits of 4 variances",
        _errors_at_upper_limits,
        of(SCREENING, _REORDERINGS=[0, 8]),
        errors,
        FITS,
    ),
]
