"""Tests, intervals and covariances, against OLS and closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_elliptical as sme

from .support import CURVE, assay, bcg, close, formula, line, load, sleep

T4, TEXT = sme.StudentT(4), "y ~ x + f"


def both(**keywords):
    return formula(TEXT, line()).fit(**keywords), smf.ols(TEXT, line()).fit(**keywords)


def test_the_reduced_normal_fit_with_t_is_ols():
    fit, ols = both(use_t=True)
    fit = fit.bias_reduced()
    for name in ("params", "bse", "tvalues", "pvalues"):
        close(getattr(fit, name)[:4], getattr(ols, name))
    close(fit.conf_int(0.1)[:4], ols.conf_int(0.1))
    close(fit.t_test("x - f[T.b] = 1").pvalue, ols.t_test("x - f[T.b] = 1").pvalue)
    close(fit.f_test("x = 2, f[T.b] = 0").pvalue, ols.f_test("x = 2, f[T.b] = 0").pvalue)
    close(fit.wald_test_terms().table, ols.wald_test_terms(scalar=True).table)
    columns = ["coef", "std err", "pvalue-hs"]
    close(
        fit.t_test_pairwise("f").result_frame[columns],
        ols.t_test_pairwise("f").result_frame[columns],
    )
    assert (fit.df_resid, fit.df_model) == (ols.df_resid, ols.df_model)
    fit.use_t = False
    close(fit.pvalues["f[T.b]"], 2 * stats.norm.sf(abs(ols.tvalues["f[T.b]"])))


@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": line().g}, "use_t": True},
        {
            "cov_type": "cluster",
            "cov_kwds": {"groups": line().g.to_numpy(), "use_correction": False},
        },
    ],
    ids=["HC0", "cluster", "uncorrected"],
)
def test_sandwiches_equal_those_of_ols(keywords):
    fit, ols = both(**keywords)
    for result in (fit, fit.bias_reduced()):
        close(result.cov_params().iloc[:4, :4], ols.cov_params())
        close(result.pvalues[:4], ols.pvalues, 1e-6)


def test_the_observed_covariance_and_the_inherited_ones():
    fit = assay(T4).fit(cov_type="observed")
    close(fit.cov_params(), np.linalg.inv(-fit.model.hessian(fit.params)), 1e-6)
    close(fit.bsejhj, assay(T4).fit(cov_type="HC0").bse, 1e-6)
    scores = fit.model.score_obs(fit.params)
    close(fit.covjac, np.linalg.inv(scores.T @ scores))
    assert not hasattr(formula("y ~ x", line(), correlation=sme.AR1()).fit(), "bsejac")


def test_criteria_count_every_parameter_with_or_without_an_intercept():
    for text, k in (("y ~ 0 + x", 2), ("y ~ x", 3)):
        fit, llf = formula(text, line()).fit(), smf.ols(text, line()).fit().llf
        aic = 2 * k - 2 * llf
        close(
            [fit.aic, fit.bic, fit.aicc],
            [aic, k * np.log(40) - 2 * llf, aic + 2 * k * (k + 1) / (39 - k)],
        )
    assert formula("y ~ x", line(4)).fit().aicc == np.inf


def test_a_scale_has_a_positive_interval_and_no_test():
    fit = formula("y ~ 1", line(4)).fit()
    close(
        fit.conf_int().loc["sigma2"],
        fit.params["sigma2"] * np.exp(np.array([-1, 1]) * 1.959964 * np.sqrt(2 / 4)),
        1e-6,
    )
    assert np.isnan(fit.pvalues["sigma2"])


def test_term_tests_cover_the_scale_and_nonlinear_parameters():
    start = {"Vm": 200, "K": 0.1}
    fit = formula(
        "rate ~ Vm*conc/(K + conc)",
        load("puromycin"),
        start=start,
        param_formulas={"Vm": "state"},
        scale="~ state",
    ).fit()
    table = fit.wald_test_terms(combine_terms=["state"]).table
    assert list(table.index) == [
        "Vm.Intercept",
        "Vm.state",
        "K",
        "scale.Intercept",
        "scale.state",
        "state",
    ]
    close(table.statistic[:5], fit.tvalues**2)
    close(table.statistic["state"], (fit.tvalues.iloc[[1, 4]] ** 2).sum())


def test_profile_limits_of_the_normal_linear_model_have_a_closed_form():
    fit, ols = both()
    limits, cut = fit.conf_int(method="profile"), stats.chi2.ppf(0.95, 1)
    half = ols.bse * np.sqrt(36 * np.expm1(cut / 40))
    close(limits[:4], np.c_[ols.params - half, ols.params + half], 1e-5)
    ratio = fit.params["sigma2"] / limits.loc["sigma2"]
    close(40 * (ratio - 1 - np.log(ratio)), cut, 1e-5)


def test_profile_limits_are_where_a_refit_loses_the_critical_amount():
    fit = assay(T4).fit()
    for limit in fit.bias_reduced().conf_int(0.1, "profile").loc["a4"]:
        start = {"a1": 1, "a2": 7, "a3": 0.1}
        held = formula(
            CURVE.replace("a4", str(limit)), load("radioimmunoassay"), start=start, family=T4
        )
        close(2 * (fit.llf - held.fit().llf), stats.chi2.ppf(0.9, 1), 1e-5)
    data = load("airquality")
    free = formula("log(ozone) ~ temp", data, family=sme.StudentT("estimate")).fit()
    for df in free.conf_int(method="profile").loc["df"]:
        held = formula("log(ozone) ~ temp", data, family=sme.StudentT(df)).fit()
        close(2 * (free.llf - held.llf), stats.chi2.ppf(0.95, 1), 1e-5)


def test_a_flat_profile_gives_an_infinite_limit():
    data = {"x": [1, 2, 3, 4, 5, 6], "y": [1.1, 1.7, 3.2, 3.5, 5.0, 5.2]}
    fit = formula("y ~ a*x/(b + x)", data, start={"a": 20, "b": 20}).fit()
    assert fit.conf_int(method="profile").loc["b", 1] == np.inf


def test_the_bootstrap_reaches_the_exact_intervals_of_the_normal_linear_model():
    data = line(12)
    fit, ols = formula("y ~ x", data).fit(), smf.ols("y ~ x", data).fit()
    limits = fit.conf_int(method="bootstrap", reps=19_999, rng=0)
    close((limits[:2] - ols.conf_int()).div(ols.bse, axis=0), 0, 0, 0.08)
    close(limits.loc["sigma2"], ols.ssr / stats.chi2.ppf([0.975, 0.025], 10), 0.04)
    close(*(fit.conf_int(method="bootstrap", reps=99, rng=1) for _ in range(2)), 0)


def test_the_bootstrap_counts_its_failures():
    with pytest.warns(
        sme.EllipticalWarning, match=r"\d+ of 199 bootstrap samples could not be fitted"
    ):
        limits = bcg().fit().bias_corrected().conf_int(method="bootstrap", reps=199, rng=0)
    assert (limits.loc["sigma2"] > 0).all()


def test_the_inherited_bootstrap_resamples_whole_groups():
    fit = formula("Reaction ~ 1 + (1 | Subject)", sleep()).fit()
    _, spread, _ = fit.bootstrap(1000, rng=0)
    close(spread[0], sleep().groupby("Subject").Reaction.mean().std(ddof=0) / np.sqrt(18), 0.07)


def test_derive_has_the_exact_bias_of_a_square_and_of_a_root():
    fit = formula("y ~ 1", line()).fit()
    mean, sigma2 = fit.params
    square = fit.derive("Intercept^2")
    close(
        square[["estimate", "se", "bias"]], [mean**2, 2 * mean * np.sqrt(sigma2 / 40), sigma2 / 40]
    )
    close(
        [square.upper - square.lower, square.bias_corrected],
        [2 * 1.959964 * square.se, mean**2 - sigma2 / 40],
        1e-6,
    )
    for result, share in (
        (fit, -3 / 4),
        (fit.bias_reduced(), -1 / 4),
        (fit.bias_reduced("median"), 1 / 12),
    ):
        root = result.derive("sqrt(sigma2)")
        close(root.bias / root.estimate, share / 40)


def test_derive_reads_names_as_they_are_printed():
    fit = formula("Reaction ~ Days + (1 | Subject)", sleep()).fit()
    between, within = fit.params.iloc[2:]
    share = fit.derive(
        "Subject.Sigma[Intercept,Intercept]/(Subject.Sigma[Intercept,Intercept] + sigma2)"
    )
    close(share.estimate, between / (between + within))
    with pytest.raises(ValueError, match="Did you mean 'Days'"):
        fit.derive("2*days")


def test_the_ratio_test_equals_that_of_ols_however_the_terms_are_named():
    for large, small in (
        ("y ~ x + f", "y ~ x"),
        ("y ~ C(t)", "y ~ t"),
        ("y ~ x + z", "y ~ I(x + z)"),
    ):
        test = (
            formula(large, line())
            .fit()
            .bias_reduced()
            .compare_lr_test(formula(small, line()).fit())
        )
        close(test, smf.ols(large, line()).fit().compare_lr_test(smf.ols(small, line()).fit()))
        assert not test.on_boundary


def sleeping(text="Reaction ~ Days", **keywords):
    return formula(text, sleep(), **keywords).fit()


NESTED = [
    (
        lambda: assay(T4).fit(),
        lambda: formula(
            CURVE.replace("a4", "1"),
            load("radioimmunoassay"),
            start={"a1": 1, "a2": 7, "a3": 0.1},
            family=T4,
        ).fit(),
    ),
    (lambda: sleeping(scale="~ Days"), sleeping),
    (lambda: sleeping(groups="Subject", correlation=sme.AR1("Days")), sleeping),
    (
        lambda: sleeping("Reaction ~ Days + (Days | Subject)"),
        lambda: sleeping("Reaction ~ Days + (Days || Subject)"),
    ),
    (lambda: sleeping(family=sme.StudentT("estimate")), lambda: sleeping(family=T4)),
    (lambda: sleeping(family=sme.PowerExponential("estimate")), sleeping),
]
ON_BOUNDARY = [
    (lambda: sleeping(groups="Subject"), sleeping),
    (
        lambda: sleeping("Reaction ~ Days + (Days | Subject)", weights="w"),
        lambda: sleeping(groups="Subject", weights="w"),
    ),
    (
        lambda: sleeping(groups="Subject", family=T4),
        lambda: sleeping(groups="Subject", re_formula="0", family=T4),
    ),
    (lambda: sleeping(family=sme.StudentT("estimate")), sleeping),
]


@pytest.mark.parametrize(("large", "small"), NESTED)
def test_nested_models_are_accepted(large, small):
    test = large().compare_lr_test(small())
    close(test, [2 * (large().llf - small().llf), stats.chi2.sf(test.statistic, 1), 1])


@pytest.mark.parametrize(("large", "small"), ON_BOUNDARY)
def test_a_null_on_the_boundary_is_noted(large, small):
    with pytest.warns(sme.EllipticalWarning, match="on the boundary"):
        assert large().compare_lr_test(small()).on_boundary


@pytest.mark.parametrize(
    ("large", "small", "message"),
    [
        (
            lambda: sleeping("Reaction ~ Days + I(Days**2)"),
            lambda: sleeping("Reaction ~ w"),
            "not nested",
        ),
        (lambda: sleeping("Reaction ~ Days + w", weights="w"), sleeping, "not nested"),
        (
            lambda: sleeping("Reaction ~ Days + (Days | Subject)"),
            lambda: sleeping(scale="~ Days"),
            "not nested",
        ),
        (lambda: sleeping("Reaction ~ Days + w", family=T4), sleeping, "families differ"),
        (
            lambda: sleeping(groups="Subject", family=T4),
            lambda: sleeping(family=T4),
            "same groups=",
        ),
        (sleeping, lambda: sleeping(scale="~ Days"), "Call it on the larger"),
        (lambda: sleeping(scale="~ Days"), lambda: sleeping(subset=range(100)), "180 and 100 rows"),
        (
            lambda: sleeping(scale="~ Days"),
            lambda: sleeping("log(Reaction) ~ Days"),
            "different data",
        ),
    ],
)
def test_models_that_are_not_nested_are_refused(large, small, message):
    with pytest.raises(ValueError, match=message):
        large().compare_lr_test(small())


def test_compare_refuses_other_data_and_ignores_the_order_of_rows():
    table = sme.compare(
        {"a": sleeping(), "b": formula("Reaction ~ Days", sleep()[::-1], scale="~ Days").fit()}
    )
    assert list(table) == [
        "llf",
        "k",
        "aic",
        "bic",
        "aicc",
        "delta_aic",
        "delta_bic",
        "delta_aicc",
        "weight",
    ]
    close(table.delta_aic, [0, sleeping().aic - sleeping(scale="~ Days").aic])
    changed = sleep().assign(Reaction=lambda d: d.Reaction.mask(d.index == 5, 414.7))
    with pytest.raises(ValueError, match="'a' and 'b' are fits to different data"):
        sme.compare({"a": sleeping(), "b": formula("Reaction ~ Days", changed).fit()})


@pytest.mark.slow
def test_nesting_is_seen_at_a_dose_of_zero_and_far_from_the_larger_fit():
    data, curve = load("s_alba"), "DryMatter ~ LL4(Dose, slope, lower, upper, ed50)"
    large = formula(curve, data, param_formulas={"ed50": "~ 0 + Herbicide"}).fit()
    assert large.compare_lr_test(formula(curve, data).fit()).df == 1
    # The power is 5.3 and its factor 1e-10, at the far end of a curved valley from a power of 0.
    sleep, text = load("sleepstudy"), "Reaction ~ Days"
    power = formula(text, sleep, scale="s*mu^k", start={"s": 1, "k": 1}).fit()
    assert not power.compare_lr_test(formula(text, sleep).fit()).on_boundary


def test_tails_of_rows_hold_independent_rows_but_not_the_tails_of_groups():
    def fit(text, **keywords):
        return formula(text, load("rail"), family=sme.StudentT(4), **keywords).fit()

    large = fit("travel ~ 1 + (1 | Rail)", tails="rows")
    with pytest.warns(sme.EllipticalWarning, match="boundary"):
        assert large.compare_lr_test(fit("travel ~ 1")).on_boundary
    with pytest.raises(ValueError, match="tails='rows'"):
        large.compare_lr_test(fit("travel ~ 1", groups="Rail", re_formula="0"))
