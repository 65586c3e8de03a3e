"""The `known_as` option: whether a known variance is a scale, a variance or a normal error's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import check_choice
from ..._families import Family, Normal, StudentT
from ..._structures.row_functions import Known, Product, RowFunction
from ..._structures.scales import Correlated, KnownMatrix, Matrix
from ..._structures.true_variances import InverseFactor, inverse_factors
from ..._typing import Array, Dimension
from ..layout import Layout

#: The lower bound of an estimated df where the errors must have a variance, which needs df > 2.
_FEWEST_DF = 2.02


class KnownAs:
    """Turns known variances and covariances into parts of Σ, and says what they mean."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.meaning: str = options.get("known_as", "scale")
        self.family: Family = options["family"]
        self._by_rows = options.get("tails") == "rows"
        check_choice("known_as", self.meaning, ("scale", "variance", "normal"))
        #: Whether the known values have to be divided by ξ.
        self.divides = self.meaning == "variance" and self.family != Normal()
        #: Whether the known errors stay normal while the rest follows another family.
        self.separate = self.meaning == "normal" and self.family != Normal()

    def _factor(self, sizes: Array, layout: Layout) -> RowFunction:
        if self.family.estimates_shape:
            return InverseFactor(self.family, len(layout.names) - 1, sizes.astype(float))
        factors = inverse_factors(self.family, sizes)
        if not factors.all():
            raise ValueError(
                f"known_as='variance' needs errors that have a variance, and {self.family!r} "
                "has none. Choose lighter tails, such as StudentT(4), or known_as='scale'."
            )
        return Known(factors)

    def rows(self, values: Array, q: Dimension, layout: Layout) -> RowFunction:
        """Return the part of Σ for (1, m, n) known variances in units of dimension q."""
        if not self.divides:
            return Known(values)
        factor = self._factor(np.broadcast_to(q, values.shape), layout)
        if isinstance(factor, Known):
            return Known(values * factor.values)
        return Product(factor, Known(values))

    def matrix(self, values: Array, q: int, layout: Layout) -> Matrix:
        """Return the part of Σ for (1, d, d, n) known covariances in units of dimension q."""
        if not self.divides:
            return KnownMatrix(values)
        factor = self._factor(np.full((1, 1, values.shape[-1]), q), layout)
        if isinstance(factor, Known):
            return KnownMatrix(values * factor.values)
        return Correlated(factor, KnownMatrix(values))

    def bound_shape(self, layout: Layout) -> None:
        """Keep an estimated df above 2, where the errors have a variance."""
        if self.divides and self.family.estimates_shape and isinstance(self.family, StudentT):
            layout.upper[-1] = 1 / _FEWEST_DF

    def notes(self) -> list[str]:
        """Say what the known variances stand for, where the two meanings differ."""
        if self.family == Normal():
            return []
        if self.separate:
            return [
                "The known errors are normal (known_as='normal'), and so are any random effects. "
                "The family describes the rest of each row, whose scale is estimated."
            ]
        if self.divides:
            return [
                "The known variances are taken as true variances (known_as='variance'), so "
                "they are converted to this family's scale before they are added to it."
            ]
        return [
            "The known variances are added to the scale as they are (known_as='scale'), and "
            "under this family a scale is not a variance. If they are true variances, such as "
            "squared standard errors, pass known_as='variance' or 'normal'."
        ]

    def tails_notes(self, grouped: bool) -> list[str]:
        """Say that ``tails="rows"`` does not keep the known errors normal."""
        if not self._by_rows or self.separate or self.family == Normal():
            return []
        effect = (
            "gives the known errors heavy tails" if grouped else "changes nothing without groups"
        )
        return [
            f"tails='rows' {effect}: a row's known error and the rest of its own error share one "
            "law. For normal sampling errors and heavy-tailed true effects, as in a robust "
            "meta-analysis, pass known_as='normal'."
        ]

    def comparison_note(self) -> str:
        """Say why fits under different families do not hold the same variances as known."""
        return (
            f"Under {self.family!r} the known variances are taken as parts of the scale, so they "
            "stand for other variances than they do under another family, and this alone can "
            "reverse a comparison by AIC. Fit each model with known_as='variance' or 'normal' to "
            "hold the same variances as known in all of them."
        )
