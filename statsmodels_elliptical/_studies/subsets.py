"""The model of each subset of a frame, built as it would be from that subset alone."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._engine.problem import Problem
from .._errors import gathered, warn
from .._formula import r_spellings
from .._formula.data.table import Source, Table
from .._formula.data.totals import EXACT_TOTAL, warn_of_totals
from .._formula.scope import Scope
from .._inference.method import Traits
from .._models.model import EllipticalModel
from .._progress import progress
from .._recipes.kinds.regression import Regression
from .._recipes.prepared import Prepared
from .._recipes.recipe import Recipe
from .._recipes.traits import traits_of
from .._structures.guesses import Guesses
from .._typing import Array

#: The most distinct warnings from building the subsets that are shown to the user.
_MOST_WARNINGS = 3
_TOO_FEW = "more parameters than data"


@dataclass
class Batch:
    """Subsets whose problems have one shape, and so are solved together.

    `prepared` is the model of any one of them, and `alone` gives that of the k-th.
    """

    problem: Problem
    prepared: Prepared
    members: Array
    rows: int
    traits: Traits
    alone: Callable[[int], Prepared]


class _Arguments(NamedTuple):
    """What a model's constructor hands to `ModelBase._build`."""

    kind: Callable[[dict[str, Any], Scope], Recipe]
    options: dict[str, Any]
    scope: Scope
    missing: str
    subset: Any


def _split(owner: Array, count: int) -> list[Array]:
    """Return the positions at which `owner` is 0, 1, and so on."""
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.cumsum(np.bincount(owner + 1, minlength=count + 1))[:-1])[1:]


def _part(whole: Prepared, rows: Array, k: int) -> Prepared:
    """Return the whole frame's model on the k-th of these sets of its rows."""
    return Prepared(whole.recipe, whole.table.take(rows[k]))


