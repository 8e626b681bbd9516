"""Opening a saved result."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from spatialpyro.arguments import checked
from spatialpyro.results.base import Results
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.results.production import ProductionResults
from spatialpyro.results.regression.results import RegressionResults
from spatialpyro.results.sampled.heterogeneous import HeterogeneousPosterior
from spatialpyro.results.sampled.regression import RegressionPosterior
from spatialpyro.storage.files import read_file

_KINDS: dict[str, type[Results]] = {
    kind._KIND: kind
    for kind in (
        HeterogeneousPosterior,
        HeterogeneousResults,
        ProductionResults,
        RegressionPosterior,
        RegressionResults,
        SystemResults,
    )
}


@checked
def load(path: str | Path) -> Any:
    """Open a result that ``.save(path)`` wrote. It does all that it did before, and opening it runs no formula.

    Args:
        path: The file.

    Returns:
        A fit of the kind that was saved.

    Example:
        >>> import tempfile
        >>> fit = spp.SpatialRegression("CRIME ~ INC", spp.datasets.columbus().panel).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     spp.load(f"{folder}/fit.nc").params.equals(fit.params)
        True
    """
    return read_file(path, "result", lambda root: _KINDS[root["result"]]._from_root(root))
