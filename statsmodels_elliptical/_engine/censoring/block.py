"""Single rows whose responses are known to lie between two limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array, Mask
from ..problem import Block, Problem
from .unseen import UnseenLimits


def stand_in(lower: Array, upper: Array) -> Array:
    """Return one number for each row: its value, its only finite limit, or its midpoint."""
    low, high = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
    return low + (high - low) / 2


class CensoringLimits:
    """The limits between which single responses are known to lie.

    Attributes
    ----------
    lower, upper : ndarray
        (B, n) limits, which are equal for an observed row and infinite at an open end.
    counts : ndarray or None
        (B, n): how often each row counts.
    """

    def __init__(self, lower: Array, upper: Array, counts: Array | None) -> None:
        self.lower, self.upper, self.counts = lower, upper, counts

    @cached_property
    def observed(self) -> Mask:
        """The (B, n) rows whose value is known."""
        return self.lower == self.upper

    @cached_property
    def bounded(self) -> Mask:
        """The (B, n) rows that are observed, or lie in a finite interval."""
        return np.isfinite(self.upper - self.lower)

    @cached_property
    def has_intervals(self) -> bool:
        """Whether some row is censored at both ends."""
        return bool((self.bounded & ~self.observed).any())

    @cached_property
    def unseen(self) -> dict[int, UnseenLimits]:
        """The laws of the censoring limits: key 1 for right limits, -1 for negated left ones.

        If no row is bounded, these are current-status data: each row was inspected once, and found
        above or below one limit. That is then both its right and its left limit.
        """
        inspected_once = ~self.bounded.any(axis=1, keepdims=True)
        laws = {}
        for side, near, far in ((1, self.lower, self.upper), (-1, -self.upper, -self.lower)):
            if (beyond := np.isinf(far)).any():
                reached = np.where(beyond, near, far)
                laws[side] = UnseenLimits(reached, beyond | inspected_once, self.counts)
        return laws


@dataclass(kw_only=True)
class CensoredBlock(Block, CensoringLimits):
    """A stack of single rows, of which any may be censored.

    For a censored row `y` holds a stand-in, from which the starting values are found. If the
    limits are `logged`, an observed row needs a Jacobian.
    """

    lower: Array
    upper: Array
    logged: bool
    censored = True

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.lower[:, None], self.upper[:, None]


def limits_of(problem: Problem) -> Array:
    """Return the (2, B, N) lower and upper limits of a problem's responses, censored or not."""
    return problem.to_long([np.array(block.limits) for block in problem.blocks])
