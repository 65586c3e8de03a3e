"""The simulated law of a signed root, which is extended beyond the range that was simulated."""

import numpy as np
from scipy import special

from ..._typing import Array

#: A tail is extrapolated with the slope that the normal quantile plot has between these two
#: deviates. For a t with 7 df, the critical value at a deviate of 5.5 then errs by 5%. It errs by
#: 5% with (0, 1) too, and by 8% with (1.5, 2.5).
_SLOPE_BETWEEN = 0.5, 2.0
#: Sums of weights that differ by less than this are equal. A sum of 200,000 weights has a rounding
#: error below it.
_ROUNDING = 1e-7


class Tail:
    """The upper tail of a sample of N values, which may have weights that add up to N.

    A value that k of them reach has the probability (1 + k)/(1 + N), which makes a test exact.
    The `sparse` largest values are not used. From there on the normal quantile plot is continued as
    a straight line, which suits a signed root. Its slope is at least 1, the standard normal's.
    """

    def __init__(self, values: Array, weights: Array | None = None, sparse: int = 0) -> None:
        order = np.argsort(-values)
        self._values = values[order]
        self._counts = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
        self._total = self._counts[-1] + 1
        self._reach = -special.ndtri((1 + sparse) / self._total)
        self._end = self._quantile(self._reach)
        low, high = np.minimum(_SLOPE_BETWEEN, self._reach)
        rise = self._quantile(high) - self._quantile(low)
        self._slope = max(rise / (high - low), 1.0) if high > low else 1.0

    def _quantile(self, deviate: float) -> float:
        allowed = special.ndtr(-deviate) * self._total - 1 + _ROUNDING
        place = np.searchsorted(self._counts, allowed, side="right")
        return float(self._values[min(place, len(self._values) - 1)])

    def critical(self, deviate: float) -> float:
        """Return the value whose tail probability is that of this normal deviate."""
        if deviate > self._reach:
            return self._end + self._slope * (deviate - self._reach)
        return self._quantile(deviate)

    def deviate(self, value: float) -> float:
        """Return the normal deviate that is exceeded as often as this value is reached."""
        if value > self._end:
            return self._reach + (value - self._end) / self._slope
        count = self._counts[np.searchsorted(-self._values, -value, side="right") - 1]
        return float(-special.ndtri((1 + count) / self._total))


class SimulatedRoots:
    """Both tails of a sample. Like the statistic, its deviates are negative in the lower one."""

    def __init__(self, values: Array, weights: Array | None = None, sparse: int = 0) -> None:
        self._upper, self._lower = (Tail(side * values, weights, sparse) for side in (1, -1))

    def critical(self, score: float) -> float:
        """Return the value of the statistic that corresponds to this normal deviate."""
        return self._upper.critical(score) if score > 0 else -self._lower.critical(-score)

    def score(self, value: float) -> float:
        """Return the deviate of the smaller tail; 0 if ties put over half of the law in both."""
        return max(self._upper.deviate(value), 0.0) - max(self._lower.deviate(-value), 0.0)
