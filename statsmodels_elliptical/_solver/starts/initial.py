"""Starting values: the first one, and the others that a hard fit is tried from.

Every function that returns candidates returns a (B, C, p) array, with NaN in the slots
it has no use for. Random numbers come from a fixed seed, so a fit is repeatable.
"""

import numpy as np
from scipy import special

from ..._engine.algebra import invert_information, times
from ..._engine.kinds import coarsened
from ..._engine.likelihood import Evaluation, MeanEvaluation
from ..._engine.problem import Problem, chunks
from ..._families import Normal
from ..._structures.guesses import Guesses
from ..._structures.jet import positions, submatrix
from ..._typing import EPS, Array, Index, Mask
from .curve_starts import is_guided, proposals
from .held_start import with_held_values
from .written_mean import WrittenMean, written_rules

#: A large problem gets fewer candidate starts, so that `Problem.footprint` times the number of
#: evaluations is at most this. For a curve of 10,000 rows, no limit gives the same fit with three
#: times the evaluations.
WORK_BUDGET = 20_000_000
#: The fewest candidates that a problem gets, however large it is. Held to this many, all of 32 hard
#: curves with no start converge. With a quarter as many, 6 fail.
_FEWEST_CANDIDATES = 128
#: The number of random candidates for each parameter that has no start. On 32 hard curves, neither
#: 32 nor 1,600 loses a maximum; the first halves the evaluations, and the second doubles them.
_DRAWS = 400
#: The number of candidates that are scattered about a poor start. On 32 hard curves, 32 candidates
#: lose 3 maxima, and 800 gain none.
_SCATTERED = 200
#: Candidates whose log-likelihoods agree to this many decimals keep their order. Two of them can be
#: one curve with its signs exchanged, and rounding error must not choose which is reported.
_TIED_DECIMALS = 6
#: The median of chi-squared with one degree of freedom.
_NORMAL_MEDIAN = 0.454936423119572
#: A scale below this share of the mean square, or of the former scale, is rounding error about 0.
_VANISHING = 1e-20
#: A family is taken to have a bounded support if it has no density at this distance u.
_FAR_OUT = 1e4
#: The scale is doubled at most this many times to bring every unit within a bounded support. That
#: is a factor of 1e18, beyond double precision.
_DOUBLINGS = 60


def _least_squares(problem: Problem, theta: Array, at: Index, whitened: bool) -> Array:
    """Return θ with the mean parameters `at` moved by one Gauss-Newton step."""
    normal, right = np.zeros((*theta.shape, theta.shape[1])), np.zeros(theta.shape)
    if whitened:
        for stack in Evaluation(problem, theta, 1).stacks:
            stack.add_weighted_squares(normal, right)
    else:
        for mean in MeanEvaluation(problem, theta, 1).stacks:
            mean.add_plain_squares(normal, right)
    theta, inverse = theta.copy(), invert_information(normal[submatrix(at, at)])
    theta[:, positions(at)] += times(inverse, right[:, positions(at)])
    return theta


def scale_factor(problem: Problem, theta: Array, u: Array, spent: int = 0) -> Array:
    """Return the (B, 1) factor for the overall scale, if there is one, that suits distances u.

    `spent` is the number of degrees of freedom that the mean has used, as REML counts them.
    """
    if not problem.guesses.multipliers:
        return np.ones((len(u), 1))
    weighted = problem.family_at(theta).weight(u, problem.dimensions()) * u
    return np.maximum(weighted.sum(axis=1, keepdims=True) / (problem.n_values - spent), _VANISHING)


def settle(problem: Problem, theta: Array) -> Array:
    """Solve for the linear mean parameters and the overall scale, given the rest.

    This is variable projection: the solver is left with the nonlinear parameters
    alone, and need not follow the curved valleys that the others create.
    """
    guesses = problem.guesses
    if guesses.linear:
        theta = _least_squares(problem, theta, guesses.linear, True)
    if guesses.multipliers:
        factor = scale_factor(problem, theta, Evaluation(problem, theta, 0).distances())
        theta = theta.copy()
        theta[:, guesses.multipliers] *= factor
    return theta


def _median(values: Array) -> Array:
    if np.isnan(values).any():  # missing responses, which sort to the end
        middle = np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0) // 2
        return np.take_along_axis(np.sort(values, axis=-1), middle, axis=-1)[..., 0]
    middle = values.shape[-1] // 2
    return np.partition(values, middle, axis=-1)[..., middle]


def _typical_distance(problem: Problem, theta: Array) -> Array | float:
    """Return the median of u over that of the normal, for a unit of typical size."""
    if type(problem.family) is Normal:
        return 1.0
    q = int(_median(problem.dimensions()))
    median = problem.family_at(theta).distance_isf(np.full((1, 1), 0.5), q)
    return median / special.chdtri(q, 0.5)


