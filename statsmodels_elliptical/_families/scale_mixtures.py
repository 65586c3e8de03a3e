"""Families as finite mixtures of normal laws, for one response.

An error from such a family is normal given its precision λ. The integral over λ is taken by the
trapezoid rule in a variable like log λ, where that rule converges geometrically. The nodes run
from the largest precision downwards, so a rule that stops too soon leaves out only the widest
components, and says how much probability they have.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .family import Family
from .mixtures import ContaminatedNormal, Slash
from .student import Cauchy, Normal, PearsonVII, StudentT

#: The number of nodes above λ = 1 in the rule for t. With 5, log-densities are wrong by 1e-3, and
#: with 9 they are no better.
_ABOVE_ONE = 7
#: The spacing of log λ in the rule for t, in units of 1/√(df/2 + 1.5). For 0.2 to 1,000 df,
#: log-densities are right to 4e-6. A spacing of 1.2 saves 22% of the work, and leaves 1e-4.
_GAMMA_SPACING = 0.9
#: The spacing of the rule for the slash. For shapes from 0.5 to 20, log-densities are right to
#: 3e-8. A spacing of 0.6 saves 25% of the work, and leaves 6e-6.
_SLASH_SPACING = 0.45
#: The rule for t needs a finite number of degrees of freedom, so η = 1/df is at least this.
_LEAST_ETA = 1e-8
#: The families that are known to be mixtures. Subclasses do not count, since they may have
#: another density.
_MIXTURES = (Normal, StudentT, Cauchy, PearsonVII, Slash, ContaminatedNormal)


class Mixture(NamedTuple):
    """K normal components, with one column for each value of an estimated shape.

    Attributes
    ----------
    variances, log_weights : ndarray
        (K, B): each component's 1/λ, and the log of its probability.
    shape_scores : ndarray
        (K, B): the slope of `log_weights` in the shape η.
    log_beyond : ndarray
        (K, B): the log of the probability of all the components after each, listed or not.
    """

    variances: Array
    log_weights: Array
    shape_scores: Array
    log_beyond: Array

    def first(self, count: int) -> "Mixture":
        """Return the first components."""
        return Mixture(*(each[:count] for each in self))


def is_mixture(family: Family) -> bool:
    """Tell whether `mixture` can describe a family."""
    return type(family) in _MIXTURES


@singledispatch
def mixture(family: Family, count: int) -> Mixture:
    """Return the first `count` components of a family, or all of them if it has fewer."""
    raise TypeError(f"{family!r} is not known to be a mixture of normal laws.")


def _finite(variances: list[float], weights: list[float]) -> Mixture:
    """Return a mixture of one or two components."""
    column = np.array(variances)[:, None]
    logs = np.log(weights)[:, None]
    return Mixture(column, logs, 0 * column, np.vstack([logs[1:], [-np.inf]]))


@mixture.register
def _normal(family: Normal, count: int) -> Mixture:
    return _finite([1.0], [1.0])


@mixture.register
def _contaminated(family: ContaminatedNormal, count: int) -> Mixture:
    return _finite([1.0, family.inflation], [1 - family.fraction, family.fraction])


def _normalised(variances: Array, logs: Array, slopes: Array) -> Mixture:
    """Return the mixture whose log weights and their slopes in η are given up to a constant.

    The weights beyond the last are taken to fall geometrically, at the ratio of the last two.
    """
    fall = logs[-1] - logs[-2]
    omitted = logs[-1] + fall - np.log(-np.expm1(fall))
    from_here = np.logaddexp.accumulate(np.vstack([logs, omitted])[::-1])[::-1]
    total = from_here[0]
    weights = np.exp(logs - total)
    slopes = slopes - (weights * slopes).sum(axis=0) / weights.sum(axis=0)
    return Mixture(variances, logs - total, slopes, from_here[1:] - total)


def _gamma(df: Array, count: int) -> Mixture:
    """Return the rule for λ = χ²/df."""
    x = (_ABOVE_ONE - np.arange(count))[:, None] * (_GAMMA_SPACING / np.sqrt(df / 2 + 1.5))
    excess = np.expm1(x) - x
    return _normalised(np.exp(-x), -df / 2 * excess, df**2 / 2 * excess)


@mixture.register
def _student(family: StudentT, count: int) -> Mixture:
    return _gamma(1 / np.maximum(np.ravel(family.eta), _LEAST_ETA), count)


@mixture.register
def _pearson(family: PearsonVII, count: int) -> Mixture:
    rule = _gamma(np.array([family.df]), count)
    return rule._replace(variances=rule.variances * family.spread / family.df)


@mixture.register
def _slash(family: Slash, count: int) -> Mixture:
    # λ = 1 - exp(-eˣ) takes the line to (0, 1), and the density of x falls quickly on the right.
    # A large shape puts its peak near eˣ = log(shape), and makes that peak narrower.
    # The first node is where the density has fallen by about exp(-19).
    peak = np.log1p(family.shape)
    x = np.log(19 + peak) - np.arange(count)[:, None] * (_SLASH_SPACING / max(1, peak))
    precisions = -np.expm1(-np.exp(x))
    logs = (family.shape - 1) * np.log(precisions) + x - np.exp(x)
    return _normalised(1 / precisions, logs, 0 * logs)
