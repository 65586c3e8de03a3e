"""Choosing among the roots of an adjusted score.

Where Σ is linear in its parameters, U + A is the gradient of ℓ + ∫A·dθ, and the root to keep
is the highest in that. Elsewhere the integral depends a little on the path, and is taken
along the straight line between two roots.
"""

import numpy as np
from scipy import special

from ..._engine.algebra import inner
from ..._engine.linearised import frozen
from ..._engine.problem import Problem, chunks
from ..._typing import Array
from ..local.point import measure
from ..solution import Solution

#: A changes on the scale of the smallest variance, which an end of the line may be close to.
#: So the trapezoid rule is applied in the logit of the distance along the line, at this
#: spacing and out to this value. Its error is then about exp(-2π²/spacing).
_SPACING, _FARTHEST = 1.5, 21.0


def rise(problem: Problem, old: Solution, new: Solution, estimator: str) -> Array:
    """Return the (B,) gain in ℓ + ∫A·dθ from one solution to another."""
    problem = frozen(problem, old.theta)
    shares = special.expit(np.arange(-_FARTHEST, _FARTHEST + _SPACING, _SPACING))
    owner, node = np.divmod(np.arange(len(old.theta) * len(shares)), len(shares))
    way, slopes = new.theta - old.theta, np.empty(len(owner))
    for part in chunks(problem, len(owner)):
        at = owner[part]
        theta = old.theta[at] + shares[node[part], None] * way[at]
        slopes[part] = inner(measure(problem.select(at), theta, estimator).A, way[at])
    integral = slopes.reshape(-1, len(shares)) @ (_SPACING * shares * (1 - shares))
    return new.loglike - old.loglike + integral
