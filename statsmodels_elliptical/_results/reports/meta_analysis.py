"""The figures of a meta-analysis: heterogeneity, and the numbers behind its plots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from ..._errors import EllipticalWarning, NoSolutionError, check_probability, gathered, warn
from ..._families import Normal
from ..._inference.method import critical_values
from ..._recipes.known.known_errors import common_effect, moderators
from ..._recipes.prepared import Prepared
from ..._solver.solution import Settings
from ..._typing import EPS, Array
from ..core import ResultsBase
from ..estimates import fitting
from ..estimates.adjusted import adjusted
from ..hypotheses.interval_methods import Hypotheses
from ..predictions.censored_rows import has_censored_rows
from ..predictions.predictive import Predictive


def _sampling_covariance(prepared: Prepared, caller: str) -> sparse.csr_array:
    """Return the known covariance of the effects, or refuse a model that is no meta-analysis."""
    V = (
        prepared.known.known_covariance(prepared.table)
        if prepared.known.has_known_variances
        else None
    )
    if V is None:
        raise ValueError(
            f"{caller} is for a meta-analysis: one response whose sampling variances are known. "
            "Give them with known_var= or known_cov=."
        )
    if has_censored_rows(prepared):
        raise ValueError(f"{caller} needs every study's effect, and here some are censored.")
    return V


def standard_errors(prepared: Prepared, caller: str) -> Array:
    """Return the roots of the studies' sampling variances."""
    return np.sqrt(_sampling_covariance(prepared, caller).diagonal())


def _tau2_row(results: ResultsBase) -> Array | None:
    """Return the combination of the parameters that is τ²; None if it differs between rows.

    It is the sum of the variances of all levels, in the terms of the known values: a scale if
    they are scales, and a variance if they are variances.
    """
    prepared = results._prepared
    row = np.isin(prepared.roles, ["random", "scale"])
    names = [name for name, used in zip(prepared.names, row, strict=True) if used]
    if not all(name == "sigma2" or name.endswith(".Sigma[Intercept,Intercept]") for name in names):
        return None
    if "sigma2" in names and prepared.options["weights"] is not None:
        return None
    if prepared.known.known_meaning() not in ("variance", "normal"):
        return row * 1.0
    law = prepared.law.at(results._estimate.theta)
    errors, effects = law.variance_factors(prepared.facts.sizes[1])
    return np.where(row, np.where(np.array(prepared.roles) == "scale", errors, effects), 0)


def _tau2(results: ResultsBase, row: Array) -> float:
    """Return τ², which is infinite if the true effects vary and their family has no variance."""
    used = (row > 0) & (results.params > 0)
    return float(row[used] @ results.params[used])


def between_studies(results: ResultsBase) -> tuple[float, float] | None:
    """Return τ² and I², in percent, without the data; None unless one finite τ² is estimated."""
    typical = results._prepared.facts.typical_variance
    row = None if typical is None or np.isnan(typical) else _tau2_row(results)
    if typical is None or row is None or not row[results._prepared.space.free].any():
        return None
    tau2 = _tau2(results, row)
    return (tau2, 100 * tau2 / (tau2 + typical)) if np.isfinite(tau2) else None


