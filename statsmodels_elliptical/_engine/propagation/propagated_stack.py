"""The likelihood that expectation propagation gives, its derivatives, and its working model.

The mathematics page has the formulas. The working model has the covariance C + diag(s/d), where d
is the family's moment for one row.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..._families import Family, Normal, ShapedFamily
from ..._structures.forms import Form, over_rows, unit_sums
from ..._structures.jet import submatrix
from ..._structures.plus_noise import noise_of, with_noise
from ..._structures.row_functions import Known, Product
from ..._typing import Array, Mask
from ..algebra import natural_units
from ..latent import LatentStack
from ..problem import Block
from ..traces import FormStack
from .propagated_block import LastStep, PropagatedBlock
from .rows import ExactRows
from .score import RowModel, ScoreDifferences
from .sweeps import LEAST_WEIGHT, FixedPoint, Sites, propagate
from .tilted import RowIntegrals, Tilted

#: The sweeps end at this mismatch. In 14 models the scores are then right to 1e-7 standard errors.
#: A mismatch of 1e-4 saves 24% of the sweeps, and leaves 2e-5.
_TOLERANCE = 3e-7
#: The error of the log-likelihood is taken to be at least this, on account of the floor under the
#: weights and the rules for single rows. In 12 fits, 1e-5 or 0.1 moves no maximum by over 2e-5.
_LEAST_ERROR = 1e-3

#: After a step of one standard error or more, the sweeps end at this mismatch. After a shorter one
#: it is multiplied by the step's square, which is about the length of Newton's next step. In 12
#: fits, always sweeping to `_TOLERANCE` takes 12% more sweeps, and 1e-2 three times as many.
_ROUGH_TOLERANCE = 1e-4
#: A run that asks for no derivative is only comparing starts, and its sweeps end at this mismatch.
#: With `_TOLERANCE` instead, the profile limits of two models take 18% more sweeps.
_COMPARING_TOLERANCE = 0.05
#: A run keeps its Hessian until θ has moved by so many standard errors. With a new Hessian at every
#: step, the profile limits of two models take 23% more sweeps.
_KEEP_HESSIAN_WITHIN = 0.1
#: A Hessian is also renewed if a step is longer than this share of all the earlier steps that used
#: it, since convergence is then slow. Without that, 8 spatial fits whose range the data hardly
#: determine take 38% more sweeps.
_SLOW_STEP_SHARE = 0.1

_Found = TypeVar("_Found")


class PropagatedStack(LatentStack):
    """Units whose log-likelihood, score and Hessian are found by expectation propagation."""

    block: PropagatedBlock

    def __init__(self, block: PropagatedBlock, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, family, theta, order)
        count = max(len(theta), len(block.y))
        self.model = RowModel(block, np.broadcast_to(theta, (count, theta.shape[1])), min(order, 1))

    # The working model.

    @cached_property
    def working(self) -> FormStack:
        block, inverse = self.block, 1 / np.reshape(self.moments.d, (-1, 1, 1))
        scale = with_noise(block.scale, Product(noise_of(block.scale).rows, Known(inverse)))
        own = block.q, block.rows, block.units, block.multiplier, None, block.counts
        return FormStack(Block(block.y, block.mean, scale, *own), Normal(), self.theta, self.order)

    @cached_property
    def factors(self) -> Array:
        """The (B, p) ratios of the scores' standard deviations to those of the working model.

        They differ from 1 only for parameters that move the rows' scales and nothing else.
        """
        own = set(self.working.form.at) - {*self.block.latent_at, *self.at}
        factors = np.ones(self.theta.shape)
        factors[:, sorted(own)] = np.sqrt((3 * self.moments.c - 1) / 2)
        return factors

    @cached_property
    def _information(self) -> Array:
        K = np.zeros((len(self.model.theta), *self.squared_factors.shape[1:]))
        self.working.add_information(K)
        K *= self.squared_factors
        if isinstance(self.family, ShapedFamily) and self.family._shaped:
            rows = (self.counts * (self.block.rows >= 0).sum(axis=0)).sum(axis=1)
            K[:, -1, -1] += rows * np.ravel(self.family.shape_information(1)[0])
        return K

    def add_information(self, K: Array) -> None:
        K += self._information

    # The sites.

    @cached_property
    def rows(self) -> ExactRows:
        """The rows' limits about μ and their scales, with the units end to end."""
        model, block = self.model, self.block
        limits = block.end_to_end(np.array(block.limits)) - model.mean.value[:, 0]
        scales = np.broadcast_to(model.scale.value[:, 0], limits.shape[1:])
        return ExactRows(RowIntegrals(self.family), limits, np.ascontiguousarray(scales))

    def _remembered(self, name: str, find: Callable[[], _Found]) -> _Found:
        """Return the result of `find`, which the block caches for the latest single θ."""
        if len(self.model.theta) > 1:
            return find()
        memory = self.block.remembered
        key = self.theta.tobytes(), self.family, self.family._shaped
        if (found := memory.get(key)) is None:
            memory.clear()
            found = memory[key] = {}
        if name not in found:
            found[name] = find()
        result: _Found = found[name]
        return result

    @cached_property
    def fixed_point(self) -> FixedPoint:
        """The sites, the cavities and the tilted laws, with the units end to end.

        There can be several solutions. Outside a run of the solver, the sweeps always start from
        sites without weight, so that the result depends on θ alone.
        """
        return self._sweep() if self.block.in_run else self._remembered("sweeps", self._sweep)

    @property
    def _least_tolerance(self) -> float:
        return _COMPARING_TOLERANCE if self.block.in_run and not self.order else _TOLERANCE

    def _sweep(self) -> FixedPoint:
        model, last = self.model, self.block.last_step
        mean = model.mean.value[:, 0]
        residuals = (self.block.end_to_end(self.block.y) - mean)[:, model.real[0]]
        spread = self.rows.scales + np.median(residuals**2, axis=1, keepdims=True)
        start = Sites(np.zeros(spread.shape), np.where(model.real, spread / LEAST_WEIGHT, 1))
        tolerance = np.full((len(spread), 1), self._least_tolerance)
        if last is not None:
            moved = last.distance(model.theta, last.theta)[:, None]
            usable = np.isfinite(last.responses).all(axis=1, keepdims=True)
            earlier = last.responses - mean, last.variances
            start = Sites(*(np.where(usable, *pair) for pair in zip(earlier, start, strict=True)))
            tolerance = np.fmax(_ROUGH_TOLERANCE * np.minimum(moved, 1) ** 2, tolerance)
        return propagate(model.latent, self.rows, start, tolerance)

    @cached_property
    def site_form(self) -> Form:
        """C + diag(1/τ), whose inverse is P."""
        model = self.model
        return model.latent.form(self.fixed_point.sites, model.order, model.mean)

    @cached_property
    def g(self) -> Array:
        """The (B, N) slopes of the log-likelihood in μ. The mean of f given the data is Cg."""
        point = self.fixed_point
        return np.where(self.model.real, point.sites.against(point.cavity)[0], 0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw (count, m, n) responses, before any censoring."""
        model, shape = self.model, (count, self.block.rows.size)
        # A form needs a positive diagonal. This one adds a millionth to each row's variance.
        noise = LEAST_WEIGHT * self.working.form.variances[:, 0]
        form = model.latent.form(Sites(0 * noise, noise))
        latent = form.colour(rng.standard_normal(shape)[:, None])
        errors = np.sqrt(self.family.sample_distance(1, shape, rng)) * rng.choice([-1, 1], shape)
        y = model.mean.value + latent + np.sqrt(model.scale.value) * errors[:, None]
        return self.block.side_by_side(y[:, 0])

    # The likelihood and its derivatives.

    def _unit_sums(self, values: Array) -> Array:
        return unit_sums(np.where(self.model.real, values, 0), self.n)

    @property
    def _usable(self) -> Mask:
        """Which of the (B, n) units have a likelihood, as their sweeps have come near enough."""
        return self.fixed_point.settled | (self.fixed_point.mismatch <= self._least_tolerance)

    def loglikeobs(self) -> Array:
        (sites, (m, v), found, _), block = self.fixed_point, self.block
        terms = Tilted(*found).loglike - self.g * m / 2
        if block.logged:
            terms = terms - block.end_to_end(block.y * np.equal(*block.limits))
        # Rows of padding add the same to this sum and to the determinant, so they cancel.
        logs = unit_sums(np.log(sites.variances + v), self.n) - self.site_form.log_determinant
        loglike = self._unit_sums(terms) + logs / 2
        return np.where(self._usable, loglike, np.nan)

    @cached_property
    def approximation_error(self) -> Array:  # type: ignore[override]
        """How far the maximum of the log-likelihood may lie above the root of the score.

        A site whose weight is at its floor misses the tilted variance by a share `excess`. The
        score in a log variance then differs from the slope of the log-likelihood by half the sum
        of those shares.
        """
        cavity, H = self.fixed_point.cavity, Tilted(*self.fixed_point.tilted).H
        excess = (H - cavity.allowed(H, self.rows.scales)) * cavity.variance
        total = self._unit_sums(np.minimum(np.abs(excess), 1)).sum(axis=1)
        return _LEAST_ERROR + total**2 / (2 * self.model.real.sum())

    @cached_property
    def _score(self) -> Array:
        rows = Tilted(*self.fixed_point.tilted)
        return self.model.score(self.site_form, self.g, rows, self.family._shaped)

    def score_obs(self) -> Array:
        return np.where(self._usable[:, None], self._score, np.nan)

    def add_hessian(self, H: Array) -> None:
        if self.block.in_run:
            H += self._hessian_for_a_step()
        else:
            H += self._remembered("hessian", lambda: self._differences.hessian(self._errors))

    @cached_property
    def _errors(self) -> Array:
        """The (B, p) standard errors, each with the other parameters held."""
        return natural_units(self._information)

    @property
    def _differences(self) -> ScoreDifferences:
        return ScoreDifferences(self.model, self.rows, self.fixed_point, self._score)

    def _hessian_for_a_step(self) -> Array:
        """Return a Hessian that is good enough for Newton's method, and record the step."""
        theta, last = self.model.theta, self.block.last_step
        if last is None:  # from a start, a scoring step does as well as Newton's
            hessian, where = -self._information, np.full(theta.shape, np.nan)
        else:
            stale = ~(last.distance(theta, last.hessian_theta) < _KEEP_HESSIAN_WITHIN)
            earlier_steps = last.distance(last.theta, last.hessian_theta)
            slow = last.distance(theta, last.theta) > _SLOW_STEP_SHARE * earlier_steps
            stale |= slow & (earlier_steps > 0)
            stale |= np.isnan(last.hessian).any(axis=(1, 2))
            hessian, where = last.hessian, np.where(stale[:, None], theta, last.hessian_theta)
            if stale.any():
                fresh = self._rough_hessian(self._errors * stale[:, None])
                hessian = np.where(stale[:, None, None], fresh, hessian)
        values, variances = self.fixed_point.sites
        settled = self.fixed_point.settled.all(axis=1, keepdims=True)
        responses = np.where(settled, values + self.model.mean.value[:, 0], np.nan)
        self.block.last_step = LastStep(theta, self._errors, responses, variances, hessian, where)
        return hessian

    def _rough_hessian(self, errors: Array) -> Array:
        """Return a Hessian for which only the parameters of the scale need differences.

        With the cavities' variances held, the block of the mean's parameters is -X'PX, if P is
        made from weights that may be negative. The sites' weights have a floor, so the negative
        ones are allowed for to first order.
        """
        (sites, (_, v), found, _), model = self.fixed_point, self.model
        plain = [k for k in self.at if k not in self.working.form.at]
        stepped = ~np.isin(range(errors.shape[1]), plain)
        hessian = self._differences.hessian(errors * stepped, rough=True)
        H, counts = Tilted(*found).H, over_rows(self.counts, v.shape[1])
        X = model.mean.slope.values[:, [self.at.index(k) for k in plain], 0] * model.real
        solved = self.site_form.solve(X)
        negative = np.where(model.real & (H > 0), -H / (1 + v * H) * sites.variances**2, 0)
        own = np.zeros(hessian.shape)
        if self.curved_mean:
            self.mean.accumulate(self.block.side_by_side(self.g * counts[:, 0]), own)
        square = submatrix(tuple(plain), tuple(plain))
        products = ((X + solved * negative[:, None]) * counts) @ solved.swapaxes(1, 2)
        hessian[square] = own[square] - (products + products.swapaxes(1, 2)) / 2
        return hessian
