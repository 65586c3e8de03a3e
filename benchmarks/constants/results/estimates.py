"""Trials for `_results/estimates/`, which judges estimates and explains failures."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._results.estimates import adjusted
from statsmodels_elliptical._results.estimates.expansion import Expansion
from statsmodels_elliptical._solver.estimators import adjust
from statsmodels_elliptical._solver.solution import Settings, Solution
from tests.support import formula, line, sleep

from ..solver import local_fits
from ..solver.local_fits import ADJUSTING, Batch
from ..trial import UNCOUNTED, Trial, means, of


@cache
def _adjusted(make: Callable[[], Batch], estimator: str) -> Solution:
    return make().solved(estimator)


def _doubted(make: Callable[[], Batch]) -> np.ndarray:
    """Return the shares of the corrected, reduced and median estimates that get a warning."""
    batch, shares = make(), []
    for estimator in ("bc", "br", "median"):
        good = np.flatnonzero((solution := _adjusted(make, estimator)).converged)
        expansion = Expansion(batch.prepared, batch.ml[good], batch.problem.select(good))
        shares.append(len(expansion.doubts(estimator, solution[good])) / len(good))
    return np.array([shares])


def _brief_reduction() -> np.ndarray:
    """Run mean reduction as `bias_reduced("auto")` does where REML is tried next."""
    batch = local_fits.propagated_series(12)
    settings = Settings("br", adjusted._STEPS_BEFORE_REML, searches=False)
    solution = adjust(batch.problem, batch.ml, settings)
    return np.where(solution.converged, solution.loglike, np.nan)


def _failures() -> list[tuple[str, sme.EllipticalModel]]:
    """Return models that cannot be fitted, each with words from the right explanation."""
    rng, g = np.random.default_rng(0), np.arange(24) // 4
    x = np.append(0, rng.uniform(1, 3, 23))
    fanning = {"y": 3 * rng.normal(size=6)[g] + x**2 * rng.normal(size=24), "x": x, "g": g}
    few = sleep().query("Days < 4 and Subject in [308, 309, 310]")
    unstructured = {"groups": "Subject", "correlation": sme.Unstructured("Days")}
    seen_once = line().assign(f=lambda d: d.f.mask(d.index == 7, "d"))
    return [
        ("reaches 0", formula("y ~ 1 + (1 | g)", fanning, scale="~ x", scale_link="identity")),
        ("becoming singular", formula("Reaction ~ Days", few, **unstructured)),
        ("unbounded", formula("y ~ x + f", seen_once, scale="~ f")),
        ("unbounded", formula("y ~ 1", {"y": [0.0] * 8 + [1, -3]}, family="cauchy")),
        ("unbounded", formula("y ~ 1 + (1 | g)", line().assign(y=lambda d: np.sin(d.g)))),
        ("unbounded", formula("y + z ~ x", line().eval("z = 2*y"))),
        ("running off", formula("y ~ 1", {"y": [-0.5, 0, 0.1, 0.5]}, known_var=1, scale="~ 1")),
    ]


def _explained() -> np.ndarray:
    """Tell for each failure whether its message gives the right cause."""
    return np.array([[words in model.fit().mle_retvals["message"] for words, model in _failures()]])


TRIALS = [
    *(
        Trial(
            f"warnings about {title}",
            partial(_doubted, make),
            of(
                "_results.estimates.expansion",
                "_SKEWED",
                _ALLOWED_FALL=[1, 4, np.inf],
                _HARMLESS=[0, 0.2],
            ),
            means,
            UNCOUNTED,
        )
        for title, make in [
            ("3,000 curves of 10 rows", local_fits.paper_curves),
            ("200 power variances", local_fits.power_variances),
            ("100 series in continuous time", local_fits.timed_series),
        ]
    ),
    Trial(
        "12 bias-reduced series by expectation propagation",
        _brief_reduction,
        of("_results.estimates.adjusted", _STEPS_BEFORE_REML=[12, 100]),
        cost=ADJUSTING,
    ),
    Trial(
        "7 fits that fail for a known cause",
        _explained,
        of(
            "_results.estimates.failures",
            _VANISHED=[0, 1e-9, 1e-3],
            _SHRUNK=[10, 50, np.inf],
            _INFORMATION_LOST=[0, 1e-40, 1e-10],
        )
        | of("_solver.local.climb", _NEARLY_SINGULAR=[0, 1e-6, 0.1]),
        means,
    ),
]
