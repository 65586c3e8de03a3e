"""The estimators that follow maximum likelihood: bias correction, bias reduction and REML."""

from dataclasses import replace

import numpy as np

from .._engine.adjustments import mean_adjustment
from .._engine.algebra import natural_units, times
from .._engine.held import free_inverse
from .._engine.integration.simulated_bias import simulated_adjustment, with_excess
from .._engine.kinds import kind_of
from .._engine.likelihood import Evaluation
from .._engine.linearised import approximated
from .._engine.problem import Problem
from .._engine.restricted import obstacle
from .._typing import Array, Mask
from .local.boundary import active_normals, is_outside
from .local.climb import climb, is_perfect
from .search.contest import Contest, Proposer
from .search.other_scales import OTHER_SCALES
from .search.other_smoothness import OTHER_SMOOTHNESS
from .solution import Settings, Solution, Status
from .starts.initial import first_start

ESTIMATORS = {
    "ml": "Maximum likelihood",
    "bc": "Bias-corrected",
    "br": "Bias-reduced",
    "median": "Median bias-reduced",
    "reml": "REML",
}
#: The most steps of an adjusted estimator: the documented default of `bias_reduced` and `reml`.
ADJUSTED_STEPS = 100


def on_boundary(problem: Problem, solution: Solution, shape: bool = True) -> Mask:
    """Tell which solutions lie on the boundary. A shape's bounds count only if `shape` is true."""
    normals = active_normals(problem.space, solution.theta, natural_units(solution.information))
    return normals[:, :, shape | ~problem.space.is_shape].any(axis=(1, 2))


def bias(problem: Problem, theta: Array) -> Array:
    """Return the (B, p) second-order bias of the MLE, with a shape held as known."""
    held = problem.holding_shape(theta)
    result = np.zeros(theta.shape)
    with np.errstate(all="ignore"):
        own = theta[:, : held.space.size]
        if kind_of(held).simulated_bias:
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
    """Climb in steps of at most two thirds of the usual length, and allow half as many again."""
    return climb(
        problem, start, replace(settings, cautious=True, maxiter=3 * settings.maxiter // 2)
    )


_SHORT_STEPS = Proposer(
    "short steps", lambda c: ~c.best.converged, lambda c: c.start[:, None], _cautiously
)
_AFRESH = Proposer(
    "automatic start",
    lambda c: ~c.best.converged,
    lambda c: first_start(c.problem, len(c.start))[:, None],
)


def _simulate_adjustment(problem: Problem, best: Solution, settings: Settings) -> None:
    """Solve again from the roots in `best`, with an adjustment that is simulated at each.

    Those roots were found with the adjustment of the working model, which is approximate.
    """
    if len(members := np.flatnonzero(best.converged)):
        start = best.theta[members]
        true = with_excess(problem.select(members), start, settings.estimator)
        best[members] = climb(true, start, settings)


def _reduce(
    problem: Problem, start: Array, settings: Settings, *proposers: Proposer
) -> tuple[Solution, Mask]:
    """Solve U + A = 0 with any shape held.

    Also mark the members for which another run, which did not converge, reached a higher objective.
    """
    held = problem.holding_shape(start)
    own = start[:, : held.space.size]
    contest = Contest.of(held, settings, own, climb(held, own, settings))
    contest.search([*proposers, _SHORT_STEPS, OTHER_SCALES, OTHER_SMOOTHNESS]).accept_higher_limit()
    solution, local = contest.best, contest.local
    if kind_of(held).simulated_bias and not settings.maximises:
        _simulate_adjustment(held, solution, settings)
    if held is not problem:
        whole = evaluated(problem, np.column_stack([solution.theta, start[:, -1]]))
        solution = replace(solution, theta=whole.theta, information=whole.information)
    return solution, local


def restrict(problem: Problem, ml: Solution, settings: Settings) -> tuple[Solution, Mask]:
    """Maximise the restricted likelihood, and tell where the maximum is only a local one.

    It can have a maximum where the likelihood has none, so the ML fit need not have converged.
    """
    start = ml.theta if ml.converged.all() else first_start(problem, len(ml.theta))
    start = np.where(ml.converged[:, None], ml.theta, start)
    if (reason := obstacle(problem, start)) is not None:
        raise ValueError(reason)
    with np.errstate(all="ignore"):
        return _reduce(approximated(problem), start, settings, _AFRESH)


def adjust(problem: Problem, ml: Solution, settings: Settings) -> Solution:
    """Compute `settings.estimator`, for the members whose ML fit it can start from."""
    if settings.estimator == "ml":
        return ml
    result = Solution.empty(len(ml.theta), problem.space.size, Status.NO_ML)
    with np.errstate(all="ignore"):
        usable = ml.converged
        if settings.estimator == "reml" and not problem.space.is_shape.any():
            usable = np.isfinite(ml.theta).all(axis=1) & ~is_perfect(problem, ml)
        if not len(members := np.flatnonzero(usable)):
            return result
        part = problem if usable.all() else problem.select(members)
        if settings.estimator == "bc":
            result[members] = _correct(part, ml[members])
        elif settings.estimator == "reml":
            result[members] = restrict(part, ml[members], settings)[0]
        else:
            result[members] = _reduce(part, ml.theta[members], settings)[0]
    return result
