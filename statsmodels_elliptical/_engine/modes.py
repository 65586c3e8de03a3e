"""The most likely random effects of each unit, where they enter its curve nonlinearly.

They minimise (y - f(b))'R⁻¹(y - f(b)) + b'D⁻¹b. The joint density of b and the errors
falls with that sum in every elliptical family, so the family plays no part. With b = Lc
and D = LL' the second term is c'c, which allows a singular D.

The search begins at b = 0, so that the answer depends on θ alone. It takes Newton
steps. Where R depends on the unit's fitted values, it is held during a step and renewed
after it.
"""

from dataclasses import dataclass

import numpy as np

from .. import _stacks as st
from .._structures.effects.random_inputs import RandomInputs
from .._structures.jet import Jet
from .._structures.node import Node
from .._structures.row_functions import Composite
from .._structures.scales import Diagonal, Matrix
from .._typing import EPS, Array
from .ascent import Position, ascend

#: The search ends with a Newton step of this many standard errors of the effects, which leaves an
#: error of about its square. At 1e-10, a curve that has only 12 digits takes 12 times as many
#: steps.
_TOLERANCE = 1e-5
#: The length of the last step where R depends on the fitted values. Renewing R converges only
#: linearly, so 1e-5 would leave errors of 5e-4 in a group's log-likelihood.
_TOLERANCE_IF_REWEIGHTED = 1e-10
#: The most steps of the search. Of 4,000 groups at a poor θ, 15 fail within 25 steps, 12 within 50,
#: and 11 within 100 or 400.
_MOST_STEPS = 100
#: A unit has no mode if its step is longer than this many standard errors when the search gives up.
#: On 4,000 groups at a poor θ, 1e-5 rejects the same 11.
_NOT_CONVERGED = 1e-3
#: A Newton step is used while the curve's second derivatives take away less than this share of the
#: Gauss-Newton curvature. On 4,000 groups at a poor θ, 0.5 takes 6% more steps, and Gauss-Newton
#: alone takes twice as many.
_MOST_CURVATURE_LOST = 0.9
#: A step of no more than this many rounding errors of the whitened responses is noise.
_ROUNDING_ERRORS = 100
#: An eigenvalue of the effects' correlation matrix below this is rounding error.
_SINGULAR = 1e-12


@dataclass
class Curves(Node):
    """Each unit's own curve, and the errors about it.

    Attributes
    ----------
    curve : Composite
        The population's curve, to whose inputs the effects are added.
    errors : Matrix
        R, in which the mean stands for the unit's own fitted values.
    real : ndarray
        (1, m, n): 1 for a row of data and 0 for padding.
    reweighted : bool
        Whether R reads those fitted values.
    """

    curve: Composite
    effects: RandomInputs
    errors: Matrix
    real: Array
    reweighted: bool

    def inputs(self, theta: Array) -> list[Array]:
        """Return the population's values of the curve's inputs."""
        return [function.jet(theta, 0).value for function in self.curve.inputs]

    def values(self, theta: Array, b: Array) -> Array:
        """Return the (B, m, n) curves for (B, c, n) effects."""
        return self.curve.rule(self.effects.added(self.inputs(theta), b), self.curve.columns, 0)[0]

    def whitener(self, theta: Array, fitted: Array) -> Array:
        """Return the inverse root of R: its (B, m, n) diagonal, or (B, m, m, n) matrices."""
        if isinstance(self.errors, Diagonal):
            return self.real / np.sqrt(self.errors.rows.jet(theta, 0, Jet.constant(fitted)).value)
        root = st.inverse_root(self.errors.jet(theta, 0, Jet.constant(fitted)).value)
        return root * self.real[:, None]


def whiten(W: Array, vectors: Array) -> Array:
    """Multiply (B, k, m, n) vectors by what `Curves.whitener` returns."""
    return W[:, None] * vectors if W.ndim == 3 else st.apply(W[:, None], vectors)


def _log_density(W: Array, residuals: Array, c: Array) -> Array:
    """Return minus half the (B, n) sum of squares that the modes minimise."""
    e = whiten(W, residuals[:, None])[:, 0]
    return -(st.dot(e, e) + st.dot(c, c)) / 2


