"""The named curves: R's values without a start, inside expressions, and in one orientation."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import statsmodels_elliptical as sme

from .support import ROOT, assay, close, differences, formula, load, same_fit

NLS = json.loads((ROOT / "tests/reference/curves.json").read_text())["values"]
T4 = sme.StudentT(4)
LL4 = "LL4(dose, slope, lower, upper, ed50)"
WRITTEN = "lower + (upper - lower)/(1 + (dose/ed50)^slope)"
TRUE = {"slope": 1.5, "lower": 1.0, "upper": 6.0, "ed50": 2.0}


def doses(seed=0, slope=1.5, ed50=2.0):
    dose = np.repeat([0, *np.geomspace(0.03, 100, 8)], 2)
    with np.errstate(divide="ignore"):
        mean = 1 + 5 / (1 + (dose / ed50) ** slope)
    noise = np.random.default_rng(seed).normal(0, 0.1, len(dose))
    return pd.DataFrame({"dose": dose, "y": mean + noise, "z": np.resize([0.0, 1], len(dose))})


@pytest.mark.parametrize("name", NLS)
def test_each_curve_equals_nls_without_a_start(name):
    case = NLS[name]
    model = formula(case["formula"], case["data"])
    fit = model.fit()
    assert list(fit.params.index) == [*case["coef"], "sigma2"]
    close(fit.params[:-1], list(case["coef"].values()), 1e-5)
    close(fit.bse[:-1] * np.sqrt(fit.nobs / fit.df_resid), case["se"], 1e-4)
    close(fit.llf, case["loglik"], 1e-8)
    point = fit.params.to_numpy() * 1.001
    close(model.hessian(point), differences(model.score, point, 1e-5 * point), 1e-5, 1e-5)


@pytest.mark.parametrize("slope", [1.5, -1.5])
@pytest.mark.parametrize("power", ["", "asymmetry"])
def test_a_dose_of_zero_on_either_plateau(slope, power):
    data, start = doses(slope=slope), TRUE | {"slope": slope} | ({power: 1} if power else {})
    named = f"LL5(dose, slope, lower, upper, ed50, {power})" if power else LL4
    fit = formula(f"y ~ {named}", data, family=T4).fit()
    near_zero = data.replace({"dose": {0: 1e-30}})
    written = formula(f"y ~ {WRITTEN}^{power or 1}", near_zero, start=start, family=T4).fit()
    same_fit(fit, written)
    close(fit.bias, written.bias, 1e-5)


def test_the_papers_assay_needs_no_start():
    fit = formula(f"count/1000 ~ {LL4}", load("radioimmunoassay"), family=T4).fit()
    close(fit.llf, assay(T4).fit().llf, 1e-9)


@pytest.mark.parametrize(
    ("named", "written", "start", "keywords"),
    [
        ("LL4(dose, slope, 1, upper, exp(e))", None, {"slope": 1, "upper": 6, "e": 1}, {}),
        ("LL4(dose, slope, lower, 6, 10^e)", None, {"slope": 1, "lower": 1, "e": 0}, {}),
        ("LL4(dose, 1.5, lower, upper, e*r^z)", None, {"lower": 1, "upper": 6, "e": 2, "r": 1}, {}),
        (f"100*{LL4} + shift*z", None, TRUE | {"lower": 0.01, "upper": 0.06, "shift": 0}, {}),
        (f"{LL4}*exp(k*z)", None, TRUE | {"k": 0}, {}),
        (
            "base + SSlogis(log(dose + 0.001), A, m, s)",
            None,
            {"base": 1, "A": 5, "m": 1, "s": -1},
            {},
        ),
        ("LL4(dose, ed50=ed50, slope=slope, lower=lower, upper=upper)", WRITTEN, TRUE, {}),
        (LL4, WRITTEN, TRUE, {"scale": "~ z", "family": T4}),
        (LL4, WRITTEN, TRUE, {"groups": "z", "correlation": sme.AR1()}),
        (LL4, WRITTEN, TRUE, {"fixed": {"lower": 0.8}}),
        (LL4, WRITTEN, TRUE, {"bounds": {"upper": (0, 7), "ed50": (1, 2.9)}}),
    ],
    ids=range(11),
)
def test_a_curve_starts_itself_inside_any_model(named, written, start, keywords):
    fit = formula(f"y ~ {named}", doses(), **keywords).fit()
    started = formula(f"y ~ {written or named}", doses(), start=start, **keywords).fit()
    close(fit.params[started.params.index], started.params, 1e-6, 1e-8)


def test_the_order_of_rows_does_not_choose_between_two_forms_of_one_curve():
    """Adding A to the base, and changing the signs of A and s, gives the same mean."""
    text = "y ~ base + SSlogis(log(dose + 0.001), A, m, s)"
    first = formula(text, doses()).fit()
    for seed in range(12):
        shuffled = formula(text, doses().sample(frac=1, random_state=seed)).fit()
        close(shuffled.params, first.params, 1e-6)


def test_a_log_symmetric_model_a_sum_of_curves_and_several_responses():
    logged = sme.LogSymmetricModel.from_formula
    same_fit(
        logged(f"y ~ {LL4}", doses()).fit(), logged(f"y ~ {WRITTEN}", doses(), start=TRUE).fit()
    )
    x = np.linspace(0, 20, 60)
    y = 3 / (1 + np.exp(4 - x)) + 5 / (1 + np.exp(2 * (14 - x))) + 0.05 * np.sin(7 * x)
    fit = formula("y ~ SSlogis(x, a, m, s) + SSlogis(x, b, n, t)", {"x": x, "y": y}).fit()
    close(sorted(fit.params[["m", "n"]]), [4, 14], 0.01)
    data = doses().assign(w=doses(1, -1.5).y)
    both = sme.EllipticalModel.from_expressions(
        data, {"y": LL4, "w": "LL4(dose, b, c, d, e)"}, [["u", 0], [None, "v"]], {"u": 1, "v": 1}
    ).fit()
    close(both.llf, sum(formula(f"{name} ~ {LL4}", data).fit().llf for name in "yw"))


def test_each_level_of_param_formulas_gets_its_own_start():
    """The three compounds share nothing, so one curve through them all would be flat."""
    parts = [doses(1, 1.5, 0.2), doses(2, -2, 20), doses(3, 1, 3).head(17)]
    data = pd.concat([part.assign(drug=name) for part, name in zip(parts, "abc", strict=True)])
    fit = formula(f"y ~ {LL4}", data, param_formulas=dict.fromkeys(TRUE, "~ 0 + drug")).fit()
    alone = [formula(f"y ~ {LL4}", part).fit().params[:-1] for part in parts]
    close(fit.params[:-1], np.transpose(alone).ravel(), 1e-6)
    assert fit.mle_retvals["iterations"] < 12


def test_one_orientation_on_every_plate_and_subject():
    text = "density ~ LL4(conc, slope, lower, upper, ed50)"
    table = sme.fit_by("Run", text, load("dnase"))
    plates = table.pivot(index="Run", columns="parameter", values="estimate")
    assert (plates.lower < plates.upper).all()
    alone = formula(text, load("dnase")[lambda d: d.Run == plates.index[4]]).fit()
    close(plates.iloc[4][alone.params.index], alone.params)
    table = sme.fit_by("Subject", "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", load("theoph"))
    subjects = table.pivot(index="Subject", columns="parameter", values="estimate")
    assert (subjects.lKa > subjects.lKe).sum() == 12


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("LL4", {"slope": 1, "lower": 2.4, "upper": 0, "ed50": 4}),
        ("SSfol", {"lKe": 0.5, "lKa": -3, "lCl": -4}),
        ("SSbiexp", {"A1": 0.2, "lrc1": -2, "A2": 2, "lrc2": 0.6}),
        ("SSfpl", {"A": 350, "B": 27, "xmid": 19, "scal": -7}),
    ],
)
def test_a_reversed_start_does_not_reverse_the_fit(name, start):
    fit = formula(NLS[name]["formula"], NLS[name]["data"], start=start).fit()
    close(fit.params[:-1], list(NLS[name]["coef"].values()), 1e-5)


def test_a_better_fit_of_the_mirrored_model_does_not_replace_the_one_that_was_named():
    # It is the lower plateau that moves with z, so the reversed curve fits far better.
    data = doses().assign(y=lambda d: d.y + d.z * (6 - d.y) / 5)
    start = {"slope": -1.5, "lower": 6, "upper": 1, "ed50": 2}
    fit = formula(f"y ~ {LL4}", data, start=start, param_formulas={"upper": "~ z"}).fit()

    def residuals(p):
        return data.y - p[1] - (p[2] + p[3] * data.z - p[1]) / (1 + (data.dose / p[4]) ** p[0])

    best = optimize.least_squares(residuals, [1.5, 1, 6, 0, 2], ftol=1e-14, xtol=1e-14)
    close(fit.params[:-1], best.x, 1e-5)
    assert formula(f"y ~ {LL4}", doses(), fixed={"slope": -1.5}).fit().params["lower"] > 5


def test_bounds_can_ask_for_the_other_orientation():
    case = NLS["SSfol"]
    start, bounds = {"lKe": 0.5, "lKa": -3, "lCl": -4}, {"lKa": (None, -1)}
    fit = formula(case["formula"], case["data"], start=start, bounds=bounds).fit()
    close(fit.params[["lKa", "lKe"]], [case["coef"]["lKe"], case["coef"]["lKa"]], 1e-5)


def test_a_column_that_hides_a_parameter_is_pointed_out():
    with pytest.warns(sme.EllipticalWarning, match="'upper' is a column of the data"):
        formula(f"y ~ {LL4}", doses().assign(upper=7.0))


def test_a_named_curve_is_saved_and_predicts():
    fit, file = formula(f"y ~ {LL4}", doses()).fit().bias_reduced(), io.BytesIO()
    fit.save(file)
    file.seek(0)
    slope, lower, upper, ed50 = fit.params[:4]
    expected = [upper, (lower + upper) / 2, lower + (upper - lower) / (1 + 2**slope)]
    close(sme.load(file).predict({"dose": [0, ed50, 2 * ed50]}), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("LL4(dose, a, b, c)", r"LL4 takes 5 argument.*LL4\(dose, slope, lower, upper, ed50\)"),
        ("SSlogis(does, a, b, c)", "'does' is not known. Did you mean 'dose'"),
        ("SSlogis(dose, a, b, c) + Dose", "'Dose' is not known. Did you mean 'dose'"),
        ("SSlogis(dose, a, b, width=c)", "'width' of SSlogis is not allowed.*'scal'"),
        ("LL4(dose - 1, a, b, c, d)", "mean is not finite in row 0.*no dose is negative"),
    ],
)
def test_a_curve_that_is_miswritten_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        formula(f"y ~ {text}", doses()).fit()
