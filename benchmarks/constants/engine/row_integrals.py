"""Trials for the law of one row, whose error is a normal variable plus one from the family.

They cover `_engine/propagation/tilted.py`, `_families/scale_mixtures.py` and
`_families/convolution.py`. The reference is the rule of `quadrature_rules.convolution_rule`.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import special

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.propagation import tilted
from statsmodels_elliptical._families import convolution
from tests.zoo import Hyperbolic

from ..trial import SECONDS, Trial, calls, changes, errors, of
from .quadrature_rules import Labelled, convolution_rule, legendre

_TILTED, _MIXTURES = "_engine.propagation.tilted", "_families.scale_mixtures"
_CONVOLUTION = "_families.convolution"
_COMPONENTS = calls(
    "components", tilted, "_observed_sums", lambda rule, limits, v, s: len(rule.variances) * len(v)
)
_NODES = calls("nodes", tilted._StandardRows, "given", lambda self, x: x.size)
_PANEL_ENDS = calls("panel ends", convolution, "_on_panels", np.size)


class _OwnCauchy(sme.Cauchy):
    """A user's family with a power tail, which the package does not know to be a mixture."""


_STUDENTS = [sme.StudentT(df) for df in (0.2, 1, 4, 30, 1000)]
_SLASHES = [sme.Slash(shape) for shape in (0.5, 2, 20)]
_SMOOTH = [sme.Logistic(), Hyperbolic(), _OwnCauchy()]
_MIXED = [sme.Cauchy(), sme.StudentT(4), sme.Logistic(), sme.PowerExponential(2)]


def _grid(sizes: Sequence[float]) -> np.ndarray:
    """Return the rows' sums and normal standard deviations; the sums are `sizes` of their scale."""
    sds = np.geomspace(0.03, 100, 15)
    return np.array([(size * np.hypot(1, sd), sd) for size, sd in product(sizes, sds)]).T


def _integrated(family: sme.Family, totals: np.ndarray, v: np.ndarray, s: float) -> tilted.Tilted:
    members, scales = np.zeros(len(v), int), np.full(len(v), s)
    with np.errstate(all="ignore"):
        return tilted.Tilted(*tilted.tilted(family, members, np.array([totals] * 2), v, scales))


@cache
def _exact(family: sme.Family, total: float, sd: float) -> tuple[float, float]:
    """Return the log-density of the sum, and the mean weight of its error."""
    error, logs = convolution_rule(total, sd)
    logs = logs + family.log_density(error**2, 1)
    return special.logsumexp(logs), special.softmax(logs) @ family.weight(error**2, 1)


def _density_errors(
    families: Sequence[sme.Family], sizes: Sequence[float] = (0, 0.5, 1, 2, 4, 8, 30)
) -> np.ndarray:
    totals, sds = _grid(sizes)
    exact = [
        [_exact(family, *row)[0] for row in zip(totals, sds, strict=True)] for family in families
    ]
    return np.ravel(
        [_integrated(family, totals, sds**2, 1.0).loglike for family in families]
    ) - np.ravel(exact)


def _scale_slope_errors() -> list[float]:
    """Return the errors of a logistic row's slope in s, where s is 1e-12 to 0.01 and v is 1."""
    error, found = np.linspace(-60, 60, 2401), []
    for s, total in product(np.geomspace(1e-12, 1e-2, 21), (0.5, 2.0)):
        rest = total - np.sqrt(s) * error
        mass = special.softmax(sme.Logistic().log_g(error**2, 1) - rest**2 / 2)
        ours = _integrated(sme.Logistic(), np.array([total]), np.ones(1), s).scale_score[0]
        found.append(ours - mass @ (rest * error) / (2 * np.sqrt(s)))
    return found


def _many_rows(family: sme.Family, count: int) -> np.ndarray:
    totals = np.random.default_rng(0).standard_t(4, count)
    return _integrated(family, totals, np.full(count, 0.1), 1.0).loglike


def _weight_errors() -> np.ndarray:
    totals, sds = _grid((0, 0.5, 1, 2, 4, 8))
    found = []
    for family in _MIXED:
        exact = [_exact(family, *row)[1] for row in zip(totals, sds, strict=True)]
        found.append(convolution.mean_weight(family, totals, sds) / exact - 1)
    return np.ravel(found)


@cache
def _exact_tail(family: sme.Family, total: float, sd: float) -> float:
    error, logs = convolution_rule(total, sd)
    return np.exp(logs) @ family.sf(error)


def _tail_errors() -> np.ndarray:
    totals, sds = _grid((0.5, 1, 2, 4))
    found = []
    for family in _MIXED:
        exact = [_exact_tail(family, *row) for row in zip(totals, sds, strict=True)]
        ours = convolution.survival(family, totals / np.hypot(1, sds), sds**2 / (1 + sds**2))
        found.append((ours / exact - 1)[np.greater(exact, 1e-12)])
    return np.concatenate(found)


