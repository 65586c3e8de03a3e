"""The logistic and Pearson II families, whose tails are exponential or lighter."""

from typing import Any

import numpy as np

from .._typing import Array, Dimension
from .family import Family, Moments, positive


class Logistic(Family):
    """The logistic families, ``g ∝ exp(-x) / (1 + exp(-x))**2``.

    Parameters
    ----------
    kind : {"I", "II", 1, 2}, default "II"
        Kind I has x = u and tails lighter than the normal's. Kind II has
        x = sqrt(u), and is the ordinary logistic distribution for one response.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.Logistic())
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -45.56, 'air_flow': 1.05, 'sigma2': 3.51}
    """

    heavy_tailed = False

    def __init__(self, kind: str | int = "II") -> None:
        kinds: dict[Any, str] = {"I": "I", "II": "II", 1: "I", 2: "II"}
        if kind not in kinds:
            raise ValueError(f"kind must be 'I' or 'II', not {kind!r}.")
        self.kind = kinds[kind]

    def log_g(self, u: Array, q: int) -> Array:
        x = u if self.kind == "I" else np.sqrt(u)
        return -x - 2 * np.log1p(np.exp(-x))

    def dlog_g(self, u: Array, q: int) -> Array:
        if self.kind == "I":
            return -np.tanh(u / 2)
        x = np.sqrt(np.maximum(u, 1e-300))
        return -np.tanh(x / 2) / (2 * x)


class PearsonII(Family):
    """The Pearson type II family, ``g(u) ∝ (1 - u)**shape`` for u below 1.

    Parameters
    ----------
    shape : float
        The exponent. The moments that the bias needs exist only above 2.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.PearsonII(6))
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': -41.81, 'air_flow': 0.98, 'sigma2': 281.68}
    """

    heavy_tailed = False

    def __init__(self, shape: float) -> None:
        self.shape = positive("For the needed moments to exist, shape", shape, above=2)

    def log_g(self, u: Array, q: int) -> Array:
        with np.errstate(divide="ignore"):
            return self.shape * np.log1p(-np.minimum(u, 1))

    def dlog_g(self, u: Array, q: int) -> Array:
        return -self.shape / (1 - np.where(u < 1, u, np.nan))

    def weight_slope(self, u: Array, q: Dimension) -> Array:
        return self.weight(u, q) ** 2 / (2 * self.shape)

    def moments(self, q: Dimension) -> Moments:
        # u is Beta(q/2, shape + 1).
        m, total = self.shape, q / 2 + self.shape
        c = m / (m - 1)
        f = c * m / (m - 2)
        return Moments(2 * c * total, c, 2 * f * total, f)
