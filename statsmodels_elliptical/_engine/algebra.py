"""Algebra on (B, p, p) matrices over the parameters, such as the information K and its inverse G.

Parameters may differ in size by many powers of ten. So each matrix is first scaled by the
parameters' `natural_units`, and no result depends on the units of measurement.
"""

import math

import numpy as np
from scipy.linalg import lapack

from .._typing import Array, Mask

#: An information matrix that is scaled to a unit diagonal is singular if an eigenvalue is below
#: this. Rounding errors of 1e-16 leave such an eigenvalue with only three correct digits.
SINGULAR = 1e-13
#: From this many matrices on, `_sweep` is used and not LAPACK. At size 6 it takes 3 times as long
#: on one matrix, about as long on 12, and a twelfth as long on 1,000.
_FEWEST_SWEPT = 12
#: The largest matrices that `_sweep` inverts. On 300 matrices, it is 4 times quicker than LAPACK at
#: size 10, still quicker at 20, and slower at 40.
_LARGEST_SWEPT = 20
#: This is added to the diagonal of a scaled information that rounding has left indefinite. It is
#: above rounding error, and far enough below `SINGULAR` that the matrix still counts as singular.
_RIDGE = SINGULAR / 20
#: A held direction gets this many times the curvature that the information gives it. On 90 fits
#: with a parameter held, 1 or 1,000 does as well, and 0 takes up to 12% more evaluations.
_STIFFNESS = 100
#: A parameter is named as unidentified if its entry in a null vector of the scaled information
#: exceeds this. The entries of the others are at most about √`SINGULAR`, which is 3e-7.
_INVOLVED = 1e-4
#: An indefinite matrix is given at least this share of the information's curvature. On 80 hard
#: fits, any share from 1e-6 to 0.1 does as well, and a share of 1 takes 4% more evaluations.
_LEAST_CURVATURE = 0.05


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply (B, p) vectors by matrices."""
    return np.einsum("bij,bj->bi", matrices, vectors)


def inner(left: Array, right: Array) -> Array:
    """Return the (B,) inner products of vectors."""
    return np.einsum("bi,bi->b", left, right)


def diagonal(matrices: Array) -> Array:
    """Return the (B, p) diagonals."""
    return matrices.diagonal(axis1=1, axis2=2)


def natural_units(K: Array) -> Array:
    """Return each parameter's standard error with the others known; 0 if it has none."""
    information = diagonal(K)
    return np.where(information > 0, information, np.inf) ** -0.5


def _one_by_one(matrices: Array) -> tuple[Array, Array]:
    # NumPy's wrappers cost several times the work itself, and raise for a whole batch.
    inverse, positive = np.empty(matrices.shape), np.empty(len(matrices), dtype=bool)
    for k, matrix in enumerate(matrices):
        factor, pivots, singular = lapack.dgetrf(matrix)
        inverse[k] = np.nan if singular else lapack.dgetri(factor, pivots)[0]
        positive[k] = lapack.dpotrf(matrix + matrix.T)[1] == 0 and math.isfinite(inverse[k, 0, 0])
    return inverse, positive


def _sweep(matrices: Array) -> tuple[Array, Array]:
    """Invert by Gauss-Jordan elimination along the batch; say which have only positive pivots."""
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    positive = np.ones(len(matrices), dtype=bool)
    for j in range(len(work)):
        pivot, column = work[j, j].copy(), work[:, j].copy()
        positive &= pivot > 0
        work[:, j], work[j, j], column[j] = 0, 1, 0
        work[j] /= pivot
        work -= column[:, None] * work[j]
    return work.transpose(2, 0, 1), positive


