"""The normal, Student t, Cauchy and Pearson VII families."""

from typing import Any, Literal

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from .._typing import Array, Dimension
from .family import Family, Moments, ShapedFamily, positive

#: log 2π.
_LOG_2PI = float(np.log(2 * np.pi))
#: Below this η, tail probabilities are those of the normal limit, since 1/η must be finite.
_NORMAL_TAIL = 1e-12
#: Below this η, the quantiles of u and the information on η are replaced by their normal limits.
#: Their rounding error grows as 1/η and the limit's error as η, and the two are equal about here.
_NEARLY_NORMAL = 1e-8


class Normal(Family):
    """The normal family, ``g(u) ∝ exp(-u/2)``. Σ is the variance.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.Normal())
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -44.13, 'air_flow': 1.02, 'sigma2': 15.2}
    """

    closed_under_marginals = True
    heavy_tailed = False

    def log_g(self, u: Array, q: Dimension) -> Array:
        return -0.5 * (u + q * _LOG_2PI)

    def dlog_g(self, u: Array, q: Dimension) -> Array:
        return np.full(np.shape(u), -0.5)

    def log_density(self, u: Array, q: Dimension) -> Array:
        return self.log_g(u, q)

    def weight(self, u: Array, q: Dimension) -> Array:
        return np.ones(np.shape(u))

    def weight_slope(self, u: Array, q: Dimension) -> Array:
        return np.zeros(np.shape(u))

    def moments(self, q: Dimension) -> Moments:
        return Moments(1.0, 1.0, 1.0, 1.0)

    def variance_factor(self, q: int) -> float:
        return 1.0

    def distance_sf(self, u: Array, q: Dimension) -> Array:
        return special.chdtrc(q, u)

    def distance_isf(self, probability: float | Array, q: Dimension) -> Array:
        return special.chdtri(q, probability)

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        return rng.chisquare(q, size)

    def conditional_quantile(self, probability: float, u: Array, q: Array) -> Array:
        return np.full(len(u), special.ndtri(probability))


def _with_derivatives(coefficients: Array) -> Array:
    """Return, as columns, the coefficients of a series and of its first two derivatives."""
    return np.column_stack([np.pad(polynomial.polyder(coefficients, k), (0, k)) for k in range(3)])


#: The series of log(1 + x)/x about 0.
_RATIO_SERIES = _with_derivatives((-1.0) ** np.arange(12) / np.arange(1, 13))
#: The series of `_log_constant` for q = 1 about η = 0, which follows from Stirling's.
_CONSTANT_SERIES = _with_derivatives(
    np.array([0, -1 / 4, 0, 1 / 24, 0, -1 / 20, 0, 17 / 112, 0, -31 / 36])
)
#: Below this argument, functions that would cancel are summed from their series. With their
#: derivatives they are then right to 1e-11, against 2e-10 at half of this and 4e-11 at twice.
_SERIES_BELOW = 0.02


def _log_ratio(x: Array) -> Array:
    """Return log(1 + x)/x and its first two derivatives, accurate near 0."""
    small = x < _SERIES_BELOW
    safe = np.where(small, 1.0, x)
    value = np.log1p(safe) / safe
    slope = (1 / (1 + safe) - value) / safe
    result = np.array([value, slope, -(1 / (1 + safe) ** 2 + 2 * slope) / safe])
    result[:, small] = polynomial.polyval(x[small], _RATIO_SERIES)
    return result


def _log_constant(eta: float | Array, q: Dimension) -> Array:
    """Return log[Γ((ν+q)/2) / Γ(ν/2) / (ν/2)^(q/2)] and two derivatives in η = 1/ν.

    Differences of gamma functions cancel as ν grows. The recurrence of Γ leaves a sum
    of log(1 + jη) over j = q - 2, q - 4, ... and, for odd q, the value at q = 1.
    """
    eta, sizes = np.reshape(eta, (-1, 1)), np.reshape(q, -1)
    half = 0.5 / np.maximum(eta, _SERIES_BELOW)
    value = special.gammaln(half + 0.5) - special.gammaln(half) - np.log(half) / 2
    slope = special.digamma(half + 0.5) - special.digamma(half) - 0.5 / half
    curvature = special.zeta(2, half + 0.5) - special.zeta(2, half) + 0.5 / half**2
    direct = [value, -2 * half**2 * slope, 4 * half**4 * curvature + 8 * half**3 * slope]
    odd = np.where(eta < _SERIES_BELOW, polynomial.polyval(eta, _CONSTANT_SERIES), direct)
    j = np.maximum(np.arange(sizes.max() + 1) - 2, 0)
    terms = np.array([np.log1p(j * eta), j / (1 + j * eta), -((j / (1 + j * eta)) ** 2)])
    terms[:, :, 1:2] = odd
    for parity in (0, 1):
        terms[:, :, parity::2] = np.cumsum(terms[:, :, parity::2], axis=2)
    return terms[:, :, sizes]


