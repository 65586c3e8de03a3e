"""Trials for `_solver/`: steps, starts and the search for the highest maximum."""
