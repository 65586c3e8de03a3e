"""Inference from r*. Where it is not defined, as on the boundary, r stands in for it."""

import numpy as np

from ..._solver.estimators import on_boundary
from ..._solver.solution import Solution
from ..._typing import Array
from ..method import Fit, JointTest, two_sided
from ..quantities import LinearQuantities
from .bracketing import ConfidenceLimits, ProfilePaths
from .calibration import Calibrated
from .constrained import DECISIVE, Targets
from .profile import Profile
from .rstar_correction import Maximum, corrections


class RStar(Profile):
    """Intervals and p-values from r*, whose error is of third order in the sample size."""

    key = "rstar"

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if fit.is_sharp:
            raise ValueError(
                "r* needs the observed information, which is unstable for a family with so "
                "sharp a peak. Use inference='calibrated'."
            )
        if obstacle := fit.traits.law.obstacle("rstar"):
            raise ValueError(f"r* {obstacle}")

    @property
    def name(self) -> str:
        return "r*"

    def _description(self) -> str:
        return (
            "The intervals and p-values come from r*, which is shown as z. It is the signed root "
            "of the likelihood ratio, corrected for the size of the sample, and it does not use "
            "the standard errors."
        )

    def _corrected(
        self, targets: Targets, maximum: Maximum, held: Solution, values: Array
    ) -> Array:
        root = targets.root(held, values)
        return root + np.nan_to_num(corrections(targets, maximum, held, root))

    def _note_uncorrected(self, targets: Targets, maximum: Maximum, held: Solution) -> None:
        """Add a note if r was used in place of r*, unless r is decisive by itself."""
        ratio = 2 * (targets.ml.loglike - held.loglike)
        undefined = np.isnan(maximum.log_factor) | on_boundary(targets.problem, held)
        if (undefined & (ratio < DECISIVE**2)).any():
            self._remark(
                "boundary",
                "r* is not defined where a fit is on the boundary, and the uncorrected root was "
                "used there. With few groups or studies, inference='calibrated' is more exact.",
            )

    def _search(self, targets: Targets, goals: Array) -> ConfidenceLimits:
        maximum = Maximum.of(targets.problem, targets.ml)
        numbers, first = np.unique(targets.which, return_index=True)

        def statistic(part: Targets, held: Solution, values: Array) -> Array:
            own = maximum.select(first[np.searchsorted(numbers, part.which)])
            return self._corrected(part, own, held, values)

        at_centre = statistic(targets, targets.ml, targets.centre)
        found = ProfilePaths(targets, statistic, at_centre).reach(goals)
        self._note_uncorrected(targets, maximum, found.held)
        return found

    def _score(self, targets: Targets, held: Solution, values: Array) -> Array:
        maximum = Maximum.of(targets.problem, targets.ml)
        self._note_uncorrected(targets, maximum, held)
        return self._corrected(targets, maximum, held, values)

    def joint(self, normals: Array, values: Array) -> JointTest:
        """Test one restriction by r*. It has no form for several, so these are calibrated."""
        if len(normals) > 1:
            return Calibrated(self.fit).joint(normals, values)
        score = self.scores(LinearQuantities.along(self.fit.space, normals), values)[0, 0]
        return JointTest(float(score**2), 1, np.inf, float(two_sided(score)))
