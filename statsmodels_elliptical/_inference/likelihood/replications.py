"""Data sets drawn under hypotheses, and the signed roots that their fits give."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem, chunks
from ..._engine.sampling import simulated
from ..._progress import heartbeat
from ..._solver.solution import Solution
from ..._typing import Array
from ..resampling.replicate import seeded_chunks
from .constrained import Targets

#: The most responses that one hypothesis keeps in memory. Beyond that they are drawn again.
KEPT = 5_000_000


class Pool:
    """Data sets that are drawn at one (1, p) θ, in chunks of bounded memory."""

    def __init__(self, problem: Problem, theta: Array, count: int, seed: int | list[int]) -> None:
        self._problem, self._theta, self._count, self._seed = problem, theta, count, seed
        self._kept = list(self._draw()) if count * problem.n_values <= KEPT else None

    def _draw(self) -> Iterator[tuple[int, Problem]]:
        for size, rng in seeded_chunks(
            self._problem, self._count, np.random.default_rng(self._seed)
        ):
            yield size, simulated(self._problem, self._theta, size, rng)
            heartbeat()

    def scores(self) -> Array:
        """Return the (N, p) scores at the true θ. Each chunk shares one evaluation of Σ."""
        batches = (batch for _, batch in self._kept or self._draw())
        return np.concatenate(
            [Evaluation(b, self._theta, 1).score_obs().sum(axis=2) for b in batches]
        )

    def parts(self, chosen: Array) -> Iterator[tuple[int, Problem]]:
        """Yield the data sets with these sorted numbers, as batches with their sizes."""
        first = 0
        for size, batch in (self._kept or self._draw()) if len(chosen) else ():
            if len(own := chosen[(chosen >= first) & (chosen < first + size)] - first):
                yield len(own), batch.select(own)
            first += size


def roots_of(
    targets: Targets, truth: Solution, pools: Sequence[Pool], chosen: Sequence[Array]
) -> list[Array]:
    """Return the roots of the chosen data sets of each target's pool, fitting them together."""
    counts = [len(numbers) for numbers in chosen]
    owners, roots = np.repeat(np.arange(len(pools)), counts), np.empty(sum(counts))
    enough = chunks(targets.problem, max(len(roots), 1))[0].stop
    waiting: list[tuple[int, Problem]] = []
    done = 0
    for pool, numbers in zip(pools, chosen, strict=True):
        for part in pool.parts(numbers):
            waiting.append(part)
            sizes, batches = zip(*waiting, strict=True)
            if sum(sizes) >= min(enough, len(roots) - done):
                at = slice(done, done + sum(sizes))
                batch = Problem.join_batches(batches, sizes)
                roots[at] = targets.select(owners[at]).null_roots(truth[owners[at]], batch)
                heartbeat()
                waiting, done = [], at.stop
    return np.split(roots, np.cumsum(counts)[:-1])
