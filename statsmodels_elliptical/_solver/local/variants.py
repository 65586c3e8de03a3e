"""Variants of the basic solver, and the choice among them.

Each class changes one thing about `Run`, and they combine.
"""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import inner, is_singular, times
from ..._engine.kinds import coarsened
from ..._engine.linearised import is_linearised
from ..._engine.problem import Problem
from ..._typing import Array
from ..solution import Settings, Solution, Status
from .alternation import alternate
from .faces import QuadraticModel
from .point import Point
from .steps import RUNNING, Run

#: The longest step of bias reduction, in standard errors. A grows so fast away from the ML estimate
#: that a long step can seem to gain, and leap over the root nearby. Of 3,000 small curves, twice
#: this loses one root and no limit loses two; half of it takes 6% more work.
_LONGEST_STEP = 1.5
#: The limit on a step grows by `_LONGEST_STEP` after every so many passes, so that a far root is
#: reached. On 30 series that have no root, a fixed limit also takes 17% more work.
_PASSES_PER_INCREASE = 8
#: No secant update is made over a step whose squared length is below this, since rounding error
#: would make up half the digits of the change in A.
_SHORTEST_SECANT = 1e-14
#: A cautious run takes whole Newton steps once their squared length is below this. Of 3,000 small
#: curves, a hundred times this loses 4 roots, and never being cautious loses 7.
_CAUTIOUS_UNTIL = 1e-3
#: Far from the root, a cautious run divides each step by at least this. Of 3,000 small curves, not
#: dividing loses two roots, and dividing by 3 loses one.
_CAUTIOUS_DIVISOR = 1.5
#: The longest step of a cautious run is this share of `_LONGEST_STEP`. Of 3,000 small curves, a
#: share of 1 loses two roots, and half of this share gains none.
_CAUTIOUS_SHARE = 1 / 3
#: A run whose log-likelihood has fallen by this, besides `_LOSS_PER_PARAMETER`, is moving away from
#: any root, and is stopped. On 30 series that have no root, going on takes over three times the
#: work.
_MOST_LOSS = 100
#: The fall in log-likelihood that is allowed for each parameter. Removing the bias of σ² from a
#: regression with p = 0.9n costs 0.8 for each, and with p = 0.99n it costs 1.8.
_LOSS_PER_PARAMETER = 5
#: A run on a coarse likelihood stops at this many standard errors, which is about how far its
#: maximum lies from the true one. On 10 fits by quadrature, a tenth of it or ten times it changes
#: the number of steps by 6% at most.
COARSE_TOL = 0.02

_UNCONVERGED = (RUNNING, Status.ITERATION_LIMIT, Status.STALLED)


class _StopsIfSingular(Run):
    """Stops at a singular information, which from a close start means a diverging estimate."""

    def _verdict(self, target: Array, length: Array, floor: Array) -> Array:
        status = super()._verdict(target, length, floor)
        singular = is_singular(self.point.K, self.point.G)
        if np.count_nonzero(singular):
            status[singular & np.isin(status, _UNCONVERGED)] = Status.SINGULAR
        return status