def _with_scale(problem: Problem, theta: Array, free: Array) -> Array:
    """Set the scale parameters marked `free` from the size of the residuals."""
    guesses, theta = problem.guesses, theta.copy()
    point = MeanEvaluation(problem, theta, 0)
    variances = point.mean_squares()
    if problem.family.heavy_tailed:
        squares = point.residuals().reshape(-1, *problem.layout) ** 2
        robust = _median(squares) / _NORMAL_MEDIAN
        variances = np.where(robust > _VANISHING * variances, robust, variances)
    if problem.layout[0] == 1:  # no variance starts below the rounding error of the response
        for block in problem.blocks:
            variances = np.maximum(variances, EPS**2 * block.peak.max(axis=2))
    variances = np.where(variances > 0, variances, 1.0) / _typical_distance(problem, theta)
    for guess in guesses.scales:
        at = positions(guess.at)
        theta[:, at] = np.where(free[:, at], guess.values(variances), theta[:, at])
    # Where the overall scale has no rule of its own, it is set from the mean distance.
    guessed = {position for guess in guesses.scales for position in guess.at}
    if not guessed.issuperset(guesses.multipliers):
        ratios = Evaluation(problem, theta, 0).distances() / problem.dimensions()
        ratio = ratios.mean(axis=1, keepdims=True) / _typical_distance(problem, theta)
        theta[:, guesses.multipliers] *= np.where(ratio > 0, ratio, 1.0)
    return _widened(problem, theta)


def _widened(problem: Problem, theta: Array) -> Array:
    """Enlarge the scale until every unit lies within a bounded family's support."""
    family = problem.family_at(theta)
    if np.isfinite(family.log_density(np.full((1, 1), _FAR_OUT), problem.blocks[0].q)).all():
        return theta
    for _ in range(_DOUBLINGS):
        outside = Evaluation(problem, theta, 0).loglike() == -np.inf
        if not outside.any():
            break
        for guess in problem.guesses.scales:
            wider = guess.doubled(theta[:, positions(guess.at)])
            theta[np.ix_(outside, guess.at)] = wider[outside]
        if not problem.guesses.scales:
            theta[np.ix_(outside, problem.guesses.multipliers)] *= 2
    return theta


def complete(problem: Problem, theta: Array) -> Array:
    """Fill the NaN entries of (B, p) starts: the linear mean first, then the scale."""
    free = np.isnan(theta)
    theta = np.where(free, 0.0, theta)
    linear = tuple(k for k in problem.guesses.linear if free[0, k])
    for guess in problem.guesses.scales:  # any valid Σ will do for least squares
        at = positions(guess.at)
        theta[:, at] = np.where(
            free[:, at], guess.values(np.ones((1, problem.layout[0]))), theta[:, at]
        )
    if linear:
        theta = _least_squares(problem, theta, linear, False)
    return _with_scale(problem, theta, free)


def _best(problem: Problem, candidates: Array, keep: int) -> Array:
    """Complete (B, C, p) candidates, and keep those of highest likelihood."""
    count, each, size = candidates.shape
    flat, owner = candidates.reshape(-1, size).copy(), np.repeat(np.arange(count), each)
    loglike = np.empty(len(flat))
    for part in chunks(problem, len(flat)):
        copies = problem.select(owner[part])
        flat[part] = complete(copies, flat[part])
        loglike[part] = Evaluation(coarsened(copies) or copies, flat[part], 0).loglike()
    rounded = loglike.reshape(count, each).round(_TIED_DECIMALS)
    order = np.argsort(-rounded, axis=1, kind="stable")[:, :keep]
    return np.take_along_axis(flat.reshape(candidates.shape), order[:, :, None], axis=1)


