"""Starts that pass the mean through subsets of the rows.

A heavy-tailed likelihood has a maximum for each part of the data that the mean fits well. A
cluster of outliers at high leverage can draw the fit to itself, and its residuals are then small.
So the mean is linearised, and passed exactly through many subsets of as many rows as it has
parameters (elemental subsets). Each of these fits is reweighted a few times, as if the rows were
independent, and the best are offered as starts.

Where rows depend on each other, that misses a row which is wild only beside the others of its
group: the variation between the groups hides it. So the search is repeated on the residuals
Σ⁻¹(y - μ), which compare each row with what the others predict for it. One wild row makes
these large throughout its group, so the reweighted fits can rank a good mean too low. Hence the
fits without the rows of highest leverage are offered as well, if they suit the other rows better.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._engine.problem import Problem
from ..._families import Family
from ..._stacks import flatten
from ..._typing import Array, Index
from ..starts.initial import with_fresh_scale
from .contest import Contest, Proposer

#: A larger problem is represented by a sample of this many rows, which bounds the cost. In 60
#: regressions of 1,000 rows with a cluster of outliers, a sample of 30 or all the rows give the
#: same maxima.
_SAMPLED_ROWS = 300
#: The steps of reweighting that each exact fit is given. On 59 fits with leverage points, half or
#: twice as many find the same maxima, with 11% more or 18% fewer evaluations of the full
#: likelihood.
_REWEIGHTINGS = 4
#: The subsets that are tried. With three parameters and a third of the rows wild, the chance
#: that none of them is clean is 2e-10; with eight parameters and a tenth wild it is 2e-16.
_SUBSETS = 64
#: Tails as heavy as the Cauchy's give a maximum to every few rows that happen to lie on one curve.
#: More subsets are then tried, until their number times that of the rows reaches this. In 60
#: regressions of 16 rows under t(0.5), 4 maxima are lost without them, and twice as many find no
#: more.
_CAUCHY_BUDGET = 15_000
#: The most means that one search offers. In 60 regressions under t(0.5), the best alone suffices,
#: and twice this many take 73% more evaluations.
_MOST_OFFERED = 8
#: A distance u so large that u times its weight has reached its limit, which is ν + 1 for t.
_REMOTE = np.full((1, 1), 1e12)
#: A mean is offered if its log-likelihood, for independent rows, is at most this much below that of
#: the present mean. On 59 fits with leverage points, a margin of 0 loses a maximum, and one of 6
#: takes 16% more evaluations.
_DEPTH = 3.0
#: The shares of the rows that are left out in turn, in the order of their leverage. On 59 fits with
#: leverage points, leaving out only a tenth loses 2 maxima.
_TRIMMED_SHARES = (0.05, 0.1, 0.2, 0.3)
#: A fit without the rows of highest leverage is offered if, on the other rows, the present mean has
#: this many times its sum of squares. With 20 rows that is an F statistic of about 1. On 59 fits
#: with leverage points, asking for 2 loses a maximum.
_WORSE_FIT = 1.25


class _Rows(NamedTuple):
    """The linearised mean.

    `z` holds the (B, N) standardised residuals, and `a` the (B, N, k) slopes of the mean. `side`
    is 1 for a row that is censored on the right, -1 on the left, and 0 otherwise.
    """

    z: Array
    a: Array
    side: Array

    def after(self, moves: Array) -> Array:
        """Return the (B, C, N) residuals after (B, C, k) moves of the mean's parameters.

        That of a censored row is 0 once the mean is beyond its limit.
        """
        left = self.z[:, None] - moves @ self.a.swapaxes(1, 2)
        return left * (left * self.side[:, None] >= 0) if self.side.any() else left


def _sampled(problem: Problem, theta: Array, conditional: bool) -> tuple[_Rows, Index]:
    """Linearise the mean on a sample of the rows, of which the censored come last.

    With `conditional`, the residuals and their slopes are multiplied by Σ⁻¹.
    """
    # The sample is small, so a few blocks (at most seven) are enough to draw it from.
    thinned = replace(problem, blocks=problem.blocks[:: max(len(problem.blocks) // 4, 1)])
    point = Evaluation(thinned, theta, 1)
    stacks, at = point.stacks, point.mean_positions
    share, samples = _SAMPLED_ROWS / sum(stack.block.rows.size for stack in stacks), []
    for stack in stacks:
        rows = stack.block.rows
        values = np.zeros((len(theta), 2 + len(at), *rows.shape))
        values[:, 0] = stack.scaled(stack.residual)
        values[:, [2 + at.index(position) for position in stack.at]] = stack.mean_slope()
        deviations = np.sqrt(stack.row_scales())[:, None]
        if conditional:
            values = stack.unscaled(stack.solve(stack.unscaled(values))) * deviations
        else:
            values /= deviations
        lower, upper = stack.block.limits
        values[:, 1] = 1.0 * np.isinf(upper) - np.isinf(lower)
        chosen = np.flatnonzero(rows >= 0)
        if share < 1:
            rng = np.random.default_rng(0)
            chosen = rng.choice(chosen, int(np.ceil(share * len(chosen))), replace=False)
        samples.append(flatten(values)[:, :, chosen])
    values = np.concatenate(samples, axis=2).swapaxes(1, 2)
    values[~np.isfinite(values)] = 0
    # Sorting makes the order of the rows immaterial.
    order = np.lexsort(np.abs(values[:, :, :2]).transpose(2, 0, 1))
    values = values[np.arange(len(theta))[:, None], order]
    slopes, guesses = values[:, :, 2:], problem.guesses
    if problem.layout[0] > 1 and not guesses.nonlinear:
        # With errors in variables it is Σ that determines the slopes on the true predictors, so
        # they stay as they are, and the other coefficients move.
        slopes = slopes[:, :, np.isin(at, guesses.linear)]
        at = tuple(position for position in at if position in guesses.linear)
    return _Rows(values[:, :, 0], slopes, values[:, :, 1]), at


def _subsets(rows: int, size: int, count: int) -> Array:
    """Return `count` random subsets of the rows, or all subsets if there are no more."""
    if math.comb(rows, size) <= count:
        return np.array(list(itertools.combinations(range(rows), size)))
    return np.random.default_rng(0).random((count, rows)).argsort(axis=1)[:, :size]


def _solved(normal: Array, right: Array) -> Array:
    """Solve normal equations of orthonormal columns, with a ridge for a singular subset."""
    return np.linalg.solve(normal + 1e-10 * np.eye(right.shape[-1]), right[..., None])[..., 0]


def _exact_fits(rows: _Rows, tail_index: float) -> tuple[Array, Array]:
    """Return (B, C, k) moves of the mean that fit subsets of the uncensored rows, and their scales.

    The first move is 0. `tail_index` is ν + 1 for a t family, whose scale stays small as long as
    a share ν/(ν + 1) of the rows fits well. So each scale is that quantile of the squared
    residuals, or about their median if that is less.
    """
    (z, a, side), (count, total, size) = rows, rows.a.shape
    events, members = np.maximum((side == 0).sum(axis=1), size + 2), np.arange(count)
    cauchy = tail_index < 2.001  # or heavier still
    subsets = _subsets(total, size, max(_SUBSETS, _CAUCHY_BUDGET // total * cauchy))
    at = members[:, None, None], subsets % events[:, None, None]
    moves = _solved(a[at].swapaxes(2, 3) @ a[at], (z[at][:, :, None] @ a[at])[:, :, 0])
    moves = np.concatenate([np.zeros((count, 1, size)), moves], axis=1)
    rank = np.clip(np.round(events * (1 - 1 / tail_index)).astype(int), size, (events + size) // 2)
    seen = np.arange(total) < events[:, None, None]
    return moves, np.sort(np.where(seen, rows.after(moves) ** 2, np.inf))[members, :, rank] + 1e-100


def _weights(family: Family, distances: Array) -> Array:
    """Return the family's weights for single rows, kept finite and positive."""
    return np.fmin(np.fmax(family.weight(distances, 1), 1e-12), 1e6)


