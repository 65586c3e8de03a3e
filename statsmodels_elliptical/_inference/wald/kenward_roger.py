"""Kenward and Roger's (1997) covariance and tests for the mean of a normal linear model.

This is the form without second derivatives of Σ, which does not depend on how Σ is
parameterised, with W from the observed Hessian of the restricted likelihood. SAS calls it
DDFM=KR(LINEAR) or KR(FIRSTORDER), and R's mmrm calls it "Kenward-Roger-Linear". SAS's plain
DDFM=KR is the same only where Σ is linear in SAS's parameters.
"""

from functools import cached_property

import numpy as np

from ... import _stacks as st
from ..._engine.algebra import invert_information
from ..._engine.likelihood import Evaluation
from ..._engine.stack import Stack
from ..._errors import NoSolutionError
from ..._laws.law import INSTEAD_OF_KENWARD_ROGER
from ..._structures.jet import submatrix
from ..._typing import Array
from ..covariance import Uncertainty
from ..method import Fit, JointTest
from .model_based import with_added_covariance
from .plain import f_test
from .satterthwaite import Satterthwaite, sensitivity_of
from .sensitivity import Sensitivity

#: The F test is exact if Kenward and Roger's A₁ equals q A₂. This relative difference between them
#: is put down to the error of the numerical derivatives.
_EXACT = 1e-7


class KenwardRoger(Satterthwaite):
    """Satterthwaite's method at the REML fit, with a larger covariance and its own F test."""

    key, estimator = "kenward-roger", "reml"
    cov_types = ("expected",)

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        if obstacle := fit.traits.law.obstacle("kenward-roger"):
            raise ValueError(f"The Kenward-Roger method {obstacle}")
        if not fit.traits.linear_mean:
            raise ValueError(
                "The Kenward-Roger method needs a linear formula in exact predictors, and a scale "
                f"that does not use the mean. {INSTEAD_OF_KENWARD_ROGER}"
            )

    @property
    def name(self) -> str:
        return "Kenward-Roger"

    @property
    def origin(self) -> str:
        return "use t by the Kenward-Roger method, and come from the REML fit"

    @cached_property
    def _restricted(self) -> Fit:
        fit = self.fit.by("reml")
        if not fit.solution.converged.any():
            raise NoSolutionError(
                "The Kenward-Roger method starts from the REML fit, which did not converge. "
                "Simplify the model, or use inference='satterthwaite'."
            )
        return fit

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return sensitivity_of(self._restricted)

    @cached_property
    def source(self) -> Fit:
        """The REML fit, with Φ + 2Φ{Σ W_ij (Q_ij - P_i Φ P_j)}Φ as the mean's covariance."""
        fit, (G, mean, slopes, W) = self._restricted, self.sensitivity
        count = np.arange(len(G))
        weights, Q = np.zeros(G.shape), np.zeros(G.shape)
        weights[np.ix_(count, ~mean, ~mean)] = W
        with np.errstate(all="ignore"):
            for stack in Evaluation(fit.problem, fit.solution.theta, 1).stacks:
                Q[submatrix(stack.at, stack.at)] += _weighted_q(stack, weights)
            # The slope of Φ is -Φ P_i Φ, and Φ is a generalised inverse of the information.
            K = fit.solution.information[np.ix_(count, mean, mean)]
            products = (slopes @ K[:, None] @ st.mix(W, slopes)).sum(axis=1)
            addition = 2 * (G[:, mean] @ Q @ G[:, :, mean] - products)
        return with_added_covariance(fit, mean, addition)

    @property
    def spread(self) -> Uncertainty:
        return self.source.spread

    def joint(self, normals: Array, values: Array) -> JointTest:
        G, mean, slopes, W = self.sensitivity
        own, q = normals[:, mean], len(normals)
        changes = invert_information(normals @ G @ normals.T) @ own @ slopes[0] @ own.T
        traces = np.einsum("ijj->i", changes)
        A1, A2 = traces @ W[0] @ traces, np.einsum("ij,ikl,jlk->", W[0], changes, changes)
        factor, df = _matched_moments(A1, A2, q)
        if factor > 0 and df > 0:
            return f_test(factor * self.mean_square(normals, values), q, df)
        self._remark(
            "moments",
            "Σ is too poorly estimated for Kenward and Roger's F distribution to exist, so an F "
            "test has Satterthwaite's degrees of freedom instead.",
            serious=True,
        )
        return super().joint(normals, values)

    def notes(self) -> list[str]:
        note = (
            "Standard errors, degrees of freedom and tests for the mean are Kenward and Roger's. "
            "Intervals for the other parameters are Wald's."
        )
        if self.fit.estimator != "reml":
            note += (
                " All come from the REML fit and are centred on its estimates, which can differ "
                "from those shown here: reml() shows them."
            )
        else:
            note += " All come from this REML fit."
        return [note, *self.remarks()]


def _weighted_q(stack: Stack, W: Array) -> Array:
    """Return one stack's share of Σ W_ij Q_ij, where Q_ij is X'Σ⁻¹ Σ_i Σ⁻¹ Σ_j Σ⁻¹X."""
    design = stack.mean.slope.values
    solved = stack.solve(np.broadcast_to(design, design.shape[:2] + stack.residual.shape[1:]))
    moved = [stack.slopes_times(column) for column in solved.swapaxes(0, 1)]
    if not moved or not moved[0].at:
        return np.zeros(1)
    own = W[submatrix(moved[0].at, moved[0].at)]
    left = np.stack([st.mix(own, slope.values) for slope in moved], axis=1)
    right = np.stack([stack.solve(slope.values) for slope in moved], axis=1)
    return st.flatten(left) @ st.flatten(right).swapaxes(1, 2)


def _matched_moments(A1: float, A2: float, q: int) -> tuple[float, float]:
    """Return the factor λ and the df for which λF has the mean and variance of an F law."""
    if A2 <= 0:
        return 1.0, np.inf
    if abs(A1 - q * A2) <= _EXACT * A1:  # one variance scales the whole covariance
        return 1.0, 2 * q / A2
    B = (A1 + 6 * A2) / (2 * q)
    g = ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
    with np.errstate(all="ignore"):
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) / q
        df = 4 + (q + 2) / (q * rho - 1)
        return float(df * (1 - A2 / q) / (df - 2)), float(df)
