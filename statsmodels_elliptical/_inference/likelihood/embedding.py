"""Whether one model can reproduce another's fitted μ and Σ.

Names cannot settle that: x is nested in C(x), and a fixed exponent in a free one. So the
larger model is fitted by least squares to the smaller one's μ, and to its Σ times a
random vector, the *probe*. These two *images* of a model have one entry for each response, so they
can be compared even if the models divide the rows into different units.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._engine.likelihood import Evaluation, Stack
from ..._engine.problem import Block, Problem
from ..._families import Normal
from ..._solver.local.variants import solve
from ..._solver.solution import Settings
from ..._solver.starts.held_start import with_held_values
from ..._structures.jet import Jet, Slope, positions
from ..._structures.row_functions import RowFunction
from ..._structures.scales import KnownMatrix
from ..._typing import Array

#: Two models are equal if their images differ by less than this share of the responses' spread.
#: Four nested pairs pass even at 1e-11, and a pair whose predictors differ by 0.1% fails even at
#: 1e-3.
_TOLERANCE = 1e-5


def _image(stack: Stack, probe: Array, size: int) -> Array:
    """Return μ and Σ times the probe, each followed by its derivatives: (2, 1 + p, m, n)."""
    block = stack.block
    image = np.zeros((2, 1 + size, *block.rows.shape))
    image[0, 0], image[0, 1:][positions(stack.at)] = stack.mean.value[0], stack.mean.slope.values[0]
    vector = (probe[block.rows] * (block.rows >= 0))[None]
    at, products = stack.slopes_times(vector)
    image[1, 0], image[1, 1:][positions(at)] = stack.sigma_times(vector)[0], products[0]
    return image


def _images(problem: Problem, theta: Array, probe: Array) -> Array:
    stacks = Evaluation(problem, theta, 1).stacks
    images = problem.to_long([_image(stack, probe, theta.shape[1]) for stack in stacks])
    return images[..., problem.unit_of_values() >= 0]


@dataclass
class _Images(RowFunction):
    """The images of a model, in units of their spread, as the mean of a regression."""

    problem: Problem
    probe: Array
    sizes: Array

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        images = np.array([_images(self.problem, at[None], self.probe[0]) for at in theta])
        rows = (images / self.sizes).swapaxes(1, 2).reshape(len(theta), 1 + theta.shape[1], 1, -1)
        return Jet(rows[:, 0], Slope(tuple(range(theta.shape[1])), rows[:, 1:]))


def embed(
    large: Problem, starts: Array, small: Problem, theta: Array, spread: Array
) -> Array | None:
    """Return the (1, p) θ at which `large` equals `small` at its own θ, or None.

    `spread` holds the standard deviation of each response. A family's shape, if it is a
    parameter, keeps its value in the (C, p) `starts`.
    """
    probe = np.random.default_rng(0).normal(size=(1, len(spread))) / spread
    spread = spread[None, large.unit_of_values() >= 0]
    with np.errstate(all="ignore"):
        goal = _Images(small, probe, spread).jet(theta, 0).value
        images, rows = _Images(large, probe, spread), np.arange(goal.size)
        block = Block(goal, images, KnownMatrix(np.ones((1, 1, 1, 1))), 1, rows[None], rows)
        guesses = replace(large.guesses, multipliers=())
        regression = Problem(
            (block,), Normal(), replace(large.space, shaped=False), guesses, (1, goal.size)
        )
        for start in with_held_values(large, starts):
            found = solve(regression, start[None], Settings()).theta
            if np.abs(goal - images.jet(found, 0).value).max() < _TOLERANCE:
                return found
    return None
