"""The general model, with an expression for each entry of μ and Σ."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._engine.problem import Block
from ..._errors import INPUT_ROUNDING
from ..._formula.data.table import Table
from ..._formula.expressions.expression import Expression
from ..._formula.scope import Scope
from ..._structures.row_functions import RowFunction
from ..._structures.scales import Entries, triangle
from ..._typing import Array
from ..layout import Layout
from ..nonlinear_parameters import Formula, Named, evaluate_left
from ..recipe import Recipe, check_memory, matrix_diagonal, response_blocks, with_held_starts


def as_text(entry: Any) -> Any:
    """Let a plain number stand for itself as an expression."""
    return repr(float(entry)) if isinstance(entry, numbers.Real) else entry


class Expressions(Recipe):
    """The recipe behind `EllipticalModel.from_expressions`."""

    kind = "expressions"

    def __init__(self, options: dict[str, Any], scope: Scope) -> None:
        super().__init__(options, scope)
        self.responses = list(options["mean"])
        names, size = scope.source.names, len(self.responses)
        texts = " + ".join(
            map(str, [*options["mean"].values(), *np.ravel(np.array(options["scale"], object))])
        )
        start = with_held_starts(options, texts, names)
        self.named = Named(start, options["param_formulas"], scope, list(options["mean"].values()))
        self.designs = {f"parameter {k}": v for k, v in self.named.designs.items()}
        self._left = [Expression(f"Q({r!r})" if r in names else r, names) for r in self.responses]

        def read(text: Any) -> Formula:
            return Formula(as_text(text), self.named, scope, scale=False, log=False)

        self._means = [read(text) for text in options["mean"].values()]
        matrix = options["scale"]
        if not size or np.shape(np.array(matrix, dtype=object)) != (size, size):
            raise ValueError(
                f"scale must be a list of {size} rows of {size} expressions, in the order of mean."
            )
        self._entries = {(i, j): read(matrix[i][j]) for i, j in triangle(size)}
        for (i, j), upper in self._entries.items():
            if matrix[j][i] not in (None, "", matrix[i][j]):
                self._check_symmetric(upper.expression, read(matrix[j][i]).expression)
        self.required = list(dict.fromkeys(self.mean_columns() + self.scale_columns([])))
        own = {name: 0 for left in self._left for name in left.names if name not in self.required}
        (self.optional if size > 1 else self.required).extend(own)

    @staticmethod
    def _check_symmetric(upper: Expression, lower: Expression) -> None:
        rng = np.random.default_rng(0)
        values = {name: rng.uniform(0.1, 0.9, 8) for name in upper.names + lower.names}
        if not np.allclose(
            upper.evaluate(values), lower.evaluate(values), INPUT_ROUNDING, 0, equal_nan=True
        ):
            raise ValueError(
                f"scale must be symmetric, but has {upper.text!r} above the diagonal and "
                f"{lower.text!r} below it. An entry below may be left as None."
            )

    def _is_variance(self, name: str) -> bool:
        """Tell whether a parameter stands only on the diagonal, as a term or a factor."""
        users = [(pair, f) for pair, f in self._entries.items() if name in f.parameters]
        qualities = ["proportional", "additive"] if len(self.responses) > 1 else ["proportional"]
        return all(
            i == j and any(name in formula.having(quality) for quality in qualities)
            for (i, j), formula in users
        )

    def learn(self, table: Table) -> None:
        super().learn(table)
        self.learnt |= self.named.learn(table, self.options["bounds"])

    def _add_parameters(self, layout: Layout) -> None:
        self.named.begin(self.learnt)
        in_mean = {name for formula in self._means for name in formula.parameters}
        in_scale = {name for f in self._entries.values() for name in f.parameters}
        linear = self.named.linear(self._means)
        for name in self.named.start:
            if name in in_mean:
                self.named.add(layout, name, "mean", "linear" if name in linear else "nonlinear")
            elif name in in_scale:
                self.named.add(
                    layout, name, "scale", "variance" if self._is_variance(name) else "nonlinear"
                )
        layout.add_shape(self.family)
        self.named.finish(layout)
        layout.set_bounds(self.options["bounds"])

    def observed(self, table: Table) -> Array:
        return np.array([evaluate_left(left, table) for left in self._left])

    def _matrix(self, entries: dict[tuple[int, int], RowFunction], kept: Any) -> Entries:
        return Entries(tuple(entries[kept[i], kept[j]] for i, j in triangle(len(kept))), len(kept))

    def _functions(self, table: Table) -> dict[tuple[int, int], RowFunction]:
        return {pair: formula.function(table) for pair, formula in self._entries.items()}

    def _blocks(self, table: Table, values: Array) -> Iterator[Block]:
        check_memory(
            np.full(len(table), len(values)), len(self.layout.names), "Use fewer responses."
        )
        entries = self._functions(table)
        return response_blocks(
            values, self.means(table), lambda kept, rows: self._matrix(entries, kept).take(rows)
        )

    def mean_columns(self) -> list[str]:
        owners = [*self._means, *self.designs.values()]
        return [name for owner in owners for name in owner.columns]  # type: ignore[attr-defined]

    def scale_columns(self, available: Sequence[Any]) -> list[str]:
        return [name for formula in self._entries.values() for name in formula.columns]

    def means(self, table: Table) -> list[RowFunction]:
        return [formula.function(table) for formula in self._means]

    def row_scales(self, table: Table, theta: Array) -> Array:
        matrix = self._matrix(self._functions(table), range(len(self.responses)))
        return matrix_diagonal(matrix, theta, len(table))
