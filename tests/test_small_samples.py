"""r*, calibration and the automatic choice, against closed forms and simulation."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.likelihood.bracketing import _Search

from . import lopsided
from .support import assay, close, formula, line, load

T4 = sme.StudentT(4)
STACK = "loss ~ air_flow + water_temp"
SLOPE = "Reaction ~ Days + (Days | Subject)"


def stack(inference, text=STACK, **keywords):
    return formula(text, load("stackloss")).fit(inference=inference, inference_kwds=keywords)


def studies(y=(0.1, 0.9, -0.4, 0.7, 0.3, 1.4), **keywords):
    data = {"y": y, "v": np.geomspace(0.03, 0.3, len(y))}
    return formula("y ~ 1", data, known_var="v", **keywords)


# r*


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (
            lambda: assay(T4),
            {
                "a1": [0.536024, 1.20836],
                "a2": [6.56789, 7.55752],
                "a3": [0.0561759, 0.13226],
                "a4": [1.07936, 1.55232],
                "sigma2": [0.00907647, 0.132459],
            },
        ),
        (
            lambda: formula(SLOPE, load("sleepstudy"), family=T4),
            {"Intercept": [233.521, 265.512], "Days": [6.22015, 12.6302]},
        ),
        (
            lambda: formula(STACK, load("stackloss")),
            {"air_flow": [0.406146, 0.936163], "sigma2": [5.96037, 22.7189]},
        ),
    ],
)
def test_r_star_gives_the_limits_of_an_independent_implementation(model, expected):
    fit = model().fit(inference="rstar")
    close(fit.conf_int().loc[list(expected)], list(expected.values()), 6e-6)
    close(fit.bias_reduced().conf_int(), fit.conf_int(), 0)


def test_r_star_for_a_variance_is_its_closed_form_even_across_the_estimate():
    """With 8 rows and 4 coefficients, the 50% interval for σ² lies wholly above its ML estimate."""
    fit = formula("y ~ x + z + w", line(8)).fit(inference="rstar")
    n, estimate = 8, fit.params["sigma2"]

    def r_star(value):
        ratio = estimate / value
        r = np.sign(ratio - 1) * np.sqrt(n * (ratio - 1 - np.log(ratio)))
        return r + np.log(np.sqrt(n / 2) * (ratio - 1) * ratio**2 / r) / r

    z = stats.norm.ppf(0.75)
    limits = [
        optimize.brentq(lambda v, s=s: r_star(v) - s * z, 1.01 * estimate, 1e4) for s in (1, -1)
    ]
    close(fit.conf_int(0.5).loc["sigma2"], limits, 1e-5)
    at_estimate = fit.t_test(f"sigma2 = {estimate:.15f}").statistic[0]
    close(at_estimate, r_star(estimate * 1.001), 0, 5e-3)


def test_r_star_does_not_depend_on_how_the_model_is_written():
    """The ED50 is a curved function in one form of the curve, and a parameter in the other."""
    start = {"a1": 1, "a2": 7, "e": 6, "a4": 1}
    text = "count/1000 ~ a1 + a2/(1 + (dose/e)**a4)"
    direct = formula(text, load("radioimmunoassay"), start=start, family=T4).fit(inference="rstar")
    fit = assay(T4).fit(inference="rstar")
    table = fit.derive({"ed50": "a3**(-1/a4)", "log": "-log(a3)/a4"})
    close(table.loc["ed50", ["lower", "upper"]], direct.conf_int().loc["e"], 1e-5)
    close(np.exp(table.loc["log", ["lower", "upper"]]), direct.conf_int().loc["e"], 1e-5)
    new = {"dose": [3.0, 40.0]}
    close(fit.get_prediction(new).conf_int(), direct.get_prediction(new).conf_int(), 1e-5)


def test_a_predicted_mean_has_the_limits_of_an_intercept_moved_there():
    fit = stack("rstar")
    moved = stack("rstar", "loss ~ I(air_flow - 70) + I(water_temp - 20)")
    limits = fit.get_prediction({"air_flow": [70], "water_temp": [20]}).conf_int()
    close(limits[0], moved.conf_int().loc["Intercept"], 1e-6)


def test_r_star_with_an_estimated_df_is_a_small_correction_in_a_large_sample():
    rng = np.random.default_rng(1)
    model = formula("y ~ 1", {"y": rng.standard_t(3, 400)}, family=sme.StudentT("estimate"))
    fit = model.fit()
    gap = (fit.conf_int(method="rstar") - fit.conf_int(method="profile")).abs().max(axis=1)
    assert ((gap > 0) & (gap < 0.2 * fit.bse)).all()


def test_r_star_says_where_r_stood_in():
    fit = studies([0.1, 0.15, 0.05, 0.2, 0.0, 0.1]).fit(inference="rstar")
    assert fit.at_boundary
    close(fit.conf_int(), fit.conf_int(method="profile"), 1e-6)
    assert "uncorrected root" in " ".join(fit.summary().as_text().split())
    with pytest.warns(sme.EllipticalWarning, match="uncorrected root"):
        fit.model.fit().conf_int(method="rstar")


def test_r_star_between_models_is_r_star_within_the_larger():
    large, small = stack("rstar"), stack("wald", "loss ~ air_flow")
    test = large.compare_lr_test(small)
    assert test.method == "rstar"
    close(test.pvalue, large.pvalues["water_temp"], 1e-5)
    with pytest.raises(ValueError, match="method='calibrated'"):
        large.compare_lr_test(stack("wald", "loss ~ 1"), method="rstar")


# Functions of the parameters


@pytest.mark.parametrize("inference", ["profile", "rstar", "calibrated", "satterthwaite", "auto"])
def test_a_monotone_function_gets_that_function_of_the_limits(inference):
    fit = stack(inference, reps=199)
    limits, table = (
        fit.conf_int(),
        fit.derive(["exp(air_flow)", "1/sqrt(sigma2)", "exp(air_flow - water_temp)"]),
    )
    close(table.iloc[0, 2:4], np.exp(limits.loc["air_flow"]))
    close(table.iloc[1, 2:4], limits.loc["sigma2"][::-1] ** -0.5)
    close(table.iloc[2, 2:4], np.exp(fit.t_test("air_flow - water_temp").conf_int()[0]), 1e-6)


def test_the_profile_of_a_ratio_is_fiellers_interval_and_is_open_where_his_is():
    text = "loss ~ air_flow + water_temp + acid_conc"
    fit, ols = stack("profile", text), smf.ols(text, load("stackloss")).fit()
    cut = 17 * np.expm1(stats.chi2.ppf(0.95, 1) / 21)  # the likelihood ratio as a squared t

    def fieller(top, bottom):
        (a, b), V = (
            ols.params[[top, bottom]],
            ols.cov_params().loc[[top, bottom], [top, bottom]].values,
        )
        return np.sort(
            np.roots([b * b - cut * V[1, 1], 2 * (cut * V[0, 1] - a * b), a * a - cut * V[0, 0]])
        )

    table = fit.derive(["water_temp/air_flow", "air_flow/acid_conc", "acid_conc**2"])
    close(table.iloc[0, 2:4], fieller("water_temp", "air_flow"), 1e-5)
    close(table.iloc[1, 2:4], [-np.inf, fieller("air_flow", "acid_conc")[0]], 1e-5)
    close(table.iloc[2, 2:4], [0, fit.conf_int().loc["acid_conc", 0] ** 2], 1e-5)


# Profiles that do not end in the usual way


def half_curve(y):
    data = {"dose": np.repeat([0, 0.1, 0.3, 1], 3), "y": y}
    return formula("y ~ LL4(dose, slope, lower, upper, ed50)", data).fit(inference="profile")


def test_the_ed50_of_half_a_curve_has_no_upper_limit():
    """As it grows the curve becomes a power law, which the data do not reject."""
    y = np.array([106.1, 92.3, 101.3, 96.3, 96.7, 97.4, 87.0, 92.4, 90.5, 86.2, 76.9, 75.2])
    fit, dose = half_curve(y), np.repeat([0, 0.1, 0.3, 1], 3)

    def ratio(shapes):
        left = 1 - max(np.corrcoef(shape, y)[0, 1] ** 2 for shape in shapes)
        return 12 * np.log(left * y.var() / fit.params["sigma2"])

    powers = dose ** np.geomspace(0.2, 20, 400)[:, None]
    assert ratio(powers) < 0.5
    lower, upper = fit.effective_dose(0.5).iloc[0][["lower", "upper"]]
    assert upper == np.inf
    close(ratio(powers / (powers + lower ** np.geomspace(0.2, 20, 400)[:, None])), 3.8415, 1e-3)


def test_a_steep_profile_is_not_taken_for_a_jump():
    """The standard error is 1,900, and the root climbs from 0.9 to 2.7 within one unit."""
    y = [102.012, 98.462, 105.516, 94.678, 95.283, 96.047, 88.486, 88.463, 86.947, 71.511, 70.141]
    y, dose = np.array([*y, 70.435]), np.repeat([0, 0.1, 0.3, 1], 3)
    fit = half_curve(y)
    shapes = 1 / (1 + (dose / fit.derive("ed50")["lower"]) ** np.geomspace(0.5, 2, 400)[:, None])
    left = 1 - max(np.corrcoef(shape, y)[0, 1] ** 2 for shape in shapes)
    close(12 * np.log(left * y.var() / fit.params["sigma2"]), 3.8415, 1e-3)


def searched(root):
    """The limit that the search finds, given a root as a function of the distance."""
    search = _Search(np.inf, 1e-5)
    search.aim(1.96)
    while search.found is None:
        search.update(found := root(search.trial), converged=np.isfinite(found))
    return search.found


def test_two_close_trials_with_one_root_do_not_make_the_search_leap_over_its_limit():
    """Fits on a ridge have such errors, and a slope that passes 0 is not rejected again."""
    profile = [0, 0.97, 1, 1.1, 2, 2.5], [0, 1.95, 1.95, 2.95, 2.95, 0]
    close(searched(lambda distance: np.interp(distance, *profile)), 1.001, 1e-5)


def test_a_fit_that_leapt_to_a_lower_maximum_is_repeated_from_nearer():
    fitted = [0.0]

    def root(distance):
        leapt = distance > max(fitted) + 1
        fitted.append(0.0 if leapt else distance)
        return distance / 2 + 5 * leapt

    close(searched(root), 3.92, 1e-5)


@pytest.mark.slow
def test_a_level_profile_that_ends_suddenly_is_not_called_flat():
    """A step anywhere between the doses 0.3 and 1 fits well, and one below 0.3 does not.

    Rounding decides whether the fits beside that end converge. So the limit may be left empty
    with a warning, but it must never be another number.
    """
    dose = np.repeat([0, 0.1, 0.3, 1], 3)
    rng = np.random.default_rng(10)
    y = 100 - 40 * dose**1.2 / (0.6**1.2 + dose**1.2) + rng.normal(size=12) * rng.choice([1, 2, 4])
    found = []
    for nudges in rng.normal(0, 1e-9, (16, 12)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            lower = half_curve(y + nudges).effective_dose(0.5).lower.item()
        assert np.isnan(lower) == any("left empty" in str(each.message) for each in caught)
        found += [] if np.isnan(lower) else [lower]
    assert found
    # After many failures, a narrow bracket gives its outer end.
    close(found, 0.3, 0, half_curve(y).bse["ed50"] / 20)


# Calibration


def test_calibration_approaches_the_exact_t_chi_squared_and_f():
    fit, ols = stack("calibrated", reps=9999), smf.ols(STACK, load("stackloss")).fit()
    assert (np.abs(fit.conf_int()[:3] - ols.conf_int()).max(axis=1) < 0.12 * ols.bse).all()
    close(fit.conf_int().loc["sigma2"], ols.ssr / stats.chi2.ppf([0.975, 0.025], 18), 0.04)
    for hypothesis in ("air_flow = 0.9", "air_flow = 0.9, water_temp = 1"):
        close(fit.wald_test(hypothesis).pvalue, ols.f_test(hypothesis).pvalue, 0, 0.012)


def test_a_calibrated_ratio_test_of_a_variance_matches_the_exact_f():
    """In a balanced layout the ratio is a monotone function of the analysis of variance's F."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"g": np.arange(24) // 4, "y": rng.normal(size=24)})
    data["y"] += 0.9 * rng.normal(size=6)[data.g]
    large, small = formula("y ~ 1 + (1 | g)", data).fit(), formula("y ~ 1", data).fit()
    exact = smf.ols("y ~ C(g)", data).fit().f_pvalue
    test = large.compare_lr_test(small, method="calibrated", reps=3999)
    assert 0.01 < exact < 0.2
    assert (test.on_boundary, test.failed, test.method) == (True, 0, "calibrated")
    close(test.pvalue, exact, 0, 3 * np.sqrt(exact / 3999))


