"""A system's posterior in ArviZ's containers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.errors import OptionError
from spatialpyro.linalg.memory import require_memory
from spatialpyro.options import check_count
from spatialpyro.report.labels import flat_names
from spatialpyro.results.convergence import contained
from spatialpyro.results.posterior.draws import SystemPosterior, threshold_labels
from spatialpyro.results.posterior.likelihoods import complete_draws, log_likelihood
from spatialpyro.results.posterior.replicas import TimeLags, replicas
from spatialpyro.storage.arrays import DRAW_AXES

_SAMPLES = ("chain", "draw")


@dataclass(frozen=True)
class Export:
    """A ``posterior``, with the labels of its ``coefficients`` and of its Metropolis ``steps``."""

    posterior: SystemPosterior
    coefficients: pd.Index
    steps: pd.Index

    def _coordinates(self, axis: str) -> Any:
        posterior = self.posterior
        labels = {
            "coefficient": lambda: flat_names(self.coefficients),
            "equation": lambda: list(posterior.structure.outcomes),
            "unit": lambda: flat_names(posterior.unit_ids),
            "cell": lambda: flat_names(posterior.labels(posterior.observed.is_latent)),
            "threshold": lambda: flat_names(threshold_labels(posterior.specification)),
            "step": lambda: list(self.steps),
        }
        return labels[axis.removesuffix("_2")]()

    def _posterior_groups(self, numbers: np.ndarray) -> dict[str, dict[str, Any]]:
        """For the (chains, draws) with these numbers."""
        import xarray

        samples = dict(zip(_SAMPLES, map(range, numbers.shape), strict=True))
        arrays = {}
        for name in self.posterior.draws:
            axes = {axis: self._coordinates(axis) for axis in DRAW_AXES[name]}
            arrays[name] = xarray.DataArray(self.posterior.flat(name)[numbers], samples | axes)
        if "acceptance_rate" not in arrays:
            return {"posterior": arrays}
        rates = arrays.pop("acceptance_rate")
        return {"posterior": arrays, "sample_stats": {"acceptance_rate": rates}}

    def of_draws(self) -> Any:
        """See `SystemResults.idata`."""
        import xarray

        posterior = self.posterior
        axes = {"observation": flat_names(posterior.structure.index), "equation": self._coordinates("equation")}
        observed = {"y": xarray.DataArray(posterior.observed.y.copy(), axes)}
        return contained(self._posterior_groups(posterior.numbers) | {"observed_data": observed})

    def with_outcomes(self, draws: int | None, seed: int, prior: Any, lags: TimeLags | None) -> Any:
        """See `SystemResults.to_arviz`."""
        import xarray

        posterior = self.posterior
        y = posterior.observed.y
        numbers = complete_draws(posterior)
        if draws is not None:
            check_count("draws", draws, least=2)
            numbers = numbers[:, :: -(-numbers.shape[1] // draws)]
        require_memory(40 * numbers.size * y.size, "These draws of every outcome", "Pass fewer draws=.")
        replicated = np.concatenate(list(replicas(posterior, numbers.ravel(), seed, "observed", lags)))
        groups = self._posterior_groups(numbers)
        groups["observed_data"] = self._pointwise(y)
        groups["posterior_predictive"] = self._pointwise(replicated.reshape(*numbers.shape, *y.shape))
        template = groups["posterior_predictive"]["y"]
        values = log_likelihood(posterior, numbers.ravel()).astype(float).reshape(template.shape)
        groups["log_likelihood"] = {"y": template.copy(data=values)}
        if prior is not None:
            if not isinstance(prior, xarray.DataArray) or prior.shape[1:] != y.shape:
                raise OptionError("prior= takes what prior_predictive() of the same model returns.")
            groups["prior_predictive"] = self._pointwise(prior.to_numpy()[None])
        return contained(groups)

    def _pointwise(self, y: np.ndarray) -> dict[str, Any]:
        """Outcomes of shape (n, G) or (chains, draws, n, G), where the data's are not missing."""
        import xarray

        structure = self.posterior.structure
        samples = dict(zip(_SAMPLES, map(range, y.shape[:-2]), strict=False))
        is_known = ~self.posterior.observed.is_missing
        is_scored = self.posterior.is_scored
        known = {"observation": flat_names(self.posterior.labels(is_scored))}
        arrays = {"y": xarray.DataArray(y[..., is_scored], samples | known)}
        for g, outcome in enumerate(structure.outcomes if is_known.shape[1] > 1 else ()):
            name = outcome.replace("/", "÷") + "_alone" * (outcome in ("y", "observation", *_SAMPLES))
            rows = {f"{name}_row": flat_names(structure.index[is_known[:, g]])}
            arrays[name] = xarray.DataArray(y[..., is_known[:, g], g], samples | rows)
        return arrays
