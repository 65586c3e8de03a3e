"""The residual scale σ² of each row: constant, a linked formula, or an expression."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scipy import sparse

from .._errors import check_choice
from .._formula import syntax
from .._formula.data.table import Table
from .._formula.linear.design import Design
from .._formula.scope import Scope
from .._structures import row_functions as fn
from .._structures.guesses import ScaleGuess
from .._structures.scales import Matrix
from .._typing import Array, Dimension, Index
from .known.known_as import KnownAs
from .known.known_covariances import POSITION, KnownCovariances
from .layout import EFFECTS_SHARE, Layout
from .nonlinear_parameters import Formula, Named

_INVERSE_LINKS = {"log": fn.exponential, "identity": None, "sqrt": fn.square}


def known_variances(table: Table, name: str, label: str) -> Array:
    """Return a column of variances or standard deviations, refusing negative ones."""
    label = label if name.startswith("(") else f"{label} {name!r}"
    values = table.numbers(name, label)
    table.refuse(values < 0, label, values, "It cannot be negative: correct such rows.")
    return values


class RowScale:
    """The `scale`, `scale_link`, `weights`, `known_var`, `known_cov` and `known_as` options.

    `sizes` gives the dimension of the unit of each row of a table.
    """

    def __init__(
        self,
        options: dict[str, Any],
        named: Named,
        scope: Scope,
        sizes: Callable[[Table], Dimension],
    ) -> None:
        self.weights_column, self.known_column = options["weights"], options["known_var"]
        self.known_as, self._entries = KnownAs(options), options.get("known_cov")
        self._sizes = sizes
        #: The population mean, which ``mu`` stands for where a block's mean has the group effects.
        self.population: Callable[[Table], fn.RowFunction] | None = None
        self.design: Design | None = None
        self.formula: Formula | None = None
        self.at: Index = ()
        self.columns: list[str] = []
        text, self.link = options["scale"], options["scale_link"] or "log"
        check_choice("scale_link", self.link, _INVERSE_LINKS)
        if text is not None and len(syntax.split(syntax.check_text("scale", text), "~")) > 1:
            self.design = Design(syntax.right_side("scale", text), scope, "the scale formula")
            self.columns = self.design.columns
        elif self.link != "log":
            raise ValueError("scale_link applies only to a scale formula such as '~ x'.")
        elif text is not None:
            self.formula = Formula(text, named, scope, scale=True, log=False)
            self.columns = self.formula.columns
        self._named = named

    @property
    def constant(self) -> bool:
        """Whether it is one σ², weights aside."""
        return self.design is None and self.formula is None and self.known_column is None

    @property
    def given_columns(self) -> list[str]:
        """The columns of weights and known variances, and the one that aligns `known_cov`."""
        own = [name for name in (self.weights_column, self.known_column) if name]
        return own + [POSITION] * self.has_covariances

    @property
    def has_covariances(self) -> bool:
        """Whether `known_cov` has entries off its diagonal."""
        return self._entries is not None

    @property
    def reads_group_mean(self) -> bool:
        """Whether it is an expression in ``mu_group``."""
        formula = self.formula
        return formula is not None and "mu_group" in formula.inputs[len(formula.parameters) :]

    def add_parameters(self, layout: Layout, shared: bool) -> None:
        """Add the scale's parameters; `shared` says whether the model has random effects too."""
        self._layout, layout.has_known_variance = layout, self.known_column is not None
        random = [k for k, block in enumerate(layout.blocks) if block == "random"]
        if self.design is not None:
            self.at = layout.add_design(self.design, "scale.", "scale")
            layout.scales.append(
                ScaleGuess(self.at, self.design.basis.constant[None], 0, self.link)
            )
        elif self.formula is None:
            self.at = (
                layout.add_variance("sigma2", "scale", 1 - EFFECTS_SHARE if shared else 1.0),
            )
            if self.known_column is None:
                layout.multipliers = [*random, *self.at]
        else:
            own = [name for name in self.formula.parameters if name not in self._named.at]
            factors = [name for name in self.formula.having("proportional") if name in own]
            for name in own:
                role = "variance" if name in factors[:1] else "nonlinear"
                at = self._named.add(layout, name, "scale", role)
                if role == "variance" and self.known_column is None and not shared:
                    layout.multipliers = list(at)

    def weights(self, table: Table) -> Array | None:
        """Return the weights, if these rows have any."""
        name = self.weights_column
        if name not in table.columns:
            return None
        label = "The weight" if name.startswith("(") else f"The weight {name!r}"
        weights = table.numbers(name, label)
        remedy = "Weights must be positive; to leave rows out, use subset=."
        table.refuse(weights <= 0, label, weights, remedy)
        return weights

    def known(self, table: Table) -> Array | None:
        """Return the known variances, if these rows have any."""
        if self.known_column not in table.columns:
            return None
        return known_variances(table, self.known_column, "The known variance")

    def covariances(self, table: Table) -> KnownCovariances:
        """Return the entries of `known_cov` off its diagonal, among the rows of a table."""
        assert self._entries is not None
        return KnownCovariances(self._entries, table)

    def known_matrix(self, table: Table) -> sparse.csr_array | None:
        """Return the (N, N) known covariance of the fitted rows, as it was given."""
        if (known := self.known(table)) is None:
            return None
        matrix = sparse.csr_array(sparse.diags(known))
        return matrix + self.covariances(table).matrix if self.has_covariances else matrix

    def known_part(self, table: Table) -> fn.RowFunction | None:
        """Return what the known variances add to the diagonal of Σ."""
        if (known := self.known(table)) is None:
            return None
        sizes = self._sizes(table) if self.known_as.divides else 1
        return self.known_as.rows(known[None, None], sizes, self._layout)

    def known_covariances(self, table: Table, rows: Array) -> Matrix:
        """Return what `known_cov` adds off the diagonal of Σ, for these (q, n) rows."""
        blocks = self.covariances(table).blocks(rows)
        return self.known_as.matrix(blocks[None], len(rows), self._layout)

    def _expression(self, formula: Formula, table: Table) -> fn.RowFunction:
        function = formula.function(table)
        if self.population is None or "mu" not in formula.inputs[len(formula.parameters) :]:
            return function
        assert isinstance(function, fn.Composite)
        inputs = list(function.inputs)
        inputs[formula.inputs.index("mu")] = self.population(table)
        return replace(function, inputs=tuple(inputs))

    def unknown_part(self, table: Table) -> fn.RowFunction:
        """Return σ² divided by the weight."""
        function: fn.RowFunction
        if self.formula is not None:
            function = self._expression(self.formula, table)
        elif self.design is None:
            function = fn.Parameter(self.at[0])
        else:
            function = fn.Linear(self.at, self.design.matrix(table))
            if (inverse := _INVERSE_LINKS[self.link]) is not None:
                function = fn.Composite(inverse, (function,))
        if self.design is not None or self.formula is not None:
            function = fn.NotNegative(function)
        weights = self.weights(table)
        if weights is not None:
            function = fn.Product(function, fn.Known(1 / weights[None, None]))
        return function

    def function(self, table: Table) -> fn.RowFunction:
        """Return σ² divided by the weight, plus the known variance."""
        function, known = self.unknown_part(table), self.known_part(table)
        return function if known is None else fn.Sum((function, known))
