"""Plots of a fit. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._engine import estimators, replicate
from .._engine import profile as profiles
from .._engine.likelihood import Evaluation
from .._engine.problem import Problem
from .._engine.solver import Settings
from .._errors import check_choice, check_count, listing, suggestion, warn
from .._families import Normal, PowerExponential, Slash, StudentT
from .._formula.syntax import shown
from .._typing import Array, Seed
from . import intervals
from .base import criteria
from .influence import normal_scores
from .record import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKED, _POINTS = "#c1272d", "#333333"
#: At most this many points are named in a panel, and this many levels get a curve.
_NAMED, _LEVELS = 5, 8


def _panels(count: int, ax: Any = None, columns: int = 3) -> tuple["Figure", list[Any]]:
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(f"ax must hold {count} axes, one for each response.")
        return axes[0].figure, axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: pip install "statsmodels_elliptical[plot]".'
        ) from error
    across = min(count, columns)
    down = -(-count // across)
    size = (7, 4.6) if count == 1 else (4.2 * across, 3.3 * down)
    figure, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    for unused in grid.ravel()[count:]:
        unused.remove()
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _plain(name: Any) -> str:
    """Return a name as matplotlib should show it, never as mathematics."""
    return shown(str(name)).replace("$", r"\$")


def _title(results: Any) -> str:
    family = ("log-" if results._setup.recipe.logged else "") + repr(results.family)
    return f"{family}, {estimators.ESTIMATORS[results.estimator].lower()}"


def _downweighted(results: Any, weights: Array) -> Array:
    """Mark the units that have under a third of a median unit's weight."""
    sizes = results._setup.problem.dimensions()
    typical = results.family.weight(
        results.family.distance_isf(np.full(len(sizes), 0.5), sizes), sizes
    )
    return weights < typical / 3


def _scatter(axis: Any, x: Array, y: Array, marked: Array, names: Any = None, **style: Any) -> None:
    """Draw points, ring the marked ones, and name them if they are few."""
    size = 18 if len(x) < 500 else 4
    axis.scatter(x, y, s=size, zorder=3, **{"color": _POINTS, **style})
    if marked.any():
        ring = {"facecolors": "none", "edgecolors": _MARKED, "linewidths": 1.5, "zorder": 4}
        axis.scatter(x[marked], y[marked], s=6 * size, label="downweighted", **ring)
    if names is not None and marked.sum() <= _NAMED:
        for k in np.flatnonzero(marked):
            where = {"xytext": (8, 0), "textcoords": "offset points", "va": "center"}
            axis.annotate(_plain(names(k)), (x[k], y[k]), color=_MARKED, fontsize=9, **where)


