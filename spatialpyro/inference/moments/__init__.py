"""Estimators from instruments and quadratic moments."""
