"""Groups with curves of their own: their blocks, and what they predict.

A nonlinear mean with random parameters is linearised about each group's predicted effects. The
same code serves ordinary random terms if the scale formula uses ``mu_group``, since that model
also depends on the predicted effects.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._engine.linearised import CurveBlock, approximated
from ..._engine.modes import Curves, modes
from ..._engine.problem import PADDING, Problem
from ..._formula.data.table import Table
from ..._structures import scales
from ..._structures.effects import curve_scales as forms
from ..._structures.effects.random_inputs import RandomInputs
from ..._structures.effects.updates import Update
from ..._structures.forms import Structure
from ..._structures.jet import Jet, chain, positions
from ..._structures.row_functions import Composite, Derivatives, RowFunction
from ..._typing import Array, Index
from ..layout import Layout
from ..nonlinear_parameters import Formula
from ..recipe import check_memory, pieces_of
from ..row_scale import RowScale
from .effects import Conditional, Effects, matching_rows
from .group_blocks import GroupBlocks
from .grouping import Grouping
from .hierarchy import Hierarchy

#: From this many rows in a unit, operators or a moving low rank replace dense matrices. Matrices
#: save a third of the time with 4 rows, lose a little with 12, and take 2 to 4 times as long with
#: 24.
_FEWEST_FOR_OPERATORS = 16
_UNSETTLED = (
    "the curve is linearised afresh in each round, and the rounds did not settle. The method may "
    "have no solution where the data determine the curve poorly. Use a curve with fewer "
    "parameters, hold one with fixed=, or make fewer of them random. If you gave maxiter, raise it."
)


def _identity(inputs: Sequence[Array], columns: Sequence[Array], order: int) -> Derivatives:
    return inputs[0], [np.ones((1, 1, 1))], {}


class GroupCurves:
    """The curves of a model's groups.

    The effects are added to parameters of `formula` or, if that is None, to the `mean`.
    """

    def __init__(
        self,
        mean: Callable[[Table], RowFunction],
        formula: Formula | None,
        scale: RowScale,
        grouping: Grouping,
    ) -> None:
        self.mean, self.formula, self.scale, self.grouping = mean, formula, scale, grouping

    @property
    def _names(self) -> list[str]:
        return [name for term in self.grouping.terms for name in term.design.names]

    @property
    def targets(self) -> Index:
        """The input of the curve that each effect is added to."""
        inputs = None if self.formula is None else self.formula.inputs
        return tuple(inputs.index(name) if inputs else 0 for name in self._names)

    @property
    def exact(self) -> bool:
        """Whether the effects enter linearly, so that nothing has to be approximated."""
        if self.formula is None or self.scale.reads_group_mean:
            return False
        return not any(pair <= set(self._names) for pair in self.formula.crossed())

    def notes(self) -> list[str]:
        """Say that the likelihood is an approximation, if it is one."""
        if self.exact:
            return []
        return [
            "The likelihood is an approximation: the model is linearised about each group's "
            "predicted effects, by the method of Lindstrom and Bates. The log-likelihood, AIC, "
            "standard errors and tests all rest on it. It is good where each group's own rows "
            "determine its curve well."
        ]

    def trouble(self) -> str | None:
        """Say why the linearisation may not settle, if the curve gives a reason."""
        if self.formula is None:
            return None
        if not any(set(each.used) & set(self.targets) for each in self.formula.rule.switches):
            return None if self.exact else _UNSETTLED
        return (
            "a random parameter moves a corner of the curve, where the curve has no slope to be "
            "linearised by. Round the corner off: for maximum(x, 0) write (x + sqrt(x^2 + w^2))/2, "
            "with a number w that is about the gap between neighbouring values of x."
        )

    def curve(self, table: Table) -> Composite:
        mean = self.mean(table)
        if self.formula is None:
            return Composite(_identity, (mean,))
        assert isinstance(mean, Composite)
        return mean

    def blocks(self, layout: Layout, table: Table, y: Array) -> Iterator[CurveBlock]:
        """Yield the blocks for these (N,) responses."""
        return _CurveBlocks(self, GroupBlocks(layout, self.scale, self.grouping, table)).of(y)

    def at(self, table: Table, theta: Array, b: Array | None = None) -> tuple[Jet, list[Array]]:
        """Return the curve at the (effects, N) values b, and each term's (k, N) slopes in b."""
        curve = self.curve(table)
        inputs = [function.jet(theta, 1) for function in curve.inputs]
        values = [jet.value for jet in inputs]
        for target, shift in zip(self.targets, () if b is None else b, strict=False):
            values[target] = values[target] + shift
        with np.errstate(all="ignore"):
            fitted, first, _ = curve.rule(values, curve.columns, 1)
            jet = chain(inputs, fitted, first, {})
        Z = np.array([np.broadcast_to(first[j][0, 0], len(table)) for j in self.targets])
        ends = np.cumsum([len(term.design.names) for term in self.grouping.terms])
        return jet, np.split(Z, ends[:-1])

    def random_scales(self, table: Table, theta: Array, b: Array | None = None) -> Array:
        """Return z'Dz for each row, with z the curve's slope at these effects or at none."""
        return self.grouping.row_scales(table, theta, self.at(table, theta, b)[1])


