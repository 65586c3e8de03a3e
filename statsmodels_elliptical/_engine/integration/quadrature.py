"""Adaptive quadrature: each cell takes finer rules until two of them agree.

The first rule is placed at the peak, and each later one by the mean and covariance that the
one before it found. Nothing is remembered between calls, so the result is a function of θ
and of the cell's own data.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .integrand import Integrand, covariance, transposed
from .peaks import Peaks, find_peaks, inverse_root
from .rules import divergence_from_normal, hermite, wide

#: For each number of effects, the points along each effect in the successive Gauss-Hermite rules.
#: With one effect, starting at 3 triples the largest error of 1,200 hard groups, and starting at 9
#: adds 25% to the work. With more effects, a point or two fewer adds 13% to 84%, since more groups
#: go on to the wide rules.
_HERMITE_POINTS = {1: (5, 9, 15), 2: (5, 7, 11), 3: (4, 6, 9), 4: (3, 5, 7)}
#: For each number of effects, the points along each effect in the wide rules, which follow if the
#: Hermite rules do not agree. On hard groups with one or two effects, omitting the first adds 15%
#: to 33% to the work, and beginning with a smaller one changes it by 3% at most.
_WIDE_POINTS = {1: (33, 65, 129, 257, 513), 2: (21, 33, 55, 91, 151), 3: (17, 25, 37), 4: (13, 17)}
#: The most effects of one level that quadrature takes.
MOST_EFFECTS = max(_HERMITE_POINTS)
#: This many values of rows at nodes are evaluated at a time. The Hessians of thousands of groups
#: take 16% longer with a quarter as many, and 17% longer with no limit.
_VALUES_AT_A_TIME = 120_000
#: Under heavy tails two Hermite rules can agree by chance, and both miss mass far from the peak. So
#: they are trusted only if the integrand's Kullback-Leibler divergence from a normal density is
#: below this, for each effect. On 300 hard groups with two effects, that cuts the largest error
#: from 4e-3 to 9e-4 for 4% more work, and half the value gains nothing more.
_MOST_DIVERGENCE = 0.008
#: If one node takes all the weight, the nodes have no variance. The next rule then gets this share
#: of the present rule's variance. With 0, 9 of 80 groups at far too small a scale have no
#: likelihood; 0.01 and 0.5 both serve.
_NARROWING = 0.1


class ConditionalNodes(NamedTuple):
    """The law of the effects given the data, in some of the cells.

    Attributes
    ----------
    cells : ndarray
        Which cells these are.
    nodes, weights : ndarray
        (N, c, K) values of u, and their (N, K) probabilities.
    loglike : ndarray
        (N,): the logarithm of the integral.
    error_estimate : ndarray
        (N,): 0 if the last two rules agreed, and otherwise their difference.
    """

    cells: Array
    nodes: Array
    weights: Array
    loglike: Array
    error_estimate: Array


def _integrate(integrand: Integrand, nodes: Array, logs: Array) -> tuple[Array, Array]:
    """Return the logarithm of each integral, and the nodes' shares of it."""
    terms = integrand.heights(nodes) + logs - np.einsum("ncq,ncq->nq", nodes, nodes) / 2
    # A curve may not be defined at a remote node, where the data then have no density.
    terms[np.isnan(terms)] = -np.inf
    top = terms.max(axis=1, keepdims=True)
    weights = np.exp(terms - top)
    total = weights.sum(axis=1, keepdims=True)
    constant = integrand.size / 2 * np.log(2 * np.pi)
    return (top + np.log(total))[:, 0] - constant, weights / total


def _matching_normal(peak: Peaks, nodes: Array, weights: Array) -> Peaks:
    """Return the normal law that has the mean and covariance of weighted nodes."""
    kept = _NARROWING * weights.max(axis=1)[:, None, None] ** 4
    spread = covariance(nodes, nodes, weights) + kept * (peak.root @ transposed(peak.root))
    inverse = inverse_root(spread)
    return Peaks(nodes @ weights[:, :, None], spread @ inverse, peak.height)


def _refine(
    integrand: Integrand,
    cells: Array,
    peaks: list[Peaks],
    rules: Sequence[tuple[Callable[[int, list[Peaks]], tuple[Array, Array]], int]],
) -> Iterator[ConditionalNodes]:
    """Yield each cell's nodes from the first rule that agrees with the one before, or the last."""
    pending, before = np.arange(len(cells)), np.full(len(cells), np.inf)
    placed = [peak.select(pending) for peak in peaks]
    for number, (rule, points) in enumerate(rules):
        step = max(_VALUES_AT_A_TIME // (integrand.cost * len(peaks) * points**integrand.size), 1)
        unsettled = []
        for some in (pending[first : first + step] for first in range(0, len(pending), step)):
            own = [peak.select(some) for peak in (placed if rule is hermite else peaks)]
            nodes, logs = rule(points, own)
            part = integrand.select(cells[some]).without_padding()
            loglike, weights = _integrate(part, nodes, logs)
            change, before[some] = np.abs(loglike - before[some]), loglike
            error_estimate = np.where(change > integrand.tolerance, change, 0)
            again = (error_estimate > 0) & (number + 1 < len(rules))
            if rule is hermite and integrand.heavy_tailed and not again.all():
                again |= (
                    divergence_from_normal(points, integrand.size, weights)
                    > _MOST_DIVERGENCE * integrand.size
                )
            if not again.all():
                law = cells[some], nodes, weights, loglike, error_estimate
                yield ConditionalNodes(*(each[~again] for each in law))
            if rule is hermite and again.any():
                placed[0].put(some, _matching_normal(own[0], nodes, weights))
            unsettled.append(some[again])
        if not unsettled or not len(pending := np.concatenate(unsettled)):
            return


def conditionals(integrand: Integrand, count: int) -> Iterator[ConditionalNodes]:
    """Yield the conditional laws of `count` cells, some at a time and each once."""
    main, split, second = find_peaks(integrand, count)
    widening = [(wide, points) for points in _WIDE_POINTS[integrand.size]]
    single = np.setdiff1d(np.arange(count), split, assume_unique=True)
    if len(single):
        rules = [(hermite, points) for points in _HERMITE_POINTS[integrand.size]] + widening
        yield from _refine(integrand, single, [main.select(single)], rules)
    if len(split):
        yield from _refine(integrand, split, [main.select(split), second], widening)
