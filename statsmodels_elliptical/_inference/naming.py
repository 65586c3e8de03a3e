"""Naming quantities in warnings and notes."""

import numpy as np

from .._errors import listing
from .._typing import Mask
from .method import Fit
from .quantities import Quantities


def named(fit: Fit, quantities: Quantities, marked: Mask) -> str:
    """Name the `marked` quantities by their parameters."""
    names, uses = np.array(fit.traits.names), quantities.uses[marked]
    alone = uses.sum(axis=1) == 1
    parts = [listing(names[uses[alone].any(axis=0)].tolist())] * bool(alone.any())
    if count := int((~alone).sum()):
        functions = "a function" if count == 1 else f"{count:,} functions"
        parts.append(f"{functions} of {listing(names[uses[~alone].any(axis=0)].tolist(), 4)}")
    return " and ".join(parts)
