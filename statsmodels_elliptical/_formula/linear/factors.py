"""patsy factors that know which columns they read.

patsy looks a name up in the data first, so a column called C hides the function C, and
it keeps the caller's whole namespace. Here each name is resolved once, to a column or
to an object, and a factor is given just those.
"""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._typing import Array
from .. import r_spellings, syntax
from ..curves.catalogue import CURVES
from ..data.table import Table
from ..scope import PROVIDED, Scope
from .computed_columns import ComputedColumn
from .probing import Inputs, Verdict, dependence
from .reading import Reader
from .size import Extent

#: A factor such as C(arm + visit), which needs its levels as text, since categories do not add.
_JOINS_TEXT = re.compile(r"C\((I\()?_column\d+ \+ ")
_DEFINE = "Define or import that function first."


class _Renamer(ast.NodeTransformer):
    """Give each column in a factor a private name, and collect its other names."""

    def __init__(self, scope: Scope, text: str, root: ast.expr) -> None:
        self.scope, self.text, self.root = scope, text, root
        self.columns: dict[str, str] = {}
        self.objects: dict[str, Any] = {}
        self.local = _bound(root)

    def unknown(self, name: str, called: bool = False) -> ValueError:
        if called:
            curves = [curve for curve in CURVES if curve.lower() == name.lower()]
            advice = (
                f"Did you mean {curves[0]!r}?" if curves else r_spellings.ADVICE.get(name, _DEFINE)
            )
            name = re.sub(r"^(as|is)_", r"\1.", name)
            return ValueError(f"In {self.text!r}, the function {name!r} is not known. {advice}")
        advice = "A parameter goes in start=, and only an expression can use it."
        if name == "contr":
            advice = "For R's contrasts write C(f, Sum), C(f, Helmert) or C(f, Poly)."
        return syntax.unknown_name(name, self.text, self.scope.source.names, advice)

    def _alias(self, column: str) -> ast.Name:
        return ast.Name(self.columns.setdefault(column, f"_column{len(self.columns)}"))

    def visit_Name(self, node: ast.Name, called: bool = False, data: bool = False) -> ast.Name:
        if node.id in self.local:
            return node
        if not called and (column := self.scope.column(node.id)) is not None:
            return self._alias(column)
        value = self.scope.find(node.id, called)
        alone = node is self.root and (np.isscalar(value) or not hasattr(value, "__len__"))
        if value is None or alone or (data and callable(value)):
            raise self.unknown(node.id, called)
        self.objects[node.id] = value
        return node

    def _quoted(self, node: ast.Call) -> str | None:
        """Return the name in ``Q("x")``, or in ``Q(name)`` where the caller's name holds it."""
        match node:
            case ast.Call(ast.Name("Q"), [ast.Name(variable)], []):
                if isinstance(self.scope.find(variable, False), str):
                    return self.scope.keep(variable, False)
        if (name := syntax.quoted_name(node)) is None and getattr(node.func, "id", "") == "Q":
            raise ValueError(f'In {self.text!r}, Q takes a name in quotes, as in Q("body mass").')
        return name

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := self._quoted(node)) is not None:
            if (column := self.scope.column(name)) is None:
                raise self.unknown(name)
            return self._alias(column)
        if (other := r_spellings.translated(node, self.scope.defines)) is not node:
            return self.visit(other)
        if isinstance(node.func, ast.Name):
            first_is_data = node.func.id in PROVIDED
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
        return self.generic_visit(node)


def _bound(tree: ast.AST) -> set[str]:
    """Return the names that a lambda or a comprehension in the tree binds."""
    stored = (n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store))
    arguments = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return {getattr(node, "id", "") for node in stored} | arguments


