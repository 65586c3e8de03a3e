"""Each row given the other rows of its unit.

With P = Σ⁻¹ and e = y - μ, the standardised z = (Pe)_j / √P_jj is all that row j adds to its
unit's distance: the others are at u - z². Given them, z has a density proportional to
g(u - z² + x²) in x.

`conditional_scores` and `wild_values` are the only ways in, and all that here depends on a
unit being elliptical lies behind them.
"""

import numpy as np
from scipy import special

from ... import _stacks as st
from ..._engine.imputation import completed
from ..._engine.likelihood import Evaluation
from ..._engine.pieces import PieceStack
from ..._engine.problem import Problem
from ..._engine.stack import Stack
from ..._engine.traces import FormStack
from ..._families import Family, Normal, StudentT
from ..._structures.forms import by_unit
from ..._typing import Array
from .residuals import LEAST_TAIL, normal_scores

#: The chance that a correct model has any row that is called wild, by Bonferroni's bound.
_FALSE_ALARM = 0.005
#: At most this many wild rows of one unit are set aside, each before the next is judged.
_SET_ASIDE = 8
#: The trapezoid rule in log x, which gives a tail of a smooth generator to six digits.
_STEP = 0.3
_NODES = np.exp(np.arange(-18, 14, _STEP))


def _solved(stack: Stack) -> Array:
    """Return the (B, m, n) values of Pe."""
    return stack.solve(stack.residual[:, None])[:, 0]


def _precisions(stack: Stack) -> Array:
    """Return the (B, m, n) diagonal of Σ⁻¹."""
    if isinstance(stack, FormStack):
        diagonal = by_unit(stack.form.precisions[:, 0], stack.n).swapaxes(1, 2)
    else:
        assert isinstance(stack, PieceStack)
        first, *rest = stack.parts
        identity = st.identity(first.size)
        diagonal = (first.adjoint(identity) ** 2).sum(axis=1)
        for part in rest:  # a multiple of the identity, on all that the first piece leaves
            assert first.subspace is not None
            left = 1 - (first.subspace.embed(identity) ** 2).sum(axis=1)
            diagonal = diagonal + np.maximum(left, 0) * part.root[:, 0] ** 2
    return stack.scaled(stack.scaled(diagonal))


def _log_tail(family: Family, start: Array, others: Array, q: Array) -> Array:
    """Return the log of the integral of g(others + x²) over x from `start` on."""
    height, total = family.log_density(others + start**2, q), np.zeros(start.shape)
    sizes, which = np.unique(q, return_inverse=True)
    width = np.sqrt((family.distance_isf(0.5, sizes)[which] + others + start**2) / q)
    for node in _NODES:
        total += node * np.exp(family.log_density(others + (start + width * node) ** 2, q) - height)
    return height + np.log(total * width * _STEP)


def _scores(family: Family, z: Array, u: Array, q: Array) -> Array:
    """Return the normal score of each z, in a unit of q values at the distance u; all are flat."""
    if family == Normal() or (isinstance(family, StudentT) and family.eta == 0):
        return z
    scores, joined = np.empty(len(z)), q > 1
    scores[~joined] = normal_scores(family, z[~joined], q[~joined])
    if joined.any():
        size, others, q = np.abs(z[joined]), np.maximum(u - z**2, 0)[joined], q[joined]
        if isinstance(family, StudentT):
            df = 1 / family.eta + q - 1
            tail = special.stdtr(df, -size * np.sqrt(df / (1 / family.eta + others)))
        else:
            beyond, half = (_log_tail(family, start, others, q) for start in (size, 0 * size))
            tail = np.exp(beyond - half) / 2
        scores[joined] = -special.ndtri(np.clip(tail, LEAST_TAIL, 0.5)) * np.sign(z[joined])
    return scores


def conditional_scores(problem: Problem, theta: Array) -> Array:
    """Return the (B, values) normal score of each value, given the others of its unit."""
    with np.errstate(all="ignore"):
        problem = completed(problem, theta, spread=True)
        point, units = Evaluation(problem, theta, 0), problem.unit_of_values()
        z = problem.to_long([_solved(s) / np.sqrt(_precisions(s)) for s in point.stacks])
        seen = np.flatnonzero(units >= 0)
        u, q = point.distances()[:, units[seen]], problem.dimensions()[units[seen]]
        for k, eta in enumerate(theta[:, -1]):
            z[k, seen] = _scores(problem.family.fitted(float(eta)), z[k, seen], u[k], q)
    return z


def _beyond(family: Family, z: Array, u: Array, q: Array, limit: float) -> Array:
    """Return the size of the score of each (m, n) z where it exceeds the limit, and else 0."""
    # A score is at most z times the root of the unit's weight, with or without that row. That
    # spares nearly all units, and in the others nearly all rows, the costly tail probability.
    squares, sizes = z**2, np.zeros(z.shape)
    most = np.fmax.reduce(squares, axis=0)
    weights = np.fmax(family.weight(np.maximum(u - most, 0), q), family.weight(u, q))
    if len(units := np.flatnonzero(most * weights > limit**2)):
        rows, among = np.nonzero(squares[:, units] * weights[units] > limit**2)
        units = units[among]
        sizes[rows, units] = np.abs(_scores(family, z[rows, units], u[units], q[units]))
    return np.where(sizes > limit, sizes, 0)


def _wild_in(stack: Stack, family: Family, limit: float) -> Array:
    """Return `_beyond` for a stack at one θ.

    A wild row makes its neighbours look wild too. So where a unit has several, the worst is set
    aside, by a step of Gaussian elimination in P, and the others are judged without it.
    """
    solved, diagonal, u = _solved(stack)[0], _precisions(stack)[0], stack.u[0]
    q, units = np.broadcast_to(stack.block.q, u.shape), np.arange(stack.n)
    found, columns = np.zeros(solved.shape), list[Array]()
    while True:
        sizes = _beyond(family, np.where(found > 0, 0, solved / np.sqrt(diagonal)), u, q, limit)
        several = np.count_nonzero(sizes, axis=0) > 1
        if not several.any() or len(columns) == _SET_ASIDE:
            return found + sizes
        worst, probe = sizes.argmax(axis=0), np.zeros(solved.shape)
        probe[worst, units] = several
        column = stack.solve(probe[None, None])[0, 0]
        for earlier in columns:
            column = column - earlier * earlier[worst, units] * several
        root = np.sqrt(np.where(several, column[worst, units], np.inf))
        column, z = column / root, solved[worst, units] / root
        solved, diagonal, u, q = solved - column * z, diagonal - column**2, u - z**2, q - several
        found += sizes * probe
        columns.append(column)


def wild_values(problem: Problem, theta: Array) -> Array:
    """Return the places in the long vector of the values far beyond chance, the wildest first."""
    limit = -special.ndtri(_FALSE_ALARM / 2 / problem.n_values)
    family, places, sizes = problem.family.fitted(float(theta[0, -1])), [], []
    with np.errstate(all="ignore"):
        for stack in Evaluation(completed(problem, theta), theta, 0).stacks:
            found = _wild_in(stack, family, limit)
            wild = (found > 0) & (stack.block.rows >= 0)
            places.append(stack.block.rows[wild])
            sizes.append(found[wild])
    return np.concatenate(places)[np.argsort(-np.concatenate(sizes), kind="stable")]
