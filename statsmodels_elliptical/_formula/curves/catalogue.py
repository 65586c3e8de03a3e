"""The named curves: R's self-starting models, and the log-logistic curves of assays.

Each curve is linear in one or two *amplitudes*, and its other parameters are locations,
widths and rates, whose likely values follow from the range of the input. A curve lists
those values as a small grid, and `curve_fit.py` solves for the amplitudes at each point.

To add a curve, write its class and add it to `CURVES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ..._typing import Array, Mask

#: NumPy's functions or SymPy's, by name. A curve is written once for both.
Functions: TypeAlias = Mapping[str, Callable[..., Any]]
#: An array for each of some parameters.
Values: TypeAlias = dict[str, Array]

#: A sigmoid's midpoint is tried at these quantiles of the input. On 200 sigmoids, the median alone
#: leads to the same maxima, with 2.2 times the evaluations.
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
#: A sigmoid's midpoint is also tried at these shares of the input's range, where inputs may be
#: sparse. On 200 sigmoids, the middle of the range alone takes 15% more evaluations.
_SHARES = np.array([0.2, 0.4, 0.62, 0.85, 1.2])
#: Likely widths of a sigmoid, as shares of the range of the input. On 200 sigmoids, the middle one
#: alone takes 20% more evaluations.
_WIDTHS = np.array([0.025, 0.07, 0.18])


def _span(x: Array) -> Array:
    return x[:, -1:] - x[:, :1]


def _locations(x: Array) -> Array:
    """Return the likely midpoints of a sigmoid, for a sorted (B, n) input."""
    ranks = np.rint(_QUANTILES * (x.shape[1] - 1)).astype(int)
    return np.concatenate([x[:, ranks], x[:, :1] + _span(x) * _SHARES], axis=1)


def _positive(x: Array) -> Array:
    """Raise the zeros of a sorted input to its least positive value."""
    return np.maximum(x, np.where(x > 0, x, np.inf).min(axis=1, keepdims=True))


def _log_rates(x: Array, count: int) -> Array:
    """Return evenly spaced log rates.

    At the slowest, a decay has gone 18% of its way by the last input. At the fastest, it has gone
    86% by the first positive one.
    """
    slow, fast = np.log(0.2 / x[:, -1:]), np.log(2 / _positive(x)[:, :1])
    return slow + (fast - slow) * np.linspace(0, 1, count)


def _crossed(first: Array, second: Array) -> tuple[Array, Array]:
    """Return every combination of (B, j) and (B, k) values."""
    return first.repeat(second.shape[1], axis=1), np.concatenate([second] * first.shape[1], axis=1)


def _sigmoids(x: Array) -> tuple[Array, Array]:
    """Return the locations and widths of the sigmoids that an input could show."""
    return _crossed(_locations(x), _span(x) * _WIDTHS)


def _rate_pairs(x: Array) -> tuple[Array, Array]:
    """Return pairs of log rates, the faster first."""
    rates = _log_rates(x, 9)
    fast, slow = np.tril_indices(rates.shape[1], -1)
    return rates[:, fast], rates[:, slow]


class Curve(ABC):
    """A curve that an expression may call by the name of its class.

    Attributes
    ----------
    inputs, parameters : tuple of str
        The names of its arguments, in order. The last input is the curve's x axis.
    amplitudes : tuple of str
        The parameters in which it is jointly linear.
    signed : str or None
        A parameter that `grid` gives as positive, but which may be negative.
    mirrored : tuple of str
        The parameters that `mirror` changes.
    symmetric : bool
        Whether `mirror` leaves the curve exactly as it was.
    """

    inputs: ClassVar[tuple[str, ...]] = ("input",)
    parameters: ClassVar[tuple[str, ...]]
    amplitudes: ClassVar[tuple[str, ...]]
    signed: ClassVar[str | None] = None
    mirrored: ClassVar[tuple[str, ...]] = ()
    symmetric: ClassVar[bool] = True

    @abstractmethod
    def value(self, f: Functions, *arguments: Any) -> Any:
        """Return the curve, for arrays or for symbols."""

    @abstractmethod
    def grid(self, x: Array) -> Values:
        """Return (B, C) likely values of all but the amplitudes, for a sorted (B, n) input."""

    def amplitude(self, coefficient: Array) -> Array:
        """Convert a term's regression coefficient to the parameter, which may be its logarithm."""
        return coefficient

    def is_reversed(self, values: Values) -> Mask:
        """Tell where the parameters are not in the orientation that is reported."""
        return np.zeros((), dtype=bool)

    def mirror(self, values: Values) -> Values:
        """Return the `mirrored` parameters in the other orientation."""
        return {}

    def oriented(self, values: Values) -> Values:
        """Return the `mirrored` parameters in the orientation that is reported."""
        wrong = self.is_reversed(values)
        return {name: np.where(wrong, x, values[name]) for name, x in self.mirror(values).items()}


