"""Refusing a design that is too large, from its counts of levels and before it is built."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._errors import MAX_BYTES, memory_limit

#: About how many copies of its design a fit holds in memory. Trial linear fits peak at 5.7.
_DESIGN_COPIES = 5
#: About how many p x p matrices a fit with p parameters holds. Trial linear fits peak at 13.
_SQUARE_COPIES = 12
#: Up to this many columns or parameters, a model is cheap to build, and its faults are left to the
#: exact checks that follow.
_SMALL_MODEL = 200
#: The most factors in a term whose columns are counted exactly, from its 4,096 subsets of factors.
#: A larger term is counted by its cells.
_MOST_FACTORS = 12


class Extent(NamedTuple):
    """The number of levels of a categorical factor, or of columns of a numeric one."""

    size: int
    categorical: bool


def _columns_by_term(terms: Sequence[Sequence[str]], extents: Mapping[str, Extent]) -> list[int]:
    """Count the columns that each term adds, by patsy's rule for full rank.

    A term brings in the contrasts of every subset of its categorical factors that no
    earlier term with the same numeric factors has brought.
    """
    seen: set[frozenset[str]] = set()
    counts = []
    for term in terms:
        numeric = [code for code in term if not extents[code].categorical]
        levels = [code for code in term if extents[code].categorical]
        if len(levels) > _MOST_FACTORS:
            counts.append(math.prod(extents[code].size for code in term))
            continue
        subsets = {
            frozenset([*numeric, *subset])
            for order in range(len(levels) + 1)
            for subset in itertools.combinations(levels, order)
        }
        counts.append(
            sum(
                math.prod(extents[code].size - extents[code].categorical for code in subset)
                for subset in subsets - seen
            )
        )
        seen |= subsets
    return counts


def _cause(term: Sequence[str], extents: Mapping[str, Extent]) -> str:
    levels = [f"{extents[code].size:,}" for code in term if extents[code].categorical]
    if len(levels) == 1:
        (code,) = (code for code in term if extents[code].categorical)
        return (
            f"The factor {code!r} has {levels[0]} levels. If they identify subjects or groups, "
            f"make it a random effect, as in (1 | {code if code.isidentifier() else 'subject'}); "
            "if they are numbers, use it as a numeric column."
        )
    if levels:
        return (
            f"The interaction {':'.join(term)!r} has {' × '.join(levels)} cells. Leave it out, "
            "merge levels, or make it a random effect, as in (1 | a:b)."
        )
    return "Use fewer columns."


def _limit() -> float:
    return min(memory_limit(), _DESIGN_COPIES * MAX_BYTES)


def refuse_many_responses(count: int, rows: int) -> None:
    """Raise a ValueError if one Σ for so many responses cannot be estimated or held in memory."""
    parameters = count * (count + 1) // 2
    too_large = 8 * _SQUARE_COPIES * parameters**2 > _limit()
    if too_large or (parameters > _SMALL_MODEL and count >= rows):
        fault = "which is too many to fit" if too_large else "and needs more rows than responses"
        raise ValueError(
            f"There are {count:,} responses on {rows:,} row(s). Their scale matrix has "
            f"{parameters:,} parameters, {fault}. Each column is read as a response, so transpose "
            "the array if its rows are the responses. For a series, stack the values in one "
            "column and give groups= and a correlation such as AR1."
        )


def refuse_wide(columns: int, rows: int, what: str) -> None:
    """Raise a ValueError if a ready design cannot be estimated or held in memory."""
    if columns > _SMALL_MODEL and (fault := _fault(columns, rows, what)):
        raise ValueError(f"{fault} Use fewer columns.")


def _fault(columns: int, rows: int, what: str) -> str:
    """Say what is wrong with a design of this shape, if anything is."""
    if columns >= rows:
        return (
            f"There are more parameters than data: {what} has {columns:,} columns, and there are "
            f"{rows:,} rows."
        )
    if (needed := 8 * columns * (_DESIGN_COPIES * rows + _SQUARE_COPIES * columns)) > _limit():
        return (
            f"With {columns:,} columns and {rows:,} rows, {what} would need about "
            f"{needed / 2**30:,.0f} GB of memory, and the limit here is {_limit() / 2**30:,.0f} GB."
        )
    return ""


def refuse_huge(
    terms: Sequence[Sequence[str]], extents: Mapping[str, Extent], rows: int, what: str
) -> None:
    """Raise a ValueError if the design cannot be estimated or held in memory."""
    if sum(math.prod(extents[code].size for code in term) for term in terms) <= _SMALL_MODEL:
        return
    counts = _columns_by_term(terms, extents)
    if fault := _fault(sum(counts), rows, what):
        raise ValueError(f"{fault} {_cause(terms[counts.index(max(counts))], extents)}")
