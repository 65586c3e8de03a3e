"""Random parameters inside a nonlinear mean."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.modes import modes
from statsmodels_elliptical._solver.local.variants import solve
from statsmodels_elliptical._solver.search.maxima import first_start
from statsmodels_elliptical._solver.solution import Settings

from .models import FITS
from .support import close, formula, load
from .test_structures import check_derivatives

ORAL = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"
LOGISTIC = "circumference ~ SSlogis(age, Asym, xmid, scal)"
RISING = "height ~ SSasymp(age, Asym, R0, lrc)"
T4 = sme.StudentT(4)
SIZES = np.array([2, 7, 3, 9, 1, 6, 8, 5, 7, 6])


def theoph(data=None, random="(lKa + lCl || Subject)", **keywords):
    return formula(ORAL, load("theoph") if data is None else data, random=random, **keywords)


def decay(sizes=SIZES, seed=0):
    """Unbalanced groups whose curve is a*exp(-k*t), with two subgroups each."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    t, h = rng.uniform(0, 3, len(g)), np.arange(len(g)) % 2
    a = rng.normal(10, 1.5, len(sizes))[g] + rng.normal(0, 0.8, (len(sizes), 2))[g, h]
    y = a * np.exp(-rng.normal(0.6, 0.2, len(sizes))[g] * t) + rng.normal(0, 0.3, len(g))
    return pd.DataFrame({"g": g, "h": h, "t": t, "y": y, "w": 1 + t}).sample(frac=1, random_state=0)


def decaying(data, random="(a + k || g)", start=(), **keywords):
    start = {"a": 8, "k": 0.5, **dict(start)}
    return formula("y ~ a*exp(-k*t)", data, start=start, random=random, **keywords)


NLME = {
    "theoph": theoph,
    "theoph_correlated": lambda: theoph(random="lKa + lCl ~ 1 | Subject"),
    "theoph_weight": lambda: theoph(param_formulas={"lCl": "~ Wt"}),
    "theoph_power": lambda: theoph(
        load("theoph").query("Time > 0"), scale="s*mu_group^(2*k)", start={"s": 1, "k": 0}
    ),
    "theoph_ar1": lambda: theoph(load("theoph").drop([2, 19, 20, 59, 130]), correlation=sme.AR1()),
    "loblolly_rate": lambda: formula(RISING, load("loblolly"), random="(Asym + lrc || Seed)"),
}


@pytest.mark.parametrize("name", NLME)
def test_estimates_and_group_curves_are_those_of_nlme(name):
    fit, r = NLME[name]().fit(), FITS[name]
    D = r["D"][0] if name == "theoph_correlated" else r["D"][0][::2]
    rest = [r[key] for key in ("sigma2", "scale", "correlation") if r[key] is not None]
    close((fit.params - [*r["mean"], *D, *rest]) / fit.bse, 0, 0, 1e-3)
    close(fit.bse[: len(r["errors"])], r["errors"], 1e-4)
    close(fit.llf, r["llf"], 0, 2e-4)
    close(fit.predict(level="group")[:24], r["fitted"], 0, 5e-4)
    assert "The likelihood is an approximation" in fit.summary().as_text()


def test_an_effect_that_enters_linearly_has_the_exact_likelihood():
    data, r = load("orange"), FITS["orange_laplace"]
    fit = formula(LOGISTIC, data, random="(Asym | Tree)").fit()
    close(fit.params, [*r["mean"], r["D"], r["sigma2"]], 1e-5)
    Asym, xmid, scal, D, sigma2 = fit.params
    z = 1 / (1 + np.exp((xmid - data.age[:7].to_numpy()) / scal))
    Sigma = D * np.outer(z, z) + sigma2 * np.eye(7)
    y = data.circumference.to_numpy().reshape(5, 7)
    close(fit.llf, stats.multivariate_normal(Asym * z, Sigma).logpdf(y).sum())
    close(fit.scale_matrix(1), Sigma)
    close(fit.random_effects.Asym, (y - Asym * z) @ np.linalg.solve(Sigma, D * z))
    assert "approximation" not in fit.summary().as_text()


