"""Crossed random effects over uncorrelated rows, computed from two-way tables.

`Update` can add crossed effects to any form, by applying that form to columns of Z, each as
long as the data. Here the form beneath is B = R + UD₁U', where R is diagonal and U is the
design of one factor. Then all that `Update` needs follows from the weighted tables U'ωU, U'ωZ
and Z'ωZ. One pass over the rows makes them, and the rest is products of small matrices.

With M₁ and E₁ the matrices M and E of the first factor, which have a block for each level,

    T = M₁U'R⁻¹Z,    Ž = Z - UT,    W = B⁻¹Z = R⁻¹Ž,    V = U'W.

Arrays over the first factor have the shape (..., g, w, K) or (..., g, w, w), for g levels with
w effects each and K columns of Z. The slopes of R are written ρ_r = R_r/R.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import _stacks as st
from ..._typing import Array
from ..forms import DiagonalForm, Form, Variances, along
from ..jet import Jet
from .columns import Crossed, Nested
from .updates import Update, UpdateForm

#: Tables cost K operations for each entry of U'Z. Without them, each entry of Z's rows costs this
#: many for each local column. On sparse trial designs this picks the quicker way, by 1.5 to 4
#: times.
_ROW_COST = 200
#: The most entries of U'Z. About a dozen such arrays exist at once, which is then 1 GB.
_MOST_ENTRIES = 10_000_000


class Tables(NamedTuple):
    """U'ωU, U'ωZ and Z'ωZ, for some weights ω on the rows."""

    within: Array
    across: Array
    crossed: Array


def _by_rows(values: Array, places: Array, size: int) -> sparse.csr_array:
    """Return the (N, size) matrix that has the (e, N) values of each row at these places."""
    starts = np.arange(0, values.size + 1, len(values))
    return sparse.csr_array((values.T.ravel(), places.T.ravel(), starts), (values.shape[1], size))


def _applied(matrix: sparse.sparray, vectors: Array) -> Array:
    """Multiply vectors on the last axis by a sparse matrix."""
    products = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
    return products.T.reshape(*vectors.shape[:-1], matrix.shape[0])


class TwoWayDesign:
    """The designs U and Z of one unit as sparse matrices, which are made once."""

    def __init__(self, first: Nested, crossed: Crossed) -> None:
        U, Z, columns = first.design[0], crossed.design[0], crossed.columns
        g, w, K = self.shape = first.groups, len(U), crossed.size
        effects = np.repeat(np.arange(g), first.sizes) * w + np.arange(w)[:, None]
        self._both = _by_rows(np.vstack([U, Z]), np.vstack([effects, g * w + columns]), g * w + K)
        self._both_transposed = self._both.T
        self._ends = np.cumsum([g * w * w, g * w * K, K * K])
        products = [U[:, None] * U, U[:, None] * Z, Z[:, None] * Z]
        places = [
            effects[:, None] * w + np.arange(w)[:, None],
            self._ends[0] + effects[:, None] * K + columns,
            self._ends[1] + columns[:, None] * K + columns,
        ]
        values, at = (np.vstack([a.reshape(-1, U.shape[1]) for a in x]) for x in (products, places))
        self._products = _by_rows(values, at, self._ends[-1])
        self._products_transposed = self._products.T

    def project(self, vectors: Array) -> tuple[Array, Array]:
        """Multiply (B, j, N) vectors by U' and by Z', giving (B, j, g, w) and (B, j, K)."""
        (g, w, _), sums = self.shape, _applied(self._both_transposed, vectors)
        return sums[..., : g * w].reshape(*sums.shape[:-1], g, w), sums[..., g * w :]

    def embed(self, first: Array, crossed: Array) -> Array:
        """Return U times the first coefficients plus Z times the second."""
        first = first.reshape(*first.shape[:-2], self.shape[0] * self.shape[1])
        return _applied(self._both, np.concatenate([first, crossed], axis=-1))

    def tables(self, weights: Array) -> Tables:
        """Make the tables for each of the (B, j, N) weights."""
        (g, w, K), lead = self.shape, weights.shape[:2]
        sums = np.ascontiguousarray(_applied(self._products_transposed, weights))
        parts = np.split(sums, self._ends[:2], axis=-1)
        shapes = (g, w, w), (g, w, K), (K, K)
        return Tables(*(x.reshape(*lead, *shape) for x, shape in zip(parts, shapes, strict=True)))

    def row_products(self, tables: Tables) -> Array:
        """Apply the transpose of `tables`: each row's u'Xu + u'Yz + z'Sz, for tables X, Y and S."""
        flat = [table.reshape(*table.shape[:2], -1) for table in tables]
        return _applied(self._products, np.concatenate(flat, axis=-1))


