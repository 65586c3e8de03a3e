"""Censored data that have no finite estimate, found before any fit is tried.

If a linear predictor can move some censored rows further past their limits while it leaves every
other row where it is, the likelihood rises for ever. A level with no events is the usual cause.
As with separation in logistic regression, finding such a direction is a linear programme.
"""

from collections.abc import Collection

import numpy as np
from scipy.optimize import linprog

from ..._errors import listing
from ..._formula.data.table import Table
from ..._formula.linear.design import Design
from ..._typing import Array

#: A smaller move of the linear predictor is rounding error. The working design has columns of mean
#: square 1, and moves are found from X'X, which resolves about the root of the machine epsilon.
_NO_MOVE = 1e-7
#: A linear programme is first solved for about this many rows, evenly spread, which nearly always
#: shows that an estimate exists. On 10,000 censored rows, 30 gains under a tenth, and using all
#: rows makes the whole fit over three times as long.
_SAMPLE_ROWS = 300


def _sample(rows: Array) -> Array:
    return rows[:: max(len(rows) // _SAMPLE_ROWS, 1)]


def _null_space(rows: Array) -> Array:
    """Return, as columns, the directions that move none of these (n, k) rows."""
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return vectors[:, values <= _NO_MOVE**2 * max(len(rows), 1) * rows.shape[1]]


def _rising_direction(moves: Array) -> Array | None:
    """Return a direction in which no row of `moves` falls and some rise, if there is one."""
    moves = np.unique(np.where(np.abs(moves) > _NO_MOVE, moves, 0), axis=0)
    limits = np.repeat([0.0, 1.0], len(moves))
    found = linprog(-moves.sum(axis=0), np.vstack([-moves, moves]), limits, bounds=(None, None))
    # Any such direction can be stretched until some row rises by 1.
    return found.x if found.success and -found.fun > 0.5 else None


def _separating_direction(X: Array, sides: Array, held: Array) -> Array | None:
    """Return a direction that moves the rows of X only towards their open `sides`, 1 or -1."""
    free = _null_space(np.vstack([X[sides == 0], held]))
    if not free.size:
        return None
    moves = (X * sides[:, None])[sides != 0] @ free
    sample = _sample(moves)
    if (
        len(sample) < len(moves)
        and not _null_space(sample).size
        and _rising_direction(sample) is None
    ):
        return None
    direction = _rising_direction(moves)
    return None if direction is None else free @ direction


def _empty_levels(design: Design, table: Table, sides: Array) -> str | None:
    """Name the levels of a factor whose rows all have the side 1, or all the side -1."""
    for factor, found in design.info.factor_infos.items():
        for name in factor.columns:
            codes, labels = table.codes([name])
            if found.type == "categorical" or len(labels) == 2:
                whole = np.abs(np.bincount(codes, sides)) == np.bincount(codes)
                if whole.any():
                    return f"where {name!r} is {listing(labels[whole].tolist())}"
    return None


def rows_without_events(
    design: Design, table: Table, limits: Array, held: Collection[str] = ()
) -> str | None:
    """Describe the rows that a design can move without bound, if there are any.

    `limits` is (2, N), and the coefficients named in `held` cannot move.
    """
    sides = np.isinf(limits[1]) * 1.0 - np.isinf(limits[0])
    if not sides.any():
        return None
    X, basis = design.matrix(table)[0, :, 0].T, design.basis.matrix
    normals = basis[[name in held for name in design.names]]
    direction = _separating_direction(
        X, sides, normals / np.linalg.norm(normals, axis=1, keepdims=True)
    )
    if direction is None:
        return None
    moved = np.abs(X @ direction) > 10 * _NO_MOVE
    if levels := _empty_levels(design, table, sides * moved):
        return f"the rows {levels}"
    sizes = np.abs(basis @ direction) * np.abs(design.raw(table)).max(axis=1)
    names = np.array(design.names)[sizes > 10 * _NO_MOVE * sizes.max()].tolist()
    return f"the rows that determine {listing(names)}, such as {table.row(np.argmax(moved))}"


def fits_within_limits(design: Design, table: Table, limits: Array) -> bool:
    """Tell whether a linear mean can pass between the limits of every row.

    It is taken that it cannot if more rows are observed than it has coefficients.
    """
    if np.count_nonzero(limits[0] == limits[1]) > len(design.names):
        return False
    # The solver's tolerance is absolute, so the unit is the usual gap between limits.
    gaps = np.diff(np.unique(limits[np.isfinite(limits)]))
    lower, upper = limits / (np.median(gaps) if len(gaps) else 1.0)
    X = design.matrix(table)[0, :, 0].T
    rows = np.vstack([np.column_stack([-X, -lower]), np.column_stack([X, upper])])
    rows = rows[np.isfinite(rows[:, -1])]
    return all(
        linprog(np.zeros(X.shape[1]), part[:, :-1], part[:, -1], bounds=(None, None)).success
        for part in (_sample(rows), rows)
    )
