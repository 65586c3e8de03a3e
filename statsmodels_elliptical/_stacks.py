"""Linear algebra on stacks of small matrices, with the units on the last axis.

A stack of matrices has shape (..., d, d, n) and a stack of vectors (..., m, n).
Calling LAPACK takes far longer than solving a 2 x 2 problem, so small matrices are
handled by array arithmetic along the units, and only large ones go to LAPACK.

A matrix with d = 1 stands for that multiple of the identity, whatever m is. This one
convention serves both single responses and the part of a group that its random
effects do not reach. Any axis may have length 1 and is then broadcast.
"""

import math

import numpy as np
from scipy.linalg import lapack

from ._typing import Array

#: The largest matrices that are handled without LAPACK. At this size, LAPACK takes 6 times as long
#: on 2,000 of them. A limit of 15 slows a study of 8 groups of 8 or 14 rows by 15% to 40%.
_LARGEST_WITHOUT_LAPACK = 5
#: From this size on, LAPACK inverts the triangular root of each matrix in turn. NumPy does a whole
#: stack at once but as full matrices, which takes 30% less time at size 7 and 45% more at size 40.
_SMALLEST_IN_TURN = 16
#: A matrix is singular if a pivot, the variance of a row given the earlier ones, is below this
#: share of its diagonal entry. That is about 50 rounding errors.
LEAST_PIVOT = 1e-14


def _units_first(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.swapaxes(-1, -2).swapaxes(-2, -3))


def _units_last(matrices: Array) -> Array:
    return matrices.swapaxes(-3, -2).swapaxes(-2, -1)


def transpose(matrices: Array) -> Array:
    """Transpose each matrix."""
    return matrices.swapaxes(-2, -3)


def product(left: Array, right: Array) -> Array:
    """Multiply matrices by matrices."""
    inner = left.shape[-2]
    if inner == 1:
        return left * right
    if inner <= _LARGEST_WITHOUT_LAPACK:
        return np.einsum("...ijn,...jkn->...ikn", left, right)
    return _units_last(_units_first(left) @ _units_first(right))


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply vectors by matrices."""
    if matrices.shape[-2] == 1:
        return matrices[..., 0, :] * vectors
    if matrices.shape[-1] == 1:
        # All units share the matrix. One product makes a fit of 3,000 such units 14% quicker.
        return matrices[..., 0] @ vectors
    return np.einsum("...ijn,...jn->...in", matrices, vectors)


def sandwich(outside: Array, inside: Array) -> Array:
    """Return ``outside @ inside @ outside.T`` for each unit."""
    if outside.shape[-2] == outside.shape[-3] == 1:
        return outside**2 * inside
    return product(product(outside, inside), transpose(outside))


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of vectors, of shape (..., n)."""
    if left.shape[-2] == 1:
        return left[..., 0, :] * right[..., 0, :]
    return np.einsum("...in,...in->...n", left, right)


def outer(left: Array, right: Array, size: int) -> Array:
    """Sum outer products of (B, k, m, n) vectors over k.

    With `size` 1 only their trace is returned, which is enough for an inner product with a
    multiple of the identity.
    """
    if size == 1:
        return np.einsum("bkin,bkin->bn", left, right)[:, None, None]
    return product(left.swapaxes(1, 2), right)


def diagonal(matrices: Array) -> Array:
    """Return the diagonals, as vectors."""
    return matrices.diagonal(axis1=-3, axis2=-2).swapaxes(-1, -2)


def trace(matrices: Array) -> Array:
    """Return the traces, of shape (..., n)."""
    if matrices.shape[-2] == 1:
        return matrices[..., 0, 0, :]
    return np.einsum("...iin->...n", matrices)


def identity(size: int) -> Array:
    """Return the identity as a stack of shape (1, size, size, 1)."""
    return np.eye(size)[None, :, :, None]


