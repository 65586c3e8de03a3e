"""Count the fits that miss the highest point of a grid, on data made to have several maxima.

From the top of the repository:  python -m benchmarks.maxima [data sets for each design]
"""

import sys

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._solver.local.climb import climb
from statsmodels_elliptical._solver.search.maxima import first_start
from statsmodels_elliptical._solver.solution import Settings
from tests.lopsided import CORRELATED, DESIGNS, MISS

#: A fit of variances misses if its log-likelihood is this much below the grid's.
_SLACK = 1e-6


def _restricted(fit: sme.EllipticalResults) -> float:
    """Return the highest restricted log-likelihood, or NaN if the package refuses to give one."""
    try:
        return fit.reml().llf_restricted
    except sme.NoSolutionError:
        return np.nan


def main(count: int) -> None:
    """Print the misses of one climb from the automatic start, of ML and of REML."""
    print(f"{'design':18} {'sets':>5} {'one climb':>10} {'ML':>4} {'REML':>5}")
    for name, (draw, text, keywords, best) in (DESIGNS | CORRELATED).items():
        climbed, ml, reml, slack = [], [], [], MISS if name in CORRELATED else _SLACK
        unconverged, refused = [], []
        for seed in range(count):
            data = draw(seed)
            model = sme.EllipticalModel.from_formula(text, data, **keywords)
            fit, problem, top = model.fit(), model._prepared.problem, best(data, False) - slack
            if climb(problem, first_start(problem, 1), Settings()).loglike[0] < top:
                climbed.append(seed)
            if fit.llf < top:
                ml.append(seed)
            if not fit.converged:
                unconverged.append(seed)
            if np.isnan(restricted := _restricted(fit)):
                refused.append(seed)
            elif restricted < best(data, True) - slack:
                reml.append(seed)
        print(f"{name:18} {count:5} {len(climbed):10} {len(ml):4} {len(reml):5}")
        print(f"  seeds that one climb misses: {climbed[:8]}; that the fits miss: {ml + reml}")
        print(f"  ML does not converge: {unconverged}; REML is refused: {refused}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
