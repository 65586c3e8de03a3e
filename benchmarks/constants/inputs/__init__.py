"""Trials for `_formula/` and `_recipes/`, which read a user's model and data."""
