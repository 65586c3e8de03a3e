"""Arithmetic expressions in named parameters, and their derivatives."""
