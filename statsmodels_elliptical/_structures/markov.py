"""First-order autoregression, in time linear in the length of the series.

Each row is γ times the one before it plus an innovation of variance ω. With E the
bidiagonal matrix that takes rows to innovations, Σ = E⁻¹ Ω E⁻ᵀ, and a product with Σ or
one of its derivatives is a few recurrences.

The traces need no recurrence, because the normal score is a sum of martingale
differences, one for each row, and the traces are its cumulants. Write δ_r for the slope of
log ω, l_r for that of the log of the previous row's variance, and h for that variance over
ω. Then, summed over the rows,

    tr C_r           = δ_r
    tr(C_r C_s)      = δ_r δ_s + 2h γ_r γ_s
    tr(C_r C_s C_t)  = δ_r δ_s δ_t + h (δ_r + l_r) γ_s γ_t + its two cyclic shifts

and the traces with second derivatives follow from the slopes of the first two lines.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._stacks import flatten, mix
from .._typing import Array
from .forms import Form, Structure, Variances, along, each, over_rows, unit_products, unit_sums
from .jet import Jet, Slope, add_slopes, chain, submatrix
from .row_functions import RowFunction


def _previous(values: Array) -> Array:
    """Move values one row on. What wraps round meets a γ of 0."""
    return np.concatenate([values[..., -1:], values[..., :-1]], axis=-1)


def _next(values: Array) -> Array:
    return np.concatenate([values[..., 1:], values[..., :1]], axis=-1)


def _products(left: Array, right: Array) -> Array:
    """Return the (B, k, k) inner products of (B, k, j, N) arrays."""
    return flatten(left) @ flatten(right).swapaxes(1, 2)


@dataclass
class Markov(Structure):
    """Rows in order of time; `neighbours` is each one's correlation with the one before."""

    variances: Variances
    neighbours: RowFunction

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        variance = self.variances.jet(theta, order, mean)
        return _MarkovForm(variance, self.neighbours.jet(theta, order), self.variances.n, order)


