"""Crossed random effects with a linear mean and one σ², whose rows are rotated once into few.

The cost of the likelihood, its derivatives and the bias then does not grow with the rows. Σ on the
original rows is needed only to multiply vectors over them, and is evaluated on first use.
"""

from dataclasses import dataclass, field

from .. import _stacks as st
from .._families import Family
from .._structures.effects.rotated import Rotation
from .._structures.forms import TraceForm
from .._structures.jet import positions
from .._structures.row_functions import Linear
from .._typing import Array
from .problem import Block
from .traces import FormStack


@dataclass
class RotatedBlock(Block):
    """A single crossed unit with a `Linear` mean.

    Attributes
    ----------
    columns : ndarray
        (B, k + 1, rows): X and then y on the rotated rows. They follow from the other fields, so
        ``dataclasses.replace`` renews them.
    """

    mean: Linear
    rotation: Rotation = field(kw_only=True)
    columns: Array = field(init=False)

    def __post_init__(self) -> None:
        self.columns = self.rotation.rotated(st.joined(self.mean.design, self.y[:, None])[..., 0])

    @property
    def entries(self) -> int:
        # Of the four arrays as long as the rows that `Block.entries` counts, this needs one.
        return super().entries - 3 * self.rows.size


class RotatedStack(FormStack):
    """Evaluates a `RotatedBlock`, given its form on the rotated rows."""

    block: RotatedBlock
    curved_mean = False

    def __init__(
        self, block: RotatedBlock, family: Family, theta: Array, order: int, form: TraceForm
    ) -> None:
        # A `TraceForm` is enough, since Σ is not `curved` and work on rows uses `row_form`.
        self.form = form  # type: ignore[assignment]
        self.at = block.mean.at
        super().__init__(block, family, theta, order)

    def _own_slopes(self) -> Array:
        return self.block.columns[:, :-1]

    def _own_residual(self) -> Array:
        fitted = st.mix(self.theta[:, None, positions(self.at)], self._own_slopes())
        return self.block.columns[:, -1:] - fitted

    def solved_residual(self) -> Array:
        return self.solve(self.residual[:, None])[:, 0]

    def _amplified_magnitude(self) -> Array:
        rotation = self.block.rotation
        return rotation.weights @ self.block.magnitude / self.theta[:, rotation.position, None]


def rotated_stack(block: RotatedBlock, family: Family, theta: Array, order: int) -> FormStack:
    """Evaluate on the rotated rows, or on the original ones if rotation would lose digits."""
    form = block.rotation.form(theta)
    if form.delicate:
        return FormStack(block, family, theta, order)
    return RotatedStack(block, family, theta, order, form)
