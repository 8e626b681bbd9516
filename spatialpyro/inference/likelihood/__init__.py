"""Quasi maximum likelihood."""
