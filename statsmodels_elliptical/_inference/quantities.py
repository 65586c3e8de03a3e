"""What inference is about: smooth functions ψ of the working parameters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._engine.algebra import inner
from .._structures.space import Space
from .._typing import Array

#: A sum is rounding error if it is below this share of the summed sizes of its terms.
_ROUNDING = 1e-12
#: The step of central differences of a gradient, in standard errors. Their truncation error is
#: about its square.
_STEP = 1e-4


class Values(NamedTuple):
    """ψ at M points: (M,) values, (M, p) gradients and any (M, p, p) second derivatives."""

    value: Array
    gradient: Array
    hessian: Array | None = None


class Quantities(ABC):
    """k functions of the working parameters.

    With a batch of B fits, quantity i of fit b has the number ``b * k + i``.

    Attributes
    ----------
    kinds : ndarray
        (k,) names of their ranges, such as "positive". A Wald interval keeps within the range.
    uses : ndarray
        (k, p): which parameters, as reported, each quantity depends on.
    edges : ndarray
        (k, 2): the least and the greatest value that each is known to keep within.
    """

    #: Whether each is linear in the working parameters, so that holding it is a linear constraint.
    is_linear: ClassVar[bool] = False

    def __init__(self, uses: Array, kinds: Sequence[str] | Array | None = None) -> None:
        self.uses = np.asarray(uses, dtype=bool)
        self.kinds = np.array(["free"] * len(self.uses) if kinds is None else kinds, dtype=str)
        self.edges = np.tile([-np.inf, np.inf], (len(self), 1))

    def __len__(self) -> int:
        return len(self.uses)

    @abstractmethod
    def at(self, theta: Array, which: Array) -> Values:
        """Evaluate the quantities numbered `which`, (M,), each at its own row of (M, p) θ."""

    def second_derivatives(self, theta: Array, which: Array, units: Array) -> Array:
        """Return (M, p, p) second derivatives, by differences if `at` gives none."""
        if (hessian := self.at(theta, which).hessian) is not None:
            return hessian
        size, steps = theta.shape[1], _STEP * units
        moves = np.array([1, -1])[:, None, None, None] * (steps[:, :, None] * np.eye(size))
        moved = self.at((theta[:, None] + moves).reshape(-1, size), np.tile(which.repeat(size), 2))
        up, down = moved.gradient.reshape(2, -1, size, size)
        hessian = (up - down) / (2 * np.where(steps > 0, steps, 1))[:, :, None]
        return (hessian + hessian.swapaxes(1, 2)) / 2

    def surfaces(self, which: Array, values: Array) -> tuple["Quantities", Array, Array]:
        """Restate the constraints that quantities `which` equal `values`, in their cheapest form.

        The result is quantities, their numbers and their values, which define the same surfaces.
        """
        return self, which, values

    def of_fits(self, theta: Array) -> tuple[Array, Array]:
        """Return the (B, k) values and (B, k, p) gradients of all quantities at each θ."""
        count, size = theta.shape
        with np.errstate(all="ignore"):
            found = self.at(theta.repeat(len(self), axis=0), np.arange(count * len(self)))
        return found.value.reshape(count, -1), found.gradient.reshape(count, -1, size)

    def take(self, chosen: Array) -> Self:
        """Keep the quantities at these positions."""
        kept = copy.copy(self)
        kept.uses, kept.kinds, kept.edges = (
            self.uses[chosen],
            self.kinds[chosen],
            self.edges[chosen],
        )
        return kept


class LinearQuantities(Quantities):
    """Linear functions, with normals of shape (k, p), or (B, k, p) if the fits' differ."""

    is_linear = True

    def __init__(
        self,
        normals: Array,
        uses: Array,
        kinds: Sequence[str] | Array | None = None,
        edges: Array | None = None,
    ) -> None:
        super().__init__(uses, kinds)
        self.normals = normals if normals.ndim == 3 else normals[None]
        self.edges = self.edges if edges is None else edges

    @classmethod
    def parameters(cls, space: Space, kinds: Sequence[str]) -> "LinearQuantities":
        """Return the parameters as reported, but η in place of an estimated shape."""
        edges = np.column_stack([space.lower[0], space.upper[0]])
        edges = edges * np.abs(np.diag(space.basis[0]))[:, None]
        positive = np.array(kinds) == "positive"
        edges[:, 0] = np.where(positive, np.maximum(edges[:, 0], 0), edges[:, 0])
        return cls(space.basis, np.eye(space.size, dtype=bool), kinds, edges)

    @classmethod
    def along(cls, space: Space, normals: Array) -> "LinearQuantities":
        """Return the functions with these (k, p) normals in the working coordinates."""
        rows = normals @ space.inverse[0]
        return cls(normals, np.abs(rows) > _ROUNDING * (np.abs(normals) @ np.abs(space.inverse[0])))

    def at(self, theta: Array, which: Array) -> Values:
        normals = self.normals.reshape(-1, theta.shape[1])
        normals = normals[which % len(normals)]
        return Values(inner(normals, theta), normals)

    def second_derivatives(self, theta: Array, which: Array, units: Array) -> Array:
        return np.zeros((*theta.shape, theta.shape[1]))

    def take(self, chosen: Array) -> Self:
        kept = super().take(chosen)
        kept.normals = self.normals[:, chosen]
        return kept


#: Takes (M, p) parameters and the (M,) positions of quantities, from 0 to k - 1.
Function = Callable[[Array, Array], Values]


class Smooth(Quantities):
    """Any smooth functions. Second derivatives are optional: r* differences the gradient."""

    def __init__(
        self, function: Function, uses: Array, kinds: Sequence[str] | Array | None = None
    ) -> None:
        super().__init__(uses, kinds)
        self._function, self._positions = function, np.arange(len(self))

    @classmethod
    def of_reported(
        cls, space: Space, function: Function, uses: Array, kinds: Sequence[str] | None = None
    ) -> "Smooth":
        """Make them from a function of the parameters as reported."""

        def chained(theta: Array, which: Array) -> Values:
            value, gradient, hessian = function(space.reported(theta), which)
            jacobian = space.jacobian(theta)
            if hessian is not None:
                hessian = jacobian.swapaxes(1, 2) @ hessian @ jacobian
                k = np.flatnonzero(space.is_shape)  # a shape is reported as 1/η
                slope = gradient[:, k]
                hessian[:, k, k] += np.where(slope == 0, 0, 2 * slope / theta[:, k] ** 3)
            return Values(value, (gradient[:, None] @ jacobian)[:, 0], hessian)

        return cls(chained, uses, kinds)

    def at(self, theta: Array, which: Array) -> Values:
        return self._function(theta, self._positions[which % len(self)])

    def take(self, chosen: Array) -> Self:
        kept = super().take(chosen)
        kept._positions = self._positions[chosen]
        return kept


class Implicit(Smooth):
    """Quantities that are defined as the roots of equations.

    To hold one at a value, it is far cheaper to constrain its equation than to solve it at every
    step. `equation` takes the arguments of `function` and (M,) values, and is 0 where the
    quantities have those values.
    """

    def __init__(
        self, function: Function, equation: Callable[[Array, Array, Array], Values], uses: Array
    ) -> None:
        super().__init__(function, uses)
        self._equation = equation

    def surfaces(self, which: Array, values: Array) -> tuple[Quantities, Array, Array]:
        own = which % len(self)
        positions = self._positions[own]
        held = Smooth(
            lambda theta, k: self._equation(theta, positions[k], values[k]), self.uses[own]
        )
        return held, np.arange(len(own)), np.zeros(len(own))
