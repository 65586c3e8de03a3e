"""Expected products of a row's score and Hessian, in the row's own coordinates.

With a right limit at z, the expectation is that of an uncensored row, less the integral beyond
z, plus the tail probability S(z) times the product for a row that is censored at z. The change
depends only on z and the family, so it is integrated once and kept as a spline. A left limit is the
mirror image, and the changes for the two sides add.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

from ..._families import Family, ShapedFamily, tails
from ..._typing import Array
from .terms import ScoreAndHessian, beyond_terms, observed_terms, signs

#: The points of the Gauss-Legendre rule between two knots. Under five families, twice as many
#: change the expectations by 1e-13.
_GAUSS_POINTS = 6
#: The spline's knots, as minus the log odds of the tail probability. They crowd towards z = 0,
#: where the density may have a cusp, and end at a tail of 1e-12. Under five families, four times as
#: many change the expectations by 3e-7, and half as many by 3e-6.
_KNOTS = np.append(np.geomspace(1e-8, 0.5, 150, endpoint=False), np.arange(0.5, 27.6, 0.05))


class Expectations(NamedTuple):
    """The expected products of a row's score s and Hessian H.

    `square` is E[s_j s_k], as (d, d, B, n). `cube` is E[s_j s_k s_l] and `mixed` is E[s_j H_kl].
    Those two cover only the location and the scale, so each is (2, 2, 2, B, n).
    """

    square: Array
    cube: Array
    mixed: Array

    def flat(self) -> Array:
        """Return all the products along the first axis."""
        return np.concatenate([each.reshape(-1, *self.square.shape[2:]) for each in self])

    @classmethod
    def of_flat(cls, flat: Array) -> "Expectations":
        """Invert `flat`."""
        size, shape = round((len(flat) - 16) ** 0.5), flat.shape[1:]
        cube, mixed = flat[-16:].reshape(2, 2, 2, 2, *shape)
        return cls(flat[:-16].reshape(size, size, *shape), cube, mixed)


def _products(terms: ScoreAndHessian) -> Array:
    square, first = terms.score[:, None] * terms.score, terms.score[:2, None, None]
    return Expectations(square, first * square[:2, :2], first * terms.hessian[:2, :2]).flat()


def _parities(family: Family) -> Array:
    """Return the (k, 1, 1) sign that each product takes when z is reflected."""
    flip = signs(2 + family._shaped, -np.ones((1, 1)))
    return _products(ScoreAndHessian(flip, flip * flip[:, None]))


def uncensored(family: Family) -> Expectations:
    """Return the expectations for a row that has no limit, from the family's four moments."""
    d, c, e, f = (np.reshape(moment, (-1, 1)) for moment in family.moments(1))
    size = 2 + family._shaped
    square, (cube, mixed) = np.zeros((size, size, *d.shape)), np.zeros((2, 2, 2, 2, *d.shape))
    square[0, 0], square[1, 1] = d, (3 * c - 1) / 4
    cube[0, 0, 1] = cube[0, 1, 0] = cube[1, 0, 0] = (3 * e - d) / 2
    cube[1, 1, 1] = (15 * f - 9 * c + 2) / 8
    mixed[0, 0, 1] = mixed[0, 1, 0] = -(3 * e + d) / 4
    mixed[1, 0, 0], mixed[1, 1, 1] = -3 * (e - d) / 4, -(15 * f + 3 * c - 2) / 16
    if isinstance(family, ShapedFamily) and family._shaped:
        square[2, 2], square[1, 2] = family.shape_information(1)
        square[2, 1] = square[1, 2]
    return Expectations(square, cube, mixed)


class _Change:
    """What a right limit at z adds to each expectation, for a family of one shape."""

    def __init__(self, family: Family) -> None:
        sizes = np.sqrt(family.distance_isf(2 * special.expit(-_KNOTS), 1)).ravel()
        x = np.unique(np.append(0, sizes[np.isfinite(sizes)]))[:, None]
        half = np.diff(x, axis=0) / 2
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        nodes = x[:-1] + half * (1 + points)
        mass = np.exp(family.log_density(nodes**2, 1)) * half * weights
        panels = (_products(observed_terms(family, nodes)) * mass).sum(axis=2)
        beyond = np.zeros((len(panels), *x.shape))
        beyond[:, :-1, 0] = np.cumsum(panels[:, ::-1], axis=1)[:, ::-1]

        def censored(z: Array) -> Array:
            tail = tails.upper_tail(family, z)
            return np.exp(tail.log_sf) * _products(beyond_terms(family, z, tail))

        # No integral may cross 0, where the density may have a cusp. A limit below 0 leaves only
        # the lower tail observed, and the integral over that is the mirror image of `beyond`.
        below = censored(-x) + _parities(family) * beyond - uncensored(family).flat()
        above = censored(x) - beyond
        above[:, -1] = 0
        self._unit = float(np.sqrt(family.distance_isf(0.5, 1)).item())
        knots = np.arcsinh(x[:, 0] / self._unit)
        left = CubicSpline(-knots[::-1], below[:, ::-1, 0].T)
        right = CubicSpline(knots, above[:, :, 0].T)
        self._spline = PPoly(np.hstack([left.c, right.c]), np.append(left.x, right.x[1:]))
        self._end = knots[-1]

    def __call__(self, z: Array) -> Array:
        """Return (k, B, n) changes for (B, n) limits."""
        places = np.clip(np.arcsinh(z / self._unit), -self._end, self._end)
        return np.moveaxis(self._spline(places), -1, 0)


@lru_cache(maxsize=16)
def _change(family: Family, state: str) -> _Change:
    """Return a family's spline; `state` keys the cache on the attributes that == ignores."""
    return _Change(family)


def expectations(
    family: Family,
    limits: dict[int, list[tuple[Array, Array]]],
    shape: tuple[int, ...],
) -> Expectations:
    """Average over each row's error and its limits.

    `limits[1]` lists standardised right limits with their probabilities, and `limits[-1]` lists
    negated left ones. All broadcast to `shape`, which is (B, n).
    """
    complete = uncensored(family).flat()
    total = np.broadcast_to(complete, (len(complete), *shape)).copy()
    shapes = complete.shape[1]  # more than one if each member has its own estimated shape
    for k in range(shapes if limits else 0):
        members = slice(k, k + 1) if shapes > 1 else slice(None)
        own = family._members(np.array([k]))
        if not np.isfinite(complete[:, k]).all():
            continue
        state = str(np.ravel(own.eta).tolist() if isinstance(own, ShapedFamily) else "")
        change = _change(own, state + str(own.__getstate__()))
        for side, outcomes in limits.items():
            added = sum(
                change(z[members]) * np.broadcast_to(chance, shape)[members]
                for z, chance in outcomes
            )
            total[:, members] += added if side > 0 else added * _parities(family)
    return Expectations.of_flat(total)
