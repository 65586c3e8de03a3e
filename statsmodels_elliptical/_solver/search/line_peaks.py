"""Starts at the peaks of the likelihood along a correlation or a range.

The likelihood can have several maxima in such a parameter, which no local step reveals. So a
correlation structure offers lines of values for its parameters (`Scan`). At each point of a line,
the mean and the overall scale are refitted in one step and the rest of θ is kept.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._engine.algebra import invert_information, times
from ..._engine.likelihood import Evaluation, MeanEvaluation
from ..._engine.problem import Problem, chunks
from ..._progress import heartbeat
from ..._structures.space import Scan
from ..._typing import Array
from ..starts.initial import scale_factor

#: The most peaks of one line that become starts. On 20 hard fits, taking them all finds no more,
#: with 6% more evaluations. Even the highest alone suffices there.
_MOST_PEAKS = 5
#: A point whose log-likelihood is this close to the highest on its line counts as a peak, since a
#: true one may lie between points. This is a precaution: 20 hard fits reach their maxima without
#: it, in 12% fewer evaluations.
_FLAT = 0.01
#: A peak is ignored if its log-likelihood is this far below the present solution's. The margin is
#: wide because the rest of Σ was fitted to that solution: 20 hard fits need no more than 1. On 5
#: models of 100 groups, ignoring none takes 50% more evaluations.
_DEPTH_BELOW_BEST = 15.0


def _refitted(
    problem: Problem, theta: Array, slopes: MeanEvaluation, restricted: bool
) -> tuple[Array, Array]:
    """Refit the mean and the overall scale; return θ and its log-likelihood, up to a constant.

    One step of generalised least squares does it, so Σ is factored only once. `slopes` supplies
    the derivatives of the mean, which are the same at every point of a line.
    """
    heartbeat()
    point, theta = Evaluation(problem, theta, 0), theta.copy()
    at, q, products = list(slopes.mean_positions), problem.dimensions(), []
    for stack, source in zip(point.stacks, slopes.stacks, strict=True):
        columns = np.zeros((len(slopes.theta), len(at) + 1, *stack.block.rows.shape))
        columns[:, [at.index(k) for k in source.at]] = source.mean.slope.values
        columns[:, -1] = source.residual
        each = np.moveaxis(columns[:, :-1], -1, 1) @ stack.solve(columns).transpose(0, 3, 2, 1)
        products.append(np.moveaxis(each, 1, -1))
    whole = np.nan_to_num(np.moveaxis(problem.to_units(products), -1, 1))
    M, b = whole[..., :-1], whole[..., -1]  # X'Σ⁻¹X and X'Σ⁻¹(y - μ) of each unit
    move = times(invert_information(M.sum(axis=1)), b.sum(axis=1))
    theta[:, at] += move
    change = (((M @ move[:, None, :, None])[..., 0] - 2 * b) * move[:, None]).sum(axis=2)
    family, u = problem.family_at(theta), np.maximum(point.distances() + change, 0)
    factor = scale_factor(problem, theta, u, restricted * len(at))
    theta[:, problem.guesses.multipliers] *= factor
    logs = point.log_determinants() + q * np.log(factor)
    loglike = (family.log_density(u / factor, q) - logs / 2).sum(axis=1)
    if restricted:
        loglike -= np.linalg.slogdet(M.sum(axis=1) / factor[:, None])[1] / 2
    return theta, loglike


def _highest(starts: Array, line: Array, own: Array) -> Array:
    """Return the starts at the highest peaks of one line; NaN in the slots that are left over.

    `line` holds the (B, C) log-likelihoods of the starts, and `own` that of the present solution.
    """
    padded = np.pad(line, [(0, 0), (1, 1)], constant_values=-np.inf)
    peak = (line > padded[:, :-2]) & (line >= padded[:, 2:])
    peak |= line > line.max(axis=1, keepdims=True) - _FLAT
    peak &= line > own - _DEPTH_BELOW_BEST
    order = np.argsort(np.where(peak, -line, np.inf), axis=1)[:, :_MOST_PEAKS]
    return np.take_along_axis(np.where(peak[:, :, None], starts, np.nan), order[:, :, None], axis=1)


def peaks(problem: Problem, theta: Array, scans: Sequence[Scan], estimator: str) -> list[Array]:
    """Return (B, C, p) starts at the highest peaks along each line; NaN where there are fewer.

    For REML and bias reduction, the peaks are those of the restricted likelihood, which is close
    to the objective of either.
    """
    ends = np.cumsum([0, *(scan.values.shape[1] for scan in scans)])
    lines = [slice(first, last) for first, last in pairwise(ends)]
    count, each = len(theta), ends[-1] + 1  # the last point is θ itself
    starts = np.repeat(theta[:, None], each, axis=1)
    for scan, line in zip(scans, lines, strict=True):
        starts[:, line, scan.at] = scan.values
    slopes, heights = MeanEvaluation(problem, theta, 1), np.empty((count, each))
    # A single fit evaluates many points as one batch. A batch of fits takes one point at a time.
    parts = [(0, c) for c in chunks(problem, each)] if count == 1 else np.ndindex(each)
    for part in parts:
        at = part if count == 1 else (slice(None), *part)
        starts[at], heights[at] = _refitted(problem, starts[at], slopes, estimator != "ml")
    heights = np.where(np.isfinite(heights), heights, -np.inf)
    return [_highest(starts[:, line], heights[:, line], heights[:, -1:]) for line in lines]
