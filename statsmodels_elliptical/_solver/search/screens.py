"""Cheap tests that a solution has no rival elsewhere in the range of the variances."""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import inner, invert_information, natural_units, times
from ..._engine.held import free_inverse
from ..._engine.likelihood import Evaluation
from ..._engine.linearised import approximated, frozen
from ..._engine.problem import Problem, chunks
from ..._families import Normal
from ..._structures.scales import triangle
from ..._structures.space import as_matrix, diagonal_of, matrix_size
from ..._typing import Array, Mask
from ..solution import Solution
from ..starts.variance_ranges import RUNG, Axis, residual_sizes
from .anchors import anchored, mean_positions

#: An `imbalance` below the first shows a balanced design, and below the second a single maximum.
BALANCED, _SLIGHT_IMBALANCE = 1e-8, 0.3
#: Units are about equally precise if the variances add the same to each log det Σ, to within
#: this. The imbalance is then divided by so much.
_EVEN, _LENIENCY = 1.0, 30.0
#: Its steps begin at these multiples of the variances, and may end apart by this share of the way.
_LEAST, _FAR, _CONTRACTION = 1e-4, 30.0, 0.3
#: Under heavy tails that takes this many units: with fewer, the weights alone make maxima.
_FEW_HEAVY = 12
#: A probe below the estimate divides a variance by this; among even units, by each of those.
_SHRINK, _EVEN_SHRINKS = 30.0, np.array([10.0, 30.0, 100.0, 300.0])
#: Such a probe must leave this much to spare, for the scale parameters that it does not refit.
_EVEN_MARGIN = 2.0
#: The first probe above it adds this many standard errors, or goes up one rung if that is more.
_ERRORS = 20.0
#: A fall of the log-likelihood is decisive if it exceeds this, and 2 for each parameter:
#: the others are not refitted at a probe, and an adjustment is left out.
_DECISIVE = 8.0
#: Variances that are this many standard errors from zero are probed together.
_STRONG = 10.0
#: At this many, which takes about 2,000 groups, a model with no known variances is not probed.
_OVERWHELMING = 30.0
#: A variance matters to no unit if it adds less than this to every log det Σ.
_SLIGHT = 0.5
#: It already dominates every unit that it ever will if log det Σ rises with its logarithm at
#: this share of the final rate.
_SATURATED = 0.85


def imbalance(problem: Problem, best: Solution, axes: list[Axis]) -> Array:
    """Measure how much the end of a normal scoring step depends on where it begins.

    In a balanced design it does not at all (Szatrowski, 1980), and the measure is 0. Where the
    steps from no variances and from huge ones end close to the step from the solution, scoring
    contracts and has one fixed point. The measure is their squared distance in standard errors.
    """
    count = len(best.theta)
    if not all(axis.plain for axis in axes) or problem.censored:
        return np.full(count, np.inf)
    plain = frozen(approximated(problem), best.theta).holding_shape(best.theta)
    space = replace(plain.space, normals=None, levels=None, fixed=())
    space = space.fixing(dict(plain.space.fixed))
    plain = replace(plain, family=Normal(), held_shape=None, space=space)
    near, at = best.theta[:, : space.size], [axis.guess.at[0] for axis in axes]
    least, far = near.copy(), near.copy()
    least[:, sorted(set(at).union(*space.matrices))] *= _LEAST
    far[:, at] += _FAR * (near + natural_units(best.information)[:, : space.size])[:, at]
    thrice = plain.select(np.tile(np.arange(count), 3))
    point = Evaluation(thrice, np.vstack([near, least, far]), 1)
    K = point.information()
    ends = point.theta + times(free_inverse(thrice.space, K), point.score())
    gaps, way = ends - np.tile(ends[:count], (3, 1)), point.theta - np.tile(near, (3, 1))
    theirs = inner(gaps, times(np.tile(K[:count], (3, 1, 1)), gaps))
    # At small variances a standard error is small too, so there the gap is set beside the way.
    own = inner(gaps, times(K, gaps)) / (1 + _CONTRACTION**2 * inner(way, times(K, way)))
    measure = np.maximum(theirs, own).reshape(3, count).max(axis=0)
    single = len(axes) == 1 or any(set(at) <= set(matrix) for matrix in space.matrices)
    if single and problem.n_units >= (_FEW_HEAVY if problem.family.heavy_tailed else 2):
        measure /= _leniency(problem, point)
    return np.nan_to_num(measure, nan=np.inf)


