"""Reading unknown samples off a standard curve.

The interval for a sample is the stretch of the predictor over which the curve's prediction
band holds its reading. For a straight line this is Fieller's interval. It needs no
linearisation in the predictor, so it widens towards a plateau and opens on reaching it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from ..._errors import warn
from ..._families import Family, Normal
from ..._typing import Array
from ..inferences import Inferences
from ..predictions.prediction import Spread
from .standard_curve import StandardCurve, roots

#: The quantile of a mean of errors that are not normal is simulated from this many means. Under
#: t(4) it is then within 0.2% of the exact value, and with a quarter as many within 0.4%.
_SIMULATED_MEANS = 400_000
#: The most errors in a simulated mean. For more, the quantile is extrapolated as a power of their
#: number. For up to 100 errors that is right to 0.2% under t(4), and to 4% under t(2.5).
_MOST_AVERAGED = 16
#: A band this many times wider than the curve's range has lost its centre to rounding.
_BOUNDLESS = 1e8
#: The readings that are compared with the whole band at a time, which bounds the memory.
_AT_A_TIME = 2000


@lru_cache(maxsize=32)
def _quantile_of_mean(family: Family, count: int, alpha: float) -> float:
    """Return the two-sided quantile of the mean of `count` independent errors of scale 1."""
    if count == 1:
        return family.quantile(1 - alpha / 2)
    if count > _MOST_AVERAGED:
        half, whole = (_quantile_of_mean(family, _MOST_AVERAGED // k, alpha) for k in (2, 1))
        power = -0.5 if np.isfinite(family.variance_factor(1)) else np.log2(whole / half)
        return whole * (count / _MOST_AVERAGED) ** power
    # Each error is a shuffle of the same evenly spaced quantiles, as in a Latin hypercube.
    sizes = np.sqrt(family.distance_isf(outside := np.geomspace(1, 1 / _SIMULATED_MEANS, 4000), 1))
    spread = np.interp(
        -np.log((np.arange(_SIMULATED_MEANS // 2) + 0.5) * 2 / _SIMULATED_MEANS),
        -np.log(outside),
        sizes,
    )
    errors, rng = np.r_[spread, -spread], np.random.default_rng(0)
    total = sum(rng.permutation(errors) for _ in range(count))
    return float(np.quantile(np.abs(total), 1 - alpha)) / count


def _share_of_scale(results: Inferences, replicates: float, alpha: float) -> float:
    """Return the multiple of one reading's scale that gives the quantile of their mean."""
    prepared = results._prepared
    family = prepared.law.family.fitted(float(results._estimate.theta[0, -1]))
    # Where the readings of one group share its tail, their mean is in the same family.
    size = results._prepared.law.dimensions(np.array(results._prepared.facts.sizes[1]))
    shared = size > 1 and prepared.grouping.joins_rows
    if replicates in (1, np.inf) or family == Normal() or shared:
        return 1 / replicates
    mean, single = (_quantile_of_mean(family, count, alpha) for count in (int(replicates), 1))
    return (mean / single) ** 2


def _band(
    results: Inferences, curve: StandardCurve, replicates: float, alpha: float
) -> Callable[[Array], Array]:
    """Return the function that gives the (2, N) band, negated if the curve falls."""
    method, share = results._student(), _share_of_scale(results, replicates, alpha)
    theta, covariance = method.source.solution.theta, method.source.spread.working[0]

    def band(x: Array) -> Array:
        spread = Spread(curve.rows(x, theta, share > 0 or curve.level == "group"), covariance)
        limits = curve.sign * spread.limits(method, alpha, share)[:, 0]
        return limits if curve.sign > 0 else limits[::-1]

    return band


def _where_defined(band: Callable[[Array], Array], x: Array) -> Array:
    """Return the band, or NaN on a stretch where a scale formula such as ~ log(x) has none."""
    with suppress(ValueError):
        if len(x):
            return band(x)
    return np.full((2, len(x)), np.nan)


def _inverted(curve: StandardCurve, band: Callable[[Array], Array], y: Array) -> Array:
    """Return the (k, 2) ends of the stretch around each reading on which the band holds it."""
    grid, y = curve.grid, curve.sign * y
    *before, within, after = curve.stretches()
    outside = [_where_defined(band, part) for part in (*before, after)]
    below, above = np.hstack([*outside[:-1], band(within), outside[-1]])
    centre = (below + above) / 2
    # Where the band is infinite or undefined, its centre is taken from the fitted curve.
    sound = above - below < _BOUNDLESS * np.ptp(centre[np.isin(grid, within)])
    centre = np.maximum.accumulate(np.where(sound, centre, curve.sign * curve.values))
    # A reading beyond even the band of a plateau says no more than one on that plateau.
    y = np.where(y > above[-1], centre[-1], np.where(y < below[0], centre[0], y))
    middle, points = np.searchsorted(centre, y)[:, None], np.arange(len(grid))
    left = np.where((above < y[:, None]) & (points < middle), points, -1).max(axis=1)
    right = np.where((below > y[:, None]) & (points >= middle), points, len(grid)).min(axis=1)
    limits = np.tile([0.0 if grid[0] >= 0 else -np.inf, np.inf], (len(y), 1))
    for side, last, inward in ((0, left, 1), (1, right, -1)):
        if len(at := np.flatnonzero((last >= 0) & (last < len(grid)))):
            inside = np.clip(last[at] + inward, 0, len(grid) - 1)

            def miss(x: Array, side: int = side, at: Array = at) -> Array:
                return band(x)[1 - side] - y[at]

            limits[at, side] = roots(miss, grid[last[at]], grid[inside])
    return limits


def _check_scale(curve: StandardCurve) -> None:
    """Refuse or warn where the noise of a new reading depends on what `at` does not give."""
    prepared = curve.prepared
    needed = prepared.inputs.scale_columns([])
    curve.require(needed + prepared.grouping.design_columns, "scale")
    if set(prepared.inputs.scale_columns(prepared.inputs.required)) - {*needed, *curve.at}:
        warn(
            "The standards have weights or known variances, but the new readings are taken to "
            "have a weight of 1 and no known variance. Give theirs in at=, under the name of the "
            "column, or model the noise instead, as in scale='s*mu^2'."
        )


def read_off(
    results: Inferences, curve: StandardCurve, y: Array, replicates: float, alpha: float
) -> Array:
    """Return the (k, 3) estimates and limits for readings on the response's own scale."""
    if replicates < np.inf:
        _check_scale(curve)
    modelled = np.log(y) if curve.prepared.response.logged else y
    estimate, band = curve.inverse(modelled), _band(results, curve, replicates, alpha)
    parts = np.array_split(modelled, len(y) // _AT_A_TIME + 1)
    limits = np.vstack([_inverted(curve, band, part) for part in parts])
    if replicates == np.inf and curve.level == "population" and results._method.for_mean.costly:
        closed = np.isfinite(limits).all(axis=1) & (limits[:, 0] > curve.grid[0])
        if len(at := np.flatnonzero(closed & np.isfinite(estimate))):
            places = curve.crossings(estimate[at], y[at], np.zeros((len(at), 1)), curve.grid[-1:])
            limits[at] = places.limits(results, alpha)
    return np.column_stack([estimate, limits])
