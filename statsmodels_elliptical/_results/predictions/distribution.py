"""Quantiles and survival probabilities of a new response, with confidence intervals.

A quantile is μ + cσ, and a survival probability is a function of z = (t - μ)/σ. The intervals
are those of these two quantities, by the result's own method of inference, carried over to the
response's units or to a probability.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._engine.algebra import inner
from ..._errors import check_probability
from ..._families import Family, Normal, ShapedFamily
from ..._inference.method import Method
from ..._inference.quantities import Smooth, Values
from ..._laws.marginal import Coordinate, Marginal
from ..._structures.jet import Jet, positions
from ..._structures.row_functions import RowFunction
from ..._structures.scales import Matrix
from ..._typing import Array
from .interpolation import many_limits
from .released import remade
from .rows import Rows

#: The relative step of central differences. Their truncation and rounding errors are then both
#: about 1e-10.
_STEP = 1e-5
#: Two computations of one scale agree if they differ by less than this share, which is rounding.
_SAME = 1e-10
#: The step of differences in the random effects' share of the scale, which runs from 0 to 1.
_SHARE_STEP = 1e-4


class _Moments(NamedTuple):
    """The location and the scale of some responses, and the part of that scale that rows share."""

    mean: Values
    scale: Values
    shared: Values


def _points(keyword: str, values: Any) -> Array:
    """Return a number or a sequence of numbers as a vector."""
    points = np.atleast_1d(values)
    if (
        points.dtype.kind not in "fiu"
        or points.ndim > 1
        or not points.size
        or np.isnan(points).any()
    ):
        raise ValueError(f"{keyword} must be a number or a list of numbers, not {values!r}.")
    return points.astype(float)


def _modelled_times(rows: Rows, t: Any) -> Array:
    if t is None:
        raise ValueError("A survival probability needs t=, the time or value to be exceeded.")
    times = _points("t", t)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(times, 0)) if rows.prepared.response.logged else times


def _require_population(rows: Rows) -> None:
    if rows.effects is not None:
        raise ValueError(
            "Survival probabilities, and intervals for quantiles, are for a new group. Use "
            "level='population', or predict(which='quantile', level='group')."
        )


def _by_row(rows: Rows, values: Array) -> Array:
    """Turn (points, outcomes, N) values into (rows, points, outcomes); incomplete rows get NaN."""
    whole = np.full((len(rows.index), *values.shape[:2]), np.nan)
    whole[rows.kept] = np.moveaxis(values, -1, 0)
    return whole


def _label(rows: Rows, points: Any, values: Array) -> Any:
    """Label (points, outcomes, N) values, with a column for each of several points."""
    if np.ndim(points) == 0:
        return rows.label(values[0])
    levels = [list(points), rows.prepared.response.outcomes]
    columns = pd.MultiIndex.from_product(levels) if values.shape[1] > 1 else pd.Index(levels[0])
    table = _by_row(rows, values).reshape(len(rows.index), len(columns))
    return pd.DataFrame(table, rows.index, columns)


def survival_probabilities(rows: Rows, t: Any) -> Any:
    """Return the probability that each row's response exceeds t; a column for each of several."""
    _require_population(rows)
    times = _modelled_times(rows, t)[:, None, None]
    with np.errstate(all="ignore"):
        z = (times - rows.location()[0]) / np.sqrt(sum(rows.scales))
    return _label(rows, t, rows.marginal().survival(z))


def _dense(jet: Jet, shape: tuple[int, ...]) -> Values:
    """Return a jet of one value for each member of a batch, with its whole gradient."""
    gradient = np.zeros(shape)
    gradient[:, positions(jet.slope.at)] = jet.slope.values.reshape(jet.slope.values.shape[:2])
    return Values(np.broadcast_to(jet.value.ravel(), shape[0]), gradient)


def _exact_moments(
    mean: RowFunction, scale: Matrix, added: Array, theta: Array, which: Array
) -> _Moments:
    """Evaluate a regression of one response, to whose scale random effects add `added` @ θ."""
    location = mean.spread(which[:, None]).jet(theta, 1)
    own = _dense(scale.spread(which[:, None]).jet(theta, 1, location), theta.shape)
    random = Values(inner(added[which], theta), added[which])
    whole = Values(own.value + random.value, own.gradient + random.gradient)
    return _Moments(_dense(location, theta.shape), whole, random)


