"""From whatever frame a user brings to clean columns on complete rows.

Rows are dropped here, once and before any design is built, because one NaN under a
stateful transform spoils every row and an unused level leaves a column of zeros.
"""

import html
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_choice, listing, suggestion, warn
from ..._typing import Array
from .. import r_spellings
from ..syntax import misread_file, shown
from . import frames

#: Digits with any of the separators, signs and marks that spreadsheets add.
_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d\s.,'’_]*([eE][-+]?\d+)?\s*[%€)-]?\s*")
#: A reading beyond a limit of detection, as laboratories write it.
_BEYOND = re.compile(r"(?i)\s*([<>≤≥]=?\s*([-+.\d]|[lu]?lo[dq])|(n\.?d\.?|blq|bql|bdl|bloq)\s*$)")
#: What a level can bring along from a web page or a terminal: tags, emphasis, colour codes,
#: control characters and characters of no width.
_UNSEEN = re.compile(r"</?[a-z]+ ?/?>|\*\*|\x1b\[[\d;]*m|[\x00-\x08\xad\u200b-\u200f\u2060\ufeff]")
#: Levels up to this long may be codes that differ in case alone, as the genotypes Aa and aa do.
_LONGEST_CODE = 3


def _unread(text: pd.Series) -> Array:
    """Mark the cells that pandas cannot read as numbers."""
    return pd.to_numeric(text.astype(object), errors="coerce").isna().to_numpy()


