"""The results of a model with coefficients by unit."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, UnavailableError, warn
from spatialpyro.fitted.estimability import NullSpace
from spatialpyro.fitted.fixed_effects import Effect
from spatialpyro.fitted.reduced_form import ReducedForm
from spatialpyro.fitted.structure import Channel, Structure, impact_caveats
from spatialpyro.formulas.derivatives.changes import Variables
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.impacts.estimand import Estimand, Per, regressor_estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import Horizon, Horizons, horizon_estimand
from spatialpyro.impacts.marginal import MarginalRequest, marginal_estimand
from spatialpyro.impacts.unit_impacts import UnitImpacts, UnitModel
from spatialpyro.inference.factors import Cells
from spatialpyro.inference.heterogeneous.equality import equality_test
from spatialpyro.inference.heterogeneous.fit import CommonPart, Data, UnitCovariance
from spatialpyro.inference.heterogeneous.mean_group import MeanGroup, mean_group
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.inference.tests.panel import pesaran_cd
from spatialpyro.linalg.filters.filter import Filter
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.operators.base import DenseOperator
from spatialpyro.linalg.tensors import host, moved, resolve_device, tensor
from spatialpyro.options import check_count, check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.models import UnitPredictor
from spatialpyro.progress import progress_bar
from spatialpyro.report.labels import crossed
from spatialpyro.results.base import LikelihoodBasis, Results, ShockSystem, normal_table
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.arrays import (
    common_part_group,
    read_common_part,
    read_unit_covariance,
    read_unit_data,
    unit_covariance_group,
    unit_data_group,
)
from spatialpyro.storage.group import InvalidContentError
from spatialpyro.storage.structure import channel_records, read_channels
from spatialpyro.tables.panel import Panel
from spatialpyro.weights.ids import group_codes


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HeterogeneousResults(Results):
    """What `HeterogeneousSAR.fit` returns. ``params`` is indexed by (unit, term), and ``variances`` by unit.

    Attributes:
        on_bound: For each unit, whether ψ lies on its bound, where its standard error is not valid.
        identification: The smallest eigenvalue of the matrix in Proposition 3. Near zero, ψ is not identified.
        resids: The errors ε, less any common factors.
    """

    on_bound: pd.Series
    identification: float
    resids: pd.Series
    _data: Data
    _unit_covariance: UnitCovariance
    _order: np.ndarray  # of each term among a unit's (ψ, β)
    _channels: tuple[Channel, ...]
    _jackknifed: np.ndarray | None = None  # (units, terms): the coefficients less their short-panel bias
    _common: CommonPart | None = None
    _tests_dependence: bool = False

    _KIND = "heterogeneous"

    @property
    def _lag_position(self) -> int:
        """Of the spatial lag among the terms."""
        return int(np.argmin(self._order))

    def _require_common(self) -> CommonPart:
        if self._common is None:
            raise UnavailableError("This model has no common factors. Use factors=.")
        return self._common

    @property
    def _factor_numbers(self) -> pd.Index:
        return pd.RangeIndex(1, self._data.factors + 1, name="factor")

    @property
    def factors(self) -> pd.DataFrame:
        """The expected common factors in each period, the strongest first. The factors themselves are standard
        normal."""
        periods = self.resids.index.get_level_values(-1).unique()
        return pd.DataFrame(host(self._require_common().factors), periods, self._factor_numbers, copy=True)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each unit's loadings on the `factors`, in the outcome's units."""
        return pd.DataFrame(host(self._require_common().loadings), self.on_bound.index, self._factor_numbers, copy=True)

    def _later_tests(self) -> dict[str, Statistic]:
        if not self._tests_dependence:
            return {}
        cells = Cells(*(self.resids.index.get_level_values(level).factorize()[0] for level in (-1, 0)))
        test = pesaran_cd(self.resids.to_numpy(), cells, is_signed=self._common is not None)
        return {"pesaran_cd": test} if isinstance(test, Statistic) else {}

    def _inside(self, matrix: np.ndarray) -> Tensor:
        """Rows over ``params`` as (rows, N, 1 + K)."""
        return tensor(matrix.reshape(len(matrix), len(self.on_bound), -1)[..., np.argsort(self._order)])

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(
            np.sqrt(host(self._unit_covariance.variances())[:, self._order]).ravel(),
            self.params.index,
            name="std_error",
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of all units' coefficients. It is formed only here."""
        size = len(self.params)
        require_memory(56 * size**2, f"The covariance of {size:,} coefficients", "Use std_errors or wald_test.")
        return pd.DataFrame(
            host(self._unit_covariance.of(self._inside(np.eye(size)))), self.params.index, self.params.index
        )

    def _restricted_covariance(self, matrix: np.ndarray) -> np.ndarray:
        most = max(2, self._data.y.shape[-1] // 15)
        if self._unit_covariance.influence is not None and len(matrix) > most:
            raise OptionError(
                f"The sandwich rests on {self._data.y.shape[-1]} periods, so a Wald test of more than {most} "
                "restrictions rejects far too often. Test fewer, or use equality_test()."
            )
        return host(self._unit_covariance.of(self._inside(matrix)))

    def mean_group(self, by: str | pd.Series | Mapping[Any, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The coefficients' means over units, as estimates of their means in the population of units.

        The standard errors come from the estimates' spread, and allow for the correlation of their errors between
        neighbours. Where units share ψ, that of its mean comes from the fit's covariance alone. With a lagged outcome,
        the means are corrected by the half-panel jackknife.

        Args:
            by: Groups of units: a column of the panel, or a Series indexed by unit.

        Returns:
            A DataFrame by term, or by group and term, with the estimate, its standard error and its interval.
        """
        units = self.on_bound.index
        terms = self.params.index[: len(self._order)].droplevel(0)
        codes = np.zeros(len(units), dtype=int)
        index = terms
        if by is not None:
            codes, labels = group_codes(self._unit_column(by) if isinstance(by, str) else by, units)
            sizes = np.bincount(codes)
            if (sizes < 2).any():
                raise UnavailableError(
                    f"Group {labels[sizes.argmin()]!r} has one unit, so it has no spread. Merge it with another."
                )
            index = crossed(pd.Index(labels, name="group"), terms, "term")
        groups = [self._mean_of(np.flatnonzero(codes == code)) for code in range(codes.max() + 1)]
        means = np.concatenate([host(group.mean)[self._order] for group in groups])
        errors = np.concatenate([host(group.std_error)[self._order] for group in groups])
        return normal_table(pd.Series(means, index), pd.Series(errors, index), level)

    def _mean_of(self, members: np.ndarray) -> MeanGroup:
        coefficients = self._coefficients
        if self._jackknifed is not None:
            coefficients = tensor(self._jackknifed[:, np.argsort(self._order)])
        return mean_group(coefficients, members, self._unit_covariance, self._data)

    def _unit_column(self, name: str) -> pd.Series:
        """A column of the table in the sample's rows, by unit."""
        if self._table is None:
            raise UnavailableError("This file has format 1, and no table. Pass the groups as a Series indexed by unit.")
        rows = self._table.index.get_indexer(self.resids.index)
        return self._table._column(name).take(rows).set_axis(self.resids.index.get_level_values(0))

    def _columns_to_save(self) -> list[str]:
        """Any column that is constant within units can group them."""
        assert self._table is not None
        names = super()._columns_to_save()
        for name in self._table.frame:
            with contextlib.suppress(TypeError):  # values that cannot be hashed group nothing
                if self._unit_column(name).groupby(level=0, observed=True).nunique().max() == 1:
                    names.append(name)
        return names

    def equality_test(
        self,
        draws: int = 199,
        seed: int | None = 0,
        *,
        executor: Any = None,
        progress: bool | None = None,
        device: str = "cpu",
    ) -> TestResult:
        """Test that all ψ are equal, by a likelihood ratio whose p-value comes from ``draws`` bootstrap samples.

        They give each unit's whole series of residuals a random sign, and so allow for errors that persist.

        Args:
            draws: The number of bootstrap samples.
        """
        check_count("draws", draws, least=19)
        if self._data.count < 2:
            raise UnavailableError("All units are in one group, so their ψ are equal by construction.")
        data = moved(self._data, resolve_device(device))
        with progress_bar(progress, draws, "draw") as bar:
            found = equality_test(data, draws, resolve_seed(seed), executor, bar.update)
        return TestResult("equal spatial coefficients", found.statistic, found.df, found.pvalue)

    @property
    def _coefficients(self) -> Tensor:
        """(N, 1 + K): each unit's (ψ, β)."""
        return self._inside(self.params.to_numpy()[None])[0]

    @property
    def _sample(self) -> pd.Index:
        return self.resids.index

    def _predictor(self, panel: Panel | None, weights: WeightsArgument, given: Given) -> UnitPredictor:
        coefficients = self.params.to_numpy().reshape(len(self.variances), -1)
        target = self._target(panel, weights, given)
        return UnitPredictor(
            coefficients,
            self.variances,
            self._unit_covariance,
            self._order,
            target,
            given,
            self._common,
            self.resids.index.get_level_values(-1).unique(),
        )

    def predict(
        self, panel: Panel | None = None, given: Given = "regressors", *, weights: WeightsArgument = None
    ) -> pd.Series:
        """The expected outcome of the sample's units, in any periods. See `RegressionResults.predict`.

        Common factors enter with their estimates in the sample's periods, and as zero in others.

        Returns:
            A Series by row.
        """
        if panel is None and weights is None and given == "regressors" and self._data.outside is None:
            psi, slopes = self._coefficients.tensor_split([1], 1)
            linear = (self._data.x @ slopes[..., None])[..., 0]
            predicted = self._data.reduced_form(
                psi[:, 0], linear if self._common is None else linear + self._common.values
            )
            return pd.Series(host(predicted).T.ravel(), self.resids.index, name="prediction")
        predictor = self._predictor(panel, weights, given)
        target = predictor.target
        return target.blanked(pd.Series(predictor.mean()[:, 0], target.design.index, name="prediction"))

    def predict_interval(
        self,
        panel: Panel | None = None,
        given: Given = "regressors",
        *,
        weights: WeightsArgument = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`predict` with the ``se``, ``lower`` and ``upper`` of the outcome, from each unit's variance and
        coefficients.

        Returns:
            A DataFrame by row, with the columns ``prediction``, ``se``, ``lower`` and ``upper``.
        """
        check_level(level)
        predictor = self._predictor(panel, weights, given)
        return predictor.target.blanked(predictor.distribution().table(predictor.target.design.index, level))

    def _effects_table(
        self, estimand: Estimand, by: str | pd.Series | Mapping[Any, Any] | None, level: float
    ) -> UnitImpacts:
        estimand.require_levels()
        units = self.on_bound.index
        groups = None
        if by is not None:
            codes, labels = group_codes(self._unit_column(by) if isinstance(by, str) else by, units)
            groups = RowGroups(codes, pd.Index(labels, name=by if isinstance(by, str) else "group"))
        if any(counterfactual.carried for counterfactual in estimand.counterfactuals):
            message = (
                "Each unit's coefficient of the lagged outcome has a bias of order 1/T (Nickell 1981), and so have "
                "these effects. SpatialRegression with effects='fixed' and method='qml' has none, with common "
                "coefficients."
            )
            estimand = replace(estimand, notes=(*estimand.notes, warn(message)))
        return replace(
            self._unit_model().impacts(estimand, groups, level), _blocks=self._blocks, _description=self._description
        )

    def _unit_model(self) -> UnitModel:
        units = self.on_bound.index
        return UnitModel(
            self._coefficients, self._data.weights, self._unit_covariance, self._order, units, self._data.y
        )

    def impacts(
        self, level: float = 0.95, *, horizon: Horizon = None, by: str | pd.Series | Mapping[Any, Any] | None = None
    ) -> UnitImpacts:
        """The regressors' effects, on average and by unit.

        Args:
            by: Average by groups of whole units: a column, or a Series or a dict by unit.
        """
        if horizon is not None:
            estimand = horizon_estimand(self._design(self.resids.index), "unit", Horizons.of(horizon))
            return self._effects_table(estimand, by, level)
        form = ReducedForm(Filter([], self.nobs), (), tensor(np.zeros((self.nobs, 0))), ())
        structure = Structure(
            form, self._specification.outcomes, self.resids.index, self._channels, impact_caveats(self._specification)
        )
        return self._effects_table(regressor_estimand(structure, "unit"), by, level)

    def marginal_effects(
        self,
        variables: Variables = None,
        *,
        horizon: Horizon = None,
        by: str | pd.Series | Mapping[Any, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        per: Per = "unit",
        elasticities: bool = False,
        level: float = 0.95,
    ) -> UnitImpacts:
        """The effects of columns through every term that they enter, on average and by unit.

        An elasticity is taken at the unit's mean outcome.

        Args:
            by: Average by groups of whole units: a column, or a Series or a dict by unit.
        """
        request = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon))
        design = self._design(self._sample)
        intercepts = Effect(pd.Series(0.0, design.unit_ids), host(design.units.codes), is_unit=True)
        estimand = marginal_estimand(design, request, NullSpace(design, [intercepts]))
        return self._effects_table(estimand, by, level)

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        return LikelihoodBasis(host(self._data.y).T.reshape(-1, 1), self.nobs)

    def _shock_system(self) -> ShockSystem:
        psi = host(self._coefficients[:, 0])
        spatial = Filter.of([DenseOperator(host(self._data.weights), psi)], len(psi))
        outcomes = self._specification.outcomes
        return ShockSystem(spatial, np.ones(1), 0, outcomes, self.on_bound.index, np.arange(len(psi)))

    def _headline(self) -> pd.DataFrame:
        return self.mean_group()[["estimate", "std_error", "pvalue"]]

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        spatial = self._coefficient_table(level).iloc[self._lag_position :: len(self._order)]
        title = f"{spatial.index[0][1]} by unit, with {100 * level:g}% intervals"
        by_unit = spatial.droplevel(1).assign(variance=self.variances.to_numpy(), on_bound=self.on_bound.to_numpy())
        return {"Mean-group estimates": self.mean_group(level=level), title: by_unit, "Diagnostics": self.diagnostics()}

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        root = archive.root
        archive.put_rows("residuals", self.resids)
        archive.put_series("on_bound", self.on_bound, "unit")
        root.attributes |= {"identification": self.identification, "term_places": self._order.tolist()}
        root.attributes["channels"] = channel_records(self._channels, archive.matrices)
        root.groups["data"] = unit_data_group(self._data)
        root.groups["spread"] = unit_covariance_group(self._unit_covariance)
        root.attributes["tests_dependence"] = self._tests_dependence
        if self._common is not None:
            root.groups["common"] = common_part_group(self._common)
        if self._jackknifed is not None:
            root.put("jackknifed", self._jackknifed, "unit", "term")

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        root = archive.root
        rows = len(archive.labels("row"))
        units = len(archive.labels("unit"))
        terms = len(archive.labels("coefficient")) // units
        if sorted(root["term_places"]) != list(range(terms)):
            raise InvalidContentError("term_places must give each term a place of its own")
        lengths = {"unit": units, "period": rows // units, "term": terms, "regressor": terms - 1}
        data = read_unit_data(root.group("data"), lengths)
        return super()._fields(archive) | {
            "_common": read_common_part(root.group("common"), lengths | {"factor": data.factors})
            if data.factors
            else None,
            "_tests_dependence": root.attributes.get("tests_dependence", False),
            "on_bound": archive.series("on_bound", "unit", "on_bound"),
            "identification": root["identification"],
            "resids": archive.series("residuals", "row", "residual"),
            "_data": data,
            "_unit_covariance": read_unit_covariance(root.group("spread"), lengths),
            "_order": np.array(root["term_places"]),
            "_channels": read_channels(root["channels"], archive.matrices, rows, terms, equations=1),
            "_jackknifed": root.numbers("jackknifed", units, terms) if "jackknifed" in root.variables else None,
        }
