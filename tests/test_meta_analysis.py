"""Heterogeneity, and the numbers behind a forest plot."""

import json

import numpy as np
import pytest
from scipy import linalg, stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._results.reports.meta_analysis import between_studies, forest

from .contrast_cases import META, REFERENCE, studies
from .support import ROOT, close, formula, load


def pooled(data=None, **keywords):
    return formula("effect ~ 1", studies() if data is None else data, known_var="v", **keywords)


@pytest.mark.parametrize("name", META)
def test_heterogeneity_and_the_forest_are_metafors(name):
    text, kept = META[name]
    ml = formula(text, studies().iloc[kept], known_var="v").fit(inference="knapp-hartung")
    for estimator, res in {"ml": ml, "reml": ml.reml()}.items():
        expected, found = REFERENCE["meta"][name][estimator], res.heterogeneity()
        assert found.index.tolist() == list(expected["heterogeneity"])
        close(found, list(expected["heterogeneity"].values()), 1e-6)
        plot = forest(res._results, 0.05)
        close(plot.studies.share, expected["share"], 1e-6)
        if name == "moderators":
            assert plot.pooled is None
            first = plot.studies.iloc[0]
            close(first.fitted_lower + first.fitted_upper, 2 * res.fittedvalues.iloc[0])
        else:
            limits = expected["lower"] + expected["upper"] + expected["prediction"]
            close(plot.pooled, expected["estimate"] + limits, 1e-6)
        res.remove_data()
        close(between_studies(res._results), found[["tau2", "I2"]])


@pytest.mark.parametrize(
    ("fixed", "rest"),
    [
        ({"ablat": -0.02}, "year"),
        ({"ablat": 0, "year": 0}, "1"),
        ({"Intercept": 0.3}, "0 + ablat + year"),
    ],
)
@pytest.mark.parametrize(
    ("family", "inference"), [(None, "knapp-hartung"), (sme.StudentT(4), "satterthwaite")]
)
def test_held_coefficients_give_the_reports_of_an_offset(fixed, rest, family, inference):
    data = load("bcg_trials").assign(Intercept=1)
    offset = data[list(fixed)] @ list(fixed.values())
    held, moved = (
        formula(text, rows, known_var="vi", family=family, fixed=values)
        .fit(inference=inference)
        .bias_reduced()
        for text, rows, values in [
            ("yi ~ ablat + year", data, fixed),
            (f"yi ~ {rest}", data.assign(yi=data.yi - offset), None),
        ]
    )
    close(held.heterogeneity(), moved.heterogeneity(), 1e-5, 1e-9)
    close(between_studies(held._results), between_studies(moved._results), 1e-5)
    ours, theirs = (forest(fit._results, 0.05) for fit in (held, moved))
    fitted = ["fitted", "fitted_lower", "fitted_upper"]
    close(ours.studies[fitted].sub(offset, axis=0), theirs.studies[fitted], 1e-5)
    close(ours.studies.share, theirs.studies.share, 1e-5)
    if rest == "1":
        close(ours.pooled, theirs.pooled, 1e-5)


@pytest.mark.parametrize("family", [None, sme.StudentT(4)])
def test_the_range_of_a_new_study_holds_the_interval_of_the_pooled_effect(family):
    data = {"y": [0.1, 0.45, 0.3], "v": [0.04, 0.05, 0.03]}
    model = formula("y ~ 1", data, known_var="v", family=family)
    fit = model.fit(inference="auto").bias_reduced("auto")
    assert fit.params["sigma2"] == 0
    assert np.diff(fit.conf_int().iloc[0]) > 2.1 * 1.96 * fit.bse["Intercept"]
    close(fit.get_prediction({"v": [0]}).conf_int(obs=True)[0], fit.conf_int().iloc[0], 1e-3)


def test_a_held_moderator_saved_in_version_2_shows_no_stale_i2():
    """That release saved the REML fit of yi ~ ablat, with ablat held at 0, and an I² of 89.9%."""
    old = sme.load(ROOT / "tests/saved/v2_held_moderator.sme")
    plain = formula("yi ~ 1", load("bcg_trials"), known_var="vi").fit().reml()
    close(old.heterogeneity(), plain.heterogeneity(), 1e-6)
    assert "I²" not in old.summary().as_text()


def test_with_the_whole_mean_held_q_has_a_degree_of_freedom_for_each_study():
    data = studies()
    found = pooled(fixed={"Intercept": -0.5}).fit().heterogeneity()
    close(found[["Q", "Q_df"]], [((data.effect + 0.5) ** 2 / data.v).sum(), 13])
    close(((data.effect + 0.5) ** 2 / (data.v + found.tau2_lower)).sum(), stats.chi2.isf(0.025, 13))


def test_a_random_intercept_for_each_study_is_the_same_model():
    res = formula("effect ~ 1 + (1 | study)", studies().assign(study=range(13)), scale="v").fit()
    close(res.heterogeneity(), pooled().fit().heterogeneity(), 1e-6)
    close(forest(res._results, 0.05).pooled, forest(pooled().fit()._results, 0.05).pooled, 1e-6)


