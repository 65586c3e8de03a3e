"""Whether one model can reproduce another's fitted μ and Σ.

Names cannot settle that: x is nested in C(x), and a fixed exponent in a free one. So the
larger model is fitted by least squares to the smaller one's μ, and to its Σ times a
random vector. Both are long vectors, whatever units the two models divide the rows into.
"""

import numpy as np

from ..._engine.algebra import natural_units, times
from ..._engine.held import firm, free_inverse
from ..._engine.likelihood import Evaluation, Stack
from ..._engine.problem import Problem
from ..._solver.local.boundary import project
from ..._solver.starts.held_start import on_levels
from ..._structures.jet import positions
from ..._typing import Array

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


def embed(
    large: Problem, starts: Array, small: Problem, theta: Array, spread: Array
) -> Array | None:
    """Return the (1, p) θ at which `large` equals `small` at its own θ, or None.

    `spread` holds the standard deviation of each entry of the long vector, and the
    shape of a family, if there is one, is left as it is in the (C, p) `starts`.
    """
    probe = np.random.default_rng(0).normal(size=len(spread)) / spread
    spread = spread[large.unit_of_values() >= 0]
    with np.errstate(all="ignore"):
        goal = _images(small, theta, probe)[:, 0]

        def misfit(at: Array) -> tuple[Array, Array]:
            images = _images(large, at, probe) / spread
            return (goal / spread - images[:, 0]).ravel(), np.concatenate(images[:, 1:], axis=1)

        for start in on_levels(large, starts):
            at, damping = start[None], 0.0
            gap, slopes = misfit(at)
            for _ in range(100):
                normal = (slopes @ slopes.T)[None]
                units = natural_units(firm(large.space, normal))
                inverse = free_inverse(large.space, normal * (1 + damping * np.eye(len(start))))
                trial = project(
                    large.space, at + times(inverse, (slopes @ gap)[None]), inverse, units
                )
                new_gap, new_slopes = misfit(trial)
                gained = gap @ gap - new_gap @ new_gap
                if gained > 0:
                    at, gap, slopes, damping = trial, new_gap, new_slopes, damping / 10
                else:
                    damping = max(10 * damping, 1e-4)
                if damping > 1e4 or np.abs(gap).max() < 1e-10 or 0 < gained < 1e-6 * (gap @ gap):
                    break
            if np.abs(gap).max() < _TOLERANCE:
                return at
    return None
