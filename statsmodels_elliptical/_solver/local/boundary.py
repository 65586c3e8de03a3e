"""Keeping to the parameter space: bounds, linear inequalities, and semidefinite matrices.

A step that would leave the space is replaced by the point inside it that is nearest in
the metric of the step's curvature G⁻¹. That point maximises the step's quadratic model
over the space, so the solver's fixed points are exactly the constrained solutions. A variance
of 0 or a correlation of 1 is reached in finitely many steps, and can be left again.

The nearest point is Π(y), where Π clips values and eigenvalues, and y solves
Π(y) - target = G (Π(y) - y). This is solved by Newton's method, which converges
although Π has kinks.
"""

import numpy as np

from ..._engine.algebra import times
from ..._stacks import flatten, joined
from ..._structures.jet import positions, submatrix
from ..._structures.scales import symmetric_basis
from ..._structures.space import Space, as_matrix, diagonal_of, matrix_size
from ..._typing import Array, Index, Mask
from .cone import clip, eigen, extreme_eigenvalues, pairs

#: The nearest point is found to this relative accuracy, which is a few hundred rounding errors.
_PROJECTION_TOL = 1e-13
#: An eigenvalue counts as zero below this many standard errors, or this share of the largest.
#: It is a hundred times the error that a projection leaves.
_ZERO_EIGENVALUE = 1e-11
#: If the free parameters have less than this share of a constraint's gradient, that is rounding
#: error, and the constraint binds only because the user holds the other parameters.
_IMPLIED = 1e-9
#: A linear inequality, scaled so that its limit is 1, binds within this distance of the limit.
#: That allows for half of the digits to be lost in its sum.
_TOUCHING = 1e-7
#: The most Newton steps in the search for the nearest point. In 200 fits, most of which end at a
#: singular matrix, no search needs more than 15.
_NEWTON_STEPS = 30


def _row_units(units: Array, at: Index) -> Array:
    """Return the scaling of a matrix's rows that makes its variances comparable."""
    variances = units[:, diagonal_of(at)]
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def _scaled_entries(theta: Array, rows: Array, at: Index) -> Array:
    down, across = pairs(rows.shape[1])
    entries = theta[:, positions(at)] / (rows[:, down] * rows[:, across])
    return entries if np.isfinite(entries).all() else np.nan_to_num(entries)


def is_outside(space: Space, theta: Array, units: Array) -> Mask:
    """Tell which members of the batch lie outside the space."""
    outside = ((theta < space.lower) | (theta > space.upper)).any(axis=1)
    if space.inequalities is not None:
        outside |= (space.room(theta) < -_TOUCHING).any(axis=1)
    for at in space.matrices:
        least, most = extreme_eigenvalues(_scaled_entries(theta, _row_units(units, at), at))
        outside |= least < -1e-14 * most  # beyond the rounding error of the eigenvalues
    return outside


def _constrained(space: Space) -> Array:
    """Return the positions of the parameters that have a bound or belong to a matrix."""
    limited = np.array((np.isfinite(space.lower) | np.isfinite(space.upper)).any(axis=0))
    for at in space.matrices:
        limited[list(at)] = True
    return np.flatnonzero(limited)


def _clipped(y: Array, lower: Array, upper: Array, matrices: list[slice]) -> tuple[Array, Array]:
    """Return Π(y) and its derivative."""
    x, (count, size) = np.minimum(np.maximum(y, lower), upper), y.shape
    slope = np.zeros((count, size, size))
    slope.reshape(count, -1)[:, :: size + 1] = x == y
    for at in matrices:
        x[:, at], slope[:, at, at] = clip(y[:, at])
    return x, slope


def _solve_projection(
    goal: Array, G: Array, lower: Array, upper: Array, matrices: list[slice]
) -> tuple[Array, Array]:
    """Solve for y; return Π(y), and Π(y) - y, which holds the Lagrange multipliers."""
    y, nearest, correction, at = goal, goal.copy(), np.zeros(goal.shape), np.arange(len(goal))
    eye, size = np.eye(goal.shape[1]), 1 + np.abs(goal).max(axis=1, keepdims=True)
    for _ in range(_NEWTON_STEPS):
        x, slope = _clipped(y, lower, upper, matrices)
        nearest[at] = x
        correction[at] = own_correction = x - y
        gap = x - goal - times(G, own_correction)
        moving = np.flatnonzero((np.abs(gap) > _PROJECTION_TOL * (size + np.abs(y))).any(axis=1))
        if not len(moving):
            break
        if len(moving) < len(at):
            each = at, y, goal, size, G, gap, slope, lower, upper
            at, y, goal, size, G, gap, slope, lower, upper = (a.take(moving, 0) for a in each)
        # G is singular along held directions, so it gets a ridge just above its rounding error.
        jacobian = slope + (G + 1e-12 * eye) @ (eye - slope)
        try:
            step = np.linalg.solve(jacobian, gap[:, :, None])
        except np.linalg.LinAlgError:
            step = np.linalg.pinv(jacobian) @ gap[:, :, None]
        y = np.fmax(np.fmin(y - step[:, :, 0], 1e100), -1e100)  # finite, and never NaN
    return nearest, correction


