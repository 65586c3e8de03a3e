"""Correlation between the rows of a group.

`base.py` has the interface. The structures are in `autoregressive.py` and `linear.py`, and beside
this folder in `serial.py` and `spatial.py`.
"""

from .autoregressive import AR1, CAR1
from .base import MOST_PARAMETERS, Coefficient, Correlation, Limits
from .linear import Exchangeable, Unstructured

__all__ = [
    "AR1",
    "CAR1",
    "MOST_PARAMETERS",
    "Coefficient",
    "Correlation",
    "Exchangeable",
    "Limits",
    "Unstructured",
]
