"""One row's log-likelihood, differentiated in the row's own coordinates.

The coordinates are the mean in units of σ, the relative change in σ², and any estimated
shape η. Their slopes in θ are the a, the C and the 1 of the mathematics page, so these few
numbers for each row give the score and the Hessian of any model.
"""

from typing import NamedTuple

import numpy as np

from ..._families import Family, ShapedFamily, tails
from ..._typing import Array

#: An interval that holds less than this share of its tail is treated as its midpoint. The error of
#: that is about the square of the share, and subtracting the tails loses EPS over the share, so the
#: two balance near the cube root of EPS.
_NARROW = 1e-5


class ScoreAndHessian(NamedTuple):
    """The (d, ...) score and the (d, d, ...) Hessian; d is 3 with a shape, and otherwise 2."""

    score: Array
    hessian: Array

    def put(self, where: Array | tuple[Array, ...], other: "ScoreAndHessian") -> None:
        """Overwrite the entries at `where` with those of `other`, whose last axis has length 1."""
        index = where if isinstance(where, tuple) else (where, 0)
        for mine, theirs in zip(self, other, strict=True):
            mine[(..., *index)] = theirs[..., 0]


def signs(size: int, side: Array | float) -> Array:
    """Return the (d, ...) factors by which reflecting z changes the coordinates."""
    return np.array([side, *[np.ones_like(side)] * (size - 1)])


def _chained(
    z: Array, psi: Array, psi_slope: Array, shape: tuple[Array, ...] | None
) -> ScoreAndHessian:
    """Differentiate a function of z, given minus its first two derivatives.

    `shape` holds the function's first two derivatives in η, and the derivative of `psi` in η.
    """
    size = 2 if shape is None else 3
    score, hessian = np.empty((size, *z.shape)), np.empty((size, size, *z.shape))
    score[0], score[1] = psi, psi * z / 2
    hessian[0, 0] = -psi_slope
    hessian[0, 1] = hessian[1, 0] = -(psi_slope * z + psi) / 2
    hessian[1, 1] = hessian[0, 1] * z / 2 - score[1]
    if shape is not None:
        score[2], hessian[2, 2], cross = shape
        hessian[0, 2] = hessian[2, 0] = cross
        hessian[1, 2] = hessian[2, 1] = cross * z / 2
    return ScoreAndHessian(score, hessian)


def observed_terms(family: Family, z: Array) -> ScoreAndHessian:
    """Return the terms of rows that are observed at z."""
    shape = None
    if isinstance(family, ShapedFamily) and family._shaped:
        first, second, cross = family.shape_derivatives(z * z, 1)
        shape = first, second, cross * z
    terms = _chained(z, tails.psi(family, z), tails.psi_slope(family, z), shape)
    terms.score[1] -= 0.5  # the density's factor 1/σ
    terms.hessian[1, 1] += 0.5
    return terms


def beyond_terms(family: Family, z: Array, tail: tails.UpperTail) -> ScoreAndHessian:
    """Return the terms of rows that are known to exceed the (M, 1) points z."""
    shape = None
    if isinstance(family, ShapedFamily) and family._shaped:
        shape = tails.shape_slopes(family, z, tail)
    return _chained(z, tail.hazard, tail.slope, shape)


class Between:
    """Rows known to lie between standardised limits, which are (M, 1) columns.

    With S the upper tail probability, a row has the probability S(near) - S(far). An interval that
    lies mostly below 0 is first reflected, so that the small tails are subtracted and digits are
    kept. `width` is given separately, since upper - lower has lost digits in standardising.

    Attributes
    ----------
    loglike : ndarray
        The log of each probability.
    cancellation : ndarray
        The factor by which the subtraction magnifies rounding error.
    """

    def __init__(self, family: Family, lower: Array, upper: Array, width: Array) -> None:
        self._family, self._side = family, np.where(lower + upper < 0, -1.0, 1.0)
        self._near = np.where(self._side > 0, lower, -upper)
        self._tail = tails.upper_tail(family, self._near)
        self.loglike, self.cancellation = self._tail.log_sf.copy(), np.ones(lower.shape)
        closed = self._closed = np.flatnonzero(np.isfinite(width))
        if not len(closed):
            return
        self._far = np.where(self._side > 0, upper, -lower)[closed]
        self._far_tail = tails.upper_tail(family._members(closed), self._far)
        share = -np.expm1(self._far_tail.log_sf - self.loglike[closed])
        self.loglike[closed] += np.log(share)
        self.cancellation[closed] = 1 / share
        narrow = self._narrow = closed[share[:, 0] < _NARROW]
        if len(narrow):
            self._middle = (self._near + width / 2)[narrow]
            density = family._members(narrow).log_density(self._middle**2, 1)
            self.loglike[narrow], self.cancellation[narrow] = density + np.log(width[narrow]), 1

    def terms(self) -> ScoreAndHessian:
        """Return the derivatives of `loglike`."""
        terms = beyond_terms(self._family, self._near, self._tail)
        if len(self._closed):
            self._close(terms)
        flip = signs(len(terms.score), self._side)
        return ScoreAndHessian(terms.score * flip, terms.hessian * flip * flip[:, None])

    def _close(self, terms: ScoreAndHessian) -> None:
        """Turn the terms of S(near) into those of S(near) - S(far), for the finite intervals.

        The formulas are those for a mixture of the two tails, in which one weight is negative.
        """
        closed, family = self._closed, self._family
        far = beyond_terms(family._members(closed), self._far, self._far_tail)
        weight = self.cancellation[closed] - 1
        score, hessian = terms.score[:, closed], terms.hessian[:, :, closed]
        # A far tail that has no weight may have no derivatives either.
        gap = np.where(weight > 0, score - far.score, 0)
        bend = np.where(weight > 0, hessian - far.hessian, 0) - (1 + weight) * gap * gap[:, None]
        terms.put(closed, ScoreAndHessian(score + weight * gap, hessian + weight * bend))
        if len(self._narrow):
            members = family._members(self._narrow)
            terms.put(self._narrow, observed_terms(members, self._middle))
