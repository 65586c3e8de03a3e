"""The base of the t methods that take their standard errors and df from the model's Σ."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..._typing import Array, Mask
from ..method import Fit
from .plain import Wald


class ModelBased(Wald):
    """Wald inference whose degrees of freedom come from the model."""

    needs_ml = False
    inverted_kinds = ("positive", "proportion")
    #: The values of `cov_type` that its degrees of freedom belong with.
    cov_types: ClassVar[tuple[str, ...]] = ("expected",)

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if obstacle := fit.traits.law.obstacle("satterthwaite"):
            raise ValueError(f"The {self.name} method {obstacle}")
        if fit.options.cov_type not in self.cov_types:
            raise ValueError(
                f"The {self.name} method takes its standard errors from the model, so it cannot "
                f"be combined with cov_type={fit.options.cov_type!r}. Leave cov_type out, or use "
                "inference='wald' with use_t=True."
            )


def with_added_covariance(fit: Fit, marked: Mask, addition: Array) -> Fit:
    """Add a (B, m, m) matrix to the covariance of the m `marked` working parameters."""
    whole = np.zeros(fit.spread.working.shape)
    whole[np.ix_(np.arange(len(whole)), marked, marked)] = addition
    jacobian = fit.space.jacobian(fit.solution.theta)
    reported = fit.spread.reported + jacobian @ whole @ jacobian.swapaxes(1, 2)
    spread = fit.spread._replace(working=fit.spread.working + whole, reported=reported)
    return replace(fit, spread=spread)
