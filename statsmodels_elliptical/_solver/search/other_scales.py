"""The search for other maxima over the parameters of Σ: its variances and its correlations.

Starts come from the peaks along each correlation (`line_peaks.py`), and from a ladder of sizes for
each variance (`starts/variance_ranges.py`) unless `single_peak.py` finds that needless. Each gets
a short run (`short_runs.py`), and the runs that end somewhere new and high are offered.
"""

import numpy as np

from ..._engine.linearised import frozen
from ..._engine.problem import Problem
from ..._typing import Array, Index, Mask
from ..starts.variance_ranges import Ladders, axes_of
from .contest import CLEARLY, Contest, Proposer
from .line_peaks import peaks
from .other_means import other_means
from .short_runs import run_briefly
from .single_peak import may_have_rivals

#: A short run that did not converge is continued if its objective is within this of the best. On
#: 100 meta-analyses with a log variance, continuing at any depth finds no more, with 8% more
#: evaluations.
_UNFINISHED = 0.5
#: Where the likelihood is an integral, the search is made only if the rows times the nodes of the
#: quadrature are at most this. That is about 400 rows with one random effect, or 60 with two. At
#: 1,000 rows with a faint random intercept, searching doubles the time.
_MOST_NODES = 3000
#: An integral beyond `_MOST_NODES` still has its correlation scanned, in the first ML fit, if it
#: has at most this many rows. For series of 200 rows this trebles the time, and finds a higher
#: maximum in 2 of 28 hard ones.
_MOST_SCANNED_ROWS = 1000
#: An integral beyond `_MOST_NODES` has its correlation scanned only up to this many
#: `Block.entries`, which is a dense Σ of about 300 rows. For a spatial field of 350 rows, the scan
#: adds two thirds to a fit of 2 s.
_MOST_SCANNED_ENTRIES = 100_000
#: (B, C, p) starts, and the positions of the parameters that their short runs hold at first.
_StartSet = tuple[Array, Index]


def has_other_scales(problem: Problem) -> bool:
    """Tell whether Σ has parameters over which other peaks are to be sought."""
    nodes = problem.blocks[0].nodes
    if nodes > 1 and problem.n_values * nodes > _MOST_NODES:
        return False
    return bool(problem.space.scans or axes_of(problem))


def _scans_anyway(contest: Contest) -> bool:
    """Tell whether a model that is too costly for the whole search has its correlation scanned."""
    problem, settings, space = contest.problem, contest.settings, contest.problem.space
    # A hypothesis holds more than the user has fixed, and only a replication stops if singular.
    tested = space.normals is not None and space.normals.shape[1] > len(space.fixed)
    first_fit = settings.estimator == "ml" and not (tested or settings.stops_if_singular)
    small = sum(block.entries for block in problem.blocks) <= _MOST_SCANNED_ENTRIES
    return bool(space.scans) and first_fit and small and problem.n_values <= _MOST_SCANNED_ROWS


def _needed(contest: Contest) -> Mask:
    """Tell which members are searched.

    With a correlation, that includes those whose run failed. A run can fail at one end of the
    correlation's range while a proper maximum lies further along it.
    """
    best, lines = contest.best, bool(contest.problem.space.scans)
    wanted: Mask | bool = has_other_scales(contest.problem) or _scans_anyway(contest)
    if lines and not axes_of(contest.problem):
        # With no variance to move, a second scan would find the same peaks as the first.
        wanted &= contest.winner != OTHER_SCALES.name
    return (best.converged | lines & np.isfinite(best.loglike)) & wanted


def _along_lines(problem: Problem, theta: Array, estimator: str) -> list[_StartSet]:
    """Return starts at the peaks along each correlation or range that is not held."""
    lines = [line for line in problem.space.scans if not problem.space.pinned()[:, line.at].all()]
    found = peaks(problem, theta, lines, estimator) if lines else []
    return [(starts, line.at) for starts, line in zip(found, lines, strict=True)]


def _along_ladders(ladders: Ladders, estimator: str) -> list[_StartSet]:
    """Return starts whose variances run from zero to the size of the residuals."""
    problem, none = ladders.problem, ladders.start(-np.inf)
    sets = [(ladders.starts(), ladders.positions)]
    # Where the variances vanish, heavy tails let the mean fit a few precise units alone.
    if problem.family.heavy_tailed:
        sets.append((other_means(problem, none, np.inf), ladders.positions))
    # A correlation and a variance can explain the same dependence, so the correlation is also
    # scanned where the variances are zero and where they are large.
    for theta in (none, ladders.start(0.75)) if problem.space.scans else ():
        sets += _along_lines(problem, theta, estimator)
    return sets


def _start_sets(problem: Problem, contest: Contest) -> list[_StartSet]:
    theta, axes, estimator = contest.best.theta, axes_of(problem), contest.settings.estimator
    sets = _along_lines(problem, theta, estimator)
    axes = axes if has_other_scales(contest.problem) else []
    members, axes = may_have_rivals(problem, contest, axes) if axes else (np.arange(0), axes)
    if len(members):
        ladders = Ladders(problem.select(members), theta[members], axes)
        for found, kept in _along_ladders(ladders, estimator) if ladders.axes else ():
            sets.append((np.full((len(theta), *found.shape[1:]), np.nan), kept))
            sets[-1][0][members] = found
    return sets


def _starts(contest: Contest) -> Array:
    """Run briefly from all the starts in one batch, and offer the distinct, promising ends."""
    best, (count, size) = contest.best, contest.start.shape
    problem = frozen(contest.problem, best.theta)
    if not (sets := _start_sets(problem, contest)):
        return np.empty((count, 0, size))
    kept = np.vstack([np.tile(np.isin(range(size), at), (s.shape[1], 1)) for s, at in sets])
    owner, found = run_briefly(
        problem, best, np.hstack([s for s, _ in sets]), kept, contest.settings
    )
    promising = found.converged
    if contest.settings.maximises:
        before = np.where(best.converged, best.objective, -np.inf)[owner]
        promising = found.objective > before - np.where(found.converged, CLEARLY, _UNFINISHED)
    owner, found = owner[promising], found[promising]
    # Each solution is offered once. Of a member's unfinished runs, only the highest is offered.
    keys = np.column_stack([owner, np.round(found.loglike / CLEARLY) * found.converged])
    order = np.argsort(-found.objective)
    distinct = order[np.unique(keys[order], axis=0, return_index=True)[1]]
    owner = owner[distinct]
    slot = np.arange(len(owner)) - np.searchsorted(owner, owner)
    starts = np.full((count, slot.max(initial=-1) + 1, size), np.nan)
    starts[owner, slot] = found.theta[distinct]
    return starts


OTHER_SCALES = Proposer("other scales", _needed, _starts, repeats=True)
