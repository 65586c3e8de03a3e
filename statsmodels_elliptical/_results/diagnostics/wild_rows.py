"""The rows that are far beyond chance given their group, and what to do about them."""

import numpy as np

from ..._errors import listing
from ..._families import Normal
from ..._recipes.prepared import Prepared
from ..._typing import Array
from ..core import ResultsBase

#: A summary names at most this many rows. To count the others could cost more than the fit.
_NAMED = 5
#: With fewer units than this, the jackknife is not offered, since it would have under the 4
#: degrees of freedom that a reliable test needs.
_FEWEST_UNITS = 5


def is_grouped(prepared: Prepared) -> bool:
    """Tell whether some unit holds several rows."""
    return prepared.facts.units < prepared.facts.nobs


def wild_rows(results: ResultsBase, enough: float = np.inf) -> Array:
    """Return the positions of the wild rows of a grouped fit: all, or at least `enough`."""
    prepared, estimate = results._prepared, results._estimate
    if not is_grouped(prepared) or not estimate.converged or estimate.perfect:
        return np.zeros(0, dtype=int)
    return results._remembered(
        ("wild", enough), lambda: prepared.law.wild_values(prepared.problem, estimate.theta, enough)
    )


def wild_row_notes(results: ResultsBase, offer_jackknife: bool) -> list[str]:
    """Name the wild rows, and offer the remedies that apply."""
    if not results._prepared.law.warns_of_wild_rows:
        return []
    if not len(rows := wild_rows(results, _NAMED + 1)):
        return []
    prepared, one = results._prepared, len(rows) == 1
    labels = listing(prepared.table.index[rows[:_NAMED]].tolist())
    labels += " and others" * (len(rows) > _NAMED)
    found = f"Row {labels} is" if one else f"Rows {labels} are"
    others = "the other rows" + (" of the same group" if prepared.facts.units > 1 else "")
    note = f"{found} far beyond chance, given {others}; see resid_conditional."
    if prepared.law.family != Normal():
        note += " This fit can discount only whole groups."
    if prepared.remarks.takes_tails_by_row():
        note += ' A heavy-tailed family with tails="rows" discounts single rows.'
    if prepared.facts.units >= _FEWEST_UNITS and offer_jackknife:
        note += ' With inference="jackknife" the tests of the mean allow for such rows.'
    return [note]
