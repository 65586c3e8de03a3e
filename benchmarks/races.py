"""Fits timed beside their peers, each from the DataFrame to the standard errors."""

import contextlib
import io
from typing import Any

import mixedlm_rs
import numpy as np
import pandas as pd
import samples
import statsmodels.formula.api as smf
from scipy.linalg import block_diag
from scipy.optimize import curve_fit
from statsmodels.miscmodels.tmodel import TLinearModel
from timing import Timer, heading, in_python, in_r, race, turn

import statsmodels_elliptical as sme

formula, load = sme.EllipticalModel.from_formula, sme.datasets.load
T4, SLOPE, INTERCEPT = sme.StudentT(4), "y ~ x + (x | g)", "y ~ x + (1 | g)"
CURVE, TRUTH = "y ~ a1 + a2/(1 + a3*x**a4)", {"a1": 50, "a2": 500, "a3": 0.5, "a4": 2}
#: nlme stops its alternation early, so its log-likelihood may be this far from ours.
ALTERNATION = 0.05
#: Laplace's approximation may be this far from the log-likelihood of each group.
LAPLACE = 0.05


def ours(text: str, data: pd.DataFrame, **keywords: Any) -> Timer:
    """Return a timer of our maximum likelihood fit."""
    return in_python(lambda: formula(text, data, **keywords).fit())


def lmer(text: str, data: pd.DataFrame) -> Timer:
    """Return a timer of lme4's maximum likelihood fit."""
    return in_r(f"lme4::lmer({text}, data, REML = FALSE)", data)


def t_regression(name: str, text: str, data: pd.DataFrame) -> None:
    """Compare with statsmodels' TLinearModel."""

    def peer() -> Any:
        with contextlib.redirect_stdout(io.StringIO()):  # its constructor prints
            return TLinearModel.from_formula(text, data, fix_df=4).fit(method="bfgs", disp=0)

    race(f"t(4) linear, {name}", "TLinearModel", ours(text, data, family=T4), in_python(peer))


def replications(reps: int = 10_000) -> None:
    """Compare three t(4) estimators with a loop of least squares fits."""
    x = np.random.default_rng(2548).uniform(0, 100, 20)  # the design of the paper's study
    data, params = pd.DataFrame({"x": x, "y": x}), [*TRUTH.values(), 200]
    model = formula(CURVE, data, start=TRUTH, family=T4)
    draws = model.simulate(params, reps, rng=0).to_numpy().T

    def curve(x: Any, a1: float, a2: float, a3: float, a4: float) -> Any:
        return a1 + a2 / (1 + a3 * x**a4)

    def loop() -> None:
        for y in draws:
            with contextlib.suppress(RuntimeError):
                curve_fit(curve, x, y, params[:4])

    def study() -> Any:
        model = formula(CURVE, data, start=TRUTH, family=T4)
        return sme.monte_carlo(model, params, reps, rng=0, progress=False).summary()

    # The peer fits another likelihood, so agreement is checked on our normal fit.
    squares = ((draws[0] - curve(x, *curve_fit(curve, x, draws[0], params[:4])[0])) ** 2).mean()
    normal = formula(CURVE, data.assign(y=draws[0]), start=TRUTH).fit().llf
    race(
        f"{reps:,} replications of a t(4) curve, three estimators",
        "curve_fit, normal ML alone",
        lambda: (turn(study)[0], normal),
        lambda: (turn(loop)[0], -10 * (np.log(2 * np.pi * squares) + 1)),
    )


def small_fits() -> None:
    """Time fits whose cost is the overhead of each call."""
    heading("Small fits")
    trees, sleep = load("trees"), load("sleepstudy").set_axis(["y", "x", "g"], axis=1)
    t_regression("the 31 trees", "volume ~ girth + height", trees)
    t_regression("30 standardised rows", *samples.linear(30, 2))
    peers = {
        "lmer": lmer(SLOPE, sleep),
        "lme": in_r('lme(y ~ x, data, ~ x | g, method = "ML")', sleep),
        "MixedLM": in_python(lambda: smf.mixedlm("y ~ x", sleep, "~x", groups="g").fit(reml=False)),
        "mixedlm-rs": rust(sleep),
    }
    for peer, timer in peers.items():
        race("Random slope, sleepstudy", peer, ours(SLOPE, sleep), timer)
    text, start = "volume ~ exp(a + b*log(girth) + c*log(height))", {"a": -6, "b": 2, "c": 1}
    race(
        "Bias-reduced, log link, 31 rows",
        "brglm2",
        in_python(lambda: formula(text, trees, start=start).fit().bias_reduced()),
        in_r(
            """glm(volume ~ log(girth) + log(height), gaussian("log"), data,
                   method = brglm2::brglmFit, type = "AS_mean")""",
            trees,
            value="sum(dnorm(data$volume, fitted(fit), sqrt(fit$dispersion), log = TRUE))",
        ),
    )
    replications()


