"""Density generators: log g, the weight v, four moments, sampling and quantiles."""

from typing import Any

from .._errors import suggestion
from .base import Family, Moments, ShapedFamily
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

_BY_NAME = {"normal": Normal, "cauchy": Cauchy}


def as_family(family: Any) -> Family:
    """Turn the `family` argument into a family."""
    if family is None:
        return Normal()
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family.lower() in _BY_NAME:
        return _BY_NAME[family.lower()]()
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be an instance: write {family.__name__}(...).")
    raise ValueError(
        f"family={family!r} is not a family. Pass an instance such as StudentT(4), or "
        f"a name. {suggestion(family, _BY_NAME)}"
    )