class Subsets:
    """One model's arguments, and the rows of each subset.

    The whole frame need not be valid as one data set: times repeat between subsets.

    Attributes
    ----------
    labels : Index
        The values of the `by` columns, one entry for each subset.
    sizes : ndarray
        The number of rows of each subset. Once a subset has been read, only complete rows count.
    failures : dict
        Why the model of a subset could not be built, by its number.
    """

    def __init__(
        self,
        source: Source,
        by: list[str],
        model: type[EllipticalModel],
        formula: str,
        keywords: Mapping[str, Any],
        show: bool | None,
    ) -> None:
        if not isinstance(model, type) or not issubclass(model, EllipticalModel):
            raise ValueError("model must be a model class, such as LogSymmetricModel.")
        keys = source.table(by, subset=keywords.get("subset"))
        if not len(keys):
            raise ValueError(source.explain_no_rows(by))
        self.labels, self._show = keys.codes(by)[1], show
        if len(self.labels) == len(keys) > 1:
            raise ValueError(
                f"No subset can be fitted: each of the {len(keys):,} subsets has one row, and so "
                "more parameters than data. Give by= a column whose values repeat."
            )
        self._chosen = np.zeros(len(source.frame), dtype=bool)
        self._chosen[keys.positions] = True
        # Each subset also gets the rows that subset= leaves out, since they mark gaps in a series.
        keyed = source.table(by)
        codes, labels = keyed.codes(by)
        self._owner = np.full(len(source.frame), -1)
        self._owner[keyed.positions] = self.labels.get_indexer(labels)[codes]
        self._rows = _split(self._owner, len(self.labels))
        self.sizes = np.bincount(self._owner[self._chosen], minlength=len(self.labels))
        self.failures: dict[int, str] = {}
        # This subclass stops where the model would be built, and returns the parsed arguments.
        reader: Any = type(model.__name__, (model,), {"_build": staticmethod(_Arguments)})
        kind, options, self._scope, self._missing, _ = reader.from_formula(
            formula, source.frame, **keywords
        )
        others = [name for name in source.frame.columns if name not in by]
        self._recipe = kind(r_spellings.with_dot_expanded(options, others), self._scope)
        self._kind = kind
        self._table: Table | None = None
        try:
            self._table = self._recipe.read(self._scope.source, self._missing, self._chosen)
        except ValueError:
            if self._missing != "drop":
                raise

    def _alone(self, member: int) -> tuple[Recipe, Table]:
        """Read one subset as if there were no other."""
        rows = self._rows[member]
        if len(rows) == 1:
            raise ValueError(_TOO_FEW)
        subset = None if self._chosen[rows].all() else self._chosen[rows]
        scope = self._scope.on(self._scope.source.take(rows))
        scope.choose(subset)
        recipe = self._kind(dict(self._recipe.options), scope)
        self.sizes[member] = 0
        table = recipe.read(scope.source, self._missing, subset)
        self.sizes[member] = len(table)
        warn_of_totals(scope.source, table, scope.rows)
        return recipe, table

    def prepared(self) -> dict[int, Prepared]:
        """Build each subset's model afresh."""
        built = {}
        with (
            gathered() as distinct,
            progress(len(self._rows), "Building", "model", self._show and None) as bar,
        ):
            for member in range(len(self._rows)):
                try:
                    built[member] = Prepared.learn(*self._alone(member))
                except ValueError as error:
                    self.failures[member] = str(error)
                bar.advance()
        for message in list(distinct)[:_MOST_WARNINGS]:
            warn(message, distinct[message])
        return built

    def batches(self) -> list[Batch]:
        """Return the subsets that can be built, joined wherever they have one shape."""
        if isinstance(self._recipe, Regression) and self._recipe.rowwise and self._table:
            try:
                return list(self._gathered(self._recipe, self._table))
            except ValueError:  # some row is at fault, and must spoil only its own subset
                self.failures.clear()
        alike: dict[Any, dict[int, Prepared]] = {}
        for member, own in self.prepared().items():
            traits = traits_of(own)
            key = (own.problem.signature(), traits.df, traits.replicates, traits.values, *own.names)
            alike.setdefault(key, {})[member] = own
        batches = []
        for group in alike.values():
            first = next(iter(group.values()))
            problem = Problem.join([own.problem for own in group.values()])
            members = np.array(list(group))
            rows, alone = len(first.table), list(group.values()).__getitem__
            batches.append(Batch(problem, first, members, rows, traits_of(first), alone))
        return batches

    def _gathered(self, recipe: Regression, table: Table) -> Iterator[Batch]:
        """Cut batches from the model of the whole frame, which is quicker than building each.

        That is valid only for a `rowwise` recipe, which learns no levels or knots from the data.
        """
        prepared = Prepared.learn(recipe, table)
        problem, y, traits = prepared.problem, prepared.observed[0], traits_of(prepared)
        members = _split(self._owner[table.positions], len(self.labels))
        self.sizes = np.array([len(rows) for rows in members])
        for size in np.unique(self.sizes).tolist():
            chosen = np.flatnonzero(self.sizes == size)
            if size < max(problem.space.n_free, 1):
                self.failures.update(dict.fromkeys(chosen.tolist(), _TOO_FEW))
                continue
            rows = np.array([members[k] for k in chosen])
            self._look_for_totals(chosen, prepared.to_original(y[rows]))
            guesses = problem.guesses
            if guesses.searched:  # starts are searched for over each subset's own range
                guesses = Guesses.join([recipe.problem(table.take(own)).guesses for own in rows])
            blocks = (recipe.batch_block(table, y, rows),)
            batch = replace(problem, blocks=blocks, guesses=guesses, layout=(1, size))
            df = max(traits.df - (len(table) - size), 1)
            own_traits = replace(traits, values=size, units=size, replicates=size, df=df)
            yield Batch(batch, prepared, chosen, size, own_traits, partial(_part, prepared, rows))

    def _look_for_totals(self, members: Array, y: Array) -> None:
        """Warn of subsets in which one response is the sum of the others, like a row of totals.

        Reading a subset by itself gives that warning, so the first few suspects are read again.
        """
        suspects = np.isclose(2 * np.abs(y).max(axis=1), np.abs(y.sum(axis=1)), EXACT_TOTAL, 0)
        for member in members[suspects][:_MOST_WARNINGS]:
            self._alone(member)
