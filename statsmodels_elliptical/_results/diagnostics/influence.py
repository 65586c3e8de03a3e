"""Diagnostics for each unit, and the estimates without it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._engine.adjustments import leverage
from ..._engine.algebra import invert_information
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.problem import chunks
from ..._errors import AbsentError, listing, warn
from ..._inference.resampling import deletion
from ..._laws.marginal import by_size
from ..._typing import Array
from ..core import ResultsBase
from ..hypotheses.bootstrapping import require_fit
from ..predictions.rows import Rows
from .residuals import quantile_residuals

#: A leverage is high beyond this multiple of the average, as in R's influence.measures.
_HIGH_LEVERAGE = 3


class Influence:
    """Diagnostics of a fit. A unit is a row, or a group where rows are grouped.

    Attributes
    ----------
    distances : Series
        The squared Mahalanobis distance u of each unit.
    pvalues : Series
        The probability of a larger u under the fitted family: chi-squared for the
        normal, and q times F(q, df) for Student t.
    weights : Series
        The weight v that the unit received. It is 1 throughout for the normal, and each
        other family has a level of its own: the logistic's never exceed 0.5.
    relative_weights : Series
        The weight over that of a unit of the same size at the family's median distance.
        Under every family, a value below 1 is a discount.
    leverage : Series
        The unit's share of the information on the mean. For the normal linear model
        it is the diagonal of the hat matrix.
    high_leverage : Series of bool
        Whether the leverage exceeds three times the average. Heavy tails do not guard
        against such a unit: it can draw the fit to itself, and so keep its full weight.
    exact : bool
        Whether `params_loo`, `dfbeta`, `cooks_distance` and `d_hat` come from a refit
        without each unit. With thousands of units they come from one Newton step, and
        only the most influential units are refitted.

    Notes
    -----
    The distance, p-value and weight of a censored row are those of its conditional median.

    Under ``tails="rows"``, and for censored rows in groups, there is a distance, a p-value and a
    weight for each row. The p-value is that of the row given the rest of its group, the distance
    is the one that has this p-value in the family, and the weight is the mean of v given the
    data. `summary_frame` shows, for each group, the extremes of these among its rows, or the
    rows themselves where all of them form one unit.

    Examples
    --------
    >>> stack = sme.datasets.load("stackloss")
    >>> model = sme.EllipticalModel.from_formula("loss ~ air_flow", stack, family=sme.StudentT(4))
    >>> model.fit().get_influence().weights.nsmallest(2).round(2)
    20    0.15
    3     0.29
    Name: weight, dtype: float64
    """

    def __init__(self, results: ResultsBase, exact: bool | None = None) -> None:
        self._results, self._prepared = results, results._prepared
        problem, self._theta = self._prepared.problem, results._estimate.theta
        self.exact = not deletion.is_too_slow(problem) if exact is None else bool(exact)
        self._asked = exact
        with np.errstate(all="ignore"):
            G = self._covariance()
            shares = [leverage(stack, G) for stack in Evaluation(problem, self._theta, 1).stacks]
        self.leverage = self.hat_matrix_diag = self._by_unit(
            problem.to_units(shares)[0], "leverage"
        )

    def _covariance(self) -> Array:
        """Return the (1, p, p) inverse of the information, against which leverage is measured."""
        return free_inverse(self._prepared.space, self._results._estimate.solution.information)

    @property
    def _sizes(self) -> Array:
        """The dimension q of each unit, or 1 for each row if rows are weighted singly."""
        prepared = self._prepared
        rows = np.ones(len(prepared.table), dtype=int)
        return prepared.law.weighed(rows, prepared.problem.dimensions())

    def _by_weighed(self, values: Array, name: str) -> pd.Series:
        prepared = self._prepared
        labels = prepared.law.weighed(prepared.table.index, prepared.unit_labels)
        return pd.Series(values, labels, name=name)

    @cached_property
    def distances(self) -> pd.Series:
        """The squared Mahalanobis distances."""
        values = self._prepared.law.distances(self._prepared.problem, self._theta)
        return self._by_weighed(values, "distance")

    @cached_property
    def pvalues(self) -> pd.Series:
        """The probabilities of larger distances."""
        with np.errstate(all="ignore"):
            values = self._results.family.distance_sf(self.distances.to_numpy(), self._sizes)
        return self._by_weighed(values, "pvalue")

    @cached_property
    def weights(self) -> pd.Series:
        """The weights v."""
        values = self._prepared.law.weights(self._prepared.problem, self._theta)
        return self._by_weighed(values, "weight")

    def _weights_at(self, pvalue: float) -> Array:
        """Return the weights at the distances that have this p-value."""
        family = self._results.family
        return by_size(
            lambda q: float(family.weight(family.distance_isf(pvalue, q), q)), self._sizes
        )

    @property
    def relative_weights(self) -> pd.Series:
        """The weights over those at the median distance."""
        return (self.weights / self._weights_at(0.5)).rename("relative_weight")

    @property
    def high_leverage(self) -> pd.Series:
        """Which units have far more than their share of the information on the mean."""
        return (self.leverage > _HIGH_LEVERAGE * self.leverage.mean()).rename("high_leverage")

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {name: value for name, value in vars(self).items() if name == "_refits"}
        return type(self), (self._results, self._asked), kept

    def _by_unit(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._prepared.unit_labels, name=name)

    @property
    def resid_quantile(self) -> Any:
        """The quantile residuals of the rows, as in the results."""
        results = self._results
        return results._by_row(quantile_residuals(self._prepared, results._estimate.theta))

    @cached_property
    def _refits(self) -> Array:
        """The (units, p) working estimates without each unit; NaN where there is none."""
        estimate, problem = self._results._estimate, self._prepared.problem
        require_fit(estimate, "Leaving units out")
        ml, name = self._results._ml.solution, estimate.estimator
        if problem.n_units < 2:
            raise AbsentError(
                "No unit can be left out, because all rows form a single independent unit. "
                "To find unusual rows, use the result's resid_conditional. To see how much some "
                "rows matter, fit the model again with subset=."
            )
        if self.exact:
            refits = deletion.refits(problem, ml.theta, name, np.arange(problem.n_units))
        else:
            if self._asked is None:
                warn(
                    f"Refitting without each of {problem.n_units:,} units would take too long, "
                    "so the estimates without them are one-step approximations, and only the "
                    "most influential units are refitted. Pass get_influence(exact=False) to "
                    "accept that, or exact=True to refit them all."
                )
            refits = deletion.one_step(problem, ml, estimate.theta, name)
        if len(failed := self._prepared.unit_labels[np.isnan(refits[:, 0])]):
            warn(
                f"The model cannot be fitted without {listing(failed.tolist())}, so those "
                "entries are NaN."
            )
        return refits

    @property
    def params_loo(self) -> pd.DataFrame:
        """The same estimator, without each unit in turn."""
        values = self._prepared.space.reported(self._refits)
        return pd.DataFrame(values, self._prepared.unit_labels, self._results._names)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """The estimate less the estimate without each unit."""
        return self._results.params - self.params_loo

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance for the mean parameters.

        For the bias-reduced normal linear model it equals that of OLS.
        """
        estimate, space = self._results._estimate, self._prepared.space
        mean = self._prepared.of_mean & space.free
        # Working coordinates are well conditioned, but a fixed parameter is not one of them.
        rows = np.eye(space.size) if space.free.all() else space.basis[0]
        rows = rows[mean if mean.any() else space.free]
        G = rows @ self._covariance() @ rows.T
        change = (self._refits - estimate.theta) @ rows.T
        distances = ((change @ invert_information(G)[0]) * change).sum(axis=1) / len(rows)
        return self._by_unit(distances, "cooks_d")

    @cached_property
    def d_hat(self) -> float:
        """The paper's D̂: the squared change in all fitted values, summed over refits."""
        prepared = self._prepared
        means = prepared.equations.means(prepared.table)
        if np.isnan(self._refits).any():
            return np.nan
        if not self.exact:
            return self._linearised_d_hat()

        def fitted(theta: Array) -> Array:
            shape = (len(theta), 1, len(prepared.table))
            with np.errstate(all="ignore"):
                values = [np.broadcast_to(mean.jet(theta, 0).value, shape) for mean in means]
            return prepared.to_original(np.concatenate(values, axis=1))

        whole = fitted(self._results._estimate.theta)
        parts = chunks(prepared.problem, len(self._refits))
        return float(sum(((fitted(self._refits[part]) - whole) ** 2).sum() for part in parts))

    def _linearised_d_hat(self) -> float:
        prepared, theta = self._prepared, self._results._estimate.theta
        location, slopes = Rows(prepared, theta, None, "population", False).location(1)
        if prepared.response.logged:
            slopes = slopes * np.exp(location)[:, None]
        change = self._refits - theta
        return float(((change.T @ change) * (slopes @ slopes.swapaxes(1, 2)).sum(axis=0)).sum())

    def _describing_units(self) -> list[pd.Series]:
        """Return the most extreme distance, p-value and weight within each unit."""
        prepared = self._prepared
        units = prepared.law.weighed(prepared.unit_of_rows, np.arange(prepared.problem.n_units))
        least = [each.groupby(units).min() for each in (self.pvalues, self.weights)]
        return [self.distances.groupby(units).max(), *least]

    def summary_frame(self, refit: bool = True) -> pd.DataFrame:
        """Return one row for each unit; `refit` adds Cook's distance, which takes longer.

        A crossed model or a single series is one unit. If its rows are weighted singly, the frame
        has each row's distance, p-value and weight, and no leverage or Cook's distance.
        """
        if self._prepared.problem.n_units == 1 < len(self._sizes):
            return pd.concat([self.distances, self.pvalues, self.weights], axis=1)
        columns = [*self._describing_units(), self.leverage]
        columns += [self.cooks_distance] if refit else []
        return pd.DataFrame({c.name: c.to_numpy() for c in columns}, self._prepared.unit_labels)
