"""Drawing responses from the model."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from .. import _stacks as st
from .._families import Family
from .._typing import Array
from .likelihood import evaluate
from .problem import Block, Problem


def spherical(block: Block, family: Family, count: int, rng: np.random.Generator) -> Array:
    """Draw (count, m, n) errors whose scale matrix is the identity."""
    real = block.rows >= 0
    sphere = rng.standard_normal((count, *real.shape)) * real
    u = family.sample_distance(block.q, (count, len(block.units)), rng)
    return sphere * np.sqrt(u / st.dot(sphere, sphere))[:, None]


@singledispatch
def redrawn(
    block: Block, family: Family, theta: Array, count: int, rng: np.random.Generator
) -> Block:
    """Return the block with `count` new data sets, drawn at one θ or at one θ each."""
    stack = evaluate(block, family, theta, 0)
    return replace(block, y=stack.mean.value + stack.colour(spherical(block, family, count, rng)))


def simulated(problem: Problem, theta: Array, count: int, rng: np.random.Generator) -> Problem:
    """Return a batch of data sets, drawn at a (1, p) or a (count, p) θ."""
    alike = (theta[:, -1] == theta[0, -1]).all()
    family = problem.family.fitted(theta[0, -1] if alike else theta[:, -1:])
    with np.errstate(all="ignore"):
        blocks = tuple(redrawn(block, family, theta, count, rng) for block in problem.blocks)
    return replace(problem, blocks=blocks)


@singledispatch
def observing(block: Block, source: Problem) -> Block:
    """Return the block with the responses that another model of the same rows holds."""
    long = source.to_long([each.y for each in source.blocks])
    return replace(block, y=np.where(block.rows >= 0, long[:, block.rows], 0.0))


def with_data_of(problem: Problem, source: Problem) -> Problem:
    """Return the problem with the batch of data sets of another model of the same rows."""
    return replace(problem, blocks=tuple(observing(block, source) for block in problem.blocks))
