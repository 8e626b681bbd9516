"""Estimates with their labels back on: summaries, impacts, tests, tables, plots and storage."""

from spatialpyro.impacts.impacts import Impacts
from spatialpyro.impacts.unit_impacts import UnitImpacts
from spatialpyro.results.base import Results
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.loo import Loo
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.results.production import ProductionResults
from spatialpyro.results.regression.results import RegressionResults

__all__ = [
    "HeterogeneousResults",
    "Impacts",
    "Loo",
    "ProductionResults",
    "RegressionResults",
    "Results",
    "SystemResults",
    "UnitImpacts",
]
