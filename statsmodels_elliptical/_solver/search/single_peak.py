"""Two cheap signs that the likelihood has no second maximum in the variances.

One is a balanced design. The other is a likelihood that falls steeply on both sides of every
variance. Either spares a fit the search of `other_scales.py`, which costs more than the fit.
"""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import inner, invert_information, natural_units, times
from ..._engine.held import free_inverse
from ..._engine.kinds import kind_of
from ..._engine.likelihood import Evaluation
from ..._engine.linearised import approximated, frozen
from ..._engine.problem import Problem, chunks
from ..._families import Normal
from ..._structures.space import diagonal_of, matrix_size
from ..._typing import Array, Index, Mask
from ..local.cone import eigen, pairs
from ..solution import Solution
from ..starts.variance_ranges import MOST_RUNGS, RUNG, Axis, residual_sizes
from .contest import Contest

#: Each variance is divided by this, or multiplied, to see the likelihood far from its estimate. A
#: larger factor passes over more of the range unseen. On 10 unbalanced mixed models, a factor of 3
#: spares no search and takes 68% more evaluations, and one of 300 saves 14%.
_FAR = 30.0
#: A fall in log-likelihood rules out a second maximum if it exceeds this, plus 2 for each
#: parameter. The margin allows for the other parameters, which are not refitted, and for a bias
#: adjustment, which is left out. On 80 lopsided fits, 0 loses no maximum and -8 loses 15.
_DECISIVE = 8.0
#: A variance this many standard errors above 0 has no second maximum at 0, so we do not look for
#: one. It takes about 2,000 groups. With 10,000 groups, looking makes the fit about 20% slower.
_FAR_FROM_ZERO = 30.0
#: With at least this many variances, those on which the likelihood falls steeply are left out of
#: the search. On 4 crossed models with three variances, searching them all finds the same maxima,
#: with 2.7 times the evaluations.
_MANY_AXES = 3


def _is_balanced(problem: Problem, best: Solution, axes: list[Axis]) -> Mask:
    """Tell where the design is balanced.

    Under the normal family, one scoring step then reaches the maximum from any start (Szatrowski,
    1980). So the steps from the solution and from far larger variances are compared.
    """
    count = len(best.theta)
    if not kind_of(problem).elliptical or problem.guesses.nonlinear:
        return np.zeros(count, dtype=bool)
    plain = frozen(approximated(problem), best.theta).holding_shape(best.theta)
    space = replace(plain.space, normals=None, levels=None, fixed=())
    space = space.fixing(dict(plain.space.fixed))
    plain = replace(plain, family=Normal(), held_shape=None, space=space)
    near, at = best.theta[:, : space.size], [axis.guess.at[0] for axis in axes]
    far = near.copy()
    far[:, at] += _FAR * (near + natural_units(best.information)[:, : space.size])[:, at]
    twice = plain.select(np.tile(np.arange(count), 2))
    point = Evaluation(twice, np.vstack([near, far]), 1)
    K = point.information()
    ends = point.theta + times(free_inverse(twice.space, K), point.score())
    gaps = ends[count:] - ends[:count]
    return inner(gaps, times(K[:count], gaps)) < 1e-8


def _components(problem: Problem, theta: Array, axes: list[Axis]) -> list[tuple[Array, Index]]:
    """Split the variances in θ into components that can be scaled one at a time.

    A component is a single variance, or one eigenvalue's term of a covariance matrix. Each is
    returned as a (B, p) vector, with the positions of its variance or matrix.
    """
    parts, own = [], [axis.guess.at[0] for axis in axes]
    for at in problem.space.matrices:
        (values, vectors), (down, across) = eigen(theta[:, at]), pairs(matrix_size(at))
        part = np.zeros((values.shape[1], *theta.shape))
        part[:, :, at] = (vectors[:, down] * vectors[:, across] * values[:, None]).transpose(
            2, 0, 1
        )
        parts += [(each, at) for each in part]
        own = [position for position in own if position not in diagonal_of(at)]
    return parts + [(theta * np.eye(theta.shape[1])[k], (k,)) for k in own]


def _mean_gain(problem: Problem, theta: Array) -> Array:
    """Return the rise in log-likelihood that one scoring step in the mean predicts."""
    point = Evaluation(problem, theta, 1)
    at = list(point.mean_positions)
    U, K = point.score()[:, at], point.information()[:, at][:, :, at]
    return inner(U, times(invert_information(K), U)) / 2 if at else np.zeros(len(U))


