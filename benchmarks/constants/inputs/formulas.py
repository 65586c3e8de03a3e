"""Trials for `_formula/`: the accuracy, time and memory of designs and expressions."""

import functools
import tracemalloc

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._formula.expressions.derivatives import CompiledRule
from statsmodels_elliptical._formula.expressions.expression import Expression
from statsmodels_elliptical._formula.linear.basis import find_basis
from statsmodels_elliptical._formula.r_spellings import Polynomial

from ..trial import SECONDS, Trial, changes, errors, means, of, present_value

_DEGREE = "_formula.r_spellings._MAX_DEGREE"
#: Expressions that cancel where k is tiny, each with a form of it that does not.
_CANCELLING = {
    "(1 - exp(-k*x))/k": "-expm1(-k*x)/k",
    "log(1 + k*x)/k": "log1p(k*x)/k",
    "(x**k - 1)/k": "expm1(k*log(x))/k",
    "(1/(1 + k*x) - 1)/k": "-x/(1 + k*x)",
}


# Designs.


def _far_quadratics() -> np.ndarray:
    """Return how far each basis of 1, x and x² lies from the space that those columns span."""
    steps, found = np.arange(40.0), []
    exact = np.linalg.qr(np.vander(steps - steps.mean(), 3))[0]
    for origin in np.geomspace(1, 1e6, 25).round():
        columns = np.vander(origin + steps, 3, increasing=True).T
        working = find_basis(columns, ["1", "x", "x2"], "the design").apply(columns).T
        found.append(np.abs(working - exact @ (exact.T @ working)).max())
    return np.array(found)


@functools.cache
def _random_design(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(rows, columns + 1))


def _linear_fit(rows: int, columns: int) -> np.ndarray:
    data = _random_design(rows, columns)
    return sme.EllipticalModel(data[:, 0], data[:, 1:]).fit().params


def _copies() -> np.ndarray:
    """Return the peak memory of fits in N x k designs and k x k matrices, as one row."""
    shapes, peaks = np.array([(20_000, 50), (400, 300)]), []
    for rows, columns in shapes.tolist():
        _random_design(rows, columns)
        tracemalloc.start()
        _linear_fit(rows, columns)
        peaks.append(tracemalloc.get_traced_memory()[1] / 8)
        tracemalloc.stop()
    return np.linalg.solve(shapes * shapes[:, 1:], peaks)[None]


def _lost_orthogonality() -> np.ndarray:
    """Return the largest inner product between polynomials, up to the highest degree allowed."""
    x, degree, polynomial = np.arange(100.0), present_value(_DEGREE), Polynomial()
    polynomial.memorize_chunk(x, degree)
    columns = polynomial.transform(x, degree)
    return np.abs(columns.T @ columns - np.eye(degree)).max()


# Expressions.


def _rounding_ratios() -> np.ndarray:
    """Return the estimated size of an expression's rounding error over its true size."""
    x, found = np.linspace(0.5, 10, 20), []
    for text, stable in _CANCELLING.items():
        written, exact = (Expression(each, ("x", "k")) for each in (text, stable))
        rule = CompiledRule.of(written, ("k",), ("x",))
        for k in np.geomspace(1e-14, 1e-6, 25):
            values = {"x": x, "k": k}
            error = np.linalg.norm(written.evaluate(values) - exact.evaluate(values))
            found.append(np.linalg.norm(rule.rounding([k], [x])) / error)
    return np.array(found)


def _least(present: np.ndarray, results: np.ndarray) -> str:
    return f"least {results.min():.2g}, {np.sum(results < 1)} below 1"


def _curves_with_powers() -> np.ndarray:
    rng = np.random.default_rng(0)
    x = rng.uniform(0.1, 10, 200_000)
    y = 8 * np.exp(-(((x - 5) / 2) ** 2)) + 5 * x / (2 + x) + rng.normal(size=len(x))
    text, start = "y ~ a*exp(-((x - m)/s)**2) + v*x/(k + x)", {"m": 4, "s": 1.5, "k": 1.5}
    data = pd.DataFrame({"x": x, "y": y})
    return sme.EllipticalModel.from_formula(text, data, start=start | {"a": 7, "v": 4}).fit().params


_BASIS, _DERIVATIVES = "_formula.linear.basis", "_formula.expressions.derivatives"
TRIALS = [
    Trial(
        "Bases of 25 quadratics with origins up to a million",
        _far_quadratics,
        of(_BASIS, _ILL_CONDITIONED=(0.0, 1e-4, 2.0)),
        errors,
    ),
    Trial(
        "A linear fit of 50,000 rows and 20 columns",
        lambda: _linear_fit(50_000, 20),
        of(_BASIS, _ILL_CONDITIONED=(2.0,)),
        changes,
        SECONDS,
    ),
    Trial(
        "Copies of the design, and of square matrices, in a linear fit",
        _copies,
        of("_formula.linear.size", _DESIGN_COPIES=(), _SQUARE_COPIES=()),
        means,
    ),
    Trial("Polynomials on 100 even points", _lost_orthogonality, {_DEGREE: (60, 80)}, errors),
    Trial(
        "Estimates of 100 rounding errors",
        _rounding_ratios,
        of(_DERIVATIVES, _ROUNDING_TRIALS=(2, 4, 16)),
        _least,
    ),
    Trial(
        "A curve of 200,000 rows",
        _curves_with_powers,
        of(_DERIVATIVES, _MAX_MULTIPLIED_POWER=(0,)),
        changes,
        SECONDS,
    ),
]
