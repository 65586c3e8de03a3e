"""The family interface, with a numerical default for all but log g and its slope."""

import copy
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special
from scipy.optimize import brentq

from .._typing import Array, Dimension, Mask
from .radial import RadialLaw

#: The grid of the rule that gives one coordinate's tail from that of the distance. For normal and t
#: laws in up to 100 dimensions the tail is right to 1e-7, and half as many points leave 2e-4.
_TANH_SINH_GRID = np.linspace(-3, 3, 31)
#: A conditional density is integrated at these t, where x is sinh(t) tenths of a typical
#: coordinate. For t laws, its quantiles are right to 7e-5, and to 3e-4 with twice the spacing.
_QUANTILE_GRID = np.linspace(0, 20, 2001)
#: The relative step of central differences in u: about the cube root of the machine's precision.
_STEP = 1e-5
#: The slope of v is taken no nearer to u = 0 than this, where a relative step would be 0.
_LEAST_DISTANCE = 1e-12
#: A user's `dlog_g` is refused if it differs from central differences of `log_g` by more than this
#: share. That is far above the error of the differences, and far below that of a slip in algebra.
_DISAGREEMENT = 1e-4


class Moments(NamedTuple):
    """The four numbers through which a family enters the information and the bias."""

    d: Any
    c: Any
    e: Any
    f: Any


