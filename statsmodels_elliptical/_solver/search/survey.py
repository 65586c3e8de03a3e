"""The search for other maxima, or other roots, over the range of a model's variances."""

import numpy as np

from ..._engine.linearised import frozen
from ..._engine.problem import Problem, chunks
from ..._typing import Array
from ..solution import Solution
from ..starts.variance_ranges import Axis, Ladders, axes_of
from .anchors import anchored
from .scans import peaks
from .scouts import scouted
from .screens import BALANCED, imbalance, is_decisive, is_nearly_balanced

#: From this many response values on, the likelihood is likely to fall decisively, and that
#: screen comes first. So it does for a curve, which seldom passes as balanced.
_LARGE = 200


def _doubtful(problem: Problem, best: Solution, axes: list[Axis], alike: bool) -> Array:
    """Return the members that the screens do not clear; they may be `alike` in design."""
    members = np.flatnonzero(best.converged)

    def part(chosen: Array) -> tuple[Problem, Solution, list[Axis]]:
        whole = len(chosen) == len(best.theta)
        return problem if whole else problem.select(chosen), best[chosen], axes

    if alike and len(members) > 1 and imbalance(*part(members[:1]))[0] < BALANCED:
        return members[:0]
    screens = [is_nearly_balanced, is_decisive]
    for screen in screens[:: -1 if problem.n_values >= _LARGE or problem.guesses.nonlinear else 1]:
        pieces = (members[piece] for piece in chunks(problem, len(members)))
        members = np.concatenate([members[:0], *(at[~screen(*part(at))] for at in pieces)])
    return members


def _starts(
    problem: Problem, best: Solution, axes: list[Axis], alike: bool
) -> list[tuple[Array, list[int]]]:
    """Return sets of (B, C, p) starts, each with the parameters that its scouts keep at first."""
    sets = []
    for scan in problem.space.scans:
        if not problem.space.pinned()[:, scan.at].all():
            sets.append((peaks(problem, best.theta, scan), list(scan.at)))
    if axes and len(members := _doubtful(problem, best, axes, alike)):
        ladders = Ladders(problem.select(members), best.theta[members], axes)
        if ladders.axes:
            found = ladders.starts()
            if problem.family.heavy_tailed:
                found = np.hstack([found, anchored(ladders.problem, found[:, 0])])
            starts = np.full((len(best.theta), *found.shape[1:]), np.nan)
            starts[members] = found
            sets.append((starts, ladders.positions))
    return sets


def elsewhere(
    problem: Problem, best: Solution, estimator: str, alike: bool
) -> tuple[Array, Solution]:
    """Look for solutions other than those in `best`.

    The members may be known to be `alike` in design, as replications are. It returns the
    member that each find belongs to, and the finds, which are only rough. Call it with
    floating-point warnings silenced.
    """
    # A run can fail at one end of a scan, and a proper maximum lie further along it.
    scanned = estimator == "ml" and bool(problem.space.scans)
    members = np.flatnonzero(best.converged | (scanned & np.isfinite(best.loglike)))
    axes = axes_of(problem)
    if not len(members) or not (axes or problem.space.scans):
        return members[:0], best[:0]
    if len(members) < len(best.theta):
        problem, best = problem.select(members), best[members]
    problem = frozen(problem, best.theta)
    if not (sets := _starts(problem, best, axes, alike)):
        return members[:0], best[:0]
    every = np.arange(problem.space.size)
    kept = np.vstack([np.tile(np.isin(every, at), (starts.shape[1], 1)) for starts, at in sets])
    starts = np.concatenate([starts for starts, _ in sets], axis=1)
    owner, found = scouted(problem, best, starts, kept, estimator)
    return members[owner], found


def highest_of_each(owner: Array, theta: Array, merit: Array, count: int) -> Array:
    """Return the (count, p) find of highest merit for each member; NaN where it has none."""
    order = np.argsort(-merit, kind="stable")
    members, first = np.unique(owner[order], return_index=True)
    starts = np.full((count, theta.shape[1]), np.nan)
    starts[members] = theta[order[first]]
    return starts
