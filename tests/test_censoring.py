"""Censored fits: survreg's numbers, the derivatives, the bias, and simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statsmodels_elliptical as sme
from statsmodels_elliptical._engine.censoring.unseen import UnseenLimits
from statsmodels_elliptical._recipes.kinds import censored
from statsmodels_elliptical._solver.local.climb import climb
from statsmodels_elliptical._solver.solution import Settings

from .support import ROOT, close, differences, estimate, formula, line, load, same_fit
from .zoo import FAMILIES

SURVREG = json.loads((ROOT / "tests/reference/censoring.json").read_text())
DATA = pd.DataFrame(SURVREG["data"]).astype({"lower": float, "upper": float})
LEFT_SIDES = {
    "right": "Surv(time, event)",
    "left": "Surv(level, detected, type='left')",
    "interval": "Surv(lower, upper, type='interval2')",
}
SHAPED = [sme.StudentT("estimate"), sme.PowerExponential("estimate")]
CURVE = {"start": {"a": 3, "b": 0.4, "s": 0.2, "k": 2}, "scale": "s*mu**k"}
logged = sme.LogSymmetricModel.from_formula


@pytest.mark.parametrize("case", SURVREG["fits"])
def test_fits_equal_survreg(case):
    (distribution, kind, *strata), theirs = case.split(), SURVREG["fits"][case]
    build = logged if distribution in ("lognormal", "loglogistic") else formula
    family = {"t": "t(4)", "logistic": "logistic", "loglogistic": "logistic"}.get(distribution)
    scale = "~ 0 + g" if strata else "~ 1"
    fit = build(f"{LEFT_SIDES[kind]} ~ g + x", DATA, family=family, scale=scale).fit()
    order, params, errors = [0, 3, 1, 2], fit.params.to_numpy(), fit.bse.to_numpy()
    close(params[order], theirs["coef"], 1e-8)
    close(np.exp(params[4:] / 2), theirs["scale"], 1e-8)
    close([*errors[order], *errors[4:] / 2], theirs["se"], 1e-8)
    close(fit.llf, theirs["loglik"], 1e-10)
    assert fit.cov_type == "observed"


def test_the_likelihood_is_made_of_densities_and_probabilities():
    data = DATA.assign(w=1 + DATA.x, v=DATA.x / 3)
    text = f"{LEFT_SIDES['interval']} ~ a*exp(b*x)"
    model = formula(text, data, family="t(3)", weights="w", known_var="v", **CURVE)
    mean = 3 * np.exp(0.4 * data.x)
    law = stats.t(3, mean, np.sqrt(0.2 * mean**2 / data.w + data.v))
    between = law.cdf(data.upper.fillna(np.inf)) - law.cdf(data.lower.fillna(-np.inf))
    expected = np.log(np.where(data.lower == data.upper, law.pdf(data.lower), between))
    close(model.loglikeobs(CURVE["start"]), expected, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES + SHAPED, ids=repr)
def test_every_family_has_the_right_derivatives_and_reaches_a_maximum(family):
    right, keywords = ("x", {"scale": "~ x"}) if family in SHAPED else ("a*exp(b*x)", CURVE)
    model = formula(f"{LEFT_SIDES['interval']} ~ {right}", DATA, family=family, **keywords)
    fit = model.fit()
    params, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    close(model.score(params) * errors, 0 * errors, 0, 1e-5)
    at, steps = params + 0.05 * errors, 1e-4 * errors
    close(model.score(at) * errors, differences(model.loglike, at, steps) * errors, 0, 1e-6)
    units = np.outer(errors, errors)
    close(model.hessian(at) * units, differences(model.score, at, steps) * units, 1e-6, 1e-5)
    close(model.score_obs(at).sum(axis=0), model.score(at), 1e-9)


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-7, 1e-11])
def test_narrow_intervals_give_the_fit_of_their_midpoints(width):
    data = line().eval(f"a = y - {width}").eval(f"b = y + {width}")
    fit = formula("Surv(a, b, type='interval2') ~ x", data, family="t(5)").fit()
    plain = formula("y ~ x", data, family="t(5)").fit(cov_type="observed")
    close([*fit.params, *fit.bse], [*plain.params, *plain.bse], 1e-8 + width**2)
    close(fit.llf, plain.llf + np.log(data.b - data.a).sum(), 1e-8)


@pytest.mark.parametrize("family", [None, "t(4)", "logistic"])
@pytest.mark.parametrize("limit", [-1e3, -1e9])
def test_a_limit_that_was_sure_to_be_passed_changes_nothing(family, limit):
    data = line().assign(seen=1)
    more = pd.concat([data, data[:2].assign(y=limit, seen=0)], ignore_index=True)
    fit = formula("Surv(y, seen) ~ x", more, family=family).fit()
    same_fit(fit, formula("y ~ x", data, family=family).fit(cov_type="observed"))


def test_the_likelihood_holds_thousands_of_sigmas_from_a_limit():
    model = formula("Surv(y, seen) ~ 1", {"y": [0.0, 1.0, 5000.0], "seen": [1, 1, 0]})
    close(model.loglikeobs([0, 1])[2], stats.norm.logsf(5000), 1e-14)
    close(model.score_obs([0, 1])[2, 0], 5000 + 1 / 5000, 1e-13)
    close(model.hessian([0, 1])[0, 0], -3 + 1 / 5000**2, 1e-12)


@pytest.mark.parametrize("family", [*FAMILIES[:2], FAMILIES[4], SHAPED[0]], ids=repr)
def test_with_no_row_censored_the_adjustments_are_the_usual_ones(family):
    data = load("trees").assign(seen=True)
    keywords = {"start": {"a": 0.1, "b": 2, "s": 1}, "scale": "s*mu**2", "family": family}
    ours, usual = (
        formula(f"{left} ~ a*girth**b", data, **keywords).fit().bias_table(median=True)
        for left in ("Surv(volume, seen)", "volume")
    )
    close(ours[["bc", "br", "median"]], usual[["bc", "br", "median"]], 1e-6)


def reverse_kaplan_meier(values, censored_rows, row):
    """The limits that one row may have had, with their probabilities, straight from the text."""
    if censored_rows[row]:
        return [(values[row], 1.0)]
    left, outcomes = 1.0, []
    for limit in np.unique(values[censored_rows & (values >= values[row])]):
        here = np.sum(censored_rows & (values == limit))
        outcomes.append((limit, left * here / (here + np.sum(values > limit))))
        left -= outcomes[-1][1]
    return [*outcomes, (np.inf, left)]


def cox_snell(law, params, x, values, censored_rows, side):
    """K, A and the median's term by quadrature, with each row's derivatives by differences."""
    nodes, weights = np.polynomial.legendre.leggauss(80)
    scores, hessians, masses, steps = [], [], [], 1e-3 * params
    for row in range(len(x)):

        def moments(p, row=row):
            mean = p[0] * np.exp(p[1] * x[row])
            return side * mean, np.sqrt(p[2]) * mean

        centre, sigma = moments(params)
        for limit, chance in reverse_kaplan_meier(side * values, censored_rows, row):
            top = np.arctan((limit - centre) / sigma)
            angle = -np.pi / 2 + (top + np.pi / 2) * (nodes + 1) / 2
            z = np.tan(angle)
            mass = law.pdf(z) * (1 + z * z) * weights * (top + np.pi / 2) / 2
            y, end = centre + sigma * z, min(limit, 1e3)

            def loglike(p, y=y, end=end, moments=moments):
                m, s = moments(p)
                return np.append(law.logpdf((y - m) / s) - np.log(s), law.logsf((end - m) / s))

            def score(p, loglike=loglike):
                return differences(loglike, p, steps)

            scores.append(score(params))
            hessians.append(differences(score, params, steps))
            masses.append(chance * np.append(mass, law.sf((limit - centre) / sigma)))
    U, H, mass = map(np.concatenate, (scores, hessians, masses))
    K = np.einsum("n,nr,ns->rs", mass, U, U)
    cube, mixed = (
        np.einsum("n,nt,nr,ns->trs", mass, U, U, U),
        np.einsum("n,nt,nrs->trs", mass, U, H),
    )
    G = np.linalg.inv(K)
    median = np.einsum("trs,tj,rj,sj->j", cube / 3 + mixed / 2, G, G, G) / np.diag(G)
    return K, np.einsum("trs,rs->t", cube + mixed, G) / 2, median


class QuickT:
    """Student t with 4 degrees of freedom, without the overhead of scipy.stats."""

    def logpdf(self, z):
        return np.log(3 / 8) - 2.5 * np.log1p(z * z / 4)

    def pdf(self, z):
        return np.exp(self.logpdf(z))

    def sf(self, z):
        return special.stdtr(4, -z)

    def logsf(self, z):
        return np.log(self.sf(z))


@pytest.mark.parametrize("kind", ["right", "left"])
def test_the_adjustments_are_cox_and_snells_by_quadrature(kind):
    data = DATA[10:24].eval("detected = level > 6").assign(level=lambda d: d.level.clip(6))
    start = {"a": 3, "b": 0.4, "s": 0.2}
    text = f"{LEFT_SIDES[kind]} ~ a*exp(b*x)"
    fit = formula(text, data, family="t(4)", start=start, scale="s*mu**2").fit()
    values, seen = (data.time, data.event) if kind == "right" else (data.level, data.detected)
    assert 2 < (seen == 0).sum() < 8
    sample = (
        data.x.to_numpy(),
        values.to_numpy(),
        seen.to_numpy() == 0,
        1 if kind == "right" else -1,
    )
    K, A, _ = cox_snell(QuickT(), fit.params.to_numpy(), *sample)
    close(fit.model.information(fit.params), K, 1e-6)
    close(fit.bias, -np.linalg.solve(K, A), 1e-5)
    for name in ("mean", "median"):
        reduced = fit.bias_reduced(name)
        K, A, median = cox_snell(QuickT(), reduced.params.to_numpy(), *sample)
        step = np.linalg.solve(K, fit.model.score(reduced.params) + A) - median * (name == "median")
        close(step / fit.bse, np.zeros(3), 0, 1e-5)


def test_the_information_of_one_inspection_is_that_of_a_probit():
    data = line(60).assign(c=np.linspace(11, 21, 60))
    data = data.assign(a=data.c.where(data.y > data.c), b=data.c.where(data.y <= data.c))
    model = formula("Surv(a, b, type='interval2') ~ 1", data)
    z = (data.c - 16) / 3
    slopes = np.array([np.full(60, 1 / 3), z / 18]) * stats.norm.pdf(z)
    expected = slopes / (stats.norm.cdf(z) * stats.norm.sf(z)) @ slopes.T
    close(model.information([16, 9]), expected, 1e-6, 1e-9)
    drawn = model.simulate([16, 9], rng=0)[0]
    close(drawn.a.fillna(drawn.b), data.c, 0)
    assert (drawn.a.isna() != drawn.b.isna()).all()


@pytest.mark.parametrize("family", FAMILIES + SHAPED, ids=repr)
def test_the_information_is_the_variance_of_the_score_in_every_family(family):
    """With one limit for all rows, quadrature over a single row's response gives it."""
    law = family.fitted(0.7)
    limit, p = law.quantile(0.7), (np.arange(4000) + 0.5) / 4000
    # The midpoint rule, in a variable that crowds the nodes into the open tail.
    below, mass = 0.7 * p**4, 0.7 * 4 * p**3 / 4000
    y = np.sign(below - 0.5) * np.sqrt(law.distance_isf(2 * np.minimum(below, 1 - below), 1))
    data = {"y": np.append(y, limit), "seen": np.arange(4001) < 4000}
    model, params = formula("Surv(y, seen) ~ 1", data, family=family), [0, 1, 1 / 0.7]
    params = params[: len(model.exog_names)]
    scores = model.score_obs(params)
    expected = scores.T * np.append(mass, 0.3) @ scores
    close(model.information(params) / 4001, expected, 1e-3, 1e-5)


