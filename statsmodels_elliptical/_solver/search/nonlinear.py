"""What a nonlinear mean adds to the search: further starts, breakpoints and an orientation.

From a poor start, a climb may crawl along a curved valley or end on a plateau. A climb that fails
or is slow is therefore followed by variable projection from the same start, by starts scattered
about it, and by random guesses for the parameters that have no start.
"""

from dataclasses import replace

import numpy as np

from ..._engine.problem import Problem
from ..._typing import Array, Mask
from ..local.climb import climb
from ..local.kinks import has_kinks
from ..solution import Settings, Solution
from ..starts import initial
from ..starts.breakpoints import breakpoints
from ..starts.curve_starts import has_mirror_image, is_guided, mirrored
from .contest import Contest, Proposer

#: A climb that needs more steps than this came from a poor start, so other starts are tried. On 32
#: hard curves with poor starts, 5 or 50 finds the same maxima, and changes the work by under 10%.
SLOW_STEPS = 20
#: The climb from the first start is interrupted after this many steps, and resumed only if all
#: other starts fail. On 8 hard curves with poor starts, letting it run takes about 40% longer.
FIRST_STEPS = 50
#: A climb from a guessed start is given up after this many steps. On 32 hard curves with no start,
#: 25 steps find the same maxima, and 300 take 49% more evaluations.
_GUESS_STEPS = 100
#: The number of guessed or scattered starts, those of highest likelihood, that are climbed from. On
#: 32 hard curves with no start, a quarter as many take 15% more evaluations in all.
_FEW_GUESSES = 12
#: The number of guessed starts that are climbed from if the first few give no sure maximum. Without
#: them, 3 of 32 hard curves with no start fail, and one more ends lower.
_MANY_GUESSES = 128


def _projected(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Climb with the linear parameters and the overall scale solved for at every trial."""
    # With censored rows, least squares does not maximise the likelihood in those parameters.
    exact = () if problem.censored else problem.guesses.linear + problem.guesses.multipliers
    if exact:
        settings = replace(settings, settle=initial.settle, undamped=exact)
    return climb(problem, start, settings)


def _climb_from_guess(problem: Problem, start: Array, settings: Settings) -> Solution:
    return _projected(
        problem, start, replace(settings, maxiter=min(settings.maxiter, _GUESS_STEPS))
    )


def _failed(contest: Contest) -> Mask:
    return ~contest.best.converged


def _started_poorly(contest: Contest) -> Mask:
    """Tell where the first climb failed or was slow.

    If the mean has corners, even a good start takes many steps, so only a failure counts.
    """
    slow = contest.first.iterations > SLOW_STEPS
    if not np.count_nonzero(slow | contest.first.status) or has_kinks(contest.problem):
        return _failed(contest)
    return slow | ~contest.first.converged


def _cut_short(contest: Contest) -> Mask:
    """Tell where no start has converged, and the first climb was stopped before `maxiter`."""
    return _failed(contest) & (contest.first.iterations < contest.settings.maxiter)


def _breakpoints(contest: Contest) -> Array:
    best = contest.best
    return breakpoints(
        contest.problem, np.where(best.converged[:, None], best.theta, contest.start)
    )


def _lacks_start(contest: Contest) -> bool:
    """Tell whether some parameter has no start, from the user or from a named curve."""
    return bool(contest.problem.guesses.searched) and not is_guided(contest.problem)


def _needs_many_guesses(contest: Contest) -> Mask:
    unsettled = _failed(contest) | contest.local
    return unsettled & (unsettled.any() and _lacks_start(contest))


def _many_guesses(contest: Contest) -> Array:
    """Return guesses of lower likelihood, since those of the highest often lie on a plateau."""
    affordable = initial.WORK_BUDGET // (_GUESS_STEPS * contest.problem.footprint)
    many = max(min(_MANY_GUESSES, affordable), _FEW_GUESSES)
    return initial.searched(contest.problem, len(contest.start), many)[:, _FEW_GUESSES:]


# The best place of a breakpoint jumps from sample to sample, so it is sought from any start.
_BREAKPOINTS = Proposer("breakpoints", lambda c: has_kinks(c.problem), _breakpoints, repeats=True)
_PROJECTION = Proposer(
    "variable projection",
    _started_poorly,
    lambda c: initial.settle(c.problem, c.start)[:, None],
    _projected,
)
#: The proposers for a start that is known to be close, as in a replication.
FROM_NEARBY = (_BREAKPOINTS, _PROJECTION._replace(needed=_failed))
#: The proposers for any other start.
FROM_AFAR = (
    _BREAKPOINTS,
    _PROJECTION,
    Proposer(
        "scattered",
        _started_poorly,
        lambda c: initial.scattered(c.problem, c.start, _FEW_GUESSES),
        _climb_from_guess,
    ),
    Proposer(
        "guesses",
        lambda c: bool(c.problem.guesses.searched) and _started_poorly(c) | _lacks_start(c),
        lambda c: initial.searched(c.problem, len(c.start), _FEW_GUESSES),
        _climb_from_guess,
    ),
    Proposer("many guesses", _needs_many_guesses, _many_guesses, _climb_from_guess),
    Proposer("more steps", _cut_short, lambda c: c.best.theta[:, None]),
)


def is_reversed_unasked(problem: Problem, theta: Array) -> Mask:
    """Tell where a curve is reversed, though no bound or held value asks for that."""
    if not has_mirror_image(problem):
        return np.zeros(len(theta), dtype=bool)
    space, image = problem.space, mirrored(problem, theta)
    needlessly_reversed = ((image >= space.lower) & (image <= space.upper)).all(axis=1)
    if space.normals is not None:
        needlessly_reversed &= ~((space.normals != 0) & (image != theta)[:, None]).any(axis=(1, 2))
    return needlessly_reversed & (image != theta).any(axis=1)


def orient(contest: Contest) -> None:
    """Put named curves in their reported orientation.

    Some curves have a mirror image: LL4 is unchanged if its plateaus are exchanged and its slope
    changes sign. If only one of the two plateaus is random or has a formula, the reversed curve is
    a different model from the one that was written. It is then given up even if it fits better.
    """
    problem, best = contest.problem, contest.best
    if not has_mirror_image(problem):
        return
    image = mirrored(problem, best.theta)
    left = best.converged & (image != best.theta).any(axis=1)
    if not left.any():
        return
    needlessly_reversed = is_reversed_unasked(problem, best.theta)
    for start in (image, contest.start):
        if not len(at := np.flatnonzero(left)):
            break
        part = problem.select(at)
        reflected = climb(
            part, np.clip(start[at], part.space.lower, part.space.upper), contest.settings
        )
        same = reflected.loglike > best.loglike[at] - 1e-6
        unchanged = mirrored(part, reflected.theta) == reflected.theta
        oriented = reflected.converged & unchanged.all(axis=1)
        kept = (reflected.converged & same) | (oriented & needlessly_reversed[at])
        best[at[kept]] = reflected[kept]
        # The reversed model's higher likelihood must not mark this maximum as a local one.
        contest.highest[at[kept & ~same]] = reflected.loglike[kept & ~same]
        left[at] = needlessly_reversed[at] & ~oriented
