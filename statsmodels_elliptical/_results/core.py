"""The numbers that every results object holds.

Nothing here is cached from another estimate, and the inherited quantities that would be
wrong, such as statsmodels' count of parameters, are replaced.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModelResults

from .._errors import AbsentError
from .._inference.auto import Auto
from .._inference.covariance import Uncertainty
from .._inference.method import Fit, Method, Options
from .._inference.registry import METHODS
from .._inference.wald.plain import Wald
from .._inference.wald.without_data import resume
from .._recipes.prepared import Prepared
from .._recipes.traits import traits_of
from .._typing import Array
from .criteria import criteria
from .record import COV_TYPES, Estimate, Inference, Model, covariance

_Found = TypeVar("_Found")


class ResultsBase(GenericLikelihoodModelResults):
    """Estimates, standard errors and criteria."""

    def __init__(
        self,
        model: Model,
        estimate: Estimate,
        ml: Estimate,
        inference: Inference,
        spread: Uncertainty | None = None,
        kept: dict[str, Any] | None = None,
    ) -> None:
        # The base constructor expects a finished statsmodels fit, so it is not called.
        self.model, self._estimate, self._ml, self._inference = model, estimate, ml, inference
        #: The covariance before any method of inference has adjusted it.
        self._own_spread = spread or covariance(self._prepared, estimate, inference)
        #: What a summary needs of the method, if the data that it needs have been removed.
        self._kept = kept
        self._cache: dict[Hashable, Any] = {}
        self.use_t, self.cov_type = inference.use_t, inference.cov_type
        self.inference, self._spread = inference.method, self._own_spread
        if kept is not None:
            self._spread = Uncertainty(**kept["covariance"])
        elif inference.method != "wald":
            self._spread = self._method.spread
        if inference.method == "auto" and isinstance(self._method, Auto):
            self._inference = replace(inference, plan=tuple(self._method.plan))
        self.params = self._prepared.space.reported(estimate.theta)[0] + estimate.refinement
        self.normalized_cov_params = self._spread.reported[0]
        self.estimator, self.converged = estimate.estimator, estimate.converged
        self.family = model.family.fitted(float(estimate.theta[0, -1]))
        if self.cov_type == "expected" and self._own_spread.observed:
            self.cov_type = "observed"  # as `default_uncertainty` has it for censored rows
        if inference.method == "jackknife" and ml.converged and not ml.perfect:
            self.cov_type = "jackknife"
        self.cov_kwds = {"description": f"Standard errors from the {COV_TYPES[self.cov_type]}."}
        self.df_model, self.k_constant = model.df_model, model.k_constant
        self.mle_settings = {"optimizer": estimate.method}
        self.mle_retvals = {
            "converged": estimate.converged,
            "iterations": int(estimate.solution.iterations[0]),
            "step": float(estimate.solution.step[0]),
            "method": estimate.method,
            "message": estimate.message,
            **(ml.search or {}),
        }

    @property
    def _prepared(self) -> Prepared:
        return self.model._prepared

    @property
    def _names(self) -> list[str]:
        return self._prepared.names

    @property
    def _kinds(self) -> list[str]:
        return self._prepared.kinds

    @property
    def _df(self) -> float:
        return self.df_resid_inference if self.use_t else np.inf

    def _remembered(self, key: Hashable, find: Callable[[], _Found]) -> _Found:
        """Compute a value once and cache it. `use_t` can be set in place, so it joins the key."""
        if (key := (key, self.use_t)) not in self._cache:
            self._cache[key] = find()
        return self._cache[key]

    def _twin(self) -> Self:
        """Return a shallow copy, which changes made to this object in place do not reach."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _fit(self) -> Fit:
        """Return this estimate as the methods of inference take it."""
        prepared, inference = self._prepared, self._inference
        return Fit(
            prepared.space,
            prepared.problem if prepared.has_data else None,
            replace(traits_of(prepared), df=self.df_resid_inference),
            self._estimate.estimator,
            self._estimate.solution,
            self._ml.solution,
            self._own_spread,
            Options(
                inference.cov_type,
                self._df,
                inference.reps,
                inference.rng,
                clusters=inference.clusters,
                plan=inference.plan,
            ),
        )

    def _basis(self, method: type[Method]) -> Estimate:
        """Return the fit that a method of inference builds on."""
        own = self._estimate.estimator == "reml" and not method.needs_ml
        return self._estimate if own else self._ml

    @property
    def _method(self) -> Method:
        """The method of inference; Wald's if the fit is not one that the others can build on."""

        def make() -> Method:
            method = METHODS[self._inference.method](self._fit())
            if (basis := self._basis(type(method))).perfect or not basis.converged:
                return Wald(self._fit())
            if self._kept is not None and isinstance(method.for_mean, Wald):
                resume(method.for_mean, self._kept.get("mean") or self._kept["student"])
            return method

        return self._remembered("method", make)

    def _by_row(self, values: Array) -> Any:
        """Label (outcomes, N) values with the user's index."""
        names, index = self._prepared.response.outcomes, self._prepared.table.index
        if len(values) == 1:
            return pd.Series(values[0], index) if self._prepared.labelled else values[0]
        return pd.DataFrame(values.T, index, names) if self._prepared.labelled else values.T

    @property
    def endog(self) -> Array | None:
        """The responses."""
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        """The design of a linear mean."""
        return self.model.exog

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._prepared.facts.nobs

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of mean parameters for each response."""
        return self._prepared.facts.df_resid

    @cached_property
    def df_resid_inference(self) -> int:
        """The degrees of freedom for `use_t`.

        It is `df_resid` for independent rows. For groups it is their number less the
        mean's columns that are constant within them, and for clusters one less than
        their number.
        """
        clusters = self._inference.clusters
        return self._prepared.facts.df_inference if clusters is None else int(clusters.max())

    @property
    def df_modelwc(self) -> int:
        """The number of estimated parameters."""
        return self._prepared.space.n_free

    @property
    def scale(self) -> float:
        """The estimate of ``sigma2``, or 1 if the model has no such parameter.

        `normalized_cov_params` is the whole covariance, and is not to be multiplied by it.
        """
        entries = zip(self._names, self._prepared.roles, self.params, strict=True)
        found = (value for name, role, value in entries if (name, role) == ("sigma2", "scale"))
        return float(next(found, 1.0))

    @property
    def at_boundary(self) -> bool:
        """Whether a variance is 0, a correlation is ±1 or another bound is reached."""
        return bool(self._spread.pinned.any())

    @property
    def llf(self) -> float:
        """The log-likelihood at this estimate."""
        return float(self._estimate.solution.loglike[0])

    def _criterion(self, name: str) -> float:
        return float(criteria(self.llf, self.df_modelwc, self._prepared)[name])

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self._criterion("bic")

    @property
    def aicc(self) -> float:
        """AIC corrected for a small sample, as by Hurvich and Tsai or by Bedrick and Tsai."""
        return self._criterion("aicc")

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return self._spread.errors[0]

    @property
    def tvalues(self) -> Array:
        """The estimates over their standard errors."""
        with np.errstate(all="ignore"):
            return self.params / self.bse

    def _over_free(self, matrix: Array) -> Array:
        """Invert a matrix over the parameters that have standard errors; NaN for the rest."""
        inverse, own = np.full(matrix.shape, np.nan), np.ix_(*[np.isfinite(self.bse)] * 2)
        inverse[own] = np.linalg.inv(matrix[own])
        return inverse

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        if self._prepared.facts.units <= np.isfinite(self.bse).sum():
            raise AbsentError("covjac needs more independent units than there are parameters.")
        return self._over_free(self.score_obsv.T @ self.score_obsv)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance, from the observed Hessian and the scores."""
        bread = self._over_free(self.hessv)
        half = np.nan_to_num(self.score_obsv) @ np.nan_to_num(bread)
        return np.where(np.isnan(bread), np.nan, half.T @ half)
