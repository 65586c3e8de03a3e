"""How uncertain the covariance of the mean's parameters is, because Σ was estimated.

Satterthwaite's and Kenward and Roger's degrees of freedom rest on two things: the slope of
that covariance G in each parameter of Σ, and the covariance W of those parameters, which is
the inverse of minus the slope of the estimating function U + A. The Hessian in it is exact.
The slopes of K and of A would need third derivatives of μ and Σ, so they are central
differences, all taken in one batch.
"""

from typing import NamedTuple

import numpy as np

from ..._engine.algebra import diagonal, invert, invert_information, natural_units, times
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.linearised import frozen
from ..._engine.problem import Problem, chunks
from ..._engine.restricted import mean_parameters
from ..._progress import progress
from ..._solver.local.boundary import active_normals, boundary_curvature
from ..._solver.local.point import information_and_adjustment
from ..._structures.space import Space
from ..._typing import Array, Mask
from ..covariance import uncertainty

#: The step of the differences, in standard errors. Their truncation error is below its
#: square, and their rounding error about 1e-12.
_STEP = 1e-4
#: A change in K is rounding error if it is below this, in natural units.
_UNMOVED = 1e-11
#: A negative eigenvalue of W is rounding error if it is within this share of W's largest variance.
_ZERO = 1e-9
#: Bias correction solves no equations, so those of bias reduction stand in for it.
_EQUATIONS = {"bc": "br"}


class Sensitivity(NamedTuple):
    """The covariance of a batch of estimates, and how the estimate of Σ moves it.

    Attributes
    ----------
    G : ndarray
        (B, p, p): the inverse of the information, with the constraints that bind held.
    mean : ndarray
        (p,) marks of the m parameters that move the mean. The other k belong to Σ alone,
        a family's shape included.
    slopes : ndarray
        (B, k, m, m): the derivatives of the mean's block of G in those k.
    W : ndarray
        (B, k, k): their covariance.
    """

    G: Array
    mean: Mask
    slopes: Array
    W: Array

    def df(self, gradients: Array) -> Array:
        """Return the (B, n) degrees of freedom 2s²/(g'Wg) of (B, n, p) contrasts."""
        variance = ((gradients @ self.G) * gradients).sum(axis=2)
        own = gradients[:, None][..., self.mean]
        with np.errstate(all="ignore"):
            g = ((own @ self.slopes) * own).sum(axis=3) / variance[:, None]
            spread = ((self.W @ g) * g).sum(axis=1)
            return np.where((spread <= 0) | (variance == 0), np.inf, 2 / spread)


def sensitivity(problem: Problem, theta: Array, estimator: str) -> Sensitivity:
    """Measure the sensitivity at the (B, p) estimates of an estimator."""
    problem, estimator = frozen(problem, theta), _EQUATIONS.get(estimator, estimator)
    with np.errstate(all="ignore"):
        point = Evaluation(problem, theta)
        K, slope, mean = point.information(), point.hessian(), mean_parameters(point)
        G, units = uncertainty(problem.space, theta, K).working, natural_units(K)
        moved = ~mean
        if estimator != "ml" and _depends_on_mean(problem, theta, K, mean):
            moved = np.ones(len(mean), dtype=bool)
        centre = _equations(problem, theta, estimator)
        changes = _differences(problem, theta, estimator, moved, centre)
        dK, dA = changes[:, :, :-1], changes[:, :, -1]
        slope[:, :, moved] += dA.swapaxes(1, 2)
        if problem.space.matrices:
            slope += _face_curvature(problem.space, theta, K, point.score() + centre[:, -1])
        if np.any(problem.family_at(theta).has_cusp(int(problem.dimensions().min()))):
            slope = -K
        W = _covariance_of_scale(G, -slope - K, units, ~mean)
        rows = G[:, None, mean]
        return Sensitivity(G, mean, -rows @ dK[:, ~mean[moved]] @ rows.swapaxes(2, 3), W)


