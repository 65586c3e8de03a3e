"""Starts for a mean with breakpoints, whose likelihood may peak between any two rows.

Each breakpoint is put on every row and between every two, and the other parameters are
fitted to it in a few steps. Where the rows are too many, those near the present solution
and at both ends are taken, with an even sample of the rest, and the search is repeated if it finds
a higher maximum. A breakpoint is placed by giving its *switch*, such as x - k, a value in one row
(see `local/kinks.py`).
"""

import numpy as np

from ..._engine.algebra import inner, natural_units, times
from ..._engine.held import free_inverse, shifted
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._typing import Array
from ..local import variants
from ..local.kinks import NO_SWITCH, Switches, all_switches, each_switch
from ..solution import Settings, Solution
from . import initial
from .held_start import with_held_values

#: The most rows that one breakpoint is put on. For 4 faint breakpoints in 500 rows, trying every
#: row finds no more, with 2.2 times the evaluations.
_MOST_ROWS = 200
#: With several breakpoints, this many random combinations of their places are tried as well. Of 24
#: fits with two faint breakpoints, one loses its maximum without them; 150 are enough there.
_MOST_JOINT = 600
#: The most Newton steps that move a breakpoint to its place, where its switch is not linear. For 20
#: breakpoints at exp(k), one step loses 2 maxima, and three lose none.
_PLACING_STEPS = 12
#: A breakpoint is in place when a step changes θ by less than this share, which is rounding error.
_PLACING_TOL = 1e-12
#: The gradients of two switches are equal, up to rounding, if they differ by less than this share.
_SAME_GRADIENT = 1e-9
#: The short fit of the other parameters at each place, which follows least squares. It is a
#: precaution: 20 faint breakpoints under t(2) reach their maxima without it, in 22% fewer
#: evaluations.
_ROUGH_FIT = Settings(maxiter=3, tol=0.01)
#: The number of best places that the solver climbs from. Of 20 faint breakpoints, the best place
#: alone loses 2 maxima, and the best three lose none.
_MOST_OFFERED = 12


def _places(switch: Switches, most: int) -> tuple[Array, Array]:
    """Return (B, C) places for one breakpoint: a row, and the value of the switch in that row.

    A value of 0 puts the breakpoint on the row, and the other values put it midway to the next.
    The rows are `NO_SWITCH` where a member has fewer places than another.
    """
    members = np.arange(len(switch.values))[:, None]
    # Rows with equal switches are one place, unless different parameters move them.
    kind = switch.normals @ np.random.default_rng(0).normal(size=switch.normals.shape[2])
    order = np.lexsort((kind, switch.values))
    values, kind = switch.values[members, order], kind[members, order]
    gaps = np.diff(values, axis=1, append=np.inf)
    distinct = (gaps > 0) | ~np.isclose(kind, np.roll(kind, -1, axis=1), _SAME_GRADIENT, 0)
    beyond = np.minimum.accumulate(np.where(gaps > 0, values + gaps, np.inf)[:, ::-1], 1)[:, ::-1]
    rank, total = distinct.cumsum(axis=1), distinct.sum(axis=1, keepdims=True)
    here = rank[members, np.abs(values).argmin(axis=1)[:, None]]
    # Half of the places are spread evenly. The others are those nearest to the present one, or to
    # an end of the data, where a few rows decide one slope and the peaks are narrow.
    nearest = np.minimum(np.abs(rank - here), np.minimum(rank - 1, total - rank))
    remoteness = np.where(rank % (2 * total // most + 1) == 0, 0, nearest)
    chosen = np.argsort(np.where(distinct, remoteness, np.inf), axis=1)[:, : min(most, total.max())]
    rows = np.where(distinct[members, chosen], order[members, chosen], NO_SWITCH)
    between = (values - beyond)[members, chosen] / 2
    interior = np.where(np.isfinite(between), rows, NO_SWITCH)
    return np.hstack([rows, interior]), np.hstack([np.zeros(rows.shape), between])


def _placings(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Return (B, C, S) rows and values that place the S breakpoints: singly, and then jointly."""
    switches, rng = each_switch(problem, theta), np.random.default_rng(0)
    singly, jointly, first = [], [], 0
    for alone, switch in zip(np.eye(len(switches), dtype=bool), switches, strict=True):
        rows, values = _places(switch, initial.affordable(problem, 2 * _MOST_ROWS) // 2)
        rows = np.where(rows == NO_SWITCH, NO_SWITCH, rows + first)
        first += switch.values.shape[1]
        singly.append((np.where(alone, rows[:, :, None], NO_SWITCH), alone * values[:, :, None]))
        drawn = rng.integers(rows.shape[1], size=initial.affordable(problem, _MOST_JOINT))
        jointly.append((rows[:, drawn], values[:, drawn]))
    if len(switches) > 1:
        rows, values = (np.stack(each, axis=2) for each in zip(*jointly, strict=True))
        singly.append((rows, values))
    rows, values = (np.hstack(each) for each in zip(*singly, strict=True))
    return rows, np.where(rows == NO_SWITCH, 0, values)


def _gain_within(problem: Problem, found: Solution, normals: Array, values: Array) -> Array:
    """Estimate what a breakpoint between two rows would gain by moving within that interval."""
    G, U = (
        free_inverse(problem.space, found.information),
        Evaluation(problem, found.theta, 1).score(),
    )
    slope = np.sqrt(inner(U, times(G, U)))
    room = np.abs(values) / np.sqrt(((normals @ G) * normals).sum(axis=2))
    move = np.minimum(slope, np.nan_to_num(room).max(axis=1))
    return np.nan_to_num(move * (slope - move / 2))


def _fitted_at(problem: Problem, theta: Array, rows: Array, values: Array) -> tuple[Array, Array]:
    """Hold the breakpoints at (B, S) places and fit the other parameters.

    Returns θ, and the log-likelihood that it is predicted to reach once they are released.
    """
    units = natural_units(Evaluation(problem, theta, 1).information())
    metric = np.where(units > 0, units, 1.0)[:, None] ** 2 * np.eye(theta.shape[1])
    for _ in range(_PLACING_STEPS):
        now = all_switches(problem, theta).only(rows)
        held = Switches(now.values - values, now.normals).held_in(problem, theta)
        theta, before = shifted(held.space, theta, metric), theta
        if np.allclose(theta, before, _PLACING_TOL, 0, equal_nan=True):
            break
    placed = np.isfinite(theta).all(axis=1) & ~(theta < problem.space.lower).any(axis=1)
    placed &= ~(theta > problem.space.upper).any(axis=1)
    found = variants.solve(
        held, with_held_values(held, initial.refreshed(problem, theta)), _ROUGH_FIT
    )
    promise = found.loglike + _gain_within(problem, found, now.normals, values)
    return found.theta, np.where(placed, promise, np.nan)


def breakpoints(problem: Problem, theta: Array) -> Array:
    """Return (B, C, p) starts with the breakpoints at their most likely places."""
    rows, values = _placings(problem, theta)
    owner, slot = np.nonzero((rows != NO_SWITCH).any(axis=2))
    points = np.full((*rows.shape[:2], theta.shape[1]), np.nan)
    loglike = np.full(rows.shape[:2], np.nan)
    for part in chunks(problem, len(owner)):
        at = owner[part], slot[part]
        points[at], loglike[at] = _fitted_at(
            problem.select(at[0]), theta[at[0]], rows[at], values[at]
        )
    points[~np.isfinite(loglike)] = np.nan
    return np.take_along_axis(points, np.argsort(-loglike, axis=1)[:, :_MOST_OFFERED, None], axis=1)