def test_a_calibrated_interval_inverts_its_test_and_reaches_the_edge():
    fit = studies().fit(inference="calibrated")
    limits = fit.conf_int()
    for name in limits.index:
        close([fit.t_test(f"{name} = {x:.12f}").pvalue for x in limits.loc[name]], 0.05, 0, 0.015)
    alike = studies([0.1, 0.15, 0.05, 0.2, 0.0, 0.1]).fit(inference="calibrated")
    lower, upper = alike.conf_int().loc["sigma2"]
    assert lower == 0 < upper < np.inf


def test_a_calibrated_upper_limit_inverts_its_test_where_most_replications_have_no_variance():
    """Two very precise studies agree. At a twentieth of this limit the p-value is still 0.25."""
    fit = formula("y ~ 1", lopsided.studies(2), known_var="v").fit(inference="calibrated")
    upper = fit.conf_int().loc["sigma2", 1]
    close(fit.t_test(f"sigma2 = {upper:.12f}").pvalue, 0.05, 0, 0.025)


@pytest.mark.slow
def test_the_seed_is_fixed_by_default_and_can_be_set():
    first, again = (studies().fit(inference="auto", inference_kwds={"reps": 99}) for _ in range(2))
    assert first.summary().as_text() == again.summary().as_text()
    others = [first.conf_int(rng=seed) for seed in (1, 1, 2)]
    assert others[0].equals(others[1])
    assert not others[0].equals(others[2])
    with pytest.raises(ValueError, match="at least 199 replications"):
        first.conf_int(0.01)


