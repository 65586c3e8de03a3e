"""The forest plot of a meta-analysis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ..._errors import check_probability, suggestion
from ..._typing import Array
from ..predictions.predictive import Predictive
from ..reports.meta_analysis import between_studies
from ..reports.meta_analysis import forest as forest_numbers
from ..user_columns import fitted_frame
from .canvas import GUIDE, MARKED, POINTS, Style, log_axis, panels, plain_text, title_of
from .points import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Inches for each study, and the most studies that one figure can hold legibly.
_ROW, _MOST_STUDIES = 0.27, 500
#: The size of the text, and the width of a digit in it, both in points.
_FONT, _DIGIT = 9, 5.4
Labels: TypeAlias = str | Sequence[object] | pd.Series | None


def _study_names(results: Predictive, labels: Labels) -> list[object]:
    """Return a name for each fitted row, from a column or from one label for each row."""
    table = results._prepared.table
    if labels is None:
        return list(table.index)
    if isinstance(labels, str):
        data = fitted_frame(results.model)
        if labels not in data:
            raise ValueError(f"The data have no column {labels!r}. {suggestion(labels, data)}")
        return list(data[labels])
    indexed = isinstance(labels, pd.Series) and labels.index.is_unique
    if indexed and table.index.isin(pd.Series(labels).index).all():
        return list(pd.Series(labels).loc[table.index])
    given = list(labels)
    if len(given) == len(table):
        return given
    if len(given) == table.source_rows:
        return [given[position] for position in table.positions]
    raise ValueError(
        f"labels must name a column, or hold one label for each of the {len(table)} studies, "
        f"but it holds {len(given)}."
    )


def _interval_texts(rows: Array) -> list[str]:
    """Write (k, 3) estimates and limits, with decimals enough for a typical interval."""
    widths = (rows[:, 2] - rows[:, 1])[np.isfinite(rows).all(axis=1)]
    width = np.median(widths) if len(widths) and np.median(widths) > 0 else 1.0
    places = int(max(2 if width < 10 else 0, 1 - np.floor(np.log10(width))))
    form = f"z.{places}f" if places < 8 and width < 1e8 else ".3g"
    texts = ["" if np.isnan(e) else f"{e:{form}} " for e in rows[:, 0]]
    return [f"{e}[{a:{form}}, {b:{form}}]" for e, (a, b) in zip(texts, rows[:, 1:], strict=True)]


def _column(axis: "Axes", heading: str, at: Array, texts: list[str], start: float) -> float:
    """Write a column of figures `start` points to the right of the panel; return its end."""
    end = start + 12 + _DIGIT * max(map(len, [heading, *texts]))
    where: Style = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    for y, text in zip([-1, *at], [heading, *texts], strict=True):
        font: Style = {"fontsize": _FONT, "fontweight": "bold" if y < 0 else "normal"}
        axis.annotate(text, (1, y), (end, 0), ha="right", va="center", **font, **where)
    return end


def _diamond(axis: "Axes", y: float, interval: Array, height: float, **style: Any) -> None:
    centre, lower, upper = np.clip(interval, *axis.get_xlim())
    axis.fill([lower, centre, upper, centre], y + height * np.array([0, 1, 0, -1]), **style)


def _set_range(axis: "Axes", values: Array, logged: bool) -> None:
    """Fit the horizontal axis to the finite values, and mark no effect if it is near."""
    values = values[np.isfinite(values) & (values > 0 if logged else True)]
    scaled = np.log(values) if logged else values
    ends = np.array([scaled.min(), scaled.max()])
    if np.abs(ends).min() < np.ptp(ends) or ends.prod() < 0:
        ends = np.array([min(ends[0], 0), max(ends[1], 0)])
        axis.axvline(1 if logged else 0, color=GUIDE, linewidth=0.8, linestyle=":", zorder=1)
    ends += np.array([-0.04, 0.04]) * np.ptp(ends)
    if logged:
        ends = np.exp(ends)
        log_axis(axis, "x", ends)
    axis.set_xlim(*ends)


def forest(
    results: Predictive, labels: Labels, alpha: float, exponentiate: bool, ax: "Axes | None"
) -> "Figure":
    """Draw `EllipticalResults.plot_forest`."""
    check_probability("alpha", alpha)
    prepared, count = results._prepared, results.nobs
    if count > _MOST_STUDIES and prepared.recipe.has_known_variances:
        raise ValueError(
            f"A forest plot has a line for each study, and {count:,} lines would not be legible; "
            f"the limit is {_MOST_STUDIES}. plot_fit() shows all the studies with their errors."
        )
    if exponentiate and prepared.recipe.logged:
        raise ValueError("A log-symmetric model is drawn as ratios already; omit exponentiate.")
    studies, pooled = forest_numbers(results, alpha)
    names = [plain_text(name) for name in _study_names(results, labels)]
    shown = np.exp if exponentiate else np.asarray
    at, level = np.arange(count, dtype=float), f"{100 * (1 - alpha):g}%"
    own = rows = shown(studies[["estimate", "lower", "upper"]].to_numpy(float))
    fitted = shown(studies[["fitted", "fitted_lower", "fitted_upper"]].to_numpy(float))
    if pooled is not None:
        foot = {"Pooled": pooled[["estimate", "lower", "upper"]].tolist()}
        if not np.isnan(pooled["prediction_lower"]):
            foot["Prediction interval"] = [np.nan, *pooled.filter(like="prediction")]
        rows = np.vstack([own, shown(list(foot.values()))])
        names, at = [*names, *foot], np.r_[at, count + 0.5 + np.arange(len(foot))]
    texts = _interval_texts(rows)
    width = 4.6 + (max(map(len, names)) + max(map(len, texts)) + 8) * _DIGIT / 72
    figure, (axis,) = panels(1, ax, size=(width, 1.3 + _ROW * (at[-1] + 2)))
    _set_range(axis, np.vstack([rows, fitted]), exponentiate or prepared.recipe.logged)

    marked = Points(results).marked[prepared.unit_of_rows]
    inks, share = np.where(marked, MARKED, POINTS), studies["share"].to_numpy()
    axis.hlines(at[:count], own[:, 1], own[:, 2], colors=inks.tolist(), linewidth=1, zorder=2)
    areas = np.maximum(110 * share / share.max(), 6)
    axis.scatter(own[:, 0], at[:count], areas, inks.tolist(), marker="s", linewidths=0, zorder=3)
    if marked.any():
        axis.plot([], [], color=MARKED, marker="s", markersize=5, label="downweighted")
    if pooled is None:
        for y, interval in zip(at, fitted, strict=True):
            _diamond(axis, y, interval, 0.32, color="C0", alpha=0.35, linewidth=0, label="fitted")
    else:
        axis.axhline(count - 0.35, color=GUIDE, linewidth=0.8)
        _diamond(axis, at[count], rows[count], 0.38, color="C0")
        ends = np.clip(rows[count + 1 :, 1:], *axis.get_xlim())
        axis.hlines(at[count + 1 :], *ends.T, color="C0", linewidth=3)

    axis.set_yticks(at, names, fontsize=_FONT)
    axis.tick_params(axis="y", length=0)
    axis.spines[["left", "top", "right"]].set_visible(False)
    axis.set_ylim(at[-1] + 0.8, -1.5)
    end = _column(axis, f"Estimate [{level} CI]", at, texts, 0)
    _column(axis, "Weight", at[:count], [f"{value:.1f}%" for value in share], end)
    outcome, spread = plain_text(prepared.recipe.outcomes[0]), between_studies(results)
    axis.set_xlabel(f"exp({outcome})" if exponentiate else outcome)
    facts = "" if spread is None else f"; τ² = {spread[0]:.3g}, I² = {spread[1]:.0f}%"
    axis.set_title(title_of(results) + facts, loc="left", fontsize=_FONT)
    # The row of the headings is empty within the panel, so the legend covers nothing there.
    handles = dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    if handles:
        place: Style = {"loc": "center left", "bbox_to_anchor": (0, -1), "borderpad": 0, "ncols": 2}
        place["bbox_transform"] = axis.get_yaxis_transform()
        axis.legend(handles.values(), handles, frameon=False, fontsize=_FONT, **place)
    return figure
