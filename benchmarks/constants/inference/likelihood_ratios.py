"""Trials for tests by the likelihood ratio and by r*, in `_inference/likelihood/`."""

import warnings
from functools import cache
from typing import Any

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.likelihood.profile import Profile
from statsmodels_elliptical._inference.likelihood.rstar import RStar
from statsmodels_elliptical._progress import progress
from tests import test_inference
from tests.support import assay, formula, line

from ..trial import Trial, changes, errors, means, of
from .profile_cases import half_curve_root, half_curves, parameters, responses
from .screening import fit_of

CONSTRAINED, PROFILE = "_inference.likelihood.constrained", "_inference.likelihood.profile"
_FAR_VALUES = [("ed50", 0.02), ("ed50", 0.15), ("slope", 0.1), ("slope", 12.0)]


def _far_roots() -> np.ndarray:
    fit, (names, values) = half_curves(24), zip(*_FAR_VALUES, strict=True)
    with progress(None, "", show=False):
        return np.abs(Profile(fit).scores(parameters(fit, *names), np.array(values)))


@cache
def _roots_by_grid() -> np.ndarray:
    fit, grid = half_curves(24), np.geomspace(1e-3, 1e3, 3000)
    grids = [(x, grid) if name == "slope" else (grid, x) for name, x in _FAR_VALUES]
    pairs = zip(responses(fit), fit.space.reported(fit.ml.theta)[:, -1], strict=True)
    return np.array([[half_curve_root(*pair, *each) for each in grids] for pair in pairs])


def _judge_roots(present: np.ndarray, found: np.ndarray) -> str:
    """Count the roots that overstate the evidence, since their fits ended on a lower maximum."""
    large = np.sum(found > _roots_by_grid() + 0.05)
    return f"of {found.size}: {large} too large, {np.isnan(found).sum()} empty"


def _undefined_values() -> np.ndarray:
    """Test ED50 = 0, where the curve is not defined."""
    fit = half_curves(24)
    with progress(None, "", show=False):
        return Profile(fit).scores(parameters(fit, "ed50"), np.zeros(1))


def _far_joint_tests() -> list[float]:
    """Test pairs of the assay curve's parameters, at random multiples of their estimates."""
    fit, rng, found = assay(sme.StudentT(4)).fit(inference="profile"), np.random.default_rng(0), []
    for _ in range(30):
        at = rng.choice(5, 2, replace=False)
        hypothesis = np.eye(5)[at], fit.params.to_numpy()[at] * 10 ** rng.uniform(-1.5, 1.5, 2)
        try:
            found.append(float(fit.wald_test(hypothesis).statistic))
        except ValueError:
            found.append(np.nan)
    return found


def _r_star_errors() -> np.ndarray:
    """Return the errors of r* for a normal variance, near its estimate, from the closed form."""
    fit, shifts = fit_of("y ~ x + z + w", line(8)), np.geomspace(1e-5, 0.3, 30)
    ratio = 1 + np.r_[-shifts, shifts]
    r = np.sign(ratio - 1) * np.sqrt(8 * (ratio - 1 - np.log1p(ratio - 1)))
    exact = r + np.log(2 * (ratio - 1) * ratio**2 / r) / r
    values = fit.space.reported(fit.ml.theta)[0, -1] / ratio
    return RStar(fit).scores(parameters(fit, *["sigma2"] * len(ratio)), values)[0] - exact


def _r_star_roughness() -> np.ndarray:
    """Return how far r* - r departs from a cubic, near the estimates of the assay curve."""
    fit, shifts = assay(sme.StudentT(4)).fit(), np.geomspace(1e-5, 0.3, 12)
    shifts, inner, found = np.r_[-shifts, shifts], fit._method.fit, []
    for name in fit.params.index:
        asked = parameters(inner, *[name] * len(shifts)), fit.params[name] + shifts * fit.bse[name]
        gaps = (RStar(inner).scores(*asked) - Profile(inner).scores(*asked))[0]
        far = np.abs(shifts) > 0.01
        found.append(gaps - np.polyval(np.polyfit(shifts[far], gaps[far], 3), shifts))
    return np.concatenate(found)


@cache
def _propagated_fits() -> list[Any]:
    keywords = {"family": "t(2)", "tails": "rows", "integration": "propagation"}
    sets = [line(36, seed).assign(g=np.arange(36) // 3) for seed in range(6)]
    sets = [each.eval("y = y + 2*sin(g)") for each in sets]
    return [fit_of("y ~ x + (1 | g)", data, **keywords) for data in sets]


def _false_alarms() -> list[bool]:
    """Tell which approximate likelihoods are said to have a higher maximum near the estimate."""
    found = []
    for fit in _propagated_fits():
        method, quantities = Profile(fit), parameters(fit, *fit.traits.names * 4)
        targets = method._targets(quantities, np.arange(len(quantities)))
        shifts = np.repeat([-0.03, -0.005, 0.005, 0.03], len(fit.traits.names))
        with progress(None, "", show=False):
            method.scores(quantities, targets.centre + shifts * targets.error)
        found.append(any("higher likelihood" in note for note in method.notes()))
    return found


@cache
def _pairs_of_models() -> list[tuple[Any, Any]]:
    nested = [(large(), small()) for large, small in test_inference.NESTED[:4]]
    data = line().eval("u = x + 0.001*z")
    return [*nested, (formula("y ~ u + w", data).fit(), formula("y ~ x", data).fit())]


def _are_nested() -> np.ndarray:
    """Tell which pairs are taken to be nested. All but the last are."""
    found = []
    for large, small in _pairs_of_models():
        try:
            with warnings.catch_warnings(action="ignore"):
                found.append(large.compare_lr_test(small) is not None)
        except ValueError:
            found.append(False)
    return np.array([found])


TRIALS = [
    Trial(
        "Tests of far values in half curves",
        _far_roots,
        of(CONSTRAINED, _ONE_LEAP=[1, np.inf]),
        _judge_roots,
    ),
    Trial(
        "Tests of ED50 = 0 in half curves",
        _undefined_values,
        of(CONSTRAINED, _BISECTIONS=[0, 4, 16]),
        changes,
    ),
    Trial("30 joint tests of far values", _far_joint_tests, of(PROFILE, _STAGES=[1, 4]), changes),
    *(
        Trial(
            title,
            work,
            of("_inference.likelihood.rstar_correction", _NEAR_ZERO=[0, 0.01], _ANCHOR=[0.01, 0.5]),
            errors,
        )
        for title, work in [
            ("r* for a normal variance", _r_star_errors),
            ("r* for the assay curve", _r_star_roughness),
        ]
    ),
    Trial(
        "6 fits by propagation: the share with a false alarm",
        _false_alarms,
        of(PROFILE, _SAFETY=[0, 1, 2.5]),
        means,
    ),
    Trial(
        "4 nested pairs of models, and one that is nearly so",
        _are_nested,
        of(
            "_inference.likelihood.embedding",
            _TOLERANCE=[1e-11, 1e-9, 1e-7, 1e-3, 1e-2],
        ),
        means,
    ),
]
