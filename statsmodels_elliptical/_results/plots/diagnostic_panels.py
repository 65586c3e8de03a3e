"""The diagnostic panels: residuals, their spread, QQ plots, weights and autocorrelation."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..._engine.imputation import completed
from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._families import Family
from ..._inference.resampling import replicate
from ..._laws.marginal import Coordinate
from ..._progress import check_replications, progress
from ..._solver.estimators import adjust
from ..._solver.search.maxima import maximise_replicates
from ..._solver.solution import Settings
from ..._typing import Array, Seed
from ..diagnostics.autocorrelation import Neighbours, autocorrelations, neighbours
from ..diagnostics.residuals import fitted_scores
from ..diagnostics.wild_rows import is_grouped
from ..family_names import family_name
from ..hypotheses import bootstrapping
from ..predictions.predictive import Predictive
from .canvas import GUIDE, POINTS, colour, log_axis, panels, plain_text, title_of
from .lettering import finish
from .points import MANY_POINTS, Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A QQ plot of predicted effects needs this many groups.
_FEWEST_GROUPS = 5
#: At most this many effects get a QQ plot.
_MOST_EFFECTS = 5
#: Values that differ by less than this share of their size are one value, but for rounding.
_CONSTANT = 1e-9
#: The envelope is drawn at no more than this many ranks, evenly spaced on the normal scale. That is
#: about one for each pixel across a panel.
_RANKS = 400
#: In a QQ plot of many effects, the family's quantiles are interpolated between this many exact
#: ones, on scales where they are nearly a straight line.
_KNOTS = 25
#: A refit for the envelope needs neither many digits nor a search for other maxima. For the stack
#: loss data, full fits take 36% more evaluations and move the envelope by 1e-6.
_ENVELOPE_REFIT = Settings(maxiter=100, tol=0.01, searches=False)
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
                scores.append(Coordinate(family, sizes).normal_scores(signs * np.sqrt(u)))
            else:
                scores.append(
                    -special.ndtri(np.clip(family.distance_sf(u, sizes), 1e-300, 1 - 1e-16))
                )
    return np.array(scores).reshape(distances.shape)


def _envelope(results: Predictive, scores: Scores, ranks: Array, reps: int, rng: Seed) -> Array:
    """Return pointwise 95% limits for the scores of these ranks, from refitted simulations."""
    law, theta, name = results._prepared.law, results._estimate.theta, results._estimate.estimator
    if (problem := law.quick_to_refit(results._prepared.problem, theta)) is None:
        # Each data set would take as long as many fits, so these are the limits for independent
        # normal scores, which are somewhat wider.
        above, tails = results.nobs - ranks, np.array([[0.025], [0.975]])
        return special.ndtri(special.betaincinv(ranks + 1, above, tails))
    found: list[Array] = []
    with progress(reps, "Envelope") as bar:
        for count, generator in replicate.seeded_chunks(problem, reps, rng):
            batch = law.draws(problem, theta, count, generator)
            ml = maximise_replicates(batch, theta.repeat(count, axis=0), _ENVELOPE_REFIT)
            solution = adjust(batch, ml, replace(_ENVELOPE_REFIT, estimator=name))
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
        return fitted, _MEDIAN if prepared.response.logged else "fitted value"
    scales = prepared.equations.residual_scales(prepared.table, results._estimate.theta)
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


def _units(axis: "Axes", points: Points) -> None:
    """Draw each unit's weight or, where all have the same, its distance."""
    influence, sizes = points.influence, points.influence._sizes
    weights, order = influence.weights.to_numpy(), np.arange(len(sizes))
    if _varies(np.nan_to_num(weights)):
        typical = influence._weights_at(0.5)
        most = max(min(weights.max(), 10 * np.median(weights)), typical.max())
        ends = np.column_stack([order - 0.5, order + 0.5]).ravel()
        axis.plot(
            ends, typical.repeat(2), color=GUIDE, linewidth=0.8, label="weight of a median unit"
        )
        points.of_units(axis, order, np.minimum(weights, most), order)
        capped = f", shown up to {most:.3g}" if most < weights.max() else ""
        axis.set(title="Weights", ylabel=f"weight{capped}", ylim=(-0.05 * most, 1.1 * most))
    else:
        points.of_units(axis, order, influence.distances.to_numpy() / sizes, order)
        each = " per value" if sizes.max() > 1 else ""
        axis.set(title="Distances", ylabel=f"squared distance{each}", ylim=(0, None))
    axis.set_xlabel(f"{points.noun}, in order")
    axis.locator_params(axis="x", integer=True)


def _normal_quantiles(count: int) -> Array:
    return special.ndtri((np.arange(count) + 0.625) / (count + 0.25))


def _qq(axis: "Axes", results: Predictive, points: Points, reps: int, rng: Seed) -> None:
    """Draw the scores of the rows, in an envelope from refitted simulations."""
    prepared = results._prepared
    scores: Scores
    if is_grouped(prepared):
        scores, observed = prepared.law.conditional_scores, fitted_scores(results)
        label = "conditional residual"
    else:
        scores, observed = _unit_scores, _unit_scores(prepared.problem, results._estimate.theta)[0]
        label = "quantile residual" if prepared.facts.sizes[2] == 1 else "normal score of distance"
    order, expected = np.argsort(observed), _normal_quantiles(len(observed))
    ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _RANKS)))
    limits = _envelope(results, scores, ranks, reps, rng)
    axis.fill_between(expected[ranks], *limits, alpha=0.2, linewidth=0)
    axis.plot(expected[[0, -1]], expected[[0, -1]], color=GUIDE, linewidth=0.8)
    points.of_rows(axis, expected, observed[order], order)
    axis.set(title="QQ plot, 95% envelope", xlabel="normal quantile", ylabel=label)


