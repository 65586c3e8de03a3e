"""Which variables span the reference grid of a design.

Most are columns of the data, from which the terms are computed as they are for a prediction.
A term is a variable in its own right, as if the user had computed it by hand, in two cases:

- It sorts the values of a column into classes, as ``pd.cut(age, ...)`` and ``week > 4`` do, and
  the request does not say which values that column has. The grid then holds every class.
- A prediction could not compute it from the grid either, as with ``zscore(x)``, which reads the
  other rows. A request that sets such a term's column is refused.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing, suggestion, warn
from ..._formula.data.table import Source
from ..._formula.linear.computed_columns import ComputedColumn
from ..._formula.linear.design import Design
from ..._formula.linear.factors import Factor
from ..._formula.syntax import TERM, shown
from ..._recipes.prepared import Prepared

#: How the code of a factor begins if its levels are the values of one column.
_AS_IT_STANDS = ("C(_column0)", "C(_column0,")
#: Uneven values in no order, on which a term shows whether it only centres and scales.
_TRIAL_VALUES = np.array([3.0, 1.0, 8.0, 2.0, 21.0, 5.0, 13.0, 34.0])


class DesignVariables:
    """The columns of a design and the terms that it makes of them, whatever the request.

    Attributes
    ----------
    computed : dict
        For each column that a term has made, how it was computed and the factor that reads it.
    classifications : dict
        The factors that sort their columns' values into fewer classes, under their names as
        variables. A numeric term with two values counts as one.
    """

    def __init__(self, prepared: Prepared, design: Design) -> None:
        self._prepared, self.design = prepared, design
        self._found = design.info.factor_infos
        self._observed: dict[str, pd.Series] = {}
        self.computed = {
            name: (column, factor)
            for factor in self._found
            for column in factor.derived
            for name in column.names
            if name in design.columns
        }
        self._levels = {name: self._levels_as_factor(name) for name in design.columns}
        self.classifications = {
            TERM + factor.label: factor for factor in self._found if self._classifies(factor)
        }

    def _count(self, name: str) -> float:
        """Count a column's distinct values, as far as they are known."""
        if name in self.design.levels:
            return len(self.design.levels[name][0])
        return self.observed(name).nunique() if self._prepared.has_data else np.inf

    def _levels_as_factor(self, name: str) -> pd.Index | None:
        """Return the values of a column, if some factor of the design tells them all apart."""
        for factor, found in self._found.items():
            if found.type == "categorical" and name in factor.columns:
                as_it_stands = factor.bare or factor.code.startswith(_AS_IT_STANDS)
                if as_it_stands or self._count(name) <= len(found.categories):
                    if name in self.design.levels:
                        return pd.Index(self.design.levels[name][0], tupleize_cols=False)
                    return pd.Index(
                        found.categories if as_it_stands else self.observed(name).unique()
                    )
        return None

    def is_discrete(self, name: str) -> bool:
        """Tell whether the grid holds every value of this column, unless told otherwise."""
        return name in self._levels and (self._levels[name] is not None or self._count(name) == 2)

    def _classifies(self, factor: Factor) -> bool:
        if factor.bare or all(map(self.is_discrete, factor.columns)):
            return False
        if (found := self._found[factor]).type == "categorical":
            return True
        single = found.num_columns == 1 and self._prepared.has_data
        return single and len(pd.unique(self._on_fitted_rows(factor))) == 2

    def _on_fitted_rows(self, factor: Factor) -> Any:
        with np.errstate(all="ignore"):
            values = factor.eval(self._found[factor].state, self._prepared.table.columns)
        return np.ravel(values.data if factor.declared else values)

    def is_known(self, name: str) -> bool:
        """Tell whether the fitted rows' values of a variable are at hand."""
        return self._prepared.has_data and (name in self._levels or name in self.classifications)

    def observed(self, name: str) -> pd.Series:
        """Return a variable's values on the fitted rows."""
        if not self._prepared.has_data:
            raise ValueError(
                f"Marginal means need the values of {shown(name)!r}, which remove_data() has "
                "removed. If it is a covariate, give its value with at=; otherwise refit."
            )
        if name not in self._observed:
            self._observed[name] = pd.Series(
                self._prepared.table.columns[name]
                if name in self.design.columns
                else self._on_fitted_rows(self.classifications[name])
            )
        return self._observed[name]

    def levels(self, name: str) -> pd.Index | None:
        """Return the levels of a variable that the formula takes as a factor, in their order."""
        if name in self.classifications:
            categories = self._found[self.classifications[name]].categories
            return None if categories is None else pd.Index(categories, tupleize_cols=False)
        levels = self.design.levels[name][0] if name in self.design.levels else None
        if (levels := self._levels.get(name) if levels is None else levels) is None:
            return None
        return pd.Index(self._prepared.inputs.level_order(name, levels), tupleize_cols=False)

    @property
    def names(self) -> list[str]:
        """The names of all the variables that a request may use."""
        sources = [name for column, _ in self.computed.values() for name in column.columns]
        return [*self.design.columns, *self.classifications, *sources]

    def only_term_of(self, name: str) -> str:
        """Return the term of classes, if a column enters through that alone, or else the column."""
        if name not in self.design.columns:
            terms = [k for k, (column, _) in self.computed.items() if name in column.columns]
            alone = len(terms) == 1 and len(self.computed[terms[0]][0].columns) == 1
            return self.only_term_of(terms[0]) if alone else name
        (factor, *others) = (factor for factor in self._found if name in factor.columns)
        alone = not others and len(factor.columns) == 1 and name not in self.design.levels
        return TERM + factor.label if alone and self._classifies(factor) else name


