"""The likelihood Z of single rows whose error is a normal variable plus one from the family.

The normal part has variance v, and the family has scale s. A row's limits are given about its
location, and are equal if it was observed. A family that is a mixture of normal laws is integrated
over its mixing variable, which suits any ratio of v to s. Any other is integrated over the normal
part.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._families import Family, Normal
from ..._families.scale_mixtures import Mixture, is_mixture, mixture
from ..._typing import Array
from ..censoring.terms import Between, ScoreAndHessian, observed_terms

#: Under a power tail, the slope of log Z in s can be infinite at s = 0. So it is taken where s is
#: this share of v.
LEAST_SCALE = 1e-12
#: Where the family's variance is below this share of v, an integral over the normal part loses the
#: slope in s to cancellation, so the family is replaced by a normal law of that variance. The
#: logistic's slope is then right to 0.001, against 0.1 at 1e-6 and 0.005 at 1e-2.
_SMALL_VARIANCE = 1e-4
#: So many values are computed at a time, so that they stay in the processor's cache. On 200,000
#: rows, an eighth as many or no limit takes over half as long again.
_AT_A_TIME = 32_000
#: A rule over the mixing variable is lengthened for a row until it omits less than this share of Z.
#: Under t, 1e-10 takes 19% more work and is no more accurate, and 1e-4 is eight times less so.
OMITTED = 1e-7
#: The first rule omits this much probability, so that only wild rows need a longer one. On 10,000
#: rows under t(4), anything from 1e-6 to this takes the same work to within 5%.
_FIRST_OMITTED = 2e-8
#: The first rule is sought among this many components. That is enough for t(0.2), which has the
#: heaviest tails that can be estimated.
_FIRST_COMPONENTS = 280
#: A rule is not lengthened once it has this many components. For errors of a million scales under t
#: with up to 1,000 df, a limit of 500 is enough and one of 250 is not.
_MOST_COMPONENTS = 1000

#: Gauss-Hermite nodes serve while the normal part's standard deviation is below this share of the
#: family's median absolute error. In three smooth families log Z is then right to 2e-6. Twice the
#: share leaves 7e-5, and never using these nodes takes 57% more work.
_HERMITE_BELOW = 0.6
#: The rule for a narrow normal part. Half as many nodes leave an error of 1e-4 in log Z.
_HERMITE = np.polynomial.hermite_e.hermegauss(14)
#: The rule on each panel, for a wide normal part. Four nodes leave an error of 2e-4 in log Z, and
#: 14 nearly double the work.
_LEGENDRE = np.polynomial.legendre.leggauss(7)
#: Panels end at these multiples of the normal part's standard deviation, and of the width of the
#: integrand's peak. Five ends give log Z as accurately, for 13% less work, and 17 take 63% more.
_NORMAL_ENDS = np.array([-8, -4.5, -2, 0, 2, 4.5, 8])
#: Panels also end where the error would be these multiples of the family's median absolute error.
#: Four ends a side leave an error of 8e-6 in log Z instead of 2e-6, and 13 gain nothing.
_FAMILY_ENDS = np.outer([-1, 1], [0.8, 2.2, 4.5, 11, 32, 128, 1000]).ravel()
#: The steps towards the peak of the integrand, about which the nodes are placed. For rows 30 scales
#: out under light tails, log Z is then right to 0.001, and with three steps it is far wrong.
_PEAK_STEPS = 6


class Tilted(NamedTuple):
    """log Z, its first two derivatives g and H in the location, and its slopes in s and in η."""

    loglike: Array
    g: Array
    H: Array
    scale_score: Array
    shape_score: Array


class RowIntegrals:
    """The integrals of rows under one family, whose shape may differ between members of a batch."""

    def __init__(self, family: Family) -> None:
        self.family = family

    def __call__(self, members: Array, limits: Array, v: Array, s: Array) -> Array:
        """Return the (5, M) fields of `Tilted`, for rows with (2, M) limits; s may be 0.

        `members` says which member of the batch each row belongs to.
        """
        found = self._with_errors(members, limits, v, np.where(s == 0, LEAST_SCALE * v, s))
        # Where s is 0 or tiny the row is normal. Its slope in s then follows from the family's
        # variance, or for a mixture or an infinite variance is the one just found.
        factor = np.inf if is_mixture(self.family) else self.family.variance_factor(1)
        by_variance = np.isfinite(factor)
        if len(at := np.flatnonzero(factor * s < _SMALL_VARIANCE * v if by_variance else s == 0)):
            added = factor * s[at] if by_variance else s[at]
            normal = Tilted(
                *RowIntegrals(Normal())._with_errors(0 * at, limits[:, at], v[at], added)
            )
            slope = factor * normal.scale_score if by_variance else Tilted(*found).scale_score[at]
            found[:, at] = normal._replace(scale_score=slope)
        return found

    def _with_errors(self, members: Array, limits: Array, v: Array, s: Array) -> Array:
        observed = limits[0] == limits[1]
        if observed.all():
            return self._of_one_kind(members, limits[:1], v, s)
        result = np.empty((len(Tilted._fields), len(v)))
        for marks, ends in ((observed, limits[:1]), (~observed, limits)):
            if len(at := np.flatnonzero(marks)):
                result[:, at] = self._of_one_kind(members[at], ends[:, at], v[at], s[at])
        return result

    # From here on, `limits` is (1, M) for observed rows and (2, M) for censored ones.

    def _of_one_kind(self, members: Array, limits: Array, v: Array, s: Array) -> Array:
        if is_mixture(self.family):
            return self._over_mixture(members, limits, v, s, self._first_count)
        return _over_normal_part(self.family, members, limits, v, s)

    @cached_property
    def _long_rule(self) -> Mixture:
        return mixture(self.family, _FIRST_COMPONENTS)

    @cached_property
    def _first_count(self) -> int:
        """The number of components that ordinary rows need."""
        return int((self._long_rule.log_beyond > np.log(_FIRST_OMITTED)).sum(axis=0).max()) + 1

    def _over_mixture(self, members: Array, limits: Array, v: Array, s: Array, count: int) -> Array:
        """Sum over `count` components, and then over twice as many for the rows that need them."""
        longer = count > _FIRST_COMPONENTS
        rule = mixture(self.family, count) if longer else self._long_rule.first(count)
        result, shared = np.empty((len(Tilted._fields), len(v))), rule.variances.shape[1] == 1
        summed = _observed_sums if len(limits) == 1 else _censored_sums
        for part in _in_pieces(len(v), len(rule.variances)):
            own = rule if shared else Mixture(*(each[:, members[part]] for each in rule))
            result[:, part] = summed(own, limits[:, part], v[part], s[part])
        which = slice(None) if shared else members
        omitted = rule.log_beyond[-1, which] - result[0]
        if len(limits) == 1:  # this bounds the density of the omitted components
            widest = v + s * rule.variances[-1, which]
            omitted -= np.log(2 * np.pi * np.maximum(widest, limits[0] ** 2)) / 2
        if count < _MOST_COMPONENTS and len(at := np.flatnonzero(omitted > np.log(OMITTED))):
            result[:, at] = self._over_mixture(members[at], limits[:, at], v[at], s[at], 2 * count)
        return result


def tilted(family: Family, members: Array, limits: Array, v: Array, s: Array) -> Array:
    """Return the fields of `Tilted`, for a caller that has no `RowIntegrals` to reuse."""
    return RowIntegrals(family)(members, limits, v, s)


def _in_pieces(rows: int, nodes: int) -> list[slice]:
    size = max(_AT_A_TIME // nodes, 1)
    return [slice(first, first + size) for first in range(0, rows, size)]


def _weighted(factors: Array, values: Array) -> Array:
    """Sum (K, M) values over the components, with (K, M) or (K, 1) factors."""
    return factors[:, 0] @ values if factors.shape[1] == 1 else (factors * values).sum(axis=0)


def _observed_sums(rule: Mixture, limits: Array, v: Array, s: Array) -> Tilted:
    """Mix normal densities. Nearly all the time of a sweep is spent here, so it works in place."""
    residual = limits[0]
    square, precisions = residual**2, rule.variances * s
    precisions += v
    np.reciprocal(precisions, out=precisions)
    terms = precisions * (-square / 2)
    terms += rule.log_weights
    largest = terms.max(axis=0)
    terms -= largest
    np.exp(terms, out=terms)
    terms *= np.sqrt(precisions)
    total, shape_score = terms.sum(axis=0), _weighted(rule.shape_scores, terms)
    terms *= precisions
    first, first_in_s = terms.sum(axis=0) / total, _weighted(rule.variances, terms)
    terms *= precisions
    second, second_in_s = terms.sum(axis=0) / total, _weighted(rule.variances, terms)
    return Tilted(
        np.log(total / np.sqrt(2 * np.pi)) + largest,
        residual * first,
        square * (second - first**2) - first,
        (square * second_in_s - first_in_s) / (2 * total),
        shape_score / total,
    )


def _posterior_weights(logs: Array, axis: int) -> tuple[Array, Array]:
    """Return the log of the sum of exp(logs) along an axis, and each term's share of that sum."""
    largest = logs.max(axis=axis, keepdims=True)
    terms = np.exp(logs - largest)
    total = terms.sum(axis=axis, keepdims=True)
    return (np.log(total) + largest).squeeze(axis), terms / total


