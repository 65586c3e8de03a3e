"""What "auto" does for independent rows and for Σ when the data do not follow the model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.resampling import deletion

from .support import close, formula, line, reloaded

T4, LAPLACE = sme.StudentT(4), sme.PowerExponential(0.5)
NOTE = "times the model's for"


def fan(n, seed=0):
    """Rows whose spread grows with the size of x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = 5 + x + (0.2 + np.abs(x)) * rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": y, "seen": y < 6.5, "top": np.minimum(y, 6.5)})


def text_of(result):
    return " ".join(result.summary().as_text().split())


@pytest.mark.parametrize(
    ("text", "keywords"),
    [("y ~ x", {}), ("y ~ a*exp(b*x)", {"start": {"a": 5, "b": 0.2}}), ("Surv(top, seen) ~ x", {})],
)
def test_heavy_tailed_rows_get_the_jackknifes_errors(text, keywords):
    data = fan(40)
    fit = formula(text, data, family=T4, **keywords).fit(inference="auto")
    plain = fit.model.fit(inference="jackknife")
    close(fit.t_test(np.eye(3)[:2]).sd, plain.bse[:2])
    assert plain.bse.iloc[1] > 1.3 * fit.bse.iloc[1]


def test_laplace_rows_get_powells_sandwich():
    n, data = 81, fan(81)
    fit = formula("y ~ x", data, family=LAPLACE).fit(inference="auto")
    X, e = fit.exog, np.asarray(fit.resid)
    off = np.abs(e) > 1e-6
    share = (1.96**2 * 1.5 * stats.norm.pdf(0) ** 2 / n) ** (1 / 3)
    h = stats.norm.ppf(0.5 + share) * np.median(np.abs(e[off])) / 0.6745
    density = np.maximum(1 - np.abs(e) / h, 0) / h
    bread = np.linalg.inv(X.T * (density + density.mean() / n) @ X)
    V = bread @ X[off].T @ X[off] @ bread / 4 * n / (n - 2)
    close(fit.t_test(np.eye(3)[:2]).sd, np.sqrt(np.diag(V)), 0.01)
    # The df are Bell and McCaffrey's, with each row weighted by its density.
    weighted = X * np.sqrt(density + density.mean() / n)[:, None]
    hat = weighted @ bread @ weighted.T
    c = weighted @ bread[1] / (1 - np.diag(hat))
    form = c[:, None] * (np.eye(n) - hat) * c
    close(fit.t_test("x").df_denom, np.trace(form) ** 2 / (form**2).sum(), 0.03)
    assert fit._inference_name().startswith("Powell's sandwich")


@pytest.mark.parametrize("family", [LAPLACE, sme.Cauchy()], ids=repr)
def test_the_sandwich_tends_to_the_true_error_on_normal_data(family):
    """The asymptotic variance of an M-estimate is Eψ²/(Eψ')², which for the median is π/2."""
    y = np.random.default_rng(0).normal(size=20_000)
    fit = formula("y ~ 1", {"y": y}, family=family).fit(inference="auto")
    s = fit.params["sigma2"]
    psi = np.sign if family == LAPLACE else lambda z: z / (s + z**2)
    ratio = stats.norm.expect(lambda z: psi(z) ** 2) / stats.norm.expect(lambda z: z * psi(z)) ** 2
    tolerance = 0.1 if family == LAPLACE else 0.05  # a density from 700 rows errs by 3%
    close(fit.t_test("Intercept").sd, np.sqrt(ratio / len(y)), tolerance)


@pytest.mark.parametrize("family", [T4, sme.PowerExponential(0.6)], ids=repr)
def test_they_outlive_the_data_and_leave_new_readings_to_the_model(family):
    data = fan(121)
    model, new = formula("y ~ x", data, family=family), data[:3]
    fit = model.fit(inference="auto")
    location = fit.t_test(np.column_stack([np.ones(3), new.x, np.zeros(3)])).conf_int()
    reading = model.fit(inference="satterthwaite").bias_reduced().get_prediction(new)
    for result in (fit, reloaded(fit), reloaded(fit, remove_data=True)):
        close(result.get_prediction(new).conf_int(), location)
        close(result.get_prediction(new).conf_int(obs=True), reading.conf_int(obs=True), 1e-5)
        close(*(each.f_test("Intercept = 5, x = 1").pvalue for each in (result, fit)))


