"""The log-likelihood, score, information and Hessian of a whole problem.

Each block of units is evaluated as a `Stack`, and the stacks' shares are added here.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._families import Family
from .._typing import Array, Index
from .kinds import kind_of
from .mean_stack import MeanStack
from .problem import Block, Problem
from .stack import Stack


def evaluate(block: Block, family: Family, theta: Array, order: int) -> Stack:
    """Evaluate one block of any kind."""
    stack: Stack = kind_of(block).evaluate(block, family, theta, order)
    return stack


class Totals(NamedTuple):
    """The log-likelihood, U, K and the Hessian, with the errors of computing them.

    `resolution` is the largest squared rounding error of z. Changes of the log-likelihood
    that are as small as `approximation_error` may come from quadrature, and need not agree with U.
    """

    loglike: Array
    score: Array
    information: Array
    hessian: Array
    resolution: Array
    approximation_error: Array


class MeanEvaluation:
    """A problem's mean at a (B, p) θ, as in an `Evaluation` but without the work on Σ."""

    def __init__(self, problem: Problem, theta: Array, order: int = 2) -> None:
        self.problem, self.theta, self._order = problem, theta, order

    @cached_property
    def stacks(self) -> Sequence[MeanStack]:
        """Every block's mean. A subclass of `Block` may need its whole stack to find that."""
        family = self.problem.family_at(self.theta)
        return [
            MeanStack(block, self.theta, self._order)
            if type(block) is Block
            else evaluate(block, family, self.theta, self._order)
            for block in self.problem.blocks
        ]

    @property
    def mean_positions(self) -> Index:
        """The positions of the parameters that the mean depends on; `order` must be 1 or more."""
        return tuple(sorted({position for stack in self.stacks for position in stack.at}))

    def mean_squares(self) -> Array:
        """Return the (B, responses) mean of the squares of y - μ."""
        problem = self.problem
        if problem.layout[0] == 1:
            total = sum((stack.sum_of_squares() for stack in self.stacks), np.zeros(1))
            return total[:, None] / problem.n_values
        squares = self.residuals().reshape(-1, *problem.layout) ** 2
        return np.nansum(squares, axis=2) / np.isfinite(squares).sum(axis=2)

    def residuals(self) -> Array:
        """Return y - μ as a (B, values) long vector."""
        return self.problem.to_long([stack.residual for stack in self.stacks])


class Evaluation(MeanEvaluation):
    """A problem evaluated at a (B, p) array of working parameters.

    `order` is the highest derivative of μ and Σ that will be needed: 0 for the
    log-likelihood, 1 for the score and information, 2 for the Hessian and the bias.
    Call it with floating-point warnings silenced.
    """

    def _evaluate(self) -> Iterator[Stack]:
        family = self.problem.family_at(self.theta)
        return (evaluate(block, family, self.theta, self._order) for block in self.problem.blocks)

    @cached_property
    def stacks(self) -> list[Stack]:
        """Every block, evaluated."""
        return list(self._evaluate())

    def everything(self, keep: bool) -> Totals:
        """Sum all that the solver needs, one block at a time while it is in the CPU's cache.

        Each stack is then dropped, unless `keep` says that `stacks` will be used. Without `keep`,
        K may be the cheaper matrix of `Stack.add_metric`.
        """
        count = len(self.theta)
        kept: list[Stack] = []
        loglike, resolution, approximation_error = np.zeros((3, count))
        U, K, H = np.zeros(self.theta.shape), self._square(), self._square()
        for stack in self._evaluate():
            loglike += stack.loglike()
            resolution = np.maximum(resolution, stack.resolution().max(axis=1))
            approximation_error += stack.approximation_error
            stack.add_score(U)
            (stack.add_information if keep else stack.add_metric)(K)
            stack.add_hessian(H)
            if keep:
                stack.release()
                self.stacks = kept = [*kept, stack]
        return Totals(loglike, U, K, H, resolution, approximation_error)

    def _square(self) -> Array:
        return np.zeros((*self.theta.shape, self.theta.shape[1]))

    def loglike(self) -> Array:
        """Return the (B,) log-likelihood."""
        result = np.zeros(len(self.theta))
        for stack in self.stacks:
            result += stack.loglike()
        return result

    def loglikeobs(self) -> Array:
        """Return the (B, units) log-likelihood of each unit."""
        return self.problem.to_units([stack.loglikeobs() for stack in self.stacks])

    def score(self) -> Array:
        """Return the (B, p) score U."""
        U = np.zeros(self.theta.shape)
        for stack in self.stacks:
            stack.add_score(U)
        return U

    def score_obs(self) -> Array:
        """Return the (B, p, units) score of each unit."""
        return self.problem.to_units([stack.score_obs() for stack in self.stacks])

    def information(self) -> Array:
        """Return the (B, p, p) expected information K; `latent.py` says when it is approximate."""
        K = self._square()
        for stack in self.stacks:
            stack.add_information(K)
        return K

    def hessian(self) -> Array:
        """Return the (B, p, p) observed Hessian of the log-likelihood."""
        H = self._square()
        for stack in self.stacks:
            stack.add_hessian(H)
        return H

    def log_determinants(self) -> Array:
        """Return the (B, units) values of log det Σ, up to constants."""
        return self._log_determinants

    @cached_property
    def _log_determinants(self) -> Array:
        return self.problem.to_units([stack.log_determinant() for stack in self.stacks])

    def distances(self) -> Array:
        """Return the (B, units) squared Mahalanobis distances."""
        return self.problem.to_units([stack.u for stack in self.stacks])


def approximation_error(problem: Problem, theta: Array) -> float:
    """Estimate the error of an approximate log-likelihood at one (1, p) θ; 0 if it is exact."""
    family = problem.family_at(theta)
    with np.errstate(all="ignore"):
        errors = [kind_of(b).approximation_error(b, family, theta) for b in problem.blocks]
    change, left = np.sum(errors, axis=0)
    return float(abs(change) + left)


def breakdown(problem: Problem, theta: Array) -> str | None:
    """Say why an approximate likelihood cannot be found at one (1, p) θ, if it cannot."""
    family = problem.family_at(theta)
    with np.errstate(all="ignore"):
        causes = (kind_of(block).breakdown(block, family, theta) for block in problem.blocks)
        return next(filter(None, causes), None)
