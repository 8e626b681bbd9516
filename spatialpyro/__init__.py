"""Spatial econometrics for panels of firms, regions and industries, on PyTorch and Pyro."""

from spatialpyro import datasets, distributions, errors, simulate, weights
from spatialpyro._version import __version__
from spatialpyro.data.panel import Panel
from spatialpyro.errors import ConvergenceWarning, SpatialError, SpatialWarning
from spatialpyro.models.priors import Priors
from spatialpyro.models.regression import SpatialRegression
from spatialpyro.models.system import SpatialSystem
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.tables import Summary

__all__ = [
    "ConvergenceWarning",
    "Panel",
    "Priors",
    "SpatialError",
    "SpatialRegression",
    "SpatialSystem",
    "SpatialWarning",
    "Summary",
    "TestResult",
    "__version__",
    "datasets",
    "distributions",
    "errors",
    "simulate",
    "weights",
]