def _differenced_moments(rows: Rows, steps: Array, theta: Array, which: Array) -> _Moments:
    """Evaluate any model, with gradients by differences of (p,) steps."""
    prepared, table = rows.prepared, rows.table
    means = prepared.equations.means(table)

    def at(point: Array) -> Array:
        locations = [np.broadcast_to(f.jet(point, 0).value[0, 0], len(table)) for f in means]
        own, random = (
            prepared.equations.row_scales(table, point),
            prepared.equations.random_scales(table, point),
        )
        shared = random + prepared.equations.normal_scales(table, point)
        return np.array(np.broadcast_arrays(locations, own + random, shared)).reshape(3, -1)

    values, gradients = np.empty((3, len(theta))), np.zeros((3, *theta.shape))
    points, owner = np.unique(theta, axis=0, return_inverse=True)
    for k, point in enumerate(points[:, None]):
        mine = np.flatnonzero(owner.ravel() == k)
        values[:, mine] = at(point)[:, which[mine]]
        for j in np.flatnonzero(steps):
            move = steps[j] * np.eye(1, len(steps), int(j))
            change = at(point + move) - at(point - move)
            gradients[:, mine, j] = change[:, which[mine]] / (2 * steps[j])
    return _Moments(*map(Values, values, gradients))


def _moments(rows: Rows, errors: Array) -> Callable[[Array, Array], _Moments]:
    """Return a function that gives the location and the scale of responses, each at its own θ.

    It takes (M, p) θ and the (M,) numbers of the responses, which run along the rows of one
    outcome after another. `errors` holds the standard errors of θ.
    """
    prepared, table = rows.prepared, rows.table
    structures = prepared.equations.row_structures(table)
    if structures is not None and not rows.normal_scales.any():
        added = np.zeros((len(table), len(errors)))
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(np.array(rows.prepared.roles) == "random"):
                added[:, j] = prepared.equations.random_scales(
                    table, np.eye(1, len(errors), int(j))
                )
        # The random effects add a scale that is linear in θ, unless they are inside a curve.
        if np.allclose(added @ rows.theta[0], rows.scales[1][0], _SAME, 0):
            return partial(_exact_moments, *structures, added)
    return partial(_differenced_moments, rows, _STEP * np.nan_to_num(errors))


def _with_shape(
    family: Family, theta: Array, function: Callable[[Family, Array], Array]
) -> tuple[Array, Array]:
    """Evaluate a function of the family at each θ's shape; also return its slope in η.

    The function is given a family of one shape, and the members that have it.
    """
    everyone = np.arange(len(theta))
    if not isinstance(family, ShapedFamily) or not family.estimates_shape:
        return function(family, everyone), np.zeros(len(theta))
    values, slopes = np.empty((2, len(theta)))
    for eta in np.unique(theta[:, -1]):
        mine, lowest = everyone[theta[:, -1] == eta], max(eta - _STEP, family.eta_bounds[0])
        down, values[mine], up = (
            function(family.fitted(float(at)), mine) for at in (lowest, eta, eta + _STEP)
        )
        slopes[mine] = (up - down) / (eta + _STEP - lowest)
    return values, slopes