def _quantile_errors() -> np.ndarray:
    """Return the errors in the tail probability of 97.5% quantiles, for 300 shares."""
    shares = np.linspace(0, 0.9999, 300)
    found = [(each, convolution.quantile(each, 0.975, shares)) for each in _MIXED[:2]]
    return np.ravel([convolution.survival(*each, shares) - 0.025 for each in found])


def _both_signs(sizes: Sequence[float]) -> np.ndarray:
    return np.outer([-1, 1], sizes).ravel()


TRIALS = [
    Trial(
        "Log-densities under t with 0.2 to 1,000 df",
        partial(_density_errors, _STUDENTS),
        of(_MIXTURES, _GAMMA_SPACING=(0.7, 1.2), _ABOVE_ONE=(5, 9))
        | of(_TILTED, OMITTED=(1e-4, 1e-10), _FIRST_COMPONENTS=(140, 560)),
        errors,
        _COMPONENTS,
    ),
    Trial(
        "Log-densities under the slash",
        partial(_density_errors, _SLASHES),
        of(_MIXTURES, _SLASH_SPACING=(0.3, 0.6)),
        errors,
        _COMPONENTS,
    ),
    Trial(
        "Log-densities of errors of up to a million scales under t",
        partial(_density_errors, _STUDENTS, (1e3, 1e6)),
        of(_TILTED, _MOST_COMPONENTS=(250, 500, 4000)),
        errors,
        _COMPONENTS,
    ),
    Trial(
        "10,000 rows under t(4)",
        partial(_many_rows, sme.StudentT(4), 10_000),
        of(_TILTED, _FIRST_OMITTED=(1e-6, 1e-7, 1e-10)),
        changes,
        _COMPONENTS,
    ),
    Trial(
        "Log-densities under three smooth families that are not known mixtures",
        partial(_density_errors, _SMOOTH),
        of(
            _TILTED,
            _HERMITE_BELOW=(0, 0.3, 1.2),
            _HERMITE=[Labelled(f"{k} nodes", special.roots_hermitenorm(k)) for k in (7, 28)],
            _LEGENDRE=legendre(4, 14),
            _NORMAL_ENDS=[np.array([-8, -3, 0, 3, 8]), np.arange(-8, 9)],
            _FAMILY_ENDS=[_both_signs([0.8, 4.5, 32, 1000]), _both_signs(2.0 ** np.arange(-2, 11))],
        ),
        errors,
        _NODES,
    ),
    Trial(
        "Log-densities under two light-tailed families",
        partial(_density_errors, [sme.PowerExponential(2), sme.Logistic("I")], (0, 1, 2, 4, 8)),
        of(_TILTED, _PEAK_STEPS=(3, 12), _NORMAL_ENDS=[np.array([-8, -3, 0, 3, 8])]),
        errors,
        _NODES,
    ),
    Trial(
        "Log-densities of wild rows under them",
        partial(_density_errors, [sme.PowerExponential(2), sme.Logistic("I")], (15, 30)),
        of(_TILTED, _PEAK_STEPS=(3, 12)),
        errors,
        _NODES,
    ),
    Trial(
        "A logistic row's slope in a tiny scale",
        _scale_slope_errors,
        of(_TILTED, _SMALL_VARIANCE=(0, 1e-6, 1e-2)),
        errors,
        _NODES,
    ),
    Trial(
        "200,000 rows under t(4)",
        partial(_many_rows, sme.StudentT(4), 200_000),
        of(_TILTED, _AT_A_TIME=(4000, 256_000, 10**9)),
        changes,
        SECONDS,
    ),
    Trial(
        "Relative errors of tail probabilities under four families",
        _tail_errors,
        of(
            _CONVOLUTION,
            _RULE=legendre(4, 16),
            _EFFECTS=[np.linspace(-9, 9, 5)],
            _ERRORS=[np.zeros(1), _both_signs(3.0 ** np.arange(-1, 9))],
        ),
        errors,
        _PANEL_ENDS,
    ),
    Trial(
        "Relative errors of mean weights under four families",
        _weight_errors,
        of(
            _CONVOLUTION,
            _SHARES_OF_SUM=[np.zeros(1), np.linspace(0, 1, 9)],
        ),
        errors,
        _PANEL_ENDS,
    ),
    Trial(
        "Quantiles for 300 shares",
        _quantile_errors,
        of(_CONVOLUTION, _KNOTS=(33, 300)),
        errors,
        _PANEL_ENDS,
    ),
]
