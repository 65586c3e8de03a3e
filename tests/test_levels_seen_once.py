"""Inference where one unit alone determines a coefficient: dense formulas, and invariance."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._inference.registry import METHODS
from statsmodels_elliptical._inference.resampling import deletion

from .support import close, formula, line, load, reloaded

T4 = sme.StudentT(4)


def jackknife(text, data, groups=None, **keywords):
    options = None if groups is None else {"groups": groups}
    return formula(text, data, **keywords).fit(inference="jackknife", inference_kwds=options)


def dense(X, y, clusters):
    """Return least squares' covariance, and each coefficient's df from its quadratic form."""
    Q, R = np.linalg.qr(X)
    n, p = X.shape
    residual, back = np.eye(n) - Q @ Q.T, np.linalg.inv(R)
    V, forms = np.zeros((p, p)), np.zeros((p, n, n))
    for rows in (clusters == g for g in np.unique(clusters)):
        rest = np.eye(p) - Q[rows].T @ Q[rows]
        values, vectors = np.linalg.eigh(rest)
        alone, kept = vectors[:, values < 1e-9], values >= 1e-9
        change = back @ (vectors[:, kept] / values[kept]) @ (Q[rows] @ vectors[:, kept]).T
        change, model = change @ residual[rows], back @ alone @ alone.T @ back.T / (n - p)
        V += np.outer(change @ y, change @ y) + model * (y @ residual @ y)
        forms += change[:, :, None] * change[:, None] + np.diag(model)[:, None, None] * residual
    return V, np.einsum("kii->k", forms) ** 2 / (forms**2).sum(axis=(1, 2))


@pytest.mark.parametrize("refitted", [0, 1000])
@pytest.mark.parametrize(
    ("text", "groups"),
    [("y ~ alone + x", None), ("y ~ C(g) + x", "g"), ("y ~ I(g == 2)*x + z", "g")],
)
def test_least_squares_takes_that_part_of_the_error_from_the_model(
    text, groups, refitted, monkeypatch
):
    monkeypatch.setattr(deletion, "affordable", lambda *_: refitted)
    monkeypatch.setattr(deletion, "_MOST_FORCED_REFITS", 0)
    data = line(58).assign(alone=np.arange(58) == 7)
    fit = jackknife(text, data, groups)
    V, df = dense(fit.exog, data.y.to_numpy(), data[groups] if groups else np.arange(58))
    assert "taken from the model" in " ".join(fit.summary().as_text().split())
    for result in (fit, fit.reml(), reloaded(fit, remove_data=True)):
        close(result.cov_params().iloc[:-1, :-1], V, 1e-6, 1e-9)
        close(result.t_test(np.eye(len(V) + 1)[:-1]).df_denom, df, 1e-6)


def test_the_fitted_value_of_a_lone_row_has_the_exact_interval():
    data = line(19).assign(alone=np.arange(19) == 7)
    new, model = data.iloc[[7]], formula("y ~ alone + x", data)
    found, exact = (model.fit(inference=key).get_prediction(new) for key in ("jackknife", "auto"))
    close(found.conf_int(), exact.conf_int())


def test_the_joint_test_of_two_lone_rows_is_near_the_exact_one():
    """Matching a Wishart law to two variances that share one χ²(ν) gives it 3ν/2 df."""
    data = line(20).assign(first=np.arange(20) == 7, second=np.arange(20) == 12)
    fit = jackknife("y ~ first + second + x", data)
    rows = np.column_stack([fit.exog[[7, 12]], np.zeros(2)])
    restriction = rows, data.y.to_numpy()[[7, 12]] + 4
    test, exact = fit.f_test(restriction), fit.model.fit(inference="auto").f_test(restriction)
    close(test.df_denom, 3 * 16 / 2 - 1)
    close(test.pvalue, exact.pvalue, 0, 0.01)


@pytest.mark.slow
def test_many_null_dummies_keep_the_level():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"firm": np.repeat(range(201), 2), "x": rng.normal(size=402)})
    fit = jackknife("y ~ x + C(firm, Sum)", data.assign(y=rng.normal(size=402)), "firm")
    assert 3 <= (fit.pvalues.filter(like="firm") < 0.05).sum() <= 19


@pytest.mark.slow
def test_a_level_seen_once_is_covered_under_heavy_tails():
    """With the model's degrees of freedom alone, these intervals covered 90%."""
    model = formula("y ~ site + x + (1 | g)", sites(80, 5), family=T4)
    study = sme.monte_carlo(
        model, [0, 0, 0, 0, 1, 1], 1000, "ml", rng=0, inference="jackknife", progress=False
    )
    close(study.summary().coverage.to_numpy()[:3], 0.95, 0, 0.02)


def test_a_scale_that_one_cluster_alone_determines_ignores_the_coding():
    data = line().assign(odd=lambda d: d.g == 2, even=lambda d: d.g != 2)
    odd, even = (jackknife("y ~ x", data, "g", scale=f"~ {name}") for name in ("odd", "even"))
    close(odd.bse.iloc[[0, 1, 3]], even.bse.iloc[[0, 1, 3]], 1e-5)
    assert odd.bse.iloc[3] > np.sqrt(2 / 5)  # the error of the log of five rows' variance


