"""The sentences at the foot of a summary."""

from collections.abc import Iterator

import numpy as np

from ..._engine.likelihood import Evaluation
from ..._errors import listing
from ..._families import Normal
from ..._inference.covariance import uncertainty
from ..estimates.failures import is_local
from ..hypotheses.interval_methods import Hypotheses

#: A standard error is understated if the observed information gives one so many times larger. Any
#: value from 1.2 to 4 notes all of 50 lines whose errors grow with the level, and none of 50 whose
#: errors are constant.
_UNDERSTATED = 2.0


def _shape(results: Hypotheses) -> Iterator[str]:
    """Say what became of an estimated df or shape."""
    space, name = results._prepared.space, results._names[-1]
    if results._prepared.roles[-1] != "shape" or not space.free[-1]:
        return
    if np.isinf(results.params[-1]) and is_local(results._ml):
        yield (
            "At this local maximum the df ran off to infinity, so these are the estimates of the "
            "normal fit. The likelihood is higher at a small df, so this is no evidence that the "
            "tails are light."
        )
    elif np.isinf(results.params[-1]):
        yield (
            "The estimated df ran off to infinity, the boundary of its range. Student's t is "
            "then the normal distribution, so this is the normal fit."
        )
    elif results._spread.pinned[0, -1]:
        yield (
            f"The estimated {name} is on the boundary of the range in which it is sought. The "
            "likelihood is irregular there, and the standard errors are too small. Refit with "
            f"the {name} fixed at a moderate value."
        )
    if results.estimator != "ml":
        yield f"The {name} is held at its ML estimate while the other parameters are adjusted."


def _boundary(results: Hypotheses) -> Iterator[str]:
    """Name the parameters, other than a shape, that are at an end of their range."""
    entries = zip(results._names, results._prepared.roles, results._spread.pinned[0], strict=True)
    if pinned := [name for name, role, is_pinned in entries if is_pinned and role != "shape"]:
        yield (
            f"The estimate is on the boundary in {listing(pinned)}, which means that a variance "
            "is 0, a correlation is 1 or -1, or a bound has been reached. No standard error is "
            "given there, and the other standard errors treat the boundary value as known."
        )


def _held(results: Hypotheses) -> Iterator[str]:
    """Name the parameters that the user has fixed."""
    names = [results._names[position] for position, _ in sorted(results._prepared.space.fixed)]
    if not results._prepared.options.get("fixed"):  # the recipe explains what it holds
        return
    if len(names) == 1:
        yield f"{listing(names)} is held at the value given, and is not counted in AIC or BIC."
    elif names:
        yield f"{listing(names)} are held at the values given, and are not counted in AIC or BIC."


def _restricted(results: Hypotheses) -> Iterator[str]:
    """Say which likelihood the criteria of a REML fit belong to."""
    if results.estimator != "reml":
        return
    yield (
        "The log-likelihood, AIC and BIC are those of the ordinary likelihood at the REML "
        "estimate. R computes its criteria from the restricted likelihood, so they differ."
    )
    if results._prepared.equations.mean_design is None:
        yield "REML treats the mean as linear in its parameters near the estimate."


def _understated(results: Hypotheses) -> Iterator[str]:
    """Say when an error is too small because the true predictors do not follow their fitted law.

    The expected information assumes that law, and the observed information does not.
    """
    prepared, ml = results._prepared, results._ml
    if "latent" not in prepared.roles or results._inference.cov_type != "expected":
        return
    if not prepared.has_data or not ml.converged or ml.perfect:
        return
    with np.errstate(all="ignore"):
        J, K = -Evaluation(prepared.problem, ml.theta).hessian(), ml.solution.information
        expected = uncertainty(prepared.space, ml.theta, K).errors[0]
        ratios = uncertainty(prepared.space, ml.theta, K, J).errors[0] / expected
    ratios = np.nan_to_num(ratios) * prepared.of_mean
    if ratios.max() > _UNDERSTATED and results._inference.method != "jackknife":
        yield (
            f"The standard error of {results._names[ratios.argmax()]!r} is {ratios.max():.1f} "
            "times as large by the observed information, as happens when the known errors grow "
            'with the true values. Report that of fit(cov_type="observed").'
        )


def _missing(results: Hypotheses) -> Iterator[str]:
    """Say what was done with rows that lack one of several responses."""
    prepared, facts = results._prepared, results._prepared.facts
    if facts.partial:
        rows = "1 row" if facts.partial == 1 else f"{facts.partial} rows"
        yield f"In {rows} some responses are missing, and the fit uses those that were observed."
    if (
        facts.dropped
        and len(prepared.response.outcomes) > 1
        and not prepared.law.family.closed_under_marginals
    ):
        yield (
            "Rows that lack any response are dropped, because the remaining responses of such a "
            f"row do not follow {prepared.law.family!r}."
        )


def _scale(results: Hypotheses) -> Iterator[str]:
    """Say how the scale parameters of a family other than the normal give variances."""
    law, facts = results._prepared.law.at(results._estimate.theta), results._prepared.facts
    if law.family != Normal() and results.converged and not results._estimate.perfect:
        yield from law.scale_notes(facts.sizes, facts.units)


def notes(results: Hypotheses) -> list[str]:
    """Return all the notes on a fit, beginning with any doubt about its convergence."""
    message = results._estimate.message.removeprefix("Converged.").strip()
    return [
        *([message] if message else []),
        *_shape(results),
        *_boundary(results),
        *_held(results),
        *_restricted(results),
        *results._prepared.law.estimator_notes(results.estimator),
        *_understated(results),
        *_missing(results),
        *results._prepared.remarks.notes(),
        *_scale(results),
        *results._inference_notes(),
    ]
