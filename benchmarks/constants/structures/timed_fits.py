"""Timed trials of one model, for the constants that change its speed and not its results."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme

from ..trial import SECONDS, Trial, changes


def timed(
    title: str,
    text: str,
    data: Callable[[], pd.DataFrame],
    constants: Mapping[str, Sequence[Any] | None],
    reps: int = 0,
    **keywords: Any,
) -> Trial:
    """Return the trial of building and fitting a model, whose data are made only once.

    With `reps`, the fit is followed by a Monte Carlo study of so many replications.
    """
    made = cache(data)

    def work() -> np.ndarray:
        fit = sme.EllipticalModel.from_formula(text, made(), **keywords).fit()
        if reps:
            sme.monte_carlo(fit.model, fit.params, reps, "ml", rng=0, progress=False)
        return np.append(fit.llf, fit.bse)

    return Trial(title, work, constants, changes, SECONDS)
