"""Variances that can vanish give several maxima and roots, and the highest is kept."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.problem import Problem
from statsmodels_elliptical._engine.sampling import simulated
from statsmodels_elliptical._inference.resampling.replicate import refit
from statsmodels_elliptical._solver.local.climb import climb
from statsmodels_elliptical._solver.search import other_scales
from statsmodels_elliptical._solver.search.maxima import first_start
from statsmodels_elliptical._solver.solution import Settings

from . import lopsided
from .lopsided import CORRELATED, DESIGNS, groups, series, studies
from .support import close, formula, load

T4 = sme.StudentT(4)
#: Data sets on which one climb from the automatic start ends at a lower maximum.
HARD = {
    "meta-analysis": [3, 6, 10],
    "random intercept": [35, 85],
    "random slope": [114, 166],
    "nested": [18, 35],
    "crossed": [35],
}
HARD_CORRELATIONS = [
    ("CAR1", 152),
    ("CAR1", 167),
    ("MA(2)", 2),
    ("ARMA(1, 1)", 35),
    ("ARMA(1, 1)", 73),
    ("spherical", 4),
    ("spherical, intercept", 2),
]


def meta(data, **keywords):
    return formula("y ~ 1", data, known_var="v", **keywords)


def test_the_higher_root_of_a_meta_analysis_is_metafors():
    data = {"y": [0.01, 0.05, -0.54, 1.5, -0.73], "v": [0.003, 0.001, 0.337, 0.172, 0.106]}
    for fit in meta(data).fit().bias_reduced(), meta(data).fit().reml():
        close([fit.params["sigma2"], fit.bse["Intercept"]], [0.52498, 0.35411], 0, 1e-5)


def test_two_large_groups_among_small_ones_reach_lmers_maximum():
    rng = np.random.default_rng(123)
    count = rng.integers(5, 9)
    g = np.repeat(np.arange(count), [*rng.integers(30, 60, 2), *rng.integers(1, 4, count - 2)])
    y = np.append([0, 0], rng.normal(0, 1.2, count - 2))[g] + rng.normal(size=len(g))
    close(formula("y ~ 1 + (1 | g)", {"y": y.round(2), "g": g}).fit().llf, -139.46874, 0, 1e-5)


@pytest.mark.parametrize(("name", "seed"), [(name, seed) for name in HARD for seed in HARD[name]])
def test_no_point_of_a_grid_is_higher(name, seed):
    draw, text, keywords, best = DESIGNS[name]
    fit = formula(text, data := draw(seed), **keywords).fit()
    assert fit.llf > best(data, False) - 1e-6
    assert fit.reml().llf_restricted > best(data, True) - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), HARD_CORRELATIONS)
def test_no_correlation_of_a_grid_is_higher(name, seed):
    draw, text, keywords, best = CORRELATED[name]
    fit = formula(text, data := draw(seed), **keywords).fit()
    assert fit.llf > best(data, False) - lopsided.MISS
    assert fit.reml().llf_restricted > best(data, True) - lopsided.MISS


@pytest.mark.slow
def test_a_restricted_likelihood_that_rises_to_a_singular_correlation_says_so():
    # gls stops at rho = -0.2, where the one group of six has a singular matrix.
    draw, text, keywords, _ = CORRELATED["exchangeable"]
    with pytest.warns(Warning, match="becoming singular"):
        fit = formula(text, draw(190), **keywords).fit()
    with pytest.raises(sme.NoSolutionError, match="becoming singular"):
        fit.reml()


@pytest.mark.slow
def test_a_range_that_runs_off_is_not_passed_over_for_a_lower_maximum():
    draw, text, keywords, _ = CORRELATED["gaussian, nugget"]
    with pytest.warns(Warning, match="equally correlated"):
        fit = formula(text, draw(73), **keywords).fit()
    close(fit.llf, formula("y ~ x + (1 | g)", draw(73)).fit().llf, 0, 1e-4)
    assert fit.mle_retvals["best_start"] == "first start"  # and not that of the lower maximum
    with pytest.raises(sme.NoSolutionError, match="equally correlated"):
        fit.reml()


def test_an_unfinished_run_that_is_barely_higher_does_not_cost_the_estimate():
    draw, text, keywords, best = CORRELATED["CAR1, intercept"]
    with pytest.warns(sme.EllipticalWarning, match="local maximum"):
        fit = formula(text, draw(115), **keywords).fit().reml()
    assert fit.llf_restricted > best(draw(115), True)


def test_the_fit_records_which_start_won():
    record = meta(studies(HARD["meta-analysis"][0])).fit().mle_retvals
    assert record["starts_tried"] == ["first start", "other scales"]
    assert record["best_start"] == "other scales"
    assert meta(studies(0)).fit().mle_retvals["best_start"] == "first start"


def test_a_low_maxiter_does_not_switch_the_search_off():
    model = meta(studies(HARD["meta-analysis"][0]))
    close(model.fit(maxiter=15).llf, model.fit().llf, 0, 1e-9)


def test_a_moving_average_ends_on_its_unit_root():
    fit = formula("y ~ x", series(2), groups="g", correlation=sme.ARMA(0, 2, "t")).fit()
    assert fit.at_boundary
    assert fit.bse[["theta1", "theta2"]].isna().all()
    close(np.abs(np.roots([1, *fit.params[["theta1", "theta2"]]])).max(), 1, 0, 1e-4)


@pytest.mark.parametrize(
    ("structure", "name", "value"),
    [(sme.ARMA(2, 0), "phi1", 1.3), (sme.ARMA(0, 2), "theta1", 1.3)],
)
def test_a_coefficient_can_be_held_where_the_others_must_make_room(structure, name, value):
    data = series(1)
    rows = data.assign(t=data.groupby("g").cumcount())
    fit = formula("y ~ x", rows, groups="g", correlation=structure, fixed={name: value}).fit()
    others = np.linspace(0.301, 0.999, 200)
    grid = [([value, -b], []) if structure.p else ([], [value, b]) for b in others]
    best = lopsided.best_correlated(lopsided.arma(grid))(rows)
    assert fit.params[name] == value
    assert best - 1e-6 < fit.llf < best + 0.01


@pytest.mark.slow
def test_fit_by_and_replications_miss_no_maximum():
    sets = [studies(seed) for seed in range(100)]
    frame = pd.concat(data.assign(case=k) for k, data in enumerate(sets))
    best = np.array([lopsided.best_of_studies(data) for data in sets]) - 1e-6
    table = sme.fit_by("case", "y ~ 1", frame, known_var="v", estimators=["ml", "br", "reml"])
    found = table.query("parameter == 'sigma2'").set_index("estimator")
    assert (found.llf["ml"] > best).all()
    close(found.estimate["br"], found.estimate["reml"], 1e-6, 1e-9)
    batch = Problem.join([meta(data)._prepared.problem for data in sets])
    for start in ([0.0, 0.0], [0.0, 2.0]):
        assert (refit(batch, np.array([start]), len(sets), ["ml"])["ml"].loglike > best).all()


@pytest.mark.parametrize("df", [1, 4])
def test_heavy_tails_miss_no_peak_at_a_precise_study(df):
    sets = [studies(seed) for seed in range(40)]
    frame = pd.concat(data.assign(case=k) for k, data in enumerate(sets))
    table = sme.fit_by("case", "y ~ 1", frame, known_var="v", family=sme.StudentT(df))
    best = np.array([lopsided.best_of_studies_under_t(data, df) for data in sets])
    assert (table.llf[::2] > best - 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", HARD["meta-analysis"])
def test_other_ways_to_write_a_known_variance_reach_the_maximum_or_warn(seed):
    data = studies(seed)
    best = lopsided.best_of_studies(data) - 1e-6
    general = sme.EllipticalModel.from_expressions(
        data, {"y": "m"}, [["t + v"]], {"m": 0, "t": 0.1}, bounds={"t": (0, None)}
    )
    assert general.fit().llf > best
    # These reach a variance of 0 only in the limit.
    for model in meta(data, scale="~ 1"), formula("y ~ 1", data, scale="t^2 + v", start={"t": 0.3}):
        with pytest.warns(sme.EllipticalWarning, match="local maximum"):
            model.fit()


def test_known_covariances_miss_no_maximum():
    for seed in range(12):
        data = studies(seed).assign(trial=[0, 1, 2, 2, 3, 3])
        roots, together = np.sqrt(data.v.to_numpy()), np.equal.outer(*[data.trial.to_numpy()] * 2)
        known = np.outer(roots, roots) * (together + np.eye(6)) / 2
        fit = formula("y ~ 1 + (1 | trial)", data, known_cov=known).fit()
        sizes = lopsided.RATIOS[::4]
        grid = np.array([known + a * together + b * np.eye(6) for a in sizes for b in sizes])
        assert fit.llf > lopsided.highest(data.y, np.ones((6, 1)), grid, False, False) - 1e-6


def test_errors_in_variables_reach_the_higher_of_two_maxima():
    x = np.array([-1.0, 0.1, 1.0, -0.5, 0.6, 1.5, -1.4, 0.2])
    y, v = x + np.array([0, 0, 0, 1.6, -1.5, 1.2, -0.9, -1.3]), np.repeat([1e-3, 0.15], [3, 5])
    data = {"x": x, "y": y, "v": v}
    fit = sme.ErrorsInVariablesModel.from_formula(
        "y ~ x", data, error_var={"x": "v", "y": "v"}
    ).fit()

    def loss(t):
        a, b, centre, spread, noise = t
        weight = spread**2 / (spread**2 + v)  # of the measured x in the true one
        given = a + b * (centre + weight * (x - centre)), np.sqrt(b**2 * weight * v + noise**2 + v)
        return -(
            stats.norm.logpdf(x, centre, np.sqrt(spread**2 + v)) + stats.norm.logpdf(y, *given)
        ).sum()

    maxima = [-optimize.minimize(loss, [0, 1, 0, 1, noise]).fun for noise in (0.0, 1.0)]
    assert np.ptp(maxima) > 0.005
    close(fit.llf, max(maxima), 0, 1e-6)


@pytest.mark.parametrize("seed", HARD["meta-analysis"])
def test_a_profile_takes_the_highest_maximum_at_each_value(seed):
    data = studies(seed)
    fit = meta(data).fit()
    spreads = np.sqrt(data.v.to_numpy() + np.append(0, np.geomspace(1e-5, 50, 3000))[:, None])
    for limit in fit.conf_int(method="profile").loc["Intercept"]:
        held = stats.norm.logpdf(data.y, limit, spreads).sum(axis=1).max()
        close(2 * (fit.llf - held), stats.chi2.ppf(0.95, 1), 0, 1e-3)


def test_a_large_sample_is_not_waved_through():
    """A third of the studies are precise and agree, on a mean that the others do not share."""
    rng = np.random.default_rng(0)
    v = np.repeat([1e-4, 0.3], [100, 200])
    data = pd.DataFrame(
        {"y": rng.normal(0, np.sqrt(v)) + (v > 0.1) * rng.normal(0.7, 0.9, 300), "v": v}
    )
    model, best = meta(data), lopsided.best_of_studies(data) - 1e-6
    for start in ([0, 0], [0.4, 0.6]):
        assert model.fit(start_params=start).llf > best


@pytest.mark.parametrize("family", [sme.Normal(), T4])
@pytest.mark.parametrize("seed", range(4))
def test_no_fit_is_below_that_of_a_model_nested_in_it(seed, family):
    data = groups(seed, slope=0.5, inner=0.3)
    chain = ["1 + (1 | g)", "x + (1 | g)", "x + (x || g)", "x + (x | g)", "x + (x | g) + (1 | g:h)"]
    models = [formula(f"y ~ {text}", data, family=family) for text in chain]
    models.insert(
        0,
        formula(
            "y ~ 1", data, groups="g", family=family, fixed={"g.Sigma[Intercept,Intercept]": 0}
        ),
    )
    assert (np.diff([model.fit().llf for model in models]) > -1e-7).all()


def test_a_balanced_design_is_not_searched(monkeypatch):
    monkeypatch.setattr(other_scales, "run_briefly", lambda *_: pytest.fail("searched"))
    model = formula("Reaction ~ Days + (Days | Subject)", load("sleepstudy"), family=T4)
    theta = model.fit().bias_reduced()._results._estimate.theta
    batch = simulated(model._prepared.problem, theta, 20, np.random.default_rng(0))
    assert refit(batch, theta, 20, ["ml"])["ml"].converged.all()


def test_many_precise_units_that_agree_are_found():
    """The variance is far above every known one, yet the first studies may agree exactly."""
    rng, v = np.random.default_rng(0), np.append(np.full(7, 1e-6), np.linspace(0.1, 1, 7))
    spreads = [np.sqrt(v + 200 * (np.arange(14) >= k % 8)) for k in range(48)]
    sets = [pd.DataFrame({"y": rng.normal(0, s), "v": v}) for s in spreads]
    frame = pd.concat(data.assign(case=k) for k, data in enumerate(sets))
    table = sme.fit_by("case", "y ~ 1", frame, known_var="v", family=T4)
    best = np.array([lopsided.best_of_studies_under_t(data, 4) for data in sets])
    assert (table.llf[::2] > best - 1e-6).all()
    assert (table.estimate[1::2] < 1e-3).sum() > 3


def test_a_maximum_is_reached_from_variances_of_middling_size():
    """SciPy's multivariate t gives -70.5666 at this maximum, and -70.9792 at the other."""
    fit = formula("y ~ x + (x | g)", lopsided.elusive_slopes(), family="t(3)").fit()
    close(fit.llf, -70.5666, 0, 1e-4)


def test_a_singular_covariance_is_reached_in_few_steps():
    models = (formula("y ~ x + (x | g)", groups(seed, slope=1)) for seed in range(30))
    batch = Problem.join([model._prepared.problem for model in models])
    solution = climb(batch, first_start(batch, 30), Settings())
    assert solution.converged.all()
    assert solution.iterations.max() <= 25


@pytest.mark.slow
def test_parts_of_an_arma_that_cancel_are_named_as_the_cause():
    with pytest.warns(Warning, match="cancel at a root of 1"):
        formula("y ~ x", series(70), groups="g", correlation=sme.ARMA(2, 1, "t")).fit()
