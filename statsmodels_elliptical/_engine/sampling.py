"""Drawing responses from the model."""

import numpy as np

from .. import _stacks as st
from .._typing import Array
from .likelihood import Evaluation
from .problem import Problem


def draw(problem: Problem, theta: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """Draw `count` data sets at one (1, p) θ, as a (count, m, n) array for each block."""
    family = problem.family.fitted(theta[0, -1])
    responses = []
    with np.errstate(all="ignore"):
        for stack in Evaluation(problem, theta, 0).stacks:
            block = stack.block
            real = block.rows >= 0
            sphere = rng.standard_normal((count, *real.shape)) * real
            u = family.sample_distance(block.q, (count, stack.n), rng)
            sphere *= np.sqrt(u / st.dot(sphere, sphere))[:, None]
            errors = np.zeros(sphere.shape)
            for part in stack.parts:
                inside = sphere[:, None]
                if part.subspace is not None:
                    inside = part.subspace.project(inside)
                factor = st.product(part.sigma.value, st.transpose(part.root))  # L = ΣL⁻ᵀ
                inside = st.apply(factor[:, None], inside)
                errors += (inside if part.subspace is None else part.subspace.embed(inside))[:, 0]
            if block.multiplier is not None:
                errors /= np.where(real, block.multiplier, np.inf)
            responses.append(stack.mean.value + errors)
    return responses
