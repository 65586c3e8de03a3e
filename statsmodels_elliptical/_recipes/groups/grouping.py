"""Rows in groups: random effects, correlation, and how the groups are stacked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._errors import INPUT_ROUNDING, suggestion
from ..._formula import syntax
from ..._formula.data.table import Source, Table
from ..._formula.linear.design import Design
from ..._formula.scope import Scope
from ..._structures.correlation import Correlation
from ..._structures.scales import symmetric_basis
from ..._typing import Array, Index
from ..layout import EFFECTS_SHARE, Layout
from .random_parameters import VaryingParameters, parameter_names
from .strata import Stratum, add_strata, learn_strata
from .times import ORDER, number_categories

#: The most effects in one term. Their covariance matrix then has 1,830 parameters.
_MOST_EFFECTS = 60


@dataclass
class Term:
    """One random term: a design's coefficients, or parameters, that vary by `factors`."""

    design: Design | VaryingParameters
    factors: tuple[str, ...]
    correlated: bool
    name: str
    at: Index = ()

    @property
    def pattern(self) -> Array:
        """The derivative of the working D in each parameter."""
        size = len(self.design.names)
        if self.correlated:
            return symmetric_basis(size)
        return np.eye(size)[:, None] * np.eye(size)[:, :, None]

    @property
    def n_variances(self) -> int:
        """The number of variances among its parameters."""
        return len(self.design.names)

    def can_imitate(self, table: Table, variances: Array) -> bool:
        """Tell whether some D makes ZDZ' diagonal, with these (N,) variances."""
        codes, size = table.codes(self.factors)[0], len(self.design.names)
        if isinstance(self.design, VaryingParameters) or np.bincount(codes).max() > size:
            return False
        order = np.argsort(codes, kind="stable")
        Z, codes = self.design.matrix(table)[0, :, 0][:, order], codes[order]
        # An equation in the entries of D for each pair of rows of a group.
        pairs = [(np.flatnonzero(codes[k:] == codes[: len(codes) - k]), k) for k in range(size)]
        left, right = np.hstack([[rows, rows + k] for rows, k in pairs])
        slopes = ((self.pattern @ Z[:, right]) * Z[:, left]).sum(axis=1).T
        goal = variances[order][left] * (left == right)
        return np.allclose(
            slopes @ np.linalg.lstsq(slopes, goal, None)[0], goal, 0, INPUT_ROUNDING * goal.max()
        )

    def add_parameters(self, layout: Layout, share: float) -> None:
        """Add the entries of D, whose variances start at a share of the residual variance."""
        labels, prefix, self.at = self.design.names, f"{self.name}.", ()
        singles = [slice(k, k + 1) for k in range(len(labels))]
        for own in [slice(None)] if self.correlated else singles:
            responses = [0] * len(labels[own])
            if isinstance(self.design, VaryingParameters):
                # The residual variance says nothing of the units of these effects, so D starts
                # at 0, where the fit is the pooled one.
                self.at += layout.add_matrix(prefix, labels[own], "random", responses, 0.0)
                continue
            whole = self.design.basis
            basis = whole._replace(matrix=whole.matrix[own, own], inverse=whole.inverse[own, own])
            self.at += layout.add_matrix(prefix, labels[own], "random", responses, share, basis)

    def matrix(self, theta: Array) -> Array:
        """Return the working D at one (1, p) θ."""
        return np.tensordot(theta[0, list(self.at)], self.pattern, 1)


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether each level of one factor occurs with a single level of another."""
    owners = np.empty(inner.max() + 1, dtype=int)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def _connected_sets(codes: list[Array]) -> Array:
    """Return each row's connected set, where two rows are linked if they share any level."""
    ends = np.cumsum([each.max() + 1 for each in codes])
    others = np.concatenate([each + end for each, end in zip(codes[1:], ends, strict=False)])
    links = (np.ones(len(others)), (np.tile(codes[0], len(codes) - 1), others))
    graph = sparse.csr_array(links, shape=(ends[-1], ends[-1]))
    return connected_components(graph, directed=False)[1][codes[0]].astype(int)