def _reweighted(family: Family, rows: _Rows, moves: Array, scale: Array) -> tuple[Array, ...]:
    """Take a few steps of reweighting; return the moves, scales and log-likelihoods.

    Last comes the standard error, over samples of rows, of each log-likelihood less the first.
    """
    products, left = flatten(rows.a[..., None] * rows.a[:, :, None]), rows.after(moves)
    events = np.maximum((rows.side == 0).sum(axis=1, keepdims=True), 1)

    def distances() -> Array:
        return (left**2 / scale[:, :, None]).reshape(len(left), -1)

    for _ in range(_REWEIGHTINGS):
        v = _weights(family, distances()).reshape(left.shape)
        scale = (v * left**2).sum(axis=2) / events + 1e-100
        moves = moves + _solved((v @ products).reshape(*moves.shape, -1), (v * left) @ rows.a)
        left = rows.after(moves)
    densities = family.log_density(distances(), 1).reshape(left.shape)
    error = np.sqrt(left.shape[2]) * (densities - densities[:, :1]).std(axis=2)
    return moves, scale, densities.sum(axis=2) - events / 2 * np.log(scale), error


def _trimmed_fits(family: Family, rows: _Rows, present: Array, scale: Array) -> tuple[Array, ...]:
    """Fit the mean without the rows of most leverage, by least squares with the present weights.

    `present` is the (B, 1, k) move to the present mean, and `scale` its (B, 1) scale. Returns
    the (B, C, k) moves, their scales, and whether the rows that are left reject the present mean.
    """
    (z, a, _), (_, total, size) = rows, rows.a.shape
    weights = _weights(family, rows.after(present)[:, 0] ** 2 / scale)
    kept, fits = np.ones(z.shape, dtype=bool), []
    for count in np.unique(np.ceil(total * np.array(_TRIMMED_SHARES))):
        # The leverages are found again each time, since the most extreme rows mask the others.
        normal = a.swapaxes(1, 2) @ (a * kept[:, :, None])
        leverages = np.where(kept, (a * _solved(normal[:, None], a)).sum(axis=2), np.inf)
        kept = (-leverages).argsort(axis=1, kind="stable").argsort(axis=1) >= count
        v = (weights * kept)[:, None]
        weighted = a.swapaxes(1, 2) * v
        move = _solved(weighted @ a, (weighted @ z[:, :, None])[..., 0])[:, None]
        before, after = ((v * rows.after(each) ** 2).sum(axis=2) for each in (present, move))
        own_scale = after / max(total - count - size, 1)
        fits.append((move, own_scale, before > _WORSE_FIT * after))
    return tuple(np.hstack(each) for each in zip(*fits, strict=True))


