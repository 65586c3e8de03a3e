"""A recipe together with its data, and the few facts that are kept when the data are removed."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._engine.problem import Problem
from .._errors import AbsentError
from .._formula.data.table import Table
from .._laws.law import ResponseLaw
from .._typing import Array, Index, Mask
from .groups.effects import Effects
from .groups.grouping import Grouping
from .kinds.censored import CensoredLogRegression, CensoredRegression
from .kinds.log_regression import LogRegression
from .kinds.measurement import Measurement
from .kinds.regression import Regression
from .kinds.user_expressions import Expressions
from .kinds.user_functions import Functions
from .known import known_errors
from .known.subgroup_models import subgroup_recipe
from .recipe import Recipe
from .views import EquationView, InputView, KnownVarianceView, RemarkView, ResponseView

_RECIPES: dict[str, type[Recipe]] = {
    recipe.kind: recipe
    for recipe in (
        Regression,
        LogRegression,
        CensoredRegression,
        CensoredLogRegression,
        Measurement,
        Expressions,
        Functions,
    )
}
_Held = TypeVar("_Held")


@dataclass
class Facts:
    """What summaries and comparisons need to know about the data.

    Attributes
    ----------
    nobs, units, dropped, partial : int
        Rows used, independent units, rows dropped, and rows that lack a response.
    sizes : tuple of int
        The least, median and largest dimension of a unit.
    df_resid, df_inference : int
        Rows less mean parameters, and the degrees of freedom for `use_t`.
    checksum : tuple of float
        Sums over the sorted responses, by which other data are told apart.
    typical_variance : float or None
        The typical known variance of a meta-analysis, from which I² follows.
    fewest_levels : int or None
        With crossed effects, the fewest levels that any random term has.
    """

    nobs: int
    units: int
    dropped: int
    partial: int
    sizes: tuple[int, int, int]
    df_resid: int
    df_inference: int
    checksum: tuple[float, ...]
    typical_variance: float | None = None
    fewest_levels: int | None = None


class Prepared:
    """Everything that a model and its results share.

    Attributes
    ----------
    recipe : Recipe
        For building and saving. The results see it only through the properties from `law` to
        `options`.
    space : Space
    labelled : bool
        Whether outputs are pandas objects, as they are unless arrays came in.
    """

    def __init__(self, recipe: Recipe, table: Table | None, labelled: bool = True) -> None:
        recipe.lay_out()
        self.recipe, self._table, self.labelled = recipe, table, labelled
        self._problem = None if table is None else recipe.problem(table)
        self.space = recipe.layout.space() if self._problem is None else self._problem.space

    @classmethod
    def learn(cls, recipe: Recipe, table: Table, labelled: bool = True) -> "Prepared":
        """Have a freshly parsed recipe learn from a table, and build its problem."""
        recipe.learn(table)
        return cls(recipe, table, labelled)

    def on_rows(self, table: Table) -> "Prepared":
        """Return the same model, learnt afresh from other rows."""
        return Prepared.learn(self.recipe.fresh(), table, self.labelled)

    def on_subgroup(self, table: Table) -> "Prepared":
        """Return the model of some studies, without the structure that they cannot show."""
        return Prepared.learn(subgroup_recipe(self.recipe, table), table, self.labelled)

    @property
    def law(self) -> ResponseLaw:
        """The law of the responses."""
        return self.recipe.law

    @property
    def response(self) -> ResponseView:
        """What is modelled."""
        return self.recipe

    @property
    def inputs(self) -> InputView:
        """The columns that the model reads."""
        return self.recipe

    @property
    def equations(self) -> EquationView:
        """The location and the scale on any rows."""
        return self.recipe

    @property
    def known(self) -> KnownVarianceView:
        """The known sampling variances, of which there may be none."""
        return self.recipe

    @property
    def grouping(self) -> Grouping:
        """The random effects and the correlation, of which there may be none."""
        return self.recipe.grouping

    @property
    def remarks(self) -> RemarkView:
        """What summaries and warnings should say of the model."""
        return self.recipe

    @property
    def options(self) -> Mapping[str, Any]:
        """The user's arguments."""
        return self.recipe.options

    @property
    def names(self) -> list[str]:
        """The names of the parameters, in order."""
        return self.recipe.layout.names

    @property
    def roles(self) -> list[str]:
        """The part of the model that each parameter belongs to, such as "mean"."""
        return self.recipe.layout.blocks

    @property
    def of_mean(self) -> Mask:
        """Which parameters belong to the mean."""
        return np.array(self.roles) == "mean"

    @property
    def linear(self) -> list[int]:
        """The positions of the parameters in which the location is linear."""
        return self.recipe.layout.linear

    @property
    def kinds(self) -> list[str]:
        """The range of each parameter, such as "positive"."""
        return self.recipe.layout.kinds

    @property
    def variance_matrices(self) -> list[Index]:
        """The positions of each scale matrix, in which a lone variance counts as one."""
        return self.recipe.layout.variance_matrices()

    @property
    def terms(self) -> dict[str, Index]:
        """The positions of the parameters of each term of a formula."""
        return self.recipe.layout.terms

    def effects(self, theta: Array) -> Effects:
        """Predict the random effects at one (1, p) θ."""
        return self.recipe.effects(self.table, self.problem, theta)

    def latent_covariates(self, theta: Array) -> pd.DataFrame:
        """Predict the true values of the predictors that were measured with error."""
        return self.recipe.latent_covariates(self.table, self.problem, theta)

    @property
    def has_data(self) -> bool:
        """Whether the data are still there."""
        return self._table is not None

    def _require(self, value: _Held | None) -> _Held:
        if value is None:
            raise AbsentError(
                "This needs the data, which remove_data() has removed. Summaries, Wald "
                "tests and predictions for new rows still work; otherwise refit."
            )
        return value

    @property
    def table(self) -> Table:
        """The rows that were used."""
        return self._require(self._table)

    @property
    def problem(self) -> Problem:
        """What the engine solves."""
        return self._require(self._problem)

    @cached_property
    def observed(self) -> Array:
        """The (responses, N) modelled values."""
        responses = [block.y for block in self.problem.blocks]
        return self.problem.to_long(responses).reshape(self.problem.layout)

    def to_original(self, values: Array) -> Array:
        """Undo the logarithm of a log-symmetric model."""
        return np.exp(values) if self.recipe.logged else values

    @cached_property
    def unit_of_rows(self) -> Array:
        """The independent unit that each row belongs to."""
        return self.problem.unit_of_values().reshape(self.problem.layout).max(axis=0)

    @cached_property
    def unit_labels(self) -> pd.Index:
        """The names of the independent units: the groups, or else the rows."""
        if (labels := self.recipe.grouping.unit_labels(self.table)) is not None:
            return labels
        if self.problem.n_units == len(self.table):
            return self.table.index
        return pd.RangeIndex(self.problem.n_units, name="unit")

    @cached_property
    def facts(self) -> Facts:
        """The description of the data."""
        table, recipe = self.table, self.recipe
        sizes = np.sort(self.problem.dimensions())
        outcomes = self.observed[: len(recipe.outcomes)]
        k_mean = int((self.of_mean & self.space.free).sum()) // len(outcomes)
        df_resid = df_inference = max(len(table) - k_mean, 1)
        if 1 < len(sizes) < len(table):
            df_inference = max(len(sizes) - self._between_columns(), 1)
        return Facts(
            len(table),
            len(sizes),
            table.dropped,
            int(np.isnan(outcomes).any(axis=0).sum()),
            (int(sizes[0]), int(sizes[len(sizes) // 2]), int(sizes[-1])),
            df_resid,
            df_inference,
            _checksum(self.to_original(self.observed)),
            known_errors.typical_variance(recipe, table),
            recipe.grouping.fewest_levels,
        )

    def _between_columns(self) -> int:
        """Count the estimated columns of a linear mean that are constant within every group."""
        if self.recipe.mean_design is None:
            return 1
        design, units = self.recipe.mean_design.raw(self.table), self.unit_of_rows
        member = np.empty(self.problem.n_units, dtype=int)
        member[units] = np.arange(len(units))
        between = (design == design[:, member[units]]).all(axis=1)
        return max(int((between & self.space.free[: len(design)]).sum()), 1)

    def describe(self, with_data: bool = True) -> dict[str, Any]:
        """Return a plain description, from which `restore` builds an equal one."""
        description = self.recipe.definition() | {
            "designs": {key: design.describe() for key, design in self.recipe.designs.items()},
            "learnt": self.recipe.learnt,
            "labelled": self.labelled,
            "facts": asdict(self.facts),
            "table": None,
        }
        if with_data and self._table is not None:
            table = {k: v for k, v in vars(self._table).items() if k != "built"}
            return description | {"table": table | {"text": sorted(table["text"])}}
        # A user's functions hold their covariates, and known covariances are data too.
        options = {k: None if callable(v) else v for k, v in self.recipe.options.items()}
        return description | {"options": options | {"known_cov": None}}

    @classmethod
    def restore(cls, description: Mapping[str, Any]) -> "Prepared":
        """Rebuild it from its description."""
        recipe, table = _RECIPES[description["kind"]].parse(description), description["table"]
        for key, design in recipe.designs.items():
            design.restore(description["designs"][key])
        recipe.learnt = description["learnt"]
        if table is not None:
            table = Table(**(table | {"text": set(table["text"])}))
        prepared = cls(recipe, table, description["labelled"])
        prepared.facts = Facts(**description["facts"])
        return prepared


def _checksum(values: Array) -> tuple[float, ...]:
    """Return the count of the values, and three sums that do not depend on their order."""
    ordered = np.sort(values[~np.isnan(values)])
    centred = ordered - ordered.mean()
    ramp = np.arange(len(ordered)) % 7 + 1.0
    return (
        len(ordered),
        float(ordered.mean()),
        float(np.abs(centred).mean()),
        float(centred @ ramp / len(ramp)),
    )
