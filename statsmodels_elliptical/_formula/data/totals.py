"""Noticing a spreadsheet's rows of totals or averages among the data.

Such a row is read like any other, and would be fitted as a gross outlier or a false replicate. A
row with a label such as "Total" is reported if its numbers roughly fit the label. A row without a
label is reported only if it comes first or last, and equals the sum of the others almost exactly.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing, warn
from ..._typing import Array
from ..syntax import TERM, shown
from .table import Source, Table

_WORDS = re.compile(
    r"\b((grand|sub)[ -]?)?(totals?|totale|totaal|sums?|summe|somme|suma|gesamt|overall|all"
    r"|means?|averages?|avg)\b|[Σ∑]|合计|总计|合計|итого",
    re.IGNORECASE,
)
#: Labelled rows are totals if they match the sum of the others to this share, as they do after
#: rounding to three significant digits.
_ROUNDED_TOTAL = 5e-3
#: A row without a label must match the sum of the others to this share. On trial sheets with two
#: decimals it finds 90% of totals; 1e-5 finds 78%, and 1e-2 starts to flag skewed data.
EXACT_TOTAL = 1e-4
#: The fewest rows with which a match in a single column, and no label, is taken for a total. Of
#: trial sheets of small sorted counts 0.7% are flagged by chance, and 1.5% without this limit.
_MIN_UNLABELLED_ROWS = 8
#: A value dominates its column if it is over this many times as large as every other. On trial
#: sheets, 1 triples the false alarms for a name such as "All Saints", and 4 misses 12% of the
#: totals that still count a deleted row.
_DOMINANT_RATIO = 2.0
#: Largest values are sought in this many columns at the end of the table, where the response
#: stands. ``Surv(...)`` takes up to three columns.
_RESPONSE_COLUMNS = 3
#: A labelled row is a mean if it lies within this many standard deviations of the others' mean. On
#: trial sheets it finds 68% of means rounded to two digits, and flags 8% of those that begin with a
#: name such as "All Saints". Twice as much finds 95% and flags 16%.
_NEAR_MEAN = 0.05


def _is_label(cell: Any) -> bool:
    return isinstance(cell, str) and _WORDS.search(cell) is not None


def _amounts(source: Source, table: Table, rows: Array) -> dict[str, Array]:
    """Return the model's numeric columns, with the incomplete rows, since a total counts those."""
    amounts = {}
    for name, values in table.columns.items():
        if values.dtype.kind not in "fi" or shown(name).startswith("(") or name.startswith(TERM):
            continue
        if len(rows) > len(table):
            column = pd.to_numeric(source[name].iloc[rows], errors="coerce")
            values = column.to_numpy(float, na_value=np.nan)
        if np.fmin.reduce(values) < np.fmax.reduce(values):
            amounts[name] = values
    return amounts


def _adds_up(values: Array, marked: Any, tolerance: float) -> bool:
    """Tell whether the marked rows add up to the others, of which several are not 0."""
    part = np.nansum(values[marked], dtype=float)
    rest = np.nansum(values, dtype=float) - part
    several = np.count_nonzero(values) > 2 * np.size(values[marked]) + 1
    return bool(several and abs(part - rest) < tolerance * abs(rest))


def _dominates(values: Array, row: int) -> bool:
    """Tell whether one row is far larger than every other."""
    sizes = np.abs(values)
    return np.count_nonzero(sizes * _DOMINANT_RATIO >= sizes[row]) == 1


def _is_unlabelled_total(columns: list[Array], row: int) -> bool:
    """Tell whether a first or last row, which dominates some column, is a total by its numbers."""
    exact = [values for values in columns if _adds_up(values, row, EXACT_TOTAL)]
    return len(exact) > 1 or any(
        len(values) >= _MIN_UNLABELLED_ROWS and _dominates(values, row) for values in exact
    )


def _are_labelled_totals(columns: list[Array], marked: Array) -> bool:
    """Tell whether the `marked` rows, whose labels say total or mean, have numbers to match."""
    # A label on about half of the rows or more is a factor's level, such as "total cholesterol".
    if 2 * np.count_nonzero(marked) >= len(marked) - 1:
        return False
    # Subtotals together with their grand total come to twice the other rows.
    halved = (np.where(marked, values / 2, values) for values in columns)
    if any(_adds_up(values, marked, _ROUNDED_TOTAL) for values in [*columns, *halved]):
        return True
    rows = np.flatnonzero(marked)
    if len(rows) > 2 or not marked[[0, -1]].any():
        return len(rows) == 1 and any(_dominates(values, int(rows[0])) for values in columns)
    for values in columns:
        others = values[~marked]
        central = np.abs(values[rows] - np.nanmean(others)) < _NEAR_MEAN * np.nanstd(others)
        if central.any() or any(_dominates(values, row) for row in rows.tolist()):
            return True
    return False


def _suspects(frame: pd.DataFrame, columns: list[Array], rows: Array) -> Iterator[Array]:
    """Yield the positions of rows that sum up the others.

    If there are totals, one of them is the first, the last or the largest row. So a column of
    text is searched for labels only if one of those rows has a label.
    """
    ends, looked = [0, len(rows) - 1], [0, len(rows) - 1]
    for values in columns[-_RESPONSE_COLUMNS:]:
        sizes = np.abs(values)
        row = int(sizes.argmax())  # which finds a NaN if there is one
        looked.append(row := int(np.nanargmax(sizes)) if np.isnan(sizes[row]) else row)
        if row in ends and _dominates(values, row) and _is_unlabelled_total(columns, row):
            yield rows[[row]]
    kinds = enumerate(frame.dtypes.to_numpy())
    text = [frame.iloc[:, k].array for k, dtype in kinds if dtype.kind in "OU"]
    for column in [*text, frame.index] if frame.index.dtype.kind == "O" else text:
        if any(_is_label(column[row]) for row in rows[looked]):
            marked = np.array([_is_label(cell) for cell in column[rows].tolist()])
            if _are_labelled_totals(columns, marked):
                yield rows[marked]


def warn_of_totals(source: Source, table: Table, rows: Array | None) -> None:
    """Warn if a fitted row sums up or averages the others among the source's `rows`, or all."""
    rows = np.arange(len(source.frame)) if rows is None else rows
    if not (amounts := _amounts(source, table, rows)):
        return
    with np.errstate(all="ignore"):
        found = list(_suspects(source.frame, list(amounts.values()), rows))
    if found and (fitted := np.isin(table.positions, np.concatenate(found))).any():
        labels = table.index[fitted].tolist()
        if len(labels) == 1:
            subject, them = f"Row {listing(labels)} looks like a total or an average", "it"
        else:
            subject, them = f"Rows {listing(labels)} look like totals or averages", "them"
        warn(f"{subject} of the other rows, and will be fitted as data. If so, remove {them}.")
