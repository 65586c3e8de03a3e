"""Which predictors of a formula have errors, and the ways in which they may enter it."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import patsy

from ..._errors import INPUT_ROUNDING, listing
from ..._formula import syntax
from ..._formula.data.table import Table
from ..._formula.linear.design import Design
from ..._formula.linear.factors import Factor
from ..._formula.scope import Scope

#: A term is tried at these multiples of the column's largest value, as well as on the data,
#: since a true value can lie where no measurement does: abs(x) is x on positive data. They are
#: powers of 2, which multiply exactly. The first gives the intercept, and the next two the slope.
_PROBES = np.array([0, 1024, -1024, -1, -1 / 32, 1 / 32, 32])


def _not_additive(term: str, name: str) -> ValueError:
    return ValueError(
        f"The term {term!r} is a transformation or interaction of {name!r}, which is measured "
        "with error. Its error is then not additive, and the data are no longer elliptical. "
        f"Use {name!r} in one term, as it is or shifted or rescaled, or make the term a column "
        "and give that column's error variance."
    )


def factors(design: Design, names: Collection[str]) -> dict[str, Factor]:
    """Return the one factor that reads each of these columns, and reads no other."""
    found: dict[str, Factor] = {}
    for term in design.terms:
        for factor in term.factors:
            for name in (name for name in factor.columns if name in names):
                if name in found or len(factor.columns) > 1 or len(term.factors) > 1:
                    raise _not_additive(term.name(), name)
                found[name] = factor
    return found


def line(design: Design, factor: Factor, table: Table) -> list[float]:
    """Return a and c if a factor of a learnt design is a + cx, and otherwise refuse it."""
    (name,) = factor.columns
    info, x = design.info.factor_infos[factor], table.numbers(name)
    if info.type != "numerical" or info.num_columns != 1:
        raise _not_additive(factor.label, name)
    probes = _PROBES * np.abs(x).max()
    try:
        with np.errstate(all="ignore"):
            values = np.ravel(factor.eval(info.state, {name: probes})).astype(float)
    except (patsy.PatsyError, ValueError):  # as a spline does beyond its knots
        raise _not_additive(factor.label, name) from None
    if len(values) != len(probes) or not np.isfinite(values).all():
        raise _not_additive(factor.label, name)
    a, c = values[0], (values[1] - values[2]) / (probes[1] - probes[2])
    x = np.concatenate([probes, x])
    values = np.concatenate([values, design.raw(table)[design.names.index(factor.label)]])
    if (np.abs(values - a - c * x) > INPUT_ROUNDING * (abs(a) + np.abs(c * x))).any():
        raise _not_additive(factor.label, name)
    return [float(a), float(c)]


def _only_predictor(formula: str, scope: Scope) -> str:
    """Return the formula's one numeric predictor."""
    right = syntax.split_random(syntax.sides(formula)[1])[0]
    design = Design(right, scope, "the formula")
    names = list({n: 0 for f in design.factors.values() if not f.declared for n in f.columns})
    if len(names) > 1:
        names = [name for name in names if scope.source[name].dtype.kind in "fiu"]
    if len(names) == 1:
        return names[0]
    if not names:
        raise ValueError("error_ratio needs a numeric predictor, and the formula has none.")
    raise ValueError(
        f"error_ratio is one number, but the formula has the predictors {listing(names)}. Say "
        f"which of them have errors, as in error_ratio={{{names[0]!r}: 1}}."
    )


def ratios(given: Any, formula: str, scope: Scope) -> dict[str, float]:
    """Check `error_ratio`, and return it by the name of each predictor."""
    named = given if isinstance(given, Mapping) else {_only_predictor(formula, scope): given}
    for value in named.values():
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not 0 < value < np.inf:
            shown = repr(value) if np.ndim(value) == 0 else "an array"
            raise ValueError(
                "error_ratio must be a positive, finite number, the response's error variance "
                f"over the predictor's, not {shown}. If the errors differ from row to row, "
                "give them in error_var or error_sd."
            )
    return {name: float(value) for name, value in named.items()}
