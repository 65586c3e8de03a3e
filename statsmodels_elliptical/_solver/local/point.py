"""An estimator's equations, F = U + A, evaluated for the solver."""

from dataclasses import dataclass

import numpy as np

from ..._engine.adjustments import adjustment
from ..._engine.algebra import diagonal, inner, invert_information, natural_units
from ..._engine.held import augmented, confined
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._engine.restricted import restricted_adjustment
from ..._structures.node import Node
from ..._typing import Array

#: A batch is evaluated in parts of this total `Problem.footprint`, so that each stays in the
#: processor's cache. Undivided, 2,000 replications of a regression take about 40% more time.
_IN_CACHE = 120_000
#: A part has at least this many members, since each part has an overhead. With no minimum, 100
#: replications of a mixed model take about 80% more time.
_FEWEST_MEMBERS = 200


@dataclass
class Point(Node):
    """What one evaluation tells the solver.

    Attributes
    ----------
    F, A : ndarray
        The adjusted score U + A, and the adjustment alone.
    information, K, G : ndarray
        The expected information; the same, `augmented` along the held directions so that it can
        be inverted; and the inverse of K.
    curvature : ndarray
        Minus the derivative of F, as far as it is known. Most of A's derivative is left out.
    units : ndarray
        Each parameter's standard error if the others were known.
    resolution : ndarray
        The largest squared rounding error of a whitened residual.
    approximation_error : ndarray
        The error of a log-likelihood that is approximated, as by quadrature; otherwise 0.
    """

    theta: Array
    loglike: Array
    F: Array
    A: Array
    K: Array
    G: Array
    curvature: Array
    units: Array
    resolution: Array
    information: Array
    approximation_error: Array

    def valid(self) -> Array:
        """Tell for which members the model is defined here."""
        return np.isfinite(self.loglike + inner(self.F, diagonal(self.G)))


def _adjustment(estimator: str, point: Evaluation, K: Array, G: Array) -> Array:
    if estimator == "ml":
        return np.zeros(point.theta.shape)
    if estimator == "reml":
        return restricted_adjustment(point, K)
    return adjustment(estimator, point, K, confined(point.problem.space, G))


def information_and_adjustment(
    problem: Problem, theta: Array, estimator: str
) -> tuple[Array, Array]:
    """Return the information and A, without computing the likelihood or its derivatives."""
    point = Evaluation(problem, theta)
    information = point.information()
    K = augmented(problem.space, information)
    return information, _adjustment(estimator, point, K, invert_information(K, natural_units(K)))


def measure(problem: Problem, theta: Array, estimator: str) -> Point:
    """Evaluate an estimator's equations at a (B, p) array."""
    size = max(_IN_CACHE // problem.footprint, _FEWEST_MEMBERS)
    if len(theta) > size:
        parts = (slice(first, first + size) for first in range(0, len(theta), size))
        return Point.join([measure(problem.select(p), theta[p], estimator) for p in parts])
    point = Evaluation(problem, theta)
    totals = point.everything(keep=estimator != "ml")
    U, information = totals.score, totals.information
    K = augmented(problem.space, information)
    units = natural_units(K)
    G = invert_information(K, units)
    A = _adjustment(estimator, point, K, G)
    curvature = -totals.hessian
    if (s := problem.guesses.overall_scale) is not None:
        # F is far from linear in an overall scale s, but the scoring step GF is nearly linear, so
        # Newton's method is applied to GF. The extra terms follow from the dependence on s:
        # K falls as 1/s for the mean and as 1/s² for s, and A falls as 1/s.
        bend = U + A
        bend[:, s] += U[:, s]
        curvature[:, :, s] -= bend / theta[:, s, None]
    return Point(
        theta=theta,
        loglike=totals.loglike,
        F=U + A,
        A=A,
        K=K,
        G=G,
        curvature=curvature,
        units=units,
        resolution=totals.resolution,
        information=information,
        approximation_error=totals.approximation_error,
    )
