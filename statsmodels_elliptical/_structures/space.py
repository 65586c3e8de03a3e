"""The parameter space, and the working coordinates that the engine uses in it.

The engine works with φ, and users see θ = Tφ. T makes each design orthonormal, so
that calendar years or a tenth-degree polynomial cost no accuracy. The map is linear,
and so bias correction and mean reduction give the same answer on either side of it.
An estimated shape is the one exception: it comes last and works as its reciprocal.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._stacks import joined
from .._typing import Array, Index, Mask
from .node import Node
from .scales import symmetric_basis

#: A fixed parameter is reported as given if it is within this share of that value, or of the terms
#: that sum to it. This allows for the rounding error of an ill-conditioned T.
_ROUNDING = 1e-9


def matrix_size(at: Index) -> int:
    """Return the size of the symmetric matrix that has these parameters."""
    return math.isqrt(2 * len(at))


def diagonal_of(at: Index) -> list[int]:
    """Return the positions of the variances among those of a matrix."""
    return [at[j * (j + 3) // 2] for j in range(matrix_size(at))]


def as_matrix(entries: Array) -> Array:
    """Turn (..., k) upper triangles into symmetric matrices."""
    numbers = symmetric_basis(math.isqrt(2 * entries.shape[-1])).argmax(axis=0)
    return entries.take(numbers, axis=-1)


@dataclass
class Scan(Node):
    """A grid of parameter values along which the likelihood may have several maxima.

    `values`, of shape (B, C, len(at)), are C settings of the parameters `at`, in order.
    """

    at: Index
    values: Array


@dataclass
class Space(Node):
    """Bounds, semidefinite matrices and the working basis.

    Attributes
    ----------
    lower, upper : ndarray
        (B, p) bounds on φ.
    matrices : tuple of tuple of int
        The upper triangles that must stay positive semidefinite.
    basis, inverse : ndarray
        (B, p, p): T and its inverse.
    shaped : bool
        Whether the last parameter is a family's shape.
    normals, levels : ndarray or None
        (B, k, p) and (B, k): ``normals @ φ`` is held at `levels`.
    fixed : tuple of (int, float)
        The reported parameters that the user holds, with their values. They are the
        first of the `normals`; any others belong to a hypothesis.
    variances : tuple of tuple of int
        The parameters of each variance that can vanish: one, or those of a scale formula.
    scans : tuple of Scan
        The further starts that the model's structures offer.
    inequalities : ndarray or None
        (B, w, p): ``inequalities @ φ`` may not exceed 1.
    """

    lower: Array
    upper: Array
    matrices: tuple[Index, ...]
    basis: Array
    inverse: Array
    shaped: bool = False
    normals: Array | None = None
    levels: Array | None = None
    fixed: tuple[tuple[int, float], ...] = ()
    variances: tuple[Index, ...] = ()
    scans: tuple[Scan, ...] = ()
    inequalities: Array | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.lower.shape[1]

    @property
    def free(self) -> Mask:
        """Which of the (p,) reported parameters are estimated, and not fixed by the user."""
        free = np.ones(self.size, dtype=bool)
        free[[position for position, _ in self.fixed]] = False
        return free

    @property
    def is_shape(self) -> Mask:
        """Which of the (p,) parameters is a family's shape: the last, or none."""
        return np.arange(self.size) == self.size - self.shaped

    @property
    def n_free(self) -> int:
        """The number of parameters that are estimated."""
        return self.size - len(self.fixed)

    def free_directions(self) -> Array:
        """Return the (B, p, n_free) moves of φ that change one free parameter each."""
        return self.inverse[:, :, self.free]

    def pinned(self) -> Mask:
        """Mark the (B, p) working parameters that a constraint holds singly, not in a sum."""
        if self.normals is None:
            return np.zeros((1, self.size), dtype=bool)
        involved = self.normals != 0
        return (involved & (involved.sum(axis=2, keepdims=True) == 1)).any(axis=1)

    def room(self, working: Array) -> Array:
        """Return the (B, w) distances of points from the `inequalities`; negative beyond them."""
        if self.inequalities is None:
            return np.zeros((len(working), 0))
        return 1 - (self.inequalities * working[:, None]).sum(axis=2)

    def holding(self, normals: Array, levels: Array) -> "Space":
        """Return the space in which these combinations of φ are held too."""
        if self.normals is not None and self.levels is not None:
            normals, levels = joined(self.normals, normals), joined(self.levels, levels)
        return replace(self, normals=normals, levels=levels)

    def fixing(self, values: dict[int, float]) -> "Space":
        """Return the space in which the reported parameters at these positions are held."""
        if not values:
            return self
        levels = np.ones((1, self.size))
        levels[0, list(values)] = list(values.values())
        held = self.holding(self.basis[:, list(values)], self._flip_shape(levels)[:, list(values)])
        return replace(held, fixed=tuple(values.items()))

    def _flip_shape(self, values: Array) -> Array:
        if self.shaped:
            with np.errstate(divide="ignore"):
                values[:, -1] = 1 / values[:, -1]
        return values

    def reported(self, working: Array) -> Array:
        """Map (B, p) working coordinates to the parameters as reported."""
        # T can be ill-conditioned, so the sum is taken in extended precision.
        exact = np.einsum("bij,bj->bi", self.basis, working.astype(np.longdouble))
        reported = self._flip_shape(exact.astype(float))
        for position, value in self.fixed:  # report it as given, without rounding error
            terms = np.abs(self.basis[:, position] * working).sum(axis=1)
            held = np.isclose(reported[:, position], value, _ROUNDING, _ROUNDING * terms)
            reported[held, position] = value
        return reported

    def working(self, reported: Array) -> Array:
        """Map (B, p) reported parameters to working coordinates."""
        flipped = self._flip_shape(np.array(reported, dtype=float))
        return (self.inverse @ flipped[:, :, None])[:, :, 0]

    def jacobian(self, working: Array) -> Array:
        """Return the (B, p, p) derivative of the reported parameters in φ."""
        if not self.shaped:
            return self.basis
        jacobian = np.array(np.broadcast_to(self.basis, (len(working), *self.basis.shape[1:])))
        eta = working[:, -1]
        # An infinite shape has no standard error; 0 keeps it from spoiling the others.
        jacobian[:, -1, -1] = -1 / np.where(eta > 0, eta, np.inf) ** 2
        return jacobian

    def reported_variances(self, G: Array) -> Array:
        """Return the (B, p) variances of the parameters as reported, from a covariance G of φ.

        A family's shape stays in its working form.
        """
        return np.diagonal(self.basis @ G @ self.basis.swapaxes(1, 2), axis1=1, axis2=2)

    def without_shape(self) -> "Space":
        """Return the space of all parameters but the shape, if there is one."""
        if not self.shaped:
            return self
        normals, levels = self.normals, self.levels
        if normals is not None and levels is not None:
            # A constraint that involves the shape is met by holding the shape, so it is dropped.
            others = normals[:, :, -1] == 0
            normals, levels = normals[:, :, :-1] * others[:, :, None], levels * others
        return replace(
            self,
            normals=normals,
            levels=levels,
            fixed=tuple(pair for pair in self.fixed if pair[0] < self.size - 1),
            lower=self.lower[:, :-1],
            upper=self.upper[:, :-1],
            basis=self.basis[:, :-1, :-1],
            inverse=self.inverse[:, :-1, :-1],
            inequalities=None if self.inequalities is None else self.inequalities[:, :, :-1],
            shaped=False,
        )
