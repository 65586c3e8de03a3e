"""The correction that turns the signed root r into Barndorff-Nielsen's r*.

    r* = r + log(Q / |r|) / r

The letters are those of the mathematics page. The correction is 0/0 at the estimate, and
is interpolated there. It is not defined on the boundary.
"""

from typing import NamedTuple

import numpy as np

from ..._engine.algebra import is_singular, natural_units
from ..._engine.held import augmented, free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.linearised import is_linearised
from ..._engine.problem import Problem
from ..._solver.estimators import on_boundary
from ..._solver.solution import Solution
from ..._typing import Array
from .constrained import Targets
from .curved import lagrangian_term
from .tangent import canonical_at, long_directions

#: Below this |r| the correction is nearly 0/0, and is interpolated instead. For the
#: radioimmunoassay curve r* is then smooth to 0.002. With 0.01 it is smooth to 0.006, and with no
#: interpolation it errs by up to 8.
_NEAR_ZERO = 0.1
#: Near the estimate, the correction is interpolated between two fits that are held this many
#: standard errors to each side. For a normal variance that errs by 0.0002, and 0.5 by 0.002.
_ANCHOR = 0.15
#: A sum of squared scores, in natural units, is rounding error below this.
_NO_SCORE = 1e-12


def _log_determinant(matrices: Array) -> Array:
    """Return log det of (B, k, k) matrices; NaN unless the determinant is positive."""
    sign, log = np.linalg.slogdet(np.nan_to_num(matrices))
    return np.where((sign > 0) & np.isfinite(matrices).all(axis=(1, 2)), log, np.nan)


def _log_volume(matrices: Array) -> Array:
    return np.linalg.slogdet(np.nan_to_num(matrices))[1]


def _tangents(problem: Problem, K: Array, normals: Array | None = None) -> Array:
    """Return (B, p, k) columns that span the free directions, orthogonal to any (B, p) normals."""
    held = [] if normals is None else [normals[:, None]]
    if problem.space.normals is not None:
        held.append(
            np.broadcast_to(problem.space.normals, (len(K), *problem.space.normals.shape[1:]))
        )
    units = natural_units(augmented(problem.space, K))
    if not held:
        return units[:, None] * np.eye(K.shape[1])
    rows = np.nan_to_num(np.concatenate(held, axis=1) * units[:, None])
    basis = np.linalg.qr(rows.swapaxes(1, 2), mode="complete")[0]
    return units[:, :, None] * basis[:, :, rows.shape[1] :]


