"""Running one piece of work with several values of a constant, and comparing the outcomes."""

import contextlib
import importlib
import pkgutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from statsmodels_elliptical._engine.likelihood import Evaluation

PACKAGE = "statsmodels_elliptical"
#: A fit has ended lower if its log-likelihood has fallen by this.
_LOWER = 1e-3
#: Timed work is repeated, with the values taking turns, and the best of this many turns counts.
_TURNS = 3

#: Builds its models anew, and returns the numbers to be judged, with NaN for a failure.
Work = Callable[[], Any]
#: Describes the results of the work, given first those at the constant's present value.
Judge = Callable[[np.ndarray, np.ndarray], str]


# What became of the results.


def maxima(present: np.ndarray, results: np.ndarray) -> str:
    """Count the log-likelihoods that are lost or lower, and those that are found or higher."""
    before, after = (np.nan_to_num(each, nan=-1e300) for each in (present, results))
    worse, better = np.sum(after < before - _LOWER), np.sum(after > before + _LOWER)
    return f"{worse} worse, {better} better, {np.isnan(results).sum()} fail"


def changes(present: np.ndarray, results: np.ndarray) -> str:
    """Give the largest change in a result. Equal infinities have not changed."""
    differs = (results != present) & ~np.isnan(results) & ~np.isnan(present)
    largest = np.abs(results[differs] - present[differs]).max(initial=0)
    return f"results move by {largest:.2g}, {np.isnan(results).sum()} fail"


def errors(present: np.ndarray, results: np.ndarray) -> str:
    """Give the size of results that are errors, measured from an independent reference."""
    largest, typical = np.nanmax(np.abs(results)), np.sqrt(np.nanmean(results**2))
    return f"largest error {largest:.2g}, rms {typical:.2g}, {np.isnan(results).sum()} fail"


def means(present: np.ndarray, results: np.ndarray) -> str:
    """Give the mean of each column of the results, such as a coverage and a length."""
    columns = np.nanmean(results.reshape(len(results), -1), axis=0)
    return "means " + " ".join(f"{each:.4g}" for each in columns)


# What the work cost.


@dataclass(frozen=True)
class Cost:
    """A measure of cost: its unit, and a function that does the work and returns both."""

    unit: str
    measure: Callable[[Work], tuple[float, Any]]


def calls(unit: str, owner: Any, method: str, size: Callable[..., float] | None = None) -> Cost:
    """Return the cost that counts calls of a method, each weighted by `size` of its arguments."""

    def measure(work: Work) -> tuple[float, Any]:
        sizes, original = [], getattr(owner, method)

        def counting(*arguments: Any, **keywords: Any) -> Any:
            sizes.append(1 if size is None else size(*arguments, **keywords))
            return original(*arguments, **keywords)

        with mock.patch.object(owner, method, counting):
            results = work()
        return sum(sizes), results

    return Cost(unit, measure)


def _timed(work: Work) -> tuple[float, Any]:
    start = time.process_time()
    results = work()
    return time.process_time() - start, results


EVALUATIONS = calls(
    "evaluations", Evaluation, "__init__", lambda self, problem, theta, *_, **__: len(theta)
)
SECONDS = Cost("seconds", _timed)
UNCOUNTED = Cost("(cost not counted)", lambda work: (0, work()))


# Changing a constant.


def present_value(name: str) -> Any:
    """Return the value of a constant, which is named with its module."""
    module, _, constant = name.rpartition(".")
    return getattr(importlib.import_module(f"{PACKAGE}.{module}"), constant)


def _modules() -> list[Any]:
    return [module for name, module in sys.modules.items() if name.startswith(f"{PACKAGE}.")]


def _empty_caches() -> None:
    for module in _modules():
        for member in list(vars(module).values()):
            if callable(getattr(type(member), "cache_clear", None)):
                member.cache_clear()


@contextlib.contextmanager
def changed(name: str, value: Any) -> Iterator[None]:
    """Give a constant another value, in its own module and in those that import it.

    A default argument, or another constant, that was computed from it keeps its value.
    """
    present, (home, _, constant) = present_value(name), name.rpartition(".")
    holders = [sys.modules[f"{PACKAGE}.{home}"]]
    if not constant.startswith("_"):
        holders = [each for each in _modules() if vars(each).get(constant) is present]
    with contextlib.ExitStack() as stack:
        for holder in holders:
            stack.enter_context(mock.patch.object(holder, constant, value))
        _empty_caches()
        stack.callback(_empty_caches)
        yield


# Trials.


def of(module: str, *usual: str, **others: Sequence[Any]) -> dict[str, Sequence[Any] | None]:
    """Name constants of one module: `usual` ones to halve and double, and others with values."""
    values = {**dict.fromkeys(usual), **others}
    return {f"{module}.{constant}": each for constant, each in values.items()}


@dataclass(frozen=True)
class Trial:
    """A piece of work, and the constants that it depends on.

    Attributes
    ----------
    title : str
        What the work is, such as "40 lopsided random slopes".
    work : callable
        Returns the numbers that `judge` describes.
    constants : mapping
        The other values to try for each constant, as `of` returns them.
    judge : callable
        `maxima`, `changes`, `errors`, `means` or another function like them.
    cost : Cost
        `EVALUATIONS`, `SECONDS`, `UNCOUNTED` or the result of `calls`.
    """

    title: str
    work: Work
    constants: Mapping[str, Sequence[Any] | None]
    judge: Judge = maxima
    cost: Cost = EVALUATIONS

    def other_values(self, name: str) -> Sequence[Any]:
        """Return the values that are tried for a constant."""
        if (listed := self.constants[name]) is not None:
            return listed
        value = present_value(name)
        return (value // 2 if isinstance(value, int) else value / 2, 2 * value)

    def report(self, names: Sequence[str]) -> None:
        """Print the present cost and results, and a line for each other value of each constant."""
        settings = [(names[0], present_value(names[0]))]
        settings += [(name, value) for name in names for value in self.other_values(name)]
        self.work()  # so that any inputs and references that it caches are no part of its cost
        outcomes = self._outcomes(settings)
        present_cost, present = next(outcomes)
        print(
            f"\n{self.title}: {present_cost:.4g} {self.cost.unit}; {self.judge(present, present)}"
        )
        for (name, value), (cost, results) in zip(settings[1:], outcomes, strict=True):
            verdict = self.judge(present, results)
            if np.array_equal(results, present, equal_nan=True):
                verdict = "identical results"
            change = f"{cost / present_cost - 1:+5.0%}" if present_cost else "     "
            shown = f"{value:.3g}" if isinstance(value, float) else " ".join(str(value).split())
            print(f"  {name:58} {shown[:24]:>8}  {change}  {verdict}", flush=True)

    def _outcomes(self, settings: list[tuple[str, Any]]) -> Iterator[tuple[float, np.ndarray]]:
        if self.cost is not SECONDS:
            return (self._outcome(*setting) for setting in settings)
        turns = [[self._outcome(*setting) for setting in settings] for _ in range(_TURNS)]
        return (min(each, key=lambda turn: turn[0]) for each in zip(*turns, strict=True))

    def _outcome(self, name: str, value: Any) -> tuple[float, np.ndarray]:
        with changed(name, value):
            cost, results = self.cost.measure(self.work)
        return cost, np.atleast_1d(np.asarray(results, dtype=float))


def all_trials() -> Iterator[Trial]:
    """Yield the trials of every file in this folder and below it."""
    for found in pkgutil.walk_packages(sys.modules[__package__].__path__, f"{__package__}."):
        if not found.name.endswith("__main__"):
            yield from getattr(importlib.import_module(found.name), "TRIALS", ())
