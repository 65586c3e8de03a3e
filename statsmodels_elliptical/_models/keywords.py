"""Answering a keyword that a model does not take with the one that it does."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from .._errors import suggestion

_Arguments = ParamSpec("_Arguments")
_Built = TypeVar("_Built")

_FAMILY = (
    "The law of the errors is family=, as in family='t(4)'. For a log-normal or log-logistic "
    "response, use LogSymmetricModel with family='normal' or 'logistic'."
)
#: What to write for the keywords of R's packages and of statsmodels.
_ADVICE = {
    **dict.fromkeys(["dist", "distribution", "link", "log"], _FAMILY),
    **dict.fromkeys(["df", "nu"], "Give the df with the family: family='t(4)' or 't(estimate)'."),
    **dict.fromkeys(["reml", "REML"], "For restricted likelihood, call fit().reml()."),
    "method": "For restricted likelihood call fit().reml(); an optimiser is named in fit().",
    **dict.fromkeys(["na_action", "na_rm"], "Write missing='drop' or missing='raise'."),
    **dict.fromkeys(["vi", "sei"], "Give the sampling variances, squared errors, as known_var=."),
    "V": "Give the sampling covariance matrix as known_cov=.",
    **dict.fromkeys(
        ["error_ratio", "error_var", "error_sd", "error_cov", "latent_mean"],
        "For predictors that are measured with error, use ErrorsInVariablesModel.from_formula.",
    ),
    "mods": "Write the moderators on the right of the formula.",
    **dict.fromkeys(["dispformula", "sigma_formula"], "Model the scale with scale='~ x'."),
    **dict.fromkeys(["cov_struct", "corstr"], "Write correlation=sme.AR1('time') or its like."),
    "vc_formula": "Write variance components in the formula, as (1 | a/b) or (1 | a) + (1 | b).",
    "offset": "Subtract an offset on the left, as in 'I(y - z) ~ x'.",
    "fct": "Call the curve in the formula, as in 'y ~ LL4(dose, slope, lower, upper, ed50)'.",
    **dict.fromkeys(["lower", "upper"], "Write bounds={'name': (lower, upper)}."),
    **dict.fromkeys(["cov_type", "cov_kwds", "inference", "maxiter"], "It belongs to fit()."),
    "cluster": "Use fit(cov_type='cluster', cov_kwds={'groups': 'g'}).",
}
#: Keywords that describe the model, and that users try to give to `fit`.
_OF_THE_MODEL = (
    "family",
    "dist",
    "df",
    "tails",
    "integration",
    "weights",
    "groups",
    "correlation",
    "fixed",
    "start",
)


def refuse_in_fit(options: Iterable[str]) -> None:
    """Refuse keywords of `fit` that describe the model, before an optimiser can ignore them."""
    for name in options:
        if name in _OF_THE_MODEL:
            raise TypeError(
                f"fit() got an unexpected keyword argument {name!r}. It describes the model, so "
                f"give it to from_formula. {_ADVICE.get(name, '')}".strip()
            )


def explains_keywords(build: Callable[_Arguments, _Built]) -> Callable[_Arguments, _Built]:
    """Wrap a model's constructor, so that an unknown keyword gets advice on what to write."""
    known = [name for name in inspect.signature(build).parameters if name not in ("self", "cls")]

    @functools.wraps(build)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Built:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{build.__qualname__}() got an unexpected keyword argument {name!r}. "
                    f"{_ADVICE.get(name) or suggestion(name, known)}"
                )
        return build(*arguments, **keywords)

    return checked
