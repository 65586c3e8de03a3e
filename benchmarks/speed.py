"""Time this package against its peers in one run, on one BLAS thread.

    python benchmarks/speed.py [peers] [adjustments] [scaling] [memory] [import]

Each time is the best of several runs after one warm-up, from the DataFrame to the
standard errors: other load on a machine only ever adds time.
The peers need Rscript with lme4, nlme and brglm2.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import contextlib
import gc
import io
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.optimize import curve_fit
from statsmodels.miscmodels.tmodel import TLinearModel

import statsmodels_elliptical as sme

formula = sme.EllipticalModel.from_formula
T4, SLOPE = sme.StudentT(4), "y ~ x + (x | g)"
CURVE, TRUTH = "y ~ a1 + a2/(1 + a3*x**a4)", {"a1": 50, "a2": 500, "a3": 0.5, "a4": 2}
#: Returns the seconds that a fit took, and its log-likelihood.
Timer = Callable[[], tuple[float, float]]


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the least seconds that the work takes, and what it returns."""
    outcome = work()
    return min(
        timeit.repeat(work, "gc.enable()", number=1, repeat=repeats, globals={"gc": gc})
    ), outcome


def in_python(fit: Callable[[], Any], repeats: int) -> Timer:
    """Return a timer of a Python fit, up to its standard errors."""
    loglike = float(fit().llf)
    return lambda: (timed(lambda: fit().bse, repeats)[0], loglike)


def in_r(peer: str, data: pd.DataFrame, repeats: int) -> Timer:
    """Return a timer of one of R's peers, which is timed inside R."""

    def timer() -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "data.csv"), index=False)
            command = ["Rscript", Path(__file__).with_name("peers.R"), peer, path, str(repeats)]
            seconds, loglike = map(float, subprocess.check_output(command).split())
        return seconds, loglike

    return timer


def linear(rows: int, columns: int) -> tuple[str, pd.DataFrame]:
    """Return a formula and data with t(4) errors."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return f"y ~ {' + '.join(data)}", data.assign(y=data.sum(axis=1) + rng.standard_t(4, rows))


def grouped(groups: int, least: int, most: int) -> pd.DataFrame:
    """Return data with a random intercept and slope."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), rng.integers(least, most + 1, groups))
    x, effects = rng.normal(size=len(g)), rng.normal(size=(groups, 2)) @ [[1, 0.2], [0, 0.5]]
    y = 1 + effects[g, 0] + (2 + effects[g, 1]) * x + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def race(work: str, peer: str, ours: Timer, theirs: Timer, rounds: int = 7) -> None:
    """Time both in turn, so that a slow spell of the machine cannot favour one."""
    turns = [(ours(), theirs()) for _ in range(rounds)]
    (our_time, our_llf), (their_time, their_llf) = map(min, zip(*turns, strict=True))
    print(
        f"{work:42} {peer:13} {1e3 * their_time:8.1f} ms {1e3 * our_time:8.1f} ms "
        f"{their_time / our_time:6.1f}x   llf {our_llf - their_llf:+.0e}",
        flush=True,
    )
    if abs(our_llf - their_llf) > 1e-4 + 1e-8 * abs(our_llf):
        raise SystemExit("The log-likelihoods differ.")


def t_regression(name: str, text: str, data: pd.DataFrame, repeats: int) -> None:
    """Compare with statsmodels' TLinearModel."""

    def peer() -> Any:
        with contextlib.redirect_stdout(io.StringIO()):  # its constructor prints
            return TLinearModel.from_formula(text, data, fix_df=4).fit(method="bfgs", disp=0)

    ours = in_python(lambda: formula(text, data, family=T4).fit(), repeats)
    race(f"t(4) linear, {name}", "TLinearModel", ours, in_python(peer, repeats))


def replications(reps: int = 10_000) -> None:
    """Compare three t(4) estimators with a loop of least squares fits."""
    x = np.random.default_rng(2548).uniform(0, 100, 20)  # the design of the paper's study
    data, params = pd.DataFrame({"x": x, "y": x}), [*TRUTH.values(), 200]
    model = formula(CURVE, data, start=TRUTH, family=T4)
    draws = model.simulate(params, reps, rng=0).to_numpy().T

    def curve(x: Any, a1: float, a2: float, a3: float, a4: float) -> Any:
        return a1 + a2 / (1 + a3 * x**a4)

    def loop() -> list[Any]:
        fits = []
        for y in draws:
            with contextlib.suppress(RuntimeError):
                fits.append(curve_fit(curve, x, y, params[:4]))
        return fits

    def study() -> Any:
        model = formula(CURVE, data, start=TRUTH, family=T4)
        return sme.monte_carlo(model, params, reps, rng=0, progress=False).summary()

    # The peer fits another likelihood, so agreement is checked on our normal fit.
    squares = ((draws[0] - curve(x, *loop()[0][0])) ** 2).mean()
    normal = formula(CURVE, data.assign(y=draws[0]), start=TRUTH).fit().llf
    race(
        f"{reps:,} replications, three estimators",
        "curve_fit",
        lambda: (timed(study, 1)[0], normal),
        lambda: (timed(loop, 1)[0], -10 * (np.log(2 * np.pi * squares) + 1)),
    )


