"""What mean and median bias reduction add to the score of a whole problem.

Each kind of block supplies its own terms; the paper's are in `elliptical_bias.py`.
"""

import numpy as np

from .._typing import Array
from .kinds import kind_of
from .likelihood import Evaluation
from .stack import Stack


def leverage(stack: Stack, G: Array) -> Array:
    """Return the (B, n) share of each unit in the information on the mean."""
    return kind_of(stack.block).leverage(stack, G)


def mean_adjustment(point: Evaluation, G: Array) -> Array:
    """Return A, for which the bias is -GA and bias reduction solves U + A = 0."""
    A = np.zeros(point.theta.shape)
    for stack in point.stacks:
        kind_of(stack.block).add_mean_adjustment(stack, G, A)
    return A


def median_shift(point: Evaluation, G: Array) -> Array:
    """Return m, for which median reduction solves G(U + A) = m.

    Median bias depends on the parametrisation, so m is found for the parameters as they are
    reported, and then carried to the working coordinates.
    """
    space = point.problem.space
    directions = space.basis @ G
    errors = np.sqrt(np.abs((directions * space.basis).sum(axis=2)))
    shift = np.zeros(point.theta.shape)
    for j in np.flatnonzero(space.free):
        # The direction is scaled, so that cubes cannot overflow.
        g = directions[:, j] / np.where(errors[:, j] > 0, errors[:, j], np.inf)[:, None]
        terms = (kind_of(stack.block).median_term(stack, g) for stack in point.stacks)
        shift[:, j] = errors[:, j] * sum(terms)
    return (space.inverse @ shift[:, :, None])[:, :, 0]


def adjustment(estimator: str, point: Evaluation, K: Array, G: Array) -> Array:
    """Return what "br" or "median" adds to the score."""
    A = mean_adjustment(point, G)
    if estimator == "median":
        A -= (K @ median_shift(point, G)[:, :, None])[:, :, 0]
    return A if point.problem.excess is None else A + point.problem.excess
