"""Making a design orthonormal, and naming its columns when they are collinear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import listing
from ..._typing import Array

#: A column is collinear if its distance from the span of the earlier ones is below this share of
#: its length. Double precision leaves only four digits of such a distance.
_COLLINEAR = 1e-12
#: If a column's distance from the span of the earlier ones is below this share of its length, the
#: basis comes from QR and is applied in extended precision. Cholesky's method would have an error
#: of ε over the square of that share. Using QR for every design makes a trial fit take about 2.5
#: times as long.
_ILL_CONDITIONED = 1e-2
#: The columns span the constant if they explain all but this share of its mean square, which
#: allows for rounding error.
_SPANNED = 1e-10
#: An error about collinear columns names those whose coefficient is at least this share of the
#: largest. Smaller coefficients are rounding error.
_INVOLVED = 1e-7
#: An error about a collinear column advises centring if its range is below this share of its size.
#: The fourth power of such a column is collinear with the lower powers.
_FAR_FROM_ZERO = 1e-3


class Basis(NamedTuple):
    """A matrix T for which the columns of XT are orthogonal, with mean square 1.

    Attributes
    ----------
    matrix, inverse : ndarray
        T and its inverse.
    constant : ndarray
        The coefficients of XT that come closest to a column of ones.
    delicate : bool
        Whether XT needs extended precision.
    """

    matrix: Array
    inverse: Array
    constant: Array
    delicate: bool

    @property
    def spans_constant(self) -> bool:
        """Whether some combination of the columns is a column of ones."""
        return bool(abs(self.constant @ self.constant - 1) < _SPANNED)

    def apply(self, columns: Array) -> Array:
        """Return XT, with one row for each column, as `columns` has."""
        if not self.delicate:
            return self.matrix.T @ columns
        return np.dot(self.matrix.T.astype(np.longdouble), columns.astype(np.longdouble)).astype(
            float
        )


def _refuse_collinear(columns: Array, factor: Array, names: Sequence[str], what: str) -> None:
    small = np.flatnonzero(np.abs(np.diag(factor)) < _COLLINEAR)
    if not len(small):
        return
    j = small[0]
    shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j]))
    partners = [names[k] for k in range(j) if shares[k] > _INVOLVED * shares.max()]
    cause = f"is a combination of {listing(partners)}" if partners else "is all zeros"
    remedy = "Remove a term, or merge levels that never occur together."
    if 0 < np.ptp(columns[j]) < _FAR_FROM_ZERO * np.abs(columns[j]).max():
        remedy += (
            " This column varies so little beside its size that rounding may be the cause. "
            "Subtract an origin from the predictor first, as in center(x) or poly(x, 2)."
        )
    raise ValueError(f"The columns of {what} are collinear: {names[j]!r} {cause}. {remedy}")


def find_basis(columns: Array, names: Sequence[str], what: str, rotate: bool = True) -> Basis:
    """Orthonormalise a (k, N) design; without `rotate`, only scale its columns."""
    count, rows = columns.shape
    if count > rows:
        raise ValueError(
            f"There are more parameters than data: {what} has {count} columns, and "
            f"there are {rows} rows. Use a simpler model."
        )
    gram = columns @ columns.T
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > 0, norms, 1.0)
    try:
        factor = np.linalg.cholesky(gram / norms / norms[:, None]).T
        delicate = not np.diag(factor).min(initial=1) > _ILL_CONDITIONED
    except np.linalg.LinAlgError:
        delicate = True
    if delicate:
        factor = np.asarray(np.linalg.qr((columns / norms[:, None]).T, mode="r"))
        _refuse_collinear(columns, factor, names, what)
        factor *= np.sign(np.diag(factor))[:, None]
    if not rotate:
        factor, delicate = np.eye(count), False
    scale = norms / np.sqrt(rows)
    matrix = np.triu(np.linalg.inv(factor)) / scale[:, None]
    return Basis(matrix, factor * scale, matrix.T @ columns.mean(axis=1), delicate)
