"""The basic solver, which climbs the likelihood from one start.

It solves F = U + A = 0 within the parameter space, where A is 0 for maximum likelihood.

- Far from the solution it takes Fisher scoring steps. Near it, it takes Newton steps
  with the observed Hessian.
- A step must raise the log-likelihood. One that does not, or that lands where the model
  is invalid, is damped as by Marquardt.
- It stops when the scoring step is negligible in standard errors, whatever the units.

Each pass evaluates every unfinished member of the batch once. Members have their own
damping and leave the batch as they finish, so a hard one does not hold up the rest.
`variants.py` adapts this solver to bias reduction and to densities with a cusp.

The *length* of a step d is d'Kd, where K is the information: its squared size in standard errors.
Rounding error can keep that from ever reaching the tolerance. A run whose steps have stopped
shrinking is therefore judged by a *relaxed test*, which accepts a longer step.
"""

from dataclasses import replace

import numpy as np

from ..._engine.algebra import (
    diagonal,
    inner,
    invert,
    invert_information,
    make_positive,
    stiffen,
    times,
)
from ..._engine.held import confined, shifted
from ..._engine.kinds import for_one_run, kind_of
from ..._engine.problem import Problem
from ..._progress import count_step
from ..._structures.space import Space
from ..._typing import EPS, Array, Mask
from ..solution import Settings, Solution, Status
from .boundary import project
from .faces import QuadraticModel, along, faces
from .point import Point, measure

#: The status of a member that has not finished.
RUNNING = -1

#: Newton steps begin when the scoring step is shorter than this. On 400 hard fits, a quarter of it
#: or four times it changes the work by 2% at most.
_NEWTON_BELOW = 2.0
#: In a large sample, Newton steps begin below this times the number of response values, if that
#: is more. On 40 replications of 200 groups, 0 would save 20% of the work. But it would change the
#: path of roughly solved replications, and so move seeded calibrated limits.
_NEWTON_BELOW_PER_VALUE = 0.02
#: Where the Hessian is indefinite, scoring steps are taken for this many passes, and after that the
#: Hessian's eigenvalues are raised. On 400 hard fits the total work hardly depends on it, but
#: raising them from the start changes the outcome of 5.
_SCORING_PASSES = 4

#: A parameter that must approach its bounds gradually goes at most this share of the way in one
#: step. On 30 series with a nugget, whole steps take 82% more work and miss one maximum.
_SHARE_OF_THE_WAY = 0.7
#: A parameter that approaches a bound gradually may step onto it from within this many standard
#: errors, or else it would never arrive. On 30 series, ten times this changes the work by under 1%.
_AT_THE_BOUND = 0.02

#: Σ has collapsed to a singular matrix when the squared rounding error of a residual is this share
#: of its variance, which leaves under two correct digits in the residual.
_COLLAPSED = 1e-3
#: The relaxed test applies once the length of the step has not halved in this many passes. On 500
#: curves that are limited by rounding error, half or twice as many changes the work by 6% at most,
#: and without that test 118 more fail.
_PATIENCE = 6
#: The relaxed test accepts this many times the length that rounding error is estimated to cause,
#: since cancellation in an expression causes more. Without it, 18 more of 500 curves that are
#: limited by rounding error fail.
_RELAXED_MARGIN = 1e3
#: The relaxed test always accepts this length, which is 1e-5 standard errors. Without it, 66 more
#: of 500 curves that are limited by rounding error fail.
_RELAXED_LEAST = 1e-10
#: No error of rounding or approximation excuses a step longer than this, which is a third of a
#: standard error. An estimate that is further off would mislead.
_LONGEST_EXCUSED = 0.1
#: A run has stalled when its damped step is this many times shorter than rounding error. On 500
#: curves that are limited by rounding error, going on until the step vanishes takes 30% more work
#: and saves 2, and a factor of 1 loses 2.
_STALLED = 100
#: A final step shorter than this changes the log-likelihood by half as much at most, so it is taken
#: without evaluating the likelihood and the information again.
_UNEVALUATED = 1e-6
#: An approximate likelihood is solved until the step, in standard errors, is this share of the
#: log-likelihood's error. On 30 series, solving to the full tolerance takes 45% more work, and a
#: share of 1 saves 7%.
_SHARE_OF_ERROR = 0.1
#: After a failed step, an approximate likelihood counts as solved if the step is within its error
#: and has not halved in this many passes. On a censored pharmacokinetic model whose score has no
#: root, waiting 6 passes takes 20 times the work.
_PATIENCE_WITHIN_ERROR = 2

