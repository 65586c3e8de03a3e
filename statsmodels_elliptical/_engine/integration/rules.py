"""Rules of quadrature, placed in each cell. Each returns (N, c, K) nodes and log weights."""

from functools import lru_cache

import numpy as np
from scipy import special

from ..._typing import Array
from .integrand import transposed
from .peaks import Peaks

#: A wide rule covers this many standard deviations, both of the effects' normal law and of the
#: peak. On 1,200 hard groups, 5 raises the largest error from 2e-4 to 5e-3, and 10 gains nothing.
_REACH = 7.5
#: A wide rule's nodes are evenly spaced within about this many standard deviations of the peak, and
#: ever further apart beyond. On 300 hard groups with two effects, 1 saves 3% of the work and 4 adds
#: 30%.
_EVEN_WITHIN = 2.0
#: With two peaks, each has a rule, and the integrand is divided between the two. A rule's share
#: falls as this power of the distance from its peak. On hard groups, 4 changes the work by 7% at
#: most, 16 adds up to 11%, and 2 adds up to 43%.
_SHARE_POWER = 8


@lru_cache(maxsize=64)
def _grid(points: int, size: int) -> Array:
    """Return, for each of a product rule's K nodes, its (size, K) indices along the axes."""
    return np.indices((points,) * size).reshape(size, -1)


@lru_cache(maxsize=64)
def _hermite(points: int, size: int) -> tuple[Array, Array]:
    x, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = _grid(points, size)
    return x[grid], (np.log(weights) + x**2 / 2)[grid].sum(axis=0)


def hermite(points: int, peaks: list[Peaks]) -> tuple[Array, Array]:
    """Return the Gauss-Hermite rule about one peak, whose root must be triangular."""
    (peak,) = peaks
    x, logs = _hermite(points, peak.root.shape[1])
    return peak.centre + peak.root @ x, logs + (peak.mass - peak.height)[:, None]


def divergence_from_normal(points: int, size: int, shares: Array) -> Array:
    """Return the Kullback-Leibler divergence from normality of Hermite nodes' (N, K) shares."""
    x, logs = _hermite(points, size)
    normal = special.softmax(logs - (x * x).sum(axis=0) / 2)
    return special.rel_entr(shares, normal).sum(axis=1)


def _sinh_rule(points: int, peak: Peaks) -> tuple[Array, Array]:
    """Return a trapezoidal rule in t along each of the peak's axes, with the nodes at sinh t."""
    axes, widths, _ = np.linalg.svd(np.nan_to_num(peak.root))
    centre, widths = transposed(axes) @ peak.centre, widths[:, :, None]
    even = _EVEN_WITHIN * widths
    first = np.arcsinh(np.minimum(-_REACH - centre, -_REACH * widths) / even)
    last = np.arcsinh(np.maximum(_REACH - centre, _REACH * widths) / even)
    spacing = (last - first) / (points - 1)
    t = first + spacing * np.arange(points)
    x, logs = centre + even * np.sinh(t), np.log(even * spacing * np.cosh(t))
    grid = _grid(points, axes.shape[1])
    each = slice(None), np.arange(len(grid))[:, None], grid
    return axes @ x[each], logs[each].sum(axis=1)


def wide(points: int, peaks: list[Peaks]) -> tuple[Array, Array]:
    """Return a rule that is dense at each peak and reaches wherever the effects can be.

    It suits an integrand with two peaks, or with much mass far from its peak. With two, the
    integrand is split by a smooth partition of unity, and each rule integrates one part.
    """
    rules = [_sinh_rule(points, peak) for peak in peaks]
    if len(rules) == 1:
        return rules[0]
    nodes, logs = (np.concatenate(each, axis=-1) for each in zip(*rules, strict=True))
    distances = [(peak.standardised(nodes) ** 2).sum(axis=1) for peak in peaks]
    closeness = -_SHARE_POWER / 2 * np.log1p(np.array(distances) / _SHARE_POWER)
    shares = special.log_softmax(closeness, axis=0)
    owners = np.arange(len(peaks)).repeat(rules[0][1].shape[1])
    return nodes, logs + shares[owners, :, np.arange(len(owners))].T
