"""Trials for the reports, the notes of a summary and the plots."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._results.plots import diagnostic_panels, survival
from statsmodels_elliptical._results.reports import inverse_prediction, multiplicity
from statsmodels_elliptical._solver.solution import Settings

from ..trial import SECONDS, Trial, changes, errors, means, of


@functools.cache
def _equicorrelated_tail(count: int, own: float, df: float) -> float:
    """Return Dunnett's two-sided p-value for a correlation of ½, as a double integral."""
    z, weights = special.roots_hermitenorm(120)

    def given_scale(log_scale: float) -> float:
        scale = np.exp(log_scale)
        limit = stats.t.isf(own / 2, df) * scale * np.sqrt(2)
        outside = np.minimum(special.ndtr(z - limit) + special.ndtr(-z - limit), 1 - 1e-16)
        some = weights @ -np.expm1(count * np.log1p(-outside)) / weights.sum()
        return some * stats.chi2.pdf(df * scale**2, df) * 2 * df * scale**2

    return integrate.quad(given_scale, -12, 3, epsabs=0, points=[-4, -1, 0, 1])[0]


def _dunnett(count: int) -> list[float]:
    """Return the relative errors of adjusted p-values, from about 0.3 down to 1e-5."""
    family = multiplicity.Dunnett((np.eye(count) + 1) / 2, 2)
    cases = [(level / count, df) for level in (0.5, 0.07, 1e-5) for df in (3, 10, 100)]
    return [family._tail(*case) / _equicorrelated_tail(count, *case) - 1 for case in cases]


@functools.cache
def _quantile_of_mean(df: float, count: int) -> float:
    """Return the upper 2.5% point of a mean of t errors, from the characteristic function."""

    def integrand(u: float, limit: float) -> float:
        z = np.sqrt(df) * u / count
        of_one = 2 * (z / 2) ** (df / 2) * special.kv(df / 2, z) / special.gamma(df / 2)
        return 2 / np.pi * of_one**count * np.sin(u * limit) / u

    def excess(limit: float) -> float:
        return integrate.quad(integrand, 0, 30 * count**0.5, (limit,), limit=500)[0] - 0.95

    return optimize.brentq(excess, 0.1, 8)


def _quantiles_of_means(df: float, counts: tuple[int, ...]) -> list[float]:
    """Return the relative errors of the simulated quantiles."""
    found = (inverse_prediction._quantile_of_mean(sme.StudentT(df), k, 0.05) for k in counts)
    return [each / _quantile_of_mean(df, k) - 1 for each, k in zip(found, counts, strict=True)]


def _read_backwards() -> np.ndarray:
    """Return the logarithms of doses and their limits, from six runs of an assay."""
    curve, found = "density ~ LL4(conc, slope, lower, upper, ed50)", []
    for run in range(1, 7):
        plate = sme.datasets.load("dnase").query(f"Run == {run}")
        fit = sme.EllipticalModel.from_formula(curve, plate).fit()
        found += [fit.inverse_predict(np.linspace(0.1, 2, 14)), fit.effective_dose([0.1, 0.9])]
    with np.errstate(divide="ignore"):
        return np.log(pd.concat(found)[["estimate", "lower", "upper"]].to_numpy(float))


def _knots_warned_of(waves: float) -> list[bool]:
    """Tell whether each of 20 sine curves of 200 rows, fitted with 10 knots, gets the warning."""
    rng, x, warned = np.random.default_rng(0), np.linspace(0, 1, 200), []
    for _ in range(20):
        data = {"x": x, "y": np.sin(2 * np.pi * waves * x) + rng.normal(0, 0.3, len(x))}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sme.EllipticalModel.from_formula("y ~ s(x)", data).fit()
        warned.append(any("close to their limit" in str(each.message) for each in caught))
    return warned


