"""Scale mixtures of the normal whose moments come by quadrature."""

import numpy as np
from scipy import special

from .._errors import check_probability
from .._typing import Array, Dimension
from .family import Family, positive


class ContaminatedNormal(Family):
    """A normal unit whose Σ is, with some probability, inflated.

    Parameters
    ----------
    fraction : float, default 0.1
        The probability of the wide component.
    inflation : float, default 9
        The factor, above 1, by which that component's Σ is larger.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"),
    ...     family=sme.ContaminatedNormal(0.1, 9))
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -47.26, 'air_flow': 1.08, 'sigma2': 5.01}
    """

    closed_under_marginals = True

    def __init__(self, fraction: float = 0.1, inflation: float = 9.0) -> None:
        check_probability("fraction", fraction)
        self.fraction = float(fraction)
        self.inflation = positive("inflation", inflation, above=1)

    def _components(self, u: Array, q: int) -> tuple[Array, Array]:
        wide = np.log(self.fraction) - q / 2 * np.log(self.inflation)
        return np.log1p(-self.fraction) - u / 2, wide - u / (2 * self.inflation)

    def log_g(self, u: Array, q: int) -> Array:
        return np.logaddexp(*self._components(u, q))

    def dlog_g(self, u: Array, q: int) -> Array:
        narrow, wide = self._components(u, q)
        share = special.expit(narrow - wide)
        return -0.5 * (share + (1 - share) / self.inflation)

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        factor = np.where(rng.random(size) < self.fraction, self.inflation, 1.0)
        return factor * rng.chisquare(q, size)


def _log_integral(a: float, x: Array) -> Array:
    """Return the log of the integral of w**(a - 1) exp(-wx) over 0 < w < 1."""
    x = np.asarray(x, dtype=float)
    result = np.empty(x.shape)
    low = x < a  # here the incomplete gamma function underflows
    result[low] = np.log(special.hyp1f1(1, a + 1, x[low]) / a) - x[low]
    high = x[~low]
    result[~low] = special.gammaln(a) + np.log(special.gammainc(a, high)) - a * np.log(high)
    return result


class Slash(Family):
    """The slash family: a normal unit with Σ divided by a Beta(shape, 1) variable.

    Its tails are those of Student t with ``2 * shape`` degrees of freedom.

    Parameters
    ----------
    shape : float
        Any positive number. 0.5 gives the classical slash, normal over uniform.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.Slash(2))
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -46.84, 'air_flow': 1.07, 'sigma2': 4.91}
    """

    closed_under_marginals = True

    def __init__(self, shape: float) -> None:
        self.shape = positive("shape", shape)

    def log_g(self, u: Array, q: int) -> Array:
        return _log_integral(self.shape + q / 2, u / 2)

    def dlog_g(self, u: Array, q: int) -> Array:
        return -0.5 * np.exp(self.log_g(u, q + 2) - self.log_g(u, q))

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        return rng.chisquare(q, size) / rng.beta(self.shape, 1, size)
