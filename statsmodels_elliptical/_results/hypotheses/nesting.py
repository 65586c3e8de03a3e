"""Comparing fits: likelihood ratio tests, and information criteria."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._engine.algebra import natural_units
from ..._engine.likelihood import Evaluation
from ..._errors import DifferentDataError, check_choice, listing, warn
from ..._families import Family, Normal, PowerExponential, StudentT
from ..._inference.choice import for_nested_models
from ..._inference.likelihood.calibration import Calibrated
from ..._inference.likelihood.embedding import embed
from ..._inference.likelihood.rstar_correction import between_models
from ..._inference.method import two_sided
from ..._recipes.prepared import Prepared
from ..._solver.local.boundary import active_normals
from ..._typing import Array, Seed
from ..core import ResultsBase
from ..criteria import criteria
from ..family_names import family_name
from ..inferences import Inferences
from ..predictions.censored_rows import require_same_censoring
from .bootstrapping import require_fit
from .comparable import warn_unless_comparable

#: Failed replications up to this share are counted but raise no warning, since they cannot move a
#: p-value by more than their share.
_FEW_FAILURES = 0.005
#: A larger model may lie below a smaller one by this multiple of the errors of their
#: log-likelihoods, before the test is refused. Of 20 valid tests under propagation, a multiple
#: of 0 refuses one and 0.01 refuses none, so the margin is wide.
_ERROR_MULTIPLE = 5


class _Triple(NamedTuple):
    statistic: float
    pvalue: float
    df: int


class RatioTest(_Triple):
    """A likelihood ratio test, which unpacks as statsmodels' does."""

    on_boundary = False
    note = ""
    method = "profile"
    failed = 0


def _unwrapped(fit: Any) -> ResultsBase:
    results = getattr(fit, "_results", fit)
    if isinstance(results, ResultsBase):
        return results
    advice = "If it is a model, call fit() first."
    if hasattr(results, "model") and hasattr(results, "params"):
        formula = getattr(results.model, "formula", None)
        written = repr(formula) if isinstance(formula, str) else "formula"
        advice = (
            "Other packages count the parameters differently. For OLS, the same model here is "
            f"sme.fit({written}, data); for WLS add weights=, and for MixedLM add groups=."
        )
    raise ValueError(
        f"Only results of this package can be compared, not {type(fit).__name__}. {advice}"
    )


def named_results(fits: Mapping[Any, Any] | Sequence[Any], caller: str) -> dict[Any, ResultsBase]:
    """Return the results in a dict by their names, or those in a list by their positions."""
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise ValueError(
            f"{caller} takes a list or a dict of results, as {{'normal': r1, 't(4)': r2}}."
        )
    pairs = fits.items() if isinstance(fits, Mapping) else enumerate(fits)
    return {name: _unwrapped(fit) for name, fit in pairs}


def _require_same_data(fits: Mapping[Any, ResultsBase]) -> None:
    (first, base), *others = ((name, fit._prepared.facts) for name, fit in fits.items())
    if all(facts.nobs == base.nobs for _, facts in others):
        require_same_censoring({name: fit._prepared for name, fit in fits.items()})
    for name, facts in others:
        # The same responses in another order give sums that differ by rounding error.
        tolerance = 1e-10 * base.checksum[2] + 1e-14 * abs(base.checksum[1])
        if facts.nobs != base.nobs:
            cause = f"they use {base.nobs} and {facts.nobs} rows. Drop incomplete rows first"
        elif not np.allclose(facts.checksum, base.checksum, 0, tolerance):
            cause = "their responses differ. For a logged response, use LogSymmetricModel"
        else:
            continue
        raise DifferentDataError(f"{first!r} and {name!r} are fits to different data: {cause}.")


