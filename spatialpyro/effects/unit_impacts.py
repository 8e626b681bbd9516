"""The effects of regressors whose coefficients differ by unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.effects.impacts import AverageImpacts, average_table
from spatialpyro.effects.uncertainty import Estimates
from spatialpyro.inference.likelihood.heterogeneous import Spread
from spatialpyro.linalg.tensors import eye, host
from spatialpyro.report.summary import Summary


@dataclass(frozen=True, repr=False)
class UnitImpacts(AverageImpacts):
    """The effects (I − ΨW)⁻¹ Σ_m diag(β_m) W_m of each regressor, within one period, by the delta method.

    Attributes:
        table: The average ``direct``, ``indirect`` and ``total`` effect by regressor, with their uncertainty.
        by_unit: By (regressor, unit): ``direct``, ``received`` from a change at all others, and ``emitted`` to all
            others, each with a standard error.
    """

    table: pd.DataFrame
    by_unit: pd.DataFrame

    def summary(self) -> Summary:
        """The averages with their intervals, for printing or export."""
        return Summary("Average impacts", {"Columns": "estimates with delta-method standard errors"}, self._tables())


class _Jacobians(NamedTuple):
    """(units, N, 1 + K): how each unit's effect of one kind moves with every unit's (ψ, β)."""

    direct: Tensor
    received: Tensor
    emitted: Tensor


def unit_impacts(
    coefficients: Tensor,
    weights: Tensor,
    routes: Mapping[str, Mapping[int, Tensor]],
    spread: Spread,
    units: pd.Index,
    level: float,
) -> UnitImpacts:
    """``coefficients`` holds each unit's (ψ, β). ``routes`` gives each regressor's matrix W_m by its place there."""
    inverse = torch.linalg.inv(eye(len(weights), weights) - coefficients[:, :1] * weights)
    by_unit = {}
    averages = []
    average_errors = []

    def errors(jacobian: Tensor) -> np.ndarray:
        return host(spread.of(jacobian, diagonal=True).sqrt())

    for regressor, matrices in routes.items():
        effects = inverse @ torch.stack([coefficients[:, j, None] * matrix for j, matrix in matrices.items()]).sum(0)
        direct = effects.diagonal()
        sums = {"direct": direct, "received": effects.sum(1) - direct, "emitted": effects.sum(0) - direct}
        # dS = R (dΨ W S + Σ_m diag(dβ_m) W_m) with R = (I − ΨW)⁻¹, so ψ is one more route.
        jacobians = _jacobians(inverse, {**matrices, 0: weights @ effects}, coefficients.shape[1])
        columns = {}
        for kind, values in sums.items():
            columns[kind] = host(values)
            columns[f"{kind}_se"] = errors(getattr(jacobians, kind))
        by_unit[regressor] = pd.DataFrame(columns, units)

        own = jacobians.direct.mean(0)
        others = jacobians.received.mean(0)
        averages.append([float(direct.mean()), float(sums["received"].mean()), float(effects.sum(1).mean())])
        average_errors.append(errors(torch.stack([own, others, own + others])))

    kinds = zip(("direct", "indirect", "total"), np.transpose(averages), np.transpose(average_errors), strict=True)
    found = {kind: Estimates.normal(estimate, se, level) for kind, estimate, se in kinds}
    table = average_table(found, pd.Index(list(routes), name="regressor"))
    return UnitImpacts(table, pd.concat(by_unit, names=["regressor"]))


def _jacobians(inverse: Tensor, routes: Mapping[int, Tensor], width: int) -> _Jacobians:
    found = _Jacobians(*inverse.new_zeros((3, *inverse.shape, width)))
    for j, matrix in routes.items():
        own = inverse * matrix.T
        found.direct[..., j] = own
        found.received[..., j] = inverse * matrix.sum(1) - own
        found.emitted[..., j] = inverse.sum(0) * matrix.T - own
    return found