def test_a_common_effect_model_takes_i2_from_q():
    expected = REFERENCE["meta"]["common"]
    for model in (formula("effect ~ 1", studies(), scale="v"), pooled(fixed={"sigma2": 0})):
        found = model.fit().heterogeneity()
        close(found[list(expected)], list(expected.values()))
        assert found.tau2 == 0
        assert np.isnan(found.tau2_upper)


def test_the_levels_of_a_multilevel_model_add_up():
    res, expected = pooled(groups="region").fit().reml(), REFERENCE["meta"]["levels"]
    found = res.heterogeneity()
    close(found[["tau2", "Q"]], [expected["tau2"], expected["Q"]], 1e-5)
    close(forest(res._results, 0.05).studies.share, expected["share"], 1e-4)
    assert 0 < found.tau2_lower < found.tau2 < found.tau2_upper < np.inf
    both = formula(
        "effect ~ 1 + (1 | region/study)", studies().assign(study=range(13)), known_var="v"
    )
    close(both.fit().reml().heterogeneity(), found, 1e-5)


def test_q_allows_for_known_covariances():
    data = load("berkey")
    V = linalg.block_diag(*(part[["v1i", "v2i"]] for _, part in data.groupby("trial")))
    order = [0, 2, 4, 6, 8, 9, 7, 5, 3, 1]
    text = "yi ~ 0 + outcome + (0 + outcome | trial)"
    res = formula(text, data.iloc[order], known_cov=V[np.ix_(order, order)]).fit()
    with pytest.warns(sme.EllipticalWarning, match="differs from row to row"):
        found = res.heterogeneity()
    root = linalg.inv(linalg.cholesky(V, lower=True))
    squares = linalg.lstsq(root @ np.tile(np.eye(2), (5, 1)), root @ data.yi)[1]
    close(found[["Q", "Q_df"]], [squares, 8])
    assert found[["tau2", "I2"]].isna().all()


def test_under_t_errors_tau2_is_of_the_same_kind_as_the_known_values():
    """Under t(4) a variance is twice the scale, so halving the variances gives the same fit."""
    family = sme.StudentT(4)
    as_scale = pooled(studies().eval("v = v / 2"), family=family).fit()
    scales = as_scale.heterogeneity()
    variances = pooled(family=family, known_as="variance").fit().heterogeneity()
    tau2 = ["tau2", "tau2_lower", "tau2_upper"]
    close(scales[tau2], [as_scale.params["sigma2"], *as_scale.conf_int(method="profile").iloc[1]])
    close(variances[tau2], 2 * scales[tau2], 1e-5)
    close(variances[["I2", "H2"]], scales[["I2", "H2"]], 1e-6)
    close(variances.Q, REFERENCE["meta"]["common"]["Q"])


def test_the_shares_under_t_errors_reproduce_the_pooled_estimate():
    data = studies()
    data.loc[5, "effect"] = 6
    res = pooled(data, family=sme.StudentT(4)).fit()
    found = forest(res._results, 0.05).studies
    close(found.share @ data.effect / 100, res.params["Intercept"], 1e-6)
    assert found.weight.idxmin() == 5
    close(found.upper - found.estimate, stats.norm.ppf(0.975) * np.sqrt(data.v))


def test_under_heavy_tails_by_row_the_true_effects_are_normal():
    data = studies().assign(study=range(13))
    data.loc[0, "effect"] = 9
    keywords = {"family": sme.StudentT(4), "tails": "rows", "known_as": "variance"}
    res = formula("effect ~ 1 + (1 | study)", data, known_var="v", **keywords).fit()
    close(res.heterogeneity().tau2, res.params["study.Sigma[Intercept,Intercept]"])
    found = forest(res._results, 0.05).studies
    assert found.share.idxmin() == 0
    close(found.share @ data.effect / 100, res.params["Intercept"], 0, 0.1 * res.bse["Intercept"])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_heterogeneity_follows_the_unit_of_the_effects(unit):
    data = studies().assign(effect=lambda d: d.effect * unit, v=lambda d: d.v * unit**2)
    factors = [unit**2] * 3 + [unit] + [1] * 5
    close(pooled(data).fit().heterogeneity(), pooled().fit().heterogeneity() * factors, 1e-6)


def test_a_study_without_sampling_error_leaves_q_undefined():
    res = pooled(studies().assign(v=lambda d: d.v * (d.index > 0))).fit()
    with pytest.warns(sme.EllipticalWarning, match="no sampling error"):
        found = res.heterogeneity()
    assert np.isnan(found.Q)
    assert 0 < found.tau2_lower < found.tau2 < found.tau2_upper


def test_the_manuals_tests_of_asymmetry_are_metafors_regtest():
    expected = json.loads((ROOT / "tests/reference/explained.json").read_text())["values"]["egger"]
    data = load("bcg_trials")
    mixed = formula("yi ~ np.sqrt(vi)", data, known_var="vi").fit(inference="knapp-hartung").reml()
    classical = formula("yi ~ np.sqrt(vi)", data, weights=1 / data.vi).fit(inference="auto")
    close([mixed.pvalues.iloc[1], classical.pvalues.iloc[1]], list(expected.values()), 1e-6)


def test_other_models_are_refused():
    res = formula("effect ~ 1", studies()).fit()
    assert between_studies(res._results) is None
    with pytest.raises(ValueError, match="known_var="):
        res.heterogeneity()
