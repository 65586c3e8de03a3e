"""The general model, with μ and Σ given as Python functions of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._engine.problem import Block
from ..._errors import INPUT_ROUNDING
from ..._formula.data.table import Source, Table
from ..._formula.scope import Scope
from ..._structures.callbacks import NUDGE, Callback, Supplied
from ..._structures.row_functions import RowFunction
from ..._typing import Array
from ..layout import Layout
from ..nonlinear_parameters import Named
from ..recipe import Recipe, check_memory

_NO_NEW_ROWS = (
    "A model from functions cannot predict for new data, because its covariates are "
    "inside the functions. Call them with the fitted params instead."
)

#: A supplied derivative is wrong if it misses the numerical one by more than this share of it. On
#: 100 trial curves no correct one is refused, and every error of 1% in a Jacobian is. With 0.1,
#: none of those errors is noticed.
_DISAGREEMENT = 1e-3
#: A numerical derivative is also allowed this many times the error that the function's own would
#: cause. On 100 trial curves, 0 refuses 4 correct Hessians. This value refuses none, but passes 38
#: doubled ones, in a parameter that barely moves the curve; ten times this passes 48.
_NOISE_MARGIN = 30


def units_as_source(endog: Any) -> tuple[Source, list[str], bool]:
    """Return the responses as a frame, their names, and whether units differ in size.

    Units of one size are rows of the frame. Otherwise each value is a row.
    """
    ragged = isinstance(endog, list | tuple) and len({np.size(unit) for unit in endog}) > 1
    if ragged:
        units = np.repeat(np.arange(len(endog)), [np.size(unit) for unit in endog])
        values = np.concatenate([np.ravel(unit) for unit in endog])
        return Source({"y": values, "(unit)": units}), ["y"], True
    if np.ndim(endog) not in (1, 2):
        raise ValueError("endog must be an (n,) or (n, q) array, or a list of n vectors.")
    frame = pd.DataFrame(endog if hasattr(endog, "iloc") else np.asarray(endog))
    if not all(isinstance(name, str) for name in frame.columns):
        names = [f"y{k + 1}" for k in range(frame.shape[1])]
        frame = frame.set_axis(names if len(names) > 1 else ["y"], axis=1)
    return Source(frame), list(frame.columns), False


class _Parameters(np.ndarray):
    """The parameter vector, which may also be indexed by name."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[self.names.index(key) if isinstance(key, str) else key]

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array


def _by_label(result: Any, known: Sequence[pd.Index]) -> Any:
    """Reorder each axis of a Series or frame that holds one of the `known` sets of labels."""
    for axis, own in enumerate(result.axes if isinstance(result, pd.Series | pd.DataFrame) else ()):
        for labels in known:
            alike = len(own) == len(labels) and not own.equals(labels) and own.is_unique
            if alike and labels.is_unique and own.isin(labels).all():
                result = result.reindex(labels, axis=axis)
    return result


@dataclass(frozen=True, eq=False)
class _Flattened:
    """Calls a user's function and lays all units' entries out in one vector."""

    function: Callable[[Array], Any]
    keyword: str
    names: tuple[str, ...]
    sizes: Array
    #: 1 for vectors and 2 for matrices.
    rank: int
    #: The order of the derivative, which is the number of parameter axes that come last.
    order: int
    #: The labels of the units and of the responses.
    labels: tuple[pd.Index, pd.Index]

    def __call__(self, theta: Array) -> Array:
        argument = theta.copy().view(_Parameters)
        argument.names = self.names
        sizes, tail = self.sizes, (len(theta),) * self.order
        try:
            result = self.function(argument)
        except (ArithmeticError, np.linalg.LinAlgError):  # as NaN, this shortens the step
            return np.full(((sizes**self.rank).sum(), *tail), np.nan)
        result = _by_label(result, self.labels) if not self.order else result
        if (sizes == sizes[0]).all():
            return self._shaped(result, (len(sizes),), int(sizes[0])).reshape(-1, *tail)
        if (
            self.rank == 1
            and isinstance(result, np.ndarray)
            and result.shape == (sizes.sum(), *tail)
        ):
            return result.astype(float)
        if not hasattr(result, "__len__") or len(result) != len(sizes):
            raise ValueError(
                f"{self.keyword} must return a list with one array for each of the "
                f"{len(sizes)} units."
            )
        parts = (self._shaped(part, (), q) for part, q in zip(result, sizes, strict=True))
        return np.concatenate([part.reshape(-1, *tail) for part in parts])

    def _shaped(self, result: Any, lead: tuple[int, ...], q: int) -> Array:
        """Check a result's shape, and broadcast it over units only, so no scalar fills a matrix."""
        values = np.asarray(result, dtype=float)
        own, tail = (int(q),) * self.rank, (len(self.names),) * self.order
        shapes = [lead + own + tail, own + tail]
        if q == 1 and values.shape in (lead + tail, tail):
            values = values.reshape(values.shape[: values.ndim - self.order] + own + tail)
        if values.shape not in shapes:
            raise ValueError(
                f"{self.keyword} returned shape {values.shape}, where {shapes[0]} is needed"
                + (f", or {shapes[1]} if all units are alike." if lead else ".")
            )
        return np.broadcast_to(values, shapes[0]) if lead else values


