"""Batches of problems that reach the special cases of the local solver.

A trial climbs once from the first start of each. The search for other maxima is left out, since it
would hide a failed climb. Each function takes the number of data sets and the first seed.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import statsmodels_elliptical as sme
from benchmarks import paper_study
from statsmodels_elliptical._engine.problem import Problem
from statsmodels_elliptical._engine.sampling import simulated
from statsmodels_elliptical._recipes.prepared import Prepared
from statsmodels_elliptical._solver.estimators import ADJUSTED_STEPS, adjust
from statsmodels_elliptical._solver.local import steps
from statsmodels_elliptical._solver.local.climb import climb
from statsmodels_elliptical._solver.search.maxima import first_start
from statsmodels_elliptical._solver.solution import Settings, Solution
from tests import lopsided

from ..fits import CURVE, CURVE_START
from ..trial import Work, calls

#: Counts the points at which the solver evaluates its equations.
STEPS = calls("steps", steps, "measure", lambda problem, theta, estimator: len(theta))
#: Counts those of an adjusted estimator alone, and so leaves out the ML fits that it starts from.
ADJUSTING = calls("steps", steps, "measure", lambda _, theta, name: len(theta) * (name != "ml"))


@dataclass
class Batch:
    """Problems of one shape, with their starts and the model of any one of them."""

    problem: Problem
    start: np.ndarray
    prepared: Prepared

    @classmethod
    def of(cls, text: str, sets: Iterable[pd.DataFrame], **keywords: Any) -> "Batch":
        """Join the problems of one model on several data sets."""
        models = [sme.EllipticalModel.from_formula(text, data, **keywords) for data in sets]
        problem = Problem.join([model._prepared.problem for model in models])
        return cls(problem, first_start(problem, len(models)), models[0]._prepared)

    @cached_property
    def ml(self) -> Solution:
        """The ML fits, found once and for all."""
        return self.solved("ml")

    def solved(self, estimator: str) -> Solution:
        """Climb from the starts, or adjust the ML fits."""
        with np.errstate(all="ignore"):
            if estimator == "ml":
                return climb(self.problem, self.start, Settings())
            return adjust(self.problem, self.ml, Settings(estimator, ADJUSTED_STEPS))


def solving(*makers: Callable[[], Batch], estimator: str = "ml") -> Work:
    """Return the work of solving some batches, which gives log-likelihoods; NaN for a failure."""

    def work() -> np.ndarray:
        solutions = [make().solved(estimator) for make in makers]
        return np.concatenate([np.where(s.converged, s.loglike, np.nan) for s in solutions])

    return work


def _generators(count: int, first: int) -> Iterator[np.random.Generator]:
    return (np.random.default_rng(seed) for seed in range(first, first + count))


@cache
def noisy_curves(count: int = 100, first: int = 0) -> Batch:
    """Return logistic curves of 10 rows under t(4), some so noisy that they have no estimate."""
    x = np.geomspace(0.5, 100, 10)
    mean = 1 + 7 / (1 + 0.1 * x**1.3)
    sets = [
        pd.DataFrame({"x": x, "y": mean + rng.uniform(0.1, 0.6) * rng.standard_t(4, 10)})
        for rng in _generators(count, first)
    ]
    return Batch.of(CURVE, sets, start=CURVE_START, family="t(4)")


@cache
def paper_curves(count: int = 3000, first: int = 1) -> Batch:
    """Return the paper's curves of 10 rows under t(4), each started at the truth."""
    model, truth = paper_study.design("nonlinear", "t(4)", 10)
    problem, theta = model._prepared.problem, np.array([truth], dtype=float)
    drawn = simulated(problem, theta, count, np.random.default_rng(first))
    return Batch(drawn, theta.repeat(count, axis=0), model._prepared)


@cache
def precise_curves(count: int = 100, first: int = 0) -> Batch:
    """Return sums of two exponentials under t(4), with errors from 1e-14 to 1e-4."""
    x = np.linspace(0, 3, 16)
    mean = 2 * np.exp(-x) + np.exp(-3 * x)
    sets = [
        pd.DataFrame({"x": x, "y": mean + 10 ** rng.uniform(-14, -4) * rng.standard_t(4, 16)})
        for rng in _generators(count, first)
    ]
    start = {"a": 1.5, "b": 0.8, "c": 1.5, "d": 4}
    return Batch.of("y ~ a*exp(-b*x) + c*exp(-d*x)", sets, start=start, family="t(4)")


@cache
def cancelling_curves(count: int = 100, first: int = 0) -> Batch:
    """Return curves whose expression loses up to 13 digits, which the solver cannot know."""
    x, sets = np.linspace(0, 3, 16), []
    for rng in _generators(count, first):
        y = 2 * np.exp(-x) + 0.05 * rng.normal(size=16)
        sets.append(pd.DataFrame({"x": x, "y": y, "z": 10 ** rng.uniform(2, 13)}))
    return Batch.of("y ~ abs(z + a*exp(-b*x)) - z", sets, start={"a": 1, "b": 2})


