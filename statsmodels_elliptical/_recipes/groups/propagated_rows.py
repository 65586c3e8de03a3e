"""Building the blocks of a model whose likelihood comes from expectation propagation."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._engine.problem import PADDING
from ..._engine.propagation.propagated_block import PropagatedBlock
from ..._structures import scales
from ..._structures.forms import Structure, Variances
from ..._structures.plus_noise import MarkovPlusNoise, MatrixPlusNoise
from ..._structures.row_functions import Known, Product, RowFunction, Sum
from ..._typing import Array
from .group_blocks import GroupBlocks
from .group_curves import GroupCurves
from .hierarchy import Hierarchy

#: About the most rows in a block, all of whose units are swept until the slowest has converged. On
#: 200,000 rows, a tenth as many or no limit takes about a fifth longer.
_BLOCK_ROWS = 30_000


class PropagatedBlocks:
    """Splits Σ into the covariance C of a normal vector and the rows' own scales."""

    def __init__(self, plain: GroupBlocks, curves: GroupCurves | None) -> None:
        if curves is not None:  # the effects are added to parameters whose slopes are constant
            anywhere = np.ones((1, len(plain.layout.names)))
            plain.groups.designs = curves.at(plain.table, anywhere)[1]
        self.plain, self.groups, self.hierarchy = plain, plain.groups, Hierarchy(plain.groups)
        self.correlation = plain.grouping.correlation
        self.variances = plain.scale.function(plain.table)

    def of(
        self, y: Array, mean: RowFunction, limits: Array | None, logged: bool
    ) -> Iterator[PropagatedBlock]:
        """Yield the blocks for (N,) responses; `limits` are (2, N) if rows can be censored."""
        groups, layout, grouping = self.groups, self.plain.layout, self.plain.grouping
        self.hierarchy.check_size(len(layout.names) - len(layout.linear))
        if self.correlation is not None and not self.correlation.markov:
            self.plain.check_dense()
        latent_at = sum((term.at for term in grouping.terms), ())
        if self.correlation is not None:
            latent_at = tuple(range(len(layout.names)))
        for similar in groups.similar_sizes():
            count = -(-groups.sizes[similar].sum() // _BLOCK_ROWS)
            for units in np.array_split(similar, min(count, len(similar))):
                sizes = groups.sizes[units]
                rows, real = groups.rows(units, sizes[0], self.hierarchy.order)
                bounds = () if limits is None else np.where(real, limits[:, rows], 0.0)
                yield PropagatedBlock(
                    y=y[rows][None],
                    mean=mean.take(rows),
                    scale=self._structure(rows, real),
                    q=int(sizes[0]) if real.all() else sizes,
                    rows=np.where(real, rows, PADDING),
                    units=units,
                    multiplier=None if real.all() else real[None].astype(float),
                    latent_at=latent_at,
                    correlation_at=grouping.rho,
                    bounds=tuple(each[None] for each in bounds),
                    logged=logged,
                )

    @cached_property
    def _own(self) -> RowFunction:
        """Each row's scale s: all of its σ² or else the nugget's share, and any known variance."""
        if self.correlation is None:
            return self.variances
        scale, table = self.plain.scale, self.plain.table
        own = Product(scale.unknown_part(table), self.groups.nugget())
        return own if (known := scale.known_part(table)) is None else Sum((own, known))

    def _structure(self, rows: Array, real: Array) -> Structure:
        """Return C plus the rows' scales, for (m, n) rows in the hierarchy's order."""
        line, present, n = rows.T.ravel(), real.T.ravel(), rows.shape[1]

        def diagonal(variances: RowFunction) -> Variances:
            return Variances(variances.take(line[None]), present[None, None].astype(float), n)

        base: Structure = diagonal(self._own)
        less_own = Product(self._own, Known(np.full((1, 1, len(self.plain.table)), -1.0)))
        if self.correlation is not None and self.correlation.markov:
            process = diagonal(Sum((self.variances, less_own)))
            base = MarkovPlusNoise(
                diagonal(self._own), process, self.hierarchy.neighbours(line, present)
            )
        elif self.correlation is not None:
            terms = (
                self.plain.residual_matrix(rows),
                scales.Diagonal(less_own.take(rows), len(rows)),
            )
            base = MatrixPlusNoise(diagonal(self._own), scales.MatrixSum(terms))
        return self.hierarchy.with_effects(base, line, present, n)
