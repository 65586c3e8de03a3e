"""The data with the fitted curve and its bands, and each group's own curve."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import check_probability
from ..._progress import progress
from ..._typing import Array
from ..predictions.censored_rows import has_censored_rows, row_limits
from ..predictions.predictive import Predictive
from ..reports.meta_analysis import study_weights
from . import canvas, group_lines
from .canvas import GUIDE, POINTS, Style, colour, plain_text, title_of
from .lettering import finish
from .points import MANY_POINTS, Points
from .scene import LEVELS, Scene, predictors, typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Others = Mapping[str, Predictive] | Sequence[Predictive] | Predictive | None
#: A band may widen the panel by this share of the range of the data, on either side.
_HEADROOM = 0.6
#: With more curves than this, prediction bands would hide each other and are left out.
_MOST_PREDICTION_BANDS = 3
#: The share of the space between two levels of x that the levels of `by` spread over.
_DODGE = 0.6
#: The most held predictors whose values stand above a panel.
_NAMED_VALUES = 4
#: The characters to a line of the title above a panel.
_TITLE_LINE = 55
#: The greatest area of all the studies' bubbles together, in units of a plain point's.
_TOTAL_BUBBLE_AREA = 400
#: The greatest area of one bubble, in units of a plain point's.
_LARGEST_BUBBLE = 14
#: The least area of one bubble, in units of a plain point's.
_LEAST_BUBBLE = 0.3


class _Curve(NamedTuple):
    """The fit at one level: (N,) positions, (N, outcomes) values, (N, outcomes, 2) limits."""

    at: Array
    centre: Array
    confidence: Array | None
    prediction: Array | None
    others: dict[str, Array]


def _named(others: Others, results: Predictive) -> dict[str, Predictive]:
    """Return the other fits by their labels."""
    if isinstance(others, Mapping):
        pairs: list[tuple[object, object]] = list(others.items())
    else:
        fits = others if isinstance(others, Sequence) else [others] * (others is not None)
        pairs = [(None, other) for other in fits]
    named: dict[str, Predictive] = {}
    for k, (key, other) in enumerate(pairs):
        inner = getattr(other, "_results", other)
        if not isinstance(inner, Predictive):
            raise ValueError(f"others must hold fits of this package, not {type(other).__name__}.")
        if len(inner._prepared.response.outcomes) != len(results._prepared.response.outcomes):
            raise ValueError("Each fit in others must have as many responses as this one.")
        label = title_of(inner) if key is None else plain_text(key)
        named[f"{label} ({k + 1})" if label in {*named, title_of(results)} else label] = inner
    return named


def _curve(
    results: Predictive, scene: Scene, level: int, others: dict[str, Predictive], alpha: float
) -> _Curve:
    """Compute the curve of one level of `by`, or the only one."""
    own = np.flatnonzero(scene.codes == level) if scene.split else np.arange(len(scene.data))
    values, count = scene.along(own), len(results._prepared.response.outcomes)
    new = results._prepared.inputs.predicts_new_rows
    at = scene.position(values) if new else own.astype(float)

    def rows(fit: Predictive) -> pd.DataFrame | None:
        return scene.rows_for(fit, values, level) if new else None

    def location(fit: Predictive) -> Array:
        return np.reshape(fit.predict(rows(fit)), (len(at), count))

    overlaid = {name: location(other) for name, other in others.items()}
    if (scene.split and len(scene.levels) > LEVELS) or not results.converged:
        return _Curve(at, location(results), None, None, overlaid)
    found = results.get_prediction(rows(results), exact=False)
    confidence, prediction = (
        found.conf_int(obs, alpha).reshape(-1, count, 2) for obs in (False, True)
    )
    return _Curve(at, location(results), confidence, prediction, overlaid)


def _shifts(results: Predictive, scene: Scene) -> Array:
    """Return the (outcomes, N) shifts of the points when other predictors take typical values."""
    if not scene.moved:
        return np.zeros((len(results._prepared.response.outcomes), len(scene.data)))
    level = "group" if results._prepared.grouping.has_effects else "population"
    rows = scene.data[list(dict.fromkeys(predictors(results) + scene.groups))]
    held = rows.assign(**{name: typical(rows[name]) for name in scene.moved})
    after, before = (np.asarray(results.predict(each, "linear", level)) for each in (held, None))
    return (after - before).reshape(len(rows), -1).T


def _areas(results: Predictive) -> Array:
    """Return the area of each study's point, in proportion to its weight but always visible."""
    shares = study_weights(results)[0]
    largest = np.clip(_TOTAL_BUBBLE_AREA / len(shares), 2, _LARGEST_BUBBLE)
    return np.maximum(largest * shares / shares.max(), _LEAST_BUBBLE)


