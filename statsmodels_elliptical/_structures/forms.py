"""Σ as an operator: products, solutions and traces, with no matrix over the rows.

A `Form` answers the engine's questions about Σ at one θ in time linear in the rows. The
plainest is a diagonal. `markov.py` has first-order correlation, and `effects/updates.py` adds
one level of random effects to any other form, so that nesting is a form within a form.

Here the n units of a block lie end to end. Vectors have shape (B, j, N), with N = n m,
and functions of the rows (B, 1, N). Padding has variance 1, which no parameter moves.
As on the mathematics page, C_r is Σ⁻¹ times the derivative of Σ in θ_r, and C̄ is Σ⁻¹
times the second derivatives contracted with a matrix G. Names call a first derivative a
*slope*, and a second derivative a *bend*.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._stacks import mix
from .._typing import Array, Index
from .jet import Jet
from .node import Node
from .row_functions import RowFunction


def by_unit(values: Array, n: int) -> Array:
    """Split the last axis, of rows, into (n, m)."""
    return values.reshape(*values.shape[:-1], n, values.shape[-1] // n)


def unit_sums(values: Array, n: int) -> Array:
    """Sum (..., N) values over the rows of each unit."""
    return np.einsum("...m->...", by_unit(values, n))


def unit_products(left: Array, right: Array, n: int) -> Array:
    """Return the (B, k, l, n) inner products of (B, k, j, N) and (B, l, j, N) arrays."""
    rows, columns = by_unit(left, n), by_unit(right, n)
    products = rows.transpose(0, 2, 3, 1, 4) @ columns.transpose(0, 2, 3, 4, 1)
    return products.sum(axis=1).transpose(0, 2, 3, 1)


def over_rows(values: Array, rows: int) -> Array:
    """Repeat (B, n) values of the units as a (B, 1, N) function of the rows."""
    return np.repeat(values, rows // values.shape[1], axis=1)[:, None]


def each(function: Callable[[Array], Array], vectors: Array) -> Array:
    """Apply a function of (B, j, ...) vectors to (B, k, j, ...) ones."""
    count, k, j, *rest = vectors.shape
    result = function(vectors.reshape(count, k * j, *rest))
    return result.reshape(len(result), k, j, *result.shape[2:])


def along(direction: Array, slopes: Array) -> Array:
    """Combine (B, k, ...) derivatives into the one along a (B, k) direction."""
    return mix(direction[:, None], slopes)[:, 0]


class TraceForm(ABC):
    """What the likelihood, information and bias need of a Σ that is linear in θ, at a batch of θ.

    Attributes
    ----------
    n : int
        The number of units.
    at : tuple of int
        The k parameters of Σ, in the order of every axis of derivatives.
    curved : bool
        Whether Σ has second derivatives. `Form`'s methods for bends are called only if so.
    delicate : bool
        Whether random effects dwarf the errors, so that solutions need refinement.
    log_determinant : ndarray
        (B, n).
    variances, innovations : ndarray
        (B, 1, N): each row's variance, and its variance given the earlier rows. Both are
        conditional on the random effects.
    """

    n: int
    at: Index
    curved: bool
    delicate = False
    log_determinant: Array
    variances: Array
    innovations: Array

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """Multiply by Σ⁻¹."""

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """Multiply by Σ."""

    @abstractmethod
    def slopes_times(self, vectors: Array) -> Array:
        """Multiply by each derivative of Σ, giving (B, k, j, N)."""

    @property
    @abstractmethod
    def traces(self) -> Array:
        """The (B, k, n) values of tr C_r."""

    @property
    @abstractmethod
    def pairs(self) -> Array:
        """The (B, k, k, n) values of tr(C_r C_s)."""

    @abstractmethod
    def triples(self, g: Array) -> Array:
        """Return the (B, k, n) values of tr(C_r C C), with C along the (B, k) direction g."""


class Form(TraceForm):
    """Σ of a stack of units, which can also draw responses and may have second derivatives."""

    @abstractmethod
    def colour(self, vectors: Array) -> Array:
        """Multiply by a matrix L for which LL' is Σ."""

    @property
    @abstractmethod
    def precisions(self) -> Array:
        """The (B, 1, N) diagonal of Σ⁻¹."""

    @abstractmethod
    def bend_times(self, G: Array, vectors: Array) -> Array:
        """Multiply by the second derivatives of Σ, contracted with a (B, p, p) matrix."""

    @abstractmethod
    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        """Return the (B, n) values of tr C̄, and the (B, k, n) values of tr(C_r C̄)."""

    @abstractmethod
    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        """Add the sum of ``left[j] @ Σ_rs @ right[j]`` over j to the (B, p, p) array."""

    @abstractmethod
    def add_bend_traces(self, weights: Array, out: Array) -> None:
        """Add the sum of tr(Σ⁻¹ Σ_rs), with (B, n) weights, to the (B, p, p) array."""


class Structure(Node, ABC):
    """Σ(θ) for a stack of units, which evaluates to a `Form`."""

    #: How many entries its dense matrices have.
    entries = 0

    @abstractmethod
    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        """Evaluate at a (B, p) array, given the mean with the units end to end."""


@dataclass
class Variances(Structure):
    """Uncorrelated rows in n units; the (B, 1, N) array `real` is 0 on padding, else 1."""

    rows: RowFunction
    real: Array
    n: int

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        """Return the variance of each row."""
        jet = self.rows.jet(theta, order, mean).times(self.real)
        jet.value = np.where(jet.value < 0, np.nan, jet.value + (1 - self.real))
        return jet

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        return DiagonalForm(self.jet(theta, order, mean), self.n)


class DiagonalForm(Form):
    """The form of uncorrelated rows."""

    def __init__(self, variance: Jet, n: int) -> None:
        self.variance, self.n = variance, n
        self.at, self.curved = variance.slope.at, bool(variance.curvature)
        self.variances = self.innovations = variance.value
        self.log_determinant = unit_sums(np.log(variance.value[:, 0]), n)

    @cached_property
    def precisions(self) -> Array:
        return 1 / self.variances

    @cached_property
    def relative_slopes(self) -> Array:
        """The (B, k, 1, N) diagonals of C_r."""
        return self.variance.slope.values * self.precisions[:, None]

    def solve(self, vectors: Array) -> Array:
        return vectors * self.precisions

    def times(self, vectors: Array) -> Array:
        return vectors * self.variances

    def colour(self, vectors: Array) -> Array:
        return vectors * np.sqrt(self.variances)

    def slopes_times(self, vectors: Array) -> Array:
        return self.variance.slope.values * vectors[:, None]

    @cached_property
    def traces(self) -> Array:
        return unit_sums(self.relative_slopes[:, :, 0], self.n)

    @cached_property
    def pairs(self) -> Array:
        return unit_products(self.relative_slopes, self.relative_slopes, self.n)

    def _against(self, diagonal: Array) -> Array:
        return unit_products(self.relative_slopes, diagonal[:, None], self.n)[:, :, 0]

    def triples(self, g: Array) -> Array:
        return self._against(along(g, self.relative_slopes) ** 2)

    def bend_times(self, G: Array, vectors: Array) -> Array:
        return vectors * self.variance.contract(G)

    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        bend = self.bend_times(G, self.precisions)
        return unit_sums(bend[:, 0], self.n), self._against(bend)

    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        self.variance.accumulate((left * right).sum(axis=1, keepdims=True), out)

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        rows = self.precisions.shape[-1]
        self.variance.accumulate(self.precisions * over_rows(weights, rows), out)
