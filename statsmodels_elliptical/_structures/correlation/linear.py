"""Structures whose parameters are the correlations themselves, so that the matrix is linear."""

from typing import Any

import numpy as np

from ..._stacks import identity
from ..._typing import Array, Index
from ..scales import KnownMatrix, LinearMatrix, Matrix, MatrixSum, triangle
from .base import MOST_PARAMETERS, Correlation, Limits

#: An eigenvalue of a fitted correlation matrix counts as negative if it is below minus this, which
#: is the solver's default tolerance.
_ROUNDING = 1e-8
#: The number of positive values at which an exchangeable correlation seeks other maxima. On 200
#: fits to very unequal groups, any number from 0 to 16 gives the same maxima, and these cost 9%
#: more evaluations than none.
_POSITIVE_STARTS = 8


def with_unit_diagonal(at: Index, basis: Array) -> Matrix:
    """Return the identity plus the parameters times a (k, q, q, n) basis."""
    diagonal = KnownMatrix(identity(basis.shape[1]))
    return MatrixSum((diagonal, LinearMatrix(at, basis[None].astype(float))))


def impossible(correlations: Array, remedy: str) -> str | None:
    """Say that a matrix of fitted correlations is indefinite, if it is.

    The likelihood asks only that each unit's whole Σ be positive definite, and known variances,
    random effects or missing times can hide such a matrix from it.
    """
    least = np.linalg.eigvalsh(correlations)[0]
    if least > -_ROUNDING:
        return None
    return (
        "The fitted correlations are impossible taken together: their matrix has a negative "
        f"eigenvalue, {least:.2g}. The data do not determine them all, so do not report them. "
        + remedy
    )


class Exchangeable(Correlation):
    """One correlation, ``rho``, between any two rows of a group.

    Parameters
    ----------
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "distance ~ age*Sex", sme.datasets.load("orthodont"),
    ...     groups="Subject", correlation=sme.Exchangeable())
    >>> round(float(model.fit().params["rho"]), 2)
    0.62
    """

    ordered = False

    def __init__(self, by: Any = None) -> None:
        super().__init__(by=by)

    def _fewest_groups(self, survey: list[Any]) -> int:
        return 2

    def limits(self, gaps: Array, largest: int) -> Limits:
        return Limits(-1 / (largest - 1), 1.0, 0.1)

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        """Return the size of the largest group, unless all have that size."""
        sizes = np.bincount(groups)
        return [int(sizes.max())] if np.ptp(sizes) else []

    def further_starts(self, survey: list[Any]) -> list[Array]:
        # This structure is a random intercept, whose likelihood can have two maxima if the groups
        # differ in size. The grid is of the ratio of that intercept's variance to the errors'. It
        # runs from near its bound of -1/size, through 0, to a correlation of 0.95.
        if not survey:
            return []
        least = 0.5 / survey[0]
        ratios = np.array([-1.8 * least, -least, 0, *np.geomspace(least, 20, _POSITIVE_STARTS)])
        return [(ratios / (1 + ratios))[:, None]]

    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        return with_unit_diagonal(at, together * (1 - identity(len(together))))


class Unstructured(Correlation):
    """A correlation ``rho[s,t]`` for each pair of times.

    The times share one σ²; add ``scale="~ C(time)"`` for one each.

    Parameters
    ----------
    time : str or array_like, optional
        The label of each row's occasion. By default, its order within the group.
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.
        With ``scale="~ C(time)*arm"``, ``by="arm"`` gives each arm a whole covariance matrix.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "distance ~ age*Sex", sme.datasets.load("orthodont"), scale="~ C(age)",
    ...     groups="Subject", correlation=sme.Unstructured("age"))
    >>> model.exog_names[-3:]
    ['rho[8,14]', 'rho[10,14]', 'rho[12,14]']
    """

    labelled = True

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        count, sizes = len(labels) * (len(labels) - 1) // 2, np.bincount(groups)
        if count > min(MOST_PARAMETERS, len(times), (sizes * (sizes - 1) // 2).sum()):
            raise ValueError(
                f"{self!r} has a correlation for each pair of times. These {len(times):,} rows "
                f"have {len(labels):,} different times and so {count:,} correlations, which is too "
                f"many to estimate (the limit for any data is {MOST_PARAMETERS:,}). Give it the "
                "scheduled visit rather than the exact time, or use CAR1 for continuous time."
            )
        return labels

    def _fewest_groups(self, survey: list[Any]) -> int:
        # With no more groups than times, the groups' residuals can lie in a subspace, and the
        # likelihood is then unbounded.
        return len(survey) + 1

    def names(self, levels: list[Any]) -> list[str]:
        pairs = triangle(len(levels))
        return [f"rho[{levels[i]},{levels[j]}]" for i, j in pairs if i != j]

    def limits(self, gaps: Array, largest: int) -> Limits:
        return Limits(-1.0, 1.0, 0.0)

    def doubt(self, values: Array, survey: list[Any]) -> str | None:
        correlations = np.eye(len(survey))
        correlations[np.tril_indices(len(survey), -1)] = values
        return impossible(
            correlations,
            "Use a simpler correlation. Beside known variances, you can write a random term such "
            "as (0 + outcome | study) in its place, whose matrix is always a possible one.",
        )

    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        early = np.minimum(times[:, None], times[None])
        late = np.maximum(times[:, None], times[None])
        pair = np.where(together & (early < late), late * (late - 1) // 2 + early, -1)
        return with_unit_diagonal(at, pair == np.arange(len(at))[:, None, None, None])
