"""Estimates without each unit, or cluster of units, in turn: by refitting, or by one step."""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import times
from ..._engine.held import holding
from ..._engine.kinds import kind_of
from ..._engine.likelihood import Evaluation
from ..._engine.linearised import approximated, frozen
from ..._engine.problem import Problem, chunks
from ..._progress import progress
from ..._solver.estimators import adjust
from ..._solver.local.climb import climb
from ..._solver.local.point import measure
from ..._solver.search.maxima import maximise_replicates
from ..._solver.solution import Settings, Solution
from ..._typing import Array, Mask
from ..covariance import uncertainty
from ..method import Fit
from .essential import Essential
from .leverages import Leverages
from .replicate import MOST_STEPS

#: Refitting without every unit takes about half a minute once the number of units times
#: `Problem.footprint` reaches this.
_SLOW_REFITS = 200_000_000
#: Up to this many units, all are refitted if the cost allows. Beyond it ever fewer are. With 100 to
#: 400 groups, standard errors are within 0.2% of those from all refits, and 1.3% if this is 0.
FEW_UNITS = 200
#: The jackknife's refits take about a quarter of a second once their number times
#: `Problem.footprint`, times the nodes of any quadrature, reaches this.
_REFIT_BUDGET = 8_000_000
#: With this many parameters, the algebra on K doubles the time of a refit. With 200, a refit takes
#: six times as long.
_MANY_PARAMETERS = 40
#: One step is trusted for a unit up to this leverage, which is about the step's relative error.
#: In a study of 100 fits with wild rows, standard errors are then out by up to 4%. At 0.2 they are
#: out by 8%, and with no limit by about 30%.
_TRUSTED_LEVERAGE = 0.05
#: One step is trusted for a unit up to this squared length, in standard errors. For a scale model
#: with one outlier, standard errors are then out by up to 9%, and with no limit by a factor of 4.
_TRUSTED_SQUARED_STEP = 1.0
#: The most units that are refitted, whatever it costs, because one step is not trusted for them.
#: In a study of 100 fits with wild rows, standard errors are then out by up to 4%. With half as
#: many they are out by 10%, and with twice as many by 3%.
_MOST_FORCED_REFITS = 20
#: The settings of a refit that searches for other maxima.
SEARCHING = Settings(maxiter=MOST_STEPS)
#: The settings of a refit that stays with the maximum at hand. A tolerance of 1e-8 takes over a
#: tenth more evaluations, and moves standard errors by under 1e-6 of their size.
NEARBY = Settings(maxiter=MOST_STEPS, tol=1e-6, searches=False)
#: `NEARBY` with a looser tolerance, for a Monte Carlo study. It saves about 15% of the
#: evaluations, and moves standard errors by up to about 1e-4 of their size.
NEARBY_IN_STUDY = replace(NEARBY, tol=1e-4)


def is_too_slow(problem: Problem) -> bool:
    """Tell whether refitting without each unit is out of proportion to what it would add."""
    return problem.n_units > FEW_UNITS and problem.n_units * problem.footprint > _SLOW_REFITS


