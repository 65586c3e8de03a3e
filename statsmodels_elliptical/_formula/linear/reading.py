"""Making a term mean what it would mean as a column that the user computed by hand.

A design is built on complete rows, with integers as floats and without an index, and is
built again on whatever rows are predicted. That is right for arithmetic, but not for
``x.mean()``, ``x.shift(1)`` or ``k.astype(str)``. So each part of a term that is not
plain arithmetic is tried once on the data, and is then

- left as it is, if each row gets the same value alone as among the others;
- replaced by its value, if it is a statistic of the rows, such as their mean;
- or else made a column of its own (`Derived`), before any row is dropped. So is a part whose
  gaps are not just those of the columns that it reads.
"""

import ast
import copy
import re
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._errors import warn
from ..._typing import Array
from ..data import frames
from ..data.table import Source
from ..expressions.tree import FUNCTIONS
from ..scope import Scope
from ..syntax import TERM
from .computed_columns import Derived, agree, as_column, as_columns, complete_rows
from .missing import filled_columns, has_gaps, is_about_gaps, needed_columns
from .probing import FAILED, Trials, Verdict, is_stateful, labels

_ELEMENTWISE = (np.where, np.clip, np.round)
_LABELLED = (pd.Series, pd.DataFrame)
_BITWISE = (ast.BitAnd, ast.BitOr)


def _is_statistic(value: Any, rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) != rows and all(map(pd.api.types.is_scalar, value))
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return value.ndim == 0 or len(value) != rows
    return value is not None and pd.api.types.is_scalar(value)


