"""Newton's method along the face of the boundary on which a run lies.

A face is the part of the boundary on which certain constraints bind, such as the covariance
matrices of rank 1. Plain Newton steps fail there in two ways. The Hessian is often indefinite
across the face, although no step will go that way. And a face of singular matrices is curved,
which changes the best step along it. So the quadratic model is restricted to the face, and the
face's curvature is added. On 150 unbalanced fits with a random slope the slowest took 16 steps
with this method, against 178 with scoring.
"""

from typing import NamedTuple

import numpy as np

from ..._engine.algebra import invert_information, restrict, times
from ..._engine.held import confined
from ..._structures.space import Space
from ..._typing import Array, Mask
from .boundary import active_normals, boundary_curvature
from .point import Point

#: This share of the slope across a face is kept, so that the step crosses the face slightly and its
#: projection ends exactly on it. Without it, about a fifth of 73 fits with a variance of 0 end just
#: inside, and are not reported as on the boundary. A share of 0.01 takes 8% more work.
_SLOPE_KEPT = 1e-4


class QuadraticModel(NamedTuple):
    """The slope and the curvature of a quadratic model of the log-likelihood."""

    F: Array
    M: Array


def faces(space: Space, point: Point, target: Array) -> tuple[Array, Array]:
    """Return the members whose step keeps to the face that they are on, and its normals."""
    theta, units, twice = point.theta, point.units, np.tile(np.arange(len(target)), 2)
    normals = active_normals(space.select(twice), np.vstack([theta, target]), units[twice])
    now, after = np.split(normals.any(axis=2), 2)
    staying = np.flatnonzero(now.any(axis=1) & (now == after).all(axis=1))
    return staying, normals[staying]


def along(
    space: Space, point: Point, normals: Array, model: QuadraticModel, damped: Mask
) -> QuadraticModel:
    """Restrict a quadratic model to the face that has these normals.

    Across the face, the new model has almost no slope, and its curvature is the information K.
    A `damped` member keeps the whole slope, so that a short enough step is sure to gain.
    """
    theta, K, units, free = point.theta, point.K, point.units, confined(space, point.G)
    follow = normals @ free
    multipliers = -times(
        invert_information(follow @ normals.swapaxes(1, 2)), times(follow, model.F)
    )
    onto = restrict(free, normals) @ K
    back = onto.swapaxes(1, 2)
    curvature = model.M + boundary_curvature(space, theta, units, multipliers)
    slope = times(back, model.F)
    slope += np.where(damped, 1, _SLOPE_KEPT)[:, None] * (model.F - slope)
    return QuadraticModel(slope, back @ (curvature - K) @ onto + K)