def test_screening_fits_few_data_sets_and_finds_the_exact_laws():
    """Over seeds, the normal deviates at the exact limits of t and chi-squared average 1.96."""
    data = line(9)
    ols = smf.ols("y ~ x + z", data).fit()
    limits = [*ols.conf_int().loc["x"], *ols.ssr / stats.chi2.ppf([0.975, 0.025], 6)]
    names = ["x", "x", "sigma2", "sigma2"]
    hypotheses = ", ".join(f"{n} = {x:.12f}" for n, x in zip(names, limits, strict=True))
    model, scores = formula("y ~ x + z", data), []
    for seed in range(8):
        fit = model.fit(inference="calibrated", inference_kwds={"rng": seed})
        scores.append(np.ravel(fit.t_test(hypotheses).statistic))
        assert fit._method._fitted < 4 * 150
    close(np.mean(scores, axis=0), [1.96, -1.96, 1.96, -1.96], 0, 0.09)
    assert np.std(scores, axis=0).max() < 0.14


@pytest.mark.parametrize("reps", [None, 999])
def test_calibration_goes_on_beyond_the_simulated_range(reps):
    fit, ols = stack("calibrated", reps=reps), smf.ols(STACK, load("stackloss")).fit()
    exact = stats.norm.isf(ols.pvalues / 2)  # 5.6, 4.4 and 3.0
    close(stats.norm.isf(fit.pvalues[:3] / 2), exact, 0.15)
    joint = fit.wald_test("air_flow, water_temp").pvalue
    close(stats.norm.isf(joint), stats.norm.isf(ols.f_pvalue), 0.15)