def _leniency(problem: Problem, point: Evaluation) -> Array:
    """Return what to divide the imbalance by where the units are about equally precise.

    With one variance and a known mean, a second maximum needs precisions that differ twofold.
    """
    _, least, far = np.split(point.log_determinants(), 3)
    # Normal scoring is thrown about by units that the family itself would write off.
    wild = (np.split(point.distances(), 3)[0] / problem.dimensions()) ** 2
    excess = np.maximum(wild.mean(axis=1), 1) if problem.family.heavy_tailed else 1
    return np.where(np.ptp(far - least, axis=1) < _EVEN, _LENIENCY * excess, 1)


def is_nearly_balanced(problem: Problem, best: Solution, axes: list[Axis]) -> Mask:
    """Tell where the `imbalance` is too slight for a second maximum."""
    return imbalance(problem, best, axes) < _SLIGHT_IMBALANCE


def _directions(problem: Problem, theta: Array, axes: list[Axis]) -> tuple[Array, Array]:
    """Return (B, k, p) moves that each add 1 to a variance, and the (B, k) variances.

    Those of a matrix are its eigenvalues.
    """
    moves, sizes, own = [], [], [axis.guess.at[0] for axis in axes]
    for at in problem.space.matrices:
        values, vectors = np.linalg.eigh(as_matrix(theta[:, at]))
        down, across = np.array(triangle(matrix_size(at))).T
        move = np.zeros((*values.shape, theta.shape[1]))
        move[:, :, at] = (vectors[:, down] * vectors[:, across]).swapaxes(1, 2)
        moves.append(move)
        sizes.append(np.maximum(values, 0))
        own = [position for position in own if position not in diagonal_of(at)]
    eye = np.eye(theta.shape[1])[own]
    moves.append(np.broadcast_to(eye, (len(theta), *eye.shape)))
    return np.concatenate(moves, axis=1), np.concatenate([*sizes, theta[:, own]], axis=1)


def _has_variance(problem: Problem) -> bool:
    """Tell whether the tails are known to be light enough for a variance."""
    estimated = problem.space.shaped or problem.held_shape is not None
    return not estimated and bool(np.isfinite(problem.family.variance_factor(1)))


