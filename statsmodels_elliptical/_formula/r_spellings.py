"""R's spellings in a formula. Some are made to work, and the rest get advice on what to write."""

import ast
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._errors import listing
from .._typing import Array
from . import syntax

#: The highest degree of ``poly``. On 100 even points its recurrence keeps the columns orthogonal to
#: 4e-15 at this degree, to 2e-9 at 60, and only to 0.06 at 80.
_MAX_DEGREE = 30
_LEVELS = "write C(x) for a factor"
_VARIANCE = (
    "nlme's variance functions are models for the scale here. For varIdent write scale='~ C(g)', "
    "for varExp scale='~ x', and for varPower scale='s*mu^k' with start={'s': 1, 'k': 1}, where k "
    "is twice nlme's power."
)
VARIANCE_ADVICE = dict.fromkeys(
    ["varIdent", "varExp", "varPower", "varConstPower", "varFixed", "varComb"], _VARIANCE
)
_SPLINE = "For a natural spline write cr(x, df=4, constraints='center'), and for a smooth s(x)."
SMOOTH_ADVICE = (
    "A smooth s(x) can only be a term by itself, in the linear formula of a regression's mean. "
    "Elsewhere use a spline of fixed size, cr(x, df=4, constraints='center'), in a formula that "
    "begins with ~, such as that of scale= or param_formulas=."
)
#: What to write for R's functions that have no counterpart of the same name.
ADVICE = {
    "Surv": "Surv(...) must be the whole left side of the formula, as in 'Surv(time, event) ~ x'.",
    "strata": "For survreg's strata(g), one scale in each level, write scale='~ C(g)'.",
    "cluster": "For cluster(g) use fit(cov_type='cluster', cov_kwds={'groups': 'g'}).",
    "frailty": "For frailty(g) add the random term (1 | g).",
    "diag": "For uncorrelated random effects write (x || group).",
    "cbind": "For several responses write y1 + y2.",
    "offset": "Subtract an offset on the left, as in 'I(y - z) ~ x'. For a log-symmetric model, "
    "divide by the exposure: 'I(y / exposure) ~ x'.",
    "Error": "For aov's Error(block/plot), add the random term (1 | block/plot).",
    **dict.fromkeys(["interaction", "paste"], "For a factor of all combinations write C(a):C(b)."),
    "droplevels": "Write the factor alone: levels that no fitted row has are left out anyway.",
    **dict.fromkeys(["ceiling", "floor"], "Write np.ceil(x) or np.floor(x)."),
    "rank": "Write x.rank().",
    "factor": "Here it takes only a column and levels=. For an ordered factor write C(x, Poly), "
    "for sum contrasts C(x, Sum), and to rename levels, change the column first.",
    "relevel": "Here it takes a factor and ref=, which is a level or its position from 1.",
    "ordered": "For the polynomial contrasts of an ordered factor write C(x, Poly).",
    "cut": "Write pd.cut(x, [0, 10, 20]), with pandas imported as pd.",
    "lag": "For the value in the row before, write x.shift(1).",
    "scale": "Write standardize(x, ddof=1), or center(x).",
    "mean": "Write x.mean(), or center(x) for x less its mean.",
    "median": "Write x.median().",
    "sd": "Write x.std().",
    "c": f"Write a list as [1, 2], and {_LEVELS}, with a capital.",
    "as_numeric": "Write x.astype(float) for numbers or truth values, and f.cat.codes for the "
    "codes of a category.",
    "as_integer": "Write x.astype(int) for numbers or truth values, and f.cat.codes for the "
    "codes of a category.",
    "as_character": f"Write x.astype(str) for text, or {_LEVELS}.",
    **dict.fromkeys(["ns", "rcs", "pspline"], _SPLINE),
    "s": SMOOTH_ADVICE,
    **dict.fromkeys(
        ["us", "cs", "ar1", "toep"],
        "Give the correlation by keyword, as in groups='subject', "
        "correlation=Unstructured('visit').",
    ),
}
#: R's operators, as patterns, and what to write for each.
_OPERATORS = {
    r"\w\s*:\s*:\s*\w": "Write a function without the name of its package.",
    r"%\s*in\s*%": "For %in% write f.isin(['a', 'b']), and for nesting write a/b.",
    r"%\s*/\s*%|%\s*%": "For %/% write I(x // 2), and for %% write I(x % 2).",
    r"\w\s*\$\s*\w": "Name a column by itself, as x, not as d$x.",
    r"!(?!=)": "For 'not', write ~ inside I(), as in I(~(x > 2)).",
    r"&\s*&": "For 'and', write & between brackets, as in I((x > 1) & (x < 3)).",
    r"`": 'Quote a name as Q("body mass"), not with backticks.',
    r"\)\s*\^": "For all interactions up to an order write (a + b)**2, and for a power I(x**2).",
    r"\^": "For a power write I(x**2).",
    r"(?<![\w.)\]])\.(?![\w.])": "The dot stands for all other columns only in the formula of "
    "a linear mean. List the columns here.",
    r"(^|[^\w\s])\s*\(.*\)\s*\.\w": "Put a term that begins with a bracket inside I(), as in "
    "I((t - t.min()).dt.days).",
}
_DOT = re.compile(rf"{syntax.QUOTED}|(?<![\w.)\]])(\.)(?![\w.])")


