"""A system's posterior in ArviZ's containers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.memory import require_memory
from spatialpyro.options import check_count
from spatialpyro.report.labels import flat_names
from spatialpyro.results.convergence import container
from spatialpyro.results.posterior.fields import COVARIANCES, threshold_labels
from spatialpyro.results.posterior.likelihoods import SystemLikelihoods
from spatialpyro.results.posterior.replicas import SystemReplicas

_SAMPLES = ("chain", "draw")


@checked
class SystemExport(SystemLikelihoods, SystemReplicas):
    """A part of `SystemResults`."""

    def _posterior_groups(self, numbers: np.ndarray) -> dict[str, dict[str, Any]]:
        """For the (chains, draws) with these numbers."""
        import xarray

        outcomes = list(self._structure.outcomes)
        square = {"equation": outcomes, "equation_2": outcomes}
        axes: dict[str, dict[str, Any]] = {"coef": {"coefficient": flat_names(self.params.index)}}
        axes |= dict.fromkeys(COVARIANCES, square)
        axes["unit_effect"] = {"equation": outcomes, "unit": flat_names(self._observed.unit_ids)}
        axes["latent"] = {"cell": flat_names(self._cells(self._observed.is_latent))} if "latent" in self._draws else {}
        axes["thresholds"] = {"threshold": flat_names(threshold_labels(self._specification))}
        axes["df"] = {}
        axes["acceptance_rate"] = {"step": list(self.acceptance.index)}
        samples = dict(zip(_SAMPLES, map(range, numbers.shape), strict=True))
        arrays = {name: xarray.DataArray(self._flat(name)[numbers], samples | axes[name]) for name in self._draws}
        rates = arrays.pop("acceptance_rate")
        return {"posterior": arrays, "sample_stats": {"acceptance_rate": rates}}

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``coef``, ``error_cov``, ``unit_cov``, what else was kept, and acceptance rates."""
        import xarray

        chains, draws, _ = self._draws["coef"].shape
        axes = {"observation": flat_names(self._structure.index), "equation": list(self._structure.outcomes)}
        observed = {"y": xarray.DataArray(self._observed.y.copy(), axes)}
        numbers = np.arange(chains * draws).reshape(chains, draws)
        return _contained(self._posterior_groups(numbers) | {"observed_data": observed})

    def to_arviz(self, draws: int | None = None, seed: int | None = None, prior: Any = None) -> Any:
        """The posterior with ``log_likelihood`` and ``posterior_predictive``, for ``az.loo`` and the predictive plots.

        ``y`` runs over all cells that are not missing. With several outcomes, the predictive and the observed groups
        also have each under its own name. All groups hold the draws that `loo` uses.

        Args:
            draws: At most so many per chain, to save memory.
            seed: Fixes the replicas.
            prior: What ``SpatialSystem.prior_predictive`` returned, to add as ``prior_predictive``.
        """
        import xarray

        numbers = self._complete_draws
        if draws is not None:
            check_count("draws", draws, least=2)
            numbers = numbers[:, :: -(-numbers.shape[1] // draws)]
        require_memory(40 * numbers.size * self._observed.y.size, "These draws of every cell", "Pass fewer draws=.")
        replicas = np.concatenate(list(self._replicas(numbers.ravel(), resolve_seed(seed), "observed")))
        groups = self._posterior_groups(numbers)
        groups["observed_data"] = self._by_cell(self._observed.y)
        groups["posterior_predictive"] = self._by_cell(replicas.reshape(*numbers.shape, *replicas.shape[1:]))
        replicated = groups["posterior_predictive"]["y"]
        values = self._log_likelihood(numbers.ravel()).astype(float).reshape(replicated.shape)
        groups["log_likelihood"] = {"y": replicated.copy(data=values)}
        if prior is not None:
            if not isinstance(prior, xarray.DataArray) or prior.shape[1:] != self._observed.y.shape:
                raise OptionError("prior= takes what prior_predictive() of the same model returns.")
            groups["prior_predictive"] = self._by_cell(prior.to_numpy()[None])
        return _contained(groups)

    def _by_cell(self, y: np.ndarray) -> dict[str, Any]:
        """Outcomes of shape (n, G) or (chains, draws, n, G), in the cells that are not missing."""
        import xarray

        samples = dict(zip(_SAMPLES, map(range, y.shape[:-2]), strict=False))
        is_known = ~self._observed.cells.is_missing
        arrays = {"y": xarray.DataArray(y[..., is_known], samples | {"observation": flat_names(self._cells(is_known))})}
        for g, outcome in enumerate(self._structure.outcomes if is_known.shape[1] > 1 else ()):
            name = outcome.replace("/", "÷") + "_alone" * (outcome in ("y", "observation", *_SAMPLES))
            rows = {f"{name}_row": flat_names(self._structure.index[is_known[:, g]])}
            arrays[name] = xarray.DataArray(y[..., is_known[:, g], g], samples | rows)
        return arrays


def _contained(groups: Mapping[str, Mapping[str, Any]]) -> Any:
    import xarray

    attributes = {"inference_library": "spatialpyro"}
    return container({name: xarray.Dataset(group, attrs=attributes) for name, group in groups.items()})
