"""Direct, indirect and total effects, now and over time."""
