"""Refitting to simulated data, or to the data without some of their units."""
