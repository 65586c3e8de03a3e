"""The parameters that a user names in `start`, and the expressions that use them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import listing, suggestion, warn
from .._formula import syntax
from .._formula.curves.catalogue import CURVES
from .._formula.data.table import Source, Table
from .._formula.expressions.derivatives import CompiledRule
from .._formula.expressions.expression import (
    Expression,
    Level,
    calls_curve,
    curve_parameters,
)
from .._formula.expressions.supplied import FunctionRaisedError
from .._formula.expressions.tree import branches
from .._formula.linear.basis import find_basis
from .._formula.linear.design import Design, refuse_not_finite
from .._formula.scope import Scope
from .._structures.row_functions import Composite, Linear, Parameter, RowFunction, TheMean
from .._typing import Array, Index
from .layout import Layout, start_value

#: The terms of a sum like a + b*t get an orthonormal basis if one of them differs from a
#: combination of the others by less than this share. A trial curve then converges for origins of t
#: up to 1e9, against 1e6 without a basis; 1e-6 or 0.1 does as well.
_NEARLY_COLLINEAR = 1e-3
#: The most rows on which a user's function is checked for mixing rows. Three trial functions that
#: do so are always caught with 5 rows or more, but not with 2.
_TRIED_ROWS = 40
_NLME_FIXED = (
    " Here it holds parameters at values, as in fixed={'K': 0.06}. For nlme's fixed=, give the "
    "covariates of a nonlinear parameter as param_formulas={'Vm': '~ state'}; a parameter "
    "without covariates needs no entry."
)


def as_dict(keyword: str, value: Any) -> dict[str, Any]:
    """Return an argument that must map parameter names to something."""
    if value is None:
        return {}
    if not hasattr(value, "items") or not all(isinstance(key, str) for key in dict(value)):
        advice = _NLME_FIXED if keyword == "fixed" and isinstance(value, str) else ""
        raise ValueError(
            f"{keyword} must be a dict with parameter names as keys, not {value!r}.{advice}"
        )
    return dict(value.items())


def _in_order(name: str, starts: Mapping[str, Any], columns: list[str]) -> list[Any]:
    """Return the labelled starts of a parameter's formula in the order of its columns."""
    given = {str(label).removeprefix(f"{name}."): value for label, value in starts.items()}
    if given.keys() == set(columns):
        return [given[column] for column in columns]
    # The levels of a factor name its columns too, as "treated" does state[treated].
    levels = [column.partition("[")[2].removesuffix("]") for column in columns]
    if given.keys() == set(levels):
        return [given[level] for level in levels]
    raise ValueError(
        f"The starts for {name!r} are labelled {listing(starts)}, but its coefficients are "
        f"{listing(columns)}. Use those labels, or give a list in that order."
    )


def _column(table: Table, name: str | Level) -> Array:
    if isinstance(name, Level):
        return (np.asarray(table.columns[name.column], dtype=object) == name.level).astype(float)
    return table.numbers(name)


def _typical_start(start: Any) -> float:
    """Return a start, or that of the first coefficient of a formula, or else 1."""
    first = np.ravel(list(start.values()) if isinstance(start, Mapping) else start)[:1].tolist()
    return float(first[0]) if first and isinstance(first[0], int | float) else 1.0


def _levels(table: Table, name: str) -> list[Any]:
    return table.codes([name])[1].tolist()


def evaluate_left(response: Expression, table: Table) -> Array:
    """Evaluate a response, which is NaN where a column that it reads is missing."""
    columns = {name: table.numbers(name) for name in response.names}
    values = response.evaluate(columns) * np.ones(len(table))
    if not np.isfinite(values).all():
        absent = np.isnan(list(columns.values())).any(axis=0)
        refuse_not_finite(table, response.text, np.where(absent, 0, values))
    return values


