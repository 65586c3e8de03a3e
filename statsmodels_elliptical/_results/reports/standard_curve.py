"""The fitted mean as a function of one predictor, and the inverse of that function."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from ..._errors import listing, suggestion
from ..._formula.data.table import Table
from ..._formula.syntax import shown
from ..._inference.quantities import Implicit, Quantities, Values
from ..._recipes.prepared import Prepared
from ..._structures.jet import positions
from ..._structures.row_functions import RowFunction
from ..._typing import Array
from ..inferences import Inferences
from ..predictions.rows import Rows

#: The points at which the curve is tabulated within the data. They only check that it is monotone
#: and bracket its roots, so a tenth as many, or ten times as many, give the same answers.
_POINTS_WITHIN_DATA = 120
#: The distances beyond each end of the data at which the curve is tabulated, as multiples of their
#: range. The last are so remote that even a slow curve is on its plateau.
_BEYOND = np.r_[np.geomspace(0.01, 1e3, 60), np.geomspace(1e4, 1e100, 33)]
#: Where a log-symmetric curve falls to 0 between two points of the table, so many points are added
#: between them, so that small readings can still be bracketed.
_POINTS_NEAR_ZERO = 1000
#: A change below this share of the curve's range within the data is rounding error.
_FLAT = 1e-10
#: The error of a root, as a share of its bracket.
_ROOT_ACCURACY = 1e-11
#: An infinite height within a bracket is replaced by this, whose square is still finite.
_HUGE = 1e150
#: At another θ, a root is sought between these distances on either side of the estimate's root.
#: They are shares of the predictor's range.
_BRACKETS = np.array([0.02, 0.2, 1, 4, 30])
#: The step of a numerical slope, as a share of the predictor's range.
_STEP = 1e-6
#: A dose whose standard error is below this share of the predictor's range depends on fixed
#: parameters alone, and gets no limits.
_FIXED = 1e-11


def roots(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find a root in each of many brackets; NaN where there is none.

    SciPy asks only about the brackets that are still open, and `function` takes all at once.
    """
    shares = np.zeros(low.shape)

    def of_open(share: Array, at: Array) -> Array:
        shares.flat[at] = share
        return function(low * (1 - shares) + high * shares).clip(-_HUGE, _HUGE).flat[at]

    everywhere, accuracy = np.arange(low.size), dict.fromkeys(["xatol", "frtol"], _ROOT_ACCURACY)
    found = elementwise.find_root(of_open, (0.0, 1.0), args=(everywhere,), tolerances=accuracy)
    crossed = found.success & np.isfinite(found.f_bracket).all(axis=0)
    shares = np.where(crossed, found.x, np.nan).reshape(low.shape)
    return low * (1 - shares) + high * shares


class Crossings(NamedTuple):
    """Values of the predictor as functions of θ, with the map back to the predictor's scale.

    The quantities of a dose are logarithms, so that no limit is negative. `span` is the range
    of the data on their scale.
    """

    quantities: Quantities
    back: Callable[[Array], Array]
    span: float

    def limits(self, results: Inferences, alpha: float) -> Array:
        """Return the (k, 2) limits by the result's inference; NaN for a place that is fixed."""
        errors = results._table(self.quantities, None, None)["se"].to_numpy()
        varied = np.flatnonzero(~(errors < _FIXED * self.span))
        table = results._table(self.quantities.take(varied), alpha, None)
        limits = np.full((len(errors), 2), np.nan)
        limits[varied] = table[["lower", "upper"]]
        return self.back(limits)


def _constants(prepared: Prepared) -> dict[str, Any]:
    """Return the predictors that have one value in all the rows, which `at` need not repeat."""
    values = {
        name: pd.unique(prepared.table.columns[name]) for name in prepared.inputs.mean_columns()
    }
    return {shown(name): each[0] for name, each in values.items() if len(each) == 1}


