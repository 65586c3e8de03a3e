"""Maximum likelihood from several starts: which are tried, and which solution is kept."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.problem import Problem
from ..._families import Family, Normal, ShapedFamily
from ..._typing import Array, Mask
from ..estimators import LABOURED, climb
from ..solution import Settings, Solution
from ..starts import initial
from ..starts.held_start import on_levels
from .contest import CLEARLY, Contest
from .nonlinear import orient, rescue
from .rivals import rivals
from .survey import elsewhere, highest_of_each

#: The most times that the search for rivals is made, each from a new best solution.
_ROUNDS = 3
#: With no more units than this, an estimated shape is also sought from the family's rival one.
_FEW = 200
#: A scout that did not converge is followed up if it came this close to the best.
_UNFINISHED = 0.5


class Maxima(NamedTuple):
    """The best solutions, and which are local: a run that did not converge rose higher."""

    solution: Solution
    local: Mask


def first_start(problem: Problem, count: int) -> Array:
    """Return the (B, p) automatic starting values."""
    with np.errstate(all="ignore"):
        if problem.guesses.searched:
            start = initial.searched(problem, count, 1)[:, 0]
        else:
            given = np.broadcast_to(problem.guesses.given, (count, problem.space.size))
            start = initial.complete(problem, given)
        return on_levels(problem, start)


def maximise_under(family: Family, problem: Problem, theta: Array, settings: Settings) -> Solution:
    """Fit the same model in a family of fixed shape, from the mean of θ and a fresh scale."""
    other = replace(problem.holding_shape(theta), family=family, held_shape=None)
    start = initial.with_fresh_scale(other, theta[:, : other.space.size])
    return maximise(other, start, settings).solution


def _via_normal(problem: Problem, start: Array, settings: Settings) -> Array:
    """Return the normal fit as a start, since heavy tails write off a poor start's misfit."""
    normal = maximise_under(Normal(), problem, start, settings).theta
    theta = np.column_stack([normal, start[:, normal.shape[1] :]])
    return initial.with_fresh_scale(problem, theta)[:, None]


def _via_shape(eta: float, problem: Problem, theta: Array, settings: Settings) -> Array:
    """Return the fit with the shape held at η as a start."""
    held = maximise_under(problem.family.fitted(eta), problem, theta, settings).theta
    return np.column_stack([held, np.full(len(held), eta)])[:, None]


def _search_rivals(search: Contest, settings: Settings) -> None:
    """Look for higher maxima, and look again from any that is found."""
    best = search.best
    moved = best.converged
    for _ in range(_ROUNDS):
        before = best.loglike.copy()
        search.retry(moved, lambda part, at: rivals(part, best.theta[at]), settings)
        moved = best.converged & (best.loglike > before + CLEARLY)
        if not moved.any():
            break


def _search_variances(search: Contest, settings: Settings, alike: bool) -> None:
    """Look for higher maxima at other variances, and look again from any that is found."""
    best = search.best
    problem, members = search.problem, np.arange(len(best.theta))
    for _ in range(_ROUNDS):
        before = np.where(best.converged, best.loglike, -np.inf)
        part = problem if len(members) == len(before) else problem.select(members)
        owner, found = elsewhere(part, best[members], settings.estimator, alike)
        owner = members[owner]
        hopeful = found.loglike > before[owner] - np.where(found.converged, CLEARLY, _UNFINISHED)
        owner, found = owner[hopeful], found[hopeful]
        if not len(owner):
            break
        starts = np.stack(
            [
                highest_of_each(owner[kind], found.theta[kind], found.loglike[kind], len(before))
                for kind in (found.converged, ~found.converged)
            ],
            axis=1,
        )
        search.retry_from(starts, settings)
        members = np.flatnonzero(best.converged & (best.loglike > before + CLEARLY))
        if not len(members):
            break
        problem = replace(problem, space=replace(problem.space, scans=()))  # they are the same


def highest_near(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Maximise a batch of one design from close starts, searching the variances alone.

    It suits profiles and hypotheses, which must not leap to a mean with other labels.
    """
    with np.errstate(all="ignore"):
        search = Contest(problem, start, climb(problem, start, settings))
        _search_variances(search, settings, alike=True)
        return search.best


def _search_rival_shape(search: Contest, settings: Settings) -> None:
    """Look near the shape at which the family says a small sample may have another maximum."""
    best, family = search.best, search.problem.family
    eta = family._eta_rival if isinstance(family, ShapedFamily) else None
    if eta is not None and search.problem.n_units <= _FEW:
        search.retry(
            best.converged,
            lambda part, at: _via_shape(eta, part, best.theta[at], settings),
            settings,
        )


def _discard_false_shapes(search: Contest, settings: Settings) -> None:
    """Give up a local maximum that is not even the highest at its own shape.

    It is no maximum of the shape's profile, so the run from the higher one stands in its
    place, converged or not.
    """
    best, members = search.best, np.flatnonzero(search.local())
    if not len(members):
        return
    found = best[members]
    held = search.problem.select(members).holding_shape(found.theta)
    rival = maximise(held, found.theta[:, :-1], settings).solution
    beaten = rival.loglike > found.loglike + CLEARLY
    if beaten.any():
        start = np.column_stack([rival.theta, found.theta[:, -1]])[beaten]
        best[members[beaten]] = climb(search.problem.select(members[beaten]), start, settings)


def maximise(problem: Problem, start: Array, settings: Settings) -> Maxima:
    """Maximise the likelihood, from other starts too where there are signs of trouble."""
    with np.errstate(all="ignore"):
        # A limit this low is a request for a few steps, not for a search.
        if settings.maxiter < LABOURED:
            return Maxima(climb(problem, start, settings), np.zeros(len(start), dtype=bool))
        nonlinear, thorough = problem.guesses.nonlinear, not settings.hasty
        first = (
            replace(settings, maxiter=min(settings.maxiter, 50 if thorough else LABOURED))
            if nonlinear
            else settings
        )
        search = Contest(problem, start, climb(problem, start, first))
        best = search.best
        if nonlinear:
            rescue(search, settings, lambda part, at: _via_normal(part, start[at], settings))
        if len(problem.guesses.scales) > (nonlinear and settings.hasty):
            trouble = ~best.converged
            search.retry(trouble, lambda part, at: initial.rescaled(part, start[at]), settings)
        _search_variances(search, settings, alike=settings.hasty)
        if thorough and problem.family.heavy_tailed:
            _search_rivals(search, settings)
        if thorough and problem.space.shaped:
            _search_rival_shape(search, settings)
            _discard_false_shapes(search, settings)
        if nonlinear:
            orient(search, settings)
        return Maxima(best, search.local())
