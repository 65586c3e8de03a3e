"""R's ``Surv(...)`` on the left of a formula, read into a lower and an upper limit for each row."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_choice, listing, warn
from ..._typing import Array
from .. import r_spellings, syntax
from ..linear.design import evaluate_response
from ..linear.factors import Factor
from ..scope import Scope
from . import frames
from .table import Source, Table

#: The arguments of each type, by R's names.
_ARGUMENTS = {
    "right": ("time", "event"),
    "left": ("time", "event"),
    "interval2": ("time", "time2"),
    "interval": ("time", "time2", "event"),
}
_FORMS = (
    "Write Surv(time, event) for right censoring, Surv(y, observed, type='left') for left "
    "censoring, or Surv(lower, upper, type='interval2') for intervals."
)
#: The event codes of ``type="interval"``.
_RIGHT, _OBSERVED, _LEFT, _INTERVAL = range(4)


def calls_surv(left: str) -> bool:
    """Tell whether the left side of a formula is a call of Surv, or has one as a response."""
    return any(re.match(r"Surv\s*\(", part) for part in syntax.split(left, "+"))


class _Negations(ast.NodeTransformer):
    """Write each negation as a comparison with 0, which also serves flags held as numbers."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        node.operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert | ast.Not):
            return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)])
        return node


def _as_python(left: str) -> str:
    """Respell R's ``is.na`` and ``!``, which binds as loosely as Python's ``not``."""
    return re.sub(
        rf"({syntax.QUOTED})|!(?!=)\s*", lambda m: m[1] or "not ", r_spellings.spelt(left)
    )


def _factor(code: str, left: str, scope: Scope) -> Factor:
    # A saved model looks its factors up by their text, so a text that it knows is not rewritten.
    if re.search(r"~|\bnot ", code) and scope.reading(code) is None:
        code = ast.unparse(_Negations().visit(ast.parse(code, mode="eval")))
    return Factor(code, left, scope)


def _arguments(left: str, scope: Scope) -> tuple[str, dict[str, str]]:
    """Return the type of censoring, and the code of each argument."""
    text = _as_python(left)
    call = syntax.parse(text, left, scope.source.names, r_spellings.advice)
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(
            f"In {left!r}, Surv(...) must be the whole left side. Transform the time inside it, "
            "as in Surv(days/365, event)."
        )
    given = dict(zip(("time", "time2", "event", "type"), call.args, strict=False))
    for keyword in call.keywords:
        if keyword.arg not in ("time", "time2", "event", "type") or keyword.arg in given:
            raise ValueError(f"In {left!r}, the argument {keyword.arg!r} cannot be used. {_FORMS}")
        given[keyword.arg] = keyword.value
    node = given.pop("type", ast.Constant("counting" if len(given) > 2 else "right"))
    kind = node.value if isinstance(node, ast.Constant) else None
    if kind == "counting":
        raise ValueError(
            f"{left} gives each row a time of entry, and such left truncation is not supported. "
            f"{_FORMS}"
        )
    if not isinstance(kind, str):
        raise ValueError(f"In {left!r}, the type must be in quotes. {_FORMS}")
    check_choice("In Surv(...), type", kind, _ARGUMENTS)
    if "time2" in given and "event" not in given and "time2" not in _ARGUMENTS[kind]:
        given["event"] = given.pop("time2")
    elif "time2" not in given and kind == "interval2" and "event" in given:
        given["time2"] = given.pop("event")
    alone = set(given) == {"time"} and kind == "right"
    if len(call.args) > 4 or (set(given) != set(_ARGUMENTS[kind]) and not alone):
        raise ValueError(f"{left} does not have the arguments that its type needs. {_FORMS}")
    codes = {
        name: ast.get_source_segment(text, given[name]) or ""
        for name in _ARGUMENTS[kind]
        if name in given
    }
    return kind, codes