class Functions(Recipe):
    """The recipe behind `EllipticalModel.from_functions`."""

    kind = "functions"
    predicts_new_rows = False

    def __init__(self, options: dict[str, Any], scope: Scope) -> None:
        super().__init__(options, scope)
        self.responses = list(options["responses"])
        self.required = self.responses + (["(unit)"] if options["ragged"] else [])
        self.named = Named(options["start"], {}, scope)
        self._callbacks: dict[str, Callback] = {}

    def read(self, source: Source, missing: str, subset: Any) -> Table:
        table = super().read(source, "drop", subset)
        if table.dropped:
            first = np.setdiff1d(np.arange(table.source_rows), table.positions)[0]
            raise ValueError(
                f"endog is missing in row {first}. The functions return every unit, so "
                "none can be dropped here: leave it out of endog and of the functions."
            )
        return table

    def learn(self, table: Table) -> None:
        """Find which parameters the mean uses, and check any supplied derivatives."""
        start = self.options["start"]
        if not start:
            raise ValueError(
                "start must name the parameters, in the order the functions take them."
            )
        # The checks are made at an arbitrary point near the start. At a round number such as 0, a
        # parameter could cancel another's effect, or a wrong derivative could happen to be right.
        theta = np.array([0.7 if value is None else value for value in start.values()], dtype=float)
        nearby = theta + NUDGE * np.where(theta == 0, 1, np.abs(theta)) * np.cos(
            1 + np.arange(len(theta))
        )
        with np.errstate(all="ignore"):
            moved = {key: self._check(table, key, nearby) for key in ("mean", "scale")}
        self.learnt = {"in_mean": moved["mean"].tolist()}

    def _check(self, table: Table, key: str, theta: Array) -> Array:
        """Refuse wrong derivatives or an asymmetric Σ; mark the parameters that `key` uses."""
        callback = self._callback(table, key)
        value = callback.value(theta)
        numerical = callback.numerical_first(theta, value)
        if np.isfinite(value).all() and (callback.first or callback.second):
            self._check_derivatives(callback, key, theta, value, numerical)
        if key == "scale":
            for units, entries in self._entries(table, 2):
                matrices = value[entries]
                gap = np.abs(matrices - matrices.swapaxes(0, 1)).max()
                if gap > INPUT_ROUNDING * np.abs(matrices).max():
                    raise ValueError(f"scale must return symmetric matrices (see unit {units[0]}).")
        return (numerical != 0).any(axis=1)

    def _check_derivatives(
        self, callback: Callback, key: str, theta: Array, value: Array, numerical: Array
    ) -> None:
        """Compare any supplied derivatives with differences, allowing for the error of those."""
        used, usual = callback.used(theta, value), NUDGE * np.abs(theta)
        steps, pairs = usual.copy(), []
        steps[list(used)] = callback.steps(theta, value, used)
        noise = _NOISE_MARGIN * callback.noise(theta, value, used, steps[list(used)])
        if callback.first is not None:
            pairs.append(("jac", callback.first(theta).T, numerical, noise / steps))
        if callback.second is not None:
            # A step is lengthened where a parameter is near 0. A correct formula for a second
            # derivative may lose its digits there, so it is allowed the error of the usual step.
            at, short = tuple(range(len(theta))), np.minimum(steps, usual)
            seconds = dict(Callback(callback.value, callback.first, None).second_rows(theta, at))
            for r, given in callback.second_rows(theta, at):
                found = seconds.get(r, np.zeros(given.shape))
                pairs.append(("hess", given, found, noise / (short[: r + 1] * short[r])))
        for suffix, given, found, error in pairs:
            gap = np.abs(given - found).max(axis=1)
            if (wrong := gap > _DISAGREEMENT * np.abs(found).max(axis=1) + error).any():
                raise ValueError(
                    f"{key}_{suffix} disagrees with finite differences of {key} in "
                    f"{list(self.named.start)[int(np.argmax(wrong))]!r}. Correct it, or "
                    "leave it out."
                )

    def _sizes(self, table: Table) -> Array:
        if self.options["ragged"]:
            return np.bincount(table.columns["(unit)"])
        return np.full(len(table), len(self.responses))

    def _callback(self, table: Table, key: str) -> Callback:
        if key not in self._callbacks:
            names, rank = tuple(self.named.start), 1 if key == "mean" else 2
            sizes, labels = self._sizes(table), (table.index, pd.Index(self.responses))
            flat: list[Any] = [
                self.options[name]
                and _Flattened(self.options[name], name, names, sizes, rank, order, labels)
                for order, name in enumerate([key, f"{key}_jac", f"{key}_hess"])
            ]
            self._callbacks[key] = Callback(*flat)
        return self._callbacks[key]

    def _entries(self, table: Table, rank: int) -> Iterator[tuple[Array, Array]]:
        """Yield the units of each size, with their places in a flattened result."""
        sizes = self._sizes(table)
        starts = np.cumsum(sizes**rank) - sizes**rank
        for size in np.unique(sizes):
            units = np.flatnonzero(sizes == size)
            yield units, np.arange(size**rank).reshape((size,) * rank + (1,)) + starts[units]

    def _add_parameters(self, layout: Layout) -> None:
        for name, in_mean in zip(self.named.start, self.learnt["in_mean"], strict=True):
            self.named.add(layout, name, "mean" if in_mean else "scale")
        layout.add_shape(self.family)
        layout.set_bounds(self.options["bounds"])

    def observed(self, table: Table) -> Array:
        return np.array([table.numbers(name) for name in self.responses])

    def _blocks(self, table: Table, values: Array) -> Iterator[Block]:
        count = len(self.named.start)
        check_memory(self._sizes(table), count, "Use smaller units.")
        pairs = zip(self._entries(table, 1), self._entries(table, 2), strict=True)
        for (units, vectors), (_, matrices) in pairs:
            q = len(vectors)
            rows = vectors if self.options["ragged"] else np.arange(q)[:, None] * len(table) + units
            mean = Supplied(self._callback(table, "mean"), vectors, count)
            scale = Supplied(self._callback(table, "scale"), matrices, count)
            yield Block(values.ravel()[rows][None], mean, scale, q, rows, units)

    def mean_columns(self) -> list[str]:
        raise ValueError(_NO_NEW_ROWS)

    def scale_columns(self, available: Sequence[Any]) -> list[str]:
        raise ValueError(_NO_NEW_ROWS)

    def _by_response(self, table: Table, flat: Array) -> Array:
        return flat.reshape(len(table), len(self.responses)).T

    def means(self, table: Table) -> list[RowFunction]:
        places = self._by_response(table, np.arange(self._sizes(table).sum()))
        count = len(self.named.start)
        return [Supplied(self._callback(table, "mean"), row[None], count) for row in places]

    def row_scales(self, table: Table, theta: Array) -> Array:
        flat = self._callback(table, "scale").value(theta[0, : len(self.named.start)])
        diagonal = np.concatenate([np.eye(q, dtype=bool).ravel() for q in self._sizes(table)])
        return self._by_response(table, flat[diagonal])
