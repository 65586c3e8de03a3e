"""The residuals of the rows, raw and as normal scores."""

import numpy as np
from scipy import special

from ..._families import Family, Normal
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..predictions.censored_rows import completed_responses
from ..predictions.rows import Rows

#: A tail probability is raised to this, so that its normal score is finite.
LEAST_TAIL = 1e-300


def normal_scores(family: Family, standardised: Array, q: Array) -> Array:
    """Carry standardised residuals to the normal scale, through the family's own law."""
    tail = family.sf(np.nan_to_num(np.abs(standardised)), q)
    scores = -special.ndtri(np.maximum(tail, LEAST_TAIL)) * np.sign(standardised)
    # The normal's tail underflows for a gross outlier, and needs no mapping.
    return standardised if family == Normal() else scores


def raw_residuals(prepared: Prepared, theta: Array, spread: bool = False) -> Array:
    """Return (outcomes, N) responses less their locations; `spread` is as in `completed`."""
    location = Rows(prepared, theta, None, "population", False).location()[0]
    return completed_responses(prepared, theta, spread)[: len(location)] - location


def quantile_residuals(prepared: Prepared, theta: Array) -> Array:
    """Return the (outcomes, N) normal score of each response in its own marginal law."""
    family = prepared.recipe.family.fitted(float(theta[0, -1]))
    with np.errstate(all="ignore"):
        scales = prepared.recipe.residual_scales(prepared.table, theta)
        standardised = raw_residuals(prepared, theta, spread=True) / np.sqrt(scales)
        sizes = prepared.problem.dimensions()[prepared.unit_of_rows]
        return normal_scores(family, standardised, sizes)
