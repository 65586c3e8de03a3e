"""Fits that go wrong elsewhere: units, poor starts, boundaries and degeneracy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_elliptical as sme
from statsmodels_elliptical._solver.local import boundary

from . import lopsided
from .support import CURVE, assay, bcg, close, formula, jaw, line, load, ragged, same_fit, sleep

T4 = sme.StudentT(4)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("column", ["Reaction", "Days"])
@pytest.mark.parametrize(
    "keywords", [{}, {"scale": "~ Days"}, {"groups": "Subject", "re_formula": "~ Days"}], ids=str
)
def test_units_change_neither_the_fit_nor_its_convergence(column, factor, keywords):
    frames = (ragged(), ragged().assign(**{column: lambda d: d[column] * factor}))
    plain, scaled = (formula("Reaction ~ Days", d, family=T4, **keywords).fit() for d in frames)
    size = factor if column == "Reaction" else 1
    assert scaled.mle_retvals["iterations"] == plain.mle_retvals["iterations"]
    close(scaled.llf, plain.llf - 147 * np.log(size), 1e-11)
    for first, second in ((plain, scaled), (plain.bias_reduced(), scaled.bias_reduced())):
        close(second.fittedvalues / size, first.fittedvalues)
        close(second.tvalues[:2], first.tvalues[:2])
    close(
        scaled.wald_test(np.eye(len(scaled.params))[:2]).statistic,
        plain.wald_test(np.eye(len(plain.params))[:2]).statistic,
    )


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter_to_other_models(factor):
    data = load("puromycin")
    for start in ({"Vm": 200, "K": 0.1}, {"Vm": None, "K": None}):
        plain = formula("rate ~ Vm*conc/(K + conc)", data, start=start, family=T4).fit()
        moved = start | {"K": start["K"] and start["K"] * factor}
        scaled = formula(
            "rate ~ Vm*conc/(K + conc)",
            data.assign(conc=data.conc * factor),
            start=moved,
            family=T4,
        ).fit()
        close(scaled.bias_reduced().params / [1, factor, 1], plain.bias_reduced().params, 1e-6)
    trials = load("bcg_log_odds")
    scaled = bcg(T4, trials.assign(x=trials.x * factor, vx=trials.vx * factor**2)).fit()
    close(
        scaled.bias_reduced().params / [1, 1 / factor, factor, factor**2, 1],
        bcg(T4).fit().bias_reduced().params,
        1e-6,
    )


@pytest.mark.parametrize(
    "text", ["Reaction ~ Days + I(Days**2) + I(Days**3)", "Reaction ~ Days + (Days | Subject)"]
)
def test_calendar_years(text):
    plain, years = (
        formula(text, sleep().eval(f"Days = Days + {k}"), family=T4).fit() for k in (0, 2015)
    )
    close(years.llf, plain.llf, 1e-10)
    close(*(fit.bias_reduced().get_prediction().summary_frame() for fit in (years, plain)), 1e-6)


def test_calendar_years_in_an_exponent():
    years = sleep().eval("Days = Days + 2015")
    fit = formula("Reaction ~ a*exp(b*Days)", years, start={"a": 1, "b": 0.003}).fit()
    plain = formula("Reaction ~ a*exp(b*Days)", sleep(), start={"a": 250, "b": 0.03}).fit()
    close([fit.params["b"], fit.bse["b"], fit.llf], [plain.params["b"], plain.bse["b"], plain.llf])


def test_a_parameter_that_ran_off_is_named_and_never_looks_precise():
    with pytest.warns(ConvergenceWarning, match="'scale.Intercept' are not identified"):
        fit = formula("y ~ 1", {"y": [-0.5, 0, 0.1, 0.5]}, known_var=1, scale="~ 1").fit()
    close(fit.bse.iloc[0], 0.5)
    assert not fit.bse.iloc[1] < 1e6


@pytest.mark.parametrize(
    "start",
    [
        {"a1": None, "a2": None, "a3": None, "a4": None},
        {"a1": 1, "a2": 7, "a3": None, "a4": 1},
        {"a1": 0, "a2": 1, "a3": 1, "a4": 1},
        {"a1": 100, "a2": -5, "a3": 10, "a4": 3},
    ],
    ids=str,
)
def test_poor_integer_and_absent_starts(start):
    close(assay(T4, start=start).fit().llf, assay(T4).fit().llf, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", [sme.StudentT, sme.PowerExponential])
def test_a_search_for_starts_with_an_estimated_shape(family):
    text, data = "ozone ~ a*exp(b*temp)", load("airquality")
    starts = ({"a": None, "b": None}, {"a": 0.3, "b": 0.06})
    same_fit(*(formula(text, data, start=s, family=family("estimate")).fit() for s in starts))


def test_a_step_into_nan_is_shortened_and_nan_at_the_start_is_named():
    x = np.linspace(1, 9, 15)
    data = pd.DataFrame(
        {"x": x, "y": 2 * np.log(x - 0.95) + 0.05 * np.sin(5 * x)}, index=list("abcdefghijklmno")
    )
    fit = formula("y ~ a*log(x - b)", data, start={"a": 1, "b": -3}).fit()
    close(
        fit.params[:2],
        optimize.curve_fit(lambda x, a, b: a * np.log(x - b), x, data.y, [2, 0.95])[0],
        1e-6,
    )
    with pytest.raises(ValueError, match=r"a=1, b=2.*mean is not finite in row 'a'"):
        formula("y ~ a*log(x - b)", data, start={"a": 1, "b": 2}).fit()
    with pytest.raises(ValueError, match=r"sigma2=-1.*scale is not positive definite in row 'a'"):
        formula("y ~ x", data).fit(start_params=[0, 1, -1])


@pytest.mark.parametrize(
    "curve",
    [
        "a1 + a2/(1 + exp(h*(log(dose) - log(c))))",
        "a1 + a2 - a2/(1 + (c/dose)^h)",
        "a1 + a2/(1 + (dose/c)^h)",
    ],
)
def test_a_dose_of_zero_in_each_usual_spelling(curve):
    start = {"a1": 1, "a2": 7, "c": 5, "h": 1}
    fit = formula(f"count/1000 ~ {curve}", load("radioimmunoassay"), start=start, family=T4).fit()
    reference = assay(T4).fit()
    close(fit.bias.iloc[[0, 1, 3]], reference.bias.iloc[[0, 1, 3]], 1e-6)
    ed50 = reference.derive("a3**(-1/a4)")
    close([fit.params["c"], fit.bse["c"], fit.bias["c"]], ed50[["estimate", "se", "bias"]], 1e-6)


def test_a_function_that_raises_outside_its_domain_has_its_step_shortened():
    y = line().y.to_numpy()

    def scale(t):
        return np.linalg.cholesky([[t[1]]])[0, 0] ** 6

    fit = sme.EllipticalModel.from_functions(y, lambda t: t[0], scale, [0, 0.01], family=T4).fit()
    close(fit.llf, formula("y ~ 1", line(), family=T4).fit().llf, 1e-10)


def test_a_variance_of_zero():
    fit = formula("Reaction ~ Days + (1 | w)", sleep()).fit()
    plain, name = formula("Reaction ~ Days", sleep()).fit(), "w.Sigma[Intercept,Intercept]"
    assert (fit.params[name], fit.at_boundary, fit.converged) == (0, True, True)
    assert np.isnan(fit.bse[name])
    close(fit.bse.drop(name), plain.bse)
    close(fit.t_test("Days = 0").tvalue, plain.tvalues["Days"])
    assert "on the boundary" in fit.summary().as_text()
    with pytest.raises(sme.NoSolutionError, match=r"boundary.*bias_reduced\(\)"):
        fit.bias_corrected()
    with pytest.raises(ValueError, match="boundary"):
        fit.wald_test(np.eye(4)[2])
    assert fit.conf_int(method="profile").loc[name, 0] == 0


@pytest.mark.parametrize("seed", [0, 1, 2, 25])
def test_steps_along_the_boundary_leave_a_variance_at_exactly_zero(seed):
    fit = formula("y ~ x + (1 | g/h)", lopsided.groups(seed)).fit()
    assert (fit.params.iloc[3], fit.at_boundary) == (0, True)


def test_a_reduced_estimate_can_be_interior_where_ml_is_not():
    data = {"y": np.array([-1, -1, 0, 1, 1]) * 1.05, "v": np.ones(5)}
    fit = formula("y ~ 1", data, known_var="v").fit()
    reduced = fit.bias_reduced()
    assert (fit.params["sigma2"], reduced.at_boundary) == (0, False)
    close(reduced.params["sigma2"], np.var(data["y"], ddof=1) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [sme.Normal(), T4], ids=repr)
@pytest.mark.parametrize("seed", range(6))
def test_a_singular_matrix_of_random_effects_is_the_constrained_maximum(seed, family):
    data = line(40, seed)
    model = formula("y ~ x + (z + t | g)", data, family=family)
    fit = model.fit()
    assert fit.converged

    def loss(t):
        L = np.zeros((3, 3))
        L[np.tril_indices(3)] = t[2:8]
        return -model.loglike([*t[:2], *(L @ L.T)[np.tril_indices(3)], np.exp(t[8])])

    assert fit.llf > -optimize.minimize(loss, [10, 2, 1, 0, 0.3, 0, 0, 0.3, 0]).fun - 1e-7
    D = fit.params.to_numpy()[2:8][[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    least = np.linalg.eigvalsh(D)[0]
    assert least > -1e-12
    assert fit.at_boundary == (least < 1e-10)
    assert np.isfinite(fit.bias_reduced().bse[:2]).all()


def test_a_correction_that_leaves_the_space_is_refused():
    start = {"a": 0.1, "b": 2, "s": 1, "k": 1}
    fit = formula("volume ~ a*girth**b", load("trees"), scale="s*mu**k", start=start).fit()
    assert fit.bias["s"] > fit.params["s"]
    with pytest.raises(sme.NoSolutionError, match=r"leaves the parameter space.*bias_reduced"):
        fit.bias_corrected()


def test_a_shape_that_reaches_its_limit_is_pointed_out():
    fit = formula(
        "y ~ 1", {"y": np.linspace(0, 1, 20)}, family=sme.PowerExponential("estimate")
    ).fit()
    assert (fit.params["shape"], fit.at_boundary) == (20, True)
    assert "standard errors are too small" in " ".join(fit.summary().as_text().split())


def test_a_bound_of_ones_own():
    fit = assay(bounds={"a1": (0.9, None)}).fit()
    held = formula(
        CURVE.replace("a1", "0.9"), load("radioimmunoassay"), start={"a2": 7, "a3": 0.1, "a4": 1}
    ).fit()
    close([*fit.params, *fit.bse[1:]], [0.9, *held.params, *held.bse], 1e-6)


def test_a_df_that_runs_off_to_infinity():
    data = line().assign(y=lambda d: d.x + np.linspace(-1, 1, 40))
    fit, normal = (
        formula("y ~ x", data, family=sme.StudentT("estimate")).fit(),
        formula("y ~ x", data).fit(),
    )
    assert (fit.params["df"], fit.converged, fit.at_boundary) == (np.inf, True, True)
    assert "infinity" in fit.summary().as_text()
    close(
        [*fit.params[:3], *fit.bse[:3], fit.aic - 2],
        [*normal.params, *normal.bse, normal.aic],
        1e-6,
    )
    close(fit.bias_corrected().params[:3], normal.bias_corrected().params, 1e-6)
    close(fit.wald_test("x = 0").statistic, normal.wald_test("x = 0").statistic, 1e-6)
    close(fit.get_prediction().summary_frame(), normal.get_prediction().summary_frame(), 1e-6)
    assert fit.conf_int(method="profile").loc["df", 1] == np.inf


@pytest.mark.parametrize("family", [None, T4], ids=repr)
@pytest.mark.parametrize(
    ("text", "start", "y", "expected"),
    [
        ("y ~ x", None, "1 + 2*x", [1, 2]),
        ("y ~ x", None, "0*x", [0, 0]),
        ("y ~ 1", None, "3 + 0*x", [3]),
        ("y ~ a*exp(b*x)", {"a": 1, "b": 1}, "2*exp(0.5*x)", [2, 0.5]),
    ],
)
def test_a_perfect_fit_returns_the_coefficients_with_a_warning(text, start, y, expected, family):
    with pytest.warns(sme.PerfectFitWarning, match="Perfect fit"):
        fit = formula(text, line().eval(f"y = {y}"), start=start, family=family).fit()
    close(fit.params[:-1], expected, 1e-10, 1e-12)
    assert "Perfect fit" in fit.summary().as_text()
    with pytest.raises(sme.NoSolutionError, match="perfect"):
        fit.bias_reduced()


@pytest.mark.parametrize(
    "model",
    [
        lambda: formula(
            "y ~ x + f", line().assign(f=lambda d: d.f.mask(d.index == 7, "d")), scale="~ f"
        ),
        lambda: formula("y ~ 1", {"y": [0.0] * 8 + [1, -3]}, family="cauchy"),
        lambda: formula("y ~ x", line().assign(y=lambda d: d.x.mask(d.index < 4, 20)), family=T4),
        lambda: formula("y ~ 1 + (1 | g)", line().assign(y=lambda d: np.sin(d.g))),
        lambda: formula("y + z ~ x", line().eval("z = 2*y")),
    ],
)
def test_an_unbounded_likelihood_is_named(model):
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        fit = model().fit()
    assert not fit.converged
    assert "unbounded" in fit.summary().as_text()


def test_a_long_series_that_is_stopped_early_is_not_called_unbounded():
    y = np.cumsum(np.random.default_rng(0).normal(size=500))
    model = formula("y ~ 1", {"y": y}, correlation=sme.AR1())
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 steps"):
        model.fit(maxiter=2, start_params=[0, 100 * y.var(), 0.1])


def test_too_few_complete_groups_for_an_unstructured_correlation():
    data = sleep().query("Days < 4 and Subject in [308, 309, 310]")
    model = formula("Reaction ~ Days", data, groups="Subject", correlation=sme.Unstructured("Days"))
    with pytest.warns(ConvergenceWarning, match="more complete groups than times"):
        assert not model.fit().converged


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: formula("y ~ x + z", line(3)), "more parameters than data"),
        (lambda: formula("y ~ x + z + w", line(3)), "more parameters than data"),
        (
            lambda: formula("y ~ a*b*x + c", line(), start={"a": 1, "b": 1, "c": 0}),
            "'a', 'b' are not identified",
        ),
        (
            lambda: formula("y ~ x + (1 | id)", line().assign(id=range(40))),
            r"'id.Sigma.*', 'sigma2' are not identified",
        ),
        (
            lambda: formula("y ~ x + (1 | g)", line(), correlation=sme.Exchangeable()),
            "'rho' are not identified",
        ),
        (
            lambda: formula("y ~ x + z + w + u", line().eval("u = x - 2*w")),
            "'u' is a combination of 'x', 'w'",
        ),
        (
            lambda: formula("y ~ x", line().assign(k=2), scale="~ k"),
            "scale formula are collinear: 'k'.*'Intercept'",
        ),
        (lambda: formula("y ~ x + u", line().assign(u=0)), "'u' is all zeros"),
        (
            lambda: formula("y ~ x + (1 | g) + (1 | t)", line(), family=T4),
            "crossed.*single independent unit",
        ),
    ],
)
def test_a_model_that_the_data_cannot_support_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        model().fit()


def test_a_failure_to_converge_is_never_swallowed():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 steps"):
        fit = assay(T4).fit(maxiter=2)
    assert not fit.converged
    assert "NO" in fit.summary().as_text()
    with pytest.raises(sme.NoSolutionError, match="converged ML fit"):
        fit.bias_corrected()
    with pytest.warns(sme.EllipticalWarning, match="did not converge"):
        sme.compare({"short": fit, "whole": assay(T4).fit()})
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        formula(
            "y ~ a*x/(b + x)",
            {"x": [1, 2, 3, 4, 5], "y": [1, 2, 3.1, 4.2, 5.5]},
            start={"a": 9, "b": 9},
            bounds={"b": (0, None)},
        ).fit()


@pytest.mark.parametrize(
    "method", ["newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "minimize", "basinhopping"]
)
def test_statsmodels_optimisers(method):
    same_fit(assay(T4).fit(method=method), assay(T4).fit())


def test_an_optimiser_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="'nm' did not converge"):
        assert not assay(T4).fit(method="nm", maxiter=5).converged


@pytest.mark.parametrize(
    "data",
    [
        load("stackloss").rename(columns={"loss": "y", "air_flow": "x", "water_temp": "z"}),
        line(41),
        line(500),
    ],
)
def test_the_laplace_fit_is_the_median_regression(data):
    fit = formula("y ~ x + z", data, family=sme.PowerExponential(0.5)).fit()
    X, n = fit.model.exog, len(data)
    exact = optimize.linprog(
        np.r_[np.zeros(3), np.ones(2 * n)],
        A_eq=np.c_[X, np.eye(n), -np.eye(n)],
        b_eq=data.y,
        bounds=[(None, None)] * 3 + [(0, None)] * (2 * n),
    )
    assert fit.converged
    close(fit.params, [*exact.x[:3], (exact.fun / n / 2) ** 2], 1e-6)
    close(
        fit.params[:3], smf.quantreg("y ~ x + z", data).fit(p_tol=1e-10, max_iter=5000).params, 1e-4
    )
    for method in (fit.bias_corrected, fit.bias_reduced):
        with pytest.warns(sme.EllipticalWarning, match="λ > 1/2"):
            assert method().params["sigma2"] > fit.params["sigma2"]


@pytest.mark.parametrize("shape", [0.55, 0.7, 0.9, 2])
@pytest.mark.parametrize("y", [[-2.0, -1, 0, 1, 2], [-3.0, -1, 0, 0.5, 0.7, 0.9, 1.9]])
def test_a_zero_residual_under_the_power_exponential(shape, y):
    fit = formula("y ~ 1", {"y": y}, family=sme.PowerExponential(shape)).fit()
    root = optimize.brentq(
        lambda m: (np.sign(y - np.array(m)) * np.abs(y - np.array(m)) ** (2 * shape - 1)).sum(),
        -2,
        2,
    )
    close(fit.params.iloc[0], root, 0, 1e-6)
    assert np.isfinite(fit.model.score([0, 1])).all()
    assert fit.bias_reduced().converged


def test_negative_correlation_and_time_in_other_units():
    rng = np.random.default_rng(0)
    data = line(60).assign(y=lambda d: d.x + np.diff(rng.normal(size=61)))
    assert formula("y ~ x", data, groups="g", correlation=sme.AR1("t")).fit().params["rho"] < -0.2
    bounded = formula("y ~ x", data, groups="g", correlation=sme.CAR1("t")).fit()
    assert bounded.at_boundary
    close(bounded.llf, formula("y ~ x", data).fit().llf, 1e-6)
    fits = [
        formula(
            "distance ~ age", jaw(), groups="Subject", correlation=sme.CAR1(jaw().age * k)
        ).fit()
        for k in (1, 0.02, 1e8)
    ]
    close([fit.llf for fit in fits], fits[0].llf, 1e-9)


def test_a_scale_formula_that_reaches_zero_is_named():
    rng, g = np.random.default_rng(0), np.arange(24) // 4
    x = np.append(0, rng.uniform(1, 3, 23))
    data = {"y": 3 * rng.normal(size=6)[g] + x**2 * rng.normal(size=24), "x": x, "g": g}
    model = formula("y ~ 1 + (1 | g)", data, scale="~ x", scale_link="identity")
    with pytest.warns(ConvergenceWarning, match="reaches 0 at .*0.*scale_link='log'"):
        model.fit()


def test_the_size_of_a_gross_outlier_does_not_matter_under_heavy_tails():
    """The outlier's own rounding error far exceeds σ, but that is no collapse of the scale."""
    far, further = (
        formula("y ~ x", line().eval(f"y = y + {size} * (index == 3)"), family="t(4)").fit()
        for size in (1e10, 1e25)
    )
    assert further.converged
    close(further.params, far.params, 1e-5)


def test_a_target_that_cannot_be_projected_is_left_as_it_is():
    """A step from a hopeless start can be infinite, and be the only one outside the space."""
    space = formula("Reaction ~ Days + (Days | Subject)", sleep())._prepared.space
    target = np.array([[0, 0, -1, 0, 1, np.inf]])
    G, units = np.eye(6)[None], np.ones((1, 6))
    assert boundary.is_outside(space, target, units).all()
    close(boundary.project(space, target, G, units), target)
