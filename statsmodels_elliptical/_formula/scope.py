"""Where the names in a model's formulas are looked up."""

import builtins
import copy
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .._typing import Array
from . import r_spellings, syntax
from .data.table import Source
from .expressions.supplied import SuppliedFunction, checked_functions
from .expressions.tree import FUNCTIONS
from .linear.cubic_spline import cubic_basis, line

PROVIDED = {
    **FUNCTIONS,
    **r_spellings.PROVIDED,
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pi": np.pi,
    "_stacked": np.column_stack,
    "_line": line,
    "_cubic_basis": cubic_basis,
}
#: The entry of `Scope.used` that says how factors were read. Its brackets keep it apart from the
#: user's names.
_READINGS = "(readings)"
#: The entry of a namespace, and of `Scope.used`, that holds what expressions may call.
_FUNCTIONS = "(functions)"
_ABSENT = object()
_CHANGEABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)


def with_functions(namespace: Any, functions: Any) -> Mapping[str, Any]:
    """Add the argument ``functions=`` to a namespace, for expressions and for linear formulas."""
    given = checked_functions(functions)
    return ChainMap({**given, _FUNCTIONS: given}, namespace) if given else namespace


class Scope:
    """The user's data, and the names that were visible where the model was built.

    Attributes
    ----------
    used : dict
        All that parsing the formulas again will need: the objects taken from the caller's
        namespace, and what was learnt by trying terms on the data.
    bare_names : bool
        Whether ``Q("x")`` is shown as x, as it is for the array constructor.
    rows : ndarray or None
        The positions of the rows that ``subset=`` chose.
    """

    def __init__(
        self, source: Source, namespace: Mapping[str, Any], bare_names: bool = False
    ) -> None:
        self.source, self._namespace, self.bare_names = source, namespace, bare_names
        self.used: dict[str, Any] = {}
        self.rows: Array | None = None
        self._columns = {syntax.normalised(name): name for name in source.names}

    def choose(self, subset: Any) -> None:
        """Limit the rows that terms are computed from."""
        self.rows = None if subset is None else self.source.chosen(subset)
        self.used.pop(_READINGS, None)

    def chosen(self) -> Source:
        """Return the rows that terms are computed from."""
        return self.source if self.rows is None else self.source.take(self.rows)

    def on(self, source: Source) -> "Scope":
        """Return the same names with other data, on which nothing has been tried yet."""
        return Scope(source, self._namespace, self.bare_names)

    def column(self, name: str) -> str | None:
        """Return the column of this name, adopting a caller's array if there is none."""
        if name in self.source:
            return name
        if syntax.normalised(name) in self._columns:
            return self._columns[syntax.normalised(name)]
        value = self._namespace.get(name, _ABSENT)
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(self.source.frame),):
            self.source.extras[name] = self.source.aligned(f"The variable {name}", value)
            return name
        return None

    def defines(self, name: str) -> bool:
        """Tell whether the caller has a function of this name, other than one that we provide."""
        value = self._namespace.get(name)
        return callable(value) and value is not PROVIDED.get(name)

    def find(self, name: str, called: bool) -> Any:
        """Return the object of this name, or None if there is none."""
        value = self.used.get(name, self._namespace.get(name, _ABSENT))
        if value is not _ABSENT and (callable(value) or not called):
            return value
        return PROVIDED.get(name, getattr(builtins, name, None))

    def keep(self, name: str, called: bool) -> Any:
        """Find an object and remember it, in a copy if the caller could change it later."""
        value = self.find(name, called)
        own = value is self._namespace.get(name, _ABSENT)
        if own and value is not PROVIDED.get(name, _ABSENT):
            value = self.used[name] = (
                copy.deepcopy(value) if isinstance(value, _CHANGEABLE) else value
            )
        return value

    @property
    def functions(self) -> tuple[SuppliedFunction, ...]:
        """The functions that an expression may call."""
        given = self._namespace.get(_FUNCTIONS, {})
        return tuple(SuppliedFunction(name, function) for name, function in given.items())

    def keep_function(self, supplied: SuppliedFunction) -> None:
        """Remember that an expression calls this function."""
        self.used.setdefault(_FUNCTIONS, {})[supplied.name] = supplied.function

    def reading(self, label: str) -> dict[str, Any] | None:
        """Return how a factor was read before, if it was."""
        earlier = self.used.get(_READINGS, {}) | self._namespace.get(_READINGS, {})
        return earlier.get(label)

    def remember(self, label: str, reading: dict[str, Any]) -> None:
        """Record how a factor was read."""
        self.used.setdefault(_READINGS, {})[label] = reading
