"""Solving from one start: the basic steps, boundaries, corners and linearised curves."""