def _falls_away(problem: Problem, best: Solution, part: Array, factors: Array) -> Mask:
    """Tell where the likelihood is far lower with less of one variance, and falls with more.

    That variance's `part` of θ is multiplied by each of the `factors`: 0, a small one, and then
    rising large ones. As the variance shrinks from the small multiple to 0, the distances u can
    only grow. So the likelihood can recover only through log det Σ, and through refitting the mean
    if the units' relative weights change. The fall must exceed both gains by a margin.
    """
    count, size = part.shape
    theta = (best.theta + (factors - 1)[:, None, None] * part).reshape(-1, size)
    owner, loglike, logs = np.tile(np.arange(count), len(factors)), [], []
    for at in chunks(problem, len(theta)):
        point = Evaluation(problem.select(owner[at]), theta[at], 0)
        loglike.append(point.loglike())
        logs.append(point.log_determinants())
    falls = best.loglike - np.concatenate(loglike).reshape(-1, count)
    none, less, more, *_ = np.concatenate(logs).reshape(len(factors), count, -1)
    # Where a variance of 0 makes Σ singular, the distances grow faster than log det Σ falls.
    left = (less - none).sum(axis=1) / 2
    spare = falls[1] - np.where(np.isfinite(left), left, 0) - _DECISIVE - 2 * size
    clear = (spare > 0) & (np.diff(falls[2:], axis=0, prepend=0) > 0).all(axis=0)
    # The units' relative weights change if their log determinants move by different amounts.
    if (clear & (np.ptp(more - less, axis=1) > 0.5)).any():
        clear &= spare > _mean_gain(problem, theta[count : 2 * count])
    return clear


def _may_rise_again(problem: Problem, best: Solution, axes: list[Axis], each: bool) -> Mask:
    """Tell, as (B, axes), where the likelihood may rise again on one side of a variance.

    With `each`, the variances are judged separately. Otherwise one that may rise marks them all.
    """
    parts = _components(problem, best.theta, axes)
    squares = np.array([inner(part, times(best.information, part)) for part, _ in parts])
    may_rise = np.zeros((len(best.theta), len(axes)), dtype=bool)
    if problem.guesses.multipliers and (squares > _FAR_FROM_ZERO**2).all():
        return may_rise
    concerned = [np.isin([axis.guess.at[0] for axis in axes], at) | (not each) for _, at in parts]
    # A component within one standard error of 0 cannot fall steeply, so it needs no evaluation.
    for own, square in zip(concerned, squares, strict=True):
        may_rise |= own & ~(square[:, None] > 1)
    top = None if may_rise.all() else residual_sizes(problem, best.theta, axes).max(axis=1)
    for own, (part, _) in zip(concerned, parts, strict=True):
        if top is not None and (undecided := ~may_rise[:, own].all(axis=1)).any():
            span = np.max(top / part.max(axis=1), where=undecided, initial=RUNG**2)
            above = RUNG ** np.arange(1, min(np.log(span) / np.log(RUNG), MOST_RUNGS) + 0.5)
            falls = _falls_away(problem, best, part, np.array([0, 1 / _FAR, *above]))
            may_rise |= own & ~falls[:, None]
    return may_rise


def _has_one_design(problem: Problem) -> bool:
    """Tell whether the members of a batch differ in their responses alone."""
    arrays = [a for b in problem.blocks for a in (*b.mean.arrays(), *b.scale.arrays())]
    arrays += [a for b in problem.blocks for a in (b.multiplier, b.counts) if a is not None]
    return all(len(array) == 1 for array in arrays)


def may_have_rivals(
    problem: Problem, contest: Contest, axes: list[Axis]
) -> tuple[Array, list[Axis]]:
    """Return the converged members that may have another maximum, and the variances to search."""
    best = contest.best
    members = np.flatnonzero(best.converged)
    if not len(members) or not all(axis.plain for axis in axes):
        return members, axes
    # Heavy tails and correlations have maxima at which all the variances vanish together.
    each = len(axes) >= _MANY_AXES and not (problem.family.heavy_tailed or problem.space.scans)
    may_rise = _may_rise_again(problem.select(members), best[members], axes, each)
    members = members[may_rise.any(axis=1)]
    if len(members):
        at = members[:1] if _has_one_design(problem) else members
        balanced = _is_balanced(problem.select(at), best[at], axes)
        members = members[~np.broadcast_to(balanced, members.shape)]
    return members, [axis for axis, own in zip(axes, may_rise.T, strict=True) if own.any()]
