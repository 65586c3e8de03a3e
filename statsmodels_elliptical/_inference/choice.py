"""What "auto" chooses: the cheapest method that holds its level, by the model and its size alone.

A choice that looked at where this sample's estimate fell would spoil the level of whatever it
chose. `_for_the_scale` and `_for_the_mean` are the manual's two tables, line for line. The names in
quotation marks are designs of the coverage study, and the percentages are the coverage of their
95% intervals, over all parameters (docs/study/coverage_ranges.csv).
"""

from typing import NamedTuple

import numpy as np

from .._families import Normal
from .likelihood.profile import trusts_the_model
from .method import Fit, Traits
from .resampling.jackknife import FEWEST_UNITS
from .wald.balanced import is_balanced

#: Grouped data, a series or an ordinary regression is small, and so is calibrated, up to this many
#: replicates. Uncalibrated, "random slope, 16 groups", "linear, 16 rows" and "series, 16 times"
#: cover 93.6% to 96.2%.
_SMALL = 15
#: Independent rows with a variance that can be 0 are a small sample up to this many. Uncalibrated,
#: "meta-analysis, 31 studies" and "errors in variables, 31 rows" cover 93.6% to 96.1%.
_SMALL_WITH_BOUNDARY = 30
#: Under a family with an estimated shape, a sharp peak or no variance, a sample is small up to this
#: many replicates. Uncalibrated, "linear, 101 rows" covers 94.5% to 97.7% under such families.
_SMALL_IF_IRREGULAR = 100
#: Any sample is small if it has fewer values than this for each parameter. With 2.8 and no
#: calibration, "radioimmunoassay curve, 14 rows" covers 93.6% to 95.1%.
_VALUES_PER_PARAMETER = 2.5
#: The fewest independent rows whose mean goes to the jackknife, under a family that is not normal.
#: Under t(4), "linear, 31 rows" covers 95.1% to 97.3%.
_ROWS_FOR_JACKKNIFE = 31
#: Wald's intervals need this many replicates. Under the normal and t(4), they cover 92.8% to 94.5%
#: in "linear, 101 rows", and 87.1% to 92.4% in "linear, 31 rows".
WALD_REPLICATES = 100
#: With this many replicates a sample is large, and "auto" accepts Wald's intervals. They cover
#: 94.3% to 95.4% in "linear, 1,000 rows".
_LARGE = 1000
#: With more values than this each fit is slow, so no sample counts as small. Uncalibrated, "random
#: intercept, 8 large groups" covers 94.6% to 95.7%.
_MOST_CALIBRATED = 2000
#: From this many values on, a model with a linear mean is not even profiled. For random slopes in
#: 50 groups of 400, r* takes 20 times as long, and moves no limit by over 0.7 standard errors.
_UNPROFILED = 20_000
#: Calibrating all of Σ's parameters takes about five seconds once their number times
#: `Problem.footprint` reaches this: with 60 rows, 2.7 s for three responses and 7.6 s for four.
_SLOW_SCALE_CALIBRATION = 120_000
#: Under propagation, profiling all of Σ's parameters takes about two seconds once the values times
#: the square of their number reach this, as with 2,000 rows and three variances.
_SLOW_PROFILE = 20_000
#: Under propagation, a calibrated likelihood ratio test takes about half a minute at this many
#: values.
_SLOW_CALIBRATED_TEST = 300


class Plan(NamedTuple):
    """The keys of the methods for the mean's parameters, for the others, and for curved functions.

    A curved function is one that is nonlinear, or that involves both the mean and Σ.
    Saved results hold these keys, so they must keep their meanings.
    """

    mean: str
    rest: str
    curved: str


def wald_values(parameters: int) -> int:
    """Return how many values Wald's intervals need.

    With n values and p parameters, ML understates σ² by p/√(2n) standard errors. With 5p² values
    that is under a third of one.
    """
    return 5 * parameters**2


def wald_holds(traits: Traits, parameters: int) -> bool:
    """Tell whether the sample is large enough for Wald's intervals to come near their level."""
    return traits.replicates >= WALD_REPLICATES and traits.values >= wald_values(parameters)


