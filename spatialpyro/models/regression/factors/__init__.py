"""Common factors in a regression."""
