"""Trials for nonlinear means: guessed starts, named curves and breakpoints."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_elliptical._formula.curves.catalogue import CURVES
from statsmodels_elliptical._formula.expressions.tree import NUMERIC
from statsmodels_elliptical._solver.solution import Settings

from ..fits import fitted
from ..trial import SECONDS, Trial, changed, of

#: Means that are hard to start, most of them after NIST's reference problems. Each has its true
#: parameters, the range of x, and the standard deviation of its errors.
_WRITTEN = {
    "a*(x**2 + x*b)/(x**2 + x*c + d)": ((0.19, 0.19, 0.12, 0.14), (0.06, 2), 0.003),
    "a*exp(b/(x + c))": ((0.0056, 6181, 345), (50, 125), 2.6),
    "a + b*exp(-x*c) + d*exp(-x*e)": ((0.38, 1.9, 0.013, -1.5, 0.022), (0, 320), 0.0014),
    "a/b*exp(-0.5*((x - c)/b)**2)": ((1.55, 4.1, 451), (420, 500), 0.007),
    "a/(1 + exp(b - c*x))**(1/d)": ((700, 5.3, 0.76, 1.3), (1, 15), 10),
    "exp(a*exp(b*x**c))": ((5.5, -0.0066, 0.6), (500, 2700), 1),
    "a*exp(-b*x)*cos(c*x + d)": ((3, 0.2, 2.2, 0.5), (0, 10), 0.2),
    "a*exp(-((x - b)/c)**2) + d*exp(-((x - e)/f)**2)": ((10, 110, 23, 7, 160, 19), (1, 250), 0.3),
}
#: The parameters of named curves, for doses from 0.1 to 20.
_NAMED = {
    "SSasymp": (8, 1, -1),
    "SSasympOff": (8, -1, 0.5),
    "SSbiexp": (6, 0.5, 3, -2),
    "SSfpl": (1, 8, 6, 1.5),
    "SSgompertz": (8, 4, 0.7),
    "SSlogis": (8, 6, 1.5),
    "SSweibull": (8, 7, -2, 1.5),
    "LL4": (1.5, 1, 8, 2),
}


def _written_sets(text: str, count: int, rows: int = 25) -> list[pd.DataFrame]:
    """Return data for one of `_WRITTEN`, whose ranges of x differ a little."""
    (true, (low, high), noise), sets = _WRITTEN[text], []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        x = np.linspace(low, high * rng.uniform(0.97, 1.3), rows)
        mean = pd.eval(text, local_dict=dict(zip("abcdef", true, strict=False), x=x))
        sets.append(pd.DataFrame({"x": x, "y": rng.normal(mean, noise)}))
    return sets


def _written(factor: float | None, count: int = 4) -> np.ndarray:
    """Fit `_WRITTEN` with no start, or from values too large and too small by `factor`."""
    found = []
    for text, (true, _, _) in _WRITTEN.items():
        start = {
            "abcdef"[k]: factor and value * factor ** (-1) ** k for k, value in enumerate(true)
        }
        found.append(fitted(f"y ~ {text}", _written_sets(text, count), start=start))
    return np.concatenate(found)


def _named(rows: int) -> np.ndarray:
    rng, x, found = np.random.default_rng(0), np.geomspace(0.1, 20, rows), []
    for name, true in _NAMED.items():
        y = rng.normal(CURVES[name].value(NUMERIC, x, *true), 0.2)
        text = f"y ~ {name}(x, {', '.join(CURVES[name].parameters)})"
        found.append(fitted(text, [pd.DataFrame({"x": x, "y": y})]))
    return np.concatenate(found)


def _with_fewest_candidates() -> np.ndarray:
    with changed("_solver.starts.initial.WORK_BUDGET", 0):
        return _written(None)


def _sums() -> np.ndarray:
    rng, x, sets = np.random.default_rng(0), np.linspace(0, 20, 40), []
    for _ in range(10):
        first = 4 / (1 + np.exp((rng.uniform(3, 9) - x) / rng.uniform(0.4, 1.2)))
        second = 3 / (1 + np.exp(rng.uniform(12, 17) - x))
        sets.append(pd.DataFrame({"x": x, "y": rng.normal(first + second, 0.1)}))
    return fitted("y ~ SSlogis(x, a, m, s) + SSlogis(x, b, n, t)", sets)


def _sigmoids(anywhere: bool) -> np.ndarray:
    """Fit sigmoids on inputs that are spaced evenly or geometrically.

    Their midpoints lie at one of the inputs, or for half of them `anywhere` in the range.
    """
    rng, sets = np.random.default_rng(0), []
    for x in [np.linspace(0, 20, 20), np.geomspace(0.05, 20, 20)] * 100:
        middle = rng.choice(x[3:-2])
        middle = rng.choice([middle, rng.uniform(4, 18)]) if anywhere else middle
        y = 1 + 7 / (1 + np.exp((1 - x / middle) / 10 ** rng.uniform(-1, -0.4)))
        sets.append(pd.DataFrame({"x": x, "y": rng.normal(y, 0.2)}))
    return fitted("y ~ SSfpl(x, a, b, m, s)", sets)


def _large_curve(rows: int) -> np.ndarray:
    """Fit one of `_WRITTEN` to many rows, with no start."""
    text = "a/(1 + exp(b - c*x))**(1/d)"
    return fitted(f"y ~ {text}", _written_sets(text, 1, rows), start=dict.fromkeys("abcd"))


def _sticks(
    text: str, rows: int, count: int, family: str = "normal", **start: Any
) -> Callable[[], np.ndarray]:
    """Return the work of fitting lines with faint bends, as many as `text` has breakpoints."""

    def work() -> np.ndarray:
        rng, sets = np.random.default_rng(0), []
        for _ in range(count):
            x, places = rng.uniform(0, 10, rows), rng.uniform(2, 8, (text.count("max"), 1))
            bends = rng.normal(0, 3 / rows**0.5, len(places)) @ np.maximum(x - places, 0)
            sets.append(pd.DataFrame({"x": x, "y": rng.normal(0.2 * x + bends, 0.5)}))
        return fitted(text, sets, start=dict.fromkeys("abc") | start, family=family)

    return work


_STICK = "y ~ a + b*x + c*maximum(x - k, 0)"

TRIALS = [
    Trial(
        "32 hard curves with no start",
        lambda: _written(None),
        of(
            "_solver.search.nonlinear",
            _GUESS_STEPS=(25, 300),
            _FEW_GUESSES=(3,),
            _MANY_GUESSES=(0,),
        )
        | of("_solver.starts.initial", _DRAWS=(32, 1600)),
    ),
    Trial(
        "32 hard curves from starts that are off by a factor of 3",
        lambda: _written(3.0),
        of("_solver.search.nonlinear", SLOW_STEPS=(5, 50))
        | of("_solver.starts.initial", _SCATTERED=(32, 800)),
    ),
    Trial(
        "8 hard curves from those starts, fitted singly",
        lambda: _written(3.0, 1),
        of("_solver.search.nonlinear", FIRST_STEPS=(20, 300)),
        cost=SECONDS,
    ),
    Trial(
        "32 hard curves with no start, treated as if they were very large",
        _with_fewest_candidates,
        of("_solver.starts.initial", _FEWEST_CANDIDATES=(32,)),
    ),
    Trial(
        "a curve of 10,000 rows with no start",
        lambda: _large_curve(10_000),
        of("_solver.starts.initial", WORK_BUDGET=(10**12,)),
    ),
    Trial(
        "200 sigmoids",
        lambda: _sigmoids(False),
        of(
            "_formula.curves.catalogue",
            _QUANTILES=(np.array([0.5]),),
            _WIDTHS=(np.array([0.07]),),
        ),
    ),
    Trial(
        "200 sigmoids, some of them where the inputs are sparse",
        lambda: _sigmoids(True),
        of("_formula.curves.catalogue", _SHARES=(np.array([0.5]),)),
    ),
    Trial(
        "8 named curves of 20,000 rows",
        lambda: _named(20_000),
        of("_solver.starts.curve_starts", _MOST_ROWS=(30, 20_000)),
        cost=SECONDS,
    ),
    Trial("10 sums of two curves", _sums, of("_formula.curves.self_start", _MIXTURES=(16, 1024))),
    Trial(
        "20 faint breakpoints in 30 rows",
        _sticks(_STICK.replace("k", "exp(k)"), 30, 20, k=1),
        of(
            "_solver.starts.breakpoints",
            _PLACING_STEPS=(1, 3, 50),
            _MOST_OFFERED=(1, 3),
        ),
    ),
    Trial(
        "20 faint breakpoints in 30 rows, under t(2)",
        _sticks(_STICK, 30, 20, "t(2)", k=5),
        of(
            "_solver.starts.breakpoints",
            _ROUGH_FIT=(Settings(maxiter=0), Settings(maxiter=12, tol=0.01)),
        ),
    ),
    Trial(
        "4 faint breakpoints in 500 rows",
        _sticks(_STICK, 500, 4, k=5),
        of("_solver.starts.breakpoints", _MOST_ROWS=(16, 500)),
    ),
    Trial(
        "24 pairs of faint breakpoints in 30 rows",
        _sticks(_STICK + " + d*maximum(x - j, 0)", 30, 24, d=None, k=3, j=7),
        of("_solver.starts.breakpoints", _MOST_JOINT=(1, 150))
        | of("_solver.search.contest", _ROUNDS=(1, 2, 3)),
    ),
]
