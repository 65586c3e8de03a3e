"""Evaluating a part of a term on the data, to find out how it behaves.

A formula may hold any Python code. Only by running it can we tell whether a row's value depends on
other rows, or on the types that the columns have in the user's frame.
"""

import ast
import enum
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ..data import frames
from ..data.table import Source
from ..syntax import names_in
from .computed_columns import Columns, agree, as_columns, complete_rows, evaluate, original_columns

#: Code that takes text apart, and so can be given text that the fit did not have.
_ON_TEXT = re.compile(r"\.str\b|\bto_(datetime|timedelta)\b")
#: Kinds of date that a table keeps as levels, as it does times with a zone.
_DATES = {"date", "datetime", "time", "period", "timedelta"}


class Verdict(enum.IntEnum):
    """What the value for a row depends on, from least to most."""

    OWN_ROW = 0
    #: No trial showed a dependence on other rows, but some trials could not be run.
    UNKNOWN = 1
    OTHER_ROWS = 2
    ORDER = 3


def is_stateful(function: Any) -> bool:
    """Tell whether a function is a transform that remembers the fitted rows, as center does."""
    return hasattr(function, "__patsy_stateful_transform__")


def dependence(run: Callable[[Array], Any], count: int) -> Verdict:
    """Find what a row's value depends on, by running a term on shuffled rows and on subsets.

    `run` takes some positions among `count` rows, and returns the term's value on those rows.
    """
    if not (whole := as_columns(run(np.arange(count)), count)):
        return Verdict.UNKNOWN
    shuffled = np.random.default_rng(0).permutation(count) if count > 2 else np.arange(count)[::-1]
    ranked = np.argsort(
        pd.factorize(whole[0], sort=whole[0].dtype.kind in "fiub")[0], kind="stable"
    )
    # Any quantile of the lower or the upper half differs from that of all rows.
    halves, third = np.split(ranked, [count // 2]), np.sort(shuffled[: count // 3 + 1])
    verdict = Verdict.OWN_ROW
    for rows in (shuffled, *halves, third, ranked[:1], ranked[-1:]):
        if not len(rows) or len(part := as_columns(run(rows), len(rows))) != len(whole):
            verdict = Verdict.UNKNOWN
        elif not agree([column.iloc[rows] for column in whole], part).all():
            return Verdict.ORDER if rows is shuffled else Verdict.OTHER_ROWS
    return verdict


@dataclass
class Inputs:
    """What one factor reads.

    Attributes
    ----------
    source : Source
        The rows that terms are computed from.
    columns, objects : dict
        The private name of each column, and the value of each other name.
    convert : callable
        Turns a cleaned column into what the factor is given in a design.
    """

    source: Source
    columns: dict[str, str]
    objects: dict[str, Any]
    convert: Callable[[Any], pd.Series]

    def reads(self, node: ast.AST) -> dict[str, str]:
        """Return the columns that a node reads, with their private names."""
        used = names_in(node)
        return {name: alias for name, alias in self.columns.items() if alias in used}

    def sample(self, node: ast.AST, complete: Collection[str]) -> pd.DataFrame:
        """Return a node's columns, on the rows where the `complete` ones have values."""
        return original_columns(self.source, self.reads(node), complete_rows(self.source, complete))

    def attempt(self, node: ast.AST, sample: pd.DataFrame, labelled: bool = True) -> Any:
        """Return a node's value, or None. `labelled` is as in `evaluate`."""
        if not len(self.source.frame):
            return None
        try:
            with np.errstate(all="ignore"):
                return evaluate(ast.unparse(node), sample, self.objects, labelled)
        except Exception:  # building the design meets the same error, and explains it
            return None

    def run(self, node: ast.AST, sample: pd.DataFrame) -> Columns:
        """Return the columns of a node's value; none if it cannot be run."""
        return as_columns(self.attempt(node, sample), len(sample))


def _columns(value: Any) -> Columns:
    """Return a value of any length as columns."""
    value = [value] if pd.api.types.is_scalar(value) else value
    return as_columns(value, len(value) if hasattr(value, "__len__") else 0)


def _same(first: Any, second: Any) -> bool:
    ours, theirs = _columns(first), _columns(second)
    return list(map(len, ours)) == list(map(len, theirs)) and bool(agree(ours, theirs).all())


def _levels(value: Any) -> list[list[Any]]:
    """Return the levels that patsy would find in each column that is not of numbers."""
    factors = (pd.Categorical(c) for c in _columns(value) if c.dtype.kind not in "fiu")
    return [factor.remove_unused_categories().categories.tolist() for factor in factors]


def _needs_own_types(inputs: Inputs, node: ast.AST, own: pd.DataFrame, plain: Any) -> bool:
    """Tell whether a node means something else on the user's columns than its `plain` value."""
    value, code = inputs.attempt(node, own), ast.unparse(node)
    if plain is None or value is None:
        return plain is None
    categories = [dtype.categories for dtype in own.dtypes if dtype == "category"]
    kinds = {pd.api.types.infer_dtype(column) for _, column in own.items()}
    zoned = any(getattr(dtype, "tz", None) for dtype in own.dtypes)
    if zoned or kinds & _DATES or ("string" in kinds and _ON_TEXT.search(code)):
        return True
    # Categories that are mapped to numbers count as those numbers.
    kept = getattr(getattr(value, "dtype", None), "categories", None)
    mapped = not _levels(plain) and not any(each.identical(kept) for each in categories)
    if _same(plain, value) and (mapped or _levels(plain) == _levels(value)):
        return False
    # If the difference is only a silent overflow of integers, the plain value is the right one.
    # An overflow shows itself by giving yet another answer with 32 bits.
    narrow = own.astype(dict.fromkeys(own.select_dtypes(np.int64), np.int32))
    return bool(re.search(r"\bstr\b", code)) or _same(value, inputs.attempt(node, narrow))


class Trial:
    """A node, evaluated on the rows where its `complete` columns have values.

    Attributes
    ----------
    typed : bool
        Whether it needs the user's own types. Otherwise its `sample` has those of a design.
    value : object
        None if it cannot be evaluated.
    columns : list of Series
        The value, if that has an entry for each row.
    """

    def __init__(self, inputs: Inputs, node: ast.expr, complete: list[str]) -> None:
        self._inputs, self.node, self.complete = inputs, node, complete
        own = inputs.sample(node, complete)
        cleaned = {alias: frames.clean(alias, column)[0] for alias, column in own.items()}
        plain = pd.DataFrame({k: inputs.convert(v) for k, v in cleaned.items()}, range(len(own)))
        value = inputs.attempt(node, plain, labelled=False)
        self.typed = _needs_own_types(inputs, node, own, value)
        self.sample = own if self.typed else plain.set_axis(own.index)
        self.value = inputs.attempt(node, own) if self.typed else value
        self.columns = as_columns(self.value, len(own))

    def verdict(self, labelled: bool = True) -> Verdict:
        """Find what a row's value depends on, when the node sees the user's index or does not."""
        # A stateful transform remembers the fitted rows, so it reads no others.
        objects = self._inputs.objects
        inert = {k: lambda x, *_, **__: x for k, v in objects.items() if is_stateful(v)}
        inputs = replace(self._inputs, objects=objects | inert)
        return dependence(
            lambda rows: inputs.attempt(self.node, self.sample.iloc[rows], labelled),
            len(self.sample),
        )
