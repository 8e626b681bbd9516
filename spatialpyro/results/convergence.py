"""Convergence diagnostics and containers from ArviZ, for its 0.x and 1.x versions."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import tempfile
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpyro.errors import ConvergenceWarning, ignoring, some, warn
from spatialpyro.report.labels import flat_names

_RHAT = 1.01
_CACHE = "XDG_CACHE_HOME"
ESS_PER_CHAIN = 100
_ARVIZ_LOCK = threading.RLock()


@functools.cache
def arviz() -> Any:
    """ArviZ, imported at first use: it is slow to load, and 0.23 warns about its successor."""
    with _ARVIZ_LOCK, ignoring(FutureWarning):
        try:
            return importlib.import_module("arviz")
        except OSError:  # it notes the day of that warning in the user's cache folder, which may be read-only
            with _temporary_cache_folder():
                return importlib.import_module("arviz")


@contextlib.contextmanager
def _temporary_cache_folder() -> Iterator[None]:
    before = os.environ.get(_CACHE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE] = folder
        try:
            yield
        finally:
            if before is None:
                del os.environ[_CACHE]
            else:
                os.environ[_CACHE] = before


@contextlib.contextmanager
def quiet_arviz() -> Iterator[Any]:
    """ArviZ without its warnings, for one thread at a time, since it changes the process's filters itself."""
    with _ARVIZ_LOCK, ignoring(), np.errstate(all="ignore"):
        yield arviz()


def container(groups: dict[str, Any]) -> Any:
    """``InferenceData`` before ArviZ 1.0, and ``DataTree`` from then on."""
    import xarray

    is_old = arviz().__version__.startswith("0.")
    return arviz().InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)


def contained(groups: Mapping[str, Mapping[str, Any]]) -> Any:
    """A fit's `container`, from each group's arrays."""
    import xarray

    attributes = {"inference_library": "spatialpyro"}
    return container({name: xarray.Dataset(group, attrs=attributes) for name, group in groups.items()})


def convergence_table(draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Rank-normalised split R-hat, and bulk and tail ESS, for draws of shape (chains, draws, parameters)."""
    if draws.shape[1] < 8:
        return pd.DataFrame(index=index)
    rows = []
    with quiet_arviz() as az:  # a parameter that never moved is reported by convergence_warnings
        for x in np.moveaxis(draws, -1, 0):
            half = x.shape[1] // 2
            rhat = az.rhat(x if len(x) > 1 else x[0, : 2 * half].reshape(2, half))
            rows.append((float(rhat), float(az.ess(x)), float(az.ess(x, method="tail", prob=(0.05, 0.95)))))
    table = pd.DataFrame(rows, index, ["r_hat", "ess_bulk", "ess_tail"]).fillna({"r_hat": np.inf})
    return table.fillna(0).round({"ess_bulk": 0, "ess_tail": 0}).astype({"ess_bulk": int, "ess_tail": int})


def geweke(draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Geweke's (1992) test that the first 20% and the last 50% of the draws have one mean, pooled over chains."""
    count = draws.shape[1]
    z = []
    with quiet_arviz() as az:
        for x in np.moveaxis(draws, -1, 0):
            parts = x[:, : count // 5], x[:, count // 2 :]
            variance = sum(part.var(ddof=1) / float(az.ess(part, method="mean")) for part in parts)
            z.append((parts[0].mean() - parts[1].mean()) / np.sqrt(variance))
    return pd.DataFrame({"statistic": np.square(z), "df": 1, "pvalue": 2 * stats.norm.sf(np.abs(z))}, index)


def judged(draws: np.ndarray, index: pd.Index, is_approximate: bool) -> tuple[pd.DataFrame, list[str]]:
    """The `convergence_table` with its warnings. Draws from a guide get neither."""
    if is_approximate:
        return pd.DataFrame(index=index), []
    table = convergence_table(draws, index)
    return table, convergence_warnings(table, len(draws))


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
    return [warn(" ".join([*found, "Raise draws or warmup, or a system's thin."]), ConvergenceWarning)] if found else []