def affordable(problem: Problem, wanted: int) -> int:
    """Return how many of the `wanted` candidates a problem of this size can afford."""
    return int(np.clip(WORK_BUDGET // problem.footprint, _FEWEST_CANDIDATES, wanted))


def _suggested_values(columns: Array) -> Array:
    """Return values that (j, N) columns suggest: octiles, shares of ranges, and reciprocals."""
    picks = [np.ones(1)]
    for column in columns:
        octiles = np.nanquantile(column, np.arange(9) / 8)
        found = np.append(octiles, (octiles[-1] - octiles[0]) / np.array([1, 3, 10]))
        found[found == 0] = 1
        picks += [found, 1 / found[3:]]
    return np.concatenate(picks)


def _drawn(guesses: Guesses, count: int) -> Array:
    """Return (B, C, p) starts, with the searched parameters at values that the data suggest."""
    rng, shape = np.random.default_rng(0), (count, len(guesses.searched))
    suggested = np.array([_suggested_values(columns) for columns in guesses.cues])
    # The draws mix numbers of order 1 with the suggested values, each times a random factor of
    # about 2. A quarter are negative.
    picks = suggested[:, rng.integers(suggested.shape[1], size=shape)]
    plain = 10 ** rng.normal(0, 0.8, shape)
    values = np.where(rng.random(shape) < 0.35, plain, picks * 2 ** rng.normal(0, 0.7, shape))
    values *= np.where(rng.random(shape) < 0.25, -1, 1)
    return guesses.given[:, None] + values @ guesses.directions[:, guesses.searched]


def _relocated(problem: Problem, candidates: Array, moved: Mask) -> Array:
    """In half the candidates, draw each location among the values of the column that it shifts.

    A location is a `moved` parameter like m in x - m. Random multiples of typical values suit a
    rate or a scale, but nearly always miss a narrow column far from 0, such as calendar years.
    """
    rng, candidates = np.random.default_rng(1), candidates.copy()
    for rule in written_rules(problem):
        mean = WrittenMean.of(problem, rule)
        for k, values in rule.origins(mean.columns).items():
            if moved[positions(mean.at[k])].all():
                slots = np.flatnonzero(rng.random(candidates.shape[1]) < 0.5)
                drawn = np.quantile(values[:, 0], rng.random(len(slots)), axis=1).T[:, :, None]
                candidates[:, slots[:, None], mean.at[k]] = mean.coefficients(k, drawn)
    return candidates


def searched(problem: Problem, count: int, keep: int) -> Array:
    """Find starts for the parameters given as None: from named curves, or else at random."""
    guesses, space = problem.guesses, problem.space
    proposed = proposals(problem, count, keep)
    if proposed is not None and is_guided(problem):
        candidates = np.where(np.isnan(proposed), guesses.given[:, None], proposed)
    else:
        candidates = _drawn(guesses, affordable(problem, _DRAWS * len(guesses.searched)))
        candidates = np.broadcast_to(candidates, (count, *candidates.shape[1:]))
        moved = guesses.directions[:, guesses.searched].any(axis=(0, 1))
        candidates = _relocated(problem, candidates, moved)
        if proposed is not None:
            slots = np.arange(candidates.shape[1])
            proposed = proposed[:, slots % proposed.shape[1]]
            # A curve that is only part of the mean can be misled, so every fifth draw ignores it.
            ignored = (slots % 5 == 4)[:, None] & ~np.isnan(guesses.given[:, None])
            proposed[:, :, np.isnan(guesses.given[0])] = np.nan
            candidates = np.where(np.isnan(proposed) | ignored, candidates, proposed)
    candidates = np.clip(candidates, space.lower[:, None], space.upper[:, None])
    if candidates.shape[1] == 1:
        return complete(problem, candidates[:, 0])[:, None]
    return _best(problem, candidates, keep)


def first_start(problem: Problem, count: int) -> Array:
    """Return the (B, p) automatic starting values."""
    with np.errstate(all="ignore"):
        if problem.guesses.searched:
            start = searched(problem, count, 1)[:, 0]
        else:
            given = np.broadcast_to(problem.guesses.given, (count, problem.space.size))
            start = complete(problem, given)
        return with_held_values(problem, start)


def _released(problem: Problem, theta: Array, linear: bool = True) -> Array:
    """Return θ with NaN for the parameters that `complete` can find."""
    theta = theta.copy()
    if linear:
        theta[..., problem.guesses.linear] = np.nan
    for guess in problem.guesses.scales:
        theta[..., guess.at] = np.nan
    return theta


def refreshed(problem: Problem, theta: Array) -> Array:
    """Return a start with the nonlinear parameters of θ, and the others found afresh."""
    return complete(problem, _released(problem, theta))


def with_fresh_scale(problem: Problem, theta: Array) -> Array:
    """Return a start with the mean of θ, and its scale found afresh from the residuals."""
    with np.errstate(all="ignore"):
        return _with_scale(problem, theta, np.isnan(_released(problem, theta, linear=False)))


def scattered(problem: Problem, theta: Array, keep: int) -> Array:
    """Scatter the nonlinear parameters about a start, and keep the most likely."""
    moved = problem.guesses.directions.any(axis=(0, 1))
    rng = np.random.default_rng(0)
    shape = (affordable(problem, _SCATTERED), theta.shape[1])
    # The random factors range from about 5% to about twelvefold, as the start's error is unknown.
    spread = np.geomspace(0.05, 2.5, shape[0])[:, None]
    factors = np.exp(spread * rng.normal(size=shape) * moved)
    candidates = _relocated(problem, theta[:, None] * factors, moved)
    return _best(problem, _released(problem, candidates), keep)


def reshared(problem: Problem, theta: Array) -> Array:
    """Return two starts: one with less of the variance in the last component, and one with more.

    They mend Deming regressions that fail because the first start has too flat a slope.
    """
    fresh = np.repeat(with_fresh_scale(problem, theta)[:, None], 2, axis=1)
    variances = [guess for guess in problem.guesses.scales if guess.link == "identity"]
    for guess in variances:
        last = guess is variances[-1]
        fresh[:, 0, guess.at] *= 0.1 if last else 4
        fresh[:, 1, guess.at] *= 4 if last else 0.1
    return fresh