def rust(data: pd.DataFrame) -> Timer:
    """Return a timer of mixedlm-rs on a random slope."""
    return in_python(lambda: mixedlm_rs.mixedlm("y ~ x", data, "g", "~x").fit(reml=False))


def large_groups() -> dict[str, pd.DataFrame]:
    """Return the two large cases with a random slope."""
    return {
        "Random slope, 10,000 groups of 2 to 18": samples.slopes(10_000, 2, 18),
        "Random slope, 20 groups of 5,000": samples.slopes(20, 5000, 5000),
    }


def large_fits() -> None:
    """Time fits whose cost depends on the structure of Σ."""
    heading("Large fits")
    t_regression("100,000 × 10", *samples.linear(100_000, 10))
    text, data = samples.lifetimes(100_000, 10)
    race(
        "Censored log-normal, 100,000 × 10",
        "survreg",
        in_python(lambda: sme.LogSymmetricModel.from_formula(text, data).fit()),
        in_r(f'survival::survreg(survival::{text}, data, dist = "lognormal")', data),
    )
    for name, data in large_groups().items():
        race(name, "mixedlm-rs", ours(SLOPE, data), rust(data))
        race(name, "lmer", ours(SLOPE, data), lmer(SLOPE, data))
    lme, ar1 = 'lme(y ~ x, data, ~ 1 | g, {}, method = "ML")', sme.AR1("t")
    data = samples.intercepts(50, 100, 200, spread=0.5)
    race(
        "Random intercept and scale model, 50 groups of 100 to 200",
        "lme, varExp",
        ours(INTERCEPT, data, scale="~ x"),
        in_r(lme.format("weights = varExp(form = ~ x)"), data),
    )
    for name, sizes in {"100 to 200": (100, 200), "150 at the same times": (150, 150)}.items():
        data = samples.intercepts(50, *sizes, rho=0.5)
        race(
            f"Random intercept and AR1, 50 groups of {name}",
            "lme, corAR1",
            ours(INTERCEPT, data, correlation=ar1),
            in_r(lme.format("correlation = corAR1(form = ~ t | g)"), data),
        )
    data = samples.intercepts(1, 2000, 2000, rho=0.5)
    race(
        "One AR1 series of 2,000",
        "gls",
        ours("y ~ x", data, correlation=ar1),
        in_r('gls(y ~ x, data, corAR1(form = ~ t), method = "ML")', data),
    )
    text, data = "y ~ x + (1 | school/room)", samples.schools(10, 400, 4)
    race("Nested, 10 schools of 400 classes of 4", "lmer", ours(text, data), lmer(text, data))
    text, data = "y ~ x + (1 | a) + (1 | b)", samples.crossed(1500, 500, 20_000)
    race("Crossed, 1,500 by 500 levels, 20,000 rows", "lmer", ours(text, data), lmer(text, data))
    text, data = "y ~ a*exp(-k*t)", samples.decays(1000, 10)
    race(
        "Random parameters in a curve, 1,000 groups of 10",
        "nlme",
        ours(text, data, start={"a": 8, "k": 0.5}, random="(a + k || g)"),
        in_r(f"nlme({text}, data, a + k ~ 1, pdDiag(a + k ~ 1), ~ g, c(a = 8, k = 0.5))", data),
        tolerance=ALTERNATION,
    )


def row_tails() -> None:
    """Time t(4) errors for single rows beside glmmTMB's Laplace approximation."""
    heading("Heavy tails for single rows")
    cases = {
        "Random slope, sleepstudy": (SLOPE, load("sleepstudy").set_axis(["y", "x", "g"], axis=1)),
        "Random intercept, 2,000 groups of 10": (INTERCEPT, samples.wild_rows(2000, 0)),
        "Random slope, 2,000 groups of 10": (SLOPE, samples.wild_rows(2000, 0.5)),
    }
    for name, (text, data) in cases.items():
        peer = f"""glmmTMB::glmmTMB({text}, data, family = glmmTMB::t_family,
                       start = list(psi = log(4)), map = list(psi = factor(NA)))"""
        race(
            name,
            "glmmTMB",
            ours(text, data, family=T4, tails="rows"),
            in_r(peer, data, then="sqrt(diag(vcov(fit)$cond))"),
            tolerance=LAPLACE * data.g.nunique(),
        )