def variable_named(name: Any, designs: Sequence[DesignVariables], keyword: str) -> str:
    """Return the variable that a user means by its own name, or by its term's, such as C(x)."""
    known = {
        factor.label: next(iter(factor.columns))
        for each in designs
        for factor in each.design.factors.values()
        if factor.declared and len(factor.columns) == 1
    }
    variables = {shown(variable): variable for each in designs for variable in each.names}
    if not isinstance(name, str) or name not in known | variables:
        raise ValueError(
            f"{keyword} names {name!r}, which is not a column in the linear formula for the "
            f"mean or, in a curve, for its parameters. "
            f"{suggestion(name, variables)}".strip()
        )
    return (known | variables)[name]


class GridVariables:
    """How each factor of a design gets its values in the grid of one request.

    Parameters
    ----------
    variables : DesignVariables
    kept : collection of str
        The variables whose values label the rows of the table.
    given : collection of str
        Those whose values the user gave.
    slope : str or None
        The one in which the design is differentiated.

    Attributes
    ----------
    computed : list of str
        The columns that are computed from others on the grid.
    own : dict
        The factors that are variables themselves, with their names as such.
    reads : dict
        The variables that each factor depends on.
    names : list of str
        The variables that any factor depends on.
    """

    def __init__(
        self,
        variables: DesignVariables,
        kept: Collection[str],
        given: Collection[str],
        slope: str | None,
    ) -> None:
        self._variables, self._named, self._slope = variables, {*kept, *given}, slope
        self._available = {*variables.design.columns, *given}
        self.computed = [name for name in variables.computed if self._is_computed(name)]
        self.own = {
            factor: name
            for name, factor in variables.classifications.items()
            if name in self._named or not self._follows(factor.label, self._sources(factor.columns))
        }
        self.reads = {
            factor: [self.own[factor]] if factor in self.own else self._sources(factor.columns)
            for factor in variables.design.info.factor_infos
        }
        self.names = list(dict.fromkeys(name for each in self.reads.values() for name in each))
        for name in self.names:
            if name in variables.computed and name not in {*self._named, slope}:
                self._warn_if_held_apart(name)

    def _sources(self, columns: Collection[str]) -> list[str]:
        """Replace the columns that are computed on the grid by those that they read."""
        computed = self._variables.computed
        parts = (computed[name][0].columns if name in self.computed else [name] for name in columns)
        return list(dict.fromkeys(name for part in parts for name in part))

    def _is_set(self, name: str) -> bool:
        """Tell whether a column has particular values in the grid, and not just its mean."""
        return name in self._named or self._variables.is_discrete(name)

    def _follows(self, label: str, sources: Collection[str]) -> bool:
        """Tell whether a term's classes are computed from its columns' values in the grid."""
        if not any(map(self._is_set, sources)):
            return False
        averaged = [n for n in sources if not self._is_set(n) and self._variables.levels(n) is None]
        if averaged:
            warn(
                f"{label!r} is computed with {listing(map(shown, averaged))} at the mean, so it "
                "is not averaged over its levels. Give the values to average over in at=, or "
                "make it a column of the data and refit."
            )
        return True

    def _is_computed(self, name: str) -> bool:
        """Tell whether a column that a term made is to be computed on the grid, or refuse."""
        column, discrete = self._variables.computed[name][0], self._variables.is_discrete(name)
        if column.code is None or {*column.names} & {*self._named, self._slope}:
            return False
        lacking = [source for source in column.columns if source not in self._available]
        if column.rowwise and not lacking:
            return not discrete or self._follows(column.text, column.columns)
        # Within a class, a slope does not move the term.
        moved = self._named if discrete else {*self._named, self._slope}
        if asked := [source for source in column.columns if source in moved]:
            raise _refusal(column, asked[0], lacking)
        return False

    def _warn_if_held_apart(self, name: str) -> None:
        """Warn of a term whose mean is not its value at the mean of its column."""
        column, factor = self._variables.computed[name]
        if column.rowwise or column.code is None or self._variables.is_discrete(name):
            return
        if not _is_affine(column, factor):
            warn(
                f"{column.text!r} depends on the other rows of the data, so it is held at its own "
                f"mean, and not computed from that of {listing(column.columns)}. To choose its "
                f"value, give at={{{shown(name)!r}: ...}}."
            )


def _refusal(column: ComputedColumn, asked: str, lacking: list[str]) -> ValueError:
    if column.rowwise:
        return ValueError(
            f"The fit has kept {column.text!r}, and not the values of {listing(lacking)}. Give "
            "those in at=, or name that term in place of its column."
        )
    return ValueError(
        f"{column.text!r} depends on the other rows of the data, so a value of {asked!r} alone "
        f"does not say what it is. Give the term's own value, as at={{{column.text!r}: ...}}, "
        "or refit with center(x) or standardize(x), which remember the fitted rows."
    )


def _is_affine(column: ComputedColumn, factor: Factor) -> bool:
    """Tell whether a term only centres and scales one column, as zscore does."""
    if len(column.columns) > 1:
        return False
    trial = Source(pd.DataFrame(dict.fromkeys(column.columns, _TRIAL_VALUES)))
    try:
        values = np.column_stack(column.compute(trial, factor.objects)).astype(float)
    except (ValueError, TypeError):  # it needs the fitted rows, or values of another type
        return False
    slopes = np.diff(values, axis=0) / np.diff(_TRIAL_VALUES)[:, None]
    return bool(np.allclose(slopes, slopes[0], atol=0))
