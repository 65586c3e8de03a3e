"""Trials for the correlation structures: their starts, their bounds, and why their fits fail."""

from collections import Counter
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import statsmodels_elliptical as sme
from statsmodels_elliptical._structures import spatial
from statsmodels_elliptical._structures.correlation.base import NUGGET, Coefficient
from tests import lopsided
from tests.test_nugget import weak_series

from ..fits import fitted, together
from ..trial import UNCOUNTED, Trial, Work, of

_BASE, _AR = "_structures.correlation.base", "_structures.correlation.autoregressive"
_SERIAL, _SPATIAL = "_structures.serial", "_structures.spatial"
_PLACES = ["u", "v"]
_WITH_NUGGETS = [sme.Spatial(_PLACES, kind, nugget=True) for kind in ("exponential", "gaussian")]
formula = sme.EllipticalModel.from_formula


def _sets(seed: int, groups: int, size: int, count: int = 30) -> Iterator[pd.DataFrame]:
    """Yield responses at one set of steps t, times u and places (u, v), so they make one batch.

    Their correlation is anything from none to a long memory, with or without a nugget.
    """
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(size)
    t = rng.choice([1, 1, 1, 2], (groups, size)).cumsum(axis=1).ravel()
    u = rng.exponential(size=(groups, size)).cumsum(axis=1).ravel()
    data = pd.DataFrame({"g": g, "t": t, "u": u, "v": rng.uniform(0, 3, len(g))})
    gaps = cdist(u[:, None], u[:, None])
    for _ in range(count):
        rho, nugget = rng.choice([0, 0.3, 0.6, 0.9, 0.97]), rng.choice([0, 0.2, 0.5, 0.8])
        sigma = (1 - nugget) * rho**gaps * (g[:, None] == g) + nugget * np.eye(len(g))
        yield data.assign(y=np.linalg.cholesky(sigma) @ rng.normal(size=len(g)))


def _fits(correlation: Any, count: int = 30) -> np.ndarray:
    """Fit `count` single series of 20 rows, and as many sets of 8 series of 5."""
    batches = _sets(0, 1, 20, count), _sets(1, 8, 5, count)
    return np.append(*(fitted("y ~ 1", s, groups="g", correlation=correlation) for s in batches))


def _all(*correlations: Any) -> Work:
    return together(*(partial(_fits, each) for each in correlations))


def _nugget_from(start: float) -> Coefficient:
    return NUGGET._replace(limits=NUGGET.limits._replace(start=start))


def _lopsided_exchangeable() -> np.ndarray:
    sets = (lopsided.groups(seed) for seed in range(200))
    return fitted("y ~ x", sets, groups="g", correlation=sme.Exchangeable())


