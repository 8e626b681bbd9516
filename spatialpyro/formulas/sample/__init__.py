"""The rows that a model uses, and the values of its factors there."""
