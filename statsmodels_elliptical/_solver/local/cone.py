"""The cone of positive semidefinite matrices: eigenvalues, and the nearest point in it.

A matrix is a (B, k) array of its upper triangle. Nearly all are 2 × 2, and LAPACK spends far
longer entering such a problem than solving it, so their eigenvalues and their nearest points,
which every step needs, are in closed form.
"""

import numpy as np

from ..._structures.scales import symmetric_basis, triangle
from ..._structures.space import as_matrix
from ..._typing import Array

#: The axis of the cone of 2 × 2 matrices: the identity, scaled to length 1.
_AXIS = np.array([1.0, 0.0, 1.0]) / np.sqrt(2)
#: The projection onto the plane at right angles to the cone's axis.
_ACROSS = np.eye(3) - np.outer(_AXIS, _AXIS)


def pairs(size: int) -> tuple[Array, Array]:
    """Return the row and the column of each parameter of a matrix."""
    down, across = np.array(triangle(size)).T
    return down, across


def _orthonormal_basis(size: int) -> Array:
    basis = symmetric_basis(size)
    return basis / np.sqrt(basis.sum(axis=(1, 2), keepdims=True))


def extreme_eigenvalues(entries: Array) -> tuple[Array, Array]:
    """Return the (B,) least and greatest eigenvalues."""
    if entries.shape[1] != 3:
        values = np.linalg.eigvalsh(as_matrix(entries))
        return values[:, 0], values[:, -1]
    a, b, c = entries.T
    middle, radius = (a + c) / 2, np.hypot((a - c) / 2, b)
    return middle - radius, middle + radius


def eigen(entries: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues, and the eigenvectors as columns."""
    return np.linalg.eigh(as_matrix(entries))


def _clip_circular(y: Array) -> tuple[Array, Array]:
    """Clip 2 × 2 matrices, whose cone is circular: the radius may not exceed the height."""
    height, radial = y @ _AXIS, y @ _ACROSS
    radius = np.sqrt(np.einsum("bi,bi->b", radial, radial)) + 1e-300
    radial /= radius[:, None]
    ratio = np.minimum(np.maximum(0.5 + 0.5 * height / radius, 0), 1)[:, None]
    # `upper` and `lower` point along the projectors onto the two eigenvectors. If the eigenvalues
    # differ in sign, the derivative is 1 along `upper`, 0 along `lower` and `ratio` at right angles
    # to both. Otherwise it is `ratio`, which is then 1 or 0, in every direction.
    upper, lower = _AXIS + radial, _AXIS - radial
    between = (np.abs(height) < radius)[:, None] / 2
    slope = (between * (1 - ratio) * upper)[:, None] * upper[:, :, None]
    slope -= (between * ratio * lower)[:, None] * lower[:, :, None]
    slope.reshape(-1, 9)[:, ::4] += ratio
    return np.where(between, ratio * radius[:, None] * upper, ratio * y), slope


def clip(y: Array) -> tuple[Array, Array]:
    """Clip the eigenvalues of matrices in orthonormal coordinates; also return the derivative."""
    if y.shape[1] == 3:
        return _clip_circular(y)
    basis = _orthonormal_basis(int(np.sqrt(2 * y.shape[1])))
    values, vectors = np.linalg.eigh(np.einsum("bk,kij->bij", y, basis))
    rotated = vectors.swapaxes(1, 2)[:, None] @ basis @ vectors[:, None]
    kept, size = np.maximum(values, 0), np.abs(values)
    ratio = (kept[:, :, None] + kept[:, None]) / (size[:, :, None] + size[:, None] + 1e-300)
    flat = rotated.reshape(*y.shape, -1)
    slope = (flat * ratio.reshape(len(y), 1, -1)) @ flat.swapaxes(1, 2)
    return np.einsum("bkii,bi->bk", rotated, kept), slope