def _nearest(space: Space, target: Array, G: Array, units: Array) -> Array:
    """Return the points of the space that are nearest to targets outside it."""
    scale = np.where(units > 0, units, 1.0)
    for at in space.matrices:
        i, j = pairs(matrix_size(at))
        rows = _row_units(units, at)
        scale[:, at] = rows[:, i] * rows[:, j] / np.where(i == j, 1, np.sqrt(2))
    # Only the constrained parameters enter the search, and the others follow them.
    own = _constrained(space)
    scale, follow, goal = scale[:, own], G[:, :, own], target[:, own]
    lower, upper, inner = space.lower[:, own], space.upper[:, own], follow[:, own]
    if space.inequalities is not None:
        # Each inequality becomes one more coordinate, with the upper bound 1.
        weights, ones = space.inequalities, np.ones(space.inequalities.shape[:2])
        follow = np.dstack([follow, G @ weights.swapaxes(1, 2)])
        goal, inner = joined(goal, 1 - space.room(target)), joined(follow[:, own], weights @ follow)
        lower, upper = joined(lower, -np.inf * ones), joined(upper, ones)
        scale = joined(scale, np.linalg.norm(weights * units[:, None], axis=2))
    matrices = [slice(*own.searchsorted([at[0], at[-1] + 1])) for at in space.matrices]
    least, most, metric = lower / scale, upper / scale, inner / (scale[:, None] * scale[:, :, None])
    x, correction = _solve_projection(goal / scale, metric, least, most, matrices)
    nearest, inside = target + times(follow, correction / scale), np.clip(x * scale, lower, upper)
    nearest[:, own] = np.where(x <= least, lower, np.where(x >= most, upper, inside))[:, : len(own)]
    return nearest


def project(space: Space, target: Array, G: Array, units: Array) -> Array:
    """Move (B, p) targets into the space, by the shortest way in the metric G⁻¹."""
    outside = is_outside(space, target, units)
    outside &= np.isfinite(target).all(axis=1) & np.isfinite(G).all(axis=(1, 2))
    if not len(members := np.flatnonzero(outside)):
        return target
    target = target.copy()
    target[members] = _nearest(space.select(members), target[members], G[members], units[members])
    return target


def _null_vectors(theta: Array, units: Array, at: Index, slack: float = 0.0) -> tuple[Array, Array]:
    """Return a matrix's null vectors, padded with zero columns, and its pseudo-inverse."""
    rows = _row_units(units, at)
    values, vectors = eigen(_scaled_entries(theta, rows, at))
    null = values <= slack + _ZERO_EIGENVALUE * np.maximum(values[:, -1:], 1)
    vectors = vectors / rows[:, :, None]
    inverse = (vectors / np.where(null, np.inf, values)[:, None]) @ vectors.swapaxes(1, 2)
    return vectors * null[:, None], inverse


def active_normals(space: Space, theta: Array, units: Array, slack: float = 0.0) -> Array:
    """Return (B, k, p) normals of the constraints; zeros for those that do not bind.

    A constraint within `slack` standard errors counts as binding. The normals of the bounds come
    first, then those of the inequalities, and last those of the semidefinite matrices.
    """
    on_bound = np.minimum(theta - space.lower, space.upper - theta) <= slack * units
    on_bound &= space.free  # a parameter that the user holds at a bound does not count
    bounded = np.flatnonzero(on_bound.any(axis=0))
    normals = [on_bound[:, bounded, None] * np.eye(space.size)[bounded]]
    if space.inequalities is not None:
        normals.append((space.room(theta) <= _TOUCHING + slack)[:, :, None] * space.inequalities)
    for at in space.matrices:
        vectors = _null_vectors(theta, units, at, slack)[0].swapaxes(1, 2)
        i, j = pairs(matrix_size(at))
        products = vectors[:, i, :, None] * vectors[:, j, None, :]
        found = np.zeros((len(theta), len(at), space.size))
        found[:, :, at] = products[:, :, i, j] + products[:, :, j, i] * (i != j)
        if space.fixed:
            found *= np.abs(found @ space.free_directions()).max(2, keepdims=True, initial=0) > (
                _IMPLIED * np.abs(found @ space.inverse).max(axis=2, keepdims=True)
            )
        normals.append(found)
    return np.concatenate(normals, axis=1)


def boundary_curvature(space: Space, theta: Array, units: Array, multipliers: Array) -> Array:
    """Return the (B, p, p) curvature that the likelihood gains from keeping matrices singular.

    To stay singular, a matrix D that moves by Δ must also move by ΔD⁺Δ in its null space. That
    is weighted by the (B, k) Lagrange `multipliers`, one for each of the `active_normals`.
    """
    curvature = np.zeros((*theta.shape, space.size))
    first = multipliers.shape[1] - sum(map(len, space.matrices))
    for at in space.matrices:
        (i, j), basis = pairs(matrix_size(at)), symmetric_basis(matrix_size(at))
        null, inverse = _null_vectors(theta, units, at)
        own = multipliers[:, first : first + len(at)] / np.where(i == j, 1, 2)
        left = (null @ as_matrix(own) @ null.swapaxes(1, 2))[:, None] @ basis @ inverse[:, None]
        curvature[submatrix(at, at)] = 2 * flatten(left) @ basis.reshape(len(at), -1).T
        first += len(at)
    return curvature
