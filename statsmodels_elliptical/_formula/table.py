"""From whatever frame a user brings to clean columns on complete rows.

Rows are dropped here, once and before any design is built, because one NaN under a
stateful transform spoils every row and an unused level leaves a column of zeros.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_choice, suggestion, warn
from .._typing import Array

#: Digits with any of the separators, signs and marks that spreadsheets add.
_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d\s.,'’_]*([eE][-+]?\d+)?\s*[%€)-]?\s*")
_OBJECT_TYPES = {
    "integer": np.int64,
    "boolean": bool,
    **dict.fromkeys(["floating", "mixed-integer-float", "decimal", "empty"], float),
}


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas view of a pandas or polars frame, Arrow table or dict."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        if all(np.ndim(value) == 0 for value in data.values()):
            return pd.DataFrame(dict(data), index=[0])
        lengths = {key: len(value) for key, value in data.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of data differ in length: {lengths}.")
        return pd.DataFrame(dict(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise ValueError(f"data must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), levels)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_numpy()


def _clean(name: str, column: pd.Series) -> tuple[Any, bool]:
    """Return a NumPy array or a Categorical, and whether the column was plain text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories(), False
    if dtype.kind == "c":
        raise ValueError(f"Column {name!r} holds complex numbers; use its real part.")
    if dtype.kind in "fiub":
        if dtype.kind == "f" or (not isinstance(dtype, np.dtype) and column.hasnans):
            return column.to_numpy(float, copy=True, na_value=np.nan), False
        if dtype.kind == "u" and column.max() >= 2**63:
            return column.to_numpy(np.uint64, copy=True), False
        return column.to_numpy(bool if dtype.kind == "b" else np.int64, copy=True), False
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return column.to_numpy(copy=True), False
    values = column.to_numpy(object, copy=True, na_value=None)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in _OBJECT_TYPES:
        return values.astype(float if column.hasnans else _OBJECT_TYPES[kind]), False
    if kind.startswith("mixed"):
        values = np.array([None if x is None else str(x) for x in values], dtype=object)
    return pd.Categorical(values), "dictionary" not in str(dtype)


@dataclass
class Table:
    """The columns that a model uses, on the rows that it uses.

    Attributes
    ----------
    columns : dict
        A NumPy array or a Categorical for each name.
    text : set of str
        The Categoricals that came as plain text, and so may not be meant as levels.
    index : Index
        The user's labels for these rows.
    positions : ndarray
        Where they stood among the user's `source_rows` rows.
    dropped : int
        How many rows were left out for missing values.
    """

    columns: dict[str, Any]
    text: set[str]
    index: pd.Index
    positions: Array
    source_rows: int
    dropped: int = 0
    #: Matrices already built from these rows, by the design that built them.
    built: dict[Any, Array] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array, dropped: int = 0) -> "Table":
        """Return these rows, counting `dropped` more as missing."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        for name, values in columns.items():
            if isinstance(values, pd.Categorical):
                columns[name] = values.remove_unused_categories()
        index, positions = self.index[rows], self.positions[rows]
        return Table(columns, self.text, index, positions, self.source_rows, self.dropped + dropped)

    def row(self, position: Any) -> str:
        """Name a row by the user's label."""
        return f"row {self.index[int(position) : int(position) + 1].tolist()[0]!r}"

    def refuse(self, bad: Array, what: str, values: Array, remedy: str) -> None:
        """Raise a ValueError that names the first `bad` row, if there is one."""
        if np.count_nonzero(bad):
            first, count = int(np.argmax(bad)), int(bad.sum())
            others = f" (and in {count - 1} more)" if count > 1 else ""
            raise ValueError(f"{what} is {values[first]:g} in {self.row(first)}{others}. {remedy}")

    def refuse_numbers_as_text(self, name: str, remedy: str = "") -> None:
        """Raise a ValueError if most of a text column looks like numbers."""
        if name not in self.text:
            return
        values = self.columns[name]
        levels = [str(level) for level in values.categories]
        numeric = np.array([_NUMBER.fullmatch(level) is not None for level in levels])
        if numeric[values.codes].mean() <= 0.5 and numeric.mean() <= 0.5:
            return
        unread = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
        first = int(np.argmax(unread[values.codes] & (values.codes >= 0)))
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as {values[first]!r} in "
            f"{self.row(first)}. Convert it with pandas.to_numeric, or read the file "
            f"with decimal=, thousands= or na_values=. {remedy}".strip()
        )

    def warn_of_twin_levels(self) -> None:
        """Warn of text levels that are probably one level typed in two ways, or a blank."""
        for name in sorted(self.text):
            seen = {"": "a missing value"}
            for level in self.columns[name].categories.tolist():
                key = " ".join(unicodedata.normalize("NFKC", str(level)).split())
                key = key.casefold().rstrip(".") if len(key) > 3 else key  # Aa is not aa
                if key in seen:
                    warn(
                        f"In column {name!r}, {level!r} is a level of its own, apart from "
                        f"{seen[key]}. Mend the column, or make it a category if that is meant."
                    )
                    break
                seen[key] = repr(level)

    def numbers(self, name: str, label: str | None = None) -> Array:
        """Return a column as floats, refusing text and infinities."""
        values = self.columns[name]
        what = label or f"Column {name!r}"
        if isinstance(values, pd.Categorical):
            self.refuse_numbers_as_text(name)
            if values.categories.dtype.kind not in "fiub":
                raise ValueError(
                    f"{what} must be numeric, but holds {values[0]!r} in {self.row(0)}. "
                    "Convert it to numbers; a factor belongs in a linear formula or "
                    "in param_formulas."
                )
        elif values.dtype.kind in "mM":
            raise ValueError(
                f"{what} holds dates or durations. Convert it to numbers in the unit "
                "you want, such as (t - t.min()).dt.days."
            )
        values = np.asarray(values, dtype=float)
        self.refuse(np.isinf(values), what, values, "Correct or remove such rows.")
        return values

    def codes(self, names: Iterable[str]) -> tuple[Array, pd.Index]:
        """Return each row's combination of these columns, and the sorted combinations."""
        names = list(names)
        codes, labels = pd.factorize(self.columns[names[0]], sort=True)
        if len(names) == 1:
            return codes, pd.Index(np.asarray(labels), name=names[0])
        for name in names[1:]:
            more, levels = pd.factorize(self.columns[name], sort=True)
            _, first, codes = np.unique(
                codes * len(levels) + more, return_index=True, return_inverse=True
            )
        arrays = [np.asarray(self.columns[name][first]) for name in names]
        return codes, pd.MultiIndex.from_arrays(arrays, names=names)


