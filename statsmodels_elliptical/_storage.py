"""The saved form of models and results.

A description is a tree of plain values. It is written as JSON, in which anything that
JSON lacks is ``{"type": tag, ...}``, and arrays are numbered entries beside it. A file
is a zip archive of ``description.json`` and those arrays as ``.npy``. No internal
class is named, so the code may change freely as long as each version can be read.

A pickle holds the same tree, and hands what has no plain form to pickle itself.
"""

import datetime
import decimal
import importlib
import io
import json
import os
import secrets
import stat
import types
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

#: The name by which a saved file is recognised.
FORMAT = "statsmodels_elliptical"
#: The version of the format. It rises whenever what is stored changes.
VERSION = 4
_DESCRIPTION = "description.json"
#: Values that are stored as their text, and how each is read back.
_TEXTUAL: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


class _UnsupportedFileError(ValueError):
    """An intact file that this installation cannot open."""


def _resolve(module: str, name: str) -> Any:
    found: Any = importlib.import_module(module)
    for part in name.split(".") if name else ():
        found = getattr(found, part)
    return found


def _reference(value: Any) -> dict[str, str] | None:
    """Return how another process can import this object, or None if it cannot."""
    if isinstance(value, types.ModuleType):
        return None if value.__name__ == "__main__" else {"module": value.__name__, "name": ""}
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    own = getattr(value, "__module__", None) or ""
    for module in (FORMAT, own, "numpy", "scipy.special", "patsy.builtins"):
        try:
            if name and module != "__main__" and _resolve(module, name) is value:
                return {"module": module, "name": name}
        except (ImportError, AttributeError, ValueError):
            continue
    return None


def _zone(zone: Any) -> str | datetime.timedelta:
    """Return a time zone's name as pandas reads it, or else its offset from UTC."""
    if file := getattr(zone, "_filename", None):  # dateutil has no public name for it
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(
            f"Cannot save the time zone {zone!r}, which has no name. Convert the times to a "
            "named zone with tz_convert. Nothing was written."
        )
    return offset


class _Encoder:
    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self.arrays: list[Any] = []

    def _array(self, value: Any) -> dict[str, Any]:
        self.arrays.append(value)
        return {"type": "array", "number": len(self.arrays) - 1}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self(each) for each in value]
        if isinstance(value, tuple):
            return {"type": "tuple", "items": self(list(value))}
        if isinstance(value, set | frozenset):
            return {"type": "set", "items": self(list(value))}
        if isinstance(value, range):
            return {"type": "range", "items": [value.start, value.stop, value.step]}
        if isinstance(value, bytes):
            return {"type": "bytes", "items": [value.hex()]}
        if isinstance(value, dict):
            return {"type": "dict", "items": [[self(k), self(v)] for k, v in value.items()]}
        if isinstance(value, np.datetime64 | np.timedelta64):
            return {"type": "element", "items": [self(np.array([value]))]}
        if isinstance(value, np.ndarray):
            if value.dtype == object and value.ndim != 1:
                return {"type": "reshaped", "items": self([value.ravel(), value.shape])}
            if value.dtype == object:
                return {"type": "objects", "items": self(value.tolist())}
            return self._array(value.astype(float) if value.dtype == np.longdouble else value)
        return self._pandas(value) or self._object(value)

    def _pandas(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, pd.Categorical):
            parts = [value.codes, value.categories, bool(value.ordered)]
            return {"type": "categorical", "items": self(parts)}
        if isinstance(value, pd.MultiIndex):
            levels = [value.get_level_values(k) for k in range(value.nlevels)]
            return {"type": "multi-index", "items": self(levels)}
        if isinstance(value, pd.Series):
            return {"type": "series", "items": self([pd.Index(value), value.index])}
        if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
            return {"type": "zoned", "items": self([value.tz_convert(None), _zone(value.tz)])}
        if value is pd.NA:
            return {"type": "NA", "items": []}
        if isinstance(value, pd.Index):
            plain = isinstance(value.dtype, np.dtype)
            values = (
                value.array
                if isinstance(value, pd.CategoricalIndex)
                else (value.to_numpy() if plain else value.to_numpy(object, na_value=None))
            )
            return {"type": "index", "items": self([values, str(value.dtype), value.name])}
        if isinstance(value, pd.Interval):
            return {"type": "interval", "items": self([value.left, value.right, value.closed])}
        if isinstance(value, pd.Period):
            return {"type": "period", "items": [str(value), value.freqstr]}
        for tag, (kind, _) in _TEXTUAL.items():
            if isinstance(value, kind):
                return {"type": tag, "items": [str(value)]}
        return None

    def _object(self, value: Any) -> dict[str, Any]:
        if (reference := _reference(value)) is not None:
            return {"type": "import", **reference}
        if hasattr(value, "_saved_state") and not isinstance(value, type):
            return {"type": "instance", "items": self([type(value), value._saved_state()])}
        if not self.strict:
            return self._array(value)
        name = getattr(value, "__qualname__", type(value).__name__)
        raise ValueError(
            f"Cannot save {name!r}, because a new process could not load it. Define "
            "lambdas, local functions and a script's own functions and classes in an "
            "importable module, or put their values in a column. Nothing was written."
        )


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    kind = None if dtype == "category" else dtype
    try:
        return pd.Index(values, dtype=kind, name=name, tupleize_cols=False)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        # pandas cannot read back the name of every type, and the values say enough.
        return pd.Index(list(values), name=name, tupleize_cols=False)