class _CurveBlocks:
    """Builds the blocks of one table, each with the cheapest form of Σ that it allows."""

    def __init__(self, curves: GroupCurves, plain: GroupBlocks) -> None:
        self.curves, self.plain, self.groups = curves, plain, plain.groups
        scale, table, correlation = curves.scale, plain.table, curves.grouping.correlation
        self.diagonal = correlation is None and not scale.has_covariances
        self.mean, self.curve = curves.mean(table), curves.curve(table)
        self.variances, self.weights = scale.function(table), scale.weights(table)
        large = self.groups.sizes.max() >= _FEWEST_FOR_OPERATORS
        self.low_rank = self.diagonal and scale.constant and (large or not curves.exact)
        self.hierarchy = None
        possible = scale.known_column is None and (correlation is None or correlation.markov)
        if possible and large and not (self.low_rank or curves.exact):
            self.hierarchy = Hierarchy(self.groups)
        if not self.diagonal or not (self.low_rank or self.hierarchy):
            plain.check_dense()
        remedy = "Use fewer random parameters, or fewer subgroups in each outer group."
        sizes = np.sqrt(self.groups.widths * np.maximum(self.groups.widths, self.groups.sizes))
        check_memory(sizes.astype(int), len(plain.layout.names), remedy)

    def of(self, y: Array) -> Iterator[CurveBlock]:
        groups, linked = self.groups, self.curves.scale.has_covariances
        for alike in groups.equal_sizes() if linked else groups.similar_sizes():
            for units in pieces_of(alike, int(groups.sizes[alike[0]])):
                yield self._block(y, units)

    def _errors(self, rows: Array, real: Array) -> scales.Matrix:
        if self.diagonal:
            return scales.Diagonal(self.variances.take(rows), len(rows))
        return forms.padded(self.plain.residual_matrix(rows), real)

    def _operators(self, hierarchy: Hierarchy, rows: Array, real: Array) -> forms.OperatorScale:
        terms = self.curves.grouping.terms
        firsts = [term.at[0] for term in terms for _ in term.design.names]
        structure = level = hierarchy.structure(self.variances, rows, real, fixed_design=False)
        owners = []
        while isinstance(level, Update):
            owners.append(tuple(k for at in level.at for k, own in enumerate(firsts) if own == at))
            level = level.base
        return forms.OperatorScale(structure, tuple(owners))

    def _block(self, y: Array, units: Array) -> CurveBlock:
        groups, own, sizes = self.groups, self.curves, self.groups.sizes[units]
        order = None if self.hierarchy is None else self.hierarchy.order
        rows, real = groups.rows(units, sizes.max(), order)
        mask, offset = real[None].astype(float), None
        effects = RandomInputs.build(groups.effects(rows, real), own.targets)
        errors, multiplier = self._errors(rows, mask), mask
        form: forms.CurveScale = forms.DenseScale(errors, mask)
        if self.low_rank:
            if self.weights is not None:
                multiplier = mask * np.sqrt(self.weights[rows])
                offset = (mask * np.log(self.weights[rows])).sum(axis=1) / 2
            form = forms.LowRankScale(own.scale.at[0], multiplier, sizes[None].astype(float))
        elif self.hierarchy is not None:
            form = self._operators(self.hierarchy, rows, real)
        curves = Curves(self.curve.take(rows), effects, errors, mask, own.scale.reads_group_mean)
        return CurveBlock(
            y[rows][None],
            self.mean.take(rows),
            self._scale(form, curves),
            len(rows) if real.all() else sizes,
            np.where(real, rows, PADDING),
            units,
            None if (multiplier == 1).all() else multiplier,
            offset,
            curves=curves,
            form=form,
            exact=own.exact,
        )

    def _scale(self, form: forms.CurveScale, curves: Curves) -> scales.Scale | Structure:
        """Return the exact Σ if there is one, or else a placeholder that needs as much memory."""
        formula, effects = self.curves.formula, curves.effects
        if formula is None or not self.curves.exact:
            return form.around(effects, effects.columns, curves.real)
        rules = (formula.rule.slope(j) for j in self.curves.targets)
        slopes = tuple(replace(curves.curve, rule=rule) for rule in rules)
        if isinstance(form, forms.LowRankScale):
            return forms.MovingLowRank(form, effects, slopes)
        assert isinstance(form, forms.DenseScale)
        return forms.MovingDense(form, effects, slopes)