def warn_of_unused_gaps(expression: Expression, source: Source, subset: Any) -> None:
    """Warn if rows are dropped for a gap in the branch of an ifelse that they do not take."""
    if all(branch[0] != "ifelse" for branch in branches(expression.tree)):
        return
    read = {name: getattr(name, "column", name) for name in expression.names}
    read = {name: column for name, column in read.items() if column in source}
    factors = [name.column for name in read if isinstance(name, Level)]
    table = source.table(factors, list(read.values()), subset=subset)
    values = {name: _column(table, name) for name in read}
    # Whatever the parameters are, a gap that is used gives NaN.
    present = ~np.isnan(expression.evaluate(dict.fromkeys(expression.names, np.ones(1)) | values))
    for name, column in values.items():
        if (lost := np.isnan(column) & present).any():
            warn(
                f"{lost.sum()} of the rows, such as {table.row(np.argmax(lost))}, are dropped "
                f"because {name!r} is missing, although {expression.text!r} does not use it "
                "there. An expression needs all its columns. To keep those rows, fill the gaps "
                "with any number."
            )


class Formula:
    """An expression, with its names sorted into parameters, columns and the mean."""

    def __init__(self, text: str, named: "Named", scope: Scope, scale: bool, log: bool) -> None:
        columns = scope.source.names
        means = ["mu"] if scale and "mu" not in named.start else []
        if scale and "mu_group" not in [*named.start, *columns]:
            means.append("mu_group")
        advice = "If it is a parameter, give it in start=."
        text, known = syntax.check_text("An expression", text), (*columns, *named.start, *means)
        self.expression = Expression(text, known, advice, levels=True, functions=scope.functions)
        for supplied in self.expression.supplied:
            scope.keep_function(supplied)
        used = self.expression.names
        self.parameters = [name for name in named.start if name in used]
        self.inputs = self.parameters + [name for name in means if name in used]
        self._read = [name for name in used if name not in self.inputs]
        self.columns = [name.column if isinstance(name, Level) else name for name in self._read]
        #: The columns that it compares with a level.
        self.compared = {name.column for name in self._read if isinstance(name, Level)}
        for name in set(self.inputs).intersection(columns):
            meaning = "a parameter in start" if name in named.start else "the mean"
            raise ValueError(
                f"In {text!r}, {name!r} is both a column and {meaning}. Rename one of them. If "
                "the formula is meant to be linear, leave start= out."
            )
        unknown = tuple(k for k, name in enumerate(self.parameters) if named.start[name] is None)
        self.rule = CompiledRule.of(
            self.expression, tuple(self.inputs), tuple(self._read), log, unknown
        )
        self._named = named
        named.formulas.append(self)

    def function(self, table: Table) -> RowFunction:
        """Return the expression as a function of θ on these rows."""
        inputs = [self._named.function(name, table) for name in self.parameters]
        inputs += [TheMean() for _ in self.inputs[len(inputs) :]]
        return Composite(self.rule, tuple(inputs), self._columns(table))

    def _columns(self, table: Table) -> tuple[Array, ...]:
        for name in self.compared:
            if name in self._named.levels:
                table.level_codes(name, self._named.levels[name])
        return tuple(_column(table, name)[None, None] for name in self._read)

    def bases(self, table: Table, barred: Collection[str]) -> Iterator[dict[str, Any]]:
        """Yield a basis for each sum whose terms are nearly collinear, as a + b*t in Unix time."""
        with np.errstate(all="ignore"):
            designs = self.rule.designs(self._columns(table))
        for factors in designs:
            terms = {self.inputs[k]: x[0, 0] * np.ones(len(table)) for k, x in factors.items()}
            names = [name for name in self.parameters if name in terms and name not in barred]
            design = np.array([terms[name] for name in names])
            if 1 < len(names) <= len(table) and np.isfinite(design).all():
                apart = np.abs(np.diag(np.linalg.qr(design.T, mode="r")))
                sizes = np.linalg.norm(design, axis=1)
                if (apart < _NEARLY_COLLINEAR * sizes).any():
                    try:
                        basis = find_basis(design, names, "the expression")
                    except ValueError:  # exactly collinear terms are left for the fit to explain
                        continue
                    yield {"names": names, "matrix": basis.matrix, "inverse": basis.inverse}

    def _try_functions(self, table: Table) -> None:
        """Refuse a user's function that gives the wrong shape or mixes rows.

        The parameters are made to differ between the rows, as they do in a batch of fits.
        """
        rows = np.linspace(0, len(table) - 1, min(len(table), _TRIED_ROWS)).astype(int)
        columns = {name: _column(table, name)[rows] for name in self._read}
        starts = {name: _typical_start(self._named.start.get(name)) for name in self.inputs}
        shares = np.random.default_rng(0).uniform(size=(len(starts), len(rows)))
        # They vary on one side of the start, then on the other, in case it lies on a bound.
        for spread in (0.2, -0.2, 0.0):
            values = {
                name: start * (1 - spread * share) if start else spread * share
                for (name, start), share in zip(starts.items(), shares, strict=True)
            }
            # These values may be out of its range. If the start is too, the fit will say so.
            with suppress(FunctionRaisedError):
                if np.isfinite(self.expression.evaluate(columns | values, checked=True)).any():
                    return

    def check(self, table: Table) -> None:
        """Refuse a level that no row has, and warn of a column that hides a curve's parameter."""
        if self.expression.supplied:
            self._try_functions(table)
        for head, *arguments in branches(self.expression.tree):
            names = CURVES[head].parameters if head in CURVES else ()
            for name, argument in zip(names[::-1], arguments[::-1], strict=False):
                if argument == ("name", name) and name in self.columns:
                    warn(
                        f"In {self.expression.text!r}, {name!r} is a column of the data, so its "
                        "values are used and it is not estimated. To estimate it, call the "
                        "parameter something else; if the column is meant, rename the column."
                    )
        for name in self._read:
            if isinstance(name, Level) and not _column(table, name).any():
                levels = _levels(table, name.column)
                raise ValueError(
                    f"In {self.expression.text!r}, no row has the level {name.level!r} of "
                    f"{name.column!r}. {suggestion(name.level, levels)}"
                )

    def crossed(self) -> set[frozenset[str]]:
        """Return the pairs of inputs whose second derivative is not zero.

        An input that moves a corner is paired with itself, since the mean is not linear in it.
        """
        pairs = [*self.rule.form.second, *((k,) for each in self.rule.switches for k in each.used)]
        return {frozenset(self.inputs[k] for k in pair) for pair in pairs}

    def having(self, quality: str) -> list[str]:
        """Return the parameters to which it is "proportional", or which are "additive"."""
        flags = self.rule.form.qualities[quality]
        return [name for name, flag in zip(self.parameters, flags, strict=False) if flag]