def _random_parameters() -> None:
    cases = {
        "theoph": ("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "lKa + lCl", "Subject"),
        "orange": ("circumference ~ SSlogis(age, Asym, xmid, scal)", "Asym", "Tree"),
        "loblolly": ("height ~ SSasymp(age, Asym, R0, lrc)", "Asym", "Seed"),
    }
    for name, (text, effects, group) in cases.items():
        data = load(name)
        fixed = " + ".join(text[:-1].split(", ")[-3:])
        race(
            f"Random parameters in a curve, {name.title()}",
            "nlme",
            ours(text, data, random=f"({effects} || {group})"),
            in_r(
                f"""nlme({text}, data, {fixed} ~ 1, pdDiag({effects} ~ 1), ~ {group},
                         getInitial({text}, data))""",
                data,
            ),
            tolerance=ALTERNATION,
        )


def _correlations() -> None:
    ovary = load("ovary").assign(
        s=lambda d: np.sin(2 * np.pi * d.Time),
        c=lambda d: np.cos(2 * np.pi * d.Time),
        t=lambda d: d.groupby("Mare").cumcount(),
    )
    race(
        "ARMA(1, 1), Ovary",
        "gls",
        ours("follicles ~ s + c", ovary, groups="Mare", correlation=sme.ARMA(1, 1)),
        in_r(
            'gls(follicles ~ s + c, data, corARMA(form = ~ 1 | Mare, p = 1, q = 1), method = "ML")',
            ovary,
        ),
    )
    jaw = load("orthodont").eval("visit = (age - 6) // 2")
    race(
        "Toeplitz, Orthodont",
        "gls",
        ours("distance ~ age*Sex", jaw, groups="Subject", correlation=sme.Toeplitz("visit")),
        in_r(
            """gls(distance ~ age*Sex, data, method = "ML",
                   corARMA(form = ~ visit | Subject, p = 3))""",
            jaw,
        ),
    )
    wheat = load("wheat2").rename(columns={"yield": "y"})
    kinds = {"exponential": ("Exp", 12), "gaussian": ("Gaus", 12), "spherical": ("Spher", 28)}
    for kind, (peer, start) in kinds.items():
        spatial = sme.Spatial(["latitude", "longitude"], kind, nugget=True)
        race(
            f"Spatial, {kind} with a nugget, Wheat2",
            "gls, from a good start",
            ours("y ~ variety", wheat, correlation=spatial),
            in_r(
                f"""gls(y ~ variety, data, method = "ML",
                        cor{peer}(c({start}, 0.2), ~ latitude + longitude, TRUE))""",
                wheat,
            ),
        )


def other_models() -> None:
    """Time the examples of nlme, lme4 and metafor."""
    heading("The examples of nlme, lme4 and metafor")
    _random_parameters()
    _correlations()
    text, data = "diameter ~ 1 + (1 | plate) + (1 | sample)", load("penicillin")
    race("Crossed, Penicillin", "lmer", ours(text, data), lmer(text, data))
    berkey = load("berkey")
    V = block_diag(*berkey[["v1i", "v2i"]].to_numpy().reshape(-1, 2, 2))
    race(
        "Known covariances, Berkey",
        "rma.mv",
        ours("yi ~ 0 + outcome + (0 + outcome | trial)", berkey, known_cov=V, scale="0"),
        in_r(
            """metafor::rma.mv(yi, V, mods = ~ 0 + outcome, random = ~ outcome | trial,
                               struct = "UN", data = data, method = "ML")""",
            berkey,
            prepare="""V <- metafor::bldiag(
                lapply(split(data[c("v1i", "v2i")], data$trial), as.matrix))""",
        ),
    )
    run, text = load("dnase").query("Run == 1"), "density ~ SSlogis(log(conc), Asym, xmid, scal)"
    race(
        "A named curve with no starts, DNase",
        "nls",
        ours(text, run),
        in_r(f"nls({text}, data)", run),
    )