class Source:
    """The user's frame, with the arrays passed beside it. The frame is never changed."""

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        self.extras: dict[str, pd.Series] = {}
        self._names = self.frame.columns.tolist()

    @property
    def names(self) -> list[Any]:
        """The names of all columns."""
        return [*self._names, *self.extras]

    def __getitem__(self, name: str) -> pd.Series:
        if name in self.extras:
            return self.extras[name]
        if name not in self._names:
            raise ValueError(
                f"The data have no column {name!r}. {suggestion(name, self.frame.columns)}"
            )
        column = self.frame[name]
        if column.ndim > 1:
            raise ValueError(f"The data have several columns named {name!r}; rename one.")
        return column

    def aligned(self, keyword: str, values: Any) -> pd.Series:
        """Return an array as a column, matching a Series to the frame by its index."""
        index = self.frame.index
        if isinstance(values, pd.Series) and not values.index.equals(index):
            if values.index.is_unique and index.isin(values.index).all():
                return values.reindex(index)
            if not values.index.equals(pd.RangeIndex(len(values))):
                raise ValueError(
                    f"The index of {keyword} does not match that of the data. Align "
                    "them, or pass an array to match rows by position."
                )
        if not isinstance(values, pd.Series | pd.Categorical | list):
            values = np.asarray(values)
        if np.ndim(values) == 0:
            values = np.full(len(index), values)
        if np.shape(values) != (len(index),):
            raise ValueError(
                f"{keyword} must have one value for each of the {len(index)} rows, "
                f"but has shape {np.shape(values)}."
            )
        return pd.Series(values).set_axis(index)

    def column(self, keyword: str, value: Any) -> str | None:
        """Return the name of the column that an argument means, adding it if need be."""
        if value is None:
            return None
        if isinstance(value, str):
            if value not in self.names:
                raise ValueError(
                    f"{keyword}: the data have no column {value!r}. "
                    f"{suggestion(value, self.frame.columns)}"
                )
            return value
        self.extras[f"({keyword})"] = self.aligned(keyword, value)
        return f"({keyword})"

    def chosen(self, subset: Any) -> Array:
        """Return the positions of the rows that a mask or list of labels selects."""
        everything = np.arange(len(self.frame))
        if subset is None:
            return everything
        if not isinstance(subset, slice | str) and (
            pd.api.types.infer_dtype(subset, skipna=True) == "boolean"
        ):
            mask = self.aligned("subset", subset).astype("boolean").fillna(False)
            return everything[mask.to_numpy(bool)]
        try:
            return np.atleast_1d(pd.Series(everything, self.frame.index).loc[subset])
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"subset must be a boolean mask or labels of the data's index: {error}"
            ) from None

    def table(
        self,
        required: Collection[str],
        optional: Collection[str] = (),
        missing: str = "drop",
        subset: Any = None,
    ) -> Table:
        """Clean these columns, on the rows where the `required` ones are complete."""
        check_choice("missing", missing, ("drop", "raise", "none"))
        columns = {name: self[name] for name in [*required, *optional]}
        rows = self.chosen(subset)
        absent = np.zeros(len(rows), dtype=bool)
        for name, column in columns.items():
            gaps = _missing(column)[rows]
            if missing != "drop" and gaps.any():
                label = self.frame.index[rows[gaps][:1]].tolist()[0]
                raise ValueError(
                    f"Column {name!r} is missing in row {label!r}. Pass missing='drop' "
                    "to leave incomplete rows out."
                )
            if name in required:
                absent |= gaps
        rows, index = rows[~absent], self.frame.index
        if subset is not None or absent.any():
            index = index[rows]
            columns = {name: column.iloc[rows] for name, column in columns.items()}
        cleaned = {name: _clean(name, column) for name, column in columns.items()}
        values = {name: pair[0] for name, pair in cleaned.items()}
        text = {name for name, pair in cleaned.items() if pair[1]}
        return Table(values, text, index, rows, len(self.frame), int(absent.sum()))

    def explain_no_rows(self, required: Iterable[str]) -> str:
        """Say why no row is left."""
        counts = {name: int(_missing(self[name]).sum()) for name in required}
        gaps = {name: count for name, count in counts.items() if count}
        detail = f" Missing values by column: {gaps}." if gaps else ""
        return f"No complete rows are left to fit.{detail}"


def _missing(column: pd.Series) -> Array:
    if column.dtype.kind == "f":  # Arrow and nullable floats can hold NaN beside NA
        plain = isinstance(column.dtype, np.dtype)
        return np.isnan(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
    return np.asarray(pd.isna(column.array))
