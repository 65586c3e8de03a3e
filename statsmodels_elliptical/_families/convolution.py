"""The law of a row whose error comes from a family, and whose group's effect is normal.

The row is standardised by the sum of the two scales, of which the effect has a given share.
"""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.optimize import elementwise

from .._typing import Array
from .family import Family

#: The rule on each panel of an integral over the effect. In four families, tail probabilities
#: above 1e-12 are right to 2e-5 of themselves. Half as many nodes leave 4e-3.
_RULE = np.polynomial.legendre.leggauss(8)
#: The panels end at these values of the standardised effect, beyond which its density is
#: negligible. Half as many panels treble the error of a tail probability.
_EFFECTS = np.linspace(-9, 9, 10)
#: The panels also end where the error would be these multiples of its scale. With only the end at
#: 0, the relative error of a tail probability is 7e-3 instead of 2e-5.
_ERRORS = np.concatenate([-(4.0 ** np.arange(6)), [0], 4.0 ** np.arange(6)])
#: The panels of a mean weight also end where the effect would be these shares of the row. Under
#: light tails the weights are then right to 0.14%, and to 1.4% with half as many panels.
_SHARES_OF_SUM = np.linspace(0, 1, 17)
#: Rows that are integrated at a time, which bounds the memory.
_AT_A_TIME = 2000
#: With more distinct shares than this, a quantile is interpolated among so many. The probability of
#: a 97.5% quantile is then right to 1e-7, and to 3e-6 with half as many.
_KNOTS = 65


def _on_panels(ends: Array) -> tuple[Array, Array]:
    """Return the (N, K) nodes and weights of the panels between each row's unsorted ends."""
    (nodes, weights), ends = _RULE, np.sort(ends, axis=1)
    half = np.diff(ends, axis=1)[:, :, None] / 2
    z = ends[:, :-1, None] + half * (1 + nodes)
    return z.reshape(len(ends), -1), (half * weights).reshape(len(ends), -1)


def _tail(family: Family, x: Array, share: Array) -> Array:
    # An error with no share at all would give 0/0 where the effect equals x.
    effect, error = np.sqrt(share)[:, None], np.sqrt(np.maximum(1 - share, 1e-200))[:, None]
    steep = np.clip(np.nan_to_num((x[:, None] + _ERRORS * error) / effect), *_EFFECTS[[0, -1]])
    z, weights = _on_panels(np.column_stack([np.tile(_EFFECTS, (len(x), 1)), steep]))
    mass = weights * np.exp(-z * z / 2)
    return (family.sf((x[:, None] - effect * z) / error) * mass).sum(axis=1) / mass.sum(axis=1)


def survival(family: Family, x: Array, share: Array) -> Array:
    """Return the probability of exceeding x; the two arrays are broadcast."""
    x, share = np.broadcast_arrays(x, share)
    sizes, shares, tail = np.abs(x).ravel(), share.ravel(), np.empty(x.size)
    with np.errstate(all="ignore"):
        for some in (slice(k, k + _AT_A_TIME) for k in range(0, x.size, _AT_A_TIME)):
            tail[some] = _tail(family, sizes[some], shares[some])
    return np.where(x < 0, 1 - tail.reshape(x.shape), tail.reshape(x.shape))


def quantile(family: Family, probability: float, share: Array) -> Array:
    """Return the quantile for each of an array of shares."""
    tail = min(probability, 1 - probability)
    if tail == 0.5 or not share.size:
        return np.zeros(share.shape)
    # Both standard deviations are smooth in this angle, as they are not in the share at 0 and 1.
    angles = np.arcsin(np.sqrt(share))
    knots, places = np.unique(angles, return_inverse=True)
    if interpolated := len(knots) > _KNOTS:
        knots = np.linspace(knots[0], knots[-1], _KNOTS)
    # An upper bound: the sum can exceed it only if the effect or the error exceeds its own
    # quantile, and each does so with half the tail's probability.
    most = -family.quantile(tail / 2) - special.ndtri(tail / 2)
    found = elementwise.find_root(
        lambda x, own: survival(family, x, own) / tail - 1,
        (0, most),
        args=(np.sin(knots) ** 2,),
        tolerances={"xrtol": 1e-11},
    ).x
    sizes = CubicSpline(knots, found)(angles) if interpolated else found[places]
    return np.sign(probability - 0.5) * sizes.reshape(share.shape)


def _mean_weight(family: Family, total: Array, spread: Array) -> Array:
    # The integrand has a peak where the effect explains the whole sum, and one where the error
    # does. Under light tails there is instead one peak, somewhere between those two places.
    between = total * _SHARES_OF_SUM
    ends = np.hstack([np.tile(_EFFECTS, (len(total), 1)), between / spread])
    z, weights = _on_panels(np.hstack([ends, (total - _ERRORS) / spread]))
    u = (total - spread * z) ** 2
    logs = family.log_density(u, 1) - z * z / 2 + np.log(weights)
    mass = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.where(mass > 0, family.weight(u, 1) * mass, 0).sum(axis=1) / mass.sum(axis=1)


def mean_weight(family: Family, total: Array, spread: Array) -> Array:
    """Return the mean of the family's weight v of an error, given its sum with a normal effect.

    The (N,) sums and the effects' standard deviations are in units of the error's σ.
    """
    total, spread = total[:, None], np.maximum(spread, 1e-8)[:, None]
    pieces = (slice(k, k + _AT_A_TIME) for k in range(0, len(total), _AT_A_TIME))
    with np.errstate(all="ignore"):
        return np.concatenate([_mean_weight(family, total[some], spread[some]) for some in pieces])
