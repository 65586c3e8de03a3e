"""Turning the array constructor's arguments into a source and formulas."""

from typing import Any

import numpy as np
import pandas as pd

from .._formula.data.frames import as_frame
from .._formula.data.table import Source
from .._formula.linear import size


def _as_columns(keyword: str, values: Any, stem: str) -> pd.DataFrame:
    """Return an array as a frame, with statsmodels' names for unnamed columns."""
    if hasattr(values, "columns"):
        frame = as_frame(values)
    elif isinstance(values, pd.Series):
        frame = values.to_frame()
    elif np.ndim(values) in (1, 2):
        frame = pd.DataFrame(np.asarray(values))
    else:
        raise ValueError(f"{keyword} must be an array of one or two dimensions.")
    if hasattr(values, "design_info"):
        return frame.set_axis(values.design_info.column_names, axis=1)
    if all(isinstance(name, str) for name in frame.columns):
        return frame
    if stem == "y" and frame.shape[1] == 1:
        return frame.set_axis(["y"], axis=1)
    names = [f"{stem}{k + 1}" for k in range(frame.shape[1])]
    ones = np.flatnonzero((frame == 1).all()) if stem != "y" else np.array([])
    if len(ones):
        names = [*names[: ones[0]], "const", *names[ones[0] : -1]]
    return frame.set_axis(names, axis=1)


def array_formulas(endog: Any, designs: dict[str, Any]) -> tuple[Source, dict[str, str]]:
    """Put arrays into one source, and write the terms that mean each of them."""
    responses = _as_columns("endog", endog, "y")
    size.refuse_many_responses(responses.shape[1], len(responses))
    source = Source(responses)
    # The first of the arrays that has an index lends it to those that have none.
    indexed = (
        each for each in [endog, *designs.values()] if isinstance(each, pd.Series | pd.DataFrame)
    )
    source.labels = next((each.index for each in indexed if len(each) == len(responses)), None)
    texts = {"endog": " + ".join(f"Q({name!r})" for name in responses.columns)}
    for keyword, values in designs.items():
        if values is None:
            continue
        frame, terms = _as_columns(keyword, values, "x"), ["0"]
        if frame.columns.has_duplicates:
            raise ValueError(f"{keyword} has columns of the same name; rename one.")
        size.refuse_wide(frame.shape[1], len(frame), keyword)
        for name in frame.columns:
            column = frame[name]
            if pd.api.types.is_bool_dtype(column.dtype):
                column = column.astype("Float64")
            key = f"({keyword}) {name}"
            source.extras[key] = source.aligned(
                keyword, column if hasattr(values, "iloc") else column.to_numpy()
            )
            source.table([key]).numbers(key, f"Column {name!r} of {keyword}")
            terms.append(f"Q({key!r})")
        texts[keyword] = " + ".join(terms)
    return source, texts
