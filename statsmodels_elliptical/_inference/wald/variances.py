"""Intervals for a sum of variances and for the ratio of two sums, from a covariance matrix.

A sum is taken as a multiple of chi-squared (Satterthwaite, 1946). A ratio is restated as one of
two uncorrelated sums, which is taken as a multiple of F. In a balanced one-way design those two
are the mean squares, and the interval is the exact one.
"""

import numpy as np
from scipy import special

from ..._typing import Array

#: The numerator and the denominator each get at least this share of a ratio's variance, which
#: keeps their degrees of freedom finite.
_LEAST = 1e-6


def chi_squared_limits(estimates: Array, df: Array, alpha: float) -> Array:
    """Return (..., 2) limits for variances whose estimates have these degrees of freedom.

    A hypothesis such as ``5 = a + b`` comes with its signs reversed, so they may be negative.
    """
    with np.errstate(all="ignore"):
        quantiles = special.chdtri(df[..., None], np.array([alpha / 2, 1 - alpha / 2]))
        return np.sort((estimates * df)[..., None] / quantiles)


def chi_squared_scores(estimates: Array, df: Array, values: Array) -> Array:
    """Return the normal deviates that `chi_squared_limits` inverts."""
    with np.errstate(all="ignore"):
        signs = np.sign(estimates)
        statistic = df * np.abs(estimates) / np.where(signs * values > 0, signs * values, 0)
        above, below = special.chdtrc(df, statistic), special.chdtr(df, statistic)
        return signs * np.where(above < below, -special.ndtri(above), special.ndtri(below))


def share_limits(sums: Array, normal: Array, covariance: Array, alpha: Array) -> Array:
    """Return (B, 2) limits for the first of two sums, as a share of both.

    Parameters
    ----------
    sums : ndarray
        (B, 2) estimates.
    normal, covariance : ndarray
        Their (B, 2, 2) covariance if the effects were normal, and by the method of inference.
    alpha : ndarray
        (B,): 1 minus the level of each interval.
    """
    with np.errstate(all="ignore"):
        # The better determined of the two goes in the denominator.
        swapped = normal[:, 0, 0] * sums[:, 1] ** 2 < normal[:, 1, 1] * sums[:, 0] ** 2
        sums = np.where(swapped[:, None], sums[:, ::-1], sums)
        normal, covariance = (
            np.where(swapped[:, None, None], M[:, ::-1, ::-1], M) for M in (normal, covariance)
        )
        shares = 1 / (1 + 1 / _ratio_limits(sums, normal, covariance, alpha))
    return np.where(swapped[:, None], 1 - shares[:, ::-1], shares)


def _ratio_limits(sums: Array, normal: Array, covariance: Array, alpha: Array) -> Array:
    """Return (B, 2) limits for a/b, from those of (a + shift b)/b."""
    a, b = sums.T
    shift = np.maximum(-normal[:, 0, 1] / normal[:, 1, 1], 0)
    numerator = a + shift * b
    # The gradients of the logarithms of the numerator and of the denominator.
    top = np.column_stack([1 / numerator, shift / numerator])
    bottom = np.column_stack([np.zeros(len(b)), 1 / b])

    def product(left: Array, right: Array) -> Array:
        return np.einsum("bi,bij,bj->b", left, covariance, right)

    # Heavy tails move the numerator and the denominator by a common factor, which cancels in the
    # ratio. So each one's df come from the part of its variance that exceeds their covariance.
    variance = product(top - bottom, top - bottom)
    of_bottom = np.clip(product(bottom - top, bottom) / variance, _LEAST, 1 - _LEAST)
    df_top, df_bottom = 2 / (variance * (1 - of_bottom)), 2 / (variance * of_bottom)
    quantiles = special.fdtri(
        df_top[:, None], df_bottom[:, None], np.column_stack([1 - alpha / 2, alpha / 2])
    )
    limits = np.maximum((numerator / b)[:, None] / quantiles - shift[:, None], 0)
    return np.where(numerator[:, None] == 0, [0, np.inf], limits)
