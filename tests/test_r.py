"""Agreement with R, from the values that reference/make_r_values.R wrote.

Each tolerance is what R's optimiser reaches, which for nlme is about 5 digits.
"""

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme
from statsmodels_elliptical._results.predictions.rows import Rows

from .support import R, close, estimate, formula, jaw, load, oats, ragged, sleep

SLOPE = "Reaction ~ Days + (Days | Subject)"
NESTED = "harvest ~ nitrogen + (1 | block/variety)"
MM = {"formula": "rate ~ Vm*conc/(K + conc)", "data": load("puromycin")}


def growth(correlation):
    return formula("distance ~ age + Sex", jaw(), groups="Subject", correlation=correlation)


def meta():
    data = load("bcg_log_odds")
    return formula("y - x ~ x", data, known_var=data.vy + data.vx)


WITH_REML = {
    "lmer slope": lambda: formula(SLOPE, sleep()),
    "lmer ragged": lambda: formula(SLOPE, ragged()),
    "lmer weights": lambda: formula(SLOPE, ragged(), weights="w"),
    "lmer uncorrelated": lambda: formula("Reaction ~ Days + (Days || Subject)", ragged()),
    "lmer nested": lambda: formula(NESTED, oats()),
    "lmer correlation 1": lambda: formula("harvest ~ nitrogen + (nitrogen | block)", load("oats")),
    "lmer variance 0": lambda: formula("Reaction ~ Days + (1 | w)", sleep()),
    "rma": meta,
}
ML_ONLY = {
    "gls varExp": lambda: formula("volume ~ girth + height", load("trees"), scale="~ girth"),
    "gls AR1": lambda: growth(sme.AR1("visit")),
    "gls CAR1": lambda: growth(sme.CAR1("age")),
    "gls Exchangeable": lambda: growth(sme.Exchangeable()),
    "gls Unstructured": lambda: growth(sme.Unstructured("visit")),
    "lme AR1 varExp": lambda: formula(
        "Reaction ~ Days",
        ragged(),
        groups="Subject",
        re_formula="1",
        scale="~ Days",
        correlation=sme.AR1("Days"),
    ),
}


@pytest.mark.parametrize("name", WITH_REML)
def test_ml_equals_r_and_bias_reduction_is_reml(name):
    fit = WITH_REML[name]().fit()
    close(fit.llf, R[f"{name} ML"]["llf"], 1e-10)
    for result, reference in ((fit, R[f"{name} ML"]), (fit.bias_reduced(), R[f"{name} REML"])):
        # A covariance near 0 has no relative accuracy in R, so compare in standard errors.
        close((result.params - reference["params"]) / result.bse.fillna(1), 0, 0, 1e-5)
        close(result.bse[:2], reference["se"][:2], 1e-5)
        assert result.at_boundary == (name in ("lmer correlation 1", "lmer variance 0"))


@pytest.mark.parametrize("name", ML_ONLY)
def test_ml_equals_nlme(name):
    fit, reference = ML_ONLY[name]().fit(), R[f"{name} ML"]
    close(fit.params, reference["params"], 1e-4)
    close(fit.llf, reference["llf"], 1e-9)


def test_ml_and_reml_equal_lme_on_unbalanced_data():
    fit = formula("distance ~ age + (age | Subject)", jaw()).fit()
    close([*fit.params, fit.llf], [*R["lme ML"]["params"], R["lme ML"]["llf"]], 1e-4)
    close(fit.bias_reduced().params, R["lme REML"]["params"], 1e-4)


def test_one_series_without_groups_equals_gls():
    fit = formula("wind ~ temp", load("airquality"), correlation=sme.AR1()).fit()
    close([*fit.params, fit.llf], [*R["gls series"]["params"], R["gls series"]["llf"]], 1e-5)


def test_nls():
    fit = formula(**MM, start={"Vm": 200, "K": 0.1}).fit()
    close([*fit.params, fit.llf], [*R["nls"]["params"], R["nls"]["llf"]])
    close(fit.bse[:2] * np.sqrt(23 / 21), R["nls"]["se"], 1e-6)


