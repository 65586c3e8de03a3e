"""Solving a model that is linearised afresh at each θ.

This is Lindstrom and Bates's method for random parameters in a nonlinear mean. Each *round*
linearises the model at θ and solves that linear mixed model, by whichever estimator is asked for.
The estimate is a fixed point: a θ that a round does not move. Plain rounds approach it slowly and
may circle it for ever, so the last few are extrapolated by Anderson's method. A move that lands
where the likelihood is much lower, or not defined, is shortened.

Lengths of moves are in standard errors, and are not squared.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._engine.algebra import inner, invert_information, natural_units, times
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.linearised import refrozen
from ..._engine.problem import Problem
from ..._structures.node import Node
from ..._typing import Array
from ..solution import Settings, Solution, Status
from .boundary import is_outside, project

#: A round stops when it is this close to the solution of its linear model. On 270 hard curves, a
#: fifth of it takes 12% more work, and four times it saves 12% but 3 more fail.
_ROUND_TOL = 0.05
#: The most steps of the solver in one round. On 8 bias-reduced fits, half of which fail, 100 steps
#: give the same results for 26% more work.
_ROUND_STEPS = 40
#: A member is given up when this many of its rounds have failed to converge. On 8 bias-reduced
#: fits, half of which fail, going on saves one, for nearly four times the work.
_MOST_FAILURES = 4
#: The number of earlier rounds that are extrapolated from. Of 270 hard curves, 6 more fail with a
#: single round, and twice as many rounds take 5% more work.
_MEMORY = 5
#: Extrapolation begins when a round moves less than this, and a longer move is allowed no greater
#: loss of log-likelihood. Of 270 hard curves, 5 more fail with a third of it, and 24 more with no
#: limit.
_EXTRAPOLATE_BELOW = 3.0
#: Extrapolation begins after this many rounds, however long the moves are. That saves one of 270
#: hard curves.
_PLAIN_ROUNDS = 6
#: The estimate does not maximise the approximate likelihood, so a move towards it may lower that.
#: The loss that is allowed is 1, plus this times the move and the square root of the number of
#: units. Of 270 hard curves, 2 more fail with 0, and one more with no limit.
_ALLOWED_LOSS = 1 / 3
#: A move that loses too much log-likelihood is divided by this. On 270 hard curves, dividing by 2
#: or by 6 takes the same work, and one more fails.
_SHORTEN = 3
#: After a move shorter than this, the search for the groups' effects starts from their last values.
#: After a longer one it starts from 0, as it does outside the solver, so that both find the same
#: mode. With 5,000 groups, always starting from 0 takes a third more time.
_WARM_START_BELOW = 0.5
#: If the moves have not halved in this many rounds, `_RELAXED_TOL` is accepted. On 270 hard curves,
#: any number from 2 up takes the same work.
_PATIENCE = 5
#: Moves that have stopped shrinking have converged if they are shorter than this. The groups'
#: effects are found only to a tolerance, which can keep the moves from vanishing. None of 270 hard
#: curves depends on it.
_RELAXED_TOL = 1e-5
#: A move within this many times the rounding error of the log-likelihood has always converged. On
#: 270 hard curves, of which some have errors of 1e-8, that saves 4% of the work.
_ROUNDING_MARGIN = 10
#: A member is given up if its moves have not halved in this many rounds. Where the data hardly
#: determine a parameter that multiplies an effect, every round enlarges it without end. On 270 hard
#: curves, half as many rounds lose no fit, and twice as many gain none.
_DRIFTING = 25


@dataclass
class _Rounds(Node):
    """The history of each unfinished member.

    Attributes
    ----------
    theta : ndarray
        Where the next round begins.
    base, end : ndarray
        Where the last accepted round began, and where it led.
    least : ndarray
        The next round is accepted if its log-likelihood is at least this.
    ends, moves : ndarray
        (B, memory, p): how the end and the move changed from each round to the next.
    shortest, without_progress : ndarray
        The shortest move so far, and the number of rounds since a move halved it.
    failures : ndarray
        The number of rounds that did not converge.
    effects : tuple of ndarray or None
        For each block, where the search for the groups' effects begins.
    """

    theta: Array
    base: Array
    end: Array
    least: Array
    ends: Array
    moves: Array
    shortest: Array
    without_progress: Array
    failures: Array
    effects: tuple[Array, ...] | None = None

    @classmethod
    def begin(cls, start: Array) -> "_Rounds":
        count, size = start.shape
        unknown, history = np.full(start.shape, np.nan), np.zeros((count, _MEMORY, size))
        zeros, infinite = np.zeros(count), np.full(count, np.inf)
        return cls(start, start, unknown, -infinite, history, history, infinite, zeros, zeros)

    def remember(self, end: Array, keep: Array) -> None:
        """Add the newest round to the history, which starts afresh unless `keep`."""
        news = end - self.end, end - self.theta - (self.end - self.base)
        keep = (keep & np.isfinite(news[0]).all(axis=1))[:, None, None]
        self.ends, self.moves = (
            np.where(keep, np.concatenate([new[:, None], old[:, :-1]], axis=1), 0.0)
            for new, old in zip(news, (self.ends, self.moves), strict=True)
        )

    def extrapolated(self, problem: Problem, end: Array, K: Array) -> Array:
        """Combine the last rounds' ends, with the weights that make their moves cancel best."""
        if not self.moves.any():
            return end
        weighted = self.moves @ K
        inverse = invert_information(weighted @ self.moves.swapaxes(1, 2))
        shares = times(inverse, times(weighted, end - self.theta))
        extra = np.nan_to_num(-times(self.ends.swapaxes(1, 2), shares))
        target, units = end + extra, natural_units(K)
        if is_outside(problem.space, target, units).any():
            return project(problem.space, target, free_inverse(problem.space, K), units)
        return target

    def settled(self, length: Array, noise: Array, tol: float) -> Array:
        """Record the length of a round's move, and tell which members have converged."""
        self.without_progress = np.where(length < self.shortest / 2, 0, self.without_progress + 1)
        self.shortest = np.fmin(length, self.shortest)
        return length <= tol + _ROUNDING_MARGIN * noise + np.where(
            self.without_progress >= _PATIENCE, _RELAXED_TOL, 0
        )

    def advance(
        self, ahead: Array, end: Array, loglike: Array, loss: Array, accepted: Array
    ) -> None:
        """Go on to `ahead`, or step back if the round was not accepted.

        The next round will be accepted if its log-likelihood is at most `loss` below this one's.
        """
        back = self.base + (self.theta - self.base) / _SHORTEN
        self.base = np.where(accepted[:, None], self.theta, self.base)
        self.end = np.where(accepted[:, None], end, self.end)
        self.theta = np.where(accepted[:, None], ahead, back)
        self.least = np.where(accepted, loglike - loss, self.least)


