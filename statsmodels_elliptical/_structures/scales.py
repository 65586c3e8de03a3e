"""Scale matrices: the interface the engine sees, and the ways to compose one.

A scale structure hands the engine a unit's Σ as a list of pieces that act on
orthogonal subspaces. Most have one piece, the whole matrix. Every trace the engine
needs is a sum over pieces, so a structure with small pieces is cheap to evaluate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._stacks import identity
from .._typing import Array, Index
from .jet import Jet, assemble
from .node import Node
from .row_functions import RowFunction, linear_jet, square_root


class Subspace(Protocol):
    """An orthogonal projection of a unit's rows."""

    def project(self, vectors: Array) -> Array:
        """Map (B, k, m, n) vectors over the rows to the subspace."""

    def embed(self, vectors: Array) -> Array:
        """Map vectors of the subspace back to the rows."""


class Piece(NamedTuple):
    """Σ on one subspace.

    Attributes
    ----------
    sigma : Jet
        Matrices (B, d, d, n). With d = 1 it is a multiple of the identity.
    subspace : Subspace or None
        None for all of the unit's rows.
    copies : ndarray or None
        (1, n): how many dimensions a multiple of the identity spans. None means 1.
    """

    sigma: Jet
    subspace: Subspace | None = None
    copies: Array | None = None


class Scale(Node, ABC):
    """Σ(θ) for a stack of units."""

    @abstractmethod
    def pieces(self, theta: Array, order: int, mean: Jet) -> list[Piece]:
        """Evaluate at a (B, p) array, with derivatives up to `order` at least."""


class Matrix(Scale):
    """A scale that is one full matrix for each unit."""

    @abstractmethod
    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        """Return matrices of shape (B, q, q, n)."""

    def pieces(self, theta: Array, order: int, mean: Jet) -> list[Piece]:
        return [Piece(self.jet(theta, order, mean))]


def _as_column(array: Array) -> Array:
    return array[..., :, None, :]


def _as_row(array: Array) -> Array:
    return array[..., None, :, :]


@dataclass
class Diagonal(Matrix):
    """Uncorrelated rows, `size` to a unit."""

    rows: RowFunction
    size: int = 1

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        jet = self.rows.jet(theta, order, mean).view(_as_column)
        return jet if self.size == 1 else jet.times(identity(self.size))


@dataclass
class Correlated(Matrix):
    """A correlation matrix, scaled by each row's own σ²."""

    rows: RowFunction
    correlation: Matrix

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        variance = self.rows.jet(theta, order, mean)
        if variance.value.shape[1] == 1:  # no root is needed, so σ² may reach 0
            outer = variance.view(_as_column)
        else:
            root = square_root(variance)
            outer = root.view(_as_column) * root.view(_as_row)
        return outer * self.correlation.jet(theta, order, mean)


@dataclass
class LinearMatrix(Matrix):
    """A matrix that is linear in its parameters, with a (B, k, q, q, n) basis."""

    at: Index
    basis: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        return linear_jet(theta, self.at, self.basis, order)


@dataclass
class KnownMatrix(Matrix):
    """Matrices that no parameter moves."""

    values: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        return Jet.constant(self.values)


@dataclass
class Masked(Matrix):
    """A matrix times a (B, q, q, n) mask, entry by entry."""

    inner: Matrix
    mask: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        return self.inner.jet(theta, order, mean).times(self.mask)


@dataclass
class MatrixSum(Matrix):
    """The sum of matrices."""

    terms: tuple[Matrix, ...]

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        first, *rest = (term.jet(theta, order, mean) for term in self.terms)
        return sum(rest, first)


@dataclass
class Entries(Matrix):
    """A symmetric matrix with a function for each entry of its upper triangle."""

    entries: tuple[RowFunction, ...]
    size: int

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        jets = [entry.jet(theta, order).view(_as_column) for entry in self.entries]
        return assemble(jets, list(symmetric_basis(self.size)[:, None, :, :, None]))


def triangle(size: int) -> list[tuple[int, int]]:
    """List the upper triangle by columns, the order of a matrix's parameters."""
    return [(i, j) for j in range(size) for i in range(j + 1)]


def symmetric_basis(size: int) -> Array:
    """Return the (k, size, size) derivatives of a matrix in its own entries."""
    basis = np.zeros((size * (size + 1) // 2, size, size))
    for k, (i, j) in enumerate(triangle(size)):
        basis[k, i, j] = basis[k, j, i] = 1
    return basis


def unstructured(at: Index, size: int, kept: Array | slice = slice(None)) -> LinearMatrix:
    """Return a matrix with one parameter for each entry, cut to the `kept` rows."""
    return LinearMatrix(at, symmetric_basis(size)[:, kept][:, :, kept][None, ..., None])
