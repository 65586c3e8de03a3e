"""The parameter space, and the working coordinates that the engine uses in it.

The engine works with φ, and users see θ = Tφ. T makes each design orthonormal, so
that calendar years or a tenth-degree polynomial cost no accuracy. The map is linear,
and so bias correction and mean reduction give the same answer on either side of it.
An estimated shape is the one exception: it comes last and works as its reciprocal.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Index
from .node import Node
from .scales import symmetric_basis


def matrix_size(at: Index) -> int:
    """Return the size of the symmetric matrix that has these parameters."""
    return int(np.sqrt(2 * len(at)))


def as_matrix(entries: Array) -> Array:
    """Turn (..., k) upper triangles into symmetric matrices."""
    size = int(np.sqrt(2 * entries.shape[-1]))
    return np.tensordot(entries, symmetric_basis(size), 1)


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
    """

    lower: Array
    upper: Array
    matrices: tuple[Index, ...]
    basis: Array
    inverse: Array
    shaped: bool = False

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.lower.shape[1]

    def _flip_shape(self, values: Array) -> Array:
        if self.shaped:
            with np.errstate(divide="ignore"):
                values[:, -1] = 1 / values[:, -1]
        return values

    def reported(self, working: Array) -> Array:
        """Map (B, p) working coordinates to the parameters as reported."""
        # T can be ill-conditioned, so the sum is taken in extended precision.
        exact = np.einsum("bij,bj->bi", self.basis, working.astype(np.longdouble))
        return self._flip_shape(exact.astype(float))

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

    def without_shape(self) -> "Space":
        """Return the space of all parameters but the shape."""
        return replace(
            self,
            lower=self.lower[:, :-1],
            upper=self.upper[:, :-1],
            basis=self.basis[:, :-1, :-1],
            inverse=self.inverse[:, :-1, :-1],
            shaped=False,
        )
