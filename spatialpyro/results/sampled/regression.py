"""The posterior of one equation with one coefficient per term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.fitted.sampled_equation import SampledEquation
from spatialpyro.fitted.uncertainty import Posterior, evenly_spaced
from spatialpyro.results.regression.results import RegressionResults
from spatialpyro.results.sampled.sites import SiteResults

SCALES = ("error_sd", "unit_sd")
_EFFECT_DRAWS = 4000


def regression_scalars(sites: Mapping[str, np.ndarray]) -> np.ndarray:
    """(chains, draws, parameters): δ, ρ and the `SCALES`."""
    return np.concatenate([np.atleast_3d(sites[name]) for name in ("coef", "rho", *SCALES) if name in sites], -1)


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionPosterior(SiteResults, RegressionResults):
    """What `SpatialRegression.sample` and `SpatialRegression.results` return.

    It has the methods of `RegressionResults`. Effects have posterior intervals. Predictions, residuals and fixed
    effects are those at the posterior mean, and ``predict_interval`` takes the posterior as normal.
    """

    _KIND = "regression posterior"
    _AXES: ClassVar[dict[str, tuple[str, ...]]] = {
        "coef": ("coefficient",),
        "rho": ("error",),
        "error_sd": (),
        "unit_sd": (),
    }

    def _coordinates(self, axis: str) -> list[Any]:
        return list(self._errors if axis == "error" else self.params.index[: len(self._specification.columns)])

    def _scalars(self) -> np.ndarray:
        return regression_scalars(self._sites)

    def _uncertainty(self, costly: Sequence[int] = (), with_one: bool = False) -> Posterior:
        points = self._coefficient_draws[evenly_spaced(self._numbers.size, _EFFECT_DRAWS)]
        return Posterior(np.pad(points, ((0, 0), (0, int(with_one))), constant_values=1.0))

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        return self._scalar_table(level).iloc[: len(self.params)]

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        return super()._tables(level) | {"Variances": self._variance_table(level)}

    def _variance_table(self, level: float) -> pd.DataFrame:
        scale = self._row_weights.scale if self._row_weights else 1.0
        draws = np.concatenate(self._scalars())[:, len(self.params) :] ** 2
        draws[:, 0] *= scale
        convergence = self._convergence.iloc[len(self.params) :].set_axis(self.variances.index)
        return pd.concat([self._describe(draws, self.variances.index, level), convergence], axis=1)

    @property
    def _outcome(self) -> pd.Series:
        return pd.Series(self._y, self._sample)

    @property
    def _is_scored(self) -> np.ndarray:
        return self._fitted.absorber.informative if self._effects else super()._is_scored

    @property
    def _work_per_draw(self) -> float:
        return 6.0 * self.nobs * sum(len(effect.values) for effect in self._effects) ** 2

    def _sampled(self, numbers: np.ndarray) -> SampledEquation:
        error_sd, *unit_sd = (self._flat(name)[numbers] for name in SCALES if name in self._sites)
        return SampledEquation(self._fitted, self._coefficient_draws[numbers], error_sd, *unit_sd)

    def _log_likelihood(self, numbers: np.ndarray) -> np.ndarray:
        return self._sampled(numbers).log_likelihood()

    def _replicas(self, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._sampled(numbers).replicas(rng)
