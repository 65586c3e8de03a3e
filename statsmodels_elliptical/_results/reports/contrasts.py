"""The comparisons between marginal means, as named rows of weights."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import listing, warn
from ..._typing import Array
from .reference_grid import check_size

KINDS = ("pairwise", "control", "consecutive", "poly")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
#: Weights cancel if their sum is below this share of their size.
_ROUNDING = 1e-12
#: Weights whose sum is below this share of their size were probably meant to cancel, as when a
#: third is written as 0.33.
_NEARLY_CANCELLED = 0.01


class Contrasts(NamedTuple):
    """The names of k comparisons, and their (k, levels) weights."""

    names: list[Any]
    weights: sparse.csr_array


def contrasts(cells: pd.DataFrame, contrast: Any, control: Any, sign: str) -> Contrasts:
    """Return what `contrast` asks for; `cells` has the factors' levels of each mean."""
    count = len(cells)
    if count < 2:
        raise ValueError(
            "A contrast needs two or more means, and there is one. Name a factor, or give a "
            "covariate several values with at=."
        )
    levels = [cell if len(cell) > 1 else cell[0] for cell in cells.itertuples(False, None)]
    if not isinstance(contrast, str):
        rows = [_weights(name, given, levels) for name, given in contrast.items()]
        return Contrasts(list(contrast), sparse.csr_array(np.array(rows)))
    if contrast == "poly":
        if cells.shape[1] > 1:
            raise ValueError("contrast='poly' follows one factor; give the others in by=.")
        weights = _polynomials(count)
        return Contrasts(list(_DEGREES[: len(weights)]), sparse.csr_array(weights))
    if contrast == "pairwise":
        check_size(count * (count - 1) // 2, count, "comparisons")
        first, second = np.triu_indices(count, 1)
    elif contrast == "consecutive":
        first, second = np.arange(1, count), np.arange(count - 1)
    else:
        control = tuple(control) if isinstance(control, list) else control
        if control not in levels:
            raise ValueError(f"control must be one of {listing(levels)}, not {control!r}.")
        position = levels.index(control)
        first, second = np.delete(np.arange(count), position), np.full(count - 1, position)
    names = [" ".join(map(str, cell)) for cell in cells.itertuples(index=False)]
    titles = [f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)]
    each = sparse.eye_array(count, format="csr")
    return Contrasts(titles, each[first] - each[second])


def _polynomials(count: int) -> Array:
    """Return the orthogonal polynomials of equally spaced levels, as the smallest integers."""
    centred = np.array([2 * k - count + 1 for k in range(count)], dtype=object)
    rows = [centred**0]
    for degree in range(1, min(count - 1, len(_DEGREES)) + 1):
        row = centred**degree
        for lower in rows:
            share = Fraction(row @ lower, lower @ lower)
            row = row * share.denominator - lower * share.numerator
        rows.append(row // math.gcd(*row))
    return np.array(rows[1:], dtype=float)


def _weights(name: Any, given: Any, levels: list[Any]) -> Array:
    """Read one contrast, as weights in the order of the levels or labelled by level."""
    if isinstance(given, Mapping | pd.Series):
        by_label = dict(given.items())
        if unknown := [label for label in by_label if label not in levels]:
            raise ValueError(
                f"The contrast {name!r} has a weight for {listing(unknown, 1)}, which is not "
                f"among the levels {listing(levels)}."
            )
        if len(by_label) < len(given):
            raise ValueError(f"The contrast {name!r} has two weights for one level.")
        given = [by_label.get(level, 0) for level in levels]
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(levels),) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(
            f"The contrast {name!r} must be {len(levels)} numbers, not all 0, for the levels "
            f"{listing(levels)} in that order, or a dict of weights by level. It is {given!r}."
        )
    if _ROUNDING < abs(weights.sum()) / np.abs(weights).sum() < _NEARLY_CANCELLED:
        warn(
            f"The weights of the contrast {name!r} add up to {weights.sum():.3g} and not to 0, so "
            "its estimate holds that share of the mean. Write fractions in full, as 1/3."
        )
    return weights
