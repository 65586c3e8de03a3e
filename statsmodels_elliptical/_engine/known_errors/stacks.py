"""The blocks and stacks of a model with known normal errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._families import Family
from ..._structures.jet import Cross, Slope, positions, submatrix
from ..._typing import EPS, Array
from ..propagation.propagated_block import PropagatedBlock
from ..propagation.propagated_kind import PropagatedKind
from ..propagation.propagated_stack import PropagatedStack
from ..propagation.rows import RELATIVE_STEP, SHAPE_STEP, with_stepped_shape
from ..propagation.sweeps import Cavity, FixedPoint, Sites
from ..propagation.tilted import LEAST_SCALE, OMITTED, Tilted, tilted
from .information import row_information

#: As s falls to 0 the information about η vanishes, and η comes to act only through the variance.
#: This much is added for each row, which keeps the solver's steps in η finite. On 200
#: meta-analyses, the maxima and the work are the same for any value from 0 to 0.1.
_LEAST_SHAPE_INFORMATION = 1e-3
#: A residual below this many standard deviations is taken as 0, where g/residual tends to -H.
_NO_RESIDUAL = 1e-6


@dataclass(kw_only=True)
class KnownErrorsBlock(PropagatedBlock):
    """Units whose latent vector includes known errors.

    Attributes
    ----------
    known : ndarray or None
        (B, 1, n): the known variances, if each unit is one row and has no other latent part.
    """

    known: Array | None = None


class KnownErrorsStack(PropagatedStack):
    """Units with several rows, whose sites are found by sweeps."""

    block: KnownErrorsBlock

    def _counted_rows(self, values: Array) -> Array:
        """Weigh (B, N) values by how often their units count; padding does not."""
        counts = np.broadcast_to(self.counts, (len(self.counts), self.n))
        return np.where(self.model.real, values, 0) * counts.repeat(len(self.block.rows), axis=1)

    def _row_slopes(self, slope: Slope) -> Array:
        """Return the (B, k, N) derivatives of the rows' locations or scales."""
        return np.broadcast_to(
            slope.values[:, :, 0], (*slope.values.shape[:2], self.block.rows.size)
        )

    @cached_property
    def _information(self) -> Array:
        """The working model's information, corrected in s and η by `row_information`.

        Each row's information about s is raised to what it has when the other rows are known.
        """
        K, s = super()._information.copy(), self.rows.scales
        precisions, d = self.working.form.precisions[:, 0], np.reshape(self.moments.d, (-1, 1))
        v = np.maximum(1 / precisions - s / d, EPS / precisions)
        rows = row_information(self.family, v, np.where(s == 0, LEAST_SCALE * v, s))
        at, slopes = self.model.scale.slope.at, self._row_slopes(self.model.scale.slope)
        working = (precisions / d) ** 2 * (3 * np.reshape(self.moments.c, (-1, 1)) - 1) / 4
        extra = self._counted_rows(np.maximum(rows.scale - working, 0))
        K[submatrix(at, at)] += (slopes * extra[:, None]) @ slopes.swapaxes(1, 2)
        if self.family._shaped:
            K[:, -1, -1] = self._counted_rows(rows.shape + _LEAST_SHAPE_INFORMATION).sum(axis=1)
            if not self.block.latent_at:  # beside other variances, K might not stay positive
                cross = (slopes * self._counted_rows(rows.cross * (s > 0))[:, None]).sum(axis=2)
                K[:, -1, positions(at)] = K[:, positions(at), -1] = cross
        return K

    def add_hessian(self, H: Array) -> None:
        own = np.zeros(H.shape)
        self._add_hessian(own)
        if self.family._shaped:
            # Where s is 0 the likelihood does not depend on η. It is given a curvature all the
            # same, so that the other parameters have standard errors.
            idle = ~(self._counted_rows(self.rows.scales) > 0).any(axis=1)
            own[idle, -1] = own[idle, :, -1] = 0
            own[idle, -1, -1] = -self._information[idle, -1, -1]
        H += own

    def _add_hessian(self, H: Array) -> None:
        super().add_hessian(H)

    def pooling_weights(self) -> Array:
        """Return the (B, m, n) weights with which a common mean is the average of the rows.

        Each row is given the variance at which a normal error would have the row's own score, as
        in iteratively reweighted least squares. The weights are then the row sums of Σ⁻¹.
        """
        (mean, v), rows = self.fixed_point.cavity, Tilted(*self.fixed_point.tilted)
        residuals, s = self.rows.limits[0] - mean, self.rows.scales
        moved = np.abs(residuals) > _NO_RESIDUAL * np.sqrt(v + s)
        whole = np.where(moved, residuals / rows.g, -1 / rows.H)
        own = np.where(self.model.real, np.maximum(whole - v, LEAST_SCALE * v), 1)
        form = self.model.latent.form(Sites(0 * own, own))
        return self.block.side_by_side(form.solve(1.0 * self.model.real[:, None])[:, 0])