class Polynomial:
    """R's ``poly``: polynomials that are orthonormal on the fitted rows, or raw powers.

    They follow the three-term recurrence, whose coefficients are kept for new rows.
    """

    def __init__(self) -> None:
        self.centres: list[float] = []
        self.norms: list[float] = []

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, dtype=float)
        if (
            np.ndim(degree)
            or degree != int(degree)
            or not 1 <= degree < min(len(np.unique(x)), _MAX_DEGREE + 1)
        ):
            raise ValueError(
                f"poly takes one column and a whole degree, at most {_MAX_DEGREE} and below the "
                "number of its distinct values"
            )
        self.norms = [np.sqrt(len(x))]
        before, now = np.zeros(len(x)), np.ones(len(x)) / self.norms[0]
        for _ in range(int(degree)):
            self.centres.append(float(x @ now**2))
            after = (x - self.centres[-1]) * now - self.norms[-1] * before
            self.norms.append(float(np.linalg.norm(after)))
            before, now = now, after / self.norms[-1]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.ones(len(x)) / self.norms[0]]
        for centre, last, norm in zip(self.centres, self.norms, self.norms[1:], strict=False):
            columns.append(((x - centre) * columns[-1] - last * columns[-2]) / norm)
        return np.column_stack(columns[2:])


class _Relevel(patsy.Treatment):
    """R's ``relevel``: the reference is a level's label, or its position counted from 1."""

    def __init__(self, ref: Any) -> None:
        super().__init__()
        self.ref = ref

    def _level(self, levels: list[Any]) -> Any:
        labels = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
        if self.ref in labels:
            return levels[labels.index(self.ref)]
        if self.ref in range(1, len(levels) + 1):
            return levels[int(self.ref) - 1]
        raise patsy.PatsyError(
            f"relevel's ref must be one of the levels {listing(labels)}, in quotes, or a "
            f"position from 1 to {len(levels)}, not {self.ref!r}"
        )

    def code_without_intercept(self, levels: list[Any]) -> patsy.ContrastMatrix:
        return patsy.Treatment(self._level(levels)).code_without_intercept(levels)


#: R's names that work as they do there, with an underscore for a dot.
PROVIDED: dict[str, Any] = {
    "poly": patsy.stateful_transform(Polynomial),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "is_na": pd.isna,
    "_Relevel": _Relevel,
    "TRUE": True,
    "FALSE": False,
}


def spelt(code: str) -> str:
    """Join R's ``as.factor`` and its like with an underscore, since Python reserves ``as``."""
    if "." not in code:
        return code
    pattern = rf"{syntax.QUOTED}|(?<![\w.])(as|is)\s*\.\s*(?=\w+\s*\()"
    return re.sub(pattern, lambda match: f"{match[1]}_" if match[1] else match[0], code)


def curve_advice(text: str) -> str:
    """Return our spelling of a curve of drc's in the text, if it has one."""
    if not re.search(r"\bLL\s*\.\s*[2-5]\b", text):
        return ""
    return (
        "For drc's LL.4 write LL4(dose, slope, lower, upper, ed50), and for LL.5 write LL5. For "
        "LL.3 put 0 in place of lower, and for LL.2 also 1 in place of upper."
    )


