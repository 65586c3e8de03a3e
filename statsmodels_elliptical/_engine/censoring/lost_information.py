"""Detecting estimates that are infinite because only censored rows bear on them.

An example is the effect of a level that has no events. Such a fit looks converged, since the score
vanishes as fast as the information does. It is recognised by the information itself, which is a
tiny share of what uncensored rows would have had.
"""

import numpy as np

from ..._typing import Array, Mask
from ..held import free_inverse, is_held
from ..likelihood import Evaluation
from ..problem import Problem
from .block import CensoredBlock
from .censored_stack import CensoredStack

#: An estimate counts as infinite if the censoring leaves it less than this share of its
#: information. Any value from 1e-6 to 0.1 tells 40 arms with no event from 40 with one. At 1e-8
#: those with no event are missed under Cauchy tails, which lose information most slowly.
_LEAST_SHARE = 1e-4


def uninformed(problem: Problem, theta: Array) -> Mask:
    """Mark the (B, p) parameters, as reported, of which the censoring has left no information."""
    if not isinstance(problem.blocks[0], CensoredBlock):
        return np.zeros(theta.shape, dtype=bool)
    left, whole = np.zeros((2, *theta.shape, theta.shape[1]))
    space = problem.space
    with np.errstate(all="ignore"):
        for stack in Evaluation(problem, theta, 1).stacks:
            assert isinstance(stack, CensoredStack)
            stack.add_metric(left)
            stack.add_uncensored_information(whole)
        variances = (
            space.reported_variances(free_inverse(space, K))
            for K in (whole, left + _LEAST_SHARE**2 * whole)
        )
        return (np.divide(*variances) < _LEAST_SHARE) & ~is_held(space, whole)
