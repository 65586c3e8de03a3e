"""Listing the terms of a linear formula, and noticing operators that were meant as arithmetic.

Outside I(), patsy's ``**``, ``*``, ``/`` and ``-`` combine terms, so ``x**2`` is x.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import patsy
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .. import syntax

#: The most terms that operators may expand to; patsy takes seconds to list this many.
MAX_TERMS = 20_000


class Slip(NamedTuple):
    """An operator that was probably meant as arithmetic, if all of `factors` are numeric."""

    factors: tuple[str, ...]
    message: str


class Terms(NamedTuple):
    """The code of each term's factors, and the likely slips."""

    codes: list[list[str]]
    slips: list[Slip]


def _count(node: ParseNode) -> int:
    """Return a bound on the number of terms, without listing them."""
    counts = [_count(argument) for argument in node.args]
    if len(counts) < 2:
        return sum(counts) or 1
    left, right = counts
    if node.type == "**":
        order = node.args[1].token.extra
        order = min(int(order), left) if str(order).isdigit() else 1
        return sum(math.comb(left, k + 1) for k in range(order))
    return {"*": left + right + left * right, ":": left * right}.get(node.type, left + right)


def _listed(node: ParseNode) -> list[tuple[str, ...]]:
    return [tuple(f.code for f in term.factors) for term in Evaluator().eval(node).terms]


def _slips(node: ParseNode) -> Iterator[Slip]:
    for argument in node.args:
        yield from _slips(argument)
    if len(node.args) < 2 or node.type in ("+", "~"):
        return
    left = _listed(node.args[0])
    if node.type == "**":
        if len(left) == 1 and (power := node.args[1].token.extra) != "1":
            base = ":".join(left[0])
            yield Slip(
                left[0],
                f"** makes interactions, so {base}**{power} is just {base}. For the power write "
                f"I({'*'.join(left[0])}**{power}).",
            )
        return
    right = _listed(node.args[1])
    if node.type == "-":
        for term in right:
            if term and set(term) not in [set(other) for other in left]:
                name = ":".join(term)
                yield Slip(
                    term,
                    f"- removes a term, and {name} is not there to be removed. For a difference "
                    f"write I(a - {name}), and for one more predictor + {name}.",
                )
    elif min(len(left), len(right)) == 1:
        shared = {code for term in left for code in term} & {code for t in right for code in t}
        for code in sorted(shared):
            yield Slip(
                (code,),
                f"{code} is crossed with itself, which gives just {code}. For its square write "
                f"I({code}**2).",
            )
        if node.type == "/" and not shared and len(left) == len(right) == 1:
            a, b = ":".join(left[0]), ":".join(right[0])
            yield Slip(
                left[0] + right[0],
                f"/ nests terms, so {a}/{b} is {a} + {a}:{b}. For the ratio write I({a}/{b}).",
            )


def _of_plain_sum(parts: list[str]) -> list[list[str]]:
    """Read a sum of names without patsy's parser, which fails on a few hundred terms."""
    constants = [part for part in parts if part in ("0", "1")]
    names = dict.fromkeys(part for part in parts if part not in ("0", "1"))
    intercept: list[list[str]] = [] if constants[-1:] == ["0"] else [[]]
    return intercept + [[name] for name in names]


def read(text: str) -> Terms:
    """Return the terms of a right-hand side; patsy's errors pass through."""
    if (parts := syntax.plain_sum(text)) is not None:
        return Terms(_of_plain_sum(parts), [])
    tree = parse_formula(text)
    if (count := _count(tree)) > MAX_TERMS:
        raise ValueError(
            f"{text!r} expands to about {count:,} terms, and the limit is {MAX_TERMS:,}. Ask for "
            "interactions of a lower order, as in (a + b + c)**2."
        )
    terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
    return Terms([[factor.code for factor in term.factors] for term in terms], list(_slips(tree)))
