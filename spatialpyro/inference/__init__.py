"""Estimators as plain functions on tensors and operators."""
