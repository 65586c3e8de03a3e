"""What every kind of model supplies: how its options and a table become a problem.

A recipe holds no data. It is parsed from plain options, learns levels and knots from
one table, and can then be applied to any other. That is what lets a model predict,
be saved, and have its data removed.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._engine.problem import Block, Problem
from .._errors import MAX_BYTES, AbsentError, memory_limit
from .._families import Family
from .._formula.data.table import Source, Table
from .._formula.scope import Scope
from .._formula.syntax import mentioned
from .._laws.law import ResponseLaw
from .._laws.units import UnitLaw
from .._stacks import diagonal
from .._structures.row_functions import RowFunction, Stacked
from .._structures.scales import Matrix
from .._typing import Array, Mask
from .groups.effects import Effects
from .groups.grouping import Grouping
from .layout import Layout
from .views import EquationView, InputView, KnownVarianceView, RemarkView, ResponseView

#: Rows to a block, few enough that its arrays stay in the processor's cache. A fit of 300,000 rows
#: is no quicker with half or twice as many, and about 50% slower in one block.
BLOCK_ROWS = 12_000
#: The fewest units to a block, even if they exceed `BLOCK_ROWS`. Without this minimum, curves in
#: groups of 500 or 2,000 rows take 30% to 40% longer.
_BLOCK_UNITS = 64
#: A unit with more rows than this has a block of its own. That doubles the time for 20 curves of
#: 4,000 rows, and saves a third for 4 curves of 20,000.
_OWN_BLOCK_ROWS = 6000
#: The largest response must lie between this and its reciprocal. Its fourth power, which the
#: information holds, is then well within the range of double precision.
_MOST_MAGNITUDE = 1e50


def check_memory(sizes: Array, parameters: int, remedy: str) -> None:
    """Refuse dense matrices of these sizes if they would need too much memory."""
    # A unit holds about four matrices for each parameter and eight others, at 8 bytes an entry.
    needed = 8 * (4 * parameters + 8) * float((sizes.astype(float) ** 2).sum())
    if needed > (limit := min(MAX_BYTES, memory_limit() // 2)):
        if parameters > sizes.max() ** 2:
            remedy = f"The cause is its {parameters:,} parameters, so use a simpler structure."
        raise ValueError(
            f"This model needs dense scale matrices of up to {int(sizes.max()):,} rows, "
            f"about {needed / 2**30:,.1f} GB with their derivatives, and the limit is "
            f"{limit / 2**30:.2g} GB of memory. {remedy}"
        )


def _check_magnitude(table: Table, name: str, values: Array) -> None:
    """Refuse a response whose fourth power, which the information holds, would overflow."""
    sizes = np.abs(values)
    largest = np.fmax.reduce(sizes, initial=np.nan)
    if np.isnan(largest):
        raise ValueError(f"The response {name!r} is missing in every row.")
    if largest and not 1 / _MOST_MAGNITUDE <= largest <= _MOST_MAGNITUDE:
        remedy = "Correct it, or use units in which the largest value is within 1e±50."
        table.refuse(sizes == largest, f"The response {name!r}", values, remedy)


def with_held_starts(options: Mapping[str, Any], text: str, columns: list[Any]) -> dict[str, Any]:
    """Return the starts, with the value of each fixed parameter that the formula `text` names."""
    fixed = options.get("fixed") or {}
    held = mentioned(text, [name for name in fixed if name not in columns]) if fixed else []
    return options["start"] | {name: fixed[name] for name in held}


def pieces_of(units: Array, size: int) -> list[Array]:
    """Cut units of this size into runs that each make one block."""
    # NumPy loops fastest along the last axis. That holds the units, unless there is only one.
    step = 1 if size > _OWN_BLOCK_ROWS else max(BLOCK_ROWS // size, _BLOCK_UNITS)
    return [units[first : first + step] for first in range(0, len(units), step)]


class Recipe(ResponseView, InputView, EquationView, KnownVarianceView, RemarkView):
    """One kind of model. Its base classes list what the results may ask of it.

    Attributes
    ----------
    kind : str
        Its name in saved files.
    options : dict
        The user's arguments as plain values, with arrays replaced by column names.
    learnt : dict
        Whatever else was taken from the data.
    grouping : Grouping
        The random effects and the correlation, of which there may be none.
    layout : Layout
        The parameters; set by `lay_out`.
    """

    kind: ClassVar[str]
    layout: Layout

    def __init__(self, options: dict[str, Any], scope: Scope) -> None:
        self.options = options
        self.family: Family = options["family"]
        self.responses, self.required, self.optional, self.designs = [], [], [], {}
        self.learnt: dict[str, Any] = {}
        self.grouping = Grouping()
        #: The caller's objects that the formulas use.
        self.namespace = scope.used

    def definition(self) -> dict[str, Any]:
        """Return the plain values from which `parse` makes this recipe again."""
        columns = list(dict.fromkeys(self.required + self.optional))
        return {
            "kind": self.kind,
            "options": self.options,
            "columns": columns,
            "namespace": self.namespace,
        }

    @classmethod
    def parse(cls, definition: Mapping[str, Any]) -> Self:
        """Make a recipe from its definition."""
        options = definition["options"]
        source = Source(
            pd.DataFrame(np.empty((0, len(definition["columns"]))), columns=definition["columns"])
        )
        return cls(
            options, Scope(source, definition["namespace"], options.get("bare_names", False))
        )

    def fresh(self) -> Self:
        """Return the same recipe, ready to learn from other rows."""
        return self.parse(self.definition())

    @property
    def law(self) -> ResponseLaw:
        """What the family describes, and what follows from that."""
        return UnitLaw(self.family)

    @property
    def rowwise(self) -> bool:
        """Whether each row is a unit of one value, and nothing is learnt from the rows."""
        return False

    def read(self, source: Source, missing: str, subset: Any) -> Table:
        """Return the rows that this model can use."""
        table = source.table(self.required, self.optional, missing, subset)
        if self.optional and len(table):
            usable = np.flatnonzero(self.usable(table))
            table = table.take(usable, dropped=len(table) - len(usable))
        if not len(table):
            raise ValueError(source.explain_no_rows(self.required + self.optional))
        table.warn_of_twin_levels()
        return table

    def usable(self, table: Table) -> Mask:
        """Mark the rows that have enough of their responses."""
        observed = ~np.isnan(self.observed(table)[: len(self.outcomes)])
        return observed.any(axis=0) if self.family.closed_under_marginals else observed.all(axis=0)

    def learn(self, table: Table) -> None:
        """Take levels, knots and scalings from the data."""
        for design in self.designs.values():
            design.learn(table)

    def lay_out(self) -> None:
        """List the parameters."""
        self.layout = Layout()
        self._add_parameters(self.layout)
        self.layout.set_fixed(self.options.get("fixed") or {})
        if not self.layout.names:
            raise ValueError("The model has no parameters to estimate.")

    def problem(self, table: Table) -> Problem:
        """Assemble what the engine solves."""
        values = self.observed(table)
        for name, row in zip(self.responses, values, strict=True):
            _check_magnitude(table, name, row)
        blocks = tuple(self._blocks(table, values))
        guesses = self.layout.guesses([*values, *self._cues(table)])
        problem = Problem(blocks, self.family, self.layout.space(), guesses, values.shape)
        if problem.n_values < problem.space.n_free:
            raise ValueError(
                f"There are more parameters than data: {problem.space.n_free} parameters "
                f"and {problem.n_values} response values. Use a simpler model."
            )
        for size in {int(q) for block in blocks for q in set(np.ravel(block.q).tolist())}:
            self.family.check(size)
        return problem

    def _cues(self, table: Table) -> Iterator[Array]:
        """Yield the columns whose values are candidates for the starts of nonlinear parameters."""
        if any(searched for _, _, searched in self.layout.nonlinear):
            for values in (table.columns[name] for name in self.required):
                if values.dtype.kind in "fi":
                    yield values

    @abstractmethod
    def _add_parameters(self, layout: Layout) -> None:
        """Add the parameters in their reported order."""

    @abstractmethod
    def _blocks(self, table: Table, values: Array) -> Iterator[Block]:
        """Yield the stacks of units."""

    def notes(self) -> list[str]:
        return [] if self.known_as is None else self.known_as.notes()

    def effects(self, table: Table, problem: Problem, theta: Array) -> Effects:
        """Predict the random effects of the fitted rows."""
        raise AbsentError("This model has no random effects.")

    def latent_covariates(self, table: Table, problem: Problem, theta: Array) -> pd.DataFrame:
        """Predict the true values of the predictors that were measured with error."""
        raise AbsentError("Only an errors-in-variables model has latent covariates.")


def matrix_diagonal(matrix: Matrix, theta: Array, rows: int) -> Array:
    """Return the (q, rows) diagonal of a scale that does not depend on the mean."""
    values = diagonal(matrix.jet(theta, 0, None).value)[0]  # type: ignore[arg-type]
    return np.broadcast_to(values, (len(values), rows))


def response_blocks(
    values: Array,
    means: Sequence[RowFunction],
    scale: Callable[[Array, Array], Matrix],
    weights: Array | None = None,
) -> Iterator[Block]:
    """Stack rows of several responses by which of them are observed.

    `scale` is given the observed responses and the (1, n) rows of a block.
    """
    count = values.shape[1]
    observed = ~np.isnan(values)
    if observed.all():
        patterns, which = observed[:, :1], np.zeros(count, dtype=int)
    else:
        patterns, which = np.unique(observed, axis=1, return_inverse=True)
    for k, pattern in enumerate(patterns.T):
        kept = np.flatnonzero(pattern)
        for units in pieces_of(np.flatnonzero(which.ravel() == k), len(kept)):
            rows = kept[:, None] * count + units
            mean = Stacked(tuple(means[j].take(units[None]) for j in kept.tolist()))
            block = Block(
                values.ravel()[rows][None], mean, scale(kept, units[None]), len(kept), rows, units
            )
            if weights is not None:
                block.multiplier = np.sqrt(weights[units])[None, None]
                block.offset = len(kept) / 2 * np.log(weights[units])[None]
            yield block
