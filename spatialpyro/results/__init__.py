"""Estimates with their labels back on: summaries, impacts, tests, tables, plots and storage."""

from spatialpyro.impacts.impacts import Impacts
from spatialpyro.impacts.unit_impacts import UnitImpacts
from spatialpyro.results.base import Results
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.loo import Loo
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.results.production import ProductionResults
from spatialpyro.results.regression.results import RegressionResults
from spatialpyro.results.sampled.heterogeneous import HeterogeneousPosterior
from spatialpyro.results.sampled.regression import RegressionPosterior

__all__ = [
    "HeterogeneousPosterior",
    "HeterogeneousResults",
    "Impacts",
    "Loo",
    "ProductionResults",
    "RegressionPosterior",
    "RegressionResults",
    "Results",
    "SystemResults",
    "UnitImpacts",
]
