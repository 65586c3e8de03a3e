"""The jackknife, against clubSandwich, brute force and the dense formulas."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.resampling import deletion, leverages

from .support import ROOT, close, estimate, formula, line, load, ragged, reloaded
from .zoo import FAMILIES, MODELS

T4 = sme.StudentT(4)
CR3 = json.loads((ROOT / "tests/reference/jackknife.json").read_text())


def jackknife(text, data, groups=None, **keywords):
    options = None if groups is None else {"groups": groups}
    return formula(text, data, **keywords).fit(inference="jackknife", inference_kwds=options)


def many():
    k = np.arange(1, 301)
    return {"x": np.sin(k), "rare": k % 60 == 0, "y": np.cos(k**2) * (1 + k % 3)}


LEAST_SQUARES = {
    "rows": lambda: jackknife("loss ~ air_flow + water_temp", load("stackloss")),
    "clusters": lambda: jackknife("Reaction ~ Days + I(Days**2)", ragged(), "Subject"),
    "many": lambda: jackknife("y ~ rare + x", many()),  # by one step
}


@pytest.mark.parametrize("piece", [leverages._PIECE, 50])
@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_least_squares_gives_cr3(name, piece, monkeypatch):
    monkeypatch.setattr(leverages, "_PIECE", piece)
    fit, rows = LEAST_SQUARES[name](), np.eye(4)[:3]
    for result in (fit, fit.reml(), reloaded(fit), reloaded(fit, remove_data=True)):
        close(result.bse[:3], CR3[name]["se"])
        close(result.t_test(rows).df_denom, CR3[name]["df"])
        close(result.pvalues[:3], CR3[name]["pvalue"], 1e-6)
        test = result.f_test(rows[1:])
        close([test.fvalue, test.df_denom, test.pvalue], CR3[name]["joint"], 1e-6)


def test_a_very_large_model_details_only_its_clusters_of_high_leverage(monkeypatch):
    data = line(3000).assign(rare=np.arange(3000) < 22, pair=np.arange(3000) // 2)
    exact = jackknife("y ~ rare + x", data, "pair")
    limits = exact.conf_int()
    monkeypatch.setattr(leverages, "_PIECE", 50)
    fit = jackknife("y ~ rare + x", data, "pair")
    assert len(fit._method.leverages._detailed) == 600
    close(fit.bse, exact.bse, 1e-4)
    close(np.ptp(fit.conf_int().to_numpy(), axis=1), np.ptp(limits.to_numpy(), axis=1), 2e-3)


def test_many_levels_have_their_df_with_the_data_and_without():
    """The mean of a level with r rows has r - 1, and two such means differ on twice that."""

    fit = jackknife("y ~ 0 + C(g)", line(150))
    bare, rows = reloaded(fit, remove_data=True), np.eye(31)[:30]
    for result in (fit, bare):
        close(result.t_test(np.tile(rows, (2, 1))).df_denom, 4)
    close([each.t_test(rows[0] - rows[1]).df_denom for each in (fit, bare)], [8, 4])
    with pytest.warns(sme.EllipticalWarning, match="under 4"):
        assert 0 < bare.f_test(rows[:2]).df_denom <= fit.f_test(rows[:2]).df_denom


@pytest.mark.parametrize("estimator", ["ml", "bc", "br", "median"])
def test_it_is_the_sum_over_refits_of_the_same_estimator(estimator):
    text, data = "y ~ x + f + (1 | g)", line(45).drop([3, 4, 11]).sample(frac=1, random_state=0)
    result = estimate(jackknife(text, data, family=T4), estimator)
    changes = np.array(
        [
            estimate(formula(text, data[data.g != g], family=T4).fit(), estimator).params
            - result.params
            for g in range(9)
        ]
    )
    close(result.cov_params(), changes.T @ changes, 1e-5, 1e-8)


def test_the_df_of_a_mixed_model_are_those_of_the_dense_formula():
    data = ragged().assign(arm=lambda d: d.Subject % 3 == 0)
    fit = jackknife("Reaction ~ Days + arm + (1 | Subject)", data, family=T4)
    own = []
    for _, rows in data.groupby("Subject"):
        X, q = np.column_stack([np.ones(len(rows)), rows.arm, rows.Days]), len(rows)
        scale = fit.params.iloc[3] + fit.params.iloc[4] * np.eye(q)
        own.append(X.T @ np.linalg.solve(scale, X) * (4 + q) / (6 + q))
    K, contrast = sum(own), np.array([1.0, -2, 0.5])
    a = np.array([np.linalg.solve(K - each, contrast) for each in own])
    c = np.einsum("gij,gj->gi", own, a)
    B = np.diag((a * c).sum(axis=1)) - c @ np.linalg.solve(K, c.T)
    close(fit.t_test([*contrast, 0, 0]).df_denom, np.trace(B) ** 2 / (B**2).sum())


def test_the_variances_of_equal_groups_have_one_df_less_than_there_are_groups():
    """Their jackknife covariance is then that of a sample of the groups, which is Wishart's."""
    fit, rows = jackknife("y ~ 1 + (1 | g)", line(60)), np.eye(3)[1:]
    close(fit.t_test(rows).df_denom, 11)
    close(fit.f_test(rows).df_denom, 11 - 2 + 1)  # Hotelling's, for two restrictions


