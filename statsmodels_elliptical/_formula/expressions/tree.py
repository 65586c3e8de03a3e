"""The tree of tuples that an expression becomes, and the functions that it may call."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..._typing import Array
from ..curves.catalogue import CURVES

#: ("name", text), ("number", value), ("whole", exponent), ("slot", position),
#: ("chain", first, (operator, operand), ...), (function or curve, argument, ...)
#: or ("call", a `SuppliedFunction`, argument, ...).
Tree: TypeAlias = tuple[Any, ...]

_FROM_NUMPY = """exp expm1 log log1p log2 log10 sqrt abs sign sin cos tan arcsin arccos arctan sinh
cosh tanh arcsinh arccosh arctanh power minimum maximum"""
_FROM_SCIPY = "expit logit erf erfc ndtr gamma gammaln"
#: The smooth or continuous functions that a user may call by these names.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **{name: getattr(special, name) for name in _FROM_SCIPY.split()},
}
#: The logarithm of a dose of 0. It is finite, and so is its square, so that a derivative
#: on the plateau comes out as 0 and not as 0 times infinity.
_LOG_OF_ZERO = -1e100


def _comparison(compare: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Return a comparison that gives 1 or 0, or NaN where either side is NaN."""
    return lambda left, right: np.where(np.isnan(left + right), np.nan, compare(left, right))


COMPARISONS = ("less", "less_equal", "equal")
#: Every function that a tree may hold.
NUMERIC: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{name: _comparison(getattr(np, name)) for name in COMPARISONS},
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    "log_dose": lambda x: np.maximum(np.log(x), _LOG_OF_ZERO),
    "log_expit": special.log_expit,
    "call": lambda supplied, *arguments: supplied(*arguments),
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LEAVES = ("name", "number", "whole", "slot")


def fold(
    tree: Tree,
    leaf: Callable[[Tree], Any],
    functions: Mapping[str, Any] = NUMERIC,
    operators: Mapping[str, Any] = _OPERATORS,
) -> Any:
    """Evaluate a tree, with NumPy's functions or with SymPy's."""
    head, *rest = tree
    if head in _LEAVES:
        return leaf(tree)
    if head == "chain":
        value = fold(rest[0], leaf, functions, operators)
        for symbol, operand in rest[1:]:
            value = operators[symbol](value, fold(operand, leaf, functions, operators))
        return value
    arguments = [fold(x, leaf, functions, operators) if isinstance(x, tuple) else x for x in rest]
    if head in CURVES:
        return CURVES[head].value(functions, *arguments)
    return -arguments[0] if head == "negative" else functions[head](*arguments)


def slot_reader(slots: Sequence[Any]) -> Callable[[Tree], Any]:
    """Return the `leaf` argument of `fold` that reads each numbered slot from these values."""
    return lambda leaf: slots[leaf[1]] if leaf[0] == "slot" else np.float64(leaf[1])


def fold_with_errors(tree: Tree, slots: Sequence[Any], error: Callable[[Array], Array]) -> Array:
    """Evaluate a tree of numbered slots, passing each operation's result through `error`."""

    def perturbed(table: Mapping[str, Any]) -> dict[str, Any]:
        inexact = (name for name in table if name not in COMPARISONS)
        return {**table, **{name: lambda *x, f=table[name]: error(f(*x)) for name in inexact}}

    return fold(tree, slot_reader(slots), perturbed(NUMERIC), perturbed(_OPERATORS))


def replace_leaves(tree: Tree, leaf: Callable[[Tree], Tree]) -> Tree:
    """Return a tree with other names and numbers."""
    if tree[0] in ("name", "number"):
        return leaf(tree)
    return tuple(replace_leaves(x, leaf) if isinstance(x, tuple) else x for x in tree)


def branches(tree: Tree) -> Iterator[Tree]:
    """Yield a tree and everything in it, from left to right."""
    yield tree
    for part in () if tree[0] in _LEAVES else tree[1:]:
        if isinstance(part, tuple):
            yield from branches(part)


def leaves(tree: Tree, kind: str) -> list[Any]:
    """Return the different names or slots in a tree, in order of appearance."""
    return list(dict.fromkeys(branch[1] for branch in branches(tree) if branch[0] == kind))


def sums(tree: Tree) -> Iterator[list[Tree]]:
    """Yield the terms of each sum in a tree, with their signs."""
    for head, *rest in branches(tree):
        if head == "chain" and rest[1][0] in "+-":
            yield [rest[0], *(term if s == "+" else ("negative", term) for s, term in rest[1:])]


def is_multiple(tree: Tree, leaf: Tree) -> bool:
    """Tell whether a tree is this leaf, multiplied or divided by factors that are free of it."""
    head, *rest = tree
    if head == "negative":
        return is_multiple(rest[0], leaf)
    if head == "chain" and rest[1][0] in "*/":
        holding = [link for link in [("*", rest[0]), *rest[1:]] if leaf in branches(link[1])]
        return len(holding) == 1 and holding[0][0] == "*" and is_multiple(holding[0][1], leaf)
    return tree == leaf


def switches(tree: Tree) -> Iterator[Tree]:
    """Yield the quantities at whose zeros the expression has a corner or a jump."""
    for head, *rest in branches(tree):
        if head in ("abs", "sign"):
            yield rest[0]
        elif head in ("minimum", "maximum", *COMPARISONS):
            yield ("chain", rest[0], ("-", rest[1]))
