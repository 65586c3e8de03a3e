"""Knapp and Hartung's t, calibrated at the REML fit that obeys the hypothesis.

With a few studies of very unequal size, the law of r depends strongly on τ², which they hardly
determine, and ML puts it too low. The law of t depends on it far less, and t needs one fit for
each replication.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._engine.restricted import mean_parameters
from ..._solver.local.climb import climb
from ..._solver.solution import Settings, Solution
from ..._typing import Array
from ..method import JointTest
from ..quantities import Quantities
from .calibration import Calibrated, InStudy
from .constrained import Targets

#: How every fit is solved. Its error enters t in proportion, and not squared as it does r. In eight
#: meta-analyses, a tolerance of 1e-5 takes 20% more evaluations and moves the limits by 1.4% (rms)
#: of their intervals. Half as many steps change nothing.
_REML = Settings("reml", maxiter=60, tol=0.01, searches=False)


class _Contrasts(Targets):
    """Linear functions of the mean, whose `ml` holds the REML fits."""

    @cached_property
    def _studentised(self) -> tuple[Array, int]:
        """The (M,) standard errors by Knapp and Hartung, and their degrees of freedom."""
        point = Evaluation(self.problem, self.ml.theta, 1)
        df = self.problem.n_values - int((mean_parameters(point) & self.problem.space.free).sum())
        return self.error * np.sqrt(point.distances().sum(axis=1) / df), df

    def root(self, held: Solution, values: Array) -> Array:
        """Return t as a normal deviate, by Student's law, which is exact for equal variances."""
        errors, df = self._studentised
        t = (self.centre - values) / errors
        return -np.sign(t) * special.ndtri(special.stdtr(df, -np.abs(t)))

    def null_roots(self, truth: Solution, batch: Problem) -> Array:
        full = climb(batch, truth.theta, self.settings)
        roots = replace(self, problem=batch, ml=full).root(truth, replace(self, ml=truth).centre)
        return np.where(full.converged, roots, np.nan)


class Studentised(Calibrated):
    """Intervals and p-values for the mean of a small normal meta-analysis."""

    key = "studentised"
    origin = "come from Knapp and Hartung's t at the REML fit, calibrated by simulation"
    _settings = _REML

    def for_study(self) -> Calibrated:
        return _InStudy(self.fit)

    def _targets(self, quantities: Quantities, which: Array) -> Targets:
        fits, reml = which // len(quantities), self.fit.by("reml").solution
        return _Contrasts(self.fit.problem.select(fits), reml[fits], quantities, which, _REML)

    def _check_highest(self, excess: float) -> None:
        """Do nothing: a REML fit need not have the highest likelihood."""

    def _shifts(self, targets: Targets, held: Solution) -> Array:
        return np.zeros(len(targets))

    def joint(self, normals: Array, values: Array) -> JointTest:
        """Test one restriction by t, and several by the calibrated likelihood ratio."""
        if len(normals) == 1:
            return super().joint(normals, values)
        return Calibrated(self.fit).joint(normals, values)


class _InStudy(InStudy, Studentised):
    """The studentised test in a Monte Carlo study, which stops when its verdict is settled."""
