"""Spatial econometrics for panels of firms, regions and industries, on PyTorch and Pyro.

Its names are imported when they are first used, so ``import spatialpyro`` itself loads no other library.
"""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from spatialpyro._version import __version__

if TYPE_CHECKING:
    from spatialpyro import datasets, distributions, errors, firms, plots, results, simulate, weights
    from spatialpyro.errors import ConvergenceWarning, SpatialError, SpatialWarning
    from spatialpyro.formulas.syntax.parser import translog
    from spatialpyro.inference.mcmc.censored_nuts import CensoredNUTS
    from spatialpyro.models.hausman_taylor import SpatialHausmanTaylor
    from spatialpyro.models.heterogeneous.model import HeterogeneousSAR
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

_MODULES = {
    "CensoredNUTS": "inference.mcmc.censored_nuts",
    "ConvergenceWarning": "errors",
    "HeterogeneousSAR": "models.heterogeneous.model",
    "LevinsohnPetrin": "models.levinsohn_petrin",
    "Panel": "tables.panel",
    "Priors": "models.priors",
    "SpatialError": "errors",
    "SpatialHausmanTaylor": "models.hausman_taylor",
    "SpatialRegression": "models.regression.model",
    "SpatialSystem": "models.system.model",
    "SpatialWarning": "errors",
    "Summary": "report.summary",
    "TestResult": "results.hypotheses",
    "compare": "results.compare",
    "load": "results.loading",
    "read_table": "tables.reader",
    "translog": "formulas.syntax.parser",
}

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


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    if name.startswith("_") or not name.isidentifier() or find_spec(f"{__name__}.{name}") is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
