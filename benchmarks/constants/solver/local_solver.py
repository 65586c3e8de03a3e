"""Trials for `_solver/local/`, which climbs from one start."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from benchmarks import samples
from statsmodels_elliptical._solver.estimators import on_boundary

from ..trial import SECONDS, Trial, changes, means, of
from . import local_fits as fits
from .local_fits import ADJUSTING, STEPS, solving

INF = np.inf
#: These data are not part of the repository. Without them, their trial is left out.
WARFARIN = Path(__file__).resolve().parents[4] / "shared/data/warfarin.csv"


def _study(text: str, data: pd.DataFrame, reps: int) -> np.ndarray:
    model = sme.EllipticalModel.from_formula(text, data, family="t(4)")
    study = sme.monte_carlo(model, model.fit().params, reps, "br", 0, progress=False)
    return study.estimates["br"].to_numpy()


def _large_replications() -> np.ndarray:
    data = samples.slopes(200, 2, 8)
    model = sme.EllipticalModel.from_formula("y ~ x + (x | g)", data, family="t(4)")
    study = sme.monte_carlo(model, model.fit().params, 40, "ml", 0, progress=False)
    return study.estimates["ml"].to_numpy()


def _at_boundary() -> np.ndarray:
    batch = fits.nested_groups()
    return on_boundary(batch.problem, batch.solved("ml"))


def _many_decays() -> np.ndarray:
    data, keywords = samples.decays(5000, 6), {"start": {"a": 8, "k": 0.5}, "random": "(a + k | g)"}
    return sme.EllipticalModel.from_formula("y ~ a*exp(-k*t)", data, **keywords).fit().params


def _warfarin() -> float:
    """Fit a censored curve in which one subject changes its quadrature rule at the maximum."""
    model = sme.EllipticalModel.from_formula(
        "Surv(conc, seen, type='left') ~ dose*exp(lka - lv)/(exp(lka) - exp(lcl - lv))"
        "*(exp(-exp(lcl - lv)*time) - exp(-exp(lka)*time))",
        pd.read_csv(WARFARIN),
        start={"lka": 0, "lcl": -2, "lv": 2, "add": 0.3, "prop": 0.02},
        param_formulas={"lcl": "~ lwt", "lv": "~ lwt"},
        scale="add + prop*mu_group^2",
        random="(lka + lcl || id)",
    )
    return model.fit().llf


_BASIC_STEPS = [
    Trial(
        "400 hard fits",
        solving(fits.noisy_curves, fits.lopsided_slopes, fits.three_effects, fits.series),
        of(
            "_solver.local.steps",
            _NEWTON_BELOW=[0.5, 8],
            _SCORING_PASSES=[-1, 1000],
            _AFTER_LOSS=[1, 4],
            _AFTER_GOOD=[1, 6],
            _NEGLIGIBLE_DAMPING=[0, 0.2],
        ),
        cost=STEPS,
    ),
    Trial(
        "40 replications of 200 groups",
        _large_replications,
        of("_solver.local.steps", _NEWTON_BELOW_PER_VALUE=[0]),
        changes,
        STEPS,
    ),
    Trial(
        "200 fits with singular matrices of random effects",
        solving(fits.lopsided_slopes, fits.three_effects),
        of("_solver.local.faces", _SLOPE_KEPT=[0, 1e-2, 1])
        | of("_solver.local.boundary", _NEWTON_STEPS=[4, 8, 15]),
        cost=STEPS,
    ),
    Trial(
        "the share of 100 nested fits that end on the boundary",
        _at_boundary,
        of("_solver.local.faces", _SLOPE_KEPT=[0]),
        means,
        STEPS,
    ),
    Trial(
        "500 curves that are limited by rounding error",
        solving(fits.precise_curves, fits.cancelling_curves, fits.offset_curves),
        of(
            "_solver.local.steps",
            _PATIENCE=[3, 12, 1000],
            _RELAXED_MARGIN=[0, 3e4],
            _RELAXED_LEAST=[0],
            _STALLED=[1, INF],
            _WITHIN_ROUNDING=[0, 2, 200],
            _ALWAYS_TAKEN=[0],
        ),
        cost=STEPS,
    ),
    Trial(
        "30 series by expectation propagation",
        solving(fits.propagated_series),
        of(
            "_solver.local.steps",
            _SHARE_OF_THE_WAY=[0.5, 1],
            _AT_THE_BOUND=[0, 0.2],
            _SHARE_OF_ERROR=[0, 1],
        ),
        cost=STEPS,
    ),
    Trial(
        "10 random slopes by quadrature",
        solving(fits.integrated_slopes),
        of("_solver.local.variants", COARSE_TOL=[0.002, 0.2]),
        cost=STEPS,
    ),
]

_BIAS_REDUCTION = [
    Trial(
        "3,000 bias-reduced curves",
        solving(fits.paper_curves, estimator="br"),
        of(
            "_solver.local.variants",
            _LONGEST_STEP=[0.75, 3, INF],
            _CAUTIOUS_UNTIL=[1e-5, 0.1, INF],
            _CAUTIOUS_DIVISOR=[1, 3],
            _CAUTIOUS_SHARE=[1 / 6, 1],
            _MOST_LOSS=[20],
        ),
        cost=ADJUSTING,
    ),
    Trial(
        "30 series in which bias reduction has no root",
        solving(partial(fits.series, 30), estimator="br"),
        of("_solver.local.variants", _PASSES_PER_INCREASE=[4, 1000], _MOST_LOSS=[INF]),
        cost=ADJUSTING,
    ),
]

_CORNERS = [
    Trial(
        "400 fits with sharp peaks or corners",
        solving(
            partial(fits.sharp_planes, 0.6),
            partial(fits.sharp_planes, 0.35),
            fits.broken_sticks,
            fits.lagged_curves,
        ),
        of("_solver.local.steps", _GOOD_GAIN=[0], _AFTER_POOR=[0, 1]),
        cost=STEPS,
    ),
    Trial(
        "100 power exponential fits with shape 0.6",
        solving(partial(fits.sharp_planes, 0.6)),
        of("_solver.local.climb", "_DIRECT_STEPS"),
        cost=STEPS,
    ),
    Trial(
        "100 power exponential fits with shape 0.35",
        solving(partial(fits.sharp_planes, 0.35)),
        of("_solver.local.climb", _STAGE_STEPS=[1 / 3, 2 / 3]),
        cost=STEPS,
    ),
    Trial(
        "200 fits with a breakpoint",
        solving(fits.broken_sticks, fits.lagged_curves),
        of(
            "_solver.local.kinks",
            _PASSES_PER_ROUND=[6, 24],
            _CATCH_WITHIN=[0, 0.1, 1, INF],
        ),
        cost=STEPS,
    ),
]

_ALTERNATION = [
    Trial(
        "270 curves with random parameters",
        solving(fits.decays, fits.rising_curves, fits.oral_doses),
        of(
            "_solver.local.alternation",
            _ROUND_TOL=[0.01, 0.2],
            _MEMORY=[1, 10],
            _EXTRAPOLATE_BELOW=[1, INF],
            _PLAIN_ROUNDS=[1000],
            _ALLOWED_LOSS=[0, INF],
            _SHORTEN=[2, 6],
            _PATIENCE=[2, 1000],
            _RELAXED_TOL=[0],
            _ROUNDING_MARGIN=[0],
            _DRIFTING=[12, 50],
        ),
        cost=STEPS,
    ),
    Trial(
        "8 bias-reduced curves with a random rate and a nugget",
        solving(fits.decays_with_nugget, estimator="br"),
        of("_solver.local.alternation", _ROUND_STEPS=[20, 100], _MOST_FAILURES=[1000]),
        cost=ADJUSTING,
    ),
]

_TIMED = [
    Trial(
        "5,000 groups with two random parameters",
        _many_decays,
        of("_solver.local.alternation", _WARM_START_BELOW=[0, INF]),
        changes,
        SECONDS,
    ),
    Trial(
        "2,000 replications of a regression of 200 rows",
        lambda: _study(*samples.linear(200, 4), 2000),
        of("_solver.local.point", _IN_CACHE=[10**9], _FEWEST_MEMBERS=[1]),
        changes,
        SECONDS,
    ),
    Trial(
        "100 replications of 100 groups with random slopes",
        lambda: _study("y ~ x + (x | g)", samples.slopes(100, 2, 12), 100),
        of("_solver.local.point", _FEWEST_MEMBERS=[1]),
        changes,
        SECONDS,
    ),
]

TRIALS = [*_BASIC_STEPS, *_BIAS_REDUCTION, *_CORNERS, *_ALTERNATION, *_TIMED]
if WARFARIN.exists():
    _patience = of("_solver.local.steps", _PATIENCE_WITHIN_ERROR=[6])
    TRIALS.append(Trial("the warfarin data", _warfarin, _patience, cost=STEPS))
