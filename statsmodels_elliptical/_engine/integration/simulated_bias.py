"""The bias of a model whose units are integrals, from Cox and Snell's general formula.

The formula's expectations are taken over simulated groups, from a fixed seed. Each draw gives four
antithetic groups, with either sign for the effects and for the errors.

The working normal model is simulated from the same random numbers, as a control variate. Its bias
has a closed form, so the error of its simulation is known, and is subtracted from the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import NoSolutionError
from ..._families import Normal
from ..._progress import progress
from ..._structures.space import Space
from ..._typing import Array
from ..adjustments import adjustment
from ..held import free_inverse
from ..likelihood import Evaluation, evaluate
from ..problem import Block, Problem
from .draws import Noise, noise, realised, seen_limits
from .integrand import spread_out
from .integrated_block import IntegratedBlock
from .integrated_stack import IntegratedStack

#: About this many groups are simulated, but at least four copies of the data. With 8 groups of 5
#: rows, the simulated bias of their variance has a standard error of 0.4% of that variance. With a
#: quarter as many it is 0.9%.
_GROUPS = 4000
#: Large groups are simulated fewer times, so that they have about this many rows in all. With 8
#: groups of 50 rows, the simulated bias of their variance still has a standard error of only 0.3%
#: of that variance.
_MOST_ROWS = 40_000
#: Large effects dominate the third moments. So the effects are drawn with this many times their
#: standard deviation, and importance weights make up for it. With 8 groups, the simulation's error
#: is about 60% larger with 1, and about 10% larger with 2.5.
_WIDENING = 1.6
#: The tolerance of the simulated groups' quadrature. With 8 groups, 1e-4 takes 36% more work and
#: moves the bias of their variance by only 3e-6 of that variance.
_TOLERANCE = 0.02
#: This many entries of the units' Hessians are held at a time, which bounds the memory.
_ENTRIES_AT_A_TIME = 2_000_000
#: A fixed seed makes the estimate the same on every run.
_SEED = 0


class _Moments(NamedTuple):
    """Sums over the units of E[-H_rs], E[U_t U_r U_s] and E[U_t H_rs]."""

    information: Array
    cube: Array
    mixed: Array

    def plus(self, other: "_Moments") -> "_Moments":
        return _Moments(*map(np.add, self, other))

    def adjustment(self, estimator: str, space: Space, K: Array) -> Array:
        """Return what `adjustments.adjustment` does, given the (p, p) information."""
        G = free_inverse(space, K[None])[0]
        A = np.einsum("trs,rs->t", self.cube + self.mixed, G) / 2
        if estimator != "median":
            return A
        directions = space.basis[0] @ G
        variances = (directions * space.basis[0]).sum(axis=1)
        third = self.cube / 3 + self.mixed / 2
        terms = np.einsum("trs,jt,jr,js->j", third, *[directions] * 3, optimize=True)
        return A - K @ space.inverse[0] @ np.where(space.free, terms / variances, 0)


def _cube(scores: Array, weights: Array) -> Array:
    return np.einsum(
        "bnt,bnr,bns->trs", scores * weights[:, :, None], scores, scores, optimize=True
    )


def _true_moments(stack: IntegratedStack) -> _Moments:
    loglike, _, U, H = stack.integrate(derivatives=True)
    # Leave out the groups whose effects were drawn where the curve is not defined.
    usable = np.isfinite(loglike + H.sum(axis=(2, 3)))
    U, H = np.where(usable[:, :, None], U, 0), np.where(usable[:, :, None, None], H, 0)
    weights = usable * stack.counts / usable.mean()
    mixed = np.tensordot(U * weights[:, :, None], H, ((0, 1), (0, 1)))
    return _Moments(-np.tensordot(weights, H, 2), _cube(U, weights), mixed)


def _normal_moments(block: Block, y: Array, weights: Array, theta: Array) -> _Moments:
    """Return the moments of a normal block.

    Its stack gives only a weighted sum of the units' Hessians, so it is evaluated once with each
    component of the score as the weights.
    """
    block, size, theta = replace(block, y=y), theta.shape[1], spread_out(theta, len(y))
    U = evaluate(block, Normal(), theta, 1).score_obs()
    sums = np.zeros((1 + size, len(theta), size, size))
    for H, counts in zip(sums, [weights, *(U.swapaxes(0, 1) * weights)], strict=True):
        evaluate(replace(block, counts=counts), Normal(), theta, 2).add_hessian(H)
    return _Moments(-sums[0].sum(axis=0), _cube(U.swapaxes(1, 2), weights), sums[1:].sum(axis=1))


def _normal_errors(errors: Array, rng: np.random.Generator) -> Array:
    """Return standard normal errors that have the signs and the order of these."""
    sizes = np.empty(errors.size)
    sizes[np.argsort(np.abs(errors), axis=None)] = np.sort(np.abs(rng.normal(size=errors.size)))
    return np.sign(errors) * sizes.reshape(errors.shape)


def _widen(block: IntegratedBlock, u: Array) -> Array:
    """Widen the outermost effects in place, and return the (draws, n) importance weights."""
    size = len(block.cells.levels[0].targets)
    squares = (u[:: block.cells.slots, :size] ** 2).sum(axis=(1, 2))
    u[:, :size] *= _WIDENING
    weights = _WIDENING**size * np.exp((1 - _WIDENING**2) * squares / 2)
    return weights.reshape(-1, len(block.units))


def _simulate(
    stack: IntegratedStack, draws: int, copies: int, rng: np.random.Generator
) -> tuple[_Moments, _Moments]:
    """Return the true and the normal model's moments from 4 * `draws` of all the `copies`."""
    block, family, theta = stack.block, stack.family, stack.theta
    u, e = noise(block, family, draws, rng)
    counts = np.tile(_widen(block, u), (4, 1)) * stack.counts / copies
    effects = np.concatenate([u, u, -u, -u])
    errors, normal_errors = (np.concatenate([x, -x, x, -x]) for x in (e, _normal_errors(e, rng)))
    drawn = realised(block, family, theta, Noise(effects, errors), rng)
    true = IntegratedStack(replace(drawn, tolerance=_TOLERANCE, counts=counts), family, theta, 2)
    stretched = theta * stack.stretch
    rows, _ = block.rows_at(Normal(), spread_out(stretched, 4 * draws))
    y = rows.linear_responses(effects, normal_errors)[:, :, 0]
    y = block.cells.scattered(y, block.rows.shape)
    return _true_moments(true), _normal_moments(stack.working_block(), y, counts, stretched)


