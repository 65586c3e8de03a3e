"""Maximising the likelihood while a nonlinear function ψ of the parameters is held.

The points at which ψ has the held value form a curved surface. The solver's ordinary steps are
taken in its tangent plane, with the curvature of the Lagrangian, and are then brought back onto it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.algebra import inner, natural_units, restrict, times
from ..._engine.held import augmented, confined, free_inverse, holding
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._solver.local.boundary import project
from ..._solver.local.climb import penalised
from ..._solver.local.faces import QuadraticModel
from ..._solver.local.steps import Run
from ..._solver.local.variants import Adjusted
from ..._solver.solution import Settings, Solution
from ..._structures.space import Space
from ..._typing import Array
from ..quantities import Quantities

#: The most Newton steps that bring a start onto the surface. Allowing only 6 changes one of 336
#: limits of monotone functions, and saves 17% of the evaluations.
_FROM_START = 60
#: The most Newton steps that bring the end of a solver's step back onto the surface. Few are
#: needed, since the solver can shorten its step instead. For correlations, ratios and effective
#: doses, allowing 2 takes 26% more evaluations of ψ, and allowing 60 takes 47% more.
_FROM_STEP = 6
#: A Newton step that has been shortened to this share of itself is given up. Never giving up takes
#: 10% to 33% more evaluations of ψ, for the same limits.
_SHORTEST = 1e-6
#: Newton's steps end within this many standard errors of the surface. With 1e-8, 24 more of 336
#: limits of monotone functions are wrong.
_ON_SURFACE = 1e-11
#: If Newton's steps run out, a point within this many standard errors of the surface is still
#: accepted. Refusing it takes 3% more evaluations of ψ, and moves 4 of 72 limits of correlations,
#: ratios and effective doses.
_NEAR_SURFACE = 1e-8


def lagrangian_term(
    quantities: Quantities, which: Array, theta: Array, score: Array, G: Array, units: Array
) -> Array:
    """Return what the constraint adds to minus the Hessian: its multiplier times ψ's Hessian."""
    normals = quantities.at(theta, which).gradient
    direction = times(G, normals)
    multiplier = inner(score, direction) / inner(normals, direction)
    return multiplier[:, None, None] * quantities.second_derivatives(theta, which, units)


class _Surfaces(NamedTuple):
    """The surfaces on which the quantities numbered `which` have these (M,) values."""

    quantities: Quantities
    which: Array
    values: Array

    def restored(self, space: Space, theta: Array, G: Array, units: Array, steps: int) -> Array:
        """Move points onto the surfaces by damped Newton steps; NaN where that fails."""
        theta, now = theta.copy(), self.quantities.at(theta, self.which)
        miss, gradient, share = self.values - now.value, np.array(now.gradient), np.ones(len(theta))
        for turn in range(steps + 1):
            direction = times(G, gradient)
            variance = inner(gradient, direction)
            rounding = 4 * np.spacing(np.abs(self.values) + inner(np.abs(gradient), np.abs(theta)))
            off = ~(np.abs(miss) <= _ON_SURFACE * np.sqrt(variance) + rounding)
            if turn == steps or not (off & np.isfinite(miss) & (share > _SHORTEST)).any():
                break
            trial = theta + direction * (share * miss / variance)[:, None]
            trial = project(space, trial, restrict(G, gradient[:, None]), units)
            then = self.quantities.at(trial, self.which)
            better = off & (np.abs(self.values - then.value) < np.abs(miss))
            theta[better], gradient[better] = trial[better], then.gradient[better]
            miss = np.where(better, self.values - then.value, miss)
            share = np.where(better, np.minimum(2 * share, 1), share / 4)
        off &= ~(np.abs(miss) <= _NEAR_SURFACE * np.sqrt(variance))
        return np.where(off[:, None], np.nan, theta)


class _OnSurface(Run):
    """A run whose `problem` holds the tangent plane at each member's present point."""

    def __init__(
        self, problem: Problem, start: Array, settings: Settings, surfaces: _Surfaces
    ) -> None:
        self.unheld, self.surfaces = problem, surfaces
        super().__init__(problem, start, replace(settings, settle=self._settled))
        self._hold_tangent_plane()

    def _hold_tangent_plane(self) -> None:
        theta, (quantities, which, _) = self.point.theta, self.surfaces
        normals = np.nan_to_num(quantities.at(theta, which).gradient)
        self.problem = holding(self.unheld, normals[:, None], inner(normals, theta)[:, None])

    def _newton_matrix(self) -> Array:
        point, G = self.point, confined(self.unheld.space, self.point.G)
        bend = lagrangian_term(*self.surfaces[:2], point.theta, point.F, G, point.units)
        return super()._newton_matrix() + np.nan_to_num(bend)

    def _keep(self, left: Array) -> None:
        super()._keep(left)
        quantities, which, values = self.surfaces
        self.unheld = self.unheld.select(left)
        self.surfaces = _Surfaces(quantities, which[left], values[left])

    def _advance(self, target: Array, model: QuadraticModel, floor: Array) -> None:
        self.problem = self.unheld
        super()._advance(target, model, floor)
        self._hold_tangent_plane()

    def _settled(self, problem: Problem, target: Array) -> Array:
        G = confined(problem.space, self.point.G)
        return self.surfaces.restored(problem.space, target, G, self.point.units, _FROM_STEP)


class _AdjustedOnSurface(_OnSurface, Adjusted):
    """A run on a surface that maximises the restricted likelihood."""


def maximum_on_surface(
    problem: Problem,
    near: Solution,
    settings: Settings,
    quantities: Quantities,
    which: Array,
    values: Array,
) -> Solution:
    """Maximise with the quantities numbered `which` held at (M,) values, from solutions nearby."""
    space, K, own = problem.space, near.information, _Surfaces(quantities, which, values)
    held = _Surfaces(*quantities.surfaces(which, values))
    with np.errstate(all="ignore"):
        metric = free_inverse(space, K), natural_units(augmented(space, K))
        start = own.restored(space, near.theta, *metric, _FROM_START)
        if held.quantities is not quantities:
            # An implicit quantity and its equation define one surface, but Newton's steps on them
            # reach different points of it. The one with the higher likelihood is the start.
            other = held.restored(space, near.theta, *metric, _FROM_START)
            first, second = (Evaluation(problem, theta, 0).loglike() for theta in (start, other))
            start = np.where(((second > first) | np.isnan(first))[:, None], other, start)
        run = _OnSurface if settings.estimator == "ml" else _AdjustedOnSurface
        return penalised(problem, run(problem, start, settings, held).finish(), settings)