def peers() -> None:
    """Time each peer beside us."""
    print(f"{'work':42} {'peer':13} {'theirs':>11} {'ours':>11}   ratio")
    trees, start = sme.datasets.load("trees"), {"a": -6, "b": 2, "c": 1}
    t_regression("trees, 31 x 2", "volume ~ girth + height", trees, 50)
    t_regression("30 x 2, standardised", *linear(30, 2), 50)
    t_regression("100,000 x 10", *linear(100_000, 10), 2)
    sleep = sme.datasets.load("sleepstudy").set_axis(["y", "x", "g"], axis=1)
    ours = in_python(lambda: formula(SLOPE, sleep).fit(), 50)
    for peer in ("lmer", "lme"):
        race("random slope, sleepstudy", peer, ours, in_r(peer, sleep, 50))
    mixed = in_python(lambda: smf.mixedlm("y ~ x", sleep, "~x", groups="g").fit(reml=False), 5)
    race("random slope, sleepstudy", "MixedLM", ours, mixed)
    for name, data in large_groups().items():
        ours = in_python(lambda data=data: formula(SLOPE, data).fit(), 5)
        race(f"random slope, {name}", "lmer", ours, in_r("lmer", data, 1), rounds=3)
    text = "volume ~ exp(a + b*log(girth) + c*log(height))"
    ours = in_python(lambda: formula(text, trees, start=start).fit().bias_reduced(), 100)
    race("bias-reduced, log link, 31 rows", "brglm2", ours, in_r("brglm2", trees, 100))
    replications()


def large_groups() -> dict[str, pd.DataFrame]:
    """Return the two large mixed-model cases."""
    return {
        "10,000 groups of 2 to 18": grouped(10_000, 2, 18),
        "20 groups of 5,000": grouped(20, 5000, 5000),
    }


def adjustments() -> None:
    """Time the correction and the reduction, as multiples of fit() alone."""
    models = {"t(4) linear, 100,000 x 10": formula(*linear(100_000, 10), family=T4)}
    models |= {name: formula(SLOPE, data) for name, data in large_groups().items()}
    for name, model in models.items():
        seconds, fit = timed(model.fit, 7)
        corrected, reduced = (
            timed(f, 7)[0] / seconds for f in (fit.bias_corrected, fit.bias_reduced)
        )
        print(f"{name:42} correction {corrected:.2f}, reduction {reduced:.2f} fits", flush=True)


def scaling() -> None:
    """Compare time and peak memory at two sizes, from the frame to the reduced fit."""
    cases: dict[str, Callable[[int], tuple[str, pd.DataFrame]]] = {
        "rows, 100,000 to 1,000,000": lambda k: linear(100_000 * k, 10),
        "groups, 10,000 to 100,000": lambda k: (SLOPE, grouped(10_000 * k, 2, 18)),
        "group size, 5,000 to 50,000": lambda k: (SLOPE, grouped(20, 5000 * k, 5000 * k)),
    }
    for name, make in cases.items():
        costs = []
        for arguments in map(make, (1, 10)):

            def work(arguments: Any = arguments) -> Any:
                return formula(*arguments, family=T4).fit().bias_reduced().bse

            seconds = timed(work, 5)[0]
            tracemalloc.start()
            work()
            costs.append([seconds, tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
        slower, larger = np.divide(costs[1], costs[0])
        print(f"{name:42} time {slower:.1f}x, memory {larger:.1f}x", flush=True)


def in_new_process(code: str) -> float:
    """Run code in a new interpreter, and return the number that it prints."""
    folder = Path(__file__).parent
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder))


def memory() -> None:
    """Measure the whole process while a million rows are bias-reduced."""
    peak = in_new_process(
        "from speed import *\n"
        "text, data = linear(1_000_000, 10)\n"
        "formula(text, data, scale=text[2:], family=T4).fit().bias_reduced()\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    print(f"1,000,000 x 10, all ten in the scale too: peak {peak * 1024 / 1e9:.2f} GB")


def importing() -> None:
    """Measure what the import adds to statsmodels'."""
    code = (
        "import time, statsmodels.base.model\n"
        "start = time.perf_counter()\n"
        "import statsmodels_elliptical\n"
        "print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:  # compiled once, as an installation is
        os.environ.update(PYTHONPYCACHEPREFIX=cache, PYTHONDONTWRITEBYTECODE="")
        print(f"import adds {min(in_new_process(code) for _ in range(7)):.3f} s")
    del os.environ["PYTHONPYCACHEPREFIX"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers' overflow and convergence warnings
    parts = {
        "peers": peers,
        "adjustments": adjustments,
        "scaling": scaling,
        "memory": memory,
        "import": importing,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
