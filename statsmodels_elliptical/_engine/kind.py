"""What a kind of block must provide.

A `Block` holds data, and its kind says what likelihood they have. To add a kind, subclass `Block`
for the data, `Stack` for those data evaluated at θ, and `BlockKind` for the rest, and add a line
to the table in `kinds.py`. All the blocks of a problem have the same likelihood, so the kind
of the first is that of the problem.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

import numpy as np

from .._families import Family
from .._typing import Array, Index
from .problem import Block, Problem
from .stack import Stack

BlockT = TypeVar("BlockT", bound=Block)
StackT = TypeVar("StackT", bound=Stack)


class BlockKind(ABC, Generic[BlockT, StackT]):
    """The operations on one class of block. An instance holds no state."""

    #: Whether each unit has an elliptical density, so that the closed forms of the mathematics
    #: page hold, and with them the solver's shortcuts that assume such a density.
    elliptical: ClassVar[bool] = False
    #: Whether standard errors come from the observed information, and not the expected.
    observed_information: ClassVar[bool] = True
    #: Whether the bias terms below are only a first approximation, which the solver corrects by
    #: simulating units.
    simulated_bias: ClassVar[bool] = False

    @abstractmethod
    def evaluate(self, block: BlockT, family: Family, theta: Array, order: int) -> StackT:
        """Evaluate the block at a (B, p) θ, with the derivatives of μ and Σ up to `order`."""

    def approximation_error(self, block: BlockT, family: Family, theta: Array) -> Array:
        """Check an approximate log-likelihood against a finer one, at one (1, p) θ.

        Return the finer one less the usual one, and the error that the finer one may still have.
        Both are 0 where the likelihood is exact or there is no finer one.
        """
        return np.zeros(2)

    def breakdown(self, block: BlockT, family: Family, theta: Array) -> str | None:
        """Say why an approximate likelihood cannot be found at one valid (1, p) θ, if it cannot."""
        return None

    def coarse(self, block: BlockT) -> BlockT:
        """Return the block with a much cheaper likelihood, if it has one, or else itself.

        Searches follow the coarse likelihood, and then finish on the true one.
        """
        return block

    def for_one_run(self, block: BlockT) -> BlockT:
        """Return the block, or a copy whose evaluations each start where the last one ended."""
        return block

    def gradual_parameters(self, block: BlockT) -> Index:
        """Return the parameters that the solver should not take to a bound in one step."""
        return ()

    # Other data in the same design.

    @abstractmethod
    def redrawn(
        self, block: BlockT, family: Family, theta: Array, count: int, rng: np.random.Generator
    ) -> Block:
        """Return the block with `count` new data sets, drawn at one θ or at one θ each."""

    @abstractmethod
    def observing(self, block: BlockT, source: Problem) -> Block:
        """Return the block with the responses that another model of the same rows holds."""

    def completed(self, block: BlockT, family: Family, theta: Array, spread: bool) -> Block:
        """Return the block with a value for each censored row, as `imputation.py` describes."""
        return block

    # The terms of the bias. G is the (B, p, p) inverse of the whole problem's information.

    @abstractmethod
    def leverage(self, stack: StackT, G: Array) -> Array:
        """Return the (B, n) share of each unit in the information on the mean."""

    @abstractmethod
    def add_mean_adjustment(self, stack: StackT, G: Array, A: Array) -> None:
        """Add one stack's share to the (B, p) adjustment A."""

    @abstractmethod
    def median_term(self, stack: StackT, g: Array) -> Array:
        """Return T/12 + Γ/2, the mathematics page's median term, for the (B, p) direction g."""

    @abstractmethod
    def restricted_obstacle(self, family: Family) -> str | None:
        """Say why these units have no restricted likelihood under a family, if they have none."""
