"""Errors name a call that works; each test makes that call."""

import re

import pytest

import statsmodels_elliptical as sme

from .support import close, formula, load


@pytest.mark.parametrize(
    "terms", ["cr(girth, df=5)", "cc(girth, df=4)", "te(cr(girth, df=3), cr(height, df=3))"]
)
def test_a_spline_beside_an_intercept_is_told_to_be_centred(terms):
    with pytest.raises(ValueError, match="collinear") as refusal:
        formula(f"volume ~ {terms}", load("trees"))
    written = re.search(r"Write (.*constraints='center'\))", str(refusal.value))[1]
    assert formula(f"volume ~ {written}", load("trees")).fit().converged


def test_every_family_in_the_list_of_names_is_one():
    with pytest.raises(ValueError, match=r"'t\(4\)'") as refusal:
        formula("volume ~ girth", load("trees"), family="robust")
    for name in re.findall(r"'(.*?)'", str(refusal.value).partition("choices are")[2]):
        assert isinstance(formula("volume ~ girth", load("trees"), family=name).family, sme.Family)


def test_without_the_data_each_call_is_told_a_keyword_that_it_takes():
    model = formula("loss ~ air_flow", load("stackloss"), family="t(4)")
    res, wald = model.fit(inference="rstar"), model.fit()
    res.remove_data()
    for test in ("t_test", "wald_test"):
        with pytest.raises(ValueError, match=r"cov_p=res\.cov_params\(\)") as refusal:
            getattr(res, test)("air_flow = 1")
        assert "method=" not in str(refusal.value)
        found = getattr(res, test)("air_flow = 1", cov_p=res.cov_params())
        close(found.pvalue, getattr(wald, test)("air_flow = 1").pvalue)
    with pytest.raises(ValueError, match="method='wald'"):
        res.conf_int(0.1)
    close(res.conf_int(0.1, method="wald"), wald.conf_int(0.1))


@pytest.mark.slow
def test_a_hypothesis_that_cannot_be_fitted_is_named():
    """The curve is undefined for all k up to 1, so no rounding of k = 0 lets it be fitted."""
    start = {"low": 1, "top": 8, "k": 25}
    text = "count/1000 ~ low + (top - low) / (1 + dose / sqrt(k - 1))"
    res = formula(text, load("radioimmunoassay"), start=start, family="t(4)")
    notes = " ".join(str(res.fit(inference="profile").summary()).split())
    assert re.search(r"For .*'k'.*, the model could not be fitted", notes)


def test_a_tensor_product_of_plain_columns_is_not_taken_for_a_smooth():
    trees = load("trees").rename(columns={"girth": "x", "height": "z"})
    with pytest.warns(sme.EllipticalWarning, match="not a smooth") as caught:
        product = formula("volume ~ te(x, z)", trees).fit()
    close(product.llf, formula("volume ~ x:z", trees).fit().llf)
    surface = re.search(r"te\(cr.*\)", str(caught[0].message))[0]
    assert formula(f"volume ~ {surface}", trees).fit().llf > product.llf


@pytest.mark.parametrize(
    ("keywords", "model"),
    [
        ({"error_ratio": 2}, "ErrorsInVariablesModel"),
        ({"latent_mean": "covariates"}, "ErrorsInVariablesModel"),
        ({"log": True}, "LogSymmetricModel"),
    ],
)
def test_a_keyword_for_another_kind_of_model_names_that_model(keywords, model):
    with pytest.raises(TypeError, match=model):
        sme.fit("volume ~ girth", load("trees"), **keywords)