class SingleRowStack(KnownErrorsStack):
    """Units of one row, whose cavity is the known error itself, so that no sweep is needed."""

    @cached_property
    def approximation_error(self) -> Array:  # type: ignore[override]
        """The error of the rows' integrals, by which the log-likelihood jumps where s reaches 0."""
        return np.full(len(self.model.theta), OMITTED * self.n)

    @cached_property
    def _known(self) -> Array:
        assert self.block.known is not None
        return np.broadcast_to(self.block.known[:, 0], self.rows.scales.shape)

    def _integrals(self, family: Family, s: Array) -> Array:
        """Return the (5, B, n) fields of `Tilted`, under this family and with these scales."""
        members, limits = np.arange(s.size) // self.n, self.rows.limits.reshape(2, -1)
        found = tilted(family, members, limits, self._known.ravel(), s.ravel())
        return found.reshape(-1, *s.shape)

    @cached_property
    def _tilted(self) -> Tilted:
        return Tilted(*self._integrals(self.family, self.rows.scales))

    @cached_property
    def fixed_point(self) -> FixedPoint:
        rows, cavity = self._tilted, Cavity(0 * self._known, self._known)
        sites = cavity.sites(rows.g, cavity.allowed(rows.H, self.rows.scales))
        return FixedPoint(sites, cavity, np.array(rows), np.zeros(rows.g.shape))

    def loglikeobs(self) -> Array:
        block = self.block
        jacobian = (block.y * np.equal(*block.limits))[:, 0] if block.logged else 0
        return self._tilted.loglike - jacobian

    def resolution(self) -> Array:
        return self.working.resolution()

    @cached_property
    def _slopes(self) -> list[Slope]:
        """The (B, k, n) derivatives in θ of each row's location, scale and shape."""
        jets = self.model.mean, self.model.scale
        slopes = [Slope(jet.slope.at, self._row_slopes(jet.slope)) for jet in jets]
        if self.family._shaped:
            slopes.append(Slope((self.theta.shape[1] - 1,), np.ones((1, 1, self.n))))
        return slopes

    @cached_property
    def _score(self) -> Array:
        rows = self._tilted
        U = np.zeros((len(rows.g), self.theta.shape[1], self.n))
        for slope, own in zip(
            self._slopes, (rows.g, rows.scale_score, rows.shape_score), strict=False
        ):
            U[:, positions(slope.at)] += slope.values * own[:, None]
        return U

    def _second_derivatives(self) -> dict[tuple[int, int], Array]:
        """Return each row's second derivatives; keys 0, 1 and 2 mean location, scale and shape."""
        rows, s = self._tilted, self.rows.scales
        # At s = 0 the slope in s is that at LEAST_SCALE * v, so the step must go beyond there.
        step = RELATIVE_STEP * s + LEAST_SCALE * self._known * np.where(s == 0, 2, RELATIVE_STEP)
        change = Tilted(*(self._integrals(self.family, s + step) - rows) / step)
        second = {(0, 0): rows.H, (0, 1): change.g, (1, 1): change.scale_score}
        if self.family._shaped:
            family = with_stepped_shape(self.family, self.model.theta[:, -1:])
            change = Tilted(*(self._integrals(family, s) - rows) / SHAPE_STEP)
            second |= {(0, 2): change.g, (1, 2): change.scale_score, (2, 2): change.shape_score}
        return second

    def _add_hessian(self, H: Array) -> None:
        slopes, one, rows = self._slopes, np.ones((1, 1)), self._tilted
        for (j, k), second in self._second_derivatives().items():
            Cross(one, slopes[j], slopes[k]).accumulate(self.counted(second) / (1 + (j == k)), H)
        model = self.model
        for jet, first in ((model.mean, rows.g), (model.scale, rows.scale_score)):
            for term in jet.curvature:
                term.accumulate(self.counted(first)[:, None], H)


class KnownErrorsKind(PropagatedKind):
    """Units whose latent vector includes known errors."""

    def evaluate(
        self, block: PropagatedBlock, family: Family, theta: Array, order: int
    ) -> PropagatedStack:
        assert isinstance(block, KnownErrorsBlock)
        stack = KnownErrorsStack if block.known is None else SingleRowStack
        return stack(block, family, theta, order)
