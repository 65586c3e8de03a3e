"""Frames as people bring them: the same result as from a clean one, or a clear refusal."""

import io
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import statsmodels_elliptical as sme

from .support import bcg, close, formula, line, load, same_fit

TEXT = "y ~ center(x) + f + b + C(k) + (1 | g)"
OPTIONS = {"scale": "~ z", "weights": "w", "known_var": "v", "correlation": sme.AR1("t")}


def clean():
    data = line(80)
    return data.assign(b=data.z > 0, k=np.arange(80) % 2, v=0.1, site=data.g // 2)


def fit(data, text=TEXT):
    return formula(text, data, **OPTIONS).fit(cov_type="cluster", cov_kwds={"groups": "site"})


@cache
def reference_fit(whole):
    return fit(clean() if whole else clean()[~holes()])


def holes():
    return (clean().g == 3) | (clean().index == 1)  # one whole group among them


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "small types": lambda d: d.astype({"k": "uint8", "t": "int8", "g": "float32"}),
    "decimal": lambda d: d.assign(x=d.x.map(Decimal)),
    "polars": pl.from_pandas,
    "polars categories": lambda d: pl.from_pandas(d).cast({"f": pl.Categorical}),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
    "repeated index": lambda d: d.set_axis([7] * len(d)),
    "multi-level index": lambda d: d.set_index(["f", "g"], drop=False),
    "unused levels": lambda d: d.assign(f=pd.Categorical(d.f, ["none", "a", "b", "zz", "c"])),
    "groups as text": lambda d: d.assign(g=d.g.map(lambda g: g if pd.isna(g) else str(g))),
    "groups as categories": lambda d: d.assign(g=pd.Categorical(d.g, range(30, -1, -1))),
    "groups as dates": lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "a column named C": lambda d: d.assign(C=1, I=2, Q=3, center="x", np=None),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_frame_gives_the_same_fit(form):
    result, reference = fit(FORMS[form](clean())), reference_fit(whole=True)
    assert list(result.params.index) == list(reference.params.index)
    same_fit(result, reference)
    close(
        np.sort(result.predict(FORMS[form](clean()), level="group")),
        np.sort(reference.predict(level="group")),
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["nullable", "arrow", "object", "polars", "repeated index"])
@pytest.mark.parametrize("column", ["y", "x", "f", "b", "k", "g", "z", "w", "v", "t", "site"])
def test_a_missing_value_in_any_column_drops_its_row(column, form):
    data = clean().convert_dtypes()
    data[column] = data[column].mask(holes())
    result = fit(FORMS[form](data))
    same_fit(result, reference_fit(whole=False))
    assert result.nobs == 74
    assert "Rows dropped (missing): 6" in " ".join(result.summary().as_text().split())


def test_missing_error_variances_drop_their_rows():
    data = load("bcg_log_odds")
    same_fit(
        bcg(data=data.assign(vx=data.vx.mask(data.index == 2))).fit(), bcg(data=data.drop(2)).fit()
    )


def test_outputs_keep_the_index_and_the_frame_is_left_alone():
    data = clean().convert_dtypes().set_index(["f", "g"], drop=False)
    data.iloc[3, 0] = pd.NA
    before = data.copy(deep=True)
    result = fit(data)
    for output in (
        result.resid,
        result.fittedvalues,
        result.resid_quantile,
        result.simulate(2, rng=0),
    ):
        assert output.index.equals(data.index.delete(3))
    predicted = result.get_prediction(data).summary_frame()
    assert predicted.index.equals(data.index)
    assert predicted.isna().all(axis=1).tolist() == [k == 3 for k in range(80)]
    pd.testing.assert_frame_equal(data, before)
    llf = result.llf
    data.iloc[:, :2] = 0
    close(result.model.loglike(result.params), llf)


def test_names_in_any_script_and_names_that_hide_functions():
    names = {"y": "réponse", "x": "剂量", "z": "µg", "f": "C", "w": "I", "k": "Q", "g": "body mass"}
    data, reference = (
        clean().rename(columns=names),
        formula("y ~ x + z + f + I(w**2) + k + (1 | g)", clean()).fit(),
    )
    same_fit(
        formula('réponse ~ 剂量 + µg + C(C) + I(I**2) + Q("Q") + (1 | Q("body mass"))', data).fit(),
        reference,
    )
    start = dict.fromkeys(["α", "lambda", "gamma"])
    data = clean().rename(columns={"x": "E", "z": "S", "w": "beta", "y": "N 1"})
    written = formula(
        'Q("N 1") ~ α + Q("lambda")*E + gamma*S*gamma(beta)/gamma(beta)', data, start=start
    )
    same_fit(written.fit(), formula("y ~ x + z", clean()).fit())


def test_arrays_and_series_stand_in_for_columns():
    data = clean().sample(frac=1, random_state=1)
    reference = formula("y ~ x", data, weights="w", groups="g", subset=data.k == 0).fit()
    labels = data.index[data.k == 0]
    same_fit(
        formula(
            "y ~ x", data, weights=data.w.sort_index(), groups=data.g.tolist(), subset=labels
        ).fit(),
        reference,
    )
    same_fit(formula("y ~ x", data[data.k == 0], weights=data.w, groups="g").fit(), reference)


def test_the_callers_names_are_found_and_integer_powers_do_not_overflow():
    data = clean().assign(n=lambda d: 100_000 * (1 + d.t))
    extra, power = data.z.to_numpy(), 4  # noqa: F841

    def halve(x):
        return x / 2

    gaps = data.assign(y=data.y.mask(data.index == 0))
    result = formula("y ~ halve(x) + extra + I(n**power)", gaps).fit()
    reference = smf.ols("y ~ I(x/2) + z + I((1 + t)**4)", gaps).fit()
    close(result.params[:4] * [1, 1, 1, 1e20], reference.params)


def test_the_order_of_rows_is_counted_before_they_are_dropped():
    data = clean().assign(y=lambda d: d.y.mask(d.t == 2))
    same_fit(
        *(
            formula("y ~ x", data, groups="g", correlation=sme.AR1(time)).fit()
            for time in (None, "t")
        )
    )


def test_polars_columns_of_any_type_and_masks_of_any_library():
    data = clean().assign(when=pd.date_range("2020", periods=80, freq="5h", tz="Asia/Tokyo"))
    frame = pl.from_pandas(data).with_columns(s=pl.struct("x", "z"), l=pl.concat_list("x", "z"))
    reference = formula("y ~ I(when.dt.hour)", data[data.x > 2], weights="w").fit()
    mask = frame["x"] > 2
    for subset in (mask, mask.to_arrow(), mask.set(~mask, None)):
        model = formula("y ~ when.dt.hour", frame.lazy(), subset, weights=frame["w"])
        same_fit(model.fit(), reference)
        assert len(model.data.frame) == reference.nobs


@pytest.mark.parametrize("labels", ["site", clean().site, clean().site.to_numpy()], ids=type)
def test_clusters_follow_their_rows_through_a_subset_and_gaps(labels):
    data = clean().assign(y=lambda d: d.y.mask(d.t == 1))
    same_fit(
        formula("y ~ x", data, data.x > 2).fit(cov_type="cluster", cov_kwds={"groups": labels}),
        formula("y ~ x", data[data.x > 2]).fit(cov_type="cluster", cov_kwds={"groups": "site"}),
    )


@pytest.mark.parametrize(
    "terms", ["x + f", "0 + f + x", "0 + x", "0 + bs(x, df=4, include_intercept=True)"]
)
def test_df_model_leaves_out_a_constant_however_it_is_written(terms):
    expected = smf.ols(f"y ~ {terms}", clean()).df_model
    assert formula(f"y ~ {terms}", clean()).df_model == expected
    assert formula(f"y + z ~ {terms}", clean()).df_model == 2 * expected


def test_statsmodels_own_keyword_for_skipping_the_hessian_is_accepted():
    model = formula("y ~ x", clean())
    same_fit(model.fit(method="bfgs", skip_hessian=True), model.fit())


def test_an_array_may_have_any_names_and_very_many_columns():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(700, 600))), pd.Series(rng.normal(size=700))
    X.columns = ['it\'s "q" ~ (a + \\', *(f"column {k}" for k in range(599))]
    result = sme.EllipticalModel(y.rename('it\'s "y"'), X).fit()
    assert (result.model.endog_names, list(result.params.index[:-1])) == ('it\'s "y"', list(X))
    close(result.params[:-1], np.linalg.lstsq(X, y, rcond=None)[0], 1e-7, 1e-10)
    close(result.predict(X[:2]), result.fittedvalues[:2])


