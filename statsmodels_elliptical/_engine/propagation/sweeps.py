"""The iteration that finds the sites.

A site with weight τ is an observation `values` of the row's latent variable, with variance 1/τ.
So the sites and the latent vector make a normal model with Σ = C + diag(1/τ), and an ordinary
form of that Σ gives the cavities: each is the law of one row given the others.

Z is a row's likelihood given the other rows, and g and H are the first two derivatives of log Z in
the cavity's mean. A site has a g and an H too, and at the solution they equal the row's. The
*mismatch* is their difference, made free of units by the row's total variance v + s.

All sites move at once, and each unit's moves are extrapolated from its last few by the method of
Anderson (1965). Arrays are (B, N), with the n units end to end.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..._progress import heartbeat
from ..._structures.forms import Form, Structure, by_unit
from ..._structures.jet import Jet
from ..._structures.node import Node
from ..._structures.plus_noise import noise_of, with_noise
from ..._structures.row_functions import Known
from ..._typing import Array, Mask
from .tilted import Tilted

#: A wild row asks for a negative weight, with which the sweeps often diverge. So -H is kept above
#: this share of its usual size, 1/(v + s). It is not 0, since the forms need 1/τ. In 14 models, a
#: floor 100 times lower moves the scores by 3e-6 standard errors, and one 100 times higher by 3e-4.
LEAST_WEIGHT = 1e-6
#: A site leaves at least this share of the cavity's variance, since any less is rounding error.
_LEAST_SHARE = 1e-9

#: Moves are extrapolated once the root mean square of a unit's mismatch is below this. On 2,800
#: hard groups, extrapolating from the start, or only once stuck, more than doubles the sweeps.
_EXTRAPOLATE_BELOW = 0.15
#: The number of earlier sweeps that are extrapolated from. On 2,800 hard groups, 2 take 32% more
#: sweeps, and 10 gain nothing.
_MEMORY = 5
#: Sites move all the way to their targets at first. Each time that a unit oscillates, its step is
#: multiplied by this. On 2,800 hard groups, no cut takes 7% more sweeps, and 0.35 takes 45% more.
_STEP_CUT = 0.7
#: A unit is stuck if its mismatch has not halved in so many sweeps. On 2,800 hard groups, half or
#: twice as many changes the work by under 10%.
_PATIENCE = 10
#: A unit is given up once it has been stuck so many times. That leaves 2 of 2,800 hard groups
#: unsettled; twice as many times settles them, for 10% more sweeps.
_MOST_STUCK = 6
#: The extrapolation's normal equations get this share added to their diagonal, since successive
#: mismatches can be nearly parallel. On 2,800 hard groups, 1e-12 or 1e-4 changes the work by 10%
#: at most.
_RIDGE = 1e-8
#: Sweeps that end above this mismatch have failed, and the likelihood is then undefined. Among
#: 2,800 hard groups, the same ones fail for any value from 1e-5 to 0.1.
_UNSETTLED = 1e-3


class Sites(NamedTuple):
    """Normal observations of the latent vector, and their variances 1/τ."""

    values: Array
    variances: Array

    def against(self, cavity: "Cavity") -> Array:
        """Return the (2, B, N) g and H that these sites have against a cavity."""
        precisions = 1 / (self.variances + cavity.variance)
        return np.array([(self.values - cavity.mean) * precisions, -precisions])


class Cavity(NamedTuple):
    """The mean m and the variance v of each row's latent variable, given the other rows."""

    mean: Array
    variance: Array

    def sites(self, g: Array, H: Array) -> Sites:
        """Return the sites that have this g and this negative H."""
        total = -1 / H
        return Sites(self.mean + g * total, total - self.variance)

    def allowed(self, H: Array, scales: Array) -> Array:
        """Return the nearest H that a site may have."""
        least = LEAST_WEIGHT / (self.variance + scales)
        return -np.clip(-H, least, (1 - _LEAST_SHARE) / np.maximum(self.variance, 0))


