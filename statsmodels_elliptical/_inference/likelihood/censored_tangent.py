"""The canonical parameter of r* for censored rows (Severini, 1999).

A censored response cannot be moved a little, so the log-likelihood has no derivative along it.
The rows' own scores at the maximum take the place of V: φ(θ) = Σ ℓ_i(θ) U_i(θ̂).
"""

from ..._engine.censoring import CensoredStack
from ..._engine.problem import Problem
from ..._typing import Array
from .tangent import canonical, directions


@directions.register
def _directions(stack: CensoredStack, problem: Problem, theta: Array) -> Array:
    return stack.score_obs()[:, :, None]


@canonical.register
def _canonical(
    stack: CensoredStack, problem: Problem, theta: Array, V: Array
) -> tuple[Array, Array]:
    weights = V[:, :, 0] * stack.counts[:, None]
    scores = stack.score_obs()
    return (weights * stack.loglikeobs()[:, None]).sum(axis=2), weights @ scores.swapaxes(1, 2)