def spoil(column, value, row=4):
    data = clean().set_axis(range(100, 180))
    values = data[column].astype(object).to_numpy(copy=True)
    values[row] = value
    return data.assign(**{column: values})


@pytest.mark.parametrize("text", ["y ~ x", "x ~ y", "y ~ np.log(x)", "y ~ I(x*2)", "y ~ a + c*x"])
@pytest.mark.parametrize("value", ["3,5", "1 200", "<LOD", "n/a"])
@pytest.mark.parametrize("as_read", [False, True])
def test_numbers_read_as_text_are_refused(text, value, as_read):
    data = spoil("x", value)
    if as_read:
        data = pd.read_csv(io.StringIO(data.to_csv()), index_col=0, keep_default_na=False)
    with pytest.raises(
        ValueError, match=rf"'x' holds numbers as text, such as '{value}' in row 104.*to_numeric"
    ):
        formula(text, data, start={"a": 1, "c": 1} if "a +" in text else None)


def test_levels_that_look_like_numbers_need_to_be_declared():
    data = clean().assign(t=lambda d: d.t.astype(str))
    with pytest.raises(ValueError, match=r"write C\(t\)"):
        formula("y ~ t", data)
    reference = formula("y ~ C(t)", clean()).fit()
    same_fit(formula("y ~ C(t)", data).fit(), reference)
    same_fit(formula("y ~ t", data.astype({"t": "category"})).fit(), reference)


