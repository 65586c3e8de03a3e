"""Trials for the user's own functions: their numerical derivatives, and the checks on them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

import statsmodels_elliptical as sme
from statsmodels_elliptical._formula.expressions.derivatives import CompiledRule
from statsmodels_elliptical._formula.expressions.expression import Expression
from statsmodels_elliptical._formula.expressions.supplied import SuppliedFunction

from ..trial import Trial, calls, errors, means, of

_Z = np.linspace(-3, 3, 25) + 0.01
_PEAK = "exp(-((x - a)/b)**2/2)"
#: Curves in the parameters a and b, with the values of x, a and b.
_CURVES = [
    *((_PEAK, a + 2 * _Z, a, 2.0) for a in (0.0, 3.0, 2000.0)),
    ("expit((x - a)/b)", 1.7e9 + 60 * _Z, 1.7e9, 60.0),  # Unix time
    ("1000 + tanh((x - a)/b)", _Z, 0.1, 1.0),
    ("a*x/(b + x)", np.exp(_Z), 200.0, 0.1),
    ("exp(-a*x**b)", 1e5 * np.exp(_Z), 1e-6, 1.2),
    ("1/(1 + (x/a)**b)", 1e-9 * np.exp(_Z), 1e-9, 3.0),
    ("sin(a*x + b)", 50 * _Z, 6.3, 0.5),
]
#: Curves with a parameter that is far smaller than the distance over which it matters.
_NEAR_ZERO = [
    *((_PEAK, 2 * _Z, a, 2.0) for a in (1e-20, 1e-12, 1e-4)),
    ("exp(-a*x - b*x**2)", _Z + 3, 0.5, 1e-6),
    ("exp(-a*x - b)", 1e12 * (_Z + 3), 1e-17, 0.5),
]
#: Curves that are given no value where a is negative, at a = 0.
_EDGE_STEP = [(text, _Z + 3.1, 0.0, 0.7) for text in ("exp(-a*x - b)", "x/(a + b + x)", "b*x**a")]
_ROWS = calls("rows", SuppliedFunction, "of_rows", lambda self, arguments: arguments.shape[1])


# Numerical derivatives, against SymPy's.


def _errors_of(text: str, x: np.ndarray, a: float, b: float, edge: bool) -> tuple[float, float]:
    """Return the worst errors of first and of second derivatives, relative to their largest."""
    expression = Expression(text, ("x", "a", "b"))

    def function(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        values = expression.evaluate({"x": x, "a": a, "b": b})
        return np.where(edge & (a < 0), np.nan, values)

    rule = CompiledRule.of(expression, ("a", "b"), ("x",))
    _, first, second = rule([np.full((1, 1, 1), each) for each in (a, b)], [x[None, None]], 2)
    found = SuppliedFunction("f", function).at(a, b, x)

    def error(which: tuple[int, ...], exact: np.ndarray) -> float:
        numerical = found.derivative(*np.bincount(which, minlength=3).tolist())
        return np.abs(numerical - exact).max() / np.abs(exact).max()

    return (
        np.max([error((j,), exact) for j, exact in enumerate(first)]),
        np.max([error(pair, exact) for pair, exact in second.items()]),
    )


def _errors(curves: list[Any], edge: bool = False) -> np.ndarray:
    return np.array([_errors_of(*curve, edge) for curve in curves])


def _solved(t: np.ndarray, a: np.ndarray, k: np.ndarray, rtol: float) -> np.ndarray:
    """Solve logistic growth for all rows at once, in a time that is rescaled to end at 1."""
    rise = integrate.solve_ivp(
        lambda _, y: t * k * y * (1 - y / a), (0, 1), 0.1 * a, rtol=rtol, atol=1e-3 * rtol
    )
    return rise.y[:, -1]


def _ode_errors() -> np.ndarray:
    t = np.linspace(0.1, 30, 25)
    found = SuppliedFunction("f", functools.partial(_solved, rtol=1e-8)).at(t, 5.0, 1.0)
    return found.derivative(0, 0, 1) - 45 * t * np.exp(-t) / (1 + 9 * np.exp(-t)) ** 2


def _by_order(present: np.ndarray, results: np.ndarray) -> str:
    worst, typical = results.max(axis=0), np.median(results, axis=0)
    return "; ".join(
        f"order {k + 1}: worst {worst[k]:.1g}, median {typical[k]:.1g}" for k in (0, 1)
    )


# The check that a function treats each row alone.


def _is_refused(build: Callable[[], Any]) -> bool:
    try:
        build()
    except ValueError:
        return True
    return False


def _mixing() -> np.ndarray:
    """Build models from three ODE solvers, and then from three functions that mix rows."""
    functions = [
        *(functools.partial(_solved, rtol=rtol) for rtol in (1e-3, 1e-6, 1e-10)),
        lambda t, a, k: a * np.tanh(k * t / t.mean()),
        lambda t, a, k: a * np.tanh(k[0] * t),
        lambda t, a, k: a * np.tanh(k * t) + 0.001 * np.cumsum(t) / len(t),
    ]
    found = []
    for rng in map(np.random.default_rng, range(20)):
        data = pd.DataFrame({"t": np.sort(rng.uniform(0, 8, 100)), "y": rng.normal(size=100)})
        build = functools.partial(
            sme.EllipticalModel.from_formula,
            "y ~ f(t, a, k)",
            data,
            start={"a": rng.uniform(1, 10), "k": rng.uniform(0.2, 2)},
        )
        found.append([_is_refused(functools.partial(build, functions={"f": f})) for f in functions])
    return np.array(found)


# The check of the derivatives that are given to `from_functions`.


def _logistic_model(seed: int, factor: float, second_only: bool) -> Callable[[], Any]:
    """Return a builder of a curve on a random scale, with its derivatives times `factor`."""
    level, middle, width = 10 ** np.random.default_rng(seed).uniform([-2, -6, 0], [6, 3.3, 1])
    x = middle + width * _Z

    def mean(p: np.ndarray) -> np.ndarray:
        return p[0] + np.tanh((x - p[1]) / width)

    def jac(p: np.ndarray) -> np.ndarray:
        slope = -1 / width / np.cosh((x - p[1]) / width) ** 2
        return np.column_stack([np.ones(len(x)), factor * slope, 0 * x])

    def hess(p: np.ndarray) -> np.ndarray:
        z, second = (x - p[1]) / width, np.zeros((len(x), 3, 3))
        second[:, 1, 1] = -2 * factor * np.tanh(z) / (width * np.cosh(z)) ** 2
        return second

    given = {"mean_hess": hess} if second_only else {"mean_jac": jac}
    return lambda: sme.EllipticalModel.from_functions(
        _Z, mean, lambda p: p[2], [level, middle, 1.0], **given
    )


def _wrong_derivatives() -> np.ndarray:
    cases = [(1.0, False), (1.01, False), (2.0, False), (1.0, True), (2.0, True)]
    return np.array(
        [[_is_refused(_logistic_model(k, *case)) for case in cases] for k in range(100)]
    )


_DIFFERENCES = "_formula.expressions.differences"
TRIALS = [
    Trial(
        "Derivatives of 14 curves",
        lambda: _errors(_CURVES + _NEAR_ZERO),
        of(
            _DIFFERENCES,
            _FIRST_STEP=(2.0**-12, 2.0**-4),
            _LONGEST_STEP=(2.0**-8, 1.0, np.inf),
            _MAX_ROUGHNESS=(1e-6, 1e-2),
            _MIN_CHANGE=(0.0, 1e-6, 1e-3),
            _TARGET_CHANGE=(4e-4, 4e-2, np.inf),
            _NOISE_ROUGHNESS=(0.1, np.inf),
            _MAX_TRIALS=(7, 8, 9, 20),
        ),
        _by_order,
        _ROWS,
    ),
    Trial(
        "The derivative of an ODE's solution at an rtol of 1e-8",
        _ode_errors,
        of(_DIFFERENCES, _NOISE_ROUGHNESS=(0.0, 1e-3, 1e-1)),
        errors,
        _ROWS,
    ),
    Trial(
        "Derivatives of 3 curves at the edge of their domain",
        lambda: _errors(_EDGE_STEP, edge=True),
        of(_DIFFERENCES, _EDGE_STEP=(2.0**-14, 2.0**-6, 1.0)),
        _by_order,
        _ROWS,
    ),
    Trial(
        "Refusals of 20 ODEs at each rtol of 1e-3, 1e-6, 1e-10, and of 20 of each mixing function",
        _mixing,
        of("_formula.expressions.supplied", _MIXING_TOLERANCE=(1e-8, 1e-6, 1e-2))
        | of("_recipes.nonlinear_parameters", _TRIED_ROWS=(2, 5, 100)),
        means,
        _ROWS,
    ),
    Trial(
        "Refusals of 100 first derivatives times 1, 1.01 and 2, and second ones times 1 and 2",
        _wrong_derivatives,
        of(
            "_recipes.kinds.user_functions",
            _DISAGREEMENT=(1e-5, 1e-1),
            _NOISE_MARGIN=(0, 3, 300, 3000),
        ),
        means,
    ),
]
