"""Estimated marginal means, also called least-squares means, and comparisons between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import check_choice, listing, warn
from ..._formula.syntax import shown
from ..._inference.wald.plain import Wald
from ..._progress import progress
from ..._typing import Array
from ..hypotheses.interval_methods import Hypotheses
from ..hypotheses.sides import DIRECTIONS, check_hypothesis
from .contrasts import KINDS, contrasts
from .grid_variables import DesignVariables, variable_named
from .multiplicity import ADJUSTMENTS, Dunnett, Largest, Stepwise, Tukey
from .predictors import Predictor, linear_predictors
from .reference_grid import ReferenceGrid, check_size

Names: TypeAlias = str | Sequence[str] | None
Contrast: TypeAlias = str | Mapping[Any, Any] | None

_COLUMNS = ["estimate", "se", "df", "lower", "upper", "pvalue"]
#: A sum below this share of its terms has cancelled.
_CANCELLED = 1e-13
#: A sum of slopes has cancelled below this share, since numerical differences are less exact.
_CANCELLED_SLOPE = 1e-8
#: Degrees of freedom that agree to so many decimals share one costly critical value.
_DF_DIGITS = 6


@dataclass
class Request:
    """The arguments of `EllipticalResults.marginal_means`, with columns by their own names."""

    factors: list[str]
    by: list[str]
    at: dict[str, Any]
    slope: str | None
    contrast: Contrast
    adjust: str | None
    control: Any
    alpha: float
    weights: str
    alternative: str
    null: float

    def __post_init__(self) -> None:
        check_hypothesis(self.alpha, self.alternative, self.null)
        check_choice("weights", self.weights, ("equal", "proportional"))
        if len({*self.factors, *self.by}) < len(self.factors) + len(self.by):
            raise ValueError("A column may be named only once among the factors and by=.")
        named = isinstance(self.contrast, Mapping | pd.DataFrame) and len(self.contrast) > 0
        if not named and self.kind not in (None, *KINDS):
            raise ValueError(
                f"contrast must be one of {listing(KINDS)}, or a dict of named weights such as "
                f"{{'trend': [-1, 0, 1]}}, not {self.contrast!r}."
            )
        if self.control is not None and self.kind != "control":
            raise ValueError("control= names the level for contrast='control'; pass that too.")
        if self.adjust is not None:
            self._check_adjustment()

    def _check_adjustment(self) -> None:
        check_choice("adjust", self.adjust, ADJUSTMENTS)
        if self.kind is None:
            raise ValueError("adjust= applies to comparisons: pass contrast= too.")
        if self.adjust == "tukey" and (self.kind != "pairwise" or self.direction):
            raise ValueError(
                "adjust='tukey' is for two-sided tests with contrast='pairwise'. Otherwise use "
                "adjust='dunnett' or 'holm'."
            )
        if self.adjust == "dunnett" and self.kind == "pairwise" and not self.direction:
            raise ValueError("With contrast='pairwise', use adjust='tukey' or 'holm'.")

    @property
    def kind(self) -> str | None:
        """The kind of contrast, which is "named" for the user's own."""
        return self.contrast if isinstance(self.contrast, str | None) else "named"

    @property
    def direction(self) -> int:
        """1 or -1 if the alternative lies above or below the null value, and 0 if on both sides."""
        return DIRECTIONS[self.alternative]

    def modelled_null(self, ratios: bool) -> float | None:
        """Return the value to test on the modelled scale, or None if nothing is tested."""
        if ratios and self.null < 0:
            raise ValueError(
                "A log-symmetric model gives medians and their ratios, so null is one of those, "
                f"such as 0.8, and not its logarithm. It is {self.null!r}."
            )
        if self.null:
            return math.log(self.null) if ratios else float(self.null)
        return 0.0 if self.kind or self.slope or (self.direction and not ratios) else None


class Labelled(NamedTuple):
    """The means, slopes or contrasts of one linear formula.

    Attributes
    ----------
    predictor : Predictor
    request : Request
    compared, by : DataFrame
        Each row's levels of the factors, or the name of its contrast; and its levels of `by`.
    numbers : DataFrame
    ratios : bool
        Whether the numbers are medians or their ratios, and not means or their differences.
    """

    predictor: Predictor
    request: Request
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
    results: Hypotheses,
    factors: Names,
    by: Names,
    at: Mapping[str, Any] | None,
    slope: str | None,
    **options: Any,
) -> list[Labelled]:
    """Tabulate the means or their contrasts; see `EllipticalResults.marginal_means`."""
    predictors = linear_predictors(results._prepared, "marginal_means")
    designs = [DesignVariables(results._prepared, predictor.design) for predictor in predictors]
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict of columns and their values, not {at!r}.")
    values = {variable_named(name, designs, "at="): value for name, value in (at or {}).items()}

    def variable(keyword: str, name: Any) -> str:
        """Return the variable meant: unless `at` gives its values, age means pd.cut(age, ...)."""
        found = variable_named(name, designs, keyword)
        terms = {each.only_term_of(found) for each in designs if found in each.names}
        return found if found in values or len(terms) > 1 else terms.pop()

    def variables(keyword: str, names: Names) -> list[str]:
        listed = [] if names is None else list(names) if np.ndim(names) else [names]
        return [variable(keyword, name) for name in listed]

    request = Request(
        variables("marginal_means", factors),
        variables("by=", by),
        values,
        None if slope is None else variable_named(slope, designs, "slope="),
        **options,
    )
    named = {*request.factors, *request.by, *filter(None, [request.slope])}
    tables = [
        _table(results, predictor, design, request)
        for predictor, design in zip(predictors, designs, strict=True)
        if named <= set(design.names)
    ]
    if not tables:
        raise ValueError(f"No one parameter's formula holds all of {listing(sorted(named))}.")
    return tables


