"""Heavy tails give several maxima: the highest is kept, or the fit says why it is not."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_elliptical as sme

from . import leverage_points
from .support import assay, close, formula, line

T4, FREE = sme.StudentT(4), sme.StudentT("estimate")


def small(rows, columns, df, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(y=1 + data.sum(axis=1) + rng.standard_t(df, rows))


@pytest.mark.parametrize("seed", range(12))
def test_the_highest_of_several_maxima_is_found(seed):
    """A third of the rows form a cluster at high leverage. The check is a brute search."""
    rng = np.random.default_rng(seed)
    x = np.append(rng.normal(size=14), rng.normal(8, 0.5, 6))
    y = np.append(2 * x[:14], np.full(6, -5.0)) + rng.normal(0, 0.3, 20)
    fit = formula("y ~ x", {"x": x, "y": y}, family="cauchy").fit()

    def loss(t):
        return (
            np.log1p((y - t[0] - t[1] * x) ** 2 / np.exp(t[2])).sum()
            + 10 * t[2]
            + 20 * np.log(np.pi)
        )

    starts = [[a, b, -1] for a in (-3, 0, 3) for b in (-1, 0, 2)]
    close(fit.llf, -min(optimize.minimize(loss, start).fun for start in starts), 0, 1e-5)


@pytest.mark.parametrize("text", ["y ~ x + (1 | g)", "y + w ~ x"])
def test_a_cluster_at_high_leverage_does_not_capture_larger_units(text):
    data = line(40, seed=1).assign(g=np.arange(40) // 2, y=lambda d: 2 * d.x + 0.3 * d.z)
    data.loc[:7, ["x", "y"]] += [8, -6]
    close(formula(text, data, family="cauchy").fit().params.iloc[1], 2, 0, 0.2)


@pytest.mark.parametrize(
    ("tails", "seed"),
    [("unit", 27), ("unit", 38), ("unit", 81), ("unit", 97)],
)
def test_two_bad_leverage_points_do_not_capture_small_groups(tails, seed):
    data = leverage_points.groups_with_leverage(seed)
    fit = formula(leverage_points.FORMULA, data, family="t(2)", tails=tails).fit()
    assert fit.llf > leverage_points.BEST[tails](data) - leverage_points.MISS


@pytest.mark.parametrize(
    ("tails", "highest", "unit"),
    [("unit", -59.601, 1e-3), ("unit", -59.601, 1), ("unit", -59.601, 1e3), ("rows", -59.928, 1)],
)
def test_the_slope_that_leverage_points_reverse_is_found_in_any_unit(tails, highest, unit):
    """The maxima are those of SciPy's multivariate t and of an integral on a grid."""
    y = [-8.95, -8.29, 5.72, 6.7, -0.37, 0.05, -0.11, 8.99, 9.28, 10.91, 8.71, 3.09, 3.17, 0.95]
    y += [4.84, 5.15, 6.79, 5.51, 6.43, 3.51, 4.02, 4.09, 3.58, 2.96, 0.75]
    x = [5.24, 5.79, -0.2, 0.72, -1.4, 0.11, -0.08, -0.83, -0.33, -1.38, -0.83, 0.04, -0.73]
    x += [-1.03, -1.45, 0.71, 0.74, -0.09, -0.14, -2.34, 0.82, 1.07, 0.55, 0.75, -1.78]
    g = np.repeat(range(8), [4, 3, 4, 3, 4, 3, 2, 2])
    data = pd.DataFrame({"y": unit * np.array(y), "x": x, "g": g, "arm": g % 2})
    shuffled = data.sample(frac=1, random_state=0)
    fit = formula(leverage_points.FORMULA, shuffled, family="t(2)", tails=tails).fit()
    close(fit.llf + len(y) * np.log(unit), highest, 0, 0.01)
    assert fit.params["x"] > 0