def _zoned(utc: pd.DatetimeIndex, zone: str | datetime.timedelta) -> pd.DatetimeIndex:
    named = zone if isinstance(zone, str) else datetime.timezone(zone)
    return utc.tz_localize("UTC").tz_convert(named)


def _objects(*items: Any) -> Any:
    return np.fromiter(items, dtype=object, count=len(items))


#: For each kind of value that JSON lacks, the function that rebuilds it from its saved parts.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "set": lambda *items: frozenset(items),
    "range": range,
    "bytes": bytes.fromhex,
    "element": lambda array: array[0],
    "objects": _objects,
    "reshaped": np.reshape,
    "series": lambda values, index: pd.Series(values.array, index, name=values.name),
    "zoned": _zoned,
    "NA": lambda: pd.NA,
    "categorical": pd.Categorical.from_codes,
    "multi-index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
    "interval": pd.Interval,
    "period": pd.Period,
    "instance": lambda kind, state: kind._from_saved_state(state),
    **{tag: read for tag, (_, read) in _TEXTUAL.items()},
}


def _decode(node: Any, arrays: list[Any]) -> Any:
    if isinstance(node, list):
        return [_decode(each, arrays) for each in node]
    if not isinstance(node, dict):
        return node
    if node["type"] == "array":
        return arrays[node["number"]]
    if node["type"] == "import":
        try:
            return _resolve(node["module"], node["name"])
        except (ImportError, AttributeError) as error:
            raise _UnsupportedFileError(
                f"The saved model uses {node['module']}.{node['name']}, which cannot be "
                f"imported here: {error}"
            ) from error
    return _BUILDERS[node["type"]](*_decode(node["items"], arrays))


def _encode(description: dict[str, Any], strict: bool) -> tuple[dict[str, Any], list[Any]]:
    encoder = _Encoder(strict)
    return {"format": FORMAT, "version": VERSION, "content": encoder(description)}, encoder.arrays


def _migrated(description: dict[str, Any], version: int) -> dict[str, Any]:
    """Bring a description up to date. Where an entry is only absent, its reader has the default."""
    inference = description.get("results", {}).get("inference", {})
    if version == 2 and inference.get("method") == "auto":
        inference["plan"] = ()  # which `Auto` fills by the rules that version 2 had
    setup = description["model"]["setup"]
    held = setup["options"].get("fixed") or ()
    if version == 2 and any(name != "sigma2" and ".Sigma[" not in name for name in held):
        # Version 2 counted held coefficients as estimated, so a summary's I² would be wrong.
        setup["facts"]["typical_variance"] = None
    return description


