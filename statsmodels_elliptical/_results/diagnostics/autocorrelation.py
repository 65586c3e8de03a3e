"""The correlation between the residuals of neighbouring rows, and what the model expects of it.

The residuals are y - μ - Zb̂, so they keep any serial or spatial correlation, whether or not the
model has one. They are turned into normal scores by rank, so that wild rows can neither hide a
correlation nor make one. Data sets drawn from the fit are treated in the same way, and give the
envelope. Σ is not estimated again in them, which makes the envelope too wide, if anything.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import pdist

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._formula.syntax import shown
from ..._inference.resampling.replicate import seeded_chunks
from ..._progress import progress
from ..._recipes.groups.times import ORDER, read_times
from ..._recipes.prepared import Prepared
from ..._structures.jet import positions
from ..._typing import Array, Seed

#: The most lags, or classes of distance, that the plot shows.
_LAGS = 12
#: A lag with fewer pairs of rows is not shown, since chance alone gives correlations beyond ±0.6.
_FEWEST_PAIRS = 10


class Neighbours(NamedTuple):
    """Pairs of rows: a (2, pairs) array for each of the `lags`, and words for what a lag is."""

    lags: Array
    pairs: list[Array]
    label: str


def _in_order(groups: Array, times: Array, label: str) -> Neighbours:
    """Pair the rows that are 1, 2, ... places apart within their group."""
    order, pairs = np.lexsort((times, groups)), []
    for lag in range(1, _LAGS + 1):
        both = np.array([order[:-lag], order[lag:]])
        both = both[:, groups[both[0]] == groups[both[1]]]
        if both.shape[1] < _FEWEST_PAIRS:
            break
        pairs.append(both)
    return Neighbours(np.arange(1, len(pairs) + 1), pairs, label)


def _in_space(groups: Array, places: Array, label: str) -> Neighbours:
    """Sort the nearer half of the pairs within groups into classes of distance."""
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    both = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in members])
    distances = np.concatenate([pdist(places[rows]) for rows in members])
    if not len(distances):
        return Neighbours(distances, [], label)
    # The classes are narrow at short distances, where the correlation changes fastest.
    ends = np.unique(np.quantile(distances, np.linspace(0, 1, _LAGS + 1)[1:] ** 2 / 2))
    # The margin keeps distances that are equal but for rounding in one class.
    classes = np.searchsorted(ends * (1 + 1e-9), distances)
    chosen = [np.flatnonzero(classes == k) for k in range(len(ends))]
    chosen = [at for at in chosen if len(at) >= _FEWEST_PAIRS]
    lags = np.array([distances[at].mean() for at in chosen])
    return Neighbours(lags, [both[:, at] for at in chosen], label)


def _time_column(prepared: Prepared, groups: Array) -> str | None:
    """Return a predictor that looks like a time: groups share its values, and none repeats one."""
    for name in prepared.grouping.design_columns + prepared.inputs.mean_columns():
        values = prepared.table.columns[name]
        if values.dtype.kind in "fiu" and values.ndim == 1:
            distinct, codes = np.unique(values, return_inverse=True)
            repeats = len(np.unique(groups * len(distinct) + codes)) < len(values)
            if not repeats and 2 * len(distinct) <= len(values):
                return name
    return None


def _label(start: str, time: str | None, factors: tuple[str, ...]) -> str:
    order = "" if time in (None, ORDER) else f" by {shown(time)}"
    return start + order + (f", within {':'.join(map(shown, factors))}" if factors else "")


def neighbours(prepared: Prepared) -> Neighbours | None:
    """Pair the rows of a model with groups or a correlation; None if there are too few pairs.

    A correlation gives the order of the rows. Without one, they are ordered by a predictor that
    looks like a time, or else as they stand in the data.
    """
    grouping, table, found = prepared.grouping, prepared.table, None
    correlation = grouping.correlation
    if correlation is not None and correlation.ordered:
        groups, times = grouping.level_codes(table, -1), read_times(correlation, table)[0]
        factors = grouping.levels[-1] if grouping.levels else ()
        if correlation.spatial:
            found = _in_space(groups, times, _label("distance", None, factors))
        else:
            found = _in_order(
                groups, times, _label("lag in rows", grouping.time_columns[0], factors)
            )
        return found if found.pairs else None
    levels = grouping.levels[::-1]
    if grouping.crossed:  # the data are usually sorted by subject, and then by time
        levels.sort(key=lambda level: np.count_nonzero(np.diff(table.codes(level)[0])))
    for factors in levels:
        groups = table.codes(factors)[0]
        time = None if grouping.crossed else _time_column(prepared, groups)
        times = np.arange(len(table)) if time is None else table.columns[time]
        if (found := _in_order(groups, times, _label("lag in rows", time, factors))).pairs:
            return found
    return None


class _WithinGroups:
    """The linear map from responses to their residuals about their groups' own curves.

    With Σ₀ for Σ without its random effects, y - μ - Zb̂ is Σ₀Σ⁻¹(y - μ). The mean is fitted again
    by one step of generalised least squares, since it takes up some of the correlation.
    """

    def __init__(self, prepared: Prepared, problem: Problem, theta: Array) -> None:
        self._problem, point = problem, Evaluation(problem, theta, 1)
        self._stacks, self._mean = point.stacks, self._responses(problem) - point.residuals()
        self._without = Evaluation(
            problem, theta * (np.array(prepared.roles) != "random"), 0
        ).stacks
        slopes = []
        for stack in self._stacks:
            slopes.append(np.zeros((theta.shape[1], *stack.block.rows.shape)))
            slopes[-1][positions(stack.at)] = stack.mean.slope.values[0]
        design = problem.to_long(slopes)
        lengths = np.linalg.norm(design, axis=1)
        self._design = design[lengths > 0] / lengths[lengths > 0, None]
        self._solved = self._solve(self._design)
        self._covariance = np.linalg.pinv(self._solved @ self._design.T, hermitian=True)
        self._sigma = np.sqrt(prepared.equations.row_scales(prepared.table, theta)[0])

    @staticmethod
    def _responses(problem: Problem) -> Array:
        return problem.to_long([block.y for block in problem.blocks])

    def _solve(self, vectors: Array) -> Array:
        solved = [s.solve(vectors[None, :, s.block.rows])[0] for s in self._stacks]
        return self._problem.to_long(solved)

    def __call__(self, batch: Problem) -> Array:
        """Return the (B, N) standardised residuals of a batch of data sets."""
        solved = self._solve(np.nan_to_num(self._responses(batch) - self._mean))
        solved -= solved @ self._design.T @ self._covariance @ self._solved
        own = [s.sigma_times(solved[:, s.block.rows]) for s in self._without]
        return self._problem.to_long(own) / np.where(self._sigma > 0, self._sigma, np.inf)


def _correlations(residuals: Array, pairs: list[Array]) -> Array:
    """Return the (B, lags) correlations of the normal scores of (B, N) residuals."""
    scores = special.ndtri(stats.rankdata(residuals, axis=1) / (residuals.shape[1] + 1))
    found = []
    for first, second in ((scores[:, each[0]], scores[:, each[1]]) for each in pairs):
        found.append(2 * (first * second).sum(axis=1) / (first**2 + second**2).sum(axis=1))
    return np.transpose(found)


def autocorrelations(
    prepared: Prepared, theta: Array, pairs: list[Array], reps: int, rng: Seed
) -> tuple[Array, Array]:
    """Return the correlation in the data at each lag, and (2, lags) pointwise 95% limits."""
    law = prepared.law
    problem, simulated = law.quick_to_refit(prepared.problem, theta) or prepared.problem, []
    with np.errstate(all="ignore"), progress(reps, "Autocorrelation", "data set") as bar:
        residuals = _WithinGroups(prepared, problem, theta)
        for count, generator in seeded_chunks(problem, reps, rng):
            batch = law.draws(problem, theta, count, generator)
            simulated.append(_correlations(residuals(batch), pairs))
            bar.advance(count)
        observed = _correlations(residuals(problem), pairs)[0]
    # Weibull's definition of a quantile leaves 5% outside on average, even with few data sets.
    return observed, np.quantile(np.vstack(simulated), [0.025, 0.975], axis=0, method="weibull")
