"""Drawing groups: normal effects, and then an error from the family for each row."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._families import Family
from ..._typing import Array
from ..censoring.block import CensoringLimits
from ..censoring.censored_draws import recorded
from .integrand import spread_out
from .integrated_block import IntegratedBlock


class Noise(NamedTuple):
    """For N cells of h rows: (N, all effects, 1) values of u and (N, h, 1) errors of scale 1."""

    effects: Array
    errors: Array


def noise(block: IntegratedBlock, family: Family, count: int, rng: np.random.Generator) -> Noise:
    """Draw the standardised effects and errors of `count` data sets."""
    (height, size), levels = block.cells.places.shape, block.cells.levels
    effects = [rng.standard_normal((count * size, len(levels[-1].targets), 1))]
    if len(levels) > 1:
        outer = rng.standard_normal((count * len(block.units), len(levels[0].targets), 1))
        effects.insert(0, outer.repeat(block.cells.slots, axis=0))
    sizes = np.sqrt(family.sample_distance(1, (count, size * height), rng))
    errors = sizes * rng.choice([-1, 1], sizes.shape)
    return Noise(np.concatenate(effects, axis=1), errors.reshape(-1, height, 1))


def seen_limits(block: IntegratedBlock) -> CensoringLimits:
    """Return the censoring limits of all the block's rows, without the padding."""
    real = block.rows >= 0
    counts = None if block.counts is None else block.counts[:, np.nonzero(real)[1]]
    lower, upper = (each[:, real] for each in block.limits)
    return CensoringLimits(lower, upper, counts)


def realised(
    block: IntegratedBlock, family: Family, theta: Array, drawn: Noise, rng: np.random.Generator
) -> IntegratedBlock:
    """Return the block of the data sets that this noise gives, censored as its own data were."""
    count = len(drawn.errors) // block.cells.places.shape[1]
    rows, _ = block.rows_at(family, spread_out(theta, count))
    mean, sigma = rows.location_and_scale(drawn.effects)
    y = block.cells.scattered((mean + sigma * drawn.errors)[:, :, 0], block.rows.shape)
    if not block.bounds:
        return replace(block, y=y)
    real, limits = block.rows >= 0, np.array([y, y])
    limits[:, :, real] = recorded(seen_limits(block), y[:, real], rng)
    return block.holding(*limits)
