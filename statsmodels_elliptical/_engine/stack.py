"""What a block of units must provide once it is evaluated at θ.

Invalid parameters give NaN for that member of the batch, never an exception.
"""

from abc import ABC, abstractmethod

import numpy as np

from .._families import Family
from .._families.family import Moments
from .._structures.jet import Slope
from .._typing import Array
from .mean_stack import ONE, MeanStack
from .problem import Block


class Stack(MeanStack, ABC):
    """One block of units evaluated at θ. `BlockKind.evaluate` makes it.

    The general operators, from `solve` to `colour`, broadcast over the batch axis: a
    stack at one θ takes a whole batch of vectors. Units that are not elliptical have no Σ,
    and `LatentStack` says what takes its place.

    Attributes
    ----------
    u : ndarray
        (B, n) squared distances.
    v, moments
        The family's (B, n) weights of whole units, and its four moments; from order 1 on.
    approximation_error : float
        As in `Totals`.
    """

    u: Array
    v: Array
    moments: Moments
    approximation_error = 0.0

    def __init__(self, block: Block, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, theta, order)
        self.family = family

    # The likelihood and its derivatives.

    @abstractmethod
    def loglikeobs(self) -> Array:
        """Return the (B, n) log-likelihood of each unit."""

    def loglike(self) -> Array:
        """Return the (B,) log-likelihood of these units."""
        return self.counted(self.loglikeobs()).sum(axis=1)

    @abstractmethod
    def score_obs(self) -> Array:
        """Return the (B, p, n) score of each unit."""

    def add_score(self, U: Array) -> None:
        """Add these units' score to the (B, p) array."""
        U += np.sum(self.score_obs() * self.counts[:, None], axis=2)

    @abstractmethod
    def add_hessian(self, H: Array) -> None:
        """Add these units' observed second derivatives to the (B, p, p) array."""

    @abstractmethod
    def add_information(self, K: Array) -> None:
        """Add these units' expected information to the (B, p, p) array."""

    def add_metric(self, K: Array) -> None:
        """Add the matrix that scoring steps use: K, or an approximation where K is costly."""
        self.add_information(K)

    def shares(self) -> Array:
        """Return the (B, n) share of each unit's information that censoring leaves."""
        return ONE

    @abstractmethod
    def resolution(self) -> Array:
        """Return the (B, n) squared rounding error of each unit's whitened residual."""

    @abstractmethod
    def release(self) -> None:
        """Free the large arrays that the adjustments do not need."""

    # The general operators.

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """Multiply (B, k, m, n) vectors by Σ⁻¹."""

    @abstractmethod
    def sigma_times(self, vectors: Array) -> Array:
        """Multiply (B, m, n) vectors by Σ."""

    @abstractmethod
    def slopes_times(self, vectors: Array) -> Slope:
        """Multiply (B, m, n) vectors by each derivative of Σ, giving (B, k, m, n)."""

    @abstractmethod
    def colour(self, vectors: Array) -> Array:
        """Multiply (B, m, n) vectors by a matrix L for which LL' is Σ."""

    @abstractmethod
    def solved_residual(self) -> Array:
        """Return the (B, m, n) values of Σ⁻¹(y - μ)."""

    @abstractmethod
    def log_determinant(self) -> Array:
        """Return log det Σ, apart from the block's multiplier."""

    # For starts and diagnoses.

    @abstractmethod
    def row_scales(self) -> Array:
        """Return variances that put the (B, m, n) scaled residuals on roughly one scale."""

    @abstractmethod
    def least_share(self) -> Array:
        """Return each unit's least ratio of a row's variance given earlier rows to its total."""

    @abstractmethod
    def slope_sizes(self) -> Array:
        """Return the (B, n) sums of squares of all whitened first derivatives."""

    @abstractmethod
    def add_weighted_squares(self, normal: Array, right: Array) -> None:
        """Add the sums of v a'a and of v a'z, which give a Gauss-Newton step for the mean."""