@pytest.mark.parametrize(
    ("name", "text", "group"), [("orange", LOGISTIC, "Tree"), ("loblolly", RISING, "Seed")]
)
def test_nlme_stops_a_little_below_the_exact_maximum(name, text, group):
    model, r = formula(text, load(name), random=f"(Asym | {group})"), FITS[name]
    close(model.loglike([*r["mean"], *np.ravel(r["D"]), r["sigma2"]]), r["llf"], 0, 2e-3)
    assert 0.01 < model.fit().llf - r["llf"] < 0.05


@pytest.mark.parametrize(
    ("random", "keywords"),
    [
        ("(a | g/h)", {"weights": "w"}),
        ("(a + c | g)", {"param_formulas": {"k": "~ h"}}),
        ("(a | g)", {"scale": "~ t"}),
    ],
)
def test_the_exact_likelihood_has_exact_derivatives(random, keywords):
    data, start = decay(2 * SIZES).eval("y = y + g % 3"), {"a": 8, "k": 0.5, "c": 0}
    model = formula("y ~ c + a*exp(-k*t)", data, start=start, random=random, family=T4, **keywords)
    check_derivatives(model, model.fit(maxiter=19))


def test_a_straight_line_gives_the_linear_mixed_model():
    data = load("sleepstudy").drop([3, 4, 50])
    curve = formula(
        "Reaction ~ a + b*Days", data, start={"a": 0, "b": 0}, random="(a + b | Subject)"
    )
    curve, line = curve.fit(), formula("Reaction ~ Days + (Days | Subject)", data).fit()
    close(curve.bias_reduced().params, line.bias_reduced().params, 1e-6)
    close(curve.reml().params, line.reml().params, 1e-6)
    new = pd.DataFrame({"Days": [0, 12, 3], "Subject": [308, 372, 0]})
    for level in ("population", "group"):
        close(*(fit.get_prediction(new, level).summary_frame() for fit in (curve, line)), 1e-6)


@pytest.mark.parametrize(
    ("estimator", "repeats", "keywords"),
    [
        (lambda fit: fit.reml(), 1, {"weights": "w"}),
        (lambda fit: fit.bias_reduced(), 3, {"scale": "~ t", "family": T4}),
        (lambda fit: fit, 3, {"correlation": sme.CAR1("t")}),
        (lambda fit: fit, 1, {"family": sme.StudentT("estimate"), "known_var": 0.02}),
        (lambda fit: fit.bias_reduced("median"), 1, {"family": sme.PowerExponential(0.8)}),
    ],
)
def test_each_estimate_solves_the_linear_model_that_is_made_at_it(estimator, repeats, keywords):
    data = decay(repeats * SIZES)
    fit = estimator(decaying(data, **keywords).fit())
    a, k = (fit.params[:2] + fit.random_effects.loc[data.g]).to_numpy().T
    za, zk = np.exp(-k * data.t), -a * data.t * np.exp(-k * data.t)
    working = data.assign(za=za, zk=zk, y=data.y + zk * k)
    linear = formula("y ~ 0 + za + zk + (0 + za + zk || g)", working, **keywords)
    linear = estimator(linear.fit())
    close(fit.params, linear.params, 1e-5)
    close([*fit.bse, fit.llf], [*linear.bse, linear.llf], 1e-5)


def test_nested_effects_minimise_the_penalised_sum_of_squares():
    data = decay()
    fit = decaying(data, "(a + k || g) + (a | g:h)").fit()
    a, k, Da, Dk, Dh, sigma2 = fit.params
    rows = data[data.g == 3]

    def residuals(b):
        own = (a + b[0] + b[2 + rows.h]) * np.exp(-(k + b[1]) * rows.t)
        return [*(rows.y - own) / np.sqrt(sigma2), *b / np.sqrt([Da, Dk, Dh, Dh])]

    b = optimize.least_squares(residuals, np.zeros(4), xtol=1e-14, ftol=1e-14).x
    effects = fit.random_effects
    close([*effects["g"].loc[3], *effects["g:h"].loc[3, "a"]], b, 1e-5)
    new = pd.DataFrame({"g": [3, 3, 99], "h": [1, 5, 1], "t": 4.0})
    expected = (a + np.array([b[0] + b[3], b[0], 0])) * np.exp(-4 * (k + b[1] * (new.g == 3)))
    close(fit.predict(new, level="group"), expected, 1e-5)
    close(fit.predict(new), a * np.exp(-4 * k))


