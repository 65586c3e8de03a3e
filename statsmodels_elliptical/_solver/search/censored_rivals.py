"""Further starts for a heavy-tailed likelihood with censored rows.

The search in `rivals.py` gives each censored row a value at the present fit, and those values
then vote for that fit. Here the mean is passed exactly through small subsets of the events, and
the censored likelihood itself says which of these are promising.
"""

from dataclasses import replace

import numpy as np

from ..._engine.censoring import CensoredBlock
from ..._engine.likelihood import Evaluation, evaluate
from ..._engine.problem import Problem, chunks
from ..._engine.stack import Stack
from ..._structures.jet import positions
from ..._typing import Array, Mask
from ..starts.initial import with_fresh_scale

#: The subsets that are tried, and the starts that are kept: so many of the best, and as many
#: again from the half that lie furthest from the present fit.
_SUBSETS, _KEPT = 48, 2
#: Beyond this many rows the search would cost many times the fit, and `rivals.py` does alone.
_MOST_ROWS = 2000


def _exact_fits(stack: Stack, events: Mask) -> tuple[Array, Array]:
    """Return (B, C, k) moves of the mean through subsets of the events, with their sizes."""
    count, width = len(stack.theta), len(stack.at)
    z = np.broadcast_to(stack.residual[:, 0], (count, stack.n))
    slopes = np.nan_to_num(stack.mean_slope()[:, :, 0])
    a, member = np.broadcast_to(slopes, (count, width, stack.n)), np.arange(count)[:, None, None]
    order = np.argsort(np.abs(z), axis=1)  # makes the order of the rows immaterial
    others = ~np.take_along_axis(np.broadcast_to(events, z.shape), order, axis=1)
    keys = np.random.default_rng(0).random((_SUBSETS, stack.n)) + others[:, None]
    subsets = order[member, keys.argsort(axis=2)[:, :, :width]]
    inverses = np.linalg.pinv(a.swapaxes(1, 2)[member, subsets])
    moves = (inverses @ z[member, subsets][..., None])[..., 0]
    return moves, ((moves @ a) ** 2).sum(axis=2)


def through_events(problem: Problem, theta: Array) -> Array:
    """Return (B, C, p) starts; C is 0 unless the problem is censored."""
    (count, size), block = theta.shape, problem.blocks[0]
    if not isinstance(block, CensoredBlock) or problem.n_units > _MOST_ROWS:
        return np.empty((count, 0, size))
    stack = evaluate(block, problem.family_at(theta), theta, 1)
    moves, distances = _exact_fits(stack, block.bounded)
    owner = np.arange(count).repeat(_SUBSETS)
    starts, loglike = theta[owner], np.empty(len(owner))
    starts[:, positions(stack.at)] += moves.reshape(len(owner), len(stack.at))
    # The scale starts from the events alone, the other responses being marked as missing.
    y = np.where(block.bounded[:, None], block.y, np.nan)
    events = replace(problem, blocks=(replace(block, y=y),))
    for part in chunks(problem, len(owner)):
        starts[part] = with_fresh_scale(events.select(owner[part]), starts[part])
        loglike[part] = Evaluation(problem.select(owner[part]), starts[part], 0).loglike()
    merit = loglike.reshape(count, _SUBSETS)
    far = distances > np.median(distances, axis=1, keepdims=True)
    best = [np.argsort(-each, axis=1)[:, :_KEPT] for each in (merit, np.where(far, merit, np.nan))]
    return starts.reshape(count, _SUBSETS, size)[np.arange(count)[:, None], np.hstack(best)]
