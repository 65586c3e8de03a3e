"""Crossed random effects over one σ², on rows that have been rotated into few.

Σ = σ²I + UD₁U' + ZD₂Z' keeps its form when the rows are rotated. So they are rotated once, such
that U and Z are 0 on all but the first gw + K, in the notation of `two_way.py`. Each of the g
levels of U is reduced to w rows, and the part of Z outside the span of U to K rows. On the other
rows Σ is σ²I, and only inner products matter there.

Σ is linear in its parameters, so that the sum of θ_r C_r is the identity. That gives every trace
that involves σ² from those of the random effects, and counts the rows that were left out.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ... import _stacks as st
from ..._typing import Array
from ..forms import DiagonalForm, Form, TraceForm, along
from ..jet import Jet, positions
from .columns import Crossed, Nested
from .random_effects import is_independent
from .two_way import Tables, TwoWayDesign, TwoWayForm, TwoWayUpdate, times_level_blocks
from .updates import Update, UpdateForm

#: An eigenvalue of Z'Z outside the span of U counts as 0 below this share of the diagonal. Rounding
#: leaves about 1e-16 times the number of columns, of which there are at most a few thousand.
_NULL = 1e-12


def _orthonormal_by_level(U: Nested) -> Nested:
    """Apply Gram and Schmidt's method twice in each level. A column that adds nothing is 0."""
    basis = replace(U, design=np.zeros(U.design.shape))

    def squares(column: Array) -> Array:
        return np.add.reduceat(column[0, 0] ** 2, U.starts)

    for k in range(U.size):
        column = U.design[:, k, None]
        for _ in range(2):
            column = column - basis.embed(basis.project(column))
        new = is_independent(squares(column), squares(U.design[:, k, None]), U.sizes.max())
        basis.design[0, k] = column * np.where(new, squares(column), np.inf).repeat(U.sizes) ** -0.5
    return basis


class _RotatedDesign(TwoWayDesign):
    """U and Z on the rotated rows, whose weights are all equal and known."""

    def __init__(self, U: Array, Z: Array) -> None:
        self._U, self._Z = U, Z
        g, w, _ = self.shape = *U.shape[:2], Z.shape[1]
        transposed = U.swapaxes(1, 2)
        self._tables = Tables(transposed @ U, transposed @ Z[: g * w].reshape(g, w, -1), Z.T @ Z)

    def project(self, vectors: Array) -> tuple[Array, Array]:
        (g, w, _), lead = self.shape, vectors.shape[:2]
        own = vectors[..., : g * w].reshape(*lead, g, w)
        return times_level_blocks(own, self._U[None]), vectors @ self._Z

    def embed(self, first: Array, crossed: Array) -> Array:
        (g, w, _), vectors = self.shape, crossed @ self._Z.T
        own = times_level_blocks(first.reshape(1, -1, g, w), self._U[None].swapaxes(2, 3))
        vectors[..., : g * w] += own.reshape(*first.shape[:-2], g * w)
        return vectors

    def tables(self, weights: Array) -> Tables:
        return Tables(*(np.multiply.outer(weights[:, :, 0], table) for table in self._tables))


