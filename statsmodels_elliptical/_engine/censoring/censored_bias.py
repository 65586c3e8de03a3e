"""Bias adjustments for censored rows, from Cox and Snell's formula in its general form.

With U and H a row's own score and Hessian, A = ½ Σ E[U (U'GU + tr GH)]. Both are linear in
the row's derivatives in its own location and scale (`terms.py`), so only the expected products of
those few derivatives are needed.
"""

import numpy as np

from ... import _stacks as st
from ..._errors import NoSolutionError
from ..._structures.jet import Slope, positions, submatrix
from ..._typing import Array
from .censored_stack import CensoredStack
from .expectations import Expectations


def _expected(stack: CensoredStack) -> Expectations:
    if stack.block.has_intervals:
        raise NoSolutionError(
            "Bias correction and reduction are not available with interval-censored rows: the "
            "bias depends on all the times at which each row was inspected, and the data hold "
            "only two. Use the ML fit, with fit(inference='auto') for a small sample."
        )
    return stack.expected


def _contracted(left: Slope, G: Array, right: Slope) -> Array:
    """Return the (B, n) sums of G_rs left_r right_s."""
    return (left.values * st.mix(G[submatrix(left.at, right.at)], right.values)).sum(axis=1)


def leverage(stack: CensoredStack, G: Array) -> Array:
    """Return the (B, n) leverages, of which a censored row keeps only a share."""
    a = stack.slopes[0]
    return _contracted(a, G, a) * stack.moments.d * stack.shares()


def add_mean_adjustment(stack: CensoredStack, G: Array, A: Array) -> None:
    """Add these rows' share to the (B, p) adjustment A."""
    (square, cube, mixed), slopes = _expected(stack), stack.slopes
    coefficients = np.zeros(square.shape[1:])
    for k, bend in enumerate(stack.bends(G)):
        coefficients += square[:, k] * bend
        for m, slope in enumerate(slopes):
            coefficients += (cube[:, k, m] + mixed[:, k, m]) * _contracted(slopes[k], G, slope)
    stack.add_linear(A, coefficients / 2)


def median_term(stack: CensoredStack, g: Array) -> Array:
    """Return E[(g'U)³]/3 + E[g'U g'Hg]/2, the general form of T/12 + Γ/2."""
    square, cube, mixed = _expected(stack)
    along = np.empty(square.shape[1:])
    for k, (at, values) in enumerate(stack.slopes):
        along[k] = st.mix(g[:, None, positions(at)], values)[:, 0]
    total = np.einsum("jkmbn,jbn,kbn,mbn->bn", cube / 3 + mixed / 2, along, along, along)
    for k, bend in enumerate(stack.bends(g[:, :, None] * g[:, None])):
        total += (square[:, k] * along).sum(axis=0) * bend / 2
    return stack.counted(total).sum(axis=1)
