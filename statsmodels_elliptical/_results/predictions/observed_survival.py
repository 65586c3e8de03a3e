"""The nonparametric survival curve of censored rows, which plots show beside the fitted one.

With censoring on one side it is the Kaplan-Meier curve. Otherwise it is Turnbull's (1976) estimate:
the discrete law that makes the rows' intervals most probable. His EM iteration alone converges
very slowly. So each round also takes a step of the iterative convex minorant algorithm, as in the
hybrid of Wellner and Zhan (1997).
"""

import numpy as np
from scipy import optimize

from ..._errors import warn
from ..._typing import Array

#: Turnbull's estimate is found once the mean log-likelihood of a row is within this of its maximum.
#: Eight trial curves are then right to 2e-6; 1e-3 saves 69% of the rounds and leaves 0.001.
_TOLERANCE = 1e-7
#: The most rounds. Eight trial curves, of up to 100,000 rows, each need fewer than 300.
_MOST_ROUNDS = 2000


def _kaplan_meier(times: Array, events: Array) -> tuple[Array, Array]:
    from statsmodels.duration.survfunc import SurvfuncRight

    with np.errstate(all="ignore"):  # its standard errors divide by zero where the curve ends
        curve = SurvfuncRight(times, events.astype(int))
    return curve.surv_times, curve.surv_prob


class _Intervals:
    """The likelihood of a law whose mass lies at the rows' upper limits, which are its `ends`.

    The law is given by `below`, whose entry j is the total mass of the first j ends.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self.ends = np.unique(upper)
        # A row can lie at ends[first:last]: an interval does not hold its lower limit.
        last = np.searchsorted(self.ends, upper, side="right")
        first = np.where(lower == upper, last - 1, np.searchsorted(self.ends, lower, side="right"))
        (self.first, self.last), counts = np.unique([first, last], axis=1, return_counts=True)
        self.shares = counts / len(lower)

    def _probabilities(self, below: Array) -> Array:
        return below[self.last] - below[self.first]

    def _sums(self, values: Array) -> tuple[Array, Array]:
        """Sum the intervals' values by where they start in `below`, and by where they end."""
        size = len(self.ends) + 1
        return np.bincount(self.first, values, size), np.bincount(self.last, values, size)

    def slopes(self, below: Array) -> Array:
        """Return the mean log-likelihood's slope in each mass. At its maximum, none exceeds 1."""
        starting, ending = self._sums(self.shares / self._probabilities(below))
        return np.cumsum(starting - ending)[:-1]

    def em_step(self, below: Array) -> Array:
        """Share out each row among the ends in its interval, in proportion to their masses."""
        return np.append(0, np.cumsum(np.diff(below) * self.slopes(below)))

    def convex_minorant_step(self, below: Array) -> Array:
        """Take a Newton step that keeps `below` increasing, unless it would lose likelihood.

        Only the diagonal of the Hessian is used, which makes the step an isotonic regression.
        """
        probabilities = self._probabilities(below)
        starting, ending = self._sums(self.shares / probabilities)
        gradient, curvature = ending - starting, np.add(*self._sums(self.shares / probabilities**2))
        target, inner = below.copy(), slice(1, -1)
        unconstrained = below[inner] + gradient[inner] / curvature[inner]
        increasing = optimize.isotonic_regression(unconstrained, weights=curvature[inner]).x
        target[inner] = np.clip(increasing, 0, below[-1])
        ratios = self._probabilities(target) / probabilities
        return target if ratios.min() > 0 and self.shares @ np.log(ratios) > 0 else below


def _turnbull(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return Turnbull's estimate, with each step at the end of the interval it is in."""
    intervals = _Intervals(lower, upper)
    below = np.linspace(0, 1, len(intervals.ends) + 1)
    for _ in range(_MOST_ROUNDS):
        # The log-likelihood is concave, so its steepest slope bounds what is left to gain.
        if intervals.slopes(below).max() < 1 + _TOLERANCE:
            break
        below = intervals.em_step(intervals.convex_minorant_step(below))
    else:
        warn("Turnbull's estimate did not converge, so the observed curve is only approximate.")
    finite = np.isfinite(intervals.ends)
    return intervals.ends[finite], np.maximum(1 - below[1:], 0)[finite]


def observed_survival(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the times at which the nonparametric survival curve steps, and its value after each.

    It is the Kaplan-Meier curve for right censoring, its mirror image for left censoring, and
    Turnbull's estimate otherwise. It is 1 before the first time, and has no steps without events.
    """
    events = lower == upper
    if np.isinf(upper).all():
        return np.empty(0), np.empty(0)
    if (events | np.isinf(upper)).all():
        return _kaplan_meier(lower, events)
    if events.any() and (events | np.isinf(lower)).all():
        negated, below = _kaplan_meier(-upper, events)
        # What lies below the smallest observed value is put at the smallest limit.
        return np.append(upper.min(), -negated[::-1]), np.append(1 - below[::-1], 0)
    return _turnbull(lower, upper)