class Rotation:
    """The rotation of one unit's rows, and its Σ on the rotated ones.

    Parameters
    ----------
    update : TwoWayUpdate
        Σ on the original rows.
    position : int
        Where σ² stands among the parameters.
    weights : ndarray
        (N,): a row's variance is σ² over its weight.
    extra : int
        The number of further rows that `rotated` will need: one for each vector.
    """

    def __init__(self, update: TwoWayUpdate, position: int, weights: Array, extra: int) -> None:
        inner = update.base
        assert isinstance(inner, Update)
        assert isinstance(inner.columns, Nested)
        assert isinstance(update.columns, Crossed)
        self.position, self.weights, root = position, weights, np.sqrt(weights)
        U = replace(inner.columns, design=inner.columns.design * root)
        Z = replace(update.columns, design=update.columns.design * root)
        basis = _orthonormal_by_level(U)
        self._design = TwoWayDesign(basis, Z)
        g, w, K = self._design.shape
        _, across, crossed = (x[0, 0] for x in self._design.tables(np.ones((1, 1, len(root)))))
        self._across = across.reshape(g * w, K)
        # The part of Z outside the span of U, times `_whitener`, has orthonormal columns.
        sizes = np.sqrt(np.where(np.diag(crossed) > 0, np.diag(crossed), 1))
        left = (crossed - self._across.T @ self._across) / np.outer(sizes, sizes)
        values, axes = np.linalg.eigh(left)
        roots, axes = np.sqrt(values[values > _NULL]), axes[:, values > _NULL]
        self._whitener = axes / roots / sizes[:, None]
        rotated_U = basis.project(U.design)[0].transpose(2, 1, 0)
        rotated_Z = np.vstack([self._across, (axes * roots).T * sizes, np.zeros((extra, K))])
        #: The number of rotated rows.
        self.rows = len(rotated_Z)
        first = np.zeros((w, self.rows))
        first[:, : g * w] = rotated_U.reshape(g * w, w).T
        levels = np.minimum(np.arange(self.rows) // w, g - 1)
        self._inner = replace(inner, columns=Nested.build(first, levels, 1))
        self._outer = replace(update, design=_RotatedDesign(rotated_U, rotated_Z))

    def rotated(self, vectors: Array) -> Array:
        """Return few rows that have the same inner products in Σ⁻¹ as these (B, extra, N) ones."""
        vectors = vectors * np.sqrt(self.weights)
        first, crossed = self._design.project(vectors)
        second = (crossed - st.flatten(first) @ self._across) @ self._whitener
        effects = second @ self._whitener.T
        within = first - (effects @ self._across.T).reshape(first.shape)
        outside = np.nan_to_num(vectors - self._design.embed(within, effects))
        third = np.asarray(np.linalg.qr(outside.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
        return np.concatenate([st.flatten(first), second, third], axis=2)

    def form(self, theta: Array) -> TraceForm:
        """Evaluate Σ on the rotated rows."""
        variance = theta[:, self.position, None, None]
        rows = DiagonalForm(Jet.constant(variance.repeat(self.rows, axis=2)), 1)
        effects = TwoWayForm(self._outer, UpdateForm(self._inner, rows, theta), theta)
        return _RotatedForm(effects, theta, self)


class _RotatedForm(TraceForm):
    """Adds σ², as the first parameter, to a form that takes it as known."""

    curved = False

    def __init__(self, effects: Form, theta: Array, rotation: Rotation) -> None:
        self._effects, self._count = effects, len(rotation.weights)
        self._variance = theta[:, rotation.position, None]
        self._theta = theta[:, positions(effects.at)]
        self.n, self.at, self.delicate = 1, (rotation.position, *effects.at), effects.delicate
        self.variances = self.innovations = effects.variances
        left_out = (self._count - rotation.rows) * np.log(self._variance)
        self.log_determinant = effects.log_determinant + left_out - np.log(rotation.weights).sum()

    def solve(self, vectors: Array) -> Array:
        return self._effects.solve(vectors)

    def times(self, vectors: Array) -> Array:
        return self._effects.times(vectors)

    def slopes_times(self, vectors: Array) -> Array:
        return st.joined(vectors[:, None], self._effects.slopes_times(vectors))

    def _with_variance(self, traces: Array, alone: Array | float) -> Array:
        """Prepend tr(C_r X) for σ² to its (B, k, ...) values for the effects; `alone` is tr X."""
        own = (alone - along(self._theta, traces)) / st.per_unit(self._variance, traces.ndim - 1)
        return st.joined(own[:, None], traces)

    @cached_property
    def traces(self) -> Array:
        return self._with_variance(self._effects.traces, self._count)

    @cached_property
    def pairs(self) -> Array:
        with_effects = self._with_variance(self._effects.pairs, self._effects.traces)
        return self._with_variance(with_effects.swapaxes(1, 2), self.traces)

    def triples(self, g: Array) -> Array:
        # C along g is a multiple of the identity, plus C along a direction h of the effects.
        effects, multiple = self._effects, (g[:, :1] / self._variance)[:, None]
        h = g[:, 1:] - multiple[:, 0] * self._theta
        triples = effects.triples(h) + 2 * multiple * along(h, effects.pairs)
        triples = triples + multiple**2 * effects.traces
        return self._with_variance(triples, along(g, along(g, self.pairs)))
