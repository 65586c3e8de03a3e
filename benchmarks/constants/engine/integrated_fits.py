"""Trials for what a fit asks of the quadrature: its tolerances, derivatives and estimated error."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.likelihood import Evaluation, approximation_error
from tests.integrals import case
from tests.support import line, load

from ...samples import wild_rows
from ..fits import fitted, together
from ..trial import SECONDS, Judge, Trial, changed, changes, errors, of, present_value
from .quadrature import ROW_VALUES

_TOLERANCES = "_recipes.groups.independent_rows"
_FEWER_POINTS = {3: (3, 5, 7), 4: (2, 3, 5)}
_MORE_POINTS = {3: (6, 9, 13), 4: (5, 7, 9)}
_ROW_TAILS: dict[str, Any] = {"family": "t(4)", "tails": "rows"}


def _fits(effects: int, count: int) -> np.ndarray:
    """Fit hard data sets of 6 groups, taking each censored row's finite limit as its value."""
    sets = [case(seed, effects).data for seed in range(count)]
    sets = [each.assign(y=each.lower.where(np.isfinite(each.lower), each.upper)) for each in sets]
    return fitted(f"y ~ x + ({['1', 'x'][effects - 1]} | g)", sets, **_ROW_TAILS)


def _model(groups: int, effects: int) -> Any:
    """Return the model of groups of 10 rows under t(4), with random powers of x."""
    terms = ["1", "x", "x + I(x**2)", "x + I(x**2) + I(x**3)"][effects - 1]
    data = wild_rows(groups, 0.5)
    return sme.EllipticalModel.from_formula(f"y ~ x + ({terms} | g)", data, **_ROW_TAILS)


def _ordinary(groups: int, effects: int) -> tuple[Any, np.ndarray]:
    """Return the problem of that model, and a θ near the true one."""
    prepared = _model(groups, effects)._prepared
    D = np.diag([1, 0.25, 0.05, 0.01][:effects])[np.tril_indices(effects)]
    return prepared.problem, prepared.space.working(np.r_[1, 2, D, 1][None])


def _loglike(groups: int, effects: int, tolerance: float | None = None) -> float:
    problem, theta = _ordinary(groups, effects)
    blocks = tuple(replace(b, tolerance=tolerance or b.tolerance) for b in problem.blocks)
    with np.errstate(all="ignore"):
        return Evaluation(replace(problem, blocks=blocks), theta, 0).loglike()[0]


@cache
def _true_loglike(groups: int, effects: int) -> float:
    return _loglike(groups, effects, 1e-7)


def _total_error(groups: int, effects: int) -> Judge:
    return lambda present, results: f"error {results[0] - _true_loglike(groups, effects):.2g}"


def _as_a_million() -> float:
    """Return the log-likelihood of 1,000 groups, with the tolerance of a million groups."""
    with changed(f"{_TOLERANCES}._AGREEMENT", present_value(f"{_TOLERANCES}._AGREEMENT") / 1000):
        return _loglike(1000, 2)


def _share_detected(present: np.ndarray, results: np.ndarray) -> str:
    true = abs(_loglike(1000, 2) - _true_loglike(1000, 2))
    return f"the estimate is {results[0] / true:.0%} of the error"


def _hessian(groups: int, effects: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        return Evaluation(*_ordinary(groups, effects)).hessian().ravel()


def _hessian_of_curves() -> np.ndarray:
    text, random = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "(lKe + lKa + lCl || Subject)"
    model = sme.EllipticalModel.from_formula(text, load("theoph"), random=random, **_ROW_TAILS)
    return np.ravel(model.hessian([-2.5, 0.4, -3.2, 0.02, 0.4, 0.03, 0.2]))


def _singular_hessians() -> np.ndarray:
    """Return the relative errors of Hessians at a singular D, where normal rows give the truth."""
    text, found = "y ~ x + (x | g)", []
    exact = sme.EllipticalModel.from_formula(text, line())
    model = sme.EllipticalModel.from_formula(
        text, line(), family=sme.StudentT(np.inf), tails="rows"
    )
    for D in ([0, 0, 0], [4, 1, 0.25], [0, 0, 0.3]):
        true, H = (np.asarray(each.hessian(np.r_[10, 2, D, 1.5])) for each in (exact, model))
        found.append((H - true) / np.sqrt(np.abs(np.outer(np.diag(true), np.diag(true)))))
    return np.ravel(found)


TRIALS = [
    Trial(
        "20 hard fits with one effect and 6 with two",
        together(lambda: _fits(1, 20), lambda: _fits(2, 6)),
        of("_engine.integration.integrated_kind", _COARSE_TOLERANCE=(0.0, 0.002, 0.16))
        | of("_engine.integration.integrated_stack", _ERROR_SHARE=(0.0, 1.0))
        | of("_engine.integration.integrated_block", _NEGATIVE=(1e-12,)),
        cost=ROW_VALUES,
    ),
    Trial(
        "A fit of 20 groups with three effects",
        lambda: _model(20, 3).fit().llf,
        of("_engine.integration.integrated_kind", _COARSE_TOLERANCE=(0.0, 0.002, 0.05)),
        cost=ROW_VALUES,
    ),
    Trial(
        "The log-likelihood of 10,000 random slopes",
        lambda: _loglike(10_000, 2),
        of(_TOLERANCES, _AGREEMENT=(0.1, np.inf)),
        _total_error(10_000, 2),
        ROW_VALUES,
    ),
    Trial(
        "The log-likelihood of 1,000 random slopes, with the tolerance of a million",
        _as_a_million,
        of(_TOLERANCES, _STRICTEST=(0.0,)),
        _total_error(1000, 2),
        ROW_VALUES,
    ),
    *(
        Trial(
            f"A whole fit of {groups} groups with {effects} effects",
            lambda groups=groups, effects=effects: _model(groups, effects).fit().llf,
            of("_engine.integration.quadrature", _HERMITE_POINTS=(_FEWER_POINTS, _MORE_POINTS)),
            changes,
            ROW_VALUES,
        )
        for groups, effects in ((20, 3), (8, 4))
    ),
    Trial(
        "The estimated error of 1,000 random slopes",
        lambda: approximation_error(*_ordinary(1000, 2)),
        of("_engine.integration.integrated_kind", _STRICTER=(2, 200)),
        _share_detected,
        ROW_VALUES,
    ),
    Trial(
        "Hessians at a singular D",
        _singular_hessians,
        of("_engine.integration.integrated_block", _FLOOR=(1e-12, 1e-10, 1e-6, 1e-4)),
        errors,
        ROW_VALUES,
    ),
    Trial(
        "The Hessian of theophylline's curves, with three effects",
        _hessian_of_curves,
        of("_engine.integration.integrals", _NEGLIGIBLE=(0.0,)),
        changes,
        SECONDS,
    ),
    Trial(
        "The Hessians of 10,000 groups with one effect, 2,000 with two and 100 with three",
        together(lambda: _hessian(10_000, 1), lambda: _hessian(2000, 2), lambda: _hessian(100, 3)),
        of(
            "_engine.integration.quadrature",
            _VALUES_AT_A_TIME=(30_000, 60_000, 240_000, 10**9),
        ),
        changes,
        SECONDS,
    ),
]
