"""Wald inference: an estimate, its standard error, and the normal or a t law."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from ..._engine.algebra import invert_information
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._families import Normal
from ..._typing import Array, Mask
from ..covariance import to_line, wald_limits
from ..method import Fit, JointTest, Method, Test, critical_values, delta_method, two_sided
from ..quantities import Quantities
from .variances import chi_squared_limits, chi_squared_scores, share_limits


def normal_score(statistic: Array, df: Array) -> Array:
    """Return the normal deviate that has the same tail as t with these degrees of freedom."""
    deviate = -special.ndtri(two_sided(statistic, df) / 2) * np.sign(statistic)
    return np.where(np.isinf(df), statistic, deviate)


class Wald(Method):
    """Intervals on the log scale for variances and on Fisher's z scale for correlations.

    A quantity of the kind "sum" is a sum of variances, and gets a chi-squared interval.

    Its subclasses change the fit that they start from, its covariance, or `degrees`.
    """

    key = "wald"
    #: The kinds of quantity whose test inverts their interval. Any other is tested by its
    #: distance from the value in standard errors, as statsmodels tests every parameter.
    inverted_kinds: ClassVar[tuple[str, ...]] = ()
    #: The kinds of quantity whose estimate is taken as a multiple of chi-squared.
    chi_squared_kinds: ClassVar[tuple[str, ...]] = ("sum",)

    @property
    def name(self) -> str:
        return "Wald"

    @property
    def origin(self) -> str:
        """The rest of a sentence that begins "Tests and intervals for the mean"."""
        return "are Wald's"

    @cached_property
    def source(self) -> Fit:
        """The estimates, with their covariance, that the intervals are centred on."""
        return self.fit

    def degrees(self, gradients: Array) -> Array:
        """Return the (B, k) degrees of freedom for functions with (B, k, p) gradients."""
        return np.full(gradients.shape[:2], float(self.fit.options.df))

    def df(self, quantities: Quantities) -> Array:
        df = self.degrees(quantities.of_fits(self.source.solution.theta)[1])
        # A quantity of held parameters alone has no error, so its df are infinite.
        return np.where(quantities.uses @ self.fit.space.free, df, np.inf)

    def centres(self, quantities: Quantities) -> tuple[Array, Array]:
        """Return the (B, k) values and standard errors at `source`."""
        values, errors = delta_method(quantities, self.source, self.source.spread)
        if len(at := np.flatnonzero(quantities.kinds == "sum")):
            errors[:, at] = np.sqrt(self._variances(quantities.take(at))[1])
        return values, errors

    def estimates(self, quantities: Quantities) -> tuple[Array, Array]:
        return self.centres(quantities)

    @property
    def scale_covariance(self) -> Array:
        """The (B, p, p) covariance of φ from which intervals for its variances are made."""
        return self.source.spread.working

    @cached_property
    def _unconstrained(self) -> Array:
        """The model's covariance of φ, in which an estimate on the boundary is uncertain too."""
        return free_inverse(self.fit.space, self.source.solution.information)

    def _covariance_for(self, uses: Array) -> Array:
        """Return the (B, p, p) covariance for functions of the variances that `uses` marks."""
        on_boundary = (self.source.spread.pinned @ uses)[:, None, None]
        return np.where(on_boundary, self._unconstrained, self.scale_covariance)

    def _variances(self, quantities: Quantities) -> tuple[Array, Array]:
        """Return the (B, k) estimates of functions of the variances, and their own variances."""
        values, gradients = quantities.of_fits(self.source.solution.theta)
        variances = [
            np.einsum("bi,bij,bj->b", own, self._covariance_for(uses), own)
            for own, uses in zip(gradients.swapaxes(0, 1), quantities.uses, strict=True)
        ]
        return values, np.where(np.transpose(variances) > 0, np.transpose(variances), np.nan)

    def _chi_squared_df(self, quantities: Quantities, errors: Array) -> Array:
        """Return (B, k) degrees of freedom; NaN for what is not taken as chi-squared."""
        df = np.full(errors.shape, np.nan)
        if len(at := np.flatnonzero(np.isin(quantities.kinds, self.chi_squared_kinds))):
            values, variances = self._variances(quantities.take(at))
            df[:, at] = 2 * values**2 / variances
        return np.where(np.isfinite(errors), df, np.nan)

    def limits(self, quantities: Quantities, alpha: float) -> Array:
        critical, kinds = critical_values(alpha, self.df(quantities)), quantities.kinds.tolist()
        estimates, errors = self.centres(quantities)
        limits = np.stack(wald_limits(estimates, errors, kinds, critical), axis=2)
        df = self._chi_squared_df(quantities, errors)
        return np.where(np.isnan(df)[..., None], limits, chi_squared_limits(estimates, df, alpha))

    def share_limits(self, sums: Quantities, alpha: float) -> Array:
        """Return (B, 2) limits for the first of two sums of variances, as a share of both."""
        values, gradients = sums.of_fits(self.source.solution.theta)
        uses = sums.uses[0] | sums.uses[1]
        normal, own = (
            gradients @ covariance @ gradients.swapaxes(1, 2)
            for covariance in (self.normal_covariance, self._covariance_for(uses))
        )
        alphas = self._level_of_share(gradients, alpha)
        return share_limits(
            values, normal, own, np.where(self.source.spread.pinned @ uses, alpha, alphas)
        )

    @cached_property
    def normal_covariance(self) -> Array:
        """`_unconstrained` as it would be if the random effects were normal."""
        if self.fit.traits.law.effects_family == Normal() or self.fit.data is None:
            return self._unconstrained
        theta = self.source.solution.theta
        problem = replace(self.fit.likelihood.holding_shape(theta), family=Normal())
        size, covariance = problem.space.size, np.zeros(self._unconstrained.shape)
        information = Evaluation(problem, theta[:, :size], 1).information()
        covariance[:, :size, :size] = free_inverse(problem.space, information)
        return covariance

    def _level_of_share(self, gradients: Array, alpha: float) -> Array:
        """Return (B,) alphas, lowered as from z to t, since the covariance is itself estimated."""
        df = np.fmin.reduce(self.degrees(gradients), axis=1, initial=np.inf)
        return two_sided(critical_values(alpha, df))

    def scores(self, quantities: Quantities, values: Array) -> Array:
        estimates, errors = self.centres(quantities)
        kinds = quantities.kinds.tolist()
        mapped, slope = to_line(estimates, kinds)
        with np.errstate(all="ignore"):
            statistic = (mapped - to_line(values, kinds)[0]) / (errors * slope)
        scores = normal_score(statistic, self.df(quantities))
        df = self._chi_squared_df(quantities, errors)
        return np.where(np.isnan(df), scores, chi_squared_scores(estimates, df, values))

    def inverts(self, quantities: Quantities) -> Mask:
        """Mark the quantities whose test is found from their interval."""
        return np.isin(quantities.kinds, [*self.inverted_kinds, *self.chi_squared_kinds])

    def test(self, quantities: Quantities, values: Array) -> Test:
        (estimates, errors), df = self.centres(quantities), self.df(quantities)
        with np.errstate(all="ignore"):
            statistic = (estimates - values) / errors
        # No interval reaches the edge of the range, so a value there keeps the plain statistic.
        inside = np.isfinite(to_line(values, quantities.kinds.tolist())[0])
        if (inverted := inside & self.inverts(quantities)).any():
            scores = self.scores(quantities, values)
            matching = np.sign(scores) * critical_values(two_sided(scores), df)
            statistic = np.where(inverted, matching, statistic)
        return Test(statistic, df, two_sided(statistic, df))

    def mean_square(self, normals: Array, values: Array) -> float:
        """Return Wald's statistic for ``normals @ φ = values``, over the number of rows."""
        gap = normals @ self.source.solution.theta[0] - values
        covariance = normals @ self.source.spread.working @ normals.T
        return float(gap @ invert_information(covariance)[0] @ gap) / len(gap)

    def joint(self, normals: Array, values: Array) -> JointTest:
        return f_test(self.mean_square(normals, values), len(normals), self.fit.options.df)


def f_test(statistic: float, df_num: int, df_denom: float) -> JointTest:
    """Refer a statistic to F, which with infinite `df_denom` is chi-squared over its df."""
    if np.isinf(df_denom):
        pvalue = special.chdtrc(df_num, df_num * statistic)
    else:
        pvalue = special.fdtrc(df_num, df_denom, statistic)
    return JointTest(statistic, df_num, float(df_denom), float(pvalue))