@dataclass
class LatentNormal(Node):
    """The latent vector at a (B, p) θ, given the (B, 1, N) `mean` that a scale may depend on."""

    structure: Structure
    theta: Array
    mean: Array

    def form(self, sites: Sites, order: int = 0, mean: Jet | None = None) -> Form:
        """Return C + diag(1/τ), whose inverse is the P of the mathematics page."""
        structure = with_noise(self.structure, Known(sites.variances[:, None]))
        return structure.form(self.theta, order, mean or Jet.constant(self.mean))

    def cavity(self, sites: Sites) -> Cavity:
        """Return the cavities. On padding they have no meaning."""
        form = self.form(sites)
        total = 1 / form.precisions[:, 0]
        mean = sites.values - form.solve(sites.values[:, None])[:, 0] * total
        return Cavity(mean, total - sites.variances)


class RowLikelihoods(Protocol):
    """What a sweep needs to know of the rows: their integrals, and their `scales` s."""

    scales: Array

    def select(self, members: Array) -> Self:
        """Keep these members of the batch."""

    def update(self, found: Array, cavity: Cavity, rows: Mask) -> None:
        """Write the fields of `Tilted` in the (5, B, N) array, for the marked rows at least."""


class FixedPoint(NamedTuple):
    """Where the sweeps ended.

    `tilted` holds the fields of `Tilted`, and `mismatch` the (B, n) distance that is left between
    the sites' g and H and the rows'.
    """

    sites: Sites
    cavity: Cavity
    tilted: Array
    mismatch: Array

    @property
    def settled(self) -> Mask:
        """Which of the (B, n) units have come close enough to a solution to be used."""
        return self.mismatch < _UNSETTLED


class _Moves:
    """Decides which units go on, and how far their sites move. Its own arrays are (B, n)."""

    def __init__(self, sizes: Array, tolerance: Array) -> None:
        shape = len(tolerance), sizes.shape[1]
        self._tolerance, self._threshold = tolerance, _EXTRAPOLATE_BELOW * np.sqrt(sizes)
        self.running = np.ones(shape, dtype=bool)
        #: The length of the latest mismatch, of the one before, and of the one to be halved.
        self.length = self._previous = self._least = np.full(shape, np.inf)
        #: The sweeps since the mismatch last halved, and the times that `_PATIENCE` has run out.
        self._idle, self._times_stuck = np.zeros(shape), np.zeros(shape)
        #: The number of earlier sweeps to extrapolate from, and the share of the way to move.
        self._depth, self._step = np.zeros(shape), np.ones(shape)
        #: The latest mismatches and targets, the newest first.
        self._mismatches: list[Array] = []
        self._targets: list[Sites] = []

    def judge(self, mismatch: Array) -> None:
        """Record a sweep's (B, n, 2m) mismatch, and stop units that are done or given up."""
        self._mismatches = [mismatch, *self._mismatches[:_MEMORY]]
        self._previous = self.length
        self.length = np.where(
            self.running, np.sqrt(np.einsum("bnm,bnm->bn", mismatch, mismatch)), self.length
        )
        self._idle = np.where(self.length < self._least / 2, 0, self._idle + 1)
        self._least = np.where(self._idle == 0, self.length, self._least)
        self.running &= self.length > self._tolerance
        self.running &= self._times_stuck < _MOST_STUCK

    def _adapt(self) -> None:
        """Set each unit's step, and the number of earlier sweeps that it extrapolates from."""
        length, previous = self.length, self._previous
        if (stuck := self._idle >= _PATIENCE).any():
            # Plain sweeps that make no progress are usually in a cycle, which extrapolation breaks.
            self._threshold = np.where(stuck, np.inf, self._threshold)
            self._times_stuck += stuck
            self._idle[stuck], self._least[stuck] = 0, length[stuck]
        # Extrapolation starts afresh after a mismatch that is large, or that has doubled.
        smooth = (np.maximum(length, previous) < self._threshold) & (length < 2 * previous)
        self._depth = (self._depth + 1) * (smooth & self.running)
        if len(self._mismatches) > 1:
            # A unit oscillates if its mismatch has changed direction and has not halved.
            reverses = np.einsum("bnm,bnm->bn", *self._mismatches[:2]) < 0
            self._step = self._step * np.where(reverses & (length > previous / 2), _STEP_CUT, 1)

    def moved(self, cavity: Cavity, present: Array, gaps: Array) -> Array:
        """Return the (2, B, N) new g and H, given the sites' own and their gaps from the rows'."""
        self._adapt()
        height = present.shape[2] // self._step.shape[1]
        target = present + self._step.repeat(height, axis=1) * gaps
        earlier = self._targets
        self._targets = [cavity.sites(*target), *earlier[: _MEMORY - 1]]
        if not (count := min(int(self._depth.max()), len(earlier))):
            return target
        # Find the mixture of this sweep and the earlier ones that has the least mismatch.
        mismatch = self._mismatches[0]
        changes = np.stack(self._mismatches[1 : count + 1], axis=2) - mismatch[:, :, None]
        changes[np.arange(count) >= self._depth[:, :, None]] = 0
        gram = changes @ changes.swapaxes(2, 3)
        gram += (_RIDGE * gram + np.finfo(float).tiny) * np.eye(count)
        shares = np.linalg.solve(gram, -(changes @ mismatch[..., None]))
        mixed = target.copy()
        for k, old in enumerate(earlier[:count]):
            mixed += shares[:, :, k, 0].repeat(height, axis=1) * (old.against(cavity) - target)
        return mixed


