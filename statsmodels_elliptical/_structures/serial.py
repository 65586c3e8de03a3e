"""Correlations that depend only on the number of steps between two rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from .._errors import check_count
from .._typing import Array, Index
from .correlation.base import MOST_PARAMETERS, START_CORRELATION, Coefficient, Correlation, Limits
from .correlation.linear import impossible, with_unit_diagonal
from .jet import Jet, Pairs, Slope, positions
from .scales import Matrix, triangle

#: The most steps that a group may span. Each lag takes a pass of a Python loop in every evaluation,
#: and a longer span usually means that the time is in the wrong units.
_LONGEST_LAG = 20_000
#: The first lags are solved for together, up to this many in the whole batch. Finding them all one
#: after another makes an ARMA fit to series of 30 or 50 rows about 20% slower.
_LAGS_AT_ONCE = 48
#: The bound on a moving average's last coefficient, and on that of an autoregression beside it,
#: since the information is singular at a root on the unit circle. Of 120 small fits, 11 fail with
#: this bound, 15 with 1 - 1e-8 and 27 with 1; with 0.999, six end lower.
_INVERTIBLE = 1 - 1e-5
#: A failed fit is blamed on a unit root if an inverse root is above this. On 24 failed fits, 0.9 or
#: 0.999 gives the same explanations.
_AT_THE_EDGE = 0.98
#: A failed fit's moving average cancels a unit root of its autoregression if its coefficients sum
#: to less than minus this. On 24 failed fits, 0.5 or 0.98 gives the same explanations.
_CANCELS = 0.9
#: In the search for other maxima, the coefficients after the first start at this, since at 0 they
#: have no information. Of 40 small ARMA(2, 2) fits, 0 or 0.05 loses two maxima and gains two or
#: three.
_HIGHER_START = 0.005
#: The values of phi1 at which other maxima are sought. Of 120 small fits, 6 miss the maximum with
#: ±0.6 alone, and twelve values find no more.
_RIDGE_ROOTS = (-0.9, -0.6, -0.3, 0.3, 0.6, 0.9)
#: How far -theta1 starts from phi1 in the search for other maxima, on Fisher's z scale. Of 120
#: small fits, 3 miss the maximum with half this distance, and 2 with twice.
_BESIDE_RIDGE = 0.4


def _lags(times: Array, together: Array) -> Array:
    """Return the (q, q, n) steps between rows, and -1 between unrelated ones."""
    return np.where(together, np.abs(times[:, None] - times[None]), -1).astype(int)


def _is_stationary(phi: Array) -> Array:
    """Tell which (B, p) autoregressions have all partial autocorrelations within ±1."""
    inside = np.ones(len(phi), dtype=bool)
    while phi.shape[1]:
        last, phi = phi[:, -1:], phi[:, :-1]
        inside &= np.abs(last[:, 0]) < 1
        phi = (phi + last * phi[:, ::-1]) / (1 - last**2)
    return inside


def _autoregression(phi: Array, count: int, order: int) -> list[Array]:
    """Return the autocovariances g at `count` lags, and `order` derivatives of them in φ.

    They solve g(k) - Σ φ_i g(|k - i|) = 1 at k = 0, and 0 beyond. Each derivative solves the
    same equations with another right side.
    """
    size = phi.shape[1]
    back = np.abs(np.arange(count) - np.arange(1, size + 1)[:, None])
    head = max(size + 1, min(count, _LAGS_AT_ONCE // len(phi)))
    shifts = back[:, :head, None] == np.arange(head)
    opening = np.linalg.inv(np.eye(head) - np.tensordot(phi, shifts, 1)).swapaxes(1, 2)
    backwards = phi[:, ::-1, None]

    def solve(right: Array) -> Array:
        g = right.reshape(len(phi), -1, count).copy()
        g[:, :, :head] = g[:, :, :head] @ opening
        for k in range(head, count if size else 0):
            g[:, :, k : k + 1] += g[:, :, k - size : k] @ backwards
        return g.reshape(right.shape)

    found = [solve(np.tile(np.eye(1, count), (len(phi), 1)))]
    if order:
        found.append(solve(found[0][:, back]))
    if order > 1:
        shifted = found[1][:, :, back]
        found.append(solve(shifted + shifted.swapaxes(1, 2)))
    return found


def _autocovariances(phi: Array, moving: Array, count: int, order: int) -> list[Array]:
    """Return (B, lags) autocovariances, then their (B, k, lags) and (B, k, k, lags) derivatives.

    With t = (1, θ₁, θ₂, ...), they are the sum over a and b of t_a t_b g(|k + a - b|).
    """
    t = np.column_stack([np.ones(len(moving)), moving])
    steps = np.arange(t.shape[1])
    apart = np.abs(np.arange(count) + (steps[:, None] - steps)[:, :, None])
    length = max(count + len(steps), phi.shape[1] + 1)
    g = [each[..., apart] for each in _autoregression(phi, length, order)]
    g = [each + each.swapaxes(-2, -3) for each in g]
    once = [np.einsum("z...abk,zb->z...ak", each, t) for each in g]
    twice = [np.einsum("z...ak,za->z...k", each, t) / 2 for each in once]
    found = [twice[0]]
    if order:
        found.append(np.concatenate([twice[1], once[0][:, 1:]], axis=1))
    if order > 1:
        mixed = once[1][:, :, 1:]
        upper = np.concatenate([twice[2], mixed], axis=2)
        lower = np.concatenate([mixed.swapaxes(1, 2), g[0][:, 1:, 1:]], axis=2)
        found.append(np.concatenate([upper, lower], axis=1))
    return found


@dataclass
class _ArmaMatrix(Matrix):
    """The correlations at (q, q, n) `lags`; the first `p` parameters are autoregressive."""

    at: Index
    p: int
    lags: Array

    def _placed(self, values: Array) -> Array:
        return np.concatenate([values, 0 * values[..., :1]], axis=-1).take(self.lags, axis=-1)

    def jet(self, theta: Array, order: int, mean: Jet) -> Jet:
        phi, moving = np.split(theta[:, positions(self.at)], [self.p], axis=1)
        valid = (_is_stationary(phi) & _is_stationary(-moving))[:, None]
        found = _autocovariances(np.where(valid, phi, 0), moving, self.lags.max() + 1, order)
        variance = np.where(valid, found[0][:, :1], np.nan)
        rho = found[0] / variance
        if not order:
            return Jet.constant(self._placed(rho))
        first = (found[1] - found[1][..., :1] * rho[:, None]) / variance[:, None]
        jet = Jet(self._placed(rho), Slope(self.at, self._placed(first)))
        if order > 1:
            i, j = np.array(triangle(len(self.at))).T
            second, own = found[2][:, i, j], found[1][..., :1]
            second = second - second[..., :1] * rho[:, None]
            second -= own[:, i] * first[:, j] + own[:, j] * first[:, i]
            at = np.array(self.at)
            jet.curvature = [Pairs(at[i], at[j], self._placed(second / variance[:, None]))]
        return jet


class ARMA(Correlation):
    """A stationary autoregressive moving average, as nlme's ``corARMA``.

    The errors follow ``e[t] = phi1*e[t-1] + ... + a[t] + theta1*a[t-1] + ...``, where the
    a's are uncorrelated. σ² is the scale of e itself, not that of a.

    Parameters
    ----------
    p, q : int, default 0
        The orders of the autoregression and of the moving average. One must be positive.
    time : str or array_like, optional
        Whole-number times, which may have gaps, or an ordered categorical. By default, the
        order of the rows within each group, counted before incomplete rows are dropped.
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "follicles ~ np.sin(2*np.pi*Time) + np.cos(2*np.pi*Time)",
    ...     sme.datasets.load("ovary"), groups="Mare", correlation=sme.ARMA(1, 1))
    >>> model.fit().params[["phi1", "theta1"]].round(2).tolist()
    [0.89, -0.36]
    """

    whole = True

    def __init__(self, p: int = 0, q: int = 0, time: Any = None, by: Any = None) -> None:
        check_count("ARMA's p", p, 0)
        check_count("ARMA's q", q, 0)
        if not p + q:
            raise ValueError("ARMA needs p or q above 0. For uncorrelated rows, leave it out.")
        super().__init__(time, by)
        self.p, self.q = int(p), int(q)

    def _arguments(self) -> list[str]:
        return [str(self.p), str(self.q), *super()._arguments()]

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        longest = (np.maximum.reduceat(times, starts) - times[starts]).max()
        if longest > _LONGEST_LAG:
            raise ValueError(
                f"ARMA counts time in steps of 1, and a group spans {longest:,.0f} of them, where "
                f"the limit is {_LONGEST_LAG:,}. Divide the time by the length of one step."
            )
        if self.p + self.q > longest:
            raise ValueError(
                f"{self!r} has {self.p + self.q} parameters, but no two rows of a group are more "
                f"than {longest:.0f} steps apart, so the data cannot determine them. "
                "Use lower orders."
            )
        return []

    def limits(self, gaps: Array, largest: int) -> Limits:
        return Limits(-1.0, 1.0, START_CORRELATION ** (1 / float(np.median(gaps))))

    def coefficients(self, survey: list[Any], limits: Limits) -> list[Coefficient]:
        found = []
        # The information is singular if the coefficients are 0, or if the two parts share a root.
        # The starts avoid both.
        for name, order, edge, start in [
            ("phi", self.p, _INVERTIBLE if self.q else 1.0, limits.start),
            ("theta", self.q, _INVERTIBLE, 0.2),
        ]:
            starts = [start, *((1 - start) / 4 / 2.0 ** np.arange(1, order))]
            for k in range(1, order + 1):
                # The last coefficient is a product of inverse roots, so it alone lies within ±1.
                kind, bound = ("correlation", edge) if k == order else ("free", np.inf)
                found.append(Coefficient(f"{name}{k}", kind, Limits(-bound, bound, starts[k - 1])))
        return found

    def further_starts(self, survey: list[Any]) -> list[Array]:
        # The two parts cancel along the ridge phi1 = -theta1, and there is often a maximum on
        # each side of it.
        if not self.p or not self.q:
            return []
        roots = np.array(_RIDGE_ROOTS)
        lines = np.full((2, len(roots), self.p + self.q), _HIGHER_START)
        sides = np.array([[-_BESIDE_RIDGE], [_BESIDE_RIDGE]])
        lines[:, :, 0], lines[:, :, self.p] = roots, -np.tanh(np.arctanh(roots) + sides)
        return list(lines)

    def _inequalities(self) -> list[Array]:
        # Invertibility needs the moving average's polynomial to be positive at z = 1 and z = -1.
        lags, none = np.arange(1, self.q + 1), np.zeros(self.p)
        return [np.append(none, -(z**lags) / _INVERTIBLE) for z in (1, -1) if self.q > 1]

    def trouble(self, values: Array, survey: list[Any]) -> str | None:
        phi, moving = values[: self.p], values[self.p :]
        if self.p and self.q and phi.sum() > _AT_THE_EDGE and moving.sum() < -_CANCELS:
            return (
                "the autoregression and the moving average cancel at a root of 1, where all rows "
                "of a group are equally correlated. Add a random intercept, or use Exchangeable."
            )
        roots = np.roots([1, *moving])
        if self.q < 2 or np.abs(roots).max() < _AT_THE_EDGE:
            return None
        return (
            "the moving average has reached the edge of the invertible ones, with a root on the "
            "unit circle. The data ask for a correlation that this order cannot give. Use a "
            "lower q, an autoregressive part, or a random intercept beside it."
        )

    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        return _ArmaMatrix(at, self.p, _lags(times, together))


class Toeplitz(Correlation):
    """A correlation ``rho[k]`` for each lag k that occurs within a group.

    The times share one σ²; add ``scale="~ C(time)"`` for one each.

    Parameters
    ----------
    time : str or array_like, optional
        Whole-number times, which may have gaps, or an ordered categorical. By default, the
        order of the rows within each group, counted before incomplete rows are dropped.
    by : str or array_like, optional
        A column that is constant within groups. Each of its levels has its own parameters.

    Examples
    --------
    >>> model = sme.EllipticalModel.from_formula(
    ...     "distance ~ age*Sex", sme.datasets.load("orthodont"),
    ...     groups="Subject", correlation=sme.Toeplitz("age"))
    >>> model.exog_names[-3:]
    ['rho[2]', 'rho[4]', 'rho[6]']
    """

    whole = True
    #: The lags that have a parameter, once they are known.
    _lags: tuple[int, ...] = ()

    def survey(self, times: Array, groups: Array, labels: list[Any]) -> list[Any]:
        lags: set[int] = set()
        for step in range(1, np.bincount(groups).max()):
            differences = (times[step:] - times[:-step])[groups[step:] == groups[:-step]]
            lags.update(np.unique(differences).astype(int).tolist())
            if len(lags) >= min(MOST_PARAMETERS, len(times) - 1):
                raise ValueError(
                    f"{self!r} has a correlation for each lag, and these {len(times):,} rows have "
                    f"at least {len(lags):,} different lags, which is too many to estimate. It "
                    "suits many short series on one schedule; otherwise use AR1 or ARMA."
                )
        return sorted(lags)

    def _fewest_groups(self, survey: list[Any]) -> int:
        return 2

    def names(self, levels: list[Any]) -> list[str]:
        return [f"rho[{lag}]" for lag in levels]

    def given(self, survey: list[Any]) -> "Toeplitz":
        informed = Toeplitz(self.time, self.by)
        informed._lags = tuple(survey)
        return informed

    def limits(self, gaps: Array, largest: int) -> Limits:
        return Limits(-1.0, 1.0, 0.0)

    def doubt(self, values: Array, survey: list[Any]) -> str | None:
        # A whole matrix can be written only for the lags before the first gap among them.
        even = np.cumprod(np.array(survey) == survey[0] * np.arange(1, len(survey) + 1))
        return impossible(toeplitz([1, *values[: even.sum()]]), "Use AR1 or ARMA instead.")

    def matrix(self, at: Index, times: Array, together: Array) -> Matrix:
        own = np.array(self._lags)[:, None, None, None]
        return with_unit_diagonal(at, _lags(times, together) == own)
