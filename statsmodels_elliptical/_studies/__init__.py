"""Many fits at once: Monte Carlo studies, and one model fitted to many curves."""
