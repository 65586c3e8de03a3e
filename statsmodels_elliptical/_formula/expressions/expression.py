"""Arithmetic expressions, read against a list of allowed functions.

A user's text is never executed and never reaches SymPy. It becomes a tree of tuples, and
SymPy sees each of its names and numbers only as a numbered slot. So a column may be called E or
gamma, and expressions of one form share one compiled set of derivatives.
"""

import ast
import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._errors import listing
from ..._typing import Array
from .. import r_spellings, syntax
from ..curves.catalogue import CURVES
from .supplied import SuppliedFunction
from .tree import FUNCTIONS, NUMERIC, Tree, branches, fold, leaves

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
    "where": "ifelse",
}
#: The arguments of the functions that take several, and how many of them are required.
_SIGNATURES = {
    "power": (("x", "y"), 2),
    "minimum": (("x", "y"), 2),
    "maximum": (("x", "y"), 2),
    "ifelse": (("test", "yes", "no"), 3),
    "log": (("x", "base"), 1),
    "expit": (("q", "location", "scale"), 1),
    "ndtr": (("q", "mean", "sd"), 1),
    **{
        name: (arguments := curve.inputs + curve.parameters, len(arguments))
        for name, curve in CURVES.items()
    },
}
#: R's operators in Python's spelling. They are replaced in the text, since Python gives ^, & and |
#: other precedences. R's as.numeric and as.integer become I, which changes nothing.
_R_TOKENS = {"^": "**", "&": " and ", "|": " or ", "!": " not "}
_R_TOKEN = re.compile(r"""('[^']*'|"[^"]*")|\^|&&?|\|\|?|!(?!=)|\bas\.(?:numeric|integer)(?=\()""")
#: The names that need no definition.
_CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
_CHAINS: list[dict[type, str]] = [{ast.Add: "+", ast.Sub: "-"}, {ast.Mult: "*", ast.Div: "/"}]
#: Each comparison as the function that makes it, and the order of its two sides.
_COMPARISONS: dict[type, tuple[str, int]] = {
    ast.Lt: ("less", 1),
    ast.Gt: ("less", -1),
    ast.LtE: ("less_equal", 1),
    ast.GtE: ("less_equal", -1),
    ast.Eq: ("equal", 1),
    ast.NotEq: ("equal", 1),
}
#: A named curve counts as this many levels of nesting, since it repeats its arguments.
_CURVE_DEPTH = 8
#: A new name that is this similar to a column's, by difflib's ratio, is taken for a typing error
#: and not for a parameter. Of 2,000 trial names of each kind it refuses half of the errors and 1
#: parameter; 0.6 refuses 29 parameters, and 0.9 only 23% of the errors.
_TYPO_SIMILARITY = 0.8
#: A shorter name is never taken for a typing error, so a parameter T may stand beside a column t.
#: Without this limit 45 of 2,000 trial parameters are refused, and not 1.
_MIN_TYPO_LENGTH = 4

_AS_COLUMN = "It reads other rows, so compute it as a column first, or write its value."
_BY_LEVEL = "For a parameter a with one value in each group, write a alone and give "
_BY_LEVEL += "param_formulas={'a': '~ 0 + C(group)'}."
_ADVICE = {
    "max": "For the larger of two values in each row, write maximum(a, b). For the "
    "largest of a column, write its value.",
    "min": "For the smaller of two values in each row, write minimum(a, b). For the "
    "smallest of a column, write its value.",
    **dict.fromkeys(["mean", "median", "sd", "var", "sum", "scale", "center"], _AS_COLUMN),
    **dict.fromkeys(["C", "factor"], _BY_LEVEL),
    "dnorm": "Write the density out, as in exp(-((x - m)/s)^2/2)/(s*sqrt(2*pi)).",
    "s": r_spellings.SMOOTH_ADVICE,
    **r_spellings.VARIANCE_ADVICE,
}


class Level(NamedTuple):
    """A comparison such as ``state == "treated"``, which stands for a column of 0 and 1."""

    column: str
    level: str


def _as_python(text: str) -> str:
    def token(match: re.Match[str]) -> str:
        return match[1] or _R_TOKENS.get(match[0][0], "I")

    return _R_TOKEN.sub(token, text)


def _parsed(text: str, names: Collection[Any]) -> ast.expr:
    return syntax.parse(_as_python(text), text, names, r_spellings.curve_advice)


def _logical_not(tree: Tree) -> Tree:
    return ("chain", ("whole", 1), ("-", tree))


def calls_curve(text: object) -> bool:
    """Tell whether a text calls one of the named curves."""
    return any(name in CURVES for name in re.findall(r"(?<![\w.])(\w+)\s*\(", str(text)))


