"""New rows, in any form that a user gives them, as a table that a recipe can read."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listing, warn
from ..._formula.data import frames
from ..._formula.data.table import Source, Table
from ..._formula.syntax import mentioned, misread_file, shown
from ..._recipes.prepared import Prepared
from ..._typing import Array


class NewRows(NamedTuple):
    """The complete rows, the labels of all rows, and the responses that came with them.

    `responses` marks, for each response column that was given, the complete rows on which
    it has a value.
    """

    table: Table
    labels: pd.Index
    labelled: bool
    responses: dict[str, Array]


def _constant_columns(prepared: Prepared) -> list[int]:
    design = prepared.equations.mean_design
    names = [] if design is None else design.names
    return [k for k, name in enumerate(names) if name in ("Intercept", "const")]


def _in_order(exog: Any, names: list[str]) -> Any:
    """Put the columns of a design, or the entries of one row, in the order of their names."""
    if not isinstance(exog, pd.DataFrame | pd.Series):
        return exog
    labels = list(exog.axes[-1])
    if len(labels) == len(names) and set(labels) == set(names):
        return exog if labels == names else exog[names]
    if any(label in names and names.index(label) != k for k, label in enumerate(labels)):
        raise ValueError(
            f"The design matrix has the columns {names}, and these are labelled {listing(labels)}. "
            "Give them those names, or pass an array."
        )
    return exog


def _design_table(prepared: Prepared, exog: Any) -> Table:
    """Return a table that holds nothing but a ready design matrix for the mean."""
    design = prepared.equations.mean_design
    if design is None:
        raise ValueError("New data must be a DataFrame or a dict, since the mean is not linear.")
    width = len(design.names)
    layout = f"An array is read as the design matrix, with the {width} columns {design.names}"
    exog = _in_order(exog, design.names)
    try:
        matrix = np.asarray(exog, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{layout}, but it is not all numbers. Pass a DataFrame.") from None
    matrix = matrix.reshape(-1, 1) if width == 1 and matrix.ndim < 2 else np.atleast_2d(matrix)
    if matrix.ndim > 2 or matrix.shape[1] != width:
        raise ValueError(f"{layout}, but it has shape {matrix.shape}. Or pass a DataFrame.")
    index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(matrix))
    return Table({}, set(), index, np.arange(len(index)), len(index), built={design: matrix.T})


def _from_array(prepared: Prepared, values: Any) -> dict[str, Any] | None:
    """Return a flat list as values of the only predictor; None if it is a design matrix."""
    design = prepared.equations.mean_design
    columns = list(dict.fromkeys(prepared.inputs.mean_columns()))
    constant = _constant_columns(prepared)
    array = np.asarray(values, dtype=object)
    flat, only = array.ndim < 2, columns[0] if len(columns) == 1 else None
    if design is None:
        return {only: np.ravel(values)} if only and array.shape[1:] in ((), (1,)) else None
    fits = array.shape[-1:] == (len(design.names),)
    has_ones = fits and bool(np.isin(array[..., constant], [0, 1] if not flat else [1]).all())
    if prepared.options.get("bare_names"):
        only = None  # a model built from a design matrix reads an array as one too
    if flat and only and design.names != [only]:
        if not has_ones or not constant:
            if fits and len(design.names) > 1 and not constant:
                raise ValueError(
                    f"These values could be values of {shown(only)!r}, or one row of the design "
                    f"matrix. Write {{{shown(only)!r}: [...]}} for the first, or [[...]] for the "
                    "second."
                )
            return {only: np.atleast_1d(values)}
        if len(design.names) > 1:
            warn(
                f"These values are read as one row of the design matrix, {design.names}. Write "
                f"[[...]] if that is meant, and {{{shown(only)!r}: [...]}} if each is a value "
                f"of {shown(only)!r}."
            )
    elif fits and not has_ones:
        warn(
            f"An array is read as the design matrix, with the columns {design.names}, but its "
            f"{design.names[constant[0]]!r} is not 1. To give values of the predictors, pass a "
            "DataFrame or a dict."
        )
    return None


def _from_series(prepared: Prepared, new: pd.Series) -> Any:
    """Return a Series as one column, or as one row whose labels are the columns."""
    required = [shown(name) for name in prepared.inputs.required]
    predictors = {shown(name) for name in prepared.inputs.mean_columns()}
    if new.name in required:
        return new.to_frame()
    if new.name is None and len(predictors) == 1 and not new.index.isin(required).any():
        return new.to_frame(predictors.pop())
    return pd.DataFrame([new.to_dict()], [new.name])


def _is_design(prepared: Prepared, new: Any) -> bool:
    design = prepared.equations.mean_design
    if design is None or list(getattr(new, "columns", ())) != design.names:
        return False
    return not {shown(name) for name in design.columns} <= set(new.columns)


def _responses(prepared: Prepared, needed: list[str]) -> list[str]:
    """Return the columns of the responses that a prediction does not read."""
    own = [
        shown(name)
        for name in prepared.inputs.required + prepared.inputs.optional
        if name not in needed
    ]
    return [
        name
        for name in dict.fromkeys(own)
        if any(
            name == outcome or mentioned(outcome, [name]) for outcome in prepared.response.outcomes
        )
    ]


def _warn_of_forecast(prepared: Prepared, given: dict[str, Array], rows: int) -> None:
    """Warn if some of a correlated model's responses are given, as if to predict the others.

    The fitted frame itself passes in silence, whatever gaps it has.
    """
    if prepared.grouping.correlation is None:
        return
    partial = [name for name, present in given.items() if not present.all()]
    if partial and prepared.has_data and rows != prepared.table.source_rows:
        warn(
            f"Some of these rows have a value of {partial[0]!r}, and a prediction does not use "
            "it. Each row gets the model's mean, not a forecast or a kriged value that draws on "
            "the errors of its neighbours."
        )


def _from_frame(
    prepared: Prepared, new: Any, columns: Callable[[list[Any]], list[str]], labelled: bool
) -> NewRows:
    source = Source(new)
    fitted = prepared.table if prepared.has_data else None
    for name in prepared.inputs.required:  # the array constructor's private names
        if name not in source and shown(name) in source:
            source.extras[name] = source[shown(name)]
    needed = columns(source.names)
    for design in prepared.inputs.designs.values():
        design.supply(source, needed, fitted)
    if absent := [shown(name) for name in needed if name not in source]:
        names = [name for name in source.frame.columns if name not in needed]
        advice = misread_file(absent[0], names) or (f"They have {listing(names)}." if names else "")
        raise ValueError(
            f"The new data have no column {listing(absent)}, which this prediction needs. "
            f"{advice}".strip()
        )
    table = source.table(needed)
    for design in prepared.inputs.designs.values():
        design.warn_of_unsettled(fitted or table)
    responses = _responses(prepared, needed)
    present = {n: ~frames.gaps(source[n])[table.positions] for n in responses if n in source}
    given = {name: rows for name, rows in present.items() if rows.any()}
    if len(prepared.response.outcomes) > 1 and 0 < len(given) < len(responses):
        others = [name for name in responses if name not in given]
        warn(
            f"{listing(given)} is a response of this model, and a prediction does not use its "
            f"values: {listing(others)} is predicted as if it were unknown. To predict one "
            "response from another, fit a model with that one on the right of the formula; "
            "ErrorsInVariablesModel allows it an error."
        )
    _warn_of_forecast(prepared, given, len(source.frame))
    return NewRows(table, source.frame.index, labelled, given)


def read(
    prepared: Prepared, new: Any, columns: Callable[[list[Any]], list[str]], transform: bool
) -> NewRows | Table:
    """Return new rows, or a bare table if they are a design matrix.

    `columns` is told which columns there are, and returns those that are needed.
    """
    if not transform or _is_design(prepared, new):
        return _design_table(prepared, new)
    if isinstance(new, pd.Series):
        new = _from_series(prepared, new)
    elif isinstance(new, list) and new and all(isinstance(row, Mapping) for row in new):
        new = pd.DataFrame(new)
    elif not (isinstance(new, Mapping) or hasattr(new, "collect") or hasattr(new, "columns")):
        values = frames.as_values(new)
        if getattr(getattr(values, "dtype", None), "names", None) is None:
            if (column := _from_array(prepared, values)) is None:
                return _design_table(prepared, values)
            return _from_frame(prepared, column, columns, labelled=False)
    return _from_frame(prepared, new, columns, labelled=True)