def test_a_tiny_alpha_needs_no_more_replications():
    fit, ols = stack("calibrated"), smf.ols(STACK, load("stackloss")).fit()
    found = fit.conf_int(1e-9).loc["air_flow"].to_numpy()
    tails = stats.t.sf(np.abs(found - ols.params["air_flow"]) / ols.bse["air_flow"], 18)
    close(stats.norm.isf(tails), stats.norm.isf(5e-10), 0.15)


def test_data_sets_that_are_drawn_again_give_the_same_limits(monkeypatch):
    kept = studies().fit(inference="calibrated").conf_int()
    monkeypatch.setattr("statsmodels_elliptical._inference.likelihood.replications.KEPT", 0)
    close(studies().fit(inference="calibrated").conf_int(), kept, 1e-12)


def test_auto_calibrates_knapp_and_hartungs_t_at_the_held_reml_fit():
    """A grid over τ² gives each fit. Without calibration the p-value would be 0.0008."""
    trials = load("magnesium")
    deaths = trials[["deaths", "control_deaths"]].to_numpy() + 0.5
    alive = trials[["patients", "controls"]].to_numpy() + 1 - deaths
    y, v = np.log(deaths / alive) @ [1, -1], (1 / deaths + 1 / alive).sum(axis=1)
    grid = np.r_[0, np.geomspace(1e-4, 10, 120)]
    W = 1 / (v + grid[:, None])
    totals, logs = W.sum(axis=1), np.log(W).sum(axis=1)

    def t(samples):
        means = samples @ W.T / totals
        squares = samples**2 @ W.T - means**2 * totals
        best = (logs - np.log(totals) - squares).argmax(axis=1)[:, None]
        return np.take_along_axis(np.abs(means) * np.sqrt(15 * totals / squares), best, 1)

    spread = np.sqrt(v + grid[(logs - W @ y**2).argmax()])
    expected = (t(np.random.default_rng(0).normal(size=(20000, 16)) * spread) > t(y[None])).mean()
    fit = formula("y ~ 1", {"y": y, "v": v}, known_var="v").fit(inference="auto")
    close(stats.norm.isf(fit.pvalues["Intercept"] / 2), stats.norm.isf(expected / 2), 0, 0.3)


