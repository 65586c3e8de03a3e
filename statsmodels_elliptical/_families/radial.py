"""The law of the squared distance u, by quadrature, for any density generator.

In s = log u the density is proportional to exp(qs/2) g(exp s). It may be a spike of
width sqrt(2/q), have two such spikes far apart, decay over hundreds of units, or end
abruptly. A wide scan therefore finds the mass, and Gauss-Legendre panels are split
until the density and the moments have settled. Working with logarithms keeps this
stable for q in the thousands.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from .._typing import EPS, Array

#: The rule on each panel. On 24 laws with closed forms, the moments are right to 3e-13. Since
#: panels are split as needed, 4 or 16 nodes do as well.
_RULE = np.polynomial.legendre.leggauss(8)
#: The values of s at which an integrand is first evaluated, to find where its mass lies. They reach
#: nearly to where exp(s) overflows. With a tenth of the reach 4 of 24 laws fail, and with ten times
#: the spacing one does.
_SCAN = np.linspace(-600, 600, 12001)
#: Integrands are cut where their logarithm is this far below its peak. At half of this, a tail
#: probability of 1e-9 is wrong by 0.8%.
_NEGLIGIBLE = 50.0
#: A panel is split while its error is above this share of the whole integral. That is about the
#: rounding error of a log-density for q in the thousands.
_TOLERANCE = 1e-12
#: The most rounds of splitting. Smooth laws need under 20. The moments of PearsonII(2.5), whose
#: integrands are singular, fail with 20 and are right to 3e-8 with 40.
_MAX_SPLITS = 40
#: An integral is taken to diverge if its integrand keeps this share of its height at an end of
#: the scan. Otherwise what lies beyond the scan is of about this order, and is ignored.
_UNDECAYED = 1e-9
#: An integral is taken to diverge if its relative error is still above this after all the
#: splitting. At 1e-9, the moments of PearsonII(2.5) would wrongly be called infinite.
_UNSETTLED = 1e-6
#: The mean is called infinite unless the log of its integrand falls this far within the scan. That
#: gives up on a tail like that of t(2.05). At 5, the mean for t(2.02) would be wrong by 0.25%.
_MEAN_DECAY = 20
#: The search for a quantile ends with a Newton step from a point that misses its probability by
#: less than this share of the smaller tail. On 24 laws, probabilities down to 1e-9 are then met to
#: 1e-8 of themselves, and a share of 0.01 leaves 1e-5.
_LAST_MISS = 1e-6
#: The most steps of that search, which are enough for bisection alone to reach rounding error.
_MOST_QUANTILE_STEPS = 60


class RadialLaw:
    """The distribution of u for one generator and one dimension.

    Parameters
    ----------
    log_g, weight : callable
        The log of the generator, up to a constant, and v, as functions of u.
    q : int
        The dimension.

    Attributes
    ----------
    log_constant : float
        What must be added to `log_g` to make the density integrate to 1.
    means : ndarray
        The means of 1, v²u, v²u², v³u² and v³u³. NaN where one does not exist.
    """

    def __init__(
        self, log_g: Callable[[Array], Array], weight: Callable[[Array], Array], q: int
    ) -> None:
        self._log_g, self._weight, self._q = log_g, weight, q
        self._peak = 0.0
        with np.errstate(all="ignore"):
            self._peak = float(self._log_density(_SCAN).max())
            scanned = np.abs(self._integrands(_SCAN))
            heights = scanned.max(axis=1, keepdims=True)
            self._edges, sums, settled = self._refine(self._first_edges(scanned))
            # An integrand that is still high at the end of the scan diverges.
            decays = scanned[:, [0, -1]].max(axis=1) < _UNDECAYED * heights[:, 0]
            self._mass = sums[0].sum()
            self.means = np.where(decays & settled, sums.sum(axis=1) / self._mass, np.nan)
            sphere = q / 2 * np.log(np.pi) - gammaln(q / 2)
            self.log_constant = float(-self._peak - np.log(self._mass) - sphere)
            self._above = np.append(np.cumsum(sums[0, ::-1])[::-1], 0) / self._mass

    def _log_density(self, s: Array) -> Array:
        value = self._q * s / 2 + self._log_g(np.exp(s)) - self._peak
        return np.where(np.isfinite(value), value, -np.inf)

    def _density(self, s: Array) -> Array:
        return np.exp(self._log_density(s))

    def _integrands(self, s: Array) -> Array:
        u, density = np.exp(s), self._density(s)
        vu = self._weight(u) * u
        factors = np.array([np.ones_like(u), vu**2 / u, vu**2, vu**3 / u, vu**3])
        return np.where((density > 0) & np.isfinite(factors), factors * density, 0.0)

    def _first_edges(self, scanned: Array) -> Array:
        floor = scanned.max(axis=1, keepdims=True) * np.exp(-_NEGLIGIBLE)
        inside = np.flatnonzero((scanned >= floor).any(axis=0))
        return _SCAN[max(inside[0] - 1, 0) : inside[-1] + 2]

    @staticmethod
    def _panels(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
        (points, weights), half = _RULE, (high - low) / 2
        nodes = (low + half)[..., None] + half[..., None] * points
        return function(nodes) @ weights * half

    def _refine(self, edges: Array) -> tuple[Array, Array, Array]:
        """Split panels, and return their edges, their integrals and which totals have settled."""
        for _ in range(_MAX_SPLITS):
            low, high = edges[:-1], edges[1:]
            middle = (low + high) / 2
            halves = self._panels(self._integrands, low, middle)
            halves += self._panels(self._integrands, middle, high)
            error = np.abs(self._panels(self._integrands, low, high) - halves)
            error /= np.abs(halves).sum(axis=1, keepdims=True)
            split = (error > _TOLERANCE).any(axis=0)
            if not split.any() or len(edges) > 2 * len(_SCAN):
                break
            edges = np.sort(np.concatenate([edges, middle[split]]))
        return np.append(low, high[-1]), halves, error.max(axis=1) < _UNSETTLED

    def mean(self) -> float:
        """Return E[u], which is infinite where the tail is too heavy."""
        with np.errstate(all="ignore"):
            scanned = self._log_density(_SCAN) + _SCAN
            if scanned[-1] > scanned.max() - _MEAN_DECAY:
                return np.inf
            edges = np.append(self._edges, _SCAN[self._edges[-1] < _SCAN])
            sums = self._panels(lambda s: np.exp(self._log_density(s) + s), edges[:-1], edges[1:])
        return float(sums.sum() / self._mass)

    def _sf_of_log(self, s: Array) -> Array:
        s = np.clip(s, self._edges[0], self._edges[-1])
        upper = np.minimum(np.searchsorted(self._edges, s), len(self._edges) - 1)
        rest = self._panels(self._density, s, self._edges[upper])
        return np.minimum(self._above[upper] + rest / self._mass, 1.0)

    def sf(self, u: Array) -> Array:
        """Return the probability of exceeding u."""
        with np.errstate(all="ignore"):
            return self._sf_of_log(np.log(u))

    def isf(self, probability: Array) -> Array:
        """Return the u that is exceeded with this probability.

        Newton's method solves for log S, since S itself may fall by many orders within a panel. A
        step that leaves its bracket, as happens near the end of a bounded support, is replaced by
        bisection.
        """
        wanted = np.ravel(probability)
        upper = np.clip(np.searchsorted(-self._above, -wanted), 1, len(self._edges) - 1)
        low, high = self._edges[upper - 1], self._edges[upper]
        s = np.interp(-wanted, -self._above, self._edges)
        at = np.flatnonzero((wanted > 0) & (wanted < 1))
        for _ in range(_MOST_QUANTILE_STEPS):
            with np.errstate(all="ignore"):
                sf = self._sf_of_log(s[at])
                miss = np.log(sf / wanted[at])
                newton = s[at] + miss * sf * self._mass / self._density(s[at])
            low[at], high[at] = np.where(miss > 0, [s[at], high[at]], [low[at], s[at]])
            within = (low[at] <= newton) & (newton <= high[at])
            s[at] = np.where(within, newton, (low[at] + high[at]) / 2)
            close = np.abs(miss) < _LAST_MISS * (1 - wanted[at]) + EPS
            if not len(at := at[~(within & close)]):
                break
        return np.exp(s).reshape(np.shape(probability))