class CurveEffects(Effects):
    """Predicted random parameters. Their design is the slope of each group's own curve."""

    def __init__(self, curves: GroupCurves, table: Table, problem: Problem, theta: Array) -> None:
        self._curves, self._theta = curves, theta
        stacks = []
        for block in problem.blocks:
            assert isinstance(block, CurveBlock)
            effects = block.curves.effects
            with np.errstate(all="ignore"):
                shares = effects.columns * modes(block.curves, block.y, theta)[:, :, None]
            stacks.append(effects.by_effect(shares)[0])
        #: (effects, N): the predicted effects of the groups of each fitted row.
        self._fitted_effects = problem.to_long(stacks)
        super().__init__(curves.grouping, table, approximated(problem), theta)

    def _new_effects(self, table: Table) -> Array:
        """Return the (effects, N) values for new rows; 0 in a group that was not fitted."""
        rows = np.concatenate(
            [
                [matching_rows(self.table, table, term.factors)] * len(term.design.names)
                for term in self.grouping.terms
            ]
        )
        return np.where(rows < 0, 0.0, np.take_along_axis(self._fitted_effects, rows, axis=1))

    def _fitted_designs(self) -> list[Array]:
        return self._curves.at(self.table, self._theta, self._fitted_effects)[1]

    def _new_designs(self, table: Table) -> list[Array]:
        return self._curves.at(table, self._theta, self._new_effects(table))[1]

    def conditional(self, table: Table) -> Conditional:
        """Move new rows from the population's curve to that of their group."""
        curves, theta, b = self._curves, self._theta, self._new_effects(table)
        linear = super().conditional(table)
        own, population = curves.at(table, theta, b)[0], curves.at(table, theta)[0]
        slope = linear.slope.copy()
        slope[positions(own.slope.at)] += (own.slope.values - population.slope.values)[0, :, 0]
        left = curves.random_scales(table, theta, b) - linear.explained
        shift = np.broadcast_to((own.value - population.value)[0, 0], len(table))
        return Conditional(shift, slope, curves.random_scales(table, theta) - left, linear.units)