def _censored_sums(rule: Mixture, limits: Array, v: Array, s: Array) -> Tilted:
    """Mix normal probabilities."""
    root = (v + rule.variances * s) ** -0.5
    ends = (*limits, limits[1] - limits[0])
    between = Between(Normal(), *((each * root).reshape(-1, 1) for each in ends))
    score, hessian = between.terms()
    loglike, weights = _posterior_weights(between.loglike.reshape(root.shape) + rule.log_weights, 0)
    slopes = score[0].reshape(root.shape) * root
    g = (weights * slopes).sum(axis=0)
    curvatures = hessian[0, 0].reshape(root.shape) * root**2 + (slopes - g) ** 2
    in_variance = score[1].reshape(root.shape) * root**2
    return Tilted(
        loglike,
        g,
        (weights * curvatures).sum(axis=0),
        _weighted(rule.variances, weights * in_variance),
        _weighted(rule.shape_scores, weights),
    )


class _StandardRows(NamedTuple):
    """Rows in units of the family's scale: (1 or 2, M, 1) limits, and the (M, 1) ratio √(v/s).

    The normal part is `ratio` times a standard normal variable x.
    """

    family: Family
    members: Array
    limits: Array
    ratio: Array

    def select(self, at: Array) -> "_StandardRows":
        """Keep these rows."""
        return _StandardRows(self.family, self.members[at], self.limits[:, at], self.ratio[at])

    def given(self, x: Array) -> tuple[Array, ScoreAndHessian]:
        """Return each row's log-likelihood given (M, K) values of x, and its derivatives."""
        errors = self.limits - self.ratio * x
        if len(errors) == 1:
            family = self.family._members(self.members)
            return family.log_density(errors[0] ** 2, 1), observed_terms(family, errors[0])
        width = np.broadcast_to(self.limits[1] - self.limits[0], x.shape)
        family = self.family._members(self.members.repeat(x.shape[1]))
        between = Between(family, *(each.reshape(-1, 1) for each in (*errors, width)))
        terms = (each.reshape(*each.shape[:-2], *x.shape) for each in between.terms())
        return between.loglike.reshape(x.shape), ScoreAndHessian(*terms)

    def peak(self) -> tuple[Array, Array]:
        """Return a point near a peak of the integrand in x, and the width of that peak."""
        x = np.zeros(self.ratio.shape)
        for _ in range(_PEAK_STEPS):
            score, hessian = self.given(x)[1]
            # Where the density is nearly linear in its tail, Newton's step would pass the row.
            distance = np.abs(self.limits - self.ratio * x).min(axis=0) + 1
            curvature = 1 + self.ratio**2 * np.maximum(-hessian[0, 0], np.abs(score[0]) / distance)
            x = x + (self.ratio * score[0] - x) / curvature
        return x, curvature**-0.5


