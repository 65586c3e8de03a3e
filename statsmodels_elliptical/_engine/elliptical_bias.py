"""The terms that elliptical units add to the score, for mean and for median bias reduction.

The formulas and their letters are on the mathematics page. Each matrix in them is
block diagonal over the pieces of Σ, so it is formed piece by piece, and only the
traces are added over a unit. Where Σ is a `Form`, no matrix is formed: the same terms
are written as inner products and as the traces that the form supplies.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import _stacks as st
from .._structures.forms import along, unit_products, unit_sums
from .._structures.jet import positions, submatrix
from .._typing import Array, Index
from .algebra import natural_units
from .pieces import Part, PieceStack
from .stack import Stack
from .traces import FormStack


def _contracted(stack: PieceStack, matrix: Array) -> tuple[list[Any], list[Any]]:
    """Whiten the second derivatives of μ and Σ, contracted with a matrix, by piece."""
    mean = stack.mean_bend(matrix)
    vectors, matrices = [], []
    for part in stack.parts:
        sigma = part.sigma.contract(matrix)
        vectors.append(None if mean is None else part.whiten(mean)[:, 0])
        matrices.append(0 * part.root if sigma is None else st.sandwich(part.root, sigma))
    return vectors, matrices


def _as_matrices(values: Any) -> Array:
    """Give a number, or a (B, n) array, the axes with which to multiply (B, d, d, n) matrices."""
    return values[:, None, None] if getattr(values, "ndim", 0) == 2 else np.array(values, ndmin=4)


def _combine(coefficients: Array, stacks: Array) -> Array:
    """Sum (B, k, ..., n) stacks over k, with (B, k, n) coefficients."""
    return np.einsum("bkn,bk...n->b...n", coefficients, stacks)


def projection(stack: PieceStack, part: Part, G: Array) -> Array:
    """Return P, the sum of G_rs a_r a_s', on one piece."""
    return st.outer(part.a, st.mix(G[submatrix(stack.at, stack.at)], part.a), part.size)


def _identity_share(stack: Stack, tr_C_bar: Array, tr_P: Array, tr_Q: Array, tr_R: Array) -> Array:
    """Return k, the multiple of the identity in Ω."""
    d, c, e, f = stack.moments
    k = (c - 1) / 4 * (tr_C_bar - tr_Q) + (e - d) / 4 * tr_P
    return k + (f - c) / 8 * tr_Q + (f - 3 * c + 2) / 16 * tr_R


def piece_leverage(stack: PieceStack, G: Array) -> Array:
    """Return the (B, n) leverages of units whose Σ comes in pieces."""
    return sum(st.trace(projection(stack, part, G)) for part in stack.parts) * stack.moments.d


