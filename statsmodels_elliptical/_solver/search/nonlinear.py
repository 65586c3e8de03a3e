"""What a nonlinear mean adds to the search: further starts, breakpoints and an orientation."""

from dataclasses import replace

import numpy as np

from ..._engine.problem import Problem
from ..._typing import Array, Mask
from ..estimators import LABOURED, climb
from ..local.kinks import has_kinks
from ..solution import Settings
from ..starts import initial
from ..starts.breakpoints import breakpoints
from ..starts.curve_starts import is_guided, mirrored
from ..starts.written_mean import written_rules
from .contest import Candidates, Contest

#: The most times that breakpoints are sought, each from a new best solution.
_ROUNDS = 6
#: How many searched starts are run at first and at most, and the total `Problem.footprint`
#: that the larger number may have.
_FEW, _MANY, _MANY_BUDGET = 12, 128, 200_000
#: Log-likelihoods this close are one maximum, reached twice.
_SAME = 1e-6


def _search_breakpoints(search: Contest, settings: Settings) -> None:
    """Try the other places of each breakpoint, and try again from any better one."""
    best, moved = search.best, np.ones(len(search.start), dtype=bool)
    for _ in range(_ROUNDS):
        before = np.where(best.converged, best.loglike, -np.inf)
        centre = np.where(best.converged[:, None], best.theta, search.start)
        search.retry(moved, lambda part, at, centre=centre: breakpoints(part, centre[at]), settings)  # type: ignore[misc]
        if not (moved := best.converged & (best.loglike > before + _SAME)).any():
            break


def _search_starts(search: Contest, laboured: Mask, settings: Settings) -> None:
    """Try more values for the parameters that have no start, and many more if doubt remains.

    The likeliest random starts are often those on a plateau, which lead to a limit. A
    finite maximum may be reached only from starts that rank far below them.
    """
    guided = is_guided(search.problem)
    search.retry(
        laboured | (not guided), lambda part, at: initial.searched(part, len(at), _FEW), settings
    )
    many = min(_MANY, _MANY_BUDGET // search.problem.footprint)
    if not guided and many > _FEW:
        doubtful = ~search.best.converged | search.local()
        search.retry(
            doubtful, lambda part, at: initial.searched(part, len(at), many)[:, _FEW:], settings
        )


def rescue(search: Contest, settings: Settings, via_normal: Candidates) -> None:
    """Try what rescues a nonlinear model from a poor start."""
    problem, best, start = search.problem, search.best, search.start
    guesses, thorough, kinked = problem.guesses, not settings.hasty, has_kinks(problem)
    # Least squares on censored rows is a fair start, but not the likelihood's maximum.
    exact = () if problem.censored else guesses.linear + guesses.multipliers
    careful = replace(settings, settle=initial.settle, undamped=exact) if exact else settings
    if kinked:  # even from a close start, since each sample has its own best interval
        _search_breakpoints(search, settings)
    laboured = ~best.converged | ((thorough and not kinked) & (best.iterations > LABOURED))
    search.retry(laboured, lambda part, at: initial.settle(part, start[at])[:, None], careful)
    if thorough:
        brief, before = replace(careful, maxiter=min(settings.maxiter, 100)), best.loglike.copy()
        search.retry(~best.converged, lambda part, at: best.theta[at, None], settings)
        search.retry(laboured, lambda part, at: initial.scattered(part, start[at], 8), brief)
        if guesses.searched:
            _search_starts(search, laboured, brief)
        if problem.family.heavy_tailed:
            search.retry(True, via_normal, settings)
        search.retry(~best.converged, lambda part, at: best.theta[at, None], careful)
        if kinked and (best.loglike > before + _SAME).any():
            _search_breakpoints(search, settings)


def is_reversed_unasked(problem: Problem, theta: Array) -> Mask:
    """Tell where a curve is reversed, though no bound or held value asks for that."""
    space, image = problem.space, mirrored(problem, theta)
    unasked = ((image >= space.lower) & (image <= space.upper)).all(axis=1)
    if space.normals is not None:
        unasked &= ~((space.normals != 0) & (image != theta)[:, None]).any(axis=(1, 2))
    return unasked & (image != theta).any(axis=1)


def orient(search: Contest, settings: Settings) -> None:
    """Put named curves in their reported orientation.

    Where only one of two mirrored parameters is random or has a formula, the mirror image is
    another model than the one that was written. So it is given up even if it fits better.
    """
    problem, best = search.problem, search.best
    if not any(rule.curves and rule.curves.turns for rule in written_rules(problem)):
        return
    image = mirrored(problem, best.theta)
    left = best.converged & (image != best.theta).any(axis=1)
    if not left.any():
        return
    unasked = is_reversed_unasked(problem, best.theta)
    for start in (image, search.start):
        if not len(at := np.flatnonzero(left)):
            break
        part = problem.select(at)
        turned = climb(part, np.clip(start[at], part.space.lower, part.space.upper), settings)
        same = turned.loglike > best.loglike[at] - _SAME
        upright = turned.converged & (mirrored(part, turned.theta) == turned.theta).all(axis=1)
        kept = (turned.converged & same) | (upright & unasked[at])
        best[at[kept]] = turned[kept]
        # What the other model reached does not make this one's maximum a local one.
        search.highest[at[kept & ~same]] = turned.loglike[kept & ~same]
        left[at] = unasked[at] & ~upright
