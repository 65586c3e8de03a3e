"""Inference from the likelihood ratio: profiles, r* and calibration."""
