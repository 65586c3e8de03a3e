"""What a law of the responses provides.

The same family means different things in different models. It can describe a whole group, or one
row's error about normal random effects. Variances, quantiles, weights and the methods that are
sound all depend on which. A report or a plot asks the model's law for these, and so needs no edit
when a new kind of model brings a new law.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeVar

import numpy as np

from .._engine.problem import Block, Problem
from .._engine.sampling import simulated
from .._engine.stack import Stack
from .._families import Family, Normal
from .._typing import Array
from .marginal import Marginal

Each = TypeVar("Each")
INSTEAD_OF_KENWARD_ROGER = (
    "Use inference='satterthwaite' with bias_reduced('auto'), or inference='auto'."
)


@dataclass(frozen=True)
class ResponseLaw(ABC):
    """The law of a model's responses, apart from the values of μ and Σ.

    It holds no data. Where a method takes a θ, that is one (1, p) array unless stated otherwise.

    Attributes
    ----------
    family : Family
        An estimated shape has no value until `at` gives it one.
    censored : bool
        Whether the model allows for responses that are known only by their limits.
    """

    family: Family
    censored: bool = False
    #: Whether the rows are independent given normal effects, and the family describes one row.
    #: Only the rules of "auto" ask this; anything else should ask for what it needs.
    independent_given_effects: ClassVar[bool]
    #: Whether each likelihood takes an iteration of its own, so that "auto" asks for fewer fits.
    slow_to_refit: ClassVar[bool] = False

    def at(self, theta: Array) -> Self:
        """Return the law whose family has the shape that θ gives it."""
        return replace(self, family=self.family.fitted(float(theta[0, -1])))

    # Variances and quantiles.

    @abstractmethod
    def dimensions(self, unit_sizes: Array) -> Array:
        """Return the q at which the family describes a row in a unit of each of these sizes."""

    @abstractmethod
    def marginal(self, dimensions: Array, shares: Array) -> Marginal:
        """Return the distribution of responses whose shared part has these shares of the scale."""

    @property
    @abstractmethod
    def depends_on_shares(self) -> bool:
        """Whether `marginal` changes with the shares."""

    @property
    @abstractmethod
    def effects_family(self) -> Family:
        """The family of the random effects."""

    def variance_factors(self, unit_size: int) -> tuple[float, float]:
        """Return the ratios of variance to scale, for the errors and for the random effects."""
        q = int(self.dimensions(np.array(unit_size)))
        return self.family.variance_factor(q), self.effects_family.variance_factor(q)

    @abstractmethod
    def scale_stack(self, block: Block, theta: Array) -> Stack:
        """Evaluate a block so that its Σ is the scale of the effects plus that of the errors."""

    def predicting_model(self, problem: Problem, theta: Array) -> Problem:
        """Return a problem in which DZ'Σ⁻¹(y - μ) is the effects' mean given the data."""
        return problem

    # Draws.

    def draws(
        self, problem: Problem, theta: Array, count: int, rng: np.random.Generator
    ) -> Problem:
        """Return a batch of new data sets, with new effects, and censored as the data were."""
        return simulated(problem, theta, count, rng)

    @abstractmethod
    def quick_to_refit(self, problem: Problem, theta: Array) -> Problem | None:
        """Return a problem with the same residuals that a plot can refit a hundred times.

        Return None if there is none.
        """

    # Weights and residuals.

    @abstractmethod
    def weighed(self, rows: Each, units: Each) -> Each:
        """Return `rows` if the family gives a weight to each row, and `units` if to each unit."""

    @abstractmethod
    def distances(self, problem: Problem, theta: Array) -> Array:
        """Return the squared distance of each row or unit, whichever is `weighed`."""

    @abstractmethod
    def weights(self, problem: Problem, theta: Array) -> Array:
        """Return the weight v of each row or unit, whichever is `weighed`."""

    @abstractmethod
    def pooling_weights(self, problem: Problem, theta: Array, own: Array, random: Array) -> Array:
        """Return each row's weight in an estimate of a common mean, up to a constant factor.

        `own` and `random` are the (N,) scales of the rows' errors and of their effects.
        """

    @abstractmethod
    def conditional_scores(self, problem: Problem, theta: Array) -> Array:
        """Return the (B, values) normal score of each value given the others, at a (B, p) θ."""

    @abstractmethod
    def wild_values(self, problem: Problem, theta: Array, enough: float = np.inf) -> Array:
        """Return the places of the values that are far beyond chance, the wildest first.

        The search may stop once it has `enough`.
        """

    # The estimators and methods that suit it.

    @abstractmethod
    def obstacle(self, method: str) -> str | None:
        """Say why "satterthwaite", "kenward-roger" or "rstar" is not available, or return None.

        The words complete a sentence that begins with the method's name, and offer a remedy.
        """

    def allows(self, method: str) -> bool:
        """Tell whether a method of inference has no `obstacle`."""
        return self.obstacle(method) is None

    @abstractmethod
    def unbiased_estimator(self, problem: Problem | None, theta: Array, linear_mean: bool) -> str:
        """Return "reml" or "br": the estimator at which t intervals are best made.

        The problem is None once the data have been removed.
        """

    @abstractmethod
    def shares_tails_with(self, other: "ResponseLaw") -> bool:
        """Tell whether both laws' families describe whole units, or both describe single rows."""

    @property
    def has_r_squared(self) -> bool:
        """Whether sums of squared residuals can be had, as they cannot from censored rows."""
        return not self.censored

    # Words for summaries and figures.

    @property
    def tails(self) -> str | None:
        """The value of ``tails=`` to show beside the family, if it makes a difference."""
        return None

    @property
    @abstractmethod
    def warns_of_wild_rows(self) -> bool:
        """Whether a summary should look for wild rows, and name them."""

    def notes(self) -> list[str]:
        """Return what a summary should say of the likelihood."""
        return []

    def estimator_notes(self, estimator: str) -> list[str]:
        """Return what a summary should say of how an estimator was computed."""
        return []

    @abstractmethod
    def scale_notes(self, sizes: tuple[int, int, int], units: int) -> Iterator[str]:
        """Say how scales give variances, under a family other than the normal.

        `sizes` holds the least, the median and the largest size of the `units`.
        """

    def _variance_note(self, q: int, where: str = "", effects: str = "") -> Iterator[str]:
        factor = self.family.variance_factor(q)
        if np.isinf(factor):
            yield (
                "This family has no finite variance, so the scale parameters describe the spread "
                "of the errors but cannot be turned into variances."
            )
        elif factor != 1:
            yield (
                "Under this family a scale is not a variance. To get the variance of the errors"
                f"{where}, multiply their scale by {factor:.4g}.{effects}"
            )

    def _not_normal(self) -> str | None:
        """Return the `obstacle` to Kenward and Roger's method that the family makes, if any."""
        if self.family == Normal():
            return None
        return f"needs normal errors, and these are {self.family!r}. {INSTEAD_OF_KENWARD_ROGER}"
