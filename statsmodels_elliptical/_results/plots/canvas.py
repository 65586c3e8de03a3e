"""Figures, axes and their text. matplotlib is imported only when a plot is drawn."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._formula.syntax import shown
from ..._recipes.prepared import Prepared
from ..._solver import estimators
from ..._typing import Array
from ..core import ResultsBase
from ..family_names import family_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Keywords for one of matplotlib's drawing methods.
Style = dict[str, Any]
#: The colour of a point that is singled out.
MARKED = "#c1272d"
#: The colour of ordinary points.
POINTS = "#333333"
#: The colour of reference lines.
GUIDE = "#8c8c8c"
#: The most levels that can be told apart by colour, and so be named in a legend.
COLOURS = 20
#: The characters that fit side by side under a panel. An upright name takes the room of two.
_TICK_CHARACTERS = 60


def panels(
    count: int,
    ax: "Axes | Sequence[Axes] | None" = None,
    columns: int = 3,
    size: tuple[float, float] | None = None,
) -> tuple["Figure", list["Axes"]]:
    """Return a new figure with `count` axes, or the user's own."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != count or not all(hasattr(axis, "figure") for axis in axes):
            wanted = "one matplotlib Axes" if count == 1 else f"{count} axes, one for each response"
            raise ValueError(f"ax must hold {wanted}.")
        return axes[0].figure, axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: pip install "statsmodels_elliptical[plot]".'
        ) from error
    across = min(count, columns)
    down = -(-count // across)
    size = size or ((6.4, 4.4) if count == 1 else (4.2 * across, 3.3 * down))
    figure, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    for unused in grid.ravel()[count:]:
        unused.remove()
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def plain_text(name: object) -> str:
    """Return a name as matplotlib should show it, never as mathematics."""
    if isinstance(name, tuple):
        return ", ".join(map(plain_text, name))
    text = f"{name:.10g}" if isinstance(name, float) else str(name).removesuffix(" 00:00:00")
    text = re.sub(r"(?<!\\)\$", r"\\$", shown(text))
    return f" {text}" if text.startswith("_") else text  # a legend would leave it out


def shortened(name: object, characters: int) -> str:
    """Return `plain_text`, with its middle left out if it is longer than this."""
    text, end = plain_text(name), characters // 2
    return text if len(text) <= characters else plain_text(f"{text[: end - 1]}…{text[-end:]}")


def response_name(prepared: Prepared, k: int = 0) -> str:
    """Return what to write on a response's axis: the time itself, and not ``Surv(time, e)``."""
    return plain_text(prepared.response.axis_names[k])


def title_of(results: ResultsBase) -> str:
    """Name a fit by its family and estimator, such as "t(4), bias-reduced"."""
    prepared = results._prepared
    family = family_name(results.family, prepared.response.logged)
    family += f" {tails}" if (tails := results._prepared.law.tails) else ""
    name = estimators.ESTIMATORS[results.estimator]
    return plain_text(f"{family}, {name if name.isupper() else name.lower()}")


def colour(k: int) -> str:
    """Return the colour of level k: matplotlib's ten, and then their paler versions."""
    if k % COLOURS < 10:
        return f"C{k % COLOURS}"
    from matplotlib import colormaps, colors

    return colors.to_hex(colormaps["tab20"](2 * (k % 10) + 1))


def _round_ticks(low: float, high: float, most: int) -> Array:
    """Return powers of ten in a range, with some multiples of them if there is room."""
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    for multiples in ([1, 2, 5], [1, 3], [1]):
        ticks = np.outer(powers, multiples).ravel()
        ticks = ticks[(ticks >= low * 0.999) & (ticks <= high * 1.001)]
        if len(ticks) <= most:
            return ticks
    return ticks[:: -(-len(ticks) // most)]


def log_axis(axis: "Axes", which: Literal["x", "y"], values: Array, most: int = 8) -> None:
    """Give an axis a log scale with at `most` so many plain numbers; zeros stand at the left."""
    from matplotlib import ticker

    side, positive = getattr(axis, f"{which}axis"), values[(values > 0) & np.isfinite(values)]
    low, high = positive.min(), positive.max()
    decades = max(np.log10(high / low), 1)
    if (values == 0).any():
        # Below the least dose the scale is linear, and takes about a sixth of the width.
        axis.set_xscale("symlog", linthresh=low, linscale=decades / 6)
        axis.set_xlim(-0.2 * low, high * 10 ** (decades / 25))
        side.set_major_locator(ticker.FixedLocator([0, *_round_ticks(low, high, most - 1)]))
        side.set_minor_locator(ticker.NullLocator())
    else:
        getattr(axis, f"set_{which}scale")("log")
        if len(ticks := _round_ticks(low, high, most)) < 3 and high < 10 * low:
            side.set_major_locator(ticker.MaxNLocator(min(most, 6)))
            side.set_minor_locator(ticker.NullLocator())
        else:
            side.set_major_locator(ticker.FixedLocator(ticks.tolist()))
    side.set_major_formatter("{x:g}")
    side.set_minor_formatter(ticker.NullFormatter())


def level_axis(axis: "Axes", levels: Sequence[object], characters: int = _TICK_CHARACTERS) -> None:
    """Name the positions 0, 1, ... of an axis so many characters wide, without collisions."""
    at = range(0, len(levels), -(-2 * len(levels) // characters))
    names = [plain_text(levels[k]) for k in at]
    crowded = (max(map(len, names)) + 1) * len(names) > characters
    upright: Style = {"rotation": 90, "fontsize": 8} if crowded else {}
    axis.set_xticks(at, names, **upright)
    axis.set_xlim(-0.6, len(levels) - 0.4)


def band(axis: "Axes", x: Array, limits: Array, solid: bool, **style: Any) -> None:
    """Shade between (N, 2) limits, or draw them as bars; an open one runs off the panel."""
    ends = np.array(axis.get_ylim())
    lower, upper = np.clip(limits, *np.sort(ends)).T
    if solid:
        axis.fill_between(x, lower, upper, linewidth=0, **style)
    else:
        axis.vlines(x, lower, upper, **style)
    axis.set_ylim(*ends)