class Named:
    """The nonlinear parameters, each a single number or a linear formula of its own.

    They are the names in `start`. If one of the expressions in `means` calls a named curve, all of
    its names that are not columns are parameters too, and those come first.
    """

    def __init__(
        self,
        start: Mapping[str, Any],
        formulas: Mapping[str, Any],
        scope: Scope,
        means: Sequence[Any] = (),
    ) -> None:
        texts, known = filter(calls_curve, means), (tuple(scope.source.names), tuple(start))
        own = (name for text in texts for name in curve_parameters(text, *known, scope.functions))
        self.start = start = {**dict.fromkeys(own), **start}
        self.formulas: list[Formula] = []
        self.designs: dict[str, Design] = {}
        self.at: dict[str, Index] = {}
        #: The levels in the fit of each column that an expression compares with one.
        self.levels: Mapping[str, list[Any]] = {}
        self._bases: Sequence[Mapping[str, Any]] = ()
        #: For each parameter in a basis, the positions and weights of its working coordinates.
        self._mixed: dict[str, tuple[Index, Array]] = {}
        for name, text in formulas.items():
            if name not in start:
                raise ValueError(
                    f"param_formulas names {name!r}, which is not in start. "
                    f"{suggestion(name, start)}"
                )
            terms = syntax.right_side(f"param_formulas[{name!r}]", text)
            self.designs[name] = Design(terms, scope, f"the formula for {name}")

    def is_expression(self, text: str) -> bool:
        """Tell whether the right side of a formula is arithmetic, and not a list of terms."""
        return calls_curve(text) or bool(syntax.mentioned(text, self.start))

    def learn(self, table: Table, bounded: Collection[str] = ()) -> dict[str, Any]:
        """Check the expressions against the data; return what a recipe must keep of them."""
        bases, barred, self.levels = [], {*bounded, *self.designs}, {}
        for formula in self.formulas:
            formula.check(table)
            for basis in formula.bases(table, barred):
                bases.append(basis)
                barred.update(basis["names"])
        levels = {name: _levels(table, name) for f in self.formulas for name in sorted(f.compared)}
        found = {"expression bases": bases, "expression levels": levels}
        return {key: value for key, value in found.items() if value}

    def begin(self, learnt: Mapping[str, Any]) -> None:
        """Forget any earlier layout, and take up what `learn` returned."""
        self.at.clear()
        self._mixed.clear()
        self._bases = learnt.get("expression bases", ())
        self.levels = learnt.get("expression levels", {})

    def function(self, name: str, table: Table) -> RowFunction:
        """Return one parameter as a function of θ on these rows."""
        if name in self.designs:
            return Linear(self.at[name], self.designs[name].matrix(table))
        if name in self._mixed:
            at, shares = self._mixed[name]
            return Linear(at, shares[None, :, None, None].repeat(len(table), axis=3))
        return Parameter(self.at[name][0])

    def linear(self, means: Sequence[Formula]) -> list[str]:
        """Choose parameters in which the means are jointly linear, first those with no start."""
        crossed = set().union(*(formula.crossed() for formula in means))
        used = [name for name in self.start if any(name in f.parameters for f in means)]
        chosen: list[str] = []
        for name in sorted(used, key=lambda name: self.start[name] is not None):
            if not any(frozenset((name, other)) in crossed for other in [name, *chosen]):
                chosen.append(name)
        return chosen

    def add(self, layout: Layout, name: str, block: str, role: str = "nonlinear") -> Index:
        """Add a parameter whose `role` is "linear", "variance" or "nonlinear"."""
        value, design = self.start[name], self.designs.get(name)
        if design is not None:
            at, shares = layout.add_design(design, f"{name}.", block), design.basis.constant
        else:
            at, shares = layout.add([name], block), np.ones(1)
            if role == "variance" and (value is None or start_value(name, value) > 0):
                layout.kinds[-1], layout.lower[-1] = "positive", 0.0
        if design is not None and isinstance(value, Mapping):
            value = _in_order(name, value, design.names)
        if design is not None and np.shape(value) == (len(at),):
            start = design.basis.inverse @ [start_value(name, each) for each in value]
        elif value is None:
            start = shares * {"linear": np.nan, "variance": 1.0, "nonlinear": 0.0}[role]
        else:
            start = shares * start_value(name, value)
        layout.given[at[0] :] = start.tolist()
        if role == "linear":
            layout.linear += at
        elif role == "nonlinear":
            layout.nonlinear.append((at, shares, value is None))
        self.at[name] = at
        return at

    def _rotate(self, layout: Layout, names: list[str], matrix: Array, inverse: Array) -> None:
        """Give some parameters a basis, if their starts are all found in the same way."""
        at = tuple(self.at[name][0] for name in names)
        ways = [searched for own, _, searched in layout.nonlinear if own[0] in at]
        if set(at) <= set(layout.linear) or (len(ways) == len(at) and len(set(ways)) == 1):
            layout.add_basis(at, matrix, inverse)
            start = inverse @ [layout.given[position] for position in at]
            for name, position, shares, value in zip(names, at, matrix, start, strict=True):
                self._mixed[name], layout.given[position] = (at, shares), value

    def finish(self, layout: Layout) -> None:
        """Pass on the bases, and the starts that belong to no expression."""
        for basis in self._bases:
            self._rotate(layout, **basis)
        layout.set_starts({k: v for k, v in self.start.items() if k not in self.at})
        for name in self.designs.keys() - self.at.keys():
            raise ValueError(f"param_formulas names {name!r}, which no expression uses.")