#: A gain below this many times the error of the log-likelihood is judged by the score instead. Of
#: 500 curves that are limited by rounding error, 17 more fail with a tenth of it, and 40 more with
#: 0.
_WITHIN_ROUNDING = 20
#: A step shorter than this cannot be judged even by the score, and is always taken. Without that,
#: one more of 500 curves that are limited by rounding error fails.
_ALWAYS_TAKEN = 1e-13
#: A step is good if it gains this share of what the quadratic model promised, which is the usual
#: value in trust-region methods. A smaller gain is accepted, but is poor.
_GOOD_GAIN = 0.25
#: After a poor gain, the damping rises by this multiple of what would halve the step. Of 400 fits
#: with sharp peaks or corners, 3 end lower or fail without it, and 1 ends higher.
_AFTER_POOR = 0.5
#: After a loss, the damping rises by this multiple of what would halve the step. On 400 hard fits,
#: half of it takes 2% more work, and twice it 5% more.
_AFTER_LOSS = 2.0
#: After a good step, the damping is divided by this. On 400 hard fits, dividing by 6 takes 4% more
#: work, and not dividing takes six times as much and loses a quarter of them.
_AFTER_GOOD = 3
#: Damping is dropped once it is below this share of what would halve the step. On 400 hard fits,
#: never dropping it takes 17% more work, and four times this share 1% more.
_NEGLIGIBLE_DAMPING = 0.05