def test_intervals_take_the_outer_product_of_their_scores():
    model, params = formula(f"{LEFT_SIDES['interval']} ~ x", DATA, family="t(4)"), [1, 3, 20]
    scores = differences(model.loglikeobs, np.array(params, float), np.full(3, 1e-3))
    close(model.information(params), scores.T @ scores, 1e-6)


def test_a_censored_row_keeps_a_share_of_its_leverage():
    """The leverages are those of least squares, with the chance of an event as the weight."""
    fit = formula("Surv(time, event) ~ x", DATA, family="t(4)").fit()
    a, b, scale = fit.params
    shares = np.where(DATA.event, 1, stats.t.cdf(DATA.time, 4, a + b * DATA.x, np.sqrt(scale)))
    X = np.column_stack([np.ones(len(DATA)), DATA.x])
    expected = shares * (X @ np.linalg.inv(X.T * shares @ X) * X).sum(axis=1)
    close(fit.get_influence().summary_frame(refit=False).leverage, expected, 1e-6)


def test_intervals_refuse_the_bias_methods_and_reml_refuses_censoring():
    fit = formula(f"{LEFT_SIDES['interval']} ~ x", DATA).fit()
    for adjust in (fit.bias_corrected, fit.bias_reduced):
        with pytest.raises(sme.NoSolutionError, match="interval-censored"):
            adjust()
    with pytest.raises(ValueError, match="REML is not defined for censored"):
        formula("Surv(time, event) ~ x", DATA).fit().reml()


