"""Write v2_auto/: results under "auto", each beside the method and limits that it had.

Run it with the release that saved in format 2, from the top of the repository. It chose other
methods for these models than today's does.
"""

import json
from pathlib import Path

import numpy as np

import statsmodels_elliptical as sme
from statsmodels_elliptical._storage import VERSION

if __name__ == "__main__":
    assert VERSION == 2
    (folder := Path(__file__).parent / "v2_auto").mkdir()
    build, load, T4 = sme.EllipticalModel.from_formula, sme.datasets.load, sme.StudentT(4)
    rng = np.random.default_rng(0)
    g = np.arange(2000) // 2
    many = {"g": g, "y": (rng.normal(size=1000)[g] + rng.standard_t(4, 2000)).round(1)}
    models = {
        "groups": build("Reaction ~ Days + (1 | Subject)", load("sleepstudy"), family=T4),
        "curves": build("height ~ a*age**b", load("loblolly"), groups=np.arange(84) // 4, family=T4,
                        start={"a": 2, "b": 1}, correlation=sme.Exchangeable()),
        "many": build("y ~ 1 + (1 | g)", many, family=T4),
        "rows": build("loss ~ air_flow", load("stackloss"), family=T4),
    }  # fmt: skip
    had = {}
    for name, model in models.items():
        result = model.fit(inference="auto").bias_reduced()
        result.save(folder / f"{name}.sme")
        result.save(folder / f"{name}_no_data.sme", remove_data=True)
        limits = result.conf_int().to_numpy().tolist()
        had[name] = {"method": result._inference_name(), "limits": limits}
    (folder / "had.json").write_text(json.dumps(had, indent=1) + "\n")
