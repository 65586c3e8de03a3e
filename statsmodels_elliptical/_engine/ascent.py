"""The search for the most likely random effects of many groups at once.

Each group is a small problem of its own. It takes the step that the caller proposes, shortens a
step that lowers the density, and stops by itself, so the other groups cannot affect its answer.
The linearisation of a curve (`modes.py`) and the quadrature (`integration/peaks.py`) differ only
in the density that they climb, and in how closely.

The effects are standardised to unit variance. Arrays have a batch of B members first, and the
n groups of each member last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _stacks as st
from .._typing import Array

#: The first step moves the effects by at most this many of their standard deviations, so that it
#: cannot leap to another branch of a curve. The limit doubles with every step. Without a limit, 4
#: of 4,000 groups at a poor θ end with a lower likelihood; half or twice this changes the work by
#: 4% at most.
_FIRST_LIMIT = 2.0
#: A step that lowers the density is divided by this. On 4,000 groups at a poor θ, dividing by 2 or
#: by 8 changes the number of steps by 3% at most.
_SHORTEN = 4
#: A full step of fewer standard errors than this is always taken. Its gain is below 1e-8, which the
#: rounding of the log-density can hide. Without this rule, log-likelihoods are off by up to 4e-5.
_ALWAYS_TAKEN = 1e-4


class Position(NamedTuple):
    """Where the search of each group stands.

    Attributes
    ----------
    effects, step : ndarray
        The (B, c, n) effects, and the step that is proposed from them.
    height : ndarray
        (B, n): the log-density of the effects, up to a constant.
    length : ndarray
        (B, n): the length of the step in standard errors; NaN where the density is undefined.
    extra : ndarray
        (B, ..., n): whatever else the caller needs to remember about this point.
    """

    effects: Array
    step: Array
    height: Array
    length: Array
    extra: Array


#: Takes some members of the batch, their trial effects and their present position. Returns the
#: position at the trial, and the (B, n) gain in log-density.
Examine = Callable[[Array, Array, Position], tuple[Position, Array]]


def ascend(
    start: Position, examine: Examine, tolerance: Array | float, most_steps: int
) -> tuple[Array, Position]:
    """Climb until each group's step is no longer than the `tolerance`.

    Returns the effects after that last step, which is not examined, and the position before it.
    """
    count = len(start.effects)
    best = Position(*(np.array(np.broadcast_to(each, (count, *each.shape[1:]))) for each in start))
    is_full = np.ones(best.length.shape, dtype=bool)
    for number in range(most_steps):
        unfinished = best.length > tolerance
        if not len(members := np.flatnonzero(unfinished.any(axis=1))):
            break
        here, moving = Position(*(each[members] for each in best)), unfinished[members]
        limit = _FIRST_LIMIT * 2.0**number
        share = limit / np.maximum(np.sqrt(st.dot(here.step, here.step)), limit)
        step, length = share[:, None] * here.step, share * here.length
        trial, gain = examine(members, here.effects + step, here)
        taken = (gain > 0) | (is_full[members] & (length < _ALWAYS_TAKEN))
        taken &= moving & np.isfinite(trial.length)
        divisor = np.where(moving, _SHORTEN, 1)
        here = here._replace(step=step / divisor[:, None], length=length / divisor)
        for kept, new, old in zip(best, trial, here, strict=True):
            kept[members] = np.where(st.per_unit(taken, old.ndim), new, old)
        is_full[members] = taken
    return best.effects + best.step * (best.length <= tolerance)[:, None], best
