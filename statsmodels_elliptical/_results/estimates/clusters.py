"""Checking the options of `fit` that concern inference, and matching cluster labels to rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import check_choice, listing
from ..._formula.data.table import Source
from ..._inference.registry import simulation_options
from ..._recipes.groups.smooths import SmoothGrouping
from ..._typing import Array
from ..record import COV_TYPES, Inference, Model


def _cluster_labels(model: Model, groups: Any, keyword: str) -> pd.Series:
    """Return one label for each row that the model uses."""
    table, frame = model._prepared.table, model.data.frame
    whole = len(frame) == table.source_rows
    if isinstance(groups, str):
        source = Source(frame)
        labels = source[str(source.column(keyword, groups))]
        return labels.iloc[table.positions] if whole else labels
    if np.shape(groups) == (table.source_rows,) and (whole or not isinstance(groups, pd.Series)):
        index = frame.index if whole else pd.RangeIndex(table.source_rows)
        return Source(pd.DataFrame(index=index)).aligned("groups", groups).iloc[table.positions]
    if isinstance(groups, pd.Series) and len(groups) == table.source_rows:
        fitted = groups.iloc[table.positions]  # by position, since the index may repeat
        unlabelled = (
            isinstance(groups.index, pd.RangeIndex) and not table.index.isin(groups.index).all()
        )
        if fitted.index.equals(table.index) or unlabelled:
            return fitted
    return Source(pd.DataFrame(index=table.index)).aligned(keyword, groups)


def _clustered(model: Model, groups: Any, keyword: str) -> tuple[Model, Array]:
    """Return the model on the rows that have a label, and the cluster of each of its units."""
    codes = pd.factorize(_cluster_labels(model, groups, keyword))[0]
    if codes.max() < 1:
        raise ValueError(f"{keyword} must make at least two clusters.")
    if (codes < 0).any():
        prepared, frame, kept = model._prepared, model.data.frame, np.flatnonzero(codes >= 0)
        table = prepared.table.take(kept, len(codes) - len(kept))
        frame = frame if len(frame) == table.source_rows else frame.iloc[kept]
        prepared = prepared.on_rows(table)
        model, codes = model._from_prepared(prepared, frame), codes[kept]
    units = model._prepared.unit_of_rows
    clusters = np.empty(units.max() + 1, dtype=int)
    clusters[units] = codes
    if (split := clusters[units] != codes).any():
        raise ValueError(
            f"The clusters split the group of {model._prepared.table.row(np.argmax(split))}. "
            "Each cluster must hold whole groups, since a group is one unit."
        )
    return model, clusters


def prepare_inference(
    model: Model,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool,
    method: str,
    inference_kwds: Mapping[str, Any] | None,
) -> tuple[Model, Inference]:
    """Check the options; return them and the model, less any rows that have no cluster."""
    cov_type = {"nonrobust": "expected", "hc0": "HC0"}.get(cov_type, cov_type)
    if cov_type == "jackknife" or (method == "jackknife" and cov_type != "expected"):
        raise ValueError(
            "The jackknife makes its own standard errors. Pass inference='jackknife' with no "
            "cov_type, and any clusters as inference_kwds={'groups': column}."
        )
    check_choice("cov_type", cov_type, [name for name in COV_TYPES if name != "jackknife"])
    smooth = isinstance(model._prepared.grouping, SmoothGrouping)
    if smooth and (method == "jackknife" or cov_type in ("HC0", "cluster")):
        raise ValueError(
            "A smooth is a random effect that all rows share, so there are no independent units "
            "for a jackknife or a sandwich. Use inference='auto', with random effects for any "
            "clusters, or use a spline of fixed size: cr(x, df=4, constraints='center')."
        )
    keywords = dict(cov_kwds or {})
    allowed = {"groups", "use_correction"} if cov_type == "cluster" else set()
    if keywords.keys() - allowed:
        raise TypeError(
            f"cov_type={cov_type!r} takes no cov_kwds {listing(keywords.keys() - allowed)}."
        )
    groups, keyword, clusters = keywords.get("groups"), "cov_kwds['groups']", None
    if cov_type == "cluster" and groups is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': column or array}.")
    if method == "jackknife" and isinstance(inference_kwds, Mapping):
        inference_kwds = dict(inference_kwds)
        groups, keyword = inference_kwds.pop("groups", None), "inference_kwds['groups']"
    simulation: dict[str, Any] = simulation_options(method, inference_kwds)
    if groups is not None:
        model, clusters = _clustered(model, groups, keyword)
    correction = bool(keywords.get("use_correction", True))
    return model, Inference(cov_type, bool(use_t), clusters, correction, method, **simulation)
