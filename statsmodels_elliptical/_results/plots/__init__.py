"""Plots of a fit."""

from .curves import fit
from .likelihood import profile, shape
from .residuals import diagnostics

__all__ = ["diagnostics", "fit", "profile", "shape"]
