"""Steps from one start: the plain path, boundaries, corners and linearised curves."""
