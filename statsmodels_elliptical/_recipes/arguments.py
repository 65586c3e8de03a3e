"""Checking the constructors' arguments and turning them into plain options."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._errors import check_choice
from .._families import as_family
from .._formula import syntax
from .._formula.data.table import Source
from .._structures.correlation import Correlation
from .known import known_covariances
from .nonlinear_parameters import as_dict


def environment(eval_env: Any, wrappers: int = 0) -> patsy.EvalEnvironment:
    """Return the user's namespace; `wrappers` counts the decorators around the calling function."""
    if isinstance(eval_env, Mapping):
        eval_env = patsy.EvalEnvironment([eval_env])
    if isinstance(eval_env, int) and eval_env == -1:
        return patsy.EvalEnvironment([])
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2 + wrappers)


def _start(value: Any) -> Any:
    """Return a start as plain values; those of a parameter's own formula keep their names."""
    if isinstance(value, pd.Series) and value.index.inferred_type == "string":
        return value.to_dict()
    return np.asarray(value).tolist()


def matrix_of_texts(matrix: Any, responses: list[str]) -> list[Any]:
    """Return the expressions of a scale matrix as lists; a frame is matched to the responses."""
    if isinstance(matrix, pd.DataFrame):
        for axis, labels in enumerate(matrix.axes):
            if labels.isin(responses).any() and set(labels) != set(responses):
                raise ValueError(f"The labels of scale must be those of mean, {responses}.")
            if labels.isin(responses).any():
                matrix = matrix.reindex(responses, axis=axis)
        # Reordering can move an entry below the diagonal, where it may be left out.
        cells = matrix.to_numpy(object, na_value=None)
        matrix = np.where(pd.isna(cells), cells.T, cells) if len(cells) == len(cells.T) else cells
    return np.array(matrix, dtype=object).tolist()


def general_options(family: Any, start: Any, bounds: Any, fixed: Any = None) -> dict[str, Any]:
    """Return the options that every general model has."""
    return {
        "family": copy.copy(as_family(family)),
        "start": {name: _start(value) for name, value in as_dict("start", start).items()},
        "bounds": as_dict("bounds", bounds),
        "fixed": as_dict("fixed", fixed),
    }


def _lists_columns(source: Source, groups: Any) -> bool:
    """Tell a list of column names from a list of labels, one for each row."""
    return (
        isinstance(groups, list | tuple)
        and 0 < len(groups) != len(source.frame)
        and all(isinstance(name, str) and name in source.names for name in groups)
    )


def _groups(source: Source, groups: Any) -> tuple[list[str], dict[str, str]]:
    """Return the nested grouping columns, and what to call one that was an array."""
    if groups is None:
        return [], {}
    if isinstance(groups, str):
        names = [groups] if groups in source.names else syntax.split(groups, "/")
        return [str(source.column("groups", syntax.unquote(name))) for name in names], {}
    if _lists_columns(source, groups):
        if len(groups) > 1:
            bars = " + ".join(f"(1 | {name})" for name in groups)
            raise ValueError(
                f"groups={groups!r} could mean nested or crossed groups. For each to be nested in "
                f"the one before, write groups={'/'.join(groups)!r}. For crossed random effects, "
                f"add {bars} to the formula."
            )
        return [groups[0]], {}
    label = getattr(groups, "name", None)
    column = str(source.column("groups", groups))
    return [column], {column: label if isinstance(label, str) and label else "Group"}


def _correlation(source: Source, correlation: Any) -> Correlation | None:
    if correlation is None:
        return None
    if not isinstance(correlation, Correlation):
        raise ValueError(
            "correlation must be AR1(time), CAR1(time), ARMA(p, q, time), Toeplitz(time), "
            f"Exchangeable(), Unstructured(time) or Spatial(coords), not {correlation!r}."
        )
    return correlation.attached(source.column)


def _known(source: Source, known_var: Any, known_cov: Any) -> dict[str, Any]:
    """Return the column of known variances, and the known covariances beside them."""
    if known_cov is None:
        return {"known_var": source.column("known_var", known_var), "known_cov": None}
    if known_var is not None:
        raise ValueError(
            "Give known_var or known_cov, not both: the diagonal of known_cov holds the known "
            "variances."
        )
    entries = known_covariances.read(source, known_cov)
    return {"known_var": known_covariances.DIAGONAL, "known_cov": entries}


def regression_options(
    source: Source,
    formula: Any,
    *,
    family: Any = None,
    start: Any = None,
    param_formulas: Any = None,
    scale: Any = None,
    scale_link: Any = None,
    weights: Any = None,
    known_var: Any = None,
    groups: Any = None,
    re_formula: Any = None,
    correlation: Any = None,
    bounds: Any = None,
    random: Any = None,
    known_cov: Any = None,
    known_as: Any = "scale",
    fixed: Any = None,
    tails: Any = "unit",
    integration: Any = None,
) -> dict[str, Any]:
    """Return the options of a regression, adding any arrays among them to the source."""
    check_choice("tails", tails, ("unit", "rows"))
    if integration is not None:
        check_choice("integration", integration, ("quadrature", "propagation"))
    columns, group_names = _groups(source, groups)
    options = general_options(family, start, bounds, fixed) | _known(source, known_var, known_cov)
    return options | {
        "formula": formula,
        "param_formulas": as_dict("param_formulas", param_formulas),
        "scale": scale,
        "scale_link": scale_link,
        "weights": source.column("weights", weights),
        "known_as": known_as,
        "random": random,
        "tails": tails,
        "integration": integration,
        "groups": columns,
        "group_names": group_names,
        "re_formula": re_formula,
        "correlation": _correlation(source, correlation),
    }
