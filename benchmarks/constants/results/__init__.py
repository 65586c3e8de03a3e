"""Trials for `_results/`: warnings, tests, predictions and reports."""
