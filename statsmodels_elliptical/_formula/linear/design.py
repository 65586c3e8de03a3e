"""Design matrices from patsy, in a form that can be saved and reused on new rows."""

import math
import re
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._errors import warn
from ..._typing import Array
from .. import r_spellings, syntax
from ..data.table import Source, Table
from ..scope import Scope
from . import operators, size
from .basis import Basis, find_basis
from .factors import Factor

_KEEP_NAN = patsy.NAAction(NA_types=[])
_NOT_FINITE = "Check the argument of any log, root or division, or remove such rows."
#: What to say after each of these words in an error of patsy's.
_REMEDIES = {
    "does not match any of the expected levels": "Predict only for levels that were in the fit.",
    "truth value of a Series": "Row by row, write maximum(x, 0) for max, ifelse(x > 0, a, b) for "
    "a choice, and (x > 1) & (x < 3) for two conditions.",
    "specified level": "Write a level as it is in the data: Treatment(2) for the number 2.",
    "does not support item assignment": "For a logarithm to a base, write log(x, 10).",
    "multiple values for argument 'degree'": "Give each column its own poly(x, 2).",
    "MemoryError": "If it makes a column for each subject or group, write a random effect, as "
    "in (1 | subject).",
    "not currently supported": "Define a function outside the formula, or compute a column first.",
}


@contextmanager
def _explained(text: str, table: Table, columns: list[str]) -> Iterator[None]:
    """Turn patsy's errors into ValueErrors that give the likely cause."""
    try:
        with np.errstate(all="ignore"):
            yield
    except patsy.PatsyError as error:
        for name in columns:
            table.refuse_numbers_as_text(name)
        remedy = next((f" {said}" for sign, said in _REMEDIES.items() if sign in error.message), "")
        cause = error.message.removeprefix("Error evaluating factor: ").rstrip(".")
        raise ValueError(f"Cannot evaluate {text!r}: {cause}.{remedy}") from None


def response_factors(left: str, scope: Scope) -> list[Factor]:
    """Read the left side of a linear formula, where + separates responses."""
    hint = syntax.quoting_hint(left, scope.source.names)
    if left in scope.source.names and hint:
        raise ValueError(f"Cannot read {left!r}. {hint}")
    parts = syntax.split(left, "+")
    if any(part.replace(".", "").isdigit() for part in parts):
        raise ValueError(f"On the left, + separates responses. For a sum write I({left}).")
    if rows := len(scope.source.frame):  # a saved model is rebuilt without rows
        size.refuse_many_responses(len(parts), rows)
    factors = [Factor(part, left, scope) for part in parts]
    if len(set(factors)) < len(factors):
        raise ValueError(f"A response is repeated in {left!r}.")
    return factors


def evaluate_response(factor: Factor, table: Table, open_ends: bool = False) -> Array:
    """Evaluate one response, which is NaN where a column that it reads is missing.

    With `open_ends` it is a limit, and may be infinite.
    """
    names = list(factor.columns)
    columns = [table.columns[name] for name in names]
    if factor.bare and open_ends and columns[0].dtype.kind == "f":
        return columns[0]
    if factor.bare:
        return table.numbers(names[0], f"The response {syntax.shown(names[0])!r}")
    with _explained(factor.label, table, names):
        values = np.asarray(factor.on(table))
    if values.shape != (len(table),) or values.dtype.kind not in "fiub":
        raise ValueError(
            f"The response {factor.label!r} must give one number for each row. For "
            "several responses write 'y1 + y2 ~ x'."
        )
    present = ~np.any([pd.isna(column) for column in columns], axis=0)
    checked = present
    if open_ends:
        infinite = [np.isinf(each) for each in [values, *columns] if each.dtype.kind == "f"]
        checked = present & ~np.any(infinite, axis=0)
    refuse_not_finite(table, factor.label, np.where(checked, values, 0))
    return np.where(present, values, np.nan)


def refuse_not_finite(table: Table, label: str, values: Array) -> None:
    """Refuse the infinities and NaN that a transformation has produced."""
    table.refuse(~np.isfinite(values), repr(label), values, _NOT_FINITE)