def _predictor(prepared: Prepared, x: str | None, at: Mapping[str, Any]) -> str:
    """Return the column that the curve runs along, and check that `at` gives the others."""
    if len(prepared.response.outcomes) > 1 or not prepared.inputs.predicts_new_rows:
        raise ValueError(
            "This needs a model with one response, whose mean is a formula in columns."
        )
    columns, used = (
        {shown(c): c for c in prepared.inputs.mean_columns()},
        map(shown, prepared.inputs.required),
    )
    for name in at.keys() - (known := set(used)):
        raise ValueError(f"at names {name!r}, which is not in the model. {suggestion(name, known)}")
    numeric = [k for k, c in columns.items() if prepared.table.columns[c].dtype.kind in "fiu"]
    if x is None:
        if len(free := [name for name in numeric if name not in at]) != 1:
            raise ValueError(
                "Name the dose or concentration with x=, and give the other predictors in at=. "
                f"The mean's numeric predictors are: {listing(numeric) or 'none'}."
            )
        x = free[0]
    if x not in numeric or x in at:
        raise ValueError(
            f"x must be a numeric predictor of the mean that is not in at, and {x!r} is not. "
            f"{suggestion(x, [name for name in numeric if name not in at])}"
        )
    return columns[x]


class StandardCurve:
    """The mean along the column `x`, with the other columns at the single values `at`.

    Attributes
    ----------
    grid, values : ndarray
        The curve, on the modelled scale, over the whole stretch around the data on which
        it is defined and monotone.
    sign : float
        1 if it rises, and -1 if it falls.
    """

    def __init__(
        self, prepared: Prepared, theta: Array, x: str | None, at: Mapping[str, Any]
    ) -> None:
        at = {**_constants(prepared), **at}
        self.prepared, self.theta, self.at = prepared, theta, at
        self.column = _predictor(prepared, x, at)
        self.name = shown(self.column)
        self.require(prepared.inputs.mean_columns(), "mean")
        groups = set(map(shown, prepared.grouping.factors)) - set(
            map(shown, prepared.inputs.mean_columns())
        )
        self.level = "group" if prepared.grouping.has_effects and groups & set(at) else "population"
        self._data = np.unique(prepared.table.numbers(self.column))
        self._tables: dict[int, Table] = {}
        self._tabulate()

    @property
    def logged(self) -> bool:
        """Whether `values` are the logarithms of the curve's heights."""
        return self.prepared.response.logged

    def heights(self, values: Array) -> Array:
        """Return the curve's heights, given its `values`."""
        return np.exp(values) if self.logged else values

    def _mean(self, table: Table) -> RowFunction:
        return self.prepared.equations.means(table)[0]

    def require(self, columns: list[str], part: str) -> None:
        """Refuse unless `at` gives all these columns."""
        absent = {shown(c): c for c in columns if c != self.column and shown(c) not in self.at}
        if absent:
            first = {k: np.asarray(self.prepared.table.columns[c][:1]) for k, c in absent.items()}
            example = {name: values.tolist()[0] for name, values in first.items()}
            raise ValueError(
                f"The {part} also depends on {listing(absent)}. Say which curve is meant, as in "
                f"at={ {**self.at, **example} }."
            )

    def rows(self, x: Array, theta: Array, scale: bool = False) -> Rows:
        """Return the model at these values of the predictor."""
        new = pd.DataFrame({self.name: x, **self.at})
        return Rows(self.prepared, theta, new, self.level, scale)

    def __call__(self, x: Array) -> Array:
        """Return the fitted curve on the modelled scale."""
        return self.rows(x, self.theta).location()[0][0]

    def _extension(self, x: Array, last: Array, direction: float) -> tuple[Array, bool]:
        """Follow a path outward from the `last` point and value, while the curve stays monotone.

        Return the (2, N) points and values, and whether they are the whole path.
        """
        try:
            values = self(x)
        except ValueError:  # a spline or a logarithm in a linear formula refuses to go there
            return np.empty((2, 0)), False
        if self.logged and np.isnan(values).any():  # a curve that falls to 0 passes every reading
            end = np.isnan(values).argmax()
            x = np.r_[
                x[:end], np.linspace(x[end - 1] if end else last[0], x[end], _POINTS_NEAR_ZERO)[1:]
            ]
            values = self(x)
        steps = np.diff(values, prepend=last[1]) * direction * self.sign
        kept = np.logical_and.accumulate(np.isfinite(values) & (steps >= -self._noise))
        return np.array([x[kept], values[kept]]), bool(kept.all())

    def _tabulate(self) -> None:
        low, high, positive = self._data[0], self._data[-1], self._data[self._data > 0]
        x = np.linspace(low, high, _POINTS_WITHIN_DATA)
        if low >= 0 and len(positive):
            x = np.union1d(x, np.geomspace(positive[0], high, _POINTS_WITHIN_DATA))
        if low == 0:
            x = np.union1d(x, positive[:1] / (1 + _BEYOND))
        values = self(x)
        self.sign, self._noise = np.sign(values[-1] - values[0]), _FLAT * np.ptp(values)
        if not self.sign or not (np.diff(values) * self.sign >= -self._noise).all():
            raise ValueError(
                f"The fitted mean is not monotone in {self.name!r} between {low:g} and {high:g}, "
                "so a response does not determine it. Fit the part that only rises or only falls."
            )
        curve, span = np.array([x, values]), high - low
        downward = [low / (1 + _BEYOND), np.zeros(1)] if low > 0 else []
        for path in [*downward, min(low, 0) - span * _BEYOND]:
            more, complete = self._extension(path, curve[:, 0], -1)
            curve = np.hstack([more[:, ::-1], curve])
            if not complete:
                break
        more, _ = self._extension(high + span * _BEYOND, curve[:, -1], 1)
        self.grid, self.values = np.hstack([curve, more])

    def stretches(self) -> list[Array]:
        """Split the grid: up to 0, from 0 to the data, within the data, and beyond them."""
        low, high = self._data[[0, -1]]
        grid, below = self.grid, self.grid[self.grid < low]
        within = grid[(low <= grid) & (grid <= high)]
        return [below[below <= 0], below[below > 0], within, grid[grid > high]]

    @cached_property
    def is_dose(self) -> bool:
        """Whether the curve is defined for doses of 0 and above, and not below."""
        return bool(0 <= self.grid[0] <= self._data[-1] / _BEYOND[-1])

    def plateaus(self) -> tuple[float, float]:
        """Return values of the predictor on the plateau of dose 0, and on the other.

        A curve that levels off only as the predictor falls without end, as one in a log dose
        does, has its first plateau there.
        """
        heights = self.heights(self.values)
        noise = _FLAT * np.ptp(heights[np.searchsorted(self.grid, self._data[[0, -1]])])
        flat = np.abs(heights[[0, -1]] - heights[[2, -3]]) <= noise
        remote = np.abs(self.grid[[0, -1]]) > np.ptp(self._data) * _BEYOND[-1] / 2
        starts_at_zero = self.is_dose or self.grid[0] < 0 <= self._data[0]
        if not (flat[1] and remote[1] and ((flat[0] and remote[0]) or starts_at_zero)):
            raise ValueError(
                f"The fitted mean does not run from one plateau to another in {self.name!r}, so it "
                "has no effective doses. For the dose that gives a chosen response, use "
                "inverse_predict(y, replicates=np.inf)."
            )
        return (self.grid[0] if self.is_dose or (flat[0] and remote[0]) else 0.0), self.grid[-1]

    def inverse(self, y: Array) -> Array:
        """Return where the fitted curve reaches these values; NaN if it never does."""
        heights = np.maximum.accumulate(self.sign * self.values)
        reached = (heights[0] <= self.sign * y) & (self.sign * y < heights[-1])
        result, above = np.full(len(y), np.nan), np.searchsorted(heights, self.sign * y, "right")
        if reached.any():
            low, high = (self.grid[above[reached] - k] for k in (1, 0))
            result[reached] = roots(lambda x: self(x) - y[reached], low, high)
        return result

    def _along(self, theta: Array, x: Array, order: int = 0) -> tuple[Array, Array]:
        """Return the (M, J) curve at each θ's own J values of x, on the response's own scale.

        At order 1 its (M, J, p) gradient is filled in too.
        """
        if x.size not in self._tables:
            self._tables[x.size] = self.rows(np.full(x.size, self._data[-1]), self.theta).table
            self._mean(self._tables[x.size])  # builds the designs that x has no part in
        table, inside = self._tables[x.size], np.clip(x, self.grid[0], self.grid[-1]).ravel()
        built = {key: kept for key, kept in table.built.items() if self.column not in key.columns}
        columns = table.columns | {self.column: np.nan_to_num(inside, nan=self._data[-1])}
        mean = self._mean(replace(table, columns=columns, built=built))
        jet = mean.spread(np.arange(x.size).reshape(x.shape)).jet(theta, order)
        values = np.where(np.isnan(x), np.nan, self.heights(jet.value[:, 0]))
        gradient = np.zeros((*x.shape, theta.shape[1]))
        if order:
            gradient[:, :, positions(jet.slope.at)] = jet.slope.values[:, :, 0].swapaxes(1, 2)
        return values, gradient * values[:, :, None] if self.logged else gradient

    def crossings(self, near: Array, levels: Array, shares: Array, anchors: Array) -> Crossings:
        """Return, as functions of θ, the k places at which the curve meets its targets.

        A target is a level plus (k, J) `shares` of the curve's own height at J `anchors`.
        The places lie `near` these values at the estimate.
        """
        logged = bool(self._data[0] >= 0 and (near > 0).all() and (self.is_dose or anchors[0] == 0))
        forth, back = (np.log, np.exp) if logged else (np.asarray, np.asarray)
        span = np.ptp(forth(self._data[self._data > 0] if logged else self._data)) or 1.0
        offsets = span * np.r_[-_BRACKETS[::-1], _BRACKETS]

        def function(theta: Array, which: Array) -> Values:
            heights, slopes = self._along(theta, np.tile(anchors, (len(theta), 1)), 1)
            target = (levels[which] + (shares[which] * heights).sum(axis=1))[:, None]
            ends = forth(near[which])[:, None] + offsets
            signs = np.sign(self._along(theta, back(ends))[0] - target)
            # Of the brackets that hold a root, take the one nearest to the estimate's root.
            remoteness = np.abs(np.arange(len(offsets) - 1) - (len(_BRACKETS) - 1))
            bracket = np.where(signs[:, 1:] * signs[:, :-1] <= 0, remoteness, np.inf).argmin(axis=1)
            low, high = (np.take_along_axis(ends, bracket[:, None] + k, axis=1) for k in (0, 1))
            place = roots(lambda u: self._along(theta, back(u))[0] - target, low, high)
            around = place + span * _STEP * np.array([-1, 0, 1])
            values, gradient = self._along(theta, back(around), 1)
            rise = (values[:, 2] - values[:, 0]) / (around[:, 2] - around[:, 0])
            shift = (shares[which][:, :, None] * slopes).sum(axis=1) - gradient[:, 1]
            return Values(place[:, 0], shift / rise[:, None])

        def equation(theta: Array, which: Array, places: Array) -> Values:
            x = np.column_stack([back(places), np.tile(anchors, (len(theta), 1))])
            heights, slopes = self._along(theta, x, 1)
            weights = np.column_stack([np.ones(len(theta)), -shares[which]])
            gaps = (weights * heights).sum(axis=1) - levels[which]
            return Values(gaps, (weights[:, :, None] * slopes).sum(axis=1))

        uses = np.tile(self.prepared.of_mean, (len(near), 1))
        return Crossings(Implicit(function, equation, uses), back, span)
