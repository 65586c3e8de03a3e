"""patsy factors that know which columns they read.

patsy looks a name up in the data first, so a column called C hides the function C, and
it keeps the caller's whole namespace. Here each name is resolved once, to a column or
to an object, and a factor is given just those.
"""

import ast
import builtins
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from . import syntax
from .expression import FUNCTIONS
from .table import Source

_PROVIDED = {
    **FUNCTIONS,
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pi": np.pi,
}
_ABSENT = object()
#: What to write for R's functions that patsy lacks.
_FROM_R = {
    "factor": "For a factor write C(x).",
    "poly": "Write x + I(x**2).",
    "ns": "For a natural spline write cr(x, df=3).",
    "cbind": "For several responses write y1 + y2.",
    "offset": "Subtract an offset on the left: I(y - offset).",
    "Surv": "Censoring is not supported: write the time alone.",
}


class Scope:
    """Where the names in a model's formulas are looked up.

    Attributes
    ----------
    used : dict
        The objects taken from the caller's namespace. Nothing else of it is kept.
    bare_names : bool
        Whether ``Q("x")`` is shown as x, as it is for the array constructor.
    """

    def __init__(
        self, source: Source, namespace: Mapping[str, Any], bare_names: bool = False
    ) -> None:
        self.source, self._namespace, self.bare_names = source, namespace, bare_names
        self.used: dict[str, Any] = {}
        self._columns = {syntax.normalised(name): name for name in source.names}

    def column(self, name: str) -> str | None:
        """Return the column of this name, adopting a caller's array if there is none."""
        if name in self.source.names:
            return name
        if syntax.normalised(name) in self._columns:
            return self._columns[syntax.normalised(name)]
        value = self._namespace.get(name, _ABSENT)
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and (
            value.shape[:1] == (len(self.source.frame),)
        ):
            self.source.extras[name] = self.source.aligned(f"The variable {name}", value)
            return name
        return None

    def find(self, name: str, called: bool) -> Any:
        """Return the object of this name, or None if there is none."""
        value = self._namespace.get(name, _ABSENT)
        if value is not _ABSENT and (callable(value) or not called):
            if value is not _PROVIDED.get(name, _ABSENT):
                self.used[name] = value
            return value
        return _PROVIDED.get(name, getattr(builtins, name, None))


class _Renamer(ast.NodeTransformer):
    """Give each column in a factor a private name, and collect its other names."""

    def __init__(self, scope: Scope, text: str, root: ast.expr) -> None:
        self.scope, self.text, self.root = scope, text, root
        self.columns: dict[str, str] = {}
        self.objects: dict[str, Any] = {}
        self.bitwise = False
        stored = (n for n in ast.walk(root) if isinstance(getattr(n, "ctx", None), ast.Store))
        self.local = {getattr(node, "id", "") for node in stored}
        self.local |= {node.arg for node in ast.walk(root) if isinstance(node, ast.arg)}

    def unknown(self, name: str, called: bool = False) -> ValueError:
        if called:
            advice = _FROM_R.get(name, "Define or import that function first.")
            return ValueError(f"In {self.text!r}, the function {name!r} is not known. {advice}")
        advice = "A parameter goes in start=, and only an expression can use it."
        return syntax.unknown_name(name, self.text, self.scope.source.names, advice)

    def _alias(self, column: str) -> ast.Name:
        return ast.Name(self.columns.setdefault(column, f"_column{len(self.columns)}"))

    def visit_Name(self, node: ast.Name, called: bool = False, data: bool = False) -> ast.Name:
        if node.id in self.local:
            return node
        if not called and (column := self.scope.column(node.id)) is not None:
            return self._alias(column)
        value = self.scope.find(node.id, called)
        if value is None or node is self.root or (data and callable(value)):
            raise self.unknown(node.id, called)
        self.objects[node.id] = value
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := syntax.quoted_name(node)) is not None:
            if (column := self.scope.column(name)) is None:
                raise self.unknown(name)
            return self._alias(column)
        if isinstance(node.func, ast.Name):
            first_is_data = node.func.id in _PROVIDED
            node.func = self.visit_Name(node.func, called=True)
        else:
            first_is_data, node.func = False, self.visit(node.func)
        node.args = [
            self.visit_Name(argument, data=True)
            if k == 0 and first_is_data and isinstance(argument, ast.Name)
            else self.visit(argument)
            for k, argument in enumerate(node.args)
        ]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(
                f"In {self.text!r}, ^ is not a power: in a linear formula write I(x**2)."
            )
        if isinstance(node.op, ast.BitOr) and node is self.root:
            raise syntax.misplaced_bar(self.text)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            self.bitwise = True
        return self.generic_visit(node)


class Factor(patsy.EvalFactor):
    """One factor of a patsy formula.

    Attributes
    ----------
    columns : dict
        The private name of each column that it reads.
    bare : bool
        Whether it is one column as it stands.
    declared : bool
        Whether it is wrapped in C().
    """

    def __init__(self, code: str, text: str, scope: Scope) -> None:
        tree = syntax.parse(code, text, scope.source.names)
        renamer = _Renamer(scope, text, tree)
        try:
            renamed = renamer.visit(tree)
            self.code = ast.unparse(renamed)
        except RecursionError:
            raise syntax.too_deep() from None
        self.origin, self.label = None, code
        self.columns, self._objects = renamer.columns, renamer.objects
        self.bare = isinstance(renamed, ast.Name)
        self.declared = self.code.startswith("C(")
        self._keeps_integers = self.declared or renamer.bitwise
        if not self.columns:
            names = list(self._objects) or [code]
            raise renamer.unknown(names[-1])
        if self.bare and scope.bare_names:
            self.label = syntax.shown(next(iter(self.columns)))

    def name(self) -> str:
        return self.label

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self.label == other.label

    def __hash__(self) -> int:
        return hash(self.label)

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        if self.bare:
            state["transforms"] = {}
            return 0
        return super().memorize_passes_needed(state, patsy.EvalEnvironment([self._objects]))

    def _values(self, column: Any) -> Any:
        if isinstance(column, pd.Series):
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            column = column.array if categorical else column.to_numpy()
        if isinstance(column, pd.Categorical):
            # patsy is much faster with a Categorical, but will not reorder its levels.
            keep = (self.bare or self.declared or column.ordered) and "levels" not in self.code
            return pd.Series(column if keep else np.asarray(column))
        # Powers of integers overflow without a word.
        if column.dtype.kind in "iu" and not self._keeps_integers:
            column = column.astype(float)
        return column if self.bare else pd.Series(column)

    def _renamed(self, data: Any) -> dict[str, Any]:
        return {alias: self._values(data[name]) for name, alias in self.columns.items()}

    def memorize_chunk(self, state: dict[str, Any], which_pass: int, data: Any) -> None:
        super().memorize_chunk(state, which_pass, self._renamed(data))

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        values = self._renamed(data)
        return values[self.code] if self.bare else super().eval(memorize_state, values)
