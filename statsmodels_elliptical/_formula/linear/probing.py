"""Evaluating a part of a term on the data, to find out how it behaves."""

import ast
import enum
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ..data import frames
from ..scope import Scope
from .computed_columns import agree, as_columns, by_label, complete_rows, evaluate, native

#: The value of code that could not be run.
FAILED = object()
#: Code that takes text apart, and so can be given text that the fit did not have.
_ON_TEXT = re.compile(r"\.str\b|\bto_(datetime|timedelta)\b")
#: Kinds of date that a table keeps as levels, as it does times with a zone.
_DATES = {"date", "datetime", "time", "period", "timedelta"}
#: Columns by their private names.
Columns = dict[str, pd.Series]


class Verdict(enum.Enum):
    """What the value for a row depends on."""

    OWN_ROW = "its own row"
    UNKNOWN = "no other row in any trial that ran, but some could not be run"
    OTHER_ROWS = "which other rows there are"
    ORDER = "the order of the rows"


def is_stateful(function: Any) -> bool:
    """Tell whether a function is a transform that remembers the fitted rows, as center does."""
    return hasattr(function, "__patsy_stateful_transform__")


def labels(columns: Columns) -> pd.Index:
    """Return the index that some columns share."""
    return next(iter(columns.values())).index


def _levels(column: pd.Series) -> list[Any] | None:
    """Return the levels that patsy would find in a column; None for numbers."""
    if column.dtype.kind in "fiu":
        return None
    return pd.Categorical(column).remove_unused_categories().categories.tolist()


def _same(first: Any, second: Any, mapped: bool = False) -> bool:
    """Compare two values. Categories `mapped` to numbers count as those numbers."""
    a, b = ([value] if pd.api.types.is_scalar(value) else value for value in (first, second))
    size = len(a) if hasattr(a, "__len__") else 0
    ours, theirs = as_columns(a, size), as_columns(b, size)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return ours is None and theirs is None
    return all(
        agree(x, y).all() and ((mapped and _levels(x) is None) or _levels(x) == _levels(y))
        for x, y in zip(ours, theirs, strict=True)
    )


def _keeps_categories(value: Any, columns: Columns) -> bool:
    """Tell whether a value has the very categories of one of the columns."""
    own = getattr(getattr(value, "dtype", None), "categories", None)
    categorical = (column for column in columns.values() if column.dtype == "category")
    return own is not None and any(own.identical(c.cat.categories) for c in categorical)


