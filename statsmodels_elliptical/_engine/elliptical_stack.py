"""Elliptical units evaluated at θ: what the stacks for every form of Σ share.

The letters are those of the mathematics page: z, a and C are the whitened residual and
the whitened derivatives of μ and Σ, u = z'z, t = tr C, and v is the family's weight.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from .. import _stacks as st
from .._structures.jet import Slope, positions
from .._typing import EPS, Array
from .stack import Stack

#: Beyond this distance u a unit is a gross outlier. Its response is large, but its residual has
#: lost nothing to cancellation, so its rounding error is discounted. Without that, 16 of 30 fits
#: with an outlier between 10 and 1e30 fail; any value from 1 to 1e12 gives the same fits.
_GROSS = 1e6


class EllipticalStack(Stack):
    """Units whose density is a function of their distance u.

    Attributes
    ----------
    t, minus_half_du : Slope
        tr C, and a'z + z'Cz/2, which is minus half the slope of u; from order 1 on.
    """

    t: Slope
    minus_half_du: Slope

    def _weigh(self) -> None:
        self.v = self.family.weight(self.u, self.block.q)
        self.moments = self.family.moments(self.block.q)

    @abstractmethod
    def _amplified_magnitude(self) -> Array:
        """Return the (B, n) sum of the squared responses, each over its innovation variance.

        Whitening turns the responses' rounding errors into errors in z of this squared size, in
        units of the machine's precision.
        """

    @abstractmethod
    def _add_own_information(self, K: Array) -> None:
        """Add the sum of d a'a + (c/2) tr(C C)."""

    @abstractmethod
    def _add_own_hessian(self, H: Array) -> None:
        """Add the Hessian as it would be if v were constant and μ were linear."""

    @cached_property
    def shape_terms(self) -> tuple[Array, Array, Array]:
        """The log-density's first and second derivatives in the shape, and the slope of v in it."""
        return self.family.shape_derivatives(self.u, self.block.q)  # type: ignore[attr-defined]

    def loglikeobs(self) -> Array:
        result = self.family.log_density(self.u, self.block.q) - self.log_determinant() / 2
        return result if self.block.offset is None else result + self.block.offset

    def release(self) -> None:
        del self.minus_half_du

    def resolution(self) -> Array:
        return EPS**2 * self._amplified_magnitude() / np.maximum(self.u / _GROSS, 1)

    def score_obs(self) -> Array:
        result = np.zeros((len(self.u), self.theta.shape[1], self.n))
        result[:, positions(self.minus_half_du.at)] += self.minus_half_du.values * self.v[:, None]
        result[:, positions(self.t.at)] -= self.t.values / 2
        if self.family._shaped:
            result[:, -1] += self.shape_terms[0]
        return result

    def add_score(self, U: Array) -> None:
        U[:, positions(self.minus_half_du.at)] += st.total(
            self.minus_half_du.values, self.counted(self.v), self.n
        )
        U[:, positions(self.t.at)] -= st.total(self.t.values, self.counts / 2, self.n)
        if self.family._shaped:
            U[:, -1] += self.counted(self.shape_terms[0]).sum(axis=1)

    def _add_shape_border(self, out: Array, slope: Slope, weights: Array) -> None:
        cross = st.total(slope.values, self.counted(weights), self.n)
        out[:, -1, positions(slope.at)] += cross
        out[:, positions(slope.at), -1] += cross

    def add_information(self, K: Array) -> None:
        self._add_own_information(K)
        c = self.moments.c
        if np.count_nonzero(c - 1):
            self._add_gram(K, self.t, (c - 1) / 4)
        if self.family._shaped:
            own, cross = self.family.shape_information(self.block.q)  # type: ignore[attr-defined]
            K[:, -1, -1] += self.counted(own).mean(axis=1) * self.n
            self._add_shape_border(K, self.t, cross)

    def add_hessian(self, H: Array) -> None:
        self._add_own_hessian(H)
        if self.curved_mean:
            self.mean.accumulate(self.solved_residual() * self.counted(self.v)[:, None], H)
        slope = self.family.weight_slope(self.u, self.block.q)
        if np.count_nonzero(slope):
            self._add_gram(H, self.minus_half_du, -2 * slope)
        if self.family._shaped:
            H[:, -1, -1] += self.counted(self.shape_terms[1]).sum(axis=1)
            self._add_shape_border(H, self.minus_half_du, self.shape_terms[2])