class _Panel:
    """One response's panel."""

    def __init__(self, axis: "Axes", results: Predictive, scene: Scene, k: int) -> None:
        self.axis, self.results, self.scene, self.k = axis, results, scene, k
        self.prepared = results._prepared
        self.known = self.prepared.known.known_errors(self.prepared.table)
        count = len(scene.levels) if not scene.continuous and scene.by != scene.x else 1
        self.slot = _DODGE / count
        #: How far each level of `by` stands from the tick of a factor on the axis.
        self.dodge = (np.arange(len(scene.levels)) - (count - 1) / 2) * self.slot * (count > 1)

    def data(self, points: Points, shift: Array) -> tuple[Array, Array]:
        """Draw the rows with their known errors and limits; return where they lie."""
        scene, axis, original = self.scene, self.axis, self.prepared.to_original
        rows = np.arange(len(scene.data))
        x = scene.position(rows if scene.x is None else scene.data[scene.x].to_numpy())
        if not scene.continuous:  # multiples of the golden ratio scatter evenly
            x = x + self.dodge[scene.codes] + self.slot * 0.6 * (rows * 0.618034 % 1 - 0.5)
        y = self.prepared.observed[self.k] + shift
        named = scene.by is not None and not scene.split and len(scene.levels) <= canvas.COLOURS
        shades = np.where(scene.codes < 0, -1, scene.codes % canvas.COLOURS)
        censored = has_censored_rows(self.prepared)
        if sized := self.prepared.known.has_known_variances and not censored:
            areas = _areas(self.results)
            axis.scatter([], [], 60, color=POINTS, alpha=0.55, lw=0, label="area by weight")
        for shade in np.unique(shades):
            own, ink = rows[shades == shade], colour(shade) if scene.by and shade >= 0 else POINTS
            points.of_rows(axis, x[own], original(y[own]), own, ink, areas[own] if sized else 1.0)
            if named and shade >= 0:
                axis.scatter([], [], 18, color=ink, label=scene.level_name(shade))
        bars: Style = {"color": GUIDE, "linewidth": 0.8, "zorder": 2, "label": "known error, ±1 SD"}
        if (variances := self.known.get(self.prepared.response.outcomes[self.k])) is not None:
            axis.vlines(x, *original(y + np.outer([-1, 1], np.sqrt(variances))), **bars)
        if scene.x is not None and (variances := self.known.get(scene.x)) is not None:
            axis.hlines(original(y), *(x + np.outer([-1, 1], np.sqrt(variances))), **bars)
        if censored:
            limits = np.array(row_limits(self.prepared))
            own = np.isfinite(limits).all(axis=0) & (limits[0] < limits[1])
            moved = limits * np.exp(shift) if self.prepared.response.logged else limits + shift
            axis.vlines(x[own], *moved[:, own], color=GUIDE, linewidth=0.8, zorder=2)
        return x, original(y)

    def _style(self, level: int) -> tuple[str, float]:
        """Return the colour of a curve, and its distance from the ticks of a factor."""
        if self.scene.split:
            return colour(level), self.dodge[level]
        return POINTS if self.scene.by else "C0", 0.0

    def lines(self, level: int, curve: _Curve) -> None:
        """Draw the fitted curve of one level, and the other fits' over it."""
        scene, (ink, dodge) = self.scene, self._style(level)
        label = scene.level_name(level) if scene.split else title_of(self.results)
        # The curve lies under the points, unless there are enough of them to hide it.
        style: Style = {"linewidth": 2, "zorder": 2.5 if len(scene.data) < MANY_POINTS else 4}
        if not scene.continuous or len(curve.at) == 1:
            style |= {"marker": "_", "markersize": 1.6 * self._bar(), "markeredgewidth": 2}
            style |= {"zorder": 4, "linewidth": 1.5} if scene.split else {"linestyle": ""}
        listed = len(scene.levels) <= canvas.COLOURS or not scene.split
        at = curve.at + dodge
        self.axis.plot(at, curve.centre[:, self.k], color=ink, label=label * listed, **style)
        for i, (name, values) in enumerate(curve.others.items()):
            own: Style = {
                "color": ink if scene.by else colour(i + 1),
                "linestyle": ["--", ":", "-."][i % 3],
            }
            if "marker" in style:
                own |= {"linestyle": "", "marker": "x+*"[i % 3]}
            self.axis.plot(at, values[:, self.k], label=name, **own)

    def _bar(self) -> float:
        """Return the width in points of an interval that is drawn as a bar."""
        if self.scene.x is None or self.scene.continuous:
            return 8
        return min(16, 300 * self.slot / self.scene.data[self.scene.x].nunique())

    def shade(self, level: int, curve: _Curve, alpha: float) -> None:
        """Draw the bands of one level."""
        if curve.confidence is None or curve.prediction is None:
            return
        prepared, (ink, dodge) = self.prepared, self._style(level)
        what = "prediction"
        if prepared.response.outcomes[self.k] in self.known and prepared.inputs.predicts_new_rows:
            what += ", without the known error"
        elif prepared.response.outcomes != prepared.response.responses:
            what += ", at a true predictor"
        solid = self.scene.continuous and len(curve.at) > 1
        pairs = (curve.prediction, 0.1, what), (curve.confidence, 0.25, "confidence")
        crowded = self.scene.split and solid and len(self.scene.levels) > _MOST_PREDICTION_BANDS
        for limits, opacity, name in pairs[crowded:]:
            style: Style = {
                "color": ink,
                "alpha": opacity,
                "label": f"{100 * (1 - alpha):g}% {name}",
            }
            style |= {} if solid else {"linewidth": self._bar(), "alpha": 1.6 * opacity}
            canvas.band(self.axis, curve.at + dodge, limits[:, self.k], solid, **style)

    def frame(self, x: Array, y: Array, curves: list[_Curve]) -> None:
        """Set the scales, the names and a range that holds the bands unless they are huge."""
        axis, scene, prepared = self.axis, self.scene, self.prepared
        if prepared.response.logged:
            axis.set_yscale("log")
        axis.autoscale(axis="y")
        scale = np.log if prepared.response.logged else np.asarray
        low, high = scale(axis.get_ylim())
        limits = [c.prediction[:, self.k].ravel() for c in curves if c.prediction is not None]
        with np.errstate(all="ignore"):
            reach = np.concatenate([[low, high], *map(scale, limits)])
        room = _HEADROOM * (high - low)
        ends = np.clip([np.nanmin(reach), np.nanmax(reach)], low - room, high + room)
        axis.set_ylim(*self.prepared.to_original(ends))
        if prepared.response.logged:
            canvas.log_axis(axis, "y", np.array(axis.get_ylim()))
        if scene.log:
            canvas.log_axis(axis, "x", x)
        elif scene.x is None:
            axis.locator_params(axis="x", integer=True)
        elif not scene.continuous:
            canvas.level_axis(axis, scene.ticks)
        if scene.x in prepared.options.get("error_ratio", {}) and not scene.held:
            _equality(axis, x, y)
        axis.set_xlabel(plain_text(scene.x or "row, in order"))
        axis.set_ylabel(canvas.response_name(prepared, self.k))
        if scene.held:
            axis.set_title(_held_at(scene), loc="left", fontsize=9)


