"""The operations on a block whose likelihood comes from expectation propagation."""

from dataclasses import replace

import numpy as np

from ..._families import Family
from ..._families.tails import conditional_quantiles
from ..._typing import Array, Index
from ..censoring.block import CensoringLimits
from ..censoring.censored_draws import quantile_levels, recorded
from ..latent import LatentKind
from ..problem import Block
from .propagated_block import PropagatedBlock
from .propagated_stack import PropagatedStack


class PropagatedKind(LatentKind[PropagatedBlock, PropagatedStack]):
    """Units with any latent normal structure.

    The whole model may be one unit, so the bias cannot be simulated by groups as it is under
    quadrature.
    """

    def evaluate(
        self, block: PropagatedBlock, family: Family, theta: Array, order: int
    ) -> PropagatedStack:
        return PropagatedStack(block, family, theta, order)

    def breakdown(self, block: PropagatedBlock, family: Family, theta: Array) -> str | None:
        stack = self.evaluate(block, family, theta, 0)
        valid = np.isfinite(stack.residual).all() and np.isfinite(stack.log_determinant()).all()
        if not valid or stack.fixed_point.settled.all():
            return None
        return (
            "Expectation propagation does not settle at these values. That happens where an "
            "effect rests on a few rows that disagree, and the effects vary far more than the "
            "errors. Use integration='quadrature'. A crossed factor must first become a fixed "
            "term, and the conclusions then hold only for its observed levels."
        )

    def for_one_run(self, block: PropagatedBlock) -> PropagatedBlock:
        return replace(block, in_run=True, last_step=None)

    def gradual_parameters(self, block: PropagatedBlock) -> Index:
        """Return the correlation's parameters, since a run can be trapped at a nugget of 0 or 1.

        At 0 the rows have no errors from the family, and the score cannot show what wild rows would
        gain from them. At 1 there is no process, so its other parameters have no score.
        """
        return block.correlation_at

    def redrawn(
        self,
        block: PropagatedBlock,
        family: Family,
        theta: Array,
        count: int,
        rng: np.random.Generator,
    ) -> Block:
        y, real = PropagatedStack(block, family, theta, 0).draw(count, rng), block.rows >= 0
        if not block.bounds:
            return replace(block, y=y)
        counts = None if block.counts is None else block.counts[:, np.nonzero(real)[1]]
        lower, upper = (each[:, real] for each in block.limits)
        limits = np.array([y, y])
        limits[:, :, real] = recorded(CensoringLimits(lower, upper, counts), y[:, real], rng)
        return block.holding(*limits)

    def completed(
        self, block: PropagatedBlock, family: Family, theta: Array, spread: bool
    ) -> Block:
        """Fill in each censored row, with its latent variable held at its predicted value."""
        if not block.bounds:
            return block
        stack = PropagatedStack(block, family, theta, 0)
        cavity, sigma = stack.fixed_point.cavity, np.sqrt(stack.rows.scales)
        latent = cavity.mean + cavity.variance * stack.g
        lower, upper = (stack.rows.limits - latent) / sigma
        at, errors = np.nonzero(lower < upper), block.end_to_end(stack.residual) - latent
        levels = quantile_levels(at[0], (errors / sigma)[at], spread)
        drawn = conditional_quantiles(
            family._members(at[0]), lower[at][:, None], upper[at][:, None], levels
        )
        change = np.zeros(errors.shape)
        change[at] = sigma[at] * drawn[:, 0] - errors[at]
        return replace(block, y=block.y + block.side_by_side(change), bounds=())
