"""The `random` option: which parameters of a nonlinear mean vary, and by which groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import suggestion
from ..._formula import syntax
from ..._formula.data.table import Table
from ..._formula.linear.basis import Basis
from ..._typing import Array

_EXAMPLE = "random='(a + b | group)'"


@dataclass
class VaryingParameters:
    """Stands in for the design of a random term whose effects are added to parameters."""

    names: list[str]

    @property
    def columns(self) -> list[str]:
        """The columns that it reads: none."""
        return []

    @property
    def basis(self) -> Basis:
        """The identity, since each effect keeps the units of its parameter."""
        same = np.eye(len(self.names))
        return Basis(same, same, np.ones(len(same)), False)

    def matrix(self, table: Table) -> Array:
        """Return (1, k, 1, N) ones: every row has the whole of each effect."""
        return np.ones((1, len(self.names), 1, len(table)))


def parameter_names(term: syntax.RandomTerm) -> list[str]:
    """Return the parameters that a term names; nlme's ``~ 1`` may follow them."""
    listed = re.sub(r"~\s*1\s*$", "", term.terms)
    return [syntax.unquote(name) for name in syntax.split(listed, "+")]


def read_random(text: Any, parameters: Sequence[str] | None) -> list[syntax.RandomTerm]:
    """Read the terms, given the parameters of the mean, or None if it is a linear formula."""
    text = syntax.check_text("random", text).lstrip("~ ")
    if parameters is None:
        raise ValueError(
            "random= names parameters of a nonlinear mean, and this formula is linear. Add the "
            "random term to the formula itself, as in 'y ~ x + (x | group)'."
        )
    rest, terms = syntax.split_random(f"({text})" if len(syntax.split(text, "|")) > 1 else text)
    if not terms or rest.strip() != "1":
        raise ValueError(
            f"Cannot read random={text!r}. Name the parameters that vary and their groups, as "
            f"in {_EXAMPLE}."
        )
    seen: set[tuple[str, tuple[str, ...]]] = set()
    for term in terms:
        for name in parameter_names(term):
            if name not in parameters:
                raise ValueError(
                    f"random= names {name!r}, which is not a parameter of the mean. "
                    f"{suggestion(name, parameters)} List the parameters that vary, as in "
                    f"{_EXAMPLE}."
                )
            if (name, term.factors) in seen:
                raise ValueError(f"random= names {name!r} twice for {':'.join(term.factors)}.")
            seen.add((name, term.factors))
    return terms
