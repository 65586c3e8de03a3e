"""The operations on a block whose units are integrated by quadrature."""

from dataclasses import replace

import numpy as np

from ..._families import Family
from ..._families.tails import conditional_quantiles
from ..._typing import Array
from ..censoring.censored_draws import quantile_levels
from ..latent import LatentKind
from ..problem import Block
from .draws import noise, realised
from .given_data import cell_moments
from .integrated_block import IntegratedBlock
from .integrated_stack import IntegratedStack

#: The error of a finished fit is estimated with rules that must agree this many times more closely.
#: With 1,000 random slopes that finds 89% of the error; 2 finds 11%, and 200 takes 76% more work.
_STRICTER = 20
#: Coarse rules need only agree to this in each group, and to 1 summed over the groups. Without
#: them, a fit with three effects evaluates 28% more nodes; from 0.002 to 0.05 the work is within
#: 2%.
_COARSE_TOLERANCE = 0.02


class IntegratedKind(LatentKind[IntegratedBlock, IntegratedStack]):
    """Groups with few enough random effects for quadrature."""

    simulated_bias = True

    def evaluate(
        self, block: IntegratedBlock, family: Family, theta: Array, order: int
    ) -> IntegratedStack:
        return IntegratedStack(block, family, theta, order)

    def approximation_error(self, block: IntegratedBlock, family: Family, theta: Array) -> Array:
        finer = replace(block, tolerance=block.tolerance / _STRICTER)
        used, check = (
            IntegratedStack(each, family, theta, 0).integrate(False) for each in (block, finer)
        )
        return np.array([(check.loglike - used.loglike).sum(), check.error_estimate.sum()])

    def coarse(self, block: IntegratedBlock) -> IntegratedBlock:
        tolerance = min(_COARSE_TOLERANCE, 1 / len(block.units))
        return replace(block, tolerance=tolerance) if tolerance > block.tolerance else block

    def redrawn(
        self,
        block: IntegratedBlock,
        family: Family,
        theta: Array,
        count: int,
        rng: np.random.Generator,
    ) -> Block:
        return realised(block, family, theta, noise(block, family, count, rng), rng)

    def completed(
        self, block: IntegratedBlock, family: Family, theta: Array, spread: bool
    ) -> Block:
        """Impute each censored row as its group's predicted curve plus a quantile of the error."""
        if not block.bounds:
            return block
        rows, effects = block.rows_at(family, theta)[0], cell_moments(block, family, theta).effects
        mean, sigma = (np.broadcast_to(x, rows.y.shape) for x in rows.location_and_scale(effects))
        lower, upper = ((each - mean) / sigma for each in rows.limits)
        at, y = np.nonzero(lower < upper), rows.y.copy()
        members = at[0] // block.cells.places.shape[1]
        levels = quantile_levels(members, ((y - mean) / sigma)[at], spread)
        errors = conditional_quantiles(
            family._members(members), lower[at][:, None], upper[at][:, None], levels
        )
        y[at] = mean[at] + sigma[at] * errors[:, 0]
        return replace(block, y=block.cells.scattered(y[:, :, 0], block.rows.shape), bounds=())

    def add_mean_adjustment(self, stack: IntegratedStack, G: Array, A: Array) -> None:
        """Add the working model's adjustment, which `simulated_bias.py` then corrects."""
        normal = np.zeros(A.shape)
        super().add_mean_adjustment(stack, G, normal)
        A += normal * stack.stretch