class DistributionPrediction(ABC):
    """Predicted quantiles or survival probabilities, with their confidence intervals.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The estimates and their standard errors, with a column for each of several `q` or `t`.

    Examples
    --------
    >>> motors = sme.datasets.load("motors")
    >>> res = sme.LogSymmetricModel.from_formula("Surv(time, cens) ~ temp", motors).fit()
    >>> res.get_prediction({"temp": [170]}, t=3000).summary_frame().round(2)
       survival  survival_se  survival_ci_lower  survival_ci_upper
    0      0.82         0.06               0.68               0.91
    """

    _name: str
    _keyword: str
    #: 1 if what is reported rises with the quantity, and -1 if it falls.
    _direction: int
    #: Makes this prediction again from its results, which is how it is pickled.
    _call: Callable[[], Any] | None = None

    def __init__(
        self, rows: Rows, method: Method, given: Any, points: Array, exact: bool | None
    ) -> None:
        _require_population(rows)
        self._rows, self._method, self._given, self._exact = rows, method, given, exact
        spread = method.spread
        self._moments = _moments(rows, np.sqrt(np.abs(np.diag(spread.working[0]))))
        # The quantities run over the points, then the outcomes, then the rows.
        self._shape = len(points), len(rows.prepared.response.outcomes), len(rows.table)
        responses = self._shape[1] * self._shape[2]
        self._points, self._responses = (
            points.repeat(responses),
            np.tile(np.arange(responses), len(points)),
        )
        self._sizes = np.tile(rows.dimensions, len(points) * self._shape[1])
        # Only finite points are open to inference: survival to time 0, a log of -inf, is certain.
        self._open = np.flatnonzero(np.isfinite(self._points))
        uses = np.broadcast_to(~spread.pinned[0], (len(self._open), spread.pinned.shape[1]))
        self._quantities = Smooth(self._at_open, uses)
        centre, error = self._points.copy(), np.zeros(len(self._points))
        if len(self._open):
            centre[self._open], error[self._open] = (
                each[0] for each in method.estimates(self._quantities)
            )
        self._estimates = self._reported(centre).reshape(self._shape)
        self._errors = np.where(error == 0, 0, error * self._slope(centre)).reshape(self._shape)
        self.predicted = self.predicted_mean = _label(rows, given, self._estimates)
        self.se = self.se_mean = _label(rows, given, self._errors)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._call is None:
            return type(self), (self._rows, self._method, self._given)
        return self._call, ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows = state["_rows"]
        again = type(self)(rows, remade(state["_method"], rows.prepared), state["_given"])  # type: ignore[call-arg]
        vars(self).update(vars(again))

    def _at_open(self, theta: Array, which: Array) -> Values:
        """Evaluate the quantities whose points are finite. Old pickles name this method."""
        return self._at(theta, self._open[which])

    def _through_law(
        self,
        function: Callable[[Marginal, Array], Array],
        theta: Array,
        which: Array,
        found: _Moments,
    ) -> Values:
        """Evaluate a function of the responses' marginal law, with its gradient in θ.

        That law depends on θ through an estimated shape, and through the random effects' share of
        the scale. The function is given a law, and the members of the batch that have it.
        """
        law, sizes, (_, scale, shared) = self._rows.prepared.law, self._sizes[which], found

        def at(shares: Array) -> tuple[Array, Array]:
            def of_family(family: Family, members: Array) -> Array:
                marginal = replace(law, family=family).marginal(sizes[members], shares[members])
                return function(marginal, members)

            return _with_shape(law.family, theta, of_family)

        shares, gradient = np.clip(shared.value / scale.value, 0, 1), np.zeros(theta.shape)
        value, gradient[:, -1] = at(shares)
        if law.depends_on_shares:
            less, more = np.maximum(shares - _SHARE_STEP, 0), np.minimum(shares + _SHARE_STEP, 1)
            slope = (at(more)[0] - at(less)[0]) / (more - less) / scale.value
            gradient += slope[:, None] * (shared.gradient - shares[:, None] * scale.gradient)
        return Values(value, gradient)

    @abstractmethod
    def _at(self, theta: Array, which: Array) -> Values:
        """Evaluate the quantities that inference is made on."""

    @abstractmethod
    def _reported(self, values: Array) -> Array:
        """Carry values of the quantities over to what is reported."""

    @abstractmethod
    def _slope(self, values: Array) -> Array:
        """Return the absolute value of the derivative of `_reported`."""

    def _limits(self, alpha: float) -> list[Array]:
        check_probability("alpha", alpha)
        limits = np.array([self._points, self._points])
        if len(self._open):
            limits[:, self._open] = many_limits(
                self._method.for_rest,
                self._quantities,
                lambda some: self._method.limits(some, alpha)[0],
                self._exact,
            ).T
        return [self._reported(limit).reshape(self._shape) for limit in limits[:: self._direction]]

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return limits of shape (N, 2), with axes between for several points or responses."""
        if obs:
            raise ValueError(
                f"A {self._name} has a confidence interval only. For a prediction interval, call "
                f"get_prediction without {self._keyword}=."
            )
        limits = np.stack([_by_row(self._rows, limit) for limit in self._limits(alpha)], axis=-1)
        single = (1,) * (np.ndim(self._given) == 0) + (2,) * (self._shape[1] == 1)
        return limits.squeeze(single)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, standard errors and limits.

        With several values of `q` or `t`, each row is repeated for each, and a first column
        gives the value. With several responses, the columns stand under each one's name.
        """
        columns = [self._estimates, self._errors, *self._limits(alpha)]
        table = np.stack([_by_row(self._rows, each) for each in columns], axis=-1)
        names = pd.Index([self._name + end for end in ("", "_se", "_ci_lower", "_ci_upper")])
        if self._shape[1] > 1:
            names = pd.MultiIndex.from_product([self._rows.prepared.response.outcomes, names])
        index = self._rows.index.repeat(self._shape[0])
        frame = pd.DataFrame(table.reshape(len(index), len(names)), index, names)
        if np.ndim(self._given):
            frame.insert(0, self._keyword, np.tile(self._given, len(table)))
        return frame


