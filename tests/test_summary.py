"""Printed tables, and working beside the rest of statsmodels."""

import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

import statsmodels_elliptical as sme

from .support import assay, close, formula, line, load
from .zoo import fitted

# Mean 3 and RSS 10, so the reduced σ² is 2.5 with standard error 2.5 sqrt(2/5), the
# mean's is sqrt(2.5/5), and the log-likelihood is -(5 log(5π) + 4)/2.
TABLE = """\
                           EllipticalModel Results
==============================================================================
Dep. Variable:                             y    No. Observations:            5
Family:                               normal    Log-Likelihood:         -8.885
Estimator:                      Bias-reduced    AIC:                    21.771
Std. errors:            expected information    BIC:                    20.990
Converged:                               yes    AICc:                   27.771
==============================================================================
Mean                             coef  std err     z   P>|z|   [0.025  0.975]
"""
TOO_SMALL = 'This sample is too small for Wald intervals: use fit(inference="auto").'


def test_a_whole_summary():
    text = formula("y ~ 1", {"y": [1, 2, 3, 4, 5]}).fit().bias_reduced().summary().as_text()
    rows = [row.split() for row in text.splitlines() if row[0] not in "=-"]
    expected = [row.split() for row in TABLE.splitlines() if row[0] != "="]
    assert rows == [
        *expected,
        ["Intercept", "3.0000", "0.70711", "4.24", "<0.001", "1.6141", "4.3859"],
        ["Scale", "coef", "std", "err", "[0.025", "0.975]"],
        ["sigma2", "2.5000", "1.5811", "0.72376", "8.6355"],
        TOO_SMALL.split(),
    ]
    assert {len(row) for row in text.splitlines()[1:-1]} == {78}


def words(text):
    """The rows of a printed summary, without its rules and its spacing."""
    return [" ".join(row.split()) for row in str(text).splitlines() if row[0] not in "=-"]


def test_the_summary_of_a_mixed_model_has_lmertests_figures():
    model = formula("Reaction ~ Days + (Days | Subject)", load("sleepstudy"))
    rows = words(model.fit(inference="satterthwaite").reml().summary())
    assert rows[6:11] == [
        "No. Groups: 18 Restricted log-lik.: -871.814",
        "Inference: Satterthwaite Group size: 10",
        "Mean coef std err df t P>|t| [0.025 0.975]",
        "Intercept 251.41 6.8246 17 36.84 <0.001 237.01 265.80",
        "Days 10.467 1.5458 17 6.77 <0.001 7.2060 13.729",
    ]
    # VarCorr of lmer's fit, which prints 612.10 where it stops short of 612.09.
    assert rows[17:21] == [
        "Sources of variation variance std dev corr[Intercept]",
        "Subject: Intercept 612.09 24.740",
        "Subject: Days 35.072 5.9221 0.066",
        "Residual 654.94 25.592",
    ]


def test_the_summary_of_a_meta_analysis_has_metafors_figures():
    model = formula("yi ~ 1", load("bcg_trials"), known_var="vi")
    text = " ".join(words(model.fit(inference="knapp-hartung").reml().summary()))
    # rma(yi, vi, data = dat.bcg, test = "knha")
    for part in ("Inference: Knapp", "τ²: 0.3132", "I²: 92.2%", "0.18079 12 -3.95 0.002 -1.1084"):
        assert part in text
    assert "Scale coef std err sigma2 0.31324 0.15859 The" in text
    assert "heterogeneity()" in text


def test_long_names_and_many_effects_fit_a_terminal():
    rng = np.random.default_rng(0)
    names = [f"a_long_name_{k}" for k in range(4)]
    data = pd.DataFrame(rng.normal(size=(240, 5)), columns=["y", *names])
    data["participant"], terms = np.arange(240) // 12, " + ".join(names)
    data["y"] += (rng.normal(size=(20, 4))[data.participant] * data[names]).sum(axis=1)
    res = formula(f"y ~ {terms} + (0 + {terms} | participant)", data).fit()
    text = res.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert {*res.params.index, *(f"corr[{name}]" for name in names[:3])} <= set(text.split())


