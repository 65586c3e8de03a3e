"""The diagnostic panels: residuals, their spread, a QQ plot with its envelope, and the units."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..._engine.imputation import completed
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._inference.resampling import replicate
from ..._progress import check_replications, progress
from ..._typing import Array, Seed
from ..diagnostics.residuals import normal_scores
from ..hypotheses import bootstrapping
from ..predictions.predictive import Predictive
from .canvas import GUIDE, POINTS, colour, log_axis, panels, plain_text, title_of
from .lettering import finish
from .points import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A QQ plot of the groups needs this many of them. With fewer, it shows the rows.
_FEWEST_GROUPS = 5
#: Values that differ by less than this share of their size are one value, but for rounding.
_CONSTANT = 1e-9
#: The envelope is kept at no more than this many ranks, evenly spaced on the normal scale.
_RANKS = 400
_MEDIAN = "fitted median"
#: Maps problems and their (B, p) estimates to the (B, n) scores that a QQ plot sorts.
Scores = Callable[[Problem, Array], Array]


def _unit_scores(problem: Problem, theta: Array) -> Array:
    """Return the normal scores of each unit: signed for single rows, else of u."""
    with np.errstate(all="ignore"):
        problem = completed(problem, theta, spread=True)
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


def _row_scores(results: Predictive) -> Scores:
    """Return a function that standardises the rows' residuals, for a fit with few units."""
    prepared = results._prepared
    scales = prepared.recipe.residual_scales(prepared.table, results._estimate.theta).ravel()
    seen = ~np.isnan(prepared.observed.ravel()[: len(scales)])

    def scores(problem: Problem, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            residuals = Evaluation(problem, theta, 0).residuals()[:, : len(scales)]
        values = (residuals / np.sqrt(scales))[:, seen]
        return values / np.sqrt((values**2).mean(axis=1, keepdims=True))

    return scores


def _envelope(results: Predictive, scores: Scores, ranks: Array, reps: int, rng: Seed) -> Array:
    """Return pointwise 95% limits for the scores of these ranks, from refitted simulations."""
    problem, theta, name = results._prepared.problem, results._estimate.theta, results.estimator
    found: list[Array] = []
    with progress(reps, "Envelope") as bar:
        for batch, solution in replicate.simulated_refits(problem, theta, name, reps, rng):
            if len(good := np.flatnonzero(solution.converged)):
                values = scores(batch.select(good), solution.theta[good])
                found.extend(np.sort(values, axis=1)[:, ranks])
            bar.advance(len(solution.theta))
    bootstrapping.note_failures(np.arange(reps) >= len(found), "simulations for the envelope")
    return np.quantile(found, [0.025, 0.975], axis=0)


def _varies(values: Array) -> bool:
    """Tell whether any row of an array holds different values."""
    values = np.atleast_2d(values)
    return bool((np.ptp(values, axis=1) > _CONSTANT * np.abs(values).max(axis=1)).any())


def _abscissa(results: Predictive) -> tuple[Array, str]:
    """Return (outcomes, N) values to set the residuals against, which are not constant."""
    prepared = results._prepared
    fitted = np.reshape(results.fittedvalues, (len(prepared.table), -1)).T
    if _varies(fitted):
        return fitted, _MEDIAN if prepared.recipe.logged else "fitted value"
    scales = prepared.recipe.residual_scales(prepared.table, results._estimate.theta)
    if _varies(scales):
        return np.sqrt(scales), "root of the fitted scale"
    return np.broadcast_to(np.arange(fitted.shape[1]), fitted.shape), "row, in order"


def _against(axis: "Axes", points: Points, x: Array, y: Array, outcomes: list[str]) -> None:
    """Draw (outcomes, N) values, in one colour for each response."""
    for k, name in enumerate(outcomes):
        ink = colour(k) if len(outcomes) > 1 else POINTS
        points.of_rows(axis, x[k], y[k], np.arange(x.shape[1]), ink)
        if len(outcomes) > 1:
            axis.scatter([], [], 18, color=ink, label=plain_text(name))


def _units(axis: "Axes", results: Predictive, points: Points) -> None:
    """Draw each unit's weight or, where all have the same, its distance."""
    weights, order = points.weights, np.arange(len(points.weights))
    if _varies(np.nan_to_num(weights)):
        most = min(weights.max(), 10 * np.median(weights))
        points.of_units(axis, order, np.minimum(weights, most), order)
        capped = f", shown up to {most:.3g}" if most < weights.max() else ""
        axis.set(title="Weights", ylabel=f"weight{capped}", ylim=(-0.05 * most, 1.1 * most))
    else:
        sizes = results._prepared.problem.dimensions()
        points.of_units(axis, order, results.get_influence().distances.to_numpy() / sizes, order)
        each = " per value" if sizes.max() > 1 else ""
        axis.set(title="Distances", ylabel=f"squared distance{each}", ylim=(0, None))
    axis.set_xlabel(f"{points.noun}, in order")
    axis.locator_params(axis="x", integer=True)


def diagnostics(results: Predictive, reps: int, rng: Seed) -> "Figure":
    """Draw `EllipticalResults.plot_diagnostics`."""
    prepared = results._prepared
    check_replications("reps", reps, 19, kept=min(prepared.problem.n_values, _RANKS))
    bootstrapping.require_fit(results._estimate, "A diagnostic plot")
    count, outcomes = len(prepared.table), prepared.recipe.outcomes
    residuals = np.reshape(results.resid_quantile, (count, -1)).T
    scores: Scores = _unit_scores
    units = np.arange(prepared.facts.units)
    label = "quantile residual" if prepared.facts.sizes[2] == 1 else "normal score of distance"
    if len(units) < min(_FEWEST_GROUPS, count):
        scores, label = _row_scores(results), "standardised residual"
        units = prepared.unit_of_rows[np.nonzero(~np.isnan(residuals))[1]]
    observed = scores(prepared.problem, results._estimate.theta)[0]
    order = np.argsort(observed)
    expected = special.ndtri((np.arange(len(order)) + 0.625) / (len(order) + 0.25))
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _RANKS)))
    limits = _envelope(results, scores, ranks, reps, rng)

    figure, (first, second, third, fourth) = panels(4, columns=2)
    points, (x, name) = Points(results), _abscissa(results)
    _against(first, points, x, residuals, outcomes)
    first.axhline(0, color=GUIDE, linewidth=0.8)
    first.set(title="Residuals", xlabel=name, ylabel="quantile residual")
    _against(second, points, x, np.sqrt(np.abs(residuals)), outcomes)
    second.set(title="Scale", xlabel=name, ylabel="root of |quantile residual|", ylim=(0, None))
    if name == _MEDIAN:
        log_axis(first, "x", x)
        log_axis(second, "x", x)
    third.fill_between(expected[ranks], *limits, alpha=0.2, linewidth=0)
    third.plot(expected[[0, -1]], expected[[0, -1]], color=GUIDE, linewidth=0.8)
    points.of_units(third, expected, observed[order], units[order])
    third.set(title="QQ plot, 95% envelope", xlabel="normal quantile", ylabel=label)
    if prepared.facts.units > 1:
        _units(fourth, results, points)
    else:  # a series: what is left to see is how each residual follows the one before
        points.of_rows(fourth, residuals[0, :-1], residuals[0, 1:], np.arange(1, count))
        fourth.set(title="Neighbours", xlabel="residual of the row before", ylabel="residual")
    figure.suptitle(title_of(results))
    finish(figure.axes, points.names)
    return figure