def _hermite_rule(rows: _StandardRows) -> tuple[Array, Array]:
    """Return (M, K) nodes and weights for an integral over x whose integrand is nearly normal."""
    (centre, width), (nodes, weights) = rows.peak(), _HERMITE
    return centre + width * nodes, width * (weights * np.exp(nodes**2 / 2))


def _panel_rule(rows: _StandardRows) -> tuple[Array, Array]:
    """Return (M, K) nodes and weights for an integral over x whose integrand may have two peaks.

    The panels follow the normal density, the family's about each limit, and their product's peak.
    """
    (centre, width), (nodes, weights) = rows.peak(), _LEGENDRE
    errors = _FAMILY_ENDS * rows.family._members(rows.members).distance_isf(0.5, 1) ** 0.5
    ends = [_NORMAL_ENDS + 0 * centre, centre + width * _NORMAL_ENDS]
    ends += [(limit - errors) / rows.ratio for limit in rows.limits if np.isfinite(limit).any()]
    low, high = np.minimum(centre, 0) + _NORMAL_ENDS[0], np.maximum(centre, 0) + _NORMAL_ENDS[-1]
    edges = np.sort(np.clip(np.hstack([low, *ends, high]), low, high), axis=1)
    half = np.diff(edges, axis=1)[:, :, None] / 2
    x = edges[:, :-1, None] + half * (1 + nodes)
    return x.reshape(len(x), -1), (half * weights).reshape(len(x), -1)


