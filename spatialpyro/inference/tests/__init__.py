"""Test statistics, on tensors."""
