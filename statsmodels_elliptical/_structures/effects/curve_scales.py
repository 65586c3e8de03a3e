"""Σ = ZDZ' + R, where Z holds the slopes of a curve in its random effects.

Z depends on θ, so each `CurveScale` holds the rest of Σ, and `around` completes it with the
current (B, c, m, n) Z. There are three, as for linear mixed models: low rank over one
σ², operators for large groups, and dense matrices for the rest.

Where the effects enter linearly, the likelihood is exact, and the derivatives of Σ must include
those of Z. They lie in the span of Z and its first two derivatives, so low rank still serves.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import _stacks as st
from ..._typing import Array, Index
from ..forms import Form, Structure
from ..jet import Jet, Pairs, Slope, submatrix
from ..node import Node
from ..row_functions import RowFunction
from ..scales import LinearMatrix, Matrix, MatrixSum, Piece, Scale, symmetric_basis, triangle
from .random_effects import LowRank, orthonormalised
from .random_inputs import RandomInputs
from .updates import Update


@dataclass
class Padded(Matrix):
    """A scale that is the identity on the rows where the (1, m, n) `real` is 0."""

    inner: Matrix
    real: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        jet = self.inner.jet(theta, order, mean).times(self.real[:, :, None] * self.real[:, None])
        jet.value = jet.value + st.identity(self.real.shape[1]) * (1 - self.real[:, None])
        return jet


def padded(matrix: Matrix, real: Array) -> Matrix:
    """Return a matrix that allows for any padding among the (1, m, n) rows."""
    return matrix if real.all() else Padded(matrix, real)


@dataclass
class _MatrixAt(Matrix):
    """A matrix whose scale formula is evaluated at these fitted values, and not at the mean."""

    inner: Matrix
    values: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        return self.inner.jet(theta, order, Jet.constant(self.values))


@dataclass
class _StructureAt(Structure):
    """Operators whose scale formula is evaluated at these fitted values, and not at the mean."""

    inner: Structure
    values: Array

    @property
    def entries(self) -> int:  # type: ignore[override]
        """How many entries its dense matrices have."""
        return self.inner.entries

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        return self.inner.form(theta, order, Jet.constant(self.values))


class CurveScale(Node, ABC):
    """One way to form Σ for a stack of units."""

    @abstractmethod
    def around(self, effects: RandomInputs, Z: Array, fitted: Array) -> Scale | Structure:
        """Return Σ for a Z that no parameter moves, and the units' own fitted values."""


@dataclass
class DenseScale(CurveScale):
    """Full matrices, for any R."""

    errors: Matrix
    real: Array

    def around(self, effects: RandomInputs, Z: Array, fitted: Array) -> Matrix:
        return padded(MatrixSum((_MatrixAt(self.errors, fitted), effects.matrix(Z))), self.real)


@dataclass
class LowRankScale(CurveScale):
    """One σ², at `position`, for rows times `multiplier` in units of these (1, n) `sizes`."""

    position: int
    multiplier: Array
    sizes: Array

    def spanning(self, effects: RandomInputs, columns: Array) -> tuple[LowRank, Array]:
        """Return Σ on the span of columns that begin with Z, and their coordinates in it."""
        columns = columns * self.multiplier[:, None]
        basis = orthonormalised(columns)
        if not basis.size:  # Z is zero
            basis = np.zeros(columns[:, :1].shape)
        rank, reduced = basis.shape[1], st.apply(basis[:, None], columns)
        random = effects.matrix(reduced[:, : len(effects.targets)])
        residual = np.broadcast_to(st.identity(rank), random.basis[:, :1].shape)
        sigma = LinearMatrix((*random.at, self.position), np.hstack([random.basis, residual]))
        return LowRank(basis, sigma, self.position, self.sizes - rank), reduced

    def around(self, effects: RandomInputs, Z: Array, fitted: Array) -> LowRank:
        return self.spanning(effects, Z)[0]


def _end_to_end(vectors: Array) -> Array:
    return vectors.swapaxes(-1, -2).reshape(*vectors.shape[:-2], -1)


@dataclass
class OperatorScale(CurveScale):
    """A `structure` with a placeholder for Z; `owners` lists the effects of each of its updates."""

    structure: Structure
    owners: tuple[Index, ...]

    def around(self, effects: RandomInputs, Z: Array, fitted: Array) -> Structure:
        slopes = _end_to_end(effects.by_effect(Z))

        def rebuilt(structure: Structure, depth: int) -> Structure:
            if not isinstance(structure, Update):
                return structure
            columns = replace(structure.columns, design=slopes[:, list(self.owners[depth])])
            return replace(structure, base=rebuilt(structure.base, depth + 1), columns=columns)

        return _StructureAt(rebuilt(self.structure, 0), _end_to_end(fitted)[:, None])