def test_a_row_that_the_fit_passes_through_does_not_take_all_the_weight():
    y = np.random.default_rng(0).normal(size=(20, 2))
    data = pd.DataFrame(
        np.vstack([y, -y, [0, 0]]), columns=["a", "b"]
    )  # the median is the last row
    fit = formula("a + b ~ 1", data, family=LAPLACE).fit(inference="auto")
    assert (fit.t_test(np.eye(5)[:2]).df_denom > 10).all()


def test_a_level_whose_rows_are_nearly_all_discounted_has_few_df():
    """One of its three rows carries it, so its interval cannot be the normal one."""
    y = np.r_[1e9, -1e9, np.random.default_rng(0).normal(size=38)]
    fit = formula("y ~ rare", {"y": y, "rare": np.arange(40) < 3}, family=T4).fit(inference="auto")
    assert 0 < fit.t_test(np.eye(3)[1]).df_denom <= 2


@pytest.mark.slow
def test_one_step_moves_a_variance_that_only_ml_puts_at_zero(monkeypatch):
    rng = np.random.default_rng(0)
    g, e = np.arange(600) // 4, rng.normal(size=600)
    data = pd.DataFrame(rng.normal(size=(150, 6))[g], columns=list("abcdef"))
    data = data.assign(g=g, y=e - 0.05 * pd.Series(e).groupby(g).transform("mean"))
    fit = formula("y ~ a + b + c + d + e + f + (1 | g)", data).fit()
    monkeypatch.setattr(deletion, "affordable", lambda *_: 0)
    stepped = fit.model.fit(inference="jackknife").reml()
    assert fit.at_boundary
    close(stepped.bse.iloc[-2:], fit.reml().bse.iloc[-2:], 0.25)  # the data follow the model


def test_tied_responses_leave_the_sandwich_finite():
    y = np.random.default_rng(0).poisson(0.3, 101)
    fit = formula("y ~ f", line(101).assign(y=y), family=LAPLACE).fit(inference="auto")
    assert (np.diff(fit.t_test(np.eye(4)[:3]).conf_int()) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"family": T4, "tails": "rows"}])
def test_the_summary_notes_a_random_slope_that_is_left_out(keywords):
    data = line(100)
    slopes = np.random.default_rng(0).normal(0, 2, 20)[data.g]
    right, wrong = (
        formula("y ~ z + x + (1 | g)", data.assign(y=data.y + k * slopes * data.z), **keywords).fit(
            inference="auto"
        )
        for k in (0, 1)
    )
    assert NOTE not in " ".join(right._inference_notes())
    assert f"{NOTE} 'z', so" in " ".join(wrong._inference_notes())
    assert "a random slope is left out" in " ".join(wrong._inference_notes())


@pytest.mark.slow
def test_the_note_is_rare_under_the_right_model():
    """With a chance of 0.005, more than 3 notes in 150 data sets has a probability below 0.01."""
    x, responses = fan(40).x, np.random.default_rng(1).normal(size=(150, 40))
    fits = (formula("y ~ x", {"x": x, "y": y}).fit(inference="auto") for y in responses)
    assert sum(NOTE in " ".join(fit._inference_notes()) for fit in fits) <= 3


def test_the_summary_notes_a_growing_spread_with_the_ratio_of_hc3():
    model = formula("y ~ x", fan(200))
    fit = model.fit(inference="auto")
    ratio = model.fit(inference="jackknife").bse["x"] / fit.reml().bse["x"]
    for result in (fit, fit.bias_reduced(), reloaded(fit, remove_data=True)):
        assert f"error is {ratio:.1f} {NOTE} 'x'" in text_of(result)
    mended = formula("y ~ x", fan(200), scale="~ log(0.2 + abs(x))").fit(inference="auto")
    assert NOTE not in text_of(mended)
