"""Noticing a spreadsheet's rows of totals or averages among the data."""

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
#: A labelled row is a total or a mean if it is this close to one, which allows for rounding.
_ROUNDED = 5e-3
#: Without a label, a row must match the sums this closely, relatively.
EXACT_TOTAL = 1e-5
#: One unlabelled column of small whole numbers can end in its sum by chance; this many
#: rows make that unlikely.
_MANY = 8
#: A labelled row this many times as large as every other is a total, even if it also
#: counts rows that are no longer there.
_TOWERING = 2.0
#: Among fewer rows than this, one is too often the sum or the mean of the others by chance.
_FEWEST = 4
#: The largest row is looked for in this many columns; the response is the last of them.
_COLUMNS = 3
#: A mean that was rounded is still within this share of a standard deviation of the mean.
_CENTRAL = 0.05


def _is_label(cell: Any) -> bool:
    return isinstance(cell, str) and _WORDS.search(cell) is not None


def _amounts(source: Source, table: Table, rows: Array) -> dict[str, Array]:
    """Return the model's numeric columns, on the incomplete rows too, which totals count."""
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


def _towers(values: Array, row: int) -> bool:
    sizes = np.abs(values)
    return np.count_nonzero(sizes * _TOWERING >= sizes[row]) == 1


def _is_unlabelled_total(columns: list[Array], row: int) -> bool:
    """Judge by its numbers alone a first or last row that towers in some column."""
    exact = [values for values in columns if _adds_up(values, row, EXACT_TOTAL)]
    return len(exact) > 1 or any(len(values) >= _MANY and _towers(values, row) for values in exact)


def _are_labelled_totals(columns: list[Array], marked: Array) -> bool:
    """Judge the rows whose label calls them totals or means."""
    if 2 * np.count_nonzero(marked) >= len(marked) - 1:  # a level, as in total cholesterol
        return False
    # Subtotals together with their grand total come to twice the other rows.
    halved = (np.where(marked, values / 2, values) for values in columns)
    if any(_adds_up(values, marked, _ROUNDED) for values in [*columns, *halved]):
        return True
    rows = np.flatnonzero(marked)
    if len(rows) > 2 or not marked[[0, -1]].any():
        return len(rows) == 1 and any(_towers(values, int(rows[0])) for values in columns)
    for values in columns:
        others = values[~marked]
        central = np.abs(values[rows] - np.nanmean(others)) < _CENTRAL * np.nanstd(others)
        if central.any() or any(_towers(values, row) for row in rows.tolist()):
            return True
    return False


def _suspects(frame: pd.DataFrame, columns: list[Array], rows: Array) -> Iterator[Array]:
    """Yield the positions of rows that sum up the others.

    Labels are read only in the first and last rows and in the largest, one of which is a
    total if any is.
    """
    ends, looked = [0, len(rows) - 1], [0, len(rows) - 1]
    for values in columns[-_COLUMNS:]:
        sizes = np.abs(values)
        row = int(sizes.argmax())  # which finds a NaN if there is one
        looked.append(row := int(np.nanargmax(sizes)) if np.isnan(sizes[row]) else row)
        if row in ends and _towers(values, row) and _is_unlabelled_total(columns, row):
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
    amounts = _amounts(source, table, rows) if len(rows) >= _FEWEST else {}
    if not amounts:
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
