"""The reference grid of marginal means, and a design's rows averaged over it.

The grid holds every combination of the factors' levels, with each covariate at its mean. It
is never laid out whole, since a dozen factors would make it huge: each term is averaged over
just the variables that it reads.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._formula.data.table import Source
from ..._formula.syntax import shown
from ..._recipes.prepared import Prepared
from ..._typing import Array, Mask
from .grid_variables import DesignVariables, GridVariables

#: The most numbers in the rows for one table, which then take 400 MB.
_MOST_ENTRIES = 50_000_000
#: The step of a slope's differences, as a share of the covariate's range.
_STEP = 1e-6
#: A column of the design jumps if it moves by more than this share of its range in one step. A
#: smooth column moves by about `_STEP`, and a jump by about 1; this is their geometric mean.
_JUMP = 1e-3
#: A term has a corner if its slopes on the two sides differ by more than this share of its slopes
#: over `_WIDE` steps. This is the geometric mean of 1, for a corner, and 1/`_WIDE`.
_CORNER = 1e-2
#: The number of steps that make a wide one. The two slopes of a smooth curve differ by about the
#: reciprocal of this, or less, as a share of its slope over a wide step.
_WIDE = 1e4
#: A change in a column below this share of its size is rounding error.
_ROUNDING = 1e-12


def check_size(rows: int, width: int, what: str) -> None:
    """Refuse a table whose rows of coefficients would not fit in memory."""
    if rows * width > _MOST_ENTRIES:
        raise ValueError(
            f"This asks for {rows:,} {what}, which is too many. Name fewer factors, or choose "
            "some of their levels with at=."
        )


class ReferenceGrid:
    """The values that each variable of a design takes in the grid of one table.

    The table has a row for each combination of the variables that are `kept`, and holds slopes
    if `slope` names one. If it is `proportional`, the combinations of the other factors' levels
    are averaged by their frequency in the data.
    """

    def __init__(
        self,
        prepared: Prepared,
        variables: DesignVariables,
        kept: Sequence[str],
        at: Mapping[str, Any],
        slope: str | None,
        proportional: bool,
    ) -> None:
        self._prepared, self._variables, self._design = prepared, variables, variables.design
        self._kept, self._slope, self._proportional = kept, slope, proportional
        self._plan = GridVariables(variables, kept, at, slope)
        if unread := [name for name in [*kept, slope] if name and name not in self._plan.names]:
            raise ValueError(
                f"{shown(unread[0])!r} enters the formula only through a term that this table "
                "sets or averages by itself. Name that term in its place, or give at= a value. "
                "A term that makes classes has no slope; compare them with contrast=."
            )
        self.values = {
            name: self._chosen(name, at[name]) if name in at else self._usual(name)
            for name in self._plan.names
        }
        #: The variables of each factor whose levels combine several, such as I(arm + visit).
        self._cells = [
            set(names)
            for factor, names in self._plan.reads.items()
            if self._design.info.factor_infos[factor].type == "categorical" and len(names) > 1
        ]

    def _usual(self, name: str) -> pd.Index:
        if (levels := self._variables.levels(name)) is not None:
            return levels
        values = self._variables.observed(name)
        # As in emmeans, a column of two values is an indicator, and so a factor.
        return pd.Index(values.unique() if values.nunique() == 2 else [values.mean()]).sort_values()

    def _chosen(self, name: str, given: Any) -> pd.Index:
        values, levels = (
            pd.Index(given if np.ndim(given) else [given]),
            self._variables.levels(name),
        )
        if not len(values) or values.hasnans or values.has_duplicates:
            raise ValueError(f"at= must give {shown(name)!r} distinct values, not {given!r}.")
        if levels is not None and not values.isin(levels).all():
            raise ValueError(
                f"at= gives {shown(name)!r} the level {listing(values[~values.isin(levels)], 1)}, "
                f"which was not in the fit. Its levels are {listing(levels)}."
            )
        if levels is None and name in self._design.columns and values.dtype.kind not in "fiumM":
            raise ValueError(f"at= must give the covariate {shown(name)!r} numbers, not {given!r}.")
        return values

    def reference(self, names: Sequence[str]) -> Any:
        """Return the default control: the level that the formula names as such, or the first."""
        named = {name: self._prepared.inputs.reference_level(name) for name in names}
        levels = [
            x if x in self.values[name] else self.values[name][0] for name, x in named.items()
        ]
        return levels[0] if len(levels) == 1 else tuple(levels)

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        """Return all combinations of these columns' values; the last varies fastest."""
        shape = [len(self.values[name]) for name in names]
        check_size(math.prod(shape), len(self._design.names), "combinations of levels")
        codes = np.indices(shape).reshape(len(names), math.prod(shape))
        columns = {name: self.values[name][own] for name, own in zip(names, codes, strict=True)}
        return pd.DataFrame(columns, pd.RangeIndex(codes.shape[1]))

    def averages(self) -> tuple[Array, Array]:
        """Average the design, or its slope, giving a row for each of `frame(kept)`.

        The second array holds the weight that each row gives to each combination of levels
        that the model has no coefficient for. A combination of rows can be estimated only if
        those weights cancel.
        """
        kept, slope = self._kept, self._slope
        if slope is not None and self._variables.levels(slope) is not None:
            raise ValueError(
                f"slope= needs a numeric covariate, and the formula takes {shown(slope)!r} as a "
                "factor. For a trend over its levels, use contrast='poly'."
            )
        shape = [len(self.values[name]) for name in kept]
        count = len(self.frame(kept))
        known, unknown = np.zeros((count, len(self._design.names))), [np.zeros((count, 0))]
        for names, columns in self._columns_by_variables().items():
            if slope is not None and slope not in names:
                continue
            averaged = sorted(names - set(kept))
            frame = self.frame([name for name in kept if name in names] + averaged)
            rows = self._slopes(frame, slope, columns) if slope else self._rows(frame)[:, columns]
            empty = np.isnan(rows).any(axis=1)
            marks = np.arange(len(rows))[:, None] == np.flatnonzero(empty)
            rows = np.hstack([np.nan_to_num(rows), marks])
            own = [size if name in names else 1 for name, size in zip(kept, shape, strict=True)]
            means = self._shares(averaged) @ rows.reshape(*own, -1, rows.shape[1])
            means = np.broadcast_to(means, (*shape, rows.shape[1])).reshape(count, -1)
            known[:, columns] = means[:, : len(columns)]
            unknown.append(means[:, len(columns) :])
        return known, np.hstack(unknown)

    def _shares(self, averaged: list[str]) -> Array:
        """Return the weight of each row of `frame(averaged)`."""
        weights = np.ones([len(self.values[name]) for name in averaged])
        if self._proportional and (factors := [name for name in averaged if name in self._codes]):
            counts = np.zeros([len(self.values[name]) for name in factors])
            np.add.at(counts, tuple(self._codes[name] for name in factors), 1)
            covariates = [k for k, name in enumerate(averaged) if name not in factors]
            weights = weights * np.expand_dims(counts, covariates)
        return np.ravel(weights / weights.sum())

    @cached_property
    def _codes(self) -> dict[str, Array]:
        """The number of each factor's level, in the fitted rows that lie on the grid."""
        if not self._prepared.has_data:
            raise ValueError(
                "weights='proportional' counts the rows, which remove_data() has removed."
            )
        codes = {}
        for name, values in self.values.items():
            if not self._variables.is_known(name):
                continue
            seen, levels = self._variables.observed(name), self._variables.levels(name)
            if levels is not None or (seen.nunique() == 2 and values.isin(seen).all()):
                codes[name] = values.get_indexer(seen)
        on_grid = np.all([each >= 0 for each in codes.values()], axis=0)
        if not on_grid.any():
            raise ValueError("No row has the levels in at=, so they have no proportions.")
        return {name: each[on_grid] for name, each in codes.items()}

    def _slopes(self, frame: pd.DataFrame, name: str, columns: list[int]) -> Array:
        """Differentiate columns of the design; at the end of a spline's range, from the inside."""
        if frame[name].dtype.kind not in "fiu":
            raise ValueError(f"slope= needs a column of numbers, and {shown(name)!r} is not one.")
        x = frame[name].to_numpy(float)
        size = np.where(x == 0, 1, np.abs(x))
        if self._variables.is_known(name):
            # A positive covariate may enter by its logarithm, which bends quickly near 0.
            seen = self._variables.observed(name).to_numpy(float)
            size = np.where((x > 0) & (seen.min() >= 0), np.minimum(x, np.ptp(seen)), np.ptp(seen))
        step, here = np.maximum(_STEP * size, 4 * np.spacing(np.abs(x))), self._rows(frame)
        moved = [self._moved(frame, name, x + k * step, here) for k in (-1, 1, -_WIDE, _WIDE)]
        steps = np.array([place - x for place, _ in moved])[:, :, None]
        changes = np.array([rows - here for _, rows in moved])[:, :, columns]
        if (rough := self._is_rough(here[:, columns], columns, steps, changes)).any():
            raise ValueError(
                f"The mean has no slope where {shown(name)!r} is {x[rough][0]:g}, since it has a "
                "corner or a jump there. Give at= a value on the side that you want."
            )
        return (changes[1] - changes[0]) / (steps[1] - steps[0])

    def _is_rough(self, here: Array, columns: list[int], steps: Array, changes: Array) -> Mask:
        """Mark the rows without a slope, from a short step to each side and then a wide one."""
        size, jumps = np.abs(here), steps[0] == steps[1]
        if self._prepared.has_data:
            size = np.maximum(size, np.ptp(self._design.raw(self._prepared.table)[columns], axis=1))
            jumps = jumps | (np.abs(changes[1] - changes[0]) > _JUMP * size)
        with np.errstate(invalid="ignore"):  # a side that could not be reached gives NaN
            slopes = changes / steps
        gap = np.abs(slopes[1] - slopes[0])
        corners = (gap > _CORNER * np.fmax.reduce(np.abs(slopes))) & (
            gap * steps[1] > _ROUNDING * size
        )
        return (jumps | corners).any(axis=1)

    def _moved(self, frame: pd.DataFrame, name: str, x: Array, here: Array) -> tuple[Array, Array]:
        """Return these values of a column and the design there; a row that cannot move stays."""
        try:
            return x, self._rows(frame.assign(**{name: x}))
        except ValueError:
            if len(frame) == 1:
                return frame[name].to_numpy(float), here
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        places, rows = zip(
            *(self._moved(frame[h], name, x[h], here[h]) for h in halves), strict=True
        )
        return np.concatenate(places), np.vstack(rows)

    def _columns_by_variables(self) -> dict[frozenset[str], list[int]]:
        """Group the design's columns by the variables that must vary to average them."""
        groups: dict[frozenset[str], list[int]] = {}
        for term, span in self._design.info.term_slices.items():
            names = {name for factor in term.factors for name in self._plan.reads[factor]}
            if any(names & cell for cell in self._cells):
                names = names.union(*self._cells)
            for column in range(span.start, span.stop):
                groups.setdefault(frozenset(names), []).append(column)
        return groups

    def _rows(self, frame: pd.DataFrame) -> Array:
        """Build the design; a combination of levels that was not in the fit gives NaN."""
        try:
            return self._built(frame)
        except ValueError as error:
            if not self._cells or "level" not in str(error):
                raise ValueError(f"The reference grid cannot be evaluated. {error}") from None
        if len(frame) == 1:
            return np.full((1, len(self._design.names)), np.nan)
        half = len(frame) // 2
        return np.vstack([self._rows(frame[:half]), self._rows(frame[half:])])

    def _built(self, frame: pd.DataFrame) -> Array:
        """Compute the terms as a prediction does, but for those that are variables themselves."""
        frame, plan = frame.copy(), self._plan
        for name in self.values.keys() - set(frame):
            # The terms at hand do not read this variable, but the others must find it valid.
            fitted = any(name in cell for cell in self._cells) and self._variables.is_known(name)
            frame[name] = (self._variables.observed(name) if fitted else self.values[name])[0]
        source = Source(frame)
        self._design.supply(source, plan.computed, None)
        needed = [
            name for factor in plan.reads if factor not in plan.own for name in factor.columns
        ]
        if len(table := source.table(list(dict.fromkeys(needed)))) < len(frame):
            raise ValueError(f"{listing(map(shown, plan.computed))} has no value there.")
        given = {factor: frame[name].to_numpy() for factor, name in plan.own.items()}
        return self._design.build(table, given).T