def _is_large(fit: Fit) -> bool:
    plenty = fit.traits.replicates >= _LARGE or fit.traits.values >= _UNPROFILED
    return plenty and wald_holds(fit.traits, fit.space.n_free)


def _is_extreme(fit: Fit) -> bool:
    """Tell whether the family has a sharp peak or no variance, and so a rough likelihood."""
    fixed = "shape" not in fit.traits.roles
    return fit.is_sharp or (fixed and not np.isfinite(fit.traits.family.variance_factor(1)))


def _is_small(fit: Fit) -> bool:
    traits = fit.traits
    if "shape" in traits.roles or _is_extreme(fit):
        limit = _SMALL_IF_IRREGULAR
    elif traits.grouped or traits.units == 1 or (traits.ordinary and traits.linear_mean):
        limit = _SMALL
    else:
        limit = _SMALL_WITH_BOUNDARY if traits.boundary else 0
    few = traits.replicates <= limit or traits.values < _VALUES_PER_PARAMETER * fit.space.n_free
    return few and traits.values <= _MOST_CALIBRATED


def _count_of_scale(fit: Fit) -> int:
    return int(np.count_nonzero(fit.space.free & ~fit.traits.of_mean))


def _for_the_scale(fit: Fit) -> str:
    traits, exact = fit.traits, fit.traits.family == Normal() and fit.traits.ordinary
    if _is_large(fit):
        # With errors in variables, the expected information assumes that the true predictors
        # follow the family, which they seldom do.
        return "profile" if "latent" in traits.roles else "wald"
    if traits.law.slow_to_refit and traits.values * _count_of_scale(fit) ** 2 > _SLOW_PROFILE:
        return "reduced"
    if traits.law.independent_given_effects:
        return "restricted" if traits.linear_mean and "shape" not in traits.roles else "profile"
    if traits.linear_mean and not traits.law.censored and (exact or traits.values >= _UNPROFILED):
        return "reduced"
    return "calibrated" if _is_small(fit) else fit.best_root


def _for_the_mean(fit: Fit, scale: str) -> str:
    traits = fit.traits
    if traits.law.independent_given_effects:
        return "wald" if scale == "wald" else "reduced"
    fewest = FEWEST_UNITS if traits.grouped else _ROWS_FOR_JACKKNIFE
    if traits.family != Normal() and traits.units >= fewest:
        return "powell" if traits.units == traits.values and _is_extreme(fit) else "jackknife"
    if scale in ("wald", "reduced") or not (
        traits.linear_mean and traits.law.allows("kenward-roger")
    ):
        return scale
    if is_balanced(fit):
        return "balanced"
    if traits.grouped or scale != "calibrated":
        return "kenward-roger"
    return "studentised" if traits.meta_analysis and traits.boundary else scale


def plan(fit: Fit) -> Plan:
    """Choose the methods."""
    if not trusts_the_model(fit):
        return Plan("wald", "wald", "wald")
    if not fit.ml.converged.any():
        # Where ML has not converged, the only fit that can have is a REML one.
        return Plan("reduced", "reduced", "reduced")
    scale = _for_the_scale(fit)
    # A t interval is too short for a ratio or a quantile, which the likelihood gets right.
    by_t = scale == "restricted" or (scale == "reduced" and fit.traits.values < _UNPROFILED)
    slow = (
        scale == "calibrated"
        and _count_of_scale(fit) * fit.problem.footprint > _SLOW_SCALE_CALIBRATION
    )
    root = fit.best_root
    return Plan(_for_the_mean(fit, scale), root if slow else scale, root if by_t else scale)


def for_nested_models(fit: Fit, df: int, on_boundary: bool) -> str:
    """Return the name of the method for a likelihood ratio test against a smaller model."""
    large = _is_large(fit) or not trusts_the_model(fit)
    most = _SLOW_CALIBRATED_TEST if fit.traits.law.slow_to_refit else _UNPROFILED - 1
    if fit.traits.values > most or (large and not on_boundary):
        return "profile"
    regular = df == 1 and plan(fit).curved != "calibrated" and fit.best_root == "rstar"
    return "rstar" if regular else "calibrated"
