"""The variance components of a model, and starts that are spread over their range.

Two maxima arise where units differ in precision: the precise ones may agree on a small
variance while the others ask for a large one. Between the size at which a component first
matters to any unit and the size of the residuals, each unit's weight changes smoothly in
the logarithm of that component. So starts a constant factor apart reach every maximum.
Such a geometric sequence of one variance is called a *ladder* here, and its values *rungs*.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._engine.algebra import inner, times
from ..._engine.likelihood import Evaluation, MeanEvaluation
from ..._engine.problem import Problem
from ..._structures.guesses import ScaleGuess
from ..._typing import Array, Index

#: Neighbouring rungs of a ladder differ by about this factor. On 80 lopsided fits, half or twice it
#: finds the same maxima, with 23% more or 10% fewer evaluations.
RUNG = 5.0
#: A ladder has at most this many steps, which are wider if its range exceeds 1e7. None of 80
#: lopsided fits needs more, and 3 steps save only 5% of their evaluations.
MOST_RUNGS = 10
#: This share of a variance's usual size stands for zero where zero itself is invalid. It is far
#: below any estimate, and far above rounding error.
_TINY = 1e-9
#: The highest rung of a ladder is at least this many times the lowest. On 80 lopsided fits, 1.5 or
#: 100 finds the same maxima, and changes the work by under 5%.
_LEAST_SPAN = 10.0
#: The highest rung is this many times the lowest where the residuals do not tell how large the
#: variance can be. On 20 meta-analyses written as expressions, 10 loses a maximum, and 1e6 takes
#: 67% more evaluations.
_SPAN_WITHOUT_RESIDUALS = 3e3
#: With up to this many variances, every combination of zero, middling and large is tried: 24 starts
#: for three. Without the middling ones, a trial random slope under t(3) loses its maximum.
_FEW_AXES = 3


class Axis(NamedTuple):
    """One variance, as a direction of the search.

    `guess` converts a size of the variance to its parameters, which may be those of a scale
    formula. `response` is the response in whose units it is measured, if there is one.
    """

    guess: ScaleGuess
    response: int | None

    def values(self, sizes: Array) -> Array:
        """Return the (B, len(at)) parameters that give it these (B,) sizes."""
        return replace(self.guess, response=0).values(sizes[:, None])

    @property
    def plain(self) -> bool:
        """Whether the variance is itself a parameter."""
        return len(self.guess.at) == 1 and self.guess.link == "identity"


def axes_of(problem: Problem) -> list[Axis]:
    """List the variances that can vanish, apart from any that only scales all the others."""
    space, guesses = problem.space, problem.guesses
    guessed = {guess.at: guess for guess in guesses.scales}
    pinned = space.pinned().all(axis=0)
    axes = []
    for at in space.variances:
        if at == guesses.multipliers[-1:] or pinned[list(at)].all():
            continue
        guess = guessed.get(at)
        unit = ScaleGuess(at, np.ones((1, 1)), reach=guess.reach if guess else 1.0)
        if guess is not None and (len(at) > 1 or guess.link != "identity"):
            unit = guess
        axes.append(Axis(unit, guess.response if guess and guess.factors.any() else None))
    return axes


def residual_sizes(problem: Problem, theta: Array, axes: list[Axis]) -> Array:
    """Return the (B, axes) largest size at which each variance can matter.

    That is the mean square of its response's residuals, times its `reach`. It is 0 for a variance
    that is not in the units of a response.
    """
    sizes = MeanEvaluation(problem, theta, 0).mean_squares()
    none = np.zeros(len(sizes))
    return np.column_stack(
        [none if a.response is None else sizes[:, a.response] * a.guess.reach for a in axes]
    )


class Ladders:
    """The range of each variance of a batch, and starts within it.

    Attributes
    ----------
    axes : list of Axis
    low, top : ndarray
        (B, axes): the lowest and highest rungs. The lowest is the variance's standard error at 0.
    """

    def __init__(self, problem: Problem, theta: Array, axes: list[Axis]) -> None:
        self.problem, self.theta = problem, theta
        usual = residual_sizes(problem, theta, axes)
        found = theta[:, [axis.guess.at[0] for axis in axes]] * [axis.plain for axis in axes]
        tiny = _TINY * np.where(usual > 0, usual / [a.guess.reach for a in axes], np.abs(found))
        low = np.column_stack(
            [self._standard_error(axis, tiny[:, k]) for k, axis in enumerate(axes)]
        )
        # If a variance's standard error shrinks with it, Σ is singular without it. Such a
        # variance has no maximum at zero, and needs no ladder.
        kept = (np.isfinite(low) & (low > _LEAST_SPAN * tiny)).any(axis=0)
        top = np.maximum(low * np.where(usual > 0, _LEAST_SPAN, _SPAN_WITHOUT_RESIDUALS), usual)
        self.axes = [axis for axis, keep in zip(axes, kept, strict=True) if keep]
        self.low, self.top = low[:, kept], np.maximum(top, found)[:, kept]

    def _standard_error(self, axis: Axis, size: Array) -> Array:
        """Return the standard error of one variance where it has a tiny size."""
        theta, at = self.theta.copy(), list(axis.guess.at)
        for matrix in self.problem.space.matrices:
            if at[0] in matrix:
                theta[:, matrix] = 0
        theta[:, at] = axis.values(size)
        slope = np.zeros(theta.shape)
        slope[:, at] = 1.0 if not size.any() else self._slope(axis, size)
        K = Evaluation(self.problem, theta, 1).information()
        return inner(slope, times(K, slope)) ** -0.5

    @staticmethod
    def _slope(axis: Axis, size: Array) -> Array:
        """Return the derivative of a variance's parameters in its size, by a difference of 1%."""
        size = np.where(size > 0, size, 1.0)
        return (axis.values(1.01 * size) - axis.values(size)) / (0.01 * size[:, None])

    @property
    def positions(self) -> Index:
        """The parameters that the starts set."""
        own = {position for axis in self.axes for position in axis.guess.at}
        matrices = (at for at in self.problem.space.matrices if own & set(at))
        return tuple(sorted(own.union(*matrices)))

    def start(self, heights: Array | float) -> Array:
        """Return a start at (B, axes) heights: 0 is `low`, 1 is `top`, and -inf is zero."""
        theta, sizes = self.theta.copy(), self.low * (self.top / self.low) ** heights
        theta[:, self.positions] = 0
        for axis, size, low in zip(self.axes, sizes.T, self.low.T, strict=True):
            # A scale formula cannot give zero, so a hundredth of the lowest rung stands for it.
            theta[:, axis.guess.at] = axis.values(np.maximum(size, low * (not axis.plain) / 100))
        return np.clip(theta, self.problem.space.lower, self.problem.space.upper)

    def starts(self) -> Array:
        """Return (B, C, p) starts; NaN in the slots that a member has no use for.

        The variances rise together from zero to the top, and then some are large without the rest.
        """
        span = np.nan_to_num(np.log(self.top / self.low).max(axis=1, keepdims=True), posinf=0)
        gaps = np.clip(np.round(span / np.log(RUNG)), 1, MOST_RUNGS)
        rungs = [np.where(k <= gaps, k / gaps, np.nan) for k in range(int(gaps.max()) + 1)]
        count, zero = len(self.axes), -np.inf
        if count <= _FEW_AXES:
            apart = [
                np.array(h) for h in product((zero, 0.5, 1.0), repeat=count) if len(set(h)) > 1
            ]
        else:
            single = np.eye(count, dtype=bool)
            apart = list(np.where(np.vstack([single, ~single]), 1.0, zero))
        heights: list[Array | float] = [zero, *rungs, *apart]
        return np.stack([self.start(each) for each in heights], axis=1)
