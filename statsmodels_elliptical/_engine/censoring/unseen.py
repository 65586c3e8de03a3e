"""The law of each row's censoring limit, which the bias and the simulations average over.

A censored row keeps its limit. Any other row had a limit that it never reached. That unseen limit
follows the Kaplan-Meier curve of the limits, given that it exceeds the row's own value. The height
of the curve after its last step is the chance of no limit. Left limits are handled by negation.
"""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array, Mask

#: The expectation over a Kaplan-Meier curve is summed exactly if it has at most this many steps.
#: For 600 lifetimes, with about 140 steps, that is three times the work of averaging over
#: quantiles. For 3,000 lifetimes it would be 60 times.
_MOST_STEPS = 200
#: A curve with too many steps is averaged over about this many quantiles in all. Each row has its
#: own, so their errors cancel in the sum. For 3,000 lifetimes, standard errors and biases are then
#: within 3e-4 of a standard error of the exact ones; a tenth as many moves them by 2e-3.
_QUANTILES = 30_000
#: The golden ratio less 1. The fractional parts of its multiples fill (0, 1) as evenly as any can.
_GOLDEN = (5**0.5 - 1) / 2


def scattered(ranks: Array) -> Array:
    """Return numbers between 0 and 1 that are evenly spread over any run of ranks."""
    return (0.5 + _GOLDEN * ranks) % 1


class UnseenLimits:
    """The right limits of a batch of data sets.

    Parameters
    ----------
    reached : ndarray
        (B, n): the limit where it is `known`, and otherwise a value that it is not below.
    known : ndarray
        (B, n): the rows that were censored.
    counts : ndarray or None
        (B, n): how often each row counts.
    """

    def __init__(self, reached: Array, known: Mask, counts: Array | None) -> None:
        self.reached, self.known, weights = np.broadcast_arrays(
            reached, known, 1.0 if counts is None else counts
        )
        # A row that is observed at a limit comes first, since it may have had that limit.
        order = self._order = np.lexsort((self.known, self.reached))
        self._values, self._steps, weights = (
            np.take_along_axis(each, order, axis=1) for each in (self.reached, self.known, weights)
        )
        at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
        # `_curve` is the Kaplan-Meier curve just after each row, sorted. `_own` is in data order.
        self._curve = np.cumprod(1 - self._steps * weights / np.maximum(at_risk, 1), axis=1)
        self._own = np.empty(self._curve.shape)
        np.put_along_axis(self._own, order, self._curve, axis=1)

    def quantiles(self, shares: Array) -> Array:
        """Return (count, n) quantiles of the rows' limits; count must be B, unless B is 1."""
        count, rows = self._curve.shape
        # Shifting each member's curve by 2 joins them into one sorted array.
        member = np.arange(count)[:, None]
        joined, goals = 2 * member - self._curve, 2 * member - self._own * (1 - shares)
        places = np.searchsorted(joined.ravel(), goals, side="right") - rows * member
        values = np.column_stack([self._values, np.full(count, np.inf)])
        return np.where(self.known, self.reached, values[member, places])

    def outcomes(self) -> Iterator[tuple[Array, Array]]:
        """Yield (B, n) limits with their probabilities; the rest is the chance of no limit."""
        yield self.reached, self.known * 1.0
        last = self._steps.copy()  # of each run of equal limits
        last[:, :-1] &= self._values[:, 1:] != self._values[:, :-1]
        steps = int(last.sum(axis=1).max())
        if steps > _MOST_STEPS:
            each, offsets = max(_QUANTILES // last.shape[1], 1), scattered(self._order.argsort())
            for k in range(each):
                yield self.quantiles((k + offsets) / each), ~self.known / each
            return
        member, before = np.arange(len(last))[:, None], self._own
        scale = ~self.known / np.where(self._own > 0, self._own, np.inf)
        # Once a member has no steps left, its curve falls no further.
        for place in np.argsort(~last, axis=1, kind="stable").T[:steps, :, None]:
            after = np.minimum(before, self._curve[member, place])
            yield self._values[member, place], (before - after) * scale
            before = after
