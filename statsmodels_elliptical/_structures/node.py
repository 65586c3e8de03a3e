"""Trees of arrays that can be cut or joined along the batch axis.

Every structure is a dataclass that derives from `Node`. Each of its float arrays has
a leading batch axis, of length 1 where all members of the batch share it. Because of
that rule a new structure needs no code to take part in a batch.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import numpy as np

from .._stacks import gathered
from .._typing import Array


def _is_data(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def _map(function: Callable[..., Array], trees: Sequence[Any]) -> Any:
    first = trees[0]
    if isinstance(first, Node):
        node = object.__new__(type(first))
        for name in first.__dataclass_fields__:
            setattr(node, name, _map(function, [getattr(t, name) for t in trees]))
        return node
    if type(first) is tuple and first and not isinstance(first[0], int):
        return tuple(_map(function, parts) for parts in zip(*trees, strict=True))
    return function(*trees) if _is_data(first) else first


def _signature(tree: Any) -> Hashable:
    if isinstance(tree, Node):
        fields = (_signature(getattr(tree, name)) for name in tree.__dataclass_fields__)
        return (type(tree), *fields)
    if type(tree) is tuple:
        return tuple(_signature(part) for part in tree)
    if isinstance(tree, np.ndarray):
        return tree.shape if _is_data(tree) else (tree.shape, tree.tobytes())
    return tree


class Node:
    """A dataclass whose float arrays all have a leading batch axis."""

    __dataclass_fields__: Any

    def select(self, members: Array | slice) -> Self:
        """Keep, or repeat, these members of the batch."""
        return self.mapped(lambda data: data[members] if len(data) > 1 else data)

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to every float array."""
        return _map(function, [self])

    def take(self, rows: Array) -> Self:
        """Arrange a function of single rows, (..., 1, N), as units, (..., m, n)."""
        return self.mapped(lambda data: gathered(data[..., 0, :], rows))

    def spread(self, rows: Array) -> Self:
        """Turn a function of single rows into a batch, whose members have these (B, n) `rows`."""
        return self.mapped(lambda data: np.moveaxis(data[0].take(rows, axis=-1), -2, 0))

    def arrays(self) -> list[Array]:
        """Return all the float arrays of the tree."""
        found: list[Array] = []
        _map(lambda data: found.append(data) or data, [self])  # type: ignore[func-returns-value]
        return found

    def signature(self) -> Hashable:
        """Return a key that is equal for trees which can be joined."""
        return _signature(self)

    @classmethod
    def join(cls, nodes: Sequence[Self]) -> Self:
        """Join trees of one signature into a batch."""
        return _map(lambda *data: np.concatenate(data), nodes)

    @classmethod
    def join_batches(cls, nodes: Sequence[Self], sizes: Sequence[int]) -> Self:
        """Join batches of these sizes. What all of their members share stays shared."""

        def joined(*data: Array) -> Array:
            if all(
                len(a) == 1 and (a is data[0] or np.array_equal(a, data[0], True)) for a in data
            ):
                return data[0]
            pairs = zip(data, sizes, strict=True)
            return np.concatenate([np.broadcast_to(a, (size, *a.shape[1:])) for a, size in pairs])

        return _map(joined, nodes)
