"""A row is missing if a term has no value on it, whatever gaps its columns have."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme

from .support import close, formula, reloaded, same_fit

LIMIT = 12.0


def hinge(x):
    return np.where(x > 3, x - 3, 0.0)


def is_three(x):
    return (x == 3) * 1.0


def either(first, second):
    return first.fillna(second)


def choose(test, yes, no):
    return np.where(test, yes, no)


NAMES = {"np": np, "pd": pd} | {f.__name__: f for f in (hinge, is_three, either, choose)}


def build(text, data, **keywords):
    return formula(text, data, eval_env=NAMES, **keywords)


def gappy():
    """Columns a and b are never both there; x, f and maybe have gaps of their own."""
    rng, row = np.random.default_rng(7), np.arange(48)
    data = pd.DataFrame(rng.normal(3, 1, (48, 4)), columns=["y", "z", "a", "b"])
    data["first"] = row % 3 > 0
    return data.assign(
        a=data.a.where(data["first"]),
        b=data.b.mask(data["first"]),
        x=pd.Series(row % 7 * 1.0).mask(row % 5 == 1),
        f=pd.Categorical(np.resize(["p", "q", "r", None, "q"], 48)),
        maybe=pd.array(np.resize([True, False, None, True], 48), "boolean"),
        g=row // 8,
    )


def known(values, column):
    return pd.Series(np.asarray(values, float)).where(column.notna())


#: What R makes of each term.
TERMS = {
    "ifelse(first, a, b)": lambda d: d.a.fillna(d.b),
    "choose(first, a, b)": lambda d: d.a.fillna(d.b),
    "a.where(first, b)": lambda d: d.a.fillna(d.b),
    "np.select([first], [a], 1.5)": lambda d: d.a.fillna(1.5),
    "either(a, b)": lambda d: d.a.fillna(d.b),
    "a.add(b, fill_value=0)": lambda d: d.a.fillna(d.b),
    "np.fmax(a, z)": lambda d: d[["a", "z"]].max(axis=1),
    "log(np.where(first, a*a, z))": lambda d: np.log((d.a**2).fillna(d.z)),
    "np.where(z > 3, x, 0)": lambda d: d.x.where(d.z > 3, 0),
    "np.where(x > 3, a, z)": lambda d: known(d.a.where(d.x > 3, d.z), d.x),
    "np.where(x > 3, a.fillna(0), z)": lambda d: known(d.a.fillna(0).where(d.x > 3, d.z), d.x),
    "z.where(maybe, x)": lambda d: known(d.z.where(d.maybe.fillna(False), d.x), d.maybe),
    "np.where(g > 0, z.shift(1), 0)": lambda d: d.z.shift(1).where(d.g > 0, 0),
    "x.groupby(g).transform('mean')": lambda d: d.groupby("g").x.transform("mean"),
    "np.where(z > 2, z, np.nan)": lambda d: d.z.where(d.z > 2),
    "g.replace(2, np.nan)": lambda d: d.g.where(d.g != 2),
    "np.where(x > 99, a, z)": lambda d: known(d.z, d.x),
    "I(x > 3)": lambda d: known(d.x > 3, d.x),
    "hinge(x)": lambda d: (d.x - 3).clip(lower=0),
    "is_three(x)": lambda d: known(d.x == 3, d.x),
    "x.between(2, 4)": lambda d: known(d.x.between(2, 4), d.x),
    "np.digitize(x, [2, 4])": lambda d: known(np.digitize(d.x, [2, 4]), d.x),
    "f.cat.codes": lambda d: known(d.f.cat.codes, d.f),
    "np.where(f == 'q', a, z)": lambda d: known(d.a.where(d.f == "q", d.z), d.f),
}


@pytest.mark.parametrize("term", TERMS)
def test_the_rows_are_those_on_which_the_term_has_a_value(term):
    data = gappy()
    expected = TERMS[term](data).dropna()
    result = build(f"y ~ {term}", data).fit()
    assert result.fittedvalues.index.equals(expected.index)
    close(result.model.exog[:, 1], expected)
    close(reloaded(result).predict(data), result.fittedvalues.reindex(data.index))


@pytest.mark.parametrize("term", ["np.fmax(z, 3)", "ifelse(z > 3, log(z - 3), 0)", "hinge(x)"])
def test_a_term_that_saves_no_row_remains_a_function_of_its_column(term):
    column = "x" if "(x" in term else "z"
    result = build(f"y ~ {term}", gappy()).fit()
    means = result.marginal_means(column, at={column: [2.0, 5.0]})
    close(means.estimate, result.predict({column: [2.0, 5.0]}))


def test_a_response_is_missing_by_the_same_rule():
    data = gappy()
    same_fit(
        build("ifelse(first, a, b) ~ z", data, missing="raise").fit(),
        build("v ~ z", data.assign(v=data.a.fillna(data.b))).fit(),
    )


def test_bad_arithmetic_never_drops_a_row_in_silence():
    with pytest.raises(ValueError, match="is nan in row"):
        build("y ~ log(z - 2)", gappy())
    with pytest.warns(sme.EllipticalWarning, match="is not a number in"):
        build("y ~ ifelse(first, log(a - 3), b)", gappy())


def test_a_category_of_numbers_is_a_factor_inside_a_call():
    data = gappy().assign(c=lambda d: pd.Categorical(d.g % 3 * 10, [20, 0, 10]))
    for term in ("I(c)", "c.fillna(0)"):
        close(build(f"y ~ {term}", data).exog, build("y ~ c", data).exog)


def samples():
    """Concentrations, of which those below the limit are blank."""
    rng = np.random.default_rng(11)
    data = pd.DataFrame({"x": rng.uniform(0, 1, 36), "lod": LIMIT})
    data["true"] = np.exp(2.5 + data.x + 0.6 * rng.normal(size=36)).round(1)
    return data.assign(
        seen=data.true >= LIMIT,
        below=data.true < LIMIT,
        flag=1 * (data.true < LIMIT),
        value=data.true.where(data.true >= LIMIT),
        filled=data.true.clip(LIMIT),
    )


@pytest.mark.parametrize(
    "arguments",
    [
        "ifelse(seen, value, lod), seen, type='left'",
        "np.where(~flag, value, lod), ~flag, type='left'",
        "value.mask(below, lod), ~below, type='left'",
        "filled, !below, type='left'",
        "filled, !true < lod, type='left'",
        "ifelse(is.na(value), lod, value), !is.na(value), type='left'",
        "np.where(seen, true, np.nan), filled, type='interval2'",
        "np.where(seen, true, -np.inf), ifelse(seen, value, lod), type='interval2'",
        "ifelse(seen, value, lod), value, 1 + flag, type='interval'",
    ],
)
def test_every_way_of_writing_non_detects_gives_one_fit(arguments):
    result = build(f"Surv({arguments}) ~ x", samples()).fit()
    assert result.nobs == 36
    same_fit(reloaded(result), build("Surv(filled, seen, type='left') ~ x", samples()).fit())


def test_the_log_of_a_lower_limit_of_zero_is_an_open_end():
    data = samples().assign(lower=lambda d: d.value.fillna(0))
    same_fit(
        build("Surv(log(lower), log(filled), type='interval2') ~ x", data).fit(),
        build("Surv(log(filled), seen, type='left') ~ x", data).fit(),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("value, seen", r"'value' is missing in (\d+) of the \1 censored rows"),
        ("log(value), ~below", "Dropping them biases the fit"),
        ("filled, value >= lod", "no other row is censored"),
    ],
)
def test_dropping_the_censored_rows_is_pointed_out(arguments, message):
    with pytest.warns(sme.EllipticalWarning, match=message):
        build(f"Surv({arguments}, type='left') ~ x", samples())


def test_other_gaps_in_censored_data_pass_in_silence():
    data = samples()
    data.loc[data.below.idxmax(), "x"] = data.loc[data.seen.idxmax(), "filled"] = np.nan
    assert build("Surv(filled, seen, type='left') ~ x", data).nobs == 34


@pytest.mark.parametrize("mark", ["<12", "< LOD", "ND"])
@pytest.mark.parametrize("left", ["text", "log(text)"])
def test_a_response_with_marks_of_a_limit_is_told_of_surv(left, mark):
    data = samples().assign(text=lambda d: d.true.astype(str).where(d.seen, mark))
    with pytest.raises(ValueError, match=rf"'{mark}' in row.*Surv\(y, observed"):
        build(f"{left} ~ x", data)


@pytest.mark.parametrize("text", ["y ~ c + ifelse(first, k*a, 0)", "ifelse(first, a, 0) ~ c + k*z"])
def test_an_expression_points_out_rows_lost_to_a_branch_that_they_do_not_take(text):
    start = {"c": 1, "k": 1}
    with pytest.warns(sme.EllipticalWarning, match="16 of the rows.*'a' is missing"):
        build(text, gappy(), start=start)
    assert build(text, gappy().assign(first=True), start=start).nobs == 32
