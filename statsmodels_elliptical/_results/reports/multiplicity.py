"""p-values and levels that hold for a whole family of comparisons.

Each method is stated as a map from one comparison's own p-value to the family's, so that it
serves every kind of inference: where there are no degrees of freedom, it works on the normal
scale. Simultaneous intervals are ordinary ones, at the level which that map takes to alpha.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize, special

from ..._inference.method import critical_values
from ..._progress import heartbeat
from ..._typing import Array

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni")
#: Beyond these degrees of freedom, t is the normal to within the error of the integrals.
_NORMAL_DF = 1e6
#: Below this p-value Tukey's integral has no relative accuracy left, and Šidák's bound is close.
_FAR_TAIL = 1e-10
#: The normal deviates at which the law of the largest statistic is tabulated. With a quarter as
#: many, the relative error of a p-value grows by 1e-4 at most.
_DEVIATES = np.linspace(-8, 16, 2401)
#: The table takes 2**15 quasi-random points, or 2**14 for more than this many comparisons. A
#: p-value's relative error is then 2e-4 for five comparisons and 2e-3 for sixty, where the larger
#: number would more than double the time.
_MANY_COMPARISONS = 30
#: Two statistics whose correlation is this close to 1 count as one.
_SAME = 1e-9
#: The nodes of the integral over the estimated scale, which cost no noticeable time. Half as many
#: are as accurate, and 30 treble the error for sixty comparisons.
_SCALE_NODES = 600
#: The share of a p-value that the integral over the estimated scale leaves out at each end.
_NEGLECTED = 1e-8


class Stepwise:
    """Holm's or Bonferroni's method. Holm's steps have no intervals, so it gives Bonferroni's."""

    def __init__(self, method: str, count: int) -> None:
        self._method, self._count = method, count

    def pvalues(self, own: Array, df: Array) -> Array:
        """Adjust each comparison's own p-value."""
        from statsmodels.stats.multitest import multipletests

        return multipletests(own, method=self._method)[1]

    def levels(self, alpha: float, df: Array) -> Array:
        """Return the alpha of each comparison's interval."""
        return np.full(len(df), alpha / self._count)


class Largest(ABC):
    """A method that refers each statistic to the law of the largest of `count`."""

    def __init__(self, count: int) -> None:
        self._count = count

    @abstractmethod
    def _tail(self, own: float, df: float) -> float:
        """Return the chance that the largest statistic has a p-value below `own`."""

    def _pvalue(self, own: float, df: float) -> float:
        heartbeat()
        if self._count == 1 or not 0 < own < 1:
            return own
        return float(np.clip(self._tail(own, df), own, min(self._count * own, 1)))

    def pvalues(self, own: Array, df: Array) -> Array:
        """Adjust each comparison's own p-value."""
        return np.array([self._pvalue(*each) for each in zip(own, df, strict=True)])

    def _level(self, alpha: float, df: float) -> float:
        # The map is nearly linear in logarithms, so that a few of the costly integrals suffice.
        found = optimize.brentq(
            lambda log: math.log(self._pvalue(math.exp(log), df) / alpha),
            math.log(alpha / self._count / 2),
            math.log((1 + alpha) / 2),
            xtol=1e-8,
        )
        return math.exp(found)

    def levels(self, alpha: float, df: Array) -> Array:
        """Return the alpha of each comparison's interval."""
        distinct, which = np.unique(df, return_inverse=True)
        return np.array([self._level(alpha, each) for each in distinct])[which]


class Tukey(Largest):
    """The studentised range, for all pairs of means."""

    def _tail(self, own: float, df: float) -> float:
        from scipy import stats

        bound = -math.expm1(self._count * math.log1p(-own))
        if own < _FAR_TAIL:
            return bound
        limit = float(critical_values(own, df)) * math.sqrt(2)
        means = math.ceil((1 + math.sqrt(1 + 8 * self._count)) / 2)
        return min(stats.studentized_range.sf(limit, means, min(df, _NORMAL_DF)), bound)


class Dunnett(Largest):
    """The multivariate t, for estimates with any covariance and tests of 1 or 2 `sides`.

    SciPy's integral would have to be repeated for each p-value and each step towards a critical
    value. Here one table of the normal case serves them all.
    """

    def __init__(self, covariance: Array, sides: int) -> None:
        errors = np.sqrt(np.diag(covariance))
        correlation = covariance / errors / errors[:, None]
        alike = np.abs(correlation) if sides == 2 else correlation
        kept = np.flatnonzero(~np.tril(alike > 1 - _SAME, -1).any(axis=1))
        super().__init__(len(kept))
        self._sides = sides
        self._ratios = _largest_over_own(correlation[np.ix_(kept, kept)], sides)

    def _tail(self, own: float, df: float) -> float:
        # Given the estimated scale s the statistics are normal, and the limit is s times as far.
        # So the ratio of the two tails is averaged over s, given that one statistic is beyond it.
        df = min(df, _NORMAL_DF)
        least = max(own * _NEGLECTED, np.finfo(float).tiny ** min(df / 2, 1))
        ends = special.gammaincinv(df / 2, least), special.gammainccinv(df / 2, _NEGLECTED)
        squares = np.geomspace(*ends, _SCALE_NODES)
        limits = -special.stdtrit(df, own / self._sides) * np.sqrt(2 * squares / df)
        weights = special.softmax(df / 2 * np.log(squares) - squares + special.log_ndtr(-limits))
        return own * float(weights @ np.interp(limits, _DEVIATES, self._ratios))


def _largest_over_own(correlation: Array, sides: int) -> Array:
    """Return the tail of the largest normal statistic over that of one, at `_DEVIATES`.

    The former is the sum over i of the chance that Z_i is the largest and is beyond the limit.
    Each Z_j is ρ Z_i plus a residual that is independent of Z_i, so Z_i is the largest when it
    passes a threshold that those residuals set. Only the residuals are simulated, and Z_i is
    integrated exactly, which keeps the far tail accurate.
    """
    from scipy.stats import qmc

    count, power = len(correlation), 14 if len(correlation) > _MANY_COMPARISONS else 15
    variances, axes = np.linalg.eigh(correlation)
    uniform = qmc.Sobol(count, rng=0).random_base2(power) + 2.0**-31
    draws = (axes * np.sqrt(variances.clip(0)))[:, ::-1] @ special.ndtri(uniform).T
    own, tails = sides * special.ndtr(-_DEVIATES), np.zeros(len(_DEVIATES))
    for i in range(count):
        heartbeat()
        rho = np.delete(correlation[i], i)[:, None]
        residuals = np.delete(draws, i, axis=0) - rho * draws[i]
        thresholds = residuals / (1 - rho)
        if sides == 2:
            thresholds = np.maximum(thresholds, -residuals / (1 + rho))
        chances = np.sort(sides * special.ndtr(-thresholds.max(axis=0, initial=-np.inf)))
        below = np.searchsorted(chances, own)
        tails += np.r_[0, np.cumsum(chances)][below] + own * (len(chances) - below)
    tails /= 2**power
    # At the lowest deviate the tail must be 1. Removing its error there corrects large p-values.
    return (tails - (tails[0] - 1) * (tails / tails[0]) ** 2) / own