def advice(text: str) -> str:
    """Return our spelling of an operator of R's in the text, if it has one."""
    bare = re.sub(syntax.QUOTED, "''", text)
    found = (said for pattern, said in _OPERATORS.items() if re.search(pattern, bare))
    return curve_advice(bare) or next(found, "")


def argument_advice(keyword: str, text: str, otherwise: str) -> str:
    """Return what to write for an argument that holds R code in place of a column's name."""
    if (call := text.partition("(")[0].strip()) in VARIANCE_ADVICE:
        return VARIANCE_ADVICE[call]
    if "~" in text or "|" in text:
        return (
            f"{keyword} takes the name of a column, not a formula. For nlme's form = ~ time | g, "
            "write correlation=AR1('time') and groups='g'."
        )
    if re.search(r"[*/^(]", text):
        return f"{otherwise} It takes a name or an array, so compute an expression first."
    return otherwise


def _call(name: str, *arguments: ast.expr, keywords: Iterable[ast.keyword] = ()) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), list(keywords))


def translated(node: ast.Call, is_defined: Callable[[str], bool]) -> ast.expr:
    """Return a call of R's in patsy's terms, unless the user has a function of that name."""
    for keyword in node.keywords:
        match keyword.value:
            case ast.Name("T" | "F" as name) if keyword.arg in ("raw", "center", "scale"):
                keyword.value = ast.Constant(name == "T")
    if not isinstance(node.func, ast.Name) or is_defined(node.func.id):
        return node
    match node.func.id, [*node.args, *node.keywords]:
        case "factor" | "as_factor", [ast.expr() as x]:
            return _call("C", x)
        case "factor", [ast.expr() as x, ast.keyword("levels", levels) | (ast.expr() as levels)]:
            return _call("C", x, keywords=[ast.keyword("levels", levels)])
        case "relevel", [ast.expr() as x, ast.keyword("ref", ref) | (ast.expr() as ref)]:
            match translated(x, is_defined) if isinstance(x, ast.Call) else x:
                case ast.Call(ast.Name("C"), [column], keywords):
                    return _call("C", column, _call("_Relevel", ref), keywords=keywords)
            return _call("C", x, _call("_Relevel", ref))
        case "scale", [ast.expr() as x]:
            return _call("standardize", x, keywords=[ast.keyword("ddof", ast.Constant(1))])
        case "log", [ast.expr() as x, ast.keyword("base", base) | (ast.expr() as base)]:
            return ast.BinOp(_call("log", x), ast.Div(), _call("log", base))
        case "c", _ if all(isinstance(item, ast.Constant | ast.UnaryOp) for item in node.args):
            return ast.List(node.args)
    return node


def _expand_dot(formula: str, columns: Iterable[Any], taken: Collection[Any]) -> str:
    """Write out the dot as the columns that are not responses, groups or among `taken`."""
    parts = syntax.split(formula, "~") if "." in formula else []
    if len(parts) != 2 or not any(match[1] for match in _DOT.finditer(parts[1])):
        return formula
    left, right = parts
    groups = {name for term in syntax.split_random(right)[1] for name in term.factors}
    names = [name for name in columns if name not in taken and name not in groups]
    if odd := [name for name in names if not isinstance(name, str)]:
        raise ValueError(f"The dot needs columns with names, but one is called {odd[0]!r}.")
    responses = syntax.mentioned(left, names)
    terms = " + ".join(syntax.quoted(name) for name in names if name not in responses)
    if not terms:
        raise ValueError(f"In {formula!r}, no column is left for the dot to stand for.")
    terms = terms if right == "." else f"({terms})"
    return f"{left} ~ {_DOT.sub(lambda match: terms if match[1] else match[0], right)}"


def with_dot_expanded(options: dict[str, Any], columns: Iterable[Any]) -> dict[str, Any]:
    """Write out a dot in the formula, passing over the columns that the options give a role."""
    if not isinstance(options.get("formula"), str) or options.get("bare_names"):
        return options
    taken = [options.get("weights"), options.get("known_var"), *options.get("groups", ())]
    taken += [*options.get("error_var", {}).values(), *options.get("error_sd", {}).values()]
    taken += [entry[-1] for entry in options.get("error_cov", ())]
    return options | {"formula": _expand_dot(options["formula"], columns, taken)}
