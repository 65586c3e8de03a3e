"""Contrasts, slopes, weights, one-sided tests and multiplicity in marginal means."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import statsmodels_elliptical as sme

from .contrast_cases import r_oats
from .support import ROOT, close, formula, line, load

EMMEANS = json.loads((ROOT / "tests/reference/trials.json").read_text())["values"]
NUMBERS = ["estimate", "se", "df", "lower", "upper"]
OWN = {"trend": [-3, -1, 1, 3], "any": {0.6: 1 / 3, 0.0: -1, 0.2: 1 / 3, 0.4: 1 / 3}}
WEEKS = ["Week 2", "Week 4", "Week 8", "Week 12"]


def oats():
    return r_oats().eval("lot = x % 4").eval("male = (x > 8) * 1").eval("w = 1 + x % 3")


def reml(text, data=None, build=formula, **keywords):
    model = build(text, oats() if data is None else data, **keywords)
    return model.fit(inference="satterthwaite").reml()


def same_table(table, expected, atol=0.0):
    close(table[NUMBERS].T, [expected[name] for name in NUMBERS], 1e-5, 20 * atol)
    if "pvalue" in table:
        close(table.pvalue, expected["pvalue"], 2e-4, atol)


def levels(count, rows=3):
    arm = np.resize([f"line {k}" for k in range(count)], count * rows)
    return pd.DataFrame({"arm": arm, "y": np.random.default_rng(0).normal(size=len(arm))})


@pytest.fixture(scope="module")
def mixed():
    terms = "C(variety, Sum) * C(nitrogen) + side + C(variety, Sum) * log(x)"
    return reml(f"harvest ~ {terms} + (1 | block/variety)")


@pytest.fixture(scope="module")
def linear():
    return reml("harvest ~ variety * side * male + C(lot) * side + variety * x + nitrogen")


MIXED = {
    "named": ("nitrogen", {"by": "variety", "contrast": OWN, "adjust": "holm"}),
    "consecutive": ("nitrogen", {"by": "variety", "contrast": "consecutive"}),
    "poly": ("nitrogen", {"contrast": "poly"}),
    "slopes": ("variety", {"slope": "x"}),
    "slopes at": ("x", {"by": "variety", "slope": "x", "at": {"x": [2, 9]}}),
    "pairs of slopes": ("variety", {"slope": "x", "contrast": "pairwise", "adjust": "bonferroni"}),
    "larger": ("nitrogen", {"contrast": "control", "alternative": "larger", "null": 15}),
    "smaller": (
        "nitrogen",
        {"contrast": "control", "alternative": "smaller", "null": 50, "adjust": "holm"},
    ),
    "means against a value": ("nitrogen", {"null": 100}),
}


@pytest.mark.parametrize("name", MIXED)
def test_contrasts_slopes_and_margins_are_emmeanss(mixed, name):
    table = mixed.marginal_means(MIXED[name][0], **MIXED[name][1])
    assert "pvalue" in table
    same_table(table, EMMEANS["mixed"][name])
    if name in ("named", "poly"):
        assert table.contrast.tolist() == EMMEANS["mixed"][name]["label"]


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("proportional", {}),
        ("proportional by", {"by": "lot"}),
        (
            "proportional at",
            {"at": {"lot": [1, 2], "x": [3, 8], "variety": ["Victory", "Marvellous"]}},
        ),
        ("proportional slope", {"factors": "side", "slope": "x"}),
    ],
)
def test_proportional_weights_are_emmeanss(linear, name, keywords):
    table = linear.marginal_means(**{"factors": "variety", **keywords}, weights="proportional")
    same_table(table, EMMEANS["linear"][name])


def test_proportions_count_rows_and_not_their_weights():
    res = reml("harvest ~ variety * side + nitrogen", weights="w")
    same_table(res.marginal_means("variety", weights="proportional"), EMMEANS["weighted"])
    res.remove_data()
    with pytest.raises(ValueError, match="counts the rows"):
        res.marginal_means("variety", at={"nitrogen": 0.2}, weights="proportional")


def test_the_multivariate_t_serves_any_contrasts_and_either_side(linear):
    """R's integral is by simulation, and good to 1e-3."""
    table = linear.marginal_means("lot", contrast="consecutive", adjust="dunnett")
    same_table(table, EMMEANS["linear"]["consecutive dunnett"], 2e-3)
    margin = {"alternative": "larger", "null": -12}
    table = linear.marginal_means("lot", contrast="control", adjust="dunnett", **margin)
    same_table(table, EMMEANS["linear"]["one-sided dunnett"], 2e-3)


def test_a_log_symmetric_model_takes_its_margin_as_a_ratio():
    res = reml("harvest ~ variety * nitrogen", build=sme.LogSymmetricModel.from_formula)
    table = res.marginal_means("variety", contrast="control", alternative="larger", null=0.8)
    same_table(table, EMMEANS["logs"]["margin"])
    same_table(res.marginal_means("variety", slope="nitrogen"), EMMEANS["logs"]["slopes"])
    assert (res.marginal_means("variety", alternative="smaller").lower == 0).all()
    with pytest.raises(ValueError, match="not its logarithm"):
        res.marginal_means("variety", contrast="control", null=np.log(0.8))


