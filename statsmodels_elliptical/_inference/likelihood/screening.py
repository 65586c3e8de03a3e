"""The law of r over many simulated data sets, of which few are fitted.

Fitting a data set twice costs a hundred times more than drawing it and taking its score U at
the true θ, and U nearly determines r. So r is regressed on functions of U, the controls, over a
sample that is concentrated in the tail of interest. Each data set that was not fitted then
stands for its prediction plus the residuals of the fitted ones nearest to it. No law is assumed
for r or for the controls, and the worse they predict, the more data sets are fitted.

The *error that screening adds* is the rms difference between a critical value and the one that
fitting every data set would give.
"""

import numpy as np
from scipy import special

from ..._engine.algebra import inner, natural_units
from ..._engine.held import free_inverse
from ..._structures.space import Space
from ..._typing import Array, Mask

#: The mean and standard deviation, for an upper tail, of the normal scores of z in the first
#: sample. In six small models, screening adds an error of 0.07 to a critical value. That becomes
#: 0.09 with (0, 1), and 0.11 with (1.9, 0.6).
_FIRST_LAW = (1.3, 0.9)
#: The mean and standard deviation, for an upper tail, of the normal scores of the predicted roots
#: in the second sample. With (0, 1), the error that screening adds grows from 0.07 to 0.10.
_SECOND_LAW = (1.9, 0.6)
#: The least size of the first sample. Twice as many take 14% more fits in all, and cut the error
#: that screening adds by a tenth. With 24 it grows by a tenth.
_FIRST_SIZE = 40
#: The first sample has at least this many data sets for each control. With an unstructured Σ,
#: screening adds an error of 0.11 to a critical value. That is 0.12 with 6, and 0.13 with 0.
_PER_CONTROL = 3
#: The least number that are fitted of `SCREENED` data sets. Twice as many take 52% more fits, and
#: cut the error that screening adds by a fifth. Half as many save 22%, and raise it by 4%.
_LEAST_FITTED = 45
#: Of `SCREENED` data sets, this many more are fitted for each unit of the residuals' variance. With
#: none, the error that screening adds grows by a third. Twice as many do not reduce it.
_PER_VARIANCE = 600
#: The most that are fitted of `SCREENED` data sets, which bounds the time. None of 180 screens of
#: small models asks for more, and half as many save 8% of the fits.
_MOST_FITTED = 240
#: The default number of data sets that are screened for each hypothesis. In six small models a
#: critical value of the signed root then has a Monte Carlo error of 0.09.
SCREENED = 1999
#: A rough screen skips its second sample only if this share of the first could be fitted. In three
#: awkward models this condition costs 3% more fits, and leaves the typical error as it is.
_ROUGH_SUCCESSES = 0.8
#: A rough screen takes its second sample if a prediction lies this far beyond every root that was
#: found. In three awkward models that costs 1% more fits. With 0 it costs 30% more, for the same
#: error.
_ROUGH_REACH = 1.0
#: The number of residuals that stand for each data set that was not fitted. The error that
#: screening adds is 40% larger with one, 10% larger with 12, and 4% smaller with 40.
_NEIGHBOURS = 24
#: A standardised score or control with less spread than this is constant but for rounding error, as
#: the score of a held parameter is.
_NO_VARIANCE = 1e-8
#: What is added to the sum of squares of each standardised control, in case it repeats another.
#: From 1e-8 to 1, the error that screening adds stays between 0.06 and 0.07.
_RIDGE = 0.05
#: How often the index is refitted to the order of the roots. For the upper limit of a variance, the
#: error that screening adds is 0.03. It is 0.08 with no refit, and no smaller with 8.
_REORDERINGS = 4


def _normal_scores(values: Array) -> Array:
    return special.ndtri((np.argsort(np.argsort(values)) + 0.5) / len(values))


def _ridge_inverse(X: Array) -> Array:
    return np.linalg.inv(X.T @ X + _RIDGE * np.eye(X.shape[1]))


def _own_shrinkage(z: Array, scores: Array, steps: Array) -> Array:
    """Return the part of z that fitting the mean takes away, from its scores and scoring steps.

    A coefficient that varies between groups absorbs some of the variance between them, and one that
    varies within them absorbs none. So the steps enter a quadratic form, whose matrix is the
    covariance of z with the products of the scores. The data sets themselves estimate it.
    """
    covariances = (scores.T * z) @ scores / len(z)
    return inner(steps @ covariances, steps)


