"""Time the recommended call on small models, beside a checkout of an earlier release.

    git worktree add ../release 72efbec
    python benchmarks/recommended.py ../release [--only CO2]

The call is ``fit(inference="auto").bias_reduced("auto").summary()``. A release that lacks
``"auto"`` for the reduction takes the mean's. Times are processor seconds on one thread.
"""

from timing import duration, heading, row

# isort: split

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from samples import slopes

import statsmodels_elliptical as sme

ROOT = Path(__file__).resolve().parents[1]
FAMILIES = {"normal": sme.Normal(), "t(4)": sme.StudentT(4)}


def _data(name: str) -> pd.DataFrame:
    """Read one of today's data sets, which the earlier release may lack."""
    return pd.read_csv(ROOT / "datasets" / f"{name}.csv")


def _six_studies() -> pd.DataFrame:
    x, y = [-1.0, 0.6, -0.2, 1.0, -0.6, 0.2], [0.1, 0.9, -0.4, 0.7, 0.3, 1.4]
    return pd.DataFrame({"y": y, "x": x, "v": np.geomspace(0.01, 1, 6)})


def _magnesium() -> pd.DataFrame:
    """Return log odds ratios, with a half added to each cell."""
    trials = _data("magnesium")
    deaths = trials[["deaths", "control_deaths"]].to_numpy() + 0.5
    alive = trials[["patients", "controls"]].to_numpy() + 1 - deaths
    return pd.DataFrame(
        {"y": np.log(deaths / alive) @ [1, -1], "v": (1 / deaths + 1 / alive).sum(1)}
    )


#: A formula, its data and any keywords, by name.
MODELS: dict[str, tuple[str, pd.DataFrame, dict[str, Any]]] = {
    "ToothGrowth": ("len ~ supp*C(dose)", _data("tooth_growth"), {}),
    "BOD": ("demand ~ A*(1 - exp(-exp(lrc)*Time))", _data("bod"), {"start": {"A": 20, "lrc": -1}}),
    "Rail": ("travel ~ 1 + (1 | Rail)", _data("rail"), {}),
    "Machines": ("score ~ Machine + (1 | Worker/Machine)", _data("machines"), {}),
    "lh": ("lh ~ 1", _data("lh"), {"correlation": sme.AR1()}),
    "School calendars": (
        "yi ~ 1 + (1 | district/school)",
        _data("school_calendars"),
        {"known_var": "vi"},
    ),
    "CO2": ("uptake ~ SSasympOff(conc, Asym, lrc, c0)", _data("co2"), {"random": "(Asym | Plant)"}),
    "Random slope, 8 groups": ("y ~ x + (x | g)", slopes(8, 4, 8), {}),
    "Meta-regression, 6 studies": ("y ~ x", _six_studies(), {"known_var": "v"}),
    "BCG by latitude": ("yi ~ ablat", _data("bcg_trials"), {"known_var": "vi"}),
    "Magnesium": ("y ~ 1", _magnesium(), {"known_var": "v"}),
    "Paired sleep": ("extra ~ C(group) + (1 | ID)", _data("paired_sleep"), {}),
    "Orange": ("circumference ~ SSlogis(age, A, m, s)", _data("orange"), {"random": "(A | Tree)"}),
    "Stack loss": ("loss ~ air_flow + water_temp + acid_conc", _data("stackloss"), {}),
    "Sleep study": ("Reaction ~ Days + (Days | Subject)", _data("sleepstudy"), {}),
}


def model(name: str, family: str) -> sme.EllipticalModel:
    """Build one of the models."""
    text, data, keywords = MODELS[name]
    return sme.EllipticalModel.from_formula(text, data, family=FAMILIES[family], **keywords)


def recommended(name: str, family: str) -> str:
    """Make the recommended call, and return its summary."""
    fit = model(name, family).fit(inference="auto")
    try:
        fit = fit.bias_reduced("auto")
    except ValueError:
        fit = fit.bias_reduced()
    return str(fit.summary())


def _cases(only: str) -> list[tuple[str, str]]:
    return [(name, family) for name in MODELS for family in FAMILIES if only in name]


def _times(only: str) -> Iterator[float]:
    """Yield the seconds of each case, after a warm-up that imports what a summary needs."""
    warnings.simplefilter("ignore", sme.EllipticalWarning)
    recommended("Stack loss", "normal")
    for case in _cases(only):
        start = time.process_time()
        recommended(*case)
        yield time.process_time() - start


def _times_in(checkout: Path, only: str) -> list[float]:
    """Run this file on the package of another checkout."""
    command = [sys.executable, __file__, "--only", only]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return [float(line) for line in done.stdout.split()]


def main() -> None:
    """Print the table or, with no release to compare, the seconds of each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, nargs="?", help="a checkout of the earlier release")
    parser.add_argument("--only", default="", help="run the models whose names hold this text")
    options = parser.parse_args()
    if options.release is None:
        print(*_times(options.only), sep="\n")
        return
    if not (options.release / "statsmodels_elliptical").is_dir():
        parser.error(f"{options.release} is no checkout of the package")
    times = np.array([_times_in(path, options.only) for path in (options.release, ROOT)])
    heading("The recommended call", "Model", "Family", "Release", "Today", "Ratio")
    lines = [*zip(_cases(options.only), times.T, strict=True)]
    lines += [(("Total", ""), times.sum(axis=1)), (("Slowest", ""), times.max(axis=1))]
    for case, (before, now) in lines:
        row(*case, duration(before), duration(now), f"{before / now:.1f}")


if __name__ == "__main__":
    main()
