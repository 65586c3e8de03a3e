"""Trials for `_engine/known_errors/`: meta-analyses whose true effects have heavy tails."""

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.known_errors.information import row_information

from ..fits import fitted
from ..trial import Trial, changes, of


def _studies(seed: int) -> pd.DataFrame:
    """Twelve studies of unequal precision, whose true effects vary by anything from 0 upwards."""
    rng = np.random.default_rng(seed)
    v, spread = 10 ** rng.uniform(-2, 0, 12), rng.choice([0, 0.03, 0.1, 0.3, 3])
    return pd.DataFrame({"y": rng.normal(0, np.sqrt(v)) + spread * rng.standard_t(2, 12), "v": v})


def _meta_analyses() -> np.ndarray:
    sets = map(_studies, range(200))
    return fitted("y ~ 1", sets, family="t(estimate)", known_var="v", known_as="normal")


def _log_informations() -> np.ndarray:
    """Return the log of the information about s, at ratios and shapes that are not tabulated."""
    s = np.tile(np.geomspace(1e-4, 1e4, 30), (8, 1))
    family = sme.StudentT("estimate")._varying(1 / np.geomspace(1, 100, 8)[:, None])
    return np.log(row_information(family, np.ones(s.shape), s).scale)


TRIALS = [
    Trial(
        "The log information about the scale, under t with 1 to 100 df",
        _log_informations,
        of(
            "_engine.known_errors.information",
            _LOG_RATIOS=[np.arange(-28.0, 13.0, 0.5)],
            _ETAS=[5 * np.linspace(0, 1, 81) ** 2],
            _NODES=[(np.arange(112) + 0.5) / 112],
        ),
        changes,
    ),
    Trial(
        "200 meta-analyses with an estimated df",
        _meta_analyses,
        of("_engine.known_errors.stacks", _LEAST_SHAPE_INFORMATION=(0, 0.1)),
    ),
]