@pytest.mark.parametrize(
    "twin", ["treated ", "Treated", "ｔreated", " ", "<b>treated</b>&nbsp;", "trea\u200bted"]
)
def test_a_level_typed_in_two_ways_is_pointed_out(twin):
    data = load("puromycin")
    data.loc[0, "state"] = twin
    with pytest.warns(sme.EllipticalWarning, match="In column 'state'.*level of its own"):
        formula("rate ~ state", data)
    assert len(formula("rate ~ state", data.astype({"state": "category"})).exog_names) == 4


@pytest.mark.parametrize(
    ("text", "mean"),
    [("(1 | g)", ["Intercept"]), ("(1 | g) + x - 1", ["x"]), ("0 + x + (1 | g) + z - z", ["x"])],
)
def test_random_terms_may_stand_anywhere(text, mean):
    assert formula(f"y ~ {text}", line()).exog_names == [
        *mean,
        "g.Sigma[Intercept,Intercept]",
        "sigma2",
    ]


EIV = sme.ErrorsInVariablesModel.from_formula
REFUSALS = [
    (lambda: fit(spoil("x", np.inf)), "'x' is inf in row 104"),
    (lambda: fit(spoil("y", -np.inf)), "'y' is -inf in row 104"),
    (lambda: formula("y ~ np.log(x)", spoil("x", 0)), r"'np.log\(x\)' is -inf in row 104.*log"),
    (lambda: formula("np.log(y) ~ x", spoil("y", -1)), r"'np.log\(y\)' is nan in row 104"),
    (
        lambda: formula("log(y) ~ a*x", spoil("y", 0), start={"a": 1}),
        r"'log\(y\)' is -inf in row 104",
    ),
    (lambda: fit(spoil("w", -2)), "weight 'w' is -2 in row 104.*positive"),
    (lambda: fit(spoil("v", -2)), "known variance 'v' is -2 in row 104.*negative"),
    (lambda: fit(spoil("t", 0)), "'t' repeats within group 0: 0 is in row 100 and row 104"),
    (lambda: fit(spoil("t", 4.5)), "4.5 in row 104.*CAR1"),
    (lambda: formula("y ~ Dayz", line().assign(Days=1)), "'Dayz'.*Did you mean 'Days'"),
    (
        lambda: formula("y ~ a*dsoe", line().assign(dose=1), start={"a": 1}),
        "'dsoe'.*Did you mean 'dose'",
    ),
    (lambda: formula("y ~ x", clean(), weights="W"), "weights.*'W'.*Did you mean 'w'"),
    (lambda: formula("y ~ x + (1 | sight)", clean()), "'sight'.*Did you mean 'site'"),
    (lambda: formula("y ~ sum", clean()), "'sum' is not known"),
    (lambda: formula("y ~ a*exp(-r*x)", clean()), "'a' is not known.*start="),
    (lambda: formula("y ~ body mass", line().assign(**{"body mass": 1})), r'Q\("body mass"\)'),
    (lambda: formula("body mass ~ x", line().assign(**{"body mass": 1})), r'Q\("body mass"\)'),
    (
        lambda: formula("y ~ a*dose.mg", line().assign(**{"dose.mg": 1}), start={"a": 1}),
        r'Q\("dose.mg"\)',
    ),
    (lambda: formula("yield ~ x", line().assign(**{"yield": 1})), r'Q\("yield"\)'),
    (lambda: formula("y ~ x", pd.DataFrame({"y;x": ["1;2"]})), "sep="),
    (lambda: formula("y ~ x", {"y": [1], " x": [2]}), "' x' has a space.*str.strip"),
    (lambda: formula("y ~ x", pd.read_csv(io.StringIO("Title,\ny,x\n1,2"))), "skiprows="),
    (lambda: formula("y ~ x", pd.read_csv(io.StringIO("```csv\ny,x\n1,2"))), "skiprows="),
    (lambda: formula("y ~ x", clean()[:0]), "have no rows"),
    (lambda: formula("y ~ x", clean(), subset="x > 2"), r"data.eval\('x > 2'\)"),
    (
        lambda: fit(clean()).predict(spoil("f", "new")),
        "'f' has the level 'new' in row 104.*'a', 'b', 'c'",
    ),
    (lambda: fit(clean()).predict(spoil("k", 7)), r"7.*levels"),
    (lambda: fit(clean()).predict(clean().drop(columns="x")), "no column 'x'"),
    (lambda: fit(clean()).predict(clean().astype({"g": str}), level="group"), "same type"),
    (lambda: formula("y ~ I(t^2)", clean()), r"I\(x\*\*2\)"),
    (
        lambda: formula("y ~ d", clean().assign(d=pd.date_range("2020", periods=80))),
        "'d' holds dates",
    ),
    (lambda: formula("f ~ x", clean()), "'f' must be numeric"),
    (lambda: formula("y ~ x", clean().assign(x=np.nan)), "No complete rows.*'x': 80"),
    (lambda: formula("y ~ x", spoil("x", None), missing="raise"), "'x' is missing in row 104"),
    (
        lambda: formula("y ~ x", pd.concat([clean(), clean().x], axis=1)),
        "several columns named 'x'",
    ),
    (lambda: formula("y ~ x", clean(), weights=[1, 2]), "80 rows"),
    (
        lambda: formula("y ~ x", clean(), weights=clean().w.set_axis(range(5, 85))),
        "index of weights",
    ),
    (lambda: formula("y ~ x", clean(), start={"x": 1}), "both a column and a parameter"),
    (
        lambda: formula("y ~ a*x", clean(), start={"a": 1, "q": 2}),
        "'q', which the model does not use",
    ),
    (lambda: formula("y ~ a*x", clean(), start={"a": "1"}), "start for 'a'"),
    (lambda: formula("y ~ a*x", clean(), start=[1]), "start must be a dict"),
    (
        lambda: formula("y ~ x", clean(), scale="~ z", scale_link="logit"),
        "scale_link must be one of",
    ),
    (lambda: formula("y ~ x", clean(), re_formula="~ x"), "needs groups="),
    (lambda: formula("y ~ x | g", clean()), "in brackets"),
    (lambda: formula("y + z ~ x", clean(), groups="g"), "Several responses"),
    (lambda: formula("y ~ x", clean(), groups="g", re_formula="~ t | g"), r"\| has no meaning"),
    (lambda: formula("y ~ x", clean(), scale="~ 1|k"), r"'1\|k', \| has no meaning"),
    (
        lambda: formula("y ~ a*x", clean(), start={"a": 1}, param_formulas={"a": "~ (1 | g)"}),
        "groups=",
    ),
    (lambda: formula("y ~ x", clean()).fit(method="REML"), r"reml\(\)"),
    (lambda: formula("y x", clean()), "response ~ terms"),
    (lambda: formula("y ~ x", "data.csv"), "DataFrame"),
    (
        lambda: sme.LogSymmetricModel.from_formula("y ~ x", spoil("y", 0)),
        "'y' is 0 in row 104.*positive",
    ),
    (
        lambda: EIV("y ~ x + I(x**2)", clean(), error_var={"x": 1}),
        "transformation or interaction.*not additive",
    ),
    (lambda: EIV("y ~ x*f", clean(), error_var={"x": 1}), "transformation or interaction"),
    (lambda: EIV("y ~ x", spoil("v", -1), error_sd={"x": "v"}), "'v' is -1 in row 104"),
    (lambda: EIV("y ~ x", clean(), error_var={"X": 1}), "Did you mean 'x'"),
    (
        lambda: EIV("y ~ x", clean(), error_var={"x": 1, "y": 1}, error_cov={("y", "x"): 2}),
        "more than the two",
    ),
    (lambda: sme.EllipticalModel(clean().y, clean()[["x", "f"]]), "'f' of exog must be numeric"),
    (
        lambda: sme.EllipticalModel.from_expressions(
            clean(), {"y": "a", "z": "a"}, [["s", "r"], ["-r", "s"]], dict.fromkeys("asr", 1)
        ),
        "symmetric",
    ),
    (
        lambda: sme.EllipticalModel.from_functions(
            np.ones((5, 2)), lambda t: t[:2], lambda t: t[2], [1, 1, 1]
        ),
        "scale returned shape",
    ),
    (lambda: fit(clean(), "y ~ x + (1 | f)"), "repeats"),
    (
        lambda: formula("y ~ x + (1 | g)", clean()).fit(
            cov_type="cluster", cov_kwds={"groups": "k"}
        ),
        "split the group",
    ),
    (lambda: formula("y ~ x", clean()).fit(cov_type="HC3"), "cov_type must be one of"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: formula("y ~ x", clean(), wieghts="w"),
        lambda: sme.EllipticalModel(clean().y, clean().x, wieghts="w"),
        lambda: formula("y ~ x", clean()).fit(wieghts="w"),
        lambda: sme.fit_by("g", "y ~ x", clean(), wieghts="w"),
    ],
)
def test_an_unknown_keyword_is_a_type_error(call):
    with pytest.raises(TypeError, match="wieghts"):
        call()
