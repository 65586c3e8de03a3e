"""Rows in groups: random effects, correlation, and the blocks that they make."""
