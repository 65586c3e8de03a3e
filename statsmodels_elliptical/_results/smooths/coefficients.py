"""The coefficients of the fitted curves, and their joint covariance with the parameters.

Let D hold the variances of the smooths' effects and Z their design, and let R be the model's Σ
without them. Given the data and β, the effects have the covariance V = (Z'R⁻¹Z + D⁻¹)⁻¹ and the
mean VZ'R⁻¹(y - Xβ). That mean moves with β, whose own uncertainty is therefore added. Under normal
errors the result is mgcv's Bayesian covariance. Under expectation propagation the sites give R.
The equal form D - DZ'Σ⁻¹ZD would lose all its digits where the noise is small beside the curve.

The *extended* parameters are those of the model given its curves: the splines' values at their
knots follow the mean's parameters, in place of the smooths' variances.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..._engine.algebra import invert_information
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._inference.wald.sensitivity import Sensitivity
from ..._recipes.groups.smooths import SmoothGrouping
from ..._recipes.prepared import Prepared
from ..._typing import Array

#: The step of the forward differences of the covariance, in standard errors. The relative error of
#: the degrees of freedom is about as large.
_STEP = 1e-4


def _normal_equations(problem: Problem, theta: Array, columns: Array) -> tuple[Array, Array]:
    """Return C'Σ⁻¹C and C'Σ⁻¹(y - μ), for the (j, N) `columns` C of a problem with one unit."""
    (stack,) = Evaluation(problem, theta, 0).stacks
    columns = columns[:, stack.block.rows[:, 0]]
    vectors = np.concatenate([columns[:, :, None], stack.residual])
    products = columns @ stack.solve(vectors[None])[0, :, :, 0].T
    return products[:, :-1], products[:, -1]


class CurveCoefficients:
    """The curves of a model at one (1, p) θ; with `working`, those of its working normal model."""

    def __init__(self, prepared: Prepared, theta: Array, working: bool = False) -> None:
        problem, table, design = prepared.problem, prepared.table, prepared.equations.mean_design
        assert isinstance(prepared.grouping, SmoothGrouping)
        assert design is not None
        if not working:
            problem = prepared.law.predicting_model(problem, theta)
        self._prepared, self._theta, self._terms = prepared, theta, prepared.grouping.curves
        X = design.matrix(table)[0, :, 0]
        Z = [term.design.matrix(table)[0, :, 0] for term in self._terms]
        self._owners = np.repeat(np.arange(len(Z)), [len(each) for each in Z])
        at, k = [term.at[0] for term in self._terms], len(X)
        without = theta.copy()
        without[:, at] = 0
        with np.errstate(all="ignore"):
            products, scores = _normal_equations(problem, without, np.concatenate([X, *Z]))
            roots = np.sqrt(theta[0, at])[self._owners]
            scaled = roots[:, None] * products[k:, k:] * roots
            # V is D^½ (I + D^½ Z'R⁻¹Z D^½)⁻¹ D^½, a form that holds even if D is singular.
            self._shares = invert_information(np.eye(len(roots)) + scaled[None])[0]
        self._k, self._V = k, roots[:, None] * self._shares * roots
        self._effects, self._slopes = self._V @ scores[k:], -self._V @ products[k:, :k]
        #: X'Σ⁻¹X.
        self._information = products[:k, :k] + products[:k, k:] @ self._slopes
        #: Minus the slopes in β of the effects, each divided by its standard deviation.
        self._standard_slopes = self._shares @ (roots[:, None] * products[k:, :k])
        self._splines = block_diag(*(term.design.splines for term in self._terms))
        #: The number of extended parameters that belong to the mean.
        self.n_mean = self._k + len(self._splines)

    def _extended(self, of_parameters: Array, of_effects: Array) -> Array:
        """Arrange rows for the p parameters and for the effects as the extended parameters."""
        rest = of_parameters[self._k + len(self._terms) :]
        return np.concatenate([of_parameters[: self._k], self._splines @ of_effects, rest])

    @property
    def theta(self) -> Array:
        """The extended parameters, as a batch of one."""
        return self._extended(self._theta[0], self._effects)[None]

    def covariance(self, G: Array) -> Array:
        """Return the covariance of the extended parameters, given the (p, p) one of θ."""
        size, count = len(G), len(self._V)
        slopes = np.pad(self._slopes, ((0, 0), (0, size - self._k)))
        moved = self._extended(np.eye(size), slopes)
        own = self._extended(np.zeros((size, count)), np.eye(count))
        return moved @ G @ moved.T + own @ self._V @ own.T

    @cached_property
    def _of_mean(self) -> Array:
        """The (p, p) covariance that β would have if Σ were known."""
        K, k = np.eye(self._theta.shape[1]), self._k
        K[:k, :k] = self._information
        mean = self._prepared.of_mean
        return free_inverse(self._prepared.space, K[None])[0] * mean * mean[:, None]

    @property
    def covariance_given_scale(self) -> Array:
        """The covariance that the extended parameters would have if Σ were known."""
        return self.covariance(self._of_mean)

    @property
    def edf(self) -> Array:
        """Each curve's share of the trace of the hat matrix, of which its line has 1."""
        slopes, G = self._standard_slopes, self._of_mean[: self._k, : self._k]
        # An effect's df is 1 less the ratio of its variance given the data to its prior variance.
        left = np.diag(self._shares) + ((slopes @ G) * slopes).sum(axis=1)
        return 1 + np.bincount(self._owners, 1 - left)


def curve_sensitivity(prepared: Prepared, theta: Array, parameters: Sensitivity) -> Sensitivity:
    """Extend to the curves what Satterthwaite's degrees of freedom need at a (1, p) θ.

    Like those of the parameters, they come from the working model where the family is not normal.
    """
    centre, space = CurveCoefficients(prepared, theta, working=True), prepared.space
    G = centre.covariance(parameters.G[0])
    size = centre.n_mean
    errors = np.sqrt(np.abs(np.diag(parameters.W[0])))
    slopes = np.zeros((1, len(errors), size, size))
    for j, position in enumerate(np.flatnonzero(~parameters.mean)):
        if (step := _STEP * errors[j]) > 0:
            step *= -1 if theta[0, position] + step > space.upper[0, position] else 1
            moved = CurveCoefficients(prepared, theta + step * np.eye(space.size)[position], True)
            change = moved.covariance_given_scale - centre.covariance_given_scale
            slopes[0, j] = change[:size, :size] / step
    return Sensitivity(G[None], np.arange(len(G)) < size, slopes, parameters.W)
