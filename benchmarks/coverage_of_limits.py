"""Measure the coverage of the very limits that users get where "auto" calibrates.

    python benchmarks/coverage_of_limits.py [--reps 3000] [--jobs -1] [--out docs/study]

The main coverage study tests the true value with 39 replications, which is quick. Users' limits
come from other code, which screens thousands of draws and searches for each limit. This study
makes them for every data set, and writes users_limits.csv and the table of the manual's page.
"""

from coverage_study import run_cases

# isort: split

import warnings

import numpy as np
import pandas as pd
from coverage_designs import DESIGNS, FAMILIES

CASES = [
    ("linear, 15 rows", "t(4)"),
    ("meta-analysis, 7 studies", "normal"),
    ("random intercept, 8 groups", "normal"),
]


def run_case(case: tuple[str, str], seed: int, reps: int) -> pd.DataFrame:
    """Return how often the limits of one parameter of the mean and one of the scale miss."""
    design, family = DESIGNS[case[0]], FAMILIES[case[1]]
    model, shown, misses = design.model(family), list(design.shown), []
    truth = pd.Series(design.truth, index=model.fit().params.index)[shown]
    draws = model.simulate(design.truth, reps, seed)
    for k in range(reps):
        with warnings.catch_warnings(action="ignore"):  # of fits that fail, which are left out
            fit = design.model(family, draws[k]).fit(inference="auto")
            if fit.converged:
                limits = fit.derive(shown)
                # A limit that is absent counts as a miss.
                misses.append([~(limits.upper >= truth), ~(limits.lower <= truth)])
    too_low, too_high = np.mean(misses, axis=0)
    columns = {"coverage": 1 - np.any(misses, axis=1).mean(axis=0), "reps": len(misses)}
    table = pd.DataFrame(columns | {"too_low": too_low, "too_high": too_high}, index=shown)
    return pd.concat({case: table.rename_axis("parameter")}, names=["design", "family"])


def main() -> None:
    """Run every case, and write the table."""
    results, folder = run_cases(run_case, CASES, "users_limits.csv", __doc__)
    table = (100 * results[["coverage", "too_low", "too_high"]]).round(1)
    table = table.rename(columns={"too_low": "too low", "too_high": "too high"})
    table.assign(**{"data sets": results.reps}).to_csv(folder / "users_limits_table.csv")
    print(table.to_string())


if __name__ == "__main__":
    main()