def add_piece_adjustment(stack: PieceStack, G: Array, A: Array) -> None:
    """Add to A the share of units whose Σ comes in pieces."""
    d, c, e, f = stack.moments
    t, parts = stack.t, stack.parts

    def Gt(at: Index) -> Array:
        return st.mix(G[submatrix(at, t.at)], t.values)

    P = [projection(stack, part, G) for part in parts]
    if not stack.curved_mean and not np.count_nonzero(G[:, positions(t.at)]):
        # Under REML, G has no entries for the parameters of Σ, and most terms vanish.
        k = sum(st.trace(each) for each in P) * ((e - d) / 4)
        A[:, positions(t.at)] += st.total(t.values, stack.counted(k / 2), stack.n)
        for part, each in zip(parts, P, strict=True):
            omega = _as_matrices(stack.counted((d + e) / 4)) * each
            A[:, positions(part.at)] += st.total(part.C, omega, stack.n)
        return
    a_bar, C_bar = _contracted(stack, G)
    R = [_combine(Gt(part.at), part.C) for part in parts]
    Q = [
        st.product(part.C, st.mix(G[submatrix(part.at, part.at)], part.C)).sum(axis=1)
        for part in parts
    ]
    k = sum(
        _identity_share(stack, part.trace(C_bar[i]), st.trace(P[i]), *map(part.trace, (Q[i], R[i])))
        for i, part in enumerate(parts)
    )
    # Where mean and scale share no parameter, G has no cross block and w = h = 0.
    coupled = np.count_nonzero(G[submatrix(t.at, stack.at)])
    for i, part in enumerate(parts):
        alpha = []
        if a_bar[i] is not None:
            alpha.append(stack.counted(d / 2)[:, None] * a_bar[i])
        if coupled:
            Ga = st.mix(G[submatrix(part.at, stack.at)], part.a)
            w, h = st.apply(part.C, Ga).sum(axis=1), _combine(Gt(stack.at), part.a)
            alpha.append(stack.counted((e - d) / 2)[:, None] * (w + h / 2))
        for term in alpha:
            A[:, positions(stack.at)] += st.total(part.a, term, stack.n)
        omega = _as_matrices(c / 2) * C_bar[i] + _as_matrices(k) * st.identity(part.size)
        omega = omega + _as_matrices((f - c) / 2) * (Q[i] + R[i] / 2)
        omega = _as_matrices(part.copies) * omega + _as_matrices((d + e) / 2) * P[i]
        omega = omega * _as_matrices(stack.counts / 2)
        A[:, positions(part.at)] += st.total(part.C, omega, stack.n)


def form_leverage(stack: FormStack, G: Array) -> Array:
    """Return the (B, n) leverages of units whose Σ is a `Form`."""
    mixed = st.mix(G[submatrix(stack.at, stack.at)], stack.X)
    return unit_sums((mixed * stack.solved_X).sum(axis=1), stack.n) * stack.moments.d


def _traces_with_Q(stack: FormStack, G: Array) -> Array:
    """Return the (B, k, n) values of tr(C_t Q), along one eigenvector of G at a time."""
    scales = natural_units(G)
    values, vectors = np.linalg.eigh(np.nan_to_num(G * scales[:, :, None] * scales[:, None]))
    directions = vectors / np.where(scales > 0, scales, np.inf)[:, :, None]
    terms = (
        values[:, j, None, None] * stack.form.triples(directions[:, :, j])
        for j in range(G.shape[1])
    )
    return sum(terms, np.zeros((1, 1, 1)))


