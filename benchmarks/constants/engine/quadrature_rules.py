"""Rules of quadrature to try in place of the package's own, and a far finer one for reference."""

from typing import Any, Self

import numpy as np


class Labelled(tuple):
    """A rule's nodes and weights, which a report prints as a label."""

    label: str

    def __new__(cls, label: str, rule: Any) -> Self:
        """Label a rule."""
        labelled = super().__new__(cls, rule)
        labelled.label = label
        return labelled

    def __str__(self) -> str:
        return self.label


def legendre(*counts: int) -> list[Labelled]:
    """Return Gauss-Legendre rules with these numbers of nodes."""
    return [Labelled(f"{k} nodes", np.polynomial.legendre.leggauss(k)) for k in counts]


def convolution_rule(total: float, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Return some 5,000 values of an error, and their weights times the density of the rest.

    The error and a normal variable with this standard deviation add up to `total`. The weights
    are logarithms.
    """
    low, high = min(total, 0) - 12 * sd, max(total, 0) + 12 * sd
    about_zero = np.outer([-1, 1], np.geomspace(1e-7, 1e6, 90)).ravel()
    ends = [*about_zero, 0, *(total + sd * np.arange(-12, 13)), *np.linspace(low, high, 200)]
    ends = np.unique(np.clip(ends, low, high))
    (nodes, weights), half = np.polynomial.legendre.leggauss(12), np.diff(ends)[:, None] / 2
    errors = np.ravel(ends[:-1, None] + half * (1 + nodes))
    normal = -(((total - errors) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return errors, normal + np.log(half * weights).ravel()
