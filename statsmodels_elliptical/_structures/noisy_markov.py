"""A Markov process plus independent noise, in time linear in the length of the series.

Products with Σ and its derivatives are those of the process plus those of a diagonal. The
rest comes from Kalman's filter. Let m be the prediction of a row from the earlier ones, P the
variance of the process about it, and ε = y - m the innovation, whose variance ω is P plus that
of the noise. With c the regression of the next row's process on this one's,

    m[t + 1] = c m + b ε        P[t + 1] = q + c² P noise / ω        b = c P / ω,

where q is the variance of the process's own innovation. This factors Σ as LL', and z = ε/√ω
is white noise. A derivative of the prediction, for fixed y, follows

    m_r[t + 1] = (c - b) m_r + c_r m + b_r ε.

Call D_r the strictly lower triangular matrix that takes z to m_r/√ω, and δ_r the slope of
log ω. Then L⁻¹ Σ_r L⁻ᵀ = diag δ_r + D_r + D_r'. In a trace of a product of these, every term
that is not 0 has the form tr AB', which is the sum over the rows of the covariance of Az and
Bz. `recurrences.py` finds such covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _stacks as st
from .._typing import Array
from .forms import Form, Structure, Variances, along, over_rows, unit_products, unit_sums
from .jet import Jet, Slope, add_slopes, chain, submatrix
from .markov import MarkovProcess, logarithm
from .recurrences import Covariances, Recurrence, Signal, carried, following, previous
from .row_functions import RowFunction

#: A noise variance of 0 would give 0/0 in the filter. It is raised to this share of the process's
#: innovation variance, which is far too small to change a digit.
_NO_NOISE = 1e-40


@dataclass
class NoisyMarkov(Structure):
    """As `Markov`, but the share `nugget` of each row's variance is independent noise."""

    variances: Variances
    neighbours: RowFunction
    nugget: RowFunction

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        variance = self.variances.jet(theta, order, mean)
        nugget = self.nugget.jet(theta, order).times(self.variances.real)
        rest = Jet.constant(np.ones((1, 1, 1))) + nugget.times(-np.ones((1, 1, 1)))
        phi = self.neighbours.jet(theta, order)
        return NoisyMarkovForm(variance * rest, phi, variance * nugget, self.variances.n, order)


def _composed_so_far(maps: Array) -> Array:
    """Compose (2, 2, ..., N) Möbius maps from the first to each, by halving the series.

    Their entries are not negative, so nothing cancels. Only the ratios of the entries matter,
    and each product is scaled to keep it from overflowing.
    """

    def composed(later: Array, earlier: Array) -> Array:
        product = later[:, :1] * earlier[:1] + later[:, 1:] * earlier[1:]
        return product / product[1, 1]

    if maps.shape[-1] == 1:
        return maps
    result = maps.copy()
    result[..., 1::2] = _composed_so_far(composed(maps[..., 1::2], maps[..., :-1:2]))
    result[..., 2::2] = composed(maps[..., 2::2], result[..., 1:-1:2])
    return result


def _prediction_variances(gamma: Array, innovation: Array, noise: Array, n: int) -> Array:
    """Return P on each row. Each is a ratio of two linear functions of the one before."""
    gamma, q, noise = (
        x.reshape(len(x), n, -1) for x in np.broadcast_arrays(gamma, innovation, previous(noise))
    )
    noise = np.maximum(noise, _NO_NOISE * q.max(axis=(1, 2), keepdims=True))
    maps = _composed_so_far(np.array([[gamma**2 + q / noise, q], [1 / noise, np.ones(q.shape)]]))
    return maps[0, 1].reshape(len(q), 1, -1)


class _CarriedCurvature(NamedTuple):
    """The second derivatives of x, where ``x[t + 1] = decay * x + source``, times a factor."""

    decay: Array
    source: Sequence[Any]
    factor: Array

    def contract(self, matrix: Array) -> Array:
        inputs = np.asarray(sum(term.contract(matrix) for term in self.source))
        return self.factor * carried(self.decay, inputs)

    def accumulate(self, weights: Array, out: Array) -> None:
        later = following(Recurrence(previous(self.decay)).backward(weights * self.factor))
        for term in self.source:
            term.accumulate(later, out)

    def times(self, factor: Array) -> "_CarriedCurvature":
        """Multiply by an array."""
        return self._replace(factor=self.factor * factor)


