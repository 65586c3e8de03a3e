"""Trials for the search over variances and correlations, in `_solver/search/`.

The seeds are those, among the first 60 to 300 of a design, on which one climb from the automatic
start ends at a lower maximum. The comments call such data sets *hard*. The 80 *lopsided* fits
are 40 hard ones and 40 meta-analyses under t(2).
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._solver.solution import Settings
from tests import lopsided

from ..fits import fitted, together
from ..trial import Trial, of

_VARIANCES = {
    "meta-analysis": (3, 6, 10, 14, 24, 26, 42, 86, 95, 113, 129, 161, 181, 182, 187, 215, 228),
    "random intercept": (35, 85, 112, 200, 281),
    "random slope": (31, 42, 104, 114, 166, 280, 292),
    "nested": (18, 35, 39, 123, 137, 141, 142, 206, 223),
    "crossed": (35, 85),
}
_CORRELATIONS = {
    "CAR1": (65, 152, 168),
    "ARMA(1, 1)": (17, 22, 23, 35, 88),
    "spherical": (4, 51, 75),
    "gaussian, nugget": (4, 5, 10, 17, 60),
    "CAR1, intercept": (41, 65),
    "spherical, intercept": (20, 28),
}


def _designs(seeds: Mapping[str, Iterable[int]], **more: Any) -> Callable[[], np.ndarray]:
    """Return the work of fitting designs of `tests/lopsided.py` to the data of these seeds."""

    def work() -> np.ndarray:
        found = []
        for name, own in seeds.items():
            draw, text, keywords, _ = (lopsided.DESIGNS | lopsided.CORRELATED)[name]
            found.append(fitted(text, map(draw, own), **keywords, **more))
        return np.concatenate(found)

    return work


_variances = together(_designs(_VARIANCES), _designs({"meta-analysis": range(40)}, family="t(2)"))


def _written_variance() -> list[float]:
    """Fit hard meta-analyses whose variance is an expression, from a start of 0."""
    build, start = sme.EllipticalModel.from_expressions, {"m": 0, "t": 0}
    models = (
        build(lopsided.studies(seed), {"y": "m"}, [["t + v"]], start, bounds={"t": (0, None)})
        for seed in [*_VARIANCES["meta-analysis"][:10], 0, 1, 2, 4, 5, 7, 8, 9, 11, 12]
    )
    return [model.fit().llf for model in models]


def _log_variance() -> np.ndarray:
    """Fit meta-analyses whose variance is on the log scale, so that a run to 0 never ends."""
    return fitted("y ~ 1", map(lopsided.studies, range(100)), known_var="v", scale="~ 1")


def _held_far() -> np.ndarray:
    """Hold the first coefficient of an AR(2) or MA(2) where the second must make room for it."""
    sets = [lopsided.series(seed) for seed in range(10)]
    sets = [data.assign(t=data.groupby("g").cumcount()) for data in sets]
    cases = (sme.ARMA(2, 0), "phi1"), (sme.ARMA(0, 2), "theta1")
    found = [
        fitted("y ~ x", sets, groups="g", correlation=structure, fixed={name: 1.95})
        for structure, name in cases
    ]
    return np.concatenate(found)


TRIALS = [
    Trial(
        "80 lopsided fits of variances",
        _variances,
        of(
            "_solver.search.short_runs",
            _CLOSE=(0.0, 1.0),
            _NEGLIGIBLE_STEP=(0.0, 3.0, np.inf),
            _TOL=(1e-8,),
            _MOST_PASSES=(20,),
        )
        | of("_solver.search.single_peak", _DECISIVE=(-8.0, 0.0))
        | of("_solver.search.contest", CLEARLY=(1e-6, 0.1))
        | of(
            "_solver.starts.variance_ranges",
            RUNG=(2.5, 10.0),
            MOST_RUNGS=(3, 100),
            _LEAST_SPAN=(1.5, 100.0),
        ),
    ),
    Trial(
        "a random slope under t(3) whose higher maximum is elusive",
        lambda: fitted("y ~ x + (x | g)", [lopsided.elusive_slopes()], family="t(3)"),
        of("_solver.starts.variance_ranges", _FEW_AXES=(0,), RUNG=(10.0,)),
    ),
    Trial(
        "20 hard fits of correlations",
        _designs(_CORRELATIONS),
        of(
            "_solver.search.line_peaks",
            _MOST_PEAKS=(1, 100),
            _FLAT=(0.0,),
            _DEPTH_BELOW_BEST=(1.0,),
        )
        | of("_solver.search.short_runs", _MOST_PASSES=(10, 300)),
    ),
    Trial(
        "100 meta-analyses with a log variance",
        _log_variance,
        of("_solver.search.other_scales", _UNFINISHED=(0.0, np.inf)),
    ),
    Trial(
        "REML for a series with an unfinished run just above its maximum",
        _designs({"CAR1, intercept": (115,)}, estimator="reml"),
        of("_solver.search.contest", _WORTH_FAILING=(0.0, 0.005, 0.025)),
    ),
    Trial(
        "20 meta-analyses written as expressions",
        _written_variance,
        of("_solver.starts.variance_ranges", _SPAN_WITHOUT_RESIDUALS=(10.0, 100.0, 1e6)),
    ),
    Trial(
        "20 series with a coefficient held at 1.95",
        _held_far,
        of(
            "_solver.starts.held_start",
            _STAGES=(6, 12, 100),
            _SHORT_FIT=(Settings(maxiter=0), Settings(maxiter=16, tol=1e-3)),
        ),
    ),
]
