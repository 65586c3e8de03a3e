"""Read back what a figure shows."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.text import Text

from .support import formula, load


def drawn(axis, label):
    """The lines and collections of a panel that have this label."""
    return [each for each in (*axis.lines, *axis.collections) if each.get_label() == label]


def points(axis):
    found = [each.get_offsets() for each in axis.collections if isinstance(each, PathCollection)]
    return np.unique(np.concatenate([np.empty((0, 2)), *found]), axis=0)


def edges(band):
    """The positions along a shaded band, with its lower and upper edge."""
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return corners.index.to_numpy(), corners.to_numpy()


def legend_of(figure):
    (legend,) = (axis.get_legend() for axis in figure.axes if axis.get_legend())
    return [" ".join(text.get_text().split()) for text in legend.get_texts()]


def assert_nothing_is_covered(figure):
    figure.draw_without_rendering()
    boxes, spots = [], []
    for axis in figure.axes:
        spots.append(axis.transData.transform(points(axis)))
        is_forest = not axis.get_ylabel()
        texts = [*axis.texts, *axis.get_yticklabels()[: 99 * is_forest]]
        boxes += [Text.get_window_extent(text).padded(-0.5) for text in texts]
        boxes += [axis.get_legend().get_window_extent()] if axis.get_legend() else []
    spots = np.concatenate(spots)
    assert not any(box.count_contains(spots) for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)


def trials(text="yi ~ 1", data=None, **keywords):
    return formula(text, load("bcg_trials") if data is None else data, known_var="vi", **keywords)