def test_polynomials_are_emmeanss_for_up_to_twelve_levels():
    data = levels(12)
    res, means = formula("y ~ arm", data).fit(), data.y.to_numpy().reshape(3, 12).mean(axis=0)
    for count, weights in enumerate(EMMEANS["polynomials"], 2):
        table = res.marginal_means("arm", at={"arm": data.arm[:count]}, contrast="poly")
        close(table.estimate, np.array(weights) @ means[:count])


def test_weights_are_matched_by_label(mixed):
    trend = pd.Series([3, -3, 1, -1], [0.6, 0, 0.4, 0.2])
    expected = mixed.marginal_means("nitrogen", contrast="poly")[NUMBERS][:1]
    for contrast in ({"trend": trend}, trend.to_frame("trend")):
        close(mixed.marginal_means("nitrogen", contrast=contrast)[NUMBERS], expected)
    cells = {"Victory, sides": {("Victory", True): 1, ("Victory", False): -1}}
    found = mixed.marginal_means(["variety", "side"], contrast=cells)
    close(found.estimate, mixed.params["side[T.True]"])
    with pytest.warns(sme.EllipticalWarning, match="add up to -0.01"):
        mixed.marginal_means("nitrogen", contrast={"any": [-1, 0.33, 0.33, 0.33]})


def test_a_contrast_that_the_model_holds_at_zero_is_not_tested():
    res = reml("harvest ~ variety + x + I(x**2) + nitrogen")
    curved = res.marginal_means("nitrogen", at={"nitrogen": [0.1, 0.2, 0.3]}, contrast="poly")
    bend = res.marginal_means("x", at={"x": [1.1, 2.2, 3.3]}, slope="x", contrast="poly")
    for table in (curved, bend):
        assert table.estimate[1] == 0
        assert table.pvalue.isna().tolist() == [False, True]


def test_slopes_are_derivatives_at_any_offset_and_at_the_ends_of_a_spline():
    data = line().eval("far = x + 1e8")
    res = formula("y ~ I(far - 1e8) + I((far - 1e8)**2)", data).fit()
    close(res.marginal_means(slope="far").estimate, res.params.iloc[1:3] @ [1, 2 * data.x.mean()])
    at = {"x": [data.x.min(), 3, data.x.max()]}
    spline, (a, b, c, _) = formula("y ~ bs(x, 3)", data).fit(), np.polyfit(data.x, data.y, 3)
    slopes = spline.marginal_means("x", at=at, slope="x").estimate
    close(slopes, np.polyval([3 * a, 2 * b, c], at["x"]), 1e-4)
    with pytest.raises(ValueError, match="no slope where 'x' is 3"):
        formula("y ~ x + I(x > 3)", data).fit().marginal_means(at={"x": 3}, slope="x")


@pytest.mark.parametrize(
    "method",
    [
        "wald",
        "satterthwaite",
        "kenward-roger",
        "jackknife",
        "profile",
        "rstar",
        "auto",
        "calibrated",
    ],
)
def test_a_one_sided_limit_is_the_margin_that_its_test_just_rejects(method):
    grouped = method not in ("auto", "calibrated")
    res = formula("y ~ f * x" + " + (1 | g)" * grouped, line(80)).fit(inference=method)
    request = {"factors": "f", "slope": "x", "contrast": {"b": {"b": 1, "a": -0.5, "c": -0.5}}}
    for alternative, closed, opened in [
        ("larger", "lower", "upper"),
        ("smaller", "upper", "lower"),
    ]:
        row = res.marginal_means(**request, alternative=alternative, alpha=0.1).iloc[0]
        assert np.isinf(row[opened])
        test = res.marginal_means(**request, alternative=alternative, null=row[closed])
        close(test.pvalue, 0.1, 0.15 if method == "calibrated" else 1e-4)


def dunnetts_tail(limit, count, df, sides):
    """Dunnett's (1955) double integral, for equal groups."""
    z, weights = special.roots_hermitenorm(100)

    def given(s):
        reach = limit * s * np.sqrt(2)
        outside = special.ndtr(z - reach) + (sides - 1) * special.ndtr(-z - reach)
        any_outside = -np.expm1(count * np.log1p(-outside.clip(max=1 - 1e-16)))
        return any_outside @ weights / weights.sum() * stats.chi.pdf(s, df, scale=df**-0.5)

    return integrate.quad(given, 0, 6, points=[0.5, 1], epsabs=0)[0]


@pytest.mark.parametrize(("count", "sides"), [(3, 1), (3, 2), (60, 2)])
def test_dunnetts_adjustment_is_his_integral_far_into_the_tail(count, sides):
    data = levels(count)
    data.loc[data.arm == "line 2", "y"] += 7
    alternative = "larger" if sides == 1 else "two-sided"
    table = reml("y ~ arm", data).marginal_means(
        "arm", contrast="control", adjust="dunnett", alternative=alternative
    )[:6]
    t = table.estimate / table.se
    exact = [dunnetts_tail(x if sides == 1 else abs(x), count - 1, 2 * count, sides) for x in t]
    close(table.pvalue, exact, 5e-3 if count > 3 else 3e-4)
    critical = (table.estimate[0] - table.lower[0]) / table.se[0]
    close(dunnetts_tail(critical, count - 1, 2 * count, sides), 0.05, 4e-3 if count > 3 else 3e-4)


