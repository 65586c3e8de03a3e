"""The jackknife as "auto" uses it: tuned to cover 95%, and no more.

The plain jackknife is too long where few groups carry a contrast, for two reasons. Its variance
is too large, by a factor that the leverages give. And where those groups differ in leverage, t
with Satterthwaite's df has much heavier tails than the statistic has. Both are mended here as
if the model held, with the groups' fitted weights taken as known. Single rows keep the
excess of variance, since it is what protects them when the spread grows with the leverage.

The "exact law" is that of the t statistic under the model. The variance in its denominator is then
a weighted sum of χ²(1) terms, whose weights are the eigenvalues of the form in `leverages.py`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from ..._engine.likelihood import Evaluation
from ..._typing import Array, Mask
from .jackknife import Jackknife
from .leverages import Leverages
from .pooled import Bounded

#: The exact law takes this many clusters of highest leverage one by one, and pools the rest. On 108
#: fits, taking all changes an interval's length by under 0.04%, and taking none by up to 19%.
_LEADING_CLUSTERS = 32
#: With fewer clusters than this, the exact law rests too much on the estimate of Σ, so
#: Satterthwaite's df are kept. With 4 groups and wild rows they cover 94.2% to 97.3%, and the exact
#: law 93.9% to 96.0%.
_FEWEST_FOR_EXACT_LAW = 5
#: The exact law is worked out only where Satterthwaite's df are below this. On 108 fits, using it
#: everywhere changes no interval's length by more than 0.5%.
_EXACT_LAW_BELOW_DF = 50
#: The t law is made to agree with the exact one at this two-sided level, which is the usual one.
_LEVEL = 0.05
#: The least weight of a unit, as a multiple of a typical one. Where two of a level's three rows are
#: gross outliers, the level has 1 df. With a floor of 1e-9 or none, its df are rounding error.
_LEAST_WEIGHT = 1e-6
#: The greatest weight of a unit, as a multiple of a typical one. A sharp peak gives an infinite
#: weight to a unit that the fit passes through. Under t with 1 df or more, at most about 1 unit in
#: 2,000 has more than this.
_GREATEST_WEIGHT = 12
#: The exact law is worked out for this many contrasts at a time, which bounds the memory.
_CONTRASTS_AT_ONCE = 2000
#: A share of the variance is kept above this, so that nothing is divided by 0.
_TINY = 1e-12
#: The number of Gauss-Legendre nodes for the exact law's tail. On 200 such laws the df have a
#: relative error under 1e-9, and with half as many nodes 2e-6.
_NODES = 24


def matching_df(shares: Array, rough: Array) -> Array:
    """Return the df of the t law that has the critical value of Z/√V, where V has mean 1.

    V has the variance 2/`rough`, where `rough` holds Satterthwaite's (k,) df. It is a sum of χ²(1)
    terms with the (k, j) weights `shares`, plus one scaled χ² that makes up the rest of its mean
    and variance. In polar coordinates,
    P(|Z| > c√V) is the mean of E exp(-c²V/(2 sin²φ)) over φ in (0, π/2).
    """
    rest = np.maximum(1 - shares.sum(axis=1), _TINY)
    # The scale of the χ² that stands for the rest.
    step = np.clip((1 / rough - (shares**2).sum(axis=1)) / rest, _TINY, rest)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    squared_sines = np.sin((nodes + 1) * np.pi / 4) ** 2

    def excess(inverse_df: Array, at: Array) -> Array:
        rates = special.stdtrit(1 / inverse_df, _LEVEL / 2)[:, None] ** 2 / squared_sines
        logs = np.log1p(rates[:, :, None] * shares[at, None]).sum(axis=2)
        logs += np.log1p(rates * step[at, None]) * (rest / step)[at, None]
        return np.log(np.exp(-logs / 2) @ weights / 2 / _LEVEL)

    bracket, places = (1e-3 / rough, 1 / rough), np.arange(len(rough))
    found = elementwise.find_root(excess, bracket, args=(places,), tolerances={"xrtol": 1e-9})
    # With equal shares Satterthwaite's df are exact. The root is then at the end of the bracket,
    # where the search can fail.
    return np.where(found.success, 1 / found.x, rough)


class Tuning(NamedTuple):
    """What the law of the statistic needs beyond Satterthwaite's df. It holds no data.

    Attributes
    ----------
    shrink : ndarray
        (B, p, p): the tuned variance of a contrast is the plain one of its gradient times this.
    leading : ndarray
        (B, j, m, m): the matrices M of the clusters of highest leverage.
    """

    shrink: Array
    leading: Array


class TunedJackknife(Jackknife):
    """The jackknife without its known excess of variance, and with the df of its exact law."""

    #: Few degrees of freedom get a note in the summary but no warning, since no other method would
    #: do better.
    warns_of_few_df = False

    @cached_property
    def leverages(self) -> Leverages:
        """Each group's share of the information, given its weight."""
        point = self._point
        with np.errstate(all="ignore"):
            weights = point.problem.to_units([s.v / s.moments.d for s in point.stacks])
            weighted = point.problem.with_counts(np.clip(weights, _LEAST_WEIGHT, _GREATEST_WEIGHT))
            clusters = self.fit.options.clusters
            return Leverages(Evaluation(weighted, point.theta, 1), clusters, self.essential)

    @cached_property
    def law(self) -> Tuning:
        """The shrinkage and the leading leverages.

        For G groups the variance is multiplied by 1 + 1/G, because the weights and Σ are
        estimates. Without that, the study of wrong models finds about 94% for 5 to 10 groups.
        """
        count = self.leverages.count
        leading = self.leverages.leading(_LEADING_CLUSTERS if count >= _FEWEST_FOR_EXACT_LAW else 0)
        if not self.fit.traits.grouped:
            return Tuning(np.eye(self.fit.space.size)[None], leading)
        return Tuning(np.sqrt(1 + 1 / count) * self.leverages.deflation(), leading)

    def _changes(self) -> tuple[Array, Mask]:
        changes, failed = super()._changes()
        return changes @ self.law.shrink.swapaxes(1, 2), failed

    def _scaled(self, gradients: Array) -> Array:
        return gradients @ self.law.shrink

    def _degrees(self, gradients: Array) -> Array:
        scaled = self._scaled(gradients)
        totals, df = self._with_model_part(self._matched(scaled), gradients)
        if isinstance(self._form, Bounded):
            return df
        own = scaled @ self._form.frame.lift
        few = np.argwhere(df < _EXACT_LAW_BELOW_DF)
        for first in range(0, len(few), _CONTRASTS_AT_ONCE):
            members, _ = at = tuple(few[first : first + _CONTRASTS_AT_ONCE].T)
            c = (self.law.leading[members] @ own[at][:, None, :, None])[..., 0]
            matrix = -c @ c.swapaxes(1, 2)
            np.einsum("kii->ki", matrix)[...] = (c @ own[at][:, :, None])[..., 0]
            shares = np.maximum(np.linalg.eigvalsh(matrix), 0) / totals[at][:, None]
            df[at] = matching_df(shares, df[at])
        return df
