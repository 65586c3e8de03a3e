"""The parts of a recipe that the results may use.

A recipe also parses options, learns from the data and builds blocks. None of that concerns what
follows a fit, so `Prepared` shows the recipe to `_results` only as one of these classes at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._engine.problem import Problem
from .._formula.data.table import Table
from .._formula.expressions.tree import Tree
from .._formula.linear.design import Design
from .._formula.linear.level_order import level_order, reference_level
from .._structures.row_functions import RowFunction
from .._structures.scales import Matrix
from .._typing import Array
from .known.known_as import KnownAs


class ResponseView(ABC):
    """What is modelled, and how the user wrote it down."""

    #: The names of the modelled responses.
    responses: list[str]
    #: Whether the model is for the logarithm of the response.
    logged = False

    @property
    def outcomes(self) -> list[str]:
        """The responses that are predicted; the others are measured covariates."""
        return self.responses

    @property
    def recorded_names(self) -> list[str]:
        """The columns in which the responses are written down, such as the arguments of Surv."""
        return self.responses

    @property
    def axis_names(self) -> list[str]:
        """What to call each outcome on an axis."""
        return self.outcomes

    @abstractmethod
    def observed(self, table: Table) -> Array:
        """Return the (responses, N) values, with NaN where one is missing."""

    def _as_written(self, values: Array) -> Array:
        """Undo any transformation of the responses, or of their limits."""
        if not self.logged:
            return values
        with np.errstate(over="ignore"):
            return np.where(np.isinf(values), values, np.exp(values))

    def recorded(self, problem: Problem) -> Array:
        """Return a batch of data sets as (B, columns * N) values of the `recorded_names`."""
        return self._as_written(problem.to_long([block.y for block in problem.blocks]))

    def original_limits(self, table: Table) -> Array:
        """Return the (2, N) limits of the first response in its own units; equal if observed."""
        return self._as_written(self.observed(table)[[0, 0]])

    @property
    def censoring(self) -> tuple[dict[str, int], list[float]]:
        """The number of rows of each kind, and a checksum of the censoring limits."""
        return {}, [0.0]


class InputView(ABC):
    """The columns that the model reads."""

    #: The columns that a row needs, and those that it may lack.
    required: list[str]
    optional: list[str]
    #: Every patsy design, by a stable key.
    designs: dict[str, Design]
    #: Whether the covariates are columns, which new rows can supply.
    predicts_new_rows = True

    @abstractmethod
    def mean_columns(self) -> list[str]:
        """Return the columns that a prediction of the mean needs."""

    @abstractmethod
    def scale_columns(self, available: Sequence[Any]) -> list[str]:
        """Return the further columns that a prediction of the scale reads."""

    def level_order(self, name: str, values: Any) -> list[Any]:
        """Return the distinct values of a column, in the order that reports and plots show."""
        return level_order(self.designs.values(), name, values)

    def reference_level(self, name: str) -> Any:
        """Return the level of a column that a formula names as the reference, or None."""
        return reference_level(self.designs.values(), name)

    @property
    def latent_mean_terms(self) -> set[str] | None:
        """The terms that also predict the true values of mismeasured predictors, if any can."""
        return None


class EquationView(ABC):
    """The location and the scale of the responses, on the fitted rows or on any others."""

    #: The design of a linear mean.
    mean_design: Design | None = None
    #: Whether it has one response, independent rows and one unweighted σ².
    ordinary = False

    @abstractmethod
    def means(self, table: Table) -> list[RowFunction]:
        """Return the location of each outcome on these rows."""

    @abstractmethod
    def row_scales(self, table: Table, theta: Array) -> Array:
        """Return the (outcomes, N) scale of a new response, random effects aside."""

    def group_row_scales(self, table: Table, theta: Array, shift: Array) -> Array:
        """Return `row_scales` for rows that their groups' effects move by the (N,) `shift`."""
        return self.row_scales(table, theta)

    def residual_scales(self, table: Table, theta: Array) -> Array:
        """Return the (outcomes, N) scale of the residuals of the fitted rows."""
        return self.row_scales(table, theta) + self.random_scales(table, theta)

    def random_scales(self, table: Table, theta: Array) -> Array:
        """Return the (N,) scale that random effects add to each row."""
        return np.zeros(len(table))

    def normal_scales(self, table: Table, theta: Array) -> Array:
        """Return the (N,) part of `row_scales` that is normal, whatever the family."""
        return np.zeros(len(table))

    def row_structures(self, table: Table) -> tuple[RowFunction, Matrix] | None:
        """Return μ and `row_scales` with their derivatives, for a regression of one response."""
        return None

    @property
    def written_mean(self) -> tuple[Tree, Tree] | None:
        """The expression of a nonlinear mean: as it was written, and in its rule's slots."""
        return None


class KnownVarianceView:
    """The sampling variances that the user gave, as in a meta-analysis."""

    responses: list[str]
    #: What the known variances stand for, if the model has any.
    known_as: KnownAs | None = None

    def known_meaning(self) -> str | None:
        """Tell whether known variances stand for a "scale" or a "variance"; None if none are."""
        return None if self.known_as is None else self.known_as.meaning

    @property
    def has_known_variances(self) -> bool:
        """Whether the one response has known sampling variances, as in a meta-analysis."""
        return False

    def known_covariance(self, table: Table) -> sparse.csr_array | None:
        """Return the (N, N) sampling covariance of the fitted rows, as it was given."""
        return None

    def known_errors(self, table: Table) -> dict[str, Array]:
        """Return the (N,) known error variances as they were given, by their response."""
        matrix = self.known_covariance(table)
        return {} if matrix is None else {self.responses[0]: matrix.diagonal()}


class RemarkView:
    """What summaries and warnings should say of this kind of model."""

    def summary_facts(self) -> dict[str, str]:
        """Return what the head of a summary should say of this kind of model, by label."""
        return {}

    def cautions(self) -> list[str]:
        """Return signs that the model does not suit the data, which `fit` issues as warnings."""
        return []

    def likely_cause(self, theta: Array) -> str | None:
        """Say why a fit failed at this (1, p) θ, if the structure of the model tells."""
        return None

    def takes_tails_by_row(self) -> bool:
        """Tell whether ``tails="rows"`` would be accepted, and would discount single rows."""
        return False

    def notes(self) -> list[str]:
        """Return what the foot of a summary should say of this kind of model."""
        return []
