"""Pickle predicted quantiles, with the release imported:  write_prediction_pickles.py FILE."""

import lzma
import pickle
import sys

import statsmodels_elliptical as sme

#: The data, formula, keywords and method of inference of each.
CASES = [
    ("trees", "volume ~ girth", {"family": sme.StudentT(4)}, "rstar"),
    ("trees", "volume ~ girth", {}, "auto"),
    ("puromycin", "rate ~ SSmicmen(conc, Vm, K)", {}, "profile"),
    ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {}, "satterthwaite"),
    ("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", {}, "wald"),
    ("ovary", "follicles ~ Time + (1 | Mare)", {"correlation": sme.AR1()}, "wald"),
    ("orange", "circumference ~ SSlogis(age, A, m, s)", {"random": "(m | Tree)"}, "wald"),
    ("motors", "Surv(time, cens) ~ temp", {}, "wald"),
]


def predictions():
    for name, text, keywords, inference in CASES:
        data = sme.datasets.load(name)
        fit = sme.EllipticalModel.from_formula(text, data, **keywords).fit(inference=inference)
        yield fit.get_prediction(data[:1], q=0.9)
        if inference == "satterthwaite":
            fit.remove_data()
            yield fit.get_prediction(data[:1], t=300)


if __name__ == "__main__":
    with lzma.open(sys.argv[1], "xb") as file:  # released fixtures are never rewritten
        pickle.dump([(each, each.summary_frame()) for each in predictions()], file)
