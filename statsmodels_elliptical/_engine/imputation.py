"""Giving each censored row a value, so that residuals and distances allow for the censoring."""

from dataclasses import fields, replace
from functools import singledispatch

import numpy as np

from .._families import Family
from .._families.tails import conditional_quantiles
from .._typing import Array
from .censoring import CensoredBlock, CensoredStack
from .censoring.unseen import scattered
from .integration.given_data import cell_moments
from .integration.integrated_block import IntegratedBlock
from .problem import Block, Problem


def _shares(members: Array, residuals: Array, spread: bool) -> Array:
    """Return a number between 0 and 1 for each censored entry, whatever the order of the rows."""
    if not spread:
        return np.array(0.5)
    ranks = np.empty(len(members))
    ranks[np.lexsort((residuals, members))] = np.arange(len(members))
    return scattered(ranks - np.searchsorted(members, members))[:, None]


@singledispatch
def _completed(block: Block, family: Family, theta: Array, spread: bool) -> Block:
    return block


@_completed.register
def _completed_groups(block: IntegratedBlock, family: Family, theta: Array, spread: bool) -> Block:
    """Take each row's error about its group's predicted curve."""
    rows, effects = block.rows_at(family, theta)[0], cell_moments(block, family, theta).effects
    mean, sigma = (np.broadcast_to(each, rows.y.shape) for each in rows.location_and_scale(effects))
    lower, upper = ((each - mean) / sigma for each in rows.limits)
    at, y = np.nonzero(lower < upper), rows.y.copy()
    members = at[0] // block.cells.places.shape[1]
    shares = _shares(members, ((y - mean) / sigma)[at], spread)
    errors = conditional_quantiles(
        family._members(members), lower[at][:, None], upper[at][:, None], shares
    )
    y[at] = mean[at] + sigma[at] * errors[:, 0]
    return replace(block, y=block.cells.scattered(y[:, :, 0], block.rows.shape), bounds=())


@_completed.register
def _completed_rows(block: CensoredBlock, family: Family, theta: Array, spread: bool) -> Block:
    stack = CensoredStack(block, family, theta, 0)
    shares = _shares(stack.entries[0], stack.standardised(block.y[:, 0])[stack.entries], spread)
    errors = np.zeros(stack.u.shape)
    errors[stack.entries] = conditional_quantiles(*stack.limits(), shares)[:, 0]
    y = np.where(block.observed, block.lower, stack.mean.value[:, 0] + errors / stack.root)
    plain = Block(*(getattr(block, field.name) for field in fields(Block)))
    return replace(plain, y=y[:, None])


def completed(problem: Problem, theta: Array, spread: bool = False) -> Problem:
    """Return an uncensored problem, with each censored row at its conditional median at θ.

    With `spread`, the rows are instead scattered evenly over their conditional laws, so that
    together they look like a sample from the model. That gives Dunn and Smyth's randomised
    quantile residuals, with a fixed sequence in place of random numbers.
    """
    if not problem.censored:
        return problem
    family = problem.family_at(theta)
    with np.errstate(all="ignore"):
        blocks = tuple(_completed(block, family, theta, spread) for block in problem.blocks)
    return replace(problem, blocks=blocks)
