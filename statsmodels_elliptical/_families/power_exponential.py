"""The power exponential family. Its formulas follow from the Gamma(q/(2λ)) law of u**λ/2."""

import copy
from typing import Any, Literal

import numpy as np
from scipy import special

from .._typing import Array, Dimension, Mask
from .family import Family, Moments, ShapedFamily, positive

#: log 2.
_LOG_2 = float(np.log(2))


class PowerExponential(ShapedFamily):
    """The power exponential family, ``g(u) ∝ exp(-u**shape / 2)``.

    Shape 1 is the normal and 0.5 the Laplace; above 1 the tails are light.

    Parameters
    ----------
    shape : float or "estimate"
        The paper's λ. With one response it must exceed 1/4, and the theory of the
        bias needs more than 1/2. An estimate lies between 0.3 and 20.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.PowerExponential(0.8))
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -43.69, 'air_flow': 1.01, 'sigma2': 8.47}
    """

    shape_name = "shape"
    eta_start = 1.0
    eta_bounds = (1 / 20, 1 / 0.3)
    #: Added to u. It keeps v finite at a zero residual, where v times z is then 0.
    _offset = 1e-100

    def __init__(self, shape: float | Literal["estimate"]) -> None:
        if shape == "estimate":
            self._eta = None
        else:
            self._eta = 1 / positive('shape, unless it is "estimate",', shape)

    @property
    def shape(self) -> Any:
        """The shape λ, or "estimate"."""
        return self._shape()

    @property
    def heavy_tailed(self) -> bool:  # type: ignore[override]
        """Whether the log-density may fail to be concave in the residual."""
        return self._eta is None or bool(np.any(self._eta > 2))

    @property
    def closed_under_marginals(self) -> bool:  # type: ignore[override]
        """Whether this is the normal, the one shape whose marginals keep it."""
        return bool(np.all(self._eta == 1))

    def check(self, q: int) -> None:
        if q == 1 and self._eta is not None and self._eta >= 4:
            raise ValueError(
                f"{self!r} has no Fisher information with one response: the moments "
                "it needs exist only for shape > 0.25."
            )

    def has_cusp(self, q: int) -> Mask:
        return q == 1 and self.eta >= 2

    def smoothed(self, width: float) -> Family | None:
        if self._eta is not None and np.all(self._eta <= 1):
            return None
        family = copy.copy(self)
        family._offset = max(width**2, PowerExponential._offset)
        return family

    def log_g(self, u: Array, q: Dimension) -> Array:
        return -0.5 * (u + self._offset) ** (1 / self.eta)

    def dlog_g(self, u: Array, q: Dimension) -> Array:
        return -0.5 * self.weight(u, q)

    def log_density(self, u: Array, q: Dimension) -> Array:
        alpha = q * self.eta / 2
        constant = special.gammaln(q / 2) - special.gammaln(alpha) - np.log(self.eta)
        return self.log_g(u, q) + (constant - alpha * _LOG_2 - q / 2 * np.log(np.pi))

    def weight(self, u: Array, q: Dimension) -> Array:
        return (u + self._offset) ** (1 / self.eta - 1) / self.eta

    def weight_slope(self, u: Array, q: Dimension) -> Array:
        return (1 / self.eta - 1) * self.weight(u, q) / (u + self._offset)

    def moments(self, q: Dimension) -> Moments:
        eta, alpha, pair = self.eta, q * self.eta / 2, q * (q + 2.0)
        d = 2 ** (2 - eta) * special.poch(alpha, 2 - eta) / (eta**2 * q)
        c = (q + 2 / eta) / (q + 2)
        e = d * q * (q - 2 + 4 / eta) / pair
        return Moments(d, c, e, c * (q + 4 / eta) / (q + 4))

    def variance_factor(self, q: int) -> float:
        return float(2**self.eta * special.poch(q * self.eta / 2, self.eta) / q)

    def distance_sf(self, u: Array, q: Dimension) -> Array:
        return special.gammaincc(q * self.eta / 2, u ** (1 / self.eta) / 2)

    def distance_isf(self, probability: float | Array, q: Dimension) -> Array:
        return (2 * special.gammainccinv(q * self.eta / 2, probability)) ** self.eta

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        return rng.chisquare(q * self.eta, size) ** self.eta

    def _constant_curvature(self, q: Dimension) -> Array:
        """Return the second derivative in η of the log of the normalising constant."""
        return 1 / self.eta**2 - (q / 2) ** 2 * special.zeta(2, q * self.eta / 2)

    def shape_derivatives(self, u: Array, q: Dimension) -> tuple[Array, Array, Array]:
        eta = self.eta
        log_power = np.log(u + self._offset) / eta
        half_power = np.exp(log_power) / 2
        constant_slope = -1 / eta - q / 2 * (special.digamma(q * eta / 2) + _LOG_2)
        return (
            constant_slope + half_power * log_power / eta,
            self._constant_curvature(q) - half_power * log_power * (log_power + 2) / eta**2,
            -self.weight(u, q) * (1 + log_power) / eta,
        )

    def shape_information(self, q: Dimension) -> tuple[Array, Array]:
        eta, alpha = self.eta, q * self.eta / 2
        centre = special.digamma(alpha + 1) + _LOG_2
        kernel = alpha * (special.zeta(2, alpha + 1) + centre * (centre + 2)) / eta**2
        return kernel - self._constant_curvature(q), (1 + centre) / (2 * eta)