def test_a_z_from_the_likelihood_is_explained():
    fit = assay(family=sme.StudentT(4)).fit(inference="rstar")
    text = " ".join(fit.summary().as_text().split())
    assert "not coef / std err" in text
    # Rounding decides whether the fit at a3 = 0 converges. If not, z is that of a nearer value.
    a2, a3 = fit.summary2().tables[1].loc[["a2", "a3"], "z"]
    assert 0.9 * a2 < a3 < 1.0001 * a2
    names = "'a2', 'a3', 'a4'" if a3 > 0.9999 * a2 else "'a2', 'a4'"
    assert f"{names} have the same z" in text


@pytest.mark.parametrize("name", ["random slope", "nested", "spatial", "several responses"])
def test_a_summary_fits_a_terminal_and_loses_nothing(name):
    summary = fitted(name).summary()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    cells = [word for table in summary.tables[1:] for row in table.data[1:] for word in row]
    facts = [word for row in summary.tables[0].data for word in row]
    assert set(" ".join(cells + facts).split()) <= set(summary.as_text().split())


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_no_cell_of_the_csv_is_a_formula(method):
    fit = formula("y ~ x", line().eval("y = -y")).fit()
    summary = getattr(fit, method)("=A1", ["=1+1", "@x", "-a"], "+title")
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert {"'=A1", "'=1+1", "'@x", "'-a", "'+title"} <= {cell for row in rows for cell in row}
    close(float(next(row for row in rows if row[0] == "'@x")[1]), fit.params["x"], 1e-4)


def test_a_held_parameter_is_shown_as_held_and_not_as_a_boundary():
    fit = formula("y ~ x", line(), fixed={"x": 2}).fit()
    for summary in (fit.summary(), fit.summary2()):
        assert re.search(r"^x +2.0000 +held$", summary.as_text(), re.MULTILINE)
        note = "'x' is held at the value given, and is not counted in AIC or BIC."
        assert summary.as_text().endswith(f"=\n{note}\n{TOO_SMALL}")


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_significant_digits_survive_any_magnitude(method, factor):
    fit = formula("y ~ x", line().eval(f"y = y * {factor}"), family=sme.StudentT(4)).fit()
    text = str(getattr(fit, method)())
    assert "t(4)" in text
    for name in ("x", "sigma2"):
        cells = re.search(rf"^{name} .*", text, re.MULTILINE)[0].split()
        close(
            [cells[1], cells[2], cells[-1]],
            [fit.params[name], fit.bse[name], fit.conf_int()[1][name]],
            1e-4,
        )


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_names_and_levels_stay_text_in_html_and_latex(method):
    data = line().replace({"f": {"b": "<script>b</script>", "c": r"\input{c}_100%&", "a": "#"}})
    summary = getattr(
        formula('Q("<i>y</i>") ~ f', data.rename(columns={"y": "<i>y</i>"})).fit(), method
    )()
    tree = ElementTree.fromstring(f"<div>{summary._repr_html_()}</div>")
    assert {node.tag for node in tree.iter()} <= {"div", "table", "caption", "tr", "th", "td", "p"}
    assert {"f[T.<script>b</script>]", "<i>y</i>"} <= {node.text for node in tree.iter()}
    latex = summary.as_latex()
    assert r"\textbackslash{}input\{c\}\_100\%\&" in latex
    assert {
        len(re.findall(r"(?<!\\)&", row)) for row in latex.splitlines() if row.endswith(r"\\")
    } == {3, 6}


AWKWARD = ["a,b", 'say "c"', "<i>d</i>", "e\nf", "$0_$10 & τ²"]