@cache
def offset_curves(count: int = 300, first: int = 100) -> Batch:
    """Return precise curves about 1,000, whose expression loses up to 5 more digits."""
    x, sets = np.linspace(0, 10, 25), []
    for rng in _generators(count, first):
        z, errors = 10 ** rng.uniform(1, 8), 10 ** rng.uniform(-9, -1) * rng.standard_t(4, 25)
        sets.append(pd.DataFrame({"x": x, "z": z, "y": 1000 + 3 * np.exp(-x / 3) + errors}))
    text, start = "y ~ abs(z + c + a*exp(-b*x)) - z", {"a": 2, "b": 0.5, "c": 1000}
    return Batch.of(text, sets, start=start, family="t(4)")


@cache
def lopsided_slopes(count: int = 100, first: int = 0) -> Batch:
    """Return random slopes in groups of very unequal sizes, under t(4)."""
    sets = (lopsided.groups(seed, slope=1) for seed in range(first, first + count))
    return Batch.of("y ~ x + (x | g)", sets, family="t(4)")


@cache
def three_effects(count: int = 100, first: int = 0) -> Batch:
    """Return three correlated random effects where the data have one, so that Σ ends singular."""
    g, sets = np.arange(40) // 5, []
    for rng in _generators(count, first):
        x, z, errors = rng.normal(size=(3, 40))
        sets.append(pd.DataFrame({"g": g, "x": x, "z": z, "y": rng.normal(size=8)[g] + errors}))
    return Batch.of("y ~ x + (x + z | g)", sets)


@cache
def nested_groups(count: int = 100, first: int = 0) -> Batch:
    """Return nested random intercepts in groups of very unequal sizes, often estimated as 0."""
    sets = (lopsided.groups(seed) for seed in range(first, first + count))
    return Batch.of("y ~ x + (1 | g/h)", sets)


@cache
def power_variances(count: int = 200, first: int = 0) -> Batch:
    """Return lines whose variance is a power of x, which lies at varying distances from 1."""
    sets = []
    for rng in _generators(count, first):
        x = np.linspace(1, 8, 60) * 10 ** rng.uniform(-1.5, 1.5)
        sets.append(pd.DataFrame({"x": x, "y": x * (1 + 0.2 * rng.normal(size=60))}))
    return Batch.of("y ~ x", sets, scale="s*x^k", start={"s": 0.04, "k": 2})


@cache
def series(count: int = 100, first: int = 0) -> Batch:
    """Return short series with a random intercept, a correlation in time and a nugget."""
    (g, t), sets = np.divmod(np.arange(48), 6), []
    for rng in _generators(count, first):
        process = lfilter([1], [1, -0.7], rng.normal(size=(8, 6))).ravel()
        y = rng.normal(size=8)[g] + process + 0.7 * rng.normal(size=48)
        sets.append(pd.DataFrame({"g": g, "t": t, "y": y}))
    return Batch.of("y ~ t + (1 | g)", sets, correlation=sme.AR1("t", nugget=True))


@cache
def timed_series(count: int = 100, first: int = 0) -> Batch:
    """Return short series with a correlation in continuous time, in various units of time."""
    (g, t), sets = np.divmod(np.arange(30), 5), []
    for rng in _generators(count, first):
        y = lfilter([1], [1, -rng.choice([0, 0.3, 0.8])], rng.normal(size=(6, 5))).ravel()
        times = (t + 0.3 * np.sin(np.arange(30))) * 10 ** rng.uniform(-0.7, 0.7)
        sets.append(pd.DataFrame({"g": g, "t": times, "y": y}))
    return Batch.of("y ~ 1", sets, groups="g", correlation=sme.CAR1("t"))


@cache
def propagated_series(count: int = 30, first: int = 0) -> Batch:
    """Return AR(1) series of 60 rows with a t(4) nugget and two wild rows, by propagation."""
    sets = []
    for rng in _generators(count, first):
        y = lfilter([1], [1, -0.8], rng.normal(size=60))
        y += rng.choice([0, 0.5, 1.5]) * rng.standard_t(4, 60)
        y[[15, 40]] += [6, -7]
        sets.append(pd.DataFrame({"y": y}))
    correlation = sme.AR1(nugget=True)
    return Batch.of("y ~ 1", sets, family="t(4)", tails="rows", correlation=correlation)


@cache
def integrated_slopes(count: int = 10, first: int = 0) -> Batch:
    """Return random slopes with t(4) rows, by quadrature."""
    sets = (lopsided.groups(seed, slope=1) for seed in range(first, first + count))
    return Batch.of("y ~ x + (x | g)", sets, family="t(4)", tails="rows")


@cache
def sharp_planes(shape: float, count: int = 100, first: int = 0) -> Batch:
    """Return planes through 30 rows under a power exponential with a sharp peak."""
    sets = []
    for rng in _generators(count, first):
        x, z = rng.normal(size=(2, 30))
        sets.append(pd.DataFrame({"x": x, "z": z, "y": x + rng.laplace(size=30)}))
    return Batch.of("y ~ x + z", sets, family=sme.PowerExponential(shape))


