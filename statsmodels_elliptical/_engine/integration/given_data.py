"""What a group's data say about its effects and about each of its rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._families import Family
from ..._progress import progress
from ..._typing import Array
from ..latent import score_between
from ..problem import Problem, chunks
from .integrals import averages
from .integrand import products, transposed
from .integrated_block import IntegratedBlock
from .integrated_stack import IntegratedStack


class Given(NamedTuple):
    """Conditional moments for each of the N rows, at each of B values of θ.

    Attributes
    ----------
    weights : ndarray
        (B, N): the mean of the row's weight v. A censored row is weighed at its `stand_in` value.
    effects, covariance : ndarray
        The (B, c, N) mean and (B, c, c, N) covariance of the effects of the row's groups, with
        those of the outer group first.
    """

    weights: Array
    effects: Array
    covariance: Array


def cell_moments(block: IntegratedBlock, family: Family, theta: Array) -> Given:
    """Return (cells, h) weights, and the (cells, c, 1) mean and (cells, c, c) covariance of u."""
    height = len(block.cells.places)
    size = 1 + sum(len(level.targets) for level in block.cells.levels)
    found = averages(*block.integrand(family, theta)).reshape(-1, height + size * size)
    moments = found[:, height:].reshape(-1, size, size)
    mean = moments[:, 1:, 0]
    return Given(found[:, :height], mean[:, :, None], moments[:, 1:, 1:] - products(mean, mean))


def _by_row(block: IntegratedBlock, family: Family, theta: Array) -> Given:
    weights, mean, covariance = cell_moments(block, family, theta)
    cells, root = block.cells, block.rows_at(family, theta)[1]
    root = root.repeat(cells.places.shape[1], axis=0)

    def scattered(values: Array) -> Array:
        return cells.scattered(
            np.broadcast_to(values, (*values.shape[:-1], len(cells.places))), block.rows.shape
        )

    return Given(
        *map(scattered, (weights, root @ mean, (root @ covariance @ transposed(root))[..., None]))
    )


def given_data(problem: Problem, theta: Array) -> Given:
    """Return each row's conditional moments at a (B, p) θ."""
    family = problem.family_at(theta)
    with np.errstate(all="ignore"):
        found = [_by_row(block, family, theta) for block in problem.blocks]  # type: ignore[arg-type]
    return Given(*(problem.to_long(each) for each in zip(*found, strict=True)))


def _tail_likelihoods(block: IntegratedBlock, family: Family, theta: Array, rows: Array) -> Array:
    """Return (2, rows, n) log-likelihoods, with each row in turn below and above its limits."""
    lower, upper = block.limits
    chosen = (np.arange(len(block.rows)) == rows[:, None])[:, :, None]
    sides = []
    for low, high in ((-np.inf, lower), (upper, np.inf)):
        possible = np.less(low, high)
        bounds = np.where(chosen & possible, low, lower), np.where(chosen & possible, high, upper)
        moved = replace(block, bounds=bounds, y=block.y.repeat(len(rows), axis=0))
        loglike = IntegratedStack(moved, family, theta, 0).integrate(derivatives=False).loglike
        sides.append(np.where(possible[0, rows], loglike, -np.inf))
    return np.array(sides)


def conditional_scores(problem: Problem, theta: Array) -> Array:
    """Return the (N,) normal score of each row given the other rows of its unit, at a (1, p) θ.

    The chance of a lower value is proportional to the unit's likelihood with that row censored from
    the left at its value, and likewise for a higher one. A row that was censored in the data gets
    the mid-probability: half the chance of lying within its limits counts as lower.
    """
    family, scores = problem.family_at(theta), []
    total = sum(len(block.rows) for block in problem.blocks)
    with np.errstate(all="ignore"), progress(total, "Conditional residuals", "row") as bar:
        for block in problem.blocks:
            assert isinstance(block, IntegratedBlock)
            rows, tails = np.arange(len(block.rows)), np.empty((2, *block.rows.shape))
            for some in chunks(problem, len(rows)):
                tails[:, some] = _tail_likelihoods(block, family, theta, rows[some])
                bar.advance(some.stop - some.start)
            within = np.array(-np.inf)
            if block.bounds:
                own = IntegratedStack(block, family, theta, 0).integrate(derivatives=False).loglike
                within = np.where(np.less(*block.limits)[0], own, -np.inf)
            scores.append(score_between(tails[0], within, tails[1]))
    return problem.to_long(scores)