@dataclass
class TwoWayUpdate(Update):
    """Crossed effects in one unit, whose `base` adds the effects of one factor to a diagonal."""

    design: TwoWayDesign

    @property
    def entries(self) -> int:  # type: ignore[override]
        """How many entries its dense matrices have."""
        return super().entries + int(np.prod(self.design.shape))

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        base = self.base.form(theta, order, mean)
        assert isinstance(base, UpdateForm)
        form = TwoWayForm(self, base, theta)
        # Where the effects dwarf the errors, the tables lose more digits than `UpdateForm` does.
        return UpdateForm(self, base, theta) if form.delicate else form


def tabulated(update: Update) -> Update:
    """Return crossed effects as a `TwoWayUpdate`, where that is possible and quicker."""
    base, Z = update.base, update.columns
    if not (isinstance(base, Update) and isinstance(base.base, Variances)):
        return update
    U = base.columns
    if not (isinstance(U, Nested) and isinstance(Z, Crossed) and Z.n == 1):
        return update
    entries = U.groups * U.size * Z.size
    by_tables, by_rows = entries * Z.size, _ROW_COST * len(Z.places) * Z.slots.size
    if by_tables > by_rows or entries > _MOST_ENTRIES:
        return update
    return TwoWayUpdate(base, Z, update.at, update.basis, TwoWayDesign(U, Z))


def _by_level(blocks: Array, arrays: Array) -> Array:
    """Multiply each level's part of (..., g, w, K) arrays by its (..., g, w, w) block."""
    return blocks * arrays if blocks.shape[-1] == 1 else blocks @ arrays


def times_level_blocks(vectors: Array, blocks: Array) -> Array:
    """Multiply (B, j, g, w) vectors on the right by (B, g, w, w) blocks."""
    if blocks.shape[-1] == 1:
        return vectors * blocks[:, None, :, :, 0]
    return (vectors.swapaxes(1, 2) @ blocks).swapaxes(1, 2)


def _flat(arrays: Array) -> Array:
    """Reshape (..., g, w, K) to (..., gw, K)."""
    *lead, g, w, K = arrays.shape
    return arrays.reshape(*lead, g * w, K)


def _gram(left: Array, right: Array) -> Array:
    """Return the (..., K, K) products left'right of (..., g, w, K) arrays."""
    return _flat(left).swapaxes(-1, -2) @ _flat(right)


def _level_products(left: Array, right: Array) -> Array:
    """Return the (..., g, w, w) diagonal blocks of left right'."""
    if left.shape[-2] == 1:
        return np.einsum("...k,...k->...", left, right)[..., None]
    return left @ right.swapaxes(-1, -2)


def _inner(left: Array, right: Array) -> Array:
    """Return the (B, k, l) inner products of (B, k, ...) and (B, l, ...) arrays."""
    return st.flatten(left) @ st.flatten(right).swapaxes(1, 2)


