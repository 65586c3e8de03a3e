"""The model class that marginaleffects calls. Importing this file imports that package.

Given plain statsmodels results, marginaleffects evaluates the formula afresh with patsy,
which knows no nonlinear means or random effects and moves a spline's knots. This class
sends its rows through the fitted recipe instead.
"""

from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault

from ..._formula.syntax import shown
from ..._typing import Array
from ..predictions.predictive import Predictive
from ..user_columns import factor_columns, fitted_frame, is_numeric

#: marginaleffects refuses data that have a column with the name of one of its own.
_RESERVED = {"rowid", "type", "group", "estimate", "std_error", "p_value", "s_value"}
_RESERVED |= {"conf_low", "conf_high", "term", "contrast", "statistic"}


def _as_polars(name: str, values: Any, is_factor: bool) -> pl.Series:
    """Convert a column; the factors of marginaleffects are Enums, whose levels are text."""
    if not is_factor:
        plain = isinstance(values.dtype, np.dtype)
        numbers = np.asarray(values) if plain else values.to_numpy(float, na_value=np.nan)
        return pl.Series(name, numbers, nan_to_null=True)
    if values.dtype == object:  # which may hold anything, lists too
        values = values.map(str, na_action="ignore")
    factor = pd.Categorical(values).remove_unused_categories()
    levels = [str(level) for level in factor.categories]
    return pl.Series(name, [levels[k] if k >= 0 else None for k in factor.codes], pl.Enum(levels))


class Adapter(ModelAbstract):
    """A fit with one response, whose coefficients are the parameters of the mean."""

    def __init__(self, results: Predictive) -> None:
        prepared = results._prepared
        table = prepared.table
        self._mean = np.flatnonzero(prepared.of_mean)
        self._predictors = {
            shown(name): table.columns[name] for name in prepared.inputs.mean_columns()
        }
        factors = {shown(name) for name in factor_columns(prepared)}
        #: For each factor, its levels as they were in the data, by their text.
        self._levels = {
            name: {str(level): level for level in pd.Categorical(values).categories}
            for name, values in self._predictors.items()
            if name in factors and values.dtype != bool
        }
        response = shown(prepared.response.outcomes[0])
        others = {
            response: prepared.to_original(prepared.observed[0]),
            **fitted_frame(results.model),
        }
        columns = [
            _as_polars(str(name), values, not is_numeric(values) and values.dtype != bool)
            for name, values in others.items()
            if name not in _RESERVED and name not in self._predictors
        ]
        columns += [_as_polars(n, v, n in self._levels) for n, v in self._predictors.items()]
        vault = ModelVault(
            coef=results.params[self._mean],
            coefnames=np.array(prepared.names)[self._mean],
            formula="~ " + " + ".join(["1", *(f"`{name}`" for name in self._predictors)]),
            modeldata=pl.DataFrame(columns),
            package="statsmodels_elliptical",
            # A parameter that is held, or at a bound, counts as known.
            vcov=np.nan_to_num(results.cov_params()[np.ix_(self._mean, self._mean)]),
            variable_names=[response, *self._predictors],
        )
        super().__init__(results, vault)
        #: The df of the t distribution behind its intervals and p-values.
        self.df_resid = results._df or np.inf

    def find_predictors(self) -> list[str] | None:
        return list(self._predictors) or None  # marginaleffects fails on an empty list

    def get_df(self) -> int:
        return self.model.df_resid_inference

    def get_vcov(self, vcov: bool | str = True) -> Array | None:
        if not isinstance(vcov, bool):
            raise ValueError(
                f"vcov={vcov!r} is not available here. Choose the standard errors when "
                "fitting, as in fit(cov_type='HC0')."
            )
        return self.vault.vcov if vcov else None

    def get_exog(self, newdata: pl.DataFrame) -> pd.DataFrame:
        frame = pd.DataFrame(index=pd.RangeIndex(newdata.height))
        for name in self._predictors:
            values = newdata[name].to_numpy()
            if name in self._levels:
                values = [self._levels[name].get(str(value), value) for value in values]
            frame[name] = values
        return frame

    def get_predict(self, params: Array, newdata: pd.DataFrame) -> pl.DataFrame:
        whole = self.model.params.copy()
        whole[self._mean] = params
        rows = np.arange(len(newdata), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": self.model.model.predict(whole, newdata)})
