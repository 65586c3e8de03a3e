"""Groups whose rows are independent given their normal random effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._families import Family
from ..._structures.effects.random_inputs import RandomInputs
from ..._structures.node import Node
from ..._structures.row_functions import Composite, RowFunction
from ..._typing import Array, Index
from ..latent import LatentBlock
from ..problem import Block
from .independent import IndependentRows
from .integrand import Integrand, transposed
from .subgroups import Subgroups

#: An effect's variance is raised to at least this share of the variance with which a group's rows
#: estimate it, which keeps the root of D invertible. At a singular D the Hessian is then right to
#: 5e-8. With 1e-6 the change in D makes that 5e-6, and with 1e-10 rounding makes it 4e-6.
_FLOOR = 1e-8
#: D is invalid if it has a negative eigenvalue larger in size than this share of the largest. A
#: smaller one is taken for rounding error. On 26 hard fits, 1e-12 gives the same results.
_NEGATIVE = 1e-6
#: The points along each effect that `nodes` assumes, as in the second rule for two effects. It is
#: only the unit in which the search and the jackknife state their budgets of work.
_NOMINAL_POINTS = 7


@dataclass
class Cells(Node):
    """The model of the rows, laid out as S innermost groups of at most h rows.

    With two levels, each unit has `slots` successive subgroups, of which some may be empty.

    Attributes
    ----------
    curve, variances, reweighted
        As in `IndependentRows`, with arrays of shape (..., h, S).
    levels : tuple of RandomInputs
        The effects of each level, the outer first.
    places : ndarray
        (h, S): where each row stands among those of its unit.
    real : ndarray
        (1, h, S): 0 for padding, and otherwise 1.
    """

    curve: Composite
    variances: RowFunction
    reweighted: bool
    levels: tuple[RandomInputs, ...]
    places: Array
    real: Array
    slots: int

    @property
    def _owners(self) -> Array:
        return np.broadcast_to(np.arange(self.places.shape[1]) // self.slots, self.places.shape)

    def gathered(self, values: Array) -> Array:
        """Arrange the units' (B, m, n) values as (B, h, S)."""
        return values[:, self.places, self._owners]

    def scattered(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Arrange (N, ..., h) values of a batch's cells as (B, ..., m, n), 0 on padding."""
        values = np.moveaxis(values.reshape(-1, self.places.shape[1], *values.shape[1:]), 1, -1)
        real, result = self.real[0] > 0, np.zeros((*values.shape[:-2], *shape))
        result[..., self.places[real], self._owners[real]] = values[..., real]
        return result


@dataclass(kw_only=True)
class IntegratedBlock(LatentBlock):
    """Units whose likelihood is an integral over their effects.

    Attributes
    ----------
    normal : Block
        The same units under the normal law. It keeps the original responses when this block is
        given new ones, so use `working`.
    tolerance : float
        As in `Integrand`.
    """

    normal: Block
    cells: Cells
    tolerance: float

    @property
    def entries(self) -> int:
        return self.normal.entries + 2 * self.cells.places.size

    @property
    def nodes(self) -> int:  # type: ignore[override]
        return _NOMINAL_POINTS ** sum(len(level.targets) for level in self.cells.levels)

    @property
    def variances_at(self) -> Index:
        """The parameters of every level's D."""
        return sum((level.at for level in self.cells.levels), ())

    @cached_property
    def working(self) -> Block:
        """The units under the normal law, with the present responses or their stand-ins."""
        return replace(self.normal, y=self.y, counts=self.counts)

    def rows_at(self, family: Family, theta: Array) -> tuple[IndependentRows, Array]:
        """Return the innermost cells of the whole batch, and Λ for all the levels' effects."""
        cells, count = self.cells, max(len(theta), len(self.y))
        size = cells.places.shape[1]

        def by_cell(data: Array) -> Array:
            if len(data) == data.shape[-1] == 1:
                return data
            data = np.moveaxis(np.broadcast_to(data, (count, *data.shape[1:-1], size)), -1, 1)
            return np.ascontiguousarray(data).reshape(count * size, *data.shape[2:], 1)

        members = np.arange(count).repeat(size)
        targets = np.array([target for level in cells.levels for target in level.targets])
        columns = by_cell(np.concatenate([level.columns for level in cells.levels], axis=1))
        moved = tuple(dict.fromkeys(targets.tolist()))
        inner = cells.levels[-1]
        rows = IndependentRows(
            at=inner.at,
            patterns=inner.pattern,
            tolerance=self.tolerance / cells.slots,
            theta=theta if len(theta) == 1 else theta[members],
            curve=cells.curve.mapped(by_cell),
            variances=cells.variances.mapped(by_cell),
            reweighted=cells.reweighted,
            targets=moved,
            loadings=tuple(transposed(columns[..., 0]) * (targets == target) for target in moved),
            outer=np.zeros((1, len(targets) - len(inner.targets), 1)),
            y=by_cell(cells.gathered(self.y)),
            real=by_cell(cells.real),
            limits=tuple(by_cell(cells.gathered(each)) for each in self.bounds),
            family=family._members(members),
        )
        slopes = rows.linearised(np.zeros((len(members), rows.size, 1)))[1]
        precisions = np.broadcast_to((slopes**2).sum(axis=1), (len(members), len(targets)))
        precisions = precisions.reshape(count, size, -1).max(axis=1)
        root, first = np.zeros((count, len(targets), len(targets))), 0
        for level in cells.levels:
            own = slice(first, first := first + len(level.targets))
            root[:, own, own] = _root(level.covariance(theta), precisions[:, own])
        rows.loadings = tuple(each @ _repeated(root, size) for each in rows.loadings)
        rows.patterns = _repeated(_patterns(inner, root[:, own, own]), size)
        return rows, root

    def integrand(self, family: Family, theta: Array) -> tuple[Integrand, int]:
        """Return the units of the whole batch, one member after another, and their number."""
        (rows, root), units = self.rows_at(family, theta), len(self.units)
        if len(self.cells.levels) == 1:
            return rows, len(root) * units
        outer, own = self.cells.levels[0], slice(-rows.size)
        patterns = _repeated(_patterns(outer, root[:, own, own]), units)
        nested = Subgroups(outer.at, patterns, self.tolerance, rows, self.cells.slots)
        return nested, len(root) * units


def _repeated(values: Array, times: int) -> Array:
    return values if len(values) == 1 else values.repeat(times, axis=0)


def _root(D: Array, precisions: Array) -> Array:
    """Return invertible (B, c, c) Λ for which ΛΛ' is D; NaN where D is not valid.

    Its columns are the principal axes of D, with each effect in units of the standard error with
    which a group's rows estimate it. `precisions` holds the inverse squares of those units.
    """
    scales = np.sqrt(np.where(precisions > 0, precisions, 1.0))[:, :, None]
    scaled = D * scales * transposed(scales)
    valid = np.isfinite(scaled).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(valid[:, None, None], scaled, 0))
    valid &= values[:, 0] > -_NEGATIVE * np.maximum(values[:, -1], 1)
    root = vectors * np.sqrt(np.maximum(values, _FLOOR))[:, None] / scales
    return np.where(valid[:, None, None], root, np.nan)


def _patterns(level: RandomInputs, root: Array) -> Array:
    """Return Λ⁻¹ (∂D/∂r) Λ⁻ᵀ for each of the k parameters of D, as (B, k, c, c)."""
    valid = np.isfinite(root).all(axis=(1, 2), keepdims=True)
    inverse = np.linalg.inv(np.where(valid, root, np.eye(root.shape[1])))[:, None]
    return inverse @ level.pattern @ transposed(inverse)