def _warn_of_known_scales(fits: Sequence[ResultsBase]) -> None:
    """Warn if the same known variances mean different things in fits of different families."""
    if all(_same_family(fit.model.family, fits[0].model.family) for fit in fits):
        return
    for fit in fits:
        known_as = fit._prepared.known.known_as
        if known_as is not None and known_as.meaning == "scale" and not _is_normal(fit.family):
            warn(known_as.comparison_note())
            return


def compare(fits: Mapping[Any, Any] | Sequence[Any], criterion: str = "aic") -> pd.DataFrame:
    """Rank fits to the same data by information criteria.

    Parameters
    ----------
    fits : dict or list
        Results by name. The ML fit behind each is what is compared.
    criterion : {"aic", "bic", "aicc"}, default "aic"
        What to sort by and to form the weights from.

    Returns
    -------
    DataFrame
        One row for each fit, best first, with ``llf``, ``k``, ``aic``, ``bic``,
        ``aicc``, their differences from the best as ``delta_aic`` and so on, and the
        Akaike ``weight``.

    Raises
    ------
    ValueError
        If the fits are to different data.

    Examples
    --------
    >>> build, data = sme.EllipticalModel.from_formula, sme.datasets.load("stackloss")
    >>> fits = {name: build("loss ~ air_flow", data, family=name).fit()
    ...         for name in ["normal", "t(4)"]}
    >>> sme.compare(fits)[["k", "aic", "weight"]].round(2)
            k     aic  weight
    t(4)    3  116.66    0.95
    normal  3  122.74    0.05
    """
    check_choice("criterion", criterion, ("aic", "bic", "aicc"))
    results = named_results(fits, "compare")
    _require_same_data(results)
    if doubtful := [name for name, r in results.items() if r._ml.perfect or not r._ml.converged]:
        warn(
            f"The fit of {listing(doubtful)} did not converge to a maximum, so its "
            "criteria mislead."
        )
    _warn_of_known_scales(list(results.values()))
    warn_unless_comparable({name: fit._prepared for name, fit in results.items()})
    rows = []
    for fit in results.values():
        llf, k = float(fit._ml.solution.loglike[0]), fit.df_modelwc
        rows.append({"llf": llf, "k": k, **criteria(llf, k, fit._prepared)})
    table = pd.DataFrame(rows, index=list(results)).sort_values(criterion, kind="stable")
    for name in ("aic", "bic", "aicc"):
        table[f"delta_{name}"] = table[name] - table[name].min()
    weights = np.exp(-table[f"delta_{criterion}"] / 2)
    return table.assign(weight=weights / weights.sum())


def _shape_within(large: Family, small: Family) -> float | None:
    """Return the η at which a family whose shape is estimated equals `small`."""
    for kind, normal in ((StudentT, 0.0), (PowerExponential, 1.0)):
        if isinstance(large, kind):
            if _is_normal(small):
                return normal
            return float(small.eta) if isinstance(small, kind) else None  # type: ignore[attr-defined]
    return None


def _is_normal(family: Family) -> bool:
    return family in (Normal(), StudentT(np.inf), PowerExponential(1))


def _same_family(first: Family, second: Family) -> bool:
    if isinstance(first, StudentT) and isinstance(second, StudentT):
        return first.df == second.df
    return first == second or (_is_normal(first) and _is_normal(second))


def _require_same_rows(big: Prepared, little: Prepared) -> None:
    if big.observed.shape != little.observed.shape or not np.allclose(
        big.observed, little.observed, 1e-12, 0, True
    ):
        raise _not_nested("their responses are in another order, or on another scale")


def _not_nested(reason: str) -> ValueError:
    return ValueError(
        f"The models are not nested: {reason}. Compare them with sme.compare([one, other])."
    )


def _holds_family(large: ResultsBase, small: ResultsBase) -> bool:
    """Tell whether the family of one model is that of the other, or has it as a special case."""
    big, little = large._prepared, small._prepared
    family, other = big.law.family, little.law.family
    if not big.space.shaped:
        return _same_family(family, other)
    return family == other if little.space.shaped else _shape_within(family, other) is not None


