"""Σ as a normal process plus a diagonal that can be exchanged for another.

Where a family describes single rows, the covariance C of the latent normal vector is wanted with
several diagonals: the sites of expectation propagation, and the rows' variances in the working
model. To make it easy to replace, the diagonal is always the `Variances` at the bottom of a chain
of structures, each of which has the next as its `base`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _stacks as st
from .._typing import Array
from .forms import Form, Structure, Variances, along, by_unit
from .jet import Jet
from .noisy_markov import NoisyMarkovForm
from .row_functions import RowFunction
from .scales import Matrix


def noise_of(structure: Any) -> Variances:
    """Return the diagonal at the bottom of a chain of structures."""
    return structure if isinstance(structure, Variances) else noise_of(structure.base)


def with_noise(structure: Any, rows: RowFunction) -> Structure:
    """Return the chain with these (B, 1, N) variances in place of that diagonal."""
    if isinstance(structure, Variances):
        return replace(structure, rows=rows)
    changed: Structure = replace(structure, base=with_noise(structure.base, rows))
    return changed


@dataclass
class MarkovPlusNoise(Structure):
    """A Markov process, with its `variances` and its correlations between `neighbours`."""

    base: Variances
    variances: Variances
    neighbours: RowFunction

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        noise, process = (each.jet(theta, order, mean) for each in (self.base, self.variances))
        phi = self.neighbours.jet(theta, order)
        return NoisyMarkovForm(process, phi, noise, self.base.n, order)


def _units_last(vectors: Array, n: int) -> Array:
    return by_unit(vectors, n).swapaxes(-1, -2)


def _end_to_end(vectors: Array) -> Array:
    return vectors.swapaxes(-1, -2).reshape(*vectors.shape[:-2], np.prod(vectors.shape[-2:]))


@dataclass
class MatrixPlusNoise(Structure):
    """A process with a full matrix for each unit."""

    base: Variances
    matrix: Matrix

    @property
    def entries(self) -> int:  # type: ignore[override]
        """How many entries its dense matrices have."""
        return self.base.real.size**2 // self.base.n

    def form(self, theta: Array, order: int, mean: Jet) -> Form:
        n = self.base.n
        real = _units_last(self.base.real[:, 0], n)

        def as_column(values: Array) -> Array:
            return _units_last(values[..., 0, :], n)

        process = self.matrix.jet(theta, order, mean.view(as_column))
        noise = self.base.jet(theta, order, mean).view(
            lambda x: as_column(_spread(x, real))[..., None, :]
        )
        sigma = process.times(real[:, :, None] * real[:, None])
        return _DenseForm(sigma + noise.times(st.identity(real.shape[1])), n)


def _spread(values: Array, real: Array) -> Array:
    """Repeat a value that all rows share."""
    return np.broadcast_to(values, (*values.shape[:-1], real.size))


class _DenseForm(Form):
    """A form that computes from the full (B, m, m, n) matrices."""

    def __init__(self, sigma: Jet, n: int) -> None:
        self._sigma, self.n = sigma, n
        self.at, self.curved = sigma.slope.at, bool(sigma.curvature)
        self._root = st.inverse_root(sigma.value)
        pivots = st.diagonal(self._root)
        self.log_determinant = -2 * np.log(pivots).sum(axis=1)
        self.variances = _end_to_end(st.diagonal(sigma.value))[:, None]
        self.innovations = _end_to_end(pivots**-2)[:, None]

    def _times(self, matrices: Array, vectors: Array) -> Array:
        """Multiply (B, j, N) vectors by (B, m, m, n) matrices."""
        return _end_to_end(st.product(_units_last(vectors, self.n), st.transpose(matrices)))

    def solve(self, vectors: Array) -> Array:
        return self._times(st.transpose(self._root), self._times(self._root, vectors))

    def times(self, vectors: Array) -> Array:
        return self._times(self._sigma.value, vectors)

    def colour(self, vectors: Array) -> Array:
        return self.times(self._times(st.transpose(self._root), vectors))

    @property
    def precisions(self) -> Array:
        return _end_to_end(np.einsum("bijn,bijn->bjn", self._root, self._root))[:, None]

    def slopes_times(self, vectors: Array) -> Array:
        return _end_to_end(
            st.product(_units_last(vectors, self.n)[:, None], self._sigma.slope.values)
        )

    @cached_property
    def _inverse(self) -> Array:
        return st.inverse_from(self._root)

    @cached_property
    def _C(self) -> Array:
        return st.sandwich(self._root[:, None], self._sigma.slope.values)

    def _against(self, whitened: Array) -> Array:
        """Return the (B, k, n) traces of each C_r times a symmetric matrix."""
        return (self._C * whitened[:, None]).sum(axis=(2, 3))

    @cached_property
    def traces(self) -> Array:
        return (self._sigma.slope.values * self._inverse[:, None]).sum(axis=(2, 3))

    @cached_property
    def pairs(self) -> Array:
        return np.einsum("brijn,bsijn->brsn", self._C, self._C)

    def triples(self, g: Array) -> Array:
        C = along(g, self._C)
        return self._against(st.product(C, C))

    def bend_times(self, G: Array, vectors: Array) -> Array:
        return self._times(np.asarray(self._sigma.contract(G)), vectors)

    def bend_traces(self, G: Array) -> tuple[Array, Array]:
        bend = st.sandwich(self._root, np.asarray(self._sigma.contract(G)))
        return st.trace(bend), self._against(bend)

    def add_bends(self, left: Array, right: Array, out: Array) -> None:
        left, right = (_units_last(each, self.n) for each in (left, right))
        self._sigma.accumulate(st.product(st.transpose(left), right), out)

    def add_bend_traces(self, weights: Array, out: Array) -> None:
        self._sigma.accumulate(self._inverse * weights[:, None, None], out)
