"""Which columns of a term may have gaps without the term having any.

A row is missing if a term has no value on it, so ``np.where(detected, value, lod)`` does not need
`value`. But pandas gives ``x > 3`` the value False where x is missing, and a missing category the
code -1. R calls those missing, and so do we. Such a term is recognised by hiding values that are
known: it then answers wrongly, where a sound one answers as before or not at all.
"""

import ast
import re

import numpy as np
import pandas as pd

from ..._typing import Array
from ..data import frames
from .computed_columns import agree, as_columns
from .probing import Columns, Trials, labels

#: Functions that are about missing values, and so must see the rows that have them.
_ON_MISSING = re.compile(
    r"\b(fillna|isna|is_na|isnull|notna|notnull|isnan|nan_to_num|[bf]fill|interpolate"
    r"|combine_first)\b"
)
#: Functions that pass over gaps, and are plain arithmetic where there are none.
_SKIPPING = re.compile(r"\b(fmax|fmin|nanmax|nanmin|isfinite)\b")
#: A number beyond all data. In a comparison, NaN behaves like this or like its negative.
_EXTREME = 1e100


def is_about_gaps(trials: Trials, call: ast.Call) -> bool:
    """Tell whether a call is of a function that is about missing values, or applies one."""
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    applied = [ast.unparse(each) for each in call.args if not trials.reads(each)]
    if _SKIPPING.search(name):
        return any(frames.gaps(trials.source[column]).any() for column in trials.reads(call))
    return _ON_MISSING.search(" ".join([name, *applied])) is not None


def filled_columns(trials: Trials, node: ast.AST) -> set[str]:
    """Return the columns that a node hands to a function that is about missing values."""
    calls = (each for each in ast.walk(node) if isinstance(each, ast.Call))
    return {name for call in calls if is_about_gaps(trials, call) for name in trials.reads(call)}


def _run(trials: Trials, node: ast.AST, columns: Columns) -> list[pd.Series]:
    """Return the columns of a node's value; none if it cannot be run."""
    return as_columns(trials.attempt(node, columns, labelled=True), len(labels(columns))) or []


def _present(values: list[pd.Series]) -> Array:
    return ~np.any([frames.gaps(each) for each in values], axis=0)


def _equal(first: list[pd.Series], second: list[pd.Series]) -> Array:
    return np.all([agree(a, b) for a, b in zip(first, second, strict=False)], axis=0)


def _misreads_gaps(trials: Trials, node: ast.AST, columns: Columns, alias: str) -> bool:
    """Tell whether a node takes a gap in one column for some value of it."""
    whole, column = _run(trials, node, columns), columns[alias]
    for half in (0, 1):
        hidden = (np.arange(len(column)) % 2 == half) & ~frames.gaps(column)
        if not (blind := _run(trials, node, columns | {alias: column.mask(hidden)})):
            return True
        changed = hidden & _present(whole) & _present(blind) & ~_equal(whole, blind)
        if changed.any() and {column.dtype.kind, blind[0].dtype.kind} - {"f"}:
            return True
        # A function that fills the gaps changes these rows too, but not as an extreme value does.
        for extreme in (-_EXTREME, _EXTREME) if changed.any() else ():
            other = _run(trials, node, columns | {alias: column.mask(hidden, extreme)})
            if (changed & _equal(blind, other)).any():
                return True
    return False


def needed_columns(trials: Trials, node: ast.AST) -> list[str]:
    """Return the columns without which a node has no value."""
    reads, filled = trials.reads(node), filled_columns(trials, node)
    others = [name for name in reads if name not in filled]
    gappy = [name for name in others if frames.gaps(trials.source[name]).any()]
    # Truth values with gaps would turn into numbers, which are no condition to pandas.
    sure = [n for n in gappy if pd.api.types.infer_dtype(trials.source[n]) == "boolean"]
    tests = (each for each in ast.walk(node) if isinstance(each, ast.Compare))
    sure += [name for test in tests for name in trials.reads(test) if name not in filled]
    if set(gappy) <= set(sure):
        return others
    columns, strict = trials.sample(node, sure), trials.sample(node, others)
    if not (whole := _run(trials, node, columns)):
        return others
    complete, present = _present([columns[reads[name]] for name in gappy]), _present(whole)
    # One gap can spoil every row, as it does those of a z-score.
    spoilt = complete.any() and present[complete].sum() < _present(_run(trials, node, strict)).sum()
    if spoilt or not present[~complete].any():
        return others
    return [n for n in others if n in sure or _misreads_gaps(trials, node, columns, reads[n])]


def has_gaps(trials: Trials, node: ast.AST) -> bool:
    """Tell whether a node lacks a value on some row."""
    if columns := trials.sample(node, ()):
        return not _present(_run(trials, node, columns)).all()
    return bool(np.any(pd.isna(trials.attempt(node, {}))))
