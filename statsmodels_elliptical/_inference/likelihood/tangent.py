"""The tangent exponential model of Fraser, Reid and Wu (1999), from which r* follows.

At the maximum, V says how each response moves with each parameter while its standardised
error stays as it is. φ(θ) is the derivative of the log-likelihood along V, and serves as the
canonical parameter of an exponential family that matches the model there.

A censored response cannot be moved a little, so the log-likelihood has no derivative along it.
The rows' own scores at the maximum then take the place of V: φ(θ) = Σ ℓ_i(θ) U_i(θ̂), as in
Severini (1999).
"""

import numpy as np

from ..._engine.censoring.censored_stack import CensoredStack
from ..._engine.elliptical_stack import EllipticalStack
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._engine.stack import Stack
from ..._structures.jet import positions
from ..._typing import Array

#: The step in a family's shape η for the differences that only an estimated shape needs.
_SHAPE_STEP = 1e-5


def _in_shape(stack: Stack, problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Return the (B, n) slopes in η of log u, at a fixed tail probability, and of v."""
    q, tail = stack.block.q, stack.family.distance_sf(stack.u, stack.block.q)
    tail = np.clip(tail, 1e-300, 1 - 1e-12)  # at 0 or 1, log u would be infinite
    pair = [problem.family.fitted(theta[:, -1:] + side * _SHAPE_STEP) for side in (1, -1)]
    up, down = (np.array([np.log(f.distance_isf(tail, q)), f.weight(stack.u, q)]) for f in pair)
    moves, weights = (up - down) / (2 * _SHAPE_STEP)
    return moves, weights


def _location_slopes(stack: Stack, size: int, solved: Array, share: float) -> Array:
    """Return the (B, p, m, n) derivatives of μ, plus a share of those of Σ times a vector."""
    result = np.zeros((len(solved), size, *stack.block.rows.shape))
    result[:, positions(stack.at)] += stack.mean.slope.values
    at, products = stack.slopes_times(solved)
    result[:, positions(at)] += share * products
    return result * (stack.block.rows >= 0)


def _directions(stack: Stack, problem: Problem, theta: Array) -> Array:
    """Return V, of shape (B, p, m, n), for a stack that is evaluated at the maximum."""
    if isinstance(stack, CensoredStack):
        return stack.score_obs()[:, :, None]
    V = _location_slopes(stack, theta.shape[1], stack.solve(stack.residual[:, None])[:, 0], 0.5)
    if problem.space.shaped:
        V[:, -1] = stack.residual * _in_shape(stack, problem, theta)[0][:, None] / 2
    return V


def _canonical(stack: Stack, problem: Problem, theta: Array, V: Array) -> tuple[Array, Array]:
    """Return one stack's share of φ, (B, k), and of its slope, (B, k, p), for k directions."""
    if isinstance(stack, CensoredStack):
        weights = V[:, :, 0] * stack.counts[:, None]
        values = (weights * stack.loglikeobs()[:, None]).sum(axis=2)
        return values, weights @ stack.score_obs().swapaxes(1, 2)
    assert isinstance(stack, EllipticalStack)
    w = stack.solve(stack.residual[:, None])[:, 0]
    along = np.einsum("bkmn,bmn->bkn", V, w)
    v, bend = (
        stack.counted(stack.v),
        stack.counted(stack.family.weight_slope(stack.u, stack.block.q)),
    )
    # The slope of w is -Σ⁻¹(μ' + Σ'w), and that of u is -2w'(μ' + Σ'w/2).
    moved, half = (_location_slopes(stack, theta.shape[1], w, share) for share in (1.0, 0.5))
    weighted = (stack.solve(V) * v[:, None, None]).reshape(*along.shape[:2], -1)
    slope = weighted @ moved.reshape(*moved.shape[:2], -1).swapaxes(1, 2)
    slope += (along * (2 * bend)[:, None]) @ np.einsum("bsmn,bmn->bns", half, w)
    if problem.space.shaped:
        change = stack.counted(_in_shape(stack, problem, theta)[1])
        slope[:, :, -1] = -(along * change[:, None]).sum(axis=2)
    return -(along * v[:, None]).sum(axis=2), slope


def long_directions(point: Evaluation) -> Array:
    """Return V at the maximum as (B, p, values + 1). Padded rows read the last entry, a 0."""
    problem = point.problem
    V = problem.to_long([_directions(stack, problem, point.theta) for stack in point.stacks])
    return np.nan_to_num(np.pad(V, [(0, 0), (0, 0), (0, 1)]))


def canonical_at(point: Evaluation, V: Array) -> tuple[Array, Array]:
    """Return φ and its slope at a point, which may be that of another model of the same data."""
    shares = [
        _canonical(stack, point.problem, point.theta, V[:, :, stack.block.rows])
        for stack in point.stacks
    ]
    values, slopes = zip(*shares, strict=True)
    return sum(values[1:], values[0]), sum(slopes[1:], slopes[0])
