"""Marginal means and tests of terms."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm

import statsmodels_elliptical as sme

from .contrast_cases import REFERENCE, field, r_oats
from .support import assay, close, formula, load, shared

MEANS = ["estimate", "se", "df", "lower", "upper"]
TESTS = ["statistic", "df_num", "df_denom", "pvalue"]
PLOTS = " + (1 | block/variety)"


def reml(text, data, build=formula, **keywords):
    return build(text, data, **keywords).fit(inference="satterthwaite").reml()


def same_table(table, expected, rtol=1e-5, atol=0.0):
    close(table[MEANS], field(expected, MEANS), rtol, atol)
    if "pvalue" in table:
        close(table["pvalue"], expected["pvalue"], 20 * rtol, 1e-9)


@pytest.fixture(scope="module")
def split_plot():
    """R's fit has treatment contrasts throughout."""
    text = "harvest ~ C(variety, Helmert) * C(nitrogen, Sum) + side + log(x)"
    return reml(text + PLOTS, r_oats())


@pytest.mark.parametrize(
    ("name", "factors", "keywords"),
    [
        ("variety", "variety", {}),
        ("by", "variety", {"by": "nitrogen"}),
        ("both", ["side", "variety"], {}),
        ("at", "variety", {"at": {"x": [2, 9], "nitrogen": [0.2, 0.6]}}),
        ("none", "variety", {"by": "nitrogen", "contrast": "pairwise"}),
        ("tukey", "variety", {"by": "nitrogen", "contrast": "pairwise", "adjust": "tukey"}),
        ("holm", "nitrogen", {"contrast": "pairwise", "adjust": "holm"}),
        ("bonferroni", "nitrogen", {"contrast": "pairwise", "adjust": "bonferroni"}),
    ],
)
def test_marginal_means_are_emmeanss_whatever_the_coding(split_plot, name, factors, keywords):
    table = split_plot.marginal_means(factors, **keywords)
    # R's qtukey is good to four digits only.
    same_table(table, REFERENCE["means"][name], atol=1e-3 * (name == "tukey"))
    if factors == "variety":
        assert table.iloc[:, 0].tolist() == REFERENCE["means"][name]["label"]


def test_the_columns_are_the_factors_and_then_the_numbers(split_plot):
    assert list(split_plot.marginal_means("variety", "side")) == ["variety", "side", *MEANS]
    table = split_plot.marginal_means("variety", "side", contrast="control", control="Victory")
    assert list(table) == ["contrast", "side", *MEANS, "pvalue"]
    assert table.contrast.tolist() == ["Golden Rain - Victory", "Marvellous - Victory"] * 2
    close(split_plot.marginal_means().estimate, split_plot.marginal_means("side").estimate.mean())


def test_dunnetts_adjustment_is_the_multivariate_t():
    res = reml("harvest ~ variety + C(lot) + nitrogen", r_oats().eval("lot = x % 4"))
    table = res.marginal_means("lot", contrast="control", adjust="dunnett")
    expected = REFERENCE["means"]["dunnett"]  # both integrals are by simulation
    close(table[MEANS], field(expected, MEANS), 1e-6, 0.02)
    close(table.pvalue, expected["pvalue"], 0, 1e-3)


def test_a_log_symmetric_model_gives_medians_and_their_ratios():
    data = r_oats().eval("male = side * 1")
    res = reml("harvest ~ variety * nitrogen + male", data, sme.LogSymmetricModel.from_formula)
    same_table(res.marginal_means("variety"), REFERENCE["means"]["medians"])
    ratios = res.marginal_means("variety", contrast="pairwise", adjust="tukey")
    same_table(ratios, REFERENCE["means"]["ratios"])
    assert ratios.contrast.tolist() == REFERENCE["means"]["ratios"]["label"]


def test_a_trial_with_dropouts_gives_the_tables_of_emmeans_and_lmertest():
    res = reml(
        "FEV1 ~ RACE + SEX + FEV1_BL + ARMCD * AVISIT",
        pd.read_csv(shared("data/fev.csv")),
        groups="USUBJID",
        scale="~ AVISIT",
        correlation=sme.Unstructured("AVISIT"),
    )
    expected = REFERENCE["fev"]
    same_table(res.marginal_means("ARMCD", by="AVISIT"), expected["means"], 1e-4)
    same_table(res.marginal_means("ARMCD", "AVISIT", contrast="control"), expected["control"], 1e-4)
    assert res.anova().index.tolist() == expected["anova"]["term"]
    close(res.anova(), field(expected["anova"], TESTS), 1e-4, 1e-9)


def test_without_df_the_adjustment_is_on_the_normal_scale():
    model = formula("harvest ~ variety + nitrogen", r_oats(), family=sme.StudentT(4))
    res = model.fit(inference="profile")
    table = res.marginal_means("variety", contrast="pairwise", adjust="tukey")
    own = res.marginal_means("variety", contrast="pairwise").pvalue
    close(table.pvalue, stats.studentized_range.sf(2**0.5 * stats.norm.isf(own / 2), 3, np.inf))
    level = 2 * stats.norm.sf(stats.studentized_range.isf(0.05, 3, np.inf) / 2**0.5)
    limits = res.conf_int(level).loc["variety[T.Victory]"]
    close(table.loc[1, ["upper", "lower"]], -limits, 1e-5)


