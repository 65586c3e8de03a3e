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

from .._stacks import flatten, mix
from .._typing import Array
from .forms import Form, Structure, Variances, along, each, over_rows, unit_products, unit_sums
from .jet import Jet, Slope, add_slopes, chain, submatrix
from .recurrences import Recurrence, following, previous
from .row_functions import RowFunction


def _products(left: Array, right: Array) -> Array:
    """Return the (B, k, k) inner products of (B, k, j, N) arrays."""
    return flatten(left) @ flatten(right).swapaxes(1, 2)


def logarithm(jet: Jet, order: int) -> Jet:
    """Return the logarithm of a jet, with derivatives up to `order`."""
    if not order:
        return Jet.constant(np.log(jet.value))
    return chain([jet], np.log(jet.value), [1 / jet.value], {(0, 0): -1 / jet.value**2})


@dataclass
class Markov(Structure):
    """Rows in order of time; `neighbours` is each one's correlation with the one before."""

    variances: Variances
    neighbours: RowFunction

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        variance = self.variances.jet(theta, order, mean)
        return _MarkovForm(variance, self.neighbours.jet(theta, order), self.variances.n, order)


class MarkovProcess:
    """Products with the covariance matrix of a Markov process, and with its derivatives.

    Nothing here inverts that matrix, so a correlation of 1 is allowed.

    Parameters
    ----------
    variance, phi : Jet
        Each row's variance, and its correlation with the row before.

    Attributes
    ----------
    gamma, omega : Jet
        Each row's regression on the one before, and the variance of its innovation.
    """

    def __init__(self, variance: Jet, phi: Jet, order: int) -> None:
        v, left = variance.value, (1 - phi.value) * (1 + phi.value)
        left = np.where(left >= 0, left, np.nan)
        ratio = np.where(np.isfinite(left), np.sqrt(v / previous(v)), np.nan)
        gamma = phi.value * ratio
        self.gamma, self.omega = Jet.constant(gamma), Jet.constant(v * left)
        self._recurrence = Recurrence(gamma)
        if order:
            half_log = logarithm(variance, order).times(np.full((1, 1, 1), 0.5))
            change = half_log + half_log.view(previous).times(-np.ones((1, 1, 1)))
            self.gamma = chain([change, phi], gamma, [gamma, ratio], {(0, 0): gamma, (0, 1): ratio})
            second = {(0, 1): -2 * phi.value, (1, 1): -2 * v}
            self.omega = chain([variance, phi], v * left, [left, -2 * phi.value * v], second)
        self.at, self._gamma_r = self.gamma.slope
        self._omega_r = self.omega.slope.values

    def times(self, vectors: Array) -> Array:
        return self._recurrence.forward(self.omega.value * self._recurrence.backward(vectors))

    def _intermediates(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Return e = E⁻ᵀx, its (B, k, j, N) derivatives, and Σx on the previous row."""
        e = self._recurrence.backward(vectors)
        e_r = each(self._recurrence.backward, following(self._gamma_r * e[:, None]))
        return e, e_r, previous(self._recurrence.forward(self.omega.value * e))

    def _slopes(self, e: Array, e_r: Array, lagged: Array) -> Array:
        inner = self._omega_r * e[:, None] + self.omega.value[:, None] * e_r
        return each(self._recurrence.forward, inner + self._gamma_r * lagged[:, None])

    def slopes_times(self, vectors: Array) -> Array:
        return self._slopes(*self._intermediates(vectors))

    def bend_times(self, G: Array, vectors: Array) -> Array:
        own = G[submatrix(self.at, self.at)]
        G_omega, G_gamma = mix(own, self._omega_r), mix(own, self._gamma_r)
        omega, gamma = self.omega.contract(G), self.gamma.contract(G)
        e, e_r, lagged = self._intermediates(vectors)
        e_bar = self._recurrence.backward(following(gamma * e + 2 * (G_gamma * e_r).sum(axis=1)))
        inner = omega * e + 2 * (G_omega * e_r).sum(axis=1) + self.omega.value * e_bar
        slopes = previous(self._slopes(e, e_r, lagged))
        return self._recurrence.forward(inner + gamma * lagged + 2 * (G_gamma * slopes).sum(axis=1))

    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        (e, e_r, y), (f, f_r, z) = self._intermediates(left), self._intermediates(right)
        self.omega.accumulate((e * f).sum(axis=1, keepdims=True), out)
        self.gamma.accumulate((z * e + y * f).sum(axis=1, keepdims=True), out)

        def paired(first: Array, second: Array) -> Array:
            return (e_r * first[:, None] + f_r * second[:, None]).sum(axis=2, keepdims=True)

        half = _products(self._omega_r, paired(f, e)) + _products(self._gamma_r, paired(z, y))
        half = half + _products(self.omega.value[:, None] * e_r, f_r)
        out[submatrix(self.at, self.at)] += half + half.swapaxes(1, 2)


class _MarkovForm(MarkovProcess, Form):
    curved = True

    def __init__(self, variance: Jet, phi: Jet, n: int, order: int) -> None:
        super().__init__(variance, phi, order)
        self.n, self.variances = n, variance.value
        self.innovations = np.where(self.omega.value > 0, self.omega.value, np.nan)
        self.log_determinant = unit_sums(np.log(self.innovations[:, 0]), n)
        if not order:
            return
        self._log_omega = logarithm(self.omega, order)
        self._delta_r = self._log_omega.slope.values
        own = variance.slope.times(1 / variance.value)
        padding = Slope(phi.slope.at, 0 * phi.slope.values)
        self._l_r = add_slopes([Slope(own.at, previous(own.values)), padding]).values
        self._h = previous(variance.value) / self.innovations

    def solve(self, vectors: Array) -> Array:
        gamma = self.gamma.value
        scaled = (vectors - gamma * previous(vectors)) / self.innovations
        return scaled - following(gamma * scaled)

    @property
    def precisions(self) -> Array:
        return 1 / self.innovations + following(self.gamma.value**2 / self.innovations)

    def colour(self, vectors: Array) -> Array:
        return self._recurrence.forward(np.sqrt(self.innovations) * vectors)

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

    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        G_gamma = mix(G[submatrix(self.at, self.at)], self._gamma_r)
        own = self.omega.contract(G) / self.innovations
        own = own + 2 * self._h * (self._gamma_r * G_gamma).sum(axis=1)
        lagged = 2 * self._h * (self.gamma.contract(G) + 2 * (self._l_r * G_gamma).sum(axis=1))
        paired = self._delta_r[:, :, 0] * own + self._gamma_r[:, :, 0] * lagged
        return unit_sums(own[:, 0], self.n), unit_sums(paired, self.n)

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        # The second derivative of log det Σ is tr C_rs - tr(C_r C_s).
        self._log_omega.accumulate(over_rows(weights, self.innovations.shape[-1]), out)
        out[submatrix(self.at, self.at)] += (self.pairs * weights[:, None, None]).sum(axis=3)
