"""Parts of a term that are computed from the user's own columns, as columns of their own.

They see the columns as pandas has them: with their types, categories, time zone and
index, and before any row is dropped. `reading` decides which parts these are.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._typing import Array
from .. import syntax
from ..data import frames
from ..data.table import Source, Table

#: Two evaluations agree if they differ by no more than this, relative to the column's size.
_ROUNDING = 1e-9
#: What NumPy calls after an invalid operation, such as the logarithm of a negative number.
Report = Callable[[str, int], Any] | None


def _as_series(values: Any, index: pd.Index) -> pd.Series:
    """Return a cleaned column as a Series, with its labels as plain values."""
    if isinstance(values, pd.Categorical):
        values = values.categories.array.take(values.codes, allow_fill=True)
    return pd.Series(values, index)


def native(source: Source, name: str) -> pd.Series:
    """Return a column with the type, the categories and the index that the user gave it."""
    column = source[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return _as_series(frames.clean(name, column)[0], column.index)


def conformed(name: str, column: pd.Series, like: pd.Index) -> pd.Series:
    """Give a native column the type of `like`, which is the type that it had in the fit."""
    if isinstance(like, pd.CategoricalIndex):
        values = column.astype(object)
        if (unseen := values.notna() & ~values.isin(like.categories)).any():
            raise ValueError(
                f"Column {name!r} has the level {values[unseen].iloc[0]!r}, which was not in "
                f"the fit. Use one of {listing(like.categories.tolist())}, or refit."
            )
        return values.astype(like.dtype)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = _as_series(column.array, column.index)
    if (zone := getattr(like, "tz", None)) is not None:
        if getattr(column.dtype, "tz", None) is None:
            raise ValueError(
                f"Column {name!r} had times in the zone {zone} in the fit, and here it has no "
                "time zone. Give it one with .dt.tz_localize."
            )
        return column.dt.tz_convert(zone)
    numbers = {like.dtype.kind, column.dtype.kind} <= set("fiub")
    if numbers and (like.dtype.kind == "f" or (column == (cast := _cast(column, like))).all()):
        return column.astype(float) if like.dtype.kind == "f" else cast
    return column


def _cast(column: pd.Series, like: pd.Index) -> pd.Series:
    return column.where(np.isfinite(column), 0).astype(like.dtype)


def complete_rows(source: Source, names: Iterable[str]) -> Array:
    """Return the positions of the rows on which all of these columns have values."""
    absent = np.zeros(len(source.frame), dtype=bool)
    for name in names:
        absent |= frames.gaps(source[name])
    return np.flatnonzero(~absent)


def evaluate(
    code: str, columns: Mapping[str, Any], objects: Mapping[str, Any], report: Report = None
) -> Any:
    """Run a piece of a formula, on copies of the columns."""
    with np.errstate(all="ignore", invalid="call", call=report or (lambda kind, flag: None)):
        return eval(code, {**objects, **{alias: copy.deepcopy(c) for alias, c in columns.items()}})


def by_label(value: Any, index: pd.Index) -> Any:
    """Put a Series or frame in the order of the rows, as assigning it to a column would."""
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) < len(index):
        return value
    if (extra := value.index.nlevels - index.nlevels) > 0:  # the keys that groupby puts first
        value = value.droplevel(list(range(extra)))
    if value.index.is_unique and not value.index.equals(index) and index.isin(value.index).all():
        return value.reindex(index)
    return value


def as_columns(value: Any, rows: int) -> list[pd.Series] | None:
    """Return the columns of a value that has one entry for each row, and otherwise None."""
    value = frames.as_values(value)
    arrays = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
    if isinstance(value, list | tuple | range) and all(map(pd.api.types.is_scalar, value)):
        value = pd.Series(value)
    if not isinstance(value, arrays) or np.ndim(value) not in (1, 2) or len(value) != rows:
        return None
    if np.ndim(value) == 2:
        return [column.reset_index(drop=True) for _, column in pd.DataFrame(value).items()]
    return [pd.Series(value).reset_index(drop=True)]


def agree(first: pd.Series, second: pd.Series) -> Array:
    """Mark where two columns hold the same values, up to rounding, or both lack one."""
    both_missing = frames.gaps(first) & frames.gaps(second)
    if {first.dtype.kind, second.dtype.kind} <= set("fiub"):
        a, b = (each.to_numpy(float, na_value=np.nan) for each in (first, second))
        size = np.abs(a[np.isfinite(a)])
        typical = np.median(size) if len(size) else 0.0
        return both_missing | np.isclose(a, b, _ROUNDING, _ROUNDING * typical)
    if first.dtype == "category" and second.dtype == "category":
        places = np.append(first.cat.categories.get_indexer(second.cat.categories), -1)
        codes = first.cat.codes.to_numpy()
        return both_missing | ((codes == places[second.cat.codes]) & (codes >= 0))
    a, b = (each.to_numpy(object, na_value=None) for each in (first, second))
    return both_missing | (a == b)


def as_column(values: pd.Series, rows: Array, index: pd.Index) -> pd.Series:
    """Spread values over a whole frame, in which they belong to the positions `rows`."""
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values, skipna=True) == "string":
        values = values.astype("category")  # a term's own text is meant as levels
    if len(rows) < len(index) and values.dtype.kind in "iub":
        values = values.convert_dtypes()
    once = ~pd.Index(rows).duplicated()
    return values[once].set_axis(rows[once]).reindex(np.arange(len(index))).set_axis(index)


@dataclass
class Derived:
    """How some columns were computed, so that they can be found for new rows.

    Attributes
    ----------
    text : str
        What the user wrote.
    names : list of str
        The columns that it made.
    code : str or None
        The text with private names; None for values that came from outside the data.
    columns : dict
        The private name of each column that it reads.
    types : dict
        An empty Index of each such column's type.
    rowwise : bool
        Whether each value depends on its own row alone.
    complete : list of str
        The columns that must have values on the rows that it is given.
    """

    text: str
    names: list[str]
    code: str | None
    columns: dict[str, str]
    types: dict[str, pd.Index]
    rowwise: bool = False
    complete: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if isinstance(self.complete, bool):  # as format 2 saved it: all of the columns, or none
            self.complete = list(self.columns) * self.complete

    @property
    def key(self) -> str:
        """The column of the fitted table by which its rows are recognised."""
        return f"(rows) {self.text}"

    def compute(
        self, source: Source, objects: Mapping[str, Any], report: Report = None
    ) -> list[pd.Series]:
        """Return the columns, on all the rows of a source."""
        rows, index = complete_rows(source, self.complete), source.frame.index
        if not len(rows):
            return [pd.Series(np.nan, index) for _ in self.names]
        part = source.take(rows)
        given = {
            alias: conformed(name, native(part, name), self.types[name])
            for name, alias in self.columns.items()
        }
        try:
            value = by_label(evaluate(str(self.code), given, objects, report), part.frame.index)
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.text!r}: {error}.") from error
        found = as_columns(value, len(rows))
        if found is None or len(found) != len(self.names):
            raise ValueError(f"{self.text!r} does not give one value for each of these rows.")
        return [as_column(values, rows, index) for values in found]

    def fingerprints(self, source: Source) -> pd.Series:
        """Return a number for each row, made of its label and the values that are read."""
        columns = {}
        for name in self.columns:
            column = native(source, name)
            numeric = column.dtype.kind in "fiub"
            columns[name] = column.to_numpy(float) if numeric else column.astype(str).to_numpy()
        hashes = pd.util.hash_pandas_object(pd.DataFrame(columns, source.frame.index))
        return pd.Series(hashes.to_numpy().view(np.int64), source.frame.index)

    def supply(self, source: Source, objects: Mapping[str, Any], fitted: Table | None) -> None:
        """Add the columns to a source of new rows, unless the user has given them."""
        if all(name in source for name in self.names):
            return
        if all(syntax.shown(name) in source for name in self.names):
            found = [source[syntax.shown(name)] for name in self.names]
        elif self.code is None:
            raise ValueError(
                f"{self.text!r} came from outside the data, so its values for new rows are not "
                "known. Make it a column of the data, refit, and give that column for new rows."
            )
        elif self.rowwise:
            found = self.compute(source, objects)
        else:
            found = self._beside(fitted, source, objects)
        source.extras.update(zip(self.names, found, strict=True))

    def _beside(
        self, fitted: Table | None, source: Source, objects: Mapping[str, Any]
    ) -> list[pd.Series]:
        """Find a term that reads other rows: for fitted rows, or for rows added to them."""
        refusal = ValueError(
            f"{self.text!r} depends on the other rows of the data, so these rows alone do not "
            "say what it is. Compute it as a column before the fit, and give that column for "
            "the new rows. A lag also works if the new rows are appended to the fitted ones."
        )
        if fitted is None:
            raise refusal
        index, keys = source.frame.index, pd.Index(fitted.columns[self.key])
        stored = [pd.Series(fitted.columns[name]) for name in self.names]
        single = np.flatnonzero(~keys.duplicated(keep=False))
        places = keys[single].get_indexer(self.fingerprints(source))
        known, places = np.flatnonzero(places >= 0), single[places[places >= 0]]
        recalled = [as_column(values.iloc[places], known, index) for values in stored]
        if len(known) == len(index):
            return recalled
        try:
            computed = self.compute(source, objects)
        except ValueError:
            raise refusal from None
        if len(known) and all(
            frames.gaps(c)[np.delete(np.arange(len(index)), known)].all() for c in computed
        ):
            return recalled  # the other rows have no value in any case
        among = np.flatnonzero(self.fingerprints(source).isin(keys) & computed[0].notna())
        pairs = zip(computed, stored, strict=True)
        if len(among) == len(keys) and all(agree(c.iloc[among], s).all() for c, s in pairs):
            return computed
        raise refusal
