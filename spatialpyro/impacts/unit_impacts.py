"""The effects of regressors whose coefficients differ by unit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import UnavailableError
from spatialpyro.fitted.estimability import is_unidentified
from spatialpyro.fitted.uncertainty import DeltaMethod, Estimates, Posterior
from spatialpyro.impacts.estimand import Estimand, Label, Size
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import require_stable
from spatialpyro.impacts.impacts import AverageImpacts, average_table, warn_of_blanks
from spatialpyro.impacts.responses import require_positive
from spatialpyro.inference.heterogeneous.fit import UnitCovariance
from spatialpyro.linalg.multipliers.propagation import LONG_RUN
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import eye, host, tensor
from spatialpyro.progress import tracked
from spatialpyro.report.description import Description
from spatialpyro.report.display import Block
from spatialpyro.report.labels import crossed, label_index
from spatialpyro.report.summary import Summary


@dataclass(frozen=True, repr=False)
class UnitImpacts(AverageImpacts):
    """The effects (I − ΨW)⁻¹ Σ_m diag(β_m) W_m of each regressor, averaged over the periods.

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
    _method: str = DeltaMethod.method
    _blocks: Mapping[str, Block] = field(default_factory=dict)
    _description: Description | None = None

    def _table_at(self, level: float) -> pd.DataFrame:
        """From the normal distribution, also for a posterior."""
        found = {
            kind: Estimates.normal(self.table[kind].to_numpy(), self.table[f"{kind}_se"].to_numpy(), level)
            for kind in ("direct", "indirect", "total")
        }
        return average_table(found, self.table.index)

    def _heading(self) -> Summary:
        facts = {"Effect": f"of {self._change}", "Columns": self._method}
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

    def scaled(self, entry: _Entry) -> Tensor:
        return self.coefficients[:, entry.place, None] * entry.matrix

    def root(self) -> float:
        """The largest in size."""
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
        drifts: defaultdict[Label, list[np.ndarray]] = defaultdict(list)
        for counterfactual in estimand.counterfactuals:
            rows = counterfactual.form.used
            carried = [
                _Entry(
                    int(self.order[position]),
                    self._mean_matrix([link.operator] if link.operator else [], None, rows),
                    delay,
                )
                for position, (delay, link) in counterfactual.carried
            ]
            process = _Process(self.coefficients, self.weights, carried)
            if carried:
                require_stable(process.root())
            for partial_effect in counterfactual.partial_effects:
                shock, size = partial_effect.source
                matrix = self._mean_matrix(shock.lags, size, rows)
                if partial_effect.drift:
                    drifts[partial_effect.label].append(partial_effect.drift * host(matrix))
                if partial_effect.position is not None:
                    entry = _Entry(
                        int(self.order[partial_effect.position]), partial_effect.factor * matrix, shock.periods
                    )
                    found.setdefault(partial_effect.label, (process, []))[1].append(entry)
        blank = [
            label for label, parts in drifts.items() if is_unidentified(np.sum(parts, 0), np.abs(parts).sum(0)).any()
        ]

        by_unit = []
        averages = []
        for label in estimand.labels:
            own, entries = found.get(label, (process, nothing))
            table, average = self._of_one(own, entries, receivers, averaging, level)
            by_unit.append(table * np.nan if label in blank else table)
            averages.append(average * np.nan if label in blank else average)
        index = label_index(estimand.labels, estimand.names)
        kinds = zip(("direct", "indirect", "total"), np.concatenate(averages, axis=-1).swapaxes(0, 1), strict=True)
        estimates = {kind: Estimates(*parts) for kind, parts in kinds}
        table = average_table(estimates, index if groups is None else crossed(index, groups.labels, groups.labels.name))
        units = pd.concat(by_unit, keys=list(index), names=list(estimand.names))
        notes = (*estimand.notes, *warn_of_blanks(index[[label in blank for label in estimand.labels]]))
        return UnitImpacts(table, units, notes, estimand.title, estimand.change, self._method)

    @property
    def _method(self) -> str:
        return DeltaMethod.method

    def _receivers(self, estimand: Estimand) -> Tensor:
        """(N, 1): what each unit's effects are multiplied by. An elasticity is taken at the unit's mean outcome."""
        (factor,) = estimand.to_logs or (1.0,)
        means = host(self.y.mean(-1, keepdim=True))
        return tensor(1 / require_positive(means) if factor is None else np.full(means.shape, factor))

    def _of_one(
        self, process: _Process, entries: Sequence[_Entry], receivers: Tensor, averaging: Tensor, level: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """One row's effects by unit; and (the `Estimates`, direct or indirect or total, groups) on average."""
        effects, pairs = process.effects(entries)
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

        sums = _sums(effects)
        columns = {}
        for kind, values in sums.items():
            columns[kind] = host(values)
            columns[f"{kind}_se"] = errors(getattr(jacobians, kind))
        slopes = (jacobians.direct, jacobians.received, jacobians.direct + jacobians.received)
        of_averages = np.array([errors(torch.tensordot(averaging, one, 1)) for one in slopes])
        return pd.DataFrame(columns, self.units), np.array(
            Estimates.normal(_averages(sums, averaging), of_averages, level)
        )


def _sums(effects: Tensor) -> dict[str, Tensor]:
    """Each unit's effects, from the matrix of them."""
    direct = effects.diagonal()
    return {"direct": direct, "received": effects.sum(1) - direct, "emitted": effects.sum(0) - direct}


def _averages(sums: Mapping[str, Tensor], averaging: Tensor) -> np.ndarray:
    """(direct or indirect or total, groups)."""
    return host(torch.stack([sums["direct"], sums["received"], sums["direct"] + sums["received"]]) @ averaging.T)


@dataclass(frozen=True)
class SampledUnitModel(UnitModel):
    """The same with the posterior of the effects, from (draws, N, 1 + K) ``draws`` of the coefficients."""

    draws: Tensor

    @property
    def _method(self) -> str:
        return Posterior(host(self.draws)).method

    def _of_one(
        self, process: _Process, entries: Sequence[_Entry], receivers: Tensor, averaging: Tensor, level: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        by_draw = []
        for coefficients in tracked(self.draws, "Effects"):
            own = _Process(coefficients, self.weights, process.lags[1:])
            if entries[0].periods == LONG_RUN and len(own.lags) > 1 and own.root() >= 1:
                raise UnavailableError(
                    "The process is unstable in some draws, so its long-run effects have no posterior mean. Use a "
                    "number of periods as the horizon."
                )
            by_draw.append(_sums(receivers * own.effects(entries)[0]))
        columns: dict[str, np.ndarray] = {}
        for kind in by_draw[0]:
            values = host(torch.stack([sums[kind] for sums in by_draw]))
            columns |= {kind: values.mean(0), f"{kind}_se": values.std(0, ddof=1)}
        averages = np.array([_averages(sums, averaging) for sums in by_draw])
        return pd.DataFrame(columns, self.units), np.array(Posterior(averages).summarise(averages, level))
