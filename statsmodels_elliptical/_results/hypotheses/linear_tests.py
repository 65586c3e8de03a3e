"""Tests of linear hypotheses, with statsmodels' names and arguments."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ..._errors import listing, warn
from ..._formula import syntax
from ..._formula.data.table import Source
from ..._inference.method import JointTest, TooManyRestrictionsError
from ..._inference.wald.plain import Wald, f_test
from ..._typing import Array, Mask
from ..inferences import Inferences


class _Contrasts(ContrastResults):
    """Tests of single contrasts, whose p-values and limits come from the result's method."""

    def __init__(self, table: pd.DataFrame, limits: Callable[[float], pd.DataFrame]) -> None:
        effect, sd, df, statistic, pvalue = table.to_numpy().T
        if np.isinf(df).all():
            super().__init__(effect=effect, sd=sd, statistic=statistic, distribution="norm")
        else:
            super().__init__(effect=effect, sd=sd, t=statistic, df_denom=df)
        self.df_denom = float(df[0]) if len(df) == 1 else df
        self.pvalue, self._limits = np.squeeze(pvalue), limits

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._limits(alpha)[["lower", "upper"]].to_numpy()


class _Calibrated(ContrastResults):
    """A test whose p-value was simulated, and so is not that of chi-squared or F."""

    def summary(self, *args: Any, **keywords: Any) -> str:
        return f"<Calibrated test: statistic={self.statistic}, p-value={self.pvalue}>"


def _as_contrast(found: JointTest, use_f: bool | None) -> ContrastResults:
    """Present a joint test as statsmodels does, under the name of the law that gave its p-value."""
    statistic, df_num, df_denom, pvalue = found
    by_chi_squared = f_test(statistic, df_num, np.inf).pvalue
    simulated = np.isinf(df_denom) and not np.isclose(pvalue, by_chi_squared, equal_nan=True)
    kind = _Calibrated if simulated else ContrastResults
    if use_f or (use_f is None and np.isfinite(df_denom)):
        test = kind(F=statistic, df_denom=df_denom, df_num=df_num)
    else:
        test = kind(
            statistic=statistic * df_num, df_denom=df_num, distribution="chi2", dist_args=(df_num,)
        )
        pvalue = pvalue if simulated else by_chi_squared
    test.pvalue = np.float64(pvalue)
    if simulated:
        test.distribution = "calibrated"
    return test


class _Terms(WaldTestResults):
    """Tests of terms, printed with a `note` on what a term within an interaction means."""

    note = ""

    def __str__(self) -> str:
        return f"{super().__str__()}\n{self.note}".rstrip()


def _note_on_levels(terms: Sequence[str]) -> str:
    """Return a note on the terms that are part of an interaction, or "" if there are none."""
    factors = {name: set(syntax.split(name, ":")) for name in terms}
    inner = [name for name, own in factors.items() if any(own < each for each in factors.values())]
    if not inner:
        return ""
    return (
        f"Each of {listing(inner)} is part of an interaction, so it is tested where the other "
        "variables of that interaction are 0 or, with the default coding, at their reference "
        "level. For its effect averaged over their levels, use anova(typ=3)."
    )


