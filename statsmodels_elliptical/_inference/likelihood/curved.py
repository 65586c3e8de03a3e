"""Maximising the likelihood while a nonlinear function ψ of the parameters is held.

This is the solver's plain path on a curved surface. Each step is taken in the tangent plane,
with the curvature of the Lagrangian, and is then brought back onto the surface.
"""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import inner, natural_units, restrict, times
from ..._engine.held import confined, firm, free_inverse, holding
from ..._engine.problem import Problem
from ..._solver.local.boundary import project
from ..._solver.local.faces import Model
from ..._solver.local.steps import Run
from ..._solver.solution import Settings, Solution
from ..._typing import Array
from ..quantities import Quantities

#: The most Newton steps that bring a point onto the surface, the shortest share of one that
#: is tried, and the miss in standard errors that is left.
_RESTORING, _SHORTEST, _ON_SURFACE = 60, 1e-6, 1e-11


def lagrangian_term(
    quantities: Quantities, which: Array, theta: Array, score: Array, G: Array, units: Array
) -> Array:
    """Return what the constraint adds to minus the Hessian: its multiplier times ψ's Hessian."""
    normals = quantities.at(theta, which).gradient
    pull = times(G, normals)
    multiplier = inner(score, pull) / inner(normals, pull)
    return multiplier[:, None, None] * quantities.second_derivatives(theta, which, units)


class _OnSurface(Run):
    """A run whose `problem` holds the tangent plane at each member's present point."""

    def __init__(
        self,
        problem: Problem,
        near: Solution,
        settings: Settings,
        quantities: Quantities,
        which: Array,
        values: Array,
    ) -> None:
        self.unheld, self.quantities, self.which, self.goals = problem, quantities, which, values
        K = near.information
        start = self._restored(
            near.theta, free_inverse(problem.space, K), natural_units(firm(problem.space, K))
        )
        super().__init__(problem, start, replace(settings, settle=self._settled))
        self._turn()

    def _turn(self) -> None:
        theta = self.point.theta
        normals = np.nan_to_num(self.quantities.at(theta, self.which).gradient)
        self.problem = holding(self.unheld, normals[:, None], inner(normals, theta)[:, None])

    def _newton_matrix(self) -> Array:
        point, G = self.point, confined(self.unheld.space, self.point.G)
        bend = lagrangian_term(self.quantities, self.which, point.theta, point.F, G, point.units)
        return point.curvature + np.nan_to_num(bend)

    def _keep(self, left: Array) -> None:
        super()._keep(left)
        self.unheld = self.unheld.select(left)
        self.which, self.goals = self.which[left], self.goals[left]

    def _advance(self, target: Array, model: Model, floor: Array) -> None:
        self.problem = self.unheld
        super()._advance(target, model, floor)
        self._turn()

    def _settled(self, problem: Problem, target: Array) -> Array:
        return self._restored(target, confined(problem.space, self.point.G), self.point.units)

    def _restored(self, theta: Array, G: Array, units: Array) -> Array:
        """Move points onto the surface by damped Newton steps; NaN where that fails."""
        theta, now = theta.copy(), self.quantities.at(theta, self.which)
        miss, gradient, share = self.goals - now.value, np.array(now.gradient), np.ones(len(theta))
        for _ in range(_RESTORING):
            pull = times(G, gradient)
            variance = inner(gradient, pull)
            rounding = 4 * np.spacing(np.abs(self.goals) + inner(np.abs(gradient), np.abs(theta)))
            off = ~(np.abs(miss) <= _ON_SURFACE * np.sqrt(variance) + rounding)
            if not (off & np.isfinite(miss) & (share > _SHORTEST)).any():
                break
            trial = theta + pull * (share * miss / variance)[:, None]
            trial = project(self.unheld.space, trial, restrict(G, gradient[:, None]), units)
            then = self.quantities.at(trial, self.which)
            better = off & (np.abs(self.goals - then.value) < np.abs(miss))
            theta[better], gradient[better] = trial[better], then.gradient[better]
            miss = np.where(better, self.goals - then.value, miss)
            share = np.where(better, np.minimum(2 * share, 1), share / 4)
        return np.where(off[:, None], np.nan, theta)


def maximum_on_surface(
    problem: Problem,
    near: Solution,
    settings: Settings,
    quantities: Quantities,
    which: Array,
    values: Array,
) -> Solution:
    """Maximise with the quantities numbered `which` held at (M,) values, from solutions nearby."""
    with np.errstate(all="ignore"):
        return _OnSurface(problem, near, settings, quantities, which, values).finish()