def inverse_root(matrices: Array) -> Array:
    """Invert the lower Cholesky factors of a (B, d, d, n) stack.

    A matrix that is not positive definite gives NaN and leaves the other members of
    the batch alone.
    """
    size = matrices.shape[1]
    if size == 1:
        return 1 / np.sqrt(matrices)
    if size > _LARGEST_WITHOUT_LAPACK:
        roots = _roots_in_turn if size >= _SMALLEST_IN_TURN else _roots_at_once
        root = _units_last(roots(_units_first(matrices)))
        singular = (diagonal(root) ** 2 * diagonal(matrices) > 1 / LEAST_PIVOT).any(axis=1)
        return np.where(singular[:, None, None], np.nan, root) if singular.any() else root
    root = np.zeros(matrices.shape)
    root[:, 0, 0] = 1 / np.sqrt(matrices[:, 0, 0])
    for j in range(1, size):
        corner, entry = root[:, :j, :j], matrices[:, j, j]
        row = apply(corner, matrices[:, :j, j])
        pivot = entry - dot(row, row)
        pivot[pivot <= LEAST_PIVOT * entry] = np.nan
        last = np.divide(1, np.sqrt(pivot, out=pivot), out=root[:, j, j])
        np.multiply(apply(transpose(corner), row), -last[:, None], out=root[:, j, :j])
    return root


def inverse_from(root: Array) -> Array:
    """Return the inverses of the matrices that have this `inverse_root`."""
    return product(transpose(root), root)


def _roots_in_turn(matrices: Array) -> Array:
    roots = np.empty(matrices.shape)
    for at in np.ndindex(matrices.shape[:2]):
        upper, failed = lapack.dpotrf(matrices[at].T)
        roots[at] = np.nan if failed else lapack.dtrtri(upper, overwrite_c=1)[0].T
    return roots


def _roots_at_once(matrices: Array) -> Array:
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_roots_at_once(half) for half in np.array_split(matrices, 2)])


def mix(coefficients: Array, stacks: Array) -> Array:
    """Combine (B, k, ...) stacks by (B, j, k) coefficients into (B, j, ...)."""
    if stacks.shape[1] == 1:
        return coefficients.reshape(coefficients.shape + (1,) * (stacks.ndim - 3)) * stacks
    flat = coefficients @ flatten(stacks)
    return flat.reshape(flat.shape[:2] + stacks.shape[2:])


def flatten(stacks: Array) -> Array:
    """Reshape (B, k, ...) to (B, k, the rest), also where k is 0."""
    shape = stacks.shape
    return stacks.reshape(shape[0], shape[1], math.prod(shape[2:]))


def joined(first: Array, second: Array) -> Array:
    """Join two arrays along axis 1, either of which the whole batch may share."""
    count = max(len(first), len(second))
    return np.concatenate(
        [a if len(a) == count else a.repeat(count, 0) for a in (first, second)], 1
    )


def gathered(values: Array, rows: Array) -> Array:
    """Arrange (..., N) values by (m, n) rows, laid out in memory as the rows are."""
    if rows.flags.f_contiguous and not rows.flags.c_contiguous:
        return values.take(rows.T, axis=-1).swapaxes(-1, -2)
    return values.take(rows, axis=-1)


def shared(stacks: Array) -> Array:
    """Keep the first unit alone if all are equal, so that work on it is done once."""
    first = stacks[..., :1]
    alike = (stacks[..., -1:] == first).all() and (stacks == first).all()
    return np.ascontiguousarray(first) if alike else stacks


def per_unit(values: Array, ndim: int) -> Array:
    """Insert axes into a (B, n) array so that it scales a stack of `ndim` axes."""
    return values.reshape(values.shape[:1] + (1,) * (ndim - 2) + values.shape[1:])


def over_units(weights: Array, units: int) -> Array:
    """Sum (..., n) weights over all `units`, also where they are broadcast over them."""
    return weights * units if weights.shape[-1] == 1 else weights.sum(axis=-1, keepdims=True)


def gram(stacks: Array, weights: Array, units: int) -> Array:
    """Return the (B, k, k) weighted inner products of (B, k, ..., n) stacks.

    The sum runs over all `units`, also where either argument is broadcast over them.
    """
    flat = flatten(stacks)
    if stacks.shape[-1] == 1:
        weights = over_units(weights, units)
    if weights.shape[1] != 1:
        return flatten(stacks * per_unit(weights, stacks.ndim)) @ flat.swapaxes(1, 2)
    return flat @ flat.swapaxes(1, 2) * weights[:, :, None]


def total(stacks: Array, weights: Array, units: int) -> Array:
    """Return the (B, k) inner products of (B, k, ..., n) stacks with (B, ..., n)."""
    if stacks.shape[-1] == 1:
        weights = over_units(weights, units)
    elif weights.shape[-1] == 1:
        stacks = stacks.sum(axis=-1, keepdims=True)
    return (flatten(stacks) @ weights.reshape(len(weights), -1, 1))[:, :, 0]
