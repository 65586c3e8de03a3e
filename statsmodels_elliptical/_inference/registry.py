"""The methods of inference, by the names that `inference=` takes."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import check_choice, listing
from .._progress import check_replications
from .auto import Auto
from .likelihood.calibration import Calibrated
from .likelihood.profile import Profile
from .likelihood.rstar import RStar
from .method import Method
from .resampling.jackknife import Jackknife
from .wald.from_reduced_fit import Reduced
from .wald.kenward_roger import KenwardRoger
from .wald.knapp_hartung import KnappHartung
from .wald.plain import Wald
from .wald.satterthwaite import Satterthwaite

METHODS: dict[str, type[Method]] = {
    method.key: method
    for method in (
        Wald,
        Satterthwaite,
        KenwardRoger,
        KnappHartung,
        Jackknife,
        Profile,
        RStar,
        Calibrated,
        Auto,
    )
}
#: The fewest replications with which a two-sided test can reject at 10%.
_FEWEST_REPS = 19


def simulation_options(key: str, keywords: Mapping[str, Any] | None) -> dict[str, int | None]:
    """Check a choice of method; return its `reps` and `rng`, the latter as a whole number."""
    check_choice("inference", key, METHODS)
    if keywords is not None and not isinstance(keywords, Mapping):
        raise TypeError(
            f"inference_kwds must be a dict such as {{'reps': 1999}}, not {keywords!r}."
        )
    given = {name: value for name, value in (keywords or {}).items() if value is not None}
    if unknown := given.keys() - {"reps", "rng"}:
        raise TypeError(
            f"inference_kwds takes 'reps' and 'rng', not {listing(sorted(unknown))}. "
            "With inference='jackknife', fit() also takes 'groups'."
        )
    if "reps" in given:
        check_replications("reps", given["reps"], _FEWEST_REPS)
    seed = given.get("rng")
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    elif seed is not None:
        # NumPy raises an error here for anything that is not a valid seed.
        generator = np.random.default_rng(seed)
        seed = seed if isinstance(seed, numbers.Integral) else generator.integers(2**63)
    pairs = {"reps": given.get("reps"), "rng": seed}
    return {name: None if value is None else int(value) for name, value in pairs.items()}


def student(method: Method) -> Wald:
    """Return the t method that makes prediction intervals on behalf of this one."""
    # With many independent rows, a new row's error outweighs the error of the mean, and only the
    # model can describe it. So "auto" uses its method for the scale here, and not the jackknife.
    by_rows = isinstance(method.for_mean, Jackknife) and not method.fit.traits.grouped
    method = method.for_rest if by_rows else method.for_mean
    if isinstance(method, Wald):
        return method
    fit = method.fit
    if not fit.traits.law.allows("satterthwaite"):
        return Wald(replace(fit, options=replace(fit.options, df=fit.traits.df)))
    return Reduced(fit)