def restore(document: dict[str, Any], arrays: list[Any]) -> Any:
    """Build the model or results that a document describes.

    Pickles name this function, so it must keep its name and its module.
    """
    if document["version"] > VERSION:
        raise _UnsupportedFileError(
            f"This was saved in format version {document['version']}, and this release "
            f"reads up to version {VERSION}. Upgrade statsmodels_elliptical."
        )
    description = _migrated(_decode(document["content"], arrays), document["version"])
    model = description["model"]["class"]._restore(description["model"])
    if "results" not in description:
        return model
    return model._restore_results(description["results"])


def reduce(description: dict[str, Any]) -> tuple[Any, ...]:
    """Return what pickle and deepcopy need."""
    return restore, _encode(description, strict=False)


class Packed:
    """Wraps a description, which then comes out of a pickle as itself."""

    def __init__(self, description: dict[str, Any]) -> None:
        self.description = description

    def __reduce__(self) -> tuple[Any, ...]:
        document, arrays = _encode(self.description, strict=False)
        return _decode, (document["content"], arrays)


def _replace(path: Path, content: bytes) -> None:
    """Put new content in a file's place in one step, keeping who may read it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Add a file's name.")
    if path.exists() and not path.is_file():  # a pipe or a device must stay what it is
        path.write_bytes(content)
        return
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot save to {path}: the file is read-only.")
    temporary = path.with_name(f".{secrets.token_hex(8)}.saving")
    try:
        with open(temporary, "xb") as file:
            if path.exists():
                temporary.chmod(stat.S_IMODE(path.stat().st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write(description: dict[str, Any], target: Any) -> None:
    """Write to an open binary file, or to a path, which is replaced in one step."""
    document, arrays = _encode(description, strict=True)
    try:
        _decode(document["content"], arrays)
    except Exception as error:
        raise ValueError(
            f"Cannot save this model, because it could not be loaded again ({error}). Give the "
            "data a plain index and plain levels, or use pickle. Nothing was written."
        ) from error
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DESCRIPTION, json.dumps(document))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    if isinstance(target, io.TextIOBase):
        raise ValueError("save needs a path, or a file that was opened with 'wb'.")
    if hasattr(target, "write"):
        target.write(buffer.getvalue())
    else:
        _replace(Path(target).expanduser().resolve(), buffer.getvalue())


def _read(file: Any) -> tuple[dict[str, Any], list[Any]]:
    with zipfile.ZipFile(file) as archive:
        document = json.loads(archive.read(_DESCRIPTION))
        if document["format"] != FORMAT:
            raise KeyError("format")
        entries = (archive.read(f"{k}.npy") for k in range(len(archive.namelist()) - 1))
        return document, [np.load(io.BytesIO(entry), allow_pickle=False) for entry in entries]


def load(fname: Any) -> Any:
    """Open results that `EllipticalResults.save` wrote, in this or an earlier release.

    Loading evaluates the model's patsy formulas and imports the functions they name,
    and either can run code. Open only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file

    Returns
    -------
    EllipticalResults

    Raises
    ------
    ValueError
        If the file is damaged, is of another kind, or comes from a later release.

    Examples
    --------
    >>> import io
    >>> res = sme.EllipticalModel.from_formula("volume ~ girth", sme.datasets.load("trees")).fit()
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> sme.load(file).params.equals(res.params)
    True
    """
    if isinstance(fname, io.TextIOBase):
        raise ValueError("load needs a path, or a file that was opened with 'rb'.")
    if hasattr(fname, "read"):
        name = getattr(fname, "name", "The file")
        seekable = getattr(fname, "seekable", lambda: False)()
        file = fname if seekable else io.BytesIO(fname.read())
    else:
        name, file = fname, io.BytesIO(Path(fname).expanduser().read_bytes())
    try:
        return restore(*_read(file))
    except (_UnsupportedFileError, MemoryError):
        raise
    except Exception as error:  # damage can show itself as any error at all
        raise ValueError(
            f"{name} is damaged, or was not written by save() ({type(error).__name__}: {error}). "
            "A pickle opens with pickle.load."
        ) from error
