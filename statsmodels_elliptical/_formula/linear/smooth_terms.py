"""Reading the terms ``s(x, k=10, by=None)`` of a formula for the mean.

A smooth is a straight line, which is not penalised, plus a spline that is. So a formula with
smooths gives two designs. The first has the lines, and its coefficients are parameters of the
model. The second adds the splines' columns, and gives the fitted curves.
"""

import ast
import re
from numbers import Integral
from typing import NamedTuple

import numpy as np
import patsy
from scipy.linalg import block_diag

from ..._typing import Array
from .. import r_spellings, syntax
from ..data.table import Table
from ..scope import Scope
from . import operators
from .basis import Basis
from .design import Design, read_terms

#: The number of knots where k is not given, as in mgcv.
_DEFAULT_KNOTS = 10
#: The smallest k that is allowed. A natural spline with two knots is a line.
_FEWEST_KNOTS = 3
#: The most curves in a model. Time grows as their square, since each has a variance of its own.
_MOST_CURVES = 30
#: The most knots in all the curves together. Time grows as their cube.
_MOST_KNOTS = 500
_CALL = re.compile(r"s\s*\(")


class SmoothCall(NamedTuple):
    """One ``s(...)``: its name in tables, the code of its predictor, k, and any factor's code."""

    label: str
    x: str
    k: int
    by: str | None

    @property
    def spline(self) -> str:
        """The code of the factor that gives its spline's columns."""
        return f"_cubic_basis({self.x}, {self.label!r}, {self.k})"

    def within(self, code: str) -> list[str]:
        """Return the term that has this factor once, or once for each level of `by`."""
        return [code] if self.by is None else [code, self.by]