@pytest.mark.slow
def test_auto_holds_its_level_in_a_meta_regression_of_six_unequal_studies():
    """The calibrated likelihood ratio covers 91% here."""
    data = {"y": np.arange(6.0), "x": [-1, 0.6, -0.2, 1, -0.6, 0.2], "v": np.geomspace(0.01, 1, 6)}
    model, keywords = formula("y ~ x", data, known_var="v"), {"inference_kwds": {"reps": 39}}
    study = sme.monte_carlo(model, [0, 0, 0.3], 2000, "ml", 0, inference="auto", **keywords)
    assert study.summary().coverage[:2].min() > 0.93


def test_failed_replications_are_counted_in_the_summary():
    data = {"x": np.arange(1.0, 9), "y": [1.2, 1.7, 3.1, 3.3, 3.6, 4.9, 4.6, 5.3]}
    model = formula("y ~ V*x/(K + x)", data, start={"V": 10, "K": 8}, bounds={"K": (0, None)})
    fit = model.fit(inference="calibrated", inference_kwds={"reps": 99, "rng": 0})
    assert "could not be fitted and were left out" in " ".join(
        fit.summary(alpha=0.2).as_text().split()
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_variance_s_upper_limit_beside_effects_within_and_between_groups(seed):
    """Only the effect between groups absorbs their variance, which screening must allow for.

    The rows' variance is small, so the groups' means give an exact limit by chi-squared with 4 df.
    """
    rng, g = np.random.default_rng(0), np.arange(6).repeat(4)
    data = {"g": g, "arm": g % 2, "x": np.tile([-3, -1, 1, 3], 6), "w": np.tile([1, -1, -1, 1], 6)}
    data["y"] = rng.normal(size=6)[g] + 0.1 * rng.normal(size=24)
    means = data["y"].reshape(3, 2, 4).mean(axis=2)
    exact = np.sum((means - means.mean(axis=0)) ** 2) / stats.chi2.ppf(0.025, 4)
    model = formula("y ~ x + w + arm + (1 | g)", data)
    fit = model.fit(inference="calibrated", inference_kwds={"rng": seed})
    close(fit.derive(["g.Sigma[Intercept,Intercept]"]).upper, exact, 0.15)


# The automatic choice


def test_auto_is_exact_for_the_normal_linear_model_whatever_the_estimator():
    ols = smf.ols(STACK, load("stackloss")).fit()
    for fit in (stack("auto"), stack("auto").bias_corrected()):
        close(fit.conf_int()[:3], ols.conf_int(), 1e-6)
        close(fit.pvalues[:3], ols.pvalues, 1e-5)
        close(fit.conf_int().loc["sigma2"], ols.ssr / stats.chi2.ppf([0.975, 0.025], 18), 1e-6)
        close(fit.f_test("air_flow, water_temp").pvalue, ols.f_pvalue, 1e-5)
        close(
            fit.get_prediction().summary_frame().iloc[:, 2:],
            ols.get_prediction().summary_frame().iloc[:, 2:],
            1e-6,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "reps"),
    [
        (studies, [0.3, 0.1], 3000),
        (lambda: studies(family=T4), [0.3, 0.1], 2000),
        (lambda: formula("y ~ x + z + w", line(12), family=T4), [1, 1, 0, 0, 1], 1500),
        (lambda: assay(T4), [0.9, 7.09, 0.09, 1.31, 0.025], 2000),
    ],
)
def test_auto_holds_its_level_where_wald_does_not(model, truth, reps):
    keywords = {"estimators": "ml", "rng": 0, "progress": False}
    auto = sme.monte_carlo(
        model(), truth, reps, inference="auto", inference_kwds={"reps": 39}, **keywords
    )
    table, error = auto.summary(), np.sqrt(0.95 * 0.05 / reps)
    close(table.coverage, 0.95, 0, 0.01 + 2 * error)
    close(table[["coverage", "too_low", "too_high"]].sum(axis=1), 1)
    assert sme.monte_carlo(model(), truth, reps, **keywords).summary().coverage.min() < 0.87


