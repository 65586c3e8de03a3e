"""The design Z of one level of random effects, without its zeros.

The rows fall into g groups that share no effect, and each group has K columns, so that
coefficients have shape (B, j, K, g) and matrices (B, K, K, g).

Every matrix that the engine needs is Z'WZ for some operator W that is block diagonal over
runs of rows. Each run touches only a few columns, its local ones. So W is applied to the
first local column of every run at once, then to the second, and so on.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ..node import Node

#: Local columns are taken this many entries at a time, which keeps an array under 1 MB for each
#: member of the batch and each derivative.
_AT_A_TIME = 100_000


def _combined(coefficients: Array, blocks: Array) -> Array:
    """Multiply (B, j, w, a) coefficients by (B, k, w, w) blocks, giving (B, k, j, w, a)."""
    if blocks.shape[-1] == 1:
        return coefficients[:, None] * blocks[:, :, None]
    return blocks[:, :, None].swapaxes(-1, -2) @ coefficients[:, None]


@dataclass
class Columns(Node, ABC):
    """The columns of some random terms.

    Attributes
    ----------
    design : ndarray
        (B, w, N): each row's entries of Z, one term after another.
    spans : tuple of (int, int)
        For each term, its width and the most levels that it has in a group.
    """

    design: Array
    spans: tuple[tuple[int, int], ...]

    @property
    def size(self) -> int:
        """K, the number of columns in a group."""
        return sum(width * depth for width, depth in self.spans)

    @property
    @abstractmethod
    def groups(self) -> int:
        """The number of groups, g."""

    @abstractmethod
    def project(self, vectors: Array) -> Array:
        """Multiply (B, j, N) vectors by Z'."""

    @abstractmethod
    def embed(self, coefficients: Array) -> Array:
        """Multiply coefficients by Z."""

    @abstractmethod
    def to_units(self, values: Array) -> Array:
        """Sum (..., g) values over the groups of each unit."""

    @abstractmethod
    def local(self) -> Iterator[tuple[slice, Array]]:
        """Yield some of the local columns at a time: which they are, and their values."""

    @abstractmethod
    def add_gram(self, which: slice, images: Array, out: Array) -> None:
        """Add Z'WZ to (B, k, K, K, g) matrices; (B, k, j, N) `images` are W times local columns."""

    @abstractmethod
    def local_of(self, which: slice, matrices: Array) -> Array:
        """Return these local columns of Z times a symmetric matrix."""

    def _terms(self) -> Iterator[tuple[slice, slice, tuple[int, int]]]:
        """Yield each term's place in `design` and among the K columns, with its span."""
        entry = column = 0
        for width, depth in self.spans:
            yield slice(entry, entry + width), slice(column, column + width * depth), (width, depth)
            entry, column = entry + width, column + width * depth

    def times_blocks(self, coefficients: Array, blocks: Array) -> Array:
        """Multiply on the right by (B, k, w, w) blocks, repeated for every level.

        The result has shape (B, k, j, K, g).
        """
        count, j, size, groups = coefficients.shape
        result = np.empty((max(count, len(blocks)), blocks.shape[1], j, size, groups))
        for entries, columns, (width, depth) in self._terms():
            own = coefficients[:, :, columns].reshape(count, j, width, depth * groups)
            product = _combined(own, blocks[:, :, entries, entries])
            result[..., columns, :] = product.reshape(*product.shape[:3], width * depth, groups)
        return result

    def root(self, D: Array) -> Array:
        """Return (B, w, w) blocks Λ for which ΛΛ' is D, one term at a time."""
        root = np.zeros(D.shape)
        for entries, _, _ in self._terms():
            values, vectors = np.linalg.eigh(np.nan_to_num(D[:, entries, entries]))
            root[:, entries, entries] = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return root

    def traces_with_blocks(self, matrices: Array, blocks: Array) -> Array:
        """Return the (B, k, j, n) traces of (B, j, K, K, g) matrices times repeated blocks."""
        parts = []
        for entries, columns, span in self._terms():
            own = matrices[:, :, columns, columns]
            own = own.reshape(*own.shape[:2], *span, *span, own.shape[-1])
            parts.append(np.einsum("bjialag,bkli->bkjg", own, blocks[:, :, entries, entries]))
        return self.to_units(sum(parts[1:], parts[0]))