def _arguments(code: str, text: str, scope: Scope) -> dict[str, ast.expr] | None:
    """Return the arguments by name if a factor is a call of s, and otherwise None."""
    if not _CALL.match(code):
        return None
    call = syntax.parse(r_spellings.spelt(code), text, scope.source, r_spellings.advice)
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        return None
    given = dict(zip(("x", "k", "by"), call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    repeated = len(given) < len(call.args) + len(call.keywords)
    if getattr(given.get("bs"), "value", None) == "cr":  # mgcv's name for this spline
        del given["bs"]
    if repeated or "x" not in given or given.keys() - {"x", "k", "by"}:
        raise ValueError(
            f"Cannot read {code!r}. A smooth is written s(x, k=10, by=None), and is always a "
            "cubic spline in one predictor, as mgcv's bs='cr'. For a cyclic spline write "
            "cc(x, df=5, constraints='center'), and for a random effect (1 | g)."
        )
    return given


def _knots(node: ast.expr | None, code: str, scope: Scope) -> int:
    """Return k, which is a number or the name of one."""
    if node is None:
        return _DEFAULT_KNOTS
    k = scope.keep(node.id, False) if isinstance(node, ast.Name) else getattr(node, "value", None)
    if not isinstance(k, Integral) or int(k) < _FEWEST_KNOTS:
        raise ValueError(
            f"In {code!r}, k is the number of knots, and must be a whole number from "
            f"{_FEWEST_KNOTS} up. A smooth has one predictor: for two, write s(x) + s(z)."
        )
    return int(k)


def _factor(node: ast.expr | None, codes: list[str]) -> str | None:
    """Return the code for by=, or the formula's own spelling of that factor, such as C(g, Sum)."""
    if node is None or (code := ast.unparse(node)) == "None":
        return None
    name = syntax.quoted(syntax.unquote(code))
    declared = re.compile(rf"(C|factor|as\.factor|relevel)\({re.escape(name)}[,)]")
    same = [each for each in codes if declared.match(each)] + [name] * (name in codes)
    return same[0] if same else code


class _WithSplines(Design):
    """The design with the splines. These span the lines too, so it cannot be orthonormalised."""

    def _choose_basis(self, table: Table, rotate: bool, without: tuple[str, ...]) -> None:
        """Leave the basis to `SmoothFormula.learn`."""


class SmoothFormula:
    """The right side of a formula that has smooths.

    Attributes
    ----------
    calls : list of SmoothCall
    linear : Design
        The other terms, and each smooth's line.
    whole : Design
        The same columns, followed by those of the splines.
    lines : list of patsy.Term
        The terms that stand for the smooths' lines.
    """

    def __init__(
        self, text: str, scope: Scope, others: operators.Terms, calls: list[SmoothCall]
    ) -> None:
        self.calls, labels, lines = calls, dict[str, str](), []
        written = {code.replace(" ", ""): code for term in others.codes for code in term}
        for call in calls:
            # A predictor that the formula also uses by itself is the smooth's line.
            name = f"s({call.x})"
            line = written.get(call.x.replace(" ", ""), centred := f"_line({call.x}, {name!r})")
            labels |= {centred: f"{name}.slope", call.spline: f"{call.label}.knot"}
            lines.append(call.within(line))
        terms = list(others.codes)
        for term in [[call.by] for call in calls if call.by is not None] + lines:
            if set(term) not in map(set, terms):
                terms.append(term)
        self.linear = Design(text, scope, "the formula", others._replace(codes=terms))
        terms = terms + [call.within(call.spline) for call in calls]
        self.whole = _WithSplines(text, scope, "the formula", operators.Terms(terms, []))
        for design in (self.linear, self.whole):
            for code in labels.keys() & design.factors.keys():
                design.factors[code].label = labels[code]
        # A plot takes its first predictor for the horizontal axis.
        smoothed = [name for call in calls for name in self.whole.factors[call.spline].columns]
        self.whole.columns = list(dict.fromkeys(smoothed + self.whole.columns))
        self.lines = [patsy.Term([self.linear.factors[code] for code in term]) for term in lines]

    @classmethod
    def parse(cls, text: str, scope: Scope) -> "SmoothFormula | None":
        """Read a right side; return None if it has no smooth, or if s is the caller's function."""
        if scope.defines("s") or not _CALL.search(text):
            return None
        terms = read_terms(text, scope)
        found = {c: _arguments(c, text, scope) for term in terms.codes for c in term}
        plain = [code for code, arguments in found.items() if arguments is None]
        others, calls = [], list[SmoothCall]()
        for term in terms.codes:
            if all(code in plain for code in term):
                others.append(term)
                continue
            if len(term) > 1 or (given := found[term[0]]) is None:
                raise ValueError(
                    f"In {text!r}, a smooth is part of the interaction {':'.join(term)}. For a "
                    "curve in each level of a factor g, write s(x, by=g). In other interactions, "
                    "use a spline of fixed size: cr(x, df=4, constraints='center')."
                )
            k, by = _knots(given.get("k"), term[0], scope), _factor(given.get("by"), plain)
            x = ast.unparse(given["x"])
            levels = "" if by is None else f":{ast.unparse(given['by'])}"
            call = SmoothCall(f"s({x}){levels}", x, k, by)
            if call.label in [each.label for each in calls]:
                raise ValueError(f"In {text!r}, the smooth {call.label} is there twice.")
            calls.append(call)
        return cls(text, scope, terms._replace(codes=others), calls) if calls else None

    def _found(self, code: str) -> patsy.FactorInfo:
        return self.whole.info.factor_infos[self.whole.factors[code]]

    def knots(self, call: SmoothCall) -> Array:
        """Return the places of a smooth's knots."""
        transforms = self._found(call.spline).state["transforms"].values()
        return next(each.knots for each in transforms if hasattr(each, "knots"))

    def _levels(self, call: SmoothCall) -> list[str]:
        """Return what follows the label in the name of each of a smooth's curves."""
        if call.by is None:
            return [""]
        return [f"[{level}]" for level in self._found(call.by).categories]

    def size(self, call: SmoothCall) -> int:
        """Return the number of a smooth's coefficients, without the intercepts."""
        return len(self._levels(call)) * (call.k - 1)

    def curves(self) -> list[tuple[str, SmoothCall, slice]]:
        """Return the name of each curve, its smooth, and its columns in the `whole` design."""
        curves, first = [], len(self.linear.names)
        for call in self.calls:
            for level in self._levels(call):
                curves.append((call.label + level, call, slice(first, first := first + call.k)))
        return curves

    def learn(self, table: Table) -> None:
        """Learn both designs, and refuse smooths that these rows cannot determine."""
        self.whole.learn(table)
        self._check_size()
        self._code_levels_apart()
        self.linear.learn(table)
        basis = self.linear.basis
        if not basis.spans_constant:
            raise ValueError(
                f"A smooth needs an intercept, and {self.linear.text!r} has none. Remove the 0 "
                "or the -1."
            )
        identity = np.eye(len(self.whole.names) - len(self.linear.names))
        self.whole.basis = Basis(
            block_diag(basis.matrix, identity),
            block_diag(basis.inverse, identity),
            np.append(basis.constant, 0 * identity[0]),
            basis.delicate,
        )

    def _code_levels_apart(self) -> None:
        """Give each level its own columns of the spline, whatever contrasts its factor has."""
        for term, call in zip(self.whole.terms[-len(self.calls) :], self.calls, strict=True):
            (coding,) = self.whole.info.term_codings[term]
            for factor, contrasts in coding.contrast_matrices.items():
                levels = self._levels(call)
                if contrasts.matrix.shape[1] != len(levels):
                    raise ValueError(
                        f"{call.label} has a curve for each level, so its factor cannot have a "
                        "matrix of contrasts. Name them instead, as in C(g, Sum)."
                    )
                coding.contrast_matrices[factor] = patsy.ContrastMatrix(np.eye(len(levels)), levels)

    def _check_size(self) -> None:
        counts = []
        for call in self.calls:
            if call.by is not None and self._found(call.by).type != "categorical":
                raise ValueError(
                    f"by= needs a factor, and {call.by} holds numbers. If they are levels, write "
                    f"C({call.by}), here and in any other term."
                )
            counts.append(len(self._levels(call)))
        knots = sum(count * call.k for count, call in zip(counts, self.calls, strict=True))
        if sum(counts) > _MOST_CURVES or knots > _MOST_KNOTS:
            raise ValueError(
                f"The smooths have {sum(counts):,} curves with {knots:,} knots in all, and the "
                f"limits are {_MOST_CURVES} and {_MOST_KNOTS}. Lower k. For many subjects, fit one "
                "curve and add random effects, as in s(x) + (x | subject)."
            )
