"""The logarithm of each cell's integral, with its score and Hessian.

Louis's identities give the score as the conditional mean of the score given u, and the Hessian as
the mean of the Hessian given u plus the variance of that score. When D is large, those last two
terms nearly cancel. So u is first replaced by a variable that moves with θ as the peak of the
integrand does. The integral is the same, and the two terms are then small.

The slope in D is half the second derivative of the integral in a shift of the effects (Price's
theorem). It needs no inverse of D, so it holds where D is singular.

The mathematics page derives the formulas, in the letters used here.
"""

from typing import NamedTuple

import numpy as np

from ..._structures.jet import positions
from ..._typing import Array
from .integrand import Integrand, covariance, products, transposed
from .peaks import inverse_root
from .quadrature import ConditionalNodes, conditionals

#: A node whose share of an integral is below rounding error is left out of its derivatives. With
#: all the nodes, the Hessian of a drug's curve with three effects takes 2.7 times as long.
_NEGLIGIBLE = 1e-16


class Integrals(NamedTuple):
    """For each of N cells, its log-likelihood with its derivatives and an estimate of its error.

    The (N, P) score and (N, P, P) Hessian are in θ and in the shifts of any outer effects.
    """

    loglike: Array
    error_estimate: Array
    score: Array
    hessian: Array


def _traces(matrices: Array, values: Array) -> Array:
    """Return the (N, k, K) traces of (N, k, c, c) matrices times (N, c, c, K) symmetric ones."""
    size = values.shape[1] ** 2
    return matrices.reshape(*matrices.shape[:2], size) @ values.reshape(len(values), size, -1)


def _differentiate(integrand: Integrand, u: Array, weights: Array) -> tuple[Array, Array]:
    """Return the score and the Hessian of the logarithm of the integrals."""
    slopes, hessian, curvatures = integrand.derivatives(u, weights)
    size, at, P = integrand.size, positions(integrand.at), integrand.patterns
    own, rest = slice(-size, None), slice(-size)
    # C = (I - E[g_uu])⁻¹. Where that is not positive definite, C = I and u does not move with θ.
    root = inverse_root(np.eye(size) - hessian[:, own, own])
    usable = np.isfinite(root).all(axis=(1, 2), keepdims=True)
    C = np.where(usable, root @ transposed(root), np.eye(size))
    motion = -C @ hessian[:, own] * usable
    motion, B = motion[:, :, rest], motion[:, :, own]  # T, and B = I - C
    # S is the score at each node. H collects the Hessian of the parameters outside D.
    S = slopes[:, rest] - transposed(motion) @ (slopes[:, own] - u)
    H = hessian[:, rest, rest] - hessian[:, rest, own] @ motion

    # `shift` is w, the score for a shift of u. M is the second derivative of the integral in that
    # shift, over the integral, and the score in D is tr(PM)/2.
    shift = C @ slopes[:, own] + B @ u
    in_D = _traces(P, products(shift, shift) - (B @ B)[..., None])
    in_D += _traces(C[:, None] @ P @ C[:, None], curvatures)
    H += covariance(S, S, weights)
    S[:, at] += in_D / 2
    M = shift * weights[:, None] @ transposed(shift) + C @ hessian[:, own, own] @ C - B @ B

    # The rows and columns of D: differentiate the mean of S with b held. The normal density of b
    # gives the covariance with u'Pu/2, and the other terms come from the u = Λ⁻¹b within S.
    border = covariance(S, _traces(P, products(u, u)) / 2, weights)
    border -= transposed(motion) @ transposed((P @ (shift @ weights[:, :, None])[:, None])[..., 0])
    corner = border[:, at] - _traces(
        P @ B[:, None], np.moveaxis(transposed(P @ (M + B / 2)[:, None]), 1, -1)
    )
    border[:, at] = (corner + transposed(corner)) / 4
    H[:, :, at] += border
    H[:, at] += transposed(border)
    return (S @ weights[:, :, None])[:, :, 0], H


def _nodes_that_count(law: ConditionalNodes) -> tuple[Array, Array]:
    """Return the nodes and weights, without the nodes whose weight is negligible.

    All cells must keep the same number of nodes. A cell's spare ones get no weight, and are moved
    to its heaviest node, where a curve is sure to be defined.
    """
    counts = ~(law.weights < _NEGLIGIBLE)  # NaN is kept, to mark an invalid θ
    if counts.all():
        return law.nodes, law.weights
    kept = np.argsort(~counts, axis=1, kind="stable")[:, : counts.sum(axis=1).max()]
    counts, weights = (np.take_along_axis(each, kept, axis=1) for each in (counts, law.weights))
    kept = np.where(counts, kept, law.weights.argmax(axis=1)[:, None])
    return np.take_along_axis(law.nodes, kept[:, None], axis=2), weights * counts


def integrals(integrand: Integrand, count: int, derivatives: bool) -> Integrals:
    """Integrate `count` cells; without `derivatives`, the score and Hessian are empty."""
    size = integrand.parameters * derivatives
    found = Integrals(*(np.empty((count, *shape)) for shape in ((), (), (size,), (size, size))))
    for law in conditionals(integrand.evaluated(), count):
        cells = law.cells
        found.loglike[cells], found.error_estimate[cells] = law.loglike, law.error_estimate
        if derivatives:
            part = integrand.select(cells).without_padding()
            found.score[cells], found.hessian[cells] = _differentiate(part, *_nodes_that_count(law))
    return found


def averages(integrand: Integrand, count: int) -> Array:
    """Return `Integrand.averages` under the conditional law of each of `count` cells."""
    integrand = integrand.evaluated()
    laws = [
        (law.cells, integrand.select(law.cells).averages(*_nodes_that_count(law)))
        for law in conditionals(integrand, count)
    ]
    cells, values = (np.concatenate(each) for each in zip(*laws, strict=True))
    return values[np.argsort(cells)]
