"""The model class."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._families import Family
from .._formula.data.table import Source
from .._formula.scope import Scope, with_functions
from .._recipes import arguments
from .._recipes.arrays import array_formulas
from .._recipes.kinds.censored import recipe_for
from .._recipes.kinds.regression import Regression
from .._recipes.kinds.user_expressions import Expressions
from .._recipes.kinds.user_functions import Functions, units_as_source
from .._recipes.nonlinear_parameters import as_dict
from .._recipes.prepared import Prepared
from .._structures.correlation import Correlation
from .._typing import Array
from .base import ModelBase
from .keywords import explains_keywords


class EllipticalModel(ModelBase):
    """The general multivariate elliptical model.

    Independent units Yᵢ have location μᵢ(θ), scale matrix Σᵢ(θ) and a density from one
    elliptical family. Most models are built with `from_formula`; the constructor
    takes arrays, for a linear mean. A model's `exog_names` lists all its parameters, in order,
    and `family` holds its family.

    Parameters
    ----------
    endog : array_like
        (n,) responses, or (n, q) for several with an unstructured Σ.
    exog : array_like, optional
        (n, k) design. No intercept is added; by default it is a column of ones.
    family, scale_link, weights, known_var, groups, correlation, missing
        As in `from_formula`, with arrays in place of column names.
    scale : array_like, optional
        (n, j) design for the linked σ².
    exog_re : array_like, optional
        (n, r) design of the random effects; by default an intercept.
    known_cov, known_as, fixed, tails, integration
        As in `from_formula`.

    Examples
    --------
    >>> trees = sme.datasets.load("trees")
    >>> model = sme.EllipticalModel(trees.volume, trees[["girth"]].assign(const=1.0))
    >>> model.fit().params.round(2).to_dict()
    {'girth': 5.07, 'const': -36.94, 'sigma2': 16.91}
    """

    _regression: type[Regression] = Regression
    _takes_any_moments = True

    @explains_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        family: Family | str | None = None,
        *,
        scale: Any = None,
        scale_link: str = "log",
        weights: Any = None,
        known_var: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        correlation: Correlation | None = None,
        missing: str = "drop",
        known_cov: Any = None,
        known_as: str = "scale",
        fixed: Mapping[str, float] | None = None,
        tails: str = "unit",
        integration: str | None = None,
    ) -> None:
        designs = {"exog": exog, "scale": scale, "exog_re": exog_re}
        source, texts = array_formulas(endog, designs)
        options = arguments.regression_options(
            source,
            f"{texts['endog']} ~ {texts.get('exog', '1')}",
            family=family,
            scale=f"~ {texts['scale']}" if "scale" in texts else None,
            scale_link=scale_link,
            weights=weights,
            known_var=known_var,
            groups=groups,
            re_formula=texts.get("exog_re"),
            correlation=correlation,
            known_cov=known_cov,
            known_as=known_as,
            fixed=fixed,
            tails=tails,
            integration=integration,
        )
        recipe = self._regression(options | {"bare_names": True}, Scope(source, {}, True))
        labelled = any(isinstance(each, pd.Series | pd.DataFrame) for each in (endog, exog))
        self._attach(Prepared.learn(recipe, recipe.read(source, missing, None), labelled))

    @classmethod
    @explains_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        family: Family | str | None = None,
        start: Mapping[str, Any] | None = None,
        param_formulas: Mapping[str, str] | None = None,
        scale: str | None = None,
        scale_link: str = "log",
        weights: Any = None,
        known_var: Any = None,
        groups: Any = None,
        re_formula: str | None = None,
        correlation: Correlation | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
        random: str | None = None,
        known_cov: Any = None,
        known_as: str = "scale",
        fixed: Mapping[str, float] | None = None,
        tails: str = "unit",
        integration: str | None = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
    ) -> Self:
        """Build a model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"response ~ terms"``. A right side that uses the names in `start`, or calls
            a named curve such as ``SSlogis`` or ``LL4``, is an arithmetic expression.
            Any other is a patsy formula, which may hold smooths, ``s(x, k=10, by=None)``, and
            random terms such as ``(x | g)``. It may have ``y1 + y2`` on the left. For censored
            responses the left side is R's ``Surv(time, event)``,
            ``Surv(y, observed, type="left")`` or ``Surv(lower, upper, type="interval2")``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        family : Family or str, optional
            The law of the errors; by default the normal. The names are "normal",
            "cauchy", "logistic", "laplace", "t(4)" with any df, and "t(estimate)".
        start : dict, optional
            A starting value for each nonlinear parameter, or None to search for one.
        param_formulas : dict, optional
            A linear formula for any nonlinear parameter, as ``{"Vm": "~ state"}``.
        scale : str, optional
            ``"~ terms"`` for σ² through `scale_link`, or an expression for σ² in
            columns, the parameters in `start` and ``mu``, the row's location. With
            random effects, ``mu_group`` is the fitted value of the row's own group.
            By default one σ².
        scale_link : {"log", "identity", "sqrt"}, default "log"
            The function of σ² that a scale formula is linear in.
        weights, known_var : str or array_like, optional
            σ² is divided by the weight, and the known variance is then added.
        groups : str or array_like, optional
            The independent groups; ``"a/b"`` nests b in a. Alone, they get a random
            intercept. With a `correlation` they get only what `re_formula` gives.
        re_formula : str, optional
            The terms that have random effects, as ``"~ x"``.
        correlation : AR1, CAR1, ARMA, Toeplitz, Exchangeable, Unstructured or Spatial
            The correlation within the innermost groups. Without groups, all rows
            form one series.
        bounds : dict, optional
            (lower, upper) for parameters named in `start`; None is no bound.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows on which a term, a weight or a group has no value.
        eval_env : int or patsy.EvalEnvironment, default 0
            Where a patsy formula finds names that are not columns; 0 is the caller.
        random : str, optional
            The parameters of a nonlinear mean that vary by group, as
            ``"(lKa + lCl | Subject)"``. With ``||`` they are uncorrelated.
        known_cov : array_like or sparse matrix, optional
            A known covariance matrix with a row and a column for each row of `data`, or
            a list of its diagonal blocks. DataFrames are matched to the rows by their index.
            It is added to Σ in place of `known_var`, and may have no entry between two
            independent units.
        known_as : {"scale", "variance", "normal"}, default "scale"
            What the known variances and covariances are: parts of Σ; true variances, which are
            first converted to the family's scale; or the variances of normal errors. In the last
            case the family describes only the rest of each row, which is a study's true effect
            in a meta-analysis. The three agree under the normal family.
        fixed : dict, optional
            Values at which to hold parameters, by their reported names, as
            ``{"rho": 0.5}``. They are not counted in AIC.
        tails : {"unit", "rows"}, default "unit"
            What the family describes. With "unit", a group is one elliptical unit, and is
            discounted as a whole. With "rows", the random effects and any correlated process
            are normal and, given them, each row has its own error from the family, so that
            single rows are discounted. A correlation then needs ``nugget=True``.
        integration : {"quadrature", "propagation"}, optional
            How that normal part is integrated out, under ``tails="rows"`` or with censored rows.
            By default, quadrature for up to four effects on at most two nested levels, and
            otherwise expectation propagation, which is approximate but far quicker.
        functions : dict, optional
            Python functions that the formula and `scale` may call, by name. Each is given arrays
            with an entry for each row, of parameters as well as columns, and returns one. It
            must treat each row alone, and is differentiated numerically.

        Returns
        -------
        EllipticalModel

        Raises
        ------
        ValueError
            For bad input, naming the column, row or parameter.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula(
        ...     "Reaction ~ Days + (Days | Subject)", sme.datasets.load("sleepstudy"),
        ...     family=sme.StudentT(4))
        >>> model.exog_names[:3]
        ['Intercept', 'Days', 'Subject.Sigma[Intercept,Intercept]']
        """
        source = Source(data)
        options = arguments.regression_options(
            source,
            formula,
            family=family,
            start=start,
            param_formulas=param_formulas,
            scale=scale,
            scale_link=scale_link,
            weights=weights,
            known_var=known_var,
            groups=groups,
            re_formula=re_formula,
            correlation=correlation,
            bounds=bounds,
            random=random,
            known_cov=known_cov,
            known_as=known_as,
            fixed=fixed,
            tails=tails,
            integration=integration,
        )
        names = arguments.environment(eval_env, wrappers=1).namespace
        scope = Scope(source, with_functions(names, functions))
        return cls._build(recipe_for(formula, cls._regression), options, scope, missing, subset)

    @classmethod
    def _require_general_model(cls, name: str) -> None:
        if not cls._takes_any_moments:
            raise TypeError(f"{cls.__name__} is built from a formula; use EllipticalModel.{name}.")

    @classmethod
    @explains_keywords
    def from_expressions(
        cls,
        data: Any,
        mean: Mapping[str, str | float],
        scale: Sequence[Sequence[str | float | None]],
        start: Mapping[str, Any],
        *,
        family: Family | str | None = None,
        param_formulas: Mapping[str, str] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        missing: str = "drop",
        subset: Any = None,
        fixed: Mapping[str, float] | None = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
    ) -> Self:
        """Build any model of fixed dimension q from expressions.

        Parameters
        ----------
        data : DataFrame or dict
            One row for each unit.
        mean : dict
            For each of the q responses, an expression for its location.
        scale : list of list
            The q x q expressions of Σ. Those below the diagonal may be None.
        start : dict
            The parameters, in order, with their starts. One that stands only on the
            diagonal, as a term or a factor, is a variance and is kept from going
            below 0 unless `bounds` says otherwise.
        family, param_formulas, bounds, missing, subset, fixed, functions
            As in `from_formula`.

        Returns
        -------
        EllipticalModel

        Examples
        --------
        >>> model = sme.EllipticalModel.from_expressions(
        ...     sme.datasets.load("trees"), mean={"girth": "g", "height": "h"},
        ...     scale=[["c*g**2", "r*c*g*h"], [None, "c*h**2"]],
        ...     start={"g": 13, "h": 76, "c": 0.03, "r": 0})
        >>> model.fit().converged
        True
        """
        cls._require_general_model("from_expressions")
        options = arguments.general_options(family, start, bounds, fixed) | {
            "mean": as_dict("mean", mean),
            "scale": arguments.matrix_of_texts(scale, list(as_dict("mean", mean))),
            "param_formulas": as_dict("param_formulas", param_formulas),
        }
        names = arguments.environment(0, wrappers=1).namespace
        scope = Scope(Source(data), with_functions(names, functions))
        return cls._build(Expressions, options, scope, missing, subset)

    @classmethod
    @explains_keywords
    def from_functions(
        cls,
        endog: Any,
        mean: Callable[[Array], Any],
        scale: Callable[[Array], Any],
        start: Mapping[str, float | None] | Sequence[float],
        *,
        family: Family | str | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        mean_jac: Callable[[Array], Any] | None = None,
        scale_jac: Callable[[Array], Any] | None = None,
        mean_hess: Callable[[Array], Any] | None = None,
        scale_hess: Callable[[Array], Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Self:
        """Build any model from Python functions of the parameter vector.

        Each function takes θ, an array in the order of `start` that may also be
        indexed by name, and returns its values for all units at once.

        Parameters
        ----------
        endog : array_like or list of array_like
            (n,) or (n, q) responses, or n vectors of any lengths. None may be missing.
        mean : callable
            Returns the shape of `endog`, or (q,) if all units are alike.
        scale : callable
            Returns (n, q, q), or (q, q) if all units are alike, or a list of n
            matrices. With one response, (n,) or a number will do.
        start : dict or sequence
            The parameters with their starts. A sequence names them theta0, theta1, ...
        family, bounds, fixed
            As in `from_formula`. Give a variance the bounds (0, None), so that it may
            reach 0 and has a positive interval.
        mean_jac, scale_jac, mean_hess, scale_hess : callable, optional
            Exact derivatives, with one or two parameter axes last. They are checked
            against differences once. Those left out are found numerically.

        Returns
        -------
        EllipticalModel

        Examples
        --------
        >>> model = sme.EllipticalModel.from_functions(
        ...     [1.0, 2.0, 6.0], mean=lambda p: np.full(3, p["m"]), scale=lambda p: p["s"],
        ...     start={"m": 1, "s": 1}, bounds={"s": (0, None)})
        >>> model.fit().params.round(3).tolist()
        [3.0, 4.667]
        """
        cls._require_general_model("from_functions")
        functions = {
            "mean": mean,
            "scale": scale,
            "mean_jac": mean_jac,
            "scale_jac": scale_jac,
            "mean_hess": mean_hess,
            "scale_hess": scale_hess,
        }
        for keyword, function in functions.items():
            if not callable(function) and (function is not None or "_" not in keyword):
                raise ValueError(f"{keyword} must be a function of the parameter vector.")
        if not hasattr(start, "items"):
            start = {f"theta{k}": value for k, value in enumerate(np.ravel(start))}  # type: ignore[arg-type]
        source, responses, ragged = units_as_source(endog)
        options = arguments.general_options(family, start, bounds, fixed) | functions
        options |= {"responses": responses, "ragged": ragged}
        return cls._build(Functions, options, Scope(source, {}), "raise", None)
