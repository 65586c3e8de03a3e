"""Trials for `_engine/`, `_families/` and `_laws/`: integrals and their accuracy."""
