"""Trials for the sweeps of `_engine/propagation/`, and for the fits that use them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.propagation.sweeps import LatentNormal
from tests import integrals
from tests.dependent_rows import DESIGNS, crossed, serial

from ..trial import SECONDS, Trial, calls, changes, of

_SWEEPS = calls("sweeps", LatentNormal, "cavity", lambda self, sites: len(sites.values))
#: Where the crossed and serial models are evaluated. Parameters that are not named are 1.
_POINT = {"Intercept": 0.2, "a.Sigma[Intercept,x]": 0.3, "rho": 0.7, "nugget": 0.2}


def _model(text: str, data: pd.DataFrame, **keywords: Any) -> sme.EllipticalModel:
    return sme.EllipticalModel.from_formula(
        text, data, family="t(4)", tails="rows", integration="propagation", **keywords
    )


def _pairs(seed: int) -> sme.EllipticalModel:
    """Return a model of 50 groups of two rows, which often disagree so that either may be wild."""
    rng, g = np.random.default_rng(seed), np.arange(100) // 2
    y = 5 * rng.normal(size=50)[g] + rng.standard_t(4, 100) * rng.choice([1, 1, 1, 6], 100)
    return _model("y ~ 1 + (1 | g)", pd.DataFrame({"g": g, "y": y}))


def _hard_groups() -> np.ndarray:
    """Return the log-likelihoods of 2,800 groups; NaN where the sweeps do not settle."""
    cases = [integrals.case(seed, 1 + seed % 3, groups=30) for seed in range(60)]
    found = [each.model(integration="propagation").loglikeobs(each.params) for each in cases]
    found += [_pairs(seed).loglikeobs([0, 25, 1]) for seed in range(20)]
    return np.where(np.isfinite(whole := np.concatenate(found)), whole, np.nan)


def _fits() -> Iterator[sme.EllipticalResults]:
    """Fit the 12 crossed and serial designs that are not censored."""
    for name, design in DESIGNS.items():
        if "censored" not in name:
            yield design(0).model().fit()


def _maxima() -> list[float]:
    return [fit.llf if fit.converged else np.nan for fit in _fits()]


def _flat_ranges() -> np.ndarray:
    """Return the log-likelihoods of spatial fits whose range the data hardly determine."""
    found = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.uniform(size=(120, 2)), columns=["u", "v"])
        data = data.assign(
            g=np.arange(120) // 20, y=np.sin(4 * data.u) / 2 + rng.standard_t(4, 120)
        )
        fit = _model(
            "y ~ 1", data, groups="g", correlation=sme.Spatial(["u", "v"], nugget=True)
        ).fit()
        found.append(fit.llf if fit.converged else np.nan)
    return np.array(found)


def _profiles() -> np.ndarray:
    """Return the profile limits of a crossed model and of a serial one."""
    cases = crossed(0, (30, 15)), serial(0, 20, 20, 2)
    return np.concatenate(
        [np.ravel(each.model().fit(inference="profile").conf_int()) for each in cases]
    )


def _large_likelihood() -> float:
    return serial(0, 10_000, 20, 2).model().loglike([0, 1, 5, 0.8, 0.2])


def _at_a_point() -> Iterator[tuple[sme.EllipticalModel, list[float]]]:
    for design in DESIGNS.values():
        model = design(0).model()
        yield model, [_POINT.get(name, 1.0) for name in model.exog_names]


def _scores() -> np.ndarray:
    """Return the scores of all 14 designs, in standard errors."""
    return np.concatenate(
        [model.score(at) / np.sqrt(np.diag(model.information(at))) for model, at in _at_a_point()]
    )


def _hessians() -> np.ndarray:
    """Return their Hessians, scaled so that the information has a unit diagonal."""
    found = []
    for model, at in _at_a_point():
        sizes = np.sqrt(np.diag(model.information(at)))
        found.append(np.ravel(model.hessian(at) / np.outer(sizes, sizes)))
    return np.concatenate(found)


TRIALS = [
    Trial(
        "2,800 hard groups",
        _hard_groups,
        of(
            "_engine.propagation.sweeps",
            _EXTRAPOLATE_BELOW=(0, 0.3, np.inf),
            _MEMORY=(2, 10),
            _STEP_CUT=(0.35, 1),
            _PATIENCE=(5, 20),
            _MOST_STUCK=(3, 12),
            _RIDGE=(1e-12, 1e-4),
            _UNSETTLED=(1e-5, 1e-1),
        ),
        changes,
        _SWEEPS,
    ),
    Trial(
        "12 crossed and serial fits",
        _maxima,
        of(
            "_engine.propagation.propagated_stack",
            _ROUGH_TOLERANCE=(0, 1e-2),
            _KEEP_HESSIAN_WITHIN=(0, 1),
            _LEAST_ERROR=(1e-5, 0.1),
        )
        | of("_engine.propagation.score", _ROUGH_SHARE=(1e-3, 0.3)),
        changes,
        _SWEEPS,
    ),
    Trial(
        "8 spatial fits with a faint process",
        _flat_ranges,
        of(
            "_engine.propagation.propagated_stack",
            _SLOW_STEP_SHARE=(np.inf,),
            _KEEP_HESSIAN_WITHIN=(0,),
        ),
        changes,
        _SWEEPS,
    ),
    Trial(
        "The profile limits of 2 models",
        _profiles,
        of(
            "_engine.propagation.propagated_stack",
            _COMPARING_TOLERANCE=(3e-7,),
            _KEEP_HESSIAN_WITHIN=(0,),
        ),
        changes,
        _SWEEPS,
    ),
    Trial(
        "The scores of 14 crossed and serial models",
        _scores,
        of("_engine.propagation.propagated_stack", _TOLERANCE=(1e-4, 1e-10))
        | of("_engine.propagation.sweeps", LEAST_WEIGHT=(1e-4, 1e-8)),
        changes,
        _SWEEPS,
    ),
    Trial(
        "Their Hessians",
        _hessians,
        of("_engine.propagation.score", _ACCURATE_SHARE=(3e-2, 1e-5)),
        changes,
        _SWEEPS,
    ),
    Trial(
        "The likelihood of 10,000 series of 20",
        _large_likelihood,
        of("_recipes.groups.propagated_rows", _BLOCK_ROWS=(3000, 10**9)),
        changes,
        SECONDS,
    ),
]
