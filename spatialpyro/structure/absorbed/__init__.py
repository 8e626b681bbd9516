"""Absorbed effects: the Dα that an estimator takes out of the data, and does not report as terms."""
