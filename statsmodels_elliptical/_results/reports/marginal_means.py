"""Estimated marginal means, also called least-squares means, and comparisons between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._errors import check_choice, check_probability, listing, warn
from ..._formula.syntax import shown
from ..._inference.wald.plain import Wald
from ..._progress import progress
from ..._typing import Array
from ..hypotheses.interval_methods import Hypotheses
from .multiplicity import ADJUSTMENTS, Comparisons
from .predictors import Predictor, linear_predictors
from .reference_grid import Grid, check_size, column_named

Names: TypeAlias = str | Sequence[str] | None

_COLUMNS = ["estimate", "se", "df", "lower", "upper", "pvalue"]
#: The kind of contrast that an adjustment is made for, and the adjustment to use otherwise.
_MADE_FOR = {"tukey": ("pairwise", "dunnett"), "dunnett": ("control", "tukey")}
#: Weights on an empty cell that add up to less than this have cancelled.
_CANCELLED = 1e-12
#: Degrees of freedom that agree to so many decimals share one costly critical value.
_DF_DIGITS = 6


@dataclass
class Request:
    """The arguments of `EllipticalResults.marginal_means`, with columns by their own names."""

    factors: list[str]
    by: list[str]
    at: dict[str, Any]
    contrast: str | None
    adjust: str | None
    control: Any
    alpha: float

    def __post_init__(self) -> None:
        check_probability("alpha", self.alpha)
        if len({*self.factors, *self.by}) < len(self.factors) + len(self.by):
            raise ValueError("A column may be named only once among the factors and by=.")
        if self.contrast is not None:
            check_choice("contrast", self.contrast, ("pairwise", "control"))
        if self.control is not None and self.contrast != "control":
            raise ValueError("control= names the level for contrast='control'; pass that too.")
        if self.adjust is None:
            return
        check_choice("adjust", self.adjust, ADJUSTMENTS)
        if self.contrast is None:
            raise ValueError("adjust= applies to comparisons: pass contrast= too.")
        kind, other = _MADE_FOR.get(self.adjust, (self.contrast, ""))
        if kind != self.contrast:
            raise ValueError(
                f"adjust={self.adjust!r} is for contrast={kind!r}. With "
                f"contrast={self.contrast!r}, use adjust={other!r} or 'holm'."
            )


class Labelled(NamedTuple):
    """The means or contrasts of one linear formula.

    Attributes
    ----------
    predictor : Predictor
    compared, by : DataFrame
        Each row's levels of the factors, or the name of its contrast; and its levels of `by`.
    numbers : DataFrame
    ratios : bool
        Whether the numbers are medians or their ratios, and not means or their differences.
    """

    predictor: Predictor
    compared: pd.DataFrame
    by: pd.DataFrame
    numbers: pd.DataFrame
    ratios: bool

    def frame(self) -> pd.DataFrame:
        """Return the table that the user gets."""
        table = pd.concat([self.compared, self.by, self.numbers], axis=1)
        if self.predictor.name:
            table.insert(0, self.predictor.kind, self.predictor.name, allow_duplicates=True)
        return table


def marginal_means(
    results: Hypotheses, factors: Names, by: Names, at: Mapping[str, Any] | None, **options: Any
) -> list[Labelled]:
    """Tabulate the means or their contrasts; see `EllipticalResults.marginal_means`."""
    predictors = linear_predictors(results._prepared, "marginal_means")
    designs = [predictor.design for predictor in predictors]

    def columns(keyword: str, names: Names) -> list[str]:
        listed = [] if names is None else list(names) if np.ndim(names) else [names]
        return [column_named(name, designs, keyword) for name in listed]

    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict of columns and their values, not {at!r}.")
    values = {column_named(name, designs, "at="): value for name, value in (at or {}).items()}
    request = Request(columns("marginal_means", factors), columns("by=", by), values, **options)
    named = {*request.factors, *request.by}
    tables = [_table(results, p, request) for p in predictors if named <= set(p.design.columns)]
    if not tables:
        raise ValueError(f"No one parameter's formula holds all of {listing(sorted(named))}.")
    return tables


def _table(results: Hypotheses, predictor: Predictor, request: Request) -> Labelled:
    """Make the table for one linear formula."""
    prepared = results._prepared
    ratios = prepared.recipe.logged and predictor.kind == "response"
    grid = Grid(prepared, predictor.design, request.at)
    # As in emmeans, the first factor varies fastest, and the groups of by= slowest.
    kept = [*request.factors, *request.by][::-1]
    labels, (rows, unknown) = grid.frame(kept).iloc[:, ::-1], grid.averages(kept)
    compared, by = labels[request.factors], labels[request.by]
    groups = len(grid.frame(request.by))
    if request.contrast is not None:
        cells = compared[: len(labels) // groups]
        first, second = _pairs(cells, request)
        check_size(groups * len(first), len(prepared.names), "comparisons")
        names = [" ".join(map(str, cell)) for cell in cells.itertuples(index=False)]
        sign = "/" if ratios else "-"
        titles = [f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)]
        first, second = (
            np.add.outer(np.arange(groups) * len(cells), side).ravel() for side in (first, second)
        )
        rows, unknown = rows[first] - rows[second], unknown[first] - unknown[second]
        compared = pd.DataFrame({"contrast": titles * groups})
        by = by.iloc[first].reset_index(drop=True)
    estimable = np.count_nonzero(np.abs(unknown) > _CANCELLED, axis=1) == 0
    rows = predictor.placed(rows, len(prepared.names))
    numbers = _estimates(results, rows, estimable, request)
    if request.adjust is not None:
        _adjust(results, rows, numbers, groups, request)
    if ratios:
        numbers[["estimate", "lower", "upper"]] = np.exp(numbers[["estimate", "lower", "upper"]])
        numbers["se"] *= numbers["estimate"]
    if request.contrast is None:
        del numbers["pvalue"]
    compared, by = compared.rename(columns=shown), by.rename(columns=shown)
    return Labelled(predictor, compared, by, numbers, ratios)


def _pairs(cells: pd.DataFrame, request: Request) -> tuple[Array, Array]:
    """Return the positions of the two means in each difference, in emmeans's order."""
    if len(cells) < 2:
        raise ValueError(
            "A contrast needs two or more means, and there is one. Name a factor, or give a "
            "covariate several values with at=."
        )
    if request.contrast == "pairwise":
        check_size(len(cells) * (len(cells) - 1) // 2, len(cells), "comparisons")
        first, second = np.triu_indices(len(cells), 1)
        return first, second
    levels = [cell if len(cell) > 1 else cell[0] for cell in cells.itertuples(False, None)]
    control = tuple(request.control) if isinstance(request.control, list) else request.control
    if control is not None and control not in levels:
        raise ValueError(f"control must be one of {listing(levels)}, not {control!r}.")
    position = 0 if control is None else levels.index(control)
    return np.delete(np.arange(len(cells)), position), np.full(len(cells) - 1, position)


def _estimates(
    results: Hypotheses, rows: Array, estimable: Array, request: Request
) -> pd.DataFrame:
    """Estimate each row by the result's own method, leaving empty those that cannot be."""
    numbers = pd.DataFrame(np.nan, pd.RangeIndex(len(rows)), _COLUMNS)
    # Limits and tests can be costly, so those that will not be shown are not asked for.
    alpha, null = None if request.adjust else request.alpha, 0 if request.contrast else None
    found = results._contrasts(rows[estimable], alpha, null)
    numbers.loc[estimable] = found.reindex(columns=_COLUMNS).to_numpy()
    if not estimable.all():
        warn(
            f"{np.count_nonzero(~estimable)} of the {len(rows)} rows cannot be estimated and are "
            "left as NaN, because they involve a combination of levels that has no data. Use by= "
            "or at= to keep to the combinations that were observed."
        )
    return numbers


def _adjust(
    results: Hypotheses, rows: Array, numbers: pd.DataFrame, groups: int, request: Request
) -> None:
    """Adjust the p-values and limits in place; each group of by= is one family."""
    assert request.adjust is not None
    tested = np.isfinite(numbers["pvalue"].to_numpy())
    method, normals = results._method.for_mean, rows @ results._prepared.space.basis[0]
    covariance = (method.source.spread if isinstance(method, Wald) else method.spread).working[0]
    with progress(int(tested.sum()), "Adjusting", "comparison") as bar:
        for members in np.arange(len(rows)).reshape(groups, -1):
            members = members[tested[members]]
            if not len(members):
                continue
            family = Comparisons(request.adjust, normals[members] @ covariance @ normals[members].T)
            own, df = numbers.loc[members, ["pvalue", "df"]].to_numpy().T
            df = df.round(_DF_DIGITS)
            numbers.loc[members, "pvalue"] = family.pvalues(own, df)
            for value in np.unique(df):
                alike = members[df == value]
                limits = results._contrasts(rows[alike], family.level(request.alpha, value), None)
                numbers.loc[alike, ["lower", "upper"]] = limits[["lower", "upper"]].to_numpy()
                bar.advance(len(alike))
