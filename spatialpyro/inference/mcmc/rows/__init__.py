"""The passes over rows in numba, one chain at a time, for the CPU."""
