"""Maximum likelihood with a search for the highest maximum: the entry points.

A first fit, a replication and a point of a profile start at different distances from their
solutions, so each asks its own list of proposers for further starts. `contest.py` runs the search.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._families import Family
from ..._typing import Array
from ..local.climb import climb
from ..solution import Settings, Solution
from ..starts import initial
from ..starts.initial import first_start
from . import nonlinear
from .contest import CLEARLY, Contest, Proposer
from .other_means import OTHER_MEANS
from .other_scales import OTHER_SCALES
from .other_smoothness import OTHER_SMOOTHNESS

__all__ = ["first_start", "highest_near", "maximise", "maximise_replicates", "maximise_under"]

#: Where the likelihood is an integral, a second maximum in the shape is sought only up to this many
#: rows. At 400 rows with a random intercept, seeking it makes the fit four times as slow.
_MOST_INTEGRATED_ROWS = 200


def maximise_under(family: Family, problem: Problem, theta: Array, settings: Settings) -> Solution:
    """Fit the same model in a family of fixed shape, from the mean of θ and a fresh scale."""
    other = replace(problem.holding_shape(theta), family=family, held_shape=None)
    start = initial.with_fresh_scale(other, theta[:, : other.space.size])
    return maximise(other, start, settings).best


def _rival_shape(problem: Problem) -> float:
    """Return the shape η near which a second maximum is to be sought; 0 if there is none."""
    costly = problem.blocks[0].nodes > 1 and problem.n_values > _MOST_INTEGRATED_ROWS
    wanted = problem.space.is_shape.any() and not costly
    return (getattr(problem.family, "_eta_rival", None) or 0.0) if wanted else 0.0


def _via_shape(contest: Contest) -> Array:
    """Return a start at the best fit whose shape is held at `_rival_shape`.

    Outliers that have drawn the mean to themselves look like light tails, in a sample of any size.
    Only a fit that is forced to have heavy tails finds the mean of the other rows.
    """
    problem, eta = contest.problem, _rival_shape(contest.problem)
    held = maximise_under(problem.family.fitted(eta), problem, contest.best.theta, contest.settings)
    return np.column_stack([held.theta, np.full(len(held.theta), eta)])[:, None]


def _recheck_at_own_shape(contest: Contest) -> None:
    """Give up a local maximum if a fit with the shape held at its value rises higher.

    Such a point is not on the profile likelihood of the shape. The climb from the higher fit
    replaces it, whether or not that climb converges.
    """
    problem, settings = contest.problem, contest.settings
    if not problem.space.is_shape.any() or not len(at := np.flatnonzero(contest.local)):
        return
    found = contest.best[at]
    held = problem.select(at).holding_shape(found.theta)
    rival = maximise(held, found.theta[:, :-1], settings).best
    if (beaten := rival.loglike > found.loglike + CLEARLY).any():
        start = np.column_stack([rival.theta, found.theta[:, -1]])[beaten]
        contest.best[at[beaten]] = climb(problem.select(at[beaten]), start, settings)


def _reset_unidentified_shape(contest: Contest) -> None:
    """Report the normal family where an estimated df makes no difference.

    That happens where the only variance that has the family's tails is estimated as 0. The df is
    then not identified, and would stay wherever the steps had left it.
    """
    problem, best = contest.problem, contest.best
    if not (problem.space.is_shape & problem.space.free).any() or problem.space.lower[0, -1] != 0:
        return
    at_zero = (best.theta[:, :-1] == 0).any(axis=1)
    if len(at := np.flatnonzero(best.converged & at_zero & (best.theta[:, -1] > 0))):
        normal = np.column_stack([best.theta[at, :-1], np.zeros(len(at))])
        change = Evaluation(problem.select(at), normal, 0).loglike() - best.loglike[at]
        if (idle := np.abs(change) <= best.noise[at]).any():
            best[at[idle]] = climb(problem.select(at[idle]), normal[idle], contest.settings)


_OTHER_SHAPE = Proposer(
    "other shape", lambda c: c.best.converged & bool(_rival_shape(c.problem)), _via_shape
)
_RESHARED = Proposer(
    "variances shared anew",
    lambda c: ~c.best.converged & (len(c.problem.guesses.scales) > c.problem.guesses.nonlinear),
    lambda c: initial.reshared(c.problem, c.start),
)


def _contest(
    problem: Problem, start: Array, settings: Settings, steps: int, proposers: Sequence[Proposer]
) -> Contest:
    """Climb from the start for at most `steps` steps, and then ask the proposers."""
    first = (
        replace(settings, maxiter=min(settings.maxiter, steps)) if settings.searches else settings
    )
    with np.errstate(all="ignore"):
        return Contest.of(problem, settings, start, climb(problem, start, first)).search(proposers)


def maximise(problem: Problem, start: Array, settings: Settings) -> Contest:
    """Maximise the likelihood from (B, p) starts, and from all that the proposers offer."""
    steps, proposers = (
        settings.maxiter,
        [_RESHARED, OTHER_SCALES, OTHER_SMOOTHNESS, OTHER_MEANS, _OTHER_SHAPE],
    )
    if problem.guesses.nonlinear:
        steps, proposers = nonlinear.FIRST_STEPS, [*nonlinear.FROM_AFAR, *proposers]
    contest = _contest(problem, start, settings, steps, proposers)
    with np.errstate(all="ignore"):
        contest.accept_higher_limit()
        _recheck_at_own_shape(contest)
        _reset_unidentified_shape(contest)
        nonlinear.orient(contest)
    return contest


def maximise_replicates(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Maximise for simulated or resampled data, from the estimates of the original data.

    That start is close in the mean, so the search is mainly over the parameters of Σ.
    """
    settings = replace(settings, stops_if_singular=True)
    steps, proposers = settings.maxiter, [_RESHARED, OTHER_SCALES]
    if problem.guesses.nonlinear:
        steps, proposers = nonlinear.SLOW_STEPS, [*nonlinear.FROM_NEARBY, *proposers]
    contest = _contest(problem, start, settings, steps, proposers)
    with np.errstate(all="ignore"):
        nonlinear.orient(contest)
    return contest.best


def highest_near(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Maximise from close starts, searching the parameters of Σ alone.

    It suits profiles and hypotheses, which must not jump to an equivalent mean whose parameters
    have changed places.
    """
    return _contest(problem, start, settings, settings.maxiter, [OTHER_SCALES]).best
