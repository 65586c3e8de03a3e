"""Expectation propagation: its likelihood, its derivatives and the models that it takes."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.propagation.propagated_stack import PropagatedStack
from statsmodels_elliptical._engine.propagation.tilted import Tilted, tilted

from .support import close, differences, formula, load, same_fit, shared

T4, NEARLY_NORMAL = sme.StudentT(4), sme.StudentT(np.inf)
CROSSED, CENSORED = "y ~ x + (1 | a) + (1 | b)", "Surv(low, seen, type='left') ~ x"
SERIES = {"groups": "a", "correlation": sme.AR1("b", nugget=True)}
CURVE = {"start": {"A": 0, "B": 5, "T": 1}, "random": "(A | a) + (A | b)"}


def by_rows(text, data, family=T4, **keywords):
    return formula(text, data, family=family, tails="rows", **keywords)


def grid(first=18, second=11, seed=0):
    """An unbalanced table, with effects of both factors and a process along the second."""
    rng = np.random.default_rng(seed)
    a, b = (each.ravel() for each in np.indices((first, second)))
    process = signal.lfilter([1], [1, -0.7], rng.normal(size=(first, second))).ravel()
    x, u = rng.normal(size=len(a)), rng.uniform(0, 4, len(a))
    y = x + rng.normal(size=first)[a] + rng.normal(size=second)[b] + process
    y += rng.standard_t(4, len(a))
    data = pd.DataFrame({"a": a, "b": b, "x": x, "u": u, "y": y, "w": 0.5 + u / 3})
    data = data.assign(seen=y > -1, low=y.clip(-1), decay=8 * np.exp(-u / 1.5) + y / 4)
    return data[rng.random(len(a)) < 0.9]


@pytest.mark.parametrize(
    ("family", "law"),
    [(T4, stats.t(4)), (sme.StudentT(0.5), stats.t(0.5)), (sme.Logistic(), stats.logistic)],
)
@pytest.mark.parametrize(("v", "limits"), [(0.05, (2, 2)), (30, (25, 25)), (4, (3, np.inf))])
def test_a_rows_integral_is_that_of_its_density_against_the_cavity(family, law, v, limits):
    """The second case has two peaks: the row is wild, or its latent variable is."""
    f, (lower, upper) = np.linspace(-10, 10, 4001) * np.sqrt(v), limits
    own = law.pdf(lower - f) if lower == upper else law.sf(lower - f)
    mass = own * stats.norm.pdf(f, scale=np.sqrt(v))
    total, first, second = (integrate.trapezoid(mass * f**k, f) for k in range(3))
    mean, variance = first / total, second / total - (first / total) ** 2
    arrays = np.array(limits, float)[:, None], np.array([v], float), np.ones(1)
    with np.errstate(all="ignore"):
        found = Tilted(*tilted(family, np.zeros(1, int), *arrays)[:, 0])
    close([found.loglike, v * found.g, v + v**2 * found.H], [np.log(total), mean, variance], 5e-5)


def test_a_wild_row_under_light_tails_is_explained_by_its_latent_variable():
    family, errors, sd = sme.PowerExponential(2), np.linspace(-5, 5, 2001), np.geomspace(0.5, 50, 5)
    logs = family.log_density(errors**2, 1) + stats.norm.logpdf(
        30 * sd[:, None], errors, sd[:, None]
    )
    with np.errstate(all="ignore"):
        found = tilted(family, np.zeros(5, int), np.array([30 * sd] * 2), sd**2, np.ones(5))
    close(Tilted(*found).loglike, special.logsumexp(logs, axis=1) + np.log(0.005), 0, 2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_sweeps_settle_in_groups_of_two_rows_that_disagree(seed):
    rng, g = np.random.default_rng(seed), np.arange(100) // 2
    y = 5 * rng.normal(size=50)[g] + rng.standard_t(4, 100) * rng.choice([1, 1, 1, 6], 100)
    model = by_rows("y ~ 1 + (1 | g)", {"g": g, "y": y}, integration="propagation")
    assert np.isfinite(model.loglike([0, 25, 1]))


def duplicates():
    """Samples that differ by 300 times the error, each read twice, and once far apart."""
    rng, a = np.random.default_rng(0), np.arange(24) // 2
    y = 300 * rng.normal(size=12)[a] + rng.normal(size=24) + 15 * (np.arange(24) == 0)
    return pd.DataFrame({"a": a, "b": np.arange(24) % 3, "y": y})


def test_where_the_sweeps_do_not_settle_there_is_no_likelihood_and_no_score():
    model = by_rows("y ~ 1 + (1 | a)", duplicates(), integration="propagation")
    for values in model.loglikeobs([0, 9e4, 1]), model.score_obs([0, 9e4, 1])[:, 0]:
        assert list(np.flatnonzero(~np.isfinite(values))) == [0]
    with pytest.raises(ValueError, match=r"no likelihood. Expectation propagation does not settle"):
        model.fit(start_params=[0, 9e4, 1])


@pytest.mark.slow
def test_a_fit_whose_sweeps_do_not_settle_says_so_and_its_advice_works():
    model = by_rows("y ~ 1 + (1 | a) + (1 | b)", duplicates())
    with pytest.warns(ConvergenceWarning, match="propagation does not settle.*fixed term"):
        model.fit()
    fit = by_rows("y ~ C(b) + (1 | a)", duplicates(), integration="quadrature").fit()
    assert fit.converged
    assert fit.get_influence().weights.idxmin() in (0, 1)


def test_an_estimate_at_which_new_sweeps_do_not_settle_is_reported_with_a_warning(monkeypatch):
    """A run starts its sweeps from the last step's, and so can settle where the reports' do not."""
    sweep = PropagatedStack._sweep

    def unsettled_outside_a_run(stack):
        point = sweep(stack)
        return point._replace(mismatch=point.mismatch + (not stack.block.in_run))

    monkeypatch.setattr(PropagatedStack, "_sweep", unsettled_outside_a_run)
    with pytest.warns(sme.EllipticalWarning, match="predicted effects may be wrong"):
        fit = by_rows(CROSSED, grid()).fit()
    assert fit.converged
    assert "propagation does not settle" in " ".join(str(fit.summary()).split())
    with pytest.warns(sme.EllipticalWarning, match="predicted effects may be wrong"):
        fit.reml()


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [sme.Slash(2), sme.ContaminatedNormal(), sme.PearsonVII(3, 0.5), sme.Logistic("I")]
)
def test_each_family_has_the_likelihood_that_quadrature_gives(family):
    text, data = "y ~ x + (1 | a)", grid()
    exact = by_rows(text, data, family).fit()
    fit = by_rows(text, data, family, integration="propagation").fit()
    assert (np.abs(fit.params - exact.params) < 0.05 * exact.bse).all()
    close(fit.bse, exact.bse, 0.03)
    close(fit.llf, exact.llf, 0, 0.05)
    close(
        fit.reml().params[2:] - fit.params[2:],
        exact.reml().params[2:] - exact.params[2:],
        0.1,
        1e-3,
    )


def test_a_series_with_a_nugget_matches_an_independent_program():
    """The values are from plain dense sweeps. Importance sampling gives -774.53."""
    text = "follicles ~ np.sin(2*np.pi*Time) + np.cos(2*np.pi*Time)"
    fit = by_rows(text, load("ovary"), groups="Mare", correlation=sme.AR1(nugget=True)).fit()
    close(fit.params, [12.0203, -2.9087, -0.8304, 18.683, 0.8814, 0.0983], 0, 2e-4)
    close(fit.llf, -774.455, 0, 1e-3)
    assert "The likelihood is approximate" in " ".join(fit.summary().as_text().split())


def test_subjects_crossed_with_words_match_an_independent_program():
    """Importance sampling gives 571.787, and Laplace's approximation 571.398."""
    text = "RT ~ NativeLanguage + Frequency + (1 | Subject) + (1 | Word)"
    fit = by_rows(text, pd.read_csv(shared("data/lexdec.csv"))).fit()
    close(fit.params, [6.48207, 0.151809, -0.038148, 0.016784, 0.002821, 0.015540], 1e-6, 1e-6)
    close(fit.llf, 571.783, 0, 1e-3)


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("y ~ x + (x | a) + (1 | b)", {"weights": "w"}),
        ("y ~ x", SERIES | {"scale": "~ x"}),
        pytest.param(
            "y ~ x + (1 | a)",
            {"correlation": sme.Spatial(["b", "u"], nugget=True)},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_at_the_normal_limit_it_is_the_normal_model(text, keywords):
    normal = formula(text, grid(), **keywords)
    model, at = by_rows(text, grid(), NEARLY_NORMAL, **keywords), normal.fit().params * 0.9
    close(model.loglike(at), normal.loglike(at), 1e-7)
    close(model.score(at), normal.score(at), 1e-4, 1e-4)
    close(model.hessian(at), normal.hessian(at), 2e-3, 2e-2)
    close(model.information(at), normal.information(at), 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("text", "keywords"), [(CROSSED, {"scale": "~ x"}), ("y ~ x", SERIES)])
def test_at_the_normal_limit_every_estimator_is_the_normal_models(text, keywords):
    data = grid(30)
    normal, fit = formula(text, data, **keywords), by_rows(text, data, NEARLY_NORMAL, **keywords)
    normal, fit = normal.fit(), fit.fit()
    for estimate in (
        lambda r: r.reml(),
        lambda r: r.bias_corrected(),
        lambda r: r.bias_reduced(),
        lambda r: r.bias_reduced("median"),
    ):
        assert (np.abs(estimate(fit).params - estimate(normal).params) < 1e-3 * fit.bse).all()


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (f"{CENSORED} + (1 | a) + (1 | b)", {"family": None, "scale": "~ x"}),
        pytest.param(CENSORED, SERIES | {"family": sme.Logistic()}, marks=pytest.mark.slow),
    ],
)
def test_the_score_is_the_slope_of_the_likelihood_where_no_weight_is_floored(text, keywords):
    model = by_rows(text, grid(5, 6), **keywords)
    at = np.array([0.2, 0.8, 1.5, 0.6, 0.4, 0.1])[: len(model.exog_names)]
    close(model.score(at), differences(model.loglike, at, 0.003 + 0 * at), 1e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "keywords", "at"),
    [
        ("y ~ x", SERIES | {"family": "t(estimate)"}, [0.2, 0.8, 3, 0.7, 0.3, 3]),
        (f"{CENSORED} + (1 | a) + (1 | b)", {"weights": "w"}, [0.2, 0.8, 1.5, 0.6, 1]),
        ("decay ~ A + B*exp(-u/T)", CURVE, [0.1, 8, 1.4, 0.1, 0.1, 0.2]),
    ],
)
def test_the_hessian_is_the_slope_of_the_score(text, keywords, at):
    model, at = by_rows(text, grid(10, 8), **keywords), np.array(at)
    slopes, hessian = differences(model.score, at, 1e-3 * at), model.hessian(at)
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    assert (np.abs((slopes + slopes.T) / 2 - hessian) < 3e-3 * np.outer(sizes, sizes)).all()


