"""What the solver is asked to do, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._engine.problem import Problem
from .._typing import Array


class Status:
    """How a member of the batch ended. These are plain integers, which NumPy stores in arrays."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    INVALID_START = 3
    COLLAPSED = 4
    SINGULAR = 5
    FROM_BOUNDARY = 6
    LEFT_SPACE = 7
    NO_ML = 8


@dataclass
class Solution:
    """The outcome for each member of a batch.

    Attributes
    ----------
    theta, loglike, information : ndarray
        The working parameters, and the log-likelihood and the expected information there.
    status, iterations : ndarray
        A `Status`, and the number of steps tried.
    step : ndarray
        The length of the last scoring step, in standard errors.
    noise : ndarray
        The error of the log-likelihood, from rounding and from any approximation.
    penalty : ndarray
        What REML adds to the log-likelihood; 0 for the other estimators.
    """

    theta: Array
    loglike: Array
    information: Array
    status: Array
    iterations: Array
    step: Array
    noise: Array
    penalty: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not np.size(self.penalty):
            self.penalty = np.zeros(np.shape(self.loglike))

    @classmethod
    def empty(cls, count: int, size: int, status: int) -> "Solution":
        """Return a solution in which every member has failed."""
        shapes = [(count, size), (count,), (count, size, size)]
        theta, loglike, K = (np.full(shape, np.nan) for shape in shapes)
        counters = np.full(count, status), np.zeros(count, dtype=int)
        return cls(theta, loglike, K, *counters, *np.full((2, count), np.nan))

    @property
    def converged(self) -> Array:
        """Which members converged."""
        return self.status == Status.CONVERGED

    @property
    def objective(self) -> Array:
        """What ML and REML maximise."""
        return self.loglike + self.penalty

    def __getitem__(self, members: Any) -> "Solution":
        return Solution(*(value[members] for value in vars(self).values()))

    def copy(self) -> "Solution":
        """Return a solution that shares no array with this one."""
        return Solution(*[value.copy() for value in vars(self).values()])

    def __setitem__(self, members: Any, other: "Solution") -> None:
        for name, value in vars(self).items():
            value[members] = getattr(other, name)


@dataclass(frozen=True)
class Settings:
    """What is solved, and how.

    Attributes
    ----------
    estimator : {"ml", "br", "median", "reml"}
    maxiter : int
        The most steps from one start. Its default, like that of `tol`, is the one of ``fit``.
    tol : float
        The scoring step, in standard errors, below which a member has converged.
    searches : bool
        Whether other starts are tried than the one that is given.
    settle : callable or None
        A function that adjusts each trial point before it is evaluated, as by solving exactly for
        the parameters that enter linearly.
    undamped : tuple of int
        The positions of the parameters that `settle` solves for, whose steps need no damping.
    newton : bool
        Whether every step is Newton's, and convergence is judged by that step instead of the
        scoring step. A density whose cusp has been rounded off needs this.
    stops_if_singular : bool
        Whether a singular information ends the run. From a start near the truth, it means that
        the estimate is diverging.
    cautious : bool
        Whether to follow the scoring direction in short steps until very near the end.
        U + A is not the gradient of any function, so the usual test of a step can mislead where
        the model is far from linear.
    """

    estimator: str = "ml"
    maxiter: int = 300
    tol: float = 1e-8
    searches: bool = True
    settle: Callable[[Problem, Array], Array] | None = None
    undamped: tuple[int, ...] = ()
    newton: bool = False
    stops_if_singular: bool = False
    cautious: bool = False

    @property
    def maximises(self) -> bool:
        """Whether the estimate is the highest `Solution.objective`, and not just a root."""
        return self.estimator in ("ml", "reml")
