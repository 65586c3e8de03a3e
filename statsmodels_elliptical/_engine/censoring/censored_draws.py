"""Drawing censored data sets: new responses, recorded as the data in hand were."""

import numpy as np

from ..._typing import Array
from .block import CensoringLimits
from .unseen import scattered


def _inspected(lower: Array, upper: Array, y: Array, rng: np.random.Generator) -> Array:
    """Return (2, count, n) limits for new values of one data set that has intervals.

    The data hold only two of the times at which each row was inspected, so the rest are made up.
    All the limits in the data form one calendar of visits. It is extended at the median spacing,
    beyond its ends and across any gap that no interval covers. A row whose interval spans k visits
    is inspected at its own limits, and at every k-th visit before and after. A row that was
    observed exactly stays so. A row with an open end borrows the k of a random bounded row.
    """
    bounded, ends = np.isfinite(upper - lower), np.array([lower, upper])
    closed = bounded & (lower < upper)
    if not closed.any():
        return np.array([y, y])
    visits = np.unique(ends[np.isfinite(ends) & (lower < upper)])
    first, last = np.searchsorted(visits, ends)
    spans = last - first
    spacing = np.median((upper - lower)[closed] / spans[closed])
    begun, ended = (np.bincount(each[closed], minlength=len(visits)) for each in (first, last))
    in_an_interval = np.cumsum(begun - ended)[:-1] > 0
    steps = np.where(in_an_interval, 1, np.maximum(np.round(np.diff(visits) / spacing), 1))
    numbers = np.append(0, np.cumsum(steps))
    own = numbers[np.minimum(np.where(np.isinf(lower), last, first), len(visits) - 1)]
    spans = np.where(bounded, spans, rng.choice(spans[bounded], y.shape))
    apart = np.maximum(spans, 1)
    before = own + (_continued(y, visits, numbers, 1 / spacing) - own) // apart * apart
    return np.where(
        spans == 0, y, _continued(np.array([before, before + apart]), numbers, visits, spacing)
    )


def _continued(x: Array, knots: Array, values: Array, slope: float) -> Array:
    """Interpolate linearly, and go on at this slope beyond the ends."""
    return np.interp(x, knots, values) + slope * (x - np.clip(x, knots[0], knots[-1]))


def recorded(seen: CensoringLimits, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the limits that (count, n) new values get if they are censored as those seen were."""
    lower = upper = y
    if seen.has_intervals:
        data_sets = zip(seen.lower, seen.upper, np.split(y, len(seen.lower)), strict=True)
        lower, upper = np.concatenate([_inspected(*each, rng) for each in data_sets], axis=1)
    left, right = (
        side * seen.unseen[side].quantiles(rng.random(y.shape))
        if side in seen.unseen
        else side * np.inf
        for side in (-1, 1)
    )
    lower = np.where(y < left, -np.inf, np.clip(lower, left, right))
    upper = np.where(y > right, np.inf, np.clip(upper, left, right))
    return np.where(y > right, right, lower), np.where(y < left, left, upper)


def quantile_levels(members: Array, residuals: Array, spread: bool) -> Array:
    """Return the level of the conditional quantile at which each censored entry is imputed.

    It is 0.5 unless the levels are `spread` over (0, 1). They then depend on the rank of the
    entry's residual in its data set, so the order of the rows does not matter.
    """
    if not spread:
        return np.array(0.5)
    ranks = np.empty(len(members))
    ranks[np.lexsort((residuals, members))] = np.arange(len(members))
    return scattered(ranks - np.searchsorted(members, members))[:, None]