class SSasymp(Curve):
    """Asym + (R0 − Asym) exp(−exp(lrc) input)."""

    parameters = ("Asym", "R0", "lrc")
    amplitudes = ("Asym", "R0")

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, asymptote, origin, lrc = arguments
        return asymptote + (origin - asymptote) * f["exp"](-f["exp"](lrc) * x)

    def grid(self, x: Array) -> Values:
        return {"lrc": _log_rates(x - x[:, :1], 16)}


class SSasympOff(Curve):
    """Asym (1 − exp(−exp(lrc) (input − c0)))."""

    parameters = ("Asym", "lrc", "c0")
    amplitudes = ("Asym",)

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, asymptote, lrc, offset = arguments
        return -asymptote * f["expm1"](-f["exp"](lrc) * (x - offset))

    def grid(self, x: Array) -> Values:
        # The curve at the least input, as a share of its asymptote.
        shares = np.array([[-8, -2, -0.6, -0.15, 0.05, 0.25, 0.5, 0.75, 0.92]])
        lrc, share = _crossed(_log_rates(x - x[:, :1], 8), shares)
        return {"lrc": lrc, "c0": x[:, :1] + np.log1p(-share) / np.exp(lrc)}


class SSasympOrig(Curve):
    """Asym (1 − exp(−exp(lrc) input))."""

    parameters = ("Asym", "lrc")
    amplitudes = ("Asym",)

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, asymptote, lrc = arguments
        return -asymptote * f["expm1"](-f["exp"](lrc) * x)

    def grid(self, x: Array) -> Values:
        return {"lrc": _log_rates(x, 16)}


class SSbiexp(Curve):
    """A1 exp(−exp(lrc1) input) + A2 exp(−exp(lrc2) input), with the faster term first."""

    parameters = mirrored = ("A1", "lrc1", "A2", "lrc2")
    amplitudes = ("A1", "A2")

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, first, lrc1, second, lrc2 = arguments
        exp = f["exp"]
        return first * exp(-exp(lrc1) * x) + second * exp(-exp(lrc2) * x)

    def grid(self, x: Array) -> Values:
        return dict(zip(("lrc1", "lrc2"), _rate_pairs(x - x[:, :1]), strict=True))

    def is_reversed(self, values: Values) -> Mask:
        return values["lrc1"] < values["lrc2"]

    def mirror(self, values: Values) -> Values:
        swapped = (values[name] for name in ("A2", "lrc2", "A1", "lrc1"))
        return dict(zip(self.mirrored, swapped, strict=True))


class SSfol(Curve):
    """The concentration after an oral dose, with absorption faster than elimination."""

    inputs = ("Dose", "input")
    parameters = ("lKe", "lKa", "lCl")
    amplitudes = ("lCl",)
    mirrored = ("lKe", "lKa")

    def value(self, f: Functions, *arguments: Any) -> Any:
        dose, x, lke, lka, lcl = arguments
        exp = f["exp"]
        rise_and_fall = (exp(-exp(lke) * x) - exp(-exp(lka) * x)) / (exp(lka) - exp(lke))
        return exp(lke + lka - lcl) * (dose * rise_and_fall)

    def grid(self, x: Array) -> Values:
        return dict(zip(("lKa", "lKe"), _rate_pairs(x), strict=True))

    def amplitude(self, coefficient: Array) -> Array:
        return -np.log(coefficient)

    def is_reversed(self, values: Values) -> Mask:
        return values["lKa"] < values["lKe"]

    def mirror(self, values: Values) -> Values:
        return {"lKe": values["lKa"], "lKa": values["lKe"]}


class SSfpl(Curve):
    """A + (B − A)/(1 + exp((xmid − input)/scal)), with A on the left and B on the right."""

    parameters = ("A", "B", "xmid", "scal")
    amplitudes = ("A", "B")
    signed = "scal"
    mirrored = ("A", "B", "scal")

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, left, right, middle, width = arguments
        return left + (right - left) * f["expit"]((x - middle) / width)

    def grid(self, x: Array) -> Values:
        return dict(zip(("xmid", "scal"), _sigmoids(x), strict=True))

    def is_reversed(self, values: Values) -> Mask:
        return values["scal"] < 0

    def mirror(self, values: Values) -> Values:
        return {"A": values["B"], "B": values["A"], "scal": -values["scal"]}