class Adjusted(_StopsIfSingular):
    """Solves U + A = 0 from the ML estimate.

    The gain of a step includes the integral of A along it. The derivative of A is unknown, so it
    is estimated by secant updates and added to the Hessian.
    """

    def __init__(self, problem: Problem, start: Array, settings: Settings) -> None:
        super().__init__(problem, start, settings)
        self.secant = np.zeros(self.point.K.shape)
        self.least_loglike = self.point.loglike - _MOST_LOSS - _LOSS_PER_PARAMETER * start.shape[1]

    def _keep(self, left: Array) -> None:
        super()._keep(left)
        self.secant, self.least_loglike = self.secant[left], self.least_loglike[left]

    def _verdict(self, target: Array, length: Array, floor: Array) -> Array:
        status = super()._verdict(target, length, floor)
        status[(status == RUNNING) & (self.point.loglike < self.least_loglike)] = Status.STALLED
        return status

    def _newton_matrix(self) -> Array:
        return self.point.curvature + self.secant

    def _excess(self, size: Array) -> Array:
        """Return the ratio of each step's `size`, in standard errors, to the size allowed."""
        return size / (_LONGEST_STEP * (1 + self.passes // _PASSES_PER_INCREASE))

    def _advance(self, target: Array, model: QuadraticModel, floor: Array) -> None:
        theta, excess = self.point.theta, self._excess(np.sqrt(self._length(target))[:, None])
        shortened = theta + (target - theta) / np.maximum(excess, 1)
        super()._advance(np.where(excess > 1, shortened, target), model, floor)

    def _gain(self, new: Point) -> Array:
        old = self.point
        return super()._gain(new) + inner(old.A + new.A, new.theta - old.theta) / 2

    def _learn(self, new: Point, accepted: Array) -> None:
        """Update the estimate of minus the slope of A, by Broyden's rule."""
        old = self.point
        step, change = new.theta - old.theta, old.A - new.A
        if (s := self.problem.guesses.overall_scale) is not None:
            # `measure` has already put the slope of A in an overall scale into the curvature.
            change[:, s] -= old.A[:, s] * step[:, s] / new.theta[:, s]
        direction = times(old.K, step)
        length = inner(direction, step)
        miss = (change - times(self.secant, step)) / length[:, None]
        usable = (accepted & (length > _SHORTEST_SECANT))[:, None, None]
        self.secant += np.where(usable, miss[:, :, None] * direction[:, None], 0.0)


class _Cautious(Adjusted):
    """Follows the scoring direction in short steps, and accepts them all until near the root.

    U + A is not the gradient of any function, so the gain of a step can mislead where the model
    is far from linear. This run is tried where `Adjusted` has failed.
    """

    def _is_near(self, length: Array) -> Array:
        return length < _CAUTIOUS_UNTIL

    def _excess(self, size: Array) -> Array:
        far = np.maximum(_CAUTIOUS_DIVISOR, size / (_CAUTIOUS_SHARE * _LONGEST_STEP))
        return np.where(size**2 < _CAUTIOUS_UNTIL, 1.0, far)

    def _judged_gain(self, new: Point, promised: Array, bend: Array, noise: Array) -> Array:
        gain = super()._judged_gain(new, promised, bend, noise)
        # Far from the root every step is taken. The 4 allows for a step that was shortened.
        return np.where(bend > _CAUTIOUS_UNTIL / 4, np.inf, gain)


class _Newton(Run):
    """Takes only Newton steps, and tests convergence by them, as a rounded cusp needs."""

    def _is_near(self, length: Array) -> Array:
        return np.ones(len(length), dtype=bool)

    def _propose(self) -> tuple[Array, QuadraticModel, Array]:
        target, model, length = super()._propose()
        return target, model, np.where(self.damping == 0, self._length(target), length)


class _NewtonAdjusted(_Newton, Adjusted):
    """Solves U + A = 0 at a rounded cusp."""


class _NewtonCautious(_Newton, _Cautious):
    """Solves U + A = 0 at a rounded cusp, in short steps."""


def _run_for(settings: Settings) -> type[Run]:
    if settings.estimator == "ml":
        return (
            _Newton if settings.newton else _StopsIfSingular if settings.stops_if_singular else Run
        )
    if settings.cautious:
        return _NewtonCautious if settings.newton else _Cautious
    return _NewtonAdjusted if settings.newton else Adjusted


def solve(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Solve a batch of problems from (B, p) starts, which must meet whatever is held."""
    with np.errstate(all="ignore"):
        if is_linearised(problem):
            return alternate(solve, problem, start, settings)
        run, start = _run_for(settings), np.array(start, dtype=float)
        steps = np.zeros(len(start), dtype=int)
        # If the likelihood has a cheaper version, most steps are taken on that.
        if (coarse := coarsened(problem)) is not None:
            near = run(coarse, start, replace(settings, tol=max(settings.tol, COARSE_TOL))).finish()
            start = np.where(near.converged[:, None], near.theta, start)
            steps = near.iterations * near.converged
        solution = run(problem, start, settings).finish()
        solution.iterations += steps
        return solution
