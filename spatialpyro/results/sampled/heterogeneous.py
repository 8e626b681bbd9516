"""The posterior of a model with coefficients by unit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.fitted.routes import in_batches
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.impacts.unit_impacts import SampledUnitModel, UnitModel
from spatialpyro.inference.heterogeneous.fit import Data
from spatialpyro.inference.heterogeneous.mean_group import MeanGroup
from spatialpyro.linalg.tensors import eye, host, tensor
from spatialpyro.report.labels import flat_names
from spatialpyro.results.heterogeneous import HeterogeneousResults
from spatialpyro.results.sampled.sites import SiteResults

_OTHERS = ("psi_mean", "psi_sd", "scale")
_EFFECT_DRAWS = 400  # each inverts an N × N matrix


@dataclass(frozen=True)
class UnitDraws:
    """The (chains, draws, …) ``sites`` of a model of these ``data``. ``order`` is each term's place in (ψ, β)."""

    sites: Mapping[str, np.ndarray]
    data: Data
    order: np.ndarray

    def flat(self, name: str) -> Tensor:
        """One chain after another."""
        return tensor(self.sites[name]).flatten(0, 1)

    def coefficients(self) -> Tensor:
        """(draws, N, 1 + K): each unit's (ψ, β)."""
        psi = self.data.by_unit(self.flat("psi"))[..., None]
        return torch.cat([psi, self.flat("coef")], -1) if "coef" in self.sites else psi

    def scalars(self) -> np.ndarray:
        """(chains, draws, parameters): the coefficients by unit and term, the ψ's mean and sd, and the scales."""
        by_term = host(self.coefficients())[..., self.order].reshape(*self.sites["psi_mean"].shape, -1)
        return np.concatenate([by_term, *(np.atleast_3d(self.sites[name]) for name in _OTHERS)], -1)

    def batches(self, numbers: np.ndarray, label: str) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For some of these draws at a time: I − ΨW, the equations' linear part, and the errors' covariance."""
        data = self.data
        coefficients = self.coefficients()
        identity = eye(len(data.y), data.y)
        for batch in in_batches(len(numbers), data.y.numel() + identity.numel(), label):
            own = numbers[batch]
            psi = coefficients[own, :, 0]
            covariance = identity * self.flat("scale")[own, None].square()
            if data.factors:
                covariance = covariance + self.flat("loading")[own] @ self.flat("loading")[own].mT
            yield identity - psi[..., None] * data.weights, data.linear(psi, coefficients[own, :, 1:]), covariance


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HeterogeneousPosterior(SiteResults, HeterogeneousResults):
    """What `HeterogeneousSAR.sample` and `HeterogeneousSAR.results` return.

    It has the methods of `HeterogeneousResults`. Effects have posterior intervals from 400 draws. Predictions and
    residuals are those at the posterior mean. ``equality_test`` and ``identification`` are of the likelihood.
    """

    _KIND = "heterogeneous posterior"
    _AXES: ClassVar[dict[str, tuple[str, ...]]] = {
        "psi_mean": (),
        "psi_sd": (),
        "psi": ("group",),
        "coef": ("unit", "term"),
        "scale": ("variance",),
        "loading": ("unit", "factor"),
    }

    @property
    def _draws(self) -> UnitDraws:
        return UnitDraws(self._sites, self._data, self._order)

    def _coordinates(self, axis: str) -> list[Any]:
        units = flat_names(self.on_bound.index)
        terms = self.params.index[: len(self._order)].get_level_values(-1)
        labels: dict[str, Any] = {
            "unit": units,
            "group": units if self._data.groups is None else range(self._data.count),
            "term": terms.delete(self._lag_position),
            "variance": ["all"] if self._data.pooled else units,
            "factor": self._factor_numbers,
        }
        return list(labels[axis])

    def _scalars(self) -> np.ndarray:
        return self._draws.scalars()

    @property
    def std_errors(self) -> pd.Series:
        """The posterior sds."""
        return pd.Series(self._coefficient_draws.std(0, ddof=1), self.params.index, name="std_error")

    def _restricted_covariance(self, matrix: np.ndarray) -> np.ndarray:
        return np.atleast_2d(np.cov(matrix @ self._coefficient_draws.T))

    def _mean_of(self, members: np.ndarray) -> MeanGroup:
        """The posterior variance of the members' mean, and their true variance about it over their number.

        The ψ are pulled towards their mean, so their spread is that of the draws. The β are not, so theirs is that of
        the estimates less their noise.
        """
        draws = self._draws.coefficients()[:, members]
        spread = (draws.mean(0).var(0) - draws.var(0).mean(0)).clamp(min=0)
        spread[0] = draws[..., 0].var(1).mean() if self._data.groups is None else 0.0
        return MeanGroup(draws.mean((0, 1)), (draws.mean(1).var(0) + spread / len(members)).sqrt())

    def _unit_model(self) -> UnitModel:
        draws = self._draws.coefficients()[evenly_spaced(self._numbers.size, _EFFECT_DRAWS)]
        return SampledUnitModel(**vars(super()._unit_model()), draws=draws)

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        return self._scalar_table(level).iloc[: len(self.params)]

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        population = self._scalar_table(level).iloc[len(self.params) :].iloc[:2].droplevel(0).rename_axis(None)
        tables = {
            title: table.drop(columns="on_bound", errors="ignore") for title, table in super()._tables(level).items()
        }
        return tables | {"The distribution of ψ, before it is cut to its bounds": population}

    @property
    def _outcome(self) -> pd.Series:
        return pd.Series(host(self._data.y).T.ravel(), self._sample)

    @property
    def _work_per_draw(self) -> float:
        return 4.0 * len(self.on_bound) * (len(self.on_bound) ** 2 + self.nobs)

    def _log_likelihood(self, numbers: np.ndarray) -> np.ndarray:
        parts = []
        for spatial, linear, covariance in self._draws.batches(numbers, "Leaving out"):
            weighted = torch.linalg.solve(covariance, spatial)
            score = weighted.mT @ (spatial @ self._data.y - linear)
            curvature = (weighted * spatial).sum(-2)[..., None]
            parts.append(((curvature / (2 * math.pi)).log() - score.square() / curvature).mT.flatten(1) / 2)
        return host(torch.cat(parts))

    def _replicas(self, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        parts = []
        for spatial, linear, covariance in self._draws.batches(numbers, "Simulating"):
            errors = torch.linalg.cholesky(covariance) @ tensor(rng.standard_normal(linear.shape))
            parts.append(torch.linalg.solve(spatial, linear + errors).mT.flatten(1))
        return host(torch.cat(parts))
