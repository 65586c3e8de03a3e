"""Uncertainty: covariances, degrees of freedom, profiles, calibration and replication."""

from .likelihood import censored_tangent  # noqa: F401  (it registers censored rows with r*)
