"""Starts for the narrow maxima that very heavy tails give to a small sample.

A mean with k parameters passes exactly through any k rows. Under t tails with ν degrees of
freedom, the scale is set by the nν/(ν + 1) rows that fit best. When those are hardly more
than k, every few rows that happen to lie on one curve make a spike in the likelihood, too
narrow for the linearised search of `rivals.py` to see. So the mean itself is passed
through every subset of k rows, and each is judged at its own best scale.
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from ..._engine.algebra import invert_information, times
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._structures.jet import positions
from ..._typing import Array, Index
from ..starts.initial import with_fresh_scale

#: Spikes are sought if the rows that set the scale exceed k by no more than the first, and
#: ν + 1 is no more than the Cauchy's. Lighter tails leave maxima that are wide enough.
_SPARE_ROWS, _CAUCHY = 3.5, 2.001
#: The most subsets, the Newton steps that fit a nonlinear mean to one, and the most kept.
_SUBSETS, _STEPS, _KEPT = 2000, 3, 12
#: A distance so large that the weight times it has reached its limit, ν + 1.
_REMOTE = np.full((1, 1), 1e12)
#: The scales that are tried, as multiples of the squared residuals nearest to the k.
_SCALES = np.array([0.3, 2.0])


@lru_cache(maxsize=16)
def _subsets(rows: int, size: int) -> Array:
    if math.comb(rows, size) <= _SUBSETS:
        return np.array(list(itertools.combinations(range(rows), size)))
    return np.random.default_rng(0).random((_SUBSETS, rows)).argsort(axis=1)[:, :size]


def _standardised(problem: Problem, theta: Array) -> tuple[Array, Array, Index]:
    """Return the (B, n) residuals and (B, n, k) slopes of a problem of one block of rows."""
    (stack,) = Evaluation(problem, theta, 1).stacks
    errors = np.sqrt(stack.row_scales())
    slopes = (stack.mean_slope() / errors[:, None])[:, :, 0].swapaxes(1, 2)
    return (stack.scaled(stack.residual) / errors)[:, 0], slopes, stack.at


def _through(problem: Problem, theta: Array, subsets: Array) -> tuple[Array, Array]:
    """Pass the mean through (B, k) rows; return θ with its best scale, and the log-likelihood."""
    members, size = np.arange(len(theta))[:, None], subsets.shape[1]
    for _ in range(_STEPS if problem.guesses.nonlinear else 1):
        z, a, at = _standardised(problem, theta)
        a = a[members, subsets].swapaxes(1, 2)
        move = times(invert_information(a @ a.swapaxes(1, 2)) @ a, z[members, subsets])
        theta[:, positions(at)] += move
    if not problem.guesses.multipliers:
        theta = with_fresh_scale(problem, theta)
        return theta, Evaluation(problem, theta, 0).loglike()
    point = Evaluation(problem, theta, 0)
    u, family = point.distances(), problem.family_at(theta)
    nearest = np.sort(u, axis=1)[:, size : size + math.ceil(_SPARE_ROWS), None]
    factors = (nearest * _SCALES).reshape(len(u), -1)
    densities = family.log_density((u[:, None] / factors[:, :, None]).reshape(len(u), -1), 1)
    merit = densities.reshape(*factors.shape, -1).sum(axis=2) - u.shape[1] / 2 * np.log(factors)
    best = np.nan_to_num(merit, nan=-np.inf).argmax(axis=1)[:, None]
    theta[:, problem.guesses.multipliers] *= factors[members, best]
    return theta, Evaluation(problem, theta, 0).loglike()


def spikes(problem: Problem, theta: Array) -> Array:
    """Return (B, C, p) starts on the highest spikes; C is 0 where tails make none."""
    rows, none = problem.n_units, np.empty((len(theta), 0, theta.shape[1]))
    if len(problem.blocks) > 1 or rows != problem.n_values or problem.censored:
        return none
    tails = (problem.family_at(theta).weight(_REMOTE, 1) * _REMOTE)[:, 0]
    if not (tails <= _CAUCHY).any():
        return none
    size = len(problem.blocks[0].mean.jet(theta, 1).slope.at)
    spare = np.broadcast_to(rows * (1 - 1 / tails) - size, len(theta))
    members = np.flatnonzero((spare <= _SPARE_ROWS) & (tails <= _CAUCHY))
    if not 0 < size < rows or not len(members):
        return none
    subsets, result = _subsets(rows, size), np.full((len(theta), _KEPT, theta.shape[1]), np.nan)
    for part in np.array_split(
        members, min(len(chunks(problem, len(members) * len(subsets))), len(members))
    ):
        owner = part.repeat(len(subsets))
        chosen = np.tile(subsets, (len(part), 1))
        found, loglike = _through(problem.select(owner), theta[owner], chosen)
        order = np.argsort(-loglike.reshape(-1, len(subsets)), axis=1)[:, :_KEPT, None]
        found = found.reshape(len(order), len(subsets), -1)
        result[part, : order.shape[1]] = np.take_along_axis(found, order, axis=1)
    return result