def test_tables_leave_out_only_the_term_that_has_too_many_df():
    fit = jackknife("y ~ x + C(g)", line(), "g")
    for table in (fit.anova, lambda: fit.wald_test_terms().table):
        with pytest.warns(sme.EllipticalWarning, match=r"'C\(g\)' is left as NaN. The 8 clusters"):
            pvalues = table().pvalue
        assert np.isnan(pvalues["C(g)"])
        close(pvalues["x"], fit.pvalues["x"])


@pytest.mark.parametrize("method", ["jackknife", "satterthwaite", "kenward-roger", "auto"])
def test_the_test_of_a_variance_agrees_with_its_interval(method):
    text = "Reaction ~ Days" + " + (1 | Subject)" * (method != "auto")
    fit = formula(text, load("sleepstudy")).fit(inference=method)
    for limit in fit.conf_int().loc["sigma2"]:
        close([test(f"sigma2 = {limit}").pvalue for test in (fit.t_test, fit.f_test)], 0.05, 1e-6)


def test_the_jackknifes_test_of_a_correlation_agrees_with_its_interval():
    model = formula("y ~ x", line(80), correlation=sme.AR1("t"), groups="g")
    fit = model.fit(inference="jackknife")
    for limit in fit.conf_int(0.2).loc["rho"]:
        close(fit.t_test(f"rho = {limit}").pvalue, 0.2, 1e-6)


def test_r_star_of_censored_rows_passes_over_a_lone_row():
    """If no row is censored, the exact t intervals are known."""
    data = line(25).assign(alone=np.arange(25) == 7, seen=True)
    exact = formula("y ~ alone + x", data).fit(inference="auto")
    found = formula("Surv(y, seen) ~ alone + x", data).fit(inference="rstar").conf_int()
    assert ((found - exact.conf_int()).abs().max(axis=1) < 0.15 * exact.bse)[:3].all()


def sites(n, lone):
    """A trial whose site "a" has only the first rows."""
    data = line(n, seed=3).assign(v=lambda d: d.w / 2, arm=lambda d: d.g % 2)
    return data.assign(site=np.where(np.arange(n) < lone, "a", np.where(data.g % 4 < 2, "b", "c")))


#: A formula, its data and its keywords. In each, one unit alone determines a level of `site`.
SEEN_ONCE = {
    "normal rows": ("y ~ x + {}", sites(20, 1), {}),
    "t rows": ("y ~ x + {}", sites(40, 1), {"family": T4}),
    "Laplace rows": ("y ~ x + {}", sites(121, 1), {"family": sme.PowerExponential(0.5)}),
    "meta-analysis": ("y ~ x + {}", sites(35, 1), {"known_var": "v"}),
    "normal groups": ("y ~ x + {} + (1 | g)", sites(88, 5), {}),
    "t groups": ("y ~ x + {} + (1 | g)", sites(88, 5), {"family": T4}),
    "many t groups": ("y ~ x + {} + (1 | g)", sites(1300, 5), {"family": T4}),
    "tails by row": ("y ~ x + {} + (1 | g)", sites(48, 5), {"family": T4, "tails": "rows"}),
    "censored": ("Surv(y, seen) ~ x + {}", sites(40, 1), {"family": T4}),
}
#: The pairs that are refused, whatever the coding, and those that are left out for their cost.
REFUSED = {
    "satterthwaite": {"censored"},
    "kenward-roger": SEEN_ONCE.keys() - {"normal rows", "meta-analysis", "normal groups"},
    "knapp-hartung": SEEN_ONCE.keys() - {"meta-analysis"},
    "jackknife": {"Laplace rows"},
    "rstar": {"Laplace rows", "tails by row"},
}
COSTLY = {"calibrated": {"Laplace rows", "many t groups", "tails by row"}}


def contrasts(name, method, coding, origin, unit):
    """Return the sites' means in the original units, and the p-value of their equality."""
    text, data, keywords = SEEN_ONCE[name]
    data = data.assign(y=origin + unit * data.y, v=unit**2 * data.v, seen=data.index % 5 < 4)
    options = {"reps": 39, "rng": 0} if method in ("calibrated", "rstar", "auto") else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The jackknife has under 4")
        model = formula(text.format(coding), data, **keywords)
        fit = model.fit(inference=method, inference_kwds=options)
        means = fit.marginal_means("site")[["estimate", "se", "lower", "upper"]]
        pvalue = fit.anova().pvalue.filter(like="site").item()
        return (means - origin * (means.columns != "se")).to_numpy() / unit, pvalue


def check_invariance(name, method):
    if name in REFUSED.get(method, ()):
        with pytest.raises(ValueError, match="inference="):
            contrasts(name, method, "site", 0, 1)
        return
    expected, pvalue = contrasts(name, method, "site", 0, 1)
    assert np.isfinite(expected).all()
    found, other = contrasts(name, method, "C(site, Treatment('b'))", 120, 0.01)
    # A calibrated limit is sought only to within a small part of its error of simulation.
    tolerance = 0.05 if method == "calibrated" else 2e-3
    close(found, expected, 0, tolerance * expected[:, 1].min())
    close(stats.norm.isf(other), stats.norm.isf(pvalue), 0, tolerance)


@pytest.mark.parametrize("method", ["jackknife", "auto"])
def test_heavy_tailed_groups_ignore_the_origin_and_the_coding(method):
    check_invariance("t groups", method)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SEEN_ONCE)
def test_every_method_ignores_the_origin_the_unit_and_the_coding(name, method):
    if name not in COSTLY.get(method, ()):
        check_invariance(name, method)