class TwoWayForm(UpdateForm):
    """The form of a `TwoWayUpdate`.

    In every array over the levels, axis 1 is for the parameters, or has length 1.
    """

    base: UpdateForm

    def __init__(self, update: TwoWayUpdate, base: UpdateForm, theta: Array) -> None:
        assert isinstance(base.base, DiagonalForm)
        self._design, self._rows = update.design, base.base
        self._weights = self._rows.precisions
        self._E1, self._M1 = (np.moveaxis(x, -1, 1)[:, None] for x in (base.E, base.M))
        self._plain = self._design.tables(self._weights)
        self._T = _by_level(self._M1, self._plain.across)
        super().__init__(update, base, theta)

    def _gram(self) -> Array:
        return (self._plain.crossed - _gram(self._plain.across, self._T))[:, 0, :, :, None]

    def _times_M(self, arrays: Array) -> Array:
        products = _flat(arrays) @ self.M[:, None, :, :, 0]
        return products.reshape(len(products), *arrays.shape[1:])

    def solve(self, vectors: Array) -> Array:
        weighted, T = vectors * self._weights, _flat(self._T)[:, 0]
        first, crossed = self._design.project(weighted)
        crossed = (crossed - st.flatten(first) @ T) @ self.M[..., 0]
        first = times_level_blocks(first, self._M1[:, 0])
        first = first - (crossed @ T.swapaxes(1, 2)).reshape(first.shape)
        return weighted - self._weights * self._design.embed(first, crossed)

    def times(self, vectors: Array) -> Array:
        first, crossed = self._design.project(vectors)
        effects = (
            first @ self.base.D[:, None],
            self._times_block(crossed[..., None], self.D)[..., 0],
        )
        return self._rows.times(vectors) + self._design.embed(*effects)

    def slopes_times(self, vectors: Array) -> Array:
        first, crossed = self._design.project(vectors)
        first = first[:, None] @ self.base.D_r[:, :, None]
        crossed = self.Z.times_blocks(crossed[..., None], self.D_r)[..., 0]
        # Each parameter moves the effects of one factor, and leaves those of the other at 0.
        first = np.pad(first, [(0, 0), (0, crossed.shape[1]), (0, 0), (0, 0), (0, 0)])
        crossed = np.pad(crossed, [(0, 0), (len(self.base.D_r[0]), 0), (0, 0), (0, 0)])
        return st.joined(self._rows.slopes_times(vectors), self._design.embed(first, crossed))

    @cached_property
    def _V(self) -> Array:
        return _by_level(self._E1, self._plain.across)

    @cached_property
    def _VM(self) -> Array:
        return self._times_M(self._V)

    @cached_property
    def _VMV(self) -> Array:
        return _level_products(self._VM, self._V)

    @cached_property
    def _leverages(self) -> Array:
        """The (B, 1, N) diagonal of R⁻¹ŽMŽ'."""
        D1 = self.base.D[:, None, None]  # T is D₁V
        tables = Tables(D1 @ self._VMV @ D1, _by_level(-2 * D1, self._VM), self.M[:, None, ..., 0])
        return self._weights * self._design.row_products(tables)

    @property
    def precisions(self) -> Array:
        return self.base.precisions - self._weights * self._leverages

    def _adjusted(self, shares: Array) -> Tables:
        """Return the tables of U and Ž, for weights that are these (B, j, N) shares of R⁻¹."""
        within, across, crossed = self._design.tables(shares * self._weights)
        explained = _by_level(within, self._T)
        half = _gram(self._T, across - explained / 2)
        return Tables(within, across - explained, crossed - half - half.swapaxes(-1, -2))

    def _with_slopes_of_D1(self, left: Array, right: Array) -> Array:
        """Return the (B, k, K, K) products left' D_r right, for each slope of D₁."""
        g, w, K = self._design.shape
        products = left.reshape(-1, g, w * K).swapaxes(1, 2) @ right.reshape(-1, g, w * K)
        by_effects = products.reshape(-1, w, K, w, K).swapaxes(2, 3).reshape(-1, w * w, K, K)
        return st.mix(st.flatten(self.base.D_r), by_effects)

    def _traces_with_D1(self, blocks: Array) -> Array:
        """Return the (B, k, j) traces of each slope of D₁ times (B, j, g, w, w) blocks."""
        return _inner(self.base.D_r, blocks.sum(axis=2))

    @cached_property
    def _rho(self) -> Array:
        return self._rows.relative_slopes[:, :, 0]

    @cached_property
    def _by_slopes(self) -> Tables:
        return self._adjusted(self._rho)

    def _with_leverages(self, shares: Array) -> Array:
        """Return the (B, k, j) sums over the rows of ρ_r, the leverages and (B, j, N) shares."""
        if not self._rows.at:
            return np.zeros((len(self.D), 0, shares.shape[1]))
        return _inner(self._rho, shares * self._leverages)

    @cached_property
    def traces(self) -> Array:
        # Each is that of the form beneath less tr(M F_r), which needs no F_r.
        explained = self._with_leverages(np.ones((1, 1, 1))), self._traces_with_D1(self._VMV)
        own = self.Z.traces_with_blocks(self._EA[:, None], self.D_r)[:, :, 0]
        return st.joined(self.base.traces - st.joined(*explained), own)

    def _with_diagonals(self, shares: Array, tables: Tables) -> Array:
        """Return the (B, k, j) values of tr(M F_rs), where s changes R by (B, j, N) shares."""
        JM = self._times_M(tables.across)
        by_rows = self._with_leverages(shares)
        by_rows -= _inner(self._by_slopes.across, _by_level(self._M1, JM))
        by_effects = self._traces_with_D1(self._E1 @ _level_products(JM, self._V))
        return st.joined(by_rows, by_effects)

    @cached_property
    def _grams(self) -> tuple[Array, Array]:
        D_r, count = self.base.D_r[:, :, None], len(self._rows.at)
        F = st.joined(self._by_slopes.crossed, self._with_slopes_of_D1(self._V, self._V))
        with_rows = self._with_diagonals(self._rho, self._by_slopes)
        by_effects = self._traces_with_D1(self._E1 @ self._plain.within @ D_r @ self._VMV)
        with_effects = st.joined(with_rows[:, count:].swapaxes(1, 2), by_effects)
        MF = np.concatenate([with_rows, with_effects], axis=2)
        return st.product(self.E[:, None], F[..., None]), MF[..., None]

    def _bend_grams(self, G: Array) -> tuple[Array, Array]:
        shares = self._rows.bend_times(G, self._weights)
        tables = self._adjusted(shares)
        return tables.crossed[..., None], self._with_diagonals(shares, tables)

    def _second_grams(self, g: Array) -> tuple[Array, Array]:
        # Along g, S = B⁻¹B_g W is ρW + R⁻¹UY, and B⁻¹B_g S is ρ²W + ρR⁻¹UY + R⁻¹UY₂.
        of_rows, of_effects = np.split(g, [len(self._rows.at)], axis=1)
        rho, D_g = along(of_rows, self._rho)[:, None], along(of_effects, self.base.D_r)
        own, mixed = self._by_slopes, self._adjusted(self._rho * rho)
        within, J, twice = (along(of_rows, x)[:, None] for x in (*own[:2], mixed.across))
        ED, A1 = self._E1.swapaxes(-1, -2) @ D_g[:, None, None], self._plain.within
        Y = _by_level(ED, self._V) - _by_level(self._M1, J)
        US, twice = J + _by_level(A1, Y), twice + _by_level(within, Y)
        Y2, YM = _by_level(ED, US) - _by_level(self._M1, twice), self._times_M(Y)
        F = st.joined(mixed.crossed + _gram(own.across, Y), self._with_slopes_of_D1(self._V, US))
        by_rows = 3 * self._with_leverages(rho**2) + 4 * _inner(mixed.across, YM)
        by_rows += _inner(own.within, _level_products(YM, Y))
        by_rows += 2 * _inner(own.across, self._times_M(Y2))
        blocks = _level_products(self._times_M(US), US)
        blocks += 2 * _level_products(self._VM, twice + _by_level(A1, Y2))
        MF = st.joined(by_rows, self._traces_with_D1(blocks))
        return st.product(self.E[:, None], (F + F.swapaxes(-1, -2))[..., None]), MF

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        self._rows.variance.accumulate(self.precisions * weights[:, :, None], out)
