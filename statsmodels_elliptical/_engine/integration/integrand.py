"""The function exp g(u) that is integrated against the normal density of the effects."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._structures.node import Node
from ..._typing import Array, Index


class Quadratic(NamedTuple):
    """g at one point, its (N, c, 1) slope, and a (N, c, c) semidefinite matrix near -g''."""

    height: Array
    slope: Array
    information: Array


class Derivatives(NamedTuple):
    """The derivatives of g in P parameters: those of θ, and then a shift of each u.

    Attributes
    ----------
    slopes : ndarray
        (N, P, K), at each node.
    hessian : ndarray
        (N, P, P), averaged over the nodes.
    curvatures : ndarray
        (N, c, c, K): the second derivatives in the cell's own effects, at each node.
    """

    slopes: Array
    hessian: Array
    curvatures: Array


@dataclass
class Integrand(Node, ABC):
    """The log-likelihood g of N cells, given their effects.

    Attributes
    ----------
    at, patterns
        The positions of the k parameters of D, and the (N, k, c, c) derivatives of the covariance
        of u in them. These are the P_r of the mathematics page.
    tolerance : float
        By how much two rules may differ in the logarithm of a cell's integral.
    """

    at: Index
    patterns: Array
    tolerance: float

    @property
    def size(self) -> int:
        """The number of effects that are integrated, c."""
        return self.patterns.shape[-1]

    @property
    @abstractmethod
    def cost(self) -> int:
        """How many rows are evaluated for one node of one cell."""

    @property
    @abstractmethod
    def parameters(self) -> int:
        """The number of parameters of the integral: θ, and a shift of each outer effect."""

    @property
    @abstractmethod
    def heavy_tailed(self) -> bool:
        """Whether the integrand may have several peaks, or mass far from its peak."""

    @abstractmethod
    def evaluated(self) -> Self:
        """Return the cells with all that depends only on θ computed once, without derivatives."""

    def without_padding(self) -> Self:
        """Return the same integrals, less any rows that are padding in every cell."""
        return self

    @abstractmethod
    def heights(self, u: Array) -> Array:
        """Return the (N, K) values of g."""

    @abstractmethod
    def quadratic(self, u: Array) -> Quadratic:
        """Approximate g about one (N, c, 1) point."""

    @abstractmethod
    def other_starts(self, u: Array, covariance: Array) -> tuple[Array, Array]:
        """Return cells that may have a second peak, and a (c, 1) start for each of them.

        A cell is listed once for each of its starts.
        """

    @abstractmethod
    def derivatives(self, u: Array, weights: Array) -> Derivatives:
        """Differentiate g at nodes that have these (N, K) weights."""

    @abstractmethod
    def averages(self, u: Array, weights: Array) -> Array:
        """Return what `IndependentRows.averages` lists, side by side for each subgroup."""


def transposed(matrices: Array) -> Array:
    """Transpose each of a stack of matrices."""
    return matrices.swapaxes(-1, -2)


def products(left: Array, right: Array) -> Array:
    """Return the (N, j, k, ...) products of (N, j, ...) and (N, k, ...) arrays."""
    return left[:, :, None] * right[:, None]


def covariance(left: Array, right: Array, weights: Array) -> Array:
    """Return the (N, j, k) covariances of (N, j, K) and (N, k, K) values over the nodes."""
    left, right = (each - each @ weights[:, :, None] for each in (left, right))
    return left * weights[:, None] @ transposed(right)


def spread_out(array: Array, count: int) -> Array:
    """Repeat an array that all cells share, so that each of `count` cells has its own."""
    return np.broadcast_to(array, (count, *array.shape[1:]))