class Surv:
    """A censored response.

    Attributes
    ----------
    kind : {"right", "left", "interval2", "interval"}
    names : list of str
        What the user wrote for each argument.
    required, optional : list of str
        The columns that a row needs, and those in which a gap means an open end.
    """

    def __init__(self, left: str, scope: Scope) -> None:
        self.kind, codes = _arguments(left, scope)
        self._factors = {name: _factor(code, left, scope) for name, code in codes.items()}
        self.names = [syntax.unquote(code) for code in codes.values()]
        may_lack = {"interval2": ("time", "time2"), "interval": ("time2",)}.get(self.kind, ())
        needed = (f for name, f in self._factors.items() if name not in may_lack)
        self.required = [column for factor in needed for column in factor.columns]
        self.optional = [column for name in may_lack for column in self._factors[name].columns]

    @property
    def event_columns(self) -> list[str]:
        """The columns that say which rows are censored, if they may be coded 1 and 2."""
        two_codes = self.kind in ("right", "left") and "event" in self._factors
        return list(self._factors["event"].columns) if two_codes else []

    def _events(self, table: Table) -> Array:
        factor = self._factors["event"]
        name = next(iter(factor.columns))
        values = table.columns[name]
        labels = isinstance(values, pd.Categorical) and values.categories.dtype.kind not in "fiub"
        if factor.bare and labels:
            table.refuse_numbers_as_text(name)
            raise ValueError(
                f"The event {name!r} holds labels: {listing(values.categories.tolist())}. Write "
                f"{factor.label} == '...', with the label that means that the response was "
                "observed and not censored."
            )
        return evaluate_response(factor, table).astype(float)

    def censored_code(self, table: Table) -> int:
        """Return 1 if events are coded 2 and censored rows 1, as R allows, and otherwise 0."""
        events = self._events(table)
        return int((events == 2).any() and not (events == 0).any())

    def _codes(self, table: Table, censored_code: int) -> Array:
        """Return the kind of each row, by the event codes of ``type="interval"``."""
        if "event" not in self._factors:
            return np.full(len(table), _OBSERVED)
        events, what = self._events(table), f"The event {self.names[-1]!r}"
        if self.kind == "interval":
            remedy = "The codes are 0 (right-censored), 1 (observed), 2 (left) and 3 (interval)."
            table.refuse(~np.isin(events, range(4)), what, events, remedy)
            return events
        remedy = (
            "Code censored and observed rows as 0 and 1, as 1 and 2, or as False and True. With "
            f"several outcomes, choose one, as in {self._factors['event'].label} == 1. If this "
            "column is an upper limit, add type='interval2'."
        )
        table.refuse(~np.isin(events - censored_code, (0, 1)), what, events, remedy)
        censored = _RIGHT if self.kind == "right" else _LEFT
        return np.where(events == censored_code, censored, _OBSERVED)

    def warn_of_lost_rows(self, source: Source, subset: Any, censored_code: int) -> None:
        """Warn if censored rows are dropped because their time, or their event, was left blank."""
        if "event" not in self._factors:
            return
        time, event = (list(self._factors[name].columns) for name in ("time", "event"))
        if not any(frames.gaps(source[name]).any() for name in time + event):
            return
        marked = source.table(event, time, subset=subset)
        censored = (
            self._codes(marked, censored_code) != _OBSERVED if len(marked) else np.zeros(0, bool)
        )
        lost = censored & np.any([pd.isna(marked.columns[name]) for name in time], axis=0)
        if lost.any():
            warn(
                f"{self.names[0]!r} is missing in {lost.sum()} of the {censored.sum()} censored "
                f"rows, such as {marked.row(np.argmax(lost))}. Dropping them biases the fit. Give "
                "each the limit at which it was censored, as in Surv(ifelse(detected, value, "
                "limit), detected, type='left')."
            )
        elif marked.dropped and len(marked) and not censored.any():
            warn(
                f"The event {self.names[-1]!r} is missing in {marked.dropped} of the rows, which "
                "are dropped, and no other row is censored. If a blank means a censored value, "
                "write the event as !is.na(value)."
            )

    def limits(self, table: Table, censored_code: int) -> Array:
        """Return (2, N) limits: equal where observed, and infinite at an open or unknown end."""
        if self.kind == "interval2":
            lower, upper = (evaluate_response(f, table, True) for f in self._factors.values())
            lower = np.where(np.isnan(lower), -np.inf, lower)
            upper = np.where(np.isnan(upper), np.inf, upper)
        else:
            time = evaluate_response(self._factors["time"], table).astype(float)
            codes = self._codes(table, censored_code)
            lower = np.where(codes == _LEFT, -np.inf, time)
            upper = np.where(codes == _RIGHT, np.inf, time)
            if self.kind == "interval":
                ends = evaluate_response(self._factors["time2"], table, open_ends=True)
                upper = np.where(codes == _INTERVAL, ends, upper)
                remedy = "A row with the event code 3 needs its upper limit."
                table.refuse(np.isnan(upper), f"The limit {self.names[1]!r}", upper, remedy)
        wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if wrong.any():
            remedy = (
                f"The upper limit there is {upper[np.argmax(wrong)]:g}, so the limits are in the "
                "wrong order. Give the lower one first, and leave an open end missing."
            )
            table.refuse(wrong, f"The lower limit {self.names[0]!r}", lower, remedy)
        return np.array([lower, upper])

    def written(self, lower: Array, upper: Array) -> list[Array]:
        """Invert `limits`: return the values of the arguments, with events as 0 and 1."""
        if self.kind == "interval2":
            return [np.where(np.isinf(limit), np.nan, limit) for limit in (lower, upper)]
        time = np.where(np.isinf(lower), upper, lower)
        if self.kind != "interval":
            return [time, (lower == upper) * 1.0][: len(self.names)]
        cases = [np.isinf(upper), lower == upper, np.isinf(lower)]
        codes = np.select(cases, [_RIGHT, _OBSERVED, _LEFT], _INTERVAL)
        return [time, np.where(codes == _INTERVAL, upper, np.nan), codes * 1.0]
