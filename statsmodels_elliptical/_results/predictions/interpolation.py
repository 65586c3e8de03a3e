"""Confidence limits for many predictions, where each limit costs several fits.

A limit lies about two standard errors from its estimate, and that distance changes slowly from
one prediction to the next, even where the band itself bends sharply. For a linear mean it depends
only on the direction of the prediction's gradient. So the distance is found exactly at some
knots, and interpolated between them by a kernel. Each knot is also predicted from the others,
and knots are added wherever those errors are too large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..._errors import warn
from ..._inference.method import Method
from ..._inference.quantities import Quantities
from ..._typing import EPS, Array

#: By default, up to this many distinct predictions get exact limits, as `get_prediction` documents.
_MOST_EXACT = 100
#: A prediction has no error, as at a dose of 0, if its standard error is below this share of the
#: largest. What is left is rounding.
_NO_ERROR = 1e-9
#: The kernel is evaluated for this many predictions at a time, which bounds the memory.
_AT_A_TIME = 5000


class _Accuracy(NamedTuple):
    """How closely to interpolate the arcsinh of a limit's distance from its estimate.

    Attributes
    ----------
    tolerance : float
        The error allowed in the arcsinh. At a 95% limit, this is 0.45 times the error of the limit
        in standard errors.
    first, most : int
        The number of knots to start with, and the number beyond which no more are added. Each
        round adds up to half as many as there are.
    noise : float
        The variance of the error in a knot's value, as a share of the kernel's variance.
    """

    tolerance: float
    first: int
    most: int
    noise: float


#: A computed limit is interpolated to 0.01 standard errors. For 600 predictions by r*, that takes
#: 84 exact intervals and the largest error is 0.0097; at twice the tolerance it is 0.017. Half or
#: twice as many first knots change the work by under 5%.
_COMPUTED = _Accuracy(tolerance=0.0045, first=9, most=1000, noise=1e-10)
#: A simulated limit is interpolated to 0.3 standard errors, since its own Monte Carlo error is
#: about 0.1. For 30 predictions, 4 exact intervals leave errors of up to 0.2; a third of the
#: tolerance needs 14, and leaves 0.14.
_SIMULATED = _Accuracy(tolerance=0.135, first=4, most=60, noise=0.02)


def _places(method: Method, quantities: Quantities, centre: Array, error: Array) -> Array:
    """Give each quantity coordinates, such that neighbours have limits at similar distances."""
    gradients = quantities.of_fits(method.fit.solution.theta)[1][0]
    variances, axes = np.linalg.eigh(np.nan_to_num(method.spread.working[0]))
    places = gradients @ (axes * np.sqrt(np.maximum(variances, 0))) / error[:, None]
    if quantities.is_linear:
        return places
    # Along a curve's plateau the gradient's direction stops changing, but the limits do not. So
    # the standard error and the estimate are coordinates too.
    more = np.array([np.log(error), np.arcsinh((centre - np.median(centre)) / np.median(error))])
    return np.column_stack([places, more.T / np.maximum(np.ptp(more, axis=1), 1)])


def _kernel(gaps: Array) -> Array:
    """Return Matérn's kernel of smoothness 5/2 and range 1, the radius of the `_places`."""
    return (1 + gaps + gaps**2 / 3) * np.exp(-gaps)


