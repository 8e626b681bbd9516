"""Spatial econometrics for panels of firms, regions and industries, on PyTorch and Pyro."""

from spatialpyro import datasets, distributions, errors, firms, plots, results, simulate, weights
from spatialpyro._version import __version__
from spatialpyro.errors import ConvergenceWarning, SpatialError, SpatialWarning
from spatialpyro.formulas.syntax.parser import translog
from spatialpyro.inference.mcmc.censored_nuts import CensoredNUTS
from spatialpyro.models.hausman_taylor import SpatialHausmanTaylor
from spatialpyro.models.heterogeneous import HeterogeneousSAR
from spatialpyro.models.levinsohn_petrin import LevinsohnPetrin
from spatialpyro.models.priors import Priors
from spatialpyro.models.regression.model import SpatialRegression
from spatialpyro.models.system.model import SpatialSystem
from spatialpyro.report.summary import Summary
from spatialpyro.results.compare import compare
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.loading import load
from spatialpyro.tables.panel import Panel
from spatialpyro.tables.reader import read_table

__all__ = [
    "CensoredNUTS",
    "ConvergenceWarning",
    "HeterogeneousSAR",
    "LevinsohnPetrin",
    "Panel",
    "Priors",
    "SpatialError",
    "SpatialHausmanTaylor",
    "SpatialRegression",
    "SpatialSystem",
    "SpatialWarning",
    "Summary",
    "TestResult",
    "__version__",
    "compare",
    "datasets",
    "distributions",
    "errors",
    "firms",
    "load",
    "plots",
    "read_table",
    "results",
    "simulate",
    "translog",
    "weights",
]
