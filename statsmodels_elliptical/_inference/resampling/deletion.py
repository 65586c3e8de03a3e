"""Estimates without each unit in turn: by refitting, or by one Newton step."""

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._progress import progress
from ..._solver.solution import Solution
from ..._typing import Array, Mask
from ..covariance import uncertainty
from . import replicate

#: Refitting takes about half a minute once units times `Problem.footprint` reach this.
_WORK = 200_000_000
#: With no more units than this, one unit can move the fit too far for one step to follow.
_FEW = 200
#: One step errs by about the unit's leverage, and by the step's squared length in standard
#: errors over the root of the number of units. It is not trusted above these.
_LEVERAGE, _LENGTH = 0.05, 1.0
#: The most units that are refitted because one step is not trusted for them.
_CHECKED = 20
#: A leverage this close to 1 marks a unit that alone determines a parameter.
_ESSENTIAL = 1e-8
_TOL = 1e-8


def is_too_slow(problem: Problem) -> bool:
    """Tell whether refitting without each unit is out of proportion to what it would add."""
    return problem.n_units > _FEW and problem.n_units * problem.footprint > _WORK


def refits(problem: Problem, ml: Array, estimator: str, units: Array) -> Array:
    """Return the (units, p) estimates without each of these units; NaN where there is none."""
    found = np.empty((len(units), problem.space.size))
    with progress(len(units), "Leaving out") as bar:
        for part in chunks(problem, len(units)):
            batch = problem.with_counts(np.arange(problem.n_units) != units[part, None])
            count = part.stop - part.start
            solution = replicate.refit(batch, ml, count, [estimator], _TOL)[estimator]
            found[part] = np.where(solution.converged[:, None], solution.theta, np.nan)
            bar.advance(count)
    return found


def one_step(
    problem: Problem, ml: Solution, theta: Array, estimator: str, leverage: Array, mean: Mask
) -> Array:
    """Approximate `refits` for every unit, and refit the few that one step cannot follow.

    Without unit i the score at the ML estimate is -sᵢ, so the estimate moves by -J⁻¹sᵢ. The
    `mean` parameters move 1/(1 - hᵢ) times as far, since the unit's information goes with
    it; for least squares that is exact. An adjusted estimate θ moves as the ML one does.
    """
    sizes, K = problem.dimensions(), ml.information
    with np.errstate(all="ignore"):
        point = Evaluation(problem, ml.theta)
        smooth = not np.any(problem.family_at(ml.theta).has_cusp(int(sizes.min())))
        G = uncertainty(problem.space, ml.theta, K, -point.hessian() if smooth else None).working
        steps = (G[0] @ point.score_obs()[0]).T
        # A group's leverage is spread over as many directions as it has rows, or the mean has.
        share = leverage / np.minimum(sizes, max(int(mean.sum()), 1))
        steps[:, mean] /= 1 - share[:, None]
    steps[share > 1 - _ESSENTIAL] = np.nan
    doubt = np.fmax(leverage / _LEVERAGE, ((steps @ K[0]) * steps).sum(axis=1) / _LENGTH)
    worst = np.argsort(-doubt)[:_CHECKED]
    worst = worst[doubt[worst] > 1]
    found = theta - steps
    found[worst] = refits(problem, ml.theta, estimator, worst)
    return found
