"""Linear formulas: their terms, and the design matrices of those."""
