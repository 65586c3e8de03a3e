"""Cleaning the frame, parsing formulas and expressions, and building designs."""
