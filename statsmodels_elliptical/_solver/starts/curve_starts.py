"""The starts that named curves propose, and their orientation, in working coordinates."""

import numpy as np

from ..._engine.problem import Problem
from ..._structures.jet import positions
from ..._structures.row_functions import NamedCurves
from ..._typing import Array
from .written_mean import WrittenMean, positions_of_inputs, written_rules

#: A curve's start is found from a sample of at most this many rows. For 8 curves of 20,000 rows,
#: using them all gives the same fits and takes 28% longer, and using 30 saves nothing.
_MOST_ROWS = 300
#: Members of a batch are taken in parts of this many rows in all. That bounds the memory, since a
#: grid needs some hundreds of numbers for each row.
_ROWS_AT_ONCE = 4000
#: Rows have equal entries in the designs, up to rounding, if a random combination of those entries
#: differs by less than this.
_SAME_KEY = 1e-8


def _curves(problem: Problem) -> list[tuple[WrittenMean, NamedCurves]]:
    rules = written_rules(problem)
    return [(WrittenMean.of(problem, r), r.curves) for r in rules if r.curves is not None]


def _shared(values: Array) -> Array:
    """Return one member's values if all members have the same, so that one grid serves all."""
    return values[:1] if len(values) > 1 and (values == values[:1]).all() else values


