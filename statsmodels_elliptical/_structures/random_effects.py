"""Σ = ZDZ' + σ²I in time and memory linear in the size of the group.

With Z = QR, Σ is RDR' + σ²I on the span of Q and σ²I on the rest. Groups of unequal
size share a stack: the smaller are padded with rows of zeros, which lie outside the
span of Z, and `copies` leaves them out of the count of dimensions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._stacks import identity, product, transpose
from .._typing import Array, Index
from .jet import Jet, Slope
from .scales import LinearMatrix, Piece, Scale


class Effects(NamedTuple):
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


def wide_design(terms: Sequence[Effects]) -> Array:
    """Return the whole Z of each unit, of shape (columns, m, n)."""
    return np.concatenate([term.columns.reshape(-1, *term.columns.shape[2:]) for term in terms])


def random_matrix(terms: Sequence[Effects]) -> LinearMatrix:
    """Return ZDZ'."""
    basis = []
    for term in terms:
        size, units = term.columns.shape[2:]
        flat = term.columns.reshape(-1, size, units)
        for pattern in term.pattern:
            mixed = np.einsum("kl,slmn->skmn", pattern, term.columns).reshape(flat.shape)
            basis.append(product(transpose(flat), mixed))
    return LinearMatrix(sum((term.at for term in terms), ()), np.array(basis)[None])


class _Span(NamedTuple):
    basis: Array

    def project(self, vectors: Array) -> Array:
        return np.einsum("bimn,bkmn->bkin", self.basis, vectors)

    def embed(self, vectors: Array) -> Array:
        return np.einsum("bimn,bkin->bkmn", self.basis, vectors)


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
    def build(cls, terms: Sequence[Effects], position: int, sizes: Array) -> "LowRank":
        """Reduce a stack of groups, padded to no fewer rows than Z has columns."""
        basis, factor = np.linalg.qr(wide_design(terms).transpose(2, 1, 0))
        rank, units = factor.shape[1], len(sizes)
        ends = np.cumsum([np.prod(term.columns.shape[:2]) for term in terms])
        parts = np.split(factor.transpose(2, 1, 0), ends[:-1])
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
        basis = np.ascontiguousarray(basis.transpose(2, 1, 0))[None]
        return cls(basis, reduced, position, (sizes - rank).astype(float)[None])

    def pieces(self, theta: Array, order: int, mean: Jet) -> list[Piece]:
        span = _Span(self.basis)
        value = theta[:, self.position, None, None, None]
        residual = Jet(value, Slope((self.position,), np.ones((1,) * 5)))
        return [
            Piece(self.reduced.jet(theta, order, mean), span),
            Piece(residual, _Complement(span), self.copies),
        ]
