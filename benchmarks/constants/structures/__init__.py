"""Trials for `_structures/`, and for the thresholds of speed that choose among them."""
