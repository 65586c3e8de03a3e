"""The Python functions that a user gives to an expression, with ``functions=``."""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._typing import Array
from .. import syntax
from ..curves.catalogue import CURVES
from .differences import Differences

#: A function mixes rows if other rows move a row's value by this share of the values' range. An ODE
#: solver that takes all rows at once moves them too. In trials one with an rtol of 1e-6 always
#: passes. A share of 1e-8 refuses it, and 1e-2 accepts a function that has a small cumulative sum.
_MIXING_TOLERANCE = 1e-4
_CONTRACT = (
    "It is given one array for each argument, all of one length and with an entry for each row, "
    "and must return such an array."
)


class FunctionRaisedError(ValueError):
    """A user's function has raised an exception."""


@dataclass(frozen=True, eq=False)
class SuppliedFunction:
    """A user's function and its name; its last arguments are passed by these `keywords`."""

    name: str
    function: Callable[..., Any]
    keywords: tuple[str, ...] = ()

    def _key(self) -> tuple[Any, ...]:
        return self.name, id(self.function), self.keywords  # not every callable can be hashed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SuppliedFunction) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _called(self, arguments: Array) -> Any:
        function, count = self.function, len(arguments) - len(self.keywords)
        if isinstance(function, np.vectorize) and not (function.signature or function.excluded):
            # np.vectorize takes its type from the first value, so an integer would round the rest.
            function = np.vectorize(function.pyfunc, otypes=[float])
        named = dict(zip(self.keywords, arguments[count:], strict=True))
        return function(*arguments[:count], **named)

    def of_rows(self, arguments: Array) -> Array:
        """Return the values at (k, n) arguments. A row with a NaN among them is not passed on."""
        values, valid = np.full(arguments.shape[1], np.nan), ~np.isnan(arguments).any(axis=0)
        if not (count := np.count_nonzero(valid)):
            return values
        try:
            with np.errstate(all="ignore"):
                found = np.asarray(self._called(np.ascontiguousarray(arguments[:, valid])))
        except Exception as error:
            raise FunctionRaisedError(
                f"The function {self.name!r} raised {type(error).__name__}: "
                f"{str(error).rstrip('.')}. {_CONTRACT} Wrap a function of single numbers in "
                "np.vectorize. Where it has no value, let it return NaN, or give bounds=."
            ) from error
        if found.dtype.kind not in "fiub":
            raise ValueError(
                f"The function {self.name!r} must return real numbers, not {found.dtype} values."
            )
        if found.shape != (count,) and (found.ndim, count) != (0, 1):
            raise ValueError(
                f"The function {self.name!r} returned the shape {found.shape} for {count} rows. "
                f"{_CONTRACT}"
            )
        values[valid] = found
        return values

    def at(self, *arguments: Array) -> Differences:
        """Evaluate it at arrays that broadcast, ready to be differentiated there."""
        return Differences(self.of_rows, arguments)

    def __call__(self, *arguments: Array) -> Array:
        return self.at(*arguments).derivative()

    def checked(self, *arguments: Array) -> Array:
        """Evaluate it on some rows, and refuse it if a row's value depends on the others."""
        rows = np.array(np.broadcast_arrays(*map(np.atleast_1d, arguments)), dtype=float)
        whole, order = self.of_rows(rows), np.random.default_rng(0).permutation(rows.shape[1])
        finite = whole[np.isfinite(whole)]
        tolerance = _MIXING_TOLERANCE * np.ptp(finite) if len(finite) else 0
        for part in (order, *np.array_split(np.arange(len(order)), 2), *order[:3, None]):
            again = self.of_rows(rows[:, part])
            # The relative part allows for rounding where the values hardly vary.
            if not np.allclose(again, whole[part], 1e-12, tolerance, equal_nan=True):
                raise ValueError(
                    f"The function {self.name!r} mixes rows: the value of a row changes with the "
                    "other rows that it is given. Parameters too come as arrays, and differ "
                    "between rows. Compute a sum, a mean or a lag over rows as a column first. If "
                    "it solves an equation for all rows at once, give the solver a tolerance such "
                    "as 1e-10."
                )
        return whole


def checked_functions(functions: Mapping[str, Any] | None) -> dict[str, Callable[..., Any]]:
    """Check the argument ``functions=``."""
    if functions is None:
        return {}
    if not isinstance(functions, Mapping):
        raise ValueError(f"functions must be a dict such as {{'f': f}}, not {functions!r}.")
    for name, function in functions.items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"In functions=, {name!r} is not a name that a formula can call.")
        if name in (*CURVES, "I", "Q", "Surv"):
            raise ValueError(f"In functions=, the name {name!r} is taken. Choose another.")
        if not callable(function):
            raise ValueError(f"In functions=, {name!r} must be a function, not {function!r}.")
    return {syntax.normalised(name): function for name, function in functions.items()}
