"""Score tests for spatial dependence that is left after a fit with lags, spatial errors or random effects.

Each parameter has a score b′e + e′Ae in the whitened residuals e. A tested score is cleared of what the estimated
parameters' scores explain (Neyman 1959), so the tests hold after any consistent estimator, be it GM or QML.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.likelihood.probing import PROBES, probe_columns, row_probes
from spatialpyro.inference.statistics import Statistic, chi_squared, standard_normal
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host
from spatialpyro.linalg.traces.probes import Probes
from spatialpyro.structure.errors.model import Errors

_DEGENERATE = 1e-9  # the share of a score's variance below which the other scores leave nothing of it

Map = Callable[[Tensor], Tensor]


class _Direction(NamedTuple):
    """The products with A and with A′, and b."""

    forward: Map
    backward: Map
    linear: Tensor | None = None


@dataclass(frozen=True)
class FilteredFit:
    """A model at its estimate. ``within`` takes the whitened effects and regressors out of an (n, k) matrix."""

    y: Tensor
    spatial: Filter
    lags: Tensor
    whitening: Errors
    within: Map
    is_heteroskedastic: bool

    @cached_property
    def residuals(self) -> Tensor:
        """(n, 1): e."""
        return self.within(self.whitening.whiten(self.spatial.apply_to_columns(self.lags, self.y[:, None])))

    @cached_property
    def _solver(self) -> Callable[[Tensor, bool], Tensor]:
        return self.spatial.solver(self.lags, 4 * PROBES, self.whitening.spatial.tolerance)

    def _spread(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self._solver(x[None], transpose)[0]

    def of_lag(self, matrix: Operator) -> _Direction:
        """For a spatial lag by this matrix."""
        whitening = self.whitening
        predicted = self.y[:, None] - self._spread(whitening.colour(self.residuals))
        return _Direction(
            lambda x: whitening.whiten(matrix @ self._spread(whitening.colour(x))),
            lambda x: whitening.colour(self._spread(matrix.apply(whitening.whiten(x, True), True), True), True),
            self.within(whitening.whiten(matrix @ predicted)),
        )

    def of_error(self, m: int) -> _Direction:
        """For one of the errors' own parameters."""
        whitening = self.whitening
        return _Direction(
            lambda x: whitening.slope(m, whitening.colour(x)),
            lambda x: whitening.colour(whitening.slope(m, x, True), True),
        )

    def of_new_error(self, matrix: Operator) -> _Direction:
        """For dependence by this matrix among the filtered residuals, which is what Moran's I measures."""
        components = self.whitening.components
        return _Direction(
            lambda x: components.whiten(matrix @ components.colour(x)),
            lambda x: components.colour(matrix.apply(components.whiten(x), True)),
        )


class _Scores:
    """The scores of some directions, with their covariance and the negative of their expected derivatives."""

    def __init__(self, fit: FilteredFit, directions: Sequence[_Direction], probes: Sequence[Probes]) -> None:
        self.fit = fit
        self.directions = directions
        self.probes = probes
        residuals = fit.residuals
        kept, diagonals = self._diagonals()
        if fit.is_heteroskedastic:  # every row's own square is taken out
            shares = torch.where(kept > 1e-8, 1 / kept, 0.0)
            self.centres = diagonals * shares
            sds = (residuals.square() * shares).sqrt()
        else:
            self.centres = diagonals.sum(1, keepdim=True) / kept.sum()
            sds = (residuals.square().sum() / kept.sum()).sqrt().expand_as(residuals)

        linear = torch.cat([torch.zeros_like(residuals) if one.linear is None else one.linear for one in directions], 1)
        centred, _ = self._products(residuals)
        self.values = host((linear.T + centred[..., 0]) @ residuals)[:, 0]
        self.slopes = host(linear.T @ linear)
        self.covariance = host((sds * linear).T @ (sds * linear))
        for columns in self._columns():
            centred, plain = self._products(fit.within(sds * columns))
            self.slopes += host(2 * centred.flatten(1) @ plain.flatten(1).T) / len(probes)
            scaled = (sds * centred).flatten(1)
            self.covariance += host(2 * scaled @ scaled.T) / len(probes)

    def _columns(self) -> Iterator[Tensor]:
        return (columns for probes in self.probes for columns in probe_columns(probes))

    def _diagonals(self) -> tuple[Tensor, Tensor]:
        """That of the projection Q, (n, 1), and those of each QAQ, (directions, n, 1)."""
        kept = torch.zeros_like(self.fit.residuals)
        diagonals = kept.repeat(len(self.directions), 1, 1)
        for columns in self._columns():
            inside = self.fit.within(columns)
            kept += (inside * columns).sum(1, keepdim=True)
            for diagonal, one in zip(diagonals, self.directions, strict=True):
                diagonal += (self.fit.within(one.forward(inside)) * columns).sum(1, keepdim=True)
        return kept / len(self.probes), diagonals / len(self.probes)

    def _products(self, inside: Tensor) -> tuple[Tensor, Tensor]:
        """(directions, n, k): with the symmetric part of each A less its centre, and with A itself."""
        plain = [one.forward(inside) for one in self.directions]
        centred = [
            self.fit.within((forward + one.backward(inside)) / 2 - centre * inside)
            for one, forward, centre in zip(self.directions, plain, self.centres, strict=True)
        ]
        return torch.stack(centred), torch.stack(plain)

    def z(self, tested: int, estimated: list[int]) -> float | None:
        """The tested score, cleared of the estimated ones, in its standard deviations; None if nothing is left."""
        weights = np.eye(len(self.values))[tested]
        try:
            weights[estimated] = -np.linalg.solve(
                self.slopes[np.ix_(estimated, estimated)].T, self.slopes[tested, estimated]
            )
        except np.linalg.LinAlgError:
            return None
        variance = weights @ self.covariance @ weights
        return (
            float(weights @ self.values / variance**0.5)
            if variance > _DEGENERATE * self.covariance[tested, tested]
            else None
        )


def remaining_dependence(fit: FilteredFit, matrix: Operator, has_lag: bool) -> dict[str, Statistic]:
    """Moran's z and the LM tests for one matrix. ``has_lag`` says that the model has its spatial lag already."""
    directions = [*map(fit.of_lag, fit.spatial.matrices), *map(fit.of_error, range(fit.whitening.size))]
    estimated = list(range(len(directions)))
    error, lag = len(directions), len(directions) + 1
    directions += [fit.of_new_error(matrix)] + ([] if has_lag else [fit.of_lag(matrix)])
    scores = _Scores(
        fit, directions, row_probes([matrix, *fit.spatial.matrices, *fit.whitening.spatial.filter.matrices], len(fit.y))
    )

    zs = {"lm_error": scores.z(error, estimated)}
    if not has_lag:
        zs["lm_lag"] = scores.z(lag, estimated)
        if None not in zs.values():
            zs["robust_lm_error"] = scores.z(error, [*estimated, lag])
            zs["robust_lm_lag"] = scores.z(lag, [*estimated, error])
    found = {name: z for name, z in zs.items() if z is not None}
    tests = {name: chi_squared(z**2, 1) for name, z in found.items()}
    if "robust_lm_lag" in found and not fit.is_heteroskedastic:
        tests["lm_sarma"] = chi_squared(found["robust_lm_lag"] ** 2 + found["lm_error"] ** 2, 2)
    return ({"moran_z": standard_normal(found["lm_error"])} if "lm_error" in found else {}) | tests
