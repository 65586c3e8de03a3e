"""Looking for a higher maximum of a heavy-tailed likelihood.

Such a likelihood has a maximum for each subset of the data that the mean fits well, and
a cluster of outliers at high leverage leaves no trace in the fit that it has captured.
So the mean is linearised at the solution and passed exactly through many small subsets
of rows. The most promising are reweighted a few times, and those that remain both good
and far from the solution go to the solver.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._structures.jet import positions
from .._typing import Array
from .likelihood import Evaluation
from .problem import Problem
from .starts import released, with_scale

_ROWS, _SUBSETS, _REFINED, _STEPS, _KEPT = 300, 64, 6, 4, 3


@lru_cache(maxsize=64)
def _subsets(rows: int, size: int) -> Array:
    return np.random.default_rng(0).random((_SUBSETS, rows)).argsort(axis=1)[:, :size]


def _thinned(problem: Problem) -> Problem:
    """Return a few evenly spaced blocks of a large problem, which is enough to sample."""
    return replace(problem, blocks=problem.blocks[:: max(len(problem.blocks) // 4, 1)])


def _linearised(problem: Problem, theta: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """Return residuals (B, N) and slopes (B, N, k) for a sample spread over the rows."""
    stacks = Evaluation(_thinned(problem), theta, 1).stacks
    at, residuals, slopes = stacks[0].at, [], []
    share = _ROWS / sum(stack.block.rows.size for stack in stacks)
    for stack in stacks:
        rows, part = stack.block.rows, stack.parts[0]
        if len(rows) == 1:
            z, a = part.z, part.a
        else:
            z, a = stack.residual, stack.mean.slope.values
        chosen = np.flatnonzero(rows >= 0)
        if share < 1:
            rng = np.random.default_rng(0)
            chosen = rng.choice(chosen, int(np.ceil(share * len(chosen))), replace=False)
        down, across = np.unravel_index(chosen, rows.shape)
        residuals.append(z[:, down, across])
        slopes.append(np.broadcast_to(a, (len(z), len(at), *rows.shape))[:, :, down, across])
    z, a = np.concatenate(residuals, axis=1), np.concatenate(slopes, axis=2).swapaxes(1, 2)
    order = np.argsort(np.abs(z), axis=1)  # so that the order of the rows is immaterial
    return np.take_along_axis(z, order, 1), np.take_along_axis(a, order[:, :, None], 1), at


def _regress(a: Array, weighted: Array, z: Array) -> Array:
    normal = weighted.swapaxes(-1, -2) @ a + 1e-10 * np.eye(a.shape[-1])
    return np.linalg.solve(normal, weighted.swapaxes(-1, -2) @ z[..., None])[..., 0]


def rivals(problem: Problem, theta: Array) -> Array:
    """Return (B, C, p) starts near other maxima, with NaN where none is in sight."""
    none = np.empty((len(theta), 0, theta.shape[1]))
    if problem.layout[0] > 1:
        return none
    z, a, at = _linearised(problem, theta)
    count, rows, size = a.shape
    if not 0 < size < rows - 1 or not np.isfinite(a).all():
        return none
    a, factor = np.linalg.qr(a)
    family = problem.family_at(theta)
    subsets = _subsets(rows, size)
    exact = _regress(a[:, subsets], a[:, subsets], z[:, subsets])
    squares = (z[:, None] - exact @ a.swapaxes(1, 2)) ** 2
    half = (rows + size) // 2
    order = np.partition(squares, half, axis=2)[:, :, : half + 1].sum(axis=2).argsort(axis=1)
    moves = np.take_along_axis(exact, order[:, :_REFINED, None], axis=1)
    moves = np.concatenate([np.zeros((count, 1, size)), moves], axis=1)  # the solution
    squares = (z[:, None] - moves @ a.swapaxes(1, 2)) ** 2
    scale = np.partition(squares, half, axis=2)[:, :, half, None] + 1e-100
    for _ in range(_STEPS):
        v = family.weight((squares / scale).reshape(count, -1), 1).reshape(squares.shape)
        v = np.fmin(np.fmax(v, 1e-12), 1e6)
        scale = (v * squares).mean(axis=2, keepdims=True) + 1e-100
        moves = _regress(a[:, None], a[:, None] * v[..., None], z[:, None])
        squares = (z[:, None] - moves @ a.swapaxes(1, 2)) ** 2
    density = family.log_density((squares / scale).reshape(count, -1), 1)
    fit = density.reshape(squares.shape).sum(axis=2) - rows / 2 * np.log(scale[:, :, 0])
    distance = ((moves - moves[:, :1]) ** 2).sum(axis=2) / scale[:, :, 0]
    promising = (fit > fit[:, :1] - 2) & (distance > 1 + size / 2)
    if not promising.any():
        return none
    order = np.argsort(np.where(promising, -fit, np.inf), axis=1)[:, :_KEPT]
    owner, slot = np.nonzero(np.take_along_axis(promising, order, axis=1))
    starts = theta[owner]
    steps = np.linalg.pinv(factor[owner], 1e-300) @ moves[owner, order[owner, slot], :, None]
    starts[:, positions(at)] += steps[:, :, 0]
    result = np.full((count, _KEPT, theta.shape[1]), np.nan)
    free = np.isnan(released(problem, starts, linear=False))
    result[owner, slot] = with_scale(problem.select(owner), starts, free)
    return result
