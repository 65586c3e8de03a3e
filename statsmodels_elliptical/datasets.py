"""Real data for the examples, each with its source and columns described.

>>> sme.datasets.load("radioimmunoassay").shape
(14, 2)
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from ._errors import suggestion

__all__ = ["describe", "load", "names"]


def _folder() -> Path:
    """Return where the files are: inside an installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parent
    installed = package / "_datasets"
    return installed if (installed / "index.json").is_file() else package.parent / "datasets"


def _index() -> dict[str, Any]:
    return json.loads((_folder() / "index.json").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, Any]:
    index = _index()
    if name not in index:
        raise ValueError(f"There is no data set {name!r}. {suggestion(name, index)}")
    return index[name]


def names() -> list[str]:
    """Return the names of the data sets."""
    return list(_index())


def describe(name: str) -> str:
    """Return what a data set is, where it comes from, and what its columns hold.

    Parameters
    ----------
    name : str
        One of `names`.
    """
    entry = _entry(name)
    columns = [f"  {column}: {meaning}" for column, meaning in entry["columns"].items()]
    return "\n".join([entry["title"], f"Source: {entry['source']}", "Columns:", *columns])


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        Its ``attrs["description"]`` is the text of `describe`.
    """
    description = describe(name)
    frame = pd.read_csv(_folder() / f"{name}.csv")
    frame.attrs["description"] = description
    return frame
