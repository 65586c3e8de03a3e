"""Predicted random effects where the likelihood is an integral: their means given the data."""

from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._engine.algebra import natural_units
from ..._engine.integration.given_data import given_data
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._engine.propagation.given_data import site_model
from ..._engine.restricted import mean_parameters
from ..._families import Family
from ..._formula.data.table import Table
from ..._structures.jet import positions
from ..._typing import Array
from .effects import Conditional, Effects
from .group_curves import GroupCurves

#: The finite-difference step, in standard errors, for the effects' slopes in the mean's parameters.
#: It is long because the effects carry the error of quadrature: the root of its usual tolerance.
_STEP = 0.01


class _NormalEffects(Effects):
    """Normal effects that are independent of the rows' errors."""

    def quantiles(self, family: Family, probability: float, units: Array, marginal: Array) -> Array:
        """Return `marginal`, since a group's data say nothing of a new row's own error."""
        return marginal


class PropagatedEffects(_NormalEffects):
    """The effects in expectation propagation's normal approximation, at one (1, p) θ."""

    def __init__(self, curves: GroupCurves, table: Table, problem: Problem, theta: Array) -> None:
        self._curves = curves
        super().__init__(curves.grouping, table, site_model(problem, theta), theta)

    def _fitted_designs(self) -> list[Array]:
        return self._new_designs(self.table)

    def _new_designs(self, table: Table) -> list[Array]:
        if self._curves.formula is None:
            return super()._new_designs(table)
        return self._curves.at(table, self._theta)[1]


class IntegratedEffects(_NormalEffects):
    """The conditional means and covariances of the effects, at one (1, p) θ."""

    def __init__(self, curves: GroupCurves, table: Table, problem: Problem, theta: Array) -> None:
        self.grouping, self.table, self._curves = curves.grouping, table, curves
        self._problem, self._theta = problem, theta
        _, self._means, self._covariances = (each[0] for each in given_data(problem, theta))
        #: The terms of each level, and where its effects stand among all of them.
        self._levels, first = [], 0
        for _, level in groupby(self.grouping.terms, lambda term: term.factors):
            terms = list(level)
            own = slice(first, first := first + sum(len(term.design.names) for term in terms))
            self._levels.append((terms, own))

    def frames(self) -> dict[str, pd.DataFrame]:
        frames = {}
        for terms, own in self._levels:
            codes = self.table.codes(terms[0].factors)[0]
            effects = self._means[own, np.unique(codes, return_index=True)[1]]
            frames[terms[0].name] = self._frame(terms, effects)
        return frames

    @cached_property
    def _slopes(self) -> Array:
        """The (p, effects, N) derivatives of the conditional means in the mean's parameters."""
        problem, theta = self._problem, self._theta
        with np.errstate(all="ignore"):
            point = Evaluation(problem, theta, 1)
            steps, moved = _STEP * natural_units(point.information())[0], mean_parameters(point)
        moved = np.flatnonzero(moved & (steps > 0))
        slopes = np.zeros((len(steps), *self._means.shape))
        for at in (moved[some] for some in chunks(problem, len(moved))):
            change = given_data(problem, theta + np.diag(steps)[at]).effects - self._means
            slopes[at] = change / steps[at, None, None]
        return slopes

    def conditional(self, table: Table) -> Conditional:
        theta, terms = self._theta, self.grouping.terms
        units, matches = self._matches(table, [level[0].factors for level, _ in self._levels])
        # Each new row takes its moments from a fitted row of its innermost group, or else its unit.
        rows = np.where(matches[-1] >= 0, matches[-1], matches[0])
        known = np.zeros((len(self._means), len(table)), dtype=bool)
        for (_, own), match in zip(self._levels, matches, strict=True):
            known[own] = match >= 0
        designs = np.concatenate([term.design.matrix(table)[0, :, 0] for term in terms])
        population, at_zero = self._curves.at(table, theta)
        own_curve, at_mean = self._curves.at(table, theta, designs * known * self._means[:, rows])
        Z, D = np.concatenate(at_mean) * designs, block_diag(*(t.matrix(theta) for t in terms))
        left = np.where(known & known[:, None], self._covariances[:, :, rows], D[:, :, None])
        before = np.concatenate(at_zero) * designs
        explained = (before * (D @ before)).sum(axis=0) - np.einsum("in,ijn,jn->n", Z, left, Z)
        slope = (self._slopes[:, :, rows] * (Z * known)).sum(axis=1)
        change = own_curve.slope.values - population.slope.values
        slope[positions(own_curve.slope.at)] += change[0, :, 0]
        shift = np.broadcast_to((own_curve.value - population.value)[0, 0], len(table))
        return Conditional(shift, slope, explained, units)