def affordable(problem: Problem, clusters: int) -> int:
    """Return how many refits the jackknife makes even where one step is trusted.

    A small model has all its clusters refitted. The number then falls as each refit gets dearer,
    so neither the time nor the result jumps at any size.
    """
    effort = problem.footprint * max(block.nodes for block in problem.blocks)
    algebra = 1 + problem.space.size / _MANY_PARAMETERS
    return min(FEW_UNITS**2 // clusters, int(_REFIT_BUDGET / (effort * algebra)))


def without(problem: Problem, members: Array, left: Array, clusters: Array | None) -> Problem:
    """Return a batch in which member i is `members[i]` without the cluster `left[i]`."""
    owners = np.arange(problem.n_units) if clusters is None else clusters
    return problem.select(members).with_counts(owners != left[:, None])


def refits(problem: Problem, ml: Array, estimator: str, left: Array) -> Array:
    """Return one fit's (M, p) estimates without each of the units `left`; NaN on failure."""
    members, found = np.zeros(len(left), dtype=int), np.empty((len(left), problem.space.size))
    with progress(len(left), "Leaving out") as bar:
        for part in chunks(problem, len(left)):
            batch = without(problem, members[part], left[part], None)
            solution = maximise_replicates(batch, ml[members[part]], SEARCHING)
            solution = adjust(batch, solution, replace(SEARCHING, estimator=estimator))
            found[part] = np.where(solution.converged[:, None], solution.theta, np.nan)
            bar.advance(part.stop - part.start)
    return found


def _equations_of(fit: Fit) -> tuple[Problem, str] | None:
    """Return a problem and an estimator whose equations an adjusted estimate solves, if any.

    A bias that was found by simulation hardly changes with one unit, so it is not simulated again.
    It is replaced by the working model's adjustment, plus the constant that makes the estimate a
    root.
    """
    problem, estimator, theta = fit.problem, fit.estimator, fit.solution.theta
    if estimator == "reml":
        return approximated(problem), estimator
    if estimator == "ml" or not kind_of(problem).simulated_bias:
        return (problem, estimator) if estimator in ("br", "median") else None
    estimator, held = "br" if estimator == "bc" else estimator, problem.holding_shape(theta)
    with np.errstate(all="ignore"):
        point = measure(held, theta[:, : held.space.size], estimator)
    G = uncertainty(held.space, point.theta, point.information).working
    return replace(problem, excess=-times(point.information, times(G, point.F))), estimator


def changes(
    fit: Fit, members: Array, left: Array, essential: Essential, settings: Settings
) -> Array:
    """Return the (M, p) changes in the fits `members` without the clusters `left`.

    Each refit starts from the estimate itself, and holds fixed the directions that its cluster
    alone determines. One that fails gives NaN.
    """
    found = np.empty((len(left), fit.space.size))
    equations = _equations_of(fit) if len(left) else None
    problem, estimator = equations or (fit.problem, fit.estimator)
    adjusted = replace(settings, estimator=estimator)
    with progress(len(left), "Leaving out") as bar, np.errstate(all="ignore"):
        for part in chunks(problem, len(left)):
            at = members[part]
            batch, start = without(problem, at, left[part], fit.options.clusters), fit.solution[at]
            if (normals := essential.normals(at, left[part])).size:
                batch = holding(batch, normals, (normals * start.theta[:, None]).sum(axis=2))
            theta, converged = start.theta, start.converged
            if equations is None:
                ml = maximise_replicates(batch, fit.ml.theta[at], settings)
                solution = adjust(batch, ml, adjusted)
                theta, converged = solution.theta, solution.converged
            else:
                if fit.space.shaped:  # an adjusted estimate takes its shape from the ML one
                    ml = maximise_replicates(batch, fit.ml.theta[at], settings)
                    theta[:, -1], converged = ml.theta[:, -1], ml.converged
                held = batch.holding_shape(theta)
                solution = climb(held, theta[:, : held.space.size], adjusted)
                theta[:, : held.space.size] = solution.theta
                converged = converged & solution.converged
            found[part] = np.where(converged[:, None], theta, np.nan)
            bar.advance(part.stop - part.start)
    return found - fit.solution.theta[members]


def newton_steps(point: Evaluation, leverages: Leverages, refitted: int = 0) -> tuple[Array, Mask]:
    """Return (B, clusters, p) moves of the ML estimate, and mark those that need a refit.

    Without cluster g the score is -s_g, so the estimate moves by -J⁻¹s_g. The mean moves further,
    since the cluster's information goes with it; for least squares that is exact. The clusters
    whose steps are least reliable are marked, and at least the number `refitted` of them.
    """
    problem, K = point.problem, leverages.metric
    smooth = not np.any(problem.family_at(point.theta).has_cusp(int(problem.dimensions().min())))
    G = uncertainty(problem.space, point.theta, K, -point.hessian() if smooth else None).working
    scores = np.array([[np.bincount(leverages.clusters, s) for s in U] for U in point.score_obs()])
    steps = leverages.essential.removed_from(-(G @ scores).swapaxes(1, 2))
    moves, leverage = leverages.magnify(steps)
    unreliability = np.fmax(
        leverage / _TRUSTED_LEVERAGE, ((moves @ K) * moves).sum(axis=2) / _TRUSTED_SQUARED_STEP
    )
    ranks = np.argsort(np.argsort(-unreliability, axis=1), axis=1)
    return moves, (ranks < refitted) | ((ranks < _MOST_FORCED_REFITS) & (unreliability > 1))


def one_step(problem: Problem, ml: Solution, theta: Array, estimator: str) -> Array:
    """Approximate `refits` for every unit of one fit, and refit those that a step cannot follow.

    An adjusted estimate θ is given the same step as the ML one.
    """
    with np.errstate(all="ignore"):
        point = Evaluation(frozen(problem, ml.theta), ml.theta)
        leverages = Leverages(point)
        moves, unreliable = newton_steps(point, leverages)
    found = theta + moves[0]
    found[unreliable[0]] = refits(problem, ml.theta, estimator, np.flatnonzero(unreliable[0]))
    found[leverages.essential.owners[0]] = np.nan  # the model cannot be fitted without these
    return found
