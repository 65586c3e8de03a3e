"""The model on the fitted rows, or on new ones."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ... import _storage
from ..._errors import check_choice, warn
from ..._formula.data.table import Source, Table
from ..._laws.marginal import Marginal
from ..._recipes.groups.effects import Conditional
from ..._recipes.prepared import Prepared
from ..._structures.jet import positions
from ..._typing import Array
from . import new_rows


class Rows:
    """The model at θ on a set of rows; arrays have shape (outcomes, N).

    Rows that lack a value are left out of `table`, and `label` gives them NaN.
    """

    def __init__(
        self,
        prepared: Prepared,
        theta: Array,
        new: Any,
        level: str,
        scale: bool,
        transform: bool = True,
        row_labels: Any = None,
    ) -> None:
        check_choice("level", level, ("population", "group"))
        self.prepared, self.theta = prepared, theta
        self.law = prepared.law.at(theta)
        self.family = self.law.family
        self.effects = prepared.effects(theta) if level == "group" else None
        self._arguments = (theta, new, level, scale, transform, row_labels)
        if new is None:
            self.table, self.index = prepared.table, prepared.table.index
            self.labelled, self.kept = prepared.labelled, np.arange(len(self.index))
        else:
            self._read(new, scale, transform)
        if row_labels is not None:
            self.index, self.labelled = _as_index(row_labels, self.index), True

    def _read(self, new: Any, scale: bool, transform: bool) -> None:
        prepared = self.prepared
        found = new_rows.read(prepared, new, lambda names: self._columns(names, scale), transform)
        if isinstance(found, Table):
            self.table, self.index, self.labelled = found, found.index, hasattr(new, "columns")
            if absent := self._columns([], scale, mean=False):
                raise ValueError(
                    f"This needs the columns {absent}, so pass a DataFrame that has them."
                )
        else:
            self.table, self.index, self.labelled, responses = found
            self._warn_of_new_groups(responses)
        self.kept = self.table.positions

    def _warn_of_new_groups(self, responses: dict[str, Array]) -> None:
        """Warn if the responses of a new group were given, as if to predict its effects."""
        if self.conditional is None:
            return
        for name, present in responses.items():
            if (ignored := present & (self.conditional.units < 0)).any():
                warn(
                    f"The group of {self.table.row(np.argmax(ignored))} was not in the fit, so it "
                    f"gets the population's prediction, and its values of {name!r} are not used. "
                    "To predict its own effects, add its rows to the data and fit again."
                )
                return

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (_storage.Packed(self.prepared.describe()), *self._arguments)

    def _columns(self, available: list[Any], scale: bool, mean: bool = True) -> list[str]:
        columns = self.prepared.inputs.mean_columns() if mean else []
        if scale:
            columns = columns + self.prepared.inputs.scale_columns(available)
        if scale or self.effects is not None:
            columns = columns + self.prepared.grouping.design_columns
        if self.effects is not None:
            columns = columns + self.prepared.grouping.factors
        return list(dict.fromkeys(columns))

    @cached_property
    def conditional(self) -> Conditional | None:
        """At group level, each row's predicted effects and how much of its scale they explain."""
        return (
            None
            if self.effects is None or not len(self.table)
            else self.effects.conditional(self.table)
        )

    def location(self, order: int = 0) -> tuple[Array, Array]:
        """Return the location and, at order 1, its (outcomes, p, N) derivatives."""
        count = len(self.table)
        with np.errstate(all="ignore"):
            jets = [
                function.jet(self.theta, order)
                for function in self.prepared.equations.means(self.table)
            ]
        values = np.array([np.broadcast_to(jet.value[0, 0], count) for jet in jets])
        slopes = np.zeros((len(jets), self.theta.shape[1] * order, count))
        if order:
            for slope, jet in zip(slopes, jets, strict=True):
                slope[positions(jet.slope.at)] = jet.slope.values[0, :, 0]
        if self.conditional is not None:
            values += self.conditional.shift
            slopes += self.conditional.slope[: slopes.shape[1]]
        return values, slopes

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """The scale of the row's own error, and that of its unknown random effects."""
        with np.errstate(all="ignore"):
            if self.conditional is None:
                own = self.prepared.equations.row_scales(self.table, self.theta)
            else:
                own = self.prepared.equations.group_row_scales(
                    self.table, self.theta, self.conditional.shift
                )
        random = np.zeros(own.shape) + self.prepared.equations.random_scales(self.table, self.theta)
        if self.conditional is not None:
            random = np.maximum(random - self.conditional.explained, 0)
        return own, random

    @cached_property
    def normal_scales(self) -> Array:
        """The (N,) part of the error's scale that is normal, as a serial process can be."""
        with np.errstate(all="ignore"):
            return self.prepared.equations.normal_scales(self.table, self.theta)

    @cached_property
    def dimensions(self) -> Array:
        """The q at which the family describes each row; for a new row, that of a typical unit."""
        prepared = self.prepared
        if prepared.has_data and self.table is prepared.table:
            return self.law.dimensions(prepared.problem.dimensions()[prepared.unit_of_rows])
        return self.law.dimensions(np.full(len(self.table), prepared.facts.sizes[1]))

    def marginal(self, error: float = 1, effects: bool = True) -> Marginal:
        """Return the law of a row's error, at `error` times its scale, plus unknown `effects`."""
        own, random = self.scales[0][0] * error, self.scales[1][0] * effects
        shared = random + self.normal_scales * error
        shares = np.divide(shared, own + random, out=np.ones(len(own)), where=own + random > 0)
        return self.law.marginal(self.dimensions, shares)

    def quantile(self, probability: float, error: float = 1) -> Array:
        """Return the quantile of `marginal`; at group level, given the data of each row's group."""
        values = self.marginal(error).quantile(probability)
        if self.effects is None or self.conditional is None:
            return values
        return self.effects.quantiles(self.family, probability, self.conditional.units, values)

    def label(self, values: Array) -> Any:
        """Label values with the rows' index, leaving incomplete rows empty."""
        whole = np.full((len(self.index), len(values)), np.nan)
        whole[self.kept] = values.T
        if len(values) == 1:
            return pd.Series(whole[:, 0], self.index) if self.labelled else whole[:, 0]
        return (
            pd.DataFrame(whole, self.index, self.prepared.response.outcomes)
            if self.labelled
            else whole
        )


def _as_index(labels: Any, index: pd.Index) -> pd.Index:
    """Return new labels for the rows of an index; a Series or dict is matched to it."""
    if isinstance(labels, pd.Series | Mapping):
        return pd.Index(Source(pd.DataFrame(index=index)).aligned("row_labels", labels))
    if not pd.api.types.is_list_like(labels) or len(labels) != len(index):
        raise ValueError(f"row_labels must have a label for each of the {len(index)} rows.")
    return labels if isinstance(labels, pd.Index) else pd.Index(labels)


def _restored(description: dict[str, Any], *arguments: Any) -> Rows:
    return Rows(Prepared.restore(description), *arguments)