def awkward():
    data = line().assign(f=pd.Categorical(np.resize(["0", *AWKWARD], 40), ["0", *AWKWARD]))
    return formula("y ~ f + (1 | g)", data, family=sme.StudentT(4)).fit()


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_every_name_and_note_is_one_cell_of_the_csv(method):
    fit = awkward()
    summary = getattr(fit, method)(title="One, two")
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    found = {row[0]: row for row in reversed(rows) if row}
    assert rows[0] == ["One, two"]
    assert {len(found[name]) for name in fit.params.index} == {7}
    close([found[name][1] for name in fit.params.index], fit.params, 1e-4)
    assert rows[-2][0].endswith("errors, multiply their scale by 2.")
    assert rows[-1] == [TOO_SMALL]


def test_names_stay_text_in_a_single_table():
    fit = awkward()
    table, names = fit.summary().tables[1], list(fit.params.index[:6])
    for page in (table.as_html(), table._repr_html_()):
        assert [row[0].text for row in ElementTree.fromstring(page)][1:] == names
    assert [row[0] for row in csv.reader(io.StringIO(table.as_csv()))][1:] == names
    latex = table.as_latex_tabular()
    assert r"\$0\_\$10 \& $\tau$\textsuperscript{2}" in latex
    assert latex.isascii()
    assert "<b>" not in fit.summary(title="<b>").tables[0].as_html()
    assert "f[T.e f]" in fit.summary().as_text()


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_what_a_user_adds_to_a_summary_is_shown(form):
    fit = formula("y ~ x", line()).fit()
    second = fit.summary2()
    second.add_title("Own title")
    second.add_dict({"Site": "Leeds", "Ratio": 0.123456})
    second.add_df(pd.DataFrame({"gain": [1.5]}, ["arm"]), float_format="%.2f")
    second.add_text("Own note.")
    second.tables[1] = second.tables[1].rename({"x": "dose"})
    for text in ("Own title", "Leeds", "0.1235", "gain", "arm", "1.50", "Own note.", "dose"):
        assert text in getattr(second, form)()
    first = fit.summary()
    first.add_table_params(smf.ols("y ~ w", line()).fit(), xname=["A", "B"])
    first.add_extra_txt(["Own note."])
    del first.tables[2]
    text = getattr(first, form)()
    assert "Own note." in text
    assert re.search(r"\bB\b", text)
    assert "sigma2" not in text


def test_the_tables_of_summary2_hold_unrounded_numbers():
    fit = assay().fit()
    close(fit.summary2().tables[1].coef, fit.params[:4], 0)
    assert fit.summary().as_csv().count("a3") == 1


def test_summary_col_sets_fits_beside_ols():
    fit, ols = formula("y ~ x", line()).fit(), smf.ols("y ~ x", line()).fit()
    info = {"AIC": lambda result: f"{result.aic:.1f}"}
    summary = summary_col(
        [fit, fit.bias_reduced(), ols], stars=True, model_names=["ml", "br", "ols"], info_dict=info
    )
    table = summary.tables[0]
    assert table.iloc[:4]["br"].tolist() == table.iloc[:4]["ols"].tolist()
    assert table.loc["sigma2", "ml"] == f"{ols.ssr / 40:.4f}"
    assert "sigma2" in summary.as_html()
    assert "sigma2" in summary.as_latex()


def test_the_model_has_what_statsmodels_neighbours_look_for():
    model = formula("y ~ x + f", line())
    assert isinstance(model, GenericLikelihoodModel)
    assert (model.formula, model.endog_names) == ("y ~ x + f", "y")
    assert model.data.design_info is model.data.model_spec
    assert model.data.design_info.column_names == model.exog_names[:-1]
    assert model.data.frame.equals(line())
    assert model.loglike([0, 0, 0, 0, -1]) == -np.inf
    close(model.nloglike([0, 0, 0, 0, 1]), (line().y ** 2 + np.log(2 * np.pi)).sum() / 2)
