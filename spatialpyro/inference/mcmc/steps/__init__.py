"""The steps that see the data only through small sums. Each is written once, compiled, and run on the host."""
