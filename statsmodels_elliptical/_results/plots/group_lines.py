"""Each group's own curve in a plot of a grouped fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._typing import Array
from ..predictions.predictive import Predictive
from ..user_columns import is_numeric
from .canvas import GUIDE, POINTS, Style, colour
from .scene import Scene, predictors, typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More curves than this hide each other and the data, so an even selection is drawn.
_MOST_CURVES = 100
#: The points along each curve.
_GRID = 80


def _members(scene: Scene) -> tuple[list[str], Array]:
    """Return the finest grouping within which x varies, and each row's group in it."""
    for count in range(len(scene.groups), 0, -1):
        grouped = scene.data.groupby(scene.groups[:count], observed=True)
        if grouped[scene.x].nunique().max() > 1:
            return scene.groups[:count], grouped.ngroup().to_numpy()
    return scene.groups, scene.data.groupby(scene.groups, observed=True).ngroup().to_numpy()


def _unseen(column: pd.Series) -> object:
    """Return a label that no group has, so that its random effects are zero."""
    labels = pd.Series(list(column.unique()))
    return labels.max() + 1 if is_numeric(labels) else f"{max(map(str, labels))} (new)"


def _predicted(
    results: Predictive, scene: Scene, kept: list[str], members: list[Array]
) -> list[tuple[Array, Array]]:
    """Return the positions and the values along each group's predicted curve."""
    data, grids = scene.data, [scene.along(rows, _GRID) for rows in members]
    sizes = [len(grid) for grid in grids]
    names = list(dict.fromkeys(predictors(results) + scene.groups))
    new = data[names].iloc[np.repeat([rows[0] for rows in members], sizes)]
    new = new.assign(
        **{name: typical(data[name]) for name in scene.moved},
        **{name: _unseen(data[name]) for name in scene.groups if name not in kept},
    ).reset_index(drop=True)
    new[scene.x] = np.concatenate(grids)
    values = np.split(np.asarray(results.predict(new, level="group")), np.cumsum(sizes)[:-1])
    return list(zip(map(scene.position, grids), values, strict=True))


def _means_by_level(axis: "Axes", results: Predictive, scene: Scene, y: Array) -> None:
    """Mark each group's prediction, where the groups themselves are on the axis."""
    prepared = results._prepared
    shift = (np.log(y) if prepared.response.logged else y) - prepared.observed[0]
    fitted = pd.Series(np.asarray(results.predict(None, "linear", "group")) + shift)
    means = fitted.groupby(scene.position(scene.data[scene.x].to_numpy())).mean()
    style: Style = {"linestyle": "", "marker": "D", "markersize": 5, "color": "C1", "zorder": 4}
    axis.plot(means.index, prepared.to_original(means), label="predicted for the group", **style)


def draw(axis: "Axes", results: Predictive, scene: Scene, y: Array, dodge: Array) -> None:
    """Draw the groups' predicted curves or, without random effects, join their points `y`."""
    if not scene.groups or scene.x is None:
        return
    effects = results._prepared.grouping.has_effects
    if scene.x in scene.groups:
        if effects:
            _means_by_level(axis, results, scene, y)
        return
    kept, numbers = _members(scene)
    total = numbers.max() + 1
    chosen = np.unique(np.linspace(0, total - 1, min(total, _MOST_CURVES)).round())
    members = [np.flatnonzero(numbers == number) for number in chosen]
    if scene.split:  # a group that has several levels of `by` has a curve for each
        members = [m[scene.codes[m] == k] for m in members for k in np.unique(scene.codes[m])]
    if effects:
        curves = _predicted(results, scene, kept, members)
    else:
        x = scene.position(scene.data[scene.x].to_numpy())
        series = [rows for rows in members if len(np.unique(x[rows])) == len(rows) > 1]
        if len(series) < len(members) / 2:  # x is then not what orders a group's rows
            return
        members = [rows[np.argsort(x[rows])] for rows in series]
        curves = [(x[rows], y[rows]) for rows in members]
    style: Style = {
        "linewidth": 0.9 if effects else 0.5,
        "alpha": 0.8 if effects else 0.45,
        "zorder": 1.5,
    }
    for rows, (at, values) in zip(members, curves, strict=True):
        level = scene.codes[rows[0]]
        alike = scene.by is not None and level >= 0 and (scene.codes[rows] == level).all()
        ink, marker = colour(level) if alike else GUIDE, "_" if len(at) == 1 else ""
        axis.plot(at + alike * dodge[level], values, color=ink, marker=marker, **style)
    which = "each group" if total <= _MOST_CURVES else f"{len(chosen)} of {total:,} groups"
    label = f"predicted for {which}" if effects else f"rows of {which}"
    axis.plot([], [], color=POINTS if scene.by else GUIDE, label=label, **style)