def test_what_involves_an_empty_cell_is_marked():
    data = r_oats().query("variety != 'Victory' or ~side")
    data = data.assign(side=data.side.map({True: "left", False: "right"}))
    res = reml("harvest ~ I(variety + side) + block", data)
    with pytest.warns(sme.EllipticalWarning, match="1 of the 3 rows cannot be estimated"):
        means = res.marginal_means("variety")
    assert means.estimate.isna().tolist() == [False, False, True]
    cells = pd.MultiIndex.from_product(
        [["Marvellous"], ["left", "right"], data.block.unique()], names=["variety", "side", "block"]
    )
    close(means.estimate[1], res.predict(cells.to_frame()).mean())
    blocks = res.marginal_means("block", contrast="control")  # the empty cell cancels
    close(blocks.estimate, res.params.filter(like="block"))


def test_the_refusal_of_an_empty_cell_gives_a_formula_that_works():
    data = load("oats").query("variety != 'Victory' or nitrogen < 0.5")
    with pytest.raises(ValueError, match="collinear") as refusal:
        formula("harvest ~ variety * C(nitrogen)", data)
    res = reml("harvest ~ " + re.search(r"write (C\(.*\)) in place", str(refusal.value))[1], data)
    with pytest.warns(sme.EllipticalWarning, match="1 of the 12 rows cannot be estimated"):
        means = res.marginal_means("variety", by="nitrogen")
    close(means.estimate.dropna(), data.groupby(["nitrogen", "variety"]).harvest.mean())


def test_each_response_and_each_parameters_formula_has_its_own_rows():
    data = load("airquality").dropna()
    both = reml("ozone + solar ~ C(month) + wind", data)
    alone = reml("solar ~ C(month) + wind", data)
    means = both.marginal_means("month").query("response == 'solar'")
    close(means[MEANS], alone.marginal_means("month")[MEANS], 1e-6)
    close(both.anova(2).loc[["solar.C(month)", "solar.wind"]], alone.anova(2), 1e-6)
    res = formula(
        "rate ~ Vm*conc/(K + conc)",
        load("puromycin"),
        start={"Vm": 200, "K": 0.1},
        param_formulas={"Vm": "~ state"},
    ).fit()
    means = res.marginal_means("state")
    assert means.parameter.tolist() == ["Vm", "Vm"]
    close(means.estimate, res.params.iloc[:2].cumsum())
    close(res.anova().loc["Vm.state", "pvalue"], res.pvalues.iloc[1])


def test_without_the_data_a_covariate_needs_its_value():
    res = reml("harvest ~ C(nitrogen) + side + x", r_oats())
    expected = res.marginal_means("nitrogen")
    res.remove_data()
    close(res.marginal_means("nitrogen", at={"x": r_oats().x.mean()}), expected)
    with pytest.raises(ValueError, match=r"values of 'x'.*at="):
        res.marginal_means("nitrogen")


def test_many_factors_need_no_whole_grid():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abcd"), (200, 13))).add_prefix("f")
    res = formula("y ~ " + " + ".join(data), data.assign(y=rng.normal(size=200))).fit()
    close(res.marginal_means().estimate, res.params.iloc[0] + res.params.iloc[1:-1].sum() / 4)
    with pytest.raises(ValueError, match="too many"):
        res.marginal_means(list(data))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"factors": "varity"}, "Did you mean 'variety'"),
        ({"by": "block"}, "not a column in the linear formula for the mean"),
        ({"by": "variety"}, "only once"),
        ({"at": {"nitrogen": 0.3}}, "level 0.3, which was not in the fit"),
        ({"at": {"x": "high"}}, "numbers"),
        ({"at": {"x": np.nan}}, "distinct values"),
        ({"at": {"x": -1}}, "cannot be evaluated"),
        ({"at": 3}, "must be a dict"),
        ({"adjust": "holm"}, "pass contrast="),
        ({"contrast": "control", "adjust": "tukey"}, "use adjust='dunnett'"),
        ({"contrast": "control", "control": "Rye"}, "control must be one of"),
        ({"factors": "x", "contrast": "pairwise"}, "two or more means"),
    ],
)
def test_a_bad_request_is_explained(split_plot, keywords, message):
    with pytest.raises(ValueError, match=message):
        split_plot.marginal_means(**{"factors": "variety", **keywords})


def test_a_model_without_a_linear_formula_is_refused():
    res = assay().fit()
    for report in (res.marginal_means, res.anova):
        with pytest.raises(ValueError, match="needs a linear formula"):
            report()


