"""Short runs from many starts, which look for a solution other than the one in hand.

A run's first step holds the variances of its start and fits the other parameters to them, since
the mean of the known solution would pull the variances straight back to it. Then all parameters
are released. Nearly all runs head for the known solution, and are dropped as soon as a step would
land close to it.
"""

import numpy as np

from ..._engine.algebra import inner, invert_information, natural_units, times
from ..._engine.held import confined
from ..._engine.problem import Problem, chunks
from ..._typing import Array, Mask
from ..local.boundary import project
from ..local.climb import penalised
from ..local.faces import QuadraticModel
from ..local.steps import RUNNING, Run
from ..local.variants import Adjusted
from ..solution import Settings, Solution, Status
from ..starts.held_start import with_held_values

#: The status of a run that has come back to the known solution.
_RETURNED = -2
#: A run is dropped when its step would land within this squared distance, in standard errors, of
#: the known solution. On 80 lopsided fits, dropping none takes 28% more evaluations, and four times
#: the distance saves only 6%.
_CLOSE = 0.25
#: The first step, which holds the variances, is skipped if its squared length in standard errors is
#: below this. On 80 lopsided fits, always skipping it loses 6 maxima, and never skipping it takes
#: 7% more evaluations.
_NEGLIGIBLE_STEP = 0.3
#: A short run has converged when its step is below this many standard errors; the full solver
#: finishes those that are promising. On 80 lopsided fits, its own tolerance would take 9% more
#: evaluations.
_TOL = 3e-3
#: The most steps of a short run. On 20 hard fits of correlations, allowing 10 or 300 finds the same
#: maxima with about the same work.
_MOST_PASSES = 40


class _ShortRun(Run):
    """Holds some parameters in its first step, and stops when it nears a known solution."""

    known: Solution
    kept: Mask

    def explore(self, known: Solution, kept: Mask) -> Solution:
        """Run, given each member's known solution and the (B, p) parameters to keep at first."""
        self.known, self.kept = known, kept
        return self.finish()

    def _keep(self, left: Array) -> None:
        super()._keep(left)
        self.known = self.known[left]

    def _propose(self) -> tuple[Array, QuadraticModel, Array]:
        if self.passes:
            return super()._propose()
        point, space = self.point, self.problem.space
        G = confined(space, invert_information(point.K, natural_units(point.K) * ~self.kept))
        step = times(G, point.F)
        held = inner(step, point.F) > _NEGLIGIBLE_STEP
        trial = project(space, point.theta + step, G, point.units)
        # An infinite length keeps such a step from being taken for convergence.
        if held.all():
            return trial, QuadraticModel(point.F, point.K), np.full(len(held), np.inf)
        target, model, length = super()._propose()
        target[held], length[held] = trial[held], np.inf
        model.F[held], model.M[held] = point.F[held], point.K[held]
        return target, model, length

    def _distance(self, theta: Array) -> Array:
        """Return the squared distance from the known solution, by the larger information."""
        gap = theta - self.known.theta
        return np.maximum(
            *(inner(gap, times(K, gap)) for K in (self.known.information, self.point.K))
        )

    def _verdict(self, target: Array, length: Array, floor: Array) -> Array:
        status = super()._verdict(target, length, floor)
        # Where the likelihood is flat, another peak can be within a standard error of the known
        # one. So the step must also shorten the distance, and start from a lower objective.
        point, known = self.point, self.known
        close = self._distance(target) < _CLOSE * np.minimum(self._distance(point.theta), 1)
        close &= point.loglike + inner(point.A, point.theta - known.theta) < known.loglike
        close &= known.converged & np.isfinite(length)
        status[close & np.isin(status, (RUNNING, Status.CONVERGED))] = _RETURNED
        return status


class _AdjustedShortRun(_ShortRun, Adjusted):
    """A short run for the roots of U + A."""


def run_briefly(
    problem: Problem, known: Solution, starts: Array, kept: Mask, settings: Settings
) -> tuple[Array, Solution]:
    """Run from (B, C, p) starts, at first holding the parameters marked in the (C, p) `kept`.

    Returns the member that each run belongs to, and where it ended, for those that did not
    come back to the `known` solution.
    """
    owner, slot = np.nonzero(np.isfinite(starts).all(axis=2))
    found = Solution.empty(len(owner), problem.space.size, Status.INVALID_START)
    settings = Settings(settings.estimator, min(settings.maxiter, _MOST_PASSES), _TOL)
    run = _ShortRun if settings.estimator == "ml" else _AdjustedShortRun
    for part in chunks(problem, len(owner)):
        copies = problem.select(owner[part])
        begin = with_held_values(copies, starts[owner[part], slot[part]])
        found[part] = run(copies, begin, settings).explore(known[owner[part]], kept[slot[part]])
    away = ~np.isin(found.status, (_RETURNED, Status.INVALID_START))
    owner, found = owner[away], found[away]
    return owner, penalised(problem.select(owner), found, settings) if len(owner) else found
