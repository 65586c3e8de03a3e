"""Drawing rows and groups as points, with the censored and the downweighted ones marked."""

from typing import TYPE_CHECKING

import numpy as np

from ..._typing import Array
from ..predictions.censored_rows import row_kinds
from ..predictions.predictive import Predictive
from .canvas import MARKED, POINTS, Style, plain_text
from .lettering import Name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A unit is marked if it has less than this share of a median unit's weight.
_DOWNWEIGHTED = 1 / 3
#: At most this many of those are named, beginning with the least weight.
_NAMED = 5
#: Beyond these numbers of points, they are drawn translucent, then small, then as an image.
_CROWDED, MANY, _RASTERISED = 100, 500, 5000
#: The marker of each kind of censored row points to where its value lies.
_CENSORED = {"right": "^", "left": "v", "interval": "s"}


def _relative(results: Predictive, weights: Array) -> Array:
    """Return each unit's weight over that of a median unit of its size."""
    sizes, family = results._prepared.problem.dimensions(), results.family
    return weights / family.weight(family.distance_isf(np.full(len(sizes), 0.5), sizes), sizes)


class Points:
    """Draws the rows or the units of one fit in any panel, and gathers the names to write.

    Attributes
    ----------
    weights : ndarray
        The weight that each unit received.
    marked : ndarray
        Which units are downweighted.
    noun : str
        What a unit is called.
    names : list of Name
        The downweighted points that have been drawn, for `lettering.finish`.
    """

    def __init__(self, results: Predictive) -> None:
        self._prepared = prepared = results._prepared
        self.weights = results.get_influence().weights.to_numpy()
        self.noun = "row" if prepared.facts.units == prepared.facts.nobs else "group"
        self.names: list[Name] = []
        relative = _relative(results, self.weights)
        # One unit alone has nothing to be downweighted against.
        self.marked = (relative < _DOWNWEIGHTED) & (len(relative) > 1)
        self._worst = np.argsort(relative)[: min(self.marked.sum(), _NAMED)]
        self._kinds = row_kinds(prepared) if prepared.recipe.censored else None

    def of_rows(self, axis: "Axes", x: Array, y: Array, rows: Array, colour: str = POINTS) -> None:
        """Draw one point for each of these rows."""
        self.of_units(axis, x, y, self._prepared.unit_of_rows[rows], colour)

    def of_units(
        self, axis: "Axes", x: Array, y: Array, units: Array, colour: str = POINTS
    ) -> None:
        """Draw points that belong to these units, and ring those of downweighted ones."""
        seen = np.isfinite(x) & np.isfinite(y)
        x, y, units, total = x[seen], y[seen], units[seen], self._prepared.facts.nobs
        size = 18 if total < MANY else 5
        style: Style = {"zorder": 3, "rasterized": total > _RASTERISED}
        # A censored row is always a unit of its own.
        kinds = np.full(len(x), "observed") if self._kinds is None else self._kinds[units]
        exact = kinds == "observed"
        opacity = 1 if total < _CROWDED else 0.55
        axis.scatter(x[exact], y[exact], size, color=colour, alpha=opacity, linewidths=0, **style)
        for kind, marker in _CENSORED.items():
            if (own := kinds == kind).any():
                hollow: Style = {"marker": marker, "facecolors": "none"}
                axis.scatter(x[own], y[own], 1.8 * size, edgecolors=colour, **hollow, **style)
                axis.scatter([], [], 32, edgecolors=POINTS, label=f"{kind}-censored", **hollow)
        if (marked := self.marked[units]).any():
            ring: Style = {"facecolors": "none", "edgecolors": MARKED, "linewidths": 1.2}
            label = "downweighted" + (" group" if self.noun == "group" else "")
            axis.scatter(x[marked], y[marked], 5 * size, label=label, **ring, **style)
        for unit in np.intersect1d(units, self._worst):
            own = np.flatnonzero(units == unit)
            k = own[np.argmax(np.abs(y[own] - np.median(y)))]
            text = plain_text(f"{self.noun} {self._prepared.unit_labels[unit]}")
            if not any(name.axis is axis and name.text == text for name in self.names):
                self.names.append(Name(axis, x[k], y[k], text))