def test_mu_group_serves_a_linear_mixed_model_too():
    text, r = "Reaction ~ Days + (Days | Subject)", FITS["sleep_power"]
    scale, start = "s*(mu_group/300)^(2*k)", {"s": 600, "k": 0}
    fit = formula(text, load("sleepstudy"), scale=scale, start=start).fit()
    close([*fit.params[:2], fit.params["k"], fit.llf], [*r["mean"], r["scale"], r["llf"]], 1e-4)
    s, k = fit.params[-2:]
    close(
        fit.predict(which="scale", level="group"), s * (fit.predict(level="group") / 300) ** (2 * k)
    )


def test_mu_stays_the_population_curve_beside_mu_group():
    fit = decaying(decay(), scale="s*sqrt(mu*mu_group)", start={"s": 1}).fit()
    expected = fit.params["s"] * np.sqrt(fit.predict() * fit.predict(level="group"))
    close(fit.predict(which="scale", level="group"), expected)


def test_simulation_draws_from_the_curve_itself():
    data = decay()
    draws = decaying(data, "(k | g)").simulate([10, 0.6, 0.09, 0.01], 4000, rng=0)
    lognormal_mean = 10 * np.exp(-0.6 * data.t + 0.09 * data.t**2 / 2)
    assert (np.abs(draws.mean(axis=1) - lognormal_mean) < 4 * draws.sem(axis=1)).all()
    assert (lognormal_mean - 10 * np.exp(-0.6 * data.t) > 10 * draws.sem(axis=1)).any()


@pytest.mark.parametrize("correlation", [None, sme.CAR1("t")])
@pytest.mark.parametrize("family", [T4, sme.PowerExponential(0.6)], ids=repr)
def test_where_the_curve_is_nearly_linear_the_draws_follow_the_family(family, correlation):
    data = decay()
    model = decaying(data, "(k | g)", family=family, correlation=correlation)
    params = [10, 0.6, 1e-8, 1e-7, 0.5][: len(model.exog_names)]
    t = data.t[data.g == 2].to_numpy()
    mean = 10 * np.exp(-0.6 * t)
    R = np.eye(3) if correlation is None else 0.5 ** np.abs(t[:, None] - t)
    r = model.simulate(params, 3000, rng=1)[data.g == 2].to_numpy().T - mean
    u = (r @ np.linalg.inv(1e-8 * np.outer(t * mean, t * mean) + 1e-7 * R) * r).sum(axis=1)
    assert stats.kstest(family.distance_sf(u, 3), "uniform").pvalue > 0.005


def test_replications_on_the_batch_axis_are_the_separate_fits():
    from statsmodels_elliptical._inference.resampling.replicate import simulated_refits

    data = decay()
    fit = decaying(data).fit()
    ((_, batch),) = simulated_refits(fit.model._prepared.problem, fit._estimate.theta, "br", 12, 3)
    assert batch.converged.all()
    for k, y in list(fit.simulate(12, rng=3).items())[::5]:
        close(batch.theta[k], decaying(data.assign(y=y)).fit().bias_reduced().params, 1e-4)


def test_holding_a_parameter_at_its_estimate_leaves_the_others():
    fit = decaying(decay()).fit()
    close(decaying(decay(), fixed={"k": fit.params["k"]}).fit().params, fit.params, 1e-6)


def test_a_saved_fit_predicts_its_groups():
    fit, file = theoph(family=T4).fit(), io.BytesIO()
    fit.save(file)
    close(sme.load(file).predict(level="group"), fit.predict(level="group"), 1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"random": "(lka | Subject)"}, "not a parameter of the mean.*'lKa'"),
        ({"random": "(1 | Subject)"}, "List the parameters that vary"),
        ({"random": "lKa"}, "Cannot read random"),
        ({"random": "(lKa | subject)"}, "no column 'subject'"),
        ({"random": "(lKa + lKa | Subject)"}, "twice"),
        ({"groups": "Subject"}, "either with random= or with groups="),
        ({"random": None, "scale": "s*mu_group", "start": {"s": 1}}, "no random effects"),
    ],
)
def test_a_bad_request_is_explained(keywords, message):
    with pytest.raises(ValueError, match=message):
        theoph(**keywords)