def _stray(column: pd.Series, kept: pd.Categorical) -> str | None:
    """Name a cell that is not a number, in a text column whose `kept` rows are all numbers."""
    if not len(kept.categories) or not _NUMBER.fullmatch(str(kept.categories[0])):
        return None
    bad = np.flatnonzero(_unread(column) & ~frames.gaps(column))
    if not len(bad) or _unread(pd.Series(kept.categories)).any():
        return None
    return f"{column.iloc[bad[0]]!r} in row {column.index[bad[:1]].tolist()[0]!r}"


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
    #: For a column that is text only because of a row that was left out, that cell.
    strays: dict[str, str] = field(default_factory=dict)
    #: What was already built from these rows: each design's matrix, and the codes of groups.
    built: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array, dropped: int = 0) -> "Table":
        """Return these rows, counting `dropped` more as missing."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        for name, values in columns.items():
            if isinstance(values, pd.Categorical):
                columns[name] = values.remove_unused_categories()
        index, positions = self.index[rows], self.positions[rows]
        dropped += self.dropped
        return Table(columns, self.text, index, positions, self.source_rows, dropped, self.strays)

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
        """Raise a ValueError if most of a text column looks like numbers.

        A `remedy` is added to the message. Callers give one where the column may be a factor, so
        a value such as "<15" is then taken for a level, and not for a censored reading.
        """
        if name not in self.text:
            return
        values = self.columns[name]
        levels = [str(level) for level in values.categories]
        numeric = np.array([_NUMBER.fullmatch(level) is not None for level in levels])
        beyond = np.array([_BEYOND.match(level) is not None for level in levels])
        if not remedy and beyond.any() and (numeric | beyond).all():
            first = int(np.argmax(beyond[values.codes] & (values.codes >= 0)))
            raise ValueError(
                f"Column {name!r} holds numbers as text, such as {values[first]!r} in "
                f"{self.row(first)}. In a response such readings are censored, and to drop them "
                "biases the fit. Put the limit in their place, convert the column with "
                "pandas.to_numeric, and write Surv(y, observed, type='left') on the left, where "
                "observed is False for those rows. For readings above a limit the type is 'right'."
            )
        if numeric[values.codes].mean() <= 0.5 and numeric.mean() <= 0.5:
            return
        if name in self.strays:
            raise ValueError(
                f"Column {name!r} holds numbers as text, because of {self.strays[name]}. Remove "
                "that row and convert the column with pandas.to_numeric, or read the file with "
                f"skiprows= or na_values=. {remedy}".strip()
            )
        unread = _unread(pd.Series(levels))[values.codes] & (values.codes >= 0)
        first = int(np.argmax(unread))
        example = f", such as {values[first]!r} in {self.row(first)}" if unread.any() else ""
        raise ValueError(
            f"Column {name!r} holds numbers as text{example}. Convert it with pandas.to_numeric, "
            f"or read the file with decimal=, thousands= or na_values=. {remedy}".strip()
        )

    def warn_of_twin_levels(self) -> None:
        """Warn of text levels that are probably one level typed in two ways, or a blank."""
        for name in sorted(self.text):
            seen = {"": "a missing value"}
            for level in self.columns[name].categories.tolist():
                key = _UNSEEN.sub("", unicodedata.normalize("NFKC", html.unescape(str(level))))
                key = " ".join(key.split())
                key = key.casefold().rstrip(".") if len(key) > _LONGEST_CODE else key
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

    def level_codes(self, name: str, levels: list[Any]) -> Array:
        """Return each row's place among the levels of the fit, refusing any other level."""
        values = np.asarray(self.columns[name], dtype=object)
        codes = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(values)
        if (codes < 0).any():
            first = int(np.argmax(codes < 0))
            raise ValueError(
                f"Column {name!r} has the level {values[first]!r} in {self.row(first)}, "
                f"which was not in the fit. Use one of {listing(levels)}, or refit."
            )
        return codes

    def codes(self, names: Iterable[str]) -> tuple[Array, pd.Index]:
        """Return each row's combination of these columns, and the sorted combinations."""
        if (key := ("codes", *names)) not in self.built:
            self.built[key] = self._codes(list(key[1:]))
            self.built[key][0].flags.writeable = False
        return self.built[key]

    def _codes(self, names: list[str]) -> tuple[Array, pd.Index]:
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
    """The user's frame, with the arrays passed beside it. The frame is never changed.

    Attributes
    ----------
    labels : Index or None
        What a Series is matched to; None if the data came without an index.
    """

    def __init__(self, data: Any) -> None:
        self.frame = frames.as_frame(data)
        self.labels = self.frame.index if frames.has_index(data) else None
        self.extras: dict[str, pd.Series] = {}
        #: For some columns, a hidden column that goes with them into every table.
        self.companions: dict[str, str] = {}
        self._names = dict.fromkeys(self.frame.columns.tolist())
        self._fetched: dict[str, pd.Series] = {}  # pandas is slow to look a column up

    @property
    def names(self) -> list[Any]:
        """The names of all columns."""
        return [*self._names, *self.extras]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self.extras

    def take(self, rows: Array) -> "Source":
        """Return a source that holds only these rows."""
        part = Source(self.frame.iloc[rows])
        part.extras = {name: column.iloc[rows] for name, column in self.extras.items()}
        return part

    def _advice(self, name: str) -> str:
        return misread_file(name, self._names) or suggestion(name, self._names)

    def __getitem__(self, name: str) -> pd.Series:
        if name in self.extras:
            return self.extras[name]
        if name not in self._names:
            raise ValueError(f"The data have no column {name!r}. {self._advice(name)}")
        if name not in self._fetched:
            self._fetched[name] = self.frame[name]
        if self._fetched[name].ndim > 1:
            raise ValueError(f"The data have several columns named {name!r}; rename one.")
        return self._fetched[name]

    def places(self, keyword: str, labels: pd.Index) -> Array | None:
        """Return where each row stands among an argument's labels; None to match by position."""
        index = self.frame.index if self.labels is None else self.labels
        if labels.equals(index):
            return None
        found = labels.is_unique and index.isin(labels).all()
        counting = labels.equals(pd.RangeIndex(len(labels)))
        # Responses that came as an array borrow the index of another argument. The labels
        # 0, 1, 2, ... could then mean either that index or the positions.
        borrowed = not index.equals(self.frame.index)
        if found and self.labels is not None and not (counting and borrowed):
            return labels.get_indexer(index)
        if counting and not (found and borrowed):
            return None
        raise ValueError(
            f"The index of {keyword} does not match that of the data"
            f"{', which have none' * (self.labels is None)}. Align them, or pass an array to "
            "match rows by position."
        )

    def aligned(self, keyword: str, values: Any) -> pd.Series:
        """Return an array as a column, matching a Series to the frame by its index."""
        index, values = self.frame.index, frames.as_values(values)
        if isinstance(values, Mapping):
            values = pd.Series(values)
        if isinstance(values, pd.Series) and (at := self.places(keyword, values.index)) is not None:
            values = values.iloc[at]
        if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray | list):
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
            if value not in self:
                advice = r_spellings.argument_advice(keyword, value, self._advice(value))
                raise ValueError(f"{keyword}: the data have no column {value!r}. {advice}")
            return value
        self.extras[f"({keyword})"] = self.aligned(keyword, value)
        return f"({keyword})"

    def chosen(self, subset: Any) -> Array:
        """Return the positions of the rows that a mask or list of labels selects."""
        everything, subset = np.arange(len(self.frame)), frames.as_values(subset)
        if subset is None:
            return everything
        if isinstance(subset, str) and subset not in self.frame.index:
            raise ValueError(
                f"subset must be a boolean mask or labels of the data's index, not the text "
                f"{subset!r}. For a condition, write subset=data.eval({subset!r})."
            )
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
        names, required = [*required, *optional], set(required)
        names += [self.companions[name] for name in names if name in self.companions]
        whole = columns = {name: self[name] for name in names}
        rows = self.chosen(subset)
        absent = np.zeros(len(rows), dtype=bool)
        for name, column in columns.items():
            gaps = frames.gaps(column)[rows]
            if missing != "drop" and gaps.any():
                label = self.frame.index[rows[gaps][:1]].tolist()[0]
                raise ValueError(
                    f"Column {shown(name)!r} is missing in row {label!r}. Pass missing='drop' "
                    "to leave incomplete rows out."
                )
            if name in required:
                absent |= gaps
        rows, index = rows[~absent], self.frame.index
        if subset is not None or absent.any():
            index = index[rows]
            columns = {name: column.iloc[rows] for name, column in columns.items()}
        cleaned = {name: frames.clean(name, column) for name, column in columns.items()}
        values = {name: pair[0] for name, pair in cleaned.items()}
        text = {name for name, pair in cleaned.items() if pair[1]}
        suspects = text if len(rows) < len(self.frame) else ()
        strays = {name: cell for name in suspects if (cell := _stray(whole[name], values[name]))}
        return Table(values, text, index, rows, len(self.frame), int(absent.sum()), strays)

    def explain_no_rows(self, required: Iterable[str]) -> str:
        """Say why no row is left."""
        if not len(self.frame):
            return "The data have no rows."
        counts = {name: int(frames.gaps(self[name]).sum()) for name in required}
        gaps = {shown(name): count for name, count in counts.items() if count}
        detail = f" Missing values by column: {gaps}." if gaps else ""
        return f"No complete rows are left to fit.{detail}"
