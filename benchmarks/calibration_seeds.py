"""Measure how much calibrated limits vary from one seed to another.

    python benchmarks/calibration_seeds.py [--seeds 30]

Prints the standard deviation of each limit, as a percentage of the interval's length.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from recommended import model
from samples import six_groups

import statsmodels_elliptical as sme

CASES = [
    ("Rail", "normal"),
    ("Rail", "t(4)"),
    ("Paired sleep", "t(4)"),
    ("BCG by latitude", "normal"),
    ("Meta-regression, 6 studies", "t(4)"),
]


def variation(built: sme.EllipticalModel, seeds: int) -> pd.DataFrame:
    """Return the variation of the two limits of each parameter."""
    fits = [built.fit(inference="calibrated", inference_kwds={"rng": k}) for k in range(seeds)]
    limits = np.array([fit.conf_int() for fit in fits])
    lengths = np.diff(limits.mean(axis=0))
    percent = 100 * limits.std(axis=0, ddof=1) / lengths
    return pd.DataFrame(percent, index=fits[0].params.index, columns=["lower", "upper"])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", sme.EllipticalWarning)
    models = {case: model(*case) for case in CASES} | {
        ("Six groups in two arms", family): sme.EllipticalModel.from_formula(
            "y ~ x + arm + (1 | g)", six_groups(), family=family
        )
        for family in ("normal", "t(4)")
    }
    table = pd.concat({case: variation(built, seeds) for case, built in models.items()})
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