@cache
def broken_sticks(count: int = 100, first: int = 0) -> Batch:
    """Return broken sticks of 20 rows under t(4), with clear or faint breaks."""
    sets = []
    for rng in _generators(count, first):
        x = rng.uniform(0, 10, 20)
        bend = rng.choice([1, -0.5, 0.15]) * np.maximum(x - rng.uniform(2, 8), 0)
        sets.append(pd.DataFrame({"x": x, "y": 0.2 * x + bend + rng.normal(0, 0.5, 20)}))
    text = "y ~ a + b*x + c*maximum(x - k, 0)"
    return Batch.of(text, sets, start=dict.fromkeys("abck"), family="t(4)")


@cache
def lagged_curves(count: int = 100, first: int = 0) -> Batch:
    """Return curves of 20 rows that are level until a lag and then rise to a plateau."""
    sets = []
    for rng in _generators(count, first):
        x = rng.uniform(0, 10, 20)
        rise = 4 - 4 * np.exp(-rng.uniform(0.1, 1) * np.maximum(x - rng.uniform(1, 6), 0))
        sets.append(pd.DataFrame({"x": x, "y": rise + 0.2 * rng.standard_t(4, 20)}))
    text, start = "y ~ a - b*exp(-c*maximum(x - k, 0))", {"a": 1, "b": 1, "c": 2, "k": 5}
    return Batch.of(text, sets, start=start, family="t(4)")


@cache
def decays(count: int = 150, first: int = 0) -> Batch:
    """Return six decays with a random height and rate, whose spread and noise vary widely."""
    (g, t), sets = np.divmod(np.arange(30), 5), []
    for rng in _generators(count, first):
        a, k = rng.normal(8, 2, 6)[g], 0.5 * np.exp(rng.normal(0, rng.uniform(0.2, 1), 6))[g]
        y = a * np.exp(-k * t) + rng.normal(0, rng.choice([1e-8, 0.05, 0.5, 1.5]), 30)
        sets.append(pd.DataFrame({"g": g, "t": t, "y": y}))
    start = {"a": 8, "k": 0.5}
    return Batch.of("y ~ a*exp(-k*t)", sets, start=start, random="(a + k | g)")


@cache
def rising_curves(count: int = 50, first: int = 0) -> Batch:
    """Return eight logistic curves with three random parameters, some far from their plateau."""
    (g, t), sets = np.divmod(np.arange(48), 6), []
    for rng in _generators(count, first):
        a, m, s = (rng.normal([10, 3, 0], [2, rng.uniform(0.3, 1.2), 0.3], (8, 3))[g]).T
        y = a / (1 + np.exp((m - t) * np.exp(s))) + rng.normal(0, rng.uniform(0.1, 0.8), 48)
        sets.append(pd.DataFrame({"g": g, "t": t, "y": y}))
    text, start = "y ~ a/(1 + exp((m - t)*exp(s)))", {"a": 8, "m": 2, "s": 0.5}
    return Batch.of(text, sets, start=start, random="(a + m + s || g)")


@cache
def oral_doses(count: int = 70, first: int = 0) -> Batch:
    """Return eight subjects' concentrations, with errors that grow with each one's own curve."""
    g, t, sets = np.arange(40) // 5, np.tile([0.5, 1, 3, 8, 20], 8), []
    for rng in _generators(count, first):
        spread = rng.uniform(0.3, 1.2) * np.array([1, 0.5])
        ka, size = np.exp(rng.normal([0.5, 2], spread, (8, 2)))[g].T
        mean = size * ka / (ka - 0.1) * (np.exp(-0.1 * t) - np.exp(-ka * t))
        sets.append(pd.DataFrame({"g": g, "t": t, "y": mean * (1 + 0.15 * rng.standard_t(4, 40))}))
    text = "y ~ exp(c + a)/(exp(a) - exp(e))*(exp(-exp(e)*t) - exp(-exp(a)*t))"
    keywords = {"random": "(a + c | g)", "scale": "s*(mu_group^2)^k", "family": "t(4)"}
    return Batch.of(text, sets, start={"a": 0, "c": 2, "e": -2, "s": 0.1, "k": 0.5}, **keywords)


@cache
def decays_with_nugget(count: int = 8, first: int = 0) -> Batch:
    """Return decays with a random rate and serial errors, where bias reduction often fails."""
    (g, t), sets = np.divmod(np.arange(36), 6), []
    for rng in _generators(count, first):
        mean = 8 * np.exp(-0.5 * np.exp(rng.normal(0, 0.4, 6))[g] * t)
        errors = 0.3 * lfilter([1], [1, -0.7], rng.normal(size=36)) + rng.normal(0, 0.2, 36)
        sets.append(pd.DataFrame({"g": g, "t": t, "y": mean + errors}))
    keywords = {"random": "(k | g)", "correlation": sme.AR1("t", nugget=True)}
    return Batch.of("y ~ a*exp(-k*t)", sets, start={"a": 8, "k": 0.5}, **keywords)
