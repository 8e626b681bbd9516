"""Leave-one-out by ArviZ's Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spatialpyro.errors import UnavailableError, some, warn
from spatialpyro.explanations import explained
from spatialpyro.progress import tracked
from spatialpyro.report.labels import flat_names
from spatialpyro.report.summary import Summary
from spatialpyro.results.convergence import container, quiet_arviz

_ENTRIES_AT_ONCE = 2_000_000
_HELD_ENTRIES = 100_000_000  # of draws × values; a larger fit takes its values in several passes
_FEWEST_DRAWS = 100
_FLAT = 0.01  # a log-likelihood that varies less needs no reweighting, whatever the shape of its tail


@explained
@dataclass(frozen=True, repr=False, eq=False)
class Loo:
    """How well a Bayesian fit predicts each observed value from all the others. It prints as a table.

    Attributes:
        pointwise: Each value's expected log predictive density, by equation and row.
        pareto_k: Each value's shape of the importance weights' tail. Above ``good_k`` its estimate is unreliable.
        p_loo: The effective number of parameters.
        draws: The number of posterior draws behind it.
        notes: Warnings and limits.
    """

    pointwise: pd.Series
    pareto_k: pd.Series
    p_loo: float
    draws: int
    notes: tuple[str, ...]

    def _among(self, labels: pd.Index) -> Loo:
        is_kept = self.pointwise.index.isin(labels)
        return replace(self, pointwise=self.pointwise[is_kept], pareto_k=self.pareto_k[is_kept])

    @property
    def elpd(self) -> float:
        """The sum over the values. Higher is better."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """Its standard error, with the values taken as independent."""
        return _error_of_sum(self.pointwise)

    @property
    def good_k(self) -> float:
        """The largest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
        return min(1 - 1 / np.log10(self.draws), 0.7)

    @property
    def high_k(self) -> pd.Series:
        """The values above that, the worst first."""
        return self.pareto_k[self.pareto_k > self.good_k].sort_values(ascending=False)

    def summary(self) -> Summary:
        """The totals, and the worst values."""
        facts = {"Cells": f"{len(self.pointwise):,}", "Draws": f"{self.draws:,}"}
        totals = {"elpd": self.elpd, "se": self.se, "p_loo": self.p_loo}
        tables = {"": pd.Series(totals).to_frame("estimate")}
        if len(self.high_k):
            tables["The highest Pareto k"] = self.high_k.head(10).to_frame()
        return Summary("Leave-one-out", facts, tables, self.notes)

    def __repr__(self) -> str:
        return str(self.summary())


def _error_of_sum(values: pd.Series) -> float:
    return float(np.sqrt(len(values) * values.var(ddof=0)))


def estimated_loo(
    log_likelihood: Callable[[slice], np.ndarray],
    labels: pd.Index,
    draws: int,
    convergence: pd.DataFrame,
    notes: Sequence[str],
) -> Loo:
    """From the (draws, values) log-likelihood of any part of the values with these ``labels``."""
    if draws < _FEWEST_DRAWS:
        raise UnavailableError(f"Leave-one-out needs at least {_FEWEST_DRAWS} draws in all. Take more.")
    effective = convergence["ess_bulk"].mean() if "ess_bulk" in convergence else draws
    efficiency = float(np.clip(effective / draws, 0.01, 1))
    step = _HELD_ENTRIES // draws
    passes = [slice(start, start + step) for start in range(0, len(labels), step)]
    found = Smoothed(*np.hstack([smooth(log_likelihood(part), efficiency) for part in passes]))
    loo = Loo(
        pointwise=pd.Series(found.elpd, labels, name="elpd"),
        pareto_k=pd.Series(found.k, labels, name="pareto_k"),
        p_loo=float((found.within - found.elpd).sum()),
        draws=draws,
        notes=(),
    )
    return replace(loo, notes=(*high_k_warning(loo), *notes))


class Smoothed(NamedTuple):
    """For each value: its ``elpd``, its Pareto ``k``, and its log density ``within`` the sample."""

    elpd: np.ndarray
    k: np.ndarray
    within: np.ndarray


def smooth(log_likelihood: np.ndarray, efficiency: float) -> Smoothed:
    """From (draws, values) values, whose effective sample size is this share of the draws."""
    step = max(1, _ENTRIES_AT_ONCE // len(log_likelihood))
    starts = tracked(range(0, log_likelihood.shape[1], step), "Smoothing")
    parts = [_smooth_block(log_likelihood[:, start : start + step].astype(float), efficiency) for start in starts]
    return Smoothed(*np.hstack(parts))


def _smooth_block(values: np.ndarray, efficiency: float) -> np.ndarray:
    import xarray

    within = logsumexp(values, axis=0) - np.log(len(values))
    elpd = np.log(len(values)) - logsumexp(-values, axis=0)
    k = np.zeros_like(elpd)
    varies = np.ptp(values, axis=0) > _FLAT
    if varies.any():
        data = xarray.Dataset({"y": (("chain", "draw", "cell"), values[None, :, varies])})
        with quiet_arviz() as az:  # a high k is reported with its row's label
            found = az.loo(container({"log_likelihood": data}), pointwise=True, reff=efficiency)
        elpd[varies] = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
        k[varies] = found.pareto_k
    return np.array([elpd, np.nan_to_num(k, nan=np.inf, posinf=np.inf), within])


def high_k_warning(loo: Loo) -> list[str]:
    """Name the values whose estimates are unreliable."""
    high = loo.high_k
    if high.empty:
        return []
    message = (
        f"{len(high):,} of {len(loo.pareto_k):,} values have a Pareto k above {loo.good_k:.2f}, so their part of the "
        f"elpd is unreliable, and likely too high: {some(flat_names(high.index))}. Check those rows; a system's "
        "student=True tames wild outcomes. If k is below 0.7, more draws help."
    )
    return [warn(message)]


def ranking(loos: Mapping[str, Loo]) -> pd.DataFrame:
    """The best first, with each fit's difference from it, and the standard error of that difference."""
    order = sorted(loos, key=lambda name: -loos[name].elpd)
    best = loos[order[0]].pointwise
    rows = {}
    for name in order:
        loo = loos[name]
        gaps = loo.pointwise - best
        rows[name] = {"elpd": loo.elpd, "se": loo.se, "p_loo": loo.p_loo, "difference": gaps.sum()}
        rows[name] |= {"se_difference": _error_of_sum(gaps), "high_k": len(loo.high_k)}
    return pd.DataFrame.from_dict(rows, orient="index")
