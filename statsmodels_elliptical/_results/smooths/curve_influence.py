"""Leverage and Cook's distance in a model with smooths, whose smoothness is taken as known."""

from typing import Any

import numpy as np
import pandas as pd

from ..._engine.likelihood import Evaluation
from ..._engine.stack import Stack
from ..._errors import AbsentError
from ..._typing import Array
from ..diagnostics.influence import Influence


class CurveInfluence(Influence):
    """Diagnostics given the curves; see `Influence`.

    The leverages add up to the effective number of the mean's parameters. Cook's distance comes
    from one step, which under normal errors is exact for the smoothness that was estimated.
    """

    def __init__(self, results: Any, exact: bool | None = None) -> None:
        if exact:
            raise ValueError(
                "A model with a smooth is not refitted without each unit. Leave exact out, for "
                "Cook's distance at the estimated smoothness."
            )
        super().__init__(results, False)

    def _covariance(self) -> Array:
        return self._results._covariance_of_mean[None]  # type: ignore[attr-defined]

    @property
    def _refits(self) -> Array:  # type: ignore[override]
        raise AbsentError(
            "A model with a smooth is not refitted without each unit. Use cooks_distance, or fit "
            "it again with subset=."
        )

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance for the mean's parameters and the curves together."""
        problem, mean = self._prepared.problem, self._prepared.of_mean
        G, leverage = self._covariance()[0][np.ix_(mean, mean)], self.leverage.to_numpy()
        with np.errstate(all="ignore"):
            lengths = [
                _squared_steps(stack, G, leverage[stack.block.units])
                for stack in Evaluation(problem, self._theta, 1).stacks
            ]
        return self._by_unit(problem.to_units(lengths) / leverage.sum(), "cooks_d")


def _squared_steps(stack: Stack, G: Array, leverage: Array) -> Array:
    """Return the squared length, in standard errors, of the step that leaves each unit out.

    With the unit's score s and information K, the step is (I - GK)⁻¹Gs.
    """
    scores = stack.score_obs()[0, : len(G)].T
    if len(stack.block.rows) == 1:  # K has rank 1, and s lies along it
        return ((scores @ G) * scores).sum(axis=1) / (1 - leverage) ** 2
    X = np.broadcast_to(stack.mean.slope.values[0], (len(G), *stack.block.rows.shape))
    K = np.einsum("imn,jmn->nij", X, stack.solve(X[None])[0])
    # This K is that of normal errors. Heavy tails and censoring scale it by a factor, which the
    # unit's leverage, tr GK, determines.
    K *= (leverage / np.einsum("ij,nji->n", G, K))[:, None, None]
    solved = np.linalg.solve(np.eye(len(G)) - K @ G, scores[:, :, None])[:, :, 0]
    return ((solved @ G) * solved).sum(axis=1)