class Grouping:
    """The random terms and the correlation structure of a model.

    The independent units are the levels of the outermost factor or, where the factors are
    crossed, the sets of rows that they connect. A correlation acts within the levels of
    the innermost factor. ``Grouping()`` has neither, and each of its rows is a unit.

    Parameters
    ----------
    terms : sequence of Term
    levels : sequence of tuple
        The columns of every grouping, whether or not it has a term.
    correlation : Correlation, optional
    named : tuple of str
        The columns that ``groups=`` gave.
    """

    def __init__(
        self,
        terms: Sequence[Term] = (),
        levels: Sequence[tuple[str, ...]] = (),
        correlation: Correlation | None = None,
        named: tuple[str, ...] = (),
    ) -> None:
        self.terms, self.correlation, self._named_groups = list(terms), correlation, named
        #: Every grouping; after `arrange`, from the outermost to the innermost.
        self.levels = list(dict.fromkeys(levels))
        #: The columns of times or coordinates.
        self.time_columns: list[str] = []
        if correlation is not None and correlation.ordered:
            self.time_columns = correlation.columns or [ORDER]
        #: The correlation of each level of its `by`, once its parameters have been added.
        self.strata: list[Stratum] = []
        self._learnt: dict[str, Any] = {}

    @classmethod
    def parse(cls, options: dict[str, Any], bars: list[syntax.RandomTerm], scope: Scope) -> Self:
        """Read the options of a regression and the random terms of its formula."""
        correlation = options["correlation"]
        groups, re_formula = options["groups"], options["re_formula"]
        varying = options.get("random") is not None
        if bars and (re_formula is not None or (groups and correlation is None)):
            raise ValueError(
                f"Give random effects either {'with random=' if varying else 'in the formula'} or "
                "with groups= and re_formula=, not both."
            )
        if re_formula is not None and not groups:
            raise ValueError("re_formula needs groups=, which says whose effects they are.")
        levels = [tuple(groups[: k + 1]) for k in range(len(groups))]
        if re_formula is not None or (not bars and correlation is None):
            text = syntax.right_side("re_formula", re_formula or "1")
            bars = [syntax.RandomTerm(text, factors, True) for factors in levels]
        terms = []
        for bar in bars:
            factors = tuple(cls._column(name, scope) for name in bar.factors)
            name = ":".join(options["group_names"].get(factor, factor) for factor in factors)
            if varying:
                terms.append(
                    Term(VaryingParameters(parameter_names(bar)), factors, bar.correlated, name)
                )
            elif (design := Design(bar.terms, scope, f"the random effects of {name}")).terms:
                terms.append(Term(design, factors, bar.correlated, name))
            levels.append(factors)
        return cls(terms, levels, correlation, tuple(groups))

    @staticmethod
    def _column(name: str, scope: Scope) -> str:
        column = scope.column(name)
        if column is None:
            raise ValueError(
                f"The data have no column {name!r} to group by. "
                f"{suggestion(name, scope.source.names)}"
            )
        return column

    @property
    def joins_rows(self) -> bool:
        """Whether a unit may hold several rows."""
        return bool(self.levels) or self.correlation is not None

    @property
    def has_effects(self) -> bool:
        """Whether some coefficients vary by group."""
        return bool(self.terms)

    @property
    def crossed(self) -> bool:
        """Whether no grouping holds all the others; known after `arrange`."""
        return "connected sets" in self._learnt

    @property
    def fewest_levels(self) -> int | None:
        """The fewest levels that any random term has, if the terms are crossed."""
        return min(self._learnt["level counts"].values()) if self.crossed else None

    @property
    def factors(self) -> list[str]:
        """The columns that define the groups."""
        return list(dict.fromkeys(name for level in self.levels for name in level))

    @property
    def design_columns(self) -> list[str]:
        """The columns that the random terms' designs read."""
        return [name for term in self.terms for name in term.design.columns]

    @property
    def correlation_columns(self) -> list[str]:
        """The columns that the correlation reads."""
        by = None if self.correlation is None else self.correlation.by
        return self.time_columns + ([] if by is None else [by])

    def number_rows(self, source: Source) -> None:
        """Add the order of the rows, or of visits, as their time, before any row is dropped."""
        if self.correlation is not None:
            number_categories(self.correlation, source)
        if self.time_columns == [ORDER]:
            groups = np.zeros(len(source.frame), dtype=int)
            for name in self.factors:
                codes = source[name].factorize()[0] + 1  # 0 where the label is missing
                groups = np.unique(groups * (len(codes) + 1) + codes, return_inverse=True)[1]
            order = np.argsort(groups, kind="stable")
            steps = np.argsort(order) - np.searchsorted(groups[order], groups)
            source.extras[ORDER] = pd.Series(steps + 1, source.frame.index)

    def level_codes(self, table: Table, level: int) -> Array:
        """Return each row's group at one level: 0 is the outermost, -1 the innermost."""
        if not self.levels:
            return np.zeros(len(table), dtype=int)
        return table.codes(self.levels[level])[0]

    @property
    def outer(self) -> tuple[str, ...] | None:
        """The factors whose levels are the independent units, if there are such."""
        return self.levels[0] if self.levels and not self.crossed else None

    def units(self, table: Table) -> Array:
        """Return the number of each row's independent unit."""
        if not self.joins_rows:
            return np.arange(len(table))
        if not self.crossed:
            return self.level_codes(table, 0)
        return _connected_sets([table.codes(level)[0] for level in self.levels])

    def unit_labels(self, table: Table) -> pd.Index | None:
        """Return the names of the independent units; None for one series or crossed factors."""
        return None if self.outer is None else table.codes(self.outer)[1]

    def learn(self, table: Table) -> dict[str, Any]:
        """Find how the factors nest and what the times allow; return it as plain values."""
        codes = [table.codes(level)[0] for level in self.levels]
        order = sorted(range(len(codes)), key=lambda k: codes[k].max())
        for term in self.terms:
            if codes[self.levels.index(term.factors)].max() == 0:
                raise ValueError(f"Random effects need several groups, and {term.name} has one.")
            if isinstance(term.design, Design):
                term.design.learn(table, rotate=term.correlated)
            if len(term.design.names) > _MOST_EFFECTS:
                raise ValueError(
                    f"A random term of {term.name} has {len(term.design.names):,} effects, and the "
                    f"limit is {_MOST_EFFECTS}. To give each level of a factor f an effect with "
                    f"one variance for all, write (1 | {term.name}:f)."
                )
        learnt: dict[str, Any] = {}
        if not all(is_nested(codes[k], codes[order[0]]) for k in order[1:]):
            learnt["connected sets"] = int(_connected_sets(codes).max()) + 1
            if self.correlation is not None:
                order.sort(key=self._correlated_level().__eq__)
        counts = {t.name: int(codes[self.levels.index(t.factors)].max()) + 1 for t in self.terms}
        learnt["level counts"] = counts if len(self.levels) > 1 else {}
        learnt["nesting"] = [self.levels[k] for k in order]
        if self.correlation is not None:
            within = codes[order[-1]] if order else np.zeros(len(table), dtype=int)
            learnt |= learn_strata(self.correlation, table, within, self.factors)
        return learnt

    def _correlated_level(self) -> int:
        """Return the grouping within which a correlation acts, where none is innermost."""
        if not self._named_groups or self.time_columns == [ORDER]:
            raise ValueError(
                "The random effects are crossed, so it is not clear within which groups and in "
                "what order the correlation acts. Name those groups with groups=, and give the "
                "correlation its time."
            )
        return self.levels.index(self._named_groups)

    def arrange(self, learnt: dict[str, Any]) -> None:
        """Put the groupings and the terms in the order that was learnt, outermost first."""
        self.levels = [tuple(level) for level in learnt.get("nesting", ())]
        self._learnt = learnt
        self.terms.sort(key=lambda term: self.levels.index(term.factors))

    def add_effects(self, layout: Layout, learnt: dict[str, Any]) -> None:
        """Add the random effects' parameters, outermost first."""
        self.arrange(learnt)
        share = EFFECTS_SHARE / max(sum(term.n_variances for term in self.terms), 1)
        for term in self.terms:
            term.add_parameters(layout, share)

    def add_correlation(self, layout: Layout) -> None:
        """Add the correlation's parameters."""
        if self.correlation is not None:
            self.strata = add_strata(self.correlation, self._learnt, layout)

    @property
    def rho(self) -> Index:
        """The positions of the correlation's parameters."""
        return sum((stratum.at for stratum in self.strata), ())

    @property
    def crossing(self) -> str:
        """The names of the groupings, for a sentence about crossed effects."""
        names = list(dict.fromkeys(":".join(level) for level in self.levels))
        return f"{', '.join(names[:-1])} and {names[-1]}"

    def matrices(self, params: Array) -> list[tuple[str, list[str], Array, bool]]:
        """Return each random term's grouping, effects, reported D and whether it is full."""
        return [(t.name, t.design.names, t.matrix(params[None]), t.correlated) for t in self.terms]

    def summary_facts(self) -> dict[str, str]:
        """Return what the head of a summary should say of the groups, by label."""
        facts = {} if self.correlation is None else {"Correlation:": repr(self.correlation)}
        counts = self._learnt.get("level counts", {})
        return facts | {f"Levels of {name}:": str(count) for name, count in counts.items()}

    def notes(self) -> list[str]:
        """Return what the foot of a summary should say of the groups."""
        if not self.crossed:
            return []
        count = self._learnt["connected sets"]
        sets = f"the rows into {count} independent units" if count > 1 else "all rows together"
        return [f"The random effects of {self.crossing} are crossed, and they link {sets}."]

    def trouble(self, theta: Array) -> str | None:
        """Say why a fit failed at this (1, p) θ, if the correlation tells."""
        for stratum in self.strata if np.isfinite(theta).all() else ():
            if found := stratum.correlation.trouble(theta[0, list(stratum.at)], stratum.survey):
                return stratum.remark(found)
        return None

    def doubt(self, theta: Array) -> str | None:
        """Say why a fit that converged at this (1, p) θ cannot be reported, if it cannot."""
        for stratum in self.strata:
            if found := stratum.correlation.doubt(theta[0, list(stratum.at)], stratum.survey):
                return stratum.remark(found)
        return None

    def row_scales(self, table: Table, theta: Array, designs: list[Array] | None = None) -> Array:
        """Return z'Dz for each row, where z is from each term's design or from (k, N) `designs`."""
        total = np.zeros(len(table))
        designs = designs or [term.design.matrix(table)[0, :, 0] for term in self.terms]
        for term, Z in zip(self.terms, designs, strict=True):
            total += (Z * (term.matrix(theta) @ Z)).sum(axis=0)
        return total
