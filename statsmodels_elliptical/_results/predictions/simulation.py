"""New responses drawn from a model, as a frame."""

import numpy as np
import pandas as pd

from ..._engine.problem import Problem
from ..._engine.sampling import simulated
from ..._errors import warn
from ..._inference.resampling.replicate import seeded_chunks
from ..._progress import check_replications, progress
from ..._recipes.kinds.censored import CensoredRegression
from ..._recipes.prepared import Prepared
from ..._typing import Array, Seed


def _as_recorded(prepared: Prepared, batch: Problem) -> Array:
    """Return a batch's responses as a user would have written them down."""
    if isinstance(prepared.recipe, CensoredRegression):
        return prepared.recipe.recorded(batch)
    return prepared.to_original(batch.to_long([block.y for block in batch.blocks]))


def simulate(prepared: Prepared, theta: Array, nsim: int, rng: Seed) -> pd.DataFrame:
    """Draw `nsim` data sets: those that `monte_carlo` fits for the same seed."""
    problem, recipe = prepared.problem, prepared.recipe
    names = recipe.recorded_names if isinstance(recipe, CensoredRegression) else recipe.responses
    size = len(names) * len(prepared.table)
    check_replications("nsim", nsim, kept=size)
    values, first = np.empty((nsim, size)), 0
    with progress(nsim, "Simulating", "data set") as bar:
        for count, generator in seeded_chunks(problem, nsim, rng):
            batch = simulated(problem, theta, count, generator)
            values[first : first + count] = _as_recorded(prepared, batch)
            first += count
            bar.advance(count)
    lost = 0 if recipe.censored else np.isnan(values)[:, ~np.isnan(prepared.observed.ravel())].sum()
    if lost:
        warn(
            f"In {lost:,} of the simulated values a group's random parameters fell where the curve "
            "or its scale is not defined, so they are missing. Write such a parameter on a scale "
            "where any value is possible, such as exp(lk) for k, or abs(mu_group) in the scale."
        )
    columns = pd.RangeIndex(nsim, name="simulation")
    if len(names) > 1:
        columns = pd.MultiIndex.from_product([columns, names], names=["simulation", "response"])
    return pd.DataFrame(
        values.reshape(len(columns), -1).T, prepared.table.index, columns, copy=False
    )