@pytest.mark.slow
def test_the_score_in_the_df_is_that_of_quadrature():
    at, data = [0.2, 0.8, 1.5, 2, 5], grid()
    exact, model = (
        by_rows(f"{CENSORED} + (1 | a)", data, "t(estimate)", integration=method)
        for method in ("quadrature", "propagation")
    )
    close(model.score(at), exact.score(at), 0.02, 0.02)


def test_a_markov_process_and_a_full_matrix_give_one_likelihood():
    data = grid().eval("t = b + u/5")
    series, spatial = (
        by_rows("y ~ x + (1 | a)", data, correlation=kind("t", nugget=True))
        for kind in (sme.CAR1, sme.Spatial)
    )
    at = [0.2, 0.8, 1.5, 3]
    close(series.loglike([*at, np.exp(-1 / 2), 0.3]), spatial.loglike([*at, 2, 0.3]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("text", "keywords"), [(CROSSED, {}), ("y ~ x", SERIES)])
def test_the_order_of_the_rows_and_the_unit_of_the_response_do_not_matter(text, keywords):
    data = grid()
    fit = by_rows(text, data, **keywords).fit()
    same_fit(by_rows(text, data.sample(frac=1, random_state=0), **keywords).fit(), fit, 1e-3)
    moved = by_rows(text, data.eval("y = 1e6*(y + 1000)"), **keywords).fit()
    close(moved.llf, fit.llf - len(data) * np.log(1e6), 0, 1e-4)
    close([moved.params["x"], moved.bse["x"]], [1e6 * fit.params["x"], 1e6 * fit.bse["x"]], 1e-3)


@pytest.mark.slow
def test_a_gross_error_hardly_moves_a_crossed_fit():
    data = grid()
    fit = by_rows(CROSSED, data.iloc[1:]).fit()
    spoilt = by_rows(CROSSED, data.assign(y=np.append(1e7, data.y[1:]))).fit()
    assert (np.abs(spoilt.params - fit.params) < 0.5 * fit.bse).all()


def test_a_log_symmetric_model_has_the_jacobian():
    data, at = grid(8, 6).eval("z = exp(y)"), [0.2, 0.8, 1.5, 0.6, 1]
    logged = sme.LogSymmetricModel.from_formula("z" + CROSSED[1:], data, family=T4, tails="rows")
    close(logged.loglike(at), by_rows(CROSSED, data).loglike(at) - data.y.sum())


@pytest.mark.slow
def test_effects_added_to_a_parameter_are_those_of_a_linear_formula():
    data, start = grid(), {"A": 0, "B": 1}
    curve = by_rows("y ~ A + B*x", data, start=start, random="(A | a) + (A | b)").fit()
    same_fit(curve, by_rows(CROSSED, data).fit(), 1e-3)


@pytest.mark.slow
def test_wild_rows_without_a_true_nugget_do_not_trap_the_fit_at_the_normal_model():
    """At a nugget of 0 the score cannot show what the tails would gain."""
    rng = np.random.default_rng(3)
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=400))
    y[[50, 170, 300]] += [6, -7, 6]
    series = {"correlation": sme.AR1(nugget=True)}
    fit = by_rows("y ~ 1", pd.DataFrame({"y": y}), **series).fit()
    assert 0 < fit.params["nugget"] < 0.2
    assert fit.llf > formula("y ~ 1", pd.DataFrame({"y": y}), **series).fit().llf + 5


