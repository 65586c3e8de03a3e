"""Satterthwaite, Kenward-Roger and Knapp-Hartung inference."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.wald.sensitivity import sensitivity

from .contrast_cases import META, REFERENCE, field, r_oats, studies
from .support import assay, bcg, close, formula, jaw, load, ragged, shared
from .zoo import STRUCTURES

MIXED = {
    "slope": ("Reaction ~ Days + (Days | Subject)", ragged),
    "nested": ("harvest ~ nitrogen + variety + (1 | block/variety)", r_oats),
    "zero variance": ("harvest ~ nitrogen + variety + (1 | block/side)", r_oats),
    "rank one": ("harvest ~ nitrogen + variety + (nitrogen | block)", r_oats),
    "rank one of three": ("harvest ~ nitrogen + x + (nitrogen + x | block)", r_oats),
}


def rows(res, count):
    return np.eye(len(res.params))[:count]


def each_df(res, count):
    return np.array([float(res.t_test(row).df_denom) for row in rows(res, count)])


def same_coefficients(res, expected, rtol):
    """patsy orders the terms otherwise than R does, so they are matched by their estimates."""
    count = len(expected["df"])
    ours, theirs = np.argsort(res.params.to_numpy()[:count]), np.argsort(expected["estimate"])
    found = {"se": res.bse, "df": each_df(res, count), "pvalue": res.pvalues}
    for name, values in found.items():
        loose = 100 if name == "pvalue" else 1  # a far tail magnifies the others' errors
        close(np.asarray(values)[ours], np.array(expected[name])[theirs], loose * rtol)


def same_test(test, expected, rtol):
    close(test.fvalue, expected["statistic"], rtol)
    close(test.df_denom, expected["df_denom"], rtol)
    close(test.pvalue, expected["pvalue"], 100 * rtol)


@pytest.mark.parametrize("name", MIXED)
def test_satterthwaite_is_lmertests_by_ml_and_reml_on_the_boundary_too(name):
    text, data = MIXED[name]
    ml = formula(text, data()).fit(inference="satterthwaite")
    for estimator, res in {"ml": ml, "reml": ml.reml()}.items():
        expected = REFERENCE["satterthwaite"][name][estimator]
        assert res.at_boundary == expected["singular"]
        same_coefficients(res, expected, 1e-5)
        same_test(res.f_test(rows(res, len(expected["df"]))[1:]), expected["joint"], 1e-5)


@pytest.mark.parametrize("count", [4, 5, 7, 21])
@pytest.mark.parametrize("inference", ["satterthwaite", "kenward-roger"])
def test_the_normal_linear_model_gets_its_exact_t_and_f(inference, count):
    data, text = load("stackloss")[-count:].assign(w=np.arange(count) + 1.0), "loss ~ air_flow + w"
    exact = smf.wls(text, data, weights=data.w).fit()
    res = formula(text, data, weights="w").fit(inference=inference).bias_reduced()
    close(each_df(res, 3), [count - 3] * 3)
    close(res.conf_int()[:3], exact.conf_int(), 1e-6)
    expected = {"statistic": exact.fvalue, "df_denom": count - 3, "pvalue": exact.f_pvalue}
    same_test(res.f_test("air_flow = 0, w = 0"), expected, 1e-7)


def test_unequal_variances_give_welchs_test():
    data = jaw().query("age == 12")
    res = formula("distance ~ Sex", data, scale="~ Sex").fit(inference="satterthwaite").reml()
    first, second = (part.distance for _, part in data.groupby("Sex"))
    welch = stats.ttest_ind(first, second, equal_var=False)
    close([each_df(res, 2)[1], res.pvalues.iloc[1]], [welch.df, welch.pvalue], 1e-6)


def test_a_variance_just_above_zero_has_the_df_of_one_a_little_further():
    found = []
    for tau2 in (1e-3, 1e-7):
        y = np.array([-2, -1, 0, 1, 2]) * np.sqrt((1 + tau2) / 2.5)
        model = formula("y ~ 1", {"y": y, "v": np.ones(5)}, known_var="v")
        res = model.fit(inference="satterthwaite").reml()
        close(res.params["sigma2"], tau2, 0.1)
        found.append(each_df(res, 1)[0])
    close(found, [4, 4], 1e-3)


def test_a_fixed_variance_leaves_the_normal():
    model = formula("loss ~ air_flow", load("stackloss"), fixed={"sigma2": 9})
    for inference in ("satterthwaite", "kenward-roger"):
        close(model.fit(inference=inference).conf_int()[:2], model.fit().conf_int()[:2])


def test_the_df_under_t_errors_follow_from_the_observed_information():
    """With one scale, the variance of a coefficient is proportional to it."""
    model = assay(sme.StudentT(4))
    observed = model.fit(cov_type="observed")
    expected = 2 * (observed.params["sigma2"] / observed.bse["sigma2"]) ** 2
    close(each_df(model.fit(inference="satterthwaite"), 4), [expected] * 4, 1e-6)


@pytest.mark.parametrize("name", ["power of the mean", "errors in variables", "estimated df"])
def test_shared_parameters_and_an_estimated_shape_have_degrees_of_freedom(name):
    res = STRUCTURES[name](sme.StudentT(4)).fit(inference="satterthwaite").bias_reduced()
    df = each_df(res, 1)[0]
    assert 2 < df < 3 * res._prepared.problem.n_values
    half = stats.t.ppf(0.975, df) * np.asarray(res.bse)[0]
    close(np.asarray(res.conf_int())[0], np.asarray(res.params)[0] + np.array([-half, half]))


def test_a_batch_gets_the_df_of_its_members_one_by_one():
    text, data = MIXED["rank one"]
    noise = np.random.default_rng(0).normal(size=(3, 66))
    fits = [formula(text, data().assign(harvest=data().harvest + 15 * e)).fit() for e in noise]
    fits = [fit.reml()._results for fit in fits]
    problems, theta = [f._prepared.problem for f in fits], [f._estimate.theta for f in fits]
    blocks = zip(*(problem.blocks for problem in problems), strict=True)
    stacked = (replace(each[0], y=np.concatenate([b.y for b in each])) for each in blocks)
    batch, normals = replace(problems[0], blocks=tuple(stacked)), problems[0].space.basis[:, :4]
    single = [sensitivity(p, t, "reml").df(normals) for p, t in zip(problems, theta, strict=True)]
    close(sensitivity(batch, np.vstack(theta), "reml").df(normals), np.vstack(single), 1e-6)


def test_kenward_roger_gives_sass_figures_from_any_estimator():
    data = pd.read_csv(shared("data/fev.csv"))
    unstructured = {"scale": "~ AVISIT", "correlation": sme.Unstructured("AVISIT")}
    ml = formula("FEV1 ~ ARMCD", data, groups="USUBJID", **unstructured).fit(
        inference="kenward-roger"
    )
    close(ml.reml().params.iloc[1], 3.81975, 2e-6)
    for res in (ml, ml.reml()):
        close([res.bse.iloc[1], each_df(res, 2)[1]], [0.66130, 160.69], 1e-5)
        close(res.conf_int().iloc[1].mean(), 3.81975, 2e-6)
        assert "REML fit" in " ".join(str(res.summary()).split())


def test_kenward_roger_is_pbkrtests_on_balanced_data():
    text, expected = (
        "harvest ~ variety*C(nitrogen) + (1 | block/variety)",
        REFERENCE["kenward_roger"],
    )
    res = formula(text, load("oats")).fit(inference="kenward-roger")
    same_coefficients(res, expected["oats"], 1e-6)
    same_test(res.f_test(rows(res, 6)[1:]), expected["oats"]["across"], 1e-6)
    close(res.anova(), field(expected["oats"]["anova"], res.anova().columns), 1e-5)
    res = formula(MIXED["slope"][0], load("sleepstudy")).fit(inference="kenward-roger")
    same_coefficients(res, expected["sleep"], 1e-5)
    same_test(res.f_test(rows(res, 2)), expected["sleep"]["both"], 1e-5)


def test_kenward_roger_gives_hotellings_exact_test():
    wide = load("orthodont").pivot(index="Subject", columns="age", values="distance")[:9] - 23
    res = formula("a + b + c + d ~ 1", wide.set_axis(list("abcd"), axis=1)).fit(
        inference="kenward-roger"
    )
    F = 9 * wide.mean() @ np.linalg.solve(wide.cov(), wide.mean()) * (9 - 4) / (4 * 8)
    expected = {"statistic": F, "df_denom": 5, "pvalue": stats.f.sf(F, 4, 5)}
    same_test(res.f_test(rows(res, 4)), expected, 1e-6)


def test_kenward_rogers_covariance_is_the_dense_formula_on_unbalanced_groups():
    data = ragged()[:60]
    model = formula("Reaction ~ Days + (1 | Subject)", data, weights="w")
    res = model.fit(inference="kenward-roger").reml()
    X, y, subject = model.exog, data.Reaction.to_numpy(), data.Subject.to_numpy()
    slopes = np.array([subject == subject[:, None], np.diag(1 / data.w)])
    inverse = np.linalg.inv(np.tensordot(res.params.iloc[2:], slopes, 1))
    Phi = np.linalg.inv(X.T @ inverse @ X)
    M = inverse - inverse @ X @ Phi @ X.T @ inverse
    W = np.linalg.inv(
        [[y @ M @ a @ M @ b @ M @ y - np.trace(M @ a @ M @ b) / 2 for a in slopes] for b in slopes]
    )
    moved = slopes @ inverse @ X
    expected = Phi + 2 * Phi @ np.einsum("ij,iar,ab,jbs->rs", W, moved, M, moved) @ Phi
    assert expected[0, 0] > 1.0001 * Phi[0, 0]
    close(res.cov_params().iloc[:2, :2] - Phi, expected - Phi, 1e-5)


@pytest.mark.parametrize("name", META)
def test_knapp_hartung_is_metafors(name):
    text, kept = META[name]
    ml = formula(text, studies().iloc[kept], known_var="v").fit(inference="knapp-hartung")
    for estimator, res in {"ml": ml, "reml": ml.reml()}.items():
        expected = REFERENCE["meta"][name][estimator]
        count = len(expected["se"])
        table = np.column_stack([res.params, res.bse, res.pvalues, res.conf_int()])[:count]
        theirs = field(expected, ["estimate", "se", "pvalue", "lower", "upper"])
        close(table[np.argsort(table[:, 0])], theirs[np.argsort(theirs[:, 0])], 1e-6)
        test = res.f_test(rows(res, count)[count > 1 :])
        close([test.fvalue, test.pvalue], [expected["F"], expected["F_pvalue"]], 1e-6)
        assert test.df_denom == res.nobs - count


def _proportional():
    return formula("volume ~ girth", load("trees"), scale="s*mu**2", start={"s": 0.1})


def _meta(**keywords):
    return formula("effect ~ 1", studies(), known_var="v", **keywords)


@pytest.mark.parametrize(
    ("inference", "model", "cause"),
    [
        ("kenward-roger", lambda: _meta(family=sme.StudentT(4)), "normal errors"),
        ("kenward-roger", assay, "linear formula"),
        ("kenward-roger", bcg, "exact predictors"),
        ("kenward-roger", _proportional, "does not use the mean"),
        ("knapp-hartung", lambda: _meta(family=sme.StudentT(4)), "normal errors"),
        ("knapp-hartung", lambda: formula("effect ~ 1", studies()), "known_var"),
        ("knapp-hartung", lambda: _meta(groups="region"), "independent rows"),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(inference, model, cause):
    with pytest.raises(ValueError, match=f"{cause}.*inference='satterthwaite'"):
        model().fit(inference=inference)


@pytest.mark.parametrize("inference", ["satterthwaite", "kenward-roger", "knapp-hartung"])
def test_a_sandwich_is_refused(inference):
    with pytest.raises(ValueError, match=r"cov_type='HC0'.*inference='wald'"):
        _meta().fit(inference=inference, cov_type="HC0")