class QuantilePrediction(DistributionPrediction):
    """Quantiles of the response, in its own units."""

    _name, _keyword, _direction = "quantile", "q", 1

    def __init__(self, rows: Rows, method: Method, q: Any, exact: bool | None = None) -> None:
        for probability in (points := _points("q", q)).tolist():
            check_probability("q", probability)
        super().__init__(rows, method, q, points, exact)

    def _at(self, theta: Array, which: Array) -> Values:
        def standard(law: Marginal, members: Array) -> Array:
            points, values = self._points[which[members]], np.empty(len(members))
            for q in np.unique(points):
                values[points == q] = law.quantile(q)[points == q]
            return values

        mean, scale, _ = found = self._moments(theta, self._responses[which])
        (c, slopes, _), sigma = (
            self._through_law(standard, theta, which, found),
            np.sqrt(scale.value),
        )
        gradient = mean.gradient + scale.gradient * (c / sigma / 2)[:, None]
        return Values(mean.value + c * sigma, gradient + sigma[:, None] * slopes)

    def _reported(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._rows.prepared.to_original(values)

    def _slope(self, values: Array) -> Array:
        return (
            self._reported(values) if self._rows.prepared.response.logged else np.ones(len(values))
        )


class SurvivalPrediction(DistributionPrediction):
    """Probabilities that the response exceeds a value.

    Inference is on z. Where the law of z moves with the parameters, as with an estimated shape,
    it is on the normal deviate of the same tail.
    """

    _name, _keyword, _direction = "survival", "t", -1

    def __init__(self, rows: Rows, method: Method, t: Any, exact: bool | None = None) -> None:
        super().__init__(rows, method, t, _modelled_times(rows, t), exact)

    @property
    def _law_depends_on_theta(self) -> bool:
        law = self._rows.prepared.law
        return law.family.estimates_shape or law.depends_on_shares

    def _at(self, theta: Array, which: Array) -> Values:
        mean, scale, _ = found = self._moments(theta, self._responses[which])
        sigma = np.sqrt(scale.value)
        z = (self._points[which] - mean.value) / sigma
        gradient = -(mean.gradient + scale.gradient * (z / sigma / 2)[:, None]) / sigma[:, None]
        if not self._law_depends_on_theta:
            return Values(z, gradient)
        step = _STEP * (1 + np.abs(z))

        def slope(law: Marginal, k: Array) -> Array:
            below, above = law.normal_scores(np.array([z - step, z + step])[:, k])
            return (above - below) / (2 * step[k])

        scores = self._through_law(lambda law, k: law.normal_scores(z[k]), theta, which, found)
        slopes = self._through_law(slope, theta, which, found).value
        return Values(scores.value, scores.gradient + gradient * slopes[:, None])

    def _reported(self, values: Array) -> Array:
        family = Normal() if self._law_depends_on_theta else self._rows.family
        return Coordinate(family, self._sizes).survival(values)

    def _slope(self, values: Array) -> Array:
        size = np.abs(np.where(np.isinf(values), 0, values))
        step = _STEP * (1 + size)
        return (self._reported(size - step) - self._reported(size + step)) / (2 * step)
