"""Making a term mean what it would mean as a column that the user computed by hand.

A design is built on complete rows, with integers as floats and without an index, and is
built again on whatever rows are predicted. That is right for arithmetic, but not for
``x.mean()``, ``x.shift(1)`` or ``k.astype(str)``. So each part of a term that is not
plain arithmetic is tried once on the data, and is then

- left as it is, if each row gets the same value alone as among the others;
- replaced by its value, if it is a statistic of the rows, such as their mean;
- or else made a column of its own (`ComputedColumn`), before any row is dropped. So is a part whose
  gaps are not just those of the columns that it reads.
"""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_scalar
from patsy.builtins import C, I

from ..._errors import warn
from ..scope import Scope
from ..syntax import TERM, names_in
from .computed_columns import (
    Columns,
    ComputedColumn,
    agree,
    as_columns,
    complete_rows,
    present,
    spread,
)
from .missing import is_about_gaps, needed_columns
from .probing import Inputs, Trial, Verdict, is_stateful

_LABELLED = (pd.Series, pd.DataFrame)


def _is_statistic(value: Any, rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) != rows and all(map(is_scalar, value))
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return value.ndim == 0 or len(value) != rows
    return value is not None and is_scalar(value)


class Reader:
    """Rewrites one factor, in which columns already have their private names.

    Attributes
    ----------
    statistics : dict
        The value that stands for each statistic.
    derived : list of ComputedColumn
        The new columns, whose private names are added to those of the inputs.
    unsettled : bool
        Whether some part could not be tried on the data.
    """

    def __init__(self, scope: Scope, inputs: Inputs) -> None:
        self._scope, self._inputs, self.unsettled = scope, inputs, False
        self.statistics: dict[str, Any] = {}
        self.derived: list[ComputedColumn] = []

    def read(self, tree: ast.expr) -> ast.expr:
        """Return the factor as it is to be evaluated."""
        # True + True is to be 2 and -True -1, as in R; to NumPy they are "or" and "not".
        for node in reversed(list(ast.walk(tree))):
            match node:
                case ast.BinOp(left, ast.Add() | ast.Sub(), right) if self._truths(right, left):
                    node.left = ast.BinOp(ast.Constant(1), ast.Mult(), left)
                case ast.UnaryOp(ast.USub(), operand) if self._truths(operand):
                    node.operand = ast.BinOp(ast.Constant(1), ast.Mult(), operand)
        return self._plain(tree)

    def _truths(self, *nodes: ast.expr) -> bool:
        """Tell whether all of these nodes may hold truth values."""
        if any(isinstance(node, ast.Constant) for node in nodes):
            return False
        inputs = self._inputs
        values = (inputs.attempt(node, inputs.sample(node, inputs.reads(node))) for node in nodes)
        return all(x is None or is_bool_dtype(getattr(x, "dtype", None)) for x in values)

    def _text(self, node: ast.AST) -> str:
        names = {alias: name for name, alias in self._inputs.columns.items()}
        return re.sub(r"\b_column\d+\b", lambda m: names.get(m[0], m[0]), ast.unparse(node))

    def _function(self, node: ast.AST) -> Any:
        objects = self._inputs.objects
        match node:
            case ast.Call(ast.Name(name)):
                return objects.get(name)
            case ast.Call(ast.Attribute(ast.Name(module), name)) if objects.get(module) is np:
                return getattr(np, name, None)
        return None

    def _plain(self, node: ast.expr) -> ast.expr:
        """Rewrite a node that stands where values for the rows are expected."""
        function, inputs = self._function(node), self._inputs
        match node:
            case ast.Constant():
                return node
            case ast.Name(name) if inputs.reads(node) or np.isscalar(inputs.objects.get(name)):
                return node
            case ast.BinOp(_, ast.MatMult() | ast.LShift() | ast.RShift()):
                return self._opaque(node)
            case ast.BinOp(left, _, right) if not self._needs_types(node):
                node.left, node.right = self._plain(left), self._plain(right)
            case ast.UnaryOp(_, operand):
                node.operand = self._plain(operand)
            case ast.Compare(left, _, others) if not self._needs_types(node):
                node.left, *node.comparators = map(self._plain, [left, *others])
            case ast.Call(_, [only]) if function is I and not self._needs_types(node):
                node.args = [self._plain(only)]
            case ast.Call(_, [first, *rest]) if is_stateful(function) or function is C:
                node.args = [self._plain(first), *self._frozen(rest)]
                node.keywords = self._frozen(node.keywords)
            case ast.Call(_, [_, *_], []) if self._is_elementwise(node):
                node.args = [self._plain(argument) for argument in node.args]
            case _:
                return self._opaque(node)
        return node

    def _needs_types(self, node: ast.AST) -> bool:
        """Tell whether a node acts on zoned times or periods, or does arithmetic with text."""
        operands = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.Name))
        types = [self._inputs.source[n].dtype for one in operands for n in self._inputs.reads(one)]
        if any(isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype) for dtype in types):
            return True
        return not isinstance(node, ast.Compare) and any(dtype.kind in "OU" for dtype in types)

    def _is_elementwise(self, node: ast.Call) -> bool:
        """Tell whether a call acts on each row alone, and has no value if an argument has none."""
        function, inputs = self._function(node), self._inputs
        if function is np.where:
            branches = (inputs.attempt(each, inputs.sample(each, ())) for each in node.args[1:])
            guarded = any(is_about_gaps(inputs, each) for each in ast.walk(node.args[0]))
            return not guarded and not any(np.any(pd.isna(values)) for values in branches)
        if isinstance(function, np.ufunc):
            return function.signature is None and not is_about_gaps(inputs, node)
        return function is np.clip or function is np.round

    def _frozen(self, node: Any) -> Any:
        """Return a copy of a node in which each statistic, such as x.mean(), is a stored value."""
        if isinstance(node, list):
            return [self._frozen(each) for each in node]
        if not isinstance(node, ast.AST) or isinstance(node, ast.Name):
            return node
        inputs = self._inputs
        framed = any(isinstance(inputs.objects.get(name), _LABELLED) for name in names_in(node))
        if isinstance(node, ast.expr) and (inputs.reads(node) or framed):
            trial = self._trial(node)
            value, name = trial.value, f"_statistic{len(self.statistics)}"
            rows = trial.sample if inputs.reads(node) else self._scope.source.frame
            if _is_statistic(value, len(rows)):
                savable = not isinstance(value, pd.api.extensions.ExtensionArray)
                self.statistics[name] = inputs.objects[name] = value if savable else list(value)
                return ast.Name(name)
        return type(node)(**{field: self._frozen(child) for field, child in ast.iter_fields(node)})

    def _trial(self, node: ast.expr) -> Trial:
        return Trial(self._inputs, node, needed_columns(self._inputs, node))

    def _opaque(self, node: ast.expr) -> ast.expr:
        """Rewrite a node that is not known to act row by row, by trying it on the data."""
        if not self._inputs.reads(node):
            return self._outside(node)
        if isinstance(frozen := self._frozen(node), ast.Name):
            return frozen
        verdict = (trial := self._trial(frozen)).verdict()
        # Storing a statistic can break a term, as it does np.ones(len(x)). So unless the term then
        # acts row by row in every trial, it is tried as it was written.
        if verdict > Verdict.OWN_ROW and ast.dump(frozen) != ast.dump(node):
            verdict = (trial := self._trial(node)).verdict()
        if not trial.columns:
            self.unsettled |= trial.value is None
            return node
        own_gaps = len(trial.complete) < trial.sample.shape[1] or not present(trial.columns).all()
        if trial.typed or own_gaps or trial.verdict(labelled=False) > Verdict.UNKNOWN:
            return self._derive(node, trial, verdict)
        return trial.node

    def _derive(self, node: ast.expr, trial: Trial, verdict: Verdict) -> ast.expr:
        """Make new columns of a node."""
        source, rows, inputs = self._scope.source, self._scope.rows, self._inputs
        stateful = any(is_stateful(self._function(each)) for each in ast.walk(node))
        rowwise = verdict <= Verdict.UNKNOWN and not stateful
        reads = inputs.reads(trial.node)
        types = {name: pd.Index(trial.sample[alias].iloc[:0]) for name, alias in reads.items()}
        complete = [] if verdict is Verdict.ORDER else trial.complete
        names, code = self._names(node, trial.columns), ast.unparse(trial.node)
        derived = ComputedColumn(self._text(node), names, code, reads, types, rowwise, complete)
        values = derived.compute(inputs.source, inputs.objects)
        self._warn_of_invalid(derived, values)
        if not rowwise:
            source.extras[derived.key] = derived.fingerprints(source)
            source.companions.update(dict.fromkeys(names, derived.key))
        if rows is not None:
            if not rowwise and not complete:
                self._warn_of_subset(derived, values)
            values = [spread(each, rows, source.frame.index) for each in values]
        return self._add(derived, values)

    def _warn_of_invalid(self, derived: ComputedColumn, values: Columns) -> None:
        """Warn if rows go missing through bad arithmetic, and not by the user's choice."""
        inputs = self._inputs
        if present(values)[complete_rows(inputs.source, derived.complete)].all():
            return
        try:
            derived.compute(inputs.source, inputs.objects, invalid="raise")
        except ValueError:
            warn(
                f"{derived.text!r} is not a number in some rows, which therefore count as missing. "
                "Check the argument of any log, root or division."
            )

    def _warn_of_subset(self, derived: ComputedColumn, values: Columns) -> None:
        try:
            whole = derived.compute(self._scope.source, self._inputs.objects)
        except ValueError:
            return  # the other rows are unusable, so the subset alone must be meant
        if not agree(values, [c.iloc[self._scope.rows] for c in whole])[present(values)].all():
            warn(
                f"{derived.text!r} is computed on the rows of subset= alone, so it passes over "
                "those that are left out. To count them, make it a column before the fit."
            )

    def _outside(self, node: ast.expr) -> ast.expr:
        """Make a column of values that come from the caller, such as ``other["z"]``."""
        source, text = self._scope.source, self._text(node)
        value = self._inputs.attempt(node, pd.DataFrame(), labelled=False)
        if TERM + text in source:  # it was matched to the rows before they were cut into subsets
            found = [source[TERM + text]]
        elif isinstance(value, _LABELLED):
            found = [source.aligned(text, column) for _, column in pd.DataFrame(value).items()]
        else:
            found = [c.set_axis(source.frame.index) for c in as_columns(value, len(source.frame))]
        if not found:
            return self._frozen(node)
        return self._add(ComputedColumn(text, self._names(node, found), None, {}, {}), found)

    def _names(self, node: ast.AST, values: Columns) -> list[str]:
        name = TERM + self._text(node)
        return [name] if len(values) == 1 else [f"{name}[{k}]" for k in range(len(values))]

    def _add(self, derived: ComputedColumn, values: Columns) -> ast.expr:
        """Add new columns to the data, and return the node that reads them."""
        self.derived.append(derived)
        self._scope.source.extras.update(zip(derived.names, values, strict=True))
        known = self._inputs.columns
        aliases = [known.setdefault(name, f"_column{len(known)}") for name in derived.names]
        code = aliases[0] if len(aliases) == 1 else f"_stacked([{', '.join(aliases)}])"
        return ast.parse(code, mode="eval").body
