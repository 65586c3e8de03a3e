"""Parts of a term, such as ``x.shift(1)``, that are computed in advance as hidden columns.

Their code sees the user's columns as pandas has them: with their types, categories, time zone and
index, and before any row is dropped. `reading.py` decides which parts need this.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import INPUT_ROUNDING, listing
from ..._typing import Array
from .. import syntax
from ..data import frames
from ..data.table import Source, Table

#: The value of a term, by column. The list is empty if the value is not one entry for each row.
Columns = list[pd.Series]


def _plain_values(values: Any) -> Any:
    """Return a cleaned column with its labels as plain values."""
    if isinstance(values, pd.Categorical):
        return values.categories.array.take(values.codes, allow_fill=True)
    return values


def original_columns(source: Source, aliases: Mapping[str, str], rows: Array) -> pd.DataFrame:
    """Return some rows of columns, with the types, categories and index that the user gave them."""
    columns = {}
    for name, alias in aliases.items():
        column = source[name].iloc[rows]
        own = column.dtype == "category"
        columns[alias] = column.array if own else _plain_values(frames.clean(name, column)[0])
    return pd.DataFrame(columns, source.frame.index[rows])


def _conformed(name: str, column: pd.Series, like: pd.Index) -> pd.Series:
    """Give a column of new rows the type that it had in the fit, which is that of `like`."""
    if isinstance(like, pd.CategoricalIndex):
        values = column.astype(object)
        if (unseen := values.notna() & ~values.isin(like.categories)).any():
            raise ValueError(
                f"Column {name!r} has the level {values[unseen].iloc[0]!r}, which was not in "
                f"the fit. Use one of {listing(like.categories.tolist())}, or refit."
            )
        return values.astype(like.dtype)
    if column.dtype == "category":
        column = pd.Series(_plain_values(column.array), column.index)
    if (zone := getattr(like, "tz", None)) is not None:
        if getattr(column.dtype, "tz", None) is None:
            raise ValueError(
                f"Column {name!r} had times in the zone {zone} in the fit, and here it has no "
                "time zone. Give it one with .dt.tz_localize."
            )
        return column.dt.tz_convert(zone)
    if {like.dtype.kind, column.dtype.kind} <= set("fiub") and np.isfinite(column).all():
        cast = column.astype(like.dtype)
        return cast if like.dtype.kind == "f" or (cast == column).all() else column
    return column


def complete_rows(source: Source, names: Iterable[str]) -> Array:
    """Return the positions of the rows on which all of these columns have values."""
    everything = np.ones(len(source.frame), dtype=bool)
    return np.flatnonzero(everything & present([source[name] for name in names]))


def present(columns: Columns) -> Array:
    """Mark the rows on which all of these columns have values."""
    return ~np.any([frames.gaps(column) for column in columns], axis=0)


def evaluate(code: str, given: pd.DataFrame, objects: dict[str, Any], labelled: bool = True) -> Any:
    """Run a piece of a formula on a copy of some columns.

    If `labelled` it sees their index, and a Series or frame that comes back is put in the order
    of the rows, as assigning it to a column would. In a design there is no index.
    """
    index, given = given.index, given.copy() if labelled else given.reset_index(drop=True)
    value = eval(code, {**objects, **given})
    if not (labelled and isinstance(value, pd.Series | pd.DataFrame)) or len(value) < len(index):
        return value
    if (extra := value.index.nlevels - index.nlevels) > 0:  # the keys that groupby puts first
        value = value.droplevel(list(range(extra)))
    if value.index.is_unique and not value.index.equals(index) and index.isin(value.index).all():
        return value.reindex(index)
    return value


def as_columns(value: Any, rows: int) -> Columns:
    """Return the columns of a value that has one entry for each row, and otherwise none."""
    value = frames.as_values(value)
    arrays = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
    if isinstance(value, list | tuple | range) and all(map(pd.api.types.is_scalar, value)):
        value = pd.Series(value)
    if not isinstance(value, arrays) or np.ndim(value) not in (1, 2) or len(value) != rows:
        return []
    return [pd.Series(value)] if value.ndim == 1 else [c for _, c in pd.DataFrame(value).items()]


def agree(first: Columns, second: Columns) -> Array:
    """Mark the rows on which two terms have the same values up to rounding, or the same gaps."""
    same = []
    for ours, theirs in zip(first, second, strict=True):
        if {ours.dtype.kind, theirs.dtype.kind} <= set("fiub"):
            a, b = (each.to_numpy(float, na_value=np.nan) for each in (ours, theirs))
            size = np.abs(a[np.isfinite(a)])
            typical = np.median(size) if len(size) else 0.0
            same.append(np.isclose(a, b, INPUT_ROUNDING, INPUT_ROUNDING * typical, equal_nan=True))
        else:
            codes = pd.concat([ours, theirs]).factorize()[0]
            same.append(codes[: len(ours)] == codes[len(ours) :])
    return np.all(same, axis=0)


def spread(values: pd.Series, rows: Array, index: pd.Index) -> pd.Series:
    """Spread values over a whole frame, in which they belong to the positions `rows`."""
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values, skipna=True) == "string":
        values = values.astype("category")  # a term's own text is meant as levels
    if len(rows) < len(index) and values.dtype.kind in "iub":
        values = values.convert_dtypes()
    once = ~pd.Index(rows).duplicated()
    return values[once].set_axis(rows[once]).reindex(np.arange(len(index))).set_axis(index)


@dataclass
class ComputedColumn:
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
        """The name of the fitted table's column of `fingerprints`."""
        return f"(rows) {self.text}"

    def compute(self, source: Source, objects: dict[str, Any], invalid: Any = "ignore") -> Columns:
        """Return the columns, on all the rows of a source; `invalid` is as in `np.errstate`."""
        rows, index = complete_rows(source, self.complete), source.frame.index
        if not len(rows):
            return [pd.Series(np.nan, index) for _ in self.names]
        given = original_columns(source, self.columns, rows)
        for name, alias in self.columns.items():
            given[alias] = _conformed(name, given[alias], self.types[name])
        try:
            with np.errstate(all="ignore", invalid=invalid):
                value = evaluate(str(self.code), given, objects)
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.text!r}: {error}.") from error
        if len(found := as_columns(value, len(rows))) != len(self.names):
            raise ValueError(f"{self.text!r} does not give one value for each of these rows.")
        return [spread(values, rows, index) for values in found]

    def fingerprints(self, source: Source) -> pd.Series:
        """Return a hash of each row's label and inputs, by which a fitted row is known again."""
        given = original_columns(source, self.columns, np.arange(len(source.frame)))
        types = {k: float if dtype.kind in "fiub" else str for k, dtype in given.dtypes.items()}
        return pd.util.hash_pandas_object(given.astype(types)).astype(np.int64)

    def supply(self, source: Source, objects: dict[str, Any], fitted: Table | None) -> None:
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
            found = self._given_fitted_rows(fitted, source, objects)
        source.extras.update(zip(self.names, found, strict=True))

    def _given_fitted_rows(
        self, fitted: Table | None, source: Source, objects: dict[str, Any]
    ) -> Columns:
        """Return, for new data, the values of a term that reads other rows.

        A row that was in the fit gets its value from then. Other rows are accepted only if the new
        data also hold all the fitted rows, and the term's values on those have not changed.
        """
        refusal = ValueError(
            f"{self.text!r} depends on the other rows of the data, so these rows alone do not "
            "say what it is. Compute it as a column before the fit, and give that column for "
            "the new rows. A lag also works if the new rows are appended to the fitted ones."
        )
        if fitted is None:
            raise refusal
        keys, prints = pd.Index(fitted.columns[self.key]), self.fingerprints(source)
        stored = [pd.Series(fitted.columns[name]) for name in self.names]
        single = np.flatnonzero(~keys.duplicated(keep=False))
        places = keys[single].get_indexer(prints)
        known = places >= 0
        recalled = [
            spread(values.iloc[single[places[known]]], np.flatnonzero(known), prints.index)
            for values in stored
        ]
        if known.all():
            return recalled
        try:
            computed = self.compute(source, objects)
        except ValueError:
            raise refusal from None
        if known.any() and not present(computed)[~known].any():
            return recalled  # the other rows have no value in any case
        again = [column[prints.isin(keys).to_numpy() & present(computed)] for column in computed]
        if len(again[0]) == len(keys) and agree(again, stored).all():
            return computed
        raise refusal
