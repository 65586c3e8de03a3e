"""Solving a model that is linearised afresh at each θ.

Each round solves the linear mixed model made at θ, by whichever estimator is asked for,
and the estimate is the θ that a round leaves where it is. Plain rounds approach it slowly
and may circle it for ever, so the last few are extrapolated by Anderson's method. A round
that lands where the likelihood is much lower, or not defined, is shortened.

Lengths of moves are in standard errors.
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

# `benchmarks/constants/` halves and doubles the constants of the extrapolation and the allowed
# loss. On 20 fits of six groups no estimate is lost, and the work changes by 4% at most.

#: A round stops when it is this close to the solution of its linear model. In that benchmark, half
#: of it takes 28% more work, and twice it saves 1%.
_ROUND_TOL = 0.05
#: The most steps of the solver in one round.
_ROUND_STEPS = 40
#: A member is given up when this many of its rounds have failed to converge.
_MOST_FAILURES = 4
#: The number of earlier rounds that are extrapolated from.
_MEMORY = 5
#: Extrapolation begins when a round moves less than this.
_EXTRAPOLATE_BELOW = 3.0
#: If the moves stay longer, it begins after this many rounds.
_PLAIN_ROUNDS = 6
#: Extrapolation may add at most this many times the round's own move.
_LONGEST_EXTRAPOLATION = 5.0
#: The estimate does not maximise the approximate likelihood, so a move towards it may lower that.
#: The loss that is allowed is 1, plus this times the move and the root of the number of units.
_ALLOWED_LOSS = 1 / 3
#: A move that loses more is divided by this.
_SHORTEN = 3
#: After a move shorter than this, the groups' effects are sought from their last values, not 0.
_WARM_START_BELOW = 0.5
#: If the moves have not halved in this many rounds, the test of convergence is relaxed.
_PATIENCE = 5
#: The relaxed test accepts a move shorter than this.
_RELAXED_TOL = 1e-5
#: A move within this many times the rounding error of the log-likelihood has always converged.
_NOISE = 10
#: A member is given up if its moves have not halved in this many rounds. Where the data hardly
#: determine a parameter that multiplies an effect, every round enlarges it without end.
_DRIFTING = 25
#: The share of its diagonal that is added to the extrapolation's normal equations, which are
#: singular when two rounds make the same move.
_RIDGE = 1e-10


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

    def extrapolated(self, problem: Problem, end: Array, K: Array, length: Array) -> Array:
        """Return the mixture of the last rounds' ends whose moves cancel best."""
        if not self.moves.any():
            return end
        weighted = self.moves @ K
        normal = weighted @ self.moves.swapaxes(1, 2)
        inverse = invert_information(normal * (1 + _RIDGE * np.eye(_MEMORY)))
        shares = times(inverse, times(weighted, end - self.theta))
        extra = np.nan_to_num(-times(self.ends.swapaxes(1, 2), shares))
        excess = _length(extra, K) / (_LONGEST_EXTRAPOLATION * length)
        target, units = end + extra / np.fmax(excess, 1)[:, None], natural_units(K)
        if is_outside(problem.space, target, units).any():
            return project(problem.space, target, free_inverse(problem.space, K), units)
        return target

    def settled(self, length: Array, noise: Array, tol: float) -> Array:
        """Record the length of a round's move, and tell which members have converged."""
        self.without_progress = np.where(length < self.shortest / 2, 0, self.without_progress + 1)
        self.shortest = np.fmin(length, self.shortest)
        return length <= tol + _NOISE * noise + np.where(
            self.without_progress >= _PATIENCE, _RELAXED_TOL, 0
        )

    def advance(
        self, ahead: Array, end: Array, loglike: Array, loss: Array, accepted: Array
    ) -> None:
        """Go on to `ahead`, allowing a `loss`, or step back if the round was not accepted."""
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
        # Only where it has converged is the round's end a point of the model itself.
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
        ahead = state.extrapolated(problem, found.theta, K, length)
        loss = 1 + _ALLOWED_LOSS * np.minimum(length, _EXTRAPOLATE_BELOW) * np.sqrt(problem.n_units)
        state.advance(ahead, found.theta, loglike, loss, accepted)
        close = (accepted & (length < _WARM_START_BELOW))[:, None, None]
        state.effects = tuple(np.where(close, each, 0.0) for each in effects)
        if over.any():
            left = np.flatnonzero(~over)
            problem, state, members = problem.select(left), state.select(left), members[left]
    return result
