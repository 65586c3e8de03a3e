"""Frames and columns of any library, as pandas objects and then as plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array

_OBJECT_TYPES = {
    "integer": np.int64,
    "boolean": bool,
    **dict.fromkeys(["floating", "mixed-integer-float", "decimal", "empty"], float),
}
#: pandas 3 copies a frame when its owner writes to it; pandas 2 lets the change through.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas view of a pandas or polars frame, Arrow table or dict."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and not hasattr(data, "dtype"):
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    if isinstance(data, Mapping):
        if all(np.ndim(value) == 0 for value in data.values()):
            return pd.DataFrame(dict(data), index=[0])
        lengths = {key: len(value) for key, value in data.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of data differ in length: {lengths}.")
        return pd.DataFrame({key: as_values(value) for key, value in data.items()})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    swapped = " The formula comes before the data." * (isinstance(data, str) and "~" in data)
    raise ValueError(
        f"data must be a DataFrame or a dict of columns, not {type(data).__name__}.{swapped}"
    )


def has_index(data: Any) -> bool:
    """Tell whether the rows of some data have labels of their own."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def as_values(column: Any) -> Any:
    """Return a polars or Arrow column as an array that pandas knows; leave anything else."""
    if _is_polars(column) and hasattr(column, "dtype"):
        return _from_polars(column)
    if type(column).__module__.startswith("pyarrow") and hasattr(column, "to_pandas"):
        return column.to_pandas().array
    return column


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_list(), levels)
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if kind in ("Int128", "UInt128"):  # NumPy has no such type
        return np.array(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64")
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def own_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that is unaffected by later changes to the frame."""
    return frame.copy(deep=not _COPIES_ON_WRITE)


def clean(name: str, column: pd.Series) -> tuple[Any, bool]:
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


def gaps(column: pd.Series) -> Array:
    """Mark the missing values of a column."""
    if column.dtype.kind == "f":  # Arrow and nullable floats can hold NaN beside NA
        plain = isinstance(column.dtype, np.dtype)
        return np.isnan(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
    return np.asarray(pd.isna(column.array))
