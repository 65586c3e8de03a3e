"""Refitting one model to many data sets, in chunks of bounded memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._engine.problem import Problem, chunks
from ..._engine.sampling import simulated
from ..._solver.estimators import adjust, on_boundary
from ..._solver.search.maxima import maximise_replicates
from ..._solver.solution import Settings, Solution
from ..._typing import Array, Seed
from ..covariance import default_uncertainty

#: A replication has converged once its step is below this many standard errors. On 300 curves, a
#: single fit's 1e-8 takes 13% more evaluations, and moves estimates by under 2e-5 of their SD.
_TOL = 1e-5
#: The most steps for a replication of a nonlinear model, where nearly all that need more are
#: diverging. On 300 curves, 150 steps save no fit and take 52% more evaluations; 20 lose 4 fits.
_NONLINEAR_STEPS = 40
#: The most steps of any other refit. Of 300 replications under a sharp peak, the slowest needs
#: between 40 and 75.
MOST_STEPS = 150


class Estimates(NamedTuple):
    """One estimator on a batch, as reported; NaN where `status` is not 0."""

    params: Array
    errors: Array
    loglike: Array
    status: Array
    at_boundary: Array

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Estimates":
        """Summarise a solution."""
        good = np.flatnonzero(solution.converged)
        params, errors = np.full((2, *solution.theta.shape), np.nan)
        boundary = np.zeros(len(params), dtype=bool)
        if len(good):
            part, found = problem.select(good), solution[good]
            params[good] = part.space.reported(found.theta)
            errors[good] = default_uncertainty(part, found).errors
            boundary[good] = on_boundary(part, found)
        loglike = np.where(solution.converged, solution.loglike, np.nan)
        return cls(params, errors, loglike, solution.status, boundary)

    @classmethod
    def join(cls, chunks: Sequence["Estimates"]) -> "Estimates":
        """Join chunks in order."""
        return cls(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))


def seeded_chunks(problem: Problem, count: int, rng: Seed) -> list[tuple[int, np.random.Generator]]:
    """Return the size of each chunk of replications, with its own random numbers."""
    if isinstance(rng, np.random.RandomState):
        rng = int(rng.randint(2**31))
    parts = chunks(problem, count)
    root = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2))
    return [
        (part.stop - part.start, np.random.default_rng(seed))
        for part, seed in zip(parts, root.spawn(len(parts)), strict=True)
    ]


def refit(
    problem: Problem, theta: Array, count: int, estimators: Sequence[str], tol: float = _TOL
) -> dict[str, Solution]:
    """Fit a batch of `count` problems whose solutions are near one (1, p) θ."""
    steps = _NONLINEAR_STEPS if problem.guesses.nonlinear else MOST_STEPS
    start = np.repeat(theta, count, axis=0)
    ml = maximise_replicates(problem, start, Settings("ml", steps, tol))
    return {name: adjust(problem, ml, Settings(name, steps, tol)) for name in estimators}


def simulated_refits(
    problem: Problem, theta: Array, estimator: str, reps: int, rng: Seed
) -> Iterator[tuple[Problem, Solution]]:
    """Yield chunks of data sets drawn at θ, each with one estimator's solutions."""
    for count, generator in seeded_chunks(problem, reps, rng):
        batch = simulated(problem, theta, count, generator)
        yield batch, refit(batch, theta, count, [estimator])[estimator]