def _legend(axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    axis.legend(unique.values(), unique.keys(), frameon=False, fontsize=9)


def _is_numeric(values: Any) -> bool:
    return not isinstance(values, pd.Categorical) and values.dtype.kind in "fiu"


def _typical(values: Any) -> Any:
    """Return a value that occurs in the column: its median, or its commonest level."""
    if _is_numeric(values):
        return np.sort(values)[(np.count_nonzero(values == values) - 1) // 2]
    return pd.Series(values).mode()[0]


class _Scene:
    """The rows and the grid on which a fit is drawn."""

    def __init__(self, results: Any, x: str | None) -> None:
        setup = results._setup
        self.data = pd.DataFrame(setup.table.columns)
        used = setup.recipe.mean_columns() if setup.recipe.predicts_new_rows else []
        designs = setup.recipe.designs.values()
        declared = {c for d in designs for f in d.factors.values() if f.declared for c in f.columns}
        varied = [name for name in dict.fromkeys(used) if self.data[name].nunique() > 1]
        numeric = [n for n in varied if _is_numeric(setup.table.columns[n]) and n not in declared]
        if x is not None:
            x = f"(exog) {x}" if f"(exog) {x}" in varied else x
            if x not in varied:
                raise ValueError(
                    f"x must be a column of the mean, not {x!r}. {suggestion(x, varied)}"
                )
        self.x = x or next(iter(numeric + varied), None)
        self.continuous = self.x in numeric
        factors = [
            n
            for n in varied
            if n not in numeric and n != self.x and self.data[n].nunique() <= _LEVELS
        ]
        self.by = factors[0] if factors and self.continuous else None
        self.held = {
            n: _typical(v) for n, v in setup.table.columns.items() if n not in (self.x, self.by)
        }
        self.adjusted = [name for name in varied if name in self.held]

    def levels(self) -> list[Any]:
        return [None] if self.by is None else self.data[self.by].sort_values().unique().tolist()

    def grid(self, level: Any) -> pd.DataFrame | None:
        if self.x is None:
            return None
        own = (
            self.data[self.x] if self.by is None else self.data[self.x][self.data[self.by] == level]
        )
        values = (
            np.linspace(own.min(), own.max(), 300)
            if self.continuous
            else own.sort_values().unique()
        )
        return pd.DataFrame({self.x: values, **self.held, **({self.by: level} if self.by else {})})

    def abscissa(self, frame: pd.DataFrame | None) -> Array:
        if self.x is None or frame is None:
            return np.arange(len(self.data))
        return frame[self.x].to_numpy() if self.continuous else frame[self.x].astype(str).to_numpy()


def fit(results: Any, x: str | None, others: Any, alpha: float, ax: Any) -> "Figure":
    """Draw `EllipticalResults.plot_fit`."""
    setup, scene = results._setup, _Scene(results, x)
    outcomes = setup.recipe.outcomes
    if not isinstance(others, Mapping):
        others = [others] if hasattr(others, "params") else others or []
        others = {_title(other): other for other in others}
    points = setup.observed[: len(outcomes)]
    if scene.adjusted:
        moved = scene.data.assign(**{name: scene.held[name] for name in scene.adjusted})
        points = results._residuals() + np.atleast_2d(
            np.asarray(results.predict(moved, "linear")).T
        )
    marked = _downweighted(results, results.get_influence().weights.to_numpy())[setup.unit_of_rows]
    figure, axes = _panels(len(outcomes), ax)
    for k, (axis, outcome) in enumerate(zip(axes, outcomes, strict=True)):
        for j, level in enumerate(scene.levels()):
            grid, colour = scene.grid(level), f"C{j}"
            at, table = scene.abscissa(grid), results.get_prediction(grid).summary_frame(alpha)
            table = table[outcome] if len(outcomes) > 1 else table
            for kind, opacity, name in (("obs", 0.1, "prediction"), ("mean", 0.25, "confidence")):
                limits = table[f"{kind}_ci_lower"], table[f"{kind}_ci_upper"]
                style = {"color": colour, "label": f"{1 - alpha:.0%} {name}" if j == 0 else None}
                if scene.continuous or scene.x is None:
                    axis.fill_between(at, *limits, alpha=opacity, linewidth=0, **style)
                else:
                    axis.vlines(at, *limits, alpha=1.5 * opacity, linewidth=14, **style)
            line = (
                {}
                if scene.continuous or scene.x is None
                else {"linestyle": "", "marker": "_", "markersize": 24}
            )
            label = _title(results) if level is None else _plain(f"{scene.by} = {level}")
            axis.plot(at, table["mean"], color=colour, label=label, **line)
            for i, (name, other) in enumerate(others.items()):
                curve = np.asarray(other.predict(grid)).reshape(len(at), -1)[:, k]
                style = {
                    "color": colour if scene.by else f"C{i + 1}",
                    "linestyle": ["--", ":", "-."][i % 3],
                }
                axis.plot(at, curve, label=_plain(name), **(style | line))
            rows = (
                np.flatnonzero(scene.data[scene.by] == level)
                if scene.by
                else np.arange(len(scene.data))
            )
            _scatter(
                axis,
                scene.abscissa(scene.data)[rows],
                setup.to_original(points[k])[rows],
                marked[rows],
                lambda i, rows=rows: setup.table.row(rows[i]),
                color=colour if scene.by else _POINTS,
            )
        suffix = f", at typical {', '.join(scene.adjusted)}" if scene.adjusted else ""
        axis.set(xlabel=_plain(scene.x or "row"), ylabel=_plain(outcome + suffix))
    _legend(axes[0])
    return figure


def _unit_scores(problem: Problem, theta: Array) -> Array:
    """Return the normal scores of each unit: signed for single rows, else of u."""
    with np.errstate(all="ignore"):
        point, sizes = Evaluation(problem, theta, 0), problem.dimensions()
        distances, residuals, scores = point.distances(), point.residuals(), []
        for k, u in enumerate(distances):
            family = problem.family.fitted(float(theta[k, -1]))
            if sizes.max() == 1:
                signs = np.empty(len(u))
                signs[problem.unit_of_values()] = np.sign(residuals[k])
                scores.append(normal_scores(family, signs * np.sqrt(u), sizes))
            else:
                scores.append(
                    -special.ndtri(np.clip(family.distance_sf(u, sizes), 1e-300, 1 - 1e-16))
                )
    return np.array(scores).reshape(distances.shape)


def _envelope(results: Any, reps: int, rng: Seed) -> Array:
    """Return pointwise 95% limits for the sorted scores, from refitted simulations."""
    problem, theta, name = results._setup.problem, results._estimate.theta, results.estimator
    found = []
    for count, generator in replicate.seeded_chunks(problem, reps, rng):
        batch = replicate.simulated(problem, theta, count, generator)
        solution = replicate.refit(batch, theta, count, [name])[name]
        good = np.flatnonzero(solution.converged)
        if len(good):
            found.extend(np.sort(_unit_scores(batch.select(good), solution.theta[good]), axis=1))
    intervals.note_failures(np.arange(reps) >= len(found), "simulations for the envelope")
    return np.quantile(found, [0.025, 0.975], axis=0)


def diagnostics(results: Any, reps: int, rng: Seed) -> "Figure":
    """Draw `EllipticalResults.plot_diagnostics`."""
    check_count("reps", reps, 19)
    intervals.require_fit(results._estimate, "A diagnostic plot")
    setup, weights = results._setup, results.get_influence().weights.to_numpy()
    limits, marked = _envelope(results, reps, rng), _downweighted(results, weights)
    figure, (first, second, third, fourth) = _panels(4, columns=2)
    fitted, residuals = (
        np.asarray(v).T.ravel() for v in (results.fittedvalues, results.resid_quantile)
    )
    rows = np.tile(np.arange(len(setup.table)), len(setup.recipe.outcomes))
    for axis, values in ((first, residuals), (second, np.sqrt(np.abs(residuals)))):
        _scatter(
            axis,
            fitted,
            values,
            marked[setup.unit_of_rows[rows]],
            lambda k: setup.table.row(rows[k]),
        )
    first.axhline(0, color="grey", linewidth=0.8)
    first.set(title="Residuals", xlabel="fitted value", ylabel="quantile residual")
    second.set(
        title="Scale", xlabel="fitted value", ylabel="root of |quantile residual|", ylim=(0, None)
    )
    noun = "row" if setup.facts.units == setup.facts.nobs else "group"
    scores = _unit_scores(setup.problem, results._estimate.theta)[0]
    order = np.argsort(scores)
    expected = special.ndtri((np.arange(len(order)) + 0.625) / (len(order) + 0.25))
    third.fill_between(expected, *limits, alpha=0.2, linewidth=0)
    third.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    _scatter(
        third,
        expected,
        scores[order],
        marked[order],
        lambda k: f"{noun} {setup.unit_labels[order[k]]}",
    )
    score = "quantile residual" if setup.facts.sizes[2] == 1 else "normal score of distance"
    third.set(title="QQ plot, 95% envelope", xlabel="normal quantile", ylabel=score)
    positions = np.arange(len(weights))
    _scatter(fourth, positions, weights, marked, lambda k: f"{noun} {setup.unit_labels[k]}")
    most = min(weights.max(), 10 * np.median(weights))
    fourth.set(title="Weights", xlabel=f"{noun}, in order", ylabel="weight v", ylim=(0, 1.1 * most))
    figure.suptitle(_title(results))
    return figure


def profile(results: Any, params: Any, alpha: float) -> "Figure":
    """Draw `EllipticalResults.plot_profile`."""
    setup, ml, names = results._setup, results._ml, results._names
    chosen = names if params is None else [params] if isinstance(params, str) else list(params)
    for name in set(chosen) - set(names):
        raise ValueError(f"There is no parameter {name!r}. {suggestion(name, names)}")
    limits, space = results.conf_int(alpha, "profile"), setup.space
    cut, (lower, upper) = critical_value(alpha, None) ** 2, intervals.ranges(setup)
    errors = np.sqrt(
        np.diag(space.basis[0] @ np.linalg.pinv(ml.solution.information[0]) @ space.basis[0].T)
    )
    figure, axes = _panels(len(chosen))
    for axis, name in zip(axes, chosen, strict=True):
        j = names.index(name)
        flip, centre = space.shaped and j == len(names) - 1, space.basis[0, j] @ ml.theta[0]
        reach = (1 / limits[j, ::-1] if flip else limits[j]) - centre
        reach = np.where(np.isfinite(reach), 1.25 * reach, np.array([-10, 10]) * errors[j])
        ends = np.clip(
            centre + reach,
            lower[j] + 1e-3 * (centre - lower[j]) if np.isfinite(lower[j]) else -np.inf,
            upper[j],
        )
        values = np.unique([np.linspace(ends[0], centre, 13), np.linspace(centre, ends[1], 13)])
        values = values[values > 0] if flip else values
        deviance = 2 * (
            ml.solution.loglike[0]
            - profiles.curve(setup.problem, ml.solution, space.basis[0, j], values)
        )
        axis.plot(1 / values if flip else values, deviance)
        axis.axhline(cut, color="grey", linewidth=0.8)
        axis.vlines(limits[j][np.isfinite(limits[j])], 0, cut, color="grey", linestyle=":")
        axis.set(xlabel=_plain(name), ylabel="likelihood ratio", ylim=(0, 1.7 * cut))
        axis.set_xscale("log" if flip else "linear")
    figure.suptitle(f"Profiles with {1 - alpha:.0%} limits")
    return figure


def _maximum(results: Any, family: Any) -> float:
    """Return the largest log-likelihood of the same model in another family."""
    problem, theta = results._setup.problem, results._ml.theta
    held = replace(problem.holding_shape(theta), family=family, held_shape=None)
    family.check(results._setup.facts.sizes[0])
    solution = estimators.maximise(
        held, estimators.start_from(held, theta[:, : held.space.size]), Settings()
    )
    return float(solution.loglike[0]) if solution.converged[0] else np.nan


def shape(results: Any, values: Any, criterion: str, ax: Any) -> "Figure":
    """Draw `EllipticalResults.plot_shape`."""
    check_choice("criterion", criterion, ("aic", "bic", "aicc", "llf"))
    kind: Any = (
        type(results.family) if type(results.family) in (PowerExponential, Slash) else StudentT
    )
    defaults = {
        StudentT: np.geomspace(1, 64, 19),
        PowerExponential: np.geomspace(0.5, 4, 13),
        Slash: np.geomspace(0.5, 16, 11),
    }
    values = np.sort(defaults[kind] if values is None else np.asarray(values, dtype=float))
    loglike = np.array([_maximum(results, family) for family in [*map(kind, values), Normal()]])
    if np.isnan(loglike[:-1]).any():
        warn(
            f"The fit did not converge at {listing(values[np.isnan(loglike[:-1])].round(3).tolist())}."
        )
    count = len(results.params) - results._setup.space.shaped
    heights = {"llf": loglike, **criteria(loglike, count, results.nobs)}[criterion]
    figure, (axis,) = _panels(1, ax)
    axis.plot(values, heights[:-1], marker="o", markersize=4, label=kind.__name__)
    axis.axhline(heights[-1], color="grey", linestyle="--", label="Normal")
    label = {"llf": "log-likelihood", "aicc": "AICc"}.get(criterion, criterion.upper())
    axis.set_xscale("log", base=2)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.set(xlabel="df" if kind is StudentT else "shape", ylabel=label)
    _legend(axis)
    return figure
