"""Traces and diagonals of products of weights: exact ones, and by probes."""
