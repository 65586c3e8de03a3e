"""The results of the model given its fitted curves.

Given its curves, a model with smooths is an ordinary regression whose mean has the splines'
columns. Its units are the rows or the groups again, and its covariance is the joint one of the
parameters and the curves. So every report on the mean, or on the rows, works on it unchanged.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._inference.covariance import Uncertainty
from ..._inference.method import Fit, Method, delta_method
from ..._inference.quantities import Quantities
from ..._inference.wald.plain import Wald
from ..._inference.wald.sensitivity import Sensitivity
from ..._recipes.groups.smooths import described_given_curves
from ..._recipes.prepared import Facts, Prepared
from ..._solver.solution import Solution, Status
from ..._typing import Array
from ..record import Inference
from ..results import EllipticalResults
from .curve_influence import CurveInfluence


def prepared_given(whole: Prepared, theta: Array, facts: dict[str, Any] | None = None) -> Prepared:
    """Return the model whose curves are held at these (1, p) extended parameters.

    Its `facts` must be given if the data have been removed.
    """
    prepared = Prepared.restore(described_given_curves(whole.describe(), theta[0]))
    del prepared.facts  # those of the whole model, in which all rows are one unit
    if facts is not None:
        prepared.facts = Facts(**facts)
    return prepared


class _CurveWald(Wald):
    """Wald inference on the extended parameters, with any degrees of freedom of the whole model."""

    def __init__(self, fit: Fit, source: Fit, sensitivity: Sensitivity | None) -> None:
        super().__init__(fit)
        self.source, self._sensitivity = source, sensitivity

    def estimates(self, quantities: Quantities) -> tuple[Array, Array]:
        if quantities.is_linear:
            return super().estimates(quantities)
        # A quantile is shown as `predict` gives it, wherever its interval is centred.
        return delta_method(quantities, self.fit, self.fit.spread)

    def degrees(self, gradients: Array) -> Array:
        if self._sensitivity is None:
            return super().degrees(gradients)
        return self._sensitivity.df(gradients)


class GivenCurves(EllipticalResults):
    """The results given the curves of `whole`, a `SmoothResults`."""

    def __init__(self, whole: Any) -> None:
        self._whole, own = whole, whole._curves
        prepared = prepared_given(whole._prepared, own["theta"], own.get("facts"))
        self.model = whole.model._from_prepared(prepared, whole.model.data.frame)
        solution, spread = self._at_extended(own)
        # Any refit of this model is by maximum likelihood, which every family has.
        estimate = replace(whole._estimate, estimator="ml", solution=solution, refinement=0.0)
        super().__init__(self.model, estimate, estimate, Inference(use_t=whole.use_t), spread)
        self.estimator, self.df_resid_inference = whole.estimator, whole.df_resid_inference

    def _at_extended(self, found: dict[str, Any]) -> tuple[Solution, Uncertainty]:
        theta, working = found["theta"], found["covariance"][None]
        solution = replace(Solution.empty(1, theta.shape[1], Status.CONVERGED), theta=theta)
        jacobian = self._prepared.space.jacobian(theta)
        pinned = np.zeros(theta.shape, dtype=bool)
        if rest := int((~self._prepared.of_mean).sum()):
            pinned[:, -rest:] = self._whole._spread.pinned[:, -rest:]
        return solution, Uncertainty(working, jacobian @ working @ jacobian.swapaxes(1, 2), pinned)

    @property
    def _method(self) -> Method:
        return self._student()

    def _student(self) -> Wald:
        def make() -> Wald:
            fit, found = self._fit(), self._whole._curves_for_intervals
            # The curves are held only so that no refit moves them. They are not constants.
            constants = [
                pair for pair in fit.space.fixed if self._names[pair[0]] in self._whole._names
            ]
            space = replace(fit.space, fixed=tuple(constants))
            fit = replace(fit, space=space, options=replace(fit.options, df=found["df"]))
            solution, spread = self._at_extended(found)
            sensitivity = found["sensitivity"] and Sensitivity(**found["sensitivity"])
            return _CurveWald(fit, replace(fit, solution=solution, spread=spread), sensitivity)

        return self._remembered("student", make)

    @property
    def _covariance_of_mean(self) -> Array:
        """The covariance that the mean's parameters and the curves would have if Σ were known."""
        return self._whole._coefficients(self._whole._estimate.theta).covariance_given_scale

    def get_influence(self, exact: bool | None = None) -> CurveInfluence:
        return CurveInfluence(self, exact)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._whole,)


def _restored(whole: Any) -> GivenCurves:
    """Rebuild the results given the curves from the whole model's, which unpickle in a wrapper."""
    return getattr(whole, "_results", whole)._given_curves
