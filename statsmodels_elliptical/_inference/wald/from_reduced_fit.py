"""t and chi-squared intervals from the bias-reduced fit, whichever estimator was asked for."""

from functools import cached_property

import numpy as np

from ..._typing import Array
from ..method import Fit
from .satterthwaite import Satterthwaite


class Reduced(Satterthwaite):
    """Satterthwaite's method at the REML fit, or at the bias-reduced one where there is none.

    A variance is taken as a multiple of chi-squared, with the degrees of freedom that match
    its standard error. For the normal linear model all of this is exact.
    """

    key = "reduced"
    chi_squared_kinds = ("positive", "sum")

    @property
    def origin(self) -> str:
        fit = "REML" if self.source.estimator == "reml" else "bias-reduced"
        return f"use t with Satterthwaite's degrees of freedom, and come from the {fit} fit"

    @cached_property
    def estimator(self) -> str:
        """The estimator that it starts from."""
        fit, traits = self.fit, self.fit.traits
        return traits.law.unbiased_estimator(fit.data, fit.ml.theta, traits.linear_mean)

    @cached_property
    def source(self) -> Fit:
        return self.fit.by(self.estimator)

    def degrees(self, gradients: Array) -> Array:
        df = super().degrees(gradients)
        of_scale = ~gradients[:, :, self.sensitivity.mean].any(axis=2)
        return np.where(of_scale, max(self.fit.traits.replicates - 1, 1), df)

    def _level_of_share(self, gradients: Array, alpha: float) -> Array:
        """Leave alpha as it is, since the F law already allows for the model's df."""
        return np.full(len(gradients), alpha)

    def notes(self) -> list[str]:
        note = f"Tests and intervals for the mean {self.origin}"
        if self.source is not self.fit:
            note += ", whose estimates and standard errors can differ from those shown here"
        return [f"{note}.", *self._remarks.values()]
