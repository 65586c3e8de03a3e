"""Profile intervals for the parameters of Σ from the restricted likelihood.

They serve where a group's effects are integrated out, so that there is no r* and calibration is
slow. With 8 groups the plain profile of a variance covers 85%, since ML understates it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._solver.solution import Solution
from ..._typing import Array
from ..quantities import Quantities
from .constrained import CAREFUL, Targets, as_maximum
from .profile import Profile


class RestrictedProfile(Profile):
    """The values that the restricted likelihood's ratio test does not reject."""

    key, of_scale_only = "restricted", True

    @property
    def name(self) -> str:
        return "REML profile"

    def _description(self) -> str:
        return "The intervals for the scale come from the profile of the restricted likelihood."

    @cached_property
    def _maximum(self) -> Solution:
        found = self.fit.by("reml").solution
        top = as_maximum(found)
        # With no standard error, a member without a REML fit is left unanswered.
        return replace(
            top, information=np.where(found.converged[:, None, None], top.information, np.nan)
        )

    def _targets(self, quantities: Quantities, which: Array) -> Targets:
        targets = Targets.of(self.fit.likelihood, self._maximum, quantities, which)
        return replace(targets, settings=replace(CAREFUL, estimator="reml"))
