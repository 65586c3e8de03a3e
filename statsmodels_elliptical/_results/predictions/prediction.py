"""Predictions for fitted or new rows, with confidence and prediction intervals."""

import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import check_choice, check_probability, warn
from ..._inference.method import critical_values
from ..._inference.quantities import LinearQuantities, Quantities, Smooth, Values
from ..._inference.wald.plain import Wald
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..inferences import Inferences
from .distribution import survival_probabilities
from .interpolation import many_limits
from .rows import Rows

_LOCATIONS = ("location", "mean", "median", "linear")


def predict(
    prepared: Prepared,
    theta: Array,
    new: Any,
    which: str,
    level: str,
    q: Any = None,
    transform: bool = True,
    t: Any = None,
) -> Any:
    """Predict one quantity; see `EllipticalResults.predict`."""
    check_choice("which", which, (*_LOCATIONS, "scale", "variance", "quantile", "survival"))
    if np.ndim(q) == 1:
        each = {
            p: pd.DataFrame(predict(prepared, theta, new, which, level, p, transform)) for p in q
        }
        table = pd.concat(each, axis=1)
        return table if len(prepared.response.outcomes) > 1 else table.droplevel(1, axis=1)
    if which == "quantile" or q is not None:
        check_choice("With q, which", which, ["quantile"])
        check_probability("q", q)
    if which == "survival" or t is not None:
        check_choice("With t, which", which, ["survival"])
        return survival_probabilities(Rows(prepared, theta, new, level, True, transform), t)
    if which == "mean" and prepared.response.logged:
        warn("A log-symmetric model predicts the median, not the mean; ask for which='median'.")
    rows = Rows(prepared, theta, new, level, which not in _LOCATIONS, transform)
    if which in _LOCATIONS:
        values = rows.location()[0]
        return rows.label(values if which == "linear" else prepared.to_original(values))
    own, random = rows.scales
    if q is not None:
        return rows.label(
            prepared.to_original(rows.location()[0] + rows.quantile(q) * np.sqrt(own + random))
        )
    scale = own if level == "group" else own + random
    if which == "scale":
        return rows.label(scale)
    factor = rows.marginal(effects=level != "group").variance()
    if np.isinf(factor).any():
        raise ValueError(
            f"{rows.family!r} has no finite variance. Ask for which='scale' or which='quantile'."
        )
    return rows.label(scale * factor)


def locations(rows: Rows) -> tuple[Quantities, Array]:
    """Return the distinct locations of some rows as quantities, and an index into them.

    The index has shape (outcomes, N), and gives the quantity of each row.
    """
    values, slopes = rows.location(1)
    slopes = slopes.swapaxes(1, 2).reshape(values.size, -1)
    keys = np.column_stack([values.ravel(), slopes])
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    uses = np.tile(rows.prepared.of_mean, (len(first), 1))
    if rows.prepared.equations.mean_design is not None:
        return LinearQuantities(slopes[first], uses), which.reshape(values.shape)
    means, (outcome_of, row_of) = (
        rows.prepared.equations.means(rows.table),
        np.divmod(first, values.shape[1]),
    )

    def function(theta: Array, chosen: Array) -> Values:
        value, gradient = np.empty(len(theta)), np.zeros(theta.shape)
        for k, mean in enumerate(means):
            if not len(own := np.flatnonzero(outcome_of[chosen] == k)):
                continue
            places = row_of[chosen[own]]
            if rows.prepared.inputs.predicts_new_rows:  # each member evaluates its own row alone
                mean, places = mean.spread(places[:, None]), np.zeros(len(own), dtype=int)
            jet, shape = mean.jet(theta[own], 1), (len(own), places.max() + 1)
            members, at = np.arange(len(own)), jet.slope.at
            value[own] = np.broadcast_to(jet.value[:, 0, : shape[1]], shape)[members, places]
            slope = np.moveaxis(jet.slope.values[:, :, 0, : shape[1]], 1, 2)
            gradient[own[:, None], list(at)] = np.broadcast_to(slope, (*shape, len(at)))[
                members, places
            ]
        return Values(value, gradient)

    return Smooth(function, uses), which.reshape(values.shape)


def _location_limits(results: Inferences, alpha: float, quantities: Quantities) -> Array:
    """Return (k, 2) limits; a location that no parameter moves, as at a dose of 0, is known."""
    table = results._table(quantities, alpha, None)
    known = (table[["se"]] == 0).to_numpy()
    return np.where(known, table[["estimate"]], table[["lower", "upper"]])


class Spread:
    """Locations at one estimate, with their (outcomes, N) variances."""

    def __init__(self, rows: Rows, covariance: Array) -> None:
        self.rows, (self.centre, self.slopes) = rows, rows.location(1)
        self.variance = np.maximum(((covariance @ self.slopes) * self.slopes).sum(axis=1), 0)

    def limits(self, method: Wald, alpha: float, obs: float) -> Array:
        """Return (2, outcomes, N) limits, adding `obs` times a new error's scale in quadrature."""
        rows, z = self.rows, critical_values(alpha)
        half = z * np.sqrt(self.variance)
        if obs or rows.effects is not None:
            own, random = rows.scales
            half = np.hypot(half, rows.quantile(1 - alpha / 2, obs) * np.sqrt(random + obs * own))
        gradients = self.slopes.swapaxes(1, 2).reshape(1, -1, self.slopes.shape[1])
        df = method.degrees(gradients).reshape(half.shape)
        df, which = np.unique(
            np.where(np.isnan(df) & (self.variance == 0), np.inf, df), return_inverse=True
        )
        half *= critical_values(alpha, df)[which].reshape(half.shape) / z
        return np.array([self.centre - half, self.centre + half])


