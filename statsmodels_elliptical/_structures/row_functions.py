"""Functions of the parameters with one value for each row: means and row scales."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from .._stacks import mix
from .._typing import Array, Index, Mask
from .jet import Jet, Slope, assemble, chain, direct, positions
from .node import Node

#: A value, its first derivatives, and its second derivatives that are not zero.
Derivatives: TypeAlias = tuple[Array, Sequence[Array], dict[tuple[int, int], Array]]

#: The derivative of a parameter in itself, shaped as the slopes of a row function.
_ONE = np.ones((1, 1, 1, 1))


class Rule(Protocol):
    """An elementwise function that knows its derivatives in its inputs."""

    def __call__(
        self, inputs: Sequence[Array], columns: Sequence[Array], order: int
    ) -> Derivatives:
        """Evaluate it, with derivatives up to `order`."""


class NamedCurves(Protocol):
    """The curves in an expression that find their own starts. Arrays are (B, C, n)."""

    @property
    def unknown(self) -> Index:
        """The inputs that have no start from the user."""

    @property
    def alone(self) -> bool:
        """Whether the expression is just one curve, so that `propose` ranks its starts well."""

    @property
    def guided(self) -> Index:
        """The inputs that need no further search."""

    @property
    def has_two_orientations(self) -> bool:
        """Whether a curve has two orientations that fit alike, of which `oriented` picks one."""

    def propose(
        self, inputs: Sequence[Array | None], columns: Sequence[Array], y: Array, weights: Array
    ) -> dict[int, Array]:
        """Return (B, C) starts for the `inputs` that are None, the most promising first."""

    def oriented(
        self, inputs: Sequence[Array], columns: Sequence[Array]
    ) -> tuple[Mask, dict[int, Array]]:
        """Mark the members with a reversed curve, and give inputs that reverse it back."""


class WrittenRule(ABC):
    """A rule that a user wrote as an expression, and whose form the solver can ask about."""

    @abstractmethod
    def __call__(
        self, inputs: Sequence[Array], columns: Sequence[Array], order: int
    ) -> Derivatives:
        """Evaluate it, with derivatives up to `order`."""

    @property
    @abstractmethod
    def used(self) -> Index:
        """The inputs that it depends on."""

    @property
    @abstractmethod
    def curves(self) -> NamedCurves | None:
        """The named curves that it calls, if any."""

    @property
    @abstractmethod
    def switches(self) -> Sequence["WrittenRule"]:
        """The rules in the same inputs and columns at whose zeros it has a corner or a jump."""

    @abstractmethod
    def origins(self, columns: Sequence[Array]) -> dict[int, Array]:
        """Return, for each input that shifts a column as in ``x - k``, its value at each row."""

    @abstractmethod
    def rounding(self, inputs: Sequence[Array], columns: Sequence[Array]) -> Array:
        """Return the likely size of the rounding error in its value."""


class RowFunction(Node, ABC):
    """A function of θ whose value has shape (B, m, n)."""

    @abstractmethod
    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        """Evaluate at a (B, p) array, with derivatives up to `order` at least."""


@dataclass
class Parameter(RowFunction):
    """One parameter, the same in every row."""

    position: int

    @property
    def at(self) -> Index:
        """Its position, in the form in which `Linear` gives several."""
        return (self.position,)

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        value = theta[:, self.position, None, None]
        return Jet(value, Slope(self.at, _ONE)) if order else Jet.constant(value)


@dataclass
class Known(RowFunction):
    """Values that no parameter moves."""

    values: Array

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        return Jet.constant(self.values)


def linear_jet(theta: Array, at: Index, design: Array, order: int) -> Jet:
    """Combine the (B, k, ...) arrays of a design by the parameters `at`."""
    value = mix(theta[:, None, positions(at)], design)[:, 0]
    return Jet(value, Slope(at, design)) if order else Jet.constant(value)


@dataclass
class Linear(RowFunction):
    """A linear predictor, with a design of shape (B, k, m, n)."""

    at: Index
    design: Array

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        return linear_jet(theta, self.at, self.design, order)


@dataclass
class TheMean(RowFunction):
    """The row's mean, for a scale that depends on it."""

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        assert mean is not None
        return mean


@dataclass
class Composite(RowFunction):
    """A rule applied to other functions and to columns of data."""

    rule: Rule
    inputs: tuple[RowFunction, ...]
    columns: tuple[Array, ...] = ()

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        at = tuple(each.position for each in self.inputs if isinstance(each, Parameter))
        if len(at) == len(self.inputs):
            values = [theta[:, position, None, None] for position in at]
            return direct(at, *self.rule(values, self.columns, order))
        jets = [function.jet(theta, order, mean) for function in self.inputs]
        return chain(jets, *self.rule([jet.value for jet in jets], self.columns, order))


@dataclass
class Sum(RowFunction):
    """The sum of functions."""

    terms: tuple[RowFunction, ...]

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        first, *rest = (term.jet(theta, order, mean) for term in self.terms)
        return sum(rest, first)


@dataclass
class Product(RowFunction):
    """The product of two functions."""

    left: RowFunction
    right: RowFunction

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        return self.left.jet(theta, order, mean) * self.right.jet(theta, order, mean)


@dataclass
class NotNegative(RowFunction):
    """A variance, made invalid where it is negative even if Σ as a whole is not."""

    inner: RowFunction

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        jet = self.inner.jet(theta, order, mean)
        return Jet(np.where(jet.value < 0, np.nan, jet.value), jet.slope, jet.curvature)


@dataclass
class Stacked(RowFunction):
    """The mean of several responses, with one function for each."""

    entries: tuple[RowFunction, ...]

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        masks = np.eye(len(self.entries))[:, None, :, None]
        return assemble([entry.jet(theta, order) for entry in self.entries], list(masks))


def exponential(inputs: Sequence[Array], columns: Sequence[Array], order: int) -> Derivatives:
    """Invert the log link."""
    value = np.exp(inputs[0])
    return value, [value], {(0, 0): value}


def square(inputs: Sequence[Array], columns: Sequence[Array], order: int) -> Derivatives:
    """Invert the square-root link, which is defined for positive values only."""
    root = np.where(inputs[0] >= 0, inputs[0], np.nan)
    return root**2, [2 * root], {(0, 0): np.full((1, 1, 1), 2.0)}


def square_root(jet: Jet) -> Jet:
    """Return the square root of a jet."""
    root = np.sqrt(jet.value)
    return chain([jet], root, [0.5 / root], {(0, 0): -0.25 / root**3})
