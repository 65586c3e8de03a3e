"""The forest plot of a meta-analysis."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._errors import check_probability, suggestion
from ..._formula.data.table import Source
from ..._typing import Array
from ..predictions.predictive import Predictive
from ..reports import meta_analysis
from ..user_columns import fitted_frame
from .canvas import GUIDE, MARKED, POINTS, Style, log_axis, panels, plain_text, title_of
from .points import Points
from .scene import levels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The height of each line, in inches.
_LINE_HEIGHT = 0.27
#: The most studies that one figure can hold legibly.
_MOST_STUDIES = 500
#: The size of the text, in points.
_FONT = 9
#: The width of a digit at the size `_FONT`, in points.
_DIGIT = 5.4
#: The columns of a study's own estimate.
_OWN = ["estimate", "lower", "upper"]
#: The columns of a study's fitted value.
_FITTED = ["fitted", "fitted_lower", "fitted_upper"]
Labels: TypeAlias = str | Sequence[object] | Mapping[Any, object] | pd.Series | None


class _Line(NamedTuple):
    """One line of the figure: its estimate and limits, and its percentage of the weight."""

    kind: Literal["heading", "study", "subtotal", "pooled", "prediction"]
    name: str
    interval: Any = (np.nan, np.nan, np.nan)
    share: float = np.nan
    study: int = -1


def of_studies(results: Predictive, keyword: str, given: Labels) -> pd.Series:
    """Return a value for each fitted row, from a column's name or from one for each row."""
    table = results._prepared.table
    if isinstance(given, str):
        data = fitted_frame(results.model)
        if given not in data:
            raise ValueError(f"The data have no column {given!r}. {suggestion(given, data)}")
        return data[given]
    labelled = isinstance(given, Mapping | pd.Series)
    values = pd.Series(given if labelled or not np.iterable(given) else list(given))
    if not (labelled and values.index.is_unique and table.index.isin(values.index).all()):
        if len(values) not in (len(table), table.source_rows):
            raise ValueError(
                f"{keyword} must name a column, or hold one value for each of the {len(table)} "
                f"studies, but it holds {len(values)}."
            )
        by_position = values.index.equals(pd.RangeIndex(len(values)))
        values = values if len(values) == len(table) else values.iloc[table.positions]
        values = values.set_axis(table.index) if by_position else values
    return Source(pd.DataFrame(index=table.index)).aligned(keyword, values)


def _subgroups(results: Predictive, by: Labels) -> dict[str, Array]:
    """Return the rows of each subgroup, under its heading."""
    column = of_studies(results, "by", by)
    codes, levels = levels_of(results._prepared, column)
    prefix = f"{by} = " if isinstance(by, str) else ""
    names = {k: prefix + str(level) for k, level in enumerate(levels)} | {-1: f"{prefix}(missing)"}
    groups = {name: np.flatnonzero(codes == k) for k, name in names.items() if (codes == k).any()}
    if not all(meta_analysis.share_one_mean(results, rows) for rows in groups.values()):
        raise ValueError(
            "A subtotal is the one mean of a subgroup's studies, but this model's moderators "
            "vary within the subgroups. Draw a fit that has no moderator, or the subgroups alone."
        )
    return groups


def _lines(
    results: Predictive, numbers: meta_analysis.Forest, labels: Labels, by: Labels, alpha: float
) -> list[_Line]:
    """List what the figure shows, from the top."""
    (studies, pooled), index = numbers, results._prepared.table.index
    names = index if labels is None else of_studies(results, "labels", labels)
    columns = zip(names, studies[_OWN].to_numpy(float), studies["share"], strict=True)
    each = [_Line("study", *values, k) for k, values in enumerate(columns)]
    lines = each if by is None else []
    for heading, rows in ({} if by is None else _subgroups(results, by)).items():
        lines += [_Line("heading", heading), *(each[k] for k in rows)]
        share = studies["share"].iloc[rows].sum()
        if pooled is None:
            lines.append(_Line("subtotal", "Subtotal", studies[_FITTED].iloc[rows[0]], share))
        elif (own := meta_analysis.subtotal(results, rows, alpha, heading)) is not None:
            name = "Subtotal" + ("" if np.isnan(own["I2"]) else f", I² = {own['I2']:.0f}%")
            lines.append(_Line("subtotal", name, own[_OWN], share))
    if pooled is not None:
        lines.append(_Line("pooled", "Pooled", pooled[_OWN]))
        if not np.isnan(pooled["prediction_lower"]):
            spread = [np.nan, *pooled.filter(like="prediction")]
            lines.append(_Line("prediction", "Prediction interval", spread))
    return lines


def _interval_texts(rows: Array, pooled: Array) -> list[str]:
    """Write (k, 3) estimates and limits, with decimals enough for a typical and any pooled one."""
    widths = rows[:, 2] - rows[:, 1]
    usable = np.isfinite(rows).all(axis=1) & (widths > 0)
    width = min([np.median(widths[usable]), *widths[usable & pooled]]) if usable.any() else 1.0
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
    """Fit the horizontal axis to the finite values, with the line of no effect if it is near."""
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
    else:
        axis.locator_params(axis="x", nbins=6)
    axis.set_xlim(*ends)


