"""Discounting a log-likelihood that rounding error in the mean has raised.

A run that goes off to a limit can reach values at which an expression cancels, as
``1 - exp(-tiny)`` does. The mean is then partly noise, and the solver climbs that noise.
"""

import numpy as np

from ..._engine.problem import Problem
from ..._typing import Array
from ..solution import Solution
from ..starts.written_mean import WrittenMean, written_rules


def credible_loglike(problem: Problem, solution: Solution) -> Array:
    """Return the (B,) objectives, less what rounding can have added to unfinished runs."""
    loglike = solution.objective
    if len(at := np.flatnonzero(~solution.converged & np.isfinite(loglike))):
        part = problem.select(at)
        for rule in written_rules(part):
            mean = WrittenMean.of(part, rule)
            inputs = mean.inputs(solution.theta[at])
            residuals = mean.y - rule(inputs, mean.columns, 0)[0]
            errors = np.broadcast_to(rule.rounding(inputs, mean.columns), residuals.shape)
            # The errors can shorten the vector of residuals by their own length at most.
            share = np.sqrt((errors**2).sum(axis=(1, 2)) / (residuals**2).sum(axis=(1, 2)))
            loglike[at] -= residuals.shape[2] * np.log1p(np.nan_to_num(share))
    return loglike
