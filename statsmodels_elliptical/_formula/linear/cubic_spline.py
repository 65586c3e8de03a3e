"""The natural cubic spline behind ``s(x)``, and the penalty on its second derivative.

A spline is given by its values at the knots, as in mgcv's ``bs="cr"``. The penalty, the
integral of its squared second derivative, is f'Sf with S = D'B⁻¹D. D takes the changes of slope
between successive knots, and B is tridiagonal (Wood, 2017).
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import patsy
from scipy.interpolate import CubicSpline

from ..._typing import Array


class _Transform(ABC):
    """A patsy stateful transform of a smooth's predictor; `label` names the smooth in errors."""

    def memorize_chunk(self, x: Any, label: str, *settings: int) -> None:
        """Keep the values of the fit, which come in one chunk."""
        self._given = np.asarray(x), label, settings

    def memorize_finish(self) -> None:
        """Learn from those values, or refuse them."""
        # An error raised here reaches the user as it is; patsy would rewrite an earlier one.
        values, label, settings = vars(self).pop("_given")
        if values.ndim != 1 or values.dtype.kind not in "fiub":
            raise ValueError(
                f"{label} needs one column of numbers. Convert text or dates to numbers. For a "
                "curve in each level of a factor g, write s(x, by=g)."
            )
        if not np.isfinite(values).all():
            raise ValueError(
                f"The predictor of {label} is not finite in {np.sum(~np.isfinite(values))} rows. "
                "Check the argument of any log, root or division, or remove such rows."
            )
        self._learn(values.astype(float), label, *settings)

    @abstractmethod
    def _learn(self, values: Array, label: str, *settings: int) -> None:
        """Keep what `transform` needs."""


class _Line(_Transform):
    """The predictor less its mean."""

    def _learn(self, values: Array, label: str, *settings: int) -> None:
        self.mean = float(values.mean())

    def transform(self, x: Any, label: str) -> Array:
        return np.asarray(x, dtype=float) - self.mean


class _CubicBasis(_Transform):
    """A column for the spline's value at each of k knots.

    The knots are at quantiles of the distinct values. Beyond them the spline is a line.
    """

    def _learn(self, values: Array, label: str, *settings: int) -> None:
        (k,), distinct = settings, np.unique(values)
        if len(distinct) < k:
            remedy = f"Write k={len(distinct)} or less" if len(distinct) > 2 else "Use a line"
            raise ValueError(
                f"{label} has k={k} knots, but its predictor has only {len(distinct)} distinct "
                f"values. {remedy}, or make the predictor a factor with C()."
            )
        self.knots = np.quantile(distinct, np.linspace(0, 1, k))

    def transform(self, x: Any, label: str, k: int) -> Array:
        values = np.asarray(x, dtype=float)
        inside = np.clip(values, self.knots[0], self.knots[-1])
        spline = CubicSpline(self.knots, np.eye(k), bc_type="natural")
        basis, beyond = spline(inside), np.flatnonzero(values != inside)
        basis[beyond] += spline(inside[beyond], 1) * (values - inside)[beyond, None]
        return basis


line, cubic_basis = patsy.stateful_transform(_Line), patsy.stateful_transform(_CubicBasis)


def penalised_splines(knots: Array, basis: Array) -> Array:
    """Return the (k, k - 2) values at the knots of splines that make the penalty a sum of squares.

    On the rows of the (N, k) `basis`, each is orthogonal to a straight line. Their squares add
    up to 1 on average, so the variance of their coefficients is the mean square by which a curve
    is expected to depart from its line, whatever the unit of x.
    """
    places = (knots - knots[0]) / np.ptp(knots)
    gaps = np.diff(places)
    beside = np.diag(gaps[1:-1] / 6, 1)
    B = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
    # Each hinge changes its slope by 1 at one knot, so D times these is the identity.
    hinges = np.maximum(places[:, None] - places[1:-1], 0)
    splines = hinges @ np.linalg.cholesky(B)
    lines = np.column_stack([np.ones(len(knots)), places])
    splines -= lines @ np.linalg.lstsq(basis @ lines, basis @ splines, rcond=None)[0]
    return splines * np.sqrt(len(basis)) / np.linalg.norm(basis @ splines)