@pytest.mark.parametrize(("tails", "method"), [("unit", "jackknife"), ("rows", "satterthwaite")])
def test_dunnetts_adjustment_takes_the_methods_own_covariance(tails, method):
    res = formula("y ~ f + x + (1 | g)", line(), family="t(4)", tails=tails).fit(inference=method)
    table = res.marginal_means("f", contrast="control", adjust="dunnett", alternative="larger")
    covariance = res.cov_params().iloc[1:3, 1:3].to_numpy()
    close(table.se, np.sqrt(np.diag(covariance)))
    correlation = covariance / np.outer(table.se, table.se)
    for row in table.itertuples():
        law, limit = stats.multivariate_t(shape=correlation, df=row.df), row.estimate / row.se
        close(row.pvalue, 1 - law.cdf([limit, limit], maxpts=20_000, random_state=0), 0, 5e-5)


def test_a_contrast_that_is_given_twice_counts_once_in_the_multivariate_t(mixed):
    twice = {"one": [-1, 1, 0, 0], "again": [2, -2, 0, 0]}
    close(
        mixed.marginal_means("nitrogen", contrast=twice, adjust="dunnett").iloc[:, 1:],
        mixed.marginal_means("nitrogen", contrast=twice).iloc[:, 1:],
    )


def test_holms_adjustment_needs_no_matrix_of_all_pairs():
    res, peaks = formula("y ~ arm", levels(80)).fit(), []
    for adjust in (None, "holm"):
        tracemalloc.start()
        try:
            res.marginal_means("arm", contrast="pairwise", adjust=adjust)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0]


def test_levels_keep_the_formulas_order_and_numbers_in_text_count_as_numbers():
    data = line().assign(visit=np.resize(WEEKS, 40))
    res = formula("y ~ C(f, levels=['c', 'a', 'b']) + visit", data).fit()
    assert res.marginal_means("f", contrast="control").contrast.tolist() == ["a - c", "b - c"]
    assert res.marginal_means("visit").visit.tolist() == WEEKS


def test_a_named_reference_is_the_control_and_leaves_the_order_alone():
    plain, named = (formula(f"y ~ C(t{k})", line()).fit() for k in ("", ", Treatment(2)"))
    assert named.marginal_means("t", contrast="control").contrast[0] == "0 - 2"
    close(*(res.marginal_means("t", contrast="poly").estimate for res in (plain, named)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"contrast": "consec"}, "'consecutive'"),
        ({"contrast": [-1, 0, 1]}, "a dict of named weights"),
        ({"contrast": {}}, "a dict of named weights"),
        ({"contrast": {"a": [1, -1]}}, "3 numbers.*'Golden Rain', 'Marvellous', 'Victory'"),
        ({"contrast": {"Victory": 1, "Marvellous": -1}}, "must be 3 numbers"),
        ({"contrast": {"a": [0, 0, 0]}}, "not all 0"),
        ({"contrast": {"a": {"Rye": 1}}}, "'Rye', which is not among the levels"),
        ({"contrast": {"a": pd.Series([1, 0, -1])}}, "not among the levels"),
        ({"factors": ["variety", "side"], "contrast": "poly"}, "one factor"),
        ({"factors": None, "contrast": "control"}, "two or more means"),
        ({"contrast": "pairwise", "adjust": "tukey", "alternative": "larger"}, "two-sided"),
        ({"slope": "nitrogen"}, "takes 'nitrogen' as a factor"),
        ({"slope": "y"}, "slope= names 'y'"),
        ({"weights": "cells"}, "'equal', 'proportional'"),
        ({"alternative": "greater"}, "'larger', 'smaller'"),
        ({"alternative": "larger", "alpha": 0.5}, "below 0.5"),
        ({"null": [1, 2]}, "one finite number"),
    ],
)
def test_a_bad_request_is_explained(mixed, keywords, message):
    with pytest.raises(ValueError, match=message):
        mixed.marginal_means(**{"factors": "variety", **keywords})


def test_a_plot_shows_the_margin_and_says_what_its_bars_are():
    figures = pytest.importorskip("matplotlib.figure")
    data = load("orthodont").replace({"Female": "under $5", "Male": "over $5"})
    res, axis = formula("distance ~ Sex * age", data).fit(), figures.Figure().subplots()
    res.plot_marginal_means("Sex", slope="age", alternative="larger", null=0.3, ax=axis)
    assert [label.get_text() for label in axis.get_xticklabels()] == [r"over \$5", r"under \$5"]
    assert axis.get_ylabel() == "distance: slope in age"
    assert axis.get_title("left") == "95% one-sided confidence intervals"
    close(axis.lines[0].get_ydata(), 0.3)
    close(axis.lines[1].get_ydata(), res.params["age"] + np.r_[0, res.params.iloc[3]])