def propagate(
    latent: LatentNormal, rows: RowLikelihoods, sites: Sites, tolerance: Array
) -> FixedPoint:
    """Sweep from these sites until each unit's mismatch is below its member's (B, 1) tolerance.

    The loop ends, since every unit must go on halving its mismatch or be given up as stuck.
    """
    noise = noise_of(latent.structure)
    n, real = noise.n, noise.real[:, 0] > 0
    moves, height = _Moves(by_unit(real, n).sum(axis=2), tolerance), real.shape[1] // n
    tilted = np.zeros((len(Tilted._fields), *sites.values.shape))
    moving = np.broadcast_to(real, sites.values.shape)
    while True:
        heartbeat()
        cavity = latent.cavity(sites)
        rows.update(tilted, cavity, moving)
        present, wanted = sites.against(cavity), Tilted(*tilted)
        gaps = np.array([wanted.g, cavity.allowed(wanted.H, rows.scales)]) - present
        total = cavity.variance + rows.scales
        mismatch = np.where(moving, gaps * np.array([np.sqrt(total), total]), 0)
        moves.judge(np.concatenate(by_unit(mismatch, n), axis=2))
        members = np.flatnonzero(moves.running.any(axis=1))
        if not len(members):
            return FixedPoint(sites, cavity, tilted, moves.length)
        moving = moves.running.repeat(height, axis=1) & real
        g, H = moves.moved(cavity, present, gaps)
        new = cavity.sites(g, cavity.allowed(H, rows.scales))
        sites = Sites(*(np.where(moving, *pair) for pair in zip(new, sites, strict=True)))
        # Once half the batch has finished, the rest go on without it.
        if 2 * len(members) <= len(moving):
            found = FixedPoint(sites, cavity, tilted, moves.length)
            return _finish(found, members, latent, rows, tolerance)


def _finish(
    found: FixedPoint,
    members: Array,
    latent: LatentNormal,
    rows: RowLikelihoods,
    tolerance: Array,
) -> FixedPoint:
    """Go on with some members of the batch alone, and put their results in place."""
    start = Sites(*(each[members] for each in found.sites))
    rest = propagate(latent.select(members), rows.select(members), start, tolerance[members])
    wholes = (*found.sites, *found.cavity, found.mismatch)
    for whole, part in zip(wholes, (*rest.sites, *rest.cavity, rest.mismatch), strict=True):
        whole[members] = part
    found.tilted[:, members] = rest.tilted
    return found
