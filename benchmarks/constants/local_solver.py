"""Trials for `_solver/local/`, which climbs from one start."""

import numpy as np
import pandas as pd

from .fits import curves, fitted, slopes, together
from .trial import Trial, of


def _decays() -> np.ndarray:
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(30), 5)
    sets = []
    for _ in range(20):
        a, k = rng.normal(8, 2, 6)[g], rng.normal(0.5, 0.2, 6)[g]
        y = a * np.exp(-k * t) + rng.normal(0, 0.5, 30)
        sets.append(pd.DataFrame({"g": g, "t": t, "y": y}))
    return fitted("y ~ a*exp(-k*t)", sets, start={"a": 8, "k": 0.5}, random="(a + k | g)")


TRIALS = [
    Trial(
        "20 lopsided random slopes and 20 curves",
        together(slopes, curves),
        of(
            "_solver.local.steps",
            "_NEWTON_BELOW",
            "_SCORING_PASSES",
            "_PATIENCE",
            "_AFTER_POOR",
            "_AFTER_LOSS",
            "_AFTER_GOOD",
            "_NEGLIGIBLE_DAMPING",
        ),
    ),
    Trial(
        "20 bias-reduced curves",
        lambda: curves("br"),
        of("_solver.local.variants", "_LONGEST_STEP", "_PASSES_PER_INCREASE"),
    ),
    Trial(
        "20 decays with two random parameters",
        _decays,
        of(
            "_solver.local.alternation",
            "_ROUND_TOL",
            "_MEMORY",
            "_EXTRAPOLATE_BELOW",
            "_PLAIN_ROUNDS",
            "_LONGEST_EXTRAPOLATION",
            "_ALLOWED_LOSS",
        ),
    ),
]
