"""Two nested levels: given a group's effects, each of its subgroups is an integral."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Array
from .independent import IndependentRows
from .integrals import averages, integrals
from .integrand import Derivatives, Integrand, Quadratic, transposed
from .peaks import climb, inverse_root


@dataclass
class Subgroups(Integrand):
    """Groups that each have `slots` subgroups, which are successive cells of `rows`."""

    rows: IndependentRows
    slots: int

    @property
    def cost(self) -> int:
        return self.slots * self.rows.cost

    @property
    def parameters(self) -> int:
        return self.rows.theta.shape[1]

    @property
    def heavy_tailed(self) -> bool:
        return self.rows.heavy_tailed

    def _cells(self, groups: Array) -> Array:
        return (groups[:, None] * self.slots + np.arange(self.slots)).ravel()

    def select(self, members: Array | slice) -> Self:
        assert not isinstance(members, slice)
        patterns = self.patterns[members] if len(self.patterns) > 1 else self.patterns
        return replace(self, patterns=patterns, rows=self.rows.select(self._cells(members)))

    def evaluated(self) -> Self:
        return replace(self, rows=self.rows.evaluated())

    def _given(self, u: Array) -> tuple[IndependentRows, int]:
        """Hold the groups' effects at u: return a cell for each node and subgroup, and a count."""
        count, size, nodes = u.shape
        rows = self.rows.select(self._cells(np.arange(count).repeat(nodes)))
        rows.outer = transposed(u).reshape(-1, size, 1).repeat(self.slots, axis=0)
        return rows, len(rows.outer)

    def _summed(self, values: Array, u: Array) -> Array:
        """Sum values for the cells of `_given` over the subgroups, giving (N, K, ...)."""
        return values.reshape(len(u), u.shape[2], self.slots, *values.shape[1:]).sum(axis=2)

    def heights(self, u: Array) -> Array:
        return self._summed(integrals(*self._given(u), derivatives=False).loglike, u)

    def _eliminated(self, joint: Quadratic, inner: Array, u: Array) -> Quadratic:
        """Maximise a quadratic over the subgroups' effects, which stand at `inner`."""
        own, others = slice(self.size), slice(self.size, None)
        root = inverse_root(joint.information[:, others, others] + np.eye(self.rows.size))
        cross = joint.information[:, own, others] @ root
        height = joint.height - (inner * inner).sum(axis=(1, 2)) / 2
        slope = joint.slope[:, own] - cross @ (transposed(root) @ (joint.slope[:, others] - inner))
        information = joint.information[:, own, own] - cross @ transposed(cross)
        information = np.broadcast_to(information, (len(inner), *information.shape[1:]))
        return Quadratic(*(self._summed(each, u)[:, 0] for each in (height, slope, information)))

    def quadratic(self, u: Array) -> Quadratic:
        rows, count = self._given(u)
        inner = climb(rows, np.zeros((count, rows.size, 1))).centre
        return self._eliminated(rows.joint_quadratic(inner), inner, u)

    def other_starts(self, u: Array, covariance: Array) -> tuple[Array, Array]:
        """Start from the normal model's predictions, in case all a group's rows are outliers."""
        rows, count = self._given(0 * u)
        inner = np.zeros((count, rows.size, 1))
        _, slope, information = self._eliminated(rows.joint_quadratic(inner, plain=True), inner, u)
        root = inverse_root(information + np.eye(self.size))
        return np.arange(len(u)), root @ (transposed(root) @ slope)

    def derivatives(self, u: Array, weights: Array) -> Derivatives:
        inner = integrals(*self._given(u), derivatives=True)
        slopes, hessians = self._summed(inner.score, u), self._summed(inner.hessian, u)
        curvatures = np.moveaxis(hessians[:, :, -self.size :, -self.size :], 1, -1)
        return Derivatives(
            transposed(slopes), np.einsum("nq,nqrs->nrs", weights, hessians), curvatures
        )

    def averages(self, u: Array, weights: Array) -> Array:
        return (weights[:, None] @ averages(*self._given(u)).reshape(*weights.shape, -1))[:, 0]
