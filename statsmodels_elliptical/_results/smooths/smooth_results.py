"""The results of a model with smooths.

The parameters, the likelihood and the tests between models are those of the whole model, in which
the smooths are random effects. Whatever concerns the mean or the rows is answered by the results
given the curves.
"""

from collections.abc import Mapping
from dataclasses import asdict
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing, warn
from ..._inference.covariance import Uncertainty
from ..._inference.wald.satterthwaite import Satterthwaite
from ..._recipes.groups.smooths import SmoothGrouping
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..diagnostics.wild_rows import wild_row_notes
from ..record import Model
from ..results import EllipticalResults
from .coefficients import CurveCoefficients, curve_sensitivity
from .given_curves import GivenCurves, prepared_given

#: The methods and properties that the results given the curves answer.
GIVEN_CURVES = (
    "predict",
    "get_prediction",
    "fittedvalues",
    "resid",
    "resid_quantile",
    "resid_conditional",
    "random_effects",
    "random_effects_sd",
    "scale_matrix",
    "simulate",
    "get_influence",
    "marginal_means",
    "variance_explained",
    "inverse_predict",
    "effective_dose",
    "plot_fit",
    "plot_groups",
    "plot_marginal_means",
    "plot_survival",
    "plot_diagnostics",
    "plot_forest",
    "plot_funnel",
    "to_marginaleffects",
)
#: A curve is close to its limit when it uses this share of its penalised degrees of freedom. With
#: 10 knots, that warns of none of 20 curves with one sine wave, and of all 20 with three.
_CLOSE_TO_LIMIT = 0.9


