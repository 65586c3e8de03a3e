"""Trials for the linear algebra on many small matrices, and for the repair of a step's matrix."""

from collections.abc import Callable
from functools import cache, partial
from math import inf
from unittest import mock

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples
from statsmodels_elliptical import _stacks
from statsmodels_elliptical._engine import algebra
from tests import lopsided

from ..fits import curves, fitted, slopes, together
from ..trial import SECONDS, Trial, changes, of
from .timed_fits import timed


@cache
def _positive(count: int, size: int) -> np.ndarray:
    factors = np.random.default_rng(0).normal(size=(count, size, 2 * size))
    return factors @ factors.swapaxes(1, 2)


def _whitened(count: int, size: int) -> np.ndarray:
    """Factor and whiten a stack 20 times, as a fit does."""
    matrices = np.ascontiguousarray(_positive(count, size).transpose(1, 2, 0))[None]
    for _ in range(20):
        white = _stacks.sandwich(_stacks.inverse_root(matrices), matrices)
    return white


def _inverted(count: int, size: int) -> np.ndarray:
    for _ in range(20):
        inverses = algebra.invert_information(_positive(count, size))
    return inverses


def _on_matrices(
    work: Callable[[int, int], np.ndarray], count: int, size: int, **values: list[float]
) -> Trial:
    module = "_stacks" if work is _whitened else "_engine.algebra"
    title = f"{count} matrices of size {size}"
    return Trial(title, partial(work, count, size), of(module, **values), changes, SECONDS)


def _held() -> np.ndarray:
    """Fit random slopes with a variance held far from its estimate, as a profile does."""
    sets = [lopsided.groups(seed, slope=1) for seed in range(20)]
    return together(
        *(
            partial(fitted, "y ~ x + (x | g)", sets, family="t(4)", fixed=held)
            for held in ({"sigma2": 4.0}, {"x": 2.0})
        )
    )()


def _identified_by_holding() -> np.ndarray:
    """Fit curves with a redundant factor that is held, so that the Hessian alone is singular."""
    rng, x = np.random.default_rng(0), np.linspace(0, 3, 12)
    sets = [pd.DataFrame({"x": x, "y": 8 * np.exp(-x) + rng.standard_t(2, 12)}) for _ in range(50)]
    start = {"a": 4, "k": 1}
    return fitted("y ~ a*b*exp(-k*x)", sets, start=start, family="t(2)", fixed={"b": 2})


def _with_floor() -> np.ndarray:
    """Do hard fits with the constant's present value as the default of `make_positive`."""
    with mock.patch.object(algebra.make_positive, "__defaults__", (algebra._LEAST_CURVATURE,)):
        return together(slopes, curves, _held)()


TRIALS = [
    *(_on_matrices(_whitened, 2000, size, _LARGEST_WITHOUT_LAPACK=[1]) for size in (2, 5)),
    *(
        timed(
            f"Exchangeable with a log variance, {groups} groups of {size}",
            "y ~ x",
            partial(samples.intercepts, groups, size, size, rho=0.5, spread=0.5),
            of("_stacks", _LARGEST_WITHOUT_LAPACK=[15]),
            reps,
            groups="g",
            scale="~ x",
            correlation=sme.Exchangeable(),
        )
        for groups, size, reps in [(8, 8, 60), (8, 14, 20), (1000, 8, 0)]
    ),
    *(_on_matrices(_whitened, 200, size, _SMALLEST_IN_TURN=[0, inf]) for size in (7, 16, 40)),
    *(_on_matrices(_inverted, count, 6, _FEWEST_SWEPT=[0, inf]) for count in (1, 12, 1000)),
    *(_on_matrices(_inverted, 300, size, _LARGEST_SWEPT=[0, inf]) for size in (10, 20, 40)),
    *(
        timed(
            f"ARMA(1, 1) in {groups} groups of {size}",
            "y ~ x",
            partial(samples.intercepts, groups, size, size, rho=0.5),
            of("_structures.serial", _LAGS_AT_ONCE=[0]),
            groups="g",
            correlation=sme.ARMA(1, 1, "t"),
        )
        for groups, size in [(10, 30), (5, 50)]
    ),
    Trial(
        "50 curves with a redundant factor held",
        _identified_by_holding,
        of("_engine.algebra", _STIFFNESS=[0, 1, 1000]),
    ),
    Trial("40 fits with a parameter held", _held, of("_engine.algebra", _STIFFNESS=[0, 10, 1000])),
    Trial(
        "80 hard fits", _with_floor, of("_engine.algebra", _LEAST_CURVATURE=[1e-6, 0.025, 0.1, 1])
    ),
]
