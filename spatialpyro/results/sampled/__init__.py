"""What all Bayesian fits share, and those of the single-equation models."""
