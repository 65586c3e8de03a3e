"""Laws in which the rows are independent given normal effects, and the family describes a row."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._engine import restricted
from .._engine.elliptical import elliptical_stack
from .._engine.imputation import completed
from .._engine.integration import given_data as quadrature
from .._engine.integration.integrated_block import IntegratedBlock
from .._engine.integration.integrated_stack import IntegratedStack
from .._engine.problem import Block, Problem
from .._engine.propagation import given_data as propagation
from .._engine.stack import Stack
from .._families import Family, Normal
from .._typing import Array
from .conditional import wild_limit
from .law import INSTEAD_OF_KENWARD_ROGER, Each, ResponseLaw
from .marginal import Coordinate, ErrorPlusNormal, Marginal


class RowLaw(ResponseLaw):
    """A response is its mean, plus a normal part that rows share, plus an error of its own.

    A subclass says how the normal part is integrated out.
    """

    independent_given_effects = True

    def dimensions(self, unit_sizes: Array) -> Array:
        return np.ones(np.shape(unit_sizes), dtype=int)

    def marginal(self, dimensions: Array, shares: Array) -> Marginal:
        if self.depends_on_shares:
            return ErrorPlusNormal(self.family, shares)
        return Coordinate(self.family, dimensions)

    @property
    def depends_on_shares(self) -> bool:
        return self.family != Normal()

    @property
    def effects_family(self) -> Family:
        return Normal()

    def quick_to_refit(self, problem: Problem, theta: Array) -> Problem | None:
        return None

    def weighed(self, rows: Each, units: Each) -> Each:
        return rows

    def distances(self, problem: Problem, theta: Array) -> Array:
        """Return the u whose tail probability in the family is the row's, given the other rows."""
        scores = self.conditional_scores(problem, theta)[0]
        if self.family == Normal():
            return scores**2
        return self.at(theta).family.distance_isf(2 * special.ndtr(-abs(scores)), 1)

    def weights(self, problem: Problem, theta: Array) -> Array:
        if self.family == Normal():
            return np.ones(problem.n_values)
        return self._mean_weights(completed(problem, theta), theta)

    @abstractmethod
    def _mean_weights(self, problem: Problem, theta: Array) -> Array:
        """Return the (N,) mean of each row's v given the data, of which none are censored."""

    def pooling_weights(self, problem: Problem, theta: Array, own: Array, random: Array) -> Array:
        """Return the inverse variances, in which a row's weight divides its own scale.

        No linear estimate has exact weights under this law.
        """
        weights = self.weights(problem, theta)
        return weights / (weights * random + own)

    def wild_values(self, problem: Problem, theta: Array, enough: float = np.inf) -> Array:
        scores = np.abs(self.conditional_scores(problem, theta)[0])
        return np.argsort(-scores)[: np.count_nonzero(scores > wild_limit(problem))]

    def obstacle(self, method: str) -> str | None:
        if method == "rstar":
            return (
                "is not available where a group's effects are integrated out, as they are with "
                "tails='rows' or censored rows. Use inference='auto', 'profile' or 'calibrated'."
            )
        if method == "kenward-roger":
            return self._not_normal() or (
                "needs a normal likelihood, and this one is an integral over the random effects. "
                + INSTEAD_OF_KENWARD_ROGER
            )
        return None

    def unbiased_estimator(self, problem: Problem | None, theta: Array, linear_mean: bool) -> str:
        if problem is None:
            return "reml" if linear_mean else "br"
        return "br" if restricted.obstacle(problem, theta) else "reml"

    def shares_tails_with(self, other: ResponseLaw) -> bool:
        return isinstance(other, RowLaw)

    @property
    def tails(self) -> str | None:
        return None if self.family == Normal() else "rows"

    @property
    def warns_of_wild_rows(self) -> bool:
        """Never: heavy tails already discount them, and the scores can cost more than the fit."""
        return False

    def scale_notes(self, sizes: tuple[int, int, int], units: int) -> Iterator[str]:
        return self._variance_note(
            1, effects=" The scales of the random effects are variances already."
        )


class QuadratureLaw(RowLaw):
    """Groups with few random effects, which are integrated out by adaptive quadrature."""

    def _mean_weights(self, problem: Problem, theta: Array) -> Array:
        return quadrature.given_data(problem, theta).weights[0]

    def conditional_scores(self, problem: Problem, theta: Array) -> Array:
        members = np.arange(len(theta))[:, None]
        return np.array(
            [quadrature.conditional_scores(problem.select(k), theta[k]) for k in members]
        )

    def scale_stack(self, block: Block, theta: Array) -> Stack:
        assert isinstance(block, IntegratedBlock)
        linear = IntegratedStack(block, Normal(), theta, 0).working_block()
        return elliptical_stack(linear, Normal(), theta, 0)

    def notes(self) -> list[str]:
        return [
            "The random effects are normal, and the rows are independent given them. The effects "
            "are integrated out by adaptive quadrature."
        ]

    def estimator_notes(self, estimator: str) -> list[str]:
        if estimator not in ("bc", "br", "median"):
            return []
        return ["The bias is found by simulating thousands of groups, from a fixed seed."]


class PropagationLaw(RowLaw):
    """Any normal part that rows share, which is integrated out by expectation propagation."""

    slow_to_refit = True

    def _mean_weights(self, problem: Problem, theta: Array) -> Array:
        return propagation.mean_weights(problem, theta)

    def conditional_scores(self, problem: Problem, theta: Array) -> Array:
        return propagation.conditional_scores(problem, theta)

    def predicting_model(self, problem: Problem, theta: Array) -> Problem:
        return propagation.site_model(problem, theta)

    def scale_stack(self, block: Block, theta: Array) -> Stack:
        return elliptical_stack(block, Normal(), theta, 0)

    def notes(self) -> list[str]:
        return [
            "The part that rows share is normal, and the rows are independent given it. The "
            "likelihood is approximate: that part is integrated out by expectation propagation."
        ]

    def estimator_notes(self, estimator: str) -> list[str]:
        if estimator not in ("bc", "br", "median"):
            return []
        return ["The bias is taken from a normal model that has about the same information."]
