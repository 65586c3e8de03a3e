"""Linear recurrences along the rows, and the covariances of the series that they generate.

Arrays have the rows on their last axis, with the units end to end. A coefficient of 0 on the
first row of each unit keeps the units apart.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._typing import Array


def previous(values: Array) -> Array:
    """Give each row the value of the row before. The first gets the last's, which is not used."""
    return np.concatenate([values[..., -1:], values[..., :-1]], axis=-1)


def following(values: Array) -> Array:
    """Give each row the value of the row after."""
    return np.concatenate([values[..., 1:], values[..., :1]], axis=-1)


class Recurrence:
    """The recurrence ``x[t] = coefficient[t] * x[t - 1] + input[t]``, for (B, 1, N) coefficients.

    It is a bidiagonal system of equations, which LAPACK solves for the whole batch at once.
    """

    def __init__(self, coefficients: Array) -> None:
        self._coefficients = coefficients

    @cached_property
    def _invalid(self) -> Array:
        return ~np.isfinite(self._coefficients.sum(axis=(1, 2)))

    @cached_property
    def _band(self) -> Array:
        """The matrix for the whole batch end to end, in LAPACK's band storage."""
        band = np.ones((2, self._coefficients.size), order="F")
        band[1] = -following(np.where(self._invalid[:, None, None], 0, self._coefficients).ravel())
        return band

    def _solve(self, inputs: Array, transposed: bool) -> Array:
        count, rows = len(self._coefficients), self._coefficients.shape[-1]
        # A member that is not finite would spoil those after it in the one long solve.
        invalid = self._invalid | ~np.isfinite(inputs.sum(axis=(1, 2)))
        right = np.where(invalid[:, None, None], 0.0, inputs)
        if count > 1:
            right = right.swapaxes(0, 1)
        shape, right = right.shape, right.reshape(-1, count * rows).T
        if right.size:
            right = lapack.dtbtrs(self._band, right, "L", "NT"[transposed], "U", True)[0]
        result = right.T.reshape(shape).swapaxes(0, int(count > 1))
        result[invalid] = np.nan
        return result

    def forward(self, inputs: Array) -> Array:
        """Run the recurrence on (B, j, N) inputs."""
        return self._solve(inputs, transposed=False)

    def backward(self, inputs: Array) -> Array:
        """Apply the transpose: ``x[t] = coefficient[t + 1] * x[t + 1] + input[t]``."""
        return self._solve(inputs, transposed=True)


def carried(decay: Array, inputs: Array) -> Array:
    """Solve ``x[t + 1] = decay[t] * x[t] + inputs[t]`` for (B, ..., N) inputs.

    On the last row of a unit, both the decay and the input must be 0.
    """
    recurrence = Recurrence(previous(decay.reshape(len(decay), 1, -1)))
    solved = recurrence.forward(previous(inputs).reshape(len(inputs), -1, inputs.shape[-1]))
    return solved.reshape(len(solved), *inputs.shape[1:])


class _State:
    """The series that starts at 0 and follows ``x[t + 1] = decay[t] * x[t] + source[t]``."""

    def __init__(self, decay: Array, source: "Signal") -> None:
        self.decay, self.source = decay, source


class Signal:
    """A random series: a sum of white noise and of states driven by it, each times a weight.

    The weights are arrays that broadcast, so one signal can stand for many, such as one for
    each parameter. Nothing is simulated. A signal only records how it was made, and
    `Covariances` computes from that record.
    """

    def __init__(self, terms: list[tuple[Array | float, _State | None]]) -> None:
        #: Pairs of a weight and a state; None is the white noise, whose variance is 1.
        self.terms = terms

    @classmethod
    def noise(cls) -> "Signal":
        """Return the white noise."""
        return cls([(1.0, None)])

    def __add__(self, other: "Signal") -> "Signal":
        return Signal(self.terms + other.terms)

    def __mul__(self, factor: Array | float) -> "Signal":
        return Signal([(weight * factor, state) for weight, state in self.terms])

    def carried(self, decay: Array) -> "Signal":
        """Return the signal that follows ``x[t + 1] = decay[t] * x[t] + self[t]``."""
        return Signal([(1.0, _State(decay, self))])


class Covariances:
    """Finds the covariance of two signals at each row, and remembers those of their states."""

    def __init__(self) -> None:
        self._known: dict[frozenset[_State], Array] = {}

    def __call__(self, first: Signal, second: Signal) -> Array:
        total = np.zeros(1)
        for left_weight, left in first.terms:
            for right_weight, right in second.terms:
                if left is not None and right is not None:
                    total = total + left_weight * right_weight * self._of_states(left, right)
                elif left is right:  # a state depends only on earlier noise
                    total = total + left_weight * right_weight
        return total

    def _of_states(self, left: _State, right: _State) -> Array:
        """Solve Lyapunov's recurrence, whose inputs concern only states made before these."""
        key = frozenset((left, right))
        if key not in self._known:
            inputs = (
                self(Signal([(left.decay, left)]), right.source)
                + self(left.source, Signal([(right.decay, right)]))
                + self(left.source, right.source)
            )
            self._known[key] = carried(left.decay * right.decay, inputs)
        return self._known[key]
