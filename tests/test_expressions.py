"""What an expression may say, its derivatives, and the limits on size."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import statsmodels_elliptical as sme
from statsmodels_elliptical._formula.expressions.derivatives import CompiledRule
from statsmodels_elliptical._formula.expressions.expression import Expression
from statsmodels_elliptical._formula.expressions.tree import FUNCTIONS

from .support import close, differences, formula, line, same_fit


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_the_right_value_and_derivatives(name):
    data = line(10).eval("x = x / 10 + 1.0 * @shift", local_dict={"shift": name == "arccosh"})
    second = ", b*w/3" if name in ("power", "minimum", "maximum") else ""
    model = formula(f"y ~ b*{name}(a*x{second})", data, start={"a": 1.1, "b": 0.9})
    x = np.array([1.1, 0.9, 50.0])
    arguments = [1.1 * data.x, 0.9 * data.w / 3][: 1 + bool(second)]
    close(model.predict(x), 0.9 * FUNCTIONS[name](*arguments), 1e-14)
    close(model.score(x), differences(model.loglike, x, 1e-4 * x), 1e-6, 1e-9)
    close(model.hessian(x), differences(model.score, x, 1e-4 * x), 1e-6, 1e-9)


def test_spellings_and_precedence():
    data = line(10)
    text = (
        "y ~ a*np.exp(-x^2/8) + a^2*sin(pi*x) - 2^-1 + atan(x)/np.pi + 0.1234567890123456789*I(x)"
    )
    expected = 3 * np.exp(-(data.x**2) / 8) + 9 * np.sin(np.pi * data.x) - 0.5
    expected += np.arctan(data.x) / np.pi + 0.1234567890123456789 * data.x
    close(formula(text, data, start={"a": 1}).predict([3, 1]), expected, 1e-13)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ifelse(x > 3, log(x - 3), z)", lambda d: np.log((d.x - 3).where(d.x > 3)).fillna(d.z)),
        ("np.where(x <= 3, 1, 2)", lambda d: 1 + (d.x > 3)),
        (
            "(x > 2 & x < 4) + (x >= 4 | !(z < 0))",
            lambda d: 1 * d.x.between(2, 4) + d.eval("x >= 4 or z >= 0"),
        ),
        ("(2 < x < 4) + as.numeric(t != 1)*TRUE", lambda d: 1 * d.x.between(2, 4) + (d.t != 1)),
        ("(f == 'b') + 2*(f != 'c')", lambda d: (d.f == "b") + 2 * (d.f != "c")),
        ("pmax(x, 3) + pmin(z, 0)", lambda d: d.x.clip(lower=3) + d.z.clip(upper=0)),
        ("log(x, 10) + log(x, base=2)", lambda d: np.log10(d.x) + np.log2(d.x)),
        ("pnorm(x, 3, 2) + plogis(x, scale=2)", lambda d: norm.cdf(d.x, 3, 2) + expit(d.x / 2)),
    ],
    ids=range(8),
)
def test_what_users_of_r_write(text, expected):
    data = line(20)
    model, x = formula(f"y ~ exp(a)*({text})", data, start={"a": 0}), np.array([0.5, 50])
    close(model.predict(x), np.exp(0.5) * expected(data), 1e-13)
    close(model.hessian(x), differences(model.score, x, 1e-4 * x), 1e-6, 1e-9)


def test_a_parameter_in_one_branch_is_not_harmed_by_the_other():
    data = line().assign(u=lambda d: np.log((d.x - 3).where(d.x > 3, 1)), v=lambda d: d.x <= 3)
    fit = formula("y ~ ifelse(x > 3, a*log(x - 3), b)", data, start={"a": None, "b": None}).fit()
    same_fit(fit, formula("y ~ 0 + u + I(1*v)", data).fit())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a[f]*x", r"param_formulas=\{'a': '~ 0 \+ C\(f\)'\}"),
        ("a*max(x, 3)", r"maximum\(a, b\)"),
        ("a*(x - mean(x))", "compute it as a column"),
        ("a*(x - x.mean())", "compute it as a column"),
        ("a*(g == '1')", r"Did you mean 1\?"),
        ("a*x + (1 | g)", r"'1 \| g' is not allowed.*random=.*groups="),
        ("a*(f == 'B')", "no row has the level 'B' of 'f'. Did you mean 'b'"),
    ],
)
def test_other_habits_of_r_are_answered_with_our_spelling(text, message):
    with pytest.raises(ValueError, match=message):
        formula(f"y ~ {text}", line(), start={"a": 1})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": "varPower()"}, r"scale='s\*mu\^k'"),
        ({"scale": "varExp(x)"}, "scale='~ x'"),
        ({"weights": "1/x"}, "compute an expression first"),
        ({"correlation": sme.AR1("~ t | g")}, r"AR1\('time'\) and groups='g'"),
        ({"fixed": "a + b ~ 1"}, "param_formulas="),
    ],
)
def test_the_arguments_of_nlme_are_answered_with_our_spelling(keywords, message):
    with pytest.raises(ValueError, match=message):
        formula("y ~ x", line(), **keywords)


def test_a_new_level_is_not_taken_for_any_other_than_the_one_compared():
    data, file = line(), io.BytesIO()
    formula("y ~ a + b*(f == 'b')", data, start={"a": 1, "b": 1}).fit().save(file, True)
    fit = sme.load(io.BytesIO(file.getvalue()))
    close(fit.predict({"f": ["b"]}), data.y[data.f == "b"].mean())
    with pytest.raises(ValueError, match="level 'B' in row 1, which was not in the fit"):
        fit.predict({"f": ["b", "B"]})


def test_the_way_to_hold_a_parameter_that_is_not_identified_works():
    start = {"a": 1, "b": 1, "c": 0}
    with pytest.raises(ValueError, match=r"fixed=\{'b': 1\}"):
        formula("y ~ a*b*x + c", line(), start=start).fit()
    held = formula("y ~ a*b*x + c", line(), start=start, fixed={"b": 1}).fit()
    close(held.llf, formula("y ~ x", line()).fit().llf)


@pytest.mark.parametrize(
    "part",
    [
        "__import__('os')",
        "x.__class__",
        "open('f')",
        "np.load(x)",
        "x[0]",
        "(lambda: 1)()",
        "'text'",
        "x if a else z",
        "exp(x, out=z)",
        "1j",
    ],
)
def test_an_expression_reaches_only_the_allowed_functions(part):
    with pytest.raises(ValueError, match="is not allowed"):
        formula(f"y ~ a*({part})", line(), start={"a": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a" + " + x" * 3000, "limit is 10,000"),
        ("sin(" * 40 + "a*x" + ")" * 40, "limit is 32 levels"),
        ("-" * 5000 + "a", "limit is 32 levels"),
        ("(" * 300 + "a" + ")" * 300, "Cannot read"),
        ("a*9**9**9**9", "not finite"),
    ],
    ids=range(5),
)
def test_oversized_expressions_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        formula(f"y ~ {text}", line(), start={"a": 1}).fit()


def test_a_long_sum_is_within_the_limits():
    long = formula("y ~ a + " + " + ".join(["b*x/200"] * 200), line(), start={"a": 0, "b": 0})
    same_fit(long.fit(), formula("y ~ x", line()).fit())


def test_an_identifier_used_as_a_factor_is_refused_before_it_fills_the_memory():
    data = {"y": np.ones(50_000), "id": [f"s{k}" for k in range(50_000)]}
    with pytest.raises(ValueError, match=r"50,000 levels.*\(1 \| id\)"):
        formula("y ~ id", data)


def test_hundreds_of_responses_are_refused_before_their_matrix_is_listed():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 400))).add_prefix("y")
    with pytest.raises(ValueError, match=r"400 responses.*80,200 parameters"):
        formula(" + ".join(data) + " ~ 1", data)


def test_a_dense_scale_beyond_the_memory_limit_is_refused():
    g = np.repeat(np.arange(20), 5000 - np.arange(20))  # groups of one size would share a matrix
    data = {"y": np.sin(np.arange(len(g))), "g": g}
    with pytest.raises(ValueError, match=r"5,000 rows.*limit is 4 GB"):
        formula("y ~ 1", data, groups="g", correlation=sme.Exchangeable())


@pytest.mark.parametrize(
    ("text", "stable"),
    [
        ("(1 - exp(-k*x))/k", "-expm1(-k*x)/k"),
        ("log(1 + k*x)/k", "log1p(k*x)/k"),
        ("(1/(1 + k*x) - 1)/k", "-x/(1 + k*x)"),
    ],
)
def test_the_rounding_error_of_an_expression_that_cancels_is_not_underestimated(text, stable):
    values = {"k": 1e-12, "x": np.linspace(0.5, 10, 20)}
    written, exact = (Expression(each, values) for each in (text, stable))
    estimate = CompiledRule.of(written, ("k",), ("x",)).rounding([values["k"]], [values["x"]])
    assert (estimate >= np.abs(written.evaluate(values) - exact.evaluate(values))).all()