def _squares(axis: "Axes", at: Array, rows: Array, shares: Array, marked: Array) -> None:
    """Draw the studies' (k, 3) estimates and limits, with areas by their shares."""
    inks = np.where(marked, MARKED, POINTS).tolist()
    axis.hlines(at, rows[:, 1], rows[:, 2], colors=inks, linewidth=1, zorder=2)
    areas = np.maximum(110 * shares / shares.max(), 6)
    axis.scatter(rows[:, 0], at, areas, inks, marker="s", linewidths=0, zorder=3)
    if marked.any():
        axis.plot([], [], color=MARKED, marker="s", markersize=5, label="downweighted")


def _legend(axis: "Axes") -> None:
    """Put any legend in the row of the columns' headings, which is empty within the panel."""
    handles = dict(zip(*axis.get_legend_handles_labels()[::-1], strict=True))
    if handles:
        place: Style = {"loc": "center left", "bbox_to_anchor": (0, -1), "borderpad": 0, "ncols": 2}
        place["bbox_transform"] = axis.get_yaxis_transform()
        axis.legend(handles.values(), handles, frameon=False, fontsize=_FONT, **place)


def check_ratios(results: Predictive, exponentiate: bool) -> None:
    """Refuse to exponentiate what is drawn as ratios anyway."""
    if exponentiate and results._prepared.response.logged:
        raise ValueError("A log-symmetric model is drawn as ratios already; omit exponentiate.")


def forest(
    results: Predictive,
    labels: Labels,
    by: Labels,
    alpha: float,
    exponentiate: bool,
    ax: "Axes | None",
) -> "Figure":
    """Draw `EllipticalResults.plot_forest`."""
    check_probability("alpha", alpha)
    check_ratios(results, exponentiate)
    prepared, shown = results._prepared, np.exp if exponentiate else np.asarray
    if results.nobs > _MOST_STUDIES and prepared.known.has_known_variances:
        raise ValueError(
            f"A forest plot has a line for each study, and {results.nobs:,} lines would not be "
            f"legible; the limit is {_MOST_STUDIES}. plot_funnel() and plot_fit() show them all."
        )
    numbers, by = meta_analysis.forest(results, alpha), None if by is False else by
    lines = _lines(results, numbers, labels, by, alpha)
    kinds, names, intervals, shares, studies = zip(*lines, strict=True)
    kind, share, names = np.array(kinds), np.array(shares), tuple(map(plain_text, names))
    rows, own = shown(np.array(intervals, dtype=float)), kind == "study"
    fitted = shown(numbers.studies[_FITTED].to_numpy(float))
    gaps = np.isin(kind, ["heading", "pooled"]) & (np.arange(len(kind)) > 0)
    at, counted = np.arange(len(kind)) + 0.5 * gaps.cumsum(), kind != "heading"
    texts = _interval_texts(rows[counted], kind[counted] == "pooled")
    width = 4.6 + (max(map(len, names)) + max(map(len, texts)) + 8) * _DIGIT / 72
    figure, (axis,) = panels(1, ax, size=(width, 1.3 + _LINE_HEIGHT * (at[-1] + 2)))
    _set_range(axis, np.vstack([rows, fitted]), exponentiate or prepared.response.logged)

    marked = Points(results).marked_rows[np.array(studies)[own]]
    _squares(axis, at[own], rows[own], share[own], marked)
    for line, y, interval in zip(lines, at, rows, strict=True):
        if line.kind == "study" and numbers.pooled is None and by is None:
            pale: Style = {"color": "C0", "alpha": 0.35, "linewidth": 0, "label": "fitted"}
            _diamond(axis, y, fitted[line.study], 0.32, **pale)
        elif line.kind == "subtotal":
            _diamond(axis, y, interval, 0.32, facecolor="white", edgecolor="C0", zorder=2)
        elif line.kind == "pooled":
            axis.axhline(y - 0.85, color=GUIDE, linewidth=0.8)
            _diamond(axis, y, interval, 0.38, color="C0")
        elif line.kind == "prediction":
            axis.hlines(y, *np.clip(interval[1:], *axis.get_xlim()), color="C0", linewidth=3)

    axis.set_yticks(at, names, fontsize=_FONT)
    for line, text in zip(lines, axis.get_yticklabels(), strict=True):
        text.set_fontweight("bold" if line.kind == "heading" else "normal")
        text.set_fontstyle("italic" if line.kind == "subtotal" else "normal")
    axis.tick_params(axis="y", length=0)
    axis.spines[["left", "top", "right"]].set_visible(False)
    axis.set_ylim(at[-1] + 0.8, -1.5)
    end = _column(axis, f"Estimate [{100 * (1 - alpha):g}% CI]", at[counted], texts, 0)
    weighed = ~np.isnan(share)
    _column(axis, "Weight", at[weighed], [f"{value:.1f}%" for value in share[weighed]], end)
    outcome, spread = (
        plain_text(prepared.response.outcomes[0]),
        meta_analysis.between_studies(results),
    )
    axis.set_xlabel(f"exp({outcome})" if exponentiate else outcome)
    facts = "" if spread is None else f"; τ² = {spread[0]:.3g}, I² = {spread[1]:.0f}%"
    axis.set_title(title_of(results) + facts, loc="left", fontsize=_FONT)
    _legend(axis)
    return figure
