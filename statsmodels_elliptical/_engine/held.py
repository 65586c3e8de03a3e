"""The information when some combinations of the parameters are held at known values.

A held parameter keeps its place in θ, and `Space.normals` says in which directions θ may
not move. Whatever needs the inverse of an information matrix asks `free_inverse`, which
is the plain inverse where nothing is held.
"""

from dataclasses import replace

import numpy as np

from .._structures.space import Space
from .._typing import Array, Mask
from .algebra import SINGULAR, diagonal, invert_information, restrict, times
from .problem import Problem

#: A held combination that misses its value by this share of its terms does so by rounding error.
_ROUNDING = 1e-13
#: A point that has been projected into the bounds may miss a held value by this many standard
#: errors. With 0, 9 of 30 fits that hold an entry of D fail; from 1e-11 to 1e-3 they are the same.
_AFTER_PROJECTION = 1e-7


def holding(problem: Problem, normals: Array, levels: Array) -> Problem:
    """Return the problem in which (B, k, p) `normals` times φ must equal (B, k) `levels`."""
    return replace(problem, space=problem.space.holding(normals, levels))


def _gaps(space: Space, theta: Array) -> tuple[Array, Array]:
    """Return the normals, and by how much each held combination falls short of its value."""
    assert space.normals is not None
    assert space.levels is not None
    return space.normals, space.levels - (space.normals * theta[:, None]).sum(axis=2)


def misses(space: Space, theta: Array, units: Array | None = None) -> Mask:
    """Tell which members of the batch do not have their held values.

    Only rounding error is allowed for, or a little more if standard errors are given as `units`.
    """
    normals, gaps = _gaps(space, theta)
    slack = _ROUNDING * np.abs(theta)
    if units is not None:
        slack = slack + _AFTER_PROJECTION * (units + np.abs(theta))
    return (np.abs(gaps) > (np.abs(normals) * slack[:, None]).sum(axis=2)).any(axis=1)


def shifted(space: Space, theta: Array, G: Array) -> Array:
    """Move (B, p) points to the held values, by the shortest way in the metric G⁻¹."""
    if space.normals is None:
        return theta
    normals, gaps = _gaps(space, theta)
    follow = normals @ G
    amounts = times(invert_information(follow @ normals.swapaxes(1, 2)), gaps)
    return theta + (amounts[:, :, None] * follow).sum(axis=1)


def augmented(space: Space, K: Array) -> Array:
    """Add information along the held directions, which leaves that on the free ones alone.

    The result can be inverted even if the model is identified only by what is held.
    """
    if space.normals is None:
        return K
    information = diagonal(K)
    variances = 1 / np.where(information > 0, information, 1.0)
    lengths = (space.normals**2 * variances[:, None]).sum(axis=2, keepdims=True)
    return K + space.normals.swapaxes(1, 2) @ (space.normals / np.where(lengths > 0, lengths, 1))


def confined(space: Space, G: Array) -> Array:
    """Turn the inverse of an `augmented` information into the inverse over the free directions."""
    if space.normals is None:
        return G
    # A parameter that is held by itself gets exact zeros, so that no step moves it at all.
    free = ~space.pinned()
    return restrict(G, space.normals) * (free[:, :, None] & free[:, None])


def free_inverse(space: Space, K: Array) -> Array:
    """Invert (B, p, p) information matrices over the directions in which θ is free."""
    return confined(space, invert_information(augmented(space, K)))


def is_held(space: Space, K: Array) -> Mask:
    """Mark the (B, p) parameters, as reported, that the held combinations leave no freedom.

    Their variances under the information K are rounding errors about 0, of either sign.
    """
    G = invert_information(augmented(space, K))
    rounding = SINGULAR * times(space.basis**2, diagonal(G))
    return space.reported_variances(confined(space, G)) <= rounding
