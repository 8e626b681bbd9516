"""A Bayesian fit of one equation, which keeps the draws of its Pyro model's sites."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.memory import require_memory
from spatialpyro.options import check_count
from spatialpyro.report.labels import flat_names
from spatialpyro.results.convergence import contained
from spatialpyro.results.loo import Loo, estimated_loo
from spatialpyro.results.sampled.base import BayesianResults
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.group import Group

_SAMPLES = ("chain", "draw")
_WORK = 3e10  # multiply-adds for which a pointwise likelihood takes all draws
_FEWEST_DRAWS = 400


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SiteResults(BayesianResults):
    """Methods that take ``numbers`` count the draws of one chain after another."""

    _sites: dict[str, np.ndarray]  # as (chains, draws, …)
    _diverging: np.ndarray | None = None

    _AXES: ClassVar[dict[str, tuple[str, ...]]]  # of each site that the model can have

    @abstractmethod
    def _coordinates(self, axis: str) -> list[Any]:
        """The labels along one of the `_AXES`."""

    @property
    @abstractmethod
    def _outcome(self) -> pd.Series:
        """In the sample's rows."""

    @property
    @abstractmethod
    def _work_per_draw(self) -> float:
        """Of `_log_likelihood`, in multiply-adds."""

    @abstractmethod
    def _log_likelihood(self, numbers: np.ndarray) -> np.ndarray:
        """(draws, n): of each row's outcome, given all the others."""

    @abstractmethod
    def _replicas(self, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draws, n): outcomes with new errors."""

    @property
    def _is_scored(self) -> np.ndarray:
        """The rows that have a pointwise likelihood."""
        return np.ones(self.nobs, dtype=bool)

    @property
    def _numbers(self) -> np.ndarray:
        """(chains, draws)."""
        shape = next(iter(self._sites.values())).shape[:2]
        return np.arange(np.prod(shape)).reshape(shape)

    @property
    def _affordable_numbers(self) -> np.ndarray:
        wanted = max(_FEWEST_DRAWS, int(_WORK / (self._work_per_draw + 1000 * self.nobs)))
        return self._numbers[:, :: max(1, self._numbers.size // wanted)]

    def _flat(self, name: str) -> np.ndarray:
        return self._sites[name].reshape(self._numbers.size, *self._sites[name].shape[2:])

    @property
    def _scored_labels(self) -> pd.Index:
        """As a system labels them, so that fits of both kinds can be ranked together."""
        labels = self._outcome.index[self._is_scored].to_frame(index=False)
        labels.insert(0, "equation", self._specification.outcomes[0], allow_duplicates=True)
        return pd.MultiIndex.from_frame(labels)

    @property
    def _known_intervals(self) -> pd.DataFrame:
        y = self._outcome.to_numpy()[self._is_scored]
        return pd.DataFrame({"lower": y, "upper": y}, self._scored_labels)

    def _leave_one_out(self) -> Loo:
        numbers = self._affordable_numbers.ravel()
        values = self._log_likelihood(numbers)[:, self._is_scored]
        notes = []
        if unscored := int((~self._is_scored).sum()):
            notes.append(f"{unscored:,} rows have a fixed effect to themselves, so no other row predicts them.")
        if any(column.term.is_dynamic for column in self._specification.columns):
            notes.append("An outcome that is left out stays in later rows' time lags, which are taken as regressors.")
        return estimated_loo(lambda part: values[:, part], self._scored_labels, len(numbers), self._convergence, notes)

    def _groups(self, numbers: np.ndarray) -> dict[str, dict[str, Any]]:
        """For the (chains, draws) with these numbers."""
        import xarray

        samples = dict(zip(_SAMPLES, map(range, numbers.shape), strict=True))
        groups: dict[str, dict[str, Any]] = {"posterior": {}}
        for name in self._sites:
            axes = {axis: self._coordinates(axis) for axis in self._AXES[name]}
            groups["posterior"][name] = xarray.DataArray(self._flat(name)[numbers], samples | axes)
        if self._diverging is not None:
            groups["sample_stats"] = {"diverging": xarray.DataArray(self._diverging.ravel()[numbers], samples)}
        return groups | {"observed_data": self._pointwise(self._outcome.to_numpy())}

    def _pointwise(self, values: np.ndarray) -> dict[str, Any]:
        """From (n,) or (chains, draws, n) values."""
        import xarray

        samples = dict(zip(_SAMPLES, map(range, values.shape[:-1]), strict=False))
        rows = {"observation": flat_names(self._scored_labels)}
        return {"y": xarray.DataArray(values[..., self._is_scored], samples | rows)}

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, under the names of the Pyro model's sites."""
        return contained(self._groups(self._numbers))

    def to_arviz(self, draws: int | None = None, seed: int | None = None) -> Any:
        """The posterior with ``log_likelihood`` and ``posterior_predictive``, for ``az.loo`` and the predictive plots.

        All groups hold the draws that `loo` uses. A replica keeps the data's own lagged outcomes.

        Args:
            draws: At most so many per chain, to save memory.
            seed: Fixes the replicas.

        Returns:
            ArviZ's container: ``InferenceData`` before version 1.0, and ``DataTree`` from then on.
        """
        numbers = self._affordable_numbers
        if draws is not None:
            check_count("draws", draws, least=2)
            numbers = numbers[:, :: -(-numbers.shape[1] // draws)]
        require_memory(40 * numbers.size * self.nobs, "These draws of every outcome", "Pass fewer draws=.")
        groups = self._groups(numbers)
        replicas = self._replicas(numbers.ravel(), generator(resolve_seed(seed)))
        groups["posterior_predictive"] = self._pointwise(replicas.reshape(*numbers.shape, -1))
        groups["log_likelihood"] = self._pointwise(self._log_likelihood(numbers.ravel()).reshape(*numbers.shape, -1))
        return contained(groups)

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        group = archive.root.groups["posterior"] = Group()
        for name, values in self._sites.items():
            group.put(name, values, *_SAMPLES, *(f"site_{axis}" for axis in self._AXES[name]))
        if self._diverging is not None:
            group.put("diverging", self._diverging, *_SAMPLES)

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        group = archive.root.group("posterior")
        names = [name for name in cls._AXES if name in group.variables]
        samples = group.variables[names[0]].values.shape[:2]
        return super()._fields(archive) | {
            "_sites": {name: group.numbers(name, *samples, *[None] * len(cls._AXES[name])) for name in names},
            "_diverging": group.array("diverging", *samples).astype(bool) if "diverging" in group.variables else None,
        }