def test_gnls():
    start = {"Vm": 200, "K": 0.1, "s": 100, "k": 0}
    fit = formula(**MM, start=start, param_formulas={"Vm": "~ state"}, scale="s*conc^k").fit()
    assert list(fit.params.index) == ["Vm.Intercept", "Vm.state[T.untreated]", "K", "s", "k"]
    close(fit.params, R["gnls"]["params"], 1e-4)
    close(fit.llf, R["gnls"]["llf"], 1e-9)


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [("ml", "ML"), ("bc", "correction"), ("br", "AS_mean"), ("median", "AS_median")],
)
def test_brglm2(estimator, kind):
    text = "volume ~ exp(a + b*log(girth) + c*np.log(height))"
    result = estimate(
        formula(text, load("trees"), start={"a": -6, "b": 2, "c": 1}).fit(), estimator
    )
    close(result.params, R[f"brglm2 {kind}"]["params"])
    close(result.bse[:3], R[f"brglm2 {kind}"]["se"], 1e-6)


@pytest.mark.parametrize(("df", "name"), [(4, "selm 4"), ("estimate", "selm estimated")])
def test_selm(df, name):
    fit = formula(
        "log(ozone) ~ temp + wind", load("airquality").dropna(), family=sme.StudentT(df)
    ).fit()
    close(fit.params, R[name]["params"], 1e-4)
    close(fit.llf, R[name]["llf"], 1e-9)


def test_cov_trob():
    fit = formula(
        "air_flow + water_temp + loss ~ 1", load("stackloss"), family=sme.StudentT(5)
    ).fit()
    close(fit.params, R["cov.trob"]["params"])


def test_survreg():
    model = sme.LogSymmetricModel.from_formula(
        "time ~ log(voltage)", load("insulating_fluid"), family=sme.StudentT(4)
    )
    fit, reference = model.fit(cov_type="observed"), R["survreg"]
    close([*fit.params, fit.llf], [*reference["params"], reference["llf"]])
    close(fit.bse[:2], reference["se"], 1e-6)
    close(fit.predict({"voltage": [28, 36]}, "quantile", q=0.9), reference["q90"], 1e-6)


def test_missing_responses_equal_lavaans_full_information_ml():
    close(
        formula("ozone + solar ~ wind", load("airquality")).fit().params,
        R["lavaan missing"]["params"],
        1e-4,
    )


def test_a_factor_analysis_equals_lavaan_by_both_general_routes():
    data, reference = load("holzinger").drop(columns="school"), R["lavaan factor"]
    start = {
        f"{stem}{k}": value for stem, value in (("m", 3), ("l", 1), ("psi", 1)) for k in range(4)
    }
    expressions = sme.EllipticalModel.from_expressions(
        data,
        mean={name: f"m{k}" for k, name in enumerate(data)},
        scale=[[f"l{i}*l{j}" + f" + psi{i}" * (i == j) for j in range(4)] for i in range(4)],
        start=start,
    ).fit()
    functions = sme.EllipticalModel.from_functions(
        data, lambda t: t[:4], lambda t: np.outer(t[4:8], t[4:8]) + np.diag(t[8:]), start
    ).fit()
    for fit in (expressions, functions):
        close([*fit.params, fit.llf], [*reference["params"], reference["llf"]], 1e-5)
        close(fit.bse, reference["se"], 1e-5)
    close(functions.bias, expressions.bias, 1e-5, 1e-10)


def test_random_effects_and_group_predictions_equal_lme4():
    fit = formula(SLOPE, ragged()).fit()
    assert list(fit.random_effects.columns) == ["Intercept", "Days"]
    close(fit.random_effects, R["ranef"]["effects"], 1e-4)
    close(fit.predict(level="group"), R["ranef"]["fitted"], 1e-6)
    new = pd.DataFrame({"Days": 0, "Subject": fit.random_effects.index})
    rows = Rows(fit.model._prepared, fit._estimate.theta, new, "group", True)
    close(rows.scales[1][0], R["ranef"]["variances"], 1e-5)  # with the coefficients taken as known
    nested = formula(NESTED, oats()).fit()
    close(nested.random_effects["block"].Intercept, R["ranef nested"]["block"], 1e-4)
    close(nested.predict(oats(), level="group"), R["ranef nested"]["fitted"], 1e-6)


def test_profile_intervals_equal_lme4():
    limits = formula(SLOPE, sleep()).fit().conf_int(method="profile").to_numpy()
    close(limits[:2], R["profile"]["mean"], 1e-5)
    close(limits[[2, 4, 5]], R["profile"]["variances"], 1e-4)
