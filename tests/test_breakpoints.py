"""Means with corners: the highest maximum over all places of the breakpoint is found."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import statsmodels_elliptical as sme

from .support import close, formula

STICK = "y ~ a + b*x + c*maximum(x - k, 0)"
FOUND = dict.fromkeys("abck")
#: One model in five spellings, with starts that are good, absent, or outside the data.
SPELLINGS = [
    (STICK, FOUND),
    (STICK, {"a": 1, "b": 0.2, "c": 1, "k": 4.5}),
    ("y ~ a + b*x + c*abs(x - exp(k))", {"a": 1, "b": 0.2, "c": 1, "k": 1}),
    ("y ~ ifelse(x < k, a + b*x, a + b*k + c*(x - k))", FOUND),
    ("y ~ a + b*x + c*(x > k)*(x - k)", {"a": 1, "b": 0.2, "c": 1, "k": 20}),
]


def stick(seed, n=30):
    x = np.linspace(0, 10, n)
    noise = np.random.default_rng(seed).normal(0, 0.5, n)
    return pd.DataFrame({"x": x, "y": (1 + 0.2 * x + np.maximum(x - 5, 0) + noise).round(2)})


def squares(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    return ((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2).sum()


def least_squares(x, y):
    """The best breakpoint is a value of x, or where the lines fitted on each side cross."""
    places = list(values := np.unique(x))
    for low, high in itertools.pairwise(values[1:-1]):
        left, right = (np.polyfit(x[side], y[side], 1) for side in (x <= low, x > low))
        places.append(np.clip((right[1] - left[1]) / (left[0] - right[0]), low, high))
    return min(squares(y, x, np.maximum(x - k, 0)) for k in places)


def loglike(total, n):
    return -n / 2 * (np.log(2 * np.pi * total / n) + 1)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 15))]
)
def test_the_best_breakpoint_is_found_in_any_spelling(seed):
    data, (text, start) = stick(seed), SPELLINGS[seed % 5]
    fit = formula(text, data, start=start).fit()
    assert fit.converged
    close(fit.llf, loglike(least_squares(data.x.to_numpy(), data.y.to_numpy()), 30), 1e-9)


@pytest.mark.parametrize(("seed", "start", "llf"), [(9, 0, -23.460672), (3, 1, -24.547025)])
def test_a_maximum_on_a_value_of_the_data_has_converged(seed, start, llf):
    data = stick(seed)
    fit = formula(STICK, data, start=SPELLINGS[start][1]).fit()
    close(fit.llf, llf)
    assert fit.converged
    assert np.abs(data.x - fit.params["k"]).min() < 1e-12
    assert "likelihood has a corner" in " ".join(fit.summary().as_text().split())
    assert fit.bias_reduced().converged


@pytest.mark.parametrize(
    ("sets", "rows"), [(20, 300), pytest.param(40, 700, marks=pytest.mark.slow)]
)
def test_fit_by_and_many_rows(sets, rows):
    data = pd.concat([stick(seed).assign(batch=seed) for seed in range(20, 20 + sets)])
    found = sme.fit_by("batch", STICK, data, start=FOUND).groupby("batch").llf.first()
    best = [least_squares(d.x.to_numpy(), d.y.to_numpy()) for _, d in data.groupby("batch")]
    close(found, loglike(np.array(best), 30), 1e-9)
    data = stick(1, rows)
    best = least_squares(data.x.to_numpy(), data.y.to_numpy())
    close(formula(STICK, data, start=FOUND).fit().llf, loglike(best, rows), 1e-9)


def test_a_narrow_peak_at_the_end_of_many_rows_is_found():
    x = np.linspace(0, 10, 500)
    y = 0.2 * x + np.random.default_rng(0).normal(0, 0.5, 500)
    y[-2:] += [-1, 2.5]
    with pytest.warns(sme.EllipticalWarning, match="too few rows on one side"):
        fit = formula(STICK, {"x": x, "y": y}, start=SPELLINGS[1][1]).fit()
    assert fit.llf > loglike(squares(y, x, np.maximum(x - x[-2], 0)), 500) - 1e-6


def test_a_breakpoint_for_each_group():
    parts = [stick(3), stick(9), stick(4, 21)]
    data = pd.concat([part.assign(g=k) for k, part in enumerate(parts)])
    fit = formula(STICK, data, start=FOUND, param_formulas=dict.fromkeys("abck", "~ C(g)")).fit()
    close(fit.llf, loglike(sum(least_squares(d.x.to_numpy(), d.y.to_numpy()) for d in parts), 81))


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_two_breakpoints_and_a_plateau(seed):
    data = stick(seed).eval("y = y - 2*(x > 8)*(x - 8)")
    x, y = data.x.to_numpy(), data.y.to_numpy()
    fit = formula(f"{STICK} + d*maximum(x - j, 0)", data, start=dict.fromkeys("abckdj")).fit()
    hinges = [np.maximum(x - k, 0) for k in np.linspace(0, 10, 59)]
    grid = min(squares(y, x, *pair) for pair in itertools.combinations(hinges, 2))
    assert fit.llf >= loglike(grid, 30) - 1e-9
    fit = formula("y ~ minimum(a + b*x, c)", data, start=dict.fromkeys("abc")).fit()
    grid = min(squares(y, np.minimum(x, k)) for k in np.linspace(0, 10, 29 * 20 + 1))
    assert fit.llf >= loglike(grid, 30) - 1e-9


@pytest.mark.parametrize("bent", ["pmin(x, k)", "ifelse(x < k, x, k)"])
def test_a_plateau_is_found_within_an_hour_of_unix_time(bent):
    data = stick(0).assign(y=lambda d: np.minimum(d.x, 6) + 0.2 * np.sin(7 * d.x))
    near, far = (
        formula(f"y ~ a + b*{bent}", each, start=dict.fromkeys("abk")).fit()
        for each in (data, data.assign(x=1.7e9 + 36 * data.x))
    )
    close(far.fittedvalues, near.fittedvalues, 0, 1e-6)


def test_a_breakpoint_under_heavy_tails():
    data = stick(3).assign(y=lambda d: d.y.mask(d.index == 7, 9))
    fit = formula(STICK, data, start=FOUND, family=sme.StudentT(3)).fit()
    x, y = data.x.to_numpy(), data.y.to_numpy()

    def loss(t, k):
        residuals = y - t[0] - t[1] * x - t[2] * np.maximum(x - k, 0)
        return 30 * t[3] + 2 * np.log1p((residuals / np.exp(t[3])) ** 2 / 3).sum()

    least = min(optimize.minimize(loss, [1, 0.2, 1, -1], (k,)).fun for k in x[8:22])
    assert -1e-8 < fit.llf - (30 * stats.t.logpdf(0, 3) - least) < 0.1


def test_a_breakpoint_that_the_data_do_not_fix_is_pointed_out():
    data = stick(0).assign(y=lambda d: 0.1 * np.sin(9 * d.x) + 5 * (d.index == 29))
    with pytest.warns(sme.EllipticalWarning, match="too few rows on one side"):
        formula(STICK, data, start=FOUND).fit()
    jump = "y ~ ifelse(x < k, a, b)"
    with pytest.raises(ValueError, match=r"'k' are not identified.*mean jumps.*fixed="):
        formula(jump, stick(0), start=dict.fromkeys("abk")).fit()
    held = formula(jump, stick(0), start=dict.fromkeys("ab"), fixed={"k": 5}).fit()
    close(held.params[["a", "b"]], [stick(0).y[:15].mean(), stick(0).y[15:].mean()])
