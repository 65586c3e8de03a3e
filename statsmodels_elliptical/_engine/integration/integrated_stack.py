"""The likelihood of a block of integrals, and its working model.

The working model has the covariance ZDZ' + R/d, where R holds the rows' scales and d is the
family's moment for one row. It is d⁻¹ times the normal model's Σ with D multiplied by d, so
the engine's own stacks evaluate it. A curve is linearised where the effects are 0.
"""

from functools import cached_property

import numpy as np

from ..._families import Family, Normal, ShapedFamily
from ..._structures.jet import positions
from ..._typing import Array
from ..elliptical import elliptical_stack
from ..latent import LatentStack
from ..linearised import CurveBlock, linear_model
from ..pieces import PieceStack
from ..problem import Block
from ..traces import FormStack
from .integrals import Integrals, integrals
from .integrated_block import IntegratedBlock

#: The error that the solver allows for in one unit's log-likelihood, as a share of the tolerance.
#: It is small because the finer of two rules that agree is used. With 1, one of 26 hard fits ends
#: lower. With 0, a fit may never settle where a group changes its rule at the maximum.
_ERROR_SHARE = 0.05


class IntegratedStack(LatentStack):
    """Units whose log-likelihood, score and Hessian are found by quadrature.

    Attributes
    ----------
    stretch : ndarray
        (B, p): d for the parameters of D, and 1 for the others. The normal model is evaluated at
        θ times this.
    """

    block: IntegratedBlock

    def __init__(self, block: IntegratedBlock, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, family, theta, order)
        self.approximation_error = _ERROR_SHARE * block.tolerance * len(block.units)
        self.stretch = np.ones(theta.shape)
        self.stretch[:, positions(block.variances_at)] = self.moments.d
        self._loglike: Array | None = None

    # The working model.

    def working_block(self) -> Block:
        """Return the normal linear model of these units."""
        block = self.block.working
        if isinstance(block, CurveBlock):
            effects = np.zeros((len(self.theta), len(block.curves.effects.targets), 1))
            return linear_model(block, self.theta, effects)
        return block

    @cached_property
    def working(self) -> PieceStack | FormStack:
        return elliptical_stack(
            self.working_block(), Normal(), self.theta * self.stretch, self.order
        )

    @cached_property
    def factors(self) -> Array:
        """The (B, p) ratios of the scores' standard deviations to those of the normal model.

        A row's information is d times the normal's for its location, and (3c - 1)/2 times for its
        scale. The factor for D is d, since the normal model is evaluated at d times D.
        """
        d, c, _, _ = self.moments
        factors = np.sqrt((3 * c - 1) / 2) * np.ones(self.theta.shape)
        factors[:, positions(self.working.at)] = np.sqrt(d)
        factors[:, positions(self.block.variances_at)] = d
        return factors

    def add_information(self, K: Array) -> None:
        normal = np.zeros(K.shape)
        self.working.add_information(normal)
        K += normal * self.squared_factors
        if isinstance(self.family, ShapedFamily) and self.family._shaped:
            rows = (self.counts * (self.block.rows >= 0).sum(axis=0)).sum(axis=1)
            K[:, -1, -1] += rows * np.ravel(self.family.shape_information(1)[0])

    # The likelihood and its derivatives.

    def integrate(self, derivatives: bool) -> Integrals:
        """Return the integrals of the units, with the leading axes (B, n)."""
        found = integrals(*self.block.integrand(self.family, self.theta), derivatives)
        shape = len(found.loglike) // len(self.block.units), len(self.block.units)
        return Integrals(*(each.reshape(*shape, *each.shape[1:]) for each in found))

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        self._loglike, _, score, hessian = self.integrate(derivatives=True)
        return score.swapaxes(1, 2), (hessian * self.counts[:, :, None, None]).sum(axis=1)

    def loglikeobs(self) -> Array:
        if self.order == 2:  # the derivatives come at the same nodes
            _ = self._derivatives
        if self._loglike is None:
            self._loglike = self.integrate(derivatives=False).loglike
        if not self.block.logged:
            return self._loglike
        observed = np.equal(*self.block.limits) & (self.block.rows >= 0)
        return self._loglike - (self.block.y * observed).sum(axis=1)

    def score_obs(self) -> Array:
        return self._derivatives[0]

    def add_hessian(self, H: Array) -> None:
        H += self._derivatives[1]
