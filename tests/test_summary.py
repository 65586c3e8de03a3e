"""Printed tables, and working beside the rest of statsmodels."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

import statsmodels_elliptical as sme

from .support import assay, close, formula, line

# Mean 3 and RSS 10, so the reduced σ² is 2.5 with standard error 2.5 sqrt(2/5), the
# mean's is sqrt(2.5/5), and the log-likelihood is -(5 log(5π) + 4)/2.
TABLE = """\
                           EllipticalModel Results
==============================================================================
Dep. Variable:                             y    No. Observations:            5
Family:                             Normal()    Log-Likelihood:         -8.885
Estimator:                      Bias-reduced    AIC:                    21.771
Std. errors:            expected information    BIC:                    20.990
Converged:                               yes    AICc:                   27.771
==============================================================================
Mean                             coef  std err     z   P>|z|   [0.025  0.975]
"""


def test_a_whole_summary():
    text = formula("y ~ 1", {"y": [1, 2, 3, 4, 5]}).fit().bias_reduced().summary().as_text()
    rows = [row.split() for row in text.splitlines() if row[0] not in "=-"]
    expected = [row.split() for row in TABLE.splitlines() if row[0] != "="]
    assert rows == [
        *expected,
        ["Intercept", "3.0000", "0.70711", "4.24", "<0.001", "1.6141", "4.3859"],
        ["Scale", "coef", "std", "err", "z", "P>|z|", "[0.025", "0.975]"],
        ["sigma2", "2.5000", "1.5811", "0.72376", "8.6355"],
    ]
    assert {len(row) for row in text.splitlines()[1:]} == {78}


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_significant_digits_survive_any_magnitude(method, factor):
    fit = formula("y ~ x", line().eval(f"y = y * {factor}"), family=sme.StudentT(4)).fit()
    text = str(getattr(fit, method)())
    assert "StudentT(df=4)" in text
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
