"""A function of the parameters at one point, with two orders of derivatives.

First derivatives are stored only for the parameters that matter. Second derivatives
are never laid out as an n x p x p array: they are a list of terms, each able to do
the two things the engine asks, which are to contract with a p x p matrix (for the
bias) and to be summed against weights (for the observed Hessian).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._stacks import flatten, mix, total
from .._typing import Array, Index


@lru_cache(maxsize=4096)
def positions(index: Index) -> Any:
    """Return what selects `index` from an axis: a slice, which is faster, if possible."""
    first = index[0] if index else 0
    if index == tuple(range(first, first + len(index))):
        return slice(first, first + len(index))
    return np.array(index)


@lru_cache(maxsize=4096)
def submatrix(rows: Index, columns: Index) -> Any:
    """Return what selects these rows and columns from a (B, p, p) array."""
    down, across = positions(rows), positions(columns)
    if not isinstance(down, slice) and not isinstance(across, slice):
        down = down[:, None]
    return slice(None), down, across


@lru_cache(maxsize=4096)
def _union(indexes: tuple[Index, ...]) -> tuple[Index, list[Any]]:
    union = tuple(sorted(set().union(*indexes)))
    return union, [positions(tuple(map(union.index, index))) for index in indexes]


class Slope(NamedTuple):
    """First derivatives: `values[:, k]` is the one in parameter `at[k]`."""

    at: Index
    values: Array

    def times(self, factor: Array) -> "Slope":
        """Multiply by an array that has no parameter axis."""
        return Slope(self.at, self.values * factor[:, None])


def add_slopes(slopes: Sequence[Slope]) -> Slope:
    """Add first derivatives that may concern different parameters."""
    if len(slopes) == 1:
        return slopes[0]
    index, places = _union(tuple(slope.at for slope in slopes))
    shapes = [slope.values.shape[:1] + slope.values.shape[2:] for slope in slopes]
    shape = tuple(map(max, *shapes))
    disjoint = len(index) == sum(len(slope.at) for slope in slopes)
    values = (np.empty if disjoint else np.zeros)((shape[0], len(index), *shape[1:]))
    for place, slope in zip(places, slopes, strict=True):
        values[:, place] = slope.values if disjoint else values[:, place] + slope.values
    return Slope(index, values)


class Cross(NamedTuple):
    """The term ``weight * (left_r right_s + left_s right_r)``, entry by entry."""

    weight: Array
    left: Slope
    right: Slope

    def contract(self, matrix: Array) -> Array:
        mixed = mix(2 * matrix[submatrix(self.left.at, self.right.at)], self.right.values)
        if len(self.left.at) == 1:
            return self.weight * (self.left.values * mixed)[:, 0]
        return self.weight * np.einsum("bk...,bk...->b...", self.left.values, mixed)

    def accumulate(self, weights: Array, out: Array) -> None:
        left, right = self.left.values, self.right.values
        if left.shape[-1] == right.shape[-1] == 1:
            weights = np.einsum("...n,...n->...", weights, self.weight)[..., None]
        else:
            weights = weights * self.weight
        left = left * weights[:, None]
        if right.shape[2:] != left.shape[2:]:
            shape = tuple(map(max, left.shape[2:], right.shape[2:]))
            left = np.broadcast_to(left, left.shape[:2] + shape)
            right = np.broadcast_to(right, right.shape[:2] + shape)
        sums = flatten(left) @ flatten(right).swapaxes(1, 2)
        out[submatrix(self.left.at, self.right.at)] += sums
        out[submatrix(self.right.at, self.left.at)] += sums.swapaxes(1, 2)

    def times(self, factor: Array) -> "Cross":
        """Multiply by an array."""
        return Cross(self.weight * factor, self.left, self.right)

    def view(self, function: Callable[[Array], Array]) -> "Cross":
        """Rearrange the trailing axes."""
        left, right = (Slope(s.at, function(s.values)) for s in (self.left, self.right))
        return Cross(function(self.weight), left, right)


class Pairs(NamedTuple):
    """Second derivatives `values[:, k]` in the parameters `rows[k]` and `columns[k]`.

    Each pair is listed once, and only if its derivative is not zero.
    """

    rows: Array
    columns: Array
    values: Array

    def contract(self, matrix: Array) -> Array:
        factors = matrix[:, None, self.rows, self.columns] * (2 - (self.rows == self.columns))
        return mix(factors, self.values)[:, 0]

    def accumulate(self, weights: Array, out: Array) -> None:
        values = self.values
        if values.shape[2:] != weights.shape[1:]:
            values = np.broadcast_to(values, values.shape[:2] + weights.shape[1:])
        sums = total(values, weights, weights.shape[-1])
        out[:, self.rows, self.columns] += sums
        out[:, self.columns, self.rows] += sums * (self.rows != self.columns)

    def times(self, factor: Array) -> "Pairs":
        """Multiply by an array."""
        return Pairs(self.rows, self.columns, self.values * factor[:, None])

    def view(self, function: Callable[[Array], Array]) -> "Pairs":
        """Rearrange the trailing axes."""
        return Pairs(self.rows, self.columns, function(self.values))


@dataclass
class Jet:
    """The value of a function with its derivatives.

    Attributes
    ----------
    value : ndarray
        Vectors (B, m, n) or matrices (B, d, d, n).
    slope : Slope
        First derivatives, with the parameters on axis 1. Empty at order 0.
    curvature : sequence
        Terms that add up to the second derivatives f_rs; empty below order 2. Each has
        ``contract(matrix)``, the sum of matrix[r, s] f_rs for a symmetric matrix, and
        ``accumulate(weights, out)``, which adds the weighted sum of f_rs to out[r, s].
    """

    value: Array
    slope: Slope
    curvature: Sequence[Any] = ()

    @classmethod
    def constant(cls, value: Array) -> "Jet":
        """Return the jet of something that no parameter moves."""
        return cls(value, Slope((), np.empty((1, 0, *value.shape[1:]))))

    def __add__(self, other: "Jet") -> "Jet":
        slopes = [jet.slope for jet in (self, other) if jet.slope.at] or [self.slope]
        curvature = [*self.curvature, *other.curvature]
        return Jet(self.value + other.value, add_slopes(slopes), curvature)

    def __mul__(self, other: "Jet") -> "Jet":
        if not other.slope.at:
            return self.times(other.value)
        if not self.slope.at:
            return other.times(self.value)
        pairs = (self, other.value), (other, self.value)
        slope = add_slopes([jet.slope.times(factor) for jet, factor in pairs])
        curvature = [term.times(factor) for jet, factor in pairs for term in jet.curvature]
        cross = Cross(np.ones((1,) * self.value.ndim), self.slope, other.slope)
        return Jet(self.value * other.value, slope, [*curvature, cross])

    def times(self, factor: Array) -> "Jet":
        """Multiply by an array that no parameter moves."""
        curvature = [term.times(factor) for term in self.curvature]
        return Jet(self.value * factor, self.slope.times(factor), curvature)

    def view(self, function: Callable[[Array], Array]) -> "Jet":
        """Rearrange the trailing axes of every array."""
        slope = Slope(self.slope.at, function(self.slope.values))
        return Jet(function(self.value), slope, [term.view(function) for term in self.curvature])

    def contract(self, matrix: Array) -> Array | None:
        """Contract the second derivatives with a matrix; None if they are all zero."""
        result = None
        for term in self.curvature:
            part = term.contract(matrix)
            result = part if result is None else result + part
        return result

    def accumulate(self, weights: Array, out: Array) -> None:
        """Add the weighted sum of the second derivatives to a (B, p, p) array."""
        for term in self.curvature:
            term.accumulate(weights, out)


def chain(
    inputs: Sequence[Jet],
    value: Array,
    first: Sequence[Array],
    second: dict[tuple[int, int], Array],
) -> Jet:
    """Apply the chain rule to a function of several jets.

    Parameters
    ----------
    inputs : sequence of Jet
        The function's arguments.
    value : ndarray
        Its value.
    first : sequence of ndarray
        Its derivative in each argument; empty at order 0.
    second : dict
        Its second derivatives that are not zero, for pairs j <= k.
    """
    if not len(first):
        return Jet.constant(value)
    pairs = list(zip(inputs, first, strict=True))
    slope = add_slopes([jet.slope.times(factor) for jet, factor in pairs])
    curvature = [term.times(factor) for jet, factor in pairs for term in jet.curvature]
    for (j, k), factor in second.items():
        weight = factor / 2 if j == k else factor
        curvature.append(Cross(weight, inputs[j].slope, inputs[k].slope))
    return Jet(value, slope, curvature)


def direct(
    at: Index, value: Array, first: Sequence[Array], second: dict[tuple[int, int], Array]
) -> Jet:
    """Build the jet of a function of the parameters `at` themselves; otherwise as `chain`."""
    if not len(first):
        return Jet.constant(value)
    arrays = [*first, *second.values()]
    stacked = np.empty((len(arrays), *value.shape))
    for k, array in enumerate(arrays):
        stacked[k] = array
    stacked = stacked.swapaxes(0, 1)
    slope = Slope(at, stacked[:, : len(at)])
    if not second:
        return Jet(value, slope)
    down, across = np.array([at[j] for j, _ in second]), np.array([at[k] for _, k in second])
    return Jet(value, slope, [Pairs(down, across, stacked[:, len(at) :])])


def assemble(jets: Sequence[Jet], masks: Sequence[Array]) -> Jet:
    """Build a vector or matrix from scalar jets, each placed where its mask is 1."""
    placed = [jet.times(mask) for jet, mask in zip(jets, masks, strict=True)]
    return Jet(
        sum(jet.value for jet in placed[1:]) + placed[0].value,
        add_slopes([jet.slope for jet in placed]),
        [term for jet in placed for term in jet.curvature],
    )