def heterogeneity(results: Hypotheses, alpha: float) -> pd.Series:
    """Describe how much the true effects differ; see `EllipticalResults.heterogeneity`."""
    check_probability("alpha", alpha)
    prepared = results._prepared
    V = _sampling_covariance(prepared, "heterogeneity()")
    if prepared.equations.mean_design is None:
        raise ValueError(
            "Cochran's Q and I² are defined for moderators in a linear formula, and this mean "
            "is nonlinear. conf_int(method='profile') gives an interval for sigma2, which is τ²."
        )
    design, offset = moderators(prepared.equations.mean_design, prepared.space, prepared.table)
    y = prepared.observed[0] - offset
    Q, df, typical = common_effect(design, y, V)
    if df < 1:
        raise ValueError("Heterogeneity cannot be judged without more studies than coefficients.")
    if np.isnan(Q):
        warn("Q, I² and H² are left as NaN, because some effect has no sampling error at all.")
    row, limits = _tau2_row(results), (np.nan, np.nan)
    tau2 = np.nan if row is None else _tau2(results, row)
    H2 = 1 + tau2 / typical
    if row is None:
        warn(
            "In this model the variance between studies differs from row to row, so tau2, I2 and "
            "H2 are left as NaN. Read the variances from summary(); Q tests them all at once."
        )
    elif not row[prepared.space.free].any():
        H2 = H2 if tau2 else Q / df  # a common-effect model has only Q to judge by
    elif np.isinf(row).any():
        tau2, H2 = (np.nan, np.nan) if tau2 else (0.0, 1.0)
        warn(
            f"Under {results.family!r} the true effects have no variance, so tau2, I2 and H2 have "
            "no meaning unless the effects are all equal. sigma2 is their squared scale, and the "
            "prediction interval of plot_forest() shows their spread. Q is valid as it is."
        )
    elif (
        prepared.known.known_meaning() == "normal"
        and prepared.space.free[prepared.space.is_shape].any()
    ):
        warn(
            "tau2 has no limits, because the df is estimated and the variance of the true effects "
            "is infinite at 2 df. Fix the df, or take the limits of their scale from conf_int()."
        )
    elif results.family == Normal() and _adds_to_the_diagonal(prepared):
        held = _tau2(results, np.where(prepared.space.free, 0, row))
        limits = tuple(np.maximum(_q_profile(design, y, V, alpha), held))
    else:
        method = None if results._method.for_rest.costly else "profile"
        limits = tuple(results._contrasts(row, alpha, None, method).loc[0, ["lower", "upper"]])
    figures = {
        "tau2": tau2,
        "tau2_lower": limits[0],
        "tau2_upper": limits[1],
        "tau": np.sqrt(tau2),
        "I2": 100 * (1 - 1 / np.maximum(H2, 1)),
        "H2": H2,
        "Q": Q,
        "Q_df": df,
        "Q_pvalue": special.chdtrc(df, Q),
    }
    return pd.Series(figures, name="heterogeneity", dtype=float)


def _adds_to_the_diagonal(prepared: Prepared) -> bool:
    """Tell whether the model's covariance is V + τ²I, given that it has one τ²."""
    alone = prepared.facts.sizes[2] == 1
    return alone or not (prepared.grouping.has_effects or prepared.grouping.correlation)


def _q_profile(design: Array, y: Array, V: sparse.csr_array, alpha: float) -> tuple[float, float]:
    """Return the values of τ² at which Q, with V + τ²I, is at the quantiles of chi-squared."""
    identity = sparse.csr_array(sparse.identity(len(y)))
    squares, df, _ = common_effect(design, y, identity)

    def limit(quantile: float) -> float:
        def excess(tau2: float) -> float:
            return common_effect(design, y, V + tau2 * identity).Q - quantile

        # Q falls with τ², and stays below the plain sum of squares over τ².
        most = 2 * squares / quantile
        least = EPS * min(most, V.diagonal().max() or most)
        if not least or excess(least) <= 0:
            return 0.0
        return optimize.brentq(excess, least, most, xtol=least)

    return limit(special.chdtri(df, alpha / 2)), limit(special.chdtri(df, 1 - alpha / 2))


class Forest(NamedTuple):
    """What a forest plot shows, on the scale of the response.

    Attributes
    ----------
    studies : DataFrame
        ``estimate``, ``lower`` and ``upper``, from the study's own variance; ``share`` of the
        weight, in percent; ``weight``, the family's, which is 1 for normal errors; and
        ``fitted``, ``fitted_lower`` and ``fitted_upper``, the model's mean for the study.
    pooled : Series or None
        ``estimate``, ``lower`` and ``upper``, then ``prediction_lower`` and
        ``prediction_upper`` for a new study's true effect, which are NaN unless the model has
        one τ² that is not held at 0. None if there are moderators.
    """

    studies: pd.DataFrame
    pooled: pd.Series | None


def forest(results: Predictive, alpha: float) -> Forest:
    """Gather the numbers of a forest plot, with intervals by the result's own method."""
    check_probability("alpha", alpha)
    prepared = results._prepared
    half = critical_values(alpha) * standard_errors(prepared, "plot_forest")
    own = prepared.to_original(prepared.observed[0] + np.outer([0, -1, 1], half))
    pooled = _pooled(results, alpha) if share_one_mean(results) else None
    if pooled is None:
        prediction = results.get_prediction()
        fitted = [np.asarray(prediction.predicted_mean), *prediction.conf_int(alpha=alpha).T]
    else:
        fitted = pooled.tolist()[:3]
    names = ["estimate", "lower", "upper", "share", "weight"]
    names += ["fitted", "fitted_lower", "fitted_upper"]
    columns = dict(zip(names, [*own, *study_weights(results), *fitted], strict=True))
    return Forest(pd.DataFrame(columns, prepared.table.index), pooled)


