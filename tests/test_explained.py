"""The shares of variance that a model explains."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

import statsmodels_elliptical as sme

from .support import ROOT, bcg, close, formula, line, load, oats, ragged

R = json.loads((ROOT / "tests/reference/explained.json").read_text())["values"]["mixed"]
MIXED = {
    "intercept": ("Reaction ~ Days + (1 | Subject)", ragged),
    "slope": ("Reaction ~ Days + (Days | Subject)", ragged),
    "nested": ("harvest ~ nitrogen + (1 | block/variety)", oats),
    "crossed": ("diameter ~ 1 + (1 | plate) + (1 | sample)", lambda: load("penicillin")),
}


@pytest.mark.parametrize("name", MIXED)
def test_mixed_models_match_the_performance_package(name):
    text, data = MIXED[name]
    fit = formula(text, data()).fit()
    assert fit.variance_explained().index.tolist() == ["marginal", "conditional", "icc"]
    close(fit.variance_explained(), R[name]["ml"], 1e-5, 1e-12)
    close(fit.reml().variance_explained(), R[name]["reml"], 1e-5, 1e-12)


@pytest.mark.parametrize("text", ["y ~ x + f", "y ~ 0 + f", "y ~ 0 + x"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_without_random_effects_it_is_r_squared(text, weights):
    data = line()
    expected = smf.wls(text, data, weights=data[weights] if weights else 1.0).fit().rsquared
    fit = formula(text, data, weights=weights).fit()
    for each in (fit, fit.bias_reduced()):
        close(each.variance_explained(), [expected, expected, np.nan])


def test_several_responses_get_a_column_each():
    data = line()
    found = formula("y + z ~ x", data).fit().variance_explained()
    close(found.loc["marginal", ["y", "z"]], data.corr(numeric_only=True).x[["y", "z"]] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"family": sme.StudentT(8)},
        {"family": sme.StudentT(8), "tails": "rows"},
        {"family": sme.PowerExponential(0.8), "scale": "~ Days"},
    ],
)
def test_the_shares_are_those_of_simulated_responses(keywords):
    fit = formula("Reaction ~ Days + (Days || Subject)", ragged(), **keywords).fit()
    found, draws = fit.variance_explained(), fit.simulate(3000, rng=0)
    fixed = fit.fittedvalues.var()
    close(found.marginal, fixed / (fixed + draws.var(axis=1).mean()), 0.02)
    without = fit.params.where(~fit.params.index.str.startswith("Subject"), 0)
    errors = fit.model.simulate(without, 3000, rng=0).var(axis=1).mean()
    close(found.icc, 1 - errors / draws.var(axis=1).mean(), 0.02)


def test_censored_rows_give_the_share_of_the_values_behind_them():
    data = (
        line(2000).eval("y = x + z").assign(seen=lambda d: d.y < 3, cut=lambda d: d.y.clip(upper=3))
    )
    found = formula("Surv(cut, seen) ~ x", data).fit().variance_explained()
    close(found.marginal, data.x.corr(data.y) ** 2, 0, 0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (bcg, "measured with error"),
        (lambda: formula("yi ~ ablat", load("bcg_trials"), known_var="vi"), "heterogeneity"),
        (lambda: formula("y ~ x + (1 | g)", line(), family="cauchy"), "no finite variance"),
    ],
)
def test_a_model_without_such_shares_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build().fit().variance_explained()
