"""Scores that are recentred by each unit's own residuals, and so hold if variances differ by unit.

With E_i selecting unit i's rows, and A_j as in `ScoreMatrices`, the estimate solves

    (C z_j)′e − Σ_i t_ji e_i′e_i = 0,    t_ji = tr(E_i A_j) / tr(E_i Q).

In a cross-section this is the modified QML of Liu and Yang (2015).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.likelihood.model import Point, QMLModel
from spatialpyro.inference.likelihood.probing import effect_probes, period_probes, probe_columns
from spatialpyro.inference.likelihood.scores import ScoreMatrices
from spatialpyro.linalg.filters.dynamics import DynamicFilter
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import host, indices
from spatialpyro.linalg.traces.probes import Probes

_LEAST_DIMENSION = 1e-6  # a unit of whose rows the effects leave less has no residuals to recentre


class UnitShares:
    """The t_ji. The diagonal of A_j is that without effects, less a part that has a term for each effect.

    Attributes:
        last: The t at the last point, by each set of probes.
    """

    def __init__(self, model: QMLModel) -> None:
        self.model = model
        self.units = Units.from_codes(indices(model.unit_codes, model.device))
        self.of_rows = period_probes(model.matrices, model.rows)
        self.exact, self.of_effects = effect_probes(model)
        self.last = np.zeros((0, model.rows, 0))

    @property
    def is_probed(self) -> bool:
        """Whether any diagonal is an estimate."""
        return len(self.of_rows) > 1 or bool(self.of_effects)

    def _without_effects(self, point: Point, probes: Probes) -> Tensor:
        """(n, parameters + 1): the diagonals of the A_j and of Q.

        A time lag has none. Row weights and random effects act within a unit, and so leave its trace as it is.
        """
        model = self.model
        current = model.filter.current
        count = len(current.links)
        errors = model.whitening(point.eta, is_rough=True).spatial
        static = DynamicFilter(current, [], current.period_sizes)
        solve = static.solver(model.placed(point.lags[:count]), errors.tolerance)

        diagonals = model.y.new_zeros((model.rows, len(point.lags) + len(point.eta) + 1))
        diagonals[:, -1] = 1.0
        for columns in probe_columns(probes, model.device):
            coloured = errors.colour(columns)
            outcomes = solve(coloured, False) if count else coloured
            for j in range(count):
                diagonals[:, j] += (columns * errors.whiten(static.lag(j, outcomes))).sum(1)
            for m in range(errors.size):
                diagonals[:, len(point.lags) + m] += (columns * errors.slope(m, coloured)).sum(1)
        return diagonals

    def _of_effects(self, point: Point, probes: Probes) -> Tensor:
        """What the effects take from those diagonals: with P = I − Q, diag(PA) and, for the errors, diag(QAP)."""
        model = self.model
        fit = model.at(point.eta)
        whitening = fit.whitening
        projection = fit.effects.projection
        matrices = ScoreMatrices(model.filter, model.placed(point.lags), whitening)

        lost = model.y.new_zeros((model.rows, len(point.lags) + len(point.eta) + 1))
        for columns in probes.placed(model.rows, model.device):
            effects = model.effects.expand(columns)
            whitened = whitening.whiten(effects)
            tests = projection.expand(projection.solve(columns))
            lost[:, :-1] += torch.einsum("jrc,rc->rj", matrices.transposed_times(whitened), tests)
            lost[:, -1] += (tests * whitened).sum(1)
            for m in range(whitening.size):
                lost[:, len(point.lags) + m] += (tests * fit.effects.residualise(whitening.slope(m, effects))).sum(1)
        return lost

    def _by_probe_set(self, point: Point) -> np.ndarray:
        """(sets, n, parameters): the t of each row's unit, by each independent set of probes."""
        exact = self._of_effects(point, self.exact)
        whole = torch.stack([self._without_effects(point, probes) - exact for probes in self.of_rows])
        if self.of_effects:
            whole = whole - torch.stack([self._of_effects(point, probes) for probes in self.of_effects])

        traces, dimensions = self.units.sums(whole).tensor_split([-1], -1)
        pooled = traces.sum(1, keepdim=True) / self.model.dimension
        least = 0.1 if self.of_effects else _LEAST_DIMENSION  # probes cannot tell a small dimension from none
        shares = torch.where(dimensions > least, traces / dimensions, pooled)
        for slope in self.model.at(point.eta).whitening.ratio_logdet_slope:  # it only weights the rows
            shares[..., -1] = pooled[..., -1] + slope / self.model.dimension
        return host(self.units.expand(shares))

    def corrected(self, point: Point) -> np.ndarray:
        """(n, parameters): the t of each row's unit."""
        self.last = self._by_probe_set(point)
        return self.last.mean(0)
