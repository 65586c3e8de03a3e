"""Covariance matrices and Wald intervals, with care for estimates on the boundary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._engine.algebra import diagonal, invert_information, is_undetermined, natural_units, restrict
from .._engine.held import augmented, confined
from .._engine.kinds import kind_of
from .._engine.likelihood import Evaluation
from .._engine.problem import Problem
from .._solver.local.boundary import active_normals
from .._solver.solution import Solution
from .._structures.scales import triangle
from .._structures.space import Space, matrix_size
from .._typing import Array

#: A covariance is indefinite if it has an eigenvalue below minus this, in natural units. A negative
#: eigenvalue that is nearer to 0 is rounding error.
_NEGATIVE = 1e-8


class Uncertainty(NamedTuple):
    """The spread of a batch of estimates.

    Attributes
    ----------
    working : ndarray
        (B, p, p) covariance of φ, with the constraints that bind held.
    reported : ndarray
        (B, p, p) covariance of θ, with NaN for the parameters that are `pinned`, or
        that a failed fit has left without information.
    pinned : ndarray
        (B, p): the parameters that are on the boundary.
    observed : bool
        Whether the observed information gave all of them.
    """

    working: Array
    reported: Array
    pinned: Array
    observed: bool = False

    @property
    def errors(self) -> Array:
        """The (B, p) standard errors."""
        return np.sqrt(np.abs(diagonal(self.reported)))


def uncertainty(
    space: Space,
    theta: Array,
    K: Array,
    observed: Array | None = None,
    meat: Array | None = None,
) -> Uncertainty:
    """Invert K, or the `observed` information, and make a sandwich of any `meat`."""
    with np.errstate(all="ignore"):
        if observed is not None:
            excess = observed - K
        K = augmented(space, K)
        units = natural_units(K)
        whole = invert_information(K, units)
        free = confined(space, whole)
        normals = active_normals(space, theta, units)
        pinned = np.zeros(theta.shape, dtype=bool)
        G = free
        if normals.any():
            G = restrict(free, normals)
            before, after = space.reported_variances(free), space.reported_variances(G)
            # A parameter is on the boundary if the constraints leave it no variance but rounding.
            pinned = after < 1e-10 * before
            # Where an inequality binds, none of the parameters in it can move alone.
            if space.inequalities is not None:
                pinned |= normals.any(axis=1) & space.inequalities.any(axis=1)
            # Nor can a covariance within a singular matrix of random effects.
            for at in space.matrices:
                singular = np.count_nonzero(normals[:, :, at], axis=(1, 2)) > 0
                cross = [
                    k for k, (i, j) in zip(at, triangle(matrix_size(at)), strict=True) if i != j
                ]
                pinned[:, cross] |= singular[:, None]
        if observed is not None:
            # Invert the observed information within the range of G, that is, in the directions
            # that the binding constraints leave free.
            scaling = units[:, :, None] * units[:, None]
            inner = G / scaling
            G = np.linalg.solve(np.eye(space.size) + inner @ (excess * scaling), inner) * scaling
        pinned &= space.free
        if meat is not None:
            G = G @ meat @ G
        jacobian = space.jacobian(theta)
        reported = jacobian @ G @ jacobian.swapaxes(1, 2)
    undefined = pinned | is_undetermined(K, whole) | ~space.free
    reported[undefined[:, :, None] | undefined[:, None]] = np.nan
    return Uncertainty(G, reported, pinned, observed is not None)


def default_uncertainty(problem: Problem, solution: Solution) -> Uncertainty:
    """Invert the expected information or, for censored rows and integrals, the observed one."""
    space, theta, K = problem.space, solution.theta, solution.information
    if not kind_of(problem).observed_information:
        return uncertainty(space, theta, K)
    with np.errstate(all="ignore"):
        point = Evaluation(problem, theta)
        J = -point.hessian()
        usable = np.isfinite(J).all(axis=(1, 2)) & ~np.ravel(problem.family_at(theta).has_cusp(1))
        spread = uncertainty(space, theta, K, np.where(usable[:, None, None], J, K))
        units = natural_units(K)
        scaled = np.nan_to_num(spread.working / (units[:, :, None] * units[:, None]))
        usable &= np.linalg.eigvalsh(scaled)[:, 0] > -_NEGATIVE
        if usable.all():
            return spread
        # Away from the maximum, or at a cusp, the observed information J can be indefinite. The
        # expected information, which costs a quadrature, then stands in for it.
        mixed = np.where(usable[:, None, None], J, point.information())
        return uncertainty(space, theta, K, mixed)._replace(observed=False)


def to_line(values: Array, kinds: Sequence[str]) -> tuple[Array, Array]:
    """Map (..., p) parameters to the whole real line; also return the map's slope."""
    kind = np.asarray(kinds)
    cases = [kind == "positive", kind == "correlation", kind == "proportion"]
    with np.errstate(all="ignore"):
        log = np.log(values)
        # For a proportion, -log(-log) does not depend on the unit that time is given in.
        mapped = np.select(cases, [log, np.arctanh(values), -np.log(-log)], values)
        slopes = [1 / values, 1 / (1 - values**2), -1 / (values * log)]
    return mapped, np.select(cases, slopes, 1.0)


def from_line(mapped: Array, kinds: Sequence[str]) -> Array:
    """Invert `to_line`."""
    kind = np.asarray(kinds)
    cases = [kind == "positive", kind == "correlation", kind == "proportion"]
    with np.errstate(all="ignore"):
        return np.select(cases, [np.exp(mapped), np.tanh(mapped), np.exp(-np.exp(-mapped))], mapped)


def wald_limits(
    values: Array, errors: Array, kinds: Sequence[str], critical: Array | float
) -> tuple[Array, Array]:
    """Return Wald limits that keep each parameter within its range."""
    mapped, slope = to_line(values, kinds)
    with np.errstate(all="ignore"):
        half = critical * errors * slope
        return from_line(mapped - half, kinds), from_line(mapped + half, kinds)
