"""Drawing rows and groups as points, with the censored and the outlying ones marked."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Array, Mask
from ..diagnostics.wild_rows import is_grouped, wild_rows
from ..predictions.censored_rows import has_censored_rows, row_kinds
from ..predictions.predictive import Predictive
from .canvas import MARKED, POINTS, Style, plain_text
from .lettering import Name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A distant unit is marked if it has less than this share of a median unit's weight. Under t(4)
#: that is a row beyond 3.1 scales, which is 1 in 28 by chance.
_DOWNWEIGHTED = 1 / 3
#: A row of a grouped fit is marked below this share, since such fits have many rows. Under t(4)
#: that is a row beyond 4.8 scales, which is 1 in 118 by chance.
_DOWNWEIGHTED_IN_GROUP = 1 / 6
#: At most this many points with one mark are named, beginning with the most extreme.
_NAMED = 5
#: From this many points on, they are drawn translucent.
_CROWDED = 100
#: From this many points on, they are drawn small.
MANY_POINTS = 500
#: With more points than this, they are drawn as an image, which keeps a PDF small.
_RASTERISED = 5000
#: The marker of each kind of censored row points to where its value lies.
_CENSORED = {"right": "^", "left": "v", "interval": "s"}

#: The mark of a downweighted or wild point.
_RING: Style = {"edgecolors": MARKED, "linewidths": 1.2}
#: The mark of a point with high leverage.
_DIAMOND: Style = {"edgecolors": "#1f5fa8", "linewidths": 1.0, "marker": "D"}


class _Mark(NamedTuple):
    """Something to show of some rows or units; `chosen` has the most extreme first."""

    label: str
    style: Style
    chosen: Array
    noun: str
    labels: pd.Index


def _in_order(chosen: Mask, key: Array) -> Array:
    return np.flatnonzero(chosen)[np.argsort(key[chosen], kind="stable")]


class Points:
    """Draws the rows or the units of one fit in any panel, and gathers the names to write.

    In a grouped fit the wild rows are ringed, and so are all rows of a downweighted group that
    has none. A `diagnostic` figure leaves those groups to its panel of units, and marks leverage.

    Attributes
    ----------
    influence : Influence
    marked_rows : ndarray
        Which rows are ringed.
    noun : str
        What the family gives a weight to: "row" or "group".
    names : list of Name
        The marked points that have been drawn, for `lettering.finish`.
    """

    def __init__(self, results: Predictive, diagnostic: bool = False) -> None:
        self._prepared = prepared = results._prepared
        self.influence = influence = results.get_influence()
        units = prepared.unit_of_rows
        self.noun = prepared.law.weighed("row", "group" if is_grouped(prepared) else "row")
        rows_of_groups = self.noun == "row" and is_grouped(prepared)
        self.names: list[Name] = []
        self._kinds = row_kinds(prepared) if has_censored_rows(prepared) else None
        relative = influence.relative_weights
        # Light tails give the least weight to the nearest units, which is no fault in them.
        # One unit alone has nothing to be downweighted against.
        discounts = (influence._weights_at(0.1) < influence._weights_at(0.5)) & (len(relative) > 1)
        limit = _DOWNWEIGHTED_IN_GROUP if rows_of_groups else _DOWNWEIGHTED
        chosen = _in_order((relative < limit).to_numpy() & discounts, relative.to_numpy())
        label = "downweighted" + " group" * (self.noun == "group")
        down = _Mark(label, _RING, chosen, self.noun, relative.index)
        self._of_units, self._of_rows = [down], [down]
        if self.noun == "group" or (diagnostic and rows_of_groups and not discounts.any()):
            wild = wild_rows(results)
            self._of_rows = [_Mark("wild row", _RING, wild, "row", prepared.table.index)]
        if self.noun == "group" and not diagnostic:
            self._of_rows.append(down._replace(chosen=chosen[~np.isin(chosen, units[wild])]))
        rows = np.arange(len(units))
        self.marked_rows = np.any(
            [np.isin(self._owners(m, rows), m.chosen) for m in self._of_rows], 0
        )
        if diagnostic:
            high = _in_order(influence.high_leverage.to_numpy(), -influence.leverage.to_numpy())
            noun = "group" if is_grouped(prepared) else "row"
            mark = _Mark("high leverage", _DIAMOND, high, noun, prepared.unit_labels)
            self._of_units.append(mark)
            self._of_rows += [mark] * (noun == "row")

    def _owners(self, mark: _Mark, rows: Array) -> Array:
        """Return these rows if the mark is one of rows, and their groups if it is one of groups."""
        return rows if mark.noun == "row" else self._prepared.unit_of_rows[rows]

    def of_rows(
        self,
        axis: "Axes",
        x: Array,
        y: Array,
        rows: Array,
        colour: str = POINTS,
        areas: float | Array = 1.0,
    ) -> None:
        """Draw one point for each of these rows, with `areas` times the usual area."""
        kinds = None if self._kinds is None else self._kinds[rows]
        self._draw(axis, x, y, kinds, colour, areas)
        for mark in self._of_rows:
            self._mark(axis, x, y, self._owners(mark, rows), mark, areas)

    def of_units(
        self, axis: "Axes", x: Array, y: Array, units: Array, colour: str = POINTS
    ) -> None:
        """Draw one point for each of these rows or groups, as `noun` says."""
        kinds = None if self._kinds is None or self.noun == "group" else self._kinds[units]
        self._draw(axis, x, y, kinds, colour, 1.0)
        for mark in self._of_units:
            owners = units if self.noun == "group" else self._owners(mark, units)
            self._mark(axis, x, y, owners, mark, 1.0)

    @property
    def _size(self) -> int:
        return 18 if self._prepared.facts.nobs < MANY_POINTS else 5

    @property
    def _style(self) -> Style:
        return {"zorder": 3, "rasterized": self._prepared.facts.nobs > _RASTERISED}

    def _draw(
        self,
        axis: "Axes",
        x: Array,
        y: Array,
        kinds: Array | None,
        colour: str,
        areas: float | Array,
    ) -> None:
        seen, style = np.isfinite(x) & np.isfinite(y), self._style
        sizes = np.broadcast_to(self._size * areas, x.shape)
        kinds = np.full(len(x), "observed") if kinds is None else kinds
        opacity = 1 if self._prepared.facts.nobs < _CROWDED and not np.ndim(areas) else 0.55
        own = seen & (kinds == "observed")
        axis.scatter(x[own], y[own], sizes[own], color=colour, alpha=opacity, linewidths=0, **style)
        for kind, marker in _CENSORED.items():
            if (own := seen & (kinds == kind)).any():
                hollow: Style = {"marker": marker, "facecolors": "none"}
                axis.scatter(x[own], y[own], 1.8 * sizes[own], edgecolors=colour, **hollow, **style)
                axis.scatter([], [], 32, edgecolors=POINTS, label=f"{kind}-censored", **hollow)

    def _mark(
        self, axis: "Axes", x: Array, y: Array, owners: Array, mark: _Mark, areas: float | Array
    ) -> None:
        """Mark the points whose `owners` were chosen, and name the most extreme of those owners."""
        seen = np.isfinite(x) & np.isfinite(y)
        if not (own := seen & np.isin(owners, mark.chosen)).any():
            return
        sizes = np.broadcast_to(self._size * np.maximum(5, 2.2 * areas), x.shape)
        style: Style = {"facecolors": "none", **mark.style, **self._style}
        axis.scatter(x[own], y[own], sizes[own], label=mark.label, **style)
        for owner in np.intersect1d(owners[own], mark.chosen[:_NAMED]):
            mine = np.flatnonzero(own & (owners == owner))
            k = mine[np.argmax(np.abs(y[mine] - np.median(y[seen])))]
            text = plain_text(f"{mark.noun} {mark.labels[owner]}")
            if not any(name.axis is axis and name.text == text for name in self.names):
                self.names.append(Name(axis, x[k], y[k], text))