def read_terms(text: str, scope: Scope) -> operators.Terms:
    """Return the terms of a right-hand side, or say why it cannot be read."""
    if len(syntax.split(text, "|")) > 1:
        raise syntax.misplaced_bar(text)
    try:
        return operators.read(text)
    except (patsy.PatsyError, SyntaxError, RecursionError) as error:
        advice = syntax.quoting_hint(text, scope.source.names) or r_spellings.advice(text)
        cause = getattr(error, "message", "It is too long or too deep")
        advice = advice or (
            f"{syntax.sentence(cause)} Put arithmetic inside I(), as in I((x - 3)**2). If it "
            "is a nonlinear expression, name its parameters in start=."
        )
        raise ValueError(f"Cannot read {text!r}. {advice}") from None


class Design:
    """The right-hand side of a patsy formula.

    Parameters
    ----------
    text : str
        The terms.
    scope : Scope
        Where their names are found.
    what : str
        What to call it in an error.
    terms : Terms, optional
        The terms, if they are not just those that the text spells out.

    Attributes
    ----------
    columns : list of str
        The columns that it reads.
    info : patsy.DesignInfo
        patsy's coding of the terms; set by `learn` or `restore`.
    basis : Basis
        The working coordinates of the coefficients; set by `learn` or `restore`.
    """

    info: patsy.DesignInfo
    basis: Basis

    def __init__(
        self, text: str, scope: Scope, what: str, terms: operators.Terms | None = None
    ) -> None:
        self.text, self.what = text, what
        codes, self._slips = terms or read_terms(text, scope)
        distinct = dict.fromkeys(code for term in codes for code in term)
        self.factors = {code: Factor(code, text, scope) for code in distinct}
        self._codes = codes
        self.terms = [patsy.Term([self.factors[code] for code in term]) for term in codes]
        self.columns = list({name: 0 for f in self.factors.values() for name in f.columns})
        #: The levels of each categorical column in the fit, and whether they are ordered.
        self.levels: dict[str, tuple[list[Any], bool]] = {}

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return self.info.column_names

    def _refuse_accidental_levels(self, table: Table, factor: Factor) -> None:
        if factor.declared:
            return
        inner = factor.label[2:-1] if factor.label.startswith("I(") else factor.label
        for name in factor.columns:
            table.refuse_numbers_as_text(name, f"If these are levels, write C({inner}).")
            values = table.columns[name]
            dates = (
                isinstance(values, pd.Categorical)
                and name in table.text
                and ("date" in values.categories.inferred_type)
            )
            if factor.bare and (dates or values.dtype.kind in "mM"):
                raise ValueError(
                    f"Column {name!r} holds dates or durations. Convert it to numbers, "
                    f"or write C({factor.label}) for one level each."
                )

    def learn(self, table: Table, rotate: bool = True, without: tuple[str, ...] = ()) -> None:
        """Fix levels, knots and the basis, which leaves out the columns named in `without`."""
        for factor in self.factors.values():
            if factor.bare:
                self._refuse_accidental_levels(table, factor)
        for name in self.columns:
            if table.columns[name].dtype.kind == "f":
                table.numbers(name)  # which refuses infinities
        with _explained(self.text, table, self.columns):
            extents = {code: factor.extent(table) for code, factor in self.factors.items()}
            size.refuse_huge(self._codes, extents, len(table), self.what)
            (self.info,) = patsy.design_matrix_builders(
                [self.terms], lambda: iter([table.columns]), patsy.EvalEnvironment([]), _KEEP_NAN
            )
        for factor, found in self.info.factor_infos.items():
            found.state["levels"] = found.categories
            if found.type == "categorical" and not factor.bare and len(found.categories) > 2:
                self._refuse_accidental_levels(table, factor)
        self._refuse_overflowed_contrasts()
        columns = {name: table.columns[name] for name in self.columns}
        self.levels = {
            name: (values.categories.tolist(), bool(values.ordered))
            for name, values in columns.items()
            if isinstance(values, pd.Categorical)
        }
        self._warn_of_slips()
        self._warn_of_plain_product()
        self._choose_basis(table, rotate, without)

    def _choose_basis(self, table: Table, rotate: bool, without: tuple[str, ...]) -> None:
        raw = self.raw(table)
        try:
            self.basis = find_basis(raw, self.names, self.what, rotate)
        except ValueError as error:
            self._refuse_uncentred_spline(str(error))
            raise ValueError(f"{error}{self._empty_cell_advice(table)}") from None
        if without:
            kept = [k for k, name in enumerate(self.names) if name not in without]
            self.basis = find_basis(raw[kept], [self.names[k] for k in kept], self.what)

    def _refuse_uncentred_spline(self, cause: str) -> None:
        """Explain collinear columns, if the `cause` names a spline that holds an intercept."""
        for label in self.factors:
            uncentred = re.fullmatch(r"(cr|cc|te)\(.*\)", label) and "constraints" not in label
            if uncentred and f"{label}[0]" in cause:
                raise ValueError(
                    f"The columns of {self.what} are collinear: those of {label} add up to 1, and "
                    f"so hold an intercept. Write {label[:-1]}, constraints='center')."
                ) from None

    def _empty_cell_advice(self, table: Table) -> str:
        """Say how to write an interaction of factors that lacks some of its cells, if any does."""
        for term in self.terms:
            found = [self.info.factor_infos[factor] for factor in term.factors]
            names = [name for factor in term.factors for name in factor.columns]
            if len(names) < 2 or len(names) != len(found) or not all(f.categories for f in found):
                continue
            seen = len(
                pd.DataFrame({name: table.columns[name] for name in names}).drop_duplicates()
            )
            if seen < math.prod(len(each.categories) for each in found):
                cells = " + ':' + ".join(f"{name}.astype(str)" for name in names)
                return (
                    f" Some cells of {term.name()} have no rows. To give each of the others its "
                    f"own mean, write C({cells}) in place of that term and its main effects; "
                    "marginal_means then marks what cannot be estimated."
                )
        return ""

    def _refuse_overflowed_contrasts(self) -> None:
        subterms = (sub for coding in self.info.term_codings.values() for sub in coding)
        for factor, contrast in (
            pair for sub in subterms for pair in sub.contrast_matrices.items()
        ):
            if not np.isfinite(contrast.matrix).all():
                raise ValueError(
                    f"The contrasts of {factor.label!r} cannot be computed for its "
                    f"{len(contrast.matrix):,} levels. For a smooth trend write poly(x, 3), and "
                    "for subjects or groups a random effect, as in (1 | subject)."
                )

    def _warn_of_slips(self) -> None:
        """Warn of operators that look like arithmetic, unless they act on a categorical factor."""
        found = self.info.factor_infos
        levels = {code for code, f in self.factors.items() if f in found and found[f].categories}
        levels |= {code for slip in self._slips for code in slip.factors if code.startswith("C(")}
        for message in dict.fromkeys(s.message for s in self._slips if not levels & set(s.factors)):
            warn(f"In {self.text!r}, {message}")

    def _warn_of_plain_product(self) -> None:
        """Warn of mgcv's ``te(x, z)``, which to patsy is the product of two columns."""
        for factor, found in self.info.factor_infos.items():
            if factor.label.startswith("te(") and found.num_columns == 1:
                warn(
                    f"In {self.text!r}, {factor.label} is one column, and not a smooth as in "
                    "mgcv: patsy's te multiplies its arguments. For a curve in each predictor "
                    "write s(x) + s(z), and for a surface of fixed size "
                    "te(cr(x, df=3), cr(z, df=3), constraints='center')."
                )

    def _conformed(self, table: Table, name: str) -> Any:
        """Give a column of new data the type and the levels that it had in the fit."""
        values = table.columns[name]
        if name not in self.levels:
            return table.numbers(name) if isinstance(values, pd.Categorical) else values
        levels, ordered = self.levels[name]
        if isinstance(values, pd.Categorical) and values.categories.tolist() == levels:
            return values.set_ordered(ordered)
        return pd.Categorical.from_codes(table.level_codes(name, levels), levels, ordered)

    def _is_plain(self) -> bool:
        """Tell whether each term is the intercept or one numeric column as it stands."""
        found = self.info.factor_infos
        numeric = all(factor.bare and found[factor].type == "numerical" for factor in found)
        return numeric and all(len(term.factors) <= 1 for term in self.terms)

    def build(self, table: Table, given: Mapping[Factor, Array] | None = None) -> Array:
        """Compute `raw` afresh; the table needs no columns for factors whose values are `given`."""
        matrix = np.ones((len(self.names), len(table)))
        if not len(table):
            return matrix
        # Going through patsy would make a linear fit of 100,000 rows 14% to 31% slower.
        if self._is_plain():
            for row, term in zip(matrix, self.info.terms, strict=True):
                for factor in term.factors:
                    row[:] = table.numbers(*factor.columns)
            return matrix
        data: dict[Any, Any] = dict(given or {})
        needed = [name for f in self.factors.values() if f not in data for name in f.columns]
        data |= {name: self._conformed(table, name) for name in needed}
        with _explained(self.text, table, needed):
            (built,) = patsy.build_design_matrices([self.info], data, _KEEP_NAN)
        if len(built) < len(table):
            self._refuse_rows_without_level(table, data)
        matrix[:] = np.asarray(built).T
        for name, column in zip(self.names, matrix, strict=True):
            refuse_not_finite(table, name, column)
        return matrix

    def _refuse_rows_without_level(self, table: Table, data: Mapping[Any, Any]) -> None:
        """Refuse the rows that patsy has dropped, since a factor such as pd.cut gave them none."""
        for factor, found in self.info.factor_infos.items():
            values = factor.eval(found.state, data)
            values = values.data if factor.declared and factor not in data else values
            if found.type == "categorical" and (lacking := np.asarray(pd.isna(values))).any():
                raise ValueError(
                    f"{factor.label!r} has no level in {table.row(lacking.argmax())}. Give values "
                    "within its classes, or refit with classes that hold them."
                )

    def raw(self, table: Table) -> Array:
        """Return the (k, N) design as patsy defines it."""
        if self not in table.built:
            table.built[self] = self.build(table)
        return table.built[self]

    def matrix(self, table: Table) -> Array:
        """Return the design in its working basis, with the shape (1, k, 1, N)."""
        return self.basis.apply(self.raw(table))[None, :, None]

    def supply(self, source: Source, needed: Collection[str], fitted: Table | None) -> None:
        """Add to a source of new rows the `needed` columns that were derived from others."""
        for factor in self.factors.values():
            for derived in factor.derived:
                if derived.names[0] in needed:
                    derived.supply(source, factor.objects, fitted)

    def warn_of_unsettled(self, table: Table) -> None:
        """Warn if a factor reads other rows, where that could not be tested before the fit."""
        for factor, found in self.info.factor_infos.items():
            readable = factor.unsettled and factor.columns.keys() <= table.columns.keys()
            if readable and factor.reads_other_rows(found.state, table):
                warn(
                    f"{factor.label!r} depends on the other rows of the data, and is computed "
                    "from the new rows alone, so these predictions may be wrong. Fit the model "
                    "again, or make the term a column."
                )

    def describe(self) -> dict[str, Any]:
        """Return what `learn` found, as plain values."""
        code_of = {factor: code for code, factor in self.factors.items()}
        factors = {
            code_of[factor]: {
                "columns": found.num_columns,
                "categories": found.categories,
                "transforms": [dict(vars(t)) for t in found.state["transforms"].values()],
            }
            for factor, found in self.info.factor_infos.items()
        }
        position = {term: k for k, term in enumerate(self.terms)}
        codings = [
            [
                position[term],
                [
                    {
                        "factors": [code_of[factor] for factor in sub.factors],
                        "contrasts": {
                            code_of[factor]: [contrast.matrix, list(contrast.column_suffixes)]
                            for factor, contrast in sub.contrast_matrices.items()
                        },
                        "columns": sub.num_columns,
                    }
                    for sub in subterms
                ],
            ]
            for term, subterms in self.info.term_codings.items()
        ]
        return {
            "names": self.names,
            "factors": factors,
            "codings": codings,
            "levels": self.levels,
            "basis": self.basis._asdict(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Take over what `describe` returned, in place of learning from data."""
        infos = {}
        for code, found in saved["factors"].items():
            factor, state = self.factors[code], dict[str, Any]()
            factor.memorize_passes_needed(state, None)
            for transform, values in zip(
                state["transforms"].values(), found["transforms"], strict=True
            ):
                vars(transform).clear()
                vars(transform).update(values)
            state["levels"] = found["categories"]
            kind = "numerical" if found["categories"] is None else "categorical"
            infos[factor] = patsy.FactorInfo(
                factor, kind, state, found["columns"], found["categories"]
            )
        codings = OrderedDict(
            (self.terms[position], [self._subterm(sub) for sub in subterms])
            for position, subterms in saved["codings"]
        )
        self.info = patsy.DesignInfo(saved["names"], infos, codings)
        self.levels, self.basis = saved["levels"], Basis(**saved["basis"])

    def _subterm(self, saved: dict[str, Any]) -> patsy.SubtermInfo:
        contrasts = {
            self.factors[code]: patsy.ContrastMatrix(*contrast)
            for code, contrast in saved["contrasts"].items()
        }
        factors = [self.factors[code] for code in saved["factors"]]
        return patsy.SubtermInfo(factors, contrasts, saved["columns"])
