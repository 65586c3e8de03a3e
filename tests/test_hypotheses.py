"""Hypotheses that use a held coefficient, and those that are labelled by the parameters' names."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_elliptical as sme

from .support import close, formula, line

T4 = sme.StudentT(4)
DATA = line(60).assign(a=lambda d: np.array(["p", "q", "r"])[d.g % 3])
DATA = DATA.assign(moved=DATA.y - 0.5 * (DATA.a == "q"), r=(DATA.a == "r") * 1.0)


@pytest.mark.parametrize(
    ("effects", "keywords", "options"),
    [
        ("", {}, {}),
        ("", {}, {"use_t": True}),
        ("", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True}),
        ("", {"family": T4}, {"inference": "satterthwaite"}),
        ("", {"known_var": "w"}, {"inference": "knapp-hartung"}),
        (" + (1 | g)", {}, {"use_t": True}),
        (" + (1 | g)", {}, {"inference": "kenward-roger"}),
        (" + (1 | g)", {"family": T4}, {"inference": "jackknife"}),
    ],
)
def test_a_held_coefficient_is_an_offset_and_has_no_test(effects, keywords, options):
    held = formula(f"y ~ a + x{effects}", DATA, fixed={"a[T.q]": 0.5}, **keywords)
    moved = formula(f"moved ~ r + x{effects}", DATA, **keywords)
    held, moved = (model.fit(**options).bias_reduced() for model in (held, moved))
    close(held.conf_int().drop("a[T.q]"), moved.conf_int(), 1e-6)
    close(held.f_test("a[T.q] + a[T.r] = 1, x = 2").pvalue, moved.f_test("r = 0.5, x = 2").pvalue)
    close(held.f_test("a[T.q] = 0.5, a[T.r] = 0").pvalue, moved.f_test("r = 0").pvalue)
    both = held.t_test("a[T.q], a[T.r]")
    close(both.pvalue, [np.nan, moved.pvalues["r"]])
    assert np.isnan(both.conf_int()[0]).all()
    assert not np.isfinite(getattr(held.t_test("a[T.q]"), "df_denom", np.inf))
    assert not np.isfinite(held.marginal_means("a", contrast="pairwise").df.iloc[0])
    with pytest.raises(ValueError, match="another value than fixed= holds"):
        held.f_test("a[T.q] = 0, a[T.r] = 0")


@pytest.mark.parametrize("inference", ["wald", "auto"])
def test_labelled_hypotheses_are_read_by_their_labels(inference):
    fit = formula("y ~ x + z", DATA).fit(inference=inference)
    slope = pd.Series({"x": 1, "sigma2": 0, "z": 0, "Intercept": 0})
    rows = pd.DataFrame({"of x": slope, "of z": 1.0 * (slope.index == "z")}).T
    close(fit.cov_params(r_matrix=slope), fit.bse["x"] ** 2)
    close(fit.cov_params(r_matrix=slope, other=rows.loc["of z"]), fit.cov_params().loc["x", "z"])
    close(fit.t_test(slope).pvalue, fit.pvalues["x"])
    values = pd.Series({"of z": 0.1, "of x": 2.0})
    close(fit.f_test((rows, values)).pvalue, fit.f_test("x = 2, z = 0.1").pvalue)
    close(fit.t_test("x", cov_p=fit.cov_params().iloc[::-1, [1, 0, 3, 2]]).sd, fit.bse["x"])
    with pytest.raises(ValueError, match="needs each parameter once"):
        fit.t_test(slope.rename({"z": "w"}))