def other_means(problem: Problem, theta: Array, depth: float, conditional: bool = False) -> Array:
    """Return (B, C, p) points with the Σ of θ, and means that are distinct and good.

    A mean is good if its log-likelihood is within `depth` of that at θ. Unused slots are NaN.
    With `conditional`, each row is compared with what the others of its unit predict for it.
    """
    (rows, at), family = _sampled(problem, theta, conditional), problem.family_at(theta)
    count, total = rows.z.shape
    if not 0 < len(at) < total - 1:
        return np.full((count, 1, theta.shape[1]), np.nan)
    tail_index = max(float(np.min(_REMOTE * family.weight(_REMOTE, 1))), 1.0)
    a, factor = np.linalg.qr(rows.a)
    rows = rows._replace(a=a)
    moves, scale, loglike, error = _reweighted(family, rows, *_exact_fits(rows, tail_index))
    # A sample of the rows can misjudge a distant mean, which moves the typical row by more than
    # the scale. Such a mean is allowed three standard errors more.
    distant = ((moves - moves[:, :1]) ** 2).sum(axis=2) > total * scale
    margin = depth + np.where(distant & (total < problem.n_values), 3 * error, 0)
    if conditional:
        trimmed, own_scale, rejects = _trimmed_fits(family, rows, moves[:, :1], scale[:, :1])
        # The trimmed fits get about the present log-likelihood, and more for a smaller scale.
        rank = np.where(rejects, loglike[:, :1] + 1 - own_scale / scale[:, :1], -np.inf)
        moves, scale = np.hstack([moves, trimmed]), np.hstack([scale, own_scale])
        loglike = np.hstack([loglike, rank])
        margin = np.hstack([margin, np.full(rank.shape, depth)])
    # If Σ alone identifies some parameter of the mean, the slopes are singular: offer nothing.
    determined = (factor.diagonal(0, 1, 2) ** 2 > 1e-20 * (factor**2).sum(axis=1)).all(axis=1)
    # A censored row's term is only rough here, so each such row widens the margin by a half.
    margin += np.abs(rows.side).sum(axis=1, keepdims=True) / 2
    loglike = np.where((loglike > loglike[:, :1] - margin) & determined[:, None], loglike, -np.inf)
    # The slopes are orthonormal, so a squared move over the scale is a chi-squared statistic. Two
    # means count as distinct if it exceeds 1 plus half its degrees of freedom.
    apart, every = (1 + len(at) / 2) * scale, np.arange(count)
    if np.isfinite(depth):
        # The present mean is not offered again. With independent rows it is the move 0. Otherwise
        # it is where reweighting, which ignores their dependence, has taken that move.
        present = moves[:, :1] * (problem.n_units != total)
        loglike[~(((moves - present) ** 2).sum(axis=2) > apart)] = -np.inf
    points = np.full((count, _MOST_OFFERED, theta.shape[1]), np.nan)
    for point in points.swapaxes(0, 1):
        if not len(left := np.flatnonzero(np.isfinite(loglike).any(axis=1))):
            break
        best = every, loglike.argmax(axis=1), None
        chosen = moves[best]
        loglike[~(((moves - chosen) ** 2).sum(axis=2) > apart)] = -np.inf
        point[left] = theta[left]
        point[:, problem.guesses.multipliers] *= scale[best]
        point[left[:, None], at] += np.linalg.solve(factor[left], chosen[left].swapaxes(1, 2))[
            ..., 0
        ]
    return points


