"""The linear formulas within a model's mean, which marginal means and tests of terms are about."""

from typing import NamedTuple

import numpy as np

from ..._formula.linear.design import Design
from ..._recipes.prepared import Prepared
from ..._typing import Array


class Predictor(NamedTuple):
    """One linear formula: that of a response, or that of a parameter of a nonlinear mean.

    Attributes
    ----------
    kind : {"response", "parameter"}
    name : str
        Whose formula it is; empty for the only response.
    design : Design
    at : ndarray
        The positions of its coefficients among the parameters.
    """

    kind: str
    name: str
    design: Design
    at: Array

    def placed(self, rows: Array, size: int) -> Array:
        """Widen rows over its coefficients to rows over all `size` parameters."""
        wide = np.zeros((len(rows), size))
        wide[:, self.at] = rows
        return wide


def linear_predictors(prepared: Prepared, caller: str) -> list[Predictor]:
    """Return the linear formulas in a model's mean, and refuse a model that has none."""
    if prepared.equations.mean_design is None:
        owners = [
            ("parameter", key.removeprefix("parameter "), design)
            for key, design in prepared.inputs.designs.items()
            if key.startswith("parameter ")
        ]
    else:
        names = prepared.response.outcomes if len(prepared.response.outcomes) > 1 else [""]
        owners = [("response", name, prepared.equations.mean_design) for name in names]
    position = {name: k for k, name in enumerate(prepared.names)}
    found = []
    for kind, name, design in owners:
        at = [position[f"{name}.{column}" if name else column] for column in design.names]
        if all(prepared.roles[k] == "mean" for k in at):
            found.append(Predictor(kind, name, design, np.array(at, dtype=int)))
    if not found:
        raise ValueError(
            f"{caller} needs a linear formula, for the mean or in param_formulas, and this model "
            "has none. Use get_prediction for the mean at chosen values, derive for a function "
            "of the parameters, or f_test for a joint hypothesis."
        )
    return found
