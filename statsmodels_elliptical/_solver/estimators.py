"""The estimators: a maximum from one start, its correction, its reduction and REML."""

from dataclasses import replace

import numpy as np

from .._engine.adjustments import mean_adjustment
from .._engine.algebra import is_singular, natural_units, times
from .._engine.censoring.fading import faded
from .._engine.held import firm, free_inverse
from .._engine.likelihood import Evaluation
from .._engine.linearised import approximated
from .._engine.problem import Problem
from .._engine.restricted import obstacle, restricted_loglike
from .._typing import Array, Mask
from .local.boundary import active_normals, is_outside
from .local.kinks import solve
from .search.root_choice import rise
from .search.survey import elsewhere, highest_of_each
from .solution import Settings, Solution, Status
from .starts.held_start import on_levels

ESTIMATORS = {
    "ml": "Maximum likelihood",
    "bc": "Bias-corrected",
    "br": "Bias-reduced",
    "median": "Median bias-reduced",
    "reml": "REML",
}
#: A nonlinear fit that needs more steps than this came from a poor start.
LABOURED = 20
#: Rough roots whose log-likelihoods round to the same multiple of this are one root.
_ALIKE = 0.02


def on_boundary(problem: Problem, solution: Solution, shape: bool = True) -> Mask:
    """Tell which solutions lie on the boundary; without `shape`, that one aside."""
    normals = active_normals(problem.space, solution.theta, natural_units(solution.information))
    size = problem.space.size - (problem.space.shaped and not shape)
    return normals[:, :, :size].any(axis=(1, 2))


def _round_off_cusp(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Follow the solution while the family's peak sharpens to its true shape."""
    result = Solution.empty(len(start), problem.space.size, Status.INVALID_START)
    theta, drift, members = start.copy(), np.zeros(start.shape), np.arange(len(start))
    for width in 10.0 ** -np.arange(10):
        family = problem.family.smoothed(width) or problem.family
        part, tol = replace(problem.select(members), family=family), max(width / 100, settings.tol)
        stage = replace(settings, newton=width < 1, tol=tol, maxiter=max(settings.maxiter, 100))
        # Close to the end, the path is linear in the width.
        ahead = np.clip((theta + drift / 10)[members], part.space.lower, part.space.upper)
        found = solve(part, ahead, stage)
        found.iterations += result.iterations[members]
        drift[members] = (found.theta - theta[members]) * (width < 0.1)
        theta[members], result[members] = found.theta, found
        members = members[found.converged]
        if not len(members):
            break
    result.loglike[:] = Evaluation(problem, theta, 0).loglike()
    return result


def climb(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Run the solver, with the care that a family with a sharp peak needs."""
    start = on_levels(problem, start)
    if problem.family.smoothed(1.0) is None:
        solution = solve(problem, start, settings)
    else:
        cusp = np.all(problem.family_at(start).has_cusp(int(problem.dimensions().min())))
        direct = replace(settings, maxiter=0 if cusp else min(settings.maxiter, 60))
        solution = solve(problem, start, direct)
        unfinished = np.isin(solution.status, [Status.ITERATION_LIMIT, Status.STALLED])
        if problem.space.shaped:  # the peak is sharp only where η, the last parameter, exceeds 1
            smooth = np.flatnonzero(unfinished & (solution.theta[:, -1] <= 1))
            if len(smooth) and settings.maxiter > direct.maxiter:
                solution[smooth] = solve(problem.select(smooth), solution.theta[smooth], settings)
            unfinished[smooth] = False
        again = np.flatnonzero(unfinished)
        if len(again) and settings.maxiter >= LABOURED:
            solution[again] = _round_off_cusp(problem.select(again), start[again], settings)
    singular = is_singular(firm(problem.space, solution.information))
    if problem.censored and settings.estimator == "ml":
        singular |= faded(problem, solution.theta).any(axis=1)
    solution.status[solution.converged & singular] = Status.SINGULAR
    return solution


def is_perfect(problem: Problem, solution: Solution) -> Array:
    """Tell where Σ has collapsed because the mean reproduces every response."""
    perfect = solution.status == Status.COLLAPSED
    if perfect.any():
        residuals = Evaluation(problem, solution.theta, 0).residuals()
        size = np.max([block.peak.max(axis=(1, 2)) for block in problem.blocks], axis=0)
        perfect &= np.nanmax(np.nan_to_num(residuals) ** 2, axis=1) <= 1e-26 * size
    return perfect


def bias(problem: Problem, theta: Array) -> Array:
    """Return the (B, p) second-order bias of the MLE, with a shape held as known."""
    held = problem.holding_shape(theta)
    result = np.zeros(theta.shape)
    with np.errstate(all="ignore"):
        point = Evaluation(held, theta[:, : held.space.size])
        G = free_inverse(held.space, point.information())
        result[:, : held.space.size] = -times(G, mean_adjustment(point, G))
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


def _keep_highest_root(problem: Problem, best: Solution, settings: Settings) -> None:
    """Replace the roots that another, at other variances, is higher than."""
    owner, found = elsewhere(problem, best, settings.estimator, settings.hasty)
    owner, found = owner[found.converged], found[found.converged]
    # Many scouts reach one root, which they show by one log-likelihood.
    keys = np.column_stack([owner, np.round(found.loglike / _ALIKE)])
    distinct = np.unique(keys, axis=0, return_index=True)[1]
    if not len(distinct):
        return
    owner, found = owner[distinct], found[distinct]
    gain = rise(problem.select(owner), best[owner], found, settings.estimator)
    higher = gain > 0
    starts = highest_of_each(owner[higher], found.theta[higher], gain[higher], len(best.theta))
    members = np.unique(owner[higher])
    if len(members):
        better = climb(problem.select(members), starts[members], settings)
        best[members[better.converged]] = better[better.converged]


def _reduce(problem: Problem, ml: Solution, settings: Settings) -> Solution:
    held = problem.holding_shape(ml.theta)
    solution = climb(held, ml.theta[:, : held.space.size], settings)
    again = np.flatnonzero(~solution.converged)
    if len(again):
        cautious = replace(settings, cautious=True, maxiter=3 * settings.maxiter // 2)
        solution[again] = climb(held.select(again), ml.theta[again, : held.space.size], cautious)
    if settings.maxiter >= LABOURED:
        _keep_highest_root(held, solution, settings)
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