def _with_levels(values: Any, levels: tuple[Any, ...]) -> Any:
    """Turn categories into plain values if they are not the fit's, which patsy would refuse."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and tuple(dtype.categories) != levels:
        return np.asarray(values, dtype=object)
    return values


def _spline_sizes(code: str) -> Iterator[int]:
    """Yield the degrees of freedom of each spline that gives them as a number."""
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Call(ast.Name("bs" | "cr" | "cc"), arguments, keywords):
                for df in [*arguments[1:2], *(k.value for k in keywords if k.arg == "df")]:
                    if isinstance(df, ast.Constant) and isinstance(df.value, int):
                        yield df.value


class Factor(patsy.EvalFactor):
    """One factor of a patsy formula.

    Attributes
    ----------
    columns : dict
        The private name of each column that it reads.
    objects : dict
        The value of each other name in it.
    derived : list of ComputedColumn
        How its hidden columns, which are not the user's, are computed.
    bare : bool
        Whether it is one column as it stands.
    declared : bool
        Whether it is wrapped in C().
    unsettled : bool
        Whether it is unknown if it reads other rows, because it could not be run on the data.
    """

    def __init__(self, code: str, text: str, scope: Scope) -> None:
        self.origin, self.label, self.bare, self.unsettled = None, code, False, False
        self.derived: list[ComputedColumn] = []
        try:
            reading = scope.reading(code) or self._read(text, scope)
        except RecursionError:
            raise syntax.too_deep() from None
        if "derived" in reading:
            scope.remember(code, reading)
            self.derived = [ComputedColumn(**each) for each in reading["derived"]]
            self.unsettled = reading["unsettled"]
        self.columns, self.objects = reading["columns"], dict(reading.get("statistics", {}))
        self._set_code(reading["code"])
        self.bare = self.code in self.columns.values()
        if not self.columns:
            raise ValueError(
                f"In {text!r}, {code!r} does not give one value for each row of the data."
            )
        if not self.bare:
            self._take_objects(self.code, self.columns, scope)
        for derived in self.derived:
            self._take_objects(derived.code or "", derived.columns, scope)
        if self.bare and scope.bare_names:
            self.label = syntax.shown(next(iter(self.columns)))

    def _take_objects(self, code: str, columns: dict[str, str], scope: Scope) -> None:
        """Find the objects that some code names, and have the scope remember them."""
        tree = ast.parse(code)
        calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
        called = {getattr(function, "id", "") for function in calls}
        known = {*_bound(tree), *columns.values(), *self.objects}
        for name in sorted(syntax.names_in(tree) - known):
            self.objects[name] = scope.keep(name, name in called)

    def _set_code(self, code: str) -> None:
        code = f"({code})" if code.startswith("~") else code  # patsy would put a space before it
        self.code, self.declared = code, code.startswith("C(")
        self._keeps_integers = self.declared or bool(re.search(r" [&|] ", code))

    def _read(self, text: str, scope: Scope) -> dict[str, Any]:
        """Resolve the names, and try on the data whatever is not plain arithmetic."""
        tree = syntax.parse(r_spellings.spelt(self.label), text, scope.source, r_spellings.advice)
        renamer = _Renamer(scope, text, tree)
        tree = renamer.visit(tree)
        if isinstance(tree, ast.Name) and renamer.columns:
            return {"code": tree.id, "columns": renamer.columns}
        self._set_code(ast.unparse(tree))
        inputs = Inputs(scope.chosen(), dict(renamer.columns), renamer.objects, self._values)
        reader = Reader(scope, inputs)
        code = ast.unparse(reader.read(tree))
        self.unsettled = reader.unsettled
        if not len(scope.source.frame):
            return {"code": self.code, "columns": renamer.columns}
        kept = " ".join([code, *(each.code or "" for each in reader.derived)])
        return {
            "code": code,
            "columns": {n: a for n, a in inputs.columns.items() if re.search(rf"\b{a}\b", code)},
            "statistics": {
                n: v for n, v in reader.statistics.items() if re.search(rf"\b{n}\b", kept)
            },
            "derived": [vars(each) for each in reader.derived],
            "unsettled": reader.unsettled,
        }

    def name(self) -> str:
        return self.label

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self.label == other.label

    def __hash__(self) -> int:
        return hash(self.label)

    def memorize_passes_needed(
        self, state: dict[str, Any], eval_env: patsy.EvalEnvironment | None
    ) -> int:
        if self.bare:
            state["transforms"] = {}
            return 0
        return super().memorize_passes_needed(state, patsy.EvalEnvironment([self.objects]))

    def _values(self, column: Any) -> Any:
        if isinstance(column, pd.Series):
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            column = column.array if categorical else column.to_numpy()
        if isinstance(column, pd.Categorical):
            # patsy is much faster with a Categorical, but will not reorder its levels.
            keep = (self.bare or self.declared or column.ordered) and "levels" not in self.code
            keep = keep and not _JOINS_TEXT.match(self.code)
            return pd.Series(column if keep else np.asarray(column))
        # Powers of integers overflow silently.
        if column.dtype.kind in "iu" and not self._keeps_integers:
            column = column.astype(float)
        return column if self.bare else pd.Series(column)

    def _renamed(self, data: Any) -> dict[str, Any]:
        return {alias: self._values(data[name]) for name, alias in self.columns.items()}

    def memorize_chunk(self, state: dict[str, Any], which_pass: int, data: Any) -> None:
        super().memorize_chunk(state, which_pass, self._renamed(data))

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        if self in data:  # its values are given, as in a reference grid
            return data[self]
        values = self._renamed(data)
        if self.bare:
            return values[self.code]
        found = super().eval(memorize_state, values)
        if (levels := memorize_state.get("levels")) is None:
            return found
        if self.declared:
            found.data = _with_levels(found.data, levels)
        return _with_levels(found, levels)

    def on(self, table: Table) -> Any:
        """Return the values on a table, from which any stateful transform learns afresh."""
        state: dict[str, Any] = {}
        for turn in range(self.memorize_passes_needed(state, None)):
            self.memorize_chunk(state, turn, table.columns)
            self.memorize_finish(state, turn)
        return self.eval(state, table.columns)

    def extent(self, table: Table) -> Extent:
        """Count the levels or the columns, without building any matrix of them."""
        if not self.bare and (sizes := list(_spline_sizes(self.code))):
            return Extent(math.prod(sizes), False)
        numeric = all(table.columns[name].dtype.kind in "fiu" for name in self.columns)
        if numeric and not self.declared and not re.search(r"str|cut|Categor|categor", self.code):
            return Extent(1, False)
        values = table.columns[next(iter(self.columns))] if self.bare else self.on(table)
        if self.declared:
            values = values.data if values.levels is None else list(values.levels)
        elif np.ndim(values) != 1 or pd.Series(values).dtype.kind in "fiu":
            return Extent(1, False)
        return Extent(pd.Series(values).nunique(), True)

    def reads_other_rows(self, state: dict[str, Any], table: Table) -> bool:
        """Tell whether an `unsettled` factor's value for a row depends on the other rows."""

        def run(rows: Array) -> Any:
            try:
                value = self.eval(state, {name: table.columns[name][rows] for name in self.columns})
            except patsy.PatsyError:
                return None
            return value.data if self.declared else value

        with np.errstate(all="ignore"):
            return dependence(run, len(table)) > Verdict.UNKNOWN
