"""What a plot of the fit shows: its horizontal axis, its grouping, and what is held."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import suggestion
from ..._formula.syntax import shown
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..predictions.predictive import Predictive
from ..user_columns import factor_columns, fitted_frame, is_numeric
from .canvas import COLOURS, plain_text

#: A factor with at most this many levels gets a curve for each without being asked.
LEVELS = 8
#: The points along a curve.
_GRID = 200
#: A log axis is chosen only for values that span this ratio, as five twofold dilutions do.
_LOG_SPAN = 16
#: A dilution series has no more steps than a plate has columns.
_DILUTIONS = 24
#: Times of sampling widen like a dilution series, but are read on a linear axis.
_TIME = re.compile(r"time|hour|day|week|month|year|^age$|^t$", re.IGNORECASE)


def levels_of(prepared: Prepared, column: pd.Series) -> tuple[Array, list[object]]:
    """Return each row's level, which is -1 if it has none, and the levels in the model's order."""
    levels = prepared.inputs.level_order(str(column.name), column.dropna())
    return _places(levels, column), levels


def _places(levels: list[object], values: Any) -> Array:
    index = pd.Index(levels, dtype=object, tupleize_cols=False)
    return index.get_indexer(pd.Index(values, dtype=object, tupleize_cols=False))


def typical(column: pd.Series) -> object:
    """Return a value that occurs in the column: its median, or its commonest level."""
    if is_numeric(column):
        return np.sort(column.dropna())[(column.count() - 1) // 2]
    return column.mode().iloc[0]


def _shown(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(shown, names)))


def predictors(results: Predictive) -> list[str]:
    """Return the columns that a prediction reads, known errors aside; the mean's come first."""
    prepared = results._prepared
    if not prepared.inputs.predicts_new_rows:
        return []
    scale = prepared.inputs.scale_columns([prepared.options.get("weights")])
    return _shown([*prepared.inputs.mean_columns(), *scale, *prepared.grouping.design_columns])


def check_by(by: object, data: pd.DataFrame) -> str:
    """Refuse a `by` that is not the name of a column."""
    if not isinstance(by, str) or by not in data:
        raise ValueError(
            f"by must name one column of the data, or be False, not {by!r}. "
            f"{suggestion(by, data.columns)}"
        )
    return by


