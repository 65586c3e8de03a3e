"""Satterthwaite's degrees of freedom for each contrast, and Fai and Cornelius's F test."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from ..._typing import Array
from ..method import Fit, JointTest
from .model_based import ModelBased
from .plain import f_test
from .sensitivity import Sensitivity, sensitivity

#: Degrees of freedom that agree to this share are equal but for rounding error.
_EQUAL = 1e-6


def sensitivity_of(fit: Fit) -> Sensitivity:
    """Measure the sensitivity of a batch of fits. Those that failed get no degrees of freedom."""
    found = sensitivity(fit.problem, fit.solution.theta, fit.estimator)
    found.W[~fit.solution.converged] = np.nan
    return found


class Satterthwaite(ModelBased):
    """t and F tests at the fit's own estimates and standard errors, for any model."""

    key = "satterthwaite"
    cov_types: ClassVar[tuple[str, ...]] = ("expected", "observed")

    @property
    def name(self) -> str:
        return "Satterthwaite"

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """All that the degrees of freedom need; it holds no data."""
        return sensitivity_of(self.source)

    def degrees(self, gradients: Array) -> Array:
        return self.sensitivity.df(gradients)

    @cached_property
    def scale_covariance(self) -> Array:
        """W, which at a REML fit allows for the degrees of freedom that the mean has taken."""
        covariance, scale = self.source.spread.working.copy(), ~self.sensitivity.mean
        covariance[np.ix_(np.arange(len(covariance)), scale, scale)] = self.sensitivity.W
        return covariance

    def joint(self, normals: Array, values: Array) -> JointTest:
        # The statistic is the mean of the squared t statistics of uncorrelated contrasts.
        covariance = normals @ self.source.spread.working[0] @ normals.T
        axes = np.linalg.eigh(covariance)[1]
        each = self.degrees((axes.T @ normals)[None])[0]
        return f_test(self.mean_square(normals, values), len(normals), _pooled(each))

    def notes(self) -> list[str]:
        note = (
            "Each test and interval for the mean uses a t distribution with its own degrees of "
            "freedom, by Satterthwaite's method. Those for the other parameters are Wald's."
        )
        if self.fit.estimator == "ml":
            note += (
                " Maximum likelihood underestimates the variances, which the degrees of freedom "
                "do not make up for: in a small sample, report bias_reduced('auto') or reml()."
            )
        return [note, *self.remarks()]


def _pooled(df: Array) -> float:
    """Return the df of the F law whose mean is that of a mean of squared t statistics."""
    if df.min() >= df.max() * (1 - _EQUAL):
        return float(df.mean())
    if df.min() <= 2:  # the mean is infinite, as that of F is with 2 df or fewer
        return 2.0
    return float(2 + 1 / np.mean(1 / (df - 2)))
