"""Regression from a formula: one response or several, alone or in groups.

The parts of the model live elsewhere: the mean in a `Design` or a `Formula`, σ² in a `RowScale`,
and the random effects and the correlation in a `Grouping`. This recipe joins them. It decides
whether the likelihood has a closed form or is an integral, and chooses the law and the blocks.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._engine.problem import Block, Problem
from ..._families import Normal
from ..._formula import syntax
from ..._formula.data.table import Source, Table
from ..._formula.expressions.expression import Expression
from ..._formula.expressions.tree import Tree
from ..._formula.linear.design import Design, evaluate_response, response_factors
from ..._formula.linear.smooth_terms import SmoothFormula
from ..._formula.scope import Scope
from ..._laws.known_errors import KnownErrorsLaw
from ..._laws.law import ResponseLaw
from ..._laws.rows import PropagationLaw, QuadratureLaw
from ..._laws.units import LinearisedLaw, UnitLaw
from ..._structures import scales
from ..._structures.jet import Jet
from ..._structures.row_functions import Linear, RowFunction
from ..._typing import Array, Dimension, Index
from ..groups import independent_rows, integration
from ..groups.effects import Effects
from ..groups.group_blocks import GroupBlocks
from ..groups.group_curves import CurveEffects, GroupCurves
from ..groups.grouping import Grouping
from ..groups.integrated_effects import IntegratedEffects, PropagatedEffects
from ..groups.propagated_rows import PropagatedBlocks
from ..groups.random_parameters import read_random
from ..groups.smooths import GIVEN, WITH_SPLINES, SmoothGrouping, refuse_for_smooths
from ..groups.strata import nuggets
from ..known import normal_errors
from ..layout import Layout
from ..nonlinear_parameters import Formula, Named, evaluate_left, warn_of_unused_gaps
from ..recipe import (
    Recipe,
    check_memory,
    matrix_diagonal,
    pieces_of,
    response_blocks,
    with_held_starts,
)
from ..row_scale import RowScale


class Regression(Recipe):
    """The recipe behind `EllipticalModel.from_formula` and the array constructor."""

    kind = "regression"
    #: Whether the left side is Surv(...).
    censored = False
    #: The groups' own curves, where the model depends on their predicted effects.
    curves: GroupCurves | None = None
    smooths: SmoothFormula | None = None

    # Reading the options.

    def __init__(self, options: dict[str, Any], scope: Scope) -> None:
        super().__init__(options, scope)
        left, right = syntax.sides(options["formula"])
        scale = options["scale"]
        expression = scale if isinstance(scale, str) and "~" not in scale else ""
        start = with_held_starts(options, f"{right} + {expression}", scope.source.names)
        self.named = Named(start, options["param_formulas"], scope, [right])
        self.formula: Formula | None = None
        bars: list[syntax.RandomTerm] = []
        if self.named.is_expression(right):
            self.formula = Formula(right, self.named, scope, scale=False, log=self.logged)
        else:
            right, bars = syntax.split_random(right)
            self._read_mean(right, scope)
        response_columns = self._read_responses(left, scope)
        self.scale = RowScale(options, self.named, scope, self._unit_sizes)
        if self.scale.known_column is not None:
            self.known_as = self.scale.known_as
        self.designs |= {f"parameter {k}": v for k, v in self.named.designs.items()}
        if self.scale.design is not None:
            self.designs["scale"] = self.scale.design
        required = self.mean_columns() + self.scale.columns + self.scale.given_columns
        self._group(bars, scope)
        self.integrated = self._needs_integral()
        grouping = self.grouping
        required += grouping.factors + grouping.design_columns + grouping.correlation_columns
        if len(self.responses) > 1:
            self._refuse_for_several()
            self.optional = [name for name in response_columns if name not in required]
        else:
            required += response_columns
        self.required = list(dict.fromkeys(required))
        self._mean_at: list[Index] = []
        alone = len(self.responses) == 1 and not grouping.joins_rows
        self.ordinary = alone and self.scale.constant and not self.scale.given_columns
        self.ordinary &= not options.get("fixed")

    def _read_mean(self, terms: str, scope: Scope) -> None:
        """Set the design of a linear mean, and `smooths` if it has any."""
        smooths = SmoothFormula.parse(terms, scope)
        if smooths is None:
            design = Design(terms, scope, "the formula")
        elif self.options.get(GIVEN):
            design = smooths.whole
        else:
            self.smooths, design = smooths, smooths.linear
            self.designs[WITH_SPLINES] = smooths.whole
        self.mean_design = self.designs["mean"] = design

    def _group(self, bars: list[syntax.RandomTerm], scope: Scope) -> None:
        """Set `grouping`, and `curves` if each group needs its own."""
        options, random = self.options, self.options.get("random")
        if random is not None:
            bars = read_random(random, None if self.formula is None else self.formula.parameters)
        self.grouping = Grouping.parse(options, bars, scope)
        if self.smooths is not None:
            refuse_for_smooths(options, len(self.responses), self.scale, self.grouping)
            self.grouping = SmoothGrouping(self.grouping, self.smooths)
        for k, term in enumerate(self.grouping.terms):
            if isinstance(term.design, Design):
                self.designs[f"random {k}"] = term.design
        if random is None and not self.scale.reads_group_mean:
            return
        if not self.grouping.has_effects:
            raise ValueError(
                "mu_group is the fitted value of a row's own group, and this model has no "
                "random effects. Write mu, the location of the row."
            )
        formula = None if random is None else self.formula
        self.curves = GroupCurves(self._mean, formula, self.scale, self.grouping)
        self.scale.population = self._mean

    def _needs_integral(self) -> bool:
        """Tell whether a normal part must be integrated out, and refuse what does not allow it."""
        if self._has_normal_errors:
            normal_errors.refuse_options(self.options, self.family)
            return True
        if not self.grouping.joins_rows:
            return False
        curved = self.curves is not None and not self.curves.exact
        # With a smooth, the family always describes single rows.
        options = self.options if self.smooths is None else self.options | {"tails": "rows"}
        return integration.is_needed(options, self.family, self.censored, curved, self.grouping)

    @property
    def _has_normal_errors(self) -> bool:
        """Whether the known errors are normal, while the rest follows another family."""
        return self.known_as is not None and self.known_as.separate

    @property
    def propagated(self) -> bool:
        """Whether the likelihood comes from expectation propagation; known once data are read."""
        if self._has_normal_errors:
            return True
        return self.integrated and integration.propagates(self.options, self.grouping)

    @property
    def law(self) -> ResponseLaw:
        if self._has_normal_errors:
            return KnownErrorsLaw(self.family, self.censored, not self.grouping.joins_rows)
        if self.integrated:
            return (PropagationLaw if self.propagated else QuadratureLaw)(
                self.family, self.censored
            )
        if self.curves is not None and not self.curves.exact:
            return LinearisedLaw(self.family)
        return UnitLaw(self.family, self.censored)

    def _read_responses(self, left: str, scope: Scope) -> list[str]:
        """Set `responses` from the left side of the formula; return the columns that it reads."""
        if self.formula is not None:
            self._left = Expression(left, tuple(scope.source.names))
            self.responses = [syntax.unquote(left)]
            return list(self._left.names)
        self._factors = response_factors(left, scope)
        self.responses = [syntax.unquote(factor.label) for factor in self._factors]
        return [name for factor in self._factors for name in factor.columns]

    def _refuse_for_several(self) -> None:
        if self.grouping.joins_rows or not self.scale.constant:
            raise ValueError(
                "Several responses share one unstructured Σ, which combines with "
                "weights only. For a scale model, known_var, random effects or a "
                "correlation, stack the responses in one column and use groups= with "
                "correlation=Unstructured(...), or use from_expressions."
            )

    @property
    def rowwise(self) -> bool:
        linked = self.grouping.joins_rows or self.scale.has_covariances
        return not (linked or self.designs or self.integrated)

    # Learning from the data.

    def read(self, source: Source, missing: str, subset: Any) -> Table:
        self.grouping.number_rows(source)
        table = super().read(source, missing, subset)
        if table.dropped:
            left = [self._left] if self.formula is not None and not self.censored else []
            for expression in left + [formula.expression for formula in self.named.formulas]:
                warn_of_unused_gaps(expression, source, subset)
        return table

    def learn(self, table: Table) -> None:
        self.observed(table)  # a fault in the response is the first to report
        if self.smooths is not None:
            self.smooths.learn(table)
        for key, design in self.designs.items():
            if not key.startswith("random") and not (self.smooths and key.startswith("mean")):
                design.learn(table)
        if self.grouping.joins_rows:
            self.learnt = self._learn_groups(table)
        if self.scale.has_covariances:
            variances = self.scale.known(table)
            assert variances is not None
            self.scale.covariances(table).check(variances, self.grouping.units(table))
        self.learnt |= self.named.learn(table, self.options["bounds"])

    def _learn_groups(self, table: Table) -> dict[str, Any]:
        grouping = self.grouping
        learnt = grouping.learn(table)
        grouping.arrange(learnt)
        if self.integrated:
            integration.check(self.options, self.censored, self.group_curves)
        elif learnt.get("connected sets") == 1 and self.family != Normal():
            raise ValueError(
                f"The random effects of {grouping.crossing} are crossed, which links all rows "
                "into a single independent unit. Heavy tails work by giving less weight to some "
                f"units than to others, so with one unit {self.family!r} would protect against "
                "nothing. Pass tails='rows' to discount single rows. If labels only repeat from "
                "group to group, nest them: (1 | a/b)."
            )
        if self.known_as is None:
            return learnt
        learnt["typical size"] = int(np.median(np.bincount(grouping.units(table))))
        # As in metafor's rma.mv, the random terms may leave nothing for σ² to describe.
        plain = self.options["scale"] is None and grouping.correlation is None
        if plain and "sigma2" not in (self.options.get("fixed") or {}):
            weights = self.scale.weights(table)
            variances = np.ones(len(table)) if weights is None else 1 / weights
            for term in grouping.terms:
                if term.can_imitate(table, variances):
                    if self._has_normal_errors:
                        normal_errors.refuse_effect_of_each_row(term.name)
                    learnt["in place of sigma2"] = term.name
        return learnt

    def _unit_sizes(self, table: Table) -> Dimension:
        """Return the size of each fitted row's unit; for new rows, that of a typical unit."""
        if self.integrated:  # the family describes single rows
            return 1
        if not self.grouping.joins_rows or not set(self.required) <= set(table.columns):
            return self.learnt.get("typical size", 1)
        units = self.grouping.units(table)
        return np.bincount(units)[units]

    # What reports may say of the model.

    @property
    def has_one_variance(self) -> bool:
        """Whether nothing is censored, and the only variance is one σ² over any weights."""
        others = self.grouping.has_effects or self.known_as is not None
        return self.scale.constant and not (others or self.censored)

    @property
    def has_known_variances(self) -> bool:
        formula = self.scale.formula
        return self.known_as is not None or (formula is not None and not formula.inputs)

    def known_covariance(self, table: Table) -> sparse.csr_array | None:
        if self.known_as is not None or not self.has_known_variances:
            return self.scale.known_matrix(table)
        scales = self.scale.function(table).jet(np.zeros((1, 0)), 0).value[0, 0]
        return sparse.csr_array(sparse.diags(np.broadcast_to(scales, len(table))))

    def likely_cause(self, theta: Array) -> str | None:
        trouble = None if self.curves is None or self.integrated else self.curves.trouble()
        return self.grouping.trouble(theta) or trouble

    def takes_tails_by_row(self) -> bool:
        try:
            integration.refuse_options(self.options, censored=False)
            integration.check(self.options, False, self.group_curves)
        except ValueError:
            return False
        return self.grouping.has_effects or self.grouping.correlation is not None

    def summary_facts(self) -> dict[str, str]:
        tails = self.law.tails
        return ({"Tails:": tails} if tails else {}) | self.grouping.summary_facts()

    def cautions(self) -> list[str]:
        idle = self.known_as is not None and not self.grouping.joins_rows
        return self.scale.known_as.tails_notes(grouped=False) if idle else []

    def notes(self) -> list[str]:
        notes = super().notes() + self.cautions() + self.law.notes()
        if self.known_as is not None and self.grouping.joins_rows:
            notes += self.known_as.tails_notes(grouped=True)
        if self.curves is not None and not self.integrated:
            notes += self.curves.notes()
        if self.law.tails and self.grouping.correlation is not None:
            notes.append(
                "The errors from the family have the share 'nugget' of the scale. The rest of it "
                "is the variance of a normal process, which has the correlation."
            )
        notes += self.grouping.notes()
        if "in place of sigma2" in self.learnt:
            notes.append(
                f"The random effects of {self.learnt['in place of sigma2']} already give each row "
                "a variance of its own beyond the known one, so sigma2 is held at 0 and is not "
                "counted in AIC or BIC."
            )
        return notes

    # The parameters, and the equations on any rows.

    def _add_parameters(self, layout: Layout) -> None:
        self.named.begin(self.learnt)
        several = len(self.responses) > 1
        if self.mean_design is not None:
            prefixes = [f"{name}." for name in self.responses] if several else [""]
            self._mean_at = [layout.add_design(self.mean_design, p, "mean") for p in prefixes]
            layout.linear = list(range(len(layout.names)))
        elif self.formula is not None:
            linear = self.named.linear([self.formula])
            for name in self.formula.parameters:
                self.named.add(layout, name, "mean", "linear" if name in linear else "nonlinear")
        self.grouping.add_effects(layout, self.learnt)
        if several:
            order = range(len(self.responses))
            self._sigma = layout.add_matrix("", self.responses, "scale", order, semidefinite=False)
        else:
            self.scale.add_parameters(layout, "random" in layout.blocks)
        self.grouping.add_correlation(layout)
        layout.add_shape(self.family)
        if self.known_as is not None:
            self.known_as.bound_shape(layout)
        self.named.finish(layout)
        layout.set_bounds(self.options["bounds"])
        if "in place of sigma2" in self.learnt:
            layout.set_fixed({"sigma2": 0.0})

    def untransformed(self, table: Table) -> Array:
        """Return the left side of the formula."""
        if self.formula is None:
            return np.array([evaluate_response(factor, table) for factor in self._factors])
        return np.array([evaluate_left(self._left, table)])

    def observed(self, table: Table) -> Array:
        return self.untransformed(table)

    def mean_columns(self) -> list[str]:
        own = self.mean_design if self.formula is None else self.formula
        assert own is not None
        return own.columns + [c for d in self.named.designs.values() for c in d.columns]

    def scale_columns(self, available: Sequence[Any]) -> list[str]:
        columns = self.scale.columns + [c for c in self.scale.given_columns if c in available]
        # Each stratum divides the scale between the family and the normal process in its own way.
        by = getattr(self.grouping.correlation, "by", None)
        return [*columns, by] if by is not None and self.law.depends_on_shares else columns

    def means(self, table: Table) -> list[RowFunction]:
        if self.formula is not None:
            return [self.formula.function(table)]
        assert self.mean_design is not None
        design = self.mean_design.matrix(table)
        return [Linear(at, design) for at in self._mean_at]

    def _mean(self, table: Table) -> RowFunction:
        return self.means(table)[0]

    def random_scales(self, table: Table, theta: Array) -> Array:
        if self.curves is None or self.curves.formula is None:
            return self.grouping.row_scales(table, theta)
        return self.curves.random_scales(table, theta)

    def effects(self, table: Table, problem: Problem, theta: Array) -> Effects:
        if not self.grouping.has_effects:
            return super().effects(table, problem, theta)
        if self.propagated:
            return PropagatedEffects(self.group_curves, table, problem, theta)
        if self.integrated:
            return IntegratedEffects(self.group_curves, table, problem, theta)
        if self.curves is None or self.curves.formula is None:
            return Effects(self.grouping, table, problem, theta)
        return CurveEffects(self.curves, table, problem, theta)

    def row_scales(self, table: Table, theta: Array) -> Array:
        if len(self.responses) > 1:
            sigma = scales.unstructured(self._sigma, len(self.responses))
            weights = self.scale.weights(table)
            return matrix_diagonal(sigma, theta, len(table)) / (1 if weights is None else weights)
        return self.group_row_scales(table, theta, np.zeros(1))

    def group_row_scales(self, table: Table, theta: Array, shift: Array) -> Array:
        mean = self._mean(table).jet(theta, 0)
        if self.scale.reads_group_mean:
            mean = Jet.constant(mean.value + shift)
        values = self.scale.function(table).jet(theta, 0, mean).value[0]
        return np.broadcast_to(values, (1, len(table)))

    def normal_scales(self, table: Table, theta: Array) -> Array:
        if self._has_normal_errors and (known := self.scale.known(table)) is not None:
            return known
        if not self.propagated or self.grouping.correlation is None:
            return super().normal_scales(table, theta)
        whole = self.scale.unknown_part(table).jet(theta, 0, self._mean(table).jet(theta, 0))
        own = nuggets(self.grouping.correlation, self.grouping.strata, table, theta)
        return whole.value[0, 0] * (1 - own)

    @property
    def group_curves(self) -> GroupCurves:
        """The groups' own curves, also where their effects are only added to the mean."""
        return self.curves or GroupCurves(self._mean, None, self.scale, self.grouping)

    # The blocks.

    def _blocks(self, table: Table, values: Array) -> Iterator[Block]:
        if self.integrated:
            return self._integrated_blocks(table, values, self._censoring_limits(table))
        return self._closed_form_blocks(table, values)

    def _censoring_limits(self, table: Table) -> Array | None:
        """Return the (2, N) limits of the responses, if they can be censored."""
        return None

    def _closed_form_blocks(self, table: Table, values: Array) -> Iterator[Block]:
        """Return the blocks of a model whose likelihood needs no integral."""
        return self._elliptical_blocks(table, values)

    def _integrated_blocks(
        self, table: Table, values: Array, limits: Array | None
    ) -> Iterator[Block]:
        """Return blocks that are integrals; `limits` are (2, N) if rows can be censored."""
        if self.propagated:
            plain = GroupBlocks(self.layout, self.scale, self.grouping, table)
            build = normal_errors.KnownErrorsBlocks if self._has_normal_errors else PropagatedBlocks
            return build(plain, self.curves).of(values[0], self._mean(table), limits, self.logged)
        normal = self._elliptical_blocks(table, values)
        return independent_rows.blocks(normal, self.group_curves, table, limits, self.logged)

    def _elliptical_blocks(self, table: Table, values: Array) -> Iterator[Block]:
        if len(values) == 1 and not self.grouping.joins_rows:
            return self._single_rows(table, values[0])
        if self.curves is not None:
            return self.curves.blocks(self.layout, table, values[0])
        means = self.means(table)
        if len(values) > 1:
            check_memory(np.full(len(table), len(values)), len(self._sigma), "Use fewer responses.")
            return response_blocks(
                values,
                means,
                lambda kept, rows: scales.unstructured(self._sigma, len(values), kept),
                self.scale.weights(table),
            )
        return GroupBlocks(self.layout, self.scale, self.grouping, table).of(values[0], means[0])

    def _row_structures(self, table: Table) -> tuple[RowFunction, scales.Matrix]:
        """Return μ and Σ where every row is a unit."""
        return self.means(table)[0], scales.Diagonal(self.scale.function(table))

    def row_structures(self, table: Table) -> tuple[RowFunction, scales.Matrix] | None:
        return self._row_structures(table) if len(self.responses) == 1 else None

    @property
    def written_mean(self) -> tuple[Tree, Tree] | None:
        formula = self.formula
        return None if formula is None else (formula.expression.tree, formula.rule.tree)

    def batch_block(self, table: Table, y: Array, rows: Array) -> Block:
        """Return a batch of a `rowwise` model, with one member for each of the (B, n) `rows`."""
        (mean, scale), units = self._row_structures(table), np.arange(rows.shape[1])
        return Block(y[rows][:, None], mean.spread(rows), scale.spread(rows), 1, units[None], units)

    def _single_rows(self, table: Table, y: Array) -> Iterator[Block]:
        mean, scale = self._row_structures(table)
        for units in pieces_of(np.arange(len(y)), 1):
            rows = units[None]
            own = (mean, scale) if len(units) == len(y) else (mean.take(rows), scale.take(rows))
            yield Block(y[rows][None], *own, 1, rows, units)
