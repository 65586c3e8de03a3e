"""Building the blocks of groups whose rows are independent given their effects."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._engine.integration.integrated_block import Cells, IntegratedBlock
from ..._engine.problem import Block
from ..._formula.data.table import Table
from ..._structures.effects.random_effects import StackedTerm
from ..._structures.effects.random_inputs import RandomInputs
from ..._typing import Array, Mask
from ..arrangement import Arrangement
from .group_curves import GroupCurves

#: Two rules of quadrature must agree in each group to this, divided by the number of groups, since
#: the groups' errors add up. The log-likelihood of 10,000 random slopes is then off by 0.005. It is
#: off by 0.01 without this rule, and by 0.0007 with 0.1, which takes 65% more work.
_AGREEMENT = 0.5
#: Two rules need never agree more closely than this. Without this floor, the tolerance that a
#: million groups would get takes 2.6 times the work for each group.
_STRICTEST = 1e-5
#: Two rules must always agree as closely as this. The finer one is used, so on 1,200 hard groups
#: the rms error is 7e-6. With 1e-3 it is four times that for 7% less work; 1e-5 takes 17% more.
_LOOSEST = 1e-4


def _places(slots: Array, real: Mask) -> tuple[Array, Mask]:
    """Sort the (m, n) rows of units into their subgroups, giving `Cells.places` and `real`."""
    depth = slots[real].max() + 1
    place, unit = np.nonzero(real)
    cell = unit * depth + slots[real]
    order, sizes = (
        np.argsort(cell, kind="stable"),
        np.bincount(cell, minlength=real.shape[1] * depth),
    )
    rank = np.arange(len(cell)) - (np.cumsum(sizes) - sizes)[cell[order]]
    # Padding repeats a row of the same unit.
    places = np.tile(real.argmax(axis=0).repeat(depth), (sizes.max(), 1))
    places[rank, cell[order]] = place[order]
    return places, np.arange(len(places))[:, None] < sizes


def _levels(curves: GroupCurves, groups: Arrangement, rows: Array) -> Iterator[RandomInputs]:
    """Yield the effects of each level on the (h, S) rows of the innermost groups."""
    terms, first = curves.grouping.terms, 0
    for factors in dict.fromkeys(term.factors for term in terms):
        own = [
            StackedTerm(term.at, term.pattern, design[:, rows][None])
            for term, design in zip(terms, groups.designs, strict=True)
            if term.factors == factors
        ]
        last = first + sum(each.columns.shape[1] for each in own)
        yield RandomInputs.build(own, curves.targets[first:last])
        first = last


def blocks(
    normal: Iterable[Block], curves: GroupCurves, table: Table, limits: Array | None, logged: bool
) -> Iterator[IntegratedBlock]:
    """Turn the normal model's blocks into integrals; `limits` are (2, N) if rows are censored."""
    groups = Arrangement(curves.grouping, table)
    curve, variances = curves.curve(table), curves.scale.function(table)
    tolerance = float(np.clip(_AGREEMENT / len(groups.sizes), _STRICTEST, _LOOSEST))
    for block in normal:
        places, real = _places(groups.slots[-1][block.rows], block.rows >= 0)
        slots = places.shape[1] // len(block.units)
        rows = block.rows[places, np.arange(places.shape[1]) // slots]
        cells = Cells(
            curve.take(rows),
            variances.take(rows),
            curves.scale.reads_group_mean,
            tuple(_levels(curves, groups, rows)),
            places,
            real[None].astype(float),
            slots,
        )
        bounds = () if limits is None else np.where(block.rows >= 0, limits[:, block.rows], 0.0)
        yield IntegratedBlock(
            block.y,
            block.mean,
            block.scale,
            block.q,
            block.rows,
            block.units,
            block.multiplier,
            normal=block,
            cells=cells,
            bounds=tuple(each[None] for each in bounds),
            logged=logged,
            tolerance=tolerance,
        )