class _FilterJets(NamedTuple):
    """The filter's coefficients on each row, with their derivatives."""

    log_omega: Jet
    c: Jet
    b: Jet


class _FilterSlopes(NamedTuple):
    """Derivatives of the filter's coefficients, as (B, k, 1, N) or (B, 1, k, N) arrays."""

    log_omega: Array
    c: Array
    b: Array


class NoisyMarkovForm(Form):
    """The form of a Markov process plus noise, for n units end to end.

    Parameters
    ----------
    variance, phi : Jet
        The variance of the process on each row, and its correlation with the row before.
    noise : Jet
        The variance of the noise on each row, which may be 0 or huge.
    """

    curved = True

    def __init__(self, variance: Jet, phi: Jet, noise: Jet, n: int, order: int) -> None:
        if order:  # Give all parts the same parameters.
            none = [Slope(j.slope.at, 0 * j.slope.values) for j in (variance, phi, noise)]
            variance, noise = (
                Jet(jet.value, add_slopes([jet.slope, *none]), jet.curvature)
                for jet in (variance, noise)
            )
        process = self._process = MarkovProcess(variance, phi, order)
        self.n, self.at, self._noise, self._order = n, process.at, noise, order
        self.variances = variance.value + noise.value
        self._P = _prediction_variances(process.gamma.value, process.omega.value, noise.value, n)
        omega = self._P + noise.value
        valid = (noise.value >= 0) & (omega > st.LEAST_PIVOT * self.variances)
        self.innovations = np.where(valid, omega, np.nan)
        self.log_determinant = unit_sums(np.log(self.innovations[:, 0]), n)
        self._c = following(process.gamma.value)
        self._b = self._c * self._P / self.innovations
        self._decay = self._c * noise.value / self.innovations
        self._filter = Recurrence(previous(self._decay))

    def solve(self, vectors: Array) -> Array:
        scaled = (vectors - self._filter.forward(previous(self._b * vectors))) / self.innovations
        return scaled - self._b * following(self._filter.backward(scaled))

    @property
    def precisions(self) -> Array:
        later = Recurrence(previous(self._decay**2)).backward(1 / self.innovations)
        return 1 / self.innovations + self._b**2 * following(later)

    def times(self, vectors: Array) -> Array:
        return self._process.times(vectors) + self._noise.value * vectors

    def colour(self, vectors: Array) -> Array:
        innovations = np.sqrt(self.innovations) * vectors
        return innovations + carried(self._c, self._b * innovations)

    def slopes_times(self, vectors: Array) -> Array:
        return self._process.slopes_times(vectors) + self._noise.slope.values * vectors[:, None]

    def bend_times(self, G: Array, vectors: Array) -> Array:
        products, noise = self._process.bend_times(G, vectors), self._noise.contract(G)
        return products if noise is None else products + noise * vectors

    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        self._process.add_bends(left, right, out)
        self._noise.accumulate((left * right).sum(axis=1, keepdims=True), out)

    @cached_property
    def _jets(self) -> _FilterJets:
        """Differentiate the filter."""
        noise, omega, c, b = self._noise, self.innovations, self._c, self._b
        c_jet, q = self._process.gamma.view(following), self._process.omega
        gain, rest, decay = self._P / omega, noise.value / omega, self._decay**2
        # P[t + 1] = q[t + 1] + c² F, where F = P noise / ω is the variance once row t is seen.
        F = self._P * rest
        source = (2 * c * F)[:, None] * c_jet.slope.values + (b**2)[:, None] * noise.slope.values
        # The first row of a unit has a q of its own, so q enters after the step.
        slopes = carried(decay, source + decay[:, None] * q.slope.values) + q.slope.values
        P = Jet(self._P, Slope(self.at, slopes))
        second = {
            (0, 0): -2 * decay / omega,
            (0, 1): 2 * b * self._decay / omega,
            (1, 1): -2 * b**2 / omega,
            (0, 2): 2 * c * rest**2,
            (1, 2): 2 * c * gain**2,
            (2, 2): 2 * F,
        }
        step = chain([P, noise, c_jet], c**2 * F, [decay, b**2, 2 * c * F], second)
        inputs = [*step.curvature, *(term.times(decay) for term in q.curvature)]
        P.curvature = [_CarriedCurvature(decay, inputs, np.ones((1, 1, 1))), *q.curvature]
        second = {
            (0, 0): -2 * rest / omega**2,
            (0, 1): (gain - rest) / omega**2,
            (1, 1): 2 * gain / omega**2,
        }
        gain_jet = chain([P, noise], gain, [rest / omega, -gain / omega], second)
        total = P + noise
        total.value = omega
        return _FilterJets(logarithm(total, self._order), c_jet, c_jet * gain_jet)

    @cached_property
    def _slopes(self) -> _FilterSlopes:
        return _FilterSlopes(*(jet.slope.values for jet in self._jets))

    def _prediction_slope(self, slopes: _FilterSlopes, z: Signal) -> Signal:
        """Return Dz, for these slopes of the filter's coefficients and any signal z."""
        innovation = z * np.sqrt(self.innovations)[:, None]
        prediction = (innovation * self._b[:, None]).carried(self._c[:, None])
        return self._filtered(prediction * slopes.c + innovation * slopes.b)

    def _filtered(self, source: Signal) -> Signal:
        """Return the change that a source makes to later predictions, over √ω."""
        return source.carried(self._decay[:, None]) * self.innovations[:, None] ** -0.5

    def _summed(self, values: Array) -> Array:
        """Sum (B, k, j, N) values over j and over the rows of each unit."""
        return unit_sums(values.sum(axis=2), self.n)

    @cached_property
    def traces(self) -> Array:
        return self._summed(self._slopes.log_omega)

    @cached_property
    def pairs(self) -> Array:
        own, z = self._slopes, Signal.noise()
        across = _FilterSlopes(*(x.swapaxes(1, 2) for x in own))
        lagged = Covariances()(self._prediction_slope(own, z), self._prediction_slope(across, z))
        return unit_products(own.log_omega, own.log_omega, self.n) + 2 * unit_sums(lagged, self.n)

    def triples(self, g: Array) -> Array:
        D, cov, z, own = self._prediction_slope, Covariances(), Signal.noise(), self._slopes
        along_g = _FilterSlopes(*(along(g, x)[:, None] for x in own))
        delta_r, delta = own.log_omega, along_g.log_omega
        Dz, D_r_z = D(along_g, z), D(own, z)
        # The square of the whitened slope along g is δ² + (H + H') + DD' + D'D.
        Hz = Dz * delta + D(along_g, z * delta + Dz)
        with_lower = D(along_g, z * delta_r + D_r_z * 2.0) + Dz * delta_r + D(own, Dz) * 2.0
        return self._summed(delta_r * delta**2 + 2 * cov(D_r_z, Hz) + cov(with_lower, Dz))

    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        # The whitened bend is a diagonal, plus H + H', plus 2 G_rs D_r D_s'. In the arrays,
        # axis 1 is for the parameter of the trace, and axis 2 for r in the sum over r and s.
        D, cov, z, own = self._prediction_slope, Covariances(), Signal.noise(), self._slopes
        mixed = [st.mix(G[submatrix(self.at, self.at)], x) for x in own]
        r, s = (_FilterSlopes(*(x.swapaxes(1, 2) for x in each)) for each in (own, mixed))
        bent = _FilterSlopes(*(np.asarray(jet.contract(G))[:, None] for jet in self._jets))
        D_r_z, D_s_z, D_t_z = D(r, z), D(s, z), D(own, z)
        diagonal = r.log_omega * s.log_omega + 2 * cov(D_r_z, D_s_z)
        diagonal = bent.log_omega + diagonal.sum(axis=2, keepdims=True)
        # The second derivative of the prediction has a term from the slope of the decay, c - b.
        from_decay = self._filtered(D_s_z * (np.sqrt(self.innovations)[:, None] * (r.c - r.b)))
        summed_over_r = cov(D_t_z, from_decay + D(r, z * s.log_omega + D_s_z))
        summed_over_r = summed_over_r + cov(D(own, D_r_z), D_s_z)
        paired = self._summed(own.log_omega * diagonal + 2 * cov(D_t_z, D(bent, z)))
        return self._summed(diagonal)[:, 0], paired + 4 * self._summed(summed_over_r)

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        # The second derivative of log det Σ is tr C_rs - tr(C_r C_s).
        self._jets.log_omega.accumulate(over_rows(weights, self.innovations.shape[-1]), out)
        out[submatrix(self.at, self.at)] += (self.pairs * weights[:, None, None]).sum(axis=3)