class SSgompertz(Curve):
    """Asym exp(−b2 b3^x)."""

    inputs = ("x",)
    parameters = ("Asym", "b2", "b3")
    amplitudes = ("Asym",)

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, asymptote, b2, b3 = arguments
        return asymptote * f["exp"](-b2 * b3**x)

    def grid(self, x: Array) -> Values:
        widths = _span(x) * np.array([0.04, 0.12, 0.35, -0.07, -0.25])
        middle, width = _crossed(_locations(x), widths)
        # With b2 below 0 the curve falls to its asymptote.
        above = -np.exp(x[:, :1] / widths[:, :3])
        b2, width = np.hstack([np.exp(middle / width), above]), np.hstack([width, widths[:, :3]])
        return {"b2": b2, "b3": np.exp(-1 / width)}


class SSlogis(Curve):
    """Asym/(1 + exp((xmid − input)/scal))."""

    parameters = ("Asym", "xmid", "scal")
    amplitudes = ("Asym",)
    signed = "scal"

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, asymptote, middle, width = arguments
        return asymptote * f["expit"]((x - middle) / width)

    def grid(self, x: Array) -> Values:
        return dict(zip(("xmid", "scal"), _sigmoids(x), strict=True))


class SSmicmen(Curve):
    """Vm input/(K + input)."""

    parameters = ("Vm", "K")
    amplitudes = ("Vm",)

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, top, half = arguments
        return top * (x / (half + x))

    def grid(self, x: Array) -> Values:
        return {"K": np.exp(-_log_rates(x, 16))}


class SSweibull(Curve):
    """Asym − Drop exp(−exp(lrc) x^pwr)."""

    inputs = ("x",)
    parameters = ("Asym", "Drop", "lrc", "pwr")
    amplitudes = ("Asym", "Drop")

    def value(self, f: Functions, *arguments: Any) -> Any:
        x, asymptote, drop, lrc, power = arguments
        return asymptote - drop * f["exp"](-f["exp"](lrc + power * f["log_dose"](x)))

    def grid(self, x: Array) -> Values:
        middle, width = _sigmoids(np.log(_positive(x)))
        return {"lrc": -middle / (1.5 * width), "pwr": 1 / (1.5 * width)}


class LL4(Curve):
    """lower + (upper − lower)/(1 + (dose/ed50)^slope), with lower < upper."""

    inputs = ("dose",)
    parameters: ClassVar[tuple[str, ...]] = ("slope", "lower", "upper", "ed50")
    amplitudes = ("lower", "upper")
    signed = "slope"
    mirrored = ("slope", "lower", "upper")

    @staticmethod
    def _logit(f: Functions, dose: Any, slope: Any, ed50: Any) -> Any:
        return slope * (f["log"](ed50) - f["log_dose"](dose))

    def value(self, f: Functions, *arguments: Any) -> Any:
        dose, slope, lower, upper, ed50 = arguments
        return lower + (upper - lower) * f["expit"](self._logit(f, dose, slope, ed50))

    def grid(self, x: Array) -> Values:
        middle, width = _sigmoids(np.log(_positive(x)))
        return {"slope": 1 / width, "ed50": np.exp(middle)}

    def is_reversed(self, values: Values) -> Mask:
        return values["lower"] > values["upper"]

    def mirror(self, values: Values) -> Values:
        return {"slope": -values["slope"], "lower": values["upper"], "upper": values["lower"]}


class LL5(LL4):
    """`LL4` with its denominator raised to the power `asymmetry`."""

    parameters = (*LL4.parameters, "asymmetry")
    symmetric = False

    def value(self, f: Functions, *arguments: Any) -> Any:
        dose, slope, lower, upper, ed50, asymmetry = arguments
        share = f["exp"](asymmetry * f["log_expit"](self._logit(f, dose, slope, ed50)))
        return lower + (upper - lower) * share

    def grid(self, x: Array) -> Values:
        symmetric = super().grid(x)
        return symmetric | {"asymmetry": np.ones(symmetric["slope"].shape)}


CURVES: dict[str, Curve] = {
    type(curve).__name__: curve
    for curve in (
        SSasymp(),
        SSasympOff(),
        SSasympOrig(),
        SSbiexp(),
        SSfol(),
        SSfpl(),
        SSgompertz(),
        SSlogis(),
        SSmicmen(),
        SSweibull(),
        LL4(),
        LL5(),
    )
}
