"""Σ = ZDZ' + σ²I in time and memory linear in the size of the group.

With Z = QR, Σ is RDR' + σ²I on the span of Q and σ²I on the rest. Groups of unequal
size share a stack: the smaller are padded with rows of zeros, which lie outside the
span of Z, and `copies` leaves them out of the count of dimensions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._stacks import apply, dot, identity, product, shared, transpose
from ..._typing import Array, Index
from ..jet import Jet, Slope
from ..row_functions import linear_jet
from ..scales import LinearMatrix, Piece, Scale

#: A column depends on the others if the part outside their span is below this share of its length,
#: times the square root of the rows. That is about 50 rounding errors.
_DEPENDENT = 1e-14
#: The derivative of σ²I in σ², shaped as the slopes of a piece.
_ONE = np.ones((1,) * 5)


class StackedTerm(NamedTuple):
    """One random term within a stack of units.

    Attributes
    ----------
    at : tuple of int
        The positions of its parameters.
    pattern : ndarray
        (len(at), k, k): the derivative of its D in each of them.
    columns : ndarray
        (slots, k, m, n): its design, with one slot for each subgroup of a unit.
    """

    at: Index
    pattern: Array
    columns: Array


def wide_design(terms: Sequence[StackedTerm]) -> Array:
    """Return the whole Z of each unit, of shape (columns, m, n)."""
    parts = [term.columns.reshape(-1, *term.columns.shape[2:]) for term in terms]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def random_matrix(terms: Sequence[StackedTerm]) -> LinearMatrix:
    """Return ZDZ'."""
    basis = []
    for term in terms:
        size, units = term.columns.shape[2:]
        flat = term.columns.reshape(-1, size, units)
        for pattern in term.pattern:
            mixed = np.einsum("kl,slmn->skmn", pattern, term.columns).reshape(flat.shape)
            basis.append(product(transpose(flat), mixed))
    return LinearMatrix(sum((term.at for term in terms), ()), np.array(basis)[None])


def is_independent(left: Array, squares: Array, rows: int) -> Array:
    """Tell which columns are independent, given their `squares` and those `left` by projection."""
    return left > _DEPENDENT**2 * rows * squares


def orthonormalised(columns: Array) -> Array:
    """Return an orthonormal basis for (B, k, m, n) columns.

    A column that adds nothing in a unit is zero there, and is left out if that is so in all.
    This is Gram and Schmidt's method, applied twice, which leaves only rounding error.
    """
    basis, found = np.empty_like(columns), 0
    for column in columns.swapaxes(0, 1):
        before = dot(column, column)
        for _ in range(2 if found else 0):
            column = column - apply(transpose(basis[:, :found]), apply(basis[:, :found], column))
        squares = dot(column, column)
        new = is_independent(squares, before, columns.shape[2])
        if new.any():
            np.multiply(column, np.where(new, squares, np.inf)[:, None] ** -0.5, basis[:, found])
            found += 1
    return basis[:, :found]


class _Span(NamedTuple):
    basis: Array

    def project(self, vectors: Array) -> Array:
        return apply(self.basis[:, None], vectors)

    def embed(self, vectors: Array) -> Array:
        return apply(transpose(self.basis)[:, None], vectors)


class _Complement(NamedTuple):
    span: _Span

    def project(self, vectors: Array) -> Array:
        return vectors - self.span.embed(self.span.project(vectors))

    def embed(self, vectors: Array) -> Array:
        return vectors


@dataclass
class LowRank(Scale):
    """Random effects over a constant residual scale.

    Attributes
    ----------
    basis : ndarray
        (B, k, m, n): the columns of Q.
    reduced : LinearMatrix
        RDR' + σ²I.
    position : int
        Where σ² stands among the parameters.
    copies : ndarray
        (B, n): the size of each group less k.
    """

    basis: Array
    reduced: LinearMatrix
    position: int
    copies: Array

    @classmethod
    def build(cls, terms: Sequence[StackedTerm], position: int, sizes: Array) -> "LowRank":
        """Reduce a stack of groups. If all have the same Z, they share one Σ."""
        Z = shared(wide_design(terms))[None]
        basis = orthonormalised(Z)
        if not basis.size:  # Z is zero
            basis = np.zeros(Z[:, :1].shape)
        rank, units = basis.shape[1], Z.shape[-1]
        ends = np.cumsum([np.prod(term.columns.shape[:2]) for term in terms])
        parts = np.split(apply(basis[:, None], Z)[0], ends[:-1])
        random = random_matrix(
            [
                term._replace(columns=part.reshape(*term.columns.shape[:2], rank, units))
                for term, part in zip(terms, parts, strict=True)
            ]
        )
        residual = np.broadcast_to(identity(rank), (1, 1, rank, rank, units))
        reduced = LinearMatrix(
            (*random.at, position), np.concatenate([random.basis, residual], axis=1)
        )
        return cls(basis, reduced, position, shared((sizes - rank).astype(float)[None]))

    def pieces(self, theta: Array, order: int, mean: Jet | None = None) -> list[Piece]:
        span = _Span(self.basis)
        value = theta[:, self.position, None, None, None]
        residual = Jet(value, Slope((self.position,), _ONE))
        return [
            Piece(linear_jet(theta, self.reduced.at, self.reduced.basis, order), span),
            Piece(residual, _Complement(span), self.copies),
        ]
