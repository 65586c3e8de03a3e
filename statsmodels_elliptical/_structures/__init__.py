"""μ(θ) and Σ(θ) with their derivatives, bounds and starting values."""
