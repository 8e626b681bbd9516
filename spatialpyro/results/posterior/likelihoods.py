"""A system's likelihood cell by cell, and leave-one-out."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.conditionals import Conditionals, Point
from spatialpyro.fitted.routes import in_batches
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices, tensor
from spatialpyro.progress import showing
from spatialpyro.results.loo import Loo, Smoothed, high_k_warning, smooth
from spatialpyro.results.posterior.fields import SystemFields

_USUAL_ENTRIES = 40_000_000  # of draws × cells; a larger fit thins its draws
_HELD_ENTRIES = 100_000_000  # and a still larger one takes its cells in several passes
_THINNED_DRAWS = 400
_FEWEST_DRAWS = 100


@checked
class SystemLikelihoods(SystemFields):
    """A part of `SystemResults`."""

    @cached_property
    def _complete_draws(self) -> np.ndarray:
        """(chains, draws): the numbers of the draws that the pointwise likelihood uses."""
        if self._observed.is_latent.any() and self._spaced is None and "latent" not in self._draws:
            raise UnavailableError("This file has format 1, and no draws of its censored cells. Sample again.")
        kept = self._spaced_draws().reshape(len(self._draws["coef"]), -1)
        wanted = max(_THINNED_DRAWS, _USUAL_ENTRIES // self._observed.y.size)
        return kept[:, :: max(1, kept.size // wanted)]

    def _point(self, draws: np.ndarray) -> Point:
        observed = self._observed
        spaced = self._spaced
        places = np.searchsorted(self._spaced_draws(), draws)

        def of_spaced(values: np.ndarray) -> np.ndarray:
            return values.reshape(-1, values.shape[-1])[places]

        y = np.tile(observed.latent_mean, (len(draws), 1, 1))
        if "latent" in self._draws:
            y[:, observed.is_latent] = self._flat("latent")[draws]
        elif spaced is not None and spaced.offsets is not None:
            y[:, observed.is_latent] += of_spaced(spaced.offsets)
        error_cov = self._flat("error_cov")[draws]
        df = self._df(None)
        return Point(
            parameters=tensor(self._flat("coef")[draws]),
            error_cov=tensor(error_cov),
            unit_cov=tensor(self._flat("unit_cov")[draws] if "unit_cov" in self._draws else 0 * error_cov),
            y=tensor(y),
            weights=None if spaced is None or spaced.weights is None else tensor(of_spaced(spaced.weights)),
            df=None if df is None else tensor(df[draws]),
        )

    def _bounds_at(self, nominal: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """(draws, n, G): bounds with each draw's thresholds in the place of 0, 1, 2, …"""
        bounds = np.tile(nominal, (len(draws), 1, 1))
        for g, edges in self._edges(None).items():
            is_finite = np.isfinite(nominal[:, g])
            bounds[:, is_finite, g] = edges[draws][:, nominal[is_finite, g].astype(int)]
        return bounds

    def _log_likelihood(self, draws: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """(draws, cells) in single precision, for a ``part`` of the cells that are not missing."""
        observed = self._observed
        units = Units.from_codes(indices(observed.unit_codes))
        conditionals = Conditionals(self._structure.form, units, self._df(None) is not None)
        cells = np.flatnonzero(~observed.cells.is_missing)[part]
        values = np.empty((len(draws), len(cells)), np.float32)
        for batch in in_batches(len(draws), observed.y.size, "Leaving out"):
            lower = tensor(self._bounds_at(observed.cells.lower, draws[batch]))
            upper = tensor(self._bounds_at(observed.cells.upper, draws[batch]))
            found = conditionals.log_likelihood(self._point(draws[batch]), lower, upper)
            values[batch] = host(found.flatten(1))[:, cells]
        return values

    @property
    def _known_intervals(self) -> pd.DataFrame:
        """What the likelihood is of: the bounds of each cell that is not missing."""
        cells = self._observed.cells
        is_known = ~cells.is_missing
        return pd.DataFrame({"lower": cells.lower[is_known], "upper": cells.upper[is_known]}, self._cells(is_known))

    def loo(self, progress: bool | None = None) -> Loo:
        """Leave-one-out: how well the fit predicts each observed cell from all others, with the unit effects unknown.

        It gives ``elpd``, ``se`` and ``pareto_k``, and warns of cells with a high k. ``spp.compare`` ranks fits by it.
        """
        with showing(progress):
            return self._loo

    @cached_property
    def _loo(self) -> Loo:
        draws = self._complete_draws.ravel()
        if len(draws) < _FEWEST_DRAWS:
            raise UnavailableError(f"Leave-one-out needs at least {_FEWEST_DRAWS} draws in all. Take more.")
        effective = self._convergence["ess_bulk"].mean() if "ess_bulk" in self._convergence else len(draws)
        efficiency = float(np.clip(effective / len(draws), 0.01, 1))
        labels = self._cells(~self._observed.cells.is_missing)
        step = _HELD_ENTRIES // len(draws)
        passes = [slice(start, start + step) for start in range(0, len(labels), step)]
        found = Smoothed(*np.hstack([smooth(self._log_likelihood(draws, part), efficiency) for part in passes]))
        notes = []
        if any(column.term.is_dynamic for column in self._specification.columns):
            notes.append("A cell that is left out stays in later rows' time lags, which are taken as regressors.")
        loo = Loo(
            pointwise=pd.Series(found.elpd, labels, name="elpd"),
            pareto_k=pd.Series(found.k, labels, name="pareto_k"),
            p_loo=float((found.within - found.elpd).sum()),
            draws=len(draws),
            notes=(),
        )
        return replace(loo, notes=(*high_k_warning(loo), *notes))
