"""Smooths as random effects.

The penalised part of each curve is a random term with one variance and a single level, which
holds every row. So the likelihood chooses the smoothness, and the engine needs nothing new.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._families import Normal
from ..._formula.data.table import Table
from ..._formula.linear.cubic_spline import penalised_splines
from ..._formula.linear.design import Design
from ..._formula.linear.smooth_terms import SmoothFormula
from ..._formula.syntax import shown
from ..._typing import Array
from ..layout import Layout
from ..row_scale import RowScale
from . import integration
from .grouping import Grouping, Term

#: The entry of `Recipe.learnt` that holds what was found of each curve.
_CURVES = "curves"
#: The search for a smooth's variance ignores components of the spline with less than this share of
#: it, which are mostly rounding error. On 12 trial smooths, 1e-14 or 1e-7 changes the work by under
#: a tenth, and having no limit loses one maximum.
_MIN_COMPONENT_SHARE = 1e-10
_VARIANCE = "{}.variance"
_FIXED = "use a spline of fixed size: cr(x, df=4, constraints='center')."
#: The option that marks the model in which the fitted curves are held, and are no longer random.
GIVEN = "given_curves"
#: The key, in `Recipe.designs`, of the mean's design with the splines' columns.
WITH_SPLINES = "mean with splines"


@dataclass
class SplineColumns:
    """The design of one curve's random term.

    Attributes
    ----------
    whole : Design
        The design with the splines.
    at : slice
        The curve's k columns in that design.
    splines : ndarray
        (k, k - 2): each effect's values at the knots.
    """

    whole: Design
    at: slice
    splines: Array

    @property
    def names(self) -> list[str]:
        """A name for each effect."""
        return [str(k) for k in range(self.splines.shape[1])]

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it reads."""
        return self.whole.columns

    def matrix(self, table: Table) -> Array:
        """Return the design, with the shape (1, k - 2, 1, N)."""
        return (self.splines.T @ self.whole.raw(table)[self.at])[None, :, None]


@dataclass
class SmoothTerm(Term):
    """The penalised part of one curve: independent effects that share one variance."""

    design: Any
    #: The number of distinct values that the predictor has in the curve's rows.
    distinct: int = 0
    #: The multiple of the residual variance up to which its variance still changes the fit.
    reach: float = 1.0

    @property
    def knots(self) -> int:
        """The number of the curve's knots, k."""
        return len(self.design.splines)

    @property
    def n_variances(self) -> int:
        return 1

    def can_imitate(self, table: Table, variances: Array) -> bool:
        return False

    @property
    def pattern(self) -> Array:
        return np.eye(len(self.design.names))[None]

    def add_parameters(self, layout: Layout, share: float) -> None:
        self.at = (
            layout.add_variance(_VARIANCE.format(self.name), "random", share, reach=self.reach),
        )


def refuse_for_smooths(
    options: dict[str, Any], responses: int, scale: RowScale, groups: Grouping
) -> None:
    """Refuse a model in which a curve cannot be a normal random effect."""
    family, formula = options["family"], scale.formula
    if responses > 1:
        raise ValueError(f"A smooth needs a single response. Fit each by itself, or {_FIXED}")
    if formula is not None and len(formula.inputs) > len(formula.parameters):
        raise ValueError(
            "With a smooth the curve is random, so the scale cannot depend on mu or mu_group. "
            "Let it depend on the predictor, as in scale='~ x', or use LogSymmetricModel for "
            "a spread that is proportional to the median."
        )
    if family == Normal():
        return
    if fault := integration.fault_of_density(family):
        raise ValueError(
            f"A smooth needs a density without corners or zeros, and that of {family!r} {fault}. "
            f"Use StudentT, Logistic, Slash or ContaminatedNormal, or {_FIXED}"
        )
    if groups.joins_rows and options.get("tails") != "rows":
        raise ValueError(
            f"A smooth links all the groups, so {family!r} cannot describe each as a whole. Pass "
            f"tails='rows' to discount single rows, or {_FIXED}"
        )


