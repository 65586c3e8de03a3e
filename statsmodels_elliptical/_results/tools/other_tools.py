"""Handing a fit to marginaleffects and Stargazer, neither of which need be installed."""

import importlib.util
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._families import Normal
from ..hypotheses.bootstrapping import require_fit
from ..predictions.predictive import Predictive

if TYPE_CHECKING:
    from marginaleffects.classes import ModelAbstract


class OtherTools(Predictive):
    """The methods of the results that hand a fit to another package."""

    def to_marginaleffects(self) -> "ModelAbstract":
        """Return the fit in the form that the functions of marginaleffects take.

        They then predict the population's location through `predict`, so nonlinear
        means, splines, random effects and censoring all work. Their standard errors come
        from the delta method on `cov_params`.

        Returns
        -------
        marginaleffects.classes.ModelAbstract

        Raises
        ------
        ValueError
            If the model has several responses, or was built from functions.

        Examples
        --------
        >>> import marginaleffects  # doctest: +SKIP
        >>> res = sme.EllipticalModel.from_formula(
        ...     "Reaction ~ Days + (Days | Subject)", sme.datasets.load("sleepstudy")).fit()
        >>> slopes = marginaleffects.avg_slopes(res.to_marginaleffects())  # doctest: +SKIP
        """
        prepared = self._prepared
        if (count := len(prepared.response.outcomes)) > 1:
            raise ValueError(
                f"marginaleffects takes one response, and this model has {count}. "
                "Use get_prediction or derive."
            )
        if not prepared.inputs.predicts_new_rows:
            raise ValueError(
                "marginaleffects predicts for changed rows, which a model built from functions "
                "cannot do. Use derive, or write the model with from_expressions."
            )
        require_fit(self._estimate, "marginaleffects")
        if importlib.util.find_spec("marginaleffects") is None:
            raise ImportError('Install marginaleffects: pip install marginaleffects "polars<2".')
        from .marginal_effects import Adapter

        return Adapter(self)


def _stargazer_entries(wrapper: Any) -> dict[str, Any]:
    """Return what Stargazer prints of a fit. It would give stars to a NaN, so that becomes None."""

    def blank_if_nan(values: Any) -> pd.Series:
        return pd.Series([None if np.isnan(v) else v for v in values], names, dtype=object)

    results = wrapper._results
    names, prepared, limits = results._names, results._prepared, results.conf_int()
    plain = prepared.equations.ordinary and prepared.has_data and results.family == Normal()
    grouped = prepared.facts.units < prepared.facts.nobs
    return {
        "dependent_variable": ", ".join(prepared.response.outcomes),
        "cov_names": np.array(names),
        "cov_values": pd.Series(results.params, names),
        "cov_std_err": blank_if_nan(results.bse),
        "p_values": blank_if_nan(results.pvalues),
        "conf_int_low_values": blank_if_nan(limits[:, 0]),
        "conf_int_high_values": blank_if_nan(limits[:, 1]),
        "nobs": results.nobs,
        "ngroups": prepared.facts.units if grouped else None,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
        # The residuals' root mean square estimates σ only in ordinary least squares.
        "resid_std_err": np.sqrt((results.resid**2).sum() / results.df_resid) if plain else None,
        **dict.fromkeys(["r2", "r2_adj", "pseudo_r2", "f_statistic", "f_p_value"]),
    }


def register_with_stargazer(wrapper: type) -> None:
    """Tell Stargazer, if it is installed, how to read this class of results."""
    try:
        from stargazer.stargazer import register_class
    except ImportError:
        return
    register_class(wrapper, _stargazer_entries)