@pytest.mark.slow
def test_a_series_of_two_processes_gets_the_higher_of_two_maxima():
    rng = np.random.default_rng(3)
    slow, quick = (signal.lfilter([1], [1, -rho], rng.normal(size=200)) for rho in (0.97, -0.8))
    data = pd.DataFrame({"y": slow / 4 + quick * 0.8 + rng.standard_t(4, 200) / 2})
    fit, *held = (
        by_rows("y ~ 1", data, correlation=sme.AR1(nugget=True), fixed=fixed).fit()
        for fixed in (None, {"rho": 0.95}, {"rho": -0.8})
    )
    assert fit.llf >= max(each.llf for each in held)


@pytest.mark.slow
def test_a_model_whose_extra_variance_is_zero_is_not_below_the_one_within_it():
    """The larger goes by propagation and the smaller by quadrature, so their errors differ."""
    data = grid()
    data["y"] -= data.groupby("b").y.transform("mean")
    large, small = (by_rows(text, data).fit() for text in (CROSSED, "y ~ x + (1 | a)"))
    assert large.params["b.Sigma[Intercept,Intercept]"] == 0
    with pytest.warns(sme.EllipticalWarning, match="boundary"):
        assert 0 <= large.compare_lr_test(small).statistic < 0.05


@pytest.mark.slow
def test_the_recommended_estimator_is_reml_where_reduction_has_no_root():
    fit = by_rows("y ~ x + (1 | a)", grid(12, 8, seed=1), correlation=SERIES["correlation"]).fit()
    chosen = fit.bias_reduced("auto")
    assert chosen.estimator == "reml"
    close(chosen.params, fit.reml().params)
    assert "REML is used" in chosen.summary().as_text()


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (CROSSED, {"tails": "unit"}, "Pass tails='rows'"),
        (CROSSED, {"integration": "laplace"}, "integration must be"),
        (CROSSED, {"integration": "quadrature"}, "pass integration='propagation'"),
        ("y ~ x + (1 | a)", {"tails": "unit", "integration": "propagation"}, "Pass tails='rows'"),
        ("y ~ x", {"correlation": sme.Spatial(["x", "u"])}, "Pass nugget=True to Spatial"),
        ("y ~ x", SERIES | {"correlation": sme.ARMA(1, 1)}, r"Use AR1\(time, nugget=True\)"),
        ("y ~ x", SERIES | {"correlation": sme.Exchangeable()}, r"write \(1 \| group\)"),
        ("decay ~ A + B*exp(-u/T)", CURVE | {"random": "(T | a) + (A | b)"}, "'T' changes"),
        (
            "decay ~ A + B*exp(-u/T)",
            CURVE | {"random": "(B | a)", "integration": "propagation"},
            "pass integration='quadrature'",
        ),
        (CROSSED, {"scale": "s*(1 + mu_group^2)", "start": {"s": 1}}, "Write mu in the scale"),
    ],
)
def test_a_refusal_names_another_call(text, keywords, message):
    with pytest.raises(ValueError, match=message):
        formula(text, grid(8, 6), **{"family": T4, "tails": "rows"} | keywords)


def test_too_many_crossed_levels_are_refused_before_any_work():
    rng = np.random.default_rng(0)
    a, b = rng.integers(4500, size=(2, 30_000))
    with pytest.raises(ValueError, match="The limits are 4,000 effects"):
        by_rows(
            "y ~ 1 + (1 | a) + (1 | b)", pd.DataFrame({"a": a, "b": b, "y": rng.random(len(a))})
        )
