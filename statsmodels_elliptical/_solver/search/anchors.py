"""Means that pass through a few precise units, for heavy tails at small variances.

Where the variances vanish, a heavy-tailed likelihood has a peak for each small set of precise
units that the mean can fit, since the rest are written off as outliers. With Σ left as it is,
a unit's distance is a quadratic in the mean, so many such sets are judged at little cost.
"""

from functools import cache
from itertools import combinations
from math import comb

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._structures.jet import positions
from ..._typing import Array, Index

#: The most sets that are tried for each member, and the most parameters of the mean.
_SETS, _MOST_PARAMETERS = 40, 8
#: The weight of the units outside a set, which settles what the set leaves undetermined.
_OTHERS = 1e-6
#: The steps of reweighting from each set, and how many of the best are kept.
_STEPS, _KEPT = 3, 3
#: Two means are alike within this squared distance, in standard errors.
_ALIKE = 0.5


@cache
def _sets(units: int, size: int) -> Array:
    """Return (C, units) weights for each single unit and set of `size`, most precise first."""
    size = min(size, units)
    pool = max(m for m in range(size, min(units, _SETS) + 1) if comb(m, size) <= _SETS)
    chosen = {*combinations(range(pool), size), *combinations(range(pool), 1)}
    weights = np.full((len(chosen), units), _OTHERS)
    for row, members in zip(weights, sorted(chosen), strict=True):
        row[list(members)] = 1
    return weights


def mean_positions(point: Evaluation) -> Index:
    """Return the positions of the parameters of the mean, from an evaluation of order 1."""
    return tuple(sorted({position for stack in point.stacks for position in stack.at}))


def quadratics(point: Evaluation, slopes: Evaluation) -> tuple[Array, Array]:
    """Return X'Σ⁻¹X, (B, units, k, k), and X'Σ⁻¹(y - μ), (B, units, k), for each unit.

    Σ is that of `point`, and X and μ are those of `slopes`, which is of order 1.
    """
    at, products = mean_positions(slopes), []
    for stack, source in zip(point.stacks, slopes.stacks, strict=True):
        columns = np.zeros((len(slopes.theta), len(at) + 1, *stack.block.rows.shape))
        columns[:, [at.index(k) for k in source.at]] = source.mean.slope.values
        columns[:, -1] = source.residual
        left, right = columns[:, :-1], stack.solve(columns)
        products.append(np.moveaxis(left, -1, 1) @ right.transpose(0, 3, 2, 1))
    whole = point.problem.to_units([np.moveaxis(each, 1, -1) for each in products])
    whole = np.nan_to_num(np.moveaxis(whole, -1, 1))
    return whole[..., :-1], whole[..., -1]


def anchored(problem: Problem, theta: Array) -> Array:
    """Return (B, C, p) starts with the Σ of θ and other means; NaN where there are fewer."""
    point, count = Evaluation(problem, theta, 1), len(theta)
    at = mean_positions(point)
    starts = np.full((count, _KEPT, theta.shape[1]), np.nan)
    if not 0 < len(at) <= _MOST_PARAMETERS or problem.n_units < 2:
        return starts
    M, b = quadratics(point, point)
    flat, family, q = (
        M.reshape(count, -1, len(at) ** 2),
        problem.family_at(theta),
        problem.dimensions(),
    )
    rank = np.argsort(np.argsort(-np.einsum("bnii->bn", M), axis=1), axis=1)
    weights = _sets(problem.n_units, len(at))[:, rank].swapaxes(0, 1)
    every, before = np.tile(q, weights.shape[1]), point.distances()[:, None]
    for _ in range(_STEPS):
        normal = (weights @ flat).reshape(count, -1, len(at), len(at))
        ridge = 1e-10 * np.einsum("bcii->bc", normal)[..., None, None] + 1e-300
        moves = np.linalg.solve(normal + ridge * np.eye(len(at)), (weights @ b)[..., None])[..., 0]
        squares = (moves[..., None] * moves[:, :, None]).reshape(count, -1, len(at) ** 2)
        u = before - 2 * moves @ b.swapaxes(1, 2) + squares @ flat.swapaxes(1, 2)
        u = np.maximum(u, 1e-8).reshape(count, -1)
        weights = np.nan_to_num(family.weight(u, every)).reshape(weights.shape)
    merit = np.nan_to_num(family.log_density(u, every), nan=-np.inf).reshape(weights.shape).sum(2)
    members = np.arange(count)
    for slot in range(_KEPT):
        best = merit.argmax(axis=1)
        left, gaps = np.isfinite(merit[members, best]), moves - moves[members, best, None]
        starts[left, slot] = theta[left]
        starts[:, slot, positions(at)] += moves[members, best]
        merit[((gaps @ normal[members, best]) * gaps).sum(axis=2) < _ALIKE] = -np.inf
    return starts
