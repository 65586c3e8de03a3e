"""How a result reaches its method of inference, and the tables that come back."""

from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from scipy import linalg

from .._errors import check_choice, check_probability, warn
from .._inference.choice import WALD_REPLICATES, wald_holds, wald_values
from .._inference.method import Fit, JointTest, Method, Test
from .._inference.naming import named
from .._inference.quantities import LinearQuantities, Quantities, Smooth, Values
from .._inference.registry import METHODS, simulation_options, student
from .._inference.resampling.jackknife import Jackknife
from .._inference.wald.from_reduced_fit import Reduced
from .._inference.wald.plain import Wald
from .._inference.wald.without_data import resume, state_of
from .._typing import Array, Mask, Seed
from .core import ResultsBase
from .estimates.expansion import Expansion
from .hypotheses.bootstrapping import require_fit
from .hypotheses.variance_functions import is_sum_of_variances

#: The alpha whose intervals are kept when the data are removed.
KEPT_ALPHA = 0.05
#: A restriction is redundant if less than this share of it lies outside the span of the others.
_REDUNDANT = 1e-10


class Inferences(ResultsBase):
    """The private methods through which every table, test and interval goes."""

    def _method_for(self, key: str | None, reps: int | None = None, rng: Seed = None) -> Method:
        """Return this result's own method, or another, with any other size of simulation."""
        if key in (None, self._inference.method) and reps is None and rng is None:
            if key not in (None, "wald"):
                require_fit(self._basis(METHODS[str(key)]), f"The method {key!r}")
            return self._method
        key = key or self._inference.method
        check_choice("method", key, METHODS)
        given = simulation_options(key, {"reps": reps, "rng": rng})
        if key != "wald":
            purpose = "A profile" if key == "profile" else f"The method {key!r}"
            require_fit(self._basis(METHODS[key]), purpose)
        fit = self._fit()
        changes: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        if METHODS[key].costly:  # asked for by name, the likelihood needs no covariance
            changes["cov_type"] = "expected"
        return METHODS[key](replace(fit, options=replace(fit.options, **changes)))

    @property
    def _is_plain(self) -> bool:
        """Whether inference is Wald's, with this result's own covariance and `use_t`."""
        return type(self._method) is Wald

    def _student(self) -> Wald:
        """Return the t method for intervals that hold the error of a new reading too."""

        def make() -> Wald:
            method = student(self._method)
            if self._kept is not None:
                resume(method, self._kept["student"])
            elif isinstance(method, Reduced) and self._needs_median(method.source):
                method = Reduced(method.fit)
                method.estimator = "median"
            return method

        return self._remembered("student", make)

    def _locates_by(self, method: Method) -> TypeGuard[Wald]:
        """Tell whether this method for the mean is a jackknife that `_student` does not use.

        A prediction then takes its confidence limits from this method, and not from `_student`.
        """
        return isinstance(method, Jackknife) and method is not self._student()

    def _needs_median(self, fit: Fit) -> bool:
        """Tell whether `bias_reduced("auto")` would replace this mean-reduced fit by the median."""
        if fit.estimator != "br":
            return False
        expansion = Expansion(self._prepared, self._ml.solution)
        sound = fit.solution.converged[0] and expansion.doubt("br", fit.solution) is None
        return not sound and bool(fit.by("median").solution.converged[0])

    def _covariance_of(self, left: Array, right: Array | None = None) -> Array:
        """Return the covariance of combinations; NaN if they use a parameter with no error."""
        right = left if right is None else right
        lacking = np.isnan(self.bse) & self._prepared.space.free
        spoilt = (np.where(side[..., lacking].any(axis=-1), np.nan, 0) for side in (left, right))
        with np.errstate(invalid="ignore"):
            return left @ np.nan_to_num(self.normalized_cov_params) @ right.T + np.add.outer(
                *spoilt
            )

    def _combinations(self, rows: Array) -> Quantities:
        """Return the quantities whose (k, p) coefficients are in the parameters as reported."""
        space, uses = self._prepared.space, rows != 0
        single = (uses.sum(axis=1) == 1) & (rows.sum(axis=1) > 0)
        first, ranged = uses.argmax(axis=1), np.array(self._kinds) != "free"
        own_kinds = np.array(self._kinds)[first]
        keeps_range = single & ((rows.sum(axis=1) == 1) | (own_kinds == "positive"))
        kinds = np.where(keeps_range, own_kinds, "free").tolist()
        for k in np.flatnonzero((uses & space.free & ranged).sum(axis=1) > 1):
            matrices = self._prepared.variance_matrices
            if is_sum_of_variances(rows[k], matrices) or is_sum_of_variances(-rows[k], matrices):
                kinds[k] = "sum"
        if (uses[~single] & ranged).any() or uses[:, space.is_shape].any():

            def function(params: Array, which: Array) -> Values:
                terms = np.where(uses[which], params, 0) * rows[which]  # a df can be infinite
                return Values(
                    terms.sum(axis=1), rows[which], np.zeros((*params.shape, len(ranged)))
                )

            return Smooth.of_reported(space, function, uses, kinds)
        edges = np.tile([-np.inf, np.inf], (len(rows), 1))
        own = LinearQuantities.parameters(space, self._kinds).edges[first[single]]
        edges[single] = own * rows[single].sum(axis=1, keepdims=True)
        return LinearQuantities(rows @ space.basis[0], uses, kinds, edges)

    def _table(
        self,
        quantities: Quantities,
        alpha: float | None,
        null: float | Array | None = 0.0,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Return estimate, se and df; limits unless `alpha` is None; a test unless `null` is."""
        names = ["estimate", "se", "df"] + ["lower", "upper"] * (alpha is not None)
        names += ["statistic", "pvalue"] * (null is not None)
        if alpha is not None:
            check_probability("alpha", alpha)
        if not len(quantities):
            return pd.DataFrame(columns=names, dtype=float)
        chosen = self._method_for(method)
        columns = [*chosen.estimates(quantities), chosen.df(quantities)]
        if alpha is not None:
            limits = chosen.limits(quantities, alpha)
            columns += [limits[:, :, 0], limits[:, :, 1]]
        if null is not None:
            test = chosen.test(quantities, np.broadcast_to(null, len(quantities)).astype(float))
            columns += [test.statistic, test.pvalue]
        table = pd.DataFrame(np.concatenate(columns).T, columns=names)
        lost = table.iloc[:, 3:].isna().any(axis=1) & (table["se"] > 0)
        _warn_of_gaps(chosen, quantities, lost.to_numpy())
        return table

    def _contrasts(
        self,
        rows: Array,
        alpha: float | None,
        null: float | Array | None = 0.0,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Return `_table` for (k, p) linear combinations of the parameters as reported."""
        return self._table(self._combinations(np.atleast_2d(rows)), alpha, null, method)

    def _joint(self, rows: Array, values: float | Array = 0.0) -> JointTest:
        """Test ``rows @ params = values`` for all (k, p) rows at once."""
        space, method = self._prepared.space, self._method
        rows = np.array(rows, dtype=float, ndmin=2)
        values = np.broadcast_to(values, len(rows)).astype(float)
        if (shape := (rows != 0) @ space.is_shape).any():
            if rows[shape, :-1].any() or not (values[shape] / rows[shape, -1] > 0).all():
                raise ValueError(
                    f"In a joint test, {self._names[-1]} can only be set to a positive number."
                )
            values[shape], rows[shape, -1] = rows[shape, -1] / values[shape], 1.0
        normals = rows @ space.basis[0]
        if not len(kept := _independent(rows[:, space.free])):
            raise ValueError("The hypothesis restricts no parameter that is estimated.")
        if len(kept) == 1 and not shape.any() and isinstance(rest := method.for_rest, Wald):
            single = self._combinations(rows[kept])
            if rest.inverts(single)[0]:  # so that it agrees with t_test
                statistic, df, pvalue = (x.item() for x in method.test(single, values[kept]))
                if not np.isnan(pvalue):
                    return JointTest(statistic**2, 1, df, pvalue)
        on_boundary = (rows[kept] != 0) @ self._spread.pinned[0]
        if on_boundary.any() and isinstance(method.for_rest, Wald):
            raise ValueError(
                "The hypothesis uses a parameter on the boundary, which has no standard error. "
                "Use compare_lr_test, or inference='calibrated'."
            )
        return method.joint(normals[kept], values[kept])

    def _parameter_limits(self, method: Method, alpha: float) -> Array:
        """Return (p, 2) limits, and warn of any that a search has lost."""
        limits = method.parameter_limits(alpha)[0]
        lost = np.isnan(limits).any(axis=1) & self._prepared.space.free
        _warn_of_gaps(method, method.parameters, lost)
        return limits

    def _own_limits(self, alpha: float) -> Array:
        if self._kept is not None and alpha == KEPT_ALPHA:
            return self._kept["limits"].copy()
        return self._remembered(alpha, lambda: self._parameter_limits(self._method, alpha)).copy()

    def _own_tests(self) -> Test:
        """Return each parameter's (p,) test against 0; NaN where 0 is not inside its range."""
        if self._kept is not None:
            return Test(*self._kept["tests"])
        return self._remembered("tests", self._tests_of_zero)

    def _tests_of_zero(self) -> Test:
        method = self._method
        testable = ~np.isin(self._kinds, ["positive", "proportion"]) & self._prepared.space.free
        if not self._is_plain:
            edges = method.parameters.edges
            testable &= (edges[:, 0] < 0) & (edges[:, 1] > 0)
        found, at = np.full((3, len(testable)), np.nan), np.flatnonzero(testable)
        if len(at):
            found[:, at] = np.array(method.test(method.parameters.take(at), np.zeros(len(at))))[
                :, 0
            ]
        _warn_of_gaps(method, method.parameters, testable & np.isnan(found[2]))
        return Test(*found)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values against 0; NaN where 0 is the edge of the range."""
        return self._own_tests().pvalue.copy()

    def _inference_name(self) -> str:
        """Return what a summary calls the method."""
        return self._method.name if self._kept is None else self._kept["name"]

    def _inference_notes(self) -> list[str]:
        """Return a summary's notes on the method. Ask after its intervals and tests."""
        if self._kept is not None:
            return list(self._kept["notes"])
        if not self._is_plain:
            return self._method.notes()
        if self._inference.method != "wald":
            return ["Without a converged ML fit, only Wald's intervals and p-values can be given."]
        traits, space = self._method.fit.traits, self._prepared.space
        exact = (
            self.use_t and self.estimator in ("br", "reml") and self._prepared.equations.ordinary
        )
        exact = exact and traits.linear_mean and not traits.family.heavy_tailed
        if (
            exact
            or not self.converged
            or self._estimate.perfect
            or wald_holds(traits, space.n_free)
        ):
            return []
        note = 'This sample is too small for Wald intervals: use fit(inference="auto").'
        if traits.replicates >= WALD_REPLICATES:
            note += f" With {space.n_free} parameters they need {wald_values(space.n_free):,} rows."
        return [note]

    def _to_keep(self) -> dict[str, Any] | None:
        """Return what a summary needs once the data are gone, if the method needs the data."""
        if self._kept is not None or self._is_plain:
            return self._kept
        mean = self._method.for_mean
        return {
            "limits": self._own_limits(KEPT_ALPHA),
            "tests": np.array(self._own_tests()),
            "student": state_of(self._student()),
            "mean": state_of(mean) if self._locates_by(mean) else None,
            "name": self._inference_name(),
            "notes": self._inference_notes(),
            "covariance": self._spread._asdict(),
        }


def _warn_of_gaps(method: Method, quantities: Quantities, lost: Mask) -> None:
    """Name the quantities for which the likelihood gave no limit or p-value."""
    if method.for_rest.costly and lost.any():
        remedy = ' With inference="auto", another method stands in.' * (method.key != "auto")
        warn(
            f"The profile of {named(method.fit, quantities, lost)} could not be followed far "
            f"enough, so a limit or p-value is left empty.{remedy}"
        )


def _independent(rows: Array) -> Array:
    """Return the positions, in order, of rows that span the same space as all of them."""
    sizes = np.abs(rows).max(axis=1, keepdims=True, initial=0)
    factor, order = linalg.qr((rows / np.where(sizes > 0, sizes, 1)).T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(factor)) > _REDUNDANT)])
