"""Each row given the other rows of its elliptical unit.

With P = Σ⁻¹ and e = y - μ, the standardised residual of row j given the others is
z = (Pe)_j / √P_jj. If the unit's squared distance is u, that of the other rows is u - z². Given
them, the density of the standardised residual at x is proportional to g(u - z² + x²). A row's
*score* here is the normal deviate with the same tail probability, and a row is *wild* if its score
is far beyond chance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _stacks as st
from .._engine.imputation import completed
from .._engine.likelihood import Evaluation
from .._engine.pieces import PieceStack
from .._engine.problem import Problem
from .._engine.stack import Stack
from .._engine.traces import FormStack
from .._families import Family, Normal, StudentT
from .._structures.forms import by_unit
from .._typing import Array, Mask
from .marginal import LEAST_TAIL, Coordinate

#: The chance that a correct model has any row that is called wild, by Bonferroni's bound.
_FALSE_ALARM = 0.003
#: At most this many wild rows of one unit are set aside, each before the next is judged. Each costs
#: a solve with Σ, and a summary names only five rows. Any others are judged together.
_MOST_SET_ASIDE = 8
#: The points log x of the trapezoid rule for the tail of a smooth generator. For t laws the normal
#: scores are right to 7e-8. Twice the spacing leaves 4e-4, and half the range 6e-4.
_FINE_RULE = np.arange(-18, 14, 0.3)
#: The points log x of a cheaper rule, which only decides whether a row is wild. For t laws the
#: normal scores are right to 0.003, and to 0.07 with twice the spacing.
_COARSE_RULE = np.arange(-7, 6, 0.8)


def _solved(stack: Stack) -> Array:
    """Return the (B, m, n) values of Pe."""
    return stack.solve(stack.residual[:, None])[:, 0]


def _precisions(stack: Stack) -> Array:
    """Return the (B, m, n) diagonal of Σ⁻¹."""
    if isinstance(stack, FormStack):
        diagonal = by_unit(stack.row_form.precisions[:, 0], stack.n).swapaxes(1, 2)
    else:
        assert isinstance(stack, PieceStack)
        first, *rest = stack.parts
        identity = st.identity(first.size)
        diagonal = (first.adjoint(identity) ** 2).sum(axis=1)
        for part in rest:  # a multiple of the identity, outside the first piece's subspace
            assert first.subspace is not None
            left = 1 - (first.subspace.embed(identity) ** 2).sum(axis=1)
            diagonal = diagonal + np.maximum(left, 0) * part.root[:, 0] ** 2
    return stack.scaled(stack.scaled(diagonal))


def _standardised(stack: Stack) -> Array:
    """Return the (B, m, n) values of z."""
    return _solved(stack) / np.sqrt(_precisions(stack))


def _log_tail(family: Family, start: Array, others: Array, q: Array, rule: Array) -> Array:
    """Return the log of the integral of g(others + x²) over x from `start` on."""
    height, total = family.log_density(others + start**2, q), np.zeros(start.shape)
    sizes, which = np.unique(q, return_inverse=True)
    width = np.sqrt((family.distance_isf(0.5, sizes)[which] + others + start**2) / q)
    for node in np.exp(rule):
        total += node * np.exp(family.log_density(others + (start + width * node) ** 2, q) - height)
    return height + np.log(total * width * (rule[1] - rule[0]))


def _scores(family: Family, z: Array, u: Array, q: Array, rule: Array) -> Array:
    """Return the normal score of each z, in a unit of q values at distance u; arrays are 1-D."""
    if not len(z) or family == Normal() or (isinstance(family, StudentT) and family.eta == 0):
        return z
    scores, joined = np.empty(len(z)), q > 1
    if not joined.all():
        scores[~joined] = Coordinate(family, q[~joined]).normal_scores(z[~joined])
    if joined.any():
        size, others, q = np.abs(z[joined]), np.maximum(u - z**2, 0)[joined], q[joined]
        if isinstance(family, StudentT):
            df = 1 / family.eta + q - 1
            tail = special.stdtr(df, -size * np.sqrt(df / (1 / family.eta + others)))
        else:
            beyond, half = (_log_tail(family, start, others, q, rule) for start in (size, 0 * size))
            tail = np.exp(beyond - half) / 2
        scores[joined] = -special.ndtri(np.clip(tail, LEAST_TAIL, 0.5)) * np.sign(z[joined])
    return scores


def conditional_scores(problem: Problem, theta: Array) -> Array:
    """Return the (B, values) normal score of each value, given the others of its unit."""
    with np.errstate(all="ignore"):
        problem = completed(problem, theta, spread=True)
        point, units = Evaluation(problem, theta, 0), problem.unit_of_values()
        z = problem.to_long([_standardised(stack) for stack in point.stacks])
        seen = np.flatnonzero(units >= 0)
        u, q = point.distances()[:, units[seen]], problem.dimensions()[units[seen]]
        for k, eta in enumerate(theta[:, -1]):
            z[k, seen] = _scores(problem.family.fitted(float(eta)), z[k, seen], u[k], q, _FINE_RULE)
    return z


class _Suspects(NamedTuple):
    """Some values of a stack, by their row and unit, with their absolute scores."""

    rows: Array
    units: Array
    sizes: Array

    def where(self, chosen: Array) -> "_Suspects":
        return _Suspects(*(each[chosen] for each in self))

    def worst(self) -> tuple["_Suspects", Mask]:
        """Return the wildest value of each unit, and tell which of those units have others."""
        counts = np.bincount(self.units)
        most = np.zeros(len(counts))
        np.maximum.at(most, self.units, self.sizes)
        tied = self.where(self.sizes == most[self.units])
        units, first = np.unique(tied.units, return_index=True)
        return tied.where(first), counts[units] > 1

    def pick(self, values: Array) -> Array:
        """Return each unit's own entry of (m, n) values, or 0 if it has none here."""
        return np.bincount(self.units, values[self.rows, self.units], values.shape[1])


