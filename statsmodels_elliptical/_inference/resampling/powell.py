"""Powell's (1991) sandwich, for single rows under a family with a sharp peak.

Such an estimate moves in jumps, as a median does, so leaving out a row says little about its
error. The sandwich J⁻¹(Σ ss')J⁻¹ holds, but J needs the curvature of ρ = -log g, which is infinite
at the peak. Each row takes the second difference of ρ over a bandwidth h in its place. For
Laplace's law that is Powell's estimate of the errors' density at 0, with a triangular kernel.

The rows within the bandwidth are the ones that measure J, so the degrees of freedom are the
jackknife's with each row weighted by its curvature.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._engine.likelihood import Evaluation
from ..._typing import Array, Mask
from ..covariance import uncertainty
from .jackknife import Jackknife
from .leverages import Leverages

#: The bandwidth, as a share of Hall and Sheather's. For 40 rows with Laplace's errors, 95%
#: intervals cover 97%. With all of their bandwidth they cover 99%, and with a quarter of it they
#: are 4% to 15% longer.
_BANDWIDTH_SHARE = 0.5
#: The scores are those of a peak that is rounded over this many SDs of the residuals, divided by
#: the root of the number of rows. That gives 0 to the rows that the fit passes through, and bounds
#: the scores under a shape below ½. For 40 rows and a shape of 0.35, half or twice this changes
#: the intervals' length by 2% to 4%, and no rounding makes them 50% to 70% longer.
_PEAK_WIDTH = 0.05
#: A standardised residual below this is 0 but for the solver's error: the fit passes through it.
_ZERO = 1e-6


def hall_sheather(rows: Array) -> Array:
    """Return Hall and Sheather's (1988) bandwidth for a median at 95%, in normal deviates."""
    share = (special.ndtri(0.975) ** 2 * 1.5 / (2 * np.pi) / rows) ** (1 / 3)
    # With very few rows the share would pass ½, where the quantile does not exist.
    return 2 * special.ndtri(0.5 + np.minimum(share, 0.45))


class Powell(Jackknife):
    """t and F tests from Powell's sandwich, as a jackknife with one step for each refit."""

    key = "powell"
    warns_of_few_df = False
    _needs_smooth_peak = False

    @property
    def name(self) -> str:
        return "Powell's sandwich"

    @property
    def origin(self) -> str:
        return (
            "use t with the standard errors of Powell's sandwich, so they do not rest on the "
            "family or on the errors shown"
        )

    @cached_property
    def _residuals(self) -> Array:
        """The (B, rows) sizes of the standardised residuals; NaN for a censored row."""
        problem = self._point.problem
        observed = problem.to_units([np.equal(*block.limits)[:, 0] for block in problem.blocks])
        with np.errstate(all="ignore"):
            return np.where(observed, np.sqrt(self._point.distances()), np.nan)

    @cached_property
    def _spread(self) -> Array:
        """The (B, 1) median size of the nonzero residuals, scaled to be a normal's SD."""
        sizes = np.ma.masked_where(~(self._residuals > _ZERO), self._residuals)
        return np.ma.median(sizes, axis=1, keepdims=True).filled(1.0) / special.ndtri(0.75)

    @cached_property
    def _curvatures(self) -> Array:
        """The (B, rows) second differences of ρ; NaN for a censored row.

        Their mean, over the number of rows, is added to each. A level of a factor then has some
        curvature even if none of its rows lies within the bandwidth.
        """
        z, family = self._residuals, self._point.problem.family_at(self._point.theta)
        rows = np.maximum(np.isfinite(z).sum(axis=1, keepdims=True), 1)
        h = _BANDWIDTH_SHARE * hall_sheather(rows) * self._spread
        below, at, above = (family.log_g((z + side * h) ** 2, 1) for side in (-1, 0, 1))
        own = (2 * at - below - above) / h**2
        return own + np.abs(np.nansum(own, axis=1, keepdims=True)) / rows**2

    @cached_property
    def leverages(self) -> Leverages:
        """Each row's share of the curvature."""
        problem, theta = self._point.problem, self._point.theta
        with np.errstate(all="ignore"):
            weights = self._curvatures / problem.family_at(theta).moments(1).d
            weights = np.where(np.isnan(weights), 1, np.maximum(weights, 1 / problem.n_units))
            weighted = Evaluation(problem.with_counts(weights), theta, 1)
            return Leverages(weighted, None, self.essential)

    def _bread(self, rounded: Evaluation) -> Array:
        """Return J⁻¹. Where J is not positive definite, invert the K of `leverages` instead."""
        problem, theta, K = rounded.problem, rounded.theta, self.leverages.metric
        # The Hessian has the curvature v + 2uv' in each row's mean. The second difference takes its
        # place.
        u, family = rounded.distances(), problem.family_at(theta)
        v = family.weight(u, 1)
        exchange = (self._curvatures - v - 2 * u * family.weight_slope(u, 1)) / v
        J = -rounded.hessian()
        for stack in Evaluation(problem.with_counts(np.nan_to_num(exchange)), theta, 1).stacks:
            stack.add_weighted_squares(J, np.zeros(theta.shape))
        plain = uncertainty(problem.space, theta, K).working
        G = uncertainty(problem.space, theta, K, J).working
        usable = np.linalg.eigvals(np.nan_to_num(G @ K, nan=-1.0)).real.min(axis=1) > -_ZERO
        return np.where(usable[:, None, None], G, plain)

    def _changes(self) -> tuple[Array, Mask]:
        problem, theta = self._point.problem, self._point.theta
        rows = problem.n_units
        width = _PEAK_WIDTH * float(np.median(self._spread)) / np.sqrt(rows)
        family = problem.family.smoothed(width) or problem.family
        with np.errstate(all="ignore"):
            rounded = Evaluation(replace(problem, family=family), theta)
            steps = -(self._bread(rounded) @ rounded.score_obs()).swapaxes(1, 2)
        # The fit passes through as many rows as the mean has parameters, and their scores are lost.
        steps = steps * np.sqrt(rows / max(rows - len(self.leverages.mean), 1))
        return self.essential.removed_from(steps), np.zeros(steps.shape[:2], dtype=bool)
