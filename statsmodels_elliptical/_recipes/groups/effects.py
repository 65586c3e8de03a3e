"""Predicted random effects.

For every elliptical family the conditional location of b given y is DZ'Σ⁻¹(y - μ), as
it is for the normal. Only the spread about it depends on the family.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._engine.stack import Stack
from ..._engine.traces import FormStack
from ..._families import Family
from ..._formula.data.table import Table
from ..._structures.jet import positions
from ..._typing import Array
from ..arrangement import Arrangement
from .grouping import Grouping, Term
from .hierarchy import Hierarchy

#: Σ⁻¹ is applied to this many entries of Z at a time, which keeps an array to 4 MB.
_AT_A_TIME = 500_000


@dataclass
class Conditional:
    """What a group's data say about new rows of it.

    Attributes
    ----------
    shift, slope : ndarray
        (N,) predicted z'b, and its (p, N) derivatives through the mean.
    explanation : ndarray or callable
        `explained`, or a function that finds it, since that can take longer than the rest.
    units : ndarray
        (N,) the fitted unit of each row; -1 for a new group.
    """

    shift: Array
    slope: Array
    explanation: Array | Callable[[], Array]
    units: Array

    @cached_property
    def explained(self) -> Array:
        """By how much the group's data reduce the scale z'Dz of each row's random part."""
        return self.explanation() if callable(self.explanation) else self.explanation


