"""Correlations that fall with the distance between two places."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from .._errors import check_choice
from .._stacks import identity
from .._typing import Array, Index
from .correlation.base import (
    NUGGET,
    Coefficient,
    Column,
    Correlation,
    Limits,
    checked_nugget,
    ranges,
)
from .jet import Jet, direct
from .scales import Matrix

#: The spherical's second derivative jumps at h = 1, and the equations of bias reduction can jump
#: over their root with it. So it falls to 0 over an interval of this length. Of 40 fits on a
#: lattice, 11 fail with no interval, and none with a quarter of this or four times it.
_RAMP = 0.004
#: A failed fit is blamed on a range that grows without limit if it is over this many times the
#: greatest distance. On 27 failed fits, 2 or 100 gives the same explanations.
_RUNAWAY = 10
#: If a range grows without limit, a nugget below this shows that sigma2 grows with it. On 27 failed
#: fits, 0.005 or 0.2 gives the same explanations.
_SMALL_NUGGET = 0.05
#: Other maxima are also sought at each of these nuggets. Of 120 small fits, 3 miss the maximum
#: without them, and three nuggets find no more.
_RIVAL_NUGGETS = (0.01, 0.7)
#: The number of ranges that are tried at each of the `_RIVAL_NUGGETS`. Of 120 small fits, 3 miss
#: the maximum with three ranges, and 14 ranges find no more.
_RANGES_PER_NUGGET = 7


def _exponential(h: Array) -> Iterator[Array]:
    yield (value := np.exp(-h))
    yield -value
    yield value


def _gaussian(h: Array) -> Iterator[Array]:
    yield (value := np.exp(-h * h))
    yield -2 * h * value
    yield (4 * h * h - 2) * value


def _spherical(h: Array) -> Iterator[Array]:
    capped = np.minimum(h, 1)
    yield (1 - capped) ** 2 * (1 + capped / 2)
    yield 1.5 * (capped * capped - 1)
    yield 3 * capped * np.clip(0.5 + (1 - h) / _RAMP, 0, 1)


class _Kind(NamedTuple):
    """A correlation as a function of h, the distance over the range.

    `function` yields the correlation and then its two derivatives. The correlation is about 0.4
    at h = `near`, and about 1e-6 at h = `far`. The search for other maxima tries ranges that
    differ by the factor `step`.
    """

    function: Callable[[Array], Iterator[Array]]
    near: float
    far: float
    step: float


#: The kinds of correlation. On 180 small fits, steps twice as fine find no more maxima, and steps
#: twice as coarse miss one.
_KINDS = {
    "exponential": _Kind(_exponential, 1.0, 14.0, 2.0),
    "gaussian": _Kind(_gaussian, 1.0, 3.7, 1.5),
    "spherical": _Kind(_spherical, 0.43, 0.999, 1.07),
}


@dataclass
class _SpatialMatrix(Matrix):
    """The correlations at (B, q, q, n) `distances`; `pairs` is 1 for two related rows."""

    at: Index
    kind: str
    distances: Array
    pairs: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        reach = theta[:, self.at[0], None, None, None]
        h = self.distances / reach
        derivatives = _KINDS[self.kind].function(h)
        own, share = next(derivatives), self.pairs
        if len(self.at) > 1:
            share = share * (1 - theta[:, self.at[1], None, None, None])
        value = own * share
        np.einsum("biin->bin", value)[...] += 1
        if not order:
            return Jet.constant(value)
        rate, (slope, bend) = h / reach, derivatives
        first, second = [-slope * rate * share], {}
        if order > 1:
            second[0, 0] = (bend * h + 2 * slope) * (rate / reach) * share
        if len(self.at) > 1:
            first.append(-own * self.pairs)
            second[0, 1] = slope * rate * self.pairs
        return direct(self.at, value, first, second)


class Spatial(Correlation):
    """A correlation that falls with the Euclidean distance d between two rows.

    With h = d/``range``, it is exp(-h), exp(-h²), or 1 - 1.5h + 0.5h³ up to h = 1, as in
    nlme's ``corExp``, ``corGaus`` and ``corSpher``.

    Parameters
    ----------
    coords : str, list of str or array_like
        The column or columns of coordinates, all in one unit of length; or an (N,) or
        (N, d) array of them.
    kind : {"exponential", "gaussian", "spherical"}, default "exponential"
    nugget : bool, default False
        Whether a share of σ², the parameter ``nugget``, belongs to each row alone. The
        correlation between two rows is then multiplied by 1 - ``nugget``.
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.

    Examples
    --------
    >>> plots = sme.Spatial(["latitude", "longitude"], "gaussian", nugget=True)
    >>> model = sme.EllipticalModel.from_formula(
    ...     "Q('yield') ~ variety", sme.datasets.load("wheat2"), correlation=plots)
    >>> model.exog_names[-3:]
    ['sigma2', 'range', 'nugget']
    """

    spatial = True

    def __init__(
        self, coords: Any, kind: str = "exponential", nugget: bool = False, by: Any = None
    ) -> None:
        check_choice("Spatial's kind", kind, _KINDS)
        if coords is None or not np.size(coords):
            raise ValueError("Spatial needs coordinates: a column, or a list of columns.")
        super().__init__(by=by)
        self.coords, self.kind, self.nugget = coords, kind, checked_nugget("Spatial", nugget)

    def _arguments(self) -> list[str]:
        named = [name for name in self._axes() if isinstance(name, str) and name[:1] != "("]
        coords = repr(named if len(named) > 1 else named[0]) if named else "..."
        return [coords, repr(self.kind), *["nugget=True"] * self.nugget]

    def _axes(self) -> list[Any]:
        """Return the name or the values of each coordinate."""
        coords = self.coords
        if isinstance(coords, list | tuple) and all(isinstance(name, str) for name in coords):
            return list(coords)
        if np.ndim(coords) != 2:
            return [coords]
        return (
            [coords[k] for k in coords] if hasattr(coords, "iloc") else list(np.transpose(coords))
        )

    def attached(self, column: Column) -> Self:
        correlation = super().attached(column)
        correlation.coords = [column(f"coords {k + 1}", x) for k, x in enumerate(self._axes())]
        return correlation

    @property
    def columns(self) -> list[str]:
        return self.coords

    @property
    def allows_ties(self) -> bool:
        return self.nugget

    def nearest(self, times: Array, groups: Array) -> tuple[Array, Array, Array]:
        # A further coordinate sets the groups farther apart than any two places.
        apart = 2 * float(np.linalg.norm(np.ptp(times, axis=0))) or 1.0
        points = np.column_stack([times, groups * apart])
        distances, found = KDTree(points).query(points, 2)
        rows = np.arange(len(points))
        others = np.where(found[:, 1] == rows, found[:, 0], found[:, 1])
        related = groups == groups[others]
        return rows[related], others[related], distances[related, 1]

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        """Return the least, the typical and the greatest distance between places."""
        distinct = np.unique(np.column_stack([groups, times]), axis=0)
        gaps = self.nearest(distinct[:, 1:], distinct[:, 0])[2]
        if not len(gaps):
            raise ValueError("A spatial correlation needs rows at different places in a group.")
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        spans = np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts)
        return [
            float(x) for x in (gaps.min(), np.median(gaps), np.linalg.norm(spans, axis=1).max())
        ]

    def limits(self, gaps: Array, largest: int) -> Limits:
        # These are not used: `coefficients` bounds the range from the survey.
        return NUGGET.limits

    def coefficients(self, survey: list[Any], limits: Limits) -> list[Coefficient]:
        (least, typical, _), kind = survey, _KINDS[self.kind]
        # Below this bound no rows are correlated, and the range has no information.
        reach = Coefficient(
            "range", "positive", Limits(least / kind.far, np.inf, typical / kind.near)
        )
        return [reach, NUGGET][: 1 + self.nugget]

    def further_starts(self, survey: list[Any]) -> list[Array]:
        kind = _KINDS[self.kind]
        line = ranges(survey, kind.far, kind.step)
        if not self.nugget:
            return [line]
        # A short range with no nugget and a long one with a large nugget can fit about equally
        # well, so each may be a maximum.
        few = np.geomspace(line[0], line[-1], _RANGES_PER_NUGGET)
        return [line, *(np.hstack([few, np.full(few.shape, share)]) for share in _RIVAL_NUGGETS)]

    def trouble(self, values: Array, survey: list[Any]) -> str | None:
        _, typical, extent = survey
        if values[0] > _RUNAWAY * extent and self.nugget and values[1] > _SMALL_NUGGET:
            return (
                "the range grows without limit, so all rows of a group are equally correlated, "
                "however far apart. Add a random intercept, or use Exchangeable."
            )
        if values[0] > _RUNAWAY * extent:
            return (
                "the range grows without limit, and sigma2 with it, so the data show a trend "
                "rather than a correlation that dies away. Add the coordinates to the mean, or "
                "hold the range with fixed={'range': value}."
            )
        if self.nugget and values[0] * _KINDS[self.kind].near < typical:
            return (
                "the range is so short that only the nearest rows are correlated, and then it "
                "cannot be told from the nugget. Leave out the nugget, or the correlation."
            )
        return None

    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        distances = np.linalg.norm(times[:, None] - times[None], axis=-1)
        pairs = together * (1 - identity(len(together)))
        return _SpatialMatrix(at, self.kind, distances[None], pairs)
