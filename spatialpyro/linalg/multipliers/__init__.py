"""Spatial multipliers: the diagonal and the sums of L⁻¹, at one parameter value or at many."""