def test_the_bound_on_a_joint_tests_df_is_exact_for_the_mean_of_one_level():
    exact = jackknife("y ~ 0 + C(g)", line(40))._method.leverages
    own = np.eye(9)[:1] @ exact.frame.lift[0]
    close(exact.bounded().total_variance(own), exact.total_variance(own))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["bc", "br"])
def test_an_estimate_with_a_simulated_bias_does_not_move_if_no_group_is_left_out(estimator):
    method = estimate(
        jackknife("y ~ x + (1 | g)", line(), family=T4, tails="rows"), estimator
    )._method
    member, no_group = np.array([0]), np.array([-1])
    change = deletion.changes(method.fit, member, no_group, method.essential, deletion.NEARBY)
    close(change, np.zeros((1, 4)), 0, 1e-4)


def test_one_step_is_close_to_refitting(monkeypatch):
    def errors(refitted):
        monkeypatch.setattr(deletion, "affordable", lambda *_: refitted)
        return jackknife("y ~ x + (1 | g)", line(600), family=T4).bse

    stepped, mixed, exact = errors(0), errors(60), errors(120)
    close(stepped, exact, 0.03)
    close(mixed, exact, 0.003)
    assert not stepped.equals(exact)


def test_an_outlier_of_little_leverage_is_refitted_whatever_it_costs(monkeypatch):
    """One step would follow only a small part of its effect on a model for the scale."""
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    x[0], y[0] = 0, 20

    def error(refitted):
        monkeypatch.setattr(deletion, "affordable", lambda *_: refitted)
        return jackknife("y ~ 1", {"x": x, "y": y}, scale="~ x").bse.iloc[1]

    close(error(0), error(100), 0.02)


def test_a_held_coefficient_is_an_offset():
    data = line(60)
    held = jackknife("y ~ x + z + (1 | g)", data, fixed={"x": 1.5}, family=T4)
    moved = jackknife("I(y - 1.5*x) ~ z + (1 | g)", data, family=T4)
    close(held.conf_int().drop("x"), moved.conf_int(), 1e-6)


def test_reports_use_it():
    fit = jackknife("y ~ x + f + (1 | g)", line(60), family=T4)
    pairs, test = fit.marginal_means("f", contrast="pairwise"), fit.t_test("f[T.b]")
    close([pairs.se.iloc[0], pairs.df.iloc[0]], [fit.bse["f[T.b]"], test.df_denom])
    close(fit.anova().pvalue["f"], fit.f_test("f[T.b], f[T.c]").pvalue)
    new = pd.DataFrame({"x": np.linspace(0, 5, 40), "f": "a"})  # so many that they are pooled
    expected = fit.t_test(
        np.column_stack([np.ones(40), np.zeros((40, 2)), new.x, [[0, 0]] * 40])[:2]
    )
    for result in (fit, reloaded(fit, remove_data=True)):
        close(result.get_prediction(new).conf_int()[:2], expected.conf_int())


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="at least 3 independent units, and there are 2"):
        jackknife("y ~ x + (1 | g)", line(10))
    with pytest.raises(ValueError, match="single series"):
        jackknife("y ~ x", line(), correlation=sme.AR1())
    with pytest.raises(ValueError, match="cusp"):
        jackknife("y ~ x", line(), family=sme.PowerExponential(0.5))
    with pytest.raises(ValueError, match="whole groups"):
        jackknife("y ~ x + (1 | g)", line(), "t")
    with pytest.raises(ValueError, match="makes its own standard errors"):
        formula("y ~ x", line()).fit(inference="jackknife", cov_type="HC0")
    with pytest.raises(TypeError, match="inference='jackknife'"):
        formula("y ~ x", line()).fit(inference="auto", inference_kwds={"groups": "g"})
    with pytest.raises(ValueError, match="too few for the jackknife to test 4"):
        jackknife("y ~ C(t)", line(20), "g").f_test(np.eye(6)[1:5])


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_every_family_is_served(family):
    model = formula("wind ~ temp", load("airquality"), family=family)
    close(model.fit(inference="jackknife").bse[:2], model.fit().bse[:2], 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"several with errors", "everything"}))
def test_every_model_is_served_or_told_why_not(name):
    model = MODELS[name](T4)
    if model._prepared.facts.units < 3:
        with pytest.raises(ValueError, match=r"at least 3|A smooth is a random effect"):
            model.fit(inference="jackknife")
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The jackknife has under 4")
        fit = model.fit(inference="jackknife")
        text = fit.summary().as_text()
        assert reloaded(fit, remove_data=True).summary().as_text() == text
    errors = fit.bse.dropna().drop(["df", "shape"], errors="ignore")  # a shape's is on 1/shape
    changes = fit.get_influence(exact=True).dfbeta[errors.index]
    close(errors, np.sqrt((changes**2).sum()), 0.1 if len(changes) > deletion.FEW_UNITS else 1e-5)
