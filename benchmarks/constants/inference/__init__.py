"""Trials for `_inference/`: profiles, calibration and the jackknife."""
