"""The `latent_mean` option: how the true predictors depend on the exact terms of the formula.

By default the true predictors have one location for all rows. If an exact term predicts one of
them, as a confounder does, that model is wrong, and the exact term takes over a part of the
true predictor's effect. With ``latent_mean="covariates"`` the location is linear in the exact
terms, and always has a constant, so that the default is a special case of it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import listing
from ..._formula.linear.basis import Basis
from ..._formula.linear.design import Design
from ..._structures.row_functions import Linear, Parameter, RowFunction
from ..._typing import Array, Index
from ..layout import Layout

#: The significance level of the test that the exact terms predict a mismeasured predictor.
_CONFOUNDING_LEVEL = 0.01


class LatentMean:
    """The locations of the true predictors.

    Parameters
    ----------
    basis : Basis
        The orthonormal basis of the exact terms.
    columns : sequence of str
        The names of the exact terms' columns.
    follows_covariates : bool
        Whether the locations are linear in those columns, or constant.
    """

    def __init__(self, basis: Basis, columns: Sequence[str], follows_covariates: bool) -> None:
        self._basis, self._columns = basis, list(columns)
        self.varies = follows_covariates and len(columns) > basis.spans_constant
        #: The positions of each true predictor's parameters.
        self.positions: list[Index] = []

    def add_parameters(self, layout: Layout, predictors: Sequence[str], design: Design) -> None:
        """Add ``mu[x]`` for each predictor, or ``mu[x].z`` for each exact column."""
        for name in predictors:
            if not self.varies:
                self.positions.append(layout.add([f"mu[{name}]"], "latent"))
                continue
            columns = self._columns if self._basis.spans_constant else ["Intercept", *self._columns]
            at = layout.add([f"mu[{name}].{column}" for column in columns], "latent")
            layout.add_basis(at, *self._coordinates())
            self.positions.append(at)
            for term, span in design.info.term_name_slices.items():
                if own := [at[columns.index(c)] for c in design.names[span] if c in self._columns]:
                    layout.terms[f"mu[{name}].{term}"] = tuple(own)

    @property
    def _rest_of_constant(self) -> float:
        """The root mean square of the part of a column of ones that the exact terms leave."""
        return float(np.sqrt(1 - self._basis.constant @ self._basis.constant))

    def _coordinates(self) -> tuple[Array, Array]:
        """Return the matrix that turns working coefficients into reported ones, and its inverse."""
        basis = self._basis
        if basis.spans_constant:
            return basis.matrix, basis.inverse
        rest, constant = self._rest_of_constant, basis.constant[:, None]
        zeros = np.zeros((1, len(constant)))
        return (
            np.block([[1 / rest, zeros], [-basis.matrix @ constant / rest, basis.matrix]]),
            np.block([[rest, zeros], [constant, basis.inverse]]),
        )

    def functions(self, exact: Array) -> list[RowFunction]:
        """Return each predictor's location, given the (k, N) exact terms in their basis."""
        if not self.varies:
            return [Parameter(position) for (position,) in self.positions]
        if not self._basis.spans_constant:
            exact = np.vstack([(1 - self._basis.constant @ exact) / self._rest_of_constant, exact])
        return [Linear(at, exact[None, :, None]) for at in self.positions]


def predictable(measured: dict[str, Array], basis: Basis, exact: Array) -> list[str]:
    """Return the measured predictors that the (k, N) exact terms, in their basis, predict.

    Errors of measurement are unrelated to the exact terms, so a relation to the measured value
    is one to the true value. Each predictor gets an F test on the normal scores of its ranks,
    so that a few wild values neither hide a relation nor make one.
    """
    rows, tested = exact.shape[1], len(exact) - basis.spans_constant
    df_resid = rows - tested - 1
    if tested < 1 or df_resid < 1:
        return []
    design, found = np.vstack([np.ones(rows), exact]).T, []
    for name, values in measured.items():
        scores = special.ndtri(pd.Series(values).rank().to_numpy() / (rows + 1))
        # The exact terms may span the column of ones, so directions of rounding size are dropped.
        residuals = scores - design @ np.linalg.lstsq(design, scores, 1e-10)[0]
        unexplained = min(np.mean(residuals**2) / scores.var(), 1) if scores.var() else 1
        if special.betainc(df_resid / 2, tested / 2, unexplained) < _CONFOUNDING_LEVEL / len(
            measured
        ):
            found.append(name)
    return found


def confounding_note(predictors: Sequence[str]) -> str:
    """Say that the exact terms predict these predictors, which the model does not allow."""
    return (
        f"The exact terms of the formula predict {listing(predictors)}, but this model takes the "
        "true predictors to be unrelated to them. The coefficients are then biased, and a term "
        "that has no effect can appear to have one. Build the model with "
        "latent_mean='covariates'."
    )
