"""Which columns of a term may have gaps without the term having any.

A row is missing if a term has no value on it, so ``np.where(detected, value, lod)`` does not need
`value`. But pandas gives ``x > 3`` the value False where x is missing, and a missing category the
code -1. R calls those missing, and so do we. Such a term is recognised by blanking values that are
known. It then gives a wrong value, where a term that handles gaps gives the same value or none.
"""

import ast
import re

import numpy as np
import pandas as pd

from ..data import frames
from .computed_columns import agree, present
from .probing import Inputs

#: Functions that are about missing values, and so must see the rows that have them.
_ON_MISSING = re.compile(
    r"\b(fillna|isna|is_na|isnull|notna|notnull|isnan|nan_to_num|[bf]fill|interpolate"
    r"|combine_first)\b"
)
#: Functions that pass over gaps, and are plain arithmetic where there are none.
_SKIPPING = re.compile(r"\b(fmax|fmin|nanmax|nanmin|isfinite)\b")
#: A number beyond all data. In a comparison, NaN behaves like this or like its negative.
_EXTREME = 1e100


def is_about_gaps(inputs: Inputs, node: ast.AST) -> bool:
    """Tell whether a node calls a function that is about missing values, or applies one."""
    if not isinstance(node, ast.Call):
        return False
    name = getattr(node.func, "attr", getattr(node.func, "id", ""))
    if _SKIPPING.search(name):
        return any(frames.gaps(inputs.source[column]).any() for column in inputs.reads(node))
    applied = [ast.unparse(each) for each in node.args if not inputs.reads(each)]
    return _ON_MISSING.search(" ".join([name, *applied])) is not None


def _misreads_gaps(inputs: Inputs, node: ast.AST, sample: pd.DataFrame, alias: str) -> bool:
    """Tell whether a node treats a gap in one column as if it were a value."""
    whole, column = inputs.run(node, sample), sample[alias]
    for half in (0, 1):
        hidden = np.arange(len(column)) % 2 == half
        blind = inputs.run(node, sample.assign(**{alias: column.mask(hidden)}))
        if len(blind) != len(whole):
            return True
        changed = hidden & present([column, *whole, *blind]) & ~agree(whole, blind)
        if changed.any() and {column.dtype.kind, blind[0].dtype.kind} != {"f"}:
            return True
        # A function that fills the gaps changes these rows too, but not as an extreme value does.
        for extreme in (-_EXTREME, _EXTREME) if changed.any() else ():
            other = inputs.run(node, sample.assign(**{alias: column.mask(hidden, extreme)}))
            if len(other) != len(blind) or (changed & agree(blind, other)).any():
                return True
    return False


def needed_columns(inputs: Inputs, node: ast.AST) -> list[str]:
    """Return the columns without which a node has no value."""
    reads, parts = inputs.reads(node), list(ast.walk(node))
    filled = {name for part in parts if is_about_gaps(inputs, part) for name in inputs.reads(part)}
    others = [name for name in reads if name not in filled]
    gappy = [name for name in others if frames.gaps(inputs.source[name]).any()]
    # Truth values with gaps would turn into numbers, which are no condition to pandas.
    sure = {name for name in gappy if pd.api.types.infer_dtype(inputs.source[name]) == "boolean"}
    compared = {n for part in parts if isinstance(part, ast.Compare) for n in inputs.reads(part)}
    sure |= compared - filled
    if sure >= set(gappy) or not (whole := inputs.run(node, sample := inputs.sample(node, sure))):
        return others
    answered, complete = present(whole), present([sample[reads[name]] for name in gappy])
    # One gap can make every row NaN, as in a z-score, so the complete rows are also tried alone.
    alone = present(inputs.run(node, inputs.sample(node, others))) & complete.any()
    if not answered[~complete].any() or answered[complete].sum() < alone.sum():
        return others
    return [n for n in others if n in sure or _misreads_gaps(inputs, node, sample, reads[n])]