def _different_families(large: ResultsBase, small: ResultsBase) -> ValueError:
    """Say how to test one family against another."""
    families = [fit._prepared.law.family for fit in (large, small)]
    error = _not_nested(f"their families differ, being {' and '.join(map(family_name, families))}")
    for kind, written in (
        (StudentT, "'t(estimate)'"),
        (PowerExponential, "sme.PowerExponential('estimate')"),
    ):
        if all(_is_normal(family) or isinstance(family, kind) for family in families):
            return ValueError(
                f"{error} For a test, fit the model with family={written}, and call that fit's "
                "compare_lr_test(restricted, method='calibrated')."
            )
    return error


def _require_same_law(large: ResultsBase, small: ResultsBase) -> None:
    """Refuse unless the larger model's family, and its kind of tails, hold the smaller one's."""
    big, little = large._prepared, small._prepared
    if not _holds_family(large, small):
        raise _different_families(large, small)
    by_rows = [p.law.weighed(p.facts.nobs, p.facts.units) == p.facts.nobs for p in (big, little)]
    normal_errors = {p.known.known_meaning() == "normal" for p in (big, little)}
    if len(normal_errors) > 1 and not _is_normal(small.family):
        raise _not_nested("only one has known_as='normal'")
    if _is_normal(small.family) or all(by_rows):
        return
    if not big.law.shares_tails_with(little.law):
        raise _not_nested("one has tails='rows', and the other's tails are those of whole groups")
    pairs = np.unique(np.array([big.unit_of_rows, little.unit_of_rows]), axis=1).shape[1]
    if not pairs == big.facts.units == little.facts.units:
        raise _not_nested(
            "outside the normal family, the rows of a group are dependent even without "
            "random effects. Give the smaller model the same groups=, with re_formula='0'"
        )


def _null_point(large: ResultsBase, small: ResultsBase) -> Array:
    """Return where the larger model equals the smaller fit, or raise if it nowhere does."""
    big, little = large._prepared, small._prepared
    _require_same_rows(big, little)
    _require_same_law(large, small)
    by_name = dict(zip(small._names, little.space.reported(small._ml.theta)[0], strict=True))
    own = big.space.reported(large._ml.theta)[0]
    matched = [by_name.get(name, x) for name, x in zip(large._names, own, strict=True)]
    near, given = big.space.working(np.array([matched])), big.problem.guesses.given
    starts = np.concatenate([large._ml.theta, near, np.where(np.isnan(given), near, given)])
    starts[:, big.space.is_shape] = _shape_within(big.law.family, small.family)
    spread = np.sqrt(np.nanvar(little.observed, axis=1)).repeat(little.facts.nobs)
    with np.errstate(all="ignore"):
        outcomes = little.equations.residual_scales(little.table, small._ml.theta).ravel()
    spread[: len(outcomes)] = np.sqrt(outcomes)
    found = embed(big.problem, starts, little.problem, small._ml.theta, spread)
    if found is None:
        raise _not_nested(
            "no parameters of the larger give the smaller one's mean and scale (if some "
            "do only in a limit, pass check_nesting=False)"
        )
    return found


def _error_of_difference(large: ResultsBase, small: ResultsBase, null: Array | None) -> float:
    """Return by how much approximate likelihoods may put the larger model below the smaller.

    Each may have its maximum a little away from the estimate. The two may also be approximated in
    different ways, which shows at the `null` point, where they describe the same model.
    """
    fits = large._ml.solution, small._ml.solution
    error = _ERROR_MULTIPLE * sum(float(np.nan_to_num(fit.noise[0])) for fit in fits)
    if null is None:
        return error
    with np.errstate(all="ignore"):
        own = Evaluation(large._prepared.problem, null, 0).loglike()
    return error + float(np.nan_to_num(np.abs(own - fits[1].loglike))[0])