def test_a_batch_of_replications_equals_single_fits():
    model = logged("Surv(time, event) ~ x", DATA, family="t(5)")
    params = model.fit().params
    study = sme.monte_carlo(model, params, 4, ["ml", "bc", "br", "median"], rng=3)
    drawn = model.simulate(params, 4, rng=3)
    for k in range(4):
        fit = logged("Surv(time, event) ~ x", DATA.assign(**drawn[k]), family="t(5)").fit()
        for name, estimates in study.estimates.items():
            alone = estimate(fit, name)
            close([estimates.iloc[k], study.bse[name].iloc[k]], [alone.params, alone.bse], 1e-4)


@pytest.mark.parametrize("kind", LEFT_SIDES)
def test_leaving_a_row_out_equals_the_fit_without_it(kind):
    text, name = f"{LEFT_SIDES[kind]} ~ x", "ml" if kind == "interval" else "br"
    refits = estimate(logged(text, DATA).fit(), name).get_influence().params_loo
    for row in (DATA.event.idxmin(), DATA.detected.idxmin(), 4):
        close(refits.loc[row], estimate(logged(text, DATA.drop(row)).fit(), name).params, 1e-6)


def test_large_samples_do_not_depend_on_blocks_or_the_order_of_rows(monkeypatch):
    rng = np.random.default_rng(1)
    y, limit = rng.normal(size=(2, 900))
    data = pd.DataFrame({"y": np.minimum(y, limit), "seen": y < limit}).sort_values("y")
    monkeypatch.setattr("statsmodels_elliptical._engine.censoring.unseen._MOST_STEPS", 1000)
    exact = formula("Surv(y, seen) ~ 1", data).fit()
    bias = exact.bias
    monkeypatch.undo()
    close(formula("Surv(y, seen) ~ 1", data).fit().bias, bias, 0.01)
    monkeypatch.setattr(censored, "BLOCK_ROWS", 300)
    pieces = formula("Surv(y, seen) ~ 1", data).fit()
    same_fit(pieces, exact, 1e-9)
    close(pieces.bias / exact.bse, bias / exact.bse, 0, 1e-3)


