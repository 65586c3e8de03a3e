"""The plain records that a results object is made of, and its covariance matrix."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import special

from .._engine.likelihood import Evaluation
from .._families import Family
from .._inference.covariance import Uncertainty, default_uncertainty, uncertainty
from .._recipes.prepared import Prepared
from .._solver.solution import Solution
from .._typing import Array

COV_TYPES = {
    "expected": "expected information",
    "observed": "observed information",
    "HC0": "sandwich (HC0)",
    "cluster": "cluster sandwich",
    "jackknife": "jackknife",
}


class Model(Protocol):
    """What results need of the statsmodels model that they belong to."""

    family: Family
    df_model: int
    k_constant: int
    endog: Array | None
    exog: Array | None
    #: statsmodels' own record of names and labels, which has no annotations.
    data: Any
    _prepared: Prepared

    @classmethod
    def _from_prepared(cls, prepared: Prepared, frame: pd.DataFrame | None = None) -> Self: ...

    def _working(self, params: Any, keyword: str = "params") -> Array: ...

    def _describe(self, with_data: bool = True) -> dict[str, Any]: ...

    def _without_data(self) -> Self: ...


@dataclass
class Estimate:
    """One estimator's outcome: a solution that is a batch of one, and how it ended."""

    estimator: str
    solution: Solution
    method: str
    converged: bool
    message: str
    perfect: bool = False
    #: What to add to the reported parameters, beyond the precision of the working ones.
    refinement: Any = 0.0
    #: Which kinds of start the search tried, and which won.
    search: dict[str, Any] | None = None

    @property
    def theta(self) -> Array:
        """The (1, p) working parameters."""
        return self.solution.theta

    def describe(self) -> dict[str, Any]:
        """Return the record as plain values."""
        return vars(self) | {"solution": dict(vars(self.solution))}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Estimate":
        """Invert `describe`."""
        fields: dict[str, Any] = saved | {"solution": Solution(**saved["solution"])}
        return cls(**fields)


@dataclass
class Inference:
    """How standard errors and tests are formed.

    `clusters` numbers each unit's cluster. `method` is the value of ``inference=``, and `reps`
    and `rng` set its simulation. `plan` holds what "auto" chose, so that a saved result keeps it.
    """

    cov_type: str = "expected"
    use_t: bool = False
    clusters: Array | None = None
    correction: bool = True
    method: str = "wald"
    reps: int | None = None
    rng: int | None = None
    plan: tuple[str, ...] | None = None


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    return float(-special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2))


def covariance(prepared: Prepared, estimate: Estimate, inference: Inference) -> Uncertainty:
    """Return the covariance of an estimate, of the chosen type."""
    theta, K = estimate.theta, estimate.solution.information
    if estimate.perfect or not estimate.converged:
        return uncertainty(prepared.space, theta, K)
    if inference.cov_type == "expected":
        return default_uncertainty(prepared.problem, estimate.solution)
    problem = prepared.problem
    if np.any(problem.family_at(theta).has_cusp(prepared.facts.sizes[0])):
        raise ValueError(
            f"cov_type={inference.cov_type!r} needs the observed information, and this "
            "likelihood has none at its cusps. Use 'expected', or a bootstrap interval."
        )
    with np.errstate(all="ignore"):
        point = Evaluation(problem, theta)
        observed, scores = -point.hessian(), point.score_obs()[0]
    bread = uncertainty(prepared.space, theta, K, observed)
    if (np.diag(bread.reported[0]) < 0).any():
        raise ValueError(
            "The observed information is not positive definite at this estimate, which "
            "is not the maximum of a sample this small. Use cov_type='expected'."
        )
    if inference.cov_type == "observed":
        return bread
    factor = 1.0
    if inference.clusters is not None:
        scores = np.array([np.bincount(inference.clusters, row) for row in scores])
        count, facts = scores.shape[1], prepared.facts
        if inference.correction:
            factor = count / (count - 1) * (facts.nobs - 1) / facts.df_resid
    if scores.shape[1] < 2:
        raise ValueError("A sandwich needs several independent units, and there is one.")
    return uncertainty(prepared.space, theta, K, observed, factor * (scores @ scores.T)[None])
