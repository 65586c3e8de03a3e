"""The expected information about s and η in one row, whose error is normal plus a family's.

It depends on the normal variance v and the family's scale s only through their ratio. So it is
tabulated once for a family, by quadrature over the error, and then interpolated. It sets the
length of the solver's steps, and the standard errors of an ML fit do not depend on it, so it need
only be roughly right.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._families import Family, StudentT
from ..._typing import Array
from ..propagation.tilted import Tilted, tilted

#: The tabulated values of log(s/v). Below them the log information about s is extended as a line,
#: and all else is held at its last value. A grid four times as fine moves that log by up to 0.15.
_LOG_RATIOS = np.arange(-28.0, 13.0, 2.0)
#: The tabulated values of η = 1/df for Student's t, whose square roots are evenly spaced. A grid
#: four times as fine moves the log information about s by up to 0.19.
_ETAS = StudentT.eta_bounds[1] * np.linspace(0, 1, 21) ** 2
#: The midpoints of the rule over the size of the error, as shares of its range. Four times as many
#: move the information about s by under 1%.
_NODES = (np.arange(28) + 0.5) / 28


class RowInformation(NamedTuple):
    """The expected products of a row's scores in s and in η."""

    scale: Array
    cross: Array
    shape: Array


def _tabulate(family: Family, count: int) -> Array:
    """Return, for `count` shapes and each ratio, the two log informations and their correlation.

    The variances are scaled so that v + s = 1. The error is sinh t, with t evenly spaced up to
    where little of even a power tail is left.
    """
    s = (1 / (1 + np.exp(-_LOG_RATIOS)))[:, None]
    far = np.sqrt(np.reshape(family.distance_isf(1e-4, 1), (-1, 1, 1)))
    # For a normal family `far` is 3.89, and the normal part then reaches 9 standard deviations.
    reach = np.arcsinh(np.minimum(9 * np.sqrt(1 - s) * far / 3.89 + far * np.sqrt(s), 1e5))
    t = reach * _NODES
    members, errors, s = (
        each.ravel() for each in np.broadcast_arrays(np.arange(count)[:, None, None], np.sinh(t), s)
    )
    found = tilted(family, members, np.array([errors, errors]), 1 - s, s)
    rows = Tilted(*found.reshape(-1, *t.shape))
    mass = 2 * np.exp(rows.loglike) * np.cosh(t) * reach / len(_NODES)
    scores = np.where(mass > 0, [rows.scale_score, rows.shape_score], 0)
    (scale, cross), (_, shape) = (scores[:, None] * scores * np.nan_to_num(mass)).sum(axis=-1)
    shape = shape + 1e-300  # a family without a shape has no information about one
    return np.array([np.log(scale), np.log(shape), cross / np.sqrt(scale) / np.sqrt(shape)])


@lru_cache(maxsize=64)
def _table_of(family: Family) -> Array:
    """Return the (3, shapes, ratios) table of one family, or of t with an estimated df."""
    with np.errstate(all="ignore"):
        if family.estimates_shape:
            return _tabulate(family._varying(_ETAS[:, None]), len(_ETAS))
        return _tabulate(family, 1)


def row_information(family: Family, v: Array, s: Array) -> RowInformation:
    """Return the information in rows with (B, N) variances v, and scales s that are above 0."""
    across = (np.log(s) - np.log(v) - _LOG_RATIOS[0]) / (_LOG_RATIOS[1] - _LOG_RATIOS[0])
    across = np.minimum(across, len(_LOG_RATIOS) - 1)
    down = np.zeros(across.shape)
    if isinstance(family, StudentT) and (family._shaped or np.size(family.eta) > 1):
        down += np.sqrt(np.reshape(family.eta, (-1, 1)) / _ETAS[1])
        family = StudentT("estimate")
    table = _table_of(family)

    def looked_up(values: Array, at: Array) -> Array:
        return ndimage.map_coordinates(values, np.nan_to_num([down, at]), order=1, mode="nearest")

    scale, shape, correlation = (looked_up(values, across) for values in table)
    if (across < 0).any():
        scale += np.minimum(across, 0) * (looked_up(table[0], 0 * across + 1) - scale)
    scale, shape = np.exp(scale) / (v + s) ** 2, np.exp(shape)
    return RowInformation(scale, correlation * np.sqrt(scale * shape), shape)
