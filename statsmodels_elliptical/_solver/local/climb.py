"""One run of the solver from each start, and checks of where it ended.

A density with a sharp peak, such as Laplace's, has a score that jumps or is very steep at a zero
residual, and the plain solver cannot converge there. The peak is then rounded off, and sharpened
again in stages, each of which starts from the solution of the last.
"""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import is_singular
from ..._engine.censoring.lost_information import uninformed
from ..._engine.held import augmented
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._engine.restricted import restricted_penalty
from ..._typing import Array
from ..solution import Settings, Solution, Status
from ..starts.held_start import with_held_values
from .kinks import solve

#: Under a density with a sharp peak, the solver is given this many steps before the peak is rounded
#: off. On 100 fits with shape 0.6, half as many save 6% of the work, and twice as many add 21%.
_DIRECT_STEPS = 60
#: Each stage of rounding off may take this many times the steps of the direct attempt. Of 100 fits
#: with shape 0.35, 15 need over 20 steps in a stage and none over 40, so this leaves enough even
#: where `maxiter` is 10.
_STAGE_STEPS = 5
#: Σ is nearly singular if some value keeps less than this share of its variance, given the others.
#: Anything from 1e-6 to 0.1 picks out the one of 7 failed fits that has this cause.
_NEARLY_SINGULAR = 1e-3


def _round_off_cusp(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Follow the solution while the family's peak sharpens to its true shape."""
    result = Solution.empty(len(start), problem.space.size, Status.INVALID_START)
    theta, drift, members = start.copy(), np.zeros(start.shape), np.arange(len(start))
    steps = _STAGE_STEPS * min(settings.maxiter, _DIRECT_STEPS)
    # The peak is rounded over a width of 1, 0.1, ..., 1e-9 scales. Each stage is solved to a tenth
    # of the next width.
    for width in 10.0 ** -np.arange(10):
        family = problem.family.smoothed(width) or problem.family
        part, tol = replace(problem.select(members), family=family), max(width / 100, settings.tol)
        # At small widths the solution is linear in the width, so it moves a tenth as far as before.
        ahead = np.clip((theta + drift / 10)[members], part.space.lower, part.space.upper)
        found = solve(part, ahead, replace(settings, newton=width < 1, tol=tol, maxiter=steps))
        found.iterations += result.iterations[members]
        drift[members] = (found.theta - theta[members]) * (width < 0.1)
        theta[members], result[members] = found.theta, found
        members = members[found.converged]
        if not len(members):
            break
    result.loglike[:] = Evaluation(problem, theta, 0).loglike()
    return result


def _climb_sharp(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Solve directly if the peak is smooth enough, and otherwise by rounding it off."""
    cusp = np.all(problem.family_at(start).has_cusp(int(problem.dimensions().min())))
    direct = replace(settings, maxiter=0 if cusp else min(settings.maxiter, _DIRECT_STEPS))
    solution = solve(problem, start, direct)
    unfinished = np.isin(solution.status, [Status.ITERATION_LIMIT, Status.STALLED])
    # An estimated shape makes a sharp peak only where η exceeds 1.
    smooth = unfinished & (solution.theta[:, problem.space.is_shape] <= 1).any(axis=1)
    if len(at := np.flatnonzero(smooth)) and settings.maxiter > direct.maxiter:
        solution[at] = solve(problem.select(at), solution.theta[at], settings)
    if len(at := np.flatnonzero(unfinished & ~smooth)):
        solution[at] = _round_off_cusp(problem.select(at), start[at], settings)
    return solution


def penalised(problem: Problem, solution: Solution, settings: Settings) -> Solution:
    """Fill in what REML adds to the log-likelihood."""
    if settings.estimator == "reml":
        solution.penalty = restricted_penalty(problem, solution.theta, solution.loglike)
    return solution


def climb(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Solve from (B, p) starts, and mark as singular what the data do not determine."""
    run = solve if problem.family.smoothed(1.0) is None else _climb_sharp
    solution = run(problem, with_held_values(problem, start), settings)
    singular = is_singular(augmented(problem.space, solution.information))
    if settings.estimator == "ml":
        singular |= uninformed(problem, solution.theta).any(axis=1)
    solution.status[solution.converged & singular] = Status.SINGULAR
    return penalised(problem, solution, settings)


def is_nearly_singular(problem: Problem, theta: Array) -> Array:
    """Tell for which members some value is almost a combination of the others in its unit."""
    with np.errstate(all="ignore"):
        shares = [stack.least_share() for stack in Evaluation(problem, theta, 0).stacks]
    return np.any([(share < _NEARLY_SINGULAR).any(axis=1) for share in shares], axis=0)


def is_perfect(problem: Problem, solution: Solution) -> Array:
    """Tell where Σ has collapsed because the mean reproduces every response."""
    perfect = solution.status == Status.COLLAPSED
    if perfect.any():
        residuals = Evaluation(problem, solution.theta, 0).residuals()
        size = np.max([block.peak.max(axis=(1, 2)) for block in problem.blocks], axis=0)
        # The residuals must be below 1e-13 of the responses, which is rounding error.
        perfect &= np.nanmax(np.nan_to_num(residuals) ** 2, axis=1) <= 1e-26 * size
    return perfect