class LinearTests(Inferences):
    """The methods of the results that test linear hypotheses."""

    def _in_order(self, values: Any, keyword: str, axes: Sequence[int] = (-1,)) -> Any:
        """Order a Series or DataFrame by the parameters' names, where those label these axes."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        for axis in axes:
            labels, names = list(values.axes[axis]), self._names
            if len(labels) == len(names) and {*labels} == {*names}:
                values = values.reindex(names, axis=axis % values.ndim)
            elif any(label in names and names.index(label) != k for k, label in enumerate(labels)):
                raise ValueError(
                    f"{keyword} is labelled {listing(labels)}, and needs each parameter once: "
                    f"{listing(self._names, 30)}."
                )
        return values.to_numpy()

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array]:
        if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
            rows, values = r_matrix
            if isinstance(rows, pd.DataFrame) and isinstance(values, pd.Series):
                values = Source(rows).aligned("The hypothesis's values", values)
            r_matrix = self._in_order(rows, "r_matrix"), values
        r_matrix = self._in_order(r_matrix, "r_matrix")
        try:
            found = patsy.DesignInfo(self._names).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error.message}. The parameters are "
                f"{listing(self._names, 30)}."
            ) from None
        return found.coefs, found.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, with statsmodels' arguments.

        The tests and intervals are those of this result's `inference`, and ``df_denom`` holds
        each contrast's own degrees of freedom. Giving `cov_p` or `use_t` asks for Wald's.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula(
        ...     "Reaction ~ Days + (Days | Subject)", sme.datasets.load("sleepstudy"))
        >>> test = model.fit(inference="satterthwaite").reml().t_test("Days = 10")
        >>> print(f"{test.df_denom:.1f} {test.pvalue:.3f}")
        17.0 0.766
        """
        (rows, values), cov_p = self._constraints(r_matrix), self._in_order(cov_p, "cov_p", (0, 1))
        if self._is_plain or cov_p is not None or use_t is not None:
            test = super(LinearTests, self._finite()).t_test((rows, values), cov_p, use_t)
            infinite = rows[:, np.isinf(self.params)].sum(axis=1)
            test.effect = np.where(infinite == 0, test.effect, np.copysign(np.inf, infinite))
            if (held := self._is_held(rows)).any():
                for name in ("sd", "tvalue", "statistic", "pvalue"):
                    own = getattr(test, name)
                    setattr(test, name, np.where(held.reshape(np.shape(own)), np.nan, own))
                if hasattr(test, "df_denom") and held.all():
                    test.df_denom = np.inf
            return test
        twin = self._twin()  # so that a later remove_data() leaves these tests whole
        table = self._contrasts(rows, None, values[:, 0])
        return _Contrasts(table, lambda alpha: twin._contrasts(rows, alpha, None))

    def _is_held(self, rows: Array) -> Mask:
        """Mark the (k, p) combinations of parameters that `fixed=` holds, which have no test."""
        used = rows != 0
        return used.any(axis=1) & ~(used @ self._prepared.space.free)

    def _finite(self) -> "LinearTests":
        """Return a copy with 0 for an infinite parameter, such as t's df, since 0 × inf is NaN."""
        twin = self._twin()
        twin.params = np.where(np.isinf(self.params), 0, self.params)
        return twin

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, with statsmodels' arguments.

        The test is that of this result's `inference`: an F test with its own degrees of freedom,
        or a likelihood ratio. r* has no form for several restrictions, so these are calibrated.
        Giving `cov_p`, `invcov` or `df_constraints` asks for Wald's test. With ``use_f=False``
        an F statistic is restated as chi-squared and referred to that law, as in statsmodels.

        Examples
        --------
        >>> model = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees"))
        >>> test = model.fit(inference="auto").wald_test("Intercept = -37, girth = 5")
        >>> print(f"{test.statistic:.2f} {test.df_denom:.0f} {test.pvalue:.3f}")
        0.78 29 0.470
        """
        (R, q), cov_p = self._constraints(r_matrix), self._in_order(cov_p, "cov_p", (0, 1))
        denied = self._is_held(R) & ~np.isclose(R @ self._finite().params, q[:, 0], atol=0)
        if denied.any():
            names = listing(np.array(self._names)[R[denied].any(axis=0)].tolist())
            raise ValueError(
                f"The hypothesis gives {names} another value than fixed= holds it at. Leave that "
                "restriction out, or estimate the parameter."
            )
        if invcov is None and not self._is_held(R).all():
            R, q = R[~self._is_held(R)], q[~self._is_held(R)]
        if not self._is_plain and cov_p is None and invcov is None and df_constraints is None:
            return _as_contrast(self._joint(R, q[:, 0]), use_f)
        if invcov is None:
            # Unscaled, the pseudo-inverse would drop a parameter that is in small units.
            errors = np.sqrt(np.diag(self.cov_params(R, cov_p=cov_p)))[:, None]
            if np.isnan(errors).any():
                raise ValueError(
                    "The hypothesis uses a parameter on the boundary, which has no "
                    "standard error. Use compare_lr_test."
                )
            errors = np.where(errors > 0, errors, 1.0)
            R, q = R / errors, q / errors
        inherited: Any = super(LinearTests, self._finite())
        return inherited.wald_test((R, q), cov_p, invcov, use_f, df_constraints, scalar=scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Return `wald_test` with its statistic in the form of an F."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the mean, of the parameters' formulas and of the scale.

        A term is tested by setting its own coefficients to 0. If it is part of an interaction,
        that is a test at the reference level of the other factors, and a warning and the result's
        ``note`` say so. `anova` tests the effect averaged over their levels.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further named hypotheses.
        combine_terms : list of str, optional
            For each string, test together all terms whose name holds it.
        scalar : bool, default True
            Whether statistics are floats.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        free = self._prepared.space.free
        covered = {position for at in self._prepared.terms.values() for position in at}
        terms = {name: tuple(k for k in at if free[k]) for name, at in self._prepared.terms.items()}
        testable = np.isfinite(self.bse) & ~np.isin(self._kinds, ["positive", "proportion"])
        terms |= {
            self._names[k]: (k,) for k in np.flatnonzero(testable).tolist() if k not in covered
        }
        terms = dict(sorted(terms.items(), key=lambda item: item[1]))
        eye = np.eye(len(self.params))
        tests = [(name, eye[list(at)]) for name, at in terms.items() if len(at) > skip_single]
        for part in combine_terms or ():
            rows = [k for name, at in terms.items() if part in name for k in at]
            if not rows:
                raise ValueError(f"No term holds {part!r}; the terms are {listing(terms, 30)}.")
            tests.append((part, eye[rows]))
        tests += extra_constraints or []
        use_f = self.use_t if self._is_plain else isinstance(self._method.for_mean, Wald)
        table, simulated = [], False
        for name, hypothesis in tests:
            try:
                test = self.wald_test(hypothesis, use_f=use_f, scalar=scalar)
            except TooManyRestrictionsError as error:
                warn(f"The test of {name!r} is left as NaN. {error}")
                table.append([np.nan, np.nan, len(self._constraints(hypothesis)[0]), np.nan])
                continue
            df = [int(test.df_num), test.df_denom] if use_f else [int(test.df_denom)]
            simulated |= isinstance(test, _Calibrated)
            table.append([test.statistic, float(test.pvalue), *df])
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_f]
        frame = pd.DataFrame(table, [name for name, _ in tests], columns)
        result = _Terms(None, "F" if use_f else "chi2", None, table=frame)
        result.note = _note_on_levels(list(self._prepared.terms))
        if result.note:
            warn(result.note)
        if simulated:
            result.note = (
                f"The p-values of likelihood ratios are calibrated. {result.note}".rstrip()
            )
        return result

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare all pairs of levels of a factor in a linear mean, as statsmodels does."""
        prepared = self._prepared
        design = prepared.equations.mean_design
        if (
            design is None
            or len(prepared.response.outcomes) > 1
            or term_name not in design.info.term_names
        ):
            raise ValueError(
                f"{term_name!r} must be a term of a linear mean with one response. For "
                "any other contrast, use t_test."
            )
        return _pairwise(self, design.info, term_name, method, alpha, factor_labels)


def _pairwise(
    results: "LinearTests",
    info: patsy.DesignInfo,
    term_name: str,
    method: Any,
    alpha: float,
    labels: Any,
) -> MultiCompResult:
    """Test the differences between all levels of one factor."""
    term = info.terms[info.term_names.index(term_name)]
    (subterm, *others) = info.term_codings[term]
    if others or len(term.factors) != 1 or not subterm.contrast_matrices:
        raise ValueError(f"{term_name!r} must be the main effect of one factor.")
    levels = info.factor_infos[term.factors[0]].categories
    labels = list(levels if labels is None else labels)
    if len(labels) != len(levels):
        raise ValueError(f"factor_labels must name the {len(levels)} levels.")
    coding = subterm.contrast_matrices[term.factors[0]].matrix
    pairs = list(itertools.combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(results.params)))
    contrasts[:, info.term_slices[term]] = [coding[j] - coding[i] for i, j in pairs]
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    frame = t_test_multi(results, contrasts, method, alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
