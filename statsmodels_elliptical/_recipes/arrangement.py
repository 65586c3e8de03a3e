"""Where each row of a table sits in its independent unit."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from .._formula.data.table import Table
from .._stacks import gathered
from .._structures.effects.random_effects import StackedTerm
from .._structures.row_functions import Linear
from .._structures.scales import Masked, Matrix, MatrixSum
from .._typing import Array
from .groups.grouping import Grouping
from .groups.strata import stratum_codes, times_in_strata

#: Units share a block while their padding is at most this many rows. With very unequal groups, half
#: as many is 10% to 20% slower, twice as many no quicker, and no padding 5 to 7 times slower.
_FREE_PADDING = 1500


def stable_order(codes: Array) -> Array:
    """Return the order that sorts whole numbers from 0 up, and keeps ties as they are."""
    # NumPy sorts 16-bit numbers in linear time.
    return np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")


class Arrangement:
    """The groups of one table: where each row sits in its unit.

    Attributes
    ----------
    units, sizes : ndarray
        Each row's unit, and each unit's number of rows.
    order : ndarray
        The rows by unit and, where a correlation gives them times, by time within it.
    codes, slots : list of ndarray
        For each term, each row's level, and the number of that level within its unit.
    widths : ndarray
        The number of columns that Z has in each unit.
    times, inner, strata : ndarray
        For a correlation: each row's time, the group within which rows are correlated, and the
        row's level of ``by``. Without a correlation there is only `strata`, which is all 0.
    """

    def __init__(self, grouping: Grouping, table: Table) -> None:
        self.grouping, self.units = grouping, grouping.units(table)
        self.sizes = np.bincount(self.units)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.strata = stratum_codes(grouping.correlation, table)
        if grouping.correlation is not None:
            self.times = times_in_strata(grouping.correlation, table)
            self.inner = grouping.level_codes(table, -1)
        if grouping.correlation is None or self.times.ndim > 1:
            self.order = stable_order(self.units)
        else:
            self.order = np.lexsort((self.times, self.inner, self.units))
        self.designs = [term.design.matrix(table)[0, :, 0] for term in grouping.terms]
        self.codes = [
            self.units if term.factors == grouping.outer else table.codes(term.factors)[0]
            for term in grouping.terms
        ]
        self.slots, self.widths = [], np.zeros(len(self.sizes), dtype=int)
        for design, codes in zip(self.designs, self.codes, strict=True):
            slots, depths = self._slots(codes)
            self.slots.append(slots)
            self.widths += len(design) * depths

    def _slots(self, codes: Array) -> tuple[Array, Array]:
        """Return the number of each row's level within its unit, and each unit's count of them."""
        if codes is self.units:
            return np.zeros(len(codes), dtype=int), np.ones(len(self.sizes), dtype=int)
        owners = np.empty(codes.max() + 1, dtype=int)
        owners[codes] = self.units
        depths, order = np.bincount(owners), stable_order(owners)
        slots = np.empty_like(owners)
        slots[order] = np.arange(len(owners)) - (np.cumsum(depths) - depths)[owners[order]]
        return slots[codes], depths

    def rows(
        self, units: Array, height: int, order: Array | None = None, layout: Literal["C", "F"] = "C"
    ) -> tuple[Array, Array]:
        """Return the (height, n) rows of these units, and which of them are real.

        Padding repeats a unit's last row. Another `order` must also sort the rows by unit.
        With the `layout` "F", each unit's rows lie together in memory.
        """
        steps, sizes = np.arange(height)[:, None], self.sizes[units]
        places = np.minimum(steps, sizes - 1, order=layout)
        places += self._starts[units]
        rows = gathered(self.order if order is None else order, places)
        return rows, np.less(steps, sizes, order=layout)

    def equal_sizes(self) -> Iterator[Array]:
        """Yield the units of each size."""
        return (np.flatnonzero(self.sizes == size) for size in np.unique(self.sizes))

    def by_stratum(self, units: Array) -> Iterator[Array]:
        """Split these units by the stratum of their first row."""
        strata = self.strata[self.order[self._starts[units]]]
        return (units[strata == each] for each in np.unique(strata))

    def similar_sizes(self, spare: int = 0) -> Iterator[Array]:
        """Yield runs of units that can be padded to one size with little waste.

        A run may have `_FREE_PADDING` rows of padding, or up to `spare` if most rows are real.
        """
        order = stable_order(self.sizes.max() - self.sizes)
        while len(order):
            sizes = self.sizes[order]
            allowed = np.minimum(np.cumsum(sizes), spare).clip(_FREE_PADDING)
            count = int(np.argmin(np.append(np.cumsum(sizes[0] - sizes) <= allowed, False)))
            yield order[:count]
            order = order[count:]

    def effects(self, rows: Array, multiplier: Array | None = None) -> list[StackedTerm]:
        """Return each term's design on these (m, n) rows."""
        effects = []
        for term, design, slots in zip(self.grouping.terms, self.designs, self.slots, strict=True):
            columns = gathered(design, rows)[None]
            if multiplier is not None:
                columns *= multiplier
            if term.factors != self.grouping.outer:
                slots = slots[rows]
                columns = columns * (slots == np.arange(slots.max() + 1)[:, None, None, None])
            effects.append(StackedTerm(term.at, term.pattern, columns))
        return effects

    def correlation(self, rows: Array) -> Matrix:
        """Return the correlation matrices of these (q, n) rows."""
        inner, strata, times = self.inner[rows], self.strata[rows], self.times[rows]
        together, present = inner[:, None] == inner[None], np.unique(strata)
        terms: list[Matrix] = []
        for code in present:
            stratum, own = self.grouping.strata[code], together & (strata == code)
            matrix = stratum.correlation.matrix(stratum.at, times, own)
            terms.append(Masked(matrix, own[None].astype(float)) if len(present) > 1 else matrix)
        return MatrixSum(tuple(terms))

    def nugget(self) -> Linear:
        """Return each row's nugget, which is the last parameter of its stratum's correlation."""
        at = tuple(stratum.at[-1] for stratum in self.grouping.strata)
        return Linear(at, (self.strata == np.arange(len(at))[:, None, None])[None].astype(float))

    def features(self, rows: Array) -> Iterator[Array]:
        """Yield (..., n) arrays that determine the Z and the correlation of these (q, n) rows."""
        yield from (design[:, rows] for design in self.designs)
        yield from (slots[rows] for slots in self.slots)
        if self.grouping.correlation is not None:
            inner = self.inner[rows]
            yield inner - inner[0] if self.times.ndim > 1 else inner[1:] == inner[:-1]
            yield self.strata[rows]
            if self.grouping.correlation.ordered:
                yield np.moveaxis(self.times[rows], 1, -1)
