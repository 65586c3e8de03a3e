"""The likelihood of a block of censored rows, with its derivatives.

The inherited `residual`, `u` and `v` treat a censored row as if it were observed at its `stand_in`
value. That serves for starting values; everything that an estimate depends on is overridden here.
"""

from functools import cached_property

import numpy as np

from ... import _stacks as st
from ..._families import Family
from ..._structures.jet import Cross, Slope, positions
from ..._typing import EPS, Array
from ..mean_stack import ONE
from ..pieces import PieceStack
from .block import CensoredBlock
from .expectations import Expectations, expectations, uncensored
from .terms import Between, ScoreAndHessian, observed_terms


class CensoredStack(PieceStack):
    """Single rows, each of which contributes a density or a probability.

    Attributes
    ----------
    root : ndarray
        (B, n) values of 1/σ.
    """

    block: CensoredBlock

    def __init__(self, block: CensoredBlock, family: Family, theta: Array, order: int) -> None:
        super().__init__(block, family, theta, order)
        self.root = np.broadcast_to(self.parts[0].root[:, 0, 0], self.u.shape)
        # The solver may round off a cusp of the density. A probability has no cusp, and its
        # derivatives need the true density, so censored rows use the family as it is.
        self._sharp = family.smoothed(0.0) or family

    def standardised(self, values: Array) -> Array:
        """Return (B, n) values of the response as errors in units of σ."""
        return (values - self.mean.value[:, 0]) * self.root

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """The member of the batch and the row of each of the M censored entries."""
        return np.nonzero(np.broadcast_to(~self.block.observed, self.u.shape))

    def limits(self) -> tuple[Family, Array, Array]:
        """Return the family and the (M, 1) standardised limits of the censored entries."""
        lower, upper = (self.standardised(each) for each in (self.block.lower, self.block.upper))
        family = self._sharp._members(self.entries[0])
        return family, lower[self.entries][:, None], upper[self.entries][:, None]

    @cached_property
    def _between(self) -> Between:
        width = (self.block.upper - self.block.lower) * self.root
        return Between(*self.limits(), width[self.entries][:, None])

    @cached_property
    def terms(self) -> ScoreAndHessian:
        """Each row's derivatives in its own coordinates, as `terms.py` defines them."""
        terms = observed_terms(self.family, self.parts[0].z[:, 0])
        terms.put(self.entries, self._between.terms())
        return terms

    @cached_property
    def expected(self) -> Expectations:
        """The expected products of `terms`, if no row is censored at both ends."""
        limits = {
            side: [(side * self.standardised(side * at), p) for at, p in law.outcomes()]
            for side, law in self.block.unseen.items()
        }
        return expectations(self._sharp, limits, self.u.shape)

    @property
    def slopes(self) -> list[Slope]:
        """The (B, k, n) slopes in θ of the rows' own coordinates: a, C and that of η."""
        part = self.parts[0]
        slopes = [Slope(self.at, part.a[:, :, 0]), Slope(part.at, part.C[:, :, 0, 0])]
        if self.family._shaped:
            slopes.append(Slope((self.theta.shape[1] - 1,), ONE[None]))
        return slopes

    def bends(self, matrix: Array) -> list[Array | float]:
        """Return the whitened second derivatives of μ and σ², contracted with a matrix."""
        mean, sigma = self.mean.contract(matrix), self.parts[0].sigma.contract(matrix)
        return [
            0.0 if mean is None else mean[:, 0] * self.root,
            0.0 if sigma is None else sigma[:, 0, 0] * self.root**2,
        ]

    def loglikeobs(self) -> Array:
        result = super().loglikeobs()
        if self.block.logged:
            result = result - self.block.y[:, 0]
        result[self.entries] = self._between.loglike[:, 0]
        return result

    def resolution(self) -> Array:
        result = super().resolution()
        result[self.entries] += (EPS * self._between.cancellation[:, 0]) ** 2
        return result

    def score_obs(self) -> Array:
        result = np.zeros((len(self.u), self.theta.shape[1], self.n))
        for slope, score in zip(self.slopes, self.terms.score, strict=True):
            result[:, positions(slope.at)] += slope.values * score[:, None]
        return result

    def add_linear(self, out: Array, coefficients: Array) -> None:
        """Add the sum of the slopes, times (d, B, n) coefficients, to a (B, p) array."""
        for slope, each in zip(self.slopes, coefficients, strict=True):
            out[:, positions(slope.at)] += st.total(slope.values, self.counted(each), self.n)

    def _add_quadratic(self, out: Array, coefficients: Array) -> None:
        """Add the sum of the slopes' products, times (d, d, B, n) coefficients."""
        slopes = self.slopes
        for j, slope in enumerate(slopes):
            self._add_gram(out, slope, coefficients[j, j])
            for k in range(j):
                Cross(ONE, slope, slopes[k]).accumulate(self.counted(coefficients[j, k]), out)

    def add_score(self, U: Array) -> None:
        self.add_linear(U, self.terms.score)

    def add_hessian(self, H: Array) -> None:
        score, hessian = self.terms
        self._add_quadratic(H, hessian)
        for term in self.mean.curvature:
            term.accumulate(self.counted(score[0] * self.root)[:, None], H)
        for term in self.parts[0].sigma.curvature:
            term.accumulate(self.counted(score[1] * self.root**2)[:, None, None], H)

    def add_information(self, K: Array) -> None:
        if self.block.has_intervals:
            # The expectation needs the unknown times of inspection, so use the scores' products.
            score = self.terms.score
            self._add_quadratic(K, score[:, None] * score)
        else:
            self._add_quadratic(K, self.expected.square)

    def shares(self) -> Array:
        """Return roughly what share of an observed row's information each row has.

        For a censored row it is 1 - P, where P is the probability of lying within its limits. So
        a row that was sure to be censored has no information.
        """
        shares = np.ones(self.u.shape)
        shares[self.entries] = -np.expm1(self._between.loglike[:, 0])
        return shares

    def add_metric(self, K: Array) -> None:
        self._add_quadratic(K, uncensored(self.family).square * self.shares())

    def add_uncensored_information(self, K: Array) -> None:
        """Add the information that these rows would have if none could be censored."""
        super().add_information(K)