class _Factor:
    """The k effects that each level of one grouping has, from all of its terms."""

    def __init__(
        self, terms: list[int], groups: Arrangement, designs: list[Array], theta: Array
    ) -> None:
        self.terms, self.design = terms, np.concatenate([designs[k] for k in terms])
        self.columns = groups.grouping.terms[terms[0]].factors
        self.D = block_diag(*(groups.grouping.terms[k].matrix(theta) for k in terms))
        self.codes, self.slots = groups.codes[terms[0]], groups.slots[terms[0]]
        rows = len(self.codes)
        self._members = sparse.csc_array((np.ones(rows), self.codes, np.arange(rows + 1)))

    def project(self, vectors: Array) -> Array:
        """Multiply (j, N) vectors by Z', giving (j, k, levels)."""
        return np.stack([(self._members @ (vectors * z).T).T for z in self.design], axis=1)

    def probes(self) -> Iterator[tuple[int, Array]]:
        """Yield the columns of Z in parts: the first slot of a part, and its (slots, k, N) columns.

        A slot is the number of a level within its unit, so one column serves all units at once.
        """
        count, step = self.slots.max() + 1, max(_AT_A_TIME // self.design.size, 1)
        for first in range(0, count, step):
            slots = np.arange(first, min(first + step, count))
            yield first, self.design * (self.slots == slots[:, None, None])


@dataclass
class _Query:
    """New rows, described for one grouping.

    For each new row, `rows` has a fitted row of the same level. `Dz` is (k, N): D times the new
    row's design z, or zero where the level is new.
    """

    factor: _Factor
    rows: Array
    Dz: Array

    def against(self, projected: Array) -> Array:
        """Return z'D times the entries of (j, k, levels) projections at each row's level."""
        return np.einsum("jkn,kn->jn", projected[:, :, self.factor.codes[self.rows]], self.Dz)


class Effects:
    """The random effects of a fit, at one (1, p) θ."""

    def __init__(self, grouping: Grouping, table: Table, problem: Problem, theta: Array) -> None:
        self.grouping, self.table, self._problem, self._theta = grouping, table, problem, theta
        self.groups, terms = Arrangement(grouping, table), grouping.terms
        designs = self._fitted_designs()
        self._factors = [
            _Factor(list(own), self.groups, designs, theta)
            for _, own in groupby(range(len(terms)), lambda k: terms[k].factors)
        ]
        with np.errstate(all="ignore"):
            point = Evaluation(problem, theta, 1)
            self._stacks, vectors = point.stacks, []
            for stack in self._stacks:
                own = np.zeros((1 + theta.shape[1], *stack.block.rows.shape))
                own[0], own[1:][positions(stack.at)] = stack.residual[0], stack.mean.slope.values[0]
                vectors.append(stack.solve(own[None])[0])
        solved = problem.to_long(vectors)
        # Z'Σ⁻¹ times the residual and the mean's derivatives.
        self._projected = [factor.project(solved) for factor in self._factors]
        #: The squared distance and the number of rows of each unit.
        self.distances, self.sizes = point.distances()[0], self.groups.sizes

    def _fitted_designs(self) -> list[Array]:
        """Return each term's (k, N) working design on the fitted rows."""
        return self.groups.designs

    def _new_designs(self, table: Table) -> list[Array]:
        """Return each term's (k, N) working design on other rows."""
        return [term.design.matrix(table)[0, :, 0] for term in self.grouping.terms]

    def frames(self) -> dict[str, pd.DataFrame]:
        """Return the effects as reported, in one frame for each grouping."""
        frames = {}
        for factor, projected in zip(self._factors, self._projected, strict=True):
            terms = [self.grouping.terms[k] for k in factor.terms]
            frames[terms[0].name] = self._frame(terms, factor.D @ projected[0])
        return frames

    def _frame(self, terms: list[Term], effects: Array) -> pd.DataFrame:
        """Label the (k, levels) working effects of one grouping's terms."""
        basis = block_diag(*(term.design.basis.matrix for term in terms))
        labels = self.table.codes(terms[0].factors)[1]
        labels = labels.set_names(terms[0].name if labels.nlevels == 1 else labels.names)
        names = [each for term in terms for each in term.design.names]
        return pd.DataFrame((basis @ effects).T, labels, names)

    def _matches(self, table: Table, factors: list[tuple[str, ...]]) -> tuple[Array, list[Array]]:
        """Return each new row's unit and, for each grouping, a fitted row of its level; or -1."""
        owners, outer = np.append(self.grouping.units(self.table), -1), self.grouping.outer
        matches = [matching_rows(self.table, table, each) for each in factors]
        if outer is None:
            return np.max([owners[rows] for rows in matches], axis=0), matches
        units = owners[matching_rows(self.table, table, outer)]
        # A subgroup that was fitted within another unit is a new one.
        return units, [np.where(owners[rows] == units, rows, -1) for rows in matches]

    def conditional(self, table: Table) -> Conditional:
        """Condition new rows on the fitted data of their groups."""
        designs, queries = self._new_designs(table), []
        units, matches = self._matches(table, [factor.columns for factor in self._factors])
        for factor, rows in zip(self._factors, matches, strict=True):
            Dz = factor.D @ np.concatenate([designs[k] for k in factor.terms])
            queries.append(_Query(factor, rows, Dz * (rows >= 0)))
        sums = np.sum([q.against(p) for q, p in zip(queries, self._projected, strict=True)], axis=0)
        return Conditional(sums[0], -sums[1:], lambda: self._explained(queries), units)

    def quantiles(self, family: Family, probability: float, units: Array, marginal: Array) -> Array:
        """Return the standardised quantiles of new rows, given the data of their `units`.

        Under heavy tails, a unit with a large Mahalanobis distance probably has a large scale, so
        its quantiles are wider. Rows of new units keep the `marginal` ones.
        """
        seen, which = np.unique(units[units >= 0], return_inverse=True)
        given = family.conditional_quantile(probability, self.distances[seen], self.sizes[seen])
        values = marginal.copy()
        values[units >= 0] = given[which]
        return values

    def _solve(self, stacks: list[Stack], vectors: Array) -> Array:
        """Multiply (..., N) vectors by Σ⁻¹, giving (j, N)."""
        flat = vectors.reshape(1, -1, vectors.shape[-1])
        with np.errstate(all="ignore"):
            return self._problem.to_long([s.solve(flat[..., s.block.rows])[0] for s in stacks])

    def _explained(self, queries: list[_Query]) -> Array:
        """Return z'DZ'Σ⁻¹ZDz, by solving for the columns of Z.

        The innermost grouping of a large unit has too many columns for that. Let Σ₀ be Σ without
        the other groupings' effects. It is block diagonal over the innermost levels, so one
        solution in Σ₀ serves them all. Then Σ⁻¹ = Σ₀⁻¹ - Σ₀⁻¹ZDZ'Σ⁻¹, where Z has only the
        columns of the other groupings.
        """
        chain = Hierarchy(self.groups).chain if isinstance(self._stacks[0], FormStack) else []
        inner = next((q for q in queries if chain and chain[0][0] in q.factor.terms), None)
        others, units = [q for q in queries if q is not inner], self.groups.units
        explained = np.zeros(len(queries[0].rows))
        if inner is not None:
            theta, terms = self._theta.copy(), self.grouping.terms
            theta[:, [at for q in others for k in q.factor.terms for at in terms[k].at]] = 0
            with np.errstate(all="ignore"):
                alone = Evaluation(self._problem, theta, 0).stacks
            within = inner.factor.project(self._solve(alone, inner.factor.design))
        for query in others:
            factor, width = query.factor, len(query.Dz)
            for first, probes in factor.probes():
                solved, slots = self._solve(self._stacks, probes), factor.slots[query.rows] - first
                own = np.flatnonzero((slots >= 0) & (slots < len(probes)))
                for other in queries:
                    projected = other.factor.project(solved)
                    projected = projected.reshape(len(probes), width, *projected.shape[1:])
                    entries = projected[slots[own], :, :, other.factor.codes[other.rows[own]]]
                    products = np.einsum(
                        "njk,jn,kn->n", entries, query.Dz[:, own], other.Dz[:, own]
                    )
                    linked = units[query.rows[own]] == units[other.rows[own]]
                    explained[own] += products * linked * (2 if other is inner else 1)
                    if other is inner:
                        left = other.factor.project(self._solve(alone, probes))
                        left = left.reshape(projected.shape)
                        within -= np.einsum("sian,ij,sjbn->abn", left, factor.D, projected)
        if inner is not None:
            explained += (inner.against(within) * inner.Dz).sum(axis=0)
        return explained


def matching_rows(fitted: Table, table: Table, factors: tuple[str, ...]) -> Array:
    """Return, for each new row, a fitted row of the same group; -1 if there is none."""
    codes, labels = fitted.codes(factors)
    new_codes, new_labels = table.codes(factors)
    for name in factors:
        old, new = (np.asarray(t.columns[name][:1]).tolist()[0] for t in (fitted, table))
        if isinstance(old, str) != isinstance(new, str):
            raise ValueError(
                f"The labels of {name!r} were like {old!r} in the fit and are like {new!r} "
                "here, so no group would match. Convert them to the same type."
            )
    found = labels.get_indexer(new_labels)[new_codes]
    return np.where(found < 0, -1, np.unique(codes, return_index=True)[1][found])