def _between(places: Array, knots: Array, values: Array, noise: float) -> tuple[Array, Array]:
    """Interpolate the values at some knots to all places; also return the likely errors."""
    finite, gaps = np.isfinite(values), cdist(places[knots], places[knots])
    level = values[finite].mean() if finite.any() else 0.0
    inverse = np.linalg.inv(_kernel(gaps[finite][:, finite]) + noise * np.eye(finite.sum()))
    weights, misses = inverse @ (values[finite] - level), np.zeros(len(knots))
    # The error in predicting each knot from the others (Rippa, 1999).
    misses[finite] = np.abs(weights / np.diag(inverse))
    slopes = misses / np.maximum(np.sort(gaps, axis=1)[:, 1], EPS)
    found, errors = np.empty((2, len(places)))
    for first in range(0, len(places), _AT_A_TIME):
        part = slice(first, first + _AT_A_TIME)
        gaps = cdist(places[part], places[knots])
        near = np.argpartition(gaps, 1, axis=1)[:, :2]
        smooth = level + _kernel(gaps[:, finite]) @ weights
        # An infinite or NaN limit is copied from the nearest knot. If only one of the two nearest
        # knots is finite, the error counts as infinite, so that more knots are added there.
        found[part] = np.where(finite[near[:, 0]], smooth, values[near[:, 0]])
        errors[part] = slopes[near].max(axis=1) * gaps.min(axis=1)
        errors[part][finite[near[:, 0]] != finite[near[:, 1]]] = np.inf
    errors[knots] = 0
    return found, errors


def _spread_out(places: Array, knots: Array, wanted: Array, count: int) -> Array:
    """Choose up to `count` of the `wanted` places, each the farthest from all before it."""
    gaps = np.full(len(wanted), np.inf)
    for knot in knots:
        gaps = np.minimum(gaps, np.linalg.norm(places[wanted] - places[knot], axis=1))
    chosen = []
    for _ in range(min(count, len(wanted))):
        chosen.append(best := int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(places[wanted] - places[wanted[best]], axis=1))
        gaps[best] = -1
    return wanted[chosen]


def _interpolated(places: Array, exact: Callable[[Array], Array], accuracy: _Accuracy) -> Array:
    """Return (k, 2) values at all places, from the `exact` ones at enough of them."""
    knots, values, wanted = np.zeros(0, dtype=int), np.zeros((0, 2)), np.arange(len(places))
    while len(wanted) and len(knots) < accuracy.most:
        new = _spread_out(places, knots, wanted, len(knots) // 2 or accuracy.first)
        knots, values = np.append(knots, new), np.concatenate([values, exact(new)])
        sides = [_between(places, knots, side, accuracy.noise) for side in values.T]
        found, errors = np.stack(sides, axis=-1)
        wanted = np.flatnonzero(errors.max(axis=1) > accuracy.tolerance)
    if accuracy != _SIMULATED:  # simulated limits are better smoothed, even at the knots
        found[knots] = values
    if len(wanted):
        warn(
            f"The limits of {len(wanted):,} predictions were interpolated less accurately than "
            f"usual, and may be out by {errors.max() * np.hypot(1, 2):.1g} standard errors. "
            "get_prediction(exact=True) finds each of them, however long that takes."
        )
    return found


def many_limits(
    method: Method,
    quantities: Quantities,
    limits: Callable[[Quantities], Array],
    exact: bool | None,
) -> Array:
    """Return the (k, 2) `limits` that `method` gives, by interpolation unless they are `exact`."""
    if exact or not method.costly or len(quantities) <= (_MOST_EXACT if exact is None else 1):
        return limits(quantities)
    accuracy = _SIMULATED if method.key == "calibrated" else _COMPUTED
    centre, error = (each[0] for each in method.estimates(quantities))
    found = np.where(np.isfinite(error), centre, np.nan)[:, None].repeat(2, axis=1)
    at = np.flatnonzero(error > _NO_ERROR * np.nan_to_num(error, posinf=0).max())
    if len(at) <= accuracy.first:
        found[at] = limits(quantities.take(at)) if len(at) else 0
        return found
    own, centre, error = quantities.take(at), centre[at], error[at]

    def distances(knots: Array) -> Array:
        return np.arcsinh((limits(own.take(knots)) - centre[knots, None]) / error[knots, None])

    places = _places(method, own, centre, error)
    found[at] += error[:, None] * np.sinh(_interpolated(places, distances, accuracy))
    return found
