"""What "auto" chose for the results that were saved in format 2, which does not record it.

This is part of the saved format, and must never change. Its thresholds are therefore written out,
and not shared with `choice.py`.
"""

import numpy as np

from .._families import Normal
from .choice import Plan
from .likelihood.profile import trusts_the_model
from .method import Fit


def _was_calibrated(fit: Fit) -> bool:
    traits, parameters, family = fit.traits, fit.space.n_free, fit.traits.family
    if "shape" in traits.roles or fit.is_sharp:
        return traits.replicates <= 500
    heavier = family.heavy_tailed and family.smoothed(1.0) is None
    mild = family == Normal() or (heavier and np.isfinite(family.variance_factor(1)))
    series = traits.least_size == traits.values and "correlation" in traits.roles
    if ((traits.ordinary and traits.linear_mean) or series or not mild) and traits.replicates <= 60:
        return traits.values <= 2000
    if traits.replicates <= 15 and (traits.boundary or traits.replicates < traits.values):
        return traits.values <= 2000
    if traits.boundary and traits.replicates <= 50:
        return traits.values * parameters <= 600
    return traits.values < 2.5 * parameters


def plan_of_format_2(fit: Fit) -> Plan:
    """Return the methods that such a result had when it was saved."""
    traits, large = fit.traits, fit.traits.values >= 20_000
    plenty = traits.replicates >= (100 if large else 1000)
    if (plenty and traits.values >= 5 * fit.space.n_free**2) or not trusts_the_model(fit):
        return Plan("wald", "wald", "wald")
    normal, has_t = traits.family == Normal(), traits.linear_mean and not traits.law.censored
    if has_t and (large or (normal and traits.ordinary)):
        return Plan("reduced", "reduced", "reduced" if large else "rstar")
    if _was_calibrated(fit):
        return Plan("calibrated", "calibrated", "calibrated")
    mean = rest = "profile" if fit.is_sharp else "rstar"
    rows = traits.values == traits.replicates and not traits.boundary
    enough = traits.least_size != traits.values and traits.replicates > (60 if rows else 15)
    if has_t and "shape" not in traits.roles and (normal or enough):
        mean = "kenward-roger" if normal else "reduced"
    return Plan(mean, rest, rest)
