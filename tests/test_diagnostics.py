"""Distances, weights, leverage and the influence of each unit."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.resampling import deletion

from .support import assay, close, estimate, formula, line, ragged

T4 = sme.StudentT(4)


def test_leverage_and_cooks_distance_equal_those_of_ols():
    ours = formula("y ~ x + f", line()).fit().bias_reduced().get_influence()
    theirs = smf.ols("y ~ x + f", line()).fit().get_influence()
    close(ours.leverage, theirs.hat_matrix_diag)
    close(ours.cooks_distance, theirs.cooks_distance[0], 1e-6)
    close(ours.dfbeta.iloc[:, :4], theirs.dfbeta, 1e-6)
    close(ours.params_loo["sigma2"], theirs.sigma2_not_obsi)
    assert list(ours.summary_frame()) == ["distance", "pvalue", "weight", "leverage", "cooks_d"]


@pytest.mark.parametrize("estimator", ["ml", "bc", "br", "median"])
def test_leaving_a_group_out_equals_refitting_without_it(estimator):
    def fit(data):
        return estimate(
            formula("Reaction ~ Days + (Days | Subject)", data, family=T4).fit(), estimator
        )

    influence = fit(ragged()).get_influence()
    for subject in (308, 332):
        close(
            influence.params_loo.loc[subject],
            fit(ragged().query("Subject != @subject")).params,
            1e-6,
        )
    close(influence.leverage.sum(), 2)


def test_a_unit_that_the_fit_cannot_do_without_is_reported():
    data = line().assign(f=lambda d: d.f.mask(d.index == 7, "d"))
    with pytest.warns(sme.EllipticalWarning, match="cannot be fitted without 7"):
        distances = formula("y ~ x + f", data).fit().get_influence().cooks_distance
    assert distances.isna().tolist() == [k == 7 for k in range(40)]


def test_distances_weights_and_quantile_residuals_under_t():
    fit = assay(T4).fit()
    influence, z = fit.get_influence(), fit.resid / np.sqrt(fit.params["sigma2"])
    close(influence.distances, z**2)
    close(influence.weights, 5 / (4 + z**2))
    close(influence.pvalues, stats.f.sf(z**2, 1, 4))
    close(fit.resid_quantile, stats.norm.ppf(stats.t.cdf(z, 4)))
    assert influence.weights.idxmin() == 8


@pytest.mark.parametrize("family", [T4, sme.PowerExponential(0.6)], ids=repr)
def test_diagnostics_have_their_reference_laws_in_groups(family):
    data = {"g": np.arange(3000) // 3, "t": np.arange(3000) % 3, "y": np.arange(3000.0)}
    data["y"] = formula("y ~ t + (1 | g)", data, family=family).simulate([0, 1, 2, 1], rng=1)[0]
    fit = formula("y ~ t + (1 | g)", data, family=family).fit()
    assert stats.kstest(fit.get_influence().pvalues, "uniform").pvalue > 0.01
    assert stats.kstest(fit.resid_quantile[::3], "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("text", "keywords", "rtol"),
    [
        ("y ~ x + f", {}, 1e-6),
        ("y ~ x + f", {"family": T4, "scale": "~ z"}, 0.05),
        ("y ~ a*x**b", {"family": T4, "start": {"a": 9, "b": 0.3}}, 0.05),
        ("y ~ x + z + (1 | g)", {"fixed": {"z": 0.1}}, 0.1),
        ("Surv(y, w < 1.7) ~ x", {}, 0.05),
    ],
)
def test_one_step_follows_the_exact_refits(text, keywords, rtol):
    data = line(400)
    data.loc[7, ["x", "y"]] = 30, 40  # one step would be far out for this row
    fit = formula(text, data, **keywords).fit()
    exact, quick = (fit.get_influence(flag) for flag in (True, False))
    assert exact.cooks_distance.idxmax() == quick.cooks_distance.idxmax()
    close(quick.cooks_distance, exact.cooks_distance, rtol, rtol * exact.cooks_distance.median())
    free = fit.bse.notna()
    close((quick.dfbeta / fit.bse).loc[:, free], (exact.dfbeta / fit.bse).loc[:, free], 0.1, 0.01)
    close(quick.d_hat, exact.d_hat, rtol + 0.02)


def test_thousands_of_units_get_one_step_and_are_told_so(monkeypatch):
    fit = formula("y ~ x", line(10_000)).fit().bias_reduced()
    theirs = smf.ols("y ~ x", line(10_000)).fit().get_influence()
    monkeypatch.setattr(deletion, "maximise_replicates", None)
    with pytest.warns(sme.EllipticalWarning, match="10,000 units.*one-step"):
        close(fit.get_influence().cooks_distance, theirs.cooks_distance[0], 1e-5, 1e-14)


def test_influence_and_predictions_can_be_pickled():
    fit = formula("y ~ np.log(x) + (1 | g)", line()).fit()
    influence, prediction = fit.get_influence(), fit.get_prediction(line()[:3], level="group")
    for each in (influence, prediction):
        assert each.summary_frame().equals(pickle.loads(pickle.dumps(each)).summary_frame())


def test_simulated_values_outside_the_domain_of_a_curve_are_counted():
    model = formula("y ~ sqrt(a)*x", line(), start={"a": 9}, random="(a | g)")
    with pytest.warns(sme.EllipticalWarning, match="simulated values.*not defined") as seen:
        drawn = model.simulate([1, 4, 1], nsim=5, rng=0)
    assert f"In {drawn.isna().sum().sum()} of" in str(seen[0].message)


def test_a_held_coefficient_is_an_offset_in_predictions_and_diagnostics():
    held, offset = (
        formula(text, line(), family=T4, **keywords).fit(use_t=True).bias_reduced("auto")
        for text, keywords in [
            ("y ~ x + z + (1 | g)", {"fixed": {"z": 0.7}}),
            ("I(y - 0.7*z) ~ x + (1 | g)", {}),
        ]
    )
    new = line(5, 3)
    for level in ("population", "group"):
        first, second = (fit.get_prediction(new, level).conf_int(True) for fit in (held, offset))
        close(first, second + 0.7 * new[["z"]].to_numpy(), 1e-6)
    close(held.get_influence().summary_frame(), offset.get_influence().summary_frame(), 1e-4)
    close(held.resid_conditional, offset.resid_conditional, 1e-6)
