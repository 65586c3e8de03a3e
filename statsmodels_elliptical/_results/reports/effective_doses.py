"""Effective doses: where a curve has gone a given share of the way between its plateaus.

A share of the way depends on the scale. With ``log(y) ~ log(curve)``, or in a log-symmetric
model, the logarithm belongs to the errors, so the effect is measured on the curve inside it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import warn
from ..._formula import syntax
from ..._formula.curves.catalogue import CURVES
from ..._formula.data.surv import calls_surv
from ..._formula.data.table import Table
from ..._formula.expressions.derivatives import CompiledRule
from ..._formula.expressions.expression import Expression
from ..._formula.expressions.tree import FUNCTIONS, Tree, branches, fold, leaves
from ..._recipes.prepared import Prepared
from ..._structures.row_functions import Composite, RowFunction
from ..._typing import Array
from ..inferences import Inferences
from .standard_curve import StandardCurve


def _unwrapped(left: Tree, right: Tree) -> tuple[Tree, Tree]:
    """Remove any function or arithmetic that is applied to both sides of a formula alike."""
    if left[0] != right[0] or len(left) != len(right) or left[0] == "name":
        return left, right
    different = [(a, b) for a, b in zip(left[1:], right[1:], strict=True) if a != b]
    if len(different) > 1:
        return left, right
    a, b = different[0]
    if a[0] in ("+", "-", "*", "/"):  # an operator with its operand, within a sum or a product
        return _unwrapped(a[1], b[1]) if a[0] == b[0] else (left, right)
    return _unwrapped(a, b)


def _is_rescaling(left: Tree) -> bool:
    """Tell whether the left side is linear in the response, which is the first column it reads."""
    response = ("name", leaves(left, "name")[0])

    def leaf(tree: Tree) -> Any:
        if tree == response:
            return np.array([0.2, 0.4, 0.6])
        return np.float64(1 if tree[0] == "name" else tree[1])

    first, second = np.diff(fold(left, leaf))
    return math.isclose(first, second, rel_tol=1e-6)


def _inner_curve(prepared: Prepared) -> Tree | None:
    """Return the part of a nonlinear mean on which the effect is measured.

    The tree refers to its inputs by position, as that of the mean's `CompiledRule` does.
    """
    if (written := prepared.equations.written_mean) is None:
        return None
    whole, slotted = written
    slotted = slotted[1] if prepared.response.logged else slotted
    text = syntax.sides(prepared.options["formula"])[0]
    text = prepared.response.recorded_names[0] if calls_surv(text) else text
    try:
        left = Expression(text, prepared.inputs.required + prepared.inputs.optional).tree
    except ValueError:  # Surv takes more than an expression does
        return slotted
    left, right = _unwrapped(left, whole)
    wraps_curve = right[0] in FUNCTIONS and any(head in CURVES for head, *_ in branches(right))
    if wraps_curve or (right[0] not in CURVES and not _is_rescaling(left)):
        warn(
            f"The fractions are of the effect on the scale of {text!r}, so the ED50 need not be "
            "that of a curve inside the formula. For that, write the same function around both "
            "sides, as in log(y) ~ log(curve)."
        )
    return list(branches(slotted))[list(branches(whole)).index(right)]


class DoseResponse(StandardCurve):
    """The population's curve, inside any transformation that the response shares."""

    def __init__(
        self, prepared: Prepared, theta: Array, x: str | None, at: Mapping[str, Any]
    ) -> None:
        self._inner = _inner_curve(prepared)
        super().__init__(prepared, theta, x, at)
        if self.level == "group":
            raise ValueError(
                "Effective doses are those of the population's curve, so leave the group out of "
                "at. For one dose in each group, give the groups in param_formulas."
            )

    @property
    def logged(self) -> bool:
        return super().logged and self._inner is None

    def _mean(self, table: Table) -> RowFunction:
        mean = super()._mean(table)
        if self._inner is None:
            return mean
        assert isinstance(mean, Composite)
        assert isinstance(mean.rule, CompiledRule)
        return replace(mean, rule=replace(mean.rule, tree=self._inner))

    def __call__(self, x: Array) -> Array:
        values = self._mean(self.rows(x, self.theta).table).jet(self.theta, 0).value
        return np.broadcast_to(values[0, 0], len(x))

    def doses(self, results: Inferences, fractions: Array, alpha: float) -> Array:
        """Return the (k, 3) effective doses with their limits."""
        ends, shares = np.array(self.plateaus()), np.column_stack([1 - fractions, fractions])
        targets = shares @ self.heights(self(ends))
        doses = self.inverse(np.log(targets) if self.logged else targets)
        places = self.crossings(doses, np.zeros(len(doses)), shares, ends)
        return np.column_stack([doses, places.limits(results, alpha)])
