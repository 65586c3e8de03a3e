"""Fitted survival curves over the Kaplan-Meier curve."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import check_probability
from ..._formula.data.frames import as_frame
from ..._inference.quantities import Smooth, Values
from ..._progress import progress
from ..._typing import Array
from ..predictions.censored_rows import row_limits
from ..predictions.observed_survival import observed_survival
from ..predictions.prediction import predict
from ..predictions.predictive import Predictive
from ..user_columns import factor_columns, fitted_frame
from .canvas import COLOURS, POINTS, Style, colour, panels, plain_text, response_name, title_of
from .lettering import finish
from .scene import LEVELS, check_by, levels_of, predictors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The times along a curve.
_GRID = 150
#: A level's curve is the mean of its rows' curves, or of this many that represent them. For 5,000
#: rows of varied location and scale, that errs by 0.001 at most, and 100 rows err by 0.01.
_AVERAGED = 500
#: The step of a numerical derivative, in standard errors.
_STEP = 1e-4
#: Rounding error swamps the derivative of a probability that is this near to 0 or 1.
_CERTAIN = 1e-8


def _times(results: Predictive, lower: Array, upper: Array) -> Array:
    """Return a grid over the data, which starts from 0 for a lifetime."""
    values = np.r_[lower, upper]
    low, high = np.quantile(values[np.isfinite(values)], [0, 1])
    margin = 0.04 * (high - low)
    if not results._prepared.response.logged:
        return np.linspace(low - margin, high + margin, _GRID)
    # The curve can fall steeply near 0, which an even grid would cut across.
    early = np.geomspace(max(low, high * 1e-6) / 10, high, _GRID // 3)
    return np.unique(np.r_[early, np.linspace(0, high + margin, _GRID)[1:]])


def _representatives(results: Predictive, rows: pd.DataFrame) -> pd.DataFrame:
    """Return at most `_AVERAGED` rows that span the fitted locations and scales evenly.

    The rows are put in classes by their scale, sorted by location within each class, and taken at
    even intervals. The order of the data, which may be periodic, therefore plays no part.
    """
    if len(rows) <= _AVERAGED:
        return rows
    location, scale = (
        np.asarray(predict(results._prepared, results._estimate.theta, rows, which, "population"))
        for which in ("linear", "scale")
    )
    classes = np.searchsorted(np.sort(scale), scale) * math.isqrt(_AVERAGED) // len(rows)
    order = np.lexsort([scale, location, classes])
    return rows.iloc[order[((np.arange(_AVERAGED) + 0.5) * len(rows) / _AVERAGED).astype(int)]]


def _mean_curve(results: Predictive, theta: Array, rows: pd.DataFrame, times: Array) -> Array:
    """Return the mean survival of some rows at one (p,) θ, computing each distinct row once."""
    counts = None
    if len(rows) > 1:
        kinds = rows.groupby(list(rows), observed=True, dropna=False).ngroup()
        _, first, counts = np.unique(kinds, return_index=True, return_counts=True)
        rows = rows.iloc[first]
    curves = predict(results._prepared, theta[None], rows, "survival", "population", t=times)
    return np.average(np.asarray(curves), axis=0, weights=counts)


def _mean_limits(results: Predictive, rows: pd.DataFrame, times: Array, alpha: float) -> Array:
    """Return the (times, 2) limits of the rows' mean survival, by the delta method on its probit.

    They use the result's t method, since each point of a profile would visit all the rows.
    """
    method = results._student()
    spread = method.source.spread
    steps = _STEP * np.nan_to_num(np.sqrt(np.abs(np.diag(spread.working[0]))))

    def probits(theta: Array) -> Array:
        curve = _mean_curve(results, theta, rows, times)
        return special.ndtri(np.clip(curve, _CERTAIN, 1 - _CERTAIN))

    def function(thetas: Array, which: Array) -> Values:
        points, owner = np.unique(thetas, axis=0, return_inverse=True)
        values = np.array([probits(theta) for theta in points])
        gradients = np.zeros((*values.shape, len(steps)))
        for j in np.flatnonzero(steps):
            moved = [probits(theta + np.diag(steps)[j]) for theta in points]
            gradients[:, :, j] = (moved - values) / steps[j]
        return Values(values[owner.ravel(), which], gradients[owner.ravel(), which])

    uses = np.tile(~spread.pinned[0], (len(times), 1))
    return special.ndtr(method.limits(Smooth(function, uses), alpha)[0])


def _fitted(
    axis: "Axes", results: Predictive, rows: pd.DataFrame, times: Array, alpha: float, **style: Any
) -> None:
    """Draw the mean survival of these rows, with its band."""
    if not rows.shape[1] or len(rows.drop_duplicates()) == 1:
        rows, at = rows.iloc[:1], times
        limits = results.get_prediction(rows, t=at, exact=False).conf_int(alpha=alpha)[0]
    else:
        rows = _representatives(results, rows)
        at = times[np.linspace(0, len(times) - 1, _GRID // 2).astype(int)]
        limits = _mean_limits(results, rows, at, alpha)
    label = f"{100 * (1 - alpha):g}% confidence"
    axis.fill_between(at, *limits.T, color=style["color"], alpha=0.15, lw=0, label=label)
    curve = _mean_curve(results, results._estimate.theta[0], rows, times)
    axis.plot(times, curve, linewidth=2, **style)


def _observed(axis: "Axes", lower: Array, upper: Array, start: float, ink: str) -> None:
    """Draw the step curve of these rows, and mark where they were censored."""
    times, survival = observed_survival(lower, upper)
    last = np.max(np.r_[lower, upper], where=np.isfinite(np.r_[lower, upper]), initial=start)
    times, survival = np.r_[start, np.maximum(times, start)], np.r_[1.0, survival]
    axis.step(np.r_[times, last], np.r_[survival, survival[-1]], where="post", color=ink, lw=1)
    kinds = {"right-censored": (lower[upper == np.inf], "|")}
    kinds["left-censored"] = upper[lower == -np.inf], "<"
    for label, (limits, marker) in kinds.items():
        if len(limits):
            heights = survival[np.searchsorted(times, limits, side="right") - 1]
            style: Style = {"linestyle": "", "marker": marker, "fillstyle": "none"}
            axis.plot(limits, heights, color=ink, markersize=8, **style)
            axis.plot([], [], color=POINTS, markersize=8, label=label, **style)


def _default_by(results: Predictive, data: pd.DataFrame) -> str | None:
    """Return the first predictor that has a few levels, and factors before numbers."""
    factors = factor_columns(results._prepared)
    few = [name for name in predictors(results) if 1 < data[name].nunique() <= LEVELS]
    return min(few, key=lambda name: name not in factors, default=None)


def _describe(row: pd.DataFrame, varied: list[str]) -> str:
    pairs = (f"{plain_text(name)} = {plain_text(row[name].iloc[0])}" for name in varied)
    return ", ".join(pairs) or "fitted"


def survival(
    results: Predictive, new: Any, by: str | bool | None, alpha: float, ax: "Axes | None"
) -> "Figure":
    """Draw `EllipticalResults.plot_survival`."""
    check_probability("alpha", alpha)
    prepared, data = results._prepared, fitted_frame(results.model)
    if len(prepared.response.responses) > 1 or not prepared.inputs.predicts_new_rows:
        raise ValueError("plot_survival needs a model from a formula with a single response.")
    lower, upper = row_limits(prepared)
    times, names = _times(results, lower, upper), predictors(results)
    column = _default_by(results, data) if by is None else check_by(by, data) if by else None
    codes = np.zeros(len(data), int) if column is None else levels_of(prepared, data[column])[0]
    members = [np.flatnonzero(codes == k) for k in range(codes.max() + 1)]
    curves = [
        (data.iloc[rows][names], _describe(data.iloc[rows], [column] if column else []))
        for rows in members
    ]
    if new is not None:
        frame = as_frame(new)
        given = [name for name in names if name in frame]
        curves += [(frame.iloc[[k]], _describe(frame.iloc[[k]], given)) for k in range(len(frame))]
    if len(curves) > COLOURS:
        raise ValueError(
            f"This would draw {len(curves)} curves, and at most {COLOURS} can be told apart. "
            "Give by= a column with fewer levels, or new= fewer rows."
        )
    figure, (axis,) = panels(1, ax)
    with progress(len(curves), "Survival curves", "curve") as bar:
        for k, (rows, label) in enumerate(curves):
            dashes = "-" if k < len(members) else "--"
            _fitted(
                axis, results, rows, times, alpha, color=colour(k), label=label, linestyle=dashes
            )
            bar.advance()
    start = 0.0 if prepared.response.logged else times[0]
    for k, rows in enumerate(members):
        _observed(axis, lower[rows], upper[rows], start, colour(k) if column else POINTS)
    closed = (np.isfinite(lower) & np.isfinite(upper) & (lower < upper)).any()
    mixed = closed or ((lower == -np.inf).any() and (upper == np.inf).any())
    axis.plot([], [], color=POINTS, linewidth=1, label="Turnbull" if mixed else "Kaplan-Meier")
    axis.set(xlim=(start, times[-1]), ylim=(-0.02, 1.03), ylabel="probability of survival")
    axis.set_xlabel(response_name(prepared))
    axis.set_title(title_of(results), loc="left", fontsize=9)
    finish([axis], own=ax is None)
    return figure
