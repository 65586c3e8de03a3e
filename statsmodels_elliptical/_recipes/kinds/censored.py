"""Regression whose left side is ``Surv(...)``: lifetimes, detection limits and intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._engine.censoring.block import CensoredBlock, limits_of, stand_in
from ..._engine.problem import Block, Problem
from ..._errors import warn
from ..._formula import syntax
from ..._formula.data.surv import Surv, calls_surv
from ..._formula.data.table import Source, Table
from ..._formula.scope import Scope
from ..._typing import Array, Mask
from ..groups import integration
from ..recipe import BLOCK_ROWS
from . import separation
from .log_regression import LogRegression
from .regression import Regression

#: What a summary calls each kind of row.
_LABELS = {
    "observed": "Uncensored:",
    "right": "Right-censored:",
    "left": "Left-censored:",
    "interval": "Interval-censored:",
}


def kinds_of(lower: Array, upper: Array) -> Array:
    """Name the kind of each row: "observed", "right", "left" or "interval"."""
    return np.array(list(_LABELS))[
        np.select([~(lower < upper), np.isinf(upper), np.isinf(lower)], [0, 1, 2], 3)
    ]


def _refuse_larger_units(options: dict[str, Any]) -> None:
    if len(syntax.split(syntax.sides(options["formula"])[0], "+")) > 1:
        raise ValueError(
            "Surv(...) cannot be one of several responses: the chance of lying beyond the limits "
            "would be an integral over all of a row's censored values. Fit each response by "
            "itself, or stack them in one column and give each row a random effect."
        )
    integration.refuse_options(options, censored=True)


class CensoredRegression(Regression):
    """Regression for rows, alone or in groups, of which some are known only by their limits."""

    kind = "censored regression"
    censored = True

    def __init__(self, options: dict[str, Any], scope: Scope) -> None:
        _refuse_larger_units(options)
        super().__init__(options, scope)
        self.optional = [c for c in dict.fromkeys(self._surv.optional) if c not in self.required]
        self.ordinary = False

    def _read_responses(self, left: str, scope: Scope) -> list[str]:
        self._surv, self.responses = Surv(left, scope), [left]
        return self._surv.required

    @property
    def rowwise(self) -> bool:
        return False

    @property
    def recorded_names(self) -> list[str]:
        return self._surv.names

    @property
    def axis_names(self) -> list[str]:
        """The time itself, or the two ends of an interval, and not ``Surv(time, event)``."""
        limits = 2 if "interval" in self.outcomes[0].rpartition(",")[2] else 1
        return [" to ".join(self.recorded_names[:limits])]

    def read(self, source: Source, missing: str, subset: Any) -> Table:
        if missing != "drop":  # a gap in an optional column is an open end, and is not missing
            source.table(self.required, (), missing, subset)
        columns = () if "censored_code" in self.options else self._surv.event_columns
        if columns and len(events := source.table(columns)):
            # From the whole frame, as in R: a subset that holds only 1's could be either coding.
            self.options = self.options | {"censored_code": self._surv.censored_code(events)}
        table = super().read(source, "drop", subset)
        if missing != "drop" and table.dropped:
            whole = source.table(self.required, self.optional, "drop", subset)
            raise ValueError(
                f"Both limits are missing in {whole.row(np.argmin(self.usable(whole)))}. Pass "
                "missing='drop' to leave incomplete rows out."
            )
        self._surv.warn_of_lost_rows(source, subset, self.options.get("censored_code", 0))
        return table

    def usable(self, table: Table) -> Mask:
        return np.isfinite(self.limits(table)).any(axis=0)

    def _written_limits(self, table: Table) -> Array:
        return self._surv.limits(table, self.options.get("censored_code", 0))

    def limits(self, table: Table) -> Array:
        """Return the (2, N) limits of the modelled response, which are equal where observed."""
        return self._written_limits(table)

    def _censoring_limits(self, table: Table) -> Array:
        return self.limits(table)

    def untransformed(self, table: Table) -> Array:
        return stand_in(*self._written_limits(table))[None]

    def learn(self, table: Table) -> None:
        limits = self.limits(table)
        kinds = kinds_of(*limits)
        counts = {kind: int(np.count_nonzero(kinds == kind)) for kind in _LABELS}
        for side in ("right", "left"):
            if counts[side] == len(table):
                raise ValueError(
                    f"Every row is {side}-censored, so the data only bound the response and no "
                    "estimate exists. Check the coding: in Surv(time, event), an event of 1 or "
                    "True means that the value was observed."
                )
        super().learn(table)
        self._check_finite_estimates(table, limits)
        self.learnt = self.learnt | {
            "rows": counts,
            "censoring": _fingerprint(*self._written_limits(table)),
        }

    def _check_finite_estimates(self, table: Table, limits: Array) -> None:
        held = self.options.get("fixed") or {}
        for design in self.designs.values():
            is_mean = design is self.mean_design
            rows = separation.rows_without_events(design, table, limits, held if is_mean else ())
            if rows is not None and is_mean:
                raise ValueError(
                    f"There are no events among {rows}: all of them are censored, so the "
                    "likelihood rises for ever as their location moves away, and a coefficient "
                    "is infinite. Merge that level with another, treat the factor as a number, "
                    "or leave those rows out."
                )
            if rows is not None:
                warn(
                    f"There are no events among {rows}: all of them are censored, so a "
                    f"coefficient of {design.what} may be infinite. Consider merging that level "
                    "with another."
                )
        if self.mean_design is None or held or self.has_known_variances:
            return
        if separation.fits_within_limits(self.mean_design, table, limits):
            raise ValueError(
                "The mean can pass through every observed value and within the limits of every "
                "censored row. The likelihood then rises as the scale shrinks to zero, so no "
                "estimate exists. This model needs more events, or narrower intervals."
            )

    def _closed_form_blocks(self, table: Table, values: Array) -> Iterator[Block]:
        (mean, scale), (lower, upper) = self._row_structures(table), self.limits(table)
        count = -(-len(table) // BLOCK_ROWS)
        # Each block estimates the law of the limits from its own rows. Dealing the rows out in
        # order of size makes all of them see the same law, however the data were sorted.
        order = np.arange(len(table)) if count == 1 else _dealing_order(lower, upper, values[0])
        for units in (np.sort(order[first::count]) for first in range(count)):
            rows = units[None]
            yield CensoredBlock(
                values[:, rows],
                mean.take(rows),
                scale.take(rows),
                1,
                rows,
                units,
                lower=lower[rows],
                upper=upper[rows],
                logged=self.logged,
            )

    def recorded(self, problem: Problem) -> Array:
        return np.concatenate(self._surv.written(*self._as_written(limits_of(problem))), axis=1)

    def original_limits(self, table: Table) -> Array:
        return self._as_written(self.limits(table))

    @property
    def censoring(self) -> tuple[dict[str, int], list[float]]:
        return self.learnt["rows"], self.learnt["censoring"]

    def summary_facts(self) -> dict[str, str]:
        counts = self.learnt["rows"]
        shown = {_LABELS[k]: str(count) for k, count in counts.items() if count or k == "observed"}
        return super().summary_facts() | shown


class CensoredLogRegression(CensoredRegression, LogRegression):
    """Censored regression for the log of a positive response."""

    kind = "censored log-symmetric"

    def limits(self, table: Table) -> Array:
        lower, upper = self._written_limits(table)
        # An interval that starts at 0 is open on the log scale.
        bad = (upper <= 0) | ((lower < 0) & (lower > -np.inf)) | ((lower == 0) & np.isinf(upper))
        remedy = (
            "A log-symmetric model needs a positive response. A row that is censored at 0 says "
            "nothing, so leave it out; for a value below a detection limit, give the limit."
        )
        shown = np.where(upper <= 0, upper, lower)
        table.refuse(bad, f"The response {self.recorded_names[0]!r}", shown, remedy)
        with np.errstate(divide="ignore"):
            return np.log([np.maximum(lower, 0), upper])


def _dealing_order(lower: Array, upper: Array, values: Array) -> Array:
    """Sort the rows by their kind, and then by their size."""
    order = np.argsort(values)
    kinds = (np.isinf(upper) + 2 * np.isinf(lower) + 4 * (lower < upper)).astype(np.int8)
    return order[np.argsort(kinds[order], kind="stable")]


def _fingerprint(lower: Array, upper: Array) -> list[float]:
    """Return a checksum of the censoring limits, which does not depend on the order of the rows."""
    censored = lower < upper
    sums = []
    for limits in (lower[censored], upper[censored]):
        ordered = np.sort(limits[np.isfinite(limits)])
        ramp = np.arange(len(ordered)) % 7 + 1.0
        sums += [float(len(ordered)), float(np.abs(ordered).sum()), float(np.abs(ordered) @ ramp)]
    return sums


def recipe_for(formula: Any, plain: type[Regression]) -> type[Regression]:
    """Return the censored kind of a recipe if the left side calls Surv, and otherwise itself."""
    if not calls_surv(syntax.sides(formula)[0]):
        return plain
    return CensoredLogRegression if plain.logged else CensoredRegression
