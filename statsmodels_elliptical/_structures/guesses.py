"""What a model knows about where its parameters should start."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from .node import Node


@dataclass
class ScaleGuess(Node):
    """Starts for scale parameters: `factors` times a link of the residual variance.

    `reach` is the multiple of the residual variance up to which a variance can still change the
    fit. It is far above 1 for a smooth, whose roughest components get a tiny share of its variance.
    """

    at: Index
    factors: Array
    response: int = 0
    link: str = "identity"
    reach: float = 1.0

    def values(self, variances: Array) -> Array:
        """Return the starts, given the (B, responses) residual variances."""
        variance = variances[:, self.response, None]
        if self.link == "log":
            return self.factors * np.log(variance)
        return self.factors * (np.sqrt(variance) if self.link == "sqrt" else variance)

    def doubled(self, values: Array) -> Array:
        """Return the parameters that give twice the scale."""
        if self.link == "log":
            return values + self.factors * np.log(2)
        return values * (np.sqrt(2) if self.link == "sqrt" else 2)


@dataclass
class Guesses(Node):
    """How to find starting values, in working coordinates.

    Attributes
    ----------
    given : ndarray
        (B, p) starts that are known beforehand; NaN for the rest.
    linear : tuple of int
        Parameters in which the mean is jointly linear, given the others.
    scales : tuple of ScaleGuess
        Parameters that follow from the size of the residuals.
    multipliers : tuple of int
        If all of these parameters are multiplied by a number, so is Σ.
    directions : ndarray
        (B, k, p): the move in φ that one unit of each nonlinear parameter makes.
    searched : tuple of int
        The directions along which a start has to be found.
    cues : ndarray
        (B, j, N) columns of the data, whose values are candidates for those starts.
    """

    given: Array
    linear: Index
    scales: tuple[ScaleGuess, ...]
    multipliers: Index
    directions: Array
    searched: Index
    cues: Array

    @property
    def overall_scale(self) -> int | None:
        """The position of the one parameter that Σ is proportional to, if there is one."""
        return self.multipliers[0] if len(self.multipliers) == 1 else None

    @property
    def nonlinear(self) -> bool:
        """Whether some parameter needs a start from the user or from a search."""
        return self.directions.shape[1] > 0
