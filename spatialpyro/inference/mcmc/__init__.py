"""Markov chain Monte Carlo for the spatial system: components supply steps, and one loop runs them."""
