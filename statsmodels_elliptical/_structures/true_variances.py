"""Known variances that are true variances, while the family's shape is being estimated.

A variance is ξ times a scale, so a true variance enters Σ divided by ξ. With a fixed
shape that is a constant. With an estimated one, it makes Σ a function of the shape.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._families import Family
from .._typing import Array
from .jet import Jet, direct
from .node import Node
from .row_functions import Known, RowFunction

#: The step in η of central differences. It is about the fourth root of rounding error, as suits a
#: second difference. They are exact for Student's t, where 1/ξ is 1 - 2η.
_STEP = 1e-4
_Tree = TypeVar("_Tree")


def inverse_factors(family: Family, sizes: Array) -> Array:
    """Return 1/ξ for units of these dimensions."""
    distinct, which = np.unique(sizes, return_inverse=True)
    factors = np.array([family.variance_factor(int(q)) for q in distinct])
    return 1 / factors[which].reshape(np.shape(sizes))


@dataclass
class InverseFactor(RowFunction):
    """1/ξ as a function of the shape at `position`, in units of (B, m, n) `sizes`."""

    family: Family
    position: int
    sizes: Array

    def at(self, eta: Array) -> Array:
        """Return the values for the (B,) reciprocals of the shape."""
        sizes = np.broadcast_to(self.sizes, (max(len(eta), len(self.sizes)), *self.sizes.shape[1:]))
        pairs = zip(np.broadcast_to(eta, len(sizes)), sizes, strict=True)
        return np.array([inverse_factors(self.family.fitted(each), q) for each, q in pairs])

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        eta = theta[:, self.position]
        value = self.at(eta)
        if not order:
            return Jet.constant(value)
        below, above = self.at(eta - _STEP), self.at(eta + _STEP)
        slope, bend = (above - below) / (2 * _STEP), (above - 2 * value + below) / _STEP**2
        return direct((self.position,), value, [slope], {(0, 0): bend})


def with_shape_held(tree: _Tree, eta: Array) -> _Tree:
    """Return structures in which ξ is held at its value for the (B, 1) η."""
    if isinstance(tree, InverseFactor):
        return Known(tree.at(eta[:, 0]))  # type: ignore[return-value]
    if isinstance(tree, tuple):
        parts = tuple(with_shape_held(part, eta) for part in tree)
        same = all(new is old for new, old in zip(parts, tree, strict=True))
        return tree if same else parts  # type: ignore[return-value]
    if not isinstance(tree, Node):
        return tree
    fields = {name: with_shape_held(getattr(tree, name), eta) for name in tree.__dataclass_fields__}
    changed = {name: new for name, new in fields.items() if new is not getattr(tree, name)}
    return replace(tree, **changed) if changed else tree  # type: ignore[type-var]
