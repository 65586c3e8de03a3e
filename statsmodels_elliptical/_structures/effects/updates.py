"""Σ = R + ZDZ' for any form R, by Woodbury's identity.

With W = R⁻¹Z, A = Z'W, E = (I + AD)⁻¹ and M = DE,

    Σ⁻¹ = R⁻¹ - WMW'        log det Σ = log det R + log det(I + AD).

D is never inverted, so it may be singular. Along a straight line in Σ, the first three
derivatives of log det Σ are tr C, -tr C² and 2 tr C³. So each trace is R's own plus a
derivative of log det(I + AD), in which the derivatives of A are made of

    F_r = W'R_r W,    F_rs = W'R_r R⁻¹R_s W,    F_rst = W'R_r R⁻¹R_s R⁻¹R_t W.

X_r stands for E times the derivative of I + AD. R's parameters come first, then D's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _stacks as st
from ..._typing import Array, Index
from ..forms import Form, Structure, along, each, over_rows, unit_products
from ..jet import Jet, positions
from .columns import Columns

#: D is indefinite if an eigenvalue is below minus this share of the largest. Rounding error alone
#: gives about 1e-16.
_NEGATIVE = 1e-12
#: Woodbury's identity loses about log₁₀ of the entries of AD in digits, so solutions are refined
#: where those exceed this. Unrefined, a fit fails with crossed effects 10,000 times the errors, and
#: its standard errors are 5e-8 off at 1,000 times. Refining always is no more accurate.
_REFINE_ABOVE = 1e5


@dataclass
class Update(Structure):
    """Random effects on top of another structure; `basis` holds the (B, k, w, w) slopes of D."""

    base: Structure
    columns: Columns
    at: Index
    basis: Array

    @property
    def entries(self) -> int:  # type: ignore[override]
        """How many entries its dense matrices have."""
        return self.base.entries + self.columns.size**2 * self.columns.groups

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        return UpdateForm(self, self.base.form(theta, order, mean), theta)


def _paired(left: Array, right: Array) -> Array:
    """Return the (B, k, l, g) traces of products of (B, k, K, K, g) and (B, l, K, K, g)."""
    if left.shape[-1] == 1:  # one large matrix, for which BLAS is several times quicker
        return (st.flatten(left) @ st.flatten(st.transpose(right)).swapaxes(1, 2))[..., None]
    return np.einsum("brijg,bsjig->brsg", left, right)


def _inverse(AD: Array, D: Array) -> tuple[Array, Array]:
    """Return (I + AD)⁻¹ and log det(I + AD); NaN where Σ is not positive definite."""
    size = AD.shape[1]
    if size == 1:
        value = np.where(AD > -1, 1 + AD, np.nan)
        return 1 / value, np.log(value[:, 0, 0])
    matrices = np.moveaxis(AD, -1, 1) + np.eye(size)
    signs, logs = np.linalg.slogdet(matrices)
    valid = (signs > 0) & np.isfinite(logs)
    matrices[~valid] = np.eye(size)
    values = np.linalg.eigvalsh(np.nan_to_num(D))
    indefinite = values[:, 0] < -_NEGATIVE * np.abs(values[:, -1])
    if indefinite.any():  # two negative eigenvalues leave the determinant positive
        valid[indefinite] &= (np.linalg.eigvals(matrices[indefinite]).real > 0).all(axis=-1)
    inverse = np.linalg.inv(matrices)
    inverse[~valid] = logs[~valid] = np.nan
    return np.ascontiguousarray(np.moveaxis(inverse, 1, -1)), logs


class UpdateForm(Form):
    """The form of an `Update`, which applies the form beneath to the columns of Z."""

    def __init__(self, update: Update, base: Form, theta: Array) -> None:
        self.base, self.Z, self.D_r = base, update.columns, update.basis
        self.n, self.at, self.curved = base.n, base.at + update.at, base.curved
        self.variances, self.innovations = base.variances, base.innovations
        self.D = along(theta[:, positions(update.at)], update.basis)
        self.A = self._gram()
        AD = self._times_block(self.A, self.D)
        self.delicate = base.delicate or bool((st.diagonal(AD) > _REFINE_ABOVE).any())
        self.E, logs = _inverse(AD, self.D)
        self.M = self._times_block(st.transpose(self.E), self.D)
        self.log_determinant = base.log_determinant + self.Z.to_units(logs)

    def _zeros(self, count: int) -> Array:
        return np.zeros((len(self.D), count, self.Z.size, self.Z.size, self.Z.groups))

    def _local(self) -> Iterator[tuple[slice, Array]]:
        """Yield the local columns of W, as `columns.py` defines them."""
        return ((which, self.base.solve(columns)) for which, columns in self.Z.local())

    def _gram(self) -> Array:
        """Return A."""
        A = self._zeros(1)
        for which, W in self._local():
            self.Z.add_gram(which, W[:, None], A)
        return A[:, 0]

    def _local_of_WM(self, which: slice) -> Array:
        return self.base.solve(self.Z.local_of(which, self.M))

    def _times_block(self, matrices: Array, block: Array) -> Array:
        return self.Z.times_blocks(matrices, block[:, None])[:, 0]

    def _solve_once(self, vectors: Array) -> Array:
        projected = self.Z.project(self.base.solve(vectors))
        effects = st.product(projected, self.M)
        if self.delicate:
            # With crossed factors A is nearly singular, and a product with M loses digits. So
            # apply E and D in turn, and refine the effects once.
            E = st.transpose(self.E)
            first = st.product(projected, E)
            effects = self._times_block(first, self.D)
            effects += st.product(projected - first - st.product(effects, self.A), self.M)
        return self.base.solve(vectors - self.Z.embed(effects))

    def solve(self, vectors: Array) -> Array:
        solved = self._solve_once(vectors)
        return solved + self._solve_once(vectors - self.times(solved)) if self.delicate else solved

    @property
    def precisions(self) -> Array:
        products = (W * self._local_of_WM(which) for which, W in self._local())
        return self.base.precisions - sum(each.sum(axis=1, keepdims=True) for each in products)

    def times(self, vectors: Array) -> Array:
        effects = self._times_block(self.Z.project(vectors), self.D)
        return self.base.times(vectors) + self.Z.embed(effects)

    def colour(self, vectors: Array) -> Array:
        # With D = ΛΛ' and I + Λ'AΛ = LL', take (I + ZΛ(I + L)⁻¹Λ'W') times a root of R.
        root = self.Z.root(self.D)
        inner = self._times_block(st.transpose(self._times_block(self.A, root)), root)
        identity = np.eye(self.Z.size)
        factor = np.linalg.cholesky(np.nan_to_num(np.moveaxis(inner, -1, 1)) + identity)
        inverse = np.moveaxis(np.linalg.inv(factor + identity), 1, -1)
        coloured = self.base.colour(vectors)
        effects = self._times_block(self.Z.project(self.base.solve(coloured)), root)
        effects = self._times_block(st.product(effects, st.transpose(inverse)), root.swapaxes(1, 2))
        return coloured + self.Z.embed(effects)

    def slopes_times(self, vectors: Array) -> Array:
        own = each(self.Z.embed, self.Z.times_blocks(self.Z.project(vectors), self.D_r))
        return st.joined(self.base.slopes_times(vectors), own)

    @cached_property
    def _grams(self) -> tuple[Array, Array]:
        """E F_r and tr(M F_rs), for the parameters of R."""
        base, count = self.base, len(self.base.at)
        F, MF = self._zeros(count), np.zeros((len(self.D), count, count, self.n))
        for which, W in self._local():
            images = each(base.solve, base.slopes_times(W))
            self.Z.add_gram(which, images, F)
            MF += unit_products(images, base.slopes_times(self._local_of_WM(which)), self.n)
        return st.product(self.E[:, None], F), MF

    def _each_times_block(self, matrices: Array, block: Array) -> Array:
        return each(lambda rows: self._times_block(rows, block), matrices)

    @cached_property
    def _EA(self) -> Array:
        return st.product(self.E, self.A)

    @cached_property
    def _X(self) -> Array:
        own = self.Z.times_blocks(self._EA, self.D_r)
        return st.joined(self._each_times_block(self._grams[0], -self.D), own)

    @cached_property
    def traces(self) -> Array:
        traces = self.Z.to_units(st.trace(self._X)).copy()
        traces[:, : len(self.base.at)] += self.base.traces
        return traces

    @cached_property
    def pairs(self) -> Array:
        (EF, MF), k = self._grams, len(self.base.at)
        pairs = self.Z.to_units(_paired(self._X, self._X))
        pairs[:, :k, :k] += self.base.pairs - MF - MF.swapaxes(1, 2)
        mixed = self.Z.traces_with_blocks(EF, self.D_r)
        pairs[:, k:, :k] += mixed
        pairs[:, :k, k:] += mixed.swapaxes(1, 2)
        return pairs

    def _second_grams(self, g: Array) -> tuple[Array, Array]:
        """Return E(F_rg + F_gr) and tr M(F_rgg + F_grg + F_ggr), along a direction g of R."""
        base = self.base
        F, MF = self._zeros(len(base.at)), np.zeros((len(self.D), len(base.at), self.n))
        for which, W in self._local():
            once = base.slopes_times(base.solve(along(g, base.slopes_times(W))))
            solved = each(base.solve, once)
            self.Z.add_gram(which, solved, F)
            other = base.slopes_times(self._local_of_WM(which))
            outside = unit_products(other, along(g, solved)[:, None], self.n)
            inside = unit_products(solved, along(g, other)[:, None], self.n)
            MF += (2 * outside + inside)[:, :, 0]
        return st.product(self.E[:, None], F + st.transpose(F)), MF

    def triples(self, g: Array) -> Array:
        Z, X, EF, k = self.Z, self._X, self._grams[0], len(self.base.at)
        ES, MF = self._second_grams(g[:, :k])
        X_g, D_g = along(g, X)[:, None], along(g[:, k:], self.D_r)
        X_rg = st.joined(
            self._each_times_block(ES, self.D) - self._each_times_block(EF, D_g),
            Z.times_blocks(along(g[:, :k], EF), -self.D_r),
        )
        products = _paired(X, st.product(X_g, X_g) - along(g, X_rg)[:, None] / 2)
        triples = Z.to_units(products - _paired(X_rg, X_g))[:, :, 0]
        triples[:, :k] += (
            self.base.triples(g[:, :k]) + Z.traces_with_blocks(ES, D_g[:, None])[:, 0] - MF
        )
        triples[:, k:] += Z.traces_with_blocks(along(g[:, :k], ES)[:, None], self.D_r)[:, :, 0] / 2
        return triples

    def bend_times(self, G: Array, vectors: Array) -> Array:
        return self.base.bend_times(G, vectors)

    def _bend_grams(self, G: Array) -> tuple[Array, Array]:
        """Return F and tr(M F_rs), where s is the bend of R, taken as one more derivative."""
        base, F = self.base, self._zeros(1)
        MF = np.zeros((len(self.D), len(base.at), self.n))
        for which, W in self._local():
            images = base.solve(base.bend_times(G, W))[:, None]
            self.Z.add_gram(which, images, F)
            slopes = base.slopes_times(self._local_of_WM(which))
            MF += unit_products(slopes, images, self.n)[:, :, 0]
        return F, MF

    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        (trace, paired), (F, MF) = self.base.bend_traces(G), self._bend_grams(G)
        k = len(self.base.at)
        EF = st.product(self.E[:, None], F)
        X = self._each_times_block(EF, -self.D)
        pairs = self.Z.to_units(_paired(self._X, X))[:, :, 0]
        pairs[:, :k] += paired - 2 * MF
        pairs[:, k:] += self.Z.traces_with_blocks(EF, self.D_r)[:, :, 0]
        return trace + self.Z.to_units(st.trace(X))[:, 0], pairs

    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        self.base.add_bends(left, right, out)

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        self.base.add_bend_traces(weights, out)
        for which, W in self._local():
            self.base.add_bends(-W * over_rows(weights, W.shape[-1]), self._local_of_WM(which), out)