def _pickers(at: Index, size: int) -> Array:
    """Return, for each pair of parameters `at`, the matrix that picks out its second derivative."""
    pickers = np.zeros((len(at) * (len(at) + 1) // 2, size, size))
    basis = symmetric_basis(len(at))
    pickers[submatrix(at, at)] = basis / basis.sum(axis=(1, 2), keepdims=True)
    return pickers


def _seconds(jet: Jet, at: Index, theta: Array) -> Array:
    """Return the (B, pairs, m, n) second derivatives of a jet that has some."""
    pickers = _pickers(at, theta.shape[1])
    if len(theta) == 1:
        # With one θ, the batch axis can hold all the pairs of parameters at once.
        return np.asarray(jet.contract(pickers))[None]
    return np.stack([np.asarray(jet.contract(picker[None])) for picker in pickers], axis=1)


class _Design(NamedTuple):
    """Z, then its derivative in each parameter `at`, then in each of the `pairs` of those.

    They stand side by side in `columns`, of shape (B, c times their number, m, n).
    """

    at: Index
    pairs: list[tuple[int, int]]
    columns: Array

    @classmethod
    def of(
        cls, effects: RandomInputs, slopes: tuple[RowFunction, ...], theta: Array, order: int
    ) -> "_Design":
        jets = [slope.jet(theta, order) for slope in slopes]
        at, shape = jets[0].slope.at if order else (), effects.columns.shape[2:]
        pairs = triangle(len(at)) if order > 1 else []
        layers = np.zeros((len(theta), 1 + len(at) + len(pairs), len(jets), *shape))
        for owner, jet in enumerate(jets):
            layers[:, 0, owner] = jet.value
            if at:
                layers[:, 1 : 1 + len(at), owner] = jet.slope.values
            if pairs and jet.curvature:
                layers[:, 1 + len(at) :, owner] = _seconds(jet, at, theta)
        columns = layers[:, :, list(effects.owners)] * effects.columns[:, None]
        return cls(at, pairs, columns.reshape(len(theta), -1, *columns.shape[3:]))

    def motion(self, effects: RandomInputs, theta: Array) -> Jet:
        """Return the derivatives of ZDZ' that come from Z, as a jet whose value is 0."""
        count, size = len(self.columns), len(effects.targets)
        layers = self.columns.reshape(count, -1, size, *self.columns.shape[2:])
        Z, first, second = np.split(layers, [1, 1 + len(self.at)], axis=1)

        def both_ways(left: Array, right: Array) -> Array:
            half = st.product(left.swapaxes(-2, -3), right)
            return half + st.transpose(half)

        D = effects.covariance(theta)
        DZ, D_first = (np.einsum("bij,bkjmn->bkimn", D, each) for each in (Z, first))
        jet = Jet(np.zeros((1, 1, 1, 1)), Slope(self.at, both_ways(first, DZ)))
        if self.pairs:
            at, (r, s) = np.array(self.at), np.array(self.pairs).T
            own = both_ways(second, DZ) + both_ways(first[:, r], D_first[:, s])
            mixed = both_ways(first[:, :, None], effects.times_derivatives(Z[:, 0])[:, None])
            down, across = np.repeat(at, len(effects.at)), np.tile(effects.at, len(at))
            mixed = mixed.reshape(count, len(down), *mixed.shape[3:])
            jet.curvature = [Pairs(at[r], at[s], own), Pairs(down, across, mixed)]
        return jet


@dataclass
class MovingDense(Matrix):
    """Full matrices whose Z holds the `slopes` of the curve in each of the model's effects."""

    form: DenseScale
    effects: RandomInputs
    slopes: tuple[RowFunction, ...]

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        design = _Design.of(self.effects, self.slopes, theta, order)
        design = design._replace(columns=design.columns * self.form.real[:, None])
        Z = design.columns[:, : len(self.effects.targets)]
        jet = self.form.around(self.effects, Z, mean.value).jet(theta, order, mean)
        return jet + design.motion(self.effects, theta) if order else jet


@dataclass
class MovingLowRank(Scale):
    """As `MovingDense`, but over one σ² and in time linear in the size of the group."""

    form: LowRankScale
    effects: RandomInputs
    slopes: tuple[RowFunction, ...]

    def pieces(self, theta: Array, order: int, mean: Jet) -> list[Piece]:
        design = _Design.of(self.effects, self.slopes, theta, order)
        scale, reduced = self.form.spanning(self.effects, design.columns)
        span, rest = scale.pieces(theta, order)
        if order:
            motion = design._replace(columns=reduced).motion(self.effects, theta)
            span = span._replace(sigma=span.sigma + motion)
        return [span, rest]