def positive(name: str, value: Any, above: float = 0.0) -> float:
    """Return a family's argument as a float, refusing one that is out of range."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not above < float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number above {above:g}, not {value!r}.")
    return float(value)


def by_dimension(function: Callable[[Array, int], Any], u: Any, q: Dimension) -> Array:
    """Evaluate a function that takes one q at a time where q varies by unit."""
    u = np.asarray(u, dtype=float)
    if np.ndim(q) == 0:
        return np.broadcast_to(function(u, int(q)), u.shape)
    u, sizes = np.broadcast_arrays(u, q)
    result = np.empty(u.shape)
    for size in np.unique(q):
        result[sizes == size] = function(u[sizes == size], int(size))
    return result


class Family(ABC):
    """An elliptical family, defined by its density generator g.

    A unit of dimension q has density ``det(Σ)**-0.5 * g(u)``, where u is its squared
    Mahalanobis distance. To add a family, subclass this and write `log_g` and
    `dlog_g`. The normalising constant, moments, quantiles and sampling then come by
    quadrature, once for each q. Override them where you know a closed form.

    Attributes
    ----------
    closed_under_marginals : bool
        Whether part of a unit follows the same family with a smaller q, as it does
        for normal mixtures. Only then are rows with some responses missing kept.
    heavy_tailed : bool
        Whether the likelihood may have several maxima, so that a fit should look
        for them. True unless a subclass says otherwise.

    Examples
    --------
    >>> class Hyperbolic(sme.Family):
    ...     def log_g(self, u, q):
    ...         return -np.sqrt(1 + u)
    ...     def dlog_g(self, u, q):
    ...         return -0.5 / np.sqrt(1 + u)
    >>> round(float(Hyperbolic().moments(1).d), 4)
    0.4546
    """

    closed_under_marginals = False
    heavy_tailed = True
    #: Whether the shape is being estimated, as the last entry of θ, so that the engine must
    #: differentiate in it.
    _shaped = False

    @abstractmethod
    def log_g(self, u: Array, q: int) -> Array:
        """Return the log of the generator, up to a constant that may depend on q.

        Parameters
        ----------
        u : ndarray
            Squared distances, of any shape.
        q : int
            The dimension.
        """

    @abstractmethod
    def dlog_g(self, u: Array, q: int) -> Array:
        """Return the derivative of `log_g` in u, the paper's W(u)."""

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{key}={value:g}" if isinstance(value, float) else f"{key}={value!r}"
            for key, value in self._arguments().items()
        )
        return f"{type(self).__name__}({shown})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._key() == other._key()

    def _key(self) -> tuple[type, str]:
        return type(self), str(self._arguments())

    def __hash__(self) -> int:
        return hash(type(self))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_laws"}

    def __copy__(self) -> Self:
        """Copy the arguments, and share the quadrature that has been done."""
        family = type(self).__new__(type(self))
        vars(family).update(vars(self), _laws=vars(self).setdefault("_laws", {}))
        return family

    def _saved_state(self) -> dict[str, Any]:
        built_in = type(self).__module__.startswith(__package__ or "")
        return {"arguments": self._arguments()} if built_in else {"attributes": self.__getstate__()}

    @classmethod
    def _from_saved_state(cls, state: dict[str, Any]) -> "Family":
        if "arguments" in state:
            return cls(**state["arguments"])
        family = cls.__new__(cls)
        vars(family).update(state["attributes"])
        return family

    def _arguments(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_")}

    def _law(self, q: int) -> RadialLaw:
        # Keyed by the arguments too, so that changing one cannot leave stale numbers.
        laws, key = vars(self).setdefault("_laws", {}), (q, str(self.__getstate__()))
        if key not in laws:
            law = RadialLaw(lambda u: self.log_g(u, q), lambda u: self.weight(u, q), q)
            if np.isnan(law.means[0]):
                raise ValueError(
                    f"{self!r} is not a density for q = {q}: u**(q/2 - 1) * g(u) has "
                    "no finite integral. Give it a lighter tail."
                )
            self._check_derivative(law.isf(np.array([0.87, 0.53, 0.21])), q)
            laws[key] = law
        return laws[key]

    def check(self, q: int) -> None:
        """Raise ValueError unless the theory holds for units of dimension q."""
        if not np.isfinite(np.asarray(self.moments(q), dtype=float)).all():
            raise ValueError(
                f"{self!r} cannot be used with q = {q}: the moments that the "
                "information and the bias need do not exist. Choose a smoother shape."
            )

    def _check_derivative(self, u: Array, q: int) -> None:
        slope = (self.log_g(u * (1 + _STEP), q) - self.log_g(u * (1 - _STEP), q)) / (2 * _STEP)
        given = self.dlog_g(u, q) * u
        if np.abs(slope - given).max() > _DISAGREEMENT * np.abs(slope).max():
            raise ValueError(
                f"{type(self).__name__}.dlog_g is not the derivative of log_g in u: at "
                f"u = {u[1]:.4g} and q = {q} it gives {given[1] / u[1]:.6g}, and log_g "
                f"implies {slope[1] / u[1]:.6g}."
            )

    def log_density(self, u: Array, q: Dimension) -> Array:
        """Return log g(u), normalised."""
        return by_dimension(lambda x, k: self.log_g(x, k) + self._law(k).log_constant, u, q)

    def weight(self, u: Array, q: Dimension) -> Array:
        """Return the weight v = -2 W(u) that a unit receives."""
        return -2 * by_dimension(self.dlog_g, u, q)

    def weight_slope(self, u: Array, q: Dimension) -> Array:
        """Return the derivative of v in u."""
        u = np.maximum(u, _LEAST_DISTANCE)
        step = _STEP * u
        return (self.weight(u + step, q) - self.weight(u - step, q)) / (2 * step)

    def moments(self, q: Dimension) -> Moments:
        """Return the moments d, c, e and f of the mathematics page."""
        sizes, position = np.unique(q, return_inverse=True)
        means = np.array([self._law(int(size)).means for size in sizes])
        _, d, c, e, f = means[position.reshape(np.shape(q))].T
        pair = q * (q + 2.0)
        return Moments(d / q, c / pair, e / pair, f / (pair * (q + 4)))

    def variance_factor(self, q: int) -> float:
        """Return ξ = E[u]/q, for which Var(Y) = ξΣ; infinite if there is none."""
        return self._law(q).mean() / q

    def distance_sf(self, u: Array, q: Dimension) -> Array:
        """Return the probability that the squared distance exceeds u."""
        return by_dimension(lambda x, k: self._law(k).sf(x), u, q)

    def distance_isf(self, probability: float | Array, q: Dimension) -> Array:
        """Return the squared distance that is exceeded with this probability."""
        return by_dimension(lambda x, k: self._law(k).isf(x), probability, q)

    def sample_distance(
        self, q: Dimension, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        """Draw squared distances, in an array of shape `size`."""
        return self.distance_isf(1 - rng.random(size), q)

    def _outside(self, x: Array, q: int) -> Array:
        """Return P(|Z| > x) for one coordinate Z of a spherical vector."""
        if q == 1 or self.closed_under_marginals:
            return self.distance_sf(x**2, 1)
        # Z² is u times an independent Beta(1/2, (q - 1)/2). So the tail of that beta law at x²/u is
        # averaged over the quantiles of u beyond x², by the tanh-sinh rule, which suits both ends.
        beyond, logits = self.distance_sf(x**2, q), np.pi * np.sinh(_TANH_SINH_GRID)
        weights = np.cosh(_TANH_SINH_GRID) * special.expit(logits) * special.expit(-logits)
        mean = np.zeros(np.shape(beyond))
        for share, weight in zip(special.expit(logits), weights / weights.sum(), strict=True):
            with np.errstate(all="ignore"):
                ratio = np.nan_to_num(x**2 / self.distance_isf(share * beyond, q))
            mean += weight * special.betainc((q - 1) / 2, 0.5, 1 - ratio.clip(0, 1))
        return beyond * mean

    def sf(self, x: float | Array, q: Dimension = 1) -> Array:
        """Return the survival function of one standardised coordinate of a unit."""
        half = by_dimension(self._outside, np.abs(x), q) / 2
        return np.where(np.asarray(x) < 0, 1 - half, half)

    def quantile(self, probability: float, q: int = 1) -> float:
        """Return a quantile of one standardised coordinate of a unit."""
        outside = 2 * min(probability, 1 - probability)
        if outside == 1:
            return 0.0
        if q == 1 or self.closed_under_marginals:
            size = np.sqrt(self.distance_isf(outside, 1))
        else:
            most = float(np.sqrt(self.distance_isf(outside, q)))
            size = brentq(
                lambda x: self._outside(np.array(x), q) - outside, 0, most, xtol=1e-9 * most
            )
        return float(np.sign(probability - 0.5) * size)

    def conditional_quantile(self, probability: float, u: Array, q: Array) -> Array:
        """Return a quantile of one more coordinate, given q others at distance u.

        Its density is proportional to the generator of dimension q + 1 at u + x².
        """
        width = np.sqrt(self.distance_isf(0.5, q + 1) / (q + 1))
        quantiles = np.empty(len(u))
        for i in range(len(u)):
            x = width[i] * np.sinh(_QUANTILE_GRID) / 10
            with np.errstate(all="ignore"):
                height = self.log_density(u[i] + x**2, q[i] + 1)
            density = np.nan_to_num(np.exp(height - height[0])) * np.cosh(_QUANTILE_GRID)
            mass = np.append(0, np.cumsum(density[1:] + density[:-1]))
            quantiles[i] = np.interp(abs(2 * probability - 1) * mass[-1], mass, x)
        return np.sign(probability - 0.5) * quantiles

    @property
    def estimates_shape(self) -> bool:
        """Whether the shape is a parameter of the model."""
        return False

    def fitted(self, eta: float | Array) -> "Family":
        """Return the family with its estimated shape set to 1/eta; a fixed shape is unchanged."""
        return self

    def _varying(self, eta: Array) -> "Family":
        """Return the family at this η, marked so that the engine differentiates in η too."""
        family = self.fitted(eta)
        if family is not self:
            family._shaped = True
        return family

    def _members(self, members: Array) -> Self:
        """Return the family of these members of a batch, whose shapes may differ."""
        return self

    def has_cusp(self, q: int) -> Mask:
        """Tell whether the score jumps at a zero residual, for dimension q."""
        return False

    def smoothed(self, width: float) -> "Family | None":
        """Return this family with its peak rounded, or None if it is smooth."""
        return None


class ShapedFamily(Family):
    """A family whose one shape parameter can be estimated.

    The engine works with the reciprocal η of the shape, so that infinitely many
    degrees of freedom are the ordinary boundary η = 0. While it does, η is an array
    of shape (B, 1), with one value for each member of the batch.
    """

    shape_name: str
    eta_start: float
    eta_bounds: tuple[float, float]
    #: An η near which a small sample may have a second maximum. The search starts there too.
    _eta_rival: float | None = None
    _eta: Any

    @property
    def estimates_shape(self) -> bool:
        """Whether the shape is a parameter of the model."""
        return self._eta is None

    @property
    def eta(self) -> Any:
        """The reciprocal of the shape."""
        if self._eta is None:
            raise ValueError(
                f"{self!r} has no {self.shape_name} until it is fitted: use the "
                "family attribute of the results."
            )
        return self._eta

    def _shape(self) -> Any:
        if self._eta is None:
            return "estimate"
        with np.errstate(divide="ignore"):
            shape = np.divide(1.0, self._eta)
        return shape if np.ndim(shape) else float(f"{shape:.15g}")

    def _arguments(self) -> dict[str, Any]:
        return {self.shape_name: self._shape()}

    def fitted(self, eta: float | Array) -> Family:
        if not self.estimates_shape:
            return self
        family = copy.copy(self)
        family._eta = eta
        return family

    def _members(self, members: Array) -> Self:
        if np.size(self._eta) == 1:
            return self
        family = copy.copy(self)
        family._eta = self._eta[members]
        return family

    def check(self, q: int) -> None:
        """Raise ValueError unless the theory holds for units of dimension q."""
        if not self.estimates_shape:
            super().check(q)

    @abstractmethod
    def shape_derivatives(self, u: Array, q: Dimension) -> tuple[Array, Array, Array]:
        """Return the first two derivatives of log g in η, and that of v."""

    @abstractmethod
    def shape_information(self, q: Dimension) -> tuple[Array, Array]:
        """Return a unit's information on η, and its cross term divided by t_r."""
