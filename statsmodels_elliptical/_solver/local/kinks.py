"""Solving where the mean has corners, as ``maximum(x - k, 0)`` has.

The likelihood then has a crease wherever a corner passes through a row, and its maximum
often lies on one. No derivative vanishes there, so the plain solver zigzags across the
crease and never stops. Here a crease that a run ends near is held like a bound, and the
solution on it is accepted if the likelihood falls away on both sides. For an adjusted
estimator the same test asks that U + A change sign across the crease.

A *switch* is a quantity such as x - k, one for each row, that is 0 on a crease.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.algebra import inner, invert_information, natural_units
from ..._engine.held import free_inverse, holding
from ..._engine.problem import Problem
from ..._structures.jet import positions
from ..._typing import EPS, Array, Mask
from ..solution import Settings, Solution, Status
from ..starts.held_start import with_held_values
from ..starts.written_mean import WrittenMean, written_rules
from . import variants
from .point import measure

#: Marks a place in a list of switches that holds none.
NO_SWITCH = -1
#: A run is checked for a crease after every round of this many passes. Of 200 hard runs, 6 more
#: fail with half as many. With twice as many, 6 end higher and 2 lower.
_PASSES_PER_ROUND = 12
#: An unfinished run that is within this many standard errors of a crease is held on it. On 200 hard
#: runs, 0.1 or 1 changes one outcome; 29 more fail with 0, and 10 more with no limit.
_CATCH_WITHIN = 0.3
#: A point within this many standard errors of a crease lies on it. It is the solver's tolerance.
_ON = 1e-8
#: The slopes on the two sides of a crease are measured this many standard errors from it, which is
#: a hundred times `_ON`.
_BESIDE = 1e-6
#: The points beside a crease are at least this far from it relative to θ, so that rounding cannot
#: put both on one side.
_RESOLVED = 100 * EPS
#: A run leaves a crease if the log-likelihood rises beside it by more than this per standard error.
#: A smaller slope could gain only 5e-9, and a flat side has a slope of rounding error.
_RISE = 1e-4
#: A switch that keeps less than this share of its variance, given those already held, is determined
#: by them but for rounding error.
_DETERMINED = 1e-8


class Switches(NamedTuple):
    """The (B, S) values of some switches, with their (B, S, p) gradients."""

    values: Array
    normals: Array

    def only(self, chosen: Array) -> "Switches":
        """Keep the switches at the (B, A) positions `chosen`, with zeros for `NO_SWITCH`."""
        at, real = (np.arange(len(chosen))[:, None], chosen), chosen != NO_SWITCH
        values, normals = self.values[at], self.normals[at]
        return Switches(np.where(real, values, 0), np.where(real[:, :, None], normals, 0))

    def held_in(self, problem: Problem, theta: Array) -> Problem:
        """Return the problem in which the switches, linearised at θ, are held at 0."""
        return holding(problem, self.normals, (self.normals * theta[:, None]).sum(2) - self.values)

    def distances(self, theta: Array, K: Array) -> Array:
        """Return how far the switches are from 0, beyond rounding error, in `natural_units`.

        Those are the standard errors if all other parameters were known. Ordinary ones would not
        do, since in a flat valley they reach over many creases.
        """
        rounding = 4 * EPS * np.abs(self.normals * theta[:, None]).sum(axis=2)
        errors = np.linalg.norm(self.normals * natural_units(K)[:, None], axis=2)
        return np.maximum(np.abs(self.values) - rounding, 0) / errors


def has_kinks(problem: Problem) -> bool:
    """Tell whether the mean has a corner or a jump that some parameter moves."""
    return any(rule.switches for rule in written_rules(problem))


def each_switch(problem: Problem, theta: Array) -> list[Switches]:
    """Return each switch of the mean on all its rows."""
    found = []
    for rule in written_rules(problem):
        mean = WrittenMean.of(problem, rule)
        shape = (len(theta), mean.y.shape[2])
        for switch in rule.switches:
            value, first, _ = switch(mean.inputs(theta), mean.columns, 1)
            normals = np.zeros((shape[0], theta.shape[1], shape[1]))
            for k in switch.used:
                design = mean.designs[k]
                normals[:, positions(mean.at[k])] += first[k] * (1 if design is None else design)
            found.append(Switches(np.broadcast_to(value[:, 0], shape), normals.swapaxes(1, 2)))
    return found


def all_switches(problem: Problem, theta: Array) -> Switches:
    """Return the switches of `each_switch` in one list."""
    return Switches(*(np.hstack(parts) for parts in zip(*each_switch(problem, theta), strict=True)))


def _catch(problem: Problem, theta: Array, K: Array, active: Array, within: Array) -> Mask:
    """Add to `active` each member's nearest crease, if `within` a distance; mark those members.

    `active` is (B, p), and lists the switches that each member holds at 0.
    """
    switches = all_switches(problem, theta)
    G = free_inverse(problem.space, K)
    left = free_inverse(switches.only(active).held_in(problem, theta).space, K)
    # A crease that those already held determine has no variance left, and is not new.
    variances = [((switches.normals @ each) * switches.normals).sum(axis=2) for each in (left, G)]
    distances = np.where(
        variances[0] > _DETERMINED * variances[1], switches.distances(theta, K), np.inf
    )
    distances = np.nan_to_num(distances, nan=np.inf)
    caught = (distances.min(axis=1) <= within) & (active == NO_SWITCH).any(axis=1)
    active[caught, active[caught].argmin(axis=1)] = distances[caught].argmin(axis=1)
    return caught


def sides(problem: Problem, theta: Array, K: Array, normals: Array) -> tuple[Array, Array]:
    """Return (B, 2A, p) unit moves to each side of A creases, and the points just beside them.

    Each move leaves one crease and stays on the others.
    """
    follow = normals @ free_inverse(problem.space, K)
    moves = invert_information(follow @ normals.swapaxes(1, 2)) @ follow
    lengths = np.sqrt(((moves @ K) * moves).sum(axis=2, keepdims=True))
    moves = moves / np.where(lengths > 0, lengths, 1)
    rounding = np.abs(normals * theta[:, None]).sum(2) / np.abs((normals * moves).sum(2))
    steps = np.fmax(_BESIDE, _RESOLVED * rounding)[:, :, None] * moves
    return np.hstack([moves, -moves]), theta[:, None] + np.hstack([steps, -steps])


def _release(problem: Problem, found: Solution, active: Array, estimator: str) -> Mask:
    """Stop holding a crease beside which the likelihood rises; tell for which members.

    The information is not defined on a crease, so `found` gets the mean of its values beside it.
    """
    normals = all_switches(problem, found.theta).only(active).normals
    moves, points = sides(problem, found.theta, found.information, normals)
    owner, side = np.nonzero(np.tile(active != NO_SWITCH, 2))
    beside = measure(problem.select(owner), points[owner, side], estimator)
    slopes, K = np.full(moves.shape[:2], -np.inf), np.zeros(found.information.shape)
    slopes[owner, side] = inner(beside.F, moves[owner, side])
    np.add.at(K, owner, beside.K)
    found.information = K / np.bincount(owner)[:, None, None]
    rising, steepest = slopes.max(axis=1) > _RISE, slopes.argmax(axis=1)
    found.theta[rising] = points[rising, steepest[rising]]
    active[rising, steepest[rising] % active.shape[1]] = NO_SWITCH
    return rising


def _round(
    problem: Problem, theta: Array, active: Array, settings: Settings
) -> tuple[Solution, Mask]:
    """Take a few steps along the `active` creases, update that list, and mark the unfinished."""
    held = all_switches(problem, theta).only(active).held_in(problem, theta)
    found = variants.solve(held, with_held_values(held, theta), settings)
    again = found.status == Status.ITERATION_LIMIT
    stuck = again | (found.status == Status.STALLED)
    on = found.converged & (active != NO_SWITCH).any(axis=1)
    if on.any():
        now = all_switches(problem, found.theta).only(active)
        off = now.distances(found.theta, found.information) > _ON
        again |= on & off.any(axis=1)  # the crease is curved, and its tangent has left it
        if len(at := np.flatnonzero(on & ~again)):
            part, kept = found[at], active[at]
            again[at] = _release(problem.select(at), part, kept, settings.estimator)
            found[at], active[at] = part, kept
    if stuck.any():
        again |= _catch(
            problem, found.theta, found.information, active, np.where(stuck, _CATCH_WITHIN, -1)
        )
    found.status[again] = Status.ITERATION_LIMIT
    return found, again


def solve(problem: Problem, start: Array, settings: Settings) -> Solution:
    """Solve a batch of problems from (B, p) starts, on the creases too if there are any."""
    if settings.maxiter <= _PASSES_PER_ROUND or not has_kinks(problem):
        return variants.solve(problem, start, settings)
    with np.errstate(all="ignore"):
        result = variants.solve(problem, start, replace(settings, maxiter=0))
        active, members = np.full(start.shape, NO_SWITCH), np.arange(len(start))
        while _catch(problem, start, result.information, active, np.full(len(start), _ON)).any():
            pass
        # `settle` is switched off, since it would move θ off the creases that are held.
        brief = replace(settings, maxiter=_PASSES_PER_ROUND, settle=None, undamped=())
        for _ in range(0, settings.maxiter, _PASSES_PER_ROUND):
            own = active[members]
            found, again = _round(problem.select(members), result.theta[members], own, brief)
            found.iterations += result.iterations[members]
            result[members], active[members] = found, own
            if not len(members := members[again]):
                break
        return result


def creases_at(problem: Problem, solution: Solution) -> Switches:
    """Return the switches of the creases on which solutions lie, with zeros for none."""
    theta, active = solution.theta, np.full(solution.theta.shape, NO_SWITCH)
    while _catch(problem, theta, solution.information, active, np.full(len(theta), _ON)).any():
        pass
    return all_switches(problem, theta).only(active)