def invert(matrices: Array, units: Array, ridge: float = 0.0) -> tuple[Array, Array]:
    """Invert matrices, and say which are positive definite.

    They are first scaled by the (B, p) `units`. A parameter whose unit is 0 gets
    zeros. The `ridge` is added to the scaled diagonal.
    """
    scaling = units[:, :, None] * units[:, None]
    scaled = matrices * scaling
    if ridge or np.count_nonzero(units) < units.size:
        np.einsum("bii->bi", scaled)[...] += np.where(units > 0, ridge, 1.0)
    few = len(scaled) < _FEWEST_SWEPT or units.shape[1] > _LARGEST_SWEPT
    inverse, positive = _one_by_one(scaled) if few else _sweep(scaled)
    return inverse * scaling, positive


def invert_information(K: Array, units: Array | None = None) -> Array:
    """Invert matrices that are positive semidefinite but for rounding error."""
    units = natural_units(K) if units is None else units
    G, positive = invert(K, units)
    if np.count_nonzero(positive) < len(positive):
        retry = ~positive
        G[retry] = invert(K[retry], units[retry], _RIDGE)[0]
    return G


def restrict(G: Array, normals: Array) -> Array:
    """Turn an inverse G into that under the constraints that (B, k, p) `normals` @ θ are held."""
    normals = np.broadcast_to(normals, (len(G), *normals.shape[1:]))
    # A constraint that the earlier ones imply has a variance of 0 but for rounding. It is skipped.
    least = SINGULAR * (normals**2 * np.abs(diagonal(G))[:, None]).sum(axis=2)
    for normal, floor in zip(normals.swapaxes(0, 1), least.T, strict=True):
        right, left = times(G, normal), times(G.swapaxes(1, 2), normal)
        length = inner(normal, right)
        length = np.where(length > floor, length, np.inf)
        G = G - right[:, :, None] * (left / length[:, None])[:, None]
    return G


def stiffen(M: Array, G: Array, normals: Array) -> Array:
    """Add curvature along the (B, k, p) normals of constraints.

    A step that keeps to the constraints is unchanged. But M can then be positive definite, as
    Newton's method needs, even if the log-likelihood is convex in a direction that is held.
    """
    variances = ((normals @ G) * normals).sum(axis=2, keepdims=True)
    scaled = normals / np.where(variances > 0, variances, 1)
    return M + _STIFFNESS * normals.swapaxes(1, 2) @ scaled


def make_positive(M: Array, K: Array, units: Array, floor: float = _LEAST_CURVATURE) -> Array:
    """Raise the eigenvalues of M, taken relative to K, to `floor` at least."""
    scaling = units[:, :, None] * units[:, None]
    values, vectors = np.linalg.eigh(K * scaling)
    roots = np.sqrt(np.maximum(values, SINGULAR))[:, None]
    whiten, colour = vectors / roots, vectors * roots
    relative = whiten.swapaxes(1, 2) @ ((M + M.swapaxes(1, 2)) * scaling / 2) @ whiten
    values, vectors = np.linalg.eigh(relative)
    factor = colour @ vectors * np.sqrt(np.maximum(values, floor))[:, None]
    return factor @ factor.swapaxes(1, 2) / np.where(scaling > 0, scaling, np.inf)


def is_undetermined(K: Array, G: Array) -> Array:
    """Tell, from its inverse G, which (B, p) parameters the information does not determine."""
    # A variance inflation factor is at least 1, unless the inversion has broken down.
    inflation = diagonal(K) * diagonal(G)
    return ~((inflation > 0.5) & (inflation < 1 / SINGULAR))


def is_singular(K: Array, G: Array | None = None) -> Mask:
    """Tell which information matrices are singular; G is their inverse, if at hand."""
    return is_undetermined(K, invert_information(K) if G is None else G).any(axis=1)


def flat_parameters(K: Array) -> Array:
    """Mark the parameters of one (p, p) information that it cannot tell apart."""
    units = natural_units(K[None])[0]
    values, vectors = np.linalg.eigh(np.nan_to_num(K * units * units[:, None]))
    flat = values <= max(values[0], SINGULAR)
    return np.abs(vectors[:, flat]).max(axis=1) > _INVOLVED
