"""Inference from an estimate and its standard error."""
