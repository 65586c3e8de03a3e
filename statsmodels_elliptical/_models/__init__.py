"""Thin statsmodels classes, and the recipes by which they assemble a problem."""