class StudentT(ShapedFamily):
    """The Student t family, ``g(u) ∝ (1 + u/df)**(-(df + q)/2)``.

    The variance is ``Σ * df/(df - 2)``, for df above 2.

    Parameters
    ----------
    df : float or "estimate"
        Degrees of freedom. An estimate lies between 0.2 and infinity, both included.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.StudentT(4))
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -45.54, 'air_flow': 1.05, 'sigma2': 5.7}
    """

    closed_under_marginals = True
    shape_name = "df"
    eta_start = 1 / 6
    eta_bounds = (0.0, 5.0)
    _eta_rival = 1.0

    def __init__(self, df: float | Literal["estimate"]) -> None:
        if df == "estimate":
            self._eta = None
        elif df == np.inf:
            self._eta = 0.0
        else:
            self._eta = 1 / positive('df, unless it is "estimate",', df)

    @property
    def df(self) -> Any:
        """The degrees of freedom, or "estimate"."""
        return self._shape()

    def log_g(self, u: Array, q: Dimension) -> Array:
        # Below this η the quotient has reached its limit, u, to rounding error.
        eta = np.maximum(self.eta, 1e-100)
        return -0.5 * (1 / eta + q) * np.log1p(eta * u)

    def dlog_g(self, u: Array, q: Dimension) -> Array:
        return -0.5 * self.weight(u, q)

    def log_density(self, u: Array, q: Dimension) -> Array:
        eta = self.eta
        if np.all(eta > _SERIES_BELOW):
            half = 0.5 / eta
            constant = special.gammaln(half + q / 2) - special.gammaln(half)
            constant = constant - q / 2 * np.log(half)
        else:
            shape = np.broadcast_shapes(np.shape(eta), np.shape(q))
            constant = _log_constant(eta, q)[0].reshape(shape)
        return self.log_g(u, q) + (constant - q / 2 * _LOG_2PI)

    def weight(self, u: Array, q: Dimension) -> Array:
        return (1 + q * self.eta) / (1 + self.eta * u)

    def weight_slope(self, u: Array, q: Dimension) -> Array:
        return -self.eta * (1 + q * self.eta) / (1 + self.eta * u) ** 2

    def moments(self, q: Dimension) -> Moments:
        d = (1 + q * self.eta) / (1 + (q + 2) * self.eta)
        e = d * (1 + q * self.eta) / (1 + (q + 4) * self.eta)
        return Moments(d, d, e, e)

    def variance_factor(self, q: int) -> float:
        return float(1 / (1 - 2 * self.eta)) if self.eta < 0.5 else np.inf

    def distance_sf(self, u: Array, q: Dimension) -> Array:
        heavy = special.fdtrc(q, 1 / np.maximum(self.eta, _NORMAL_TAIL), u / q)
        normal = self.eta < _NORMAL_TAIL
        return np.where(normal, Normal().distance_sf(u, q), heavy) if np.any(normal) else heavy

    def distance_isf(self, probability: float | Array, q: Dimension) -> Array:
        # u/(df + u) has a beta law. SciPy 1.15's quantile of F is wrong in the far tail.
        df = 1 / np.maximum(self.eta, _NEARLY_NORMAL)
        share = special.betainccinv(q / 2, df / 2, probability)
        heavy = df * share / special.betaincinv(df / 2, q / 2, probability)
        return np.where(self.eta < _NEARLY_NORMAL, Normal().distance_isf(probability, q), heavy)

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        normal = rng.chisquare(q, size)
        if not np.any(self.eta):
            return normal
        eta = np.where(self.eta == 0, 1.0, self.eta)
        return normal / np.where(self.eta == 0, 1.0, eta * rng.chisquare(1 / eta, size))

    def conditional_quantile(self, probability: float, u: Array, q: Array) -> Array:
        df = 1 / max(self.eta, _NORMAL_TAIL) + q
        return special.stdtrit(df, probability) / np.sqrt(self.weight(u, q))

    def shape_derivatives(self, u: Array, q: Dimension) -> tuple[Array, Array, Array]:
        eta = self.eta
        _, first, second = _log_constant(eta, q)
        ratio, slope, curvature = _log_ratio(eta * u)
        return (
            first - u / 2 * (q * ratio + (1 + q * eta) * u * slope),
            second - u**2 / 2 * (2 * q * slope + (1 + q * eta) * u * curvature),
            (q - u) / (1 + eta * u) ** 2,
        )

    def shape_information(self, q: Dimension) -> tuple[Array, Array]:
        eta = np.maximum(self.eta, _NEARLY_NORMAL)  # the two terms in 1/η cancel in the limit
        _, first, second = _log_constant(eta, q)
        cross = 1 / ((1 + q * eta) * (1 + (q + 2) * eta))
        rest = q * (q - 2 + q * (q + 2) * eta) * cross / 2
        return (rest - 2 * first) / eta - second, cross


class Cauchy(StudentT):
    """The Cauchy family: Student t with one degree of freedom.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.Cauchy())
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -41.37, 'air_flow': 0.97, 'sigma2': 1.64}
    """

    def __init__(self) -> None:
        super().__init__(1)

    def _arguments(self) -> dict[str, Any]:
        return {}


class PearsonVII(Family):
    """The Pearson type VII family, ``g(u) ∝ (1 + u/spread)**(-(df + q)/2)``.

    This is Student t with Σ multiplied by ``spread/df``. The textbook exponent N is
    ``(df + q)/2``; giving df keeps one law for units of different sizes.

    Parameters
    ----------
    df : float
        The weight of the tails, as for Student t.
    spread : float, default 1
        The divisor of u.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.PearsonVII(4, 1))
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -45.54, 'air_flow': 1.05, 'sigma2': 22.81}
    """

    closed_under_marginals = True

    def __init__(self, df: float, spread: float = 1.0) -> None:
        self.df = positive("df", df)
        self.spread = positive("spread", spread)

    def log_g(self, u: Array, q: Dimension) -> Array:
        return -(self.df + q) / 2 * np.log1p(u / self.spread)

    def dlog_g(self, u: Array, q: Dimension) -> Array:
        return -(self.df + q) / 2 / (self.spread + u)

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        return self.spread * rng.chisquare(q, size) / rng.chisquare(self.df, size)