class _MarkovForm(Form):
    curved = True

    def __init__(self, variance: Jet, phi: Jet, n: int, order: int) -> None:
        v, left = variance.value, (1 - phi.value) * (1 + phi.value)
        left = np.where(left > 0, left, np.nan)
        ratio = np.sqrt(v / _previous(v))
        self.n, self.at, self.variances, self.innovations = n, (), v, v * left
        self.gamma, logs = phi.value * ratio, np.log(self.innovations)
        self.log_determinant = unit_sums(logs[:, 0], n)
        if not order:
            return
        log = chain([variance], np.log(v), [1 / v], {(0, 0): -1 / v**2})
        before, half = log.view(_previous), np.full((1, 1, 1), 0.5)
        change = log.times(half) + before.times(-half)
        second = {(0, 0): self.gamma, (0, 1): ratio}
        self._gamma = chain([change, phi], self.gamma, [self.gamma, ratio], second)
        second = {(1, 1): -2 * (1 + phi.value**2) / left**2}
        self._log_omega = chain([log, phi], logs, [2 * half, -2 * phi.value / left], second)
        self.at, self._gamma_r = self._gamma.slope
        self._delta_r = self._log_omega.slope.values
        self._l_r = add_slopes([before.slope, Slope(phi.slope.at, 0 * phi.slope.values)]).values
        self._h = _previous(v) / self.innovations

    @cached_property
    def _band(self) -> Array:
        """E for the whole batch end to end, in LAPACK's band storage."""
        band = np.ones((2, self.gamma.size), order="F")
        band[1] = -_next(np.where(np.isfinite(self.gamma), self.gamma, 0).ravel())
        return band

    def _recur(self, vectors: Array, transposed: bool = False) -> Array:
        """Multiply (B, j, N) vectors by E⁻¹, or by its transpose."""
        count, (_, j, rows) = len(self.gamma), vectors.shape
        # A member that is not finite would spoil those after it in the one long solve.
        invalid = ~np.isfinite(vectors.sum(axis=(1, 2)) + self.log_determinant.sum(axis=1))
        right = np.where(invalid[:, None, None], 0.0, vectors)
        if count > 1:
            right = right.swapaxes(0, 1)
        shape, right = right.shape, right.reshape(-1, count * rows).T
        if j:
            right = lapack.dtbtrs(self._band, right, "L", "NT"[transposed], "U", True)[0]
        result = right.T.reshape(shape).swapaxes(0, int(count > 1))
        result[invalid] = np.nan
        return result

    def _back(self, vectors: Array) -> Array:
        return self._recur(vectors, transposed=True)

    def solve(self, vectors: Array) -> Array:
        scaled = (vectors - self.gamma * _previous(vectors)) / self.innovations
        return scaled - _next(self.gamma * scaled)

    @property
    def precisions(self) -> Array:
        return 1 / self.innovations + _next(self.gamma**2 / self.innovations)

    def times(self, vectors: Array) -> Array:
        return self._recur(self.innovations * self._back(vectors))

    def colour(self, vectors: Array) -> Array:
        return self._recur(np.sqrt(self.innovations) * vectors)

    def _halfway(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Return e = E⁻ᵀx, its (B, k, j, N) derivatives, and Σx on the previous row."""
        e = self._back(vectors)
        e_r = each(self._back, _next(self._gamma_r * e[:, None]))
        return e, e_r, _previous(self._recur(self.innovations * e))

    def _slopes(self, e: Array, e_r: Array, lagged: Array) -> Array:
        inner = self.innovations[:, None] * (self._delta_r * e[:, None] + e_r)
        return each(self._recur, inner + self._gamma_r * lagged[:, None])

    def slopes_times(self, vectors: Array) -> Array:
        return self._slopes(*self._halfway(vectors))

    @cached_property
    def traces(self) -> Array:
        return unit_sums(self._delta_r[:, :, 0], self.n)

    @cached_property
    def pairs(self) -> Array:
        delta, gamma = self._delta_r, self._gamma_r
        lagged = unit_products(gamma, gamma * self._h[:, None], self.n)
        return unit_products(delta, delta, self.n) + 2 * lagged

    def triples(self, g: Array) -> Array:
        both = self._delta_r + self._l_r
        delta, gamma, own = (along(g, x)[:, None] for x in (self._delta_r, self._gamma_r, both))
        lagged = self._h[:, None] * gamma * (gamma * both + 2 * own * self._gamma_r)
        return unit_sums((self._delta_r * delta**2 + lagged)[:, :, 0], self.n)

    def _contracted(self, G: Array) -> tuple[Array, Array, Array, Array]:
        """Return G δ_r, G γ_r, and the contracted second derivatives of ω (over ω) and γ."""
        own = G[submatrix(self.at, self.at)]
        G_delta, G_gamma = mix(own, self._delta_r), mix(own, self._gamma_r)
        omega = (self._delta_r * G_delta).sum(axis=1) + self._log_omega.contract(G)
        return G_delta, G_gamma, omega, np.asarray(self._gamma.contract(G))

    def bend_times(self, G: Array, vectors: Array) -> Array:
        G_delta, G_gamma, omega, gamma = self._contracted(G)
        e, e_r, lagged = self._halfway(vectors)
        e_bar = self._back(_next(gamma * e + 2 * (G_gamma * e_r).sum(axis=1)))
        inner = self.innovations * (omega * e + 2 * (G_delta * e_r).sum(axis=1) + e_bar)
        slopes = _previous(self._slopes(e, e_r, lagged))
        return self._recur(inner + gamma * lagged + 2 * (G_gamma * slopes).sum(axis=1))

    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        _, G_gamma, omega, gamma = self._contracted(G)
        own = omega + 2 * self._h * (self._gamma_r * G_gamma).sum(axis=1)
        lagged = 2 * self._h * (gamma + 2 * (self._l_r * G_gamma).sum(axis=1))
        paired = self._delta_r[:, :, 0] * own + self._gamma_r[:, :, 0] * lagged
        return unit_sums(own[:, 0], self.n), unit_sums(paired, self.n)

    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        (e, e_r, y), (f, f_r, z) = self._halfway(left), self._halfway(right)
        omega = self.innovations
        squares = omega * (e * f).sum(axis=1, keepdims=True)
        self._log_omega.accumulate(squares, out)
        self._gamma.accumulate((z * e + y * f).sum(axis=1, keepdims=True), out)

        def paired(first: Array, second: Array) -> Array:
            return (e_r * first[:, None] + f_r * second[:, None]).sum(axis=2, keepdims=True)

        with_delta = omega[:, None] * paired(f, e) + self._delta_r * squares[:, None] / 2
        half = _products(self._delta_r, with_delta) + _products(self._gamma_r, paired(z, y))
        half = half + _products(omega[:, None] * e_r, f_r)
        out[submatrix(self.at, self.at)] += half + half.swapaxes(1, 2)

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        # The second derivative of log det Σ is tr C_rs - tr(C_r C_s).
        self._log_omega.accumulate(over_rows(weights, self.gamma.shape[-1]), out)
        out[submatrix(self.at, self.at)] += (self.pairs * weights[:, None, None]).sum(axis=3)
