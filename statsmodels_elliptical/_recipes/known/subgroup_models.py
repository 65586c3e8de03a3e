"""The model by which one subgroup of a meta-analysis is pooled on its own.

A subgroup may lack the structure of the whole. If it has one row for each study, the variances
between and within studies are one variance. If it lies within one study, nothing varies between
studies. Its model then keeps what its rows can tell apart, and `sigma2` stands for the rest.
"""

from typing import Any

import numpy as np

from ..._formula import syntax
from ..._formula.data.table import Table
from ..groups.grouping import Grouping, Term
from ..recipe import Recipe


def _written(term: Term) -> str:
    """Return a random term as a formula has it."""
    factors = ":".join(map(syntax.quoted, term.factors))
    effects = getattr(term.design, "text", "1")
    return f"({effects} {'|' if term.correlated else '||'} {factors})"


def _count(table: Table, factors: tuple[str, ...]) -> int:
    return int(table.codes(factors)[0].max()) + 1


def _distinct_terms(grouping: Grouping, table: Table) -> list[Term]:
    """Return the terms that have several groups, without those that repeat another's grouping."""
    kept: list[tuple[str, ...]] = []
    for level in grouping.levels:
        count = _count(table, level)
        repeats = any(count == _count(table, k) == _count(table, k + level) for k in kept)
        if count > 1 and not repeats:
            kept.append(level)
    return [term for term in grouping.terms if term.factors in kept]


def subgroup_recipe(recipe: Recipe, table: Table) -> Recipe:
    """Return the recipe, ready to learn from a subgroup's rows, without what they cannot show."""
    grouping, options = recipe.grouping, recipe.options
    terms = _distinct_terms(grouping, table)
    single_rows = np.bincount(grouping.level_codes(table, -1)).max() == 1
    correlation = None if single_rows else grouping.correlation
    intact = len(terms) == len(grouping.terms) and correlation is grouping.correlation
    if intact or recipe.mean_design is None:
        return recipe.fresh()

    terms = [term for term in terms if _count(table, term.factors) < len(table)]
    left, right = syntax.sides(options["formula"])
    right = " + ".join([syntax.split_random(right)[0], *map(_written, terms)])
    changes: dict[str, Any] = {"formula": f"{left} ~ {right}", "correlation": correlation}
    if correlation is not None:
        changes |= {"groups": list(grouping.levels[-1]), "re_formula": None}
    elif not terms and options["known_cov"] is not None:  # it may link the rows of a group
        changes |= {"groups": list(grouping.levels[0]), "re_formula": "0"}
    else:
        changes |= {"groups": [], "re_formula": None}

    # Removed parameters lose their fixed values, starts and bounds. So does sigma2, if it now
    # includes the variance of a removed term.
    kept = {term.factors for term in terms}
    lost = [term for term in grouping.terms if term.factors not in kept]
    positions = [k for term in lost for k in term.at] + list(() if correlation else grouping.rho)
    released = {recipe.layout.names[k] for k in positions}
    if any(_count(table, term.factors) == len(table) for term in lost):
        released.add("sigma2")
    for key in ("fixed", "start", "bounds"):
        changes[key] = {k: v for k, v in (options.get(key) or {}).items() if k not in released}
    return recipe.parse(recipe.definition() | {"options": options | changes})