def _equations(problem: Problem, theta: Array, estimator: str) -> Array:
    """Return K with A as one more row; A is zero for maximum likelihood and for a shape."""
    both, held = np.zeros((len(theta), theta.shape[1] + 1, theta.shape[1])), problem
    if estimator != "ml":
        held = problem.holding_shape(theta)
        size = held.space.size
        K, A = information_and_adjustment(held, theta[:, :size], estimator)
        both[:, :size, :size], both[:, -1, :size] = K, A
    if estimator == "ml" or held is not problem:
        both[:, :-1] = Evaluation(problem, theta, 1).information()
    return both


def _depends_on_mean(problem: Problem, theta: Array, K: Array, mean: Mask) -> bool:
    """Tell whether K, and so A, changes with the mean's parameters, as it seldom does."""
    units = natural_units(K)
    # Unequal steps, so that the changes of two parameters cannot cancel.
    moved = theta + _STEP * units * mean * np.sqrt(np.arange(2, len(mean) + 2))
    change = (Evaluation(problem, moved, 1).information() - K) * units[:, :, None] * units[:, None]
    return bool((~(np.abs(change) < _UNMOVED) & np.isfinite(K)).any())


def _differences(
    problem: Problem, theta: Array, estimator: str, moved: Mask, centre: Array
) -> Array:
    """Return the (B, j, p + 1, p) slopes of `_equations` in the j `moved` parameters.

    Where the model is invalid on one side, as it is beside a bound, the difference is one-sided.
    """
    count, size = theta.shape
    steps = _STEP * natural_units(centre[:, :-1])[:, moved]
    moves = steps[:, :, None] * np.eye(size)[moved]
    points = (theta[:, None] + np.stack([moves, -moves])).reshape(-1, size)
    members = np.tile(np.repeat(np.arange(count), moved.sum()), 2)
    values = np.empty((len(points), size + 1, size))
    with progress(len(points), "Degrees of freedom", "step") as bar:
        for chunk in chunks(problem, len(points)):
            values[chunk] = _equations(problem.select(members[chunk]), points[chunk], estimator)
            bar.advance(chunk.stop - chunk.start)
    sides = values.reshape(2, *steps.shape, size + 1, size)
    valid = np.asarray(np.isfinite(sides).all(axis=(3, 4)))
    above, below = np.where(valid[..., None, None], sides, centre[:, None])
    widths = steps * valid.sum(axis=0)
    return (above - below) / np.where(widths > 0, widths, np.inf)[:, :, None, None]


def _face_curvature(space: Space, theta: Array, K: Array, F: Array) -> Array:
    """Return the term in the slope of F = U + A that comes from keeping a matrix singular.

    This makes W what it is for the Cholesky factor that lme4 works with.
    """
    units = natural_units(K)
    normals = active_normals(space, theta, units)
    follow = normals @ free_inverse(space, K)
    multipliers = times(invert_information(follow @ normals.swapaxes(1, 2)), times(follow, F))
    return boundary_curvature(space, theta, units, multipliers)


def _covariance_of_scale(G: Array, excess: Array, units: Array, scale: Mask) -> Array:
    """Invert K + `excess` within the range of G, and keep the block of the parameters of Σ.

    The result can be indefinite if the estimate is not a maximum. G's own block is then returned.
    """
    scaling = units[:, :, None] * units[:, None]
    inner = np.nan_to_num(G / scaling, posinf=0, neginf=0)
    system = np.eye(len(scale)) + inner @ (excess * scaling)
    W = (invert(system, np.ones(units.shape))[0] @ inner)[:, scale][:, :, scale]
    W = (W + W.swapaxes(1, 2)) / 2
    usable = np.isfinite(W).all(axis=(1, 2))
    least = np.linalg.eigvalsh(np.where(usable[:, None, None], W, 0)).min(axis=1, initial=0)
    usable &= least >= -_ZERO * diagonal(W).max(axis=1, initial=1)
    block = np.ix_(np.arange(len(G)), scale, scale)
    return np.where(usable[:, None, None], W * scaling[block], G[block])