def test_a_mean_that_a_sample_of_the_rows_underrates_is_still_tried():
    data = leverage_points.regression(47, 1000, 4, 0.15)
    model = formula("y ~ u + v + w", data, family="t(2)")
    starts = [0, 1, 1, 1, 1], [0, -2, 1, 1, 9]
    X = np.column_stack([np.ones(1000), data[["u", "v", "w"]]])

    def loss(t):
        return -stats.t.logpdf(data.y, 2, X @ t[:4], np.abs(t[4]) ** 0.5).sum()

    maxima = [-optimize.minimize(loss, start).fun for start in starts]
    assert np.ptp(maxima) > 20
    close(model.fit().llf, max(maxima), 0, 1e-4)


def test_a_symmetric_sample_does_not_trap_the_fit_and_a_gross_outlier_does_not_move_it():
    y = np.array([-10.2, -10.1, -10, -9.9, -9.8, 9.8, 9.9, 10, 10.1, 10.2])
    assert abs(formula("y ~ 1", {"y": y}, family=sme.StudentT(0.5)).fit().params.iloc[0]) > 9
    fits = [
        formula(
            "y ~ x", line().assign(y=lambda d, big=big: d.y.mask(d.index == 3, big)), family=T4
        ).fit()
        for big in (1e9, 9.99e20)
    ]
    close(fits[0].params, fits[1].params, 1e-5)


def test_an_estimated_df_finds_a_second_maximum_with_heavier_tails():
    """There is a lower maximum at 3.6 df. The check is a search on scipy's density."""
    data = small(20, 2, 3, seed=13)
    fit = formula("y ~ x0 + x1", data, family=FREE).fit()
    y, x0, x1 = data[["y", "x0", "x1"]].to_numpy().T

    def loss(t):
        return -stats.t.logpdf(y, np.exp(t[4]), t[0] + t[1] * x0 + t[2] * x1, np.exp(t[3])).sum()

    starts = [[1, 1, 1, 0, 1.5], [1, 1, 1, -1, 0], [1, 0.5, 0.5, -1, 0], [1, 1.5, 1.5, -1, 0]]
    maxima = [-optimize.minimize(loss, start).fun for start in starts]
    assert np.ptp(maxima) > 0.1
    close(fit.llf, max(maxima), 0, 1e-5)


def test_an_estimated_df_is_not_hidden_by_a_cluster_in_a_large_sample():
    """The cluster draws the mean to itself, and the residuals then have light tails."""
    data = leverage_points.regression(0, 400, 4, 0.1)
    fit = formula("y ~ u + v + w", data, family=FREE).fit()
    assert fit.llf > stats.t.logpdf(data.y - data.u - data.v - data.w, 1.2).sum()
    close(fit.params["u"], 1, 0, 0.3)


def test_a_maximum_that_a_nested_model_beats_is_called_local():
    data = small(10, 1, 4, seed=58)
    with pytest.warns(sme.EllipticalWarning, match="local maximum.*fixing df"):
        fit = formula("y ~ x0", data, family=FREE).fit()
    assert fit.converged
    assert "local maximum" in fit.summary().as_text()
    assert formula("y ~ x0", data, family="cauchy").fit().llf > fit.llf


def test_fit_by_marks_the_subsets_with_a_local_maximum():
    data = pd.concat([small(10, 1, 4, seed).assign(batch=seed) for seed in (0, 58)])
    with pytest.warns(sme.EllipticalWarning, match="1 of 2 subsets have a local maximum"):
        table = sme.fit_by("batch", "y ~ x0", data, family=FREE)
    assert set(table.batch[table.message.str.contains("local")]) == {58}


def test_the_assay_has_too_few_rows_to_estimate_df():
    """Four parameters fit 4 of 14 rows exactly, so there is no bound below 4/10 df."""
    with pytest.warns(ConvergenceWarning, match="unbounded.*too few to estimate df"):
        assert not assay(FREE).fit().converged