class Reader:
    """Rewrites one factor, in which columns already have their private names.

    Attributes
    ----------
    statistics : dict
        The value that stands for each statistic.
    derived : list of Derived
        The new columns, whose private names are added to those of the trials.
    unsettled : bool
        Whether some part could not be tried on the data.
    """

    def __init__(self, scope: Scope, trials: Trials) -> None:
        self.scope, self._trials, self.unsettled = scope, trials, False
        self.statistics: dict[str, Any] = {}
        self.derived: list[Derived] = []

    def read(self, tree: ast.expr) -> ast.expr:
        """Return the factor as it is to be evaluated."""
        for node in reversed(list(ast.walk(tree))):
            self._count_truths(node)
        return self._plain(tree)

    def _text(self, node: ast.AST) -> str:
        names = {alias: name for name, alias in self._trials.columns.items()}
        return re.sub(r"\b_column\d+\b", lambda m: names.get(m[0], m[0]), ast.unparse(node))

    def _function(self, node: ast.AST) -> Any:
        match node:
            case ast.Call(ast.Name(name)):
                return self._trials.objects.get(name)
            case ast.Call(ast.Attribute(ast.Name(module), name)) if (
                self._trials.objects.get(module) is np
            ):
                return getattr(np, name, None)
        return None

    # Truth values.

    def _is_number(self, node: ast.AST) -> bool:
        """Tell, without evaluating it, whether a node surely holds no truth values."""
        match node:
            case ast.Constant(value):
                return not isinstance(value, bool)
            case ast.Name() if reads := self._trials.reads(node):
                return self.scope.source[next(iter(reads))].dtype.kind in "fiumM"
            case ast.BinOp(left, operator, right) if not isinstance(operator, _BITWISE):
                return self._is_number(left) or self._is_number(right)
            case ast.UnaryOp(ast.USub() | ast.UAdd()):
                return True
            case ast.Call(_, [first, *_]) if self._function(node) in [*FUNCTIONS.values()]:
                return self._is_number(first)
        return False

    def _count_truths(self, node: ast.AST) -> None:
        """Make True + True 2 and -True -1, as in R; to NumPy they are "or" and "not"."""
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                field, operands = "left", [left, right]
            case ast.UnaryOp(ast.USub(), operand):
                field, operands = "operand", [operand]
            case _:
                return
        if not self._trials.reads(node) or any(map(self._is_number, operands)):
            return
        values = [self._trials.value(operand)[0] for operand in operands]
        if all(getattr(getattr(value, "dtype", None), "kind", "") == "b" for value in values):
            setattr(node, field, ast.BinOp(ast.Constant(1), ast.Mult(), operands[0]))

    # The descent through plain arithmetic.

    def _needs_types(self, node: ast.AST) -> bool:
        """Tell whether an operator joins text, or acts on times that a table keeps as levels."""
        operands = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.Name))
        types = [
            self.scope.source[name].dtype for each in operands for name in self._trials.reads(each)
        ]
        if any(isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype) for dtype in types):
            return True
        return isinstance(node, ast.BinOp) and any(dtype.kind in "OU" for dtype in types)

    def _plain(self, node: ast.expr) -> ast.expr:
        """Rewrite a node that stands where values for the rows are expected."""
        function = self._function(node)
        match node:
            case ast.Constant():
                return node
            case ast.Name(name) if self._trials.reads(node) or np.isscalar(
                self._trials.objects.get(name)
            ):
                return node
            case ast.BinOp() | ast.Compare() if self._needs_types(node):
                return self._opaque(node)
            case ast.BinOp(left, operator, right) if not isinstance(
                operator, ast.MatMult | ast.LShift | ast.RShift
            ):
                node.left, node.right = self._plain(left), self._plain(right)
            case ast.UnaryOp(_, operand):
                node.operand = self._plain(operand)
            case ast.Compare(left, _, others):
                node.left, *node.comparators = map(self._plain, [left, *others])
            case ast.Call(_, [ast.Name() as only]) if (
                function is patsy.builtins.I
                and self._trials.reads(only)
                and not self._is_number(only)
            ):
                return self._opaque(node)
            case ast.Call(_, [first, *rest]) if is_stateful(function) or any(
                function is each for each in (patsy.builtins.C, patsy.builtins.I)
            ):
                node.args = [self._plain(first), *map(self._frozen, rest)]
                for keyword in node.keywords:
                    keyword.value = self._frozen(keyword.value)
            case ast.Call(_, [first, *_], []) if (
                (isinstance(function, np.ufunc) and function.signature is None)
                or any(function is each for each in _ELEMENTWISE)
            ) and not self._handles_gaps(node):
                node.args = [self._plain(argument) for argument in node.args]
            case _:
                return self._opaque(node)
        return node

    def _handles_gaps(self, node: ast.Call) -> bool:
        """Tell whether a function of each row alone can have a value where an argument has none."""
        trials = self._trials
        if self._function(node) is np.where:
            branches = (has_gaps(trials, branch) for branch in node.args[1:])
            return bool(filled_columns(trials, node.args[0])) or any(branches)
        return is_about_gaps(trials, node)

    def _statistic(self, value: Any) -> ast.Name:
        name = f"_statistic{len(self.statistics)}"
        if isinstance(value, pd.api.extensions.ExtensionArray):
            value = list(value)
        self.statistics[name] = self._trials.objects[name] = value
        return ast.Name(name)

    def _frozen(self, node: Any) -> Any:
        """Return a copy of a node in which each statistic of these or other rows is a constant."""
        trials = self._trials
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
        framed = any(isinstance(trials.objects.get(name), _LABELLED) for name in names)
        if isinstance(node, ast.Name) or not (framed or trials.reads(node)):
            return node
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.BinOp):
            value = trials.value(node)[0]
            rows = labels(trials.sample(node)) if trials.reads(node) else self.scope.source.frame
            if _is_statistic(value, len(rows)):
                return self._statistic(value)
        node = copy.copy(node)
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [self._frozen(each) for each in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self._frozen(child))
        return node

    def _opaque(self, node: ast.expr) -> ast.expr:
        """Rewrite a node whose way of working is not known."""
        trials = self._trials
        if not trials.reads(node):
            return self._outside(node)
        complete = needed_columns(trials, node)
        value, typed = trials.value(node, complete)
        count = len(labels(trials.sample(node, complete)))
        if _is_statistic(value, count):
            return self._statistic(value)
        if (found := as_columns(value, count)) is None:
            self.unsettled |= value is FAILED
            return node
        candidates = [(node, {Verdict.OWN_ROW, Verdict.UNKNOWN})]
        # Freezing can break a term, as it does np.ones(len(x)), so it must pass every trial.
        if ast.dump(frozen := self._frozen(node)) != ast.dump(node) and trials.reads(frozen):
            candidates.insert(0, (frozen, {Verdict.OWN_ROW}))
        stateful = any(is_stateful(self._function(each)) for each in ast.walk(node))
        made_gaps = any(frames.gaps(column).any() for column in found)
        for code, passing in candidates:
            in_design = not (typed or made_gaps) and trials.reads(code).keys() <= set(complete)
            if in_design and trials.verdict(code, complete, typed=False, labelled=False) in passing:
                return code
            verdict = trials.verdict(code, complete, typed=typed, labelled=True)
            if verdict in passing and not stateful:
                return self._derive(node, code, len(found), typed, True, complete)
        complete = [] if verdict is Verdict.ORDER else complete
        return self._derive(node, node, len(found), typed, False, complete)

    # New columns.

    def _add(self, derived: Derived, values: list[pd.Series]) -> ast.expr:
        self.derived.append(derived)
        self.scope.source.extras.update(zip(derived.names, values, strict=True))
        aliases: list[ast.expr] = [
            ast.Name(self._trials.columns.setdefault(name, f"_column{len(self._trials.columns)}"))
            for name in derived.names
        ]
        if len(aliases) == 1:
            return aliases[0]
        return ast.Call(ast.Name("_stacked"), [ast.List(aliases)], [])

    def _names(self, node: ast.AST, width: int) -> list[str]:
        name = TERM + self._text(node)
        return [name] if width == 1 else [f"{name}[{k}]" for k in range(width)]

    def _derive(
        self,
        node: ast.AST,
        code: ast.AST,
        width: int,
        typed: bool,
        rowwise: bool,
        complete: list[str],
    ) -> ast.expr:
        scope, reads = self.scope, self._trials.reads(code)
        sample = self._trials.sample(code, typed=typed)
        complete = [name for name in complete if name in reads]
        types = {name: pd.Index(sample[alias].iloc[:0]) for name, alias in reads.items()}
        names, text = self._names(node, width), self._text(node)
        derived = Derived(text, names, ast.unparse(code), reads, types, rowwise, complete)
        values = derived.compute(self._trials.source, self._trials.objects)
        self._warn_of_invalid(derived, values[0])
        if not rowwise:
            scope.source.extras[derived.key] = derived.fingerprints(scope.source)
            scope.source.companions.update(dict.fromkeys(names, derived.key))
            if not complete and scope.rows is not None:
                self._warn_of_subset(derived, values[0], scope.source, scope.rows)
        if scope.rows is not None:
            values = [as_column(each, scope.rows, scope.source.frame.index) for each in values]
        return self._add(derived, values)

    def _warn_of_invalid(self, derived: Derived, values: pd.Series) -> None:
        """Warn if rows go missing through bad arithmetic, and not by the user's choice."""
        source, faults = self._trials.source, []
        if frames.gaps(values)[complete_rows(source, derived.complete)].any():
            derived.compute(source, self._trials.objects, lambda kind, _: faults.append(kind))
        if faults:
            warn(
                f"{derived.text!r} is not a number in some rows, which therefore count as missing. "
                "Check the argument of any log, root or division."
            )

    def _warn_of_subset(
        self, derived: Derived, values: pd.Series, whole: Source, rows: Array
    ) -> None:
        try:
            among_all = derived.compute(whole, self._trials.objects)[0].iloc[rows]
        except ValueError:
            return  # the other rows are unusable, so the subset alone must be meant
        if not (agree(values, among_all) | frames.gaps(values)).all():
            warn(
                f"{derived.text!r} is computed on the rows of subset= alone, so it passes over "
                "those that are left out. To count them, make it a column before the fit."
            )

    def _outside(self, node: ast.expr) -> ast.expr:
        """Make a column of values that come from the caller, such as ``other["z"]``."""
        source, text = self.scope.source, self._text(node)
        if TERM + text in source:  # it was matched to the rows before they were cut into subsets
            return self._add(Derived(text, [TERM + text], None, {}, {}), [source[TERM + text]])
        value = self._trials.attempt(node, {})
        if isinstance(value, pd.Series | pd.DataFrame):
            found = [source.aligned(text, column) for _, column in pd.DataFrame(value).items()]
        elif columns := as_columns(value, len(source.frame)):
            found = [column.set_axis(source.frame.index) for column in columns]
        else:
            return self._frozen(node)
        return self._add(Derived(text, self._names(node, len(found)), None, {}, {}), found)