def _one_member(problem: Problem, theta: Array, estimator: str) -> tuple[Array, Array]:
    """Return the (p,) adjustment and the (p, p) expected information at one (1, p) θ."""
    rng, size, space = np.random.default_rng(_SEED), theta.shape[1], problem.space
    draws = max(min(_GROUPS // problem.n_units, _MOST_ROWS // problem.n_values) // 4, 1)
    stacks = [IntegratedStack(b, problem.family_at(theta), theta, 2) for b in problem.blocks]  # type: ignore[arg-type]
    true = normal = _Moments(np.zeros(1), np.zeros(1), np.zeros(1))
    for stack in stacks:
        step = max(_ENTRIES_AT_A_TIME // (4 * len(stack.block.units) * size**2), 1)
        for first in range(0, draws, step):
            more = _simulate(stack, min(step, draws - first), 4 * draws, rng)
            true, normal = true.plus(more[0]), normal.plus(more[1])
    blocks, factors = tuple(stack.working_block() for stack in stacks), stacks[0].factors[0]
    control = replace(problem, blocks=blocks, family=Normal(), excess=None)
    point = Evaluation(control, theta * stacks[0].stretch)
    normal_K = point.information()
    K = true.information + (normal_K[0] - normal.information) * np.outer(factors, factors)
    exact = adjustment(estimator, point, normal_K, free_inverse(space, normal_K))[0]
    error = normal.adjustment(estimator, space, normal_K[0]) - exact
    return true.adjustment(estimator, space, K) - factors * error, K


def simulated_adjustment(problem: Problem, theta: Array, estimator: str) -> tuple[Array, Array]:
    """Return what "br" or "median" adds to the score at (B, p) θ, and the expected information."""
    for block in problem.blocks:
        assert isinstance(block, IntegratedBlock)
        if block.bounds and seen_limits(block).has_intervals:
            raise NoSolutionError(
                "Bias correction and reduction are not available with interval-censored rows: "
                "the bias depends on all the times at which each row was inspected, and the "
                "data hold only two. Use reml()."
            )
    A, K = np.full(theta.shape, np.nan), np.full((*theta.shape, theta.shape[1]), np.nan)
    with np.errstate(all="ignore"), progress(len(theta), "Simulating the bias", "fit") as bar:
        for k in np.flatnonzero(np.isfinite(theta).all(axis=1)):
            one = slice(k, k + 1)
            A[k], K[k] = _one_member(problem.select(one), theta[one], estimator)
            bar.advance(1)
    return A, K


def with_excess(problem: Problem, theta: Array, estimator: str) -> Problem:
    """Return the problem whose adjustment is the simulated one at (B, p) θ.

    The `excess` of the simulated adjustment over the working model's is held constant as θ moves.
    The error of that is of higher order than the bias, so one simulation serves every step of the
    solver.
    """
    problem = replace(problem, excess=None)
    with np.errstate(all="ignore"):
        point = Evaluation(problem, theta)
        K = point.information()
        working = adjustment(estimator, point, K, free_inverse(problem.space, K))
    return replace(problem, excess=simulated_adjustment(problem, theta, estimator)[0] - working)