def test_unseen_limits_are_drawn_from_the_kaplan_meier_curve_beyond_the_row():
    values, known = np.array([1.0, 2, 2, 2, 3, 4, 5]), np.array([0, 1, 0, 1, 0, 1, 0]) == 1
    shares = np.tile((np.arange(500)[:, None] + 0.5) / 500, 7)
    drawn = UnseenLimits(values[None], known[None], None).quantiles(shares)
    for row in range(7):
        for limit, chance in reverse_kaplan_meier(values, known, row):
            close(np.mean(drawn[:, row] == limit), chance, 0, 1e-12)


def test_simulation_keeps_a_detection_limit():
    data = line().eval("seen = y > 14").assign(y=lambda d: d.y.clip(lower=14))
    model = formula("Surv(y, seen, type='left') ~ x", data)
    drawn = model.simulate([10, 2, 4], 2000, rng=0)
    y, seen = (drawn.xs(name, axis=1, level=1).to_numpy() for name in ("y", "seen"))
    assert ((y == 14) == (seen == 0)).all()
    assert y.min() == 14
    close(seen.mean(axis=1), stats.norm.sf(14, 10 + 2 * data.x, 2), 0, 0.04)


def test_simulation_rounds_as_the_data_were_rounded():
    data = line(15).assign(a=lambda d: np.floor(2 * d.y) / 2).eval("b = a + 0.5")
    drawn = formula("Surv(a, b, type='interval2') ~ x", data).simulate([10, 2, 25], 500, rng=0)
    a, b = (drawn.xs(name, axis=1, level=1).to_numpy() for name in "ab")
    close(b - a, np.full(a.shape, 0.5), 1e-12)
    close(2 * a, np.round(2 * a), 1e-12)
    errors = a + 0.25 - (10 + 2 * data.x.to_numpy()[:, None])
    close([errors.mean(), errors.std()], [0, 5], 0, 0.15)


