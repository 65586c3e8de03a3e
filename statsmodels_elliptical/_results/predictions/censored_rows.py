"""The censoring of the fitted rows: their limits, and values to stand in for them."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..._engine.imputation import completed
from ..._errors import DifferentDataError
from ..._recipes.kinds.censored import kinds_of
from ..._recipes.prepared import Prepared
from ..._typing import Array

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
