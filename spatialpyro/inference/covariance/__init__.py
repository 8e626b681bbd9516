"""Covariance estimators, from an estimator's scores."""
