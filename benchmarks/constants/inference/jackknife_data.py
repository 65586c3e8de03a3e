"""Batches of fits to data that need not follow the model, for the trials of the jackknife.

Every true coefficient is 0. The fits are made once, since no constant under trial moves them.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.covariance import default_uncertainty
from statsmodels_elliptical._inference.method import Fit, Method, Options
from statsmodels_elliptical._inference.resampling import replicate
from statsmodels_elliptical._recipes.traits import traits_of

T4, LAPLACE = sme.StudentT(4), sme.PowerExponential(0.5)


def _batch(text: str, rows: pd.DataFrame, y: np.ndarray, estimator: str, **keywords: Any) -> Fit:
    """Fit one model to each of the (count, rows) responses, and keep the fits that converge."""
    model = sme.EllipticalModel.from_formula(text, rows.assign(y=y[0]), **keywords)
    prepared, start = model._prepared, model.fit()._estimate.theta
    blocks = tuple(replace(b, y=y[:, b.rows] * (b.rows >= 0)) for b in prepared.problem.blocks)
    problem = replace(prepared.problem, blocks=blocks)
    found = replicate.refit(problem, start, len(y), list({"ml", estimator}), 1e-8)
    good = np.flatnonzero(found[estimator].converged)
    problem, solution = problem.select(good), found[estimator][good]
    fits = estimator, solution, found["ml"][good], default_uncertainty(problem, solution)
    return Fit(problem.space, problem, traits_of(prepared), *fits, Options())


def _errors(rng: np.random.Generator, shape: tuple[int, int], law: sme.Family | str) -> np.ndarray:
    """Draw from a family; or normal errors, of which 3% are moved by 10 if they are "wild"."""
    if isinstance(law, sme.Family):
        return rng.choice([-1, 1], shape) * np.sqrt(law.sample_distance(1, shape, rng))
    moves = rng.choice([-10, 0, 10], shape, p=[0.015, 0.97, 0.015])
    return rng.normal(size=shape) + moves * (law == "wild")


@cache
def grouped(groups: int, count: int, law: str = "wild", estimator: str = "ml") -> Fit:
    """Return t(4) fits to groups of 3 to 7 rows, half of which are treated."""
    rng = np.random.default_rng(groups)
    g = np.repeat(np.arange(groups), rng.integers(3, 8, groups))
    rows = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "arm": g % 2})
    y = 2 * rng.normal(size=(count, groups))[:, g] + _errors(rng, (count, len(g)), law)
    return _batch("y ~ x + arm + (1 | g)", rows, y, estimator, family=T4)


@cache
def single_rows(
    size: int, count: int, law: sme.Family | str = "wild", family: sme.Family = T4, skew: float = 0
) -> Fit:
    """Return fits of a line. With `skew`, x is log-normal, so a few rows have high leverage."""
    rng = np.random.default_rng(size)
    x = rng.lognormal(0, skew, size) if skew else rng.normal(size=size)
    return _batch(
        "y ~ x", pd.DataFrame({"x": x}), _errors(rng, (count, size), law), "ml", family=family
    )


@cache
def one_outlier(size: int, count: int) -> Fit:
    """Return normal fits with a model for the scale, to rows of which one is out by 10 to 30."""
    rng = np.random.default_rng(size)
    rows, y = pd.DataFrame({"x": rng.normal(size=size)}), rng.normal(size=(count, size))
    y[np.arange(count), rng.integers(size, size=count)] += rng.uniform(10, 30, count)
    return _batch("y ~ x", rows, y, "ml", scale="~ x")


def limits_of_mean(method: Method) -> np.ndarray:
    """Return the (fits, coefficients, 2) limits at 95%."""
    return method.limits(method.parameters.take(np.flatnonzero(method.fit.traits.of_mean)), 0.05)


def coverage_and_length(method: Method) -> np.ndarray:
    """Return, for each fit, whether each coefficient is covered and then each interval's length."""
    lower, upper = np.moveaxis(limits_of_mean(method), 2, 0)
    return np.hstack([(lower <= 0) & (upper >= 0), upper - lower])
