"""Predicted, fitted and simulated responses."""
