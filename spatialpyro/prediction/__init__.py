"""Predictions for any table: from its regressors alone, or given the outcomes that it has."""
