"""Pickle what a fit returns, with whichever release is imported:  write_pickles.py FILE."""

import pickle
import sys
from pathlib import Path

import statsmodels_elliptical as sme


def products():
    data = sme.datasets.load("trees")
    model = sme.EllipticalModel.from_formula("volume ~ girth", data, family=sme.StudentT(4))
    fit = model.fit()
    return {
        "prediction": fit.get_prediction(data[:3]),
        "influence": fit.get_influence(),
        "summary": fit.summary(),
        "terms": fit.wald_test_terms(),
        "study": sme.monte_carlo(model, fit.params, reps=5, rng=0),
        "correlation": sme.AR1("girth"),
    }


if __name__ == "__main__":
    with Path(sys.argv[1]).open("xb") as file:  # released fixtures are never rewritten
        pickle.dump(products(), file)
