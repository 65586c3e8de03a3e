"""Normal against Student t errors on a standard curve with one outlier."""

import statsmodels_elliptical as sme

assay = sme.datasets.load("radioimmunoassay")
fits = {
    name: sme.EllipticalModel.from_formula(
        "count/1000 ~ a1 + a2/(1 + a3*dose**a4)",
        assay,
        start={"a1": 1, "a2": 7, "a3": 0.1, "a4": 1},
        family=family,
    ).fit(inference="auto")
    for name, family in {"normal": sme.Normal(), "t(4)": sme.StudentT(4)}.items()
}
print(fits["t(4)"].bias_reduced("auto").summary())
print("\nThe three estimators under t(4):", fits["t(4)"].bias_table().round(4), sep="\n")
print("\nNormal against t(4):", sme.compare(fits).round(3).to_string(), sep="\n")
