"""The Bayesian system of censored spatial equations."""