def _beyond(family: Family, z: Array, u: Array, q: Array, limit: float) -> _Suspects:
    """Find the (m, n) z whose scores exceed the limit."""
    # A score is at most z times the root of the unit's weight, with or without that row. Only
    # the few rows for which that bound exceeds the limit need the costly tail probability.
    most = np.fmax(np.fmax.reduce(z, axis=0), -np.fmin.reduce(z, axis=0))
    weights = np.fmax(family.weight(np.maximum(u - most**2, 0), q), family.weight(u, q))
    least = limit / np.sqrt(weights)
    among = np.flatnonzero(most > least)
    suspects = z.T if len(among) == len(u) else z.T[among]
    beyond = (suspects > least[among, None]) | (suspects < -least[among, None])
    units, rows = np.divmod(np.flatnonzero(beyond), len(z))
    units = among[units]
    sizes = np.abs(_scores(family, z[rows, units], u[units], q[units], _COARSE_RULE))
    return _Suspects(rows, units, sizes).where(sizes > limit)


def _wild_in(stack: Stack, family: Family, limit: float) -> Iterator[_Suspects]:
    """Yield the wild values of a stack at one θ: the worst of each unit, then the next, and so on.

    A wild row makes its neighbours look wild too. So where a unit has several, the worst is set
    aside, by a step of Gaussian elimination in P, and the others are judged without it.
    """
    u, q = stack.u[0], stack.block.q * np.ones(stack.n, dtype=int)
    found, columns = _beyond(family, _standardised(stack)[0], u, q, limit), list[Array]()
    while len(found.rows) > 1 and len(columns) < _MOST_SET_ASIDE:
        worst, several = found.worst()
        yield worst
        if not several.any():
            return
        if not columns:
            solved, diagonal = _solved(stack)[0], _precisions(stack)[0]
        worst, probe = worst.where(several), np.zeros(solved.shape)
        probe[worst.rows, worst.units] = 1
        column = stack.solve(probe[None, None])[0, 0]
        for earlier in columns:
            column -= earlier * worst.pick(earlier)
        root = np.sqrt(np.where(probe.any(axis=0), worst.pick(column), np.inf))
        column, z = column / root, worst.pick(solved) / root
        solved, u, q = solved - column * z, u - z**2, q - np.isfinite(root)
        diagonal = np.where(probe > 0, np.inf, diagonal - column**2)
        columns.append(column)
        found = _beyond(family, solved / np.sqrt(diagonal), u, q, limit)
        found = found.where(np.isin(found.units, worst.units))
    yield found


def wild_limit(problem: Problem) -> float:
    """Return the size of score beyond which a value is called wild."""
    return float(-special.ndtri(_FALSE_ALARM / 2 / problem.n_values))


def wild_values(problem: Problem, theta: Array, enough: float = np.inf) -> Array:
    """Return the places in the long vector of the values far beyond chance, the wildest first.

    Once there are `enough`, no more are sought in units that have one already.
    """
    limit = wild_limit(problem)
    family, places, sizes = problem.family.fitted(float(theta[0, -1])), [], []
    with np.errstate(all="ignore"):
        for stack in Evaluation(completed(problem, theta), theta, 0).stacks:
            for found in _wild_in(stack, family, limit):
                places.append(stack.block.rows[found.rows, found.units])
                sizes.append(found.sizes)
                if sum(map(len, places)) >= enough:
                    break
    return np.concatenate(places)[np.argsort(-np.concatenate(sizes), kind="stable")]