def test_a_linear_formula_is_told_to_use_a_bar():
    with pytest.raises(ValueError, match="Add the random term to the formula"):
        formula("conc ~ Time", load("theoph"), random="(Time | Subject)")


def test_errors_with_no_valid_scale_give_no_likelihood():
    """These correlations are impossible, though the effects make the whole Σ positive definite."""
    data = decay(np.full(6, 3)).assign(t=1.0)
    model = decaying(data, "(k | g)", fixed={"a": 10}, correlation=sme.Toeplitz())
    assert np.isfinite(model.loglike([10, 0.6, 0.1, 0.1, -0.4, -0.4]))
    assert model.loglike([10, 0.6, 0.1, 0.1, -0.6, -0.6]) == -np.inf


def test_a_curve_keeps_its_orientation_where_the_mirror_image_is_another_model():
    """Only the slow amplitude varies in truth, but the model says that the fast one does."""
    rng, t = np.random.default_rng(0), np.tile(np.geomspace(0.1, 8, 10), 6)
    g = np.arange(60) // 10
    y = 3 * np.exp(-3 * t) + np.linspace(0.8, 1.2, 6)[g] * np.exp(-0.2 * t)
    data = pd.DataFrame({"g": g, "t": t, "y": y + rng.normal(0, 0.05, 60)})
    text, start = "y ~ SSbiexp(t, A1, lrc1, A2, lrc2)", {"A1": 1, "lrc1": -2, "A2": 3, "lrc2": 1}
    fit = formula(text, data, random="(A1 | g)", start=start).fit()
    written = "y ~ A1*exp(-exp(lrc1)*t) + A2*exp(-exp(lrc2)*t)"
    mirror = formula(written, data, random="(A1 | g)", start=start).fit()
    upright = {"A1": 3, "lrc1": 1, "A2": 1, "lrc2": -2}
    close(fit.params, formula(written, data, random="(A1 | g)", start=upright).fit().params, 1e-5)
    assert mirror.llf > fit.llf + 10
    assert fit.mle_retvals["message"] == "Converged."


def test_rounds_that_drift_are_given_up_and_the_remedy_works():
    """These data are nearly straight, so they cannot tell a from c."""
    rng, g, t = np.random.default_rng(0), np.arange(54) // 6, np.tile(np.linspace(1, 3, 6), 9)
    y = 3 * np.exp(rng.normal(0.4, 0.05, 9)[g] * t) + rng.normal(1, 0.8, 54)
    data, start = pd.DataFrame({"g": g, "t": t, "y": y}), {"a": 3, "k": -0.4, "c": 1}
    model = formula("y ~ c + a*exp(-k*t)", data, start=start, random="(k | g)")
    problem = model._prepared.problem
    assert solve(problem, first_start(problem, 1), Settings()).iterations[0] < 40
    with pytest.warns(ConvergenceWarning, match="did not settle.*fixed="):
        model.fit(maxiter=5)
    held = formula("y ~ c + a*exp(-k*t)", data, start=start, random="(k | g)", fixed={"c": 1})
    assert held.fit().converged


def test_the_search_for_a_phase_does_not_leap_to_another_period():
    """Near a crest the curve is flat in its phase, so Newton's first step is very long."""
    g, t = np.divmod(np.arange(120), 3)
    t, phases = 0.1 * (t - 1) + 0.05, np.linspace(0.2, 2.5, 40)
    data = pd.DataFrame({"g": g, "t": t, "y": np.cos(t + phases[g])})
    model = formula("y ~ cos(t + phase)", data, start={"phase": 0.1}, random="(phase | g)")
    (block,), space = model._prepared.problem.blocks, model._prepared.space
    effects = modes(block.curves, block.y, space.working(np.array([[0.1, 1, 1e-4]])))
    close(0.1 + effects[0, 0], phases[block.units], 0, 0.01)


def test_effects_that_were_not_found_give_no_likelihood(monkeypatch):
    model, params = decaying(decay()), [8, 0.4, 2, 0.04, 0.1]
    assert np.isfinite(model.loglike(params))
    monkeypatch.setattr("statsmodels_elliptical._engine.modes._MOST_STEPS", 1)
    assert decaying(decay()).loglike(params) == -np.inf
