"""The warnings that a subset's estimates would get if it were fitted alone."""

import numpy as np

from .._results.estimates.expansion import Expansion
from .._results.estimates.failures import cautions, explain_corner
from .._solver.local.kinks import has_kinks
from .._solver.search.nonlinear import is_reversed_unasked
from .._solver.solution import Solution
from .subsets import Batch


def doubts(
    batch: Batch, part: slice, estimator: str, solution: Solution, ml: Solution
) -> dict[int, str]:
    """Give the reason for each subset whose estimate is in doubt, by its place in `part`."""
    if not len(good := np.flatnonzero(solution.converged & ml.converged)):
        return {}
    problem, found = batch.problem.select(part.start + good), dict[int, list[str | None]]()
    # Some checks need a subset's own model, which is built only where one of them could fail.
    suspect = np.full(len(good), batch.prepared.recipe.grouping.correlation is not None)
    if estimator == "ml":
        with np.errstate(all="ignore"):
            suspect |= has_kinks(problem) or is_reversed_unasked(problem, ml.theta[good])
    else:
        reasons = Expansion(batch.prepared, ml[good], problem).doubts(estimator, solution[good])
        for k, reason in reasons.items():
            found[int(good[k])] = [f"This estimate cannot be trusted. {reason}"]
    for k in good[suspect].tolist():
        alone, own = batch.alone(part.start + k), solution[np.array([k])]
        if estimator == "ml":
            corner, serious = explain_corner(alone, own)
            found[k] = [*cautions(alone, own.theta), corner if serious else None]
        else:
            found.setdefault(k, []).append(alone.recipe.grouping.doubt(own.theta))
    return {k: " ".join(filter(None, each)) for k, each in found.items() if any(each)}
