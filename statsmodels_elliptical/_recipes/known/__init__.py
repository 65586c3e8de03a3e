"""Variances and covariances that are known, as those of a meta-analysis are."""