def test_auto_gives_a_normal_quantile_nearly_its_noncentral_t_interval():
    y = line(15).y
    fit = formula("y ~ 1", {"y": y}).fit(inference="auto")
    exact = stats.nct.ppf([0.025, 0.975], 14, stats.norm.ppf(0.1) * np.sqrt(15)) / np.sqrt(15)
    found = fit.derive(f"Intercept + ({stats.norm.ppf(0.1)})*sqrt(sigma2)")[["lower", "upper"]]
    close((found - y.mean()) / y.std(), exact, 0, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "keywords", "truth"),
    [(12, {"scale": "~ a"}, [1, 1, 1, -1]), (70, {"correlation": sme.AR1()}, [1, 1, 1, 0.5])],
)
def test_auto_is_not_too_wide_for_few_heavy_tailed_units(rows, keywords, truth):
    """Satterthwaite's intervals for the mean cover over 98% of the time in both designs."""
    model = formula("y ~ a", line(rows).assign(a=np.arange(rows) % 3 > 0), family=T4, **keywords)
    study = sme.monte_carlo(model, truth, 600, "ml", rng=0, progress=False, inference="auto")
    close(study.summary().coverage[:2], 0.95, 0, 0.022)


def test_only_a_sample_too_small_for_wald_is_told_so():
    advice = 'inference="auto"'
    assert [advice in row for row in stack("wald").summary().as_text().splitlines()].count(
        True
    ) == 1
    assert advice not in formula("y ~ x", line(400)).fit().summary().as_text()
    assert advice not in stack("auto").summary().as_text()


# Refusals and saving


def test_bad_choices_are_refused_with_one_that_works():
    model = formula("y ~ x", line())
    with pytest.raises(ValueError, match="inference must be one of"):
        model.fit(inference="r*")
    with pytest.raises(TypeError, match="'reps' and 'rng'"):
        model.fit(inference="calibrated", inference_kwds={"nsim": 99})
    with pytest.raises(ValueError, match="too large"):
        model.fit(inference="calibrated", inference_kwds={"reps": 10**10})
    with pytest.raises(ValueError, match="inference='wald'"):
        model.fit(inference="rstar", cov_type="HC0")
    with pytest.raises(ValueError, match="inference='calibrated'"):
        formula("y ~ x", line(), family=sme.PowerExponential(0.7)).fit(inference="rstar")
    sandwich = model.fit(inference="auto", cov_type="cluster", cov_kwds={"groups": "g"})
    close(
        sandwich.conf_int(),
        model.fit(cov_type="cluster", cov_kwds={"groups": "g"}, use_t=True).conf_int(),
    )


def test_the_choice_is_saved_and_outlives_the_data():
    fit = stack("calibrated", reps=99, rng=np.random.default_rng(3)).bias_reduced()
    text, file = fit.summary().as_text(), io.BytesIO()
    fit.save(file)
    for twin in (sme.load(file), pickle.loads(pickle.dumps(fit))):
        assert (twin.inference, twin.summary().as_text()) == ("calibrated", text)
    fit.remove_data()
    assert fit.summary().as_text() == text
    with pytest.raises(ValueError, match="remove_data"):
        fit.conf_int(0.1)
    exact, new = stack("auto"), {"air_flow": [70], "water_temp": [20]}
    before = exact.get_prediction(new).summary_frame()
    exact.remove_data()
    close(pickle.loads(pickle.dumps(exact)).get_prediction(new).summary_frame(), before)


def test_a_term_within_an_interaction_is_said_to_be_tested_at_the_reference_level():
    with pytest.warns(sme.EllipticalWarning, match=r"reference level.*anova\(typ=3\)"):
        table = formula("y ~ x*f", line()).fit().wald_test_terms()
    assert "reference" in str(table)
