"""Stacking groups of rows into blocks, in the cheapest form that their Σ allows.

- Low rank: a few random effects in each unit, over one σ².
- Operators: any random effects, over varying variances or first-order autoregression.
- Dense: everything else, and whatever is small. Units with the same design share one Σ.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ... import _stacks as st
from ..._engine.problem import PADDING, Block
from ..._engine.reduced import ReducedBlock
from ..._engine.reduced_crossed import RotatedBlock
from ..._formula.data.table import Table
from ..._structures import scales
from ..._structures.effects.curve_scales import padded
from ..._structures.effects.random_effects import LowRank, random_matrix
from ..._structures.effects.rotated import Rotation
from ..._structures.effects.two_way import TwoWayUpdate
from ..._structures.forms import Structure
from ..._structures.row_functions import Linear, RowFunction
from ..._typing import Array
from ..arrangement import Arrangement, stable_order
from ..layout import Layout
from ..recipe import check_memory, pieces_of
from ..row_scale import RowScale
from .grouping import Grouping
from .hierarchy import Hierarchy

#: Dense matrices are used while the sum of their sizes cubed is at most this. One fit takes about
#: as long either way at 20 groups of 11, and twice as long with matrices at 20 groups of 40.
_MOST_DENSE_WORK = 30_000
#: Dense matrices are also used if none is larger than this. For 3,000 groups of 3, operators are
#: slower. For groups of 6, they are 5 times slower under AR1 and 4 times quicker with a log
#: variance.
_ALWAYS_DENSE = 6
#: Rows to a block of operators, which take more calls than matrices to evaluate. On 100,000 rows,
#: 12,000 is about 20% slower, 60,000 no quicker, and a single block 45% slower.
_OPERATOR_ROWS = 30_000
#: A crossed unit with this many rows has its own block, so that it can use two-way tables. At this
#: size, that is 6 times quicker with random slopes, and 4 times slower with few intercepts alone.
_OWN_CROSSED_ROWS = 300
#: The most units in a reduced block, which keeps only a few rows of each. On 150,000 groups, 1,500
#: is 40% slower, 12,000 no quicker, and a single block twice as slow.
_REDUCED_UNITS = 6000
#: The most rows of padding in a reduced block, where they are read only once. With very unequal
#: groups, allowing only as many as in other blocks is 25% to 55% slower.
_REDUCED_PADDING = 20_000
#: One more dense block costs about as much as this many entries of the derivatives of Σ. Under
#: ARMA, a quarter of it slows 30 unequal groups by 20% to 30%, and four times it slows 600 by 40%
#: or more.
_WORTH_A_BLOCK = 20_000
#: Dense matrices are used if a known variance is below this share of the response's variance. With
#: σ² at 0, operators still agree with them to 1e-11 at a share of 1e-6, but fail at 1e-10.
_TINY_KNOWN = 1e-5
#: Tiny known variances do not force dense matrices if the sum of their sizes cubed is above this.
#: At that size a dense fit takes about 0.2 s, which is ten times as long as with operators.
_BEARABLE_WORK = 1e9


def _cubes(sizes: Array) -> float:
    return float((sizes.astype(float) ** 3).sum())


def _split(units: Array, most: int) -> list[Array]:
    """Cut units into equal runs of no more than this many."""
    return [units] if len(units) <= most else np.array_split(units, -(-len(units) // most))


def _is_large(sizes: Array) -> bool:
    """Tell whether operators should replace dense matrices of these sizes."""
    return sizes.max() > _ALWAYS_DENSE and _cubes(sizes) > _MOST_DENSE_WORK


class GroupBlocks:
    """Builds the blocks of a model whose rows come in groups."""

    def __init__(self, layout: Layout, scale: RowScale, grouping: Grouping, table: Table) -> None:
        self.layout, self.scale, self.grouping, self.table = layout, scale, grouping, table
        self.groups = Arrangement(grouping, table)
        self._parameters = len(layout.names) - len(layout.linear)

    def of(self, y: Array, mean: RowFunction) -> Iterator[Block]:
        """Yield the blocks for these (N,) responses and their mean."""
        groups, correlation = self.groups, self.grouping.correlation
        simple = self.scale.constant and correlation is None
        if simple and self.grouping.terms and (groups.sizes > groups.widths).any():
            subgroups = any(term.factors != self.grouping.outer for term in self.grouping.terms)
            build = self.operators if subgroups and _is_large(groups.widths) else self.low_rank
            return build(y, mean)
        possible = bool(self.grouping.terms) if correlation is None else correlation.markov
        if possible and _is_large(groups.sizes) and self._known_parts_allow_operators(y):
            return self.operators(y, mean)
        return self.dense(y, mean)

    def _known_parts_allow_operators(self, y: Array) -> bool:
        """Tell whether operators can handle the known variances, if there are any."""
        if (known := self.scale.known(self.table)) is None:
            return True
        if self.scale.has_covariances or self.grouping.correlation is not None:
            return False
        return known.min() > _TINY_KNOWN * y.var() or _cubes(self.groups.sizes) > _BEARABLE_WORK

    def _dimension(self, units: Array) -> int | Array:
        sizes = self.groups.sizes[units]
        return int(sizes[0]) if (sizes == sizes[0]).all() else sizes

    def low_rank(self, y: Array, mean: RowFunction) -> Iterator[Block]:
        """Yield blocks whose Σ is split into the span of Z and the rest."""
        groups, weights = self.groups, self.scale.weights(self.table)
        remedy = "Use fewer random effects."
        check_memory(groups.widths, len(self.layout.scales), remedy)
        reduced = isinstance(mean, Linear)
        kind: type[Block] = ReducedBlock if reduced else Block
        for units in self._reduced_runs() if reduced else self._low_rank_runs():
            sizes = groups.sizes[units]
            # A reduced block reads its rows once, which is quickest if its longer axis is
            # contiguous in memory.
            tall = reduced and sizes[0] > len(units)
            rows, real = groups.rows(units, sizes[0], layout="F" if tall else "C")
            places, root, offset = rows, None, None
            if weights is not None:
                root = real * np.sqrt(weights[rows])
                offset = np.log(np.where(real, root, 1)).sum(axis=0)[None]
            if sizes[-1] < sizes[0]:
                places = np.where(real, rows, PADDING)
                root = real.astype(float) if root is None else root
            scale = LowRank.build(groups.effects(rows, root), self.scale.at[0], sizes)
            own = st.gathered(y, rows)[None], mean.take(rows), scale, self._dimension(units)
            root = None if root is None else root[None]
            yield kind(*own, places, units, root, offset)

    def _low_rank_runs(self) -> Iterator[Array]:
        for similar in self.groups.similar_sizes():
            yield from pieces_of(similar, int(self.groups.sizes[similar[0]]))

    def _reduced_runs(self) -> Iterator[Array]:
        for similar in self.groups.similar_sizes(_REDUCED_PADDING):
            yield from _split(similar, _REDUCED_UNITS)

    def operators(self, y: Array, mean: RowFunction) -> Iterator[Block]:
        """Yield blocks whose Σ is never written out."""
        groups, hierarchy = self.groups, Hierarchy(self.groups)
        hierarchy.check_size(self._parameters)
        variances = self.scale.function(self.table)
        for similar in groups.similar_sizes():
            size = int(groups.sizes[similar[0]])
            step = (
                1
                if hierarchy.crossed and size >= _OWN_CROSSED_ROWS
                else max(_OPERATOR_ROWS // size, 1)
            )
            for units in _split(similar, step):
                rows, real = groups.rows(units, groups.sizes[units[0]], hierarchy.order)
                scale = hierarchy.structure(variances, rows, real)
                yield self._rotated(self._block(y, mean, scale, units, rows, real))

    def _rotated(self, block: Block) -> Block:
        """Return a block of crossed effects with its rows rotated into fewer, if it can be."""
        mean, scale, rows = block.mean, block.scale, block.rows[:, 0]
        if not (
            self.scale.constant and isinstance(mean, Linear) and isinstance(scale, TwoWayUpdate)
        ):
            return block
        (g, w, K), vectors = scale.design.shape, len(mean.at) + 1
        if len(rows) < g * w + K + vectors:
            return block
        weights = self.scale.weights(self.table)
        weights = np.ones(len(rows)) if weights is None else weights[rows]
        rotation = Rotation(scale, self.scale.at[0], weights, vectors)
        return RotatedBlock(
            block.y, mean, scale, block.q, block.rows, block.units, rotation=rotation
        )

    def check_dense(self, sizes: Array | None = None) -> None:
        """Refuse dense matrices of these sizes, by default the units', if they would not fit."""
        remedy = (
            "Divide the rows into smaller independent groups. No such matrices are needed for "
            "an AR1 or CAR1 correlation, or for known_var, unless the model has both."
        )
        check_memory(self.groups.sizes if sizes is None else sizes, self._parameters, remedy)

    @cached_property
    def _unknown(self) -> RowFunction:
        return self.scale.unknown_part(self.table)

    @cached_property
    def _known(self) -> RowFunction | None:
        return self.scale.known_part(self.table)

    def residual_matrix(self, rows: Array) -> scales.Matrix:
        """Return the dense Σ of these (q, n) rows, random effects aside."""
        terms: list[scales.Matrix] = [scales.Diagonal(self._unknown.take(rows), len(rows))]
        if self.grouping.correlation is not None:
            terms = [scales.Correlated(self._unknown.take(rows), self.groups.correlation(rows))]
        if self._known is not None:
            terms.append(scales.Diagonal(self._known.take(rows), len(rows)))
        if self.scale.has_covariances:
            terms.append(self.scale.known_covariances(self.table, rows))
        return scales.MatrixSum(tuple(terms))

    def _sharing(self, alike: Array) -> Iterator[Array]:
        """Among units of one size, yield each set that shares a Σ and is worth its own block."""
        groups, size = self.groups, int(self.groups.sizes[alike[0]])
        least = 2 + _WORTH_A_BLOCK // (max(self._parameters, 1) * size**2)
        everyone = len(alike) == len(groups.sizes)
        if self.scale.has_covariances or (len(alike) < least and not everyone):
            return
        rows = groups.rows(alike, size)[0]
        functions = [each for each in (self._unknown, self._known) if each is not None]
        arrays = [array for function in functions for array in function.take(rows).arrays()]
        arrays += [rows[:0], *groups.features(rows)]
        features = np.concatenate([array.reshape(-1, len(alike)) for array in arrays], dtype=float)
        if (features == features[:, :1]).all():
            yield alike
        elif len(alike) > least:
            keys = np.ascontiguousarray(features.T).view(np.dtype((np.void, 8 * len(features))))
            _, kinds, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
            ends, order = np.cumsum(counts), alike[stable_order(kinds)]
            yield from (
                order[ends[k] - counts[k] : ends[k]] for k in np.flatnonzero(counts >= least)
            )

    def _padded_runs(self, units: Array) -> Iterator[Array]:
        """Yield runs of units, largest first, whose padding costs less than another block."""
        sizes = self.groups.sizes
        allowed = 0 if self.scale.has_covariances else _WORTH_A_BLOCK / max(self._parameters, 1)
        units = units[np.argsort(-sizes[units], kind="stable")]
        while len(units):
            own = sizes[units]
            within = np.cumsum(own[0] ** 2 - own**2) <= allowed
            count = len(own) if within.all() else int((own > own[np.argmin(within)]).sum())
            yield units[:count]
            units = units[count:]

    def dense(self, y: Array, mean: RowFunction) -> Iterator[Block]:
        """Yield blocks with a full matrix for each unit, or one for all that are alike."""
        groups = self.groups
        shared = [
            units
            for alike in groups.equal_sizes()
            for each in self._sharing(alike)
            for units in pieces_of(each, int(groups.sizes[each[0]]))
        ]
        alone = np.ones(len(groups.sizes), dtype=bool)
        for units in shared:
            alone[units] = False
        self.check_dense(np.append(groups.sizes[alone], [groups.sizes[each[0]] for each in shared]))
        yield from (self._dense_block(y, mean, units, 1) for units in shared)
        for stratum in groups.by_stratum(np.flatnonzero(alone)):
            for run in self._padded_runs(stratum):
                for units in pieces_of(run, int(groups.sizes[run[0]])):
                    yield self._dense_block(y, mean, units, len(units))

    def _dense_block(self, y: Array, mean: RowFunction, units: Array, distinct: int) -> Block:
        rows, real = self.groups.rows(units, self.groups.sizes[units[0]])
        scale = self.residual_matrix(rows[:, :distinct])
        if self.grouping.terms:
            scale = scales.MatrixSum(
                (scale, random_matrix(self.groups.effects(rows[:, :distinct])))
            )
        return self._block(y, mean, padded(scale, real[None].astype(float)), units, rows, real)

    def _block(
        self,
        y: Array,
        mean: RowFunction,
        scale: scales.Scale | Structure,
        units: Array,
        rows: Array,
        real: Array,
    ) -> Block:
        q, places = self._dimension(units), np.where(real, rows, PADDING)
        mask = None if real.all() else real[None].astype(float)
        return Block(y[rows][None], mean.take(rows), scale, q, places, units, mask)
