"""The results class: the estimate, its adjustments, printing and saving."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from .. import _storage
from .._errors import AbsentSolutionError, NoSolutionError, check_choice, check_count, warn
from .._inference.covariance import Uncertainty
from .._solver import estimators
from .._typing import Array
from .diagnostics.components import Components
from .diagnostics.wild_rows import wild_row_notes
from .estimates.adjusted import adjusted, reduced, require_regular
from .estimates.reml import Restricted
from .plots.plot_methods import Plots
from .record import Estimate, Inference, Model
from .reports.assays import Assays
from .reports.report_methods import Reports
from .summary import content as summaries
from .summary.typesetting import Content, FrameReport, Report
from .tools.other_tools import OtherTools, register_with_stargazer


class EllipticalResults(Plots, Reports, Assays, Restricted, Components, OtherTools):
    """One estimate of an elliptical model, with all that follows from it.

    `EllipticalModel.fit` and each of the other estimators return a new and complete object of
    this class. Every quantity is at that object's own estimate. As in statsmodels, it comes
    inside a wrapper that labels its arrays. Ask for help on any method, as in
    ``help(res.derive)``.

    ===================  ======================================================================
    Other estimators     `bias_reduced`, `bias_corrected`, `reml`, `bias_table`
    Printing             `summary`, `summary2`
    Intervals            `conf_int`, `derive`, `cov_params`, `bootstrap`
    Tests                `t_test`, `f_test`, `wald_test`, `wald_test_terms`,
                         `t_test_pairwise`, `compare_lr_test`
    Trials               `marginal_means`, `anova`, `plot_marginal_means`
    Assays               `inverse_predict`, `effective_dose`
    Meta-analysis        `heterogeneity`, `plot_forest`, `plot_funnel`
    Prediction           `predict`, `get_prediction`, `simulate`
    The fitted scale     `scale_matrix`, `random_effects_sd`, `variance_explained`
    Diagnostics          `get_influence`, `plot_diagnostics`, `plot_profile`, `plot_shape`
    The fit in a figure  `plot_fit`, `plot_groups`, `plot_survival`
    Files and tools      `save`, `load`, `remove_data`, `to_marginaleffects`
    ===================  ======================================================================

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Estimates, standard errors, their ratio, and two-sided p-values. A variance
        or shape has no p-value, and a parameter on the boundary no standard error.
    estimator : {"ml", "bc", "br", "median", "reml"}
        Maximum likelihood, bias-corrected, bias-reduced, median bias-reduced or REML.
    inference : str
        How the intervals and p-values are made, as `fit` was told.
    family : Family
        The family, with an estimated shape set to its estimate.
    llf, aic, bic, aicc : float
        The criteria count every estimated parameter. BIC takes n as `nobs`, and AICc counts
        each value of several responses. A REML fit also has `llf_restricted`.
    scale : float
        The estimate of ``sigma2``, or 1 if the model has none. No covariance depends on it.
    edf : Series
        The effective degrees of freedom of each smooth, of which a straight line has 1.
    nobs : int
        The number of rows used.
    converged, at_boundary : bool
        Whether the solver converged, and whether some parameter is at an end of its range.
    mle_retvals : dict
        The solver's record: its iterations, last step and message, the kinds of start that
        ML tried (`starts_tried`) and the one that won (`best_start`).
    fittedvalues, resid : Series or DataFrame
        The location of each row, random effects aside, and the response less it.
        `resid_quantile` holds residuals that are standard normal if the model is right, and
        `resid_conditional` those of each row given the other rows of its group.
    random_effects, latent_covariates : DataFrame
        The predicted effects of the groups, and the predicted true values of predictors that
        were measured with error.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "loss ~ air_flow", sme.datasets.load("stackloss"), family=sme.StudentT(4))
    >>> res = model.fit(inference="rstar").bias_reduced("auto")
    >>> res.conf_int().loc["air_flow"].round(2).tolist()
    [0.88, 1.21]
    """

    #: What the summary said of single rows before the data were removed.
    _kept_row_notes: Sequence[str] = ()

    def _adjusted(
        self, estimator: str, maxiter: int = estimators.ADJUSTED_STEPS
    ) -> "EllipticalResultsWrapper":
        return self._at(adjusted(self._prepared, self._ml, estimator, maxiter))

    def _at(self, estimate: Estimate) -> "EllipticalResultsWrapper":
        inference = replace(self._inference, use_t=self.use_t)
        results = type(self)(self.model, estimate, self._ml, inference)
        results._warn_of_estimate(self)
        return EllipticalResultsWrapper(results)

    def _warn_of_estimate(self, earlier: "EllipticalResults | None" = None) -> None:
        """Give a subclass's warnings about this estimate, unless the `earlier` one gave them."""

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth, without the intercept.

        Each counts 1 for its line, even where ``s(x)`` and ``s(x, by=g)`` have one in common.
        """
        return pd.Series([], dtype=float, name="edf")

    def _derived_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that a summary shows after the parameters, by their headings."""
        return summaries.components(self)

    def bias_corrected(self) -> "EllipticalResultsWrapper":
        """Subtract the second-order bias from the ML estimate (Cox and Snell).

        The bias is removed from the parameters as reported: σ², not σ. An estimated
        shape is held at its estimate.

        Returns
        -------
        EllipticalResults

        Raises
        ------
        NoSolutionError
            If the ML fit did not converge or is on the boundary, or if the corrected
            estimate lies outside the parameter space.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> model.fit().bias_corrected().params.round(2).tolist()
        [-36.94, 5.07, 18.0]
        """
        return self._adjusted("bc")

    def bias_reduced(
        self, kind: str = "mean", maxiter: int = estimators.ADJUSTED_STEPS
    ) -> "EllipticalResultsWrapper":
        """Solve the score equations with an adjustment that removes bias.

        Parameters
        ----------
        kind : {"mean", "median", "auto"}, default "mean"
            "mean" is Firth's method. It equals `reml` in a normal mixed model or
            meta-analysis that has no correlation structure and no scale model.
            "median" makes each estimate as likely to be too high as too low, and does
            not depend on how a parameter is transformed. "auto", which is recommended, is
            "mean", or "median" where that has no solution or cannot be trusted, or `reml`
            where both fail; the summary then says why.
        maxiter : int, default 100
            The most steps to take from the ML estimate.

        Returns
        -------
        EllipticalResults

        Raises
        ------
        NoSolutionError
            If the ML fit did not converge, or no solution is found.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> model.fit().bias_reduced().params.round(2).tolist()
        [-36.94, 5.07, 18.08]
        >>> model.fit().bias_reduced("median").params.round(2).tolist()
        [-36.94, 5.07, 18.5]
        """
        check_choice("kind", kind, ("mean", "median", "auto"))
        check_count("maxiter", maxiter)
        if kind == "auto":
            return self._at(reduced(self._prepared, self._ml, maxiter))
        return self._adjusted("br" if kind == "mean" else "median", maxiter)

    def _working_bias(self) -> Array:
        require_regular(self._prepared, self._ml)
        if estimators.on_boundary(self._prepared.problem, self._ml.solution, shape=False)[0]:
            raise NoSolutionError(
                "The ML estimate is on the boundary, where the bias formula does not "
                "hold. Use bias_reduced('auto')."
            )
        return estimators.bias(self._prepared.problem, self._ml.theta)

    @property
    def bias(self) -> Array:
        """The estimated second-order bias of the ML estimate; 0 for a shape."""
        try:
            return self._prepared.space.basis[0] @ self._working_bias()[0]
        except NoSolutionError as error:  # so that hasattr and help() still work
            raise AbsentSolutionError(str(error)) from None

    def bias_table(self, median: bool = False) -> pd.DataFrame:
        """Set the estimators side by side, each with its standard errors.

        Parameters
        ----------
        median : bool, default False
            Whether to add median bias reduction.

        Returns
        -------
        DataFrame
            Columns ml, ml_se, bc, bc_se, br and br_se. An estimator that has no
            solution is left empty, with a warning.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> model.fit().bias_table().round(2)
                      ml  ml_se     bc  bc_se     br  br_se
        Intercept -36.94   3.25 -36.94   3.36 -36.94   3.37
        girth       5.07   0.24   5.07   0.25   5.07   0.25
        sigma2     16.91   4.30  18.00   4.57  18.08   4.59
        """
        columns = {}
        for name in ("ml", "bc", "br", "median")[: 3 + bool(median)]:
            try:
                if name == "ml":
                    result = type(self)(self.model, self._ml, self._ml, self._inference)
                else:
                    result = self._adjusted(name)._results
                columns[name], columns[f"{name}_se"] = result.params, result.bse
            except NoSolutionError as error:
                warn(f"The column {name!r} is left empty. {error}")
                columns[name] = columns[f"{name}_se"] = np.full(len(self.params), np.nan)
        return pd.DataFrame(columns, index=self._names)

    def _row_notes(self) -> list[str]:
        if not self._prepared.has_data:
            return list(self._kept_row_notes)
        return wild_row_notes(self, "jackknife" not in self._inference_name().lower())

    def _content(self, *arguments: Any) -> Content:
        return summaries.content(
            self, *arguments, tables=self._derived_tables(), row_notes=self._row_notes()
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the response's name, all parameters' names, and the title. `xname` may
            also be a dict from some of the names to new ones.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> summary = model.fit(inference="auto").summary()
        >>> "girth" in summary.as_text() and "girth" in summary.as_latex()
        True
        """
        return Report(self._content(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> FrameReport:
        """Return `summary` with its tables as DataFrames, and any `float_format`."""
        content = self._content(yname, xname, title, alpha)
        return FrameReport(replace(content, float_format=float_format))

    def remove_data(self) -> None:
        """Drop every row of data from this object, in place.

        Summaries, Wald inference and predictions for new rows keep working. Of any other
        method of inference, the p-values and 95% intervals of the parameters are kept. Other
        results, and the model that was fitted, keep their data.
        """
        self._kept, self._kept_row_notes = self._to_keep(), self._row_notes()
        self.model = self.model._without_data()
        self._inference = replace(self._inference, clusters=None)
        self._cache = {}
        self.__dict__.pop("bootstrap_results", None)

    def _describe(self, with_data: bool = True) -> dict[str, Any]:
        inference = replace(self._inference, use_t=self.use_t)
        results = {
            "estimate": self._estimate.describe(),
            "ml": self._ml.describe(),
            "inference": vars(inference if with_data else replace(inference, clusters=None)),
            "covariance": self._own_spread._asdict(),
            "kept": self._kept if with_data else self._to_keep(),
            "row_notes": [] if with_data and self._prepared.has_data else self._row_notes(),
            "df_inference": self.df_resid_inference,
            "names": self._names,
            "params": self.params,
        }
        return {"model": self.model._describe(with_data), "results": results}

    @classmethod
    def _restore(cls, model: Model, saved: Mapping[str, Any]) -> "EllipticalResults":
        estimate, ml = Estimate.restore(saved["estimate"]), Estimate.restore(saved["ml"])
        spread = Uncertainty(**saved["covariance"])
        results = cls(
            model, estimate, ml, Inference(**saved["inference"]), spread, saved.get("kept")
        )
        results.params, results.df_resid_inference = saved["params"], saved["df_inference"]
        results._cache, results._kept_row_notes = {}, saved.get("row_notes", ())
        return results

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results so that `load` opens them in this and every later release.

        Parameters
        ----------
        fname : str, path or binary file
            An existing file is replaced in one step, or else left as it was.
        remove_data : bool, default False
            Whether to leave the data out of the file. This object keeps them.

        Raises
        ------
        ValueError
            If the model uses something that a new process could not import.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> import io
        >>> model.fit().save(file := io.BytesIO())
        >>> sme.load(file).nobs
        31
        """
        _storage.write(self._describe(not remove_data), fname)

    @classmethod
    def load(cls, fname: Any) -> "EllipticalResultsWrapper":
        """Open saved results, as `statsmodels_elliptical.load` does."""
        return _storage.load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return _storage.reduce(self._describe())


class EllipticalResultsWrapper(LikelihoodResultsWrapper):
    """Labels the arrays of `EllipticalResults`, as statsmodels' wrappers do."""

    _wrap_attrs = {  # noqa: RUF012
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues", "bias"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the parameters, labelled if it is the whole matrix."""
        matrix = self._results.cov_params(*args, **kwargs)
        if args or kwargs.keys() & {"r_matrix", "column"}:
            return matrix
        return self._results.model.data.wrap_output(matrix, "cov")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results, as `EllipticalResults.save` does."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> "EllipticalResultsWrapper":
        """Open saved results."""
        return _storage.load(fname)

    def __setattr__(self, name: str, value: Any) -> None:
        # Otherwise `res.use_t = True` would change the wrapper and nothing else.
        target = self._results if name == "use_t" else self
        object.__setattr__(target, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        results = self._results
        name = estimators.ESTIMATORS[results.estimator].lower()
        return f"<EllipticalResults: {results.family!r}, {name}, {results.nobs} rows>"


populate_wrapper(EllipticalResultsWrapper, EllipticalResults)
EllipticalResultsWrapper.save.__doc__ = EllipticalResults.save.__doc__
register_with_stargazer(EllipticalResultsWrapper)