def _reduced_on_a_lattice() -> np.ndarray:
    """Reduce the bias where many pairs of places are exactly the true range apart."""
    places = np.mgrid[:5, :5].reshape(2, -1).T
    h = np.minimum(cdist(places, places) / 3, 1)
    root, rng = np.linalg.cholesky(1 - 1.5 * h + 0.5 * h**3), np.random.default_rng(0)
    data = pd.DataFrame(np.tile(places, (3, 1)), columns=["u", "v"]).assign(g=np.arange(75) // 25)
    sets = [data.assign(y=(rng.normal(size=(3, 25)) @ root.T).ravel()) for _ in range(40)]
    return fitted("y ~ 1", sets, "br", groups="g", correlation=sme.Spatial(["u", "v"], "spherical"))


def _failures(present: np.ndarray, results: np.ndarray) -> str:
    return f"{np.isnan(results).sum()} fail"


def _steps(power: float) -> dict[str, Any]:
    """Return the kinds of spatial correlation with their steps raised to a power."""
    return {name: kind._replace(step=kind.step**power) for name, kind in spatial._KINDS.items()}


def _failing(*correlations: Any) -> Iterator[sme.EllipticalModel]:
    """Yield the models that fail on white noise, alone or with an intercept or a trend by group."""
    rng, data = np.random.default_rng(0), next(_sets(1, 8, 5))
    shapes = [0, 0, 1, data.u - data.u.mean()] * 15
    sets = [data.assign(y=rng.normal(rng.normal(size=8)[data.g] * each)) for each in shapes]
    for correlation in correlations:
        keywords = {"groups": "g", "correlation": correlation}
        for k in np.flatnonzero(np.isnan(fitted("y ~ 1", sets, **keywords))):
            yield formula("y ~ 1", sets[k], **keywords)


def _uncorrelated() -> Iterator[sme.EllipticalModel]:
    """Yield a rare failure of CAR1 with a nugget, which fails on none of the data above."""
    yield formula("y ~ x", weak_series(44)[0], groups="g", correlation=sme.CAR1("t", nugget=True))


_FAILING = {
    "CAR1": _uncorrelated,
    "ARMA": partial(_failing, sme.ARMA(2, 1, "t"), sme.ARMA(0, 3, "t")),
    "spatial": partial(_failing, *_WITH_NUGGETS),
}


@cache
def _failed(family: str) -> list[tuple[Any, np.ndarray]]:
    """Return the stratum and the last values of the correlation's parameters, for failed fits."""
    pairs = ((model._prepared.recipe.grouping.strata[0], model) for model in _FAILING[family]())
    return [(own, model.fit().params.to_numpy()[list(own.at)]) for own, model in pairs]


def _explanations(family: str) -> np.ndarray:
    """Return a code for the explanation of each failed fit: the length of its text, or 0."""
    texts = (own.correlation.trouble(values, own.survey) for own, values in _failed(family))
    return np.array([len(text or "") for text in texts])


def _explained(present: np.ndarray, results: np.ndarray) -> str:
    counts = sorted(Counter(results[results > 0].tolist()).values())
    changed = (results != present).sum()
    return f"of {len(results)} failed fits, {counts} get each explanation; {changed} change"


TRIALS = [
    Trial(
        "240 fits of CAR1 and of three spatial correlations",
        _all(sme.CAR1("u"), *(sme.Spatial(_PLACES, kind) for kind in spatial._KINDS)),
        of(_BASE, _BELOW_TYPICAL=[1, np.inf], _BEYOND_GREATEST=[0.15, 3], _MOST_RANGES=[45, 10**6])
        | of(_SPATIAL, _KINDS=[_steps(0.5), _steps(2)])
        | of(_AR, _CAR1_GRID=[(8.0, 1.2), (4.0, 2.0)], _UNCORRELATED=[1e-3]),
    ),
    Trial(
        "120 fits of AR1 and CAR1 with a nugget",
        _all(sme.AR1("t", nugget=True), sme.CAR1("u", nugget=True)),
        of(
            _AR,
            _RIVAL_NUGGETS=[(), (0.5,), (0.01, 0.7), (0.01, 0.25, 0.5, 0.75, 0.93)],
            _AR1_GRID=[(8.0, 1.5), (2.0, 4.0)],
        ),
    ),
    Trial(
        "120 fits of AR1 with a nugget and of ARMA(1, 1)",
        _all(sme.AR1("t", nugget=True), sme.ARMA(1, 1, "t")),
        of(_BASE, "START_CORRELATION", NUGGET=[_nugget_from(0.05), _nugget_from(0.5)]),
    ),
    Trial(
        "200 exchangeable fits to groups of very unequal sizes",
        _lopsided_exchangeable,
        of("_structures.correlation.linear", _POSITIVE_STARTS=[0, 2, 4, 16]),
    ),
    Trial(
        "120 spatial fits with a nugget",
        _all(*_WITH_NUGGETS),
        of(_SPATIAL, "_RANGES_PER_NUGGET", _RIVAL_NUGGETS=[(), (0.01, 0.5, 0.93)]),
    ),
    Trial(
        "120 fits of ARMA(1, 1) and ARMA(2, 1)",
        _all(sme.ARMA(1, 1, "t"), sme.ARMA(2, 1, "t")),
        of(
            _SERIAL,
            _INVERTIBLE=[1 - 1e-3, 1 - 1e-8, 1.0],
            _RIDGE_ROOTS=[(-0.6, 0.6), tuple(np.linspace(-0.95, 0.95, 12))],
            _BESIDE_RIDGE=[0.2, 0.8],
        ),
    ),
    Trial(
        "40 fits of ARMA(2, 2)",
        partial(_fits, sme.ARMA(2, 2, "t"), 20),
        of(_SERIAL, _HIGHER_START=[0.0, 0.05]),
    ),
    Trial(
        "40 bias-reduced spherical fits on a lattice",
        _reduced_on_a_lattice,
        of(_SPATIAL, _RAMP=[1e-12, 0.001, 0.016]),
        _failures,
    ),
    *(
        Trial(
            f"Failed {family} fits",
            partial(_explanations, family),
            constants,
            _explained,
            UNCOUNTED,
        )
        for family, constants in {
            "CAR1": of(_AR, _NEGLIGIBLE=[1e-8, 0.001, 0.1]),
            "ARMA": of(_SERIAL, _AT_THE_EDGE=[0.9, 0.999], _CANCELS=[0.5, 0.98]),
            "spatial": of(_SPATIAL, _RUNAWAY=[2, 100], _SMALL_NUGGET=[0.005, 0.2]),
        }.items()
    ),
]
