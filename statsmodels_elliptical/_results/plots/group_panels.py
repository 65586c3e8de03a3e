"""A panel for each group: its rows, its own curve and the population's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import listing, suggestion
from ..._recipes.groups.times import ORDER
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..predictions.predictive import Predictive
from . import canvas
from .canvas import POINTS, Style, colour, plain_text
from .lettering import legend_above
from .points import MANY_POINTS, Points
from .scene import Scene, levels_of, predictors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more groups than this, an even selection is drawn.
_MOST_PANELS = 64
#: The points along each curve.
_GRID = 60
#: The width and height of a panel in a crowded figure, in inches.
_PANEL = (1.45, 1.25)
#: The least and the greatest width of the figure, in inches.
_WIDTHS = (7.0, 12.0)
#: The characters of small text to an inch.
_PER_INCH = 14
_NAMES = {"population": "population", "group": "the group's own curve"}
#: How the curve of each level is drawn.
_LINES: dict[str, Style] = {
    "population": {"linestyle": "--", "linewidth": 1, "alpha": 0.7},
    "group": {"linewidth": 1.4},
}


class _GroupScene(Scene):
    """A scene whose horizontal axis can be any column, and by default varies within groups."""

    def _default_x(self, prepared: Prepared, choices: list[str]) -> str | None:
        within = self.data.groupby(self.groups[0], observed=True)
        times = [name for name in prepared.grouping.time_columns if name != ORDER]
        names = (name for name in choices + times if name in self.data)
        return next((name for name in names if within[name].nunique().max() > 1), None)

    def _check_x(self, x: object, varied: list[str]) -> str:
        if not isinstance(x, str) or x not in self.data:
            raise ValueError(f"x must name a column, not {x!r}. {suggestion(x, self.data)}")
        if self.data[x].isna().any():
            raise ValueError(f"x={x!r} is missing in some of the fitted rows.")
        return x


def _members(results: Predictive, scene: Scene, chosen: Any) -> tuple[dict[Any, Array], int]:
    """Return the rows of each group to draw, and how many groups there are to choose from."""
    codes, levels = levels_of(results._prepared, scene.data[scene.groups[0]])
    if chosen is None:
        places = np.linspace(0, len(levels) - 1, min(len(levels), _MOST_PANELS)).round().astype(int)
        return {levels[k]: np.flatnonzero(codes == k) for k in places}, len(levels)
    chosen = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
    if unknown := [label for label in chosen if label not in levels]:
        raise ValueError(
            f"groups names {listing(unknown)}, which {scene.groups[0]!r} does not have in the "
            f"fit. {suggestion(unknown[0], levels)}"
        )
    members = {label: np.flatnonzero(codes == levels.index(label)) for label in chosen}
    if not 0 < len(members) <= _MOST_PANELS:
        raise ValueError(f"groups must name from 1 to {_MOST_PANELS} groups, not {len(members)}.")
    return members, len(members)


def _series(scene: Scene, rows: Array) -> list[Array]:
    """Split a group's rows into those that lie on one curve: by `by`, and by inner group."""
    keys = scene.data.iloc[rows][scene.groups].assign(**{"": scene.codes[rows] * scene.split})
    parts = [rows[at] for at in keys.groupby(list(keys), observed=True).indices.values()]
    if any(len(part) > 1 for part in parts):
        return parts
    return [rows[keys[""] == level] for level in keys[""].unique()]


def _curves(
    results: Predictive, scene: Scene, series: list[Array], x: Array
) -> list[tuple[Array, dict[str, Array]]]:
    """Return the positions along each series, and the predictions there at each level.

    A curve is smooth where x is all that varies along it. Otherwise it joins the fitted values.
    """
    names = list(dict.fromkeys(predictors(results) + scene.groups))
    others = scene.data[[name for name in names if name != scene.x]]
    frames, places = [], []
    for rows in series:
        if scene.continuous and scene.x in names and len(others.iloc[rows].drop_duplicates()) == 1:
            grid = scene.along(rows, _GRID)
            frames.append(others.iloc[rows[:1].repeat(len(grid))].assign(**{str(scene.x): grid}))
            places.append(grid)
        else:
            rows = rows[np.argsort(x[rows], kind="stable")]
            frames.append(scene.data[names].iloc[rows])
            places.append(x[rows])
    new, ends = pd.concat(frames, ignore_index=True), np.cumsum([len(at) for at in places])[:-1]
    levels = ["population"] + ["group"] * results._prepared.grouping.has_effects
    found = {k: np.split(np.asarray(results.predict(new, level=k)), ends) for k in levels}
    return [(at, {level: found[level][k] for level in levels}) for k, at in enumerate(places)]


