"""The results of a model with coefficients by unit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from spatialpyro.errors import OptionError, UnavailableError, check_count, check_level
from spatialpyro.inference.heterogeneous import Data, Spread, equality_test
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators import DenseOperator
from spatialpyro.linalg.tensors import eye, host, moved, resolve_device, tensor
from spatialpyro.progress import progress_bar
from spatialpyro.results.base import Results, ShockSystem, normal_table
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.impacts import AverageImpacts, labelled
from spatialpyro.results.structure import Channel
from spatialpyro.results.tables import Summary
from spatialpyro.weights.ids import group_codes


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


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HeterogeneousResults(Results):
    """What `HeterogeneousSAR.fit` returns. ``params`` is indexed by (unit, term), and ``variances`` by unit.

    Attributes:
        on_bound: For each unit, whether ψ lies on its bound, where its standard error is not valid.
        identification: The smallest eigenvalue of the matrix in Proposition 3. Near zero, ψ is not identified.
        resids: The errors ε.
    """

    on_bound: pd.Series
    identification: float
    resids: pd.Series
    _data: Data
    _spread: Spread
    _order: np.ndarray  # of each term among a unit's (ψ, β)
    _channels: tuple[Channel, ...]
    _column: Callable[[str], pd.Series] | None = None

    def _inside(self, matrix: np.ndarray) -> Tensor:
        """Rows over ``params`` as (rows, N, 1 + K)."""
        return tensor(matrix.reshape(len(matrix), len(self.on_bound), -1)[..., np.argsort(self._order)])

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(
            np.sqrt(host(self._spread.variances())[:, self._order]).ravel(), self.params.index, name="std_error"
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of all units' coefficients. It is formed only here."""
        size = len(self.params)
        require_memory(56 * size**2, f"The covariance of {size:,} coefficients", "Use std_errors or wald_test.")
        return pd.DataFrame(host(self._spread.of(self._inside(np.eye(size)))), self.params.index, self.params.index)

    def _restricted_covariance(self, matrix: np.ndarray) -> np.ndarray:
        most = max(2, self._data.y.shape[-1] // 15)
        if self._spread.influence is not None and len(matrix) > most:
            raise OptionError(
                f"The sandwich rests on {self._data.y.shape[-1]} periods, so a Wald test of more than {most} "
                "restrictions rejects far too often. Test fewer, or use equality_test()."
            )
        return host(self._spread.of(self._inside(matrix)))

    def mean_group(self, by: str | pd.Series | Mapping[Any, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The coefficients' means over units, with standard errors from their spread.

        Where units share ψ, the standard error of its mean comes from the fit's covariance instead.

        Args:
            by: Groups of units: a column of the panel, or a Series indexed by unit.
            level: The intervals' probability.
        """
        units = self.on_bound.index
        if isinstance(by, str):
            if self._column is None:
                raise UnavailableError("A loaded result has no table. Pass the groups as a Series indexed by unit.")
            by = self._column(by)
        codes, labels = (np.zeros(len(units), dtype=int), pd.Index([""])) if by is None else group_codes(by, units)
        values = pd.DataFrame(
            self.params.to_numpy().reshape(len(units), -1), columns=self.params.index[: len(self._order)].droplevel(0)
        )
        sizes = np.bincount(codes)
        if (sizes < 2).any():
            raise UnavailableError(
                f"Group {labels[sizes.argmin()]!r} has one unit, so it has no spread. Merge it with another."
            )
        errors = values.groupby(codes).sem()
        if self._data.groups is not None:
            jacobian = np.zeros((len(labels), len(units), len(self._order)))
            jacobian[codes, np.arange(len(units)), 0] = 1 / sizes[codes]
            errors.iloc[:, int(np.argmin(self._order))] = np.sqrt(
                host(self._spread.of(tensor(jacobian), diagonal=True))
            )
        index = (
            values.columns
            if by is None
            else labelled([(g, term) for g in labels for term in values], ["group", "term"])
        )
        means = pd.Series(values.groupby(codes).mean().to_numpy().ravel(), index)
        return normal_table(means, pd.Series(errors.to_numpy().ravel(), index), level)

    def equality_test(
        self,
        draws: int = 199,
        seed: int | None = 0,
        *,
        executor: Any = None,
        progress: bool | None = None,
        device: str = "cpu",
    ) -> TestResult:
        """Test that all ψ are equal, by a likelihood ratio whose p-value comes from ``draws`` bootstrap samples."""
        check_count("draws", draws, least=19)
        if self._data.count < 2:
            raise UnavailableError("All units are in one group, so their ψ are equal by construction.")
        data = moved(self._data, resolve_device(device))
        with progress_bar(progress, draws, "draw") as bar:
            statistic, pvalue = equality_test(data, draws, resolve_seed(seed), executor, bar.update)
        return TestResult("equal spatial coefficients", statistic, data.count - 1, pvalue)

    def _reduced_form(self) -> tuple[Tensor, Tensor]:
        """Each unit's (ψ, β), and (I − ΨW)⁻¹."""
        values = self._inside(self.params.to_numpy()[None])[0]
        weights = self._data.weights
        return values, torch.linalg.inv(eye(len(weights), weights) - values[:, :1] * weights)

    def predict(self) -> pd.Series:
        """The reduced form's prediction, given each period's regressors."""
        values, inverse = self._reduced_form()
        return pd.Series(
            host(inverse @ (self._data.x @ values[:, 1:, None])[..., 0]).T.ravel(), self.resids.index, name="prediction"
        )

    def impacts(self, level: float = 0.95) -> UnitImpacts:
        """The regressors' effects, on average and by unit."""
        check_level(level)
        if not self._channels:
            raise UnavailableError("The model has no regressors, so it has no impacts.")
        (values, inverse) = self._reduced_form()
        weights = self._data.weights
        units = self.on_bound.index
        reach = inverse.sum(0)
        margin = stats.norm.ppf((1 + level) / 2)
        averages = {}
        parts = {}
        for regressor in dict.fromkeys(channel.regressor for channel in self._channels):
            routes = {}
            for channel in (channel for channel in self._channels if channel.regressor == regressor):
                routes[int(self._order[channel.position])] = eye(len(units), weights)
                for lag in reversed(channel.lags):
                    routes[int(self._order[channel.position])] = (
                        lag.blocks[0] @ routes[int(self._order[channel.position])]
                    )
            effects = inverse @ torch.stack([values[:, j, None] * matrix for j, matrix in routes.items()]).sum(0)
            # dS = R (dΨ W S + Σ_m diag(dβ_m) W_m) with R = (I − ΨW)⁻¹, so ψ is one more route.
            routes[0] = weights @ effects
            sums = {"direct": effects.diagonal(), "received": effects.sum(1), "emitted": effects.sum(0)}
            columns = {}
            mean_slopes = {}
            for kind, value in sums.items():
                jacobian = values.new_zeros((len(units), *values.shape))
                for j, matrix in routes.items():
                    own = inverse * matrix.T
                    jacobian[..., j] = (
                        own
                        if kind == "direct"
                        else (inverse * matrix.sum(1) if kind == "received" else reach * matrix.T) - own
                    )
                columns[kind] = host(value if kind == "direct" else value - sums["direct"])
                columns[f"{kind}_se"] = host(self._spread.of(jacobian, diagonal=True).sqrt())
                mean_slopes[kind] = jacobian.mean(0)
            parts[regressor] = pd.DataFrame(columns, units)
            direct = columns["direct"].mean()
            indirect = columns["received"].mean()
            slopes = torch.stack(
                [mean_slopes["direct"], mean_slopes["received"], mean_slopes["direct"] + mean_slopes["received"]]
            )
            row = {"direct": direct, "indirect": indirect, "total": direct + indirect}
            for (kind, value), error in zip(
                list(row.items()), host(self._spread.of(slopes, diagonal=True).sqrt()), strict=True
            ):
                row |= {
                    f"{kind}_se": error,
                    f"{kind}_lower": value - margin * error,
                    f"{kind}_upper": value + margin * error,
                }
            averages[regressor] = row
        return UnitImpacts(pd.DataFrame(averages).T.rename_axis("regressor"), pd.concat(parts, names=["regressor"]))

    def _shock_system(self) -> ShockSystem:
        psi = self.params.to_numpy()[int(np.argmin(self._order)) :: len(self._order)]
        spatial = Filter([Link(0, 0, DenseOperator(host(self._data.weights), psi))], len(psi))
        return spatial, np.ones(1), 0, (self.facts["Outcome"],), self.on_bound.index

    def _headline(self) -> pd.DataFrame:
        return self.mean_group()[["estimate", "std_error", "pvalue"]]

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        spatial = self._coefficient_table(level).iloc[int(np.argmin(self._order)) :: len(self._order)]
        title = f"{spatial.index[0][1]} by unit, with {100 * level:g}% intervals"
        by_unit = spatial.droplevel(1).assign(variance=self.variances.to_numpy(), on_bound=self.on_bound.to_numpy())
        return {"Mean-group estimates": self.mean_group(level=level), title: by_unit, "Diagnostics": self.diagnostics()}
