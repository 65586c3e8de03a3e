"""Running each estimator, and saying what is wrong with its answer."""
