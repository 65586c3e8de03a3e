"""The sequential Monte Carlo test of Besag and Clifford (1991), for studies of many data sets."""

import numpy as np
from scipy import special

from ..._engine.problem import chunks
from ..._engine.sampling import simulated
from ..._progress import heartbeat
from ..._solver.solution import Solution
from ..._typing import Array
from .constrained import Targets

#: The test is exact at this tail probability, which is that of a 95% interval, and at its
#: multiples.
_TAIL = 0.025


def sequential_scores(
    targets: Targets, held: Solution, roots: Array, reps: int, rng: np.random.Generator
) -> Array:
    """Turn M roots into normal deviates, each from up to `reps` data sets drawn at its held fit.

    A tail probability is settled once enough replications have fallen in that tail. Unless the
    root is extreme, both tails are settled after a few.
    """
    enough = max(int(_TAIL * (reps + 1)), 1)
    hits, tails = np.zeros((2, len(roots))), np.full((2, len(roots)), np.nan)
    seen = np.zeros(len(roots))

    def drawn(at: Array) -> Array:
        part = targets.select(at)
        return part.null_roots(held[at], simulated(part.problem, held.theta[at], len(at), rng))

    tried = 0
    while tried < 2 * reps:  # which allows half of the fits to fail
        if not len(pending := np.flatnonzero(np.isnan(tails).any(axis=0) & (seen < reps))):
            break
        # Each round doubles the number drawn, so there are few batches, and at most half is wasted.
        each = int(min(max(3 * enough, tried), reps - seen[pending].min()))
        owners = pending.repeat(each)
        found = [drawn(owners[part]) for part in chunks(targets.problem, len(owners))]
        for column in np.concatenate(found).reshape(len(pending), each).T:
            counts = ~np.isnan(column) & (seen[pending] < reps)
            seen[pending] += counts
            hits[:, pending] += counts & np.array(
                [column >= roots[pending], column <= roots[pending]]
            )
            tails = np.where(np.isnan(tails) & (hits >= enough), enough / seen, tails)
        tried += each
        heartbeat()
    above, below = np.where(np.isnan(tails) & (seen >= reps), (1 + hits) / (1 + seen), tails)
    smaller = np.minimum(np.minimum(above, below), 0.5)
    return np.where(above < below, -1, 1) * special.ndtri(smaller) + 0.0