@dataclass
class Nested(Columns):
    """Terms of one factor, each of whose levels is a run of rows and a group.

    Attributes
    ----------
    starts, sizes : ndarray
        (g,): the first row of each group, and its number of rows.
    firsts : ndarray
        (n,): the first group of each unit.
    """

    starts: Array
    sizes: Array
    firsts: Array

    @classmethod
    def build(cls, design: Array, codes: Array, n: int) -> "Nested":
        """Make it from the (w, N) design and the level of each row of n units."""
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        firsts = np.searchsorted(starts, np.arange(n) * (len(codes) // n))
        return (cls if len(starts) > 1 else _OneGroup)(
            design[None], ((len(design), 1),), starts, np.diff(starts, append=len(codes)), firsts
        )

    @property
    def groups(self) -> int:
        return len(self.starts)

    def project(self, vectors: Array) -> Array:
        return np.add.reduceat(vectors[:, :, None] * self.design[:, None], self.starts, axis=-1)

    def embed(self, coefficients: Array) -> Array:
        return np.einsum("bjin,bin->bjn", coefficients.repeat(self.sizes, axis=-1), self.design)

    def to_units(self, values: Array) -> Array:
        return np.add.reduceat(values, self.firsts, axis=-1)

    def local(self) -> Iterator[tuple[slice, Array]]:
        yield slice(None), self.design

    def add_gram(self, which: slice, images: Array, out: Array) -> None:
        out += np.add.reduceat(images[:, :, :, None] * self.design[:, None, None], self.starts, -1)

    def local_of(self, which: slice, matrices: Array) -> Array:
        return self.embed(matrices)


class _OneGroup(Nested):
    """Terms with one level, as smooths have. Their columns are dense, so BLAS does the work."""

    def project(self, vectors: Array) -> Array:
        return (vectors @ self.design.swapaxes(1, 2))[..., None]

    def embed(self, coefficients: Array) -> Array:
        return coefficients[..., 0] @ self.design

    def add_gram(self, which: slice, images: Array, out: Array) -> None:
        out += (images @ self.design.swapaxes(1, 2)[:, None])[..., None]


def _add_at(out: Array, places: Array, values: Array) -> None:
    """Add (B, j, *places.shape) values at places in the flattened rest of a (B, j, ...) array."""
    count = out.shape[0] * out.shape[1]
    if count:
        offsets = np.arange(count)[:, None] * (out.size // count)
        values = np.broadcast_to(values, (*out.shape[:2], *places.shape))
        np.add.at(out.reshape(-1), (offsets + places.ravel()).ravel(), values.ravel())


@dataclass
class Crossed(Columns):
    """Terms whose levels cut across the runs of rows, so that each unit is one group.

    Attributes
    ----------
    columns : ndarray
        (w, N): the column of each entry of `design`, times n, plus its unit.
    runs : ndarray
        (N,): the run of each row.
    slots : ndarray
        (w, N): which of its run's local columns each entry is in.
    places : ndarray
        (local columns, runs): the column that each local one stands for.
    """

    n: int
    columns: Array
    runs: Array
    slots: Array
    places: Array

    @classmethod
    def build(
        cls, designs: Sequence[Array], levels: Sequence[Array], runs: Array, n: int
    ) -> "Crossed":
        """Make it from each term's (w, N) design, its levels within the unit, and run labels."""
        spans = tuple((len(d), int(own.max()) + 1) for d, own in zip(designs, levels, strict=True))
        parts, size = [], 0
        for (width, depth), own in zip(spans, levels, strict=True):
            parts.append(size + depth * np.arange(width)[:, None] + own)
            size += width * depth
        columns, runs = np.concatenate(parts), np.cumsum(np.diff(runs, prepend=-1) != 0) - 1
        touched, rank = np.unique(runs * size + columns, return_inverse=True)
        owner = touched // size
        slots = np.arange(len(touched)) - np.searchsorted(owner, owner)
        places = np.zeros((slots.max() + 1, runs[-1] + 1), dtype=int)
        places[slots, owner] = touched % size
        units = np.arange(len(runs)) // (len(runs) // n)
        design, slots = np.concatenate(designs)[None], slots[rank.reshape(columns.shape)]
        return cls(design, spans, n, columns * n + units, runs, slots, places)

    @property
    def groups(self) -> int:
        return self.n

    def project(self, vectors: Array) -> Array:
        values = vectors[:, :, None] * self.design[:, None]
        sums = np.zeros((*values.shape[:2], self.size, self.n))
        _add_at(sums, self.columns, values)
        return sums

    def embed(self, coefficients: Array) -> Array:
        flat = coefficients.reshape(*coefficients.shape[:2], self.size * self.n)
        return np.einsum("bjin,bin->bjn", flat.take(self.columns, axis=-1), self.design)

    def to_units(self, values: Array) -> Array:
        return values

    def local(self) -> Iterator[tuple[slice, Array]]:
        count, step = len(self.places), max(_AT_A_TIME // len(self.runs), 1)
        for first in range(0, count, step):
            own = self.slots == np.arange(first, min(first + step, count))[:, None, None]
            yield slice(first, first + step), np.einsum("jin,bin->bjn", own, self.design)

    def _entries(self, which: slice) -> Array:
        """Return the (j, w, N) places in a flattened matrix that these local columns meet."""
        rows = self.places[which].take(self.runs, axis=1)
        return rows[:, None] * (self.size * self.n) + self.columns

    def add_gram(self, which: slice, images: Array, out: Array) -> None:
        _add_at(out, self._entries(which), images[:, :, :, None] * self.design[:, None, None])

    def local_of(self, which: slice, matrices: Array) -> Array:
        entries = matrices.reshape(len(matrices), -1).take(self._entries(which), axis=1)
        return np.einsum("bjin,bin->bjn", entries, self.design)
