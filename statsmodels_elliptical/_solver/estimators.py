"""The estimators: a maximum from one start, its correction, its reduction and REML."""

from dataclasses import replace

import numpy as np

from .._engine.adjustments import mean_adjustment
from .._engine.algebra import natural_units, times
from .._engine.held import free_inverse
from .._engine.integration.simulated_bias import simulated_adjustment, with_excess
from .._engine.likelihood import Evaluation
from .._engine.linearised import approximated
from .._engine.problem import Problem
from .._engine.restricted import obstacle, restricted_loglike
from .._typing import Array, Mask
from .local.boundary import active_normals, is_outside
from .local.climb import climb, is_perfect
from .search.contest import Contest, Proposer
from .search.other_scales import OTHER_SCALES
from .solution import Settings, Solution, Status

__all__ = ["ESTIMATORS", "adjust", "bias", "climb", "evaluated", "is_perfect", "on_boundary"]

ESTIMATORS = {
    "ml": "Maximum likelihood",
    "bc": "Bias-corrected",
    "br": "Bias-reduced",
    "median": "Median bias-reduced",
    "reml": "REML",
}


def on_boundary(problem: Problem, solution: Solution, shape: bool = True) -> Mask:
    """Tell which solutions lie on the boundary; without `shape`, that one aside."""
    normals = active_normals(problem.space, solution.theta, natural_units(solution.information))
    return normals[:, :, shape | ~problem.space.is_shape].any(axis=(1, 2))


def bias(problem: Problem, theta: Array) -> Array:
    """Return the (B, p) second-order bias of the MLE, with a shape held as known."""
    held = problem.holding_shape(theta)
    result = np.zeros(theta.shape)
    with np.errstate(all="ignore"):
        own = theta[:, : held.space.size]
        if held.integrated:
            A, K = simulated_adjustment(held, own, "br")
            G = free_inverse(held.space, K)
        else:
            point = Evaluation(held, own)
            G = free_inverse(held.space, point.information())
            A = mean_adjustment(point, G)
        result[:, : held.space.size] = -times(G, A)
    return result


def evaluated(problem: Problem, theta: Array) -> Solution:
    """Return a solution that holds the log-likelihood and information at θ."""
    solution = Solution.empty(len(theta), problem.space.size, Status.CONVERGED)
    with np.errstate(all="ignore"):
        point = Evaluation(problem, theta, 1)
        solution.theta, solution.loglike = theta, point.loglike()
        solution.information = point.information()
    return solution


def _correct(problem: Problem, ml: Solution) -> Solution:
    solution = evaluated(problem, ml.theta - bias(problem, ml.theta))
    units = natural_units(ml.information)
    left = is_outside(problem.space, solution.theta, units) | ~np.isfinite(solution.loglike)
    solution.status[left] = Status.LEFT_SPACE
    solution.status[on_boundary(problem, ml, shape=False)] = Status.FROM_BOUNDARY
    return solution


def _cautiously(problem: Problem, start: Array, settings: Settings) -> Solution:
    return climb(
        problem, start, replace(settings, cautious=True, maxiter=3 * settings.maxiter // 2)
    )


_SHORT_STEPS = Proposer(
    "short steps", lambda c: ~c.best.converged, lambda c: c.start[:, None], _cautiously
)


def _simulate_adjustment(problem: Problem, best: Solution, settings: Settings) -> None:
    """Move roots of the working model's adjustment to those of the one simulated there."""
    if len(members := np.flatnonzero(best.converged)):
        start = best.theta[members]
        true = with_excess(problem.select(members), start, settings.estimator)
        best[members] = climb(true, start, settings)


def _reduce(problem: Problem, ml: Solution, settings: Settings) -> Solution:
    held = problem.holding_shape(ml.theta)
    start = ml.theta[:, : held.space.size]
    contest = Contest.of(held, settings, start, climb(held, start, settings))
    solution = contest.search([_SHORT_STEPS, OTHER_SCALES]).best
    if held.integrated and settings.estimator != "reml":
        _simulate_adjustment(held, solution, settings)
    if held is problem:
        return solution
    whole = evaluated(problem, np.column_stack([solution.theta, ml.theta[:, -1]]))
    return replace(
        whole, status=solution.status, iterations=solution.iterations, step=solution.step
    )


def _restrict(problem: Problem, ml: Solution, settings: Settings) -> Solution:
    if (reason := obstacle(problem, ml.theta)) is not None:
        raise ValueError(reason)
    solution = _reduce(approximated(problem), ml, settings)
    solution.penalty = restricted_loglike(problem, solution.theta) - solution.loglike
    return solution


def adjust(problem: Problem, ml: Solution, settings: Settings) -> Solution:
    """Compute `settings.estimator` for the members whose ML fit converged."""
    if settings.estimator == "ml":
        return ml
    result = Solution.empty(len(ml.theta), problem.space.size, Status.NO_ML)
    members = np.flatnonzero(ml.converged)
    if len(members):
        part = problem if ml.converged.all() else problem.select(members)
        with np.errstate(all="ignore"):
            if settings.estimator == "bc":
                result[members] = _correct(part, ml[members])
            elif settings.estimator == "reml":
                result[members] = _restrict(part, ml[members], settings)
            else:
                result[members] = _reduce(part, ml[members], settings)
    return result