def _row_sets(values: pd.Series) -> Iterator[Array]:
    """Yield sets of rows on which a term that reads other rows would give other values.

    The first is all the rows in another order. The low and high halves move any quantile.
    """
    count = len(values)
    shuffled = np.random.default_rng(0).permutation(count)
    yield shuffled if count > 2 else np.arange(count)[::-1]
    ranked = np.argsort(pd.factorize(values, sort=values.dtype.kind in "fiub")[0], kind="stable")
    yield from (ranked[: count // 2], ranked[count // 2 :], np.sort(shuffled[: count // 3 + 1]))
    yield from (ranked[:1], ranked[-1:])


def dependence(run: Callable[[Array], Any], rows: int) -> Verdict:
    """Judge a function of positions by whether rows get the values that they get among all."""
    whole, verdict = as_columns(run(np.arange(rows)), rows), Verdict.OWN_ROW
    if not whole:
        return Verdict.UNKNOWN
    for number, chosen in enumerate(_row_sets(whole[0])):
        part = as_columns(run(chosen), len(chosen)) if len(chosen) else None
        if part is None or len(part) != len(whole):
            verdict = Verdict.UNKNOWN
        elif not all(agree(w.iloc[chosen], p).all() for w, p in zip(whole, part, strict=True)):
            return Verdict.OTHER_ROWS if number else Verdict.ORDER
    return verdict


class Trials:
    """Runs the nodes of one factor, in which columns already have their private names.

    `convert` turns a cleaned column into what the factor is given in a design. A node is run
    on the rows where its `complete` columns have values, which by default are all that it reads.

    Attributes
    ----------
    columns : dict
        The private name of each column.
    objects : dict
        The value of each other name.
    made : bool
        Whether anything has been tried.
    """

    def __init__(
        self,
        scope: Scope,
        columns: Mapping[str, str],
        objects: Mapping[str, Any],
        convert: Callable[[Any], pd.Series],
    ) -> None:
        self.columns, self.objects, self.made = dict(columns), dict(objects), False
        self.source, self._convert = scope.chosen(), convert
        self._samples: dict[tuple[Any, ...], Columns] = {}

    def reads(self, node: ast.AST) -> dict[str, str]:
        """Return the columns that a node reads, with their private names."""
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        return {name: alias for name, alias in self.columns.items() if alias in used}

    def sample(
        self, node: ast.AST, complete: Collection[str] | None = None, typed: bool = True
    ) -> Columns:
        """Return a node's columns: `typed` as the user has them, or as a design gets them."""
        reads = self.reads(node)
        complete = tuple(name for name in reads if complete is None or name in complete)
        if (key := (tuple(reads), complete, typed)) not in self._samples:
            part = self.source.take(complete_rows(self.source, complete))
            self._samples[key] = {
                alias: native(part, n) if typed else self._convert(frames.clean(n, part[n])[0])
                for n, alias in reads.items()
            }
        return self._samples[key]

    def attempt(self, node: ast.AST, columns: Mapping[str, Any], labelled: bool = False) -> Any:
        """Evaluate a node; `columns` may also stand in for objects, after the true columns.

        If `labelled`, a Series that comes back is matched to the rows by its index.
        """
        self.made = True
        if not len(self.source.frame):
            return FAILED
        try:
            value = evaluate(ast.unparse(node), columns, self.objects)
        except Exception:  # building the design meets the same error, and explains it
            return FAILED
        return by_label(value, labels(dict(columns))) if labelled and columns else value

    def value(self, node: ast.AST, complete: Collection[str] | None = None) -> tuple[Any, bool]:
        """Return the node's value, and whether it needs the user's own types."""
        plain, typed = self.sample(node, complete, typed=False), self.sample(node, complete)
        first, second = self.attempt(node, plain), self.attempt(node, typed, labelled=True)
        if first is FAILED or second is FAILED:
            return (second, True) if first is FAILED else (first, False)
        code = ast.unparse(node)
        kinds = {pd.api.types.infer_dtype(c) for c in typed.values() if c.dtype != "category"}
        zoned = any(getattr(column.dtype, "tz", None) for column in typed.values())
        if zoned or kinds & _DATES or ("string" in kinds and _ON_TEXT.search(code)):
            return second, True
        if _same(first, second, mapped=not _keeps_categories(second, typed)):
            return first, False
        # Powers of integers overflow without a word, and then 32 bits give another answer.
        narrow = {a: c.astype(np.int32) if c.dtype == np.int64 else c for a, c in typed.items()}
        if re.search(r"\bstr\b", code) or _same(second, self.attempt(node, narrow, True)):
            return second, True
        return first, False

    def verdict(
        self, node: ast.AST, complete: Collection[str], *, typed: bool, labelled: bool
    ) -> Verdict:
        """Try a node on parts of the data, with or without the user's types and index."""
        columns, index = self.sample(node, complete, typed), labels(self.sample(node, complete))
        # A stateful transform remembers the fitted rows, so it reads no others.
        inert = {k: lambda x, *_, **__: x for k, v in self.objects.items() if is_stateful(v)}

        def run(rows: Array) -> Any:
            own = index[rows] if labelled else pd.RangeIndex(len(rows))
            part = {alias: c.iloc[rows].set_axis(own) for alias, c in columns.items()}
            return self.attempt(node, part | inert, labelled)

        return dependence(run, len(index))
