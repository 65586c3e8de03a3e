"""The peaks of the density of a group's effects given its data, where the nodes are first placed.

Under heavy tails there can be two: one that treats some rows as outliers, and one that fits them.
"""

from dataclasses import dataclass

import numpy as np

from ... import _stacks as st
from ..._structures.node import Node
from ..._typing import Array
from ..ascent import Position, ascend
from .integrand import Integrand, transposed

#: A climb ends with a step of fewer standard deviations than this. The rules need no more, since
#: each is centred again by the one before. On 800 curves at a poor θ, 0.01 saves only 1% of the
#: work, and 1 adds 29%.
_TOLERANCE = 0.1
#: The most steps of a climb, after which the rules start from where it stands. On 800 curves at a
#: poor θ, more steps change nothing, and a limit of 5 adds 25% to the work.
_MOST_STEPS = 40
#: Two peaks count as one unless they are this many standard deviations apart. On 1,200 hard groups,
#: 1 and 4 do as well, and 0 triples the work.
_APART = 2.0
#: A peak is ignored if the logarithm of its mass is this far below another's. That is a share of
#: 6e-6, which is below the tolerance of the rules. Keeping every peak takes nine times the work for
#: groups that each have one far outlier.
_NEGLIGIBLE = 12.0


@dataclass
class Peaks(Node):
    """A normal approximation in each cell.

    Attributes
    ----------
    centre, root : ndarray
        Its (N, c, 1) mean, and a (N, c, c) matrix R for which RR' is its covariance.
    height : ndarray
        (N,): the log-density there, up to a constant.
    """

    centre: Array
    root: Array
    height: Array

    @property
    def mass(self) -> Array:
        """The logarithm of Laplace's approximation, if `root` is triangular."""
        return self.height + np.log(self.root.diagonal(0, 1, 2)).sum(axis=1)

    def standardised(self, u: Array) -> Array:
        """Return (N, c, K) points in standard deviations from the centre."""
        return transposed(inverse_root(self.root @ transposed(self.root))) @ (u - self.centre)

    def put(self, cells: Array, other: "Peaks") -> None:
        """Overwrite some cells."""
        self.centre[cells], self.root[cells] = other.centre, other.root
        self.height[cells] = other.height


def inverse_root(matrices: Array) -> Array:
    """Return upper triangular R for which RR' inverts (N, c, c) matrices; NaN if indefinite."""
    return st.inverse_root(matrices.transpose(1, 2, 0)[None])[0].transpose(2, 1, 0)


def _position(integrand: Integrand, u: Array) -> Position:
    """Return the search's position at (N, c, 1) effects; `extra` is their covariance's root."""
    height, slope, information = integrand.quadratic(u)
    root = inverse_root(information + np.eye(integrand.size))
    standardised = transposed(root) @ (slope - u)
    height = height[:, None] - (u * u).sum(axis=1) / 2
    length = _lengths(standardised)[:, None]
    return Position(u, root @ standardised, height, length, root[..., None])


def _lengths(vectors: Array) -> Array:
    return np.sqrt((vectors * vectors).sum(axis=(1, 2)))


def climb(integrand: Integrand, start: Array) -> Peaks:
    """Find the peak above each (c, 1) start, by reweighted least squares."""

    def examine(cells: Array, u: Array, here: Position) -> tuple[Position, Array]:
        trial = _position(integrand if len(cells) == len(start) else integrand.select(cells), u)
        return trial, trial.height - here.height

    centre, last = ascend(_position(integrand, start), examine, _TOLERANCE, _MOST_STEPS)
    return Peaks(centre, last.extra[..., 0], last.height[:, 0])


def find_peaks(integrand: Integrand, count: int) -> tuple[Peaks, Array, Peaks]:
    """Return the main peak of each cell, the cells that have a second, and those second ones."""
    main = climb(integrand, np.zeros((count, integrand.size, 1)))
    cells, starts = np.empty(0, dtype=int), main.centre[:0]
    if integrand.heavy_tailed:
        cells, starts = integrand.other_starts(main.centre, main.root @ transposed(main.root))
    if not len(cells):
        return main, cells, main
    found, near = climb(integrand.select(cells), starts), main.select(cells)
    gaps = _lengths(near.standardised(found.centre))
    excess = found.mass - near.mass
    distinct = np.flatnonzero((gaps > _APART) & (excess > -_NEGLIGIBLE))
    # Of a cell's other peaks, keep the one with the most mass.
    distinct = distinct[np.argsort(-excess[distinct], kind="stable")]
    distinct = distinct[np.unique(cells[distinct], return_index=True)[1]]
    # Where the first peak is negligible beside the new one, the new one takes its place.
    replaced, second = (
        distinct[excess[distinct] > _NEGLIGIBLE],
        distinct[excess[distinct] <= _NEGLIGIBLE],
    )
    if len(replaced):
        main.put(cells[replaced], found.select(replaced))
    return main, cells[second], found.select(second)
