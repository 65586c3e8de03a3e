"""The statsmodels interface that all model classes share: the likelihood, `predict` and `fit`."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from .. import _storage
from .._engine.likelihood import Evaluation
from .._errors import listing
from .._formula import r_spellings
from .._formula.data.frames import own_copy
from .._formula.data.totals import warn_of_totals
from .._formula.scope import Scope
from .._recipes.prepared import Prepared
from .._recipes.recipe import Recipe
from .._results.estimates import fitting
from .._results.estimates.clusters import prepare_inference
from .._results.estimates.failures import refuse_invalid
from .._results.predictions import prediction, simulation
from .._results.results import EllipticalResultsWrapper
from .._results.smooths.smooth_results import results_class, with_curves
from .._typing import Array, Seed
from .keywords import refuse_in_fit
from .labelled import LabelledData


class ModelBase(GenericLikelihoodModel):
    """The likelihood, its derivatives and `fit`, for any recipe."""

    _formula_max_endog = None
    _prepared: Prepared

    @classmethod
    def _build(
        cls,
        kind: Callable[[dict[str, Any], Scope], Recipe],
        options: dict[str, Any],
        scope: Scope,
        missing: str,
        subset: Any,
    ) -> Self:
        """Build the model that a kind of recipe makes of these options and data."""
        scope.choose(subset)
        recipe = kind(r_spellings.with_dot_expanded(options, scope.source.frame.columns), scope)
        table = recipe.read(scope.source, missing, subset)
        warn_of_totals(scope.source, table, scope.rows)
        frame = scope.source.frame
        frame = frame if subset is None else frame.iloc[table.positions]
        return cls._from_prepared(Prepared.learn(recipe, table), frame)

    @classmethod
    def _from_prepared(cls, prepared: Prepared, frame: pd.DataFrame | None = None) -> Self:
        model = cls.__new__(cls)
        model._attach(prepared, frame)
        return model

    def _attach(self, prepared: Prepared, frame: pd.DataFrame | None = None) -> None:
        self._prepared = prepared
        recipe, names = prepared.recipe, prepared.names
        endog, exog = self._arrays() if prepared.has_data else (np.zeros(1), None)
        GenericLikelihoodModel.__init__(self, endog, hasconst=False)
        if prepared.labelled:
            self.data = LabelledData(endog, prepared.table.index if prepared.has_data else None)
        if not prepared.has_data:
            self.endog = self.data.endog = self.data.orig_endog = None
        self.exog = self.data.exog = exog
        self.family, self.nparams = recipe.family, len(names)
        outcomes = recipe.outcomes
        self.data.ynames = outcomes[0] if len(outcomes) == 1 else list(outcomes)
        self.data.xnames = list(names)
        design = recipe.mean_design
        self.data.design_info = self.data.model_spec = design and design.info
        self.k_constant = self.data.k_constant = int(
            design is not None and design.basis.spans_constant
        )
        k_mean = int((prepared.space.free & prepared.of_mean).sum())
        self.k_extra = prepared.space.n_free - k_mean
        self.df_model = max(k_mean - self.k_constant * len(outcomes), 0)
        if not recipe.options.get("bare_names"):
            self.formula = self.data.formula = recipe.options.get("formula")
        if frame is None and prepared.has_data:
            frame = pd.DataFrame(prepared.table.columns, prepared.table.index, copy=False)
        self.data.frame = None if frame is None else own_copy(frame)

    def _arrays(self) -> tuple[Array, Array | None]:
        prepared = self._prepared
        endog = prepared.to_original(prepared.observed[: len(prepared.recipe.outcomes)]).T
        design = prepared.recipe.mean_design
        return endog, None if design is None else design.raw(prepared.table).T

    def initialize(self) -> None:
        """Do nothing: the model is complete when it is built."""

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of mean parameters for each response."""
        return self._prepared.facts.df_resid

    @property
    def nobs(self) -> int:
        """The number of rows that are used."""
        return self._prepared.facts.nobs

    def _working(self, params: Any, keyword: str = "params") -> Array:
        """Return a user's parameter vector, dict or Series in working coordinates."""
        names = self._prepared.names
        if isinstance(params, Mapping) or (
            isinstance(params, pd.Series) and params.index.inferred_type == "string"
        ):
            if set(params.keys()) != set(names):
                raise ValueError(
                    f"{keyword} must name {listing(names, 30)}, but names "
                    f"{listing(params.keys(), 30)}."
                )
            params = [params[name] for name in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(
                f"{keyword} must hold {len(names)} values, for {listing(names, 30)}; it has "
                f"shape {values.shape}."
            )
        return self._prepared.space.working(values[None])

    def _evaluate(self, params: Any, order: int, what: Callable[[Evaluation], Array]) -> Array:
        with np.errstate(all="ignore"):
            return what(Evaluation(self._prepared.problem, self._working(params), order))[0]

    def _chain(self, params: Any) -> Array:
        """Return the derivative of the working coordinates in the reported ones."""
        space = self._prepared.space
        matrix, shape = space.inverse[0].copy(), space.is_shape
        matrix[shape, shape] = -(self._working(params)[0, shape] ** 2)
        return matrix

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood; minus infinity where Σ or μ is not valid.

        Parameters
        ----------
        params : array_like
            (p,) parameters, in the order of `exog_names`.
        """
        value = float(self._evaluate(params, 0, Evaluation.loglike))
        return -np.inf if np.isnan(value) else value

    def loglikeobs(self, params: Any) -> Array:
        """Return the log-likelihood of each independent unit: a row, or a group."""
        return self._evaluate(params, 0, Evaluation.loglikeobs)

    def nloglikeobs(self, params: Any) -> Array:
        """Return minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> Array:
        """Return the (p,) gradient of the log-likelihood."""
        return self._evaluate(params, 1, Evaluation.score) @ self._chain(params)

    def score_obs(self, params: Any) -> Array:
        """Return the (units, p) gradient for each independent unit."""
        return self._evaluate(params, 1, Evaluation.score_obs).T @ self._chain(params)

    def hessian(self, params: Any) -> Array:
        """Return the (p, p) observed second derivatives of the log-likelihood."""
        chain = self._chain(params)
        hessian = chain.T @ self._evaluate(params, 2, Evaluation.hessian) @ chain
        # A shape's working coordinate is its reciprocal, so the chain rule has a second term.
        for k in np.flatnonzero(self._prepared.space.is_shape):
            hessian[k, k] -= 2 * self.score(params)[k] * self._working(params)[0, k]
        return hessian

    def information(self, params: Any) -> Array:
        """Return the (p, p) expected information, or an approximation where it has no formula.

        Under ``tails="rows"``, and for censored rows that depend on each other, it is the
        information of a normal mixed model that resembles this one. With interval-censored rows
        it is the sum of the squared scores. Standard errors then come from `hessian`.
        """
        chain = self._chain(params)
        return chain.T @ self._evaluate(params, 1, Evaluation.information) @ chain

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Refuse: the Hessian is not of the form X'WX, since it covers the scale too."""
        raise ValueError("The Hessian covers the scale too, so it has no factor; use hessian().")

    def expandparams(self, params: Any) -> Array:
        """Return the parameters as they are: those that are fixed keep their places."""
        return np.asarray(params)

    reduceparams = expandparams

    def predict(
        self, params: Any, exog: Any = None, which: str = "location", level: str = "population"
    ) -> Array:
        """Predict at any parameters, as an array.

        Parameters
        ----------
        params : array_like
            (p,) parameters.
        exog : DataFrame or ndarray, optional
            New rows, or the design matrix of a linear mean; by default the fitted rows.
        which, level : str
            As in `EllipticalResults.predict`.
        """
        prepared, theta = with_curves(self._prepared, self._working(params))
        return np.asarray(prediction.predict(prepared, theta, exog, which, level))

    def simulate(self, params: Any, nsim: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draw responses at any parameters, as `EllipticalResults.simulate` does."""
        return simulation.simulate(*with_curves(self._prepared, self._valid(params)), nsim, rng)

    def _valid(self, params: Any) -> Array:
        theta = self._working(params)
        refuse_invalid(self._prepared, theta, "params", need_likelihood=False)
        return theta

    def fit(
        self,
        start_params: Any = None,
        method: str = "scoring",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        *,
        tol: float = 1e-8,
        cov_type: str = "expected",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        inference: str = "wald",
        inference_kwds: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> EllipticalResultsWrapper:
        """Fit by maximum likelihood.

        Parameters
        ----------
        start_params : array_like or dict, optional
            Starts for all parameters; by default they are found automatically.
        method : str, default "scoring"
            Or one of statsmodels' optimisers, such as "bfgs", "nm" or "newton".
            Scoring then polishes and checks what the optimiser finds.
        maxiter : int, optional
            The most steps from any one start; by default 300. If no start converges within it,
            the result is where the first one stopped.
        full_output : bool
            Accepted for statsmodels' sake; `mle_retvals` is always filled.
        disp : bool, default False
            Whether to print how the fit ended.
        tol : float, default 1e-8
            Stop when the next step is this many standard errors.
        cov_type : {"expected", "observed", "HC0", "cluster"}, default "expected"
            The source of standard errors, here and in the adjusted results.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column name or an array, and
            ``use_correction``, true by default. Rows with no label are dropped.
        use_t : bool, default False
            Whether Wald tests and intervals use t in place of the normal.
        inference : str, default "wald"
            How every p-value and interval of the result, and of its adjusted results, is
            made. "auto" chooses the cheapest method that holds its level for this model and
            size, and is recommended. The others are "satterthwaite", "kenward-roger",
            "knapp-hartung", "jackknife", "profile", "rstar" and "calibrated".
        inference_kwds : dict, optional
            For calibration, ``reps`` and ``rng``. By default a limit or a test of one restriction
            draws 1,999 data sets, or 7,999 for the upper limit of a variance in a small linear
            model, and fits only a few, mostly in the tail that matters. A joint test fits 999.
            With ``reps``, that many are drawn and all are fitted. Without ``rng`` the seed follows
            from the data, so that a summary prints the same twice. For the jackknife, ``groups``
            is a column or array of clusters, each of which is left out whole.
        **options
            Passed to a statsmodels optimiser.

        Returns
        -------
        EllipticalResults

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, with the likely cause.
        EllipticalWarning
            If it converged, but another start rose higher without converging.
        PerfectFitWarning
            If the mean reproduces the response.

        Raises
        ------
        ValueError
            If the start is invalid or the parameters are not identified.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> model.fit().params.round(2)
        Intercept   -36.94
        girth         5.07
        sigma2       16.91
        dtype: float64
        """
        refuse_in_fit(options)
        options.pop("skip_hessian", None)  # statsmodels' optimisers are always told to skip it
        model, choices = prepare_inference(
            self, cov_type, cov_kwds, use_t, inference, inference_kwds
        )
        start = None if start_params is None else model._working(start_params, "start_params")
        estimate = fitting.fit(model._prepared, start, method, maxiter, tol, options)
        if disp:
            print(f"{estimate.message} Log-likelihood {estimate.solution.loglike[0]:.6g}.")
        results = results_class(model._prepared)(model, estimate, estimate, choices)
        results._warn_of_estimate()
        return EllipticalResultsWrapper(results)

    def _describe(self, with_data: bool = True) -> dict[str, Any]:
        return {"class": type(self), "setup": self._prepared.describe(with_data)}

    def _without_data(self) -> Self:
        return self._from_prepared(Prepared.restore(self._prepared.describe(with_data=False)))

    @classmethod
    def _restore(cls, description: Mapping[str, Any]) -> Self:
        return cls._from_prepared(Prepared.restore(description["setup"]))

    def _restore_results(self, description: Mapping[str, Any]) -> EllipticalResultsWrapper:
        return EllipticalResultsWrapper(results_class(self._prepared)._restore(self, description))

    def __reduce__(self) -> tuple[Any, ...]:
        return _storage.reduce({"model": self._describe()})
