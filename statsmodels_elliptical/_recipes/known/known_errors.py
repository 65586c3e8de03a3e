"""The sampling errors of a meta-analysis, which are known, and what they alone imply.

The common-effect model is the one in which the studies differ by these errors and by their
moderators only. Cochran's Q and the typical variance behind I² both come from its fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._formula.data.table import Table
from ..._formula.linear.design import Design
from ..._structures.space import Space
from ..._typing import Array
from ..recipe import Recipe


class CommonEffect(NamedTuple):
    """The generalised least-squares fit with a known covariance V.

    Attributes
    ----------
    Q, df : float, int
        The weighted sum of squared residuals y'Py, and its degrees of freedom.
    typical_variance : float
        df / tr P, which is Higgins and Thompson's typical sampling variance.
    """

    Q: float
    df: int
    typical_variance: float


def common_effect(design: Array, y: Array, V: sparse.csr_array) -> CommonEffect:
    """Fit (N,) effects to an (N, p) design. A singular V, or no df, gives NaN."""
    df = design.shape[0] - design.shape[1]
    precision = _inverse(V) if df > 0 else None
    if precision is None:
        return CommonEffect(np.nan, df, np.nan)
    weighted = precision @ design
    hat = np.linalg.solve(design.T @ weighted, weighted.T)
    residuals = y - design @ (hat @ y)
    trace = precision.diagonal().sum() - (weighted * hat.T).sum()
    return CommonEffect(float(residuals @ (precision @ residuals)), df, float(df / trace))


def _inverse(V: sparse.csr_array) -> sparse.csr_array | None:
    """Invert a matrix whose rows fall into small independent sets; None if it is singular."""
    variances = V.diagonal()
    if not (variances > 0).all():
        return None
    if V.count_nonzero() == len(variances):
        return sparse.csr_array(sparse.diags(1 / variances))
    # V is block diagonal, so one right-hand side gives the j-th column of every block's inverse.
    sets = connected_components(V, directed=False)[1]
    order = np.argsort(sets, kind="stable")
    first, sizes = np.searchsorted(sets[order], sets), np.bincount(sets)[sets]
    place = np.argsort(order) - first
    sides = np.arange(sizes.max()) == place[:, None]
    try:
        solved = splu(sparse.csc_matrix(V)).solve(sides.astype(float))
    except RuntimeError:
        return None
    rows, places = np.nonzero(np.arange(sizes.max()) < sizes[:, None])
    return sparse.csr_array((solved[rows, places], (rows, order[first[rows] + places])), V.shape)


def moderators(mean: Design, space: Space, table: Table) -> tuple[Array, Array]:
    """Return an (N, k) design for what a linear mean estimates, and the (N,) part that is held."""
    design = mean.matrix(table)[0, :, 0].T
    count, held = design.shape[1], np.zeros(space.size)
    for position, value in space.fixed:
        held[position] = value
    inverse = space.inverse[0, :count, :count]
    estimated = linalg.qr(inverse[:, space.free[:count]])[0][:, : space.free[:count].sum()]
    return design @ estimated, design @ inverse @ held[:count]


def typical_variance(recipe: Recipe, table: Table) -> float | None:
    """Return the typical sampling variance of a meta-analysis; None for other models."""
    if recipe.mean_design is None or (V := recipe.known_covariance(table)) is None:
        return None
    design, offset = moderators(recipe.mean_design, recipe.layout.space(), table)
    return common_effect(design, offset, V).typical_variance
