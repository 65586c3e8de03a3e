"""Whether the expansion behind an adjusted estimate holds, and which parameter spoils it.

The bias formula takes the log-likelihood to be nearly quadratic in the parameters as they are
reported. Two things show that it is not: an estimate with a very skewed distribution, and an
adjustment that costs far more likelihood than a quadratic would.
"""

from functools import cached_property

import numpy as np

from ..._engine.adjustments import median_shift
from ..._engine.algebra import inner, times
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._recipes.prepared import Prepared
from ..._solver.solution import Solution
from ..._typing import Array, Mask

#: An estimate is too skewed if its mean and its median are this many standard errors apart, as the
#: manual states. Of 3,000 bias-reduced curves of 10 rows, 0.2% are; with half of it, 2.7%.
_SKEWED = 0.4
#: The gap between mean and median that makes a variance too skewed, as the manual states. With one
#: degree of freedom the first-order gap is √2/3 = 0.47, and the correction is still exact.
_SKEWED_VARIANCE = 0.58
#: An adjustment is doubted if the log-likelihood falls by twice what a quadratic predicts, plus
#: this. Of 200 corrected fits with a power variance, half of it adds one warning to the 41 that
#: skewness gives.
_ALLOWED_FALL = 2.0
#: An adjustment that moves no parameter by this many standard errors is never doubted. Of 100
#: bias-reduced series in continuous time, 35 get a warning with this or with 0, and 29 with twice
#: it.
_HARMLESS = 0.1


class Expansion:
    """Checks of how nearly quadratic the log-likelihood is about a batch of ML estimates.

    `prepared` is the model of any one member, and supplies the parameters' names and roles.
    `problem` is that of the whole batch; by default it is `prepared.problem`.
    """

    def __init__(self, prepared: Prepared, ml: Solution, problem: Problem | None = None) -> None:
        self.prepared, self.ml = prepared, ml
        self.problem = (problem or prepared.problem).holding_shape(ml.theta)
        self.space = self.problem.space
        self.theta = ml.theta[:, : self.space.size]
        self.K = ml.information[:, : self.space.size, : self.space.size]

    def _in_errors(self, move: Array) -> Array:
        """Express a (B, p) move of φ in standard errors of each reported parameter."""
        with np.errstate(all="ignore"):
            variances = self.space.reported_variances(free_inverse(self.space, self.K))
            sizes = np.abs(times(self.space.basis, move)) / np.sqrt(variances)
        return np.where(np.isfinite(sizes) & self.space.free, sizes, 0.0)

    @cached_property
    def _point(self) -> Evaluation:
        return Evaluation(self.problem, self.theta)

    @cached_property
    def skewness(self) -> Array:
        """The (B, p) gap between each estimate's mean and median, over the gap that is allowed."""
        with np.errstate(all="ignore"):
            shift = median_shift(self._point, free_inverse(self.space, self._point.information()))
        variances = {k for at in self.space.variances + self.space.matrices for k in at}
        is_variance = np.isin(np.arange(self.space.size), list(variances))
        return self._in_errors(shift) / np.where(is_variance, _SKEWED_VARIANCE, _SKEWED)

    def most_skewed(self, member: int = 0) -> str:
        """Name the parameter whose estimate is the most skewed."""
        return self.prepared.names[int(self.skewness[member].argmax())]

    def _can_be_skewed(self) -> bool:
        """Tell whether the model has a parameter whose skewness can spoil the bias formula.

        Those are the parameters of a nonlinear model, of a latent variable, and of a correlation
        that depends on the unit of time or distance.
        """
        prepared = self.prepared
        pairs = zip(prepared.roles, prepared.kinds, strict=True)
        ranged = any(role == "correlation" and kind != "correlation" for role, kind in pairs)
        return self.problem.guesses.nonlinear or ranged or "latent" in prepared.roles

    def _strays(self, move: Array, fall: Array) -> Mask:
        """Tell where the log-likelihood has fallen far more than a quadratic would."""
        if not (fall > _ALLOWED_FALL).any():
            return np.zeros(len(fall), dtype=bool)
        with np.errstate(all="ignore"):
            quadratic = inner(move, times(self.K, move) / 2 - self._point.score())
        return fall > _ALLOWED_FALL + 2 * np.maximum(quadratic, 0)

    def doubts(self, estimator: str, adjusted: Solution) -> dict[int, str]:
        """Say, for each member whose adjusted estimate cannot be trusted, why not."""
        move = adjusted.theta[:, : self.space.size] - self.theta
        moved = self._in_errors(move).max(axis=1) >= _HARMLESS
        if estimator == "reml" or not moved.any():
            return {}
        fall = self.ml.loglike - adjusted.loglike
        doubted = strays = self._strays(move, fall)
        if estimator != "median" and self._can_be_skewed():
            doubted = strays | (self.skewness.max(axis=1) > 1)
        found = {}
        for k in np.flatnonzero(moved & doubted).tolist():
            name = self.most_skewed(k)
            found[k] = f"The likelihood is too far from quadratic in {name!r} for the bias formula"
            found[k] += (
                f", and the adjustment has lowered the log-likelihood by {fall[k]:.3g}."
                if strays[k]
                else f", so the adjustment depends on the scale on which {name!r} is written."
            )
        return found

    def doubt(self, estimator: str, adjusted: Solution) -> str | None:
        """Return `doubts` for a single fit."""
        return self.doubts(estimator, adjusted).get(0)
