"""The censoring of the fitted rows: their limits, residuals and nonparametric survival curve."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..._engine.imputation import completed
from ..._errors import DifferentDataError
from ..._recipes.kinds.censored import kinds_of
from ..._recipes.prepared import Prepared
from ..._typing import Array

#: Turnbull's iteration stops when no probability moves by this much. On four curves, that saves
#: 15% of the rounds and leaves the error as it is.
_TURNBULL_TOL = 1e-9
#: The most rounds of Turnbull's iteration, whose curve is only plotted. With 30 to 1,000 rows it is
#: then out by 0.0004 in root mean square and by 0.012 at worst; twice as many rounds halve both.
_TURNBULL_ROUNDS = 5000
#: Two fits have the same censoring limits if their sums agree to this share, which is rounding.
_SAME = 1e-10


def row_limits(prepared: Prepared) -> Array:
    """Return the (2, N) limits of the first response, on its original scale.

    They are equal where it was observed, and infinite at an open end.
    """
    return prepared.response.original_limits(prepared.table)


def row_kinds(prepared: Prepared) -> Array:
    """Name the kind of each row: "observed", "right", "left" or "interval"."""
    return kinds_of(*row_limits(prepared))


def has_censored_rows(prepared: Prepared) -> bool:
    """Tell whether some response in the data is known only by its limits."""
    return bool(np.less(*row_limits(prepared)).any())


def completed_responses(prepared: Prepared, theta: Array, spread: bool = False) -> Array:
    """Return `Prepared.observed`, with a value for each censored row as `completed` gives it."""
    problem = completed(prepared.problem, theta, spread)
    if problem is prepared.problem:
        return prepared.observed
    return problem.to_long([block.y for block in problem.blocks])


def require_same_censoring(fits: Mapping[Hashable, Prepared]) -> None:
    """Refuse to compare fits whose likelihoods are the probabilities of different events."""

    def described(prepared: Prepared) -> tuple[Array, str]:
        rows, sums = prepared.response.censoring
        counts = [f"{n} {kind}-censored" for kind, n in rows.items() if n and kind != "observed"]
        return np.array(sums), " and ".join(counts) or "no censored"

    (first, (sums, counts)), *others = ((name, described(fit)) for name, fit in fits.items())
    for name, (other_sums, other_counts) in others:
        if counts != other_counts:
            cause = f"the first has {counts} rows, and the second has {other_counts} rows"
        elif not np.allclose(sums, other_sums, _SAME, 0):
            cause = "they have as many censored rows, but at other limits"
        else:
            continue
        raise DifferentDataError(
            f"{first!r} and {name!r} are fits to different data, since their censoring differs: "
            f"{cause}. Give both the same Surv(...) on the left side."
        )


def _kaplan_meier(times: Array, events: Array) -> tuple[Array, Array]:
    from statsmodels.duration.survfunc import SurvfuncRight

    with np.errstate(all="ignore"):  # its standard errors divide by zero where the curve ends
        curve = SurvfuncRight(times, events.astype(int))
    return curve.surv_times, curve.surv_prob


def _turnbull(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return Turnbull's (1976) estimate, with each step at the end of the interval it is in."""
    ends = np.unique(upper)
    # Row i can lie at ends[first[i]:last[i]]: an interval does not hold its lower limit.
    last = np.searchsorted(ends, upper, side="right")
    first = np.where(lower == upper, last - 1, np.searchsorted(ends, lower, side="right"))
    (first, last), counts = np.unique([first, last], axis=1, return_counts=True)
    size = len(ends) + 1
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(_TURNBULL_ROUNDS):
        below = np.append(0, np.cumsum(mass))
        shares = counts / (below[last] - below[first]) / len(lower)
        claims = np.cumsum(np.bincount(first, shares, size) - np.bincount(last, shares, size))
        mass, before = mass * claims[:-1], mass
        if np.abs(mass - before).max() < _TURNBULL_TOL:
            break
    finite = np.isfinite(ends)
    return ends[finite], np.maximum(1 - np.cumsum(mass), 0)[finite]


def observed_survival(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the times at which the nonparametric survival curve steps, and its value after each.

    It is the Kaplan-Meier curve for right censoring, its mirror image for left censoring, and
    Turnbull's estimate otherwise. It is 1 before the first time, and has no steps without events.
    """
    events = lower == upper
    if np.isinf(upper).all():
        return np.empty(0), np.empty(0)
    if (events | np.isinf(upper)).all():
        return _kaplan_meier(lower, events)
    if events.any() and (events | np.isinf(lower)).all():
        negated, below = _kaplan_meier(-upper, events)
        # What lies below the smallest observed value is put at the smallest limit.
        return np.append(upper.min(), -negated[::-1]), np.append(1 - below[::-1], 0)
    return _turnbull(lower, upper)
