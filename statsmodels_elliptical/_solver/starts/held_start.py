"""Bringing a start to the values at which some combinations of the parameters are held.

The solver only ever steps along a constraint, so its start must meet it. Setting the held
values and leaving the rest can give an invalid Σ. So the other parameters are moved too, by their
regression on the held ones. Where even that fails, the held values are approached in stages, with
a short fit at each.
"""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import invert_information, natural_units
from ..._engine.held import augmented, confined, misses, shifted
from ..._engine.kinds import for_one_run
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._typing import Array
from ..local.boundary import project
from ..local.variants import solve
from ..solution import Settings

#: The most stages on the way to the held values, counting those that fail and are halved. With an
#: AR(2) or MA(2) coefficient held at 1.95, 12 stages serve all of 20 series, and 6 fail for half.
_STAGES = 24
#: The fit of the other parameters at each stage. It is a precaution: 20 series with a coefficient
#: held at 1.95 are fitted without it, in 10% fewer evaluations.
_SHORT_FIT = Settings(maxiter=4, tol=1e-3)


def _jump(problem: Problem, theta: Array) -> Array:
    """Move θ to the held values; NaN if that makes the model invalid.

    The other parameters either follow by their regression on the held ones, or stay, whichever
    gives the higher likelihood.
    """
    space = problem.space
    K = np.nan_to_num(augmented(space, Evaluation(problem, theta, 1).information()))
    units = natural_units(K)
    alone = np.where(units > 0, units, 1.0)[:, None] ** 2 * np.eye(space.size)
    best, highest = np.full(theta.shape, np.nan), np.full(len(theta), -np.inf)
    for G in (invert_information(K, units), alone):
        trial = project(space, shifted(space, theta, G), confined(space, G), units)
        loglike = Evaluation(for_one_run(problem), trial, 0).loglike()
        better = (loglike > highest) & ~misses(space, trial, units)
        # This removes the rounding error that the projection has left in the held values.
        trial = shifted(space, trial, alone)
        best[better], highest[better] = trial[better], loglike[better]
    return np.clip(best, space.lower, space.upper)


def _part_way(problem: Problem, theta: Array, share: Array) -> Problem:
    """Return the problem whose held values are a (B,) share of the way from θ to the goal."""
    space = problem.space
    assert space.normals is not None
    assert space.levels is not None
    now = (space.normals @ theta[:, :, None])[:, :, 0]
    levels = space.levels - (1 - share[:, None]) * (space.levels - now)
    return replace(problem, space=replace(space, levels=levels))


def with_held_values(problem: Problem, start: Array) -> Array:
    """Move (B, p) starts so that they meet the constraints; NaN where that fails."""
    if problem.space.normals is None:
        return start
    pending = np.flatnonzero(misses(problem.space, start))
    result, theta, share = start.copy(), start[pending], np.ones(len(pending))
    result[pending] = np.nan
    with np.errstate(all="ignore"):
        for _ in range(_STAGES):
            if not len(pending):
                break
            stage = _part_way(problem.select(pending), theta, share)
            trial = _jump(stage, theta)
            valid = np.isfinite(trial).all(axis=1)
            done = valid & (share == 1)
            result[pending[done]] = trial[done]
            if len(moved := np.flatnonzero(valid & ~done)):
                theta[moved] = solve(stage.select(moved), trial[moved], _SHORT_FIT).theta
            share = np.where(valid, np.minimum(2 * share, 1), share / 2)
            pending, theta, share = pending[~done], theta[~done], share[~done]
    return result
