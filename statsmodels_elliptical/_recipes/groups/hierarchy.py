"""Ordering the groupings of a model, so that its Σ can be built one level at a time."""

from typing import TypeAlias

import numpy as np

from ..._errors import memory_limit
from ..._structures.effects.columns import Columns, Crossed, Nested
from ..._structures.effects.two_way import tabulated
from ..._structures.effects.updates import Update
from ..._structures.forms import Structure, Variances
from ..._structures.markov import Markov
from ..._structures.noisy_markov import NoisyMarkov
from ..._structures.row_functions import Known, RowFunction, Sum
from ..._typing import Array
from ..arrangement import Arrangement
from .grouping import is_nested

#: The most columns of Z that a unit may have in factors that cross the largest. Time grows
#: as their cube, and at this many a fit takes minutes.
MOST_CROSSED = 4000
#: Memory is budgeted for this many matrices over the crossed columns, for each parameter of Σ and
#: for Σ itself. A bias-corrected fit of 600 by 500 levels peaks at 3.1.
_MATRICES = 5
#: Up to this many columns, the outer levels of the chain are solved for with the crossed ones, so
#: that two-way tables can serve. That halves the time with 80 columns, and adds a quarter with 630.
_MOST_MERGED_COLUMNS = 300
#: The terms of each grouping of the chain, and the crossed terms.
_Split: TypeAlias = tuple[list[list[int]], list[int]]


