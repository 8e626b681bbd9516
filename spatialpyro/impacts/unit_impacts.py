"""The effects of regressors whose coefficients differ by unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.fitted.uncertainty import Estimates
from spatialpyro.impacts.estimand import Estimand, Label, Size
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import require_stable
from spatialpyro.impacts.impacts import AverageImpacts, average_table
from spatialpyro.impacts.responses import require_positive
from spatialpyro.inference.heterogeneous.fit import UnitCovariance
from spatialpyro.linalg.multipliers.propagation import LONG_RUN
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import eye, host, tensor
from spatialpyro.report.display import Block
from spatialpyro.report.labels import crossed, label_index
from spatialpyro.report.summary import Summary


@dataclass(frozen=True, repr=False)
class UnitImpacts(AverageImpacts):
    """The effects (I − ΨW)⁻¹ Σ_m diag(β_m) W_m of each regressor, averaged over the periods, by the delta method.

    Attributes:
        table: The average ``direct``, ``indirect`` and ``total`` effect by regressor, with their uncertainty.
        by_unit: By (regressor, unit): ``direct``, ``received`` from a change at all others, and ``emitted`` to all
            others, each with a standard error.
        notes: Caveats.
    """

    table: pd.DataFrame
    by_unit: pd.DataFrame
    notes: tuple[str, ...] = ()
    _title: str = "Average impacts"
    _change: str = "one unit"
    _blocks: Mapping[str, Block] = field(default_factory=dict)

    def _heading(self) -> Summary:
        facts = {"Effect": f"of {self._change}", "Columns": "estimates with delta-method standard errors"}
        return Summary(self._title, facts, notes=self.notes)


class _Jacobians(NamedTuple):
    """(units, N, 1 + K): how each unit's effect of one kind moves with every unit's (ψ, β)."""

    direct: Tensor
    received: Tensor
    emitted: Tensor


class _Entry(NamedTuple):
    """An N × N ``matrix`` that the coefficients at ``place`` scale by row, and a number of ``periods``."""

    place: int
    matrix: Tensor
    periods: int


class _Process:
    """y_t = ΨW y_t + Σ_k diag(τ_k) B_k y_{t−k} + forcing, for the ``carried`` B_k with their delays."""

    def __init__(self, coefficients: Tensor, weights: Tensor, carried: Sequence[_Entry]) -> None:
        self.coefficients = coefficients
        self.lags = [_Entry(0, weights, 0), *carried]
        self.identity = eye(len(weights), weights)
        self._impulses = [torch.linalg.inv(self.identity - self.scaled(self.lags[0]))]
        if carried:
            require_stable(self._root())

    def scaled(self, entry: _Entry) -> Tensor:
        return self.coefficients[:, entry.place, None] * entry.matrix

    def _root(self) -> float:
        size = len(self.identity)
        depth = max(lag.periods for lag in self.lags)
        companion = np.eye(depth * size, k=-size)
        for lag in self.lags[1:]:
            companion[:size, (lag.periods - 1) * size : lag.periods * size] += host(
                self._impulses[0] @ self.scaled(lag)
            )
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def impulse(self, periods: int) -> Tensor:
        """The response so many periods after a forcing of one period."""
        while len(self._impulses) <= periods:
            carried = [
                self.scaled(lag) @ self._impulses[-lag.periods]
                for lag in self.lags[1:]
                if lag.periods <= len(self._impulses)
            ]
            self._impulses.append(self._impulses[0] @ sum(carried, 0 * self.identity))
        return self._impulses[periods]

    def effects(self, entries: Sequence[_Entry]) -> tuple[Tensor, list[tuple[Tensor, _Entry]]]:
        """S, for forcings that have lasted their ``periods``; and the pairs (R, M) of dS = Σ R diag(dθ) M."""
        if entries[0].periods == LONG_RUN:
            inverse = torch.linalg.inv(self.identity - sum(map(self.scaled, self.lags)))
            effects = inverse @ sum(map(self.scaled, entries))
            through_lags = [lag._replace(matrix=lag.matrix @ effects) for lag in self.lags]
            return effects, [(inverse, entry) for entry in (*entries, *through_lags)]
        path: list[Tensor] = []
        pairs = []
        for ago in range(max(entry.periods for entry in entries), -1, -1):
            acting = [entry for entry in entries if entry.periods >= ago]
            acting += [
                lag._replace(matrix=lag.matrix @ path[-lag.periods])
                for lag in self.lags[1:]
                if lag.periods <= len(path)
            ]
            path.append(self.impulse(0) @ sum(map(self.scaled, acting)))
            acting.append(self.lags[0]._replace(matrix=self.lags[0].matrix @ path[-1]))
            pairs += [(self.impulse(ago), entry) for entry in acting]
        return path[-1], pairs


@dataclass(frozen=True)
class UnitModel:
    """Each unit's (ψ, β) with their ``covariance``. ``order`` is each term's place there, and ``y`` is (N, T)."""

    coefficients: Tensor
    weights: Tensor
    covariance: UnitCovariance
    order: np.ndarray
    units: pd.Index
    y: Tensor

    def _mean_matrix(self, lags: Sequence[Operator], size: Size | None, used: np.ndarray) -> Tensor:
        """The N × N matrix of ``lags`` times diag(size), on average over the periods."""
        count = len(self.units)
        sizes = np.ones(len(used)) if size is None else size.values[used]
        blocks = [lag.among(used).blocks for lag in lags]
        alike: dict[tuple[int, ...], tuple[list[Operator], list[np.ndarray]]] = {}
        for period, own in enumerate(sizes.reshape(-1, count)):
            matrices: list[Operator] = [each[period] for each in blocks]
            alike.setdefault(tuple(map(id, matrices)), (matrices, []))[1].append(own)
        parts = [
            reduce(lambda x, matrix: matrix @ x, reversed(matrices), torch.diag(tensor(np.sum(own, axis=0))))
            for matrices, own in alike.values()
        ]
        return sum(parts, torch.zeros_like(self.weights)) * count / len(used)

    def impacts(self, estimand: Estimand, groups: RowGroups | None, level: float) -> UnitImpacts:
        """The answer to an estimand, with averages over all units or over each of these groups of them."""
        receivers = self._receivers(estimand)
        averaging = tensor((groups or RowGroups.whole(len(self.units))).averaging.toarray().T)
        nothing = [_Entry(0, torch.zeros_like(self.weights), 0)]
        found: dict[Label, tuple[_Process, list[_Entry]]] = {}
        for counterfactual in estimand.counterfactuals:
            rows = counterfactual.form.used
            carried = [
                _Entry(
                    int(self.order[position]),
                    self._mean_matrix([link.operator] if link.operator else [], None, rows),
                    delay,
                )
                for position, (delay, link) in counterfactual.carried.items()
            ]
            process = _Process(self.coefficients, self.weights, carried)
            for partial_effect in counterfactual.partial_effects:
                shock, size = partial_effect.source
                entry = _Entry(
                    int(self.order[partial_effect.position]),
                    partial_effect.factor * self._mean_matrix(shock.lags, size, rows),
                    shock.periods,
                )
                found.setdefault(partial_effect.label, (process, []))[1].append(entry)

        by_unit = []
        averages = []
        for label in estimand.labels:
            own, entries = found.get(label, (process, nothing))
            table, average = self._of_one(*own.effects(entries), receivers, averaging)
            by_unit.append(table)
            averages.append(average)
        index = label_index(estimand.labels, estimand.names)
        kinds = zip(("direct", "indirect", "total"), *np.concatenate(averages, axis=-1), strict=True)
        estimates = {kind: Estimates.normal(estimate, se, level) for kind, estimate, se in kinds}
        table = average_table(estimates, index if groups is None else crossed(index, groups.labels, groups.labels.name))
        units = pd.concat(by_unit, keys=list(index), names=list(estimand.names))
        return UnitImpacts(table, units, estimand.notes, estimand.title, estimand.change)

    def _receivers(self, estimand: Estimand) -> Tensor:
        """(N, 1): what each unit's effects are multiplied by. An elasticity is taken at the unit's mean outcome."""
        (factor,) = estimand.to_logs or (1.0,)
        means = host(self.y.mean(-1, keepdim=True))
        return tensor(1 / require_positive(means) if factor is None else np.full(means.shape, factor))

    def _of_one(
        self, effects: Tensor, pairs: Sequence[tuple[Tensor, _Entry]], receivers: Tensor, averaging: Tensor
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """One row's effects by unit; and (estimates or errors, direct or indirect or total, groups) on average."""
        effects = receivers * effects
        jacobians = _Jacobians(*effects.new_zeros((3, *effects.shape, self.coefficients.shape[1])))
        for response, (place, matrix, _) in pairs:
            inverse = receivers * response
            own = inverse * matrix.T
            jacobians.direct[..., place] += own
            jacobians.received[..., place] += inverse * matrix.sum(1) - own
            jacobians.emitted[..., place] += inverse.sum(0) * matrix.T - own

        def errors(jacobian: Tensor) -> np.ndarray:
            return host(self.covariance.of(jacobian, diagonal=True).sqrt())

        direct = effects.diagonal()
        sums = {"direct": direct, "received": effects.sum(1) - direct, "emitted": effects.sum(0) - direct}
        columns = {}
        for kind, values in sums.items():
            columns[kind] = host(values)
            columns[f"{kind}_se"] = errors(getattr(jacobians, kind))
        estimates = [host(averaging @ values) for values in (direct, sums["received"], effects.sum(1))]
        slopes = (jacobians.direct, jacobians.received, jacobians.direct + jacobians.received)
        return pd.DataFrame(columns, self.units), np.array(
            [estimates, [errors(torch.tensordot(averaging, one, 1)) for one in slopes]]
        )
