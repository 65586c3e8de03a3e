"""Tests and intervals, for the parameters and between models."""
