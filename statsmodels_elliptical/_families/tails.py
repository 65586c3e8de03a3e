"""The upper tail of a family with one response, accurate however far out it is.

A censored row needs log S(z), the hazard h = f/S, and the hazard's slope h(h - ψ), where
ψ = vz is minus the slope of log f. Far out S underflows, and h - ψ is the difference of two
large numbers. There both come from the identity h = E[ψ(Z) | Z > z], by a double exponential
rule that suits tails of any weight.

Arguments are columns, (M, 1), so that an estimated shape may have one value for each entry.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from .family import Family, ShapedFamily
from .light import Logistic, PearsonII
from .student import Normal


def _double_exponential(per_unit: int) -> tuple[Array, Array]:
    """Return the nodes exp(π/2 sinh t) and weights of a rule with so many nodes to a unit of t.

    The nodes run from 1e-14 to 1e61, which a t tail with 0.2 degrees of freedom needs.
    """
    t = np.arange(-44 * per_unit // 12, 63 * per_unit // 12) / per_unit
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, nodes * np.pi / 2 * np.cosh(t) / per_unit


#: The rule for an integral from 0 to infinity. In 9 families, log S, the hazard and its slope are
#: right to 1e-8. Half as many nodes leave 2e-6, and twice as many gain nothing.
_RULE = _double_exponential(12)
#: Entries that are integrated at a time, which bounds the memory.
_AT_A_TIME = 2000

#: A tail probability below this comes from the rule, and not from the law of the distance. In 9
#: families, anything from 1e-3 to 1e-15 is as accurate, and 1e-100 gives wrong tails.
_LEAST_TRUSTED = 1e-9
#: Where log f is below minus this, its differences are mostly rounding error, and h - ψ is taken
#: from the first term of its expansion. At 1e5 or at 1e11, the error is 1e-6 instead of 1e-8.
_ASYMPTOTIC = 1e8
#: From this z on, four terms of the series give the normal's h - ψ to about rounding error.
_NORMAL_SERIES = 100.0
#: Newton's steps for a quantile beyond `_LEAST_TRUSTED`. In 4 families, three steps reach
#: rounding error.
_QUANTILE_STEPS = 6
#: A tail probability below this is about to underflow.
_UNDERFLOWING = 1e-250


class UpperTail(NamedTuple):
    """log S(z), the hazard, and the hazard's slope in z."""

    log_sf: Array
    hazard: Array
    slope: Array


def psi(family: Family, z: Array) -> Array:
    """Return ψ, which is minus the slope of the log-density in z."""
    return family.weight(z * z, 1) * z


def psi_slope(family: Family, z: Array) -> Array:
    """Return the slope of ψ in z."""
    u = z * z
    return family.weight(u, 1) + 2 * u * family.weight_slope(u, 1)


def _pieces(entries: Array) -> list[Array]:
    return [entries[first : first + _AT_A_TIME] for first in range(0, len(entries), _AT_A_TIME)]


def _expectation(weights: Array, values: Array) -> Array:
    # At a node that has no weight the values may have overflowed.
    terms = weights * values
    return np.where(np.isfinite(terms), terms, 0).sum(axis=1, keepdims=True)


def _beyond(family: Family, x: Array) -> tuple[Array, Array]:
    """Return (M, K) nodes and weights for the law of Z given Z > x, for x in the tail."""
    offsets, widths = _RULE
    nodes = x + offsets / psi(family, x)
    weights = np.exp(family.log_density(nodes**2, 1) - family.log_density(x * x, 1)) * widths
    return nodes, weights / _expectation(weights, np.ones(1))


def _far_tail(family: Family, x: Array) -> UpperTail:
    psi_x, log_f = psi(family, x), family.log_density(x * x, 1)
    nodes, weights = _beyond(family, x)
    excess = _expectation(weights, psi(family, nodes) - psi_x)
    excess = np.where(log_f < -_ASYMPTOTIC, psi_slope(family, x) / psi_x, excess)
    hazard = psi_x + excess
    log_sf = np.where(log_f == -np.inf, log_f, log_f - np.log(hazard))
    return UpperTail(log_sf, hazard, hazard * excess)


def _from_probability(family: Family, x: Array, sf: Array, least: float) -> UpperTail:
    """Complete a tail from its probability, which is trusted down to `least`."""
    log_sf = np.log(sf)
    hazard = np.exp(family.log_density(x * x, 1) - log_sf)
    tail = UpperTail(log_sf, hazard, hazard * (hazard - psi(family, x)))
    for far in _pieces(np.flatnonzero(sf < least)):
        for whole, part in zip(tail, _far_tail(family._members(far), x[far]), strict=True):
            whole[far] = part
    return tail


@singledispatch
def _positive_tail(family: Family, x: Array) -> UpperTail:
    """Return the tail beyond x ≥ 0. A family that has it in closed form registers here."""
    return _from_probability(family, x, family.distance_sf(x * x, 1) / 2, _LEAST_TRUSTED)


