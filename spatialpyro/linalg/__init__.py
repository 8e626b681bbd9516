"""Operators, log-determinants, solves and multipliers. Tensors in, tensors out; no labels."""
