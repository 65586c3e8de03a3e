"""Density generators: log g, the weight v, four moments, sampling and quantiles."""

import re
from collections.abc import Callable
from typing import Any

from .._errors import suggestion
from .family import Family, Moments, ShapedFamily
from .light import Logistic, PearsonII
from .mixtures import ContaminatedNormal, Slash
from .power_exponential import PowerExponential
from .student import Cauchy, Normal, PearsonVII, StudentT

__all__ = [
    "Cauchy",
    "ContaminatedNormal",
    "Family",
    "Logistic",
    "Moments",
    "Normal",
    "PearsonII",
    "PearsonVII",
    "PowerExponential",
    "ShapedFamily",
    "Slash",
    "StudentT",
    "as_family",
]

#: What makes each family that can be named by a string.
_BY_NAME: dict[str, Callable[[], Family]] = {
    "normal": Normal,
    "gaussian": Normal,
    "cauchy": Cauchy,
    "logistic": Logistic,
    "laplace": lambda: PowerExponential(0.5),
}
#: "t", "Student-t", "t4" or "t(df=4)", once `_named` has removed blanks, hyphens and quotes.
_STUDENT = re.compile(r"(?:students?t?|t)\(?(?:df=|nu=)?(\d+\.?\d*|\.\d+|estimate)?\)?")
_LOGGED = "Use LogSymmetricModel, which takes the logarithm itself, with family={!r}."
_ASYMMETRIC = (
    "Its errors are not symmetric, even on the log scale, and every family here is. For "
    "lifetimes and other positive responses use LogSymmetricModel; with family='logistic' it "
    "is the log-logistic model."
)
_GLM = "This package models continuous responses; use statsmodels' GLM for counts and proportions."
#: What to write for the names that other packages use.
_ADVICE = {
    **dict.fromkeys(["lognormal", "loggaussian"], _LOGGED.format("normal")),
    "loglogistic": _LOGGED.format("logistic"),
    "logt": _LOGGED.format("t(4)"),
    **dict.fromkeys(["weibull", "exponential", "extreme", "rayleigh", "gamma"], _ASYMMETRIC),
    **dict.fromkeys(["binomial", "poisson", "negativebinomial"], _GLM),
    "slash": "Write Slash(shape), as in Slash(2).",
    **dict.fromkeys(
        ["powerexponential", "powerexp", "pe", "ged"],
        "Write PowerExponential(shape), as in PowerExponential(0.8), or give it 'estimate'.",
    ),
    **dict.fromkeys(
        ["contaminatednormal", "contaminated", "contnormal"],
        "Write ContaminatedNormal(fraction, inflation), as in ContaminatedNormal(0.1, 9).",
    ),
    "pearsonii": "Write PearsonII(shape), as in PearsonII(6).",
    "pearsonvii": "Write PearsonVII(df, spread), as in PearsonVII(4, 1).",
}


def _named(name: str) -> Family:
    """Return the family of this name, or raise an error that gives our spelling of it."""
    key = re.sub(r"[\s_'\"]|-(?!\d)|\(\)", "", name.lower())
    if key in _BY_NAME:
        return _BY_NAME[key]()
    advice = _ADVICE.get(key.partition("(")[0])
    if student := _STUDENT.fullmatch(key):
        if student[1]:
            return StudentT("estimate" if student[1] == "estimate" else float(student[1]))
        advice = (
            "Student t needs its degrees of freedom: write family=StudentT(4) or 't(4)', or "
            "StudentT('estimate') to estimate them."
        )
    if advice is None:
        names = [*_BY_NAME, "t(4)", "t(estimate)"]
        advice = f"Pass an instance such as StudentT(4), or a name. {suggestion(name, names)}"
    raise ValueError(f"family={name!r} is not a family. {advice}")


def as_family(family: Any) -> Family:
    """Turn the `family` argument into a family."""
    if family is None:
        return Normal()
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _named(family)
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be an instance: write {family.__name__}(...).")
    raise ValueError(
        f"family must be one of this package's, such as Normal() or StudentT(4), or a name such "
        f"as 'normal' or 't(4)', not {family!r}."
    )
