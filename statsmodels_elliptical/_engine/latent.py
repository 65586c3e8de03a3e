"""Rows that are independent given a latent normal vector, such as their random effects.

Such a unit is not elliptical, and has no Σ. Its log-likelihood, score and Hessian are integrals,
which each kind finds in its own way. Everything that needs a Σ is approximated by a *working
model*: a normal linear model of the same rows that has about the same information. It supplies:

- the expected information, for scoring steps, REML's penalty and the public `information()`;
- the products with Σ, its inverse and its derivatives, for Satterthwaite's df and the jackknife's
  leverages;
- the terms of the bias, unless the kind corrects them by simulation;
- the distances, for starts and for the diagnosis of a failed fit.

The ML estimate and its standard errors, which come from the Hessian, depend on none of these.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from scipy import special

from .._families import Family
from .._structures.jet import Jet, Slope
from .._typing import Array, Index
from .censoring.block import limits_of, stand_in
from .elliptical import ELLIPTICAL
from .kind import BlockKind
from .pieces import PieceStack
from .problem import Block, Problem
from .stack import Stack
from .traces import FormStack


def score_between(below: Array, within: Array, above: Array) -> Array:
    """Return a row's normal score, from the logs of three probabilities given the other rows.

    They are those of lying below, within and above its limits, up to a common factor. Half of the
    probability within, which is 0 for an observed row, is counted on each side.
    """
    below, above = (np.logaddexp(tail, within - np.log(2)) for tail in (below, above))
    smaller = special.ndtri_exp(np.minimum(below, above) - np.logaddexp(below, above))
    return np.where(below < above, smaller, -smaller)


@dataclass(kw_only=True)
class LatentBlock(Block):
    """Units whose rows are independent given a latent vector, and may be censored.

    Attributes
    ----------
    bounds : tuple of ndarray
        The (B, m, n) lower and upper limits if rows can be censored, and otherwise nothing.
        For a censored row `y` holds a stand-in.
    logged : bool
        Whether the responses are logarithms, so that an observed row needs a Jacobian.
    """

    bounds: tuple[Array, ...]
    logged: bool

    @property
    def censored(self) -> bool:  # type: ignore[override]
        return bool(self.bounds)

    @property
    def limits(self) -> tuple[Array, Array]:
        return (self.bounds[0], self.bounds[1]) if self.bounds else (self.y, self.y)

    def holding(self, lower: Array, upper: Array) -> Self:
        """Return the block of other data, given by their (B, m, n) limits."""
        return replace(self, y=stand_in(lower, upper), bounds=(lower, upper))


class LatentStack(Stack):
    """Units with a latent vector, evaluated at θ.

    A subclass gives `working`, `factors`, `loglikeobs`, `score_obs` and `add_hessian`.

    The family weighs single rows, so `moments` are those of one row, and a whole unit has the
    weight `v` = 1.
    """

    def __init__(self, block: Block, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, family, theta, order)
        self.moments, self.v = family.moments(1), np.ones((len(theta), self.n))

    @cached_property
    @abstractmethod
    def working(self) -> PieceStack | FormStack:
        """The working model, evaluated under the normal family."""

    @cached_property
    @abstractmethod
    def factors(self) -> Array:
        """The (B, p) ratios of the scores' standard deviations to those of the working model."""

    @property
    def squared_factors(self) -> Array:
        """The (B, p, p) products of `factors`."""
        return self.factors[:, :, None] * self.factors[:, None]

    # The mean where the latent vector is 0, which the working model has without approximation.

    @cached_property
    def mean(self) -> Jet:
        return self.working.mean

    @cached_property
    def at(self) -> Index:
        return self.working.at

    @cached_property
    def residual(self) -> Array:
        return self.working.residual

    def scaled(self, vectors: Array) -> Array:
        return self.working.scaled(vectors)

    def unscaled(self, vectors: Array) -> Array:
        return self.working.unscaled(vectors)

    def sum_of_squares(self) -> Array:
        return self.working.sum_of_squares()

    def add_plain_squares(self, normal: Array, right: Array) -> None:
        self.working.add_plain_squares(normal, right)

    # The working model's approximations.

    @cached_property
    def u(self) -> Array:  # type: ignore[override]
        return self.working.u

    def add_information(self, K: Array) -> None:
        self.working.add_information(K)

    def solve(self, vectors: Array) -> Array:
        return self.working.solve(vectors)

    def sigma_times(self, vectors: Array) -> Array:
        return self.working.sigma_times(vectors)

    def colour(self, vectors: Array) -> Array:
        return self.working.colour(vectors)

    def slopes_times(self, vectors: Array) -> Slope:
        return self.working.slopes_times(vectors)

    def solved_residual(self) -> Array:
        return self.working.solved_residual()

    def log_determinant(self) -> Array:
        return self.working.log_determinant()

    def row_scales(self) -> Array:
        return self.working.row_scales()

    def least_share(self) -> Array:
        return self.working.least_share()

    def slope_sizes(self) -> Array:
        return self.working.slope_sizes()

    def resolution(self) -> Array:
        return self.working.resolution()

    def add_weighted_squares(self, normal: Array, right: Array) -> None:
        self.working.add_weighted_squares(normal, right)

    def release(self) -> None:
        self.working.release()


LatentBlockT = TypeVar("LatentBlockT", bound=LatentBlock)
LatentT = TypeVar("LatentT", bound=LatentStack)


class LatentKind(BlockKind[LatentBlockT, LatentT]):
    """A kind whose terms of the bias are its working model's, rescaled by the stack's `factors`."""

    def observing(self, block: LatentBlockT, source: Problem) -> Block:
        lower, upper = np.where(block.rows >= 0, limits_of(source)[:, :, block.rows], 0.0)
        return block.holding(lower, upper) if block.bounds else replace(block, y=lower)

    def leverage(self, stack: LatentT, G: Array) -> Array:
        return ELLIPTICAL.leverage(stack.working, G * stack.squared_factors)

    def add_mean_adjustment(self, stack: LatentT, G: Array, A: Array) -> None:
        ELLIPTICAL.add_mean_adjustment(stack.working, G * stack.squared_factors, A)

    def median_term(self, stack: LatentT, g: Array) -> Array:
        return ELLIPTICAL.median_term(stack.working, g * stack.factors)

    def restricted_obstacle(self, family: Family) -> str | None:
        return None