def share_one_mean(results: ResultsBase, rows: Array | slice = slice(None)) -> bool:
    """Tell whether the model gives these studies the same mean, whatever the data are."""
    prepared = results._prepared
    design = prepared.equations.mean_design
    if design is None:
        columns = [prepared.table.columns[name] for name in prepared.inputs.mean_columns()]
    else:
        absent = {position for position, value in prepared.space.fixed if value == 0}
        columns = [x for k, x in enumerate(design.raw(prepared.table)) if k not in absent]
    return all(len(pd.unique(column[rows])) == 1 for column in columns)


def study_weights(results: Predictive) -> tuple[Array, Array]:
    """Return each row's percentage in a pooled estimate, and the family's weight of it."""
    prepared, theta = results._prepared, results._estimate.theta
    law = prepared.law
    own = prepared.equations.row_scales(prepared.table, theta)[0]
    random = prepared.equations.random_scales(prepared.table, theta)
    normal = prepared.equations.normal_scales(prepared.table, theta)
    shares = law.pooling_weights(prepared.problem, theta, own - normal, random + normal)
    owners = law.weighed(np.arange(len(shares)), prepared.unit_of_rows)
    return 100 * shares / shares.sum(), law.weights(prepared.problem, theta)[owners]


def _pooled(results: Predictive, alpha: float) -> pd.Series:
    """Predict for a new study that has no sampling error."""
    prepared, first = results._prepared, results._prepared.table.take(np.array([0])).columns
    row = _tau2_row(results)
    one_tau2 = row is not None
    varies = row is not None and (row[results._prepared.space.free].any() or _tau2(results, row))
    new = pd.DataFrame({name: first[name] for name in prepared.inputs.mean_columns()}, [0])
    for name in prepared.inputs.scale_columns([]) + prepared.grouping.design_columns:
        new[name] = 0.0 if one_tau2 else first[name]
    prediction = results.get_prediction(new)
    spread = prediction.conf_int(True, alpha)[0] if varies else [np.nan, np.nan]
    return pd.Series(
        [np.asarray(prediction.predicted_mean)[0], *prediction.conf_int(alpha=alpha)[0], *spread],
        ["estimate", "lower", "upper", "prediction_lower", "prediction_upper"],
    )


def _alone(results: Predictive, rows: Array) -> Predictive:
    """Fit the same model to some of the studies, by the same estimator and inference."""
    whole = results._prepared
    inference = replace(results._inference, use_t=results.use_t, plan=None)
    part = whole.on_subgroup(whole.table.take(rows))
    if inference.clusters is not None:
        clusters = np.empty(part.facts.units, dtype=int)
        clusters[part.unit_of_rows] = pd.factorize(inference.clusters[whole.unit_of_rows[rows]])[0]
        if not clusters.any():
            raise ValueError("All of them are in one cluster.")
        inference = replace(inference, clusters=clusters)
    ml = fitting.fit(part, None, "scoring", None, Settings().tol, {})
    if not ml.converged:
        raise NoSolutionError(ml.message)
    estimate = ml if results.estimator == "ml" else adjusted(part, ml, results.estimator)
    return type(results)(results.model._from_prepared(part), estimate, ml, inference)


def subtotal(results: Predictive, rows: Array, alpha: float, name: str) -> pd.Series | None:
    """Pool one subgroup on its own: ``estimate``, ``lower``, ``upper``, and any ``I2``.

    A single study gives None. So do studies that cannot be pooled, with a warning.
    """
    if len(rows) == 1:
        return None
    with gathered() as messages:
        try:
            fit = _alone(results, rows)
            found = _pooled(fit, alpha)[["estimate", "lower", "upper"]]
            found["I2"] = (between_studies(fit) or [np.nan, np.nan])[1]
        except (ValueError, NoSolutionError) as error:
            found, messages = None, {f"They have no subtotal. {error}": EllipticalWarning}
    for message, category in messages.items():
        warn(f"Of the {len(rows)} studies with {name}: {message}", category)
    return found