class Hierarchy:
    """The random terms as a chain of nested groupings, and the rest, which cross that chain.

    Nested levels cost little, so we choose the chain that leaves the fewest crossed columns.

    Attributes
    ----------
    chain : list of list of int
        The terms of each nested grouping, from the innermost.
    crossed : list of int
        The other terms.
    order : ndarray
        The rows, with each level of the chain together and in order of time.
    """

    def __init__(self, groups: Arrangement) -> None:
        self.groups, terms = groups, groups.grouping.terms
        keys = []
        if groups.grouping.correlation is not None:  # a place has several coordinates
            keys = [*np.atleast_2d(groups.times.T), groups.inner]
        by_factors: dict[tuple[str, ...], list[int]] = {}
        for k in sorted(range(len(terms)), key=lambda k: -groups.codes[k].max()):
            by_factors.setdefault(terms[k].factors, []).append(k)
        splits = [self._split(list(by_factors.values()), k, keys) for k in range(len(by_factors))]
        self.chain, self.crossed = min(splits, key=self._cost, default=([], []))
        keys += [groups.codes[own[0]] for own in self.chain]
        self._runs = keys[-1] if keys else groups.units
        self.order = np.lexsort((*keys, groups.units))

    def _split(self, groupings: list[list[int]], first: int, keys: list[Array]) -> _Split:
        """Start the chain at `first`, and extend it while each grouping contains the last one."""
        chain, inner = [], keys[-1] if keys else None
        for own in groupings[first:]:
            if inner is not None and not is_nested(inner, self.groups.codes[own[0]]):
                break
            chain.append(own)
            inner = self.groups.codes[own[0]]
        crossed = [k for own in groupings if own not in chain for k in own]
        outer = [k for own in chain[1:] for k in own]
        if crossed and not keys and self._columns(outer + crossed).max() <= _MOST_MERGED_COLUMNS:
            return chain[:1], outer + crossed
        return chain, crossed

    def _columns(self, terms: list[int]) -> Array:
        """Return the number of columns that these terms have in each unit."""
        groups, columns = self.groups, np.zeros(len(self.groups.sizes))
        for k in terms:
            depths = np.zeros(len(columns), dtype=int)
            np.maximum.at(depths, groups.units, groups.slots[k] + 1)
            columns += len(groups.designs[k]) * depths
        return columns

    def _cost(self, split: _Split) -> float:
        return float((self._columns(split[1]) ** 3).sum())

    def check_size(self, parameters: int) -> None:
        """Refuse crossed factors that have too many levels."""
        groups, columns = self.groups, self._columns(self.crossed)
        needed = 8 * _MATRICES * (parameters + 1) * (columns**2).sum()
        if columns.max() > MOST_CROSSED or needed > memory_limit():
            names = dict.fromkeys(groups.grouping.terms[k].name for k in self.crossed)
            raise ValueError(
                f"The random effects of {' and '.join(names)} cross those of another factor, so "
                f"{columns.max():,.0f} of them must be solved for together, in about "
                f"{needed / 2**30:,.1f} GB of memory. The limits are {MOST_CROSSED:,} effects and "
                f"{memory_limit() / 2**30:,.1f} GB. Merge or leave out rare levels, or drop "
                "random slopes from these terms."
            )

    def _update(self, base: Structure, terms: list[int], columns: Columns) -> Update:
        own = [self.groups.grouping.terms[k] for k in terms]
        at, width = sum((term.at for term in own), ()), columns.design.shape[1]
        basis, first, entry = np.zeros((1, len(at), width, width)), 0, 0
        for pattern in (term.pattern for term in own):
            entries = slice(entry, entry + pattern.shape[1])
            basis[0, first : first + len(pattern), entries, entries] = pattern
            first, entry = first + len(pattern), entries.stop
        return Update(base, columns, at, basis)

    def neighbours(self, rows: Array, real: Array) -> RowFunction:
        """Return the correlation of each of (N,) rows in `order` with the one before it."""
        groups = self.groups
        follows = (np.diff(groups.inner[rows], prepend=-1) == 0) & real
        gaps, strata = np.diff(groups.times[rows], prepend=0) * follows, groups.strata[rows]
        terms: list[RowFunction] = []
        for code, stratum in enumerate(groups.grouping.strata):
            if (own := strata == code).any():
                steps = stratum.correlation.neighbours  # type: ignore[attr-defined]
                terms.append(steps(stratum.at, (gaps * own)[None]))
        if (tied := follows & (gaps == 0)).any():
            terms.append(Known(tied[None, None].astype(float)))
        return Sum(tuple(terms))

    def _series(self, variances: Variances, rows: Array, real: Array) -> Structure:
        correlation, neighbours = self.groups.grouping.correlation, self.neighbours(rows, real)
        if not getattr(correlation, "nugget", False):
            return Markov(variances, neighbours)
        return NoisyMarkov(variances, neighbours, self.groups.nugget().take(rows[None]))

    def structure(
        self, variances: RowFunction, rows: Array, real: Array, fixed_design: bool = True
    ) -> Structure:
        """Return Σ for (m, n) rows in `order`, given the residual variances of the table.

        Without a `fixed_design`, the entries of Z may be replaced later.
        """
        groups, n = self.groups, rows.shape[1]
        rows, real = rows.T.ravel(), real.T.ravel()
        diagonal = Variances(variances.take(rows[None]), real[None, None].astype(float), n)
        result: Structure = diagonal
        if groups.grouping.correlation is not None:
            result = self._series(diagonal, rows, real)
        return self.with_effects(result, rows, real, n, fixed_design)

    def with_effects(
        self, base: Structure, rows: Array, real: Array, n: int, fixed_design: bool = True
    ) -> Structure:
        """Add the random effects to a structure of (N,) rows in `order`, which make n units."""
        groups, result = self.groups, base
        for terms in self.chain:
            design = np.concatenate([groups.designs[k][:, rows] for k in terms]) * real
            result = self._update(
                result, terms, Nested.build(design, groups.codes[terms[0]][rows], n)
            )
        if self.crossed:
            designs = [groups.designs[k][:, rows] * real for k in self.crossed]
            slots = [groups.slots[k][rows] for k in self.crossed]
            result = self._update(
                result, self.crossed, Crossed.build(designs, slots, self._runs[rows], n)
            )
            result = tabulated(result) if fixed_design else result
        return result