def test_simulated_intervals_keep_the_mix_of_rows_and_leave_the_score_unbiased():
    text = f"{LEFT_SIDES['interval']} ~ x"
    many = pd.concat([DATA] * 400, ignore_index=True)
    params = logged(text, DATA).fit().params
    drawn = many.assign(**logged(text, many).simulate(params, rng=0)[0])
    for kind in (lambda d: d.lower == d.upper, lambda d: d.lower.isna(), lambda d: d.upper.isna()):
        close(kind(drawn).mean(), kind(DATA).mean(), 0, 0.06)
    fit = logged(text, drawn).fit()
    assert (np.abs(fit.params - params) < 3 * fit.bse).all()


@pytest.mark.parametrize("seed", [16, 43, 186, 212, 248, 310])
def test_outliers_and_censored_rows_together_do_not_hide_the_highest_maximum(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rng.integers(14, 40))
    y = 1 + x + 0.5 * rng.standard_t(3, len(x))
    k = rng.integers(2, len(x) // 4 + 1)
    x[:k], y[:k] = 3 + 0.3 * rng.normal(size=k), -2 + 0.3 * rng.normal(size=k)
    limit = rng.choice([1, 2]) + rng.choice([0, 1, 3]) * rng.normal(size=len(x))
    data = {"x": x, "y": np.minimum(y, limit), "seen": y < limit}
    model = formula("Surv(y, seen) ~ x", data, family=["cauchy", "t(2)"][seed % 2])
    starts = model._prepared.space.working(np.array([[1, 1, 0.1], [1, -1, 0.2]]))
    rivals = climb(model._prepared.problem, starts, Settings()).loglike
    assert model.fit().llf > rivals.max() - 1e-6


@pytest.mark.parametrize("fixed", [None, {"a": 3e3}])
@pytest.mark.parametrize("family", [None, "cauchy"])
def test_a_nonlinear_parameter_that_no_event_holds_is_not_called_converged(family, fixed):
    data = load("motors").eval("cool = 1.0 * (temp == 150)")
    keywords = {"start": {"a": 1e3, "b": 1}, "family": family, "fixed": fixed}
    model = formula("Surv(time, cens) ~ a + b*cool", data, **keywords)
    with pytest.warns(UserWarning, match="'b'.*only on censored rows"):
        assert not model.fit().converged


def test_standard_errors_are_labelled_by_the_information_that_gave_them():
    """A Laplace likelihood has no observed information, so the expected one stands in."""
    data = load("stackloss").eval("seen = loss < 30")
    fit = formula("Surv(loss, seen) ~ air_flow", data, family="laplace").fit()
    close(fit.cov_params(), np.linalg.inv(fit.model.information(fit.params)), 1e-6)
    assert "expected information" in fit.summary().as_text()