def _proposed(
    curves: NamedCurves, inputs: list[Array | None], columns: list[Array], y: Array, weights: Array
) -> dict[int, Array]:
    """Return `curves.propose` for a batch, which is taken in parts."""
    size, parts = max(_ROWS_AT_ONCE // y.shape[2], 1), []
    for first in range(0, len(y), size):

        def cut(values: Array, first: int = first) -> Array:
            return _shared(values[first : first + size]) if len(values) > 1 else values

        known = [None if x is None else cut(x) for x in inputs]
        own = y[first : first + size]
        parts.append(curves.propose(known, [cut(x) for x in columns], own, cut(weights)))
    common = set(parts[0]).intersection(*parts)
    return {k: np.concatenate([part[k] for part in parts]) for k in common}


def _cells(mean: WrittenMean, count: int, least: int) -> tuple[Array, Array, Array] | None:
    """Sort the rows into cells, within which every parameter has one value.

    Returns the (B, N) cell of each row, the (B, G, M) rows of the G cells, and a mask that is false
    where a small cell is padded to M rows. Returns None if a cell has fewer than `least` rows.
    """
    rng, total = np.random.default_rng(0), mean.y.shape[2]
    designs = [design for design in mean.designs if design is not None]
    key = sum(((a * rng.normal(size=(a.shape[1], 1))).sum(axis=1) for a in designs), 0.0)
    shuffled = rng.permutation(total)
    key = np.broadcast_to(key, (count, total))
    order = shuffled[np.argsort(key[:, shuffled].round(9), axis=1, kind="stable")]
    steps = np.diff(np.take_along_axis(key, order, 1), axis=1, prepend=np.nan)
    codes = np.cumsum(steps > _SAME_KEY, axis=1)
    members, sizes = np.arange(count)[:, None], np.zeros((count, codes.max() + 1), dtype=int)
    np.add.at(sizes, (members, codes), 1)
    if sizes.min() < least:
        return None
    ranks, firsts = np.arange(min(sizes.max(), _MOST_ROWS)), sizes.cumsum(axis=1) - sizes
    rows = order[members[:, None], firsts[:, :, None] + ranks % sizes[:, :, None]]
    cell = np.empty_like(codes)
    cell[members, order] = codes
    return cell, rows, ranks < sizes[:, :, None]


def _by_cell(
    mean: WrittenMean, curves: NamedCurves, inputs: list[Array | None], count: int
) -> dict[int, Array]:
    """Return (B, 1, N) starts from a separate curve for each level of `param_formulas`."""
    if (cells := _cells(mean, count, len(curves.unknown))) is None:
        return {}
    cell, rows, real = cells

    def split(values: Array) -> Array:
        whole = np.broadcast_to(values, (count, 1, cell.shape[1]))
        return np.take_along_axis(whole, rows, axis=2).reshape(-1, 1, rows.shape[2])

    known, columns = [None if x is None else split(x) for x in inputs], map(split, mean.columns)
    y = split(mean.y)
    found = _proposed(curves, known, list(columns), y, real.reshape(y.shape).astype(float))
    best = {k: x[:, 0].reshape(count, -1) for k, x in found.items()}
    return {k: np.take_along_axis(x, cell, axis=1)[:, None] for k, x in best.items()}


def _pooled(
    mean: WrittenMean, curves: NamedCurves, inputs: list[Array | None], count: int
) -> dict[int, Array]:
    """Return (B, C, 1) starts from one curve through all the rows."""
    total = mean.y.shape[2]
    rows = (
        np.random.default_rng(0).choice(total, _MOST_ROWS, replace=False)
        if total > _MOST_ROWS
        else None
    )

    def thinned(values: Array) -> Array:
        return values if rows is None or values.shape[2] == 1 else values[:, :, rows]

    known, y = [None if x is None else thinned(x) for x in inputs], thinned(mean.y)
    y = y if len(y) == count else np.broadcast_to(y, (count, *y.shape[1:]))
    found = _proposed(
        curves, known, list(map(thinned, mean.columns)), y, np.ones((1, 1, y.shape[2]))
    )
    return {k: x[:, :, None] for k, x in found.items()}


def proposals(problem: Problem, count: int, keep: int) -> Array | None:
    """Return (B, C, p) starts, with NaN for what no curve proposes; None without curves.

    If the mean is one curve alone, its best `keep` starts are returned, and one more with
    `param_formulas`. If it is only part of the mean, its ranking is unreliable, so all are.
    """
    fixed, parts = dict(problem.space.fixed), []
    for mean, curves in _curves(problem):
        inputs: list[Array | None] = list(mean.inputs(problem.guesses.given))
        for k, (at, design) in enumerate(zip(mean.at, mean.designs, strict=True)):
            if design is None and at[0] in fixed:
                inputs[k] = np.full((1, 1, 1), fixed[at[0]])
            elif k in curves.unknown:
                inputs[k] = None
        varies = any(design is not None for design in mean.designs)
        cells = _by_cell(mean, curves, inputs, count) if varies else {}
        for k, values in _pooled(mean, curves, inputs, count).items():
            found = mean.coefficients(k, values[:, :keep] if curves.alone else values)
            if k in cells:
                found = np.concatenate([mean.coefficients(k, cells[k]), found], axis=1)
            # Linear parameters are left to least squares on the whole mean, unless the curve is
            # the whole mean and has solved for them already.
            if mean.at[k][0] not in problem.guesses.linear or (curves.alone and not varies):
                parts.append((mean.at[k], found))
    if not parts:
        return None
    size = max(found.shape[1] for _, found in parts)
    theta = np.full((count, size, problem.space.size), np.nan)
    for at, found in parts:
        theta[:, :, positions(at)] = found[:, np.arange(size) % found.shape[1]]
    return theta


def is_guided(problem: Problem) -> bool:
    """Tell whether a named curve supplies every start that the user has not given."""
    guesses = problem.guesses
    left = {at for k in guesses.searched for at in guesses.directions[:, k].nonzero()[1].tolist()}
    for rule in written_rules(problem):
        if rule.curves is not None:
            at = positions_of_inputs(problem, rule)
            left.difference_update(*(at[k] for k in rule.curves.guided))
    return not left


def has_mirror_image(problem: Problem) -> bool:
    """Tell whether some named curve has two orientations."""
    return any(rule.curves and rule.curves.has_two_orientations for rule in written_rules(problem))


def mirrored(problem: Problem, theta: Array) -> Array:
    """Return (B, p) points with each curve in its reported orientation."""
    theta = theta.copy()
    for mean, curves in _curves(problem):
        wrong, found = curves.oriented(mean.inputs(theta), mean.columns)
        for k, values in found.items():
            theta[np.ix_(wrong, mean.at[k])] = mean.coefficients(k, values)[wrong, 0]
    return theta
