"""The user's columns on the fitted rows, for plots and tools that need more than the designs."""

import re
from typing import Any

import pandas as pd

from .._formula.syntax import shown
from .._recipes.prepared import Prepared
from .record import Model


def is_numeric(values: Any) -> bool:
    """Tell whether a column holds numbers, and not categories or truth values."""
    return not isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.kind in "fiu"


def factor_columns(prepared: Prepared) -> set[str]:
    """Return the model's columns that hold levels: all but numbers, and numbers inside C()."""
    factors = (f for design in prepared.inputs.designs.values() for f in design.factors.values())
    # C(x) and C(x, Sum) make levels of x itself, but C(x > 3) does not.
    declared = {name for f in factors if re.match(r"C\(\w+[,)]", f.code) for name in f.columns}
    return declared | {name for name, v in prepared.table.columns.items() if not is_numeric(v)}


def fitted_frame(model: Model) -> pd.DataFrame:
    """Return the fitted rows, numbered from 0, under the names that the user knows.

    Columns that the model does not use are there too, unless it was read from a file.
    """
    table, frame = model._prepared.table, model.data.frame
    own = pd.DataFrame(
        {shown(name): values for name, values in table.columns.items()}, range(len(table))
    )
    if len(frame) == table.source_rows and frame.index[table.positions].equals(table.index):
        frame = frame.iloc[table.positions]
    elif frame.index.is_unique and table.index.isin(frame.index).all():
        frame = frame.loc[table.index]
    elif not frame.index.equals(table.index):
        return own
    others = ~frame.columns.duplicated() & ~frame.columns.isin([*own, *table.columns])
    return pd.concat([own, frame.loc[:, others].reset_index(drop=True)], axis=1)
