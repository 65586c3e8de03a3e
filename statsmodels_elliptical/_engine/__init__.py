"""Likelihood, score, information, adjustments, and one solver for all estimators.

Everything here works on a batch of B problems of one shape, in the working
coordinates of `Space`. A single fit is a batch of one.
"""
