"""Random effects: their designs, and the forms of Σ that they give."""