def _held_at(scene: Scene) -> str:
    """Say at which values the other predictors are held."""
    whose = "Drawn" if scene.moved == scene.held else "The population is drawn"
    if len(scene.held) > _NAMED_VALUES:
        return f"{whose} at typical values of the other predictors"
    values = {name: typical(scene.data[name]) for name in scene.held}
    pairs = ", ".join(f"{plain_text(name)} = {plain_text(v)}" for name, v in values.items())
    return textwrap.fill(f"{whose} at {pairs}", _TITLE_LINE)


def _equality(axis: "Axes", x: Array, y: Array) -> None:
    """Draw y = x in a comparison of methods, if the two are evidently in the same units."""
    (x_low, x_high), (y_low, y_high) = np.quantile([x, y], [0.1, 0.9], axis=1).T
    if x_low < y_high and y_low < x_high:
        ends = [x.min(), x.max()]
        axis.plot(ends, ends, color=GUIDE, linewidth=0.8, zorder=1, label="equality")


def fit(
    results: Predictive,
    scene: Scene,
    others: Others,
    alpha: float,
    ax: "Axes | Sequence[Axes] | None",
) -> "Figure":
    """Draw `EllipticalResults.plot_fit`."""
    check_probability("alpha", alpha)
    named, curves = _named(others, results), []
    levels = range(len(scene.levels) if scene.split else 1)
    with progress(len(levels), "Bands", "curve") as bar:
        for level in levels:
            curves.append(_curve(results, scene, level, named, alpha))
            bar.advance()
    points, shifts = Points(results), _shifts(results, scene)
    figure, axes = canvas.panels(len(shifts), ax)
    for k, axis in enumerate(axes):
        panel = _Panel(axis, results, scene, k)
        for level, curve in enumerate(curves):
            panel.lines(level, curve)
        if scene.split:  # the curves are named by their levels, which leaves the fit unnamed
            axis.plot([], [], color=POINTS, linewidth=2, label=title_of(results))
        x, y = panel.data(points, shifts[k])
        group_lines.draw(axis, results, scene, y, panel.dodge)
        panel.frame(x, y, curves)
        for level, curve in enumerate(curves):
            panel.shade(level, curve, alpha)
    finish(axes, points.names, own=ax is None)
    return figure