def _errors_noted(proportional: bool) -> list[bool]:
    """Tell whether each of 50 lines with errors in both variables gets the note on its errors."""
    rng, noted = np.random.default_rng(0), []
    for _ in range(50):
        level = np.exp(rng.uniform(0, 5, 20))
        sd = 0.05 * (level if proportional else np.full(20, level.mean()))
        x, y = level + sd * rng.normal(size=(2, 20))
        model = sme.ErrorsInVariablesModel.from_formula(
            "y ~ x", {"x": x, "y": y}, error_sd={"x": sd, "y": sd}, fixed={"sigma2": 0}
        )
        noted.append("as large" in " ".join(str(model.fit().summary()).split()))
    return noted


def _mean_survival() -> np.ndarray:
    """Return the errors in the mean curve of 5,000 rows that differ in location and scale."""
    rng, times = np.random.default_rng(0), np.linspace(-8, 8, 41)
    data = pd.DataFrame({"x": rng.normal(size=5000), "z": rng.normal(size=5000)})
    data["y"] = rng.normal(2 * data.x, np.exp(data.z / 2))
    fit = sme.EllipticalModel.from_formula("y ~ x", data, scale="~ z").fit()._results
    some, theta = survival._representatives(fit, data), fit._estimate.theta[0]
    return np.subtract(*(survival._mean_curve(fit, theta, rows, times) for rows in (some, data)))


def _envelope() -> np.ndarray:
    """Return the limits of a QQ plot's envelope for the stack loss data under t(4)."""
    data = sme.datasets.load("stackloss")
    fit = sme.EllipticalModel.from_formula("loss ~ air_flow", data, family="t(4)").fit()._results
    return diagnostic_panels._envelope(fit, diagnostic_panels._unit_scores, np.arange(21), 199, 0)


TRIALS = [
    *(
        Trial(
            f"Dunnett's p-values for {count} comparisons",
            functools.partial(_dunnett, count),
            of(
                "_results.reports.multiplicity",
                _SCALE_NODES=(30, 300),
                _MANY_COMPARISONS=[0 if count == 5 else count],
                _DEVIATES=[np.linspace(-8, 16, 601)],
            ),
            errors,
            SECONDS,
        )
        for count in (5, 60)
    ),
    Trial(
        "Quantiles of the mean of 2 to 16 errors from t(4)",
        lambda: _quantiles_of_means(4, (2, 3, 4, 8, 16)),
        of("_results.reports.inverse_prediction", _SIMULATED_MEANS=[100_000]),
        errors,
    ),
    *(
        Trial(
            f"Quantiles of the mean of 20 and 100 errors from t({df})",
            functools.partial(_quantiles_of_means, df, (20, 100)),
            of("_results.reports.inverse_prediction", _MOST_AVERAGED=(4, 32)),
            errors,
        )
        for df in (4, 2.5)
    ),
    Trial(
        "Six standard curves read backwards",
        _read_backwards,
        of("_results.reports.standard_curve", _POINTS_WITHIN_DATA=(12, 1200)),
        changes,
    ),
    *(
        Trial(
            f"Warnings of too few knots for {waves} sine waves",
            functools.partial(_knots_warned_of, waves),
            of("_results.smooths.smooth_results", _CLOSE_TO_LIMIT=(0.8, 0.98)),
            means,
        )
        for waves in (1, 3)
    ),
    *(
        Trial(
            f"Notes on lines whose errors are {'proportional' if proportional else 'constant'}",
            functools.partial(_errors_noted, proportional),
            of("_results.summary.notes", _UNDERSTATED=(1.2, 4.0)),
            means,
        )
        for proportional in (False, True)
    ),
    Trial(
        "A mean survival curve",
        _mean_survival,
        of("_results.plots.survival", _AVERAGED=(100, 1000)),
        errors,
    ),
    Trial(
        "The envelope of a QQ plot",
        _envelope,
        of("_results.plots.diagnostic_panels", _ENVELOPE_REFIT=[Settings()]),
        changes,
    ),
]
