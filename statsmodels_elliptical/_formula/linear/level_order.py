"""The order in which reports and plots list the levels of a factor."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from .design import Design

#: A number within a label. A hyphen that follows a letter or a digit is no minus sign.
_NUMBER = re.compile(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)")


def _by_numbers(label: str) -> list[Any]:
    return [float(part) if k % 2 else part for k, part in enumerate(_NUMBER.split(label))]


def _naturally(levels: list[Any]) -> list[Any]:
    """Put "Week 2" before "Week 12", if the levels are text that is merely in sorted order."""
    alphabetical = all(isinstance(level, str) for level in levels) and levels == sorted(levels)
    return sorted(levels, key=_by_numbers) if alphabetical else levels


def _reference(design: Design, factor: Any) -> list[Any]:
    """Return the level that ``Treatment(...)`` names, as a list of one or of none."""
    if not re.search(r"\bTreatment\([^)]", factor.code):
        return []
    levels = design.info.factor_infos[factor].categories
    for subterms in design.info.term_codings.values():
        for coding in (s.contrast_matrices[factor] for s in subterms if factor in s.factors):
            if len(coding.column_suffixes) < len(levels):
                return [k for k, row in zip(levels, coding.matrix, strict=True) if not row.any()]
    return []


def level_order(designs: Iterable[Design], name: str, values: Any) -> list[Any]:
    """Return the distinct values of a column, in the order in which they are shown.

    That is the order of ``levels=`` in a formula, else that of the column's categories, else
    the sorted one, in which numbers within text count as numbers. A reference level that a
    formula names comes first.

    Parameters
    ----------
    designs : iterable of Design
        The designs of a fit; the first that says anything of the column decides.
    name : str
        The column.
    values : array_like
        Its values, with or without repeats. A Categorical brings its own order.
    """
    seen = pd.Categorical(values).remove_unused_categories()
    levels, ordered = seen.categories.tolist(), bool(seen.ordered)
    listed: list[Any] = []
    first: list[Any] = []
    own: list[Any] = []
    for design in designs:
        if name in design.levels and not own:
            own, ordered = design.levels[name]
        for factor, found in design.info.factor_infos.items():
            if re.match(rf"C\({factor.columns.get(name)}[,)]", factor.code):
                first = first or _reference(design, factor)
                if "levels" in factor.code:
                    listed = listed or list(found.categories)
    own = own or levels
    order = dict.fromkeys([*first, *listed, *(own if ordered else _naturally(own)), *levels])
    present = set(levels)
    return [level for level in order if level in present]
