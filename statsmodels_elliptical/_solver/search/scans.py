"""The peaks of the likelihood along a line that a structure offers."""

import numpy as np

from ..._engine.algebra import invert_information, times
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._structures.jet import positions
from ..._structures.space import Scan
from ..._typing import Array
from .anchors import mean_positions, quadratics

#: The most peaks that are followed, and how far below the highest they may be.
_PEAKS, _DEPTH = 5, 6.0
#: How far below the solution they may be, whose other parameters have been fitted to it.
_DEPTH_BELOW_BEST = 15.0


def _refitted(problem: Problem, theta: Array, slopes: Evaluation) -> tuple[Array, Array]:
    """Refit the mean and the overall scale; return θ and its log-likelihood, up to a constant.

    Σ is factored once. `slopes` is an evaluation, at the same mean, that has its derivatives.
    """
    point, theta, q = Evaluation(problem, theta, 0), theta.copy(), problem.dimensions()
    family, u, (M, b) = problem.family_at(theta), point.distances(), quadratics(point, slopes)
    move = times(invert_information(M.sum(axis=1)), b.sum(axis=1))
    theta[:, positions(mean_positions(slopes))] += move
    u = np.maximum(u + (((M @ move[:, None, :, None])[..., 0] - 2 * b) * move[:, None]).sum(2), 0)
    ratio = np.ones((len(u), 1))
    if multipliers := problem.guesses.multipliers:
        ratio = (family.weight(u, q) * u).sum(axis=1, keepdims=True) / q.sum()
        theta[:, multipliers] *= ratio
    logs = point.log_determinants() + q * np.log(ratio)
    return theta, (family.log_density(u / ratio, q) - logs / 2).sum(axis=1)


def peaks(problem: Problem, theta: Array, scan: Scan) -> Array:
    """Return (B, C, p) starts at the highest peaks along a scan; NaN where there are fewer."""
    count, each = len(theta), scan.values.shape[1] + 1  # the last is θ itself
    starts = np.repeat(theta[:, None], each, axis=1)
    starts[:, :-1, scan.at] = scan.values
    slopes, line = Evaluation(problem, theta, 1), np.empty((count, each))
    if count == 1:
        for part in chunks(problem, each):
            starts[0, part], line[0, part] = _refitted(problem, starts[0, part], slopes)
    else:
        for k in range(each):
            starts[:, k], line[:, k] = _refitted(problem, starts[:, k], slopes)
    line = np.where(np.isfinite(line), line, -np.inf)
    own, line, starts = line[:, -1:], line[:, :-1], starts[:, :-1]
    padded = np.pad(line, [(0, 0), (1, 1)], constant_values=-np.inf)
    peak = (line > padded[:, :-2]) & (line >= padded[:, 2:])
    peak &= line > line.max(axis=1, keepdims=True) - _DEPTH
    peak &= line > own - _DEPTH_BELOW_BEST
    starts[~peak] = np.nan
    order = np.argsort(np.where(peak, -line, np.inf), axis=1)[:, :_PEAKS]
    return np.take_along_axis(starts, order[:, :, None], axis=1)
