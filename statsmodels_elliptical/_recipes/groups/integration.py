"""Which models need an integral over what their rows share, and by which method it is taken.

Every error raised here suggests another call. That call must be a sound analysis of the same data,
and not just one that runs. Making a random factor fixed, for instance, can make a doubtful effect
look certain.
"""

from collections.abc import Mapping
from typing import Any

from ..._engine.integration.quadrature import MOST_EFFECTS
from ..._families import Family, Normal, PearsonII
from ..._structures.correlation import Correlation
from .group_curves import GroupCurves
from .grouping import Grouping

#: The most nested levels that quadrature takes: `Subgroups` puts one integral inside another.
_MOST_LEVELS = 2


def _feature(censored: bool) -> str:
    """Return what the user wrote that calls for an integral."""
    return "Surv(...)" if censored else "tails='rows'"


def refuse_options(options: Mapping[str, Any], censored: bool) -> None:
    """Refuse a dependence between rows that leaves them no errors of their own."""
    feature, correlation = _feature(censored), options.get("correlation")
    if options.get("known_cov") is not None:
        remedy = "For normal sampling errors and heavy-tailed true effects pass known_as='normal'"
        remedy = "Fit the rows that are observed exactly" if censored else remedy
        raise ValueError(
            f"{feature} cannot be used with known_cov=, since it needs errors that are independent "
            f"between rows. {remedy}, or give the variances as known_var= and describe the "
            "dependence by a random effect."
        )
    if isinstance(correlation, Correlation) and not getattr(correlation, "nugget", False):
        if hasattr(correlation, "nugget"):
            remedy = f"Pass nugget=True to {type(correlation).__name__}."
        elif not correlation.ordered:
            remedy = "Equal correlations are those of a random intercept, so write (1 | group)."
        else:
            remedy = (
                "Use AR1(time, nugget=True) or CAR1(time, nugget=True), beside random effects if "
                "the correlation does not die away."
            )
            remedy += "" if censored else " To keep this correlation, leave tails at 'unit'."
        raise ValueError(
            f"{feature} needs each row to have an independent error of its own, and "
            f"correlation={correlation!r} leaves it none. {remedy}"
        )


def fault_of_density(family: Family) -> str | None:
    """Say what keeps a family's density from being integrated over a normal part, if anything."""
    if isinstance(family, PearsonII):
        return "is zero far out"
    return None if family.smoothed(1.0) is None else "can have a sharp peak"


def _refuse_family(family: Family, by_rows: bool) -> None:
    """Refuse a family other than the normal, if it cannot describe the rows of a group."""
    if not by_rows:
        raise ValueError(
            f"Surv(...) with rows that depend on each other and {family!r} needs tails='rows'. "
            "What the rows share is then normal, and each has its own error from the family."
        )
    if fault := fault_of_density(family):
        raise ValueError(
            f"tails='rows' needs a smooth, positive density, and that of {family!r} {fault}. "
            "Use StudentT, Logistic, Slash or ContaminatedNormal."
        )


def is_needed(
    options: Mapping[str, Any], family: Family, censored: bool, curved: bool, grouping: Grouping
) -> bool:
    """Tell whether rows that depend on each other need an integral; refuse what allows none.

    The effects are `curved` if they enter the model in any way but linearly.
    """
    by_rows, normal = options.get("tails") == "rows", family == Normal()
    if not (by_rows or censored):
        if options.get("integration") is not None and (curved or not normal):
            raise ValueError(
                "integration= applies where the rows are independent given their random effects. "
                "Pass tails='rows' as well, or leave integration out."
            )
        return False
    if normal and not (censored or curved):  # the likelihood is then normal, and exact
        return False
    refuse_options(options, censored)
    if not normal:
        _refuse_family(family, by_rows)
    return grouping.has_effects or grouping.correlation is not None


def _beyond_quadrature(grouping: Grouping) -> str | None:
    """Say what a model has that makes its integral too large for quadrature, if anything."""
    levels = {term.factors for term in grouping.terms}
    effects = sum(len(term.design.names) for term in grouping.terms)
    if grouping.correlation is not None:
        return f"the correlation {grouping.correlation!r}"
    if () in levels:
        return "a smooth"
    if grouping.crossed:
        return f"the crossed random effects of {grouping.crossing}"
    if len(levels) > _MOST_LEVELS:
        return f"{len(levels)} nested levels of random effects"
    return f"{effects} random effects for a row" if effects > MOST_EFFECTS else None


def propagates(options: Mapping[str, Any], grouping: Grouping) -> bool:
    """Tell whether the integral is taken by propagation, once the groups have been arranged."""
    return options.get("integration") == "propagation" or _beyond_quadrature(grouping) is not None


def _not_additive(curves: GroupCurves) -> str | None:
    """Say how the random effects do more than add to the mean, if they do."""
    if curves.scale.reads_group_mean:
        return "the scale reads mu_group"
    if curves.formula is None:
        return None
    bent = set().union(*curves.formula.crossed())
    names = [name for term in curves.grouping.terms for name in term.design.names if name in bent]
    return f"the random parameter {names[0]!r} changes the curve's shape" if names else None


def check(options: Mapping[str, Any], censored: bool, curves: GroupCurves) -> None:
    """Refuse a model that its method of integration cannot take."""
    grouping = curves.grouping
    large, curved = _beyond_quadrature(grouping), _not_additive(curves)
    limits = f"up to {MOST_EFFECTS} random effects on {_MOST_LEVELS} nested levels"
    if large and curved:
        remedy = (
            "Write mu in the scale, in place of mu_group"
            if curves.scale.reads_group_mean
            else "Add the effects to the curve, as random='(a | group)' does in 'y ~ a + ...'"
        )
        if not censored:
            remedy += ", or use the normal family with tails='unit', which linearises the model"
        raise ValueError(
            f"{_feature(censored)} with {large} needs expectation propagation, whose effects must "
            f"simply add to the mean, and here {curved}. {remedy}."
        )
    if large and options.get("integration") == "quadrature":
        raise ValueError(
            f"Quadrature takes {limits}, and this model has {large}. Leave integration out, or "
            "pass integration='propagation'."
        )
    if curved and options.get("integration") == "propagation":
        raise ValueError(
            f"Expectation propagation needs random effects that simply add to the mean, and here "
            f"{curved}. Leave integration out, or pass integration='quadrature'."
        )