def _summed_over_nodes(rows: _StandardRows, x: Array, weights: Array, narrow: bool) -> Tilted:
    """Apply a rule in x. The result is in units of the family's scale."""
    logs, (score, hessian) = rows.given(x)
    loglike, weights = _posterior_weights(logs + np.log(weights) - x**2 / 2, 1)

    def mean(values: Array) -> Array:
        return np.where(weights > 0, weights * values, 0).sum(axis=1)

    # g and H follow from the family's derivatives, which cancel if the normal part is wide, or
    # from the moments of x, which cancel if it is narrow.
    if narrow:
        g = mean(score[0])
        H = mean(hessian[0, 0] + (score[0] - g[:, None]) ** 2)
    else:
        centre, ratio = mean(x), rows.ratio[:, 0]
        g, H = centre / ratio, (mean((x - centre[:, None]) ** 2) - 1) / ratio**2
    shape_score = mean(score[2]) if len(score) > 2 else 0 * g
    return Tilted(loglike - np.log(2 * np.pi) / 2, g, H, mean(score[1]), shape_score)


def _over_normal_part(family: Family, members: Array, limits: Array, v: Array, s: Array) -> Array:
    """Integrate over the normal part, for a family that is known only by its density."""
    sigma, result = np.sqrt(s), np.empty((len(Tilted._fields), len(v)))
    ratio = np.sqrt(np.maximum(v, 0) / s)[:, None]
    rows = _StandardRows(family, members, (limits / sigma)[:, :, None], ratio)
    is_narrow = (ratio < _HERMITE_BELOW * family._members(members).distance_isf(0.5, 1) ** 0.5)[
        :, 0
    ]
    most_nodes = len(_LEGENDRE[0]) * 2 * (len(_NORMAL_ENDS) + len(_FAMILY_ENDS))
    for narrow, rule, nodes in (
        (True, _hermite_rule, len(_HERMITE[0])),
        (False, _panel_rule, most_nodes),
    ):
        chosen = np.flatnonzero(is_narrow == narrow)
        for at in (chosen[part] for part in _in_pieces(len(chosen), nodes)):
            own = rows.select(at)
            result[:, at] = _summed_over_nodes(own, *rule(own), narrow)
    result[0] -= np.log(sigma) * (len(limits) == 1)
    result[1] /= sigma
    result[2:4] /= s
    return result
