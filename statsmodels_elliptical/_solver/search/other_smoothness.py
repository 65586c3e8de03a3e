"""Starts at other degrees of smoothness, for a smooth whose likelihood is an integral.

A slow trend with a fast ripple gives two maxima: a stiff curve that takes the ripple for noise,
and a wiggly one that follows it. Short runs from a ladder of variances would cost many times the
fit. So an approximating normal model is evaluated along the ladder, and only its other peaks
are offered as starts.
"""

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._engine.propagation.given_data import scoring_model
from ..._typing import Array, Mask
from ..starts.variance_ranges import RUNG, Axis, axes_of, residual_sizes
from .contest import Contest, Proposer
from .other_scales import has_other_scales

#: A peak of the normal model is ignored if its log-likelihood is this far below the solution's. In
#: 60 trials under t(4), the 30 peaks that led to a higher maximum were at most 0.3 below.
_DEPTH = 3.0


def _smooths(problem: Problem) -> list[Axis]:
    return [axis for axis in axes_of(problem) if axis.guess.reach > 1]


def _needed(contest: Contest) -> Mask:
    problem = contest.problem
    return contest.best.converged & (bool(_smooths(problem)) and not has_other_scales(problem))


def _profile(normal: Problem, thetas: Array) -> Array:
    """Return the log-likelihood at (B, C, p) points, maximised over a multiple of Σ."""
    count, each, size = thetas.shape
    flat, owners = thetas.reshape(-1, size), np.arange(count).repeat(each)
    heights = np.empty(len(flat))
    for at in chunks(normal, len(flat)):
        point = Evaluation(normal.select(owners[at]), flat[at], 0)
        heights[at] = normal.n_values * np.log(point.distances()[:, 0])
        heights[at] += point.log_determinants()[:, 0]
    return -heights.reshape(count, each) / 2


def _starts(contest: Contest) -> Array:
    problem, theta, starts = contest.problem, contest.best.theta, []
    normal, axes = scoring_model(problem, theta), _smooths(problem)
    for axis, top in zip(axes, residual_sizes(problem, theta, axes).T, strict=True):
        (at,) = axis.guess.at
        # The variance falls from a size that leaves even the finest wiggle unpenalised, to one
        # that allows no visible wiggle.
        rungs = np.arange(np.log(axis.guess.reach * problem.n_values) / np.log(RUNG) + 1)
        sizes = np.column_stack([top[:, None] / RUNG**rungs, 0 * top, theta[:, at]])
        points = np.repeat(theta[:, None], sizes.shape[1], axis=1)
        points[:, :, at] = sizes
        heights, own = np.split(_profile(normal, points), [-1], axis=1)
        beside = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
        peak = (heights > beside[:, :-2]) & (heights > beside[:, 2:]) & (heights > own - _DEPTH)
        # A peak at a rung next to the solution's variance is that solution, and is not offered.
        above = (sizes[:, :-1] > theta[:, [at]]).sum(axis=1, keepdims=True)
        found = np.isin(np.arange(heights.shape[1]) - above, (-1, 0))
        starts.append(np.where((peak & ~found)[:, :, None], points[:, :-1], np.nan))
    return np.concatenate(starts, axis=1)


OTHER_SMOOTHNESS = Proposer("other smoothness", _needed, _starts, repeats=True)
