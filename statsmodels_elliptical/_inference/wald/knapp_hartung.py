"""Knapp and Hartung's (2003) tests for a meta-analysis, as metafor's ``test="knha"``."""

from functools import cached_property

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._families import Normal
from ..._typing import Array
from ..covariance import Uncertainty
from ..method import Fit, JointTest
from .model_based import ModelBased, with_added_covariance
from .plain import f_test


class KnappHartung(ModelBased):
    """Weighted least squares with the fit's weights, which are trusted only up to a factor."""

    key = "knapp-hartung"

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        traits = fit.traits
        if not traits.meta_analysis:
            cause = "a meta-analysis of independent rows, each with its known_var"
        elif traits.family != Normal():
            cause = f"normal errors, and these are {traits.family!r}"
        elif not traits.linear_mean:
            cause = "a linear formula in exact moderators, and a scale that does not use the mean"
        elif self._df < 1:
            cause = "more studies than coefficients"
        else:
            return
        raise ValueError(
            f"The Knapp-Hartung method needs {cause}. Use inference='satterthwaite' with "
            "bias_reduced('auto'), or inference='auto'."
        )

    @property
    def name(self) -> str:
        return "Knapp-Hartung"

    @property
    def _df(self) -> int:
        return self.fit.traits.values - int((self.fit.traits.of_mean & self.fit.space.free).sum())

    @cached_property
    def source(self) -> Fit:
        """The fit, with the mean's covariance times the weighted residual mean square."""
        fit, mean = self.fit, self.fit.traits.of_mean
        with np.errstate(all="ignore"):
            squares = Evaluation(fit.problem, fit.solution.theta, 0).distances().sum(axis=1)
        excess = (squares / self._df - 1)[:, None, None]
        return with_added_covariance(fit, mean, excess * fit.spread.working[:, mean][:, :, mean])

    @property
    def spread(self) -> Uncertainty:
        return self.source.spread

    def degrees(self, gradients: Array) -> Array:
        return np.where(gradients[:, :, self.fit.traits.of_mean].any(axis=2), self._df, np.inf)

    def joint(self, normals: Array, values: Array) -> JointTest:
        df = self.degrees(normals[None]).min()
        return f_test(self.mean_square(normals, values), len(normals), df)

    def notes(self) -> list[str]:
        return [
            "Standard errors and tests for the mean are Knapp and Hartung's, with a t "
            f"distribution on {self._df} degrees of freedom. heterogeneity() gives the "
            "interval for τ².",
            *self.remarks(),
        ]