def add_form_adjustment(stack: FormStack, G: Array, A: Array) -> None:
    """Add to A the share of units whose Σ is a `Form`."""
    d, c, e, f = (np.array(each, ndmin=2) for each in stack.moments)
    form, at, n, t = stack.form, stack.at, stack.n, stack.t.values
    own, cross = G[submatrix(form.at, form.at)], G[submatrix(form.at, at)]
    mixed, Gt = st.mix(G[submatrix(at, at)], stack.solved_X), st.mix(own, t)
    # Each of these is tr(C_t M) for a term M of Ω.
    omega = ((d + e) / 2)[:, None] * unit_products(stack.moved_X, mixed[:, None], n)[:, :, 0]
    tr_C_bar, tr_P = np.zeros((1, 1)), unit_sums((mixed * stack.X).sum(axis=1), n)
    if form.curved and own.any():
        tr_C_bar, with_C_bar = form.bend_traces(G)
        omega = omega + (c / 2)[:, None] * with_C_bar
    if np.count_nonzero(f - c) and own.any():
        with_R = (form.pairs * Gt[:, None]).sum(axis=2)
        omega = omega + ((f - c) / 2)[:, None] * (_traces_with_Q(stack, own) + with_R / 2)
    tr_Q = (own[..., None] * form.pairs).sum(axis=(1, 2))
    k = _identity_share(stack, tr_C_bar, tr_P, tr_Q, (t * Gt).sum(axis=1))
    A[:, positions(form.at)] += st.total(omega + k[:, None] * t, stack.counts / 2, n)
    alpha = []
    if (a_bar := stack.mean_bend(G)) is not None:
        alpha.append(stack.by_row(d / 2) * stack.laid_out(a_bar))
    if np.count_nonzero(cross):
        w = np.einsum("brs,brsn->bn", cross, stack.moved_X)[:, None]
        Gt_rows = st.mix(cross.swapaxes(1, 2), t).repeat(stack.X.shape[2] // n, axis=2)
        h = (Gt_rows * stack.X).sum(axis=1, keepdims=True)
        alpha.append(stack.by_row((e - d) / 2) * (w + h / 2))
    for term in alpha:
        A[:, positions(at)] += (stack.solved_X * term).sum(axis=2)


class _Along(NamedTuple):
    """The (B, n) terms of the median adjustment along one direction of θ.

    With a and C the first derivatives along it, and a₂ and C₂ the second, the fields are tr C, a'a,
    a'Ca, a'a₂, tr C², tr C³, tr C₂ and tr CC₂.
    """

    t: Array
    aa: Array
    aCa: Array
    aa2: Array
    square: Array
    cube: Array
    tr_C2: Array
    tr_CC2: Array

    def total(self, stack: Stack) -> Array:
        """Return T/12 + Γ/2."""
        d, c, e, f = stack.moments
        t, aa, aCa, aa2, square, cube, tr_C2, tr_CC2 = self
        T = 1.5 * (e - d) * t * aa + 3 * e * aCa + 0.75 * (f - c) * t * square
        T = T + (f - 3 * c + 2) / 8 * t * t * t + f * cube
        gamma = d * (aa2 - aCa / 2) + c / 2 * (tr_CC2 - cube) + (c - 1) / 4 * t * (tr_C2 - square)
        return stack.counted(T / 12 + gamma / 2).sum(axis=1)


def piece_median_term(stack: PieceStack, g: Array) -> Array:
    """Return T/12 + Γ/2 for units whose Σ comes in pieces."""
    a2, C2 = _contracted(stack, g[:, :, None] * g[:, None])
    t = aa = aCa = aa2 = square = cube = tr_C2 = tr_CC2 = np.zeros((1, stack.n))
    for i, part in enumerate(stack.parts):
        a = st.mix(g[:, None, positions(stack.at)], part.a)[:, 0]
        C = st.mix(g[:, None, positions(part.at)], part.C)[:, 0]
        CC = st.product(C, C)
        t, aa, aCa = t + part.trace(C), aa + st.dot(a, a), aCa + st.dot(a, st.apply(C, a))
        square, cube = square + part.trace(CC), cube + part.trace(st.product(CC, C))
        tr_C2, tr_CC2 = tr_C2 + part.trace(C2[i]), tr_CC2 + part.trace(st.product(C, C2[i]))
        if a2[i] is not None:
            aa2 = aa2 + st.dot(a, a2[i])
    return _Along(t, aa, aCa, aa2, square, cube, tr_C2, tr_CC2).total(stack)


def form_median_term(stack: FormStack, g: Array) -> Array:
    """Return T/12 + Γ/2 for units whose Σ is a `Form`."""
    form, n, square_of_g = stack.form, stack.n, g[:, :, None] * g[:, None]
    own, of_mean = g[:, positions(form.at)], g[:, positions(stack.at)]
    solved = along(of_mean, stack.solved_X)
    aa = unit_sums(solved * along(of_mean, stack.X), n)
    aCa = unit_sums(solved * along(of_mean, along(own, stack.moved_X)), n)
    aa2 = cube = tr_C2 = tr_CC2 = np.zeros((1, n))
    if (a2 := stack.mean_bend(square_of_g)) is not None:
        aa2 = unit_sums(solved * stack.laid_out(a2)[:, 0], n)
    if own.any():
        cube = along(own, form.triples(own))
    if own.any() and form.curved:
        tr_C2, paired = form.bend_traces(square_of_g)
        tr_CC2 = along(own, paired)
    t, square = along(own, form.traces), along(own, along(own, form.pairs))
    return _Along(t, aa, aCa, aa2, square, cube, tr_C2, tr_CC2).total(stack)
