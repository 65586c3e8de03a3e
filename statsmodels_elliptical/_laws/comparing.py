"""Whether the likelihoods of several laws can be compared."""

from collections.abc import Mapping
from typing import Any

from .._errors import listing
from .law import ResponseLaw
from .rows import RowLaw
from .units import LinearisedLaw


def approximation_warning(laws: Mapping[Any, ResponseLaw]) -> str | None:
    """Return a warning if one of the named models is linearised and another is integrated."""
    linearised = [name for name, law in laws.items() if isinstance(law, LinearisedLaw)]
    integrated = [name for name, law in laws.items() if isinstance(law, RowLaw)]
    if not (linearised and integrated):
        return None
    return (
        f"The likelihood of {listing(linearised)} is linearised about the predicted effects, "
        f"and that of {listing(integrated)} is integrated over them. The error of the "
        "linearisation alone can reverse the comparison. Build every model with tails='rows', "
        "which integrates the likelihood under the normal family too."
    )
