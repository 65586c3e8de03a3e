"""Arithmetic expressions, read against a list of allowed functions.

A user's text is never executed and never reaches SymPy. It becomes a tree of tuples in
which every name and number is only a position, so that a column may be called E or
gamma, and expressions of one form share one compiled set of derivatives.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from .._errors import listing
from .._typing import Array
from . import syntax

#: ("name", text), ("number", value), ("whole", exponent), ("slot", position),
#: ("chain", first, (operator, operand), ...) or (function, argument, ...).
Tree: TypeAlias = tuple[Any, ...]

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in [
            "exp",
            "expm1",
            "log",
            "log1p",
            "log2",
            "log10",
            "sqrt",
            "abs",
            "sign",
            "sin",
            "cos",
            "tan",
            "arcsin",
            "arccos",
            "arctan",
            "sinh",
            "cosh",
            "tanh",
            "arcsinh",
            "arccosh",
            "arctanh",
            "power",
            "minimum",
            "maximum",
        ]
    },
    **{
        name: getattr(special, name)
        for name in ["expit", "logit", "erf", "erfc", "ndtr", "gamma", "gammaln"]
    },
}
_ALIASES = {
    **{f"a{name}": f"arc{name}" for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]},
    "ln": "log",
    "pow": "power",
    "pmin": "minimum",
    "pmax": "maximum",
    "lgamma": "gammaln",
    "plogis": "expit",
    "qlogis": "logit",
    "pnorm": "ndtr",
}
_BINARY = ("power", "minimum", "maximum")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_CHAINS: list[dict[type, str]] = [{ast.Add: "+", ast.Sub: "-"}, {ast.Mult: "*", ast.Div: "/"}]


def fold(tree: Tree, leaf: Callable[[Tree], Any], functions: Mapping[str, Any]) -> Any:
    """Evaluate a tree, with NumPy's functions or with SymPy's."""
    head, *rest = tree
    if head in ("name", "number", "whole", "slot"):
        return leaf(tree)
    if head == "chain":
        value = fold(rest[0], leaf, functions)
        for symbol, operand in rest[1:]:
            value = _OPERATORS[symbol](value, fold(operand, leaf, functions))
        return value
    arguments = [fold(part, leaf, functions) for part in rest]
    return -arguments[0] if head == "negative" else functions[head](*arguments)


def replace_leaves(tree: Tree, leaf: Callable[[Tree], Tree]) -> Tree:
    """Return a tree with other names and numbers."""
    if tree[0] in ("name", "number"):
        return leaf(tree)
    return tuple(replace_leaves(x, leaf) if isinstance(x, tuple) else x for x in tree)


class Expression:
    """A parsed expression.

    Parameters
    ----------
    text : str
        What the user wrote.
    known : collection of str
        The names that it may use.
    advice : str
        Added to the error about an unknown name.

    Attributes
    ----------
    names : list of str
        The names that it does use, in order of appearance.
    """

    def __init__(self, text: str, known: Collection[Any], advice: str = "") -> None:
        self.text = syntax.check_text("An expression", text)
        self.names: list[str] = []
        self._known = {syntax.normalised(name): name for name in known}
        self._advice = advice
        # Replaced in the text, since Python gives ^ a lower precedence than +.
        code = re.sub(r"""('[^']*'|"[^"]*")|\^""", lambda m: m[1] or "**", self.text)
        self.tree = self._read(syntax.parse(code, self.text, known), 0)
        del self._known

    def _name(self, name: str) -> Tree:
        if syntax.normalised(name) in self._known:
            name = self._known[syntax.normalised(name)]
            if name not in self.names:
                self.names.append(name)
            return ("name", name)
        if name == "pi":
            return ("number", np.pi)
        raise syntax.unknown_name(name, self.text, self._known.values(), self._advice)

    def _read(self, node: ast.expr, depth: int) -> Tree:
        if depth > syntax.MAX_DEPTH:
            raise syntax.too_deep()
        if (quoted := syntax.quoted_name(node)) is not None:
            return self._name(quoted)
        match node:
            case ast.Name(name):
                return self._name(name)
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                return ("number", float(value))
            case ast.Attribute(ast.Name("np" | "numpy" | "math"), "pi" | "e" as name):
                return ("number", getattr(np, name))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._read(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self._read(operand, depth + 1)
                return ("number", -inner[1]) if inner[0] == "number" else ("negative", inner)
            case ast.BinOp(left, ast.Pow(), right):
                return self._call("power", [left, right], depth)
            case ast.BinOp(_, ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                return self._chain(node, depth)
            case ast.Call(ast.Name("I"), [inside], []):
                return self._read(inside, depth + 1)
            case ast.Call(
                ast.Name(name) | ast.Attribute(ast.Name("np" | "numpy" | "math"), name),
                arguments,
                [],
            ) if _ALIASES.get(name, name) in FUNCTIONS:
                return self._call(_ALIASES.get(name, name), arguments, depth)
        advice = syntax.quoting_hint(self.text, self._known.values()) or (
            f"An expression may use + - * / **, pi and {listing(FUNCTIONS, 99)}. Compute "
            "anything else as a column, and give random effects with groups=."
        )
        part = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        raise ValueError(f"In {self.text!r}, {part!r} is not allowed. {advice}")

    def _chain(self, node: ast.BinOp, depth: int) -> Tree:
        symbols = next(each for each in _CHAINS if type(node.op) in each)
        links: list[tuple[str, ast.expr]] = []
        left: ast.expr = node
        while isinstance(left, ast.BinOp) and type(left.op) in symbols:
            links.append((symbols[type(left.op)], left.right))
            left = left.left
        first = self._read(left, depth + 1)
        return ("chain", first, *((s, self._read(x, depth + 1)) for s, x in links[::-1]))

    def _call(self, name: str, arguments: Sequence[ast.expr], depth: int) -> Tree:
        wanted = 2 if name in _BINARY else 1
        if len(arguments) != wanted:
            raise ValueError(f"In {self.text!r}, {name} takes {wanted} argument(s).")
        trees = [self._read(argument, depth + 1) for argument in arguments]
        if name == "power" and trees[1][0] == "number" and trees[1][1] in range(-4, 5):
            trees[1] = ("whole", int(trees[1][1]))  # lets SymPy drop zero derivatives
        return (name, *trees)

    def evaluate(self, values: Mapping[str, Array]) -> Array:
        """Return the value, for one array for each name."""

        def leaf(tree: Tree) -> Any:
            return values[tree[1]] if tree[0] == "name" else np.float64(tree[1])

        with np.errstate(all="ignore"):
            return np.asarray(fold(self.tree, leaf, FUNCTIONS))