class SmoothResults(EllipticalResults):
    """One estimate of a model with smooths; see `EllipticalResults`."""

    #: What the curves need of the data, once those have been removed.
    _kept_curves: dict[str, Any] | None = None

    @property
    def _grouping(self) -> SmoothGrouping:
        grouping = self._prepared.grouping
        assert isinstance(grouping, SmoothGrouping)
        return grouping

    def _extended(self, theta: Array, spread: Uncertainty) -> dict[str, Any]:
        found = self._coefficients(theta)
        return {"theta": found.theta, "covariance": found.covariance(spread.working[0])}

    def _coefficients(self, theta: Array) -> CurveCoefficients:
        return self._remembered(theta.tobytes(), lambda: CurveCoefficients(self._prepared, theta))

    @property
    def _curves(self) -> dict[str, Any]:
        """The extended parameters at this estimate, with their covariance and the edf."""
        if self._kept_curves is not None:
            return self._kept_curves["own"]
        theta = self._estimate.theta
        return self._extended(theta, self._spread) | {"edf": self._coefficients(theta).edf}

    @property
    def _curves_for_intervals(self) -> dict[str, Any]:
        """The extended parameters of the fit that t intervals are centred on, with their df."""
        if self._kept_curves is not None:
            kept = self._kept_curves["intervals"]
            return kept | {"df": self._df} if self._is_plain else kept
        method, sensitivity = self._student(), None
        theta = method.source.solution.theta
        if isinstance(method, Satterthwaite):
            sensitivity = curve_sensitivity(self._prepared, theta, method.sensitivity)._asdict()
        found = self._extended(theta, method.source.spread)
        return found | {"df": float(method.fit.options.df), "sensitivity": sensitivity}

    @property
    def _given_curves(self) -> GivenCurves:
        return self._remembered("given curves", lambda: GivenCurves(self._twin()))

    @property
    def edf(self) -> pd.Series:
        return pd.Series(self._curves["edf"], [t.name for t in self._grouping.curves], name="edf")

    def _limit_notes(self) -> list[str]:
        """Say which curves might bend more if they had more knots."""
        if not self.converged or self._estimate.perfect:
            return []
        close = [
            f"{term.name} ({edf:.1f} of {term.knots - 1})"
            for term, edf in zip(self._grouping.curves, self._curves["edf"], strict=True)
            if edf - 1 > _CLOSE_TO_LIMIT * (term.knots - 2) and term.distinct > term.knots
        ]
        if not close:
            return []
        return [
            f"The effective degrees of freedom are close to their limit for {', '.join(close)}, so "
            "the curve may be too stiff and its band too narrow. Refit with a larger k, such as "
            "twice as large, and see whether the curve changes."
        ]

    def _warn_of_estimate(self, earlier: EllipticalResults | None = None) -> None:
        if not (isinstance(earlier, SmoothResults) and earlier._limit_notes()):
            for note in self._limit_notes():
                warn(note)

    def _row_notes(self) -> list[str]:
        if not self._prepared.has_data:
            return super()._row_notes()
        return self._limit_notes() + wild_row_notes(self._given_curves, offer_jackknife=False)

    def _derived_tables(self) -> dict[str, pd.DataFrame]:
        limits = [term.knots - 1 for term in self._grouping.curves]
        table = pd.DataFrame({"edf": self.edf, "limit": np.array(limits, dtype=float)})
        return {"Smooth terms": table} | self._given_curves._derived_tables()

    def anova(self, typ: int | str = 3) -> pd.DataFrame:
        table, formula = super().anova(typ), self._grouping.formula
        smooths = [call.label for call in formula.calls]
        warn(
            f"anova leaves {listing(smooths)} untested, since the test that a smooth is flat is on "
            "the boundary. Use compare_lr_test, against a line or against the model without it."
        )
        lines = {frozenset(term.factors) for term in formula.lines}
        left_out = [t.name() for t in formula.linear.terms if frozenset(t.factors) in lines]
        kept = [name for name in table.index if name not in left_out]
        table = table.reindex(pd.Index([*kept, *smooths], name=table.index.name))
        counts = [formula.size(call) for call in formula.calls]
        return table.assign(df_num=[*table.df_num[kept].astype(int), *counts])

    def heterogeneity(self, alpha: float = 0.05) -> pd.Series:
        raise ValueError(
            "With a smooth, the number of the mean's parameters is estimated, so Cochran's Q and "
            "the interval that inverts it have no known law. With known variances, sigma2 is the "
            "variance between studies. Or use cr(x, df=4, constraints='center') in place of s(x)."
        )

    def _curves_to_keep(self) -> dict[str, Any]:
        if self._kept_curves is not None:
            return self._kept_curves
        facts = asdict(self._given_curves._prepared.facts)
        return {"own": self._curves | {"facts": facts}, "intervals": self._curves_for_intervals}

    def remove_data(self) -> None:
        kept = self._curves_to_keep()
        super().remove_data()
        self._kept_curves = kept

    def _describe(self, with_data: bool = True) -> dict[str, Any]:
        description = super()._describe(with_data)
        description["results"]["curves"] = (
            self._kept_curves if with_data else self._curves_to_keep()
        )
        return description

    @classmethod
    def _restore(cls, model: Model, saved: Mapping[str, Any]) -> EllipticalResults:
        results = super()._restore(model, saved)
        assert isinstance(results, SmoothResults)
        results._kept_curves = saved["curves"]
        return results


def _answered_given_curves(name: str) -> Any:
    """Return a method or property that hands its work to the results given the curves."""
    original = getattr(EllipticalResults, name)
    if isinstance(original, property):
        return property(lambda self: getattr(self._given_curves, name), doc=original.__doc__)

    @wraps(original)
    def method(self: SmoothResults, *arguments: Any, **keywords: Any) -> Any:
        return getattr(self._given_curves, name)(*arguments, **keywords)

    return method


for _name in GIVEN_CURVES:
    setattr(SmoothResults, _name, _answered_given_curves(_name))


def results_class(prepared: Prepared) -> type[EllipticalResults]:
    """Return the class of a model's results."""
    smooth = isinstance(prepared.grouping, SmoothGrouping)
    return SmoothResults if smooth else EllipticalResults


def with_curves(prepared: Prepared, theta: Array) -> tuple[Prepared, Array]:
    """Return a model and a (1, p) θ that predict as these do, with any curves that θ gives."""
    if results_class(prepared) is EllipticalResults:
        return prepared, theta
    extended = CurveCoefficients(prepared, theta).theta
    return prepared_given(prepared, extended), extended