@_positive_tail.register
def _normal_tail(family: Normal, x: Array) -> UpperTail:
    hazard, r = np.sqrt(2 / np.pi) / special.erfcx(x / np.sqrt(2)), 1 / (x * x)
    excess = np.where(x > _NORMAL_SERIES, (1 - r * (2 - r * (10 - 74 * r))) / x, hazard - x)
    return UpperTail(family.log_density(x * x, 1) - np.log(hazard), hazard, hazard * excess)


@_positive_tail.register
def _logistic_tail(family: Logistic, x: Array) -> UpperTail:
    if family.kind == "I":
        return _positive_tail.dispatch(Family)(family, x)
    odds = np.exp(-x)
    return UpperTail(-x - np.log1p(odds), 1 / (1 + odds), odds / (1 + odds) ** 2)


@_positive_tail.register
def _pearson_tail(family: PearsonII, x: Array) -> UpperTail:
    # The rule of `_far_tail` ignores the end of the support, so it is used only where S underflows.
    sf = special.betainc(family.shape + 1, family.shape + 1, np.maximum(1 - x, 0) / 2)
    return _from_probability(family, x, sf, _UNDERFLOWING)


def upper_tail(family: Family, z: Array) -> UpperTail:
    """Return the tail beyond each of the (M, 1) points; silence floating-point warnings."""
    x, below = np.abs(z), z < 0
    mirror = _positive_tail(family, x)
    outside = np.exp(mirror.log_sf)
    odds = outside / (1 - outside)
    # By symmetry f is the same, and ψ changes sign. Where the odds are 0, ψ may not exist.
    hazard = np.where(odds == 0, 0, mirror.hazard * odds)
    slope = np.where(odds == 0, 0, hazard * (hazard + mirror.hazard) - odds * mirror.slope)
    own = np.log1p(-outside), hazard, slope
    return UpperTail(*(np.where(below, *pair) for pair in zip(own, mirror, strict=True)))


def _positive_shape_slopes(family: ShapedFamily, x: Array, log_sf: Array) -> tuple[Array, Array]:
    """Return the first two derivatives of S in η, each divided by S, for x ≥ 0."""
    # S(0) is 1/2 for every shape, so near the peak the integral from 0 to x serves. That
    # keeps a cusp or a cliff of the density at an end of the range, where the nodes crowd.
    inner = family.log_density(x * x, 1) > family.log_density(0 * x, 1) - 1
    (nodes, weights), (offsets, widths) = _beyond(family, x), _RULE
    nodes = np.where(inner, x * (offsets / (1 + offsets)), nodes)
    density = np.exp(family.log_density(nodes**2, 1) - log_sf)
    weights = np.where(inner, -x * density * (widths / (1 + offsets) ** 2), weights)
    first, second, _ = family.shape_derivatives(nodes**2, 1)
    return _expectation(weights, first), _expectation(weights, second + first**2)


def shape_slopes(family: ShapedFamily, z: Array, tail: UpperTail) -> tuple[Array, Array, Array]:
    """Return the first two derivatives of log S in η, and that of the hazard."""
    x, (first, second) = np.abs(z), np.empty((2, *z.shape))
    odds = np.expm1(-tail.log_sf)
    mirror = np.where(z < 0, np.log(odds) + tail.log_sf, tail.log_sf)
    for part in _pieces(np.arange(len(z))):
        first[part], second[part] = _positive_shape_slopes(
            family._members(part), x[part], mirror[part]
        )
    factor = np.where(z < 0, -odds, 1.0)
    first, second = first * factor, second * factor
    own = family.shape_derivatives(x * x, 1)[0]
    return first, second - first**2, np.where(tail.hazard == 0, 0, tail.hazard * (own - first))


def conditional_quantiles(family: Family, lower: Array, upper: Array, share: Array) -> Array:
    """Return the z below which lies this share of the probability between (M, 1) limits."""
    # Intervals are reflected to lie mostly above 0, where the upper tail does not cancel.
    side = np.where(lower + upper < 0, -1.0, 1.0)
    near, far = np.where(side > 0, lower, -upper), np.where(side > 0, upper, -lower)
    share = np.where(side > 0, share, 1 - share)
    log_near = upper_tail(family, near).log_sf
    log_far = np.where(np.isinf(far), -np.inf, upper_tail(family, far).log_sf)
    goal = log_near + np.log1p(share * np.expm1(log_far - log_near))
    smaller = np.minimum(np.exp(goal), -np.expm1(goal))
    size = np.sqrt(family.distance_isf(2 * np.maximum(smaller, _LEAST_TRUSTED), 1))
    z = np.clip(np.where(goal < np.log(0.5), size, -size), near, far)
    remote = np.flatnonzero(goal < np.log(_LEAST_TRUSTED))
    # Newton's steps are taken in log z, in which the log of a power tail is linear.
    for _ in range(_QUANTILE_STEPS if len(remote) else 0):
        tail = upper_tail(family._members(remote), z[remote])
        step = (tail.log_sf - goal[remote]) / (tail.hazard * z[remote])
        z[remote] *= np.exp(np.where(np.isfinite(step), step, 0))
    return side * np.clip(z, near, far)