class Run:
    """The unfinished members of a batch, with the point and the damping of each."""

    def __init__(self, problem: Problem, start: Array, settings: Settings) -> None:
        count, size = start.shape
        self.problem, self.settings = for_one_run(problem), settings
        self.result = Solution.empty(count, size, Status.INVALID_START)
        self.members = np.arange(count)
        self.point = measure(self.problem, start, settings.estimator)
        self.damping, self.without_progress = np.zeros(count), np.zeros(count)
        self.shortest = np.full(count, np.inf)
        self.damped = np.ones(size)
        self.damped[list(settings.undamped)] = 0
        self.values = sum(block.rows.size for block in problem.blocks)
        self.gradual = list(kind_of(problem).gradual_parameters(problem.blocks[0]))
        self.passes = 0
        self.all_undamped = True

    def finish(self) -> Solution:
        """Take steps until every member has converged or failed."""
        while True:
            count_step()
            target, model, length = self._propose()
            floor = self._rounding()
            status = self._verdict(target, length, floor)
            if np.count_nonzero(status != RUNNING):
                self._record(status, target, length, floor)
                left = np.flatnonzero(status == RUNNING)
                if not len(left):
                    return self.result
                self._keep(left)
                target, floor = target[left], floor[left]
                model = QuadraticModel(model.F[left], model.M[left])
            self._advance(target, model, floor)

    # Choosing a step.

    def _propose(self) -> tuple[Array, QuadraticModel, Array]:
        """Return the next trial, its quadratic model, and the length of the scoring step."""
        point = self.point
        scoring, deflected = self._target(point.G, point.F)
        length = self._length(scoring)
        near = self._is_near(length)
        if self.all_undamped and not np.count_nonzero(near):
            return scoring, QuadraticModel(point.F, point.K), length
        model = self._model(near, scoring, deflected & near)
        return self._target(self._inverse(model.M, near), model.F)[0], model, length

    def _is_near(self, length: Array) -> Array:
        """Tell which members are near enough to their solution for Newton steps."""
        return length < max(_NEWTON_BELOW, _NEWTON_BELOW_PER_VALUE * self.values)

    def _reachable(self) -> Space:
        """Return the part of the parameter space that one step may reach."""
        point, space, at = self.point, self.problem.space, self.gradual
        if not at:
            return space
        theta, bounds = point.theta[:, at], []
        for bound in (space.lower, space.upper):
            way = bound[:, at] - theta
            far = np.abs(way) > _AT_THE_BOUND * point.units[:, at]
            bounds.append(np.broadcast_to(bound, point.theta.shape).copy())
            bounds[-1][:, at] = np.where(far, theta + _SHARE_OF_THE_WAY * way, bound[:, at])
        return replace(space, lower=bounds[0], upper=bounds[1])

    def _target(self, inverse: Array, F: Array) -> tuple[Array, Mask]:
        """Return where a step ends, and whether the boundary has deflected it."""
        point, space = self.point, self._reachable()
        inverse = confined(space, inverse)
        free = point.theta + times(inverse, F)
        target = project(space, free, inverse, point.units)
        return target, np.zeros(len(F), dtype=bool) if target is free else (target != free).any(1)

    def _length(self, target: Array) -> Array:
        step = target - self.point.theta
        return np.abs(inner(step, times(self.point.K, step)))

    def _newton_matrix(self) -> Array:
        """Return minus the derivative of F, as a copy that the caller may change."""
        return self.point.curvature.copy()

    def _model(self, near: Mask, scoring: Array, deflected: Mask) -> QuadraticModel:
        """Choose for each member the scoring model, Newton's, or Newton's along a face."""
        point, space = self.point, self.problem.space
        F, M = point.F, self._newton_matrix()
        if space.normals is not None:
            M = stiffen(M, point.G, space.normals)
        if not near.all():
            M = np.where(near[:, None, None], M, point.K)
        if len(at := np.flatnonzero(deflected)):
            staying, normals = faces(space.select(at), point.select(at), scoring[at])
            if len(at := at[staying]):
                F, whole, damped = F.copy(), QuadraticModel(F[at], M[at]), self.damping[at] > 0
                F[at], M[at] = along(space.select(at), point.select(at), normals, whole, damped)
        return QuadraticModel(F, M)

    def _inverse(self, M: Array, near: Mask) -> Array:
        """Damp and invert M. Any indefinite matrix is first replaced, in M itself too."""
        point = self.point
        damped = M
        if not self.all_undamped:
            weights = self.damping[:, None] * diagonal(point.K) * self.damped
            damped = M + weights[:, None] * np.eye(M.shape[1])
        inverse, positive = invert(damped, point.units)
        if not positive.all():
            indefinite = np.flatnonzero(~positive)
            K, units = point.K[indefinite], point.units[indefinite]
            repaired = K.copy()
            stuck = near[indefinite] & np.isfinite(M[indefinite]).all(axis=(1, 2))
            if self.passes > _SCORING_PASSES and stuck.any():
                repaired[stuck] = make_positive(M[indefinite][stuck], K[stuck], units[stuck])
            ridge = self.damping[indefinite, None] * diagonal(K) * self.damped
            M[indefinite] = repaired
            inverse[indefinite] = invert_information(
                repaired + ridge[:, None] * np.eye(K.shape[1]), units
            )
        return inverse

    # Deciding who has finished.

    def _rounding(self) -> Array:
        """Return the length of the step that rounding error alone would cause.

        One term is the rounding of θ itself, and the other that of the residuals.
        """
        point = self.point
        own = EPS**2 * inner(point.theta**2, diagonal(point.K))
        return 4 * (own + point.theta.shape[1] * point.resolution)

    def _noise(self, floor: Array) -> Array:
        """Return the error of the log-likelihood, given the `_rounding` of the step."""
        rounding = EPS * (np.abs(self.point.loglike) + self.values) + np.sqrt(floor * self.values)
        return rounding + self.point.approximation_error

    def _verdict(self, target: Array, length: Array, floor: Array) -> Array:
        """Return the status of each member."""
        self.without_progress = np.where(length < self.shortest / 2, 0, self.without_progress + 1)
        self.shortest = np.minimum(length, self.shortest)
        spent = self.passes >= self.settings.maxiter
        status = np.full(len(length), Status.ITERATION_LIMIT if spent else RUNNING)
        accuracy = np.minimum((_SHARE_OF_ERROR * self.point.approximation_error) ** 2, _UNEVALUATED)
        converged = length <= self.settings.tol**2 + accuracy + np.minimum(floor, _LONGEST_EXCUSED)
        # The score of an approximate likelihood jumps where a group changes its quadrature rule,
        # and so may have no root. A run ends when its steps have stopped shrinking and would gain
        # less than the error of the log-likelihood.
        error = np.minimum(self.point.approximation_error, _LONGEST_EXCUSED)
        patience = np.where(self.damping > 0, _PATIENCE_WITHIN_ERROR, _PATIENCE)
        converged |= (self.without_progress >= patience) & (length < error)
        if self.passes >= _PATIENCE and (
            not self.all_undamped or self.without_progress.max() >= _PATIENCE
        ):
            stalled = ~(self._length(target) > floor / _STALLED) & (self.damping > 0)
            status[stalled] = Status.STALLED
            enough = _RELAXED_LEAST + np.minimum(_RELAXED_MARGIN * floor, _LONGEST_EXCUSED)
            converged |= (stalled | (self.without_progress >= _PATIENCE)) & (length < enough)
        status[converged] = Status.CONVERGED
        status[self.point.resolution > _COLLAPSED] = Status.COLLAPSED
        if self.passes == 0:
            status[~self.point.valid()] = Status.INVALID_START
        return status

    def _record(self, status: Array, target: Array, length: Array, floor: Array) -> None:
        """Store the results of the members that have finished."""
        point, done = self.point, status != RUNNING
        # The last step is not worth an evaluation, but is taken since it may land on a bound.
        short_enough = max(_UNEVALUATED, 2 * self.settings.tol**2)
        last = (status == Status.CONVERGED) & (self._length(target) < short_enough)
        theta = np.where(last[:, None], target, point.theta)
        passes = np.full(len(status), self.passes)
        found = Solution(
            theta,
            point.loglike,
            point.information,
            status,
            passes,
            np.sqrt(length),
            self._noise(floor),
        )
        self.result[self.members[done]] = found if done.all() else found[done]

    def _keep(self, left: Array) -> None:
        """Drop all members but these."""
        self.problem, self.point = self.problem.select(left), self.point.select(left)
        self.members, self.damping = self.members[left], self.damping[left]
        self.without_progress, self.shortest = self.without_progress[left], self.shortest[left]

    # Taking a step.

    def _advance(self, target: Array, model: QuadraticModel, floor: Array) -> None:
        """Try the targets, move the members that gain, and damp the others."""
        old, settings = self.point, self.settings
        step = target - old.theta
        bend = inner(step, times(model.M, step))
        promised = inner(model.F, step) - bend / 2
        if settings.settle is not None:
            target = shifted(self.problem.space, settings.settle(self.problem, target), old.G)
        new = measure(self.problem, target, settings.estimator)
        self.passes += 1
        gain = self._judged_gain(new, promised, bend, self._noise(floor))
        accepted = new.valid() & (gain > 0)
        self._learn(new, accepted)
        good = accepted & (gain > _GOOD_GAIN * promised)
        if not self.all_undamped or np.count_nonzero(~good):
            self._redamp(step, bend, accepted, good)
            stay = np.flatnonzero(~accepted)
            for name, value in vars(new).items():
                value[stay] = getattr(old, name)[stay]
        self.point = new

    def _gain(self, new: Point) -> Array:
        return new.loglike - self.point.loglike

    def _judged_gain(self, new: Point, promised: Array, bend: Array, noise: Array) -> Array:
        """Return the gain of a step.

        If it is lost in the error of the log-likelihood, it is found from the scores at the two
        ends instead, by the trapezoidal rule. `bend` is d'Md, for the step d and curvature M.
        """
        old, gain = self.point, self._gain(new)
        within_rounding = (np.abs(gain) < _WITHIN_ROUNDING * noise) & (
            promised < _WITHIN_ROUNDING * noise
        )
        if np.count_nonzero(within_rounding):
            gain = np.where(within_rounding, inner(old.F + new.F, new.theta - old.theta) / 2, gain)
            gain[within_rounding & (bend < _ALWAYS_TAKEN)] = np.inf
        return gain

    def _learn(self, new: Point, accepted: Array) -> None:
        """Update any estimate of the curvature. Maximum likelihood has the exact Hessian."""

    def _redamp(self, step: Array, bend: Array, accepted: Array, good: Array) -> None:
        """Raise the damping after a poor step or a loss, and lower it after a good step."""
        # `halving` is the extra damping that would halve this step.
        halving = np.abs(bend) / inner(step**2, diagonal(self.point.K) * self.damped)
        halving = np.where(np.isfinite(halving), halving, 1.0) + self.damping
        raised = self.damping + np.where(accepted, _AFTER_POOR, _AFTER_LOSS) * halving
        negligible = self.damping < _NEGLIGIBLE_DAMPING * halving
        lowered = np.where(negligible, 0.0, self.damping / _AFTER_GOOD)
        self.damping = np.where(good, lowered, raised)
        self.all_undamped = not self.damping.any()