def controls(space: Space, K: Array, gradient: Array, of_mean: Mask, U: Array) -> Array:
    """Return (N, k) controls from (N, p) scores, at a θ with the (p, p) information K.

    To first order r is the efficient score z, so the first two controls are z's normal scores and
    z itself. The scores of Σ's other parameters change the standard error, so they enter alone and
    times z. Then comes the score statistic of the mean, whose fitting shrinks the scale. A quantity
    that involves Σ also gets `_own_shrinkage`.
    """
    G, units = free_inverse(space, K[None])[0], natural_units(K[None])[0]
    direction = G @ gradient
    z, others = U @ direction, G - np.outer(direction, direction) / (gradient @ direction)
    scale = ~of_mean & (units > 0)
    scaled = others[np.ix_(scale, scale)] / np.outer(units[scale], units[scale])
    sizes, axes = np.linalg.eigh(np.nan_to_num(scaled))
    spreads = (U * units)[:, scale] @ axes[:, sizes > _NO_VARIANCE]
    z = z / np.sqrt(gradient @ direction)
    steps = U[:, of_mean] @ others[np.ix_(of_mean, of_mean)]
    shrinkages = [inner(steps, U[:, of_mean])]
    if gradient[~of_mean].any():
        shrinkages.append(_own_shrinkage(z, U[:, of_mean], steps))
    columns = np.nan_to_num([_normal_scores(z), z, *spreads.T, *(spreads.T * z), *shrinkages]).T
    columns = columns[:, columns.std(axis=0) > _NO_VARIANCE]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


class Screen:
    """Chooses which of N data sets to fit, and fills in the roots of the others.

    `side` is 1 or -1 for the tail that matters, and 0 for the centre. A `rough` screen fits
    only its first sample, if that went well. `roots` is filled in by the caller, with NaN for a
    failure.
    """

    def __init__(self, controls: Array, side: int, rough: bool) -> None:
        self._design, self._side = np.column_stack([np.ones(len(controls)), controls]), side
        self._rough = rough
        # The data sets are in random order, so evenly spaced numbers serve as uniform draws.
        self._uniforms = np.linspace(1, 0, len(controls), endpoint=False)
        self.roots, self.fitted = np.full(len(controls), np.nan), np.zeros(len(controls), bool)

    def _take(self, scores: Array, count: int, centre: float, spread: float) -> Array:
        """Choose `count` more data sets, whose scores have about this mean and standard deviation.

        This is priority sampling. Each data set keeps one uniform number, so nearly the same ones
        are chosen at a θ close by. A test and a limit use the same random numbers, and so agree.
        """
        chances = np.exp((scores**2 - ((scores - self._side * centre) / spread) ** 2) / 2)
        order = np.argsort(self._uniforms / chances)
        chosen = np.sort(order[~self.fitted[order]][: max(count, 0)])
        self.fitted[chosen] = True
        return chosen

    def first(self) -> Array:
        """Return the numbers of the data sets to fit first."""
        count = min(max(_FIRST_SIZE, _PER_CONTROL * self._design.shape[1]), len(self.roots) // 2)
        return self._take(self._design[:, 1], count, *_FIRST_LAW)

    def second(self) -> Array:
        """Return those to fit next: the more, the worse the first were predicted."""
        predictions, residuals = self._regression()
        known = residuals[np.isfinite(residuals)]
        variance = (known**2).mean() if len(known) > self._design.shape[1] else np.inf
        share = min(_LEAST_FITTED + _PER_VARIANCE * variance, _MOST_FITTED) / SCREENED
        count = int(share * len(self.roots)) - int(self.fitted.sum())
        if self._rough and len(known) >= _ROUGH_SUCCESSES * self.fitted.sum():
            side = self._side or 1
            count *= (side * predictions).max() > np.nanmax(side * self.roots) + _ROUGH_REACH
        return self._take(_normal_scores(predictions), count, *_SECOND_LAW)

    def _index(self, good: Mask) -> Array:
        """Return the combination of the controls that best puts the known roots in order.

        The root of a variance with few df is a steep, curved function of such an index. Each round
        rearranges the index's values into the order of the roots, and regresses them on the
        controls to give the next index.
        """
        linear = np.delete(self._design, 1, axis=1)  # without the normal scores of z
        X, ranks = linear[good], np.argsort(np.argsort(self.roots[good]))
        solver, index = _ridge_inverse(X) @ X.T, linear[:, 1]
        for _ in range(_REORDERINGS):
            index = linear @ (solver @ np.sort(index[good])[ranks])
        return index

    def _regression(self) -> tuple[Array, Array]:
        """Return all predictions, and the residuals, which are enlarged for their leverage."""
        good = np.isfinite(self.roots)
        design = np.column_stack([self._design, _normal_scores(self._index(good))])
        X = design[good]
        inverse = _ridge_inverse(X)
        predictions = design @ (inverse @ (X.T @ self.roots[good]))
        residuals = self.roots - predictions
        residuals[good] /= np.sqrt(1 - ((X @ inverse) * X).sum(axis=1))
        return predictions, residuals

    def sample(self) -> tuple[Array, Array]:
        """Return roots and their weights, which add up to N. Failures are filled in too, as NaN."""
        predictions, residuals = self._regression()
        fitted = np.flatnonzero(self.fitted)
        fitted, others = fitted[np.argsort(predictions[fitted])], predictions[~self.fitted]
        first = np.searchsorted(predictions[fitted], others) - _NEIGHBOURS // 2
        nearest = np.clip(first, 0, len(fitted) - _NEIGHBOURS)[:, None] + np.arange(_NEIGHBOURS)
        filled = (others[:, None] + residuals[fitted][nearest]).ravel()
        weights = np.concatenate([np.ones(len(fitted)), np.full(len(filled), 1 / _NEIGHBOURS)])
        return np.concatenate([self.roots[fitted], filled]), weights
