"""First-order autoregression, in steps or in continuous time, with or without a nugget."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._stacks import identity
from ..._typing import Array, Index
from ..jet import Jet, chain
from ..row_functions import Parameter, RowFunction
from ..scales import Matrix
from .base import (
    NUGGET,
    START_CORRELATION,
    Coefficient,
    Correlation,
    Limits,
    checked_nugget,
    ranges,
)

#: The shortest typical gap in time that CAR1 takes. rho is the correlation at a distance of 1, so a
#: correlation of 0.1 at this gap is already a rho of 1e-100.
_SHORTEST_GAP = 0.01
#: The longest typical gap in time that CAR1 takes. At this gap rho is within about 1e-10 of 1,
#: which leaves it only six digits.
_LONGEST_GAP = 1e10
#: CAR1's rho is bounded below where the nearest rows have this correlation, which is as good as
#: none. On 60 small fits, even 1e-3 lowers no log-likelihood by as much as 0.001.
_UNCORRELATED = 1e-6
#: CAR1's rho is never below this, since its square would soon underflow.
_LEAST_RHO = 1e-140
#: The `far` and `step` of the `ranges` at which AR1 with a nugget seeks other maxima. On 60 small
#: fits, neither a step of 1.5 nor one of 4 changes a maximum.
_AR1_GRID = (4.0, 2.0)
#: The `far` and `step` of the `ranges` at which CAR1 seeks other maxima. Of 60 small fits, (4, 2)
#: misses 3 maxima, and a step of 1.2 finds no more.
_CAR1_GRID = (8.0, 1.5)
#: Other maxima are sought at each of these nuggets. Of 120 small fits, 25 miss the maximum with
#: none and 3 with 0.5 alone. Five nuggets find no more, in a third more evaluations.
_RIVAL_NUGGETS = (0.01, 0.5, 0.93)
#: A failed fit with a nugget is blamed on a lack of correlation if that of the nearest rows is at
#: most this. Such failures are rare. In the one trial case, 0.001 or 0.1 gives the same
#: explanation.
_NEGLIGIBLE = 0.01


def _powers(rho: Jet, lags: Array, related: Array, order: int) -> Jet:
    """Return rho**lags where `related` is 1, and 0 elsewhere."""

    def term(factor: Array, drop: int) -> Array:
        return factor * rho.value ** np.where(factor == 0, 0, lags - drop)

    value = term(related, 0)
    if not order:
        return Jet.constant(value)
    factor = related * lags
    return chain([rho], value, [term(factor, 1)], {(0, 0): term(factor * (lags - 1), 2)})


@dataclass
class _Powers(Matrix):
    position: int
    lags: Array
    together: Array

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        rho = Parameter(self.position).jet(theta, order).view(lambda x: x[..., None])
        return _powers(rho, self.lags, self.together, order)


@dataclass
class _Steps(RowFunction):
    position: int
    gaps: Array

    def jet(self, theta: Array, order: int, mean: Jet | None = None) -> Jet:
        return _powers(Parameter(self.position).jet(theta, order), self.gaps, self.gaps > 0, order)


@dataclass
class _WithNugget(Matrix):
    """A correlation matrix whose entries off the diagonal are multiplied by 1 - nugget."""

    position: int
    process: Matrix

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        process = self.process.jet(theta, order, mean)
        diagonal = identity(process.value.shape[1])
        nugget = Parameter(self.position).jet(theta, order).view(lambda x: x[..., None])
        return process * (Jet.constant(np.ones(diagonal.shape)) + nugget.times(diagonal - 1))


class AR1(Correlation):
    """First-order autoregression: rows k steps apart have correlation ``rho**k``.

    Parameters
    ----------
    time : str or array_like, optional
        Whole-number times, which may have gaps, or an ordered categorical. By default, the
        order of the rows within each group, counted before incomplete rows are dropped.
    nugget : bool, default False
        Whether a share of σ², the parameter ``nugget``, belongs to each row alone, as an error
        of measurement does. The correlation between two rows is then multiplied by
        1 - ``nugget``, and rows may share a time.
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "Reaction ~ Days", sme.datasets.load("sleepstudy"),
    ...     groups="Subject", correlation=sme.AR1("Days"))
    >>> round(float(model.fit().params["rho"]), 2)
    0.79
    """

    whole = True
    markov = True
    #: The default serves results that were saved before the argument existed.
    nugget = False

    def __init__(self, time: Any = None, nugget: bool = False, by: Any = None) -> None:
        super().__init__(time, by)
        self.nugget = checked_nugget(type(self).__name__, nugget)

    def _arguments(self) -> list[str]:
        return [*super()._arguments(), *["nugget=True"] * self.nugget]

    @property
    def allows_ties(self) -> bool:
        return self.nugget

    def neighbours(self, at: Index, gaps: Array) -> RowFunction:
        """Return each row's correlation with the one before it, (m, n) `gaps` earlier.

        A gap of 0 marks a row that has none before it, and gives 0.
        """
        return _Steps(at[0], gaps[None].astype(float))

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        """Return the least and the typical gap, and the longest span of a group."""
        gaps, starts = self.nearest(times, groups)[2], np.flatnonzero(np.diff(groups, prepend=-1))
        if not gaps.any():
            raise ValueError(
                f"{self!r} needs rows at different times in a group. For rows that are all "
                "equally correlated, use Exchangeable()."
            )
        longest = (np.maximum.reduceat(times, starts) - times[starts]).max()
        return [float(gaps[gaps > 0].min()), float(np.median(gaps[gaps > 0])), float(longest)]

    def limits(self, gaps: Array, largest: int) -> Limits:
        return Limits(-1.0, 1.0, START_CORRELATION ** (1 / float(np.median(gaps[gaps > 0]))))

    def coefficients(self, survey: list[Any], limits: Limits) -> list[Coefficient]:
        return [Coefficient("rho", self.kind, limits), NUGGET][: 1 + self.nugget]

    def _rival_rhos(self, survey: list[Any]) -> Array:
        """Return a column of values of rho that spans the correlations the data could show."""
        positive = np.exp(-1 / ranges(survey, *_AR1_GRID))
        return np.vstack([-positive[::-1], positive])

    def further_starts(self, survey: list[Any]) -> list[Array]:
        if not self.nugget:
            return []
        # A weak correlation with no nugget and a strong one with a large nugget can fit about
        # equally well, so each may be a maximum.
        line = self._rival_rhos(survey)
        return [np.hstack([line, np.full(line.shape, share)]) for share in _RIVAL_NUGGETS]

    def trouble(self, values: Array, survey: list[Any]) -> str | None:
        if not self.nugget or (1 - values[1]) * abs(values[0]) ** survey[0] > _NEGLIGIBLE:
            return None
        return (
            "the data show no correlation between nearby rows, and then rho cannot be told from "
            "the nugget. Leave out the correlation."
        )

    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        lags = np.abs(times[:, None] - times[None]) * together
        process = _Powers(at[0], lags[None].astype(float), together[None].astype(float))
        return _WithNugget(at[1], process) if self.nugget else process


class CAR1(AR1):
    """Autoregression in continuous time: the correlation is ``rho**abs(s - t)``.

    Parameters
    ----------
    time : str or array_like, optional
        Any real times. rho, between 0 and 1, is the correlation at a distance of 1.
    nugget : bool, default False
        Whether a share of σ², the parameter ``nugget``, belongs to each row alone, as an error
        of measurement does. The correlation between two rows is then multiplied by
        1 - ``nugget``, and rows may share a time.
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "distance ~ age*Sex", sme.datasets.load("orthodont"),
    ...     groups="Subject", correlation=sme.CAR1("age"))
    >>> round(float(model.fit().params["rho"]), 2)
    0.78
    """

    whole = False
    kind = "proportion"

    def limits(self, gaps: Array, largest: int) -> Limits:
        gaps = gaps[gaps > 0]
        typical = float(np.median(gaps))
        if not _SHORTEST_GAP <= typical <= _LONGEST_GAP:
            raise ValueError(
                f"CAR1: successive times are about {typical:.3g} apart, so rho, the "
                "correlation at a distance of 1, is too close to 0 or 1 to be "
                "represented. Express the time in a unit nearer to that gap."
            )
        # At rho = 0 the derivative is 0 or infinite, so stop where no row is correlated.
        lower = max(_UNCORRELATED ** (1 / float(gaps.min())), _LEAST_RHO)
        return Limits(lower, 1.0, START_CORRELATION ** (1 / typical))

    def _rival_rhos(self, survey: list[Any]) -> Array:
        return np.maximum(np.exp(-1 / ranges(survey, *_CAR1_GRID)), _LEAST_RHO)

    def further_starts(self, survey: list[Any]) -> list[Array]:
        if self.nugget:
            return super().further_starts(survey)
        # With uneven gaps, the nearest rows alone decide whether rho = 0 is a local maximum, and
        # the others may favour a higher one further on.
        return [self._rival_rhos(survey)] if survey and survey[0] != survey[1] else []
