"""Units whose rows are independent given a latent normal vector of any structure."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._structures.forms import Structure, by_unit
from ..._structures.node import Node
from ..._typing import Array, Index
from ..latent import LatentBlock


@dataclass
class LastStep(Node):
    """What one evaluation in a run of the solver leaves for the next.

    Attributes
    ----------
    theta, errors : ndarray
        (B, p): its θ, and each parameter's standard error there with the others held.
    responses, variances : ndarray
        (B, N): the sites, with μ added to their values.
    hessian, hessian_theta : ndarray
        The latest Hessian, and the θ at which it was found.
    """

    theta: Array
    errors: Array
    responses: Array
    variances: Array
    hessian: Array
    hessian_theta: Array

    def distance(self, first: Array, second: Array) -> Array:
        """Return the (B,) greatest difference of two values of θ, in standard errors."""
        return (np.abs(first - second) / np.where(self.errors > 0, self.errors, np.inf)).max(axis=1)


@dataclass(kw_only=True)
class PropagatedBlock(LatentBlock):
    """Units whose likelihood is approximated by expectation propagation.

    Attributes
    ----------
    scale : Structure
        C plus the diagonal of the rows' scales s, arranged as `plus_noise.py` describes.
    latent_at, correlation_at : tuple of int
        The parameters that C may depend on, and those of its correlation.
    in_run : bool
        Whether this copy belongs to one run of the solver. Each step then starts from the
        `last_step`, and takes shortcuts that change the path to the solution but not the solution.
    """

    scale: Structure
    latent_at: Index
    correlation_at: Index
    in_run: bool = False
    last_step: LastStep | None = None
    #: A likelihood costs about as much as this many nodes of a quadrature.
    nodes = 20

    @cached_property
    def remembered(self) -> dict[Hashable, dict[str, Any]]:
        """A cache of the sweeps and the Hessian at one θ, which a fit's reports ask for often."""
        return {}

    def end_to_end(self, values: Array) -> Array:
        """Put the units of (..., m, n) values end to end, as the forms have them."""
        values = np.broadcast_to(values, values.shape[:-2] + self.rows.shape)
        return values.swapaxes(-1, -2).reshape(*values.shape[:-2], self.rows.size)

    def side_by_side(self, values: Array) -> Array:
        """Undo `end_to_end`."""
        return by_unit(values, len(self.units)).swapaxes(-1, -2)
