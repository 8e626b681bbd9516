"""Estimates with their labels back on: summaries, impacts, tests, tables, plots and storage."""