def _length(move: Array, K: Array) -> Array:
    return np.sqrt(np.abs(inner(move, times(K, move))))


def alternate(
    solve: Callable[[Problem, Array, Settings], Solution],
    problem: Problem,
    start: Array,
    settings: Settings,
) -> Solution:
    """Solve a batch from (B, p) starts, with `solve` for the linear mixed models."""
    steps, tol = min(settings.maxiter, _ROUND_STEPS), max(settings.tol, _ROUND_TOL)
    each = replace(settings, maxiter=steps, tol=tol, settle=None, undamped=())
    result = Solution.empty(len(start), start.shape[1], Status.INVALID_START)
    state, members = _Rounds.begin(np.array(start, dtype=float)), np.arange(len(start))
    for number in range(settings.maxiter + 1):
        linear, effects = refrozen(problem, state.theta, state.effects)
        found = solve(linear, state.theta, each)
        moved = found.iterations.any()  # if not, the solver has already evaluated this θ
        loglike = Evaluation(linear, state.theta, 0).loglike() if moved else found.loglike
        K = np.nan_to_num(found.information)
        at_rest = found.converged & (found.iterations == 0)
        length = np.where(at_rest, found.step, _length(found.theta - state.theta, K))
        usable = np.isin(found.status, [Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED])
        accepted = usable & (loglike >= state.least)
        state.failures = state.failures + (~found.converged & np.isfinite(loglike))
        converged = at_rest & state.settled(length, found.noise, settings.tol)

        status = np.where(found.converged & ~converged, Status.ITERATION_LIMIT, found.status)
        # `loglike` belongs to the round's start, so its end is reported only at convergence.
        theta = np.where(converged[:, None], found.theta, state.theta)
        passes = np.full(len(theta), number)
        now = Solution(theta, loglike, found.information, status, passes, length, found.noise)
        kept = accepted | converged | (number == 0) | (found.status == Status.COLLAPSED)
        result[members[kept]] = now[kept]
        over = converged | (state.failures >= _MOST_FAILURES) | (kept & ~usable)
        over |= state.without_progress >= _DRIFTING
        if over.all():
            break

        state.remember(
            found.theta, accepted & ((length < _EXTRAPOLATE_BELOW) | (number >= _PLAIN_ROUNDS))
        )
        ahead = state.extrapolated(problem, found.theta, K)
        loss = 1 + _ALLOWED_LOSS * np.minimum(length, _EXTRAPOLATE_BELOW) * np.sqrt(problem.n_units)
        state.advance(ahead, found.theta, loglike, loss, accepted)
        close = (accepted & (length < _WARM_START_BELOW))[:, None, None]
        state.effects = tuple(np.where(close, each, 0.0) for each in effects)
        if over.any():
            left = np.flatnonzero(~over)
            problem, state, members = problem.select(left), state.select(left), members[left]
    return result
