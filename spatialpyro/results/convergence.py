"""Convergence diagnostics and containers from ArviZ, for its 0.x and 1.x versions."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.errors import ConvergenceWarning, some, warn
from spatialpyro.report.labels import flat_names

_RHAT = 1.01
ESS_PER_CHAIN = 100


@functools.cache
def arviz() -> Any:
    """ArviZ, imported at first use: it is slow to load, and 0.23 warns about its successor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def container(groups: dict[str, Any]) -> Any:
    """``InferenceData`` before ArviZ 1.0, and ``DataTree`` from then on."""
    import xarray

    is_old = arviz().__version__.startswith("0.")
    return arviz().InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)


def convergence_table(draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Rank-normalised split R-hat, and bulk and tail ESS, for draws of shape (chains, draws, parameters)."""
    if draws.shape[1] < 8:
        return pd.DataFrame(index=index)
    az = arviz()
    rows = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a parameter that never moved is reported by convergence_warnings
        for x in np.moveaxis(draws, -1, 0):
            half = x.shape[1] // 2
            rhat = az.rhat(x if len(x) > 1 else x[0, : 2 * half].reshape(2, half))
            rows.append((float(rhat), float(az.ess(x)), float(az.ess(x, method="tail", prob=(0.05, 0.95)))))
    table = pd.DataFrame(rows, index, ["r_hat", "ess_bulk", "ess_tail"]).fillna({"r_hat": np.inf})
    return table.fillna(0).round({"ess_bulk": 0, "ess_tail": 0}).astype({"ess_bulk": int, "ess_tail": int})


def geweke(draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Geweke's (1992) test that the first 20% and the last 50% of the draws have one mean, pooled over chains."""
    az = arviz()
    count = draws.shape[1]
    z = []
    with np.errstate(all="ignore"):
        for x in np.moveaxis(draws, -1, 0):
            parts = x[:, : count // 5], x[:, count // 2 :]
            variance = sum(part.var(ddof=1) / float(az.ess(part, method="mean")) for part in parts)
            z.append((parts[0].mean() - parts[1].mean()) / np.sqrt(variance))
    return pd.DataFrame({"statistic": np.square(z), "df": 1, "pvalue": 2 * stats.norm.sf(np.abs(z))}, index)


def convergence_warnings(table: pd.DataFrame, chains: int) -> list[str]:
    """Warn about each parameter that has not converged."""
    if "r_hat" not in table:
        return [warn("There are too few draws to judge convergence. Take more.", ConvergenceWarning)]
    found = []
    unsettled = table["r_hat"][table["r_hat"] > _RHAT].sort_values(ascending=False)
    if len(unsettled):
        found.append(f"R-hat is above {_RHAT} (up to {unsettled.iloc[0]:.3f}) for {some(flat_names(unsettled.index))}.")
    scarce = table["ess_bulk"][table["ess_bulk"] < ESS_PER_CHAIN * chains].sort_values()
    if len(scarce):
        found.append(
            f"The ESS is below {ESS_PER_CHAIN} per chain (down to {scarce.iloc[0]}) "
            f"for {some(flat_names(scarce.index))}."
        )
    return [warn(" ".join([*found, "Raise draws, warmup or thin."]), ConvergenceWarning)] if found else []