def _table(
    results: Hypotheses, predictor: Predictor, variables: DesignVariables, request: Request
) -> Labelled:
    """Make the table for one linear formula."""
    prepared = results._prepared
    ratios = prepared.response.logged and predictor.kind == "response" and request.slope is None
    # As in emmeans, the first factor varies fastest, and the groups of by= slowest.
    kept = [*request.factors, *request.by][::-1]
    proportional = request.weights == "proportional"
    grid = ReferenceGrid(prepared, variables, kept, request.at, request.slope, proportional)
    labels, (rows, unknown) = grid.frame(kept).iloc[:, ::-1], grid.averages()
    compared, by = labels[request.factors], labels[request.by]
    groups = len(grid.frame(request.by))
    if request.contrast is not None:
        cells = compared[: len(labels) // groups]
        control = grid.reference(request.factors) if request.control is None else request.control
        names, weights = contrasts(cells, request.contrast, control, "/" if ratios else "-")
        check_size(groups * len(names), len(prepared.names), "comparisons")
        weights = sparse.kron(sparse.eye_array(groups), weights, "csr")
        rounding = _CANCELLED_SLOPE if request.slope else _CANCELLED
        rows, unknown = (_combined(weights, each, rounding) for each in (rows, unknown))
        compared = pd.DataFrame({"contrast": names * groups})
        by = by.iloc[np.arange(groups).repeat(len(names)) * len(cells)].reset_index(drop=True)
    rows, null = predictor.placed(rows, len(prepared.names)), request.modelled_null(ratios)
    numbers = _estimates(results, rows, np.count_nonzero(unknown, axis=1) == 0, request, null)
    if request.adjust is not None:
        _adjust(results, rows, numbers, groups, request)
    if request.direction:
        closed, opened = ("lower", "upper")[:: request.direction]
        numbers[opened] = np.where(numbers[closed].isna(), np.nan, request.direction * np.inf)
    if ratios:
        numbers[["estimate", "lower", "upper"]] = np.exp(numbers[["estimate", "lower", "upper"]])
        numbers["se"] *= numbers["estimate"]
    if null is None:
        del numbers["pvalue"]
    compared, by = compared.rename(columns=shown), by.rename(columns=shown)
    return Labelled(predictor, request, compared, by, numbers, ratios)


def _combined(weights: sparse.csr_array, rows: Array, rounding: float) -> Array:
    """Combine rows, leaving exactly 0 where they cancel, so that no rounding error is tested."""
    sums = weights @ rows
    return np.where(np.abs(sums) > rounding * (abs(weights) @ np.abs(rows)), sums, 0.0)


def _estimates(
    results: Hypotheses, rows: Array, estimable: Array, request: Request, null: float | None
) -> pd.DataFrame:
    """Estimate each row by the result's own method, leaving empty those that cannot be."""
    numbers = pd.DataFrame(np.nan, pd.RangeIndex(len(rows)), _COLUMNS)
    # Limits and tests can be costly, so those that will not be shown are not asked for.
    alpha = None if request.adjust else request.alpha * (2 if request.direction else 1)
    found = results._contrasts(rows[estimable], alpha, null)
    if request.direction and null is not None:
        half = found["pvalue"] / 2
        found["pvalue"] = half.where(request.direction * found["statistic"] > 0, 1 - half)
    numbers.loc[estimable] = found.reindex(columns=_COLUMNS).to_numpy()
    if not estimable.all():
        warn(
            f"{np.count_nonzero(~estimable)} of the {len(rows)} rows cannot be estimated and are "
            "left as NaN, because they involve a combination of levels that has no data. Use by= "
            "or at= to keep to the combinations that were observed."
        )
    return numbers


def _family(results: Hypotheses, rows: Array, request: Request) -> Stepwise | Largest:
    """Return the adjustment for these comparisons."""
    if request.adjust == "tukey":
        return Tukey(len(rows))
    if request.adjust == "dunnett":
        method, normals = results._method.for_mean, rows @ results._prepared.space.basis[0]
        spread = method.source.spread if isinstance(method, Wald) else method.spread
        return Dunnett(normals @ spread.working[0] @ normals.T, 1 if request.direction else 2)
    return Stepwise(str(request.adjust), len(rows))


def _adjust(
    results: Hypotheses, rows: Array, numbers: pd.DataFrame, groups: int, request: Request
) -> None:
    """Adjust the p-values and limits in place; each group of by= is one family."""
    own, df = numbers["pvalue"].to_numpy(copy=True), numbers["df"].to_numpy().round(_DF_DIGITS)
    tested, levels = np.isfinite(own), np.full(len(rows), np.nan)
    with progress(2 * int(tested.sum()), "Adjusting", "step") as bar:
        for members in np.arange(len(rows)).reshape(groups, -1):
            if len(members := members[tested[members]]):
                family = _family(results, rows[members], request)
                numbers.loc[members, "pvalue"] = family.pvalues(own[members], df[members])
                levels[members] = family.levels(request.alpha, df[members])
                bar.advance(len(members))
        for level in np.unique(levels[tested]):
            alike = np.flatnonzero(levels == level)
            limits = results._contrasts(rows[alike], level * (2 if request.direction else 1), None)
            numbers.loc[alike, ["lower", "upper"]] = limits[["lower", "upper"]].to_numpy()
            bar.advance(len(alike))
