"""A term means what it would mean as a column computed by hand, in the fit and after it."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_elliptical as sme

from .support import close, formula, line, load, reloaded, same_fit


def standardised(x):
    return (x - x.mean()) / x.std()


def winsorised(x):
    return np.minimum(x, np.quantile(x, 0.97))


def powers(x):
    return np.vander(standardised(x), 3)[:, :2]


def logcube(n):
    return np.log(n**3)


NAMES = {"pd": pd, "stats": stats, "scores": np.array([0.0, 3, 1, 7, 2]), "np": np} | {
    f.__name__: f for f in (standardised, winsorised, powers, logcube)
}


def build(text, data, **keywords):
    return formula(text, data, eval_env=NAMES, **keywords)


def rich():
    """Columns of every type, with some responses missing."""
    data = line(60).assign(
        b=lambda d: d.z > 0,
        c=lambda d: pd.Categorical(d.f, ["none", "c", "a", "b"]),
        n=lambda d: 10**7 * (1 + d.t),
        when=pd.date_range("2020-03-25", periods=60, freq="7h", tz="Europe/Paris"),
        day=lambda d: d.when.dt.tz_localize(None),
        text=lambda d: d.day.astype(str),
        gappy=lambda d: d.w.mask(d.index % 9 == 2),
    )
    data.loc[3::7, "y"] = np.nan
    return data.set_index(pd.date_range("2001-01-20", periods=60, freq="2D"))


def by_hand(term, data):
    values = eval(term, NAMES | {"I": lambda x: x, "C": lambda x: x}, dict(data))
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return {"v": values}
    return {f"v{k}": column for k, column in enumerate(np.atleast_2d(np.asarray(values).T))}


#: Terms whose value for a new row is known.
PREDICTABLE = [
    "I(x - x.mean())",
    "I((x - np.median(x)) / x.std())",
    "I(x / max(x) + z / len(x))",
    "I((x - x.mean()).abs())",
    "x.clip(upper=x.quantile(0.97))",
    "I(x > x.median())",
    "g.map(x.groupby(g).mean())",
    "I(x * np.ones(len(x)))",
    "I((day - day.min()).dt.days)",
    "I((when - when.iloc[0]).dt.days)",
    "when.dt.hour",
    "pd.to_datetime(text).dt.hour",
    "x.index.month",
    "np.where(t.astype(str) == '2', x, z)",
    "scores[t]",
    "c.cat.codes",
    "I(c)",
    "pd.Categorical(t)",
    "C(f.astype('category'))",
    "C(f + t.mod(2).astype(str))",
    "gappy.fillna(0)",
    "gappy.fillna(gappy.mean())",
    "z.clip(upper=gappy.fillna(0).mean())",
    "np.where(np.isnan(gappy), z, gappy)",
]
#: Terms that read other rows in a way that no statistic sums up.
ENTANGLED = [
    "x.shift(1)",
    "x.shift(1).bfill()",
    "gappy.shift(2)",
    "gappy.ffill()",
    "b.shift(1).astype(float)",
    "np.log(x).diff()",
    "np.cumsum(x)",
    "x.rolling(3).mean()",
    "x.rank()",
    "x.groupby(g).transform('mean')",
    "x.groupby(g).shift(1)",
    "pd.qcut(x, 3)",
    "pd.cut(x, 3)",
    "pd.factorize(f)[0]",
    "np.arange(len(x))",
    "stats.zscore(x)",
    "standardised(x)",
    "winsorised(x)",
    "powers(x)",
]


@pytest.mark.slow
@pytest.mark.parametrize("term", PREDICTABLE + ENTANGLED)
def test_a_term_equals_the_column_computed_by_hand_and_predicts_its_fitted_rows(term):
    data = rich()
    columns = by_hand(term, data)
    result = build(f"y ~ {term}", data).fit()
    same_fit(result, formula(f"y ~ {' + '.join(columns)}", data.assign(**columns)).fit())
    fitted, rng = result.fittedvalues, np.random.default_rng(0)
    for twin in (result, reloaded(result)):
        close(twin.predict(data)[fitted.index], fitted)
        for size in (1, 20):
            rows = rng.choice(fitted.index, size, replace=False)
            close(twin.predict(data.loc[rows]), fitted[rows])


@pytest.mark.parametrize("term", PREDICTABLE)
def test_rows_outside_the_fit_are_predicted_with_what_the_fit_learnt(term):
    data = rich()
    columns = by_hand(term, data)
    reference = formula(f"y ~ {' + '.join(columns)}", data.assign(**columns)).fit()
    result, new = reloaded(build(f"y ~ {term}", data).fit(), remove_data=True), data.y.isna()
    close(result.predict(data[new]), reference.predict(data.assign(**columns)[new]))


@pytest.mark.parametrize("term", ENTANGLED)
def test_new_rows_are_refused_where_the_term_reads_others(term):
    result = build(f"y ~ {term}", rich()).fit()
    with pytest.raises(ValueError, match=r"depends on the other rows.*as a column"):
        result.predict(rich().reset_index(drop=True)[:30])


def test_a_lag_predicts_rows_that_continue_the_data_or_that_give_its_value():
    data = line(50)
    result = formula("y ~ x.shift(1)", data[:40]).fit()
    a, b = result.params[:2]
    close(result.predict(data)[1:], a + b * data.x[:-1])
    close(result.predict(data.head(3)), [np.nan, *(a + b * data.x[:2])])
    close(result.predict({"x.shift(1)": [2.0]}), [a + 2 * b])


def test_a_series_that_comes_back_in_another_order_is_matched_by_label():
    data = line().sample(frac=1, random_state=0)
    expected = data.groupby("g").x.transform(lambda x: x.rolling(2, min_periods=1).mean())
    close(formula("y ~ x.groupby(g).rolling(2, min_periods=1).mean()", data).exog[:, 1], expected)
    close(formula("y ~ x.sort_values()", data).exog[:, 1], data.x)


def test_a_response_may_read_other_rows():
    data = rich()
    same_fit(
        formula("y.diff() ~ x", data).fit(), formula("v ~ x", data.assign(v=data.y.diff())).fit()
    )


def test_terms_see_only_the_subset_and_a_lag_over_its_gaps_is_pointed_out():
    data = line(60)
    same_fit(
        formula("y ~ I(x - x.mean()) + z.groupby(g).shift(1)", data, data.g > 2).fit(),
        formula("y ~ I(x - x.mean()) + z.groupby(g).shift(1)", data[data.g > 2]).fit(),
    )
    with pytest.warns(sme.EllipticalWarning, match="passes over those that are left out"):
        model = formula("y ~ x.shift(1)", data, data.t != 2)
    close(model.exog[:, 1], data.x[data.t != 2][:-1])
    assert model.data.frame.index.equals(data.index[data.t != 2][1:])


def test_a_file_from_before_terms_were_tried_warns_when_it_predicts():
    result = formula("y ~ I(x - x.mean())", line()).fit()
    result.model._prepared.recipe.namespace.clear()
    old = reloaded(result)
    close(old.fittedvalues, result.fittedvalues)
    with pytest.warns(sme.EllipticalWarning, match="depends on the other rows"):
        old.predict(line()[:3])


def test_new_rows_take_the_types_of_the_fit():
    data = rich()
    result = build("y ~ when.dt.hour + scores[t] + c.cat.codes", data).fit()
    new = data.assign(when=data.when.dt.tz_convert("UTC"), t=data.t * 1.0, c=data.f)
    close(result.predict(new), result.predict(data))
    close(result.predict(pl.from_pandas(data)), result.predict(data))
    with pytest.raises(ValueError, match="no time zone"):
        result.predict(data.assign(when=data.day))
    with pytest.raises(ValueError, match="level 'd', which was not in the fit"):
        result.predict(data.assign(c="d"))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x > 2) + (x > 4))", lambda d: 1 * (d.x > 2) + 1 * (d.x > 4)),
        ("I(b - (x > 2) + b)", lambda d: 2 * d.b - 1 * (d.x > 2)),
        ("I(x * -b)", lambda d: -d.x * d.b),
        ("logcube(n)", lambda d: 3 * np.log(d.n)),
        (
            "f.astype('category').map({'a': 1, 'b': 2, 'c': 4}).astype(float)",
            lambda d: 2.0 ** (d.c.cat.codes - 2).mod(3),
        ),
        ("c.map({'a': 1, 'b': 2, 'c': 4})", lambda d: d.f.map({"a": 1, "b": 2, "c": 4})),
    ],
)
def test_truth_values_count_and_integers_do_not_overflow(term, expected):
    data = rich().assign(y=line(60).y.to_numpy())
    close(build(f"y ~ {term}", data).exog[:, 1], expected(data))


def test_values_from_outside_the_data_follow_their_rows():
    whole = line().assign(y=lambda d: d.y.mask(d.t == 1))
    data = whole.sample(30, random_state=0)
    names = {"other": {"z": whole.z}, "whole": whole, "values": list(data.z), "name": "z"}
    names |= {"block": data[["x", "z"]].to_numpy()}
    reference = formula("y ~ x + z", data).fit()
    for text in ("x + other['z']", "x + I(1 * whole.z)", "x + values", "x + Q(name)", "block"):
        result = formula(f"y ~ {text}", data, eval_env=names).fit()
        same_fit(reloaded(result), reference)
    with pytest.raises(ValueError, match="'block' came from outside the data"):
        result.predict(data)
    close(formula("y ~ np.arange(30)", data).exog[:, 1], np.flatnonzero(data.t != 1))


def test_a_statistic_of_another_frame_is_kept_without_that_frame():
    other, data = line(seed=1), line()
    text = "y ~ I(x - other.x.mean()) + z.clip(upper=other['z'].median())"
    result = reloaded(formula(text, data).fit())
    close(result.model.exog[:, 1], data.x - other.x.mean())
    close(result.predict(data[:2]), result.fittedvalues[:2])


def test_what_the_caller_changes_later_does_not_reach_the_model():
    data, cuts = line(), [0, 2, 3, 9]
    model = formula("y ~ C(np.digitize(x, cuts))", data)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    result = model.fit(**options)
    cuts[1], data.loc[:, "g"] = 1.5, np.arange(40) // 10
    close(result.predict(data), result.fittedvalues)
    close(model.fit(**options).bse, result.bse)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("x + z + x:z:x", r"I\(x\*\*2\)"),
        ("x*(x + z)", r"I\(x\*\*2\)"),
        ("f*np.log(x)**3", r"I\(np.log\(x\)\*\*3\)"),
        ("x/w", r"I\(x/w\)"),
        ("x - z", r"I\(a - z\)"),
    ],
)
def test_an_operator_meant_as_arithmetic_is_pointed_out(terms, advice):
    with pytest.warns(sme.EllipticalWarning, match=advice):
        formula(f"y ~ {terms}", line())
    with pytest.warns(sme.EllipticalWarning, match=advice):
        formula("y ~ 1", line(), scale=f"~ {terms}")


@pytest.mark.parametrize(
    "terms", ["(x + z + w)**2 - x:z", "f/x", "(x + z)*(x + w)", "x*f - 1", "f*(f + x)", "1 + 0 + x"]
)
def test_operators_in_their_proper_use_pass_in_silence(terms):
    assert (
        formula(f"y ~ {terms}", line()).exog_names[:-1]
        == smf.ols(f"y ~ {terms}", line()).exog_names
    )


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(t) + as.factor(f)", "C(t) + f"),
        ("factor(f, levels=c('c', 'a', 'b'))", "C(f, levels=['c', 'a', 'b'])"),
        ("relevel(factor(f), ref='b')", "C(f, Treatment('b'))"),
        ("ifelse(x > 3, z, 0) + pmax(x - 2, 0)", "np.where(x > 3, z, 0) + maximum(x - 2, 0)"),
        ("poly(x, 2, raw=TRUE) + poly(z, degree=1, raw=T)", "x + I(x**2) + z"),
        ("scale(x) + log(w, 2)", "I((x - x.mean()) / x.std()) + log2(w)"),
        ("x + (1 | factor(g))", "x + (1 | g)"),
        (".", "f + x + z + g + t + w"),
        (". - w - t + (1 | g)", "f + x + z + (1 | g)"),
    ],
)
def test_habits_from_r_work(theirs, ours):
    result, reference = (formula(f"y ~ {terms}", line()).fit() for terms in (theirs, ours))
    same_fit(result, reference)
    close(reloaded(result).predict(line()[:3]), reference.fittedvalues[:3])


def test_poly_gives_the_coefficients_of_r():
    result = formula("volume ~ poly(girth, 2)", load("trees")).fit()
    close(result.params[:3], [30.17096774, 87.07342495, 14.59179327], 1e-8)  # lm
    plain = smf.ols("volume ~ girth + I(girth**2)", load("trees")).fit()
    new = pd.DataFrame({"girth": [5.0, 30.0]})
    close(pickle.loads(pickle.dumps(result)).predict(new), plain.predict(new))


def test_the_dot_passes_over_responses_and_weights():
    data = line()[["y", "x", "z", "w"]].rename(columns={"z": "body mass"})
    model = formula("log(y) ~ .", data, weights="w")
    assert model.exog_names == ["Intercept", "x", "Q('body mass')", "sigma2"]


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x + offset(z)", r"I\(y - z\)"),
        ("ns(x, 3)", r"cr\(x"),
        ("as.numeric(f)", r"'as.numeric'.*astype\(float\)"),
        ("(x + z)^2", r"\(a \+ b\)\*\*2"),
        ("x^2", r"I\(x\*\*2\)"),
        ("I(f %in% c('a', 'b'))", "isin"),
        ("d$x", r"not as d\$x"),
        ("I(!(x > 2))", "write ~"),
        ("I(x > 1 && x < 3)", "write &"),
        ("(x - 1).abs()", r"inside I\(\)"),
        ("`x`", r"Q\("),
        ("max(x, 2)", r"maximum\(x, 0\)"),
        ("I(x - mean(x))", r"x.mean\(\)"),
        ("c(f)", r"C\(x\)"),
        ("x + Error(g)", r"\(1 \| block/plot\)"),
        ("x.mean()", "one value for each row"),
        ("np.diff(x)", "one value for each row"),
        ("stats::poly(x, 2)", "without the name of its package"),
        ("sslogis(x, a, b, c)", "Did you mean 'SSlogis'"),
        ("LL.4(x, b, c, d, e)", r"write LL4\(dose"),
        ("C(f, contr.sum)", r"C\(f, Sum\)"),
        ("x + diag(x | g)", r"\(x \|\| group\)"),
        ("SSmicmen(x, V, K) ~ V | g", r"random='\(V \| g\)'"),
        ("I(x + 1e9) + I((x + 1e9)**2)", "Subtract an origin"),
        ("poly(t, 5)", "below the number of its distinct values"),
    ],
)
def test_other_habits_are_answered_with_our_spelling(terms, advice):
    with pytest.raises(ValueError, match=advice):
        formula(f"y ~ {terms}", line())


def weights_by_day():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pen": np.repeat(list("ABCDEF"), 4), "day": np.tile([0, 7, 14, 21], 6)})
    return data.assign(y=(1200 + 4 * data.day + rng.normal(0, 40, 24)).round(1))


def appended(data, *rows):
    return pd.concat([data, pd.DataFrame(rows, columns=data.columns)], ignore_index=True)


SHEETS = {
    "total": lambda d: appended(d, ["Total", d.day.sum(), d.y.sum()]),
    "no label": lambda d: appended(d, [None, d.day.sum(), d.y.sum()]),
    "no label, rounded": lambda d: appended(d, [None, 0, d.y.sum() + 1]),
    "rounded": lambda d: appended(d, ["SUM", 0, round(d.y.sum(), -2)]),
    "average": lambda d: appended(d, ["Average", 10.5, round(d.y.mean(), 1)]),
    "on top": lambda d: appended(d, ["All", d.day.sum(), d.y.sum()])[::-1],
    "shuffled": lambda d: appended(d, ["Total", 252, d.y.sum()]).sample(frac=1, random_state=0),
    "with gaps": lambda d: appended(d.assign(day=d.day.mask(d.index == 3)), [None, 231, d.y.sum()]),
    "in the index": lambda d: appended(d, ["Total", 1, 0.9 * d.y.sum()]).set_index("pen"),
    "then a mean": lambda d: appended(d, ["Total", 252, d.y.sum()], ["Mean", 10.5, d.y.mean()]),
    "subtotals": lambda d: appended(
        d, *d.groupby(d.pen + " total")[["day", "y"]].sum().reset_index().to_numpy()
    ),
}


@pytest.mark.parametrize("sheet", SHEETS)
def test_a_row_of_totals_is_pointed_out(sheet):
    with pytest.warns(sme.EllipticalWarning, match=r"Rows? (24|'Total').* like .*total"):
        formula("y ~ day", SHEETS[sheet](weights_by_day()))


def test_ordinary_data_are_not_taken_for_totals():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for size in rng.integers(4, 15, 150):
            doses = np.r_[1, 2.0 ** np.arange(size - 1)]  # each is the sum of those before it
            kind = np.resize(["total", "free"], size)
            formula("y ~ x + f", {"x": doses, "f": kind, "y": rng.lognormal(size=size).round(2)})


def test_the_advice_for_cells_of_numbered_levels_keeps_their_columns():
    data = line().assign(t=lambda d: (d.t % 3).astype(str))
    with pytest.raises(ValueError, match=r"write C\(f \+ t\)"):
        formula("y ~ I(f + t)", data)
    means = formula("y ~ C(f + t)", data).fit().marginal_means("f", by="t")
    cells = data.groupby(["f", "t"]).y.mean()
    close(means.set_index(["f", "t"]).estimate.loc[cells.index], cells)


def test_a_row_of_units_is_blamed_for_the_text_that_it_causes():
    data = pd.read_csv(io.StringIO("g,x,y\n,cm,kg\na,1,2.5\nb,2,3.1\na,3,4.4\nb,4,4.9\na,5,6.2\n"))
    with pytest.raises(ValueError, match="because of 'kg' in row 0"):
        formula("y ~ x + g", data)


def test_a_flat_list_holds_values_of_the_only_predictor():
    curve = formula("y ~ a*x**b", line(), start={"a": 10, "b": 0.5}).fit()
    for result in (formula("y ~ x", line()).fit(), formula("y ~ log(x)", line()).fit(), curve):
        expected = result.predict({"x": [2.0, 3.0]})
        for values in ([2, 3], (2, 3), np.array([2.0, 3]), pd.Series([2, 3]), pl.Series([2, 3])):
            close(result.predict(values), expected)
        close(result.predict(2), expected[:1])
        close(result.predict([{"x": 2}, {"x": 3}]), expected)


def test_a_list_that_could_be_a_row_of_the_design_is_not_guessed_at():
    result = formula("y ~ x", line()).fit()
    with pytest.warns(sme.EllipticalWarning, match="read as one row of the design"):
        close(result.predict([1, 3]), result.predict([[1, 3]]))
    with pytest.warns(sme.EllipticalWarning, match="'Intercept' is not 1"):
        formula("y ~ x + z", line()).fit().predict([2, 3, 4])
    with pytest.raises(ValueError, match="could be values of 'x', or one row"):
        formula("y ~ 0 + x + I(x**2)", line()).fit().predict([2, 4])


def test_a_response_that_a_prediction_ignores_is_pointed_out():
    data = line()
    several = formula("y + z ~ x", data).fit()
    several.predict(data)
    for new in (data[["x", "z"]], data.assign(y=np.nan)):
        with pytest.warns(sme.EllipticalWarning, match="'z' is a response.*'y' is predicted"):
            several.predict(new)
    mixed = formula("y ~ x + (1 | g)", data[data.g > 0]).fit()
    mixed.predict(data.drop(columns="y"), level="group")
    with pytest.warns(sme.EllipticalWarning, match="row 0 was not in the fit.*'y' are not used"):
        mixed.predict(data, level="group")
