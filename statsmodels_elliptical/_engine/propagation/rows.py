"""The rows' integrals as a sweep asks for them: exact, or linearised for the Hessian's small steps.

Arrays are (B, N), with the units end to end. Those with the fields of `Tilted` are (5, B, N).
"""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._families import Family
from ..._typing import Array, Mask
from .sweeps import Cavity, FixedPoint
from .tilted import RowIntegrals, Tilted

#: The relative step of the forward differences of a row's integrals. Their error is about as large.
RELATIVE_STEP = 1e-6
#: The step of the differences in η. It is longer than the other steps, since near the normal limit
#: the score in η has lost half its digits.
SHAPE_STEP = 1e-5


def with_stepped_shape(family: Family, eta: Array) -> Family:
    """Return a copy of a shaped family, whose (B, 1) η is greater by `SHAPE_STEP`."""
    stepped = copy.copy(family)
    stepped._eta = eta + SHAPE_STEP  # type: ignore[attr-defined]
    return stepped


@dataclass
class ExactRows:
    """Rows with (2, B, N) `limits` about μ, and scales s."""

    integrals: RowIntegrals
    limits: Array
    scales: Array

    def select(self, members: Array) -> Self:
        """Keep these members of the batch."""
        integrals = RowIntegrals(self.integrals.family._members(members))
        return type(self)(integrals, self.limits[:, members], self.scales[members])

    def update(self, found: Array, cavity: Cavity, rows: Mask) -> None:
        """Integrate the marked rows against their cavities, and write the results in `found`."""
        at = np.flatnonzero(rows)
        members, some = at // rows.shape[1], slice(None) if len(at) == rows.size else at
        m, v, s = (each.reshape(-1)[some] for each in (*cavity, self.scales))
        limits = self.limits.reshape(2, -1)[:, some] - m
        found.reshape(len(found), -1)[:, some] = self.integrals(members, limits, v, s)


class RowSlopes:
    """The derivatives of the fields of `Tilted` at a fixed point, found by differences.

    Attributes
    ----------
    centre : ndarray
        The fields at that point, but with the sites' own g and H. That makes the point an exact
        solution for `LinearRows`, so the mismatch that was left does not enter a difference.
    in_location, in_variance, in_scale, in_shape : ndarray
        Their derivatives in μ + m, v, s and η. Those of H are 0 where it is held at a limit.
    """

    def __init__(self, rows: ExactRows, point: FixedPoint, real: Mask, eta: Array | None) -> None:
        self.cavity, self.scales = (m, v), s = point.cavity, rows.scales
        marked, at_point = np.broadcast_to(real, m.shape), Tilted(*point.tilted)

        def slope(moved: ExactRows, cavity: Cavity, step: Array | float) -> Array:
            found = np.zeros(point.tilted.shape)
            moved.update(found, cavity, marked)
            slopes = np.where(marked, (found - point.tilted) / step, 0)
            Tilted(*slopes).H[...] *= point.cavity.allowed(at_point.H, s) == at_point.H
            return slopes

        step = RELATIVE_STEP * np.sqrt(v + s)
        self.in_location = slope(rows, Cavity(m + step, v), step)
        step = RELATIVE_STEP * (v + s)
        self.in_variance = slope(rows, Cavity(m, v + step), step)
        step = RELATIVE_STEP * (s + v / 1000)  # s may be 0
        self.in_scale = slope(replace(rows, scales=s + step), point.cavity, step)
        self.in_shape = np.zeros((len(point.tilted), len(m), 1))
        if eta is not None:
            family = with_stepped_shape(rows.integrals.family, eta)
            self.in_shape = slope(
                replace(rows, integrals=RowIntegrals(family)), point.cavity, SHAPE_STEP
            )
        g, H = point.sites.against(point.cavity)
        self.centre = np.array(at_point._replace(g=g, H=H))

    def moved(self, members: Array, location: Array, scales: Array, shape: Array) -> "LinearRows":
        """Return the rows of these members after a change of μ and η, and with new scales."""
        in_location, in_variance = self.in_location[:, members], self.in_variance[:, members]
        centre = self.centre[:, members] + in_location * location
        centre += self.in_scale[:, members] * (scales - self.scales[members])
        centre += self.in_shape[:, members] * shape
        cavity = Cavity(*(each[members] for each in self.cavity))
        return LinearRows(centre, in_location, in_variance, cavity, scales)


@dataclass
class LinearRows:
    """Rows whose fields of `Tilted` are `centre` at one `cavity`, and linear in changes of it."""

    centre: Array
    in_location: Array
    in_variance: Array
    cavity: Cavity
    scales: Array

    def select(self, members: Array) -> Self:
        """Keep these members of the batch."""
        arrays = self.centre[:, members], self.in_location[:, members], self.in_variance[:, members]
        cavity = Cavity(*(each[members] for each in self.cavity))
        return type(self)(*arrays, cavity, self.scales[members])

    def update(self, found: Array, cavity: Cavity, rows: Mask) -> None:
        """Write every row's fields of `Tilted`, at its new cavity, in `found`."""
        np.multiply(self.in_location, cavity.mean - self.cavity.mean, out=found)
        found += self.in_variance * (cavity.variance - self.cavity.variance)
        found += self.centre
