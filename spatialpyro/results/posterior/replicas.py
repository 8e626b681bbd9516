"""Outcomes replicated from a system's posterior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialpyro.arguments import checked
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import in_batches
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_count
from spatialpyro.report.labels import flat_names
from spatialpyro.results.posterior.fields import Scale, SystemFields, check_scale


@checked
class SystemReplicas(SystemFields):
    """A part of `SystemResults`."""

    def _innovations(self, draw: int, df: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """(n, G): new errors and new unit effects."""
        observed = self._observed
        errors = rng.standard_normal(observed.y.shape) @ np.linalg.cholesky(self._flat("error_cov")[draw]).T
        if df is not None:
            errors *= np.sqrt(df[draw] / rng.chisquare(df[draw], (len(errors), 1)))
        if "unit_cov" in self._draws:
            effects = rng.standard_normal((len(observed.unit_ids), errors.shape[1]))
            errors += (effects @ np.linalg.cholesky(self._flat("unit_cov")[draw]).T)[observed.unit_codes]
        return errors

    def _replicas(self, draws: np.ndarray, seed: int, scale: Scale) -> Iterator[np.ndarray]:
        """Batches of (draws, n, G) outcomes, for the draws with these numbers."""
        form = self._structure.form
        cells = self._observed.cells
        points = self._flat("coef")[draws]
        predictions = Predictions(form, points)
        df = self._df(None)
        edges = self._edges(None)
        for batch in in_batches(len(draws), cells.y.size, "Replicating"):
            errors = np.stack([self._innovations(draws[k], df, generator(seed, k)) for k in batch.tolist()])
            errors = host(form.sample_errors.solve(tensor(form.rho(points[batch])), tensor(errors)))
            y = predictions.mean(batch, errors=errors.swapaxes(1, 2)).swapaxes(1, 2)
            if scale == "observed":
                y = y.clip(cells.low, cells.high)
                for g, own in edges.items():
                    values = np.array(self._specification.classes[self._structure.outcomes[g]].values)
                    y[..., g] = values[(y[..., g, None] > own[draws[batch], None]).sum(-1)]
            yield y

    def _spread_draws(self, count: int) -> np.ndarray:
        check_count("draws", count, least=2)
        return evenly_spaced(len(self._flat("coef")), count)

    def posterior_predictive(self, draws: int = 200, seed: int | None = None, scale: Scale = "observed") -> Any:
        """Replicated outcomes with new errors and new unit effects, as an xarray (draw, observation, equation).

        On the observed scale they are censored, or are classes. No cell is missing or interval-coded.
        """
        import xarray

        check_scale(scale)
        replicas = np.concatenate(list(self._replicas(self._spread_draws(draws), resolve_seed(seed), scale)))
        axes = {"draw": range(len(replicas)), "observation": flat_names(self._structure.index)}
        return xarray.DataArray(replicas, {**axes, "equation": list(self._structure.outcomes)}, name="y")