def _effects(results: Predictive) -> dict[str, Array]:
    """Return the predicted effects that a QQ plot can show, by name."""
    if not results._prepared.grouping.has_effects:
        return {}
    frames = results._prepared.effects(results._estimate.theta).frames()
    found = [
        (f"{group}: {name}", values.to_numpy())
        for group, frame in frames.items()
        for name, values in frame.items()
        if len(values) >= _FEWEST_GROUPS and _varies(values.to_numpy())
    ]
    return dict(found[:_MOST_EFFECTS])


def _effects_qq(axis: "Axes", name: str, values: Array, law: Family, q: int) -> None:
    """Set one effect against the quantiles of its law, with a line through the quartiles."""
    scores = _normal_quantiles(len(values))
    knots = scores if len(scores) <= _KNOTS else np.linspace(scores[0], scores[-1], _KNOTS)
    exact = [law.quantile(float(p), q) for p in special.ndtr(knots)]
    expected, values = np.sinh(np.interp(scores, knots, np.arcsinh(exact))), np.sort(values)
    quartiles = (np.quantile(each, [0.25, 0.75]) for each in (expected, values))
    first, third = zip(*quartiles, strict=True)
    axis.axline(first, third, color=GUIDE, linewidth=0.8)
    axis.scatter(
        expected, values, 18 if len(values) < MANY_POINTS else 5, color=POINTS, linewidths=0
    )
    axis.set(title="QQ plot of predicted effects", ylabel=plain_text(name))
    axis.set_xlabel(f"{family_name(law)} quantile")


def _autocorrelation(
    axis: "Axes", results: Predictive, near: Neighbours, reps: int, rng: Seed
) -> None:
    """Draw the correlation of neighbouring residuals, and the range that the model expects."""
    lags, theta = near.lags, results._estimate.theta
    observed, (lower, upper) = autocorrelations(results._prepared, theta, near.pairs, reps, rng)
    if lags.dtype.kind == "i":
        axis.bar(lags, upper - lower, 0.8, lower, alpha=0.2, linewidth=0)
        axis.set_xticks(lags)
    else:
        axis.fill_between(lags, lower, upper, alpha=0.2, linewidth=0)
    axis.axhline(0, color=GUIDE, linewidth=0.8)
    axis.plot(lags, observed, color=POINTS, linewidth=0.8)
    axis.scatter(lags, observed, 18, color=POINTS, linewidths=0)
    axis.use_sticky_edges = False
    axis.set(title="Autocorrelation, 95% envelope", xlabel=plain_text(near.label))
    axis.set_ylabel("correlation of residuals")


def diagnostics(results: Predictive, reps: int, rng: Seed) -> "Figure":
    """Draw `EllipticalResults.plot_diagnostics`."""
    prepared = results._prepared
    check_replications("reps", reps, 19, kept=min(prepared.problem.n_values, _RANKS))
    bootstrapping.require_fit(results._estimate, "A diagnostic plot")
    count, outcomes, effects = len(prepared.table), prepared.response.outcomes, _effects(results)
    kind = "conditional" if is_grouped(prepared) else "quantile"
    residuals = results.resid_conditional if is_grouped(prepared) else results.resid_quantile
    residuals = np.reshape(residuals, (count, -1)).T

    near = neighbours(prepared) if is_grouped(prepared) else None
    further = len(effects) + (near is not None)
    figure, axes = panels(4 + further, columns=3 if further else 2)
    first, second, third, fourth = axes[:4]
    points, (x, name) = Points(results, diagnostic=True), _abscissa(results)
    _against(first, points, x, residuals, outcomes)
    first.axhline(0, color=GUIDE, linewidth=0.8)
    first.set(title="Residuals", xlabel=name, ylabel=f"{kind} residual")
    _against(second, points, x, np.sqrt(np.abs(residuals)), outcomes)
    second.set(title="Scale", xlabel=name, ylabel=f"root of |{kind} residual|", ylim=(0, None))
    if name == _MEDIAN:
        log_axis(first, "x", x)
        log_axis(second, "x", x)
    _qq(third, results, points, reps, rng)
    if len(points.influence.weights) > 1:
        _units(fourth, points)
    else:  # one series has a single weight, so each residual is set against the one before
        series = np.reshape(results.resid_quantile, (count, -1))[:, 0]
        points.of_rows(fourth, series[:-1], series[1:], np.arange(1, count))
        fourth.set(title="Neighbours", xlabel="residual of the row before", ylabel="residual")
    law = prepared.law.at(results._estimate.theta).effects_family
    for axis, (effect, values) in zip(axes[4:], effects.items(), strict=False):
        _effects_qq(axis, effect, values, law, prepared.facts.sizes[1])
    if near is not None:
        _autocorrelation(axes[-1], results, near, reps, rng)
    figure.suptitle(title_of(results))
    finish(figure.axes, points.names)
    return figure
