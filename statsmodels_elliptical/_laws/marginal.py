"""The distribution of one standardised response, (y - μ)/√Σ_jj."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._families import Family, Normal, convolution
from .._families.tails import upper_tail
from .._typing import Array

#: A tail probability is raised to this, so that its normal score is finite.
LEAST_TAIL = 1e-300


def by_size(function: Callable[[int], float], sizes: Array) -> Array:
    """Evaluate a function of q for each of some sizes of units."""
    distinct, which = np.unique(sizes, return_inverse=True)
    return np.array([function(int(q)) for q in distinct], dtype=float)[which]


@dataclass
class Marginal(ABC):
    """The distributions of some responses, which run along the last axis of every array."""

    family: Family

    @abstractmethod
    def survival(self, z: Array) -> Array:
        """Return the probability of exceeding z."""

    @abstractmethod
    def quantile(self, probability: float) -> Array:
        """Return the quantile of each."""

    @abstractmethod
    def variance(self) -> Array:
        """Return the variance of each; infinite if there is none."""

    def normal_scores(self, z: Array) -> Array:
        """Return the normal deviates that have the same tails as z."""
        if self.family == Normal():  # z is exact, and its tail could underflow
            return z
        tail = self.survival(np.nan_to_num(np.abs(z)))
        return -special.ndtri(np.maximum(tail, LEAST_TAIL)) * np.sign(z)


@dataclass
class Coordinate(Marginal):
    """Coordinates of elliptical units of these sizes."""

    sizes: Array

    def survival(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.family.closed_under_marginals or (self.sizes == 1).all():
                return np.exp(upper_tail(self.family, z.reshape(-1, 1)).log_sf).reshape(z.shape)
            return self.family.sf(z, np.broadcast_to(self.sizes, z.shape))

    def quantile(self, probability: float) -> Array:
        return by_size(lambda q: self.family.quantile(probability, q), self.sizes)

    def variance(self) -> Array:
        return by_size(self.family.variance_factor, self.sizes)


@dataclass
class ErrorPlusNormal(Marginal):
    """Errors from the family, each added to normal effects that have a share of the scale."""

    shares: Array

    def survival(self, z: Array) -> Array:
        return convolution.survival(self.family, z, self.shares)

    def quantile(self, probability: float) -> Array:
        found, mixed = np.full(self.shares.shape, special.ndtri(probability)), self.shares < 1
        found[mixed] = convolution.quantile(self.family, probability, self.shares[mixed])
        return found

    def variance(self) -> Array:
        return self.shares + (1 - self.shares) * self.family.variance_factor(1)