@pytest.mark.parametrize("terms", REFERENCE["anova"])
def test_anova_is_lmertests_on_unbalanced_data_whatever_the_coding(terms):
    for variety, nitrogen in [("variety", "C(nitrogen)"), ("C(variety, Sum)", "C(nitrogen, Poly)")]:
        text = terms.replace("variety", variety).replace("factor(nitrogen)", nitrogen)
        res = reml(f"harvest ~ {text}" + PLOTS, r_oats())
        for typ, expected in REFERENCE["anova"][terms].items():
            names = [
                term.replace("variety", variety).replace("factor(nitrogen)", nitrogen)
                for term in expected["term"]
            ]
            table = res.anova(int(typ))
            assert sorted(table.index) == sorted(names)
            close(table.loc[names], field(expected, TESTS), 2e-5, 1e-9)


def test_the_outer_factor_of_a_nested_term_is_averaged_over_the_inner():
    res = reml("harvest ~ variety + variety:side" + PLOTS, r_oats())
    for typ, expected in REFERENCE["nested_anova"].items():
        close(res.anova(int(typ)).loc["variety"], field(expected, TESTS)[0], 1e-5)


@pytest.mark.parametrize("typ", [2, 3])
def test_anova_of_a_linear_model_is_the_classical_table(typ):
    exact = anova_lm(
        smf.ols("harvest ~ C(variety, Sum) * C(side, Sum) + x", r_oats()).fit(), typ=typ
    )
    res = reml("harvest ~ variety * side + x", r_oats())
    exact = exact.drop(["Intercept", "Residual"], errors="ignore").iloc[[0, 1, 3, 2]]
    close(res.anova(typ)[["statistic", "pvalue"]], exact[["F", "PR(>F)"]], 1e-6)
    with pytest.raises(ValueError, match="typ must be 2 or 3"):
        res.anova(1)


@pytest.mark.parametrize("terms", ["variety", "variety * side + x", "variety:side"])
def test_without_an_intercept_anova_still_tests_differences_between_levels(terms):
    usual, bare = (formula(f"harvest ~ {k} + {terms}", r_oats()).fit() for k in (1, 0))
    for typ in (2, 3):
        close(bare.anova(typ), usual.anova(typ), 1e-6)


@pytest.mark.parametrize(
    ("terms", "fixed", "rest"),
    [
        ("variety * side + x", {"x": 2}, "variety * side"),
        ("variety + x", {"x": -1}, "variety"),
        (
            "variety * side + x",
            {"variety[T.Marvellous]:side[T.True]": 3, "variety[T.Victory]:side[T.True]": 0},
            "variety + side + x",
        ),
        ("side * x + variety", {"variety[T.Victory]": -5}, "side * x + marvellous"),
    ],
)
def test_anova_takes_fixed_coefficients_as_an_offset(terms, fixed, rest):
    data = r_oats().eval("marvellous = variety == 'Marvellous'")
    held = reml(f"harvest ~ {terms}" + PLOTS, data, fixed=fixed)
    offset = pd.DataFrame(held.model.exog, data.index, held.params.index[:-3])[list(fixed)]
    moved = reml(
        f"rest ~ {rest}" + PLOTS, data.assign(rest=data.harvest - offset @ pd.Series(fixed))
    )
    for typ in (2, 3):
        expected = moved.anova(typ).drop("marvellous", errors="ignore")
        pd.testing.assert_frame_equal(held.anova(typ).dropna(), expected, rtol=1e-5)


def test_marginal_means_take_fixed_coefficients_as_an_offset():
    data = r_oats()
    held = reml("harvest ~ variety + x" + PLOTS, data, fixed={"x": 2})
    moved = reml("I(harvest - 2*x) ~ variety" + PLOTS, data)
    shift = 2 * data.x.mean() * np.array([1, 0, 0, 1, 1])
    close(
        held.marginal_means("variety")[MEANS], moved.marginal_means("variety")[MEANS] + shift, 1e-6
    )
    request = {"factors": "variety", "contrast": "pairwise", "adjust": "tukey"}
    pd.testing.assert_frame_equal(held.marginal_means(**request), moved.marginal_means(**request))
    slope = held.marginal_means(slope="x").iloc[0]
    close(slope[["estimate", "se", "lower", "upper", "pvalue"]], [2, *[np.nan] * 4])


def test_a_term_that_cannot_be_fitted_away_leaves_the_rest_of_the_table(monkeypatch):
    res = formula("harvest ~ nitrogen + side", r_oats()).fit(inference="profile")
    joint, at = res._results._joint, res.params.index.get_loc("nitrogen")

    def failing(rows):
        if rows[0, at]:
            raise ValueError("No fit.")
        return joint(rows)

    monkeypatch.setattr(res._results, "_joint", failing)
    with pytest.warns(sme.EllipticalWarning, match="test of 'nitrogen' is left as NaN. No fit"):
        table = res.anova()
    squares = [smf.ols(f"harvest ~ nitrogen{more}", r_oats()).fit().ssr for more in ("", "+ side")]
    close(table.loc["side", "statistic"], len(r_oats()) * np.log(squares[0] / squares[1]), 1e-6)
    assert np.isnan(table.loc["nitrogen", "pvalue"])
