"""The log-likelihood g of a group's rows given its effects, with the derivatives of g.

Each row contributes a density, or a probability if it is censored. `censoring/terms.py` gives the
derivatives of both in the row's own location and scale, and the chain rule is applied here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._families import Family, tails
from ..._structures.jet import Cross, Jet, Slope, chain, positions
from ..._structures.row_functions import Composite, Known, RowFunction
from ..._structures.scales import triangle
from ..._typing import Array, Index, Mask
from ..censoring.terms import Between, ScoreAndHessian, observed_terms
from ..mean_stack import ONE
from .integrand import Derivatives, Integrand, Quadratic, products, spread_out, transposed

#: A row whose weight is below this share of the weight at z = 1 is *discounted*. The effects that
#: would fit it well may be a second peak. On 1,200 hard groups, 0.25 and 0.75 are as accurate, and
#: seeking no second peak raises the largest error in a log-likelihood from 2e-4 to 0.27.
_DISCOUNTED = 0.5
#: In the search for a peak, a row's curvature is taken to be at least this share of its weight, or
#: the steps overshoot. Under 40% contamination, the search takes twice as many steps without it.
_LEAST_CURVATURE = 0.6


def _summed(slopes: Array, values: Array) -> Array:
    """Sum the products of (N, k, m, K or 1) slopes and (N, m, K) values over the rows."""
    if slopes.shape[-1] == 1:
        return np.broadcast_to(slopes[..., 0], (*slopes.shape[:2], values.shape[1])) @ values
    return np.einsum("nkmq,nmq->nkq", slopes, values)


class _Errors(NamedTuple):
    """The rows' errors at each node.

    Attributes
    ----------
    z, root : ndarray
        The (N, m, K) standardised errors, and 1/σ.
    censored_at : tuple of ndarray
        The cell and the row of each censored entry.
    between : Between or None
        The probabilities of those entries, as one column.
    """

    z: Array
    root: Array
    censored_at: tuple[Array, ...]
    between: Between | None

    def put(self, values: Array, others: Array) -> None:
        """Overwrite the censored rows of (..., N, m, K) values with a column from `between`."""
        shape = (*others.shape[:-2], -1, values.shape[-1])
        cells, rows = self.censored_at
        values[..., cells, rows, :] = others.reshape(shape)


@dataclass
class IndependentRows(Integrand):
    """Rows that are independent given the effects. Arrays over the rows are (N, m, 1).

    Attributes
    ----------
    curve, variances : RowFunction
        The population's curve and each row's σ², at the (N, p) `theta`.
    reweighted : bool
        Whether σ² reads the group's own curve, and not the population's.
    targets, loadings
        The inputs of the curve that the effects move, and for each its (N, m, all effects)
        slope in u. The effects of an outer group come first.
    outer : ndarray
        (N, outer effects, 1): the values at which the effects of an outer group are held.
    y : ndarray
        The responses, with `stand_in` values for censored rows.
    real : ndarray
        1 for a row of data, and 0 for padding.
    limits : tuple of ndarray
        The lower and upper limits, or nothing if no row can be censored.
    """

    theta: Array
    curve: Composite
    variances: RowFunction
    reweighted: bool
    targets: Index
    loadings: tuple[Array, ...]
    outer: Array
    y: Array
    real: Array
    limits: tuple[Array, ...]
    family: Family

    @property
    def cost(self) -> int:
        return self.y.shape[1]

    @property
    def parameters(self) -> int:
        return self.theta.shape[1] + self.outer.shape[1]

    @property
    def heavy_tailed(self) -> bool:
        return self.family.heavy_tailed

    def select(self, members: Array | slice) -> Self:
        rows = super().select(members)
        rows.family = self.family._members(members)  # type: ignore[arg-type]
        return rows

    def evaluated(self) -> Self:
        inputs = tuple(Known(each.jet(self.theta, 0).value) for each in self.curve.inputs)
        known = replace(self, curve=replace(self.curve, inputs=inputs))
        if not self.reweighted:
            known.variances = Known(self._variance(None, 0).value)
        return known

    def without_padding(self) -> Self:
        size = max(int(self.real.sum(axis=1).max()), 1)  # the padding comes last
        if size == self.y.shape[1]:
            return self

        def cut(values: Array) -> Array:
            return values[..., :size, :]

        return replace(
            self,
            curve=self.curve.mapped(cut),
            variances=self.variances.mapped(cut),
            loadings=tuple(map(cut, self.loadings)),
            y=cut(self.y),
            real=cut(self.real),
            limits=tuple(map(cut, self.limits)),
        )

    # The rows' locations and scales.

    def _variance(self, own: Jet | None, order: int) -> Jet:
        if isinstance(self.variances, Known):
            return Jet.constant(self.variances.values)
        mean = own if self.reweighted else self.curve.jet(self.theta, order)
        return self.variances.jet(self.theta, order, mean)

    def _every_effect(self, u: Array) -> Array:
        if not self.outer.shape[1]:
            return u
        outer = np.broadcast_to(self.outer, (len(u), self.outer.shape[1], u.shape[2]))
        return np.concatenate([outer, u], axis=1)

    def _inputs(self, u: Array) -> list[Array]:
        values, u = (
            [each.jet(self.theta, 0).value for each in self.curve.inputs],
            self._every_effect(u),
        )
        for target, loading in zip(self.targets, self.loadings, strict=True):
            values[target] = values[target] + (loading * u if u.shape[1] == 1 else loading @ u)
        return values

    def _errors(self, mean: Array, variance: Array) -> _Errors:
        root = 1 / np.sqrt(variance)
        z = self.y - mean
        z *= root
        if not self.limits or not (censored := self._censored(len(z)))[0].size:
            return _Errors(z, root, (), None)
        lower, upper, mean, scale = (
            np.broadcast_to(each, z.shape)[censored].reshape(-1, 1)
            for each in (*self.limits, mean, root)
        )
        family = self.family._members(censored[0].repeat(z.shape[2]))
        ends = (lower - mean) * scale, (upper - mean) * scale, (upper - lower) * scale
        return _Errors(z, root, censored, Between(family, *ends))

    def _censored(self, count: int) -> tuple[Array, ...]:
        lower, upper = self.limits
        return np.nonzero(spread_out((lower < upper) & (self.real > 0), count)[:, :, 0])

    def _errors_at(self, mean: Array) -> _Errors:
        return self._errors(mean, self._variance(Jet.constant(mean), 0).value)

    def _total(self, errors: _Errors) -> Array:
        """Return the (N, K) sums of the rows' log-likelihoods."""
        z = errors.z
        values = self.family.log_density(z.reshape(len(z), -1) ** 2, 1).reshape(z.shape)
        logs = np.log(errors.root)
        if errors.between is not None:
            own = np.broadcast_to(logs, z.shape)[errors.censored_at].reshape(-1, 1)
            values = np.require(values, requirements="W")
            errors.put(values, errors.between.loglike - own)
        real = transposed(self.real)
        return (
            real @ values + real @ np.broadcast_to(logs, (len(logs), self.cost, logs.shape[2]))
        )[:, 0]

    def heights(self, u: Array) -> Array:
        return self._total(
            self._errors_at(self.curve.rule(self._inputs(u), self.curve.columns, 0)[0])
        )

    def location_and_scale(self, effects: Array) -> tuple[Array, Array]:
        """Return μ and σ, given the u of all levels, the outer first."""
        size = self.outer.shape[1]
        inputs = replace(self, outer=effects[:, :size])._inputs(effects[:, size:])
        mean = self.curve.rule(inputs, self.curve.columns, 0)[0]
        return mean, np.sqrt(self._variance(Jet.constant(mean), 0).value)

    def linear_responses(self, effects: Array, errors: Array) -> Array:
        """Return the responses that these u and errors give if the curve is linearised at u = 0."""
        at_zero, Z = self.linearised(0 * effects[:, -self.size :])
        return self.y + (Z @ effects + errors - at_zero.z) / at_zero.root

    # Finding the peaks.

    def linearised(self, u: Array) -> tuple[_Errors, Array]:
        """Return the errors at one point, and the (N, m, all effects) slopes of μ/σ in u."""
        mean, first, _ = self.curve.rule(self._inputs(u), self.curve.columns, 1)
        errors, pairs = self._errors_at(mean), zip(self.targets, self.loadings, strict=True)
        slopes = [first[target] * loading for target, loading in pairs]
        return errors, sum(slopes[1:], slopes[0]) * (errors.root * self.real)

    def _weights(self, errors: _Errors) -> tuple[Array, Array]:
        """Return each row's score ψ for its location, and a positive substitute for ψ'."""
        z = errors.z[:, :, 0]
        weights = self.family.weight(z * z, 1)
        psi = (weights * z)[:, :, None]
        d = self.family.moments(1).d
        if self.heavy_tailed:
            # The mean curvature is d, so the weights are scaled to give d at z = 1.
            weights = weights * np.maximum(d / self.family.weight(ONE, 1), _LEAST_CURVATURE)
        else:  # a light-tailed density may be flat at its peak, where ψ' is 0
            weights = np.maximum(tails.psi_slope(self.family, z), d)
        weights = weights[:, :, None]
        if errors.between is not None:
            score, hessian = errors.between.terms()
            reach = 1 + np.abs(errors.z[errors.censored_at])
            errors.put(psi, score[0])
            errors.put(weights, np.maximum(-hessian[0, 0], np.abs(score[0]) / reach))
        return psi, weights

    def joint_quadratic(self, u: Array, plain: bool = False) -> Quadratic:
        """Approximate g in the effects of all levels; if `plain`, with a normal row's weights."""
        errors, Z = self.linearised(u)
        psi, weights = (errors.z, 1.0) if plain else self._weights(errors)
        return Quadratic(
            self._total(errors)[:, 0], transposed(Z) @ psi, transposed(Z * weights) @ Z
        )

    def quadratic(self, u: Array) -> Quadratic:
        height, slope, information = self.joint_quadratic(u)
        own = slice(-self.size, None)
        return Quadratic(height, slope[:, own], information[:, own, own])

    def discounted(self, errors: _Errors) -> Mask:
        """Mark the (N, m) rows to which heavy tails give little weight."""
        psi, z = self._weights(errors)[0][:, :, 0], errors.z[:, :, 0]
        usual = self.family.weight(ONE, 1)
        # A censored row that lies well within its limits has a small ψ, but is not discounted.
        against = (psi * z > _DISCOUNTED) & (self.real[:, :, 0] > 0)
        return against & (psi / z < _DISCOUNTED * usual)

    def other_starts(self, u: Array, covariance: Array) -> tuple[Array, Array]:
        """Return starts at which one discounted row is fitted exactly.

        A cell gets one for its furthest such row and, if it has several, one for the middle one.
        """
        errors, Z = self.linearised(u)
        discounted, z = self.discounted(errors), errors.z[:, :, 0]
        counts = discounted.sum(axis=1)
        some, several = np.flatnonzero(counts), np.flatnonzero(counts > 1)
        cells, ranks = np.append(some, several), np.append(0 * some, counts[several] // 2)
        order = np.argsort(-np.abs(z * discounted)[cells], axis=1)
        rows = order[np.arange(len(cells)), ranks]
        slopes = spread_out(Z, len(u))[cells, rows, -self.size :, None]
        moves = covariance[cells] @ slopes
        return cells, u[cells] + moves * z[cells, rows, None, None] / (transposed(slopes) @ moves)

    # Derivatives and averages.

    @cached_property
    def _shifts(self) -> Index:
        """The positions, after those of θ, of the shifts of u."""
        first = self.theta.shape[1]
        return tuple(range(first, first + self.loadings[0].shape[2]))

    def _mean(self, u: Array) -> Jet:
        """Return μ at the nodes, with its derivatives in θ and in the shifts of u."""
        inputs = [each.jet(self.theta, 2) for each in self.curve.inputs]
        for target, loading in zip(self.targets, self.loadings, strict=True):
            inputs[target] += Jet(
                np.zeros((1, 1, 1)), Slope(self._shifts, transposed(loading)[..., None])
            )
        return chain(inputs, *self.curve.rule(self._inputs(u), self.curve.columns, 2))

    def _terms(self, errors: _Errors) -> ScoreAndHessian:
        z = errors.z
        flat = observed_terms(self.family, z.reshape(len(z), -1))
        terms = ScoreAndHessian(*(each.reshape(*each.shape[:-2], *z.shape) for each in flat))
        if errors.between is not None:
            for values, others in zip(terms, errors.between.terms(), strict=True):
                errors.put(values, others)
        return terms

    def derivatives(self, u: Array, weights: Array) -> Derivatives:
        mean = self._mean(u)
        variance = self._variance(mean, 2)
        errors = self._errors(mean.value, variance.value)
        score, hessian = self._terms(errors)
        # The rows' terms are derivatives in μ/σ, in log σ² and in any shape. These jets hold the
        # derivatives of those three in the parameters, for the chain rule.
        jets = [mean.times(errors.root * self.real), variance.times(errors.root**2 * self.real)]
        if self.family._shaped:
            jets.append(Jet(self.real, Slope((self.theta.shape[1] - 1,), self.real[:, None])))
        size = self._shifts[-1] + 1
        slopes, H = np.zeros((len(u), size, u.shape[2])), np.zeros((len(u), size, size))
        for j, jet in enumerate(jets):
            slopes[:, positions(jet.slope.at)] += _summed(jet.slope.values, score[j])
            if jet.curvature:
                jet.accumulate(score[j] * weights[:, None], H)
            for k, other in enumerate(jets[: j + 1]):
                shares = weights[:, None] / (1 + (j == k))
                Cross(shares, jet.slope, other.slope).accumulate(hessian[j, k], H)
        return Derivatives(slopes, H, self._curvatures(jets[: 1 + self.reweighted], score, hessian))

    def _curvatures(self, jets: list[Jet], score: Array, hessian: Array) -> Array:
        """Return g'' in the cell's own effects, from the jets that depend on those."""
        count, _, nodes = score[0].shape
        size, every = self.size, self._shifts[-1] + 1
        curvatures = np.zeros((count, size, size, nodes))
        for j, jet in enumerate(jets):
            for k, other in enumerate(jets):
                pairs = products(jet.slope.values[:, -size:], other.slope.values[:, -size:])
                pairs = pairs.reshape(len(pairs), size * size, *pairs.shape[3:])
                curvatures += _summed(pairs, hessian[j, k]).reshape(curvatures.shape)
            for r, s in triangle(size) if jet.curvature else ():
                picker = np.zeros((1, every, every))
                picker[0, r - size, s - size] = picker[0, s - size, r - size] = 1 / (1 + (r != s))
                curvatures[:, r, s] += (jet.contract(picker) * score[j]).sum(axis=1)
                curvatures[:, s, r] = curvatures[:, r, s]
        return curvatures

    def averages(self, u: Array, weights: Array) -> Array:
        """Return the mean of each row's weight v, and then the entries of E[xx'] for x = (1, u)."""
        errors = self._errors_at(self.curve.rule(self._inputs(u), self.curve.columns, 0)[0])
        z = errors.z
        v = np.array(self.family.weight(z.reshape(len(z), -1) ** 2, 1)).reshape(z.shape)
        u = np.concatenate([np.ones(weights[:, None].shape), self._every_effect(u)], axis=1)
        moments = u * weights[:, None] @ transposed(u)
        return np.column_stack([(v @ weights[:, :, None])[:, :, 0], moments.reshape(len(u), -1)])
