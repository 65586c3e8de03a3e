"""One conformance test for every structure, and each against its own definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_elliptical as sme

from .support import assay, bcg, close, differences, estimate, formula, load, oats, ragged, same_fit
from .zoo import FAMILIES, STRUCTURES, fitted, measured

T5 = sme.StudentT(5)


def check_derivatives(model, fit):
    errors = np.asarray(fit.bse)
    # Off the maximum, along a direction that strongly correlated parameters allow.
    x = np.asarray(fit.params) + 0.1 * np.linalg.cholesky(fit.cov_params()) @ np.ones(len(errors))
    steps = 3e-4 / np.sqrt(np.diag(model.information(x)))
    units = steps / 3e-4
    close(model.loglikeobs(x).sum(), model.loglike(x), 1e-12)
    close(model.score_obs(x) * units, differences(model.loglikeobs, x, steps) * units, 1e-6, 1e-7)
    close(model.score(x) * units, model.score_obs(x).sum(axis=0) * units, 0, 1e-9)
    scale = np.outer(units, units)
    close(model.hessian(x) * scale, differences(model.score, x, steps) * scale, 1e-5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_conformance(name):
    fit = fitted(name)
    model = fit.model
    assert fit.converged
    assert not fit.at_boundary
    close(model.score(fit.params) * fit.bse, 0, 0, 1e-5)
    check_derivatives(model, fit)
    for estimator in ("bc", "br", "median"):
        result = estimate(fit, estimator)
        assert result.llf < fit.llf
        assert np.isfinite(result.bse).all()
        assert all(name in result.summary().as_text() for name in model.exog_names)
    table = fit.get_prediction().summary_frame()
    assert table.index.equals(fit.resid.index)
    close(table.loc[:, table.columns.get_level_values(-1) == "mean"].squeeze(), fit.fittedvalues)
    limits = fit.conf_int(method="profile").to_numpy()
    assert ((limits[:, 0] < fit.params) & (fit.params < limits[:, 1])).all()
    close(fit.get_influence().distances.size, len(model.loglikeobs(fit.params)))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STRUCTURES if name != "functions"])
def test_simulated_data_have_the_expected_information(name):
    """E[UU'] = K holds only if sampling, score and information describe one model."""
    from statsmodels_elliptical._engine.likelihood import Evaluation
    from statsmodels_elliptical._engine.sampling import simulated

    fit = fitted(name)
    problem, theta = fit.model._prepared.problem, fit._estimate.theta
    batch = simulated(problem, theta, 2000, np.random.default_rng(0))
    scores = Evaluation(batch, theta.repeat(2000, axis=0), 1).score()
    whitened = np.linalg.solve(np.linalg.cholesky(fit._estimate.solution.information[0]), scores.T)
    close(whitened @ whitened.T / 2000, np.eye(len(whitened)), 0, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize(
    "name",
    [
        "power of the mean",
        "random slope",
        "CAR1",
        "several responses",
        "errors in variables",
        "log-symmetric",
    ],
)
def test_every_family_fits_every_kind_of_model(name, family):
    model = STRUCTURES[name](family)
    fit = model.fit()
    assert fit.converged
    if not fit.at_boundary:
        check_derivatives(model, fit)
        assert fit.bias_corrected().converged
    assert fit.bias_reduced().converged


def same_estimators(named, written, rtol=1e-5):
    first, second = named.fit(), written.fit()
    for estimator in ("ml", "bc", "br", "median"):
        same_fit(estimate(first, estimator), estimate(second, estimator), rtol)
    assert (
        np.abs(first.bias.to_numpy() - second.bias)
        <= rtol * (np.abs(first.bias.to_numpy()) + 1e-4 * second.bse)
    ).all()


def written(endog, mean, scale, model):
    start = model.fit().params * 1.05
    return sme.EllipticalModel.from_functions(
        endog, mean, scale, start.to_dict(), family=model.family
    )


def test_a_nonlinear_model_equals_its_functions():
    data, model = load("radioimmunoassay"), assay(T5)
    dose = data.dose.to_numpy(float)

    def mean(t):
        return t[0] + t[1] / (1 + t[2] * dose ** t[3])

    same_estimators(model, written(data["count"] / 1000, mean, lambda t: t["sigma2"], model))


def grouped(data, by, response, mean, scale, model):
    groups = [{k: v.to_numpy() for k, v in group.items()} for _, group in data.groupby(by)]
    return written(
        [group[response] for group in groups],
        lambda t: [mean(t, group) for group in groups],
        lambda t: [scale(t, group) for group in groups],
        model,
    )


def test_a_nested_model_equals_its_functions():
    model = STRUCTURES["nested"](T5)

    def scale(t, g):
        return (
            t[2] + t[3] * (g["variety"][:, None] == g["variety"]) + t[4] * np.eye(len(g["variety"]))
        )

    same_estimators(
        model,
        grouped(oats(), "block", "harvest", lambda t, g: t[0] + t[1] * g["nitrogen"], scale, model),
    )


@pytest.mark.slow
def test_a_model_with_every_option_equals_its_functions():
    model = STRUCTURES["everything"](sme.PowerExponential(0.8))

    def scale(t, g):
        sd = np.sqrt(np.exp(t[3] + t[4] * g["Days"]) / g["w"])
        return (
            t[2]
            + np.outer(sd, sd) * t[5] ** np.abs(g["Days"][:, None] - g["Days"])
            + np.diag(g["Days"])
        )

    same_estimators(
        model,
        grouped(
            ragged(), "Subject", "Reaction", lambda t, g: t[0] + t[1] * g["Days"], scale, model
        ),
    )


@pytest.mark.slow
def test_errors_in_variables_equal_their_functions():
    data, model = measured(), STRUCTURES["several with errors"](T5)
    assert model.exog_names[:4] == ["y1.Intercept", "y1.x1", "y1.z", "y1.x2"]
    assert model.exog_names[8:] == [
        *("mu[x1]", "mu[x2]", "Sigma[x1,x1]", "Sigma[x1,x2]", "Sigma[x2,x2]"),
        *("Sigma[y1,y1]", "Sigma[y1,y2]", "Sigma[y2,y2]"),
    ]
    tau, z = np.zeros((40, 4, 4)), data.z.to_numpy()[:, None]
    tau[:, 0, 0], tau[:, 2, 2], tau[:, 3, 3], tau[:, 0, 2], tau[:, 2, 0] = (
        0.1,
        data.v,
        data.v,
        0.02,
        0.02,
    )

    def loadings(t):
        return np.vstack([t[[[1, 3], [5, 7]]], np.eye(2)])

    def mean(t):
        return loadings(t) @ t[8:10] + [t[0], t[4], 0, 0] + z * [t[2], t[6], 0, 0]

    def scale(t):
        total = loadings(t) @ t[[[10, 11], [11, 12]]] @ loadings(t).T + tau
        total[:, :2, :2] += t[[[13, 14], [14, 15]]]
        return total

    same_estimators(model, written(data[["y1", "y2", "x1", "x2"]], mean, scale, model))


@pytest.mark.slow
def test_several_responses_with_gaps_equal_their_functions():
    data = load("airquality")[:40].dropna(subset=["ozone", "solar"], how="all")
    model = formula("ozone + solar ~ wind", data, family=T5)
    y, wind = data[["ozone", "solar"]].to_numpy(), data.wind.to_numpy()
    seen = [np.flatnonzero(~np.isnan(row)) for row in y]
    same_estimators(
        model,
        written(
            [row[kept] for row, kept in zip(y, seen, strict=True)],
            lambda t: [
                (t[[0, 2]] + t[[1, 3]] * x)[kept] for x, kept in zip(wind, seen, strict=True)
            ],
            lambda t: [t[[[4, 5], [5, 6]]][kept][:, kept] for kept in seen],
            model,
        ),
    )


def test_a_log_symmetric_model_equals_its_functions_but_for_the_jacobian():
    data, fit = load("insulating_fluid"), STRUCTURES["log-symmetric"](T5).fit()
    volts = data.voltage.to_numpy()
    plain = written(
        np.log(data.time),
        lambda t: t[0] + t[1] * np.log(volts),
        lambda t: np.exp(t[2] + t[3] * volts),
        fit.model,
    ).fit()
    close(fit.bias_reduced().params, plain.bias_reduced().params, 1e-5)
    close(fit.llf, plain.llf - np.log(data.time).sum())


def test_a_log_symmetric_expression_is_the_median_and_its_aic_is_comparable():
    data, fit = load("insulating_fluid"), STRUCTURES["log-symmetric expression"](None).fit()
    a, b, sigma2 = fit.params
    median = a * (data.voltage / 30) ** b
    close(fit.fittedvalues, median)
    close(fit.llf, stats.lognorm.logpdf(data.time, np.sqrt(sigma2), scale=median).sum())
    assert sme.compare({"raw": formula("time ~ voltage", data).fit(), "log": fit}).index[0] == "log"


def test_supplied_derivatives_are_used_and_checked():
    data = load("trees")
    x = data.girth.to_numpy()

    def build(**derivatives):
        start = {"a": 0.1, "b": 2.0, "s": 5.0}
        return sme.EllipticalModel.from_functions(
            data.volume, lambda t: t[0] * x ** t[1], lambda t: t[2], start, family=T5, **derivatives
        )

    def jac(t):
        return np.column_stack([x ** t[1], t[0] * x ** t[1] * np.log(x), 0 * x])

    def hess(t):
        second = np.zeros((31, 3, 3))
        second[:, 0, 1] = second[:, 1, 0] = x ** t[1] * np.log(x)
        second[:, 1, 1] = t[0] * x ** t[1] * np.log(x) ** 2
        return second

    exact = formula("volume ~ a*girth**b", data, start={"a": 0.1, "b": 2}, family=T5).fit().bias
    close(
        build(mean_jac=jac, mean_hess=hess, scale_jac=lambda t: [0, 0, 1]).fit().bias, exact, 1e-7
    )
    close(build(mean_jac=jac).fit().bias, exact, 1e-6)
    close(build().fit().bias, exact, 1e-6)
    with pytest.raises(ValueError, match=r"mean_jac disagrees.*'b'"):
        build(mean_jac=lambda t: jac(t) * [1, 2, 1])
    with pytest.raises(ValueError, match="mean_hess disagrees"):
        build(mean_hess=lambda t: -hess(t))


@pytest.mark.parametrize("origin", [0.0, 1e3, 1e6])
@pytest.mark.parametrize("middle", [1e-6, 0.5, 2000.0])
def test_a_wrong_derivative_is_refused_whatever_the_origins_of_x_and_y(origin, middle):
    z = np.linspace(-3, 3, 25)
    x = middle + z

    def build(factor):
        def jac(t):
            return np.column_stack([1 + 0 * x, -factor / np.cosh(x - t[1]) ** 2, 0 * x])

        def mean(t):
            return t[0] + np.tanh(x - t[1])

        start = [origin, middle, 1.0]
        return sme.EllipticalModel.from_functions(z, mean, lambda t: t[2], start, mean_jac=jac)

    build(1.0)
    with pytest.raises(ValueError, match="mean_jac disagrees"):
        build(1.01)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_numerical_derivatives_do_not_depend_on_units(unit):
    data = load("puromycin")
    x = data.conc.to_numpy() * unit
    start = {"Vm": 200, "K": 0.1 * unit, "shift": 0, "s": 300}
    fit = sme.EllipticalModel.from_functions(
        data.rate, lambda t: t[2] + t[0] * x / (t[1] + x), lambda t: t[3], start
    ).fit()
    start = {"Vm": 200, "K": 0.1, "shift": 0}
    close(
        fit.bias / [1, unit, 1, 1],
        formula("rate ~ shift + Vm*conc/(K + conc)", data, start=start).fit().bias,
        1e-6,
    )


def test_the_two_ways_to_write_random_effects_agree_in_any_row_order():
    bars = formula("Reaction ~ Days + (Days | Subject)", ragged(), family=T5).fit()
    shuffled = ragged().sample(frac=1, random_state=0)
    keywords = formula(
        "Reaction ~ Days", shuffled, groups="Subject", re_formula="~ Days", family=T5
    ).fit()
    X = np.column_stack([np.ones(len(shuffled)), shuffled.Days])
    arrays = sme.EllipticalModel(
        shuffled.Reaction.to_numpy(), X, T5, groups=shuffled.Subject.to_numpy(), exog_re=X
    ).fit()
    same_fit(keywords, bars)
    same_fit(arrays, bars)
    assert isinstance(arrays.params, np.ndarray)
    assert list(keywords.params.index) == [
        *("Intercept", "Days", "Subject.Sigma[Intercept,Intercept]"),
        *("Subject.Sigma[Intercept,Days]", "Subject.Sigma[Days,Days]", "sigma2"),
    ]


def test_large_groups_need_no_dense_matrix():
    rng = np.random.default_rng(0)
    g = np.arange(100_000) // 5000
    data = pd.DataFrame({"g": g, "y": rng.normal(size=20)[g] + rng.normal(size=100_000)})
    reduced = formula("y ~ 1 + (1 | g)", data).fit().bias_reduced()
    within, between = data.groupby("g").y.var().mean(), data.groupby("g").y.mean().var()
    close(reduced.params, [data.y.mean(), between - within / 5000, within])
    assert formula("y ~ 1 + (1 | g)", data, family=sme.Slash(2)).fit().bias_reduced().converged


def test_rows_missing_a_response_are_kept_only_where_marginals_stay_in_the_family():
    data = load("airquality")
    kept = formula("ozone + solar ~ wind", data, family=sme.Slash(2)).fit()
    assert kept.nobs == 151
    assert "In 40 rows some responses are missing" in kept.summary().as_text()
    family = sme.PowerExponential(0.8)
    dropped = formula("ozone + solar ~ wind", data, family=family).fit()
    same_fit(dropped, formula("ozone + solar ~ wind", data.dropna(), family=family).fit())
    assert "Rows that lack any response are dropped" in dropped.summary().as_text()


def test_errors_in_variables_have_moment_estimates_when_the_errors_are_constant():
    data = load("bcg_log_odds")
    fit = sme.ErrorsInVariablesModel.from_formula(
        "y ~ x", data, error_sd={"y": 0.2, "x": 0.3}, error_cov={("x", "y"): 0.01}
    ).fit()
    (yy, xy), (_, xx) = np.cov(data.y, data.x, ddof=0) - [[0.04, 0.01], [0.01, 0.09]]
    slope = xy / xx
    close(
        fit.params,
        [data.y.mean() - slope * data.x.mean(), slope, data.x.mean(), xx, yy - slope * xy],
    )
    assert list(bcg().fit().params.index) == ["Intercept", "x", "mu[x]", "Sigma[x,x]", "sigma2"]


def test_a_scale_with_no_parameters_gives_the_fixed_effect_estimate():
    data = load("bcg_log_odds")
    fit = formula("y ~ 1", data, scale="vy").fit().bias_reduced()
    close(
        [*fit.params, *fit.bse],
        [np.average(data.y, weights=1 / data.vy), (1 / data.vy).sum() ** -0.5],
    )


def test_a_mean_with_no_parameters():
    data = load("trees")
    close(formula("volume ~ 0", data).fit().bias_reduced().params, [np.mean(data.volume**2)])