def ratio_test(
    large: Inferences,
    restricted: Any,
    check_nesting: bool,
    method: str | None,
    reps: int | None,
    rng: Seed,
) -> RatioTest:
    """Test the smaller of two nested models against the larger."""
    small = _unwrapped(restricted)
    _require_same_data({"full": large, "restricted": small})
    warn_unless_comparable({"full": large._prepared, "restricted": small._prepared})
    for fit in (large, small):
        require_fit(fit._ml, "A likelihood ratio test")
    df = large.df_modelwc - small.df_modelwc
    if df <= 0 and not (_holds_family(large, small) or _holds_family(small, large)):
        raise _different_families(large, small)
    if df <= 0:
        raise ValueError(
            f"The models are not nested: the restricted one has {small.df_modelwc} "
            f"parameters and this one {large.df_modelwc}. Call it on the larger model."
        )
    on_boundary, null = False, None
    if check_nesting:
        null, space = _null_point(large, small), large._prepared.space
        units = natural_units(large._ml.solution.information)
        # The null point was found by a search, so it may stop just short of a bound.
        binding = active_normals(space, null, units, slack=1e-3).any(axis=2).sum()
        theirs = small._ml.solution
        own = active_normals(small._prepared.space, theirs.theta, natural_units(theirs.information))
        on_boundary = bool(binding > own.any(axis=2).sum())
    statistic = 2 * float(large._ml.solution.loglike[0] - small._ml.solution.loglike[0])
    if statistic < -1e-6 and statistic < -2 * _error_of_difference(large, small, null):
        raise ValueError(
            "The larger model has the lower likelihood, so it is not at its maximum or "
            "the models are not nested. Refit it from the smaller one's estimates."
        )
    statistic = max(statistic, 0.0)
    key = method or large.inference
    if key == "auto":
        key = for_nested_models(large._fit(), df, on_boundary)
    if key in ("rstar", "calibrated"):
        _require_same_rows(large._prepared, small._prepared)
    if key == "rstar":
        problems = large._prepared.problem, large._ml.solution, small._prepared.problem
        regular = df == 1 and not on_boundary and large._fit().best_root == "rstar"
        root = between_models(*problems, small._ml.solution, statistic) if regular else np.nan
        if np.isfinite(root):
            test = RatioTest(statistic, float(two_sided(np.array(root))), df)
            test.method = key
            return test
        if method == "rstar":
            raise ValueError(
                "r* tests one restriction, and needs both fits inside the parameter space, with "
                "smooth and exact likelihoods. Use "
                "method='calibrated'."
            )
    if key in ("rstar", "calibrated"):
        calibration = large._method_for("calibrated", reps, rng)
        test = _calibrated(Calibrated(calibration.fit), small, statistic, df)
    else:
        test = _chi_squared(statistic, df, on_boundary)
    test.on_boundary = on_boundary
    return test


def _calibrated(method: Calibrated, small: ResultsBase, statistic: float, df: int) -> RatioTest:
    found = method.between_models(small._prepared.problem, small._ml.solution, statistic, df)
    test = RatioTest(statistic, found.pvalue, df)
    test.method, test.failed = method.key, method.failed
    test.note = " ".join(
        [f"The p-value comes from {method.reps:,} simulated data sets.", *method.remarks()]
    )
    if method.failed > _FEW_FAILURES * method.reps:
        method.warn_of_remarks()
    return test


def _chi_squared(statistic: float, df: int, on_boundary: bool) -> RatioTest:
    test = RatioTest(statistic, float(special.chdtrc(df, statistic)), df)
    if on_boundary:
        lesser = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
        test.note = (
            "The null hypothesis is on the boundary of the parameter space, so the "
            "p-value is too large. If it removes one variance or one shape, the equal "
            f"mixture of chi-squared laws applies and gives {(test.pvalue + lesser) / 2:.3g}. "
            "method='calibrated' allows for the boundary and for a small sample."
        )
        warn(test.note)
    return test
