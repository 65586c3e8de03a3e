"""What a correlation structure must provide, and the nugget and starts that several share.

A structure first makes a *survey* of the rows: the few plain values that it must remember of their
times or places. Its parameters, their bounds and their starts follow from the survey, so a saved
model needs no data to restore them.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..._typing import Array, Index
from ..scales import Matrix

#: The most correlations that one structure may have: those among 60 times. Each needs its
#: own matrix for every group, so more would not fit in memory.
MOST_PARAMETERS = 1770
#: Given a keyword and its value, a name or an array, returns the name of its column.
Column: TypeAlias = Callable[[str, Any], str | None]
#: The search for other maxima ignores distances below the typical one to a neighbour, divided by
#: this. Of 240 small fits, dividing by 1 misses 12 maxima, and ignoring none takes 10% more work.
_BELOW_TYPICAL = 10
#: The ranges that are tried go up to this multiple of the greatest distance. Of 240 small fits, a
#: tenth of it misses 2 maxima, and twice it finds no more.
_BEYOND_GREATEST = 1.5
#: The most ranges that are tried, which bounds the time where places are clustered. None of 240
#: small fits reaches it, and half as many misses no maximum.
_MOST_RANGES = 90
#: The largest nugget. At 1 no rows are correlated and the other parameters have no information.
#: This leaves correlations of at most 1e-6, as the least range and CAR1's least rho do.
_MOST_NUGGET = 1 - 1e-6
#: An autoregression starts where rows a typical gap apart have this correlation. On 120 small fits,
#: half or twice it gives the same maxima, and changes the work by 1% at most.
START_CORRELATION = 0.3


class Limits(NamedTuple):
    """The bounds and the starting value of a correlation."""

    lower: float
    upper: float
    start: float


class Coefficient(NamedTuple):
    """One parameter of a structure; `kind` is the range that an interval for it keeps to."""

    name: str
    kind: str
    limits: Limits


#: The share of σ² that belongs to each row alone. On 60 small fits, a start of 0.05 or 0.5 gives
#: the same maxima.
NUGGET = Coefficient("nugget", "proportion", Limits(0.0, _MOST_NUGGET, 0.2))


def checked_nugget(owner: str, nugget: Any) -> bool:
    """Return the `nugget` argument of a correlation, or refuse one that is not True or False."""
    if not isinstance(nugget, bool | np.bool_):
        raise ValueError(
            f"{owner}'s nugget must be True or False, not {nugget!r}. To hold it at a "
            "value, pass nugget=True here and fixed={'nugget': value} to the model."
        )
    return bool(nugget)


class Correlation(ABC):
    """A correlation structure, as the `correlation` keyword takes it."""

    time: Any = None
    #: The column whose levels each have their own parameters, if there is one.
    by: Any = None
    #: Whether rows have a position: their time, or else their order in the group.
    ordered = True
    #: Whether the times are labels, with no distance between them.
    labelled = False
    #: Whether the times must be whole numbers.
    whole = False
    #: Whether a position is a place, with several coordinates, rather than a time.
    spatial = False
    #: Whether a row depends on the earlier ones through the latest alone; see `neighbours`.
    markov = False
    #: The range that an interval for its parameters keeps to.
    kind = "correlation"

    def __init__(self, time: Any = None, by: Any = None) -> None:
        if by is not None and not isinstance(by, str) and np.isscalar(by):
            raise ValueError(
                f"{type(self).__name__}'s by must name a column, as in by='arm', or have a value "
                f"for each row, and it is {by!r}."
            )
        self.time, self.by = time, by

    def _arguments(self) -> list[str]:
        return [repr(self.time)] if isinstance(self.time, str) else []

    def __repr__(self) -> str:
        arguments = self._arguments()
        if self.by is not None:
            named = isinstance(self.by, str) and self.by != "(by)"
            arguments = [*arguments, f"by={self.by!r}" if named else "by=..."]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _saved_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _from_saved_state(cls, state: dict[str, Any]) -> "Correlation":
        correlation = cls.__new__(cls)
        vars(correlation).update(state)
        return correlation

    def attached(self, column: Column) -> Self:
        """Return a copy that names its positions as columns of the data."""
        correlation = copy.copy(self)
        correlation.time, correlation.by = column("time", self.time), column("by", self.by)
        return correlation

    @property
    def columns(self) -> list[str]:
        """The columns that hold the positions, once it is `attached`."""
        return [] if self.time is None else [self.time]

    @property
    def allows_ties(self) -> bool:
        """Whether two rows of a group may have the same position."""
        return False

    def nearest(self, times: Array, groups: Array) -> tuple[Array, Array, Array]:
        """Return rows, their neighbours and the gaps between, for rows sorted by group and time."""
        rows = np.flatnonzero(np.diff(groups) == 0)
        return rows, rows + 1, np.diff(times)[rows]

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        """Return the plain values that must be remembered of rows sorted by group and time.

        By default they are the distinct times, if these are labels.
        """
        return labels

    def given(self, survey: list[Any]) -> "Correlation":
        """Return the structure, with whatever its matrices need to know from the survey."""
        return self

    def names(self, levels: list[Any]) -> list[str]:
        """Name the parameters, given the survey."""
        return ["rho"]

    def coefficients(self, survey: list[Any], limits: Limits) -> list[Coefficient]:
        """List the parameters, which by default are all alike."""
        return [Coefficient(name, self.kind, limits) for name in self.names(survey)]

    def further_starts(self, survey: list[Any]) -> list[Array]:
        """Return (C, k) grids for the first k parameters, along which to seek other maxima."""
        return []

    def _inequalities(self) -> list[Array]:
        """Return the weights of any sums of the parameters that may not exceed 1."""
        return []

    def _fewest_groups(self, survey: list[Any]) -> int:
        """Return how many groups a level of `by` needs for its likelihood to have a maximum."""
        return 1

    def trouble(self, values: Array, survey: list[Any]) -> str | None:
        """Explain why a fit failed, if the values at which it stopped show the cause."""
        return None

    def doubt(self, values: Array, survey: list[Any]) -> str | None:
        """Say why a fit that converged at these values cannot be reported, if it cannot."""
        return None

    @abstractmethod
    def limits(self, gaps: Array, largest: int) -> Limits:
        """Bound the parameters, given the gaps in time and the largest group's size."""

    @abstractmethod
    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        """Build the matrices from (q, n) times and a (q, q, n) mask of related rows."""


def ranges(survey: list[Any], far: float, step: float) -> Array:
    """Return a column of ranges, each about `step` times the last, at which to seek maxima.

    The `survey` holds the least, the typical and the greatest distance. A correlation is taken
    to vanish at `far` times the range, so the first range barely correlates the nearest rows.
    """
    least, typical, extent = survey
    shortest, longest = max(least, typical / _BELOW_TYPICAL) / far * step, _BEYOND_GREATEST * extent
    count = min(int(np.log(longest / shortest) / np.log(step)) + 2, _MOST_RANGES)
    return np.geomspace(shortest, longest, count)[:, None]
