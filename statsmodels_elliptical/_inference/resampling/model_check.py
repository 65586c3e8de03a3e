"""A check of the model's standard errors against the jackknife's, for a note in the summary.

If Σ is right, a coefficient's jackknife variance is a known multiple of the model's, times χ² over
its degrees of freedom. A ratio far beyond that shows that Σ lacks something, such as a random slope
or a changing spread. One step replaces each refit, so the check costs less than a fit.
"""

import numpy as np
from scipy import special

from ..._engine.likelihood import Evaluation
from ..._engine.linearised import frozen
from ..._errors import listing
from ..._typing import Array
from ..method import Fit
from .jackknife import obstacle
from .leverages import Leverages
from .pooled import quadratic

#: The chance of a note under the right model, shared among the coefficients. In the study of these
#: notes, one appears on at most 0.2% of right models, and on 97% of those that lack a random slope.
_CHANCE = 0.005
#: A smaller ratio of variances gets no note, even where a large sample puts it beyond chance,
#: because 95% intervals then still cover over 92%.
_LEAST_RATIO = 1.25


def understatement(fit: Fit) -> Array:
    """Return (B, p) ratios of the jackknife's errors to the model's; NaN unless beyond chance."""
    theta, basis = fit.solution.theta, fit.space.basis
    at = np.flatnonzero(fit.traits.of_mean & fit.space.free)
    found = np.full(theta.shape, np.nan)
    if not len(at) or obstacle(fit) is not None:
        return found
    rows, G = (
        np.broadcast_to(basis[:, at], (len(theta), len(at), theta.shape[1])),
        fit.spread.working,
    )
    with np.errstate(all="ignore"):
        point = Evaluation(frozen(fit.problem, theta), theta, 1)
        leverages = Leverages(point)
        steps = leverages.essential.removed_from(-(G @ point.score_obs()).swapaxes(1, 2))
        changes = leverages.magnify(steps)[0]
        ratios = quadratic(rows, changes.swapaxes(1, 2) @ changes) / quadratic(rows, G)
        if not (large := (ratios > _LEAST_RATIO).any(axis=0)).any():
            return found
        rows, ratios = rows[:, large], ratios[:, large]
        expected, df = leverages.matched(rows)
        excess = np.fmax(expected / quadratic(rows, leverages.covariance), 1 + 1 / df)
        limits = np.fmax(excess * special.chdtri(df, _CHANCE / len(at)) / df, _LEAST_RATIO)
        found[:, at[large]] = np.where(ratios > limits, np.sqrt(ratios), np.nan)
    return found


def note_on_the_scale(fit: Fit) -> list[str]:
    """Return the note for one fit, or none. The fit should be one whose scale is unbiased."""
    ratios = understatement(fit)[0]
    if not (understated := np.flatnonzero(np.isfinite(ratios))).size:
        return []
    names = listing([fit.traits.names[k] for k in understated[np.argsort(-ratios[understated])]], 4)
    cause, remedy = "the spread is not constant", "Model it with scale="
    if fit.traits.grouped:
        cause = "a random slope is left out, or the correlation or spread is wrongly modelled"
        remedy = "Add what is missing to the model"
    return [
        f"The jackknife's standard error is {'up to ' * (len(understated) > 1)}"
        f"{np.nanmax(ratios):.1f} times the model's for {names}, so the intervals shown may be too "
        f'short. This happens when {cause}. {remedy}, or use fit(inference="jackknife").'
    ]
