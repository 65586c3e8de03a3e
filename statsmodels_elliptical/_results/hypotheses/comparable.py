"""Warnings that the likelihoods of some fits differ for a reason that the user did not intend."""

from collections.abc import Mapping
from typing import Any

from ..._errors import listing, warn
from ..._laws.comparing import approximation_warning
from ..._recipes.prepared import Prepared


def _warn_of_latent_terms(models: Mapping[Any, Prepared]) -> None:
    """Warn if the models differ by a term that also enters the mean of the true predictors."""
    terms = [t for model in models.values() if (t := model.inputs.latent_mean_terms) is not None]
    if terms and (differing := sorted(set.union(*terms) - set.intersection(*terms))):
        warn(
            f"Under latent_mean='covariates', {listing(differing)} also predicts the true "
            "predictors, so this comparison favours such a term even if it has no effect on the "
            "response. To judge that effect alone, use anova(), or keep the term in both formulas "
            "and hold its coefficients at 0 with fixed=."
        )


def warn_unless_comparable(models: Mapping[Any, Prepared]) -> None:
    """Warn of whatever would mislead in a comparison of these models, given by name."""
    if message := approximation_warning({name: model.law for name, model in models.items()}):
        warn(message)
    _warn_of_latent_terms(models)
