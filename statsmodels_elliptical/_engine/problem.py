"""What the engine is given: stacks of units, a family and a parameter space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._families import Family
from .._structures.forms import Structure
from .._structures.guesses import Guesses
from .._structures.node import Node
from .._structures.row_functions import RowFunction
from .._structures.scales import Matrix, Scale
from .._structures.space import Space
from .._structures.true_variances import with_shape_held
from .._typing import Array, Dimension

#: Marks a row of padding in `Block.rows`.
PADDING = -1
#: The largest total `Problem.footprint` of one chunk of a batch, which keeps an array to about 8
#: MB. It does not depend on the machine, because each chunk of a simulation has its own random
#: numbers.
_CHUNK = 1_000_000


@dataclass
class Block(Node):
    """A stack of n units with m rows each.

    Attributes
    ----------
    y : ndarray
        (B, m, n) responses.
    mean, scale
        The structures μ(θ) and Σ(θ).
    q : int or ndarray
        The dimension of the units; below m where they are padded.
    rows : ndarray
        (m, n): where each response stands in the problem's long vector.
    units : ndarray
        (n,): the number of each unit.
    multiplier : ndarray or None
        (B, m, n): `scale` describes the residuals times this. It is 0 on padding.
    offset : ndarray or None
        (B, n): a log-Jacobian to add to each unit's log-likelihood.
    counts : ndarray or None
        (B, n): how often each unit counts; 0 leaves it out.
    """

    y: Array
    mean: RowFunction
    scale: Scale | Structure
    q: Dimension
    rows: Array
    units: Array
    multiplier: Array | None = None
    offset: Array | None = None
    counts: Array | None = None
    #: Whether some responses are known only to lie between limits.
    censored = False
    #: Roughly how many times each row is evaluated for one likelihood.
    nodes = 1

    @property
    def limits(self) -> tuple[Array, Array]:
        """The (B, m, n) limits between which the responses are known to lie."""
        return self.y, self.y

    @property
    def entries(self) -> int:
        """Roughly how many numbers one derivative of Σ takes to evaluate."""
        if isinstance(self.scale, Structure):
            return 4 * self.rows.size + self.scale.entries
        return self.rows.size * (len(self.rows) if isinstance(self.scale, Matrix) else 2)

    @cached_property
    def magnitude(self) -> Array:
        """The squared responses, which set the size of rounding error; 1 if all are 0."""
        y = self.y if self.multiplier is None else self.y * self.multiplier
        return y**2 + ~y.any(axis=(1, 2), keepdims=True)

    @cached_property
    def peak(self) -> Array:
        """The (B, 1, n) largest `magnitude` in each unit."""
        return self.magnitude.max(axis=1, keepdims=True)


@dataclass
class Problem(Node):
    """A batch of estimation problems of one shape.

    Attributes
    ----------
    layout : tuple of int
        (responses, rows): the long vector holds one response after another.
    held_shape : ndarray or None
        (B, 1): where the family's shape is held, if it was estimated before.
    excess : ndarray or None
        (B, p): a simulated correction that bias reduction adds to its analytic adjustment.
    """

    blocks: tuple[Block, ...]
    family: Family
    space: Space
    guesses: Guesses
    layout: tuple[int, int]
    held_shape: Array | None = None
    excess: Array | None = None

    @property
    def censored(self) -> bool:
        """Whether the model allows for censored responses."""
        return self.blocks[0].censored

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return sum(len(block.units) for block in self.blocks)

    @cached_property
    def n_values(self) -> int:
        """The number of observed response values."""
        return sum(
            int(b.q.sum()) if isinstance(b.q, np.ndarray) else int(b.q) * len(b.units)
            for b in self.blocks
        )

    @cached_property
    def footprint(self) -> int:
        """Roughly how many numbers one member of the batch needs at a time."""
        return sum(block.entries for block in self.blocks) * self.space.size

    @cached_property
    def _is_single(self) -> bool:
        return len(self.blocks[0].y) == 1 and all(len(array) == 1 for array in self.arrays())

    def select(self, members: Array | slice) -> Self:
        # A single problem serves any batch as it is, and keeps what it has cached.
        return self if self._is_single else super().select(members)

    def dimensions(self) -> Array:
        """Return the dimension of each unit."""
        sizes = np.empty(self.n_units, dtype=int)
        for block in self.blocks:
            sizes[block.units] = block.q
        return sizes

    def unit_of_values(self) -> Array:
        """Return the unit of each entry of the long vector; -1 where it is missing."""
        owner = np.full(self.layout[0] * self.layout[1] + 1, -1)
        for block in self.blocks:
            owner[block.rows] = block.units
        return owner[:-1]

    def family_at(self, theta: Array) -> Family:
        """Return the family, with an estimated shape fixed at its value in `theta`."""
        if self.held_shape is not None:
            return self.family.fitted(self.held_shape)
        return self.family._varying(theta[:, -1:])

    def holding_shape(self, theta: Array) -> "Problem":
        """Return the problem in which an estimated shape is a known constant."""
        if not self.space.shaped:
            return self
        given, directions = self.guesses.given[:, :-1], self.guesses.directions[:, :, :-1]
        guesses = replace(self.guesses, given=given, directions=directions)
        space, blocks = self.space.without_shape(), with_shape_held(self.blocks, theta[:, -1:])
        return replace(self, blocks=blocks, space=space, guesses=guesses, held_shape=theta[:, -1:])

    def to_long(self, stacks: Sequence[Array]) -> Array:
        """Gather one (..., m, n) array for each block into the long vector."""
        lead = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
        long = np.full((*lead, self.layout[0] * self.layout[1] + 1), np.nan)
        for block, stack in zip(self.blocks, stacks, strict=True):
            long[..., block.rows] = stack
        return long[..., :-1]

    def to_units(self, stacks: Sequence[Array]) -> Array:
        """Gather one (..., n) array for each block into the order of the units."""
        lead = np.broadcast_shapes(*(stack.shape[:-1] for stack in stacks))
        result = np.empty((*lead, self.n_units))
        for block, stack in zip(self.blocks, stacks, strict=True):
            result[..., block.units] = stack
        return result

    def with_counts(self, counts: Array) -> "Problem":
        """Return the batch in which each unit counts (B, units) times."""
        blocks = (replace(b, counts=counts[:, b.units].astype(float)) for b in self.blocks)
        return replace(self, blocks=tuple(blocks))


def chunks(problem: Problem, count: int) -> list[slice]:
    """Split `count` members of a batch into chunks of bounded memory."""
    size = max(_CHUNK // problem.footprint, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
