"""Trials for the two searches for a group's most likely effects, where these enter a curve."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine import modes
from statsmodels_elliptical._engine.likelihood import Evaluation
from tests.support import load

from ...samples import decays
from ..trial import Trial, calls, changes, of
from .quadrature import ROW_VALUES

_NEWTON_STEPS = calls("steps", modes, "_newton_step", lambda effects, L, *_: len(L))
_ORAL = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
_GROWTH = "circumference ~ SSlogis(age, Asym, xmid, scal)"


def _waves() -> pd.DataFrame:
    """Return 10 groups of 6 rows on a sine curve, each with a phase of its own."""
    rng, g = np.random.default_rng(0), np.arange(60) // 6
    t = rng.uniform(0, 2, 60)
    y = 3 * np.sin(t + rng.normal(1, 0.8, 10)[g]) + rng.normal(0, 0.2, 60)
    return pd.DataFrame({"g": g, "t": t, "y": y})


@cache
def _problems(count: int, **keywords: Any) -> list[tuple[Any, np.ndarray]]:
    """Return five models of 40 groups in all, each with `count` poor values of θ.

    The mean's parameters are wrong by about 20%, and the variances by a factor of about 7.
    """
    rng, drug = np.random.default_rng(0), load("theoph").query("Time > 0 and Subject <= 8")
    oral = {"random": "(lKa + lCl || Subject)"}
    following = {**oral, "scale": "s*mu_group", "start": {"s": 0.1}}
    decay = {"random": "(a + k || g)", "start": {"a": 8, "k": 0.5}}
    wave = {"random": "(phase | g)", "start": {"a": 3, "phase": 1}}
    designs = [
        (_ORAL, drug, oral, [-2.5, 0.4, -3.2], [0.4, 0.03, 0.5]),
        (_ORAL, drug, following, [-2.5, 0.4, -3.2], [0.4, 0.03, 0.1]),
        ("y ~ a*exp(-k*t)", decays(9, 4), decay, [10, 0.6], [2, 0.04, 0.1]),
        (_GROWTH, load("orange"), {"random": "(xmid | Tree)"}, [190, 720, 350], [2e4, 100]),
        ("y ~ a*sin(t + phase)", _waves(), wave, [3, 1], [0.6, 0.04]),
    ]
    found = []
    for text, data, options, mean, variances in designs:
        prepared = sme.EllipticalModel.from_formula(text, data, **options, **keywords)._prepared
        spreads = np.repeat([0.2, 2.0], [len(mean), len(variances)])
        poor = np.append(mean, variances) * np.exp(rng.normal(0, spreads, (count, len(spreads))))
        found.append((prepared.problem, prepared.space.working(poor)))
    return found


def _likelihoods(count: int, **keywords: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        points = (Evaluation(*each, 0) for each in _problems(count, **keywords))
        return np.concatenate([point.loglikeobs().ravel() for point in points])


def _with_tiny_scales() -> np.ndarray:
    """Integrate normal rows whose scale follows their curve, and is up to 1e5 times too small."""
    problem, theta = _problems(10, tails="rows")[1]
    theta = theta.copy()
    theta[:, -1] *= np.geomspace(1, 1e-5, len(theta))
    with np.errstate(all="ignore"):
        return Evaluation(problem, theta, 0).loglikeobs().ravel()


def _moves(present: np.ndarray, results: np.ndarray) -> str:
    """Count the groups whose log-likelihood changes visibly, and size the change in the others."""
    change = (results - present)[np.isfinite(results - present)]
    rest = np.abs(change)[np.abs(change) <= 1e-3].max()
    return (
        f"{np.sum(change < -1e-3)} lower, {np.sum(change > 1e-3)} higher, others move by "
        f"{rest:.2g}, {np.sum(~np.isfinite(results))} fail"
    )


def _fit(curve: str) -> np.ndarray:
    """Fit 200 decays. The function `decay` has 12 digits, as if it were found numerically."""
    model = sme.EllipticalModel.from_formula(
        f"y ~ {curve}",
        decays(200, 8),
        random="(a + k || g)",
        start={"a": 8, "k": 0.5},
        functions={"decay": lambda k, t: np.exp(-k * t).round(12)} if "decay" in curve else None,
    )
    return model.fit().params.to_numpy()


_ASCENT = of(
    "_engine.ascent", _FIRST_LIMIT=(1.0, 4.0, 1e6), _SHORTEN=(2, 8), _ALWAYS_TAKEN=(0.0, 1e-2)
)

TRIALS = [
    Trial(
        "4,000 linearised groups at poor values of θ",
        lambda: _likelihoods(100),
        _ASCENT
        | of(
            "_engine.modes",
            _TOLERANCE=(1e-3, 1e-10),
            _TOLERANCE_IF_REWEIGHTED=(1e-5, 1e-12),
            _MOST_STEPS=(25, 50, 400),
            _NOT_CONVERGED=(1e-5, np.inf),
            _MOST_CURVATURE_LOST=(-1e6, 0.5, 1.0),
        ),
        _moves,
        _NEWTON_STEPS,
    ),
    Trial(
        "800 integrated groups at poor values of θ",
        lambda: _likelihoods(20, family="t(4)", tails="rows"),
        _ASCENT | of("_engine.integration.peaks", _TOLERANCE=(0.01, 1.0), _MOST_STEPS=(5, 20, 200)),
        _moves,
        ROW_VALUES,
    ),
    Trial(
        "80 integrated groups with far too small a scale",
        _with_tiny_scales,
        of("_engine.integration.quadrature", _NARROWING=(0.0, 0.01, 0.5)),
        _moves,
        ROW_VALUES,
    ),
    *(
        Trial(
            f"A fit of 200 decays, written as {curve}",
            lambda curve=curve: _fit(curve),
            of("_engine.modes", _TOLERANCE=(1e-10,)),
            changes,
            _NEWTON_STEPS,
        )
        for curve in ("a*exp(-k*t)", "a*decay(k, t)")
    ),
]
