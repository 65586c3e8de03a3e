"""Placing a legend and the names of points, where they cover neither data nor each other."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._typing import Array
from .canvas import MARKED, Style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The size of the text, in points.
_FONT = 9
#: The characters to a line of a legend.
_LINE = 26
#: The inches that a legend beside the panels needs.
_LEGEND_WIDTH = 1.9
#: The distances from its point at which a name is tried, in typographic points.
_REACHES = (9, 18, 30, 45, 65)
#: The twelve directions in which a name is tried, beginning with right, left, above and below.
_DIRECTIONS = np.exp(2j * np.pi / 12 * np.array([0, 6, 3, 9, 1, 11, 5, 7, 2, 10, 4, 8]))
#: The radius in points of a ringed marker, which a name must clear.
_CLEARANCE = 6.5


class Name(NamedTuple):
    """The name of the point (x, y) in a panel."""

    axis: "Axes"
    x: float
    y: float
    text: str
    colour: str = MARKED


def _entries(axes: Sequence["Axes"]) -> dict[str, "Artist"]:
    """Return one handle for each label, with the label wrapped."""
    entries: dict[str, Artist] = {}
    for axis in axes:
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True):
            entries.setdefault(textwrap.fill(label, _LINE, break_long_words=False), handle)
    return entries


def _legend_beside(axes: Sequence["Axes"], entries: dict[str, "Artist"]) -> None:
    """Widen our own figure, and put the legend to the right of its first row."""
    corner = max(axes, key=lambda axis: sum(axis.get_position().max))
    figure = corner.figure.figure
    lines = sum(label.count("\n") + 1.5 for label in entries)
    room = 72 * (figure.get_figheight() * corner.get_position().height - 0.2)
    columns = int(np.ceil(1.15 * _FONT * lines / room))
    figure.set_figwidth(figure.get_figwidth() + _LEGEND_WIDTH * columns)
    where: Style = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    corner.legend(entries.values(), entries, frameon=False, fontsize=_FONT, ncols=columns, **where)


def _legend_above_data(axis: "Axes", entries: dict[str, "Artist"]) -> None:
    """Put the legend inside the user's axes, in room that is made above the data."""
    axis.figure.figure.draw_without_rendering()
    for columns in (3, 2, 1):
        legend = axis.legend(
            entries.values(), entries, frameon=False, fontsize=8, ncols=columns, loc="upper left"
        )
        box = legend.get_window_extent().transformed(axis.transAxes.inverted())
        if box.x1 <= 1:
            break
    top = (axis.transAxes + axis.transData.inverted()).transform((0, 1 / max(box.y0, 0.3)))[1]
    axis.set_ylim(top=top)


def legend_above(figure: "Figure", title: str) -> None:
    """Head a figure of many panels with a title, and a legend in as few lines as will fit."""
    entries = _entries(figure.axes)
    widest = max(map(len, entries)) * _FONT * 0.6 / 72 + 0.5
    columns = min(len(entries), max(int(figure.get_figwidth() / widest), 1))
    style: Style = {"loc": "outside upper center", "frameon": False, "fontsize": _FONT}
    figure.legend(entries.values(), entries, title=title, ncols=columns, **style)


def _marks(axis: "Axes") -> tuple[Array, Array]:
    """Return the pixels of a panel's points, and of spots along its lines and error bars."""
    from matplotlib.collections import LineCollection, PathCollection

    points, paths = [np.empty((0, 2))], [np.asarray(line.get_xydata()) for line in axis.lines]
    for each in axis.collections:
        if isinstance(each, PathCollection):
            points.append(np.asarray(each.get_offsets()))
        elif isinstance(each, LineCollection):
            paths += each.get_segments()
    spots, steps = [np.empty((0, 2))], np.linspace(0, 1, 12)[:, None, None]
    for path in (axis.transData.transform(path) for path in paths if len(path) > 1):
        spots.append((path[:-1] + steps * np.diff(path, axis=0)).reshape(-1, 2))
    return axis.transData.transform(np.concatenate(points)), np.concatenate(spots)


def _within(spots: Array, centre: Array, half: Array) -> int:
    return int((np.abs(spots - centre) < half).all(axis=1).sum())


def _place(axis: "Axes", names: Sequence[Name]) -> None:
    """Write each name at the nearest free spot, off the lines if possible, or else nowhere."""
    points, spots = _marks(axis)
    scale, taken = axis.figure.dpi / 72, list[tuple[Array, Array]]()
    for name in names:
        leader = {"arrowstyle": "-", "color": name.colour, "linewidth": 0.5, "shrinkB": _CLEARANCE}
        style: Style = {"color": name.colour, "fontsize": _FONT, "ha": "center", "va": "center"}
        trial = axis.text(name.x, name.y, name.text, style)
        half = np.array(trial.get_window_extent().size) / 2 + scale
        trial.remove()
        anchor, choices = axis.transData.transform((name.x, name.y)), []
        for reach in _REACHES:
            for way in np.column_stack([_DIRECTIONS.real, _DIRECTIONS.imag]):
                centre = anchor + way * reach * scale + way / np.abs(way).max() * half
                if (
                    (centre - half >= axis.bbox.min).all()
                    and (centre + half <= axis.bbox.max).all()
                    and not _within(points, centre, half + _CLEARANCE * scale)
                    and not any(_within(at[None], centre, half + size) for at, size in taken)
                ):
                    choices.append((reach + 25 * bool(_within(spots, centre, half)), reach, centre))
        if choices:
            _, reach, centre = min(choices, key=lambda choice: choice[0])
            taken.append((centre, half))
            axis.annotate(
                name.text,
                (name.x, name.y),
                tuple((centre - anchor) / scale),
                textcoords="offset points",
                arrowprops=leader if reach > _REACHES[0] else None,
                # The longer line to a further name passes behind this one.
                bbox={"facecolor": "white", "linewidth": 0, "alpha": 0.85, "pad": 0.5},
                zorder=5 + 1 / reach,
                in_layout=False,
                **style,
            )


def finish(axes: Sequence["Axes"], names: Sequence[Name] = (), *, own: bool = True) -> None:
    """Add the legend and the names, once all else is drawn.

    Our `own` figure is widened for the legend. In the user's axes it goes above the data.
    """
    if entries := _entries(axes):
        if own:
            _legend_beside(axes, entries)
        else:
            _legend_above_data(axes[0], entries)
    if names:
        axes[0].figure.figure.draw_without_rendering()  # which settles the size of each panel
        for axis in axes:
            if here := [name for name in names if name.axis is axis]:
                _place(axis, here)