def _newton_step(
    effects: RandomInputs, L: Array, W: Array, residuals: Array, c: Array, derivatives: tuple
) -> tuple[Array, Array]:
    """Return each unit's (B, c, n) step, and its (B, n) length in standard errors."""
    first, second = derivatives
    L_transposed = L.swapaxes(1, 2)
    J = whiten(W, st.mix(L_transposed, effects.design(first)))
    e = whiten(W, residuals[:, None])
    gradient = st.dot(J, e) - c
    gauss = st.product(J, J.swapaxes(1, 2)) + st.identity(c.shape[1])
    weights = whiten(W if W.ndim == 3 else st.transpose(W), e)[:, 0]
    bend = st.mix(L_transposed, st.mix(L_transposed, effects.bend(second, weights)).swapaxes(1, 2))
    # Where the curve's second derivatives cancel most of the curvature, Gauss-Newton is safer.
    trusted = _is_positive(_MOST_CURVATURE_LOST * gauss - bend)
    root = st.inverse_root(np.where(trusted[:, None, None], gauss - bend, gauss))
    half = st.apply(root, gradient)
    return st.apply(st.transpose(root), half), np.sqrt(st.dot(half, half))


def _is_positive(matrices: Array) -> Array:
    """Tell which of (B, c, c, n) matrices are positive definite, each for itself."""
    positive = np.ones(matrices[:, 0, 0].shape, dtype=bool)
    while matrices.shape[1]:
        pivot, column = matrices[:, :1, :1], matrices[:, 1:, :1]
        positive &= pivot[:, 0, 0] > 0
        matrices = matrices[:, 1:, 1:] - column * st.transpose(column) / pivot
    return positive


def _position(
    curves: Curves, y: Array, theta: Array, L: Array, c: Array, W: Array | None
) -> tuple[Position, Array]:
    """Examine the standardised effects c, given the whitener W of the last point, if any.

    Returns the position, whose `extra` is the whitener at c, and the log-density under W. A step
    is judged by the latter, since R is held during it.
    """
    inputs = curves.effects.added(curves.inputs(theta), st.mix(L, c))
    fitted, *derivatives = curves.curve.rule(inputs, curves.curve.columns, 2)
    own = curves.whitener(theta, fitted) if W is None or curves.reweighted else W
    step, length = _newton_step(curves.effects, L, own, y - fitted, c, tuple(derivatives))
    height = _log_density(own, y - fitted, c)
    held = height if W is None or W is own else _log_density(W, y - fitted, c)
    return Position(c, step, height, length, own), held


def _search(curves: Curves, y: Array, theta: Array, L: Array, c: Array) -> Array:
    """Return the most likely standardised effects, from the start c."""

    def examine(members: Array, trial: Array, here: Position) -> tuple[Position, Array]:
        own = curves.select(members), y[members] if len(y) > 1 else y, theta[members], L[members]
        position, height = _position(*own, trial, here.extra)
        return position, height - here.height

    start, _ = _position(curves, y, theta, L, c, None)
    responses = whiten(start.extra, y[:, None])[:, 0]
    noise = _ROUNDING_ERRORS * EPS * np.sqrt(st.dot(responses, responses))
    tolerance = (_TOLERANCE_IF_REWEIGHTED if curves.reweighted else _TOLERANCE) + noise
    c, last = ascend(start, examine, tolerance, _MOST_STEPS)
    return np.where((last.length <= _NOT_CONVERGED + noise)[:, None], c, np.nan)


def modes(curves: Curves, y: Array, theta: Array, near: Array | None = None) -> Array:
    """Return the (B, c, n) effects b̂; NaN where they were not found.

    `near` may hold the effects at a θ close by, and the search then starts from them.
    """
    L = curves.effects.root(theta)
    c = np.zeros((len(theta), L.shape[1], y.shape[-1]))
    if not L.any():
        return c
    if near is not None:
        # Solve Lc = near. With its rows scaled to length 1, L has orthogonal columns.
        sizes = np.linalg.norm(L, axis=2, keepdims=True)
        sizes[sizes == 0] = np.inf
        axes = (L / sizes).swapaxes(1, 2)
        c = axes @ (near / sizes) / ((axes**2).sum(axis=2, keepdims=True) + _SINGULAR)
    return st.mix(L, _search(curves, y, theta, L, c))