def _grid(count: int) -> tuple["Figure", list["Axes"], float]:
    """Return a figure of panels on common scales, and the inches across one of them."""
    down = -(-count // np.clip(np.ceil(np.sqrt(1.3 * count)), 4, 8))
    across = int(np.ceil(count / down))
    width = float(np.clip(_PANEL[0] * across + 0.6, *_WIDTHS))
    each = (width - 0.6) / across
    height = 1.6 + down * min(each * _PANEL[1] / _PANEL[0], 3.2)
    figure, axes = canvas.panels(count, None, across, (width, height))
    for k, axis in enumerate(axes):
        if k:
            axis.sharex(axes[0])
            axis.sharey(axes[0])
        axis.margins(0.07, 0.08)
        axis.tick_params(labelsize=8, labelleft=k % across == 0, labelbottom=k + across >= count)
    return figure, axes, each


def _frame(axis: "Axes", results: Predictive, scene: Scene, x: Array, inches: float) -> None:
    """Set the scales that all panels share, with few enough ticks for their size."""
    if results._prepared.response.logged:
        axis.set_yscale("log")
        canvas.log_axis(axis, "y", np.array(axis.get_ylim()), most=4)
    else:
        axis.locator_params(axis="y", nbins=4)
    if scene.log:
        canvas.log_axis(axis, "x", x, most=int(2.5 * inches))
    elif scene.continuous:
        axis.locator_params(axis="x", nbins=max(int(2.6 * inches), 3), integer=np.ptp(x) >= 3)
    else:
        for each in axis.figure.axes:
            canvas.level_axis(each, scene.ticks, int(_PER_INCH * inches))


def groups(
    results: Predictive,
    x: str | None,
    chosen: Sequence[object] | None,
    by: str | bool | None,
    logx: bool | None,
) -> "Figure":
    """Draw `EllipticalResults.plot_groups`."""
    prepared = results._prepared
    if not prepared.grouping.factors:
        raise ValueError(
            "plot_groups needs a model whose rows come in groups, from a term such as "
            "(1 | subject) or from groups=. plot_fit(by=) colours the rows by any column."
        )
    scene = _GroupScene(results, x, by, logx)
    members, total = _members(results, scene, chosen)
    if scene.x is None:
        at = scene.data.groupby(scene.groups[0], observed=True).cumcount().to_numpy(float) + 1
    else:
        at = scene.position(scene.data[scene.x].to_numpy())
    series = [(k, part) for k, rows in enumerate(members.values()) for part in _series(scene, rows)]
    curves = _curves(results, scene, [rows for _, rows in series], at)
    y, points = prepared.to_original(prepared.observed[0]), Points(results)
    # Points are small in a large fit, though a panel holds few of them.
    area = 2.5 if len(y) >= MANY_POINTS > 10 * max(map(len, members.values())) else 1.0

    figure, axes, inches = _grid(len(members))
    for (k, rows), (along, values) in zip(series, curves, strict=True):
        code, *others = np.unique(scene.codes[rows])
        ink = POINTS if others or code < 0 else colour(code)
        for level, heights in values.items():
            style: Style = {"color": ink, "marker": "_" if len(along) == 1 else "", **_LINES[level]}
            axes[k].plot(along, heights, **style)
    for axis, (label, rows) in zip(axes, members.items(), strict=True):
        for level in np.unique(scene.codes[rows]):
            own = rows[scene.codes[rows] == level]
            ink = colour(level) if scene.by and level >= 0 else POINTS
            points.of_rows(axis, at[own], y[own], own, ink, area)
        axis.set_title(canvas.shortened(label, int(_PER_INCH * inches)), fontsize=8, pad=2)
    _frame(axes[0], results, scene, at, inches)

    for level in reversed(curves[0][1]):
        ink = POINTS if scene.by else "C0"
        axes[0].plot([], [], color=ink, label=_NAMES[level], **_LINES[level])
    if scene.by is not None and len(scene.levels) <= canvas.COLOURS:
        drawn = scene.codes[np.concatenate(list(members.values()))]
        for k in np.unique(drawn[drawn >= 0]):
            axes[0].scatter([], [], 18, color=colour(k), label=scene.level_name(k))
    some = "" if total == len(members) else f", {len(members)} of {total:,}"
    legend_above(figure, f"{canvas.title_of(results)}; by {plain_text(scene.groups[0])}{some}")
    figure.supylabel(canvas.response_name(prepared), size=10)
    figure.supxlabel(plain_text(scene.x or "row of the group, in order"), size=10)
    return figure
