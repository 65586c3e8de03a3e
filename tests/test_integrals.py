"""The likelihood of rows that are independent given their effects, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_elliptical as sme

from .integrals import Case, case, grid, row_terms
from .support import close, differences, formula, line, load, oats, sleep

T4 = sme.StudentT(4)


def by_rows(text, data, family=T4, **keywords):
    return formula(text, data, family=family, tails="rows", **keywords)


def worst_error(seeds, effects, points):
    cases = [case(seed, effects, most=max(8, 2 * effects + 2)) for seed in seeds]
    return max(np.abs(k.model().loglikeobs(k.params) - k.loglikeobs(points)).max() for k in cases)


def test_hard_groups_match_brute_force():
    assert worst_error([*range(12), 114, 176], 1, 3001) < 5e-4
    assert worst_error([43, 75], 2, 151) < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "seeds", "points", "error"),
    [(1, 300, 3001, 5e-4), (2, 25, 301, 2e-3), (3, 4, 61, 5e-3)],
)
def test_many_hard_groups_match_brute_force(effects, seeds, points, error):
    assert worst_error(range(seeds), effects, points) < error


@pytest.mark.slow
def test_four_effects_match_brute_force():
    rng = np.random.default_rng(0)
    y = rng.standard_t(4, 36)
    data = pd.DataFrame({"g": np.arange(36) // 12, "x": rng.uniform(-1, 1, 36)})
    four = Case(
        data.assign(lower=y + 2 * data.x, upper=y + 2 * data.x), 4, 0.05 + np.eye(4) / 10, 1
    )
    close(four.model().loglikeobs(four.params), four.loglikeobs(27), 0, 2e-4)


@pytest.mark.parametrize("gap", [6, 15, 40, 200])
def test_a_group_that_is_half_wild_has_two_peaks(gap):
    y = np.array([0.1, -0.4, 0.3, gap, gap + 0.5, gap - 0.3, 0, 1])
    data = pd.DataFrame({"g": [0] * 6 + [1] * 2, "x": np.linspace(0, 0.01, 8)})
    split = Case(data.assign(lower=y, upper=y), 4, np.array([[gap**2 / 2]]), 1)
    close(split.model().loglikeobs(split.params), split.loglikeobs(20_001), 0, 1e-4)


def test_sleepstudy_matches_an_independent_program():
    fit = by_rows("Reaction ~ Days + (Days | Subject)", sleep()).fit()
    close(fit.params, [251.083, 10.6739, 782.547, -14.0668, 40.2935, 251.559], 1e-4)
    close(fit.llf, -854.8306, 0, 2e-4)
    data = sleep().assign(y=lambda d: d.Reaction.clip(250), seen=lambda d: d.Reaction > 250)
    fit = formula("Surv(y, seen, type='left') ~ Days + (Days | Subject)", data).fit()
    close(fit.params, [247.662, 10.6292, 921.792, -22.5535, 46.5171, 747.803], 3e-4)
    close(fit.llf, -733.7357, 0, 2e-4)


@pytest.mark.parametrize("terms", ["(nitrogen | block)", "(1 | block/variety)"])
def test_normal_rows_give_the_elliptical_model(terms):
    data, text = oats(), "harvest ~ nitrogen + " + terms
    exact = formula(text, data).fit()
    integrated = by_rows(text, data, sme.StudentT(np.inf)).fit()
    close(integrated.llf, exact.llf, 0, 1e-5)
    close(integrated.params, exact.params, 1e-4)
    close(integrated.reml().params, exact.reml().params, 1e-4)
    close(integrated.model.hessian(exact.params), exact.model.hessian(exact.params), 1e-4, 1e-7)


def test_two_nested_levels_match_brute_force():
    data = line(24).assign(g=lambda d: d.index // 9, sub=lambda d: d.index // 2 % 4)
    data.loc[[3, 10, 11], "y"] += 12
    (outer, outer_logs), (inner, inner_logs) = grid(2.0, 161), grid(1.5, 161)
    expected = []
    for _, unit in data.groupby("g"):
        given = outer_logs.copy()
        for _, rows in unit.groupby("sub"):
            mean = 10 + 2 * rows.x.to_numpy() + outer[:, None] + inner
            terms = stats.t.logpdf(rows.y.to_numpy(), 4, mean, 0.8).sum(axis=2)
            given += special.logsumexp(terms + inner_logs, axis=1)
        expected.append(special.logsumexp(given))
    model = by_rows("y ~ x + (1 | g/sub)", data.sample(frac=1, random_state=0))
    close(model.loglikeobs([10, 2, 2, 1.5, 0.64]), expected, 0, 2e-4)


def _drug():
    data = load("theoph").query("Time > 0 and Subject <= 5")
    return data.assign(seen=data.conc > 2, y=data.conc.clip(2))


_DRUG = "Surv(y, seen, type='left') ~ SSfol(Dose, Time, lKe, lKa, lCl)"


def test_a_curve_with_a_limit_of_quantification_matches_brute_force():
    model = by_rows(
        _DRUG, _drug(), random="(lKa + lCl || Subject)", scale="s*mu_group", start={"s": 0.1}
    )
    b, logs = grid(np.diag([0.4, 0.03]), 121)
    expected = []
    for _, rows in _drug().groupby("Subject"):
        dose, t, y = rows[["Dose", "Time", "y"]].to_numpy().T
        ke, ka, clearance = np.exp(-2.5), np.exp(0.4 + b[:, :1]), np.exp(-3.2 + b[:, 1:])
        mean = dose * ke * ka * (np.exp(-ke * t) - np.exp(-ka * t)) / (clearance * (ka - ke))
        terms = row_terms(stats.t(4), np.where(rows.seen, y, -np.inf), y, mean, np.sqrt(0.1 * mean))
        expected.append(special.logsumexp(logs + terms.sum(axis=1)))
    close(model.loglikeobs([-2.5, 0.4, -3.2, 0.4, 0.03, 0.1]), expected, 0, 1e-3)


def test_weights_scales_and_logarithms_match_brute_force():
    data = line(20)
    model = sme.LogSymmetricModel.from_formula(
        "y ~ x + (1 | g)", data, family=sme.Logistic("II"), tails="rows", scale="~ z", weights="w"
    )
    b, logs = grid(0.02, 801)
    sigma = np.sqrt(np.exp(-5 + 0.3 * data.z) / data.w).to_numpy()
    terms = stats.logistic.logpdf(np.log(data.y), 2.4 + 0.1 * data.x.to_numpy() + b, sigma)
    sums = (terms - np.log(data.y.to_numpy())).reshape(len(b), -1, 5).sum(axis=2)
    close(
        model.loglikeobs([2.4, 0.1, 0.02, -5, 0.3]),
        special.logsumexp(sums.T + logs, axis=1),
        0,
        1e-4,
    )


def _censored():
    return line().assign(seen=lambda d: d.y > 14, y=lambda d: d.y.clip(14))


DIFFERENTIATED = {
    "slope": lambda: (by_rows("y ~ x + (x | g)", line()), [10, 2, 2, 0.2, 0.3, 1]),
    "huge D": lambda: (by_rows("y ~ x + (1 | g)", line()), [10, 2, 1e6, 1]),
    "uncorrelated, with a scale": lambda: (
        by_rows("y ~ x + (x || g)", line(), sme.Slash(2), scale="~ z", weights="w"),
        [10, 2, 2, 0.3, 0, 0.2],
    ),
    "censored, with an estimated df": lambda: (
        by_rows("Surv(y, seen, type='left') ~ x + (1 | g)", _censored(), sme.StudentT("estimate")),
        [10, 2, 2, 1, 5],
    ),
    "nested": lambda: (
        by_rows("y ~ x + (x || h) + (1 | h:g)", line().eval("h = g // 3")),
        [10, 2, 1, 0.1, 1.5, 1],
    ),
    "a scale that follows the mean": lambda: (
        by_rows("y ~ a*x**b", line(), groups="g", start={"a": 12, "b": 0.3, "s": 1}, scale="s*mu"),
        [12, 0.3, 2, 0.1],
    ),
    "a curve": lambda: (
        by_rows(_DRUG, _drug(), random="(lKa + lCl | Subject)", scale="s*mu_group", start={"s": 1}),
        [-2.5, 0.4, -3.2, 0.4, 0.02, 0.03, 0.1],
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("nested", "a curve")))
        for name in DIFFERENTIATED
    ],
)
def test_the_score_and_hessian_are_derivatives(name):
    model, params = DIFFERENTIATED[name]()
    params = np.array(params, float)
    hessian = np.asarray(model.hessian(params))
    units = np.abs(np.diag(hessian)) ** -0.5
    steps = 0.01 * np.minimum(units, np.abs(params) + 0.01)
    close(model.score(params) * units, differences(model.loglike, params, steps) * units, 0, 2e-3)
    scaling = np.outer(units, units)
    close(hessian * scaling, differences(model.score, params, steps) * scaling, 0, 5e-3)


@pytest.mark.parametrize("D", [[0, 0, 0], [4, 1, 0.25], [0, 0, 0.3]])
def test_the_derivatives_hold_where_the_matrix_is_singular(D):
    model, params = by_rows("y ~ x + (x | g)", line()), np.array([10, 2, *D, 1.5])
    inward, step = np.array([0, 0, 1, -0.2, 0.1, 0]), 1e-4

    def slope(function):
        at = [np.asarray(function(params + k * step * inward)) for k in range(3)]
        return (4 * at[1] - 3 * at[0] - at[2]) / (2 * step)

    close(model.score(params) @ inward, slope(model.loglike), 1e-3)
    close(model.hessian(params) @ inward, slope(model.score), 2e-3, 1e-3)


def test_a_rule_in_which_one_node_takes_all_the_weight_is_followed_by_a_narrower_one():
    """The scale is far too small, and it moves with the effects, so the first rule is misplaced."""
    data = load("theoph").query("Time > 0 and Subject <= 3")
    text, random = "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "(lKa + lCl || Subject)"
    model = by_rows(text, data, None, random=random, scale="s*mu_group", start={"s": 0.1})
    assert np.isfinite(model.loglike([-2, 0.4, -3.2, 0.4, 0.03, 1e-5]))