class Prediction:
    """Predicted locations with their intervals.

    The interval for the location is that of the result's `inference`. The interval for a new
    response adds, in quadrature, the family's own quantile of the error and the normal one of
    the estimate, and grows by the ratio of t to z. Under "profile", "rstar", "calibrated" and
    "auto" it is made at the bias-reduced fit with Satterthwaite's degrees of freedom, so it is
    exact for the normal linear model. Group-level intervals are made in the same way. With known
    variances it is widened, where need be, to hold the interval for the location.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        The location, which for a log-symmetric model is the median, and its error.
    predicted_median : Series or DataFrame
        The same location, under the name that is right for every model.
    """

    def __init__(
        self,
        results: Inferences,
        exog: Any,
        level: str,
        transform: bool,
        row_labels: Any = None,
        exact: bool | None = None,
    ) -> None:
        self._results, self._exact = results._twin(), exact
        exog = exog.copy() if isinstance(exog, pd.DataFrame | dict | np.ndarray) else exog
        self._arguments = exog, level, transform, copy.copy(row_labels)
        self._found: dict[float, Array] = {}
        self._own = self._at(results._estimate.theta, results._spread.working[0])
        rows, error = self._own.rows, np.sqrt(self._own.variance)
        if rows.effects is not None:
            # Add the uncertainty of the effects, measured by their 84% quantile, which for a
            # normal law is one standard deviation.
            deviate = rows.quantile(special.ndtr(1), error=False)
            error = np.hypot(error, deviate * np.sqrt(rows.scales[1]))
        location = rows.prepared.to_original(self._own.centre)
        self.predicted_mean = self.predicted_median = self.predicted = rows.label(location)
        self.se_mean = self.se = rows.label(
            error * location if rows.prepared.response.logged else error
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._results, *self._arguments, self._exact)

    def _at(self, theta: Array, covariance: Array) -> Spread:
        exog, level, *others = self._arguments
        return Spread(Rows(self._results._prepared, theta, exog, level, True, *others), covariance)

    @cached_property
    def _by_t(self) -> Spread:
        source = self._results._student().source
        if source.solution is self._results._estimate.solution:
            return Spread(self._own.rows, source.spread.working[0])
        return self._at(source.solution.theta, source.spread.working[0])

    def _by_likelihood(self, alpha: float) -> Array:
        """Return the (2, outcomes, N) limits of the location under a costly method."""
        if alpha not in self._found:
            quantities, which = locations(self._own.rows)
            find = partial(_location_limits, self._results, alpha)
            limits = many_limits(self._results._method.for_mean, quantities, find, self._exact)
            self._found[alpha] = limits.T[:, which]
        return self._found[alpha]

    def _limits(self, alpha: float, obs: bool) -> list[Any]:
        check_probability("alpha", alpha)
        rows, results = self._own.rows, self._results
        costly = results._method.for_mean.costly and self._own.variance.any()
        costly = costly and rows.effects is None
        if not len(rows.table):
            limits = np.array([self._own.centre] * 2)
        elif costly and not obs:
            limits = self._by_likelihood(alpha)
        elif not obs and results._locates_by(method := results._method.for_mean):
            spread = Spread(rows, method.source.spread.working[0])
            limits = spread.limits(method, alpha, obs)
        else:
            limits = self._by_t.limits(results._student(), alpha, obs)
            # Where τ² is near 0, this t interval for a new study can be shorter than the
            # likelihood's interval for the mean, so it is widened to contain that.
            if costly and rows.prepared.known.has_known_variances and rows.prepared.has_data:
                lower, upper = self._by_likelihood(alpha)
                limits = np.array([np.fmin(limits[0], lower), np.fmax(limits[1], upper)])
        with np.errstate(over="ignore"):
            return [rows.label(rows.prepared.to_original(side)) for side in limits]

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return limits for the location or, with `obs`, for a new response.

        The shape is (N, 2), or (N, responses, 2) for several.
        """
        return np.stack([np.asarray(limit) for limit in self._limits(alpha, obs)], axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return OLS's columns; with several responses, under each one's name.

        The location of a log-symmetric model is a median, so its columns come again under
        the names ``median``, ``median_se``, ``median_ci_lower`` and ``median_ci_upper``.
        """
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        values = [
            self.predicted_mean,
            self.se_mean,
            *self._limits(alpha, False),
            *self._limits(alpha, True),
        ]
        if self._own.rows.prepared.response.logged:
            names += [name.replace("mean", "median") for name in names[:4]]
            values += values[:4]
        index, outcomes = self._own.rows.index, self._own.rows.prepared.response.outcomes
        table = np.stack([np.asarray(each) for each in values], axis=-1)
        if len(outcomes) == 1:
            return pd.DataFrame(table, index, names)
        columns = pd.MultiIndex.from_product([outcomes, names])
        return pd.DataFrame(table.reshape(len(index), len(columns)), index, columns)


def _rebuilt(results: Any, *arguments: Any) -> Prediction:
    """Unpickle a prediction. Results come back from a pickle inside their wrapper."""
    return Prediction(getattr(results, "_results", results), *arguments)