class Scene:
    """The choices behind `plot_fit`.

    Attributes
    ----------
    data : DataFrame
        The fitted rows.
    x, by : str or None
        The column on the horizontal axis, where None is the order of the rows, and the
        column that colours the points.
    continuous, log : bool
        Whether x is a number and not a factor, and whether its axis is logarithmic.
    ticks : list
        The levels of x in order, if it is a factor.
    split : bool
        Whether the predictions depend on `by`, so that each level has its own curve.
    groups : list of str
        The columns that say which group a row is in.
    held : list of str
        The other columns of the mean that vary, and are held at typical values.
    moved : list of str
        The held columns for which the points are adjusted.
    """

    def __init__(
        self, results: Predictive, x: str | None, by: str | bool | None, logx: bool | None
    ) -> None:
        prepared = results._prepared
        self.data = fitted_frame(results.model)
        self.groups = _shown(prepared.grouping.factors)
        factors = {*_shown(factor_columns(prepared)), *self.groups}
        varied = [name for name in predictors(results) if self.data[name].nunique() > 1]
        mean = _shown(prepared.inputs.mean_columns()) if prepared.inputs.predicts_new_rows else []
        between = [name for name in varied if self._is_constant_in_groups(name)]
        choices = [
            name for name in varied if name in mean or name != prepared.options.get("weights")
        ]
        choices.sort(key=lambda n: (n not in mean, n == by, n in between, n in factors))
        self.x = x = self._default_x(prepared, choices) if x is None else self._check_x(x, varied)
        self.continuous = x is None or (x not in factors and is_numeric(self.data[x]))
        self.ticks = [] if x is None or self.continuous else levels_of(prepared, self.data[x])[1]
        self.by = self._choose_by(by, [name for name in varied if name in factors and name in mean])
        self.split = self.by in varied and self.by != x
        self.held = [name for name in varied if name in mean and name not in (x, self.by)]
        # A group's own curve allows for what is constant within the group.
        own = between if prepared.grouping.has_effects and x not in between else []
        self.moved = [name for name in self.held if name not in own]
        self.log = self._wants_log(
            prepared.options.get("formula") or "", prepared.equations.mean_design is None
        )
        if logx is not None:
            self.log = self._check_log(logx)
        self.codes = np.zeros(len(self.data), dtype=int)
        self.levels: list[object] = [None]
        if self.by is not None:
            self.codes, self.levels = levels_of(prepared, self.data[self.by])
        if self.split and len(self.levels) > COLOURS and self.by not in factors:
            raise ValueError(
                f"by={self.by!r} has {len(self.levels)} different values, and at most {COLOURS} "
                "curves can be told apart. Choose a column with fewer, or put this one on x."
            )

    def _default_x(self, prepared: Prepared, choices: list[str]) -> str | None:
        """Choose among the predictors, which come with the most suitable first."""
        return next(iter(choices + self.groups * prepared.grouping.has_effects), None)

    def _check_x(self, x: object, varied: list[str]) -> str:
        if not isinstance(x, str) or x not in varied + self.groups:
            raise ValueError(
                f"x must be a predictor that varies, not {x!r}. "
                f"{suggestion(x, varied + self.groups)}"
            )
        return x

    def _is_constant_in_groups(self, name: str) -> bool:
        if not self.groups or name in self.groups:
            return False
        return self.data.groupby(self.groups, observed=True)[name].nunique().max() == 1

    def _choose_by(self, by: str | bool | None, factors: list[str]) -> str | None:
        if by is None:
            few = (n for n in factors if n != self.x and self.data[n].nunique() <= LEVELS)
            return next(few, None)
        return None if by is False else check_by(by, self.data)

    def _wants_log(self, formula: str, nonlinear: bool) -> bool:
        """Tell whether x is a dose: it enters by its logarithm, or is a dilution series."""
        if self.x is None or not self.continuous or self.data[self.x].min() < 0:
            return False
        values = np.unique(self.data[self.x][self.data[self.x] > 0]).astype(float)
        if len(values) < 3 or values[-1] < _LOG_SPAN * values[0]:
            return False
        if re.search(rf"\b(log\w*|LL[45])\(\s*{re.escape(self.x)}\b", formula.split("~")[-1]):
            return True
        if not nonlinear or len(values) > _DILUTIONS or _TIME.search(self.x):
            return False
        plain, logged = (g.std() / g.mean() for g in (np.diff(values), np.diff(np.log(values))))
        return bool(logged < plain)

    def _check_log(self, logx: object) -> bool:
        if not isinstance(logx, bool | np.bool_):
            raise ValueError(f"logx must be True, False or None, not {logx!r}.")
        if logx and (self.x is None or not self.continuous or self.data[self.x].min() < 0):
            raise ValueError(
                "logx=True needs a numeric predictor with no negative values on the horizontal "
                f"axis, which here shows {'the rows' if self.x is None else repr(self.x)}."
            )
        return bool(logx)

    def level_name(self, level: int) -> str:
        """Name a level of `by` for a legend."""
        return f"{plain_text(self.by)} = {plain_text(self.levels[level])}"

    def along(self, rows: Array, count: int = _GRID) -> Array:
        """Return the values of x at which to draw the curve through these rows."""
        if self.x is None:
            return np.array([0, len(self.data) - 1])
        if not self.continuous:
            present = np.unique(_places(self.ticks, self.data[self.x].iloc[rows]))
            return np.array(self.ticks, dtype=object)[present]
        values = self.data[self.x].to_numpy(float)[rows]
        low, high = values.min(), values.max()
        if low == high:
            return values[:1]
        if not self.log:
            return np.linspace(low, high, count)
        least = values[values > 0].min()
        below = np.linspace(0, least, count // 8 if low == 0 else 0, endpoint=False)
        return np.concatenate([below, np.geomspace(least, high, count)])

    def position(self, values: Array) -> Array:
        """Return where values of x lie on the axis."""
        if self.x is None or self.continuous:
            return np.asarray(values, dtype=float)
        return _places(self.ticks, values).astype(float)

    def rows_for(self, results: Predictive, values: Array, level: int) -> pd.DataFrame:
        """Return new rows at these values of x and one level of `by`, with all else typical."""
        names = predictors(results)
        if absent := [name for name in names if name not in self.data]:
            raise ValueError(f"A fit in others needs {absent[0]!r}, which this fit's data lack.")
        settings = {name: typical(self.data[name]) for name in names}
        settings |= {self.by: self.levels[level]} if self.split and self.by in names else {}
        settings |= {self.x: values} if self.x in names else {}
        return pd.DataFrame(settings, pd.RangeIndex(len(values)))
