"""The warnings that a subset's estimates would get if it were fitted alone.

The checks of a single fit take longer than a subset's share of the batch. So the whole batch
is screened first, by tests that pass on every subset that a check could object to.
"""

from collections.abc import Iterator

import numpy as np

from .._engine.adjustments import median_shift
from .._engine.algebra import diagonal
from .._engine.held import free_inverse
from .._engine.likelihood import Evaluation
from .._engine.problem import Problem
from .._recipes.prepared import Prepared
from .._results.estimates.expansion import Expansion
from .._results.estimates.failures import cautions, explain_corner
from .._solver.local.kinks import has_kinks
from .._solver.search.nonlinear import is_reversed_unasked
from .._solver.solution import Solution
from .._typing import Mask
from .subsets import Batch

#: `Expansion` doubts no adjustment that costs less log-likelihood than this, unless the mean
#: and the median of some estimate are more than this many standard errors apart.
_FALL, _SKEW = 1.5, 0.35


def _is_skewed(problem: Problem, ml: Solution) -> Mask:
    held = problem.holding_shape(ml.theta)
    point, basis = Evaluation(held, ml.theta[:, : held.space.size]), held.space.basis
    G = free_inverse(held.space, point.information())
    shifts = (basis @ median_shift(point, G)[:, :, None])[:, :, 0]
    return (shifts**2 > _SKEW**2 * diagonal(basis @ G @ basis.swapaxes(1, 2))).any(axis=1)


def _suspects(
    model: Prepared, problem: Problem, estimator: str, solution: Solution, ml: Solution
) -> Mask:
    """Screen converged solutions; `model` is any one of the batch."""
    if model.recipe.correlation is not None or (estimator == "ml" and has_kinks(problem)):
        return np.ones(len(ml.theta), dtype=bool)
    if estimator == "ml":
        return is_reversed_unasked(problem, ml.theta)
    curved = problem.guesses.nonlinear or "latent" in model.roles
    skewed = _is_skewed(problem, ml) if curved and estimator in ("bc", "br") else False
    return (ml.loglike - solution.loglike > _FALL) | skewed


def _doubt(alone: Prepared, estimator: str, solution: Solution, ml: Solution) -> str:
    if estimator == "ml":
        corner, serious = explain_corner(alone, ml)
        return " ".join([*cautions(alone, ml.theta), *([corner] if serious else [])])
    reason = Expansion(alone, ml).doubt(estimator, solution)
    found = [reason and f"This estimate cannot be trusted. {reason}"]
    return " ".join(filter(None, [*found, alone.recipe.doubt(solution.theta)]))


def doubts(
    batch: Batch, part: slice, estimator: str, solution: Solution, ml: Solution
) -> Iterator[tuple[int, str]]:
    """Yield the place in `part` of each subset whose estimate is in doubt, and the reason."""
    if not len(good := np.flatnonzero(solution.converged & ml.converged)):
        return
    problem = batch.problem.select(part.start + good)
    with np.errstate(all="ignore"):
        suspects = good[_suspects(batch.prepared, problem, estimator, solution[good], ml[good])]
    for at in suspects[:, None]:
        k = int(at[0])
        if doubt := _doubt(batch.alone(part.start + k), estimator, solution[at], ml[at]):
            yield k, doubt
