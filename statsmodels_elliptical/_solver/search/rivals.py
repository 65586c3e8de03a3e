"""Looking for a higher maximum of a heavy-tailed likelihood.

Such a likelihood has a maximum for each subset of the data that the mean fits well, and
a cluster of outliers at high leverage leaves no trace in the fit that it has captured.
So the mean is linearised at the solution and passed exactly through many small subsets
of rows. The most promising are reweighted a few times, and those that remain both good
and far from the solution go to the solver.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._engine.imputation import completed
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._families import Family
from ..._stacks import flatten
from ..._structures.jet import positions
from ..._typing import Array, Index
from ..starts.initial import with_fresh_scale
from .censored_rivals import through_events
from .spikes import spikes

_ROWS, _SUBSETS, _REFINED, _STEPS, _KEPT = 300, 64, 10, 4, 4


@lru_cache(maxsize=64)
def _subsets(rows: int, size: int) -> Array:
    return np.random.default_rng(0).random((_SUBSETS, rows)).argsort(axis=1)[:, :size]


def _thinned(problem: Problem) -> Problem:
    """Return a few evenly spaced blocks of a large problem, which is enough to sample."""
    return replace(problem, blocks=problem.blocks[:: max(len(problem.blocks) // 4, 1)])


def _linearised(problem: Problem, theta: Array) -> tuple[Array, Array, Index]:
    """Return residuals (B, N) and slopes (B, N, k) for a sample spread over the rows."""
    stacks = Evaluation(completed(_thinned(problem), theta), theta, 1).stacks
    at = tuple(sorted({position for stack in stacks for position in stack.at}))
    share = _ROWS / sum(stack.block.rows.size for stack in stacks)
    samples = []
    for stack in stacks:
        rows = stack.block.rows
        values = np.zeros((len(theta), 1 + len(at), *rows.shape))
        values[:, 0] = stack.scaled(stack.residual)
        values[:, [1 + at.index(position) for position in stack.at]] = stack.mean_slope()
        values /= np.sqrt(stack.row_scales())[:, None]
        chosen = np.flatnonzero(rows >= 0)
        if share < 1:
            rng = np.random.default_rng(0)
            chosen = rng.choice(chosen, int(np.ceil(share * len(chosen))), replace=False)
        samples.append(flatten(values)[:, :, chosen])
    values = np.concatenate(samples, axis=2).swapaxes(1, 2)
    order = np.argsort(np.abs(values[:, :, 0]), axis=1)  # makes the order of rows immaterial
    values = values[np.arange(len(theta))[:, None], order]
    return values[:, :, 0], values[:, :, 1:], at


def _regress(a: Array, weighted: Array, z: Array) -> Array:
    normal = weighted.swapaxes(-1, -2) @ a + 1e-10 * np.eye(a.shape[-1])
    return np.linalg.solve(normal, weighted.swapaxes(-1, -2) @ z[..., None])[..., 0]


def _squares(z: Array, a: Array, moves: Array) -> Array:
    return (z[:, None] - moves @ a.swapaxes(1, 2)) ** 2


def _best_subsets(z: Array, a: Array) -> tuple[Array, Array]:
    """Return (B, C, k) moves that fit half the rows best, with their median squares.

    The first is no move at all.
    """
    count, rows, size = a.shape
    subsets, half = _subsets(rows, size), (rows + size) // 2
    moves = _regress(a[:, subsets], a[:, subsets], z[:, subsets])
    moves = np.concatenate([np.zeros((count, 1, size)), moves], axis=1)
    lowest = np.partition(_squares(z, a, moves), half, axis=2)[:, :, : half + 1]
    trimmed = lowest.sum(axis=2)
    trimmed[:, 0] = -1
    best = np.arange(count)[:, None], trimmed.argsort(axis=1)[:, : 1 + _REFINED]
    return moves[best], lowest[best][:, :, half] + 1e-100


def _reweighted(
    family: Family, z: Array, a: Array, moves: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """Take a few steps of reweighting; return the moves, scales and log-likelihoods."""
    squares = _squares(z, a, moves)

    def of_distances(function: Callable[[Array, int], Array]) -> Array:
        return function((squares / scale[:, :, None]).reshape(len(z), -1), 1).reshape(squares.shape)

    for _ in range(_STEPS):
        v = np.fmin(np.fmax(of_distances(family.weight), 1e-12), 1e6)
        scale = (v * squares).mean(axis=2) + 1e-100
        moves = _regress(a[:, None], a[:, None] * v[..., None], z[:, None])
        squares = _squares(z, a, moves)
    return (
        moves,
        scale,
        of_distances(family.log_density).sum(axis=2) - z.shape[1] / 2 * np.log(scale),
    )


def _linear_rivals(problem: Problem, theta: Array) -> Array:
    result = np.full((len(theta), _KEPT, theta.shape[1]), np.nan)
    z, a, at = _linearised(problem, theta)
    if not 0 < len(at) < z.shape[1] - 1 or not np.isfinite(a).all():
        return result
    a, factor = np.linalg.qr(a)
    moves, scale = _best_subsets(z, a)
    if problem.n_units == problem.n_values:
        moves, scale, merit = _reweighted(problem.family_at(theta), z, a, moves, scale)
        apart, good = 1 + len(at) / 2, merit > merit[:, :1] - 3
    else:  # rows are only a proxy for larger units, so the solver is left to judge
        merit, apart, good = -scale, 10.0 * (1 + len(at)), scale < 0.8 * scale[:, :1]
    # With errors in variables, the mean alone does not determine its parameters.
    determined = (factor.diagonal(0, 1, 2) ** 2 > 1e-20 * (factor**2).sum(axis=1)).all(axis=1)
    far = ((moves - moves[:, :1]) ** 2).sum(axis=2) > apart * scale
    promising = good & far & determined[:, None]
    if promising.any():
        order = np.argsort(np.where(promising, -merit, np.inf), axis=1)[:, :_KEPT]
        owner, slot = np.nonzero(np.take_along_axis(promising, order, axis=1))
        starts, chosen = theta[owner], moves[owner, order[owner, slot], :, None]
        starts[:, positions(at)] += np.linalg.solve(factor[owner], chosen)[:, :, 0]
        result[owner, slot] = with_fresh_scale(problem.select(owner), starts)
    return result


def rivals(problem: Problem, theta: Array) -> Array:
    """Return (B, C, p) starts near other maxima, with NaN where none is in sight."""
    return np.hstack([find(problem, theta) for find in (_linear_rivals, spikes, through_events)])
