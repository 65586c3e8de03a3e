"""The part of the jackknife's variance that only the model can supply; see `essential.py`."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._errors import NoSolutionError
from ..._typing import Array
from ..method import Fit
from ..wald.from_reduced_fit import Reduced
from ..wald.sensitivity import Sensitivity
from .essential import Essential
from .pooled import Matched

#: With more degrees of freedom than this, t is taken as normal. Their 95% points differ by 0.1%.
_NEARLY_NORMAL = 1000
#: A part of a sum, or of a variance, is rounding error if it is below this share of the whole.
_ROUNDING = 1e-9


def _tail_df(fit: Fit, essential: Essential) -> Array:
    """Return the (B, 1) df of the t law whose 5% point is that of one unit's standardised error.

    What a single unit determines has that unit's heavy tails, and is not nearly normal. The df are
    infinite where the error is an average, as it is for a cluster of units or for tails by row.
    """
    theta, law = fit.ml.theta, fit.traits.law
    if fit.options.clusters is not None:
        return np.full((len(theta), 1), np.inf)
    size = int(fit.problem.dimensions()[essential.owners[essential.owners >= 0]].min())
    family = fit.problem.family_at(theta)
    critical = np.sqrt(family.moments(size).d * family.distance_isf(0.05, 1))
    heavy = (critical > special.stdtrit(_NEARLY_NORMAL, 0.975)) & (
        law.dimensions(np.array(size)) == size
    )
    return np.where(heavy, special.stdtridf(0.975, critical), np.inf) * np.ones((len(theta), 1))


class ModelPart(NamedTuple):
    """The variance that the model supplies where one cluster alone determines θ. It has no data.

    Attributes
    ----------
    projection, covariance : ndarray
        (B, p, p): P of `Essential`, and the covariance of Pθ at the bias-reduced fit.
    sensitivity : Sensitivity or None
        The source of Satterthwaite's df at that fit, if the model allows them.
    directions, owners : ndarray
        Those of `Essential`.
    plain_df : float
        The df of ``use_t=True``, which serve otherwise.
    tail_df : ndarray
        (B, 1): the df that allow for the heavy tails of a single unit.
    """

    projection: Array
    covariance: Array
    sensitivity: Sensitivity | None
    directions: Array
    owners: Array
    plain_df: float
    tail_df: Array

    @classmethod
    def of(cls, fit: Fit, essential: Essential) -> "ModelPart":
        """Compute it at the bias-reduced fit or, if there is none, at the fit itself."""
        P, source, sensitivity = essential.projection, fit, None
        if fit.traits.law.allows("satterthwaite"):
            reduced = Reduced(fit)
            source, sensitivity = reduced.source, reduced.sensitivity
        else:
            with suppress(NoSolutionError):
                source = fit.by("br")
        covariance = P @ source.spread.working @ P.swapaxes(1, 2)
        df = float(max(fit.traits.df, 1)), _tail_df(fit, essential)
        return cls(P, covariance, sensitivity, essential.directions, essential.owners, *df)

    def at_ml(self, gradients: Array) -> Array:
        """Return vectors whose squared lengths are this part of the contrasts' variances.

        They are taken at the ML fit, so that they can be combined with the leverages.
        """
        return gradients @ self.directions.swapaxes(1, 2)

    def owners_of(self, normals: Array) -> int:
        """Count the clusters that alone determine a part of (q, p) contrasts of one fit.

        Such a cluster does not count as a replicate in a test of those contrasts.
        """
        sizes = np.abs(normals) @ np.abs(self.directions[0]).max(axis=0)
        involved = (np.abs(self.at_ml(normals)[0]) > _ROUNDING * sizes[:, None]).any(axis=0)
        return len(np.unique(self.owners[0, involved]))

    def df(self, gradients: Array) -> Array:
        """Return the (B, k) degrees of freedom of this part of (B, k, p) contrasts."""
        df = np.full(gradients.shape[:2], np.nan)
        if self.sensitivity is not None:
            df = self.sensitivity.df(gradients @ self.projection)
        with np.errstate(divide="ignore"):
            return 1 / (1 / np.where(np.isnan(df), self.plain_df, df) + 1 / self.tail_df)

    def added_to(self, jackknife: Matched, gradients: Array) -> Matched:
        """Return the mean and the df of the whole variance of (B, k, p) contrasts.

        Both parts come from the same residuals. In the normal linear model, their covariance is
        the product of their means times 2 over the model's df.
        """
        own = jackknife.total
        total = own + (self.at_ml(gradients) ** 2).sum(axis=2)
        with np.errstate(all="ignore"):
            share = (own / total) ** 2
            spread = np.where(share > _ROUNDING**2, share / jackknife.df, 0)
            return Matched(total, 1 / (spread + (1 - share) / self.df(gradients)))
