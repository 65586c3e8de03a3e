"""The named curves, and the starting values that they find for themselves."""