def _rescaled(problem: Problem, theta: Array) -> Array:
    """Return the (B, C, p) other means, each with a Σ that suits its residuals."""
    starts, dependent = other_means(problem, theta, _DEPTH), problem.n_units < problem.n_values
    if dependent:
        # A fit that follows the outliers often puts the variance between groups at 0, and Σ⁻¹
        # would then compare no rows. So Σ is started afresh.
        fresh = with_fresh_scale(problem, theta)
        starts = np.hstack([starts, other_means(problem, fresh, _DEPTH, conditional=True)])
    owner, slot = np.nonzero(np.isfinite(starts).all(axis=2))
    if len(owner) and (dependent or not problem.guesses.multipliers):
        starts[owner, slot] = with_fresh_scale(problem.select(owner), starts[owner, slot])
    return starts


def _starts(contest: Contest) -> Array:
    """Offer the other means. A nonlinear mean is linearised again at each, for one more start."""
    problem, starts = contest.problem, _rescaled(contest.problem, contest.best.theta)
    owner, slot = np.nonzero(np.isfinite(starts).all(axis=2))
    if not problem.guesses.nonlinear or not len(owner):
        return starts
    closer = np.full(starts.shape, np.nan)
    closer[owner, slot] = _rescaled(problem.select(owner), starts[owner, slot])[:, 0]
    return np.hstack([starts, closer])


OTHER_MEANS = Proposer(
    "other means",
    lambda c: c.best.converged & c.problem.family.heavy_tailed,
    _starts,
    repeats=True,
)
