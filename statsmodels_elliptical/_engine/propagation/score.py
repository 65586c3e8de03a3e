"""The score under propagation, and its slopes.

The score needs no derivative of the sites. The Hessian does, so it is a difference of scores, with
the sites found again after a small step in each parameter. Over such a step the rows' integrals are
linear, so these sweeps cost only their linear algebra.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._structures.forms import Form, unit_sums
from ..._structures.jet import Jet, positions
from ..._structures.plus_noise import noise_of
from ..._typing import Array, Mask
from .propagated_block import PropagatedBlock
from .rows import ExactRows, RowSlopes
from .sweeps import FixedPoint, LatentNormal, Sites, propagate
from .tilted import Tilted

#: The step of the forward differences, in standard errors.
_STEP = 1e-4
#: For a reported Hessian, the sweeps after a step end at a mismatch of this share of the step. In
#: 14 models that leaves an error of 4e-4 of the information, and 0.03 would leave 0.02.
_ACCURATE_SHARE = 1e-3
#: For a Hessian that only guides the solver, the sweeps end at this share of the step. In 12 fits,
#: `_ACCURATE_SHARE` takes 22% more sweeps, and 0.3 takes 15% fewer but moves the maxima by 6e-6.
_ROUGH_SHARE = 3e-2
#: The steps in several parameters are taken as one batch, of at most about this many
#: `Block.entries`, which bounds the memory.
_AT_A_TIME = 400_000


@dataclass
class RowModel:
    """A block at a (B, p) θ, before any site is known. Its jets are (B, 1, N)."""

    block: PropagatedBlock
    theta: Array
    order: int

    @cached_property
    def mean(self) -> Jet:
        """Each row's μ."""
        jet = self.block.mean.jet(self.theta, self.order)
        return jet.view(lambda values: self.block.end_to_end(values)[..., None, :])

    @cached_property
    def scale(self) -> Jet:
        """Each row's s."""
        return noise_of(self.block.scale).jet(self.theta, self.order, self.mean)

    @cached_property
    def real(self) -> Mask:
        """The (1, N) rows that are not padding."""
        return self.block.end_to_end(self.block.rows >= 0)[None]

    @cached_property
    def latent(self) -> LatentNormal:
        """The normal vector that the rows share."""
        return LatentNormal(self.block.scale, self.theta, self.mean.value)

    def score(self, form: Form, g: Array, rows: Tilted, shaped: bool) -> Array:
        """Return each unit's (B, p, n) score, given the form of C + diag(1/τ) with its slopes."""
        n, real = len(self.block.units), self.real
        U, g = np.zeros((len(g), self.theta.shape[1], n)), np.where(real, g, 0)
        for (at, slopes), own in ((self.mean.slope, g), (self.scale.slope, rows.scale_score)):
            U[:, positions(at)] += unit_sums(slopes[:, :, 0] * np.where(real, own, 0)[:, None], n)
        if form.at:
            squares = unit_sums(form.slopes_times(g[:, None])[:, :, 0] * g[:, None], n)
            U[:, positions(form.at)] += (squares - form.traces) / 2
        if shaped:
            U[:, -1] += unit_sums(np.where(real, rows.shape_score, 0), n)
        return U


class ScoreDifferences:
    """The Hessian by differences, from a model's rows, fixed point and (B, p, n) score."""

    def __init__(self, model: RowModel, rows: ExactRows, point: FixedPoint, score: Array) -> None:
        self._model, self._point, self._score = model, point, score
        self._shaped = rows.integrals.family._shaped
        eta = model.theta[:, -1:] if self._shaped else None
        self._rows = RowSlopes(rows, point, model.real, eta)

    def hessian(self, errors: Array, rough: bool = False) -> Array:
        """Return the (B, p, p) Hessian, given (B, p) standard errors that set the steps.

        Where an error is 0 no step is taken, and the entries between two such parameters are 0.
        """
        steps = _STEP * errors
        valid = np.isfinite(self._score).all(axis=(1, 2)) & self._point.settled.all(axis=1)
        stepped = (steps > 0) & valid[:, None]
        members, parameters = np.nonzero(stepped)
        slopes = np.zeros((*steps.shape, steps.shape[1]))
        size = max(_AT_A_TIME // self._model.block.entries, 1)
        for first in range(0, len(members), size):
            at = members[first : first + size], parameters[first : first + size]
            slopes[at] = self._slopes(*at, steps[at], rough)
            # Beside an upper bound the model may be invalid, and the step is then taken downwards.
            if (invalid := np.isnan(slopes[at]).any(axis=1)).any():
                at = at[0][invalid], at[1][invalid]
                slopes[at] = self._slopes(*at, -steps[at], rough)
        slopes[~valid] = np.nan
        # An entry has two estimates if both of its parameters were stepped, and they are averaged.
        estimates = np.maximum(stepped[:, :, None] * 1 + stepped[:, None], 1)
        return (slopes + slopes.swapaxes(1, 2)) / estimates

    def _slopes(self, members: Array, parameters: Array, steps: Array, rough: bool) -> Array:
        """Return the (j, p) slopes of the score, in one parameter for each of j members."""
        old = self._model
        moves = np.eye(old.theta.shape[1])[parameters] * steps[:, None]
        model = RowModel(old.block.select(members), old.theta[members] + moves, 1)
        location = (model.mean.value - old.mean.value[members])[:, 0]
        scales = np.broadcast_to(model.scale.value[:, 0], location.shape)
        rows = self._rows.moved(members, location, scales, moves[:, -1:])
        values, variances = (each[members] for each in self._point.sites)
        tolerance = (
            _STEP * (_ROUGH_SHARE if rough else _ACCURATE_SHARE) / np.sqrt(len(old.block.units))
        )
        start = Sites(values - location, variances)
        point = propagate(model.latent, rows, start, np.full((len(members), 1), tolerance))
        form = model.latent.form(point.sites, 1, model.mean)
        g = point.sites.against(point.cavity)[0]
        changes = model.score(form, g, Tilted(*point.tilted), self._shaped) - self._score[members]
        if model.block.counts is not None:
            changes *= model.block.counts[:, None]
        return changes.sum(axis=2) / steps[:, None]