def curve_parameters(
    text: str,
    columns: tuple[Any, ...],
    given: tuple[str, ...],
    functions: tuple[SuppliedFunction, ...],
) -> Sequence[str]:
    """Return the parameters of an expression with a named curve: all names but the columns.

    A name that is not `given` is refused if it is the input of a curve, or if it stands
    outside the curves and is much like a column's.
    """
    known = {syntax.normalised(name) for name in [*columns, *given, *_CONSTANTS]}
    new = syntax.names_in(_parsed(text, columns)) - known
    expression = Expression(text, [*columns, *given, *new], levels=True, functions=functions)
    inputs, inside = set(), set()
    for head, *arguments in branches(expression.tree):
        if head in CURVES:
            count = len(CURVES[head].inputs)
            inputs.update(leaves(("", *arguments[:count]), "name"))
            inside.update(leaves(("", *arguments[count:]), "name"))
    lowered = [str(name).lower() for name in columns]
    for name in (name for name in expression.names if name in new - inside):
        alike = difflib.get_close_matches(name.lower(), lowered, 1, _TYPO_SIMILARITY)
        if name in inputs or (alike and len(name) >= _MIN_TYPO_LENGTH):
            raise syntax.unknown_name(
                name, text, columns, "If it is a parameter, give it in start=."
            )
    return [name for name in expression.names if name in new or name in given]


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
    levels : bool
        Whether it may compare a name with text.
    functions : tuple of SuppliedFunction, optional
        The user's functions that it may call; None where ``functions=`` does not apply.

    Attributes
    ----------
    names : list
        The names that it does use, and each `Level`, in order of appearance.
    """

    def __init__(
        self,
        text: str,
        known: Collection[Any],
        advice: str = "",
        levels: bool = False,
        functions: tuple[SuppliedFunction, ...] | None = None,
    ) -> None:
        self.text = syntax.check_text("An expression", text)
        self.names: list[Any] = []
        self._known = {syntax.normalised(name): name for name in known}
        self._advice, self._levels = advice, levels
        self._supplied = None if functions is None else {each.name: each for each in functions}
        self.tree = self._read(_parsed(self.text, known), 0)
        del self._known

    def _name(self, name: str, level: str | None = None) -> Tree:
        if syntax.normalised(name) in self._known:
            name = self._known[syntax.normalised(name)]
            used = name if level is None else Level(name, level)
            if used not in self.names:
                self.names.append(used)
            return ("name", used)
        if name in _CONSTANTS:
            return ("number", _CONSTANTS[name])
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
            case ast.UnaryOp(ast.UAdd(), operand) | ast.Call(ast.Name("I"), [operand], []):
                return self._read(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self._read(operand, depth + 1)
                return ("number", -inner[1]) if inner[0] == "number" else ("negative", inner)
            case ast.BinOp(left, ast.Pow(), right):
                return _applied("power", self._read(left, depth + 1), self._read(right, depth + 1))
            case ast.BinOp(_, ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                return self._chain(node, depth)
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
                return self._condition(node, depth)
            case ast.Call(ast.Name(name)) if self._supplied and name in self._supplied:
                return self._supplied_call(self._supplied[name], node, depth)
            case ast.Call(
                ast.Name(name) | ast.Attribute(ast.Name("np" | "numpy" | "math"), name)
            ) if (function := _ALIASES.get(name, name)) in {*FUNCTIONS, *_SIGNATURES}:
                return self._call(function, node, depth)
        raise self._not_allowed(node)

    def _not_allowed(self, node: ast.expr) -> ValueError:
        part = ast.unparse(node.func if isinstance(node, ast.Call) else node)
        advice = (
            f"An expression may use + - * / **, comparisons, pi, 'ifelse', "
            f"{listing(FUNCTIONS, 99)} and the curves {listing(CURVES, 99)}. "
            "Compute anything else as a column."
        )
        match node:
            case ast.Subscript(ast.Name(name), ast.Name(group)):
                advice = (
                    f"For one value of {name} in each level of {group}, write {name} alone, give "
                    f"it one start, and add param_formulas={{'{name}': '~ 0 + C({group})'}}."
                )
            case ast.IfExp():
                advice = "Write ifelse(test, yes, no)."
            case ast.BoolOp():
                part = part.replace(" or ", " | ").replace(" and ", " & ")
                advice = (
                    "Here | and & only join comparisons. For parameters that vary by group, give "
                    "random='(a | group)'; for a random intercept, give groups=."
                )
            case ast.Call(ast.Attribute(_, "mean" | "median" | "std" | "min" | "max" | "shift")):
                advice = _AS_COLUMN
            case ast.Constant(str()):
                advice = "A column may be compared with a level only as in f == 'a' or f != 'a'."
            case ast.Call():
                if self._supplied is not None:
                    name = part.rpartition(".")[2]
                    advice = (
                        f"To call a Python function, pass functions={{{name!r}: {part}}} and write "
                        f"{name}(...). {advice}"
                    )
                advice = _ADVICE.get(part, advice)
        advice = syntax.quoting_hint(self.text, self._known.values()) or advice
        return ValueError(f"In {self.text!r}, {part!r} is not allowed. {advice}")

    def _chain(self, node: ast.BinOp, depth: int) -> Tree:
        symbols = next(each for each in _CHAINS if type(node.op) in each)
        links: list[tuple[str, ast.expr]] = []
        left: ast.expr = node
        while isinstance(left, ast.BinOp) and type(left.op) in symbols:
            links.append((symbols[type(left.op)], left.right))
            left = left.left
        first = self._read(left, depth + 1)
        return ("chain", first, *((s, self._read(x, depth + 1)) for s, x in links[::-1]))

    def _condition(self, node: ast.expr, depth: int) -> Tree:
        """Read what is true or false, as 1 or 0."""
        match node:
            case ast.UnaryOp(_, operand):
                return ("equal", self._read(operand, depth + 1), ("whole", 0))
            case ast.BoolOp(op, parts) if any(
                isinstance(part, ast.Compare | ast.BoolOp | ast.UnaryOp) for part in parts
            ):
                tests = [self._read(part, depth + 1) for part in parts]
                if isinstance(op, ast.And):
                    return _all(tests)
                return _logical_not(_all([("equal", test, ("whole", 0)) for test in tests]))
            case ast.Compare(first, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                links = zip([first, *rest], ops, rest, strict=False)
                tests = [self._comparison(*link, depth) for link in links]
                return tests[0] if len(tests) == 1 else _all(tests)
        raise self._not_allowed(node)

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr, depth: int) -> Tree:
        function, order = _COMPARISONS[type(op)]
        name = left.id if isinstance(left, ast.Name) else syntax.quoted_name(left)
        match right:
            case ast.Constant(str(level)) if self._levels and name and function == "equal":
                test = self._name(name, level)
            case _:
                sides = [self._read(side, depth + 1) for side in (left, right)]
                test = (function, *sides[::order])
        return _logical_not(test) if isinstance(op, ast.NotEq) else test

    def _call(self, name: str, node: ast.Call, depth: int) -> Tree:
        names, required = _SIGNATURES.get(name, (("x",), 1))
        given = dict(zip(names, node.args, strict=False))
        for keyword in node.keywords:
            if keyword.arg not in names or keyword.arg in given:
                raise ValueError(
                    f"In {self.text!r}, the argument {keyword.arg!r} of {name} is not allowed "
                    f"there. Its arguments are {listing(names)}."
                )
            given[keyword.arg] = keyword.value
        if len(node.args) > len(names) or not given.keys() >= set(names[:required]):
            wanted = f"{required} argument(s): {name}({', '.join(names[:required])})"
            raise ValueError(f"In {self.text!r}, {name} takes {wanted}.")
        depth += _CURVE_DEPTH if name in CURVES else 1
        trees = [self._read(given[each], depth) if each in given else None for each in names]
        return _applied(name, *trees)

    def _supplied_call(self, function: SuppliedFunction, node: ast.Call, depth: int) -> Tree:
        keywords = tuple(each.arg for each in node.keywords if each.arg)
        arguments = [*node.args, *(each.value for each in node.keywords)]
        if not arguments or len(keywords) < len(node.keywords):
            raise ValueError(
                f"In {self.text!r}, {function.name} must be given columns, parameters or numbers."
            )
        trees = (self._read(argument, depth + 1) for argument in arguments)
        return ("call", replace(function, keywords=keywords), *trees)

    @property
    def supplied(self) -> list[SuppliedFunction]:
        """The user's functions that it calls."""
        return [branch[1] for branch in branches(self.tree) if branch[0] == "call"]

    def evaluate(self, values: Mapping[Any, Array], checked: bool = False) -> Array:
        """Return the value, given an array for each name; `checked` tests the user's functions."""

        def leaf(tree: Tree) -> Any:
            return values[tree[1]] if tree[0] == "name" else np.float64(tree[1])

        functions = NUMERIC | {"call": SuppliedFunction.checked} if checked else NUMERIC
        with np.errstate(all="ignore"):
            return np.asarray(fold(self.tree, leaf, functions))


def _all(tests: Sequence[Tree]) -> Tree:
    """Return the tree that is 1 where none of the tests is 0."""
    product = ("chain", tests[0], *(("*", test) for test in tests[1:]))
    return _logical_not(("equal", product, ("whole", 0)))


def _applied(name: str, *arguments: Tree | None) -> Tree:
    """Return the tree of a call, with R's optional arguments written out."""
    match name, arguments:
        case "power", (base, ("number", exponent)) if exponent in range(-4, 5):
            return (name, base, ("whole", int(exponent)))  # lets SymPy drop zero derivatives
        case "log", (x, base):
            return (name, x) if base is None else ("chain", (name, x), ("/", (name, base)))
        case "expit" | "ndtr", (x, centre, width):
            x = x if centre is None else ("chain", x, ("-", centre))
            return (name, x if width is None else ("chain", x, ("/", width)))
    return (name, *arguments)