def _scoreless_directions(products: Array, free: Array) -> Array:
    """Return (B, k, p) directions in which every row's score is 0, given the scores' products.

    A factor's level with one row has such a direction, since the fit passes through its row.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(products))
    null = vectors * (values < _NO_SCORE)[:, None]
    return null @ (free @ null).swapaxes(1, 2)


def _canonical(point: Evaluation, V: Array, scoreless: Array) -> tuple[Array, Array]:
    """Return φ and its slope. In `scoreless` directions V is 0, so the total score serves as φ."""
    phi, slope = canonical_at(point, V)
    if not scoreless.any():
        return phi, slope
    return phi + (scoreless @ point.score()[:, :, None])[
        :, :, 0
    ], slope + scoreless @ point.hessian()


class Maximum(NamedTuple):
    """What Q needs of the maxima.

    That is V, the directions in which V is 0, φ, and `log_factor` = log(√det J / |det ∂φ/∂θ|).
    """

    V: Array
    scoreless: Array
    phi: Array
    log_factor: Array

    @classmethod
    def of(cls, problem: Problem, ml: Solution) -> "Maximum":
        """Evaluate a batch at its maxima."""
        point, free = Evaluation(problem, ml.theta), _tangents(problem, ml.information)
        V = free.swapaxes(1, 2) @ long_directions(point)
        scoreless = np.zeros(free.shape).swapaxes(1, 2)
        if problem.censored:
            # With censoring, V holds the rows' scores.
            scoreless = _scoreless_directions(V @ V.swapaxes(1, 2), free)
        phi, slope = _canonical(point, V, scoreless)
        J = -free.swapaxes(1, 2) @ point.hessian() @ free
        log_factor = _log_determinant(J) / 2 - _log_volume(slope @ free)
        return cls(V, scoreless, phi, np.where(on_boundary(problem, ml), np.nan, log_factor))

    def select(self, members: Array) -> "Maximum":
        """Keep, or repeat, these members of the batch."""
        return Maximum(*(part[members] for part in self))

    def log_q(self, point: Evaluation, tangents: Array, J: Array) -> Array:
        """Return log Q at a restricted maximum, whose nuisance parameters span `tangents`."""
        phi, slope = _canonical(point, self.V, self.scoreless)
        volume = _log_volume(np.concatenate([(self.phi - phi)[:, :, None], slope @ tangents], 2))
        return (
            volume + self.log_factor - _log_determinant(tangents.swapaxes(1, 2) @ J @ tangents) / 2
        )


def _correction(targets: Targets, maximum: Maximum, held: Solution, root: Array) -> Array:
    """Return log(Q/|r|)/r; NaN where it is not defined."""
    problem, quantities, K = targets.problem, targets.quantities, held.information
    point, normals = (
        Evaluation(problem, held.theta),
        quantities.at(held.theta, targets.which).gradient,
    )
    G, units = free_inverse(problem.space, K), natural_units(K)
    bend = lagrangian_term(quantities, targets.which, held.theta, point.score(), G, units)
    J = bend - point.hessian()
    tangents = _tangents(problem, K, normals)
    log_q = maximum.log_q(point, tangents, J)
    correction = (log_q - np.log(np.abs(root))) / root
    irregular = on_boundary(problem, held) | is_singular(tangents.swapaxes(1, 2) @ K @ tangents)
    return np.where(np.isfinite(correction) & ~irregular, correction, np.nan)


def corrections(targets: Targets, maximum: Maximum, held: Solution, root: Array) -> Array:
    """Return r* - r for fits with these roots; NaN where it is not defined."""
    result = np.full(len(targets), np.nan)
    usable, small = held.converged & np.isfinite(maximum.log_factor), np.abs(root) < _NEAR_ZERO
    if len(at := np.flatnonzero(usable & ~small)):
        result[at] = _correction(targets.select(at), maximum.select(at), held[at], root[at])
    if len(at := np.flatnonzero(usable & small)):
        both = targets.select(at.repeat(2))
        values = both.centre + np.tile([-_ANCHOR, _ANCHOR], len(at)) * both.error
        anchors = both.held(values, both.ml)
        roots = both.root(anchors, values)
        ends = _correction(both, maximum.select(at.repeat(2)), anchors, roots)
        (r0, r1), (c0, c1) = roots.reshape(-1, 2).T, ends.reshape(-1, 2).T
        result[at] = c0 + (c1 - c0) * (root[at] - r0) / (r1 - r0)
    return result


def between_models(
    large: Problem, large_ml: Solution, small: Problem, small_ml: Solution, ratio: float
) -> float:
    """Return |r*| for a model with one parameter less; NaN where it is not defined."""
    if is_linearised(large) or is_linearised(small):
        # A linearised model is approximated afresh at each θ, so the two share no likelihood.
        return np.nan
    root = np.sqrt(ratio)
    with np.errstate(all="ignore"):
        point = Evaluation(small, small_ml.theta)
        tangents = _tangents(small, small_ml.information)
        if (maximum := Maximum.of(large, large_ml)).scoreless.any():
            return np.nan  # the smaller model has no score in the larger one's directions
        log_q = maximum.log_q(point, tangents, -point.hessian())[0]
    if on_boundary(small, small_ml)[0] or not np.isfinite(log_q):
        return np.nan
    return float(root if root < _NEAR_ZERO else abs(root + (log_q - np.log(root)) / root))
