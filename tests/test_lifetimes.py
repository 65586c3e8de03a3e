"""Surv(...) as a user meets it: its forms, bad input, predictions, residuals and saving."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._results.predictions import prediction
from statsmodels_elliptical._results.predictions.censored_rows import row_limits
from statsmodels_elliptical._results.predictions.observed_survival import observed_survival

from .support import close, differences, formula, line, load, same_fit, sleep
from .test_censoring import DATA, LEFT_SIDES, SURVREG, logged

MOTORS = load("motors")
LIFE = "Surv(time, cens) ~ temp"
NEW = pd.DataFrame({"temp": [130, 200]}, index=["cool", "hot"])


@pytest.fixture(scope="module")
def life():
    return logged(LIFE, MOTORS).fit()


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, two)",
        "Surv(time, flag)",
        "Surv(time, nullable)",
        "Surv(time, two == 2)",
        "Surv(time, label == 'failed')",
        "Surv(event=cens, time=time)",
        'Surv(60*Q("time (h)")/60, 1 - lost, type="right")',
        "Surv(time, gap, type='interval2')",
        "Surv(time, infinite, type='interval2')",
        "Surv(time, gap, cens, type='interval')",
    ],
)
def test_every_way_to_write_the_censoring_gives_one_fit(life, left):
    failed = MOTORS.cens == 1
    data = MOTORS.assign(
        two=MOTORS.cens + 1,
        flag=failed,
        nullable=failed.astype("boolean"),
        lost=1 - MOTORS.cens,
        label=np.where(failed, "failed", "running"),
        gap=MOTORS.time.where(failed),
        infinite=np.where(failed, MOTORS.time, np.inf),
        **{"time (h)": MOTORS.time},
    )
    fit = logged(f"{left} ~ temp", data, missing="raise").fit()
    same_fit(fit, life, 1e-9)
    assert len(sme.compare([fit, life])) == 2


def test_a_subset_keeps_the_event_coding_of_the_whole_frame():
    data = MOTORS.eval("status = cens + 1")
    with pytest.raises(ValueError, match="Every row is right-censored"):
        logged("Surv(time, status) ~ 1", data, subset=data.temp == 150)
    with pytest.warns(UserWarning, match="1 of 4 subsets"):
        table = sme.fit_by("temp", "Surv(time, status) ~ 1", data, model=sme.LogSymmetricModel)
    table = table.set_index("temp")
    assert table.message[150].str.contains("Every row is right-censored").all()
    for temp in (170, 190, 220):
        alone = logged("Surv(time, cens) ~ 1", data[data.temp == temp]).fit()
        close(table.loc[temp, ["estimate", "se"]].T, [alone.params, alone.bse], 1e-6)


def test_rows_without_either_limit_are_dropped_and_a_lower_limit_of_zero_is_open():
    text = f"{LEFT_SIDES['interval']} ~ x"
    data = pd.concat([DATA.fillna({"lower": 0}), pd.DataFrame({"x": [1.0]}, index=["blank"])])
    fit = logged(text, data).fit()
    same_fit(fit, logged(text, DATA).fit(), 1e-7)
    assert fit.nobs == len(DATA)
    with pytest.raises(ValueError, match="Both limits are missing in row 'blank'"):
        logged(text, data, missing="raise")


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("Surv(time, 0*cens) ~ temp", {}, "Every row is right-censored"),
        ("Surv(time, 0*cens, type='left') ~ temp", {}, "Every row is left-censored"),
        ("Surv(time, cens) ~ C(temp)", {}, "where 'temp' is 150.*infinite"),
        ("Surv(time, cens) ~ 0 + C(temp)", {}, "where 'temp' is 150.*infinite"),
        ("Surv(time, cens) ~ temp + I(temp**2) + I(temp**3)", {}, "rows that determine.*infinite"),
        ("Surv(time, temp, type='interval2') ~ 1", {}, "8064 in row 0.*wrong order"),
        ("Surv(time, 3*cens) ~ temp", {}, "is 3 in row 10.*0 and 1, as 1 and 2"),
        ("Surv(time, cens + (temp > 200)) ~ temp", {}, "is 2 in row 30.*choose one"),
        ("Surv(time, time, 4*cens, type='interval') ~ 1", {}, r"3 \(interval\)"),
        ("Surv(time, label) ~ temp", {}, "'failed', 'running'. Write label == "),
        ("Surv(temp, time, cens) ~ 1", {}, "left truncation"),
        ("Surv(time, cens, type='both') ~ 1", {}, "must be one of"),
        ("Surv(time, cens, origin=1) ~ 1", {}, "'origin' cannot be used"),
        ("Surv(time, type='left') ~ 1", {}, "arguments that its type needs"),
        ("Surv() ~ 1", {}, "arguments that its type needs"),
        ("Surv(time, cens)/24 ~ 1", {}, "whole left side"),
        ("log(Surv(time, cens)) ~ 1", {}, "whole left side"),
        ("Surv(time, cense) ~ 1", {}, "Did you mean 'cens'"),
        ("Surv(time - 408, cens) ~ temp", {}, "positive response"),
        ("Surv(time, cens) + temp ~ 1", {}, "several responses.*an integral"),
        ("Surv(time, cens) ~ 1", {"correlation": sme.AR1("time")}, "correlation="),
        ("Surv(time, cens) ~ 1", {"known_cov": np.eye(40) + 0.1}, "known_cov="),
        ("Surv(time/9000, 1e4 + time, type='interval2') ~ 1", {}, "scale shrinks to zero"),
    ],
)
def test_bad_censoring_is_refused_with_its_cause(text, keywords, message):
    data = MOTORS.assign(label=np.where(MOTORS.cens, "failed", "running"))
    with pytest.raises(ValueError, match=message):
        logged(text, data, **keywords)


@pytest.mark.parametrize("family", [None, "t(4)"])
def test_a_huge_number_serves_as_an_open_end(family):
    data = line(30).assign(a=lambda d: np.floor(d.y), b=lambda d: np.ceil(d.y))
    text = "Surv(a, b, type='interval2') ~ x"
    huge, open_ended = (
        formula(text, data.assign(b=data.b.where(data.index > 3, end)), family=family).fit()
        for end in (1e10, np.inf)
    )
    same_fit(huge, open_ended)


def test_errors_in_variables_refuse_censoring():
    with pytest.raises(ValueError, match=r"Surv\(...\) cannot be used with errors in variables"):
        sme.ErrorsInVariablesModel.from_formula(LIFE, MOTORS, error_var={"temp": 1})


def test_a_level_without_events_in_a_nonlinear_parameter_is_warned_of():
    with pytest.warns(sme.EllipticalWarning, match="where 'temp' is 150"):
        logged("Surv(time, cens) ~ a", MOTORS, start={"a": 1e3}, param_formulas={"a": "~ C(temp)"})


def test_a_level_censored_on_both_sides_or_held_has_a_finite_estimate():
    data = DATA.copy()
    data.loc[:3, ["lower", "upper"]], data.loc[4:8, ["lower", "upper"]] = [8, np.nan], [np.nan, 5]
    assert logged(f"{LEFT_SIDES['interval']} ~ g", data).fit().bse.max() < 1
    held = logged("Surv(time, cens) ~ C(temp)", MOTORS, fixed={"Intercept": 9.5}).fit()
    assert held.converged


@pytest.mark.parametrize(("right", "intercept"), [("C(temp)", 9.5), ("temp", 15)])
def test_a_held_parameter_is_never_said_to_rest_on_censored_rows(right, intercept):
    """Its variance is rounding error, whose size and sign change with the order of the rows."""
    for seed in range(25):
        rows = MOTORS.sample(frac=1, random_state=seed)
        fixed = {"Intercept": intercept + seed / 100}
        assert logged(f"Surv(time, cens) ~ {right}", rows, fixed=fixed).fit().converged


def test_fits_whose_censoring_differs_are_not_compared(life):
    swapped = MOTORS.copy()
    swapped.loc[[10, 19], "cens"] = [0, 1]
    for other in (
        logged("time ~ temp", MOTORS),
        logged("Surv(time, cens, type='left') ~ temp", MOTORS),
        logged(LIFE, swapped),
    ):
        with pytest.raises(ValueError, match="censoring differs"):
            sme.compare([life, other.fit()])
    with pytest.raises(ValueError, match="censoring differs"):
        life.compare_lr_test(logged("time ~ 1", MOTORS).fit())
    text = f"{LEFT_SIDES['interval']} ~ x"
    assert len(sme.compare([build(text, DATA).fit() for build in (formula, logged)])) == 2
    assert (
        len(sme.compare([logged(f"{y} ~ temp", MOTORS).fit() for y in ("time", "Surv(time)")])) == 2
    )


def test_quantiles_and_their_errors_equal_survregs(life):
    found, theirs = life.get_prediction(NEW, q=[0.1, 0.5]), SURVREG["motors"]
    centre, error = np.array(theirs["log_quantile"]), np.array(theirs["se"])
    close(np.log(found.predicted), centre, 1e-9)
    close(found.se / found.predicted, error, 1e-7)
    half = special.ndtri(0.95) * error
    close(np.log(found.conf_int(alpha=0.1)), np.stack([centre - half, centre + half], axis=2))
    frame = found.summary_frame()
    assert list(frame.index) == ["cool", "cool", "hot", "hot"]
    close(frame[["q", "quantile"]].T, [[0.1, 0.5] * 2, np.exp(centre).ravel()])


def test_survival_probabilities_invert_the_quantiles(life):
    new = pd.DataFrame({"temp": [130, np.nan]})
    times = life.predict(new, which="quantile", q=[0.1, 0.7]).iloc[0].tolist()
    found = life.predict(new, which="survival", t=[0, *times, np.inf])
    close(found, [[1, 0.9, 0.3, 0], [np.nan] * 4])
    frame = life.get_prediction(new, t=[0, times[0]]).summary_frame()
    close(frame.iloc[0], [0, 1, 0, 1, 1])
    assert frame.survival_ci_lower.iloc[1] < 0.9 < frame.survival_ci_upper.iloc[1] < 1
    far = logged(LIFE, MOTORS, family="logistic").fit()
    z = (np.log(1e30) - far.predict(NEW, "linear")) / np.sqrt(far.params["sigma2"])
    close(far.predict(NEW, "survival", t=1e30), special.expit(-z), 1e-10)


def test_rstar_limits_of_a_quantile_and_of_survival_are_one_statement():
    fit = logged(LIFE, MOTORS).fit(inference="rstar")
    lower, upper = fit.get_prediction(NEW[:1], q=0.1).conf_int()[0]
    limits = fit.get_prediction(NEW[:1], t=[lower, upper]).conf_int()[0]
    close([limits[0, 0], limits[1, 1]], [0.9, 0.9], 1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: logged("Surv(time, event) ~ x", DATA, family="t(estimate)", scale="~ x"),
        lambda: formula("y ~ a*x**b", line(), start={"a": 9, "b": 1, "s": 1}, scale="s*mu**2"),
        lambda: formula("y ~ x + (1 | g)", line(), family=sme.PowerExponential(0.8)),
        lambda: formula("y + I(z + 11) ~ x", line(), family="t(5)"),
    ],
)
@pytest.mark.parametrize("asked", [{"q": 0.2}, {"t": 11.0}])
def test_errors_of_quantiles_and_survival_are_the_delta_methods(build, asked):
    fit, new = build().fit(), pd.DataFrame({"x": [1.0, 2.0]})
    which, results = "quantile" if "q" in asked else "survival", fit._results

    def predicted(params):
        theta = fit.model._working(params)
        return np.ravel(
            prediction.predict(results._prepared, theta, new, which, "population", **asked)
        )

    slopes = differences(predicted, fit.params.to_numpy(), 1e-3 * fit.bse.to_numpy())
    found = fit.get_prediction(new, **asked)
    close(np.ravel(found.predicted), predicted(fit.params), 1e-8)
    close(np.ravel(found.se) ** 2, np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T), 1e-4)
    assert pickle.loads(pickle.dumps(found)).summary_frame().equals(found.summary_frame())
    assert found.summary_frame().shape == (2, 4 * np.size(found.predicted) // 2)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict(which="survival"), "needs t="),
        (lambda fit: fit.predict(which="survival", t="long"), "number or a list"),
        (lambda fit: fit.get_prediction(q=[0.5, 1]), "between 0 and 1"),
        (lambda fit: fit.get_prediction(q=0.1).conf_int(obs=True), "confidence interval only"),
        (lambda fit: fit.predict(which="survival", t=1, level="group"), "for a new group"),
    ],
)
def test_bad_requests_for_survival_are_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(formula("Reaction ~ Days + (1 | Subject)", sleep()).fit())


def test_rstar_is_severinis_by_a_plain_computation():
    y, seen, x = np.log(MOTORS.time.to_numpy()), MOTORS.cens == 1, (MOTORS.temp - 180) / 30

    def rows(p):
        z = (y - p[0] - p[1] * x) / np.exp(p[2])
        return np.where(seen, stats.norm.logpdf(z) - p[2], special.log_ndtr(-z))

    def slope(function, p):
        return differences(function, p, np.full(3, 1e-3))

    def score(p):
        return slope(rows, p).sum(axis=0)

    fit = logged("Surv(time, cens) ~ x", MOTORS.assign(x=x)).fit(inference="rstar")
    top, limit = (
        np.append(fit.params[:2], np.log(fit.params["sigma2"]) / 2),
        fit.conf_int().loc["x", 0],
    )
    rest = optimize.root(lambda v: score(np.insert(v, 1, limit))[::2], top[::2]).x
    held, U = np.insert(rest, 1, limit), slope(rows, top)
    columns = np.column_stack([(rows(top) - rows(held)) @ U, U.T @ slope(rows, held)[:, ::2]])
    curvatures = np.linalg.det(-slope(score, top)) / np.linalg.det(-slope(score, held)[::2, ::2])
    Q = abs(np.linalg.det(columns) / np.linalg.det(U.T @ U)) * np.sqrt(curvatures)
    r = np.sqrt(2 * (rows(top) - rows(held)).sum())
    close(r + np.log(Q / r) / r, special.ndtri(0.975), 1e-4)


def test_calibration_agrees_with_rstar():
    large, small = (
        logged(f"Surv(time, event) ~ {terms}", DATA).fit() for terms in ("x + I(x**2)", "x")
    )
    calibrated, rstar = (large.compare_lr_test(small, method=m)[1] for m in ("calibrated", "rstar"))
    close(calibrated, rstar, 0, 0.05)


def test_residuals_allow_for_the_censoring(life):
    sigma, naive = np.sqrt(life.params["sigma2"]), np.log(MOTORS.time / life.fittedvalues)
    median = sigma * stats.norm.isf(stats.norm.sf(naive / sigma) / 2)
    close(life.resid, np.where(MOTORS.cens, naive, median))
    assert (life.resid_quantile >= naive / sigma - 1e-12).all()
    close(life.get_influence().distances, (life.resid / sigma) ** 2)
    rng = np.random.default_rng(2)
    y, limit = rng.standard_t(4, 3000), rng.normal(size=3000)
    data = pd.DataFrame({"y": np.maximum(y, limit), "seen": y > limit})
    scores, shuffled = (
        formula("Surv(y, seen, type='left') ~ 1", each, family="t(4)").fit().resid_quantile
        for each in (data, data.sample(frac=1, random_state=0))
    )
    assert stats.kstest(scores, "norm").statistic < 0.015
    close(shuffled.sort_index(), scores, 0, 1e-7)


@pytest.mark.parametrize("kind", LEFT_SIDES)
def test_the_nonparametric_curve_is_survfits(kind):
    model, theirs = formula(f"{LEFT_SIDES[kind]} ~ 1", DATA), SURVREG["curves"][kind]
    times, survival = observed_survival(*row_limits(model._prepared))
    # survfit puts a step in the middle of its interval, and stops Turnbull's iteration early.
    at = np.array([4.5, 6, 8, 10, 12, 14])
    ours = np.append(1, survival)[np.searchsorted(times, at, side="right")]
    expected = np.append(1, theirs["survival"])[np.searchsorted(theirs["time"], at, side="right")]
    close(ours, expected, 0, 1e-9 if kind == "right" else 2e-3)


@pytest.mark.parametrize("size", [20, 300, 5000])
def test_the_curve_of_rows_inspected_once_is_the_isotonic_regression_of_their_failures(size):
    rng = np.random.default_rng(size)
    visits = np.sort(rng.exponential(size=size))
    failed = rng.weibull(1.5, size) < visits
    limits = np.where(failed, -np.inf, visits), np.where(failed, visits, np.inf)
    times, survival = observed_survival(*limits)
    # The regression's closed form is a maximum of minima of the shares that have failed.
    total = np.append(0, np.cumsum(failed))
    exact = np.zeros(size)
    for j in range(size):
        shares = (total[j + 1 :] - total[j]) / np.arange(1, size - j + 1)
        exact[j:] = np.maximum(exact[j:], np.minimum.accumulate(shares[::-1])[::-1])
    close(times, visits[failed], 0)
    close(survival, 1 - exact[failed], 0, 1e-6)


def test_turnbulls_curve_has_the_highest_likelihood_whatever_the_intervals():
    rng = np.random.default_rng(0)
    for size in rng.integers(3, 400, 200):
        middle, widths = rng.normal(size=size), rng.exponential(size=(2, size))
        widths[rng.random((2, size)) < rng.uniform(0, 0.5)] = np.inf
        widths[:, rng.random(size) < rng.choice([0, 0.2])] = 0
        widths[:, 0] = 1
        lower, upper = np.round([middle - widths[0], middle + widths[1]], rng.choice([1, 8]))
        times, survival = observed_survival(lower, upper)
        at, mass = np.append(times, np.inf)[:, None], -np.diff(np.r_[1, survival, 0])
        holds = (at > lower) & (at <= upper) | (at == lower) & (at == upper)
        # At the maximum of a concave likelihood, moving mass to any time gains nothing.
        assert mass.min() >= 0
        assert (holds / (mass @ holds)).mean(axis=1).max() < 1 + 1e-6


def test_a_curve_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(f"{observed_survival.__module__}._MOST_ROUNDS", 1)
    model = formula(f"{LEFT_SIDES['interval']} ~ 1", DATA)
    with pytest.warns(sme.EllipticalWarning, match="Turnbull's estimate did not converge"):
        observed_survival(*row_limits(model._prepared))


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_prints_its_counts_predicts_and_is_compared(remove_data):
    fit, file = logged(f"{LEFT_SIDES['interval']} ~ x", DATA, family="t(5)").fit(), io.BytesIO()
    fit.save(file, remove_data)
    file.seek(0)
    loaded = sme.load(file)
    text = " ".join(str(loaded.summary()).split())
    assert str(loaded.summary()) == str(fit.summary())
    assert f"Left-censored: {DATA.lower.isna().sum()}" in text
    assert f"Right-censored: {DATA.upper.isna().sum()}" in text
    assert f"Interval-censored: {(DATA.lower < DATA.upper).sum()}" in text
    frames = [each.get_prediction({"x": [1.0]}, t=5).summary_frame() for each in (loaded, fit)]
    pd.testing.assert_frame_equal(*frames)
    assert len(sme.compare([loaded, fit])) == 2
