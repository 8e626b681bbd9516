"""A Specification evaluated on a table."""