def learn_splines(formula: SmoothFormula, table: Table) -> dict[str, Any]:
    """Find each curve's penalised splines on its own rows; return them as plain values."""
    design, found = formula.whole.raw(table), []
    for name, call, at in formula.curves():
        basis = design[at].T[design[at].any(axis=0)]
        knots = formula.knots(call)
        # The spline whose values at the knots are the knots themselves is x.
        if (count := len(np.unique(basis @ knots))) < 3:
            raise ValueError(
                f"The curve {name} has {count} distinct values of {call.x}, and a curve needs at "
                "least 3. Merge that level with another, or leave it out."
            )
        splines = penalised_splines(knots, basis)
        # The mean square of each principal component of the spline on these rows, for a variance
        # of 1. The last is the most wiggly, and is fitted only once the variance is its reciprocal.
        squares = np.linalg.svd(basis @ splines, compute_uv=False)[: count - 2] ** 2 / len(basis)
        reach = 1 / max(float(squares[-1]), _MIN_COMPONENT_SHARE)
        found.append({"name": name, "splines": splines, "distinct": count, "reach": reach})
    return {_CURVES: found}


class SmoothGrouping(Grouping):
    """A model's groups, with its curves as the outermost terms, which join all rows in one unit."""

    def __init__(self, groups: Grouping, formula: SmoothFormula) -> None:
        vars(self).update(vars(groups))
        self.formula = formula
        #: The curves' terms, which `arrange` puts first among `terms`.
        self.curves: list[SmoothTerm] = []

    @property
    def joins_rows(self) -> bool:
        return True

    @property
    def has_effects(self) -> bool:
        return True

    @property
    def outer(self) -> tuple[str, ...]:
        return ()

    @property
    def fewest_levels(self) -> int | None:
        return min(self._learnt["level counts"].values(), default=None)

    def units(self, table: Table) -> Array:
        return np.zeros(len(table), dtype=int)

    def unit_labels(self, table: Table) -> pd.Index | None:
        return None

    def learn(self, table: Table) -> dict[str, Any]:
        learnt = super().learn(table) | learn_splines(self.formula, table)
        # The summary counts independent units, which the groups no longer are.
        names = {level: ":".join(map(shown, level)) for level in self.levels}
        names |= {term.factors: term.name for term in self.terms}
        counts = {name: int(table.codes(level)[0].max()) + 1 for level, name in names.items()}
        return learnt | {"level counts": counts}

    def arrange(self, learnt: dict[str, Any]) -> None:
        self.terms = [term for term in self.terms if term.factors]
        super().arrange(learnt)
        self.curves = []
        for (name, _, at), found in zip(self.formula.curves(), learnt[_CURVES], strict=True):
            design = SplineColumns(self.formula.whole, at, found["splines"])
            self.curves.append(
                SmoothTerm(design, (), False, name, (), found["distinct"], found["reach"])
            )
        self.terms = [*self.curves, *self.terms]

    def notes(self) -> list[str]:
        note = (
            "Each smooth is a straight line plus a random effect, whose variance is the mean "
            "square by which the curve is expected to depart from that line. The slope describes "
            "only the line: see plot_fit for the curve, and compare_lr_test for a test."
        )
        return [note, *super().notes()]


def described_given_curves(description: dict[str, Any], theta: Array) -> dict[str, Any]:
    """Turn the description of a model with smooths into that of the model given its curves.

    `theta` has the coefficients of the design with the splines. Those of the splines, which are
    their values at the knots, become fixed parameters.
    """
    options, designs = description["options"], description["designs"]
    names, first = designs[WITH_SPLINES]["names"], len(designs["mean"]["names"])
    variances = [_VARIANCE.format(curve["name"]) for curve in description["learnt"][_CURVES]]
    fixed = {k: v for k, v in (options.get("fixed") or {}).items() if k not in variances}
    fixed |= dict(zip(names[first:], theta[first:].tolist(), strict=False))
    return description | {
        "options": options | {GIVEN: True, "fixed": fixed},
        "designs": designs | {"mean": designs[WITH_SPLINES]},
        "learnt": {k: v for k, v in description["learnt"].items() if k != "typical size"},
    }