class _Probes:
    """The likelihood at other sizes of some variances, with the other scale parameters kept."""

    def __init__(self, here: Evaluation, loglike: Array, moves: Array, sizes: Array) -> None:
        self.here, self.loglike, self.moves, self.sizes = here, loglike, moves, sizes
        self.margin = _DECISIVE + 2 * here.theta.shape[1]

    def _theta(self, sizes: Array) -> Array:
        return self.here.theta + ((sizes - self.sizes)[:, :, None] * self.moves).sum(axis=1)

    def _at(self, sizes: list[Array]) -> tuple[Array, Array]:
        """Return the (J, B) falls of the likelihood, and the (J, B, units) rises of log det Σ."""
        count, problem = len(self.sizes), self.here.problem
        theta, owner = (
            np.vstack(list(map(self._theta, sizes))),
            np.tile(np.arange(count), len(sizes)),
        )
        parts = chunks(problem, len(theta))
        points = (Evaluation(problem.select(owner[part]), theta[part], 0) for part in parts)
        loglike, logs = zip(*((p.loglike(), p.log_determinants()) for p in points), strict=True)
        rises = np.concatenate(logs).reshape(len(sizes), count, -1) - self.here.log_determinants()
        return self.loglike - np.concatenate(loglike).reshape(-1, count), rises

    def _mean_gain(self, sizes: Array) -> Array:
        """Return what refitting the mean would gain at a probe."""
        point = Evaluation(self.here.problem, self._theta(sizes), 1)
        at = list(mean_positions(point))
        U, K = point.score()[:, at], point.information()[:, at][:, :, at]
        return inner(U, times(invert_information(K), U)) / 2 if at else np.zeros(len(U))

    def _clear_below(self, fall: Array, rise: Array, least: Array) -> Mask:
        """Tell where smaller variances cannot do better.

        Below a probe the distances can only grow, so all that is left to gain is in log det Σ.
        """
        left = (rise - least).sum(axis=1) / 2
        # Where zero is invalid, the distances grow faster than log det Σ falls.
        spare = fall - np.where(np.isfinite(left), left, 0) - self.margin
        slight = np.abs(least).max(axis=1) < _SLIGHT
        # The mean moves only if some units gain weight on the others.
        if (~slight & (spare > 0) & (np.ptp(rise, axis=1) > _SLIGHT)).any():
            spare = spare - self._mean_gain(self.sizes / _SHRINK)
        return slight | (spare > 0)

    def _even_below(self, least: Array) -> Mask:
        """Tell where smaller variances cannot do better, among units that stay equally precise.

        Down to such a probe the design is as good as balanced, so it has no second maximum
        there. Below it, all that is left to gain is in log det Σ.
        """
        problem, count = self.here.problem, len(self.sizes)
        if problem.n_units < _FEW_HEAVY or not _has_variance(problem):
            return np.zeros(count, dtype=bool)
        falls, rises = self._at([self.sizes / factor for factor in _EVEN_SHRINKS])
        spares = falls - (rises - least).sum(axis=2) / 2
        spares[~(np.ptp(rises, axis=2) < _EVEN)] = -np.inf
        chosen = spares.argmax(axis=0), np.arange(count)
        if not (spares[chosen] > 0).any():
            return np.zeros(count, dtype=bool)
        # Heavy tails can write off some units, and fit the others much better.
        starts = anchored(problem, self._theta(self.sizes / _EVEN_SHRINKS[chosen[0], None]))
        refits = [Evaluation(problem, start, 0).loglike() for start in starts.swapaxes(0, 1)]
        regained = np.maximum(np.fmax.reduce(refits) - (self.loglike - falls[chosen]), 0)
        return spares[chosen] > regained + _EVEN_MARGIN

    def are_clear(self, errors: Array, top: Array) -> Mask:
        """Tell where smaller variances, and larger ones up to `top`, all do worse."""
        near = np.maximum(RUNG * self.sizes, self.sizes + _ERRORS * errors)
        rungs = np.clip(np.nan_to_num(np.log(top / near).max()) / np.log(RUNG) + 0.5, 1, 12)
        above = [near * RUNG**k for k in range(int(rungs) + 1)]
        falls, rises = self._at([self.sizes / _SHRINK, 0 * self.sizes, *above])
        totals = rises.sum(axis=2)
        first = totals[2] / np.log(near / self.sizes).max(axis=1)
        saturated = first > _SATURATED * (totals[-1] - totals[-2]) / np.log(RUNG)
        falling = (np.diff(falls[2:], axis=0, prepend=0) > 0).all(axis=0)
        clear = falling & ((falls[2] > self.margin) | saturated)
        if not clear.any():
            return clear
        below = self._clear_below(falls[0], *rises[:2])
        return clear & (below | self._even_below(rises[1]) if (clear & ~below).any() else below)


def is_decisive(problem: Problem, best: Solution, axes: list[Axis]) -> Mask:
    """Tell where the likelihood falls too far, on both sides of each variance, to rise again."""
    if not all(axis.plain for axis in axes):
        return np.zeros(len(best.theta), dtype=bool)
    here = Evaluation(problem, best.theta, 0)
    moves, sizes = _directions(problem, best.theta, axes)
    errors = ((moves @ best.information) * moves).sum(axis=2) ** -0.5
    if problem.guesses.multipliers and (sizes > _OVERWHELMING * errors).all():
        return np.ones(len(sizes), dtype=bool)
    top = residual_sizes(here, axes).max(axis=1, keepdims=True)
    strong = (sizes > _STRONG * errors).all(axis=0)
    clear = np.ones(len(sizes), dtype=bool)
    for chosen in [np.flatnonzero(strong), *np.flatnonzero(~strong)[:, None]]:
        if len(chosen) and clear.any():
            probes = _Probes(here, best.loglike, moves[:, chosen], sizes[:, chosen])
            clear &= probes.are_clear(errors[:, chosen], top)
    return clear
