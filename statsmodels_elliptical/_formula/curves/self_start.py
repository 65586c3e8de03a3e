"""Starting values for the named curves in an expression, and their orientation.

The work is done on a curve's own arguments. An argument that holds no unknown parameter
is taken as it is; the others come from a rough fit of the curve.
The values are then passed back to the parameters, so that an argument may be
``exp(log_ed50)`` or ``a + b*treated`` as well as a name.

Arrays are (B, C, n): members of the batch, candidates, and rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array, Index, Mask
from ..expressions.tree import Tree, branches, fold, leaves, slot_reader
from .catalogue import CURVES
from .curve_fit import CurveFit

#: The values of a parameter at which a curve's argument is tabulated, in order to invert it. They
#: are 5% apart, which is far finer than any curve's grid.
_TABULATED = np.sort(np.outer([-1, 1], np.geomspace(1e-15, 1e15, 1400)).ravel())
#: A curve's argument is tabulated on this many rows, which bounds the table's memory.
_TABULATED_ROWS = 32
#: A mean with several curves gets this many random combinations of their starts. On 10 sums of two
#: sigmoids, 16 combinations lose 2 maxima, and 1,024 gain none.
_MIXTURES = 256


def _solved(argument: Tree, unknown: Index, slots: Sequence[Array], x: Array) -> dict[int, Array]:
    """Return values of the `unknown` slots at which an argument equals x; none if it cannot.

    The argument is tabulated in the first unknown, and inverted by interpolation. The other
    unknowns are set to 0, to 1, or equal to the first: whichever gives every row the same value,
    as b = 0 does in ``a + b*treated``.
    """
    if argument[0] == "slot":
        return {argument[1]: x}
    lead, *others = unknown
    rows = [np.ravel(slot)[:: max(np.size(slot) // (_TABULATED_ROWS - 1), 1)] for slot in slots]
    rows = [np.resize(slot, _TABULATED_ROWS) for slot in rows]
    best: tuple[float, dict[int, Array]] = (np.inf, {})
    for neutral in (0.0, 1.0, None):
        trial = {k: _TABULATED[:, None] if neutral is None else np.float64(neutral) for k in others}
        trial[lead] = _TABULATED[:, None]
        table = fold(argument, slot_reader([trial.get(k, row) for k, row in enumerate(rows)]))
        usable = np.isfinite(table).all(axis=1)
        levels, first = np.unique(table[usable].mean(axis=1), return_index=True)
        unlike = int(np.count_nonzero(np.ptp(table[usable], axis=1)))
        if len(levels) > 2 and unlike < best[0]:
            moved = np.interp(x, levels, _TABULATED[usable][first])
            held = moved if neutral is None else np.full(x.shape, neutral)
            best = (unlike, dict.fromkeys(others, held) | {lead: moved})
    return best[1]


@dataclass(frozen=True)
class SelfStart:
    """The named curves of an expression.

    The leaves of `tree` are numbered slots: first `inputs` parameters, then the columns of the
    data, and then the `constants`.
    """

    tree: Tree
    inputs: int
    constants: tuple[float, ...]
    #: The parameters that have no start from the user.
    unknown: Index

    @cached_property
    def _calls(self) -> list[Tree]:
        return [branch for branch in branches(self.tree) if branch[0] in CURVES]

    @cached_property
    def alone(self) -> bool:
        """Whether the expression is one curve or its logarithm, with nothing around it."""
        return self._calls == [self.tree[1] if self.tree[0] == "log" else self.tree]

    @cached_property
    def guided(self) -> Index:
        """The parameters whose starts a curve's grid supplies; none if there are several curves."""
        if len(self._calls) > 1:
            return ()
        head, *arguments = self._calls[0]
        return self._parameters(("", *arguments[len(CURVES[head].inputs) :]))

    @cached_property
    def has_two_orientations(self) -> bool:
        """Whether some curve has two orientations that fit alike."""
        return any(CURVES[call[0]].mirrored and CURVES[call[0]].symmetric for call in self._calls)

    def _parameters(self, tree: Tree) -> Index:
        return tuple(slot for slot in leaves(tree, "slot") if slot < self.inputs)

    def propose(
        self, inputs: Sequence[Array | None], columns: Sequence[Array], y: Array, weights: Array
    ) -> dict[int, Array]:
        """Return (B, C) starts for the `inputs` that are None, the most promising first."""
        if self.tree[0] == "log":  # this is least squares on the log scale, to first order
            y = np.exp(y)
            weights = weights / y**2
        # An unknown in a curve's input, such as a lag, counts as 0.
        slots = [np.zeros((1, 1, 1)) if x is None else x for x in inputs]
        slots += [*columns, *map(np.asarray, self.constants)]
        found: dict[int, Array] = {}
        for number, (head, *arguments) in enumerate(self._calls):
            curve = CURVES[head]
            along = [fold(tree, slot_reader(slots)) for tree in arguments[: len(curve.inputs)]]
            along = [x * np.ones((1, 1, y.shape[2])) for x in along]
            known, unknown = {}, {}
            for name, tree in zip(curve.parameters, arguments[len(along) :], strict=True):
                if at := tuple(k for k in self._parameters(tree) if inputs[k] is None):
                    unknown[name] = (tree, at)
                else:
                    known[name] = fold(tree, slot_reader(slots))
            values, misfit = CurveFit(curve, along, known, y, weights).candidates()
            order = np.argsort(misfit, axis=1, kind="stable")
            if len(self._calls) > 1:  # the best for each alone need not be the best together
                order = order[
                    :, np.random.default_rng(number).integers(order.shape[1], size=_MIXTURES)
                ]
            members = np.arange(len(order))[:, None]
            usable = np.isfinite(misfit[members, order])
            for name, (tree, at) in unknown.items():
                x = values[name][members % len(values[name]), order]
                found |= _solved(tree, at, slots, np.where(usable, x, np.nan))
        return found

    def oriented(
        self, inputs: Sequence[Array], columns: Sequence[Array]
    ) -> tuple[Mask, dict[int, Array]]:
        """Say which members have a curve reversed, and give the parameters of its mirror image."""
        wrong = np.zeros(len(inputs[0]), dtype=bool)
        slots = [*inputs, *columns, *map(np.asarray, self.constants)]
        found: dict[int, Array] = {}
        for head, *arguments in self._calls:
            curve = CURVES[head]
            trees = dict(zip(curve.parameters, arguments[len(curve.inputs) :], strict=True))
            values = {name: fold(trees[name], slot_reader(slots)) for name in curve.mirrored}
            at = {name: self._parameters(trees[name]) for name in curve.mirrored}
            if curve.symmetric and all(at.values()) and curve.is_reversed(values).any():
                wrong |= curve.is_reversed(values).any(axis=(1, 2))
                for name, x in curve.oriented(values).items():
                    found |= _solved(trees[name], at[name], slots, x)
        return wrong, found
