"""The results of a single equation with one coefficient per term."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.effects.absorbed import Effect
from spatialpyro.effects.decomposition import block_sums, variance_shares
from spatialpyro.effects.equation import FittedEquation
from spatialpyro.effects.groups import RowGroups
from spatialpyro.effects.horizons import Horizon, Horizons, horizon_question
from spatialpyro.effects.impacts import Impacts
from spatialpyro.effects.marginal import MarginalRequest, marginal_question, own_slopes
from spatialpyro.effects.question import Per, Question, regressor_question
from spatialpyro.effects.shocks import common_shock_parts, shock_structure
from spatialpyro.effects.structure import Structure
from spatialpyro.effects.translog import is_variable, translog_slopes
from spatialpyro.effects.uncertainty import DeltaMethod
from spatialpyro.errors import OptionError, Unavailable, UnavailableError, suggestion, warn
from spatialpyro.formulas.changes import Variables
from spatialpyro.formulas.neighbours import Neighbours, WeightsArgument
from spatialpyro.formulas.syntax import Product, term_name
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.inference.diagnostics import Statistic
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import as_list, check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.models import EquationPredictor
from spatialpyro.results import follow_ups
from spatialpyro.results.base import LikelihoodBasis, Results, ShockSystem, normal_table
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.likelihood import Likelihoods, likelihood_ratio
from spatialpyro.results.nesting import require_nested
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.structure import effect_group, read_effect
from spatialpyro.tables.panel import Panel


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResults(Results):
    """What `SpatialRegression.fit` returns. The spatial error of matrix ``W`` is the coefficient ``rho[W]``.

    Attributes:
        resids: y − Zδ̂, less any fixed effects. They keep their spatial correlation.
        instruments: The instruments used.
        dropped_instruments: Those left out as collinear.
    """

    resids: pd.Series
    instruments: tuple[str, ...] = ()
    dropped_instruments: tuple[str, ...] = ()
    _y: np.ndarray
    _unit_codes: np.ndarray
    _structure: Structure
    _errors: dict[str, Operator]  # on the rows of the structure's wide filter
    _error_is_admissible: bool
    _effects: tuple[Effect, ...]
    _rsquared: float
    _likelihoods: Likelihoods | None = None
    _follow_ups: tuple[str, ...] = ()  # see follow_ups.py

    _KIND = "regression"

    @property
    def _has_unit_effects(self) -> bool:
        return any(effect.is_unit for effect in self._effects)

    @property
    def _absorbed(self) -> np.ndarray:
        """The sum of each row's effects."""
        return sum((effect.values.to_numpy()[effect.codes] for effect in self._effects), np.zeros(self.nobs))

    @property
    def _fitted(self) -> FittedEquation:
        """Made anew each time, since it keeps factorisations, which cannot be sent to another process."""
        return FittedEquation(
            y=self._y,
            form=self._structure.form,
            errors=self._errors,
            effects=self._effects,
            unit_codes=self._unit_codes,
            estimate=self.params.to_numpy().copy(),
            covariance=self.cov.to_numpy(),
            variance=float(self.variances["error"]),
            unit_variance=self.variances.get("unit"),
        )

    def intercept(self, level: float = 0.95) -> pd.DataFrame:
        """Under fixed effects, their mean over the rows, with its standard error: the constant that Stata reports."""
        if not self._effects:
            raise UnavailableError("This model has no fixed effects. Its intercept is in params.")
        estimate, std_error = (pd.Series({INTERCEPT: value}) for value in self._fitted.intercept())
        return normal_table(estimate, std_error, level)

    @property
    def _shows_intercept(self) -> bool:
        """A file of format 1 prints what it did."""
        is_defined = bool(self._effects) and self._structure.obstacle is None and self._error_is_admissible
        return is_defined and self._table is not None

    @property
    def fixed_effects(self) -> pd.Series:
        """Each unit's intercept: the mean of its y − Zδ̂, net of any period or absorbed effects."""
        if not self._has_unit_effects:
            raise UnavailableError("This model has no fixed effects of units. Use effects='fixed'.")
        return self._effects[0].values.copy()

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """The unit, period and absorbed effects, by the name of their columns. All but the first begin at zero."""
        return {effect.name: effect.values.copy() for effect in self._effects}

    @property
    def rsquared(self) -> float:
        """1 − SSR/SST from ``resids``; net of any fixed effects. After 2SLS it can be negative."""
        return self._rsquared

    @cached_property
    def generalized_rsquared(self) -> float:
        """The squared correlation of y with ``predict()``, which uses no neighbour's outcome; within units under
        fixed effects."""
        pair = pd.DataFrame({"y": self._y, "fit": self.predict().to_numpy()})
        if self._has_unit_effects:
            pair -= pair.groupby(self._unit_codes).transform("mean")
        return float(pair["y"].corr(pair["fit"]) ** 2) if pair["fit"].std() > 1e-12 * pair["y"].std() else 0.0

    def _require_likelihoods(self) -> Likelihoods:
        if isinstance(self._loglik, Unavailable):
            raise self._loglik.error()
        assert self._likelihoods is not None
        return self._likelihoods

    @property
    def aic(self) -> float:
        """2k − 2 log L, where k counts the coefficients and variances, but no effects that the likelihood is free
        of."""
        return 2 * self._require_likelihoods().reported.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """k log n − 2 log L, where n is less the effects that the likelihood is free of."""
        reported = self._require_likelihoods().reported
        return float(reported.parameters * np.log(reported.rows) - 2 * self.loglik)

    def _parameters(self) -> dict[Hashable, str]:
        """Everything that is estimated, by what it is, with its name."""
        found: dict[Hashable, str] = {
            (column.term.form, column.regressor.coding): column.name for column in self._specification.columns
        }
        if self._effects:
            found[self._specification.vocabulary.form(Product(())), ()] = INTERCEPT
        found |= {("error", name): f"rho[{name}]" for name in self._errors}
        found |= {("effects", effect.name): f"effects of {effect.name}" for effect in self._effects}
        return found | {("variance", name): name for name in self.variances.index}

    def lr_test(self, restricted: RegressionResults) -> TestResult:
        """The likelihood-ratio test of a ``restricted`` fit that is a special case of this one, on the same data.

        An error model is one of its Durbin model. A test of random effects allows for their variance's boundary.
        """
        if not isinstance(restricted, RegressionResults):
            raise OptionError("lr_test takes another fit of SpatialRegression by QML.")
        own = self._require_likelihoods()
        other = restricted._require_likelihoods()
        has_common_factor = require_nested(self._fitted, restricted._fitted)
        estimated = self._parameters()
        kept = restricted._parameters()
        null = "a common factor" if has_common_factor else "the restricted model"
        if kept.keys() <= estimated.keys():
            null = ", ".join(f"{name} = 0" for parameter, name in estimated.items() if parameter not in kept)
        return likelihood_ratio(own, other, null, on_boundary=len(self.variances) > len(restricted.variances))

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        return self._likelihoods and LikelihoodBasis(self._y[:, None], self._likelihoods.reported.rows)

    def _later_tests(self) -> dict[str, Statistic]:
        if self._structure.obstacle is not None or not self._error_is_admissible:
            return {}
        fitted = self._fitted
        wanted = self._follow_ups
        found: dict[str, Statistic] = {}
        if "spatial" in wanted or "robust spatial" in wanted:
            found |= follow_ups.spatial_tests(fitted, self._matrices(), "robust spatial" in wanted)
        if "effects" in wanted:
            found |= follow_ups.effect_tests(fitted)
        if "hausman" in wanted:
            found |= follow_ups.hausman_test(fitted)
        if "durbin" in wanted:
            found |= follow_ups.durbin_tests(self._specification, fitted.form, fitted.estimate, fitted.covariance)
        return found

    def _matrices(self) -> dict[str, Operator]:
        """The model's weights among the sample's rows, but for any that links a row to itself."""
        specification = self._specification
        table = self._require_table()
        neighbours = Neighbours(table, specification.weights, dict(specification.coding.scales))
        rows = table.index.get_indexer(self._structure.index)
        matrices = {name: neighbours.operator(name, rows) for name in specification.weights}
        return {name: matrix for name, matrix in matrices.items() if np.abs(matrix.diagonal()).max() < 1e-12}

    def _predictor(
        self, panel: Panel | None, weights: WeightsArgument, given: Given, needs_errors: bool
    ) -> EquationPredictor:
        structure = self._structure.require()
        if needs_errors and not self._error_is_admissible:
            raise UnavailableError("The spatial error is not admissible, so the outcomes have no covariance.")
        return EquationPredictor(self._fitted, self._target(structure.index, panel, weights, given), given)

    def predict(
        self, panel: Panel | None = None, given: Given = "regressors", *, weights: WeightsArgument = None
    ) -> pd.Series:
        """The expected outcome of every row that has the regressors.

        An unknown earlier outcome is its own prediction, so forecasts run over several periods. A row that lacks a
        regressor gets none, and enters its neighbours' lags with its known outcome.

        Args:
            panel: Any table, with or without the outcome; by default the sample. Put new rows in one table with the
                sample's, since they depend on their neighbours.
            given: ``"regressors"`` is the reduced form, (I − Σ λ_r W_r)⁻¹ (Xβ + fixed effects). ``"outcomes"`` is the
                best predictor given all other rows' known outcomes too, and so uses any random effects.
            weights: In the place of the fit's, for units or periods that those lack.

        Example:
            >>> data = spp.datasets.columbus()
            >>> fit = spp.SpatialRegression("CRIME ~ W(CRIME) + INC", data.panel, data.weights).fit("qml")
            >>> table = data.panel.frame.assign(CRIME=lambda d: d["CRIME"].mask(d["POLYID"] == 7))
            >>> len(fit.predict(spp.Panel(table, "POLYID"), given="outcomes"))
            49
        """
        structure = self._structure.require()
        if panel is None and weights is None and given == "regressors":
            values = structure.form.solve(tensor(self.params.to_numpy()), tensor(self._absorbed)[:, None])
            return pd.Series(host(values[:, 0]), structure.index, name=structure.outcomes[0])
        predictor = self._predictor(panel, weights, given, needs_errors=given == "outcomes")
        return pd.Series(predictor.mean()[:, 0], predictor.target.design.index, name=structure.outcomes[0])

    def predict_interval(
        self,
        panel: Panel | None = None,
        given: Given = "regressors",
        *,
        weights: WeightsArgument = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`predict` as ``prediction``, with the ``se`` and the ``lower`` and ``upper`` bounds of the outcome itself.

        They include the errors, which are taken as normal with one variance, and the uncertainty of the coefficients
        and of any fixed effects.
        """
        check_level(level)
        predictor = self._predictor(panel, weights, given, needs_errors=True)
        if self._tests is not None and self._tests["pvalue"].get("breusch_pagan", 1.0) < 0.01:
            warn(
                "The errors' variance differs between rows (breusch_pagan), so some intervals are too short, and some "
                "too long."
            )
        return predictor.distribution().table(predictor.target.design.index, level)

    def _delta_method(self, costly: Sequence[int] = ()) -> DeltaMethod:
        return DeltaMethod(self.params.to_numpy(), self.cov.to_numpy(), costly)

    def _effects_table(self, question: Question, by: str | pd.Series | None, level: float) -> Impacts:
        structure = self._structure
        costly = [*structure.form.spillovers, *(position for one in question.experiments for position in one.carried)]
        groups = None if by is None else RowGroups.of(by, self._require_table(), structure.index)
        return Impacts(structure, self._delta_method(costly), level=level, question=question, groups=groups)

    def impacts(
        self, per: Per = "unit", level: float = 0.95, *, horizon: Horizon = None, by: str | pd.Series | None = None
    ) -> Impacts:
        """Each regressor's direct, indirect and total effect, with the other terms held fixed, by the delta method.

        The options are those of `marginal_effects`. With a ``horizon``, a regressor's row includes its time lags.
        """
        structure = self._structure.require()
        if horizon is None:
            return self._effects_table(regressor_question(structure, per), by, level)
        return self._effects_table(
            horizon_question(self._design(structure.index), per, Horizons.of(horizon)), by, level
        )

    def marginal_effects(
        self,
        variables: Variables = None,
        *,
        horizon: Horizon = None,
        by: str | pd.Series | None = None,
        at: Mapping[str, Any] | None = None,
        per: Per = "unit",
        elasticities: bool = False,
        level: float = 0.95,
    ) -> Impacts:
        """The direct, indirect and total effect of a column, through every power, log, interaction and lag of it.

        A category is compared with its base, and a column of zeros and ones with zero.

        Args:
            variables: Columns, or expressions such as ``"log(x)"``; by default all columns. ``{"age": (20, 30)}``
                compares two values.
            horizon: For a change that lasts: the number of periods after it, ``"long"``, or a list of those.
            by: Average by group: a column, or a Series indexed by unit or like the rows.
            at: Set other columns, or the same one, to each of some values, such as ``{"age": [20, 40]}``.
            per: The change: one ``"unit"`` or one ``"sd"``.
            elasticities: In percent, for a change of 1%. An outcome ``log(y)`` gives those of y.
            level: The intervals' probability.

        Example:
            >>> data = spp.datasets.columbus()
            >>> model = spp.SpatialRegression("CRIME ~ W(CRIME) + INC + I(INC ** 2)", data.panel, data.weights)
            >>> list(model.fit("qml").marginal_effects().table.index)
            ['INC']
        """
        request = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon))
        question = marginal_question(self._design(self._structure.require().index), request)
        return self._effects_table(replace(question, absorbed=self._fitted.absorbed()), by, level)

    def shock_multiplier(self, level: float = 0.95) -> Impacts:
        """The effects of a unit shock to the innovation ε, through (I − Σ λ_r W_r)⁻¹ (I − Σ ρ_m M_m)⁻¹.

        ``total`` is the effect of a shock that is common to all units. If the model has both a lag and a spatial
        error, the table shows the effect on the error too.
        """
        structure = self._shock_structure()
        delta = DeltaMethod(np.append(self.params, 1.0), np.pad(self.cov.to_numpy(), (0, 1)), structure.form.spillovers)
        return Impacts(structure, delta, "unit", level)

    def _shock_structure(self) -> Structure:
        own = self._structure.require()
        if not self._error_is_admissible:
            raise UnavailableError("The spatial error is not admissible, so a shock has no finite effect.")
        return shock_structure(own, list(self._errors.values()), len(self.params))

    def _shock_system(self) -> ShockSystem:
        structure = self._shock_structure()
        form = structure.form
        (shock,) = structure.channels
        coefficients = np.append(self.params, 1.0)[list(form.spillovers)]
        return ShockSystem(form.wide, coefficients, shock.equation, structure.outcomes[:1], structure.index, form.used)

    def common_shock(self, terms: Sequence[str] = (), level: float = 0.95) -> pd.DataFrame:
        """The mean effect if, for all units at once, the error and each of ``terms`` rise by one.

        It is split into the units' ``own`` effect, ``local`` spillovers through the terms' spatial lags, and ``global``
        ones through the error (Baltagi, Egger and Kesina 2014, section 4.4).
        """
        structure = self._structure.require()
        if structure.form.spillovers or not self._error_is_admissible:
            raise UnavailableError("This split needs an admissible error and no lag of the outcome. Use impacts().")
        regressors = {self._regressor(term) for term in as_list(terms)}
        channels = [channel for channel in structure.channels if channel.regressor in regressors]
        delta = self._delta_method(range(len(self._specification.columns), len(self.params)))
        parts = common_shock_parts(structure, list(self._errors.values()), channels, delta.points)
        return delta.summarise(np.column_stack(list(parts.values())), level).table(list(parts), se="std_error")

    def _regressor(self, term: str) -> str:
        """The name under which impacts list the regressor that a user means."""
        channels = self._structure.channels
        named = self._specification.named(term)
        for channel in channels:
            if term_name(term) == channel.regressor or (named == [channel.position] and not channel.lags):
                return channel.regressor
        known = dict.fromkeys(channel.regressor for channel in channels)
        raise OptionError(f"{term!r} is no regressor of the model. {suggestion(term, known)}")

    def _exogenous(self) -> dict[int, np.ndarray]:
        """The exogenous columns, by their coefficients' positions."""
        form = self._structure.form
        return {slope.position: host(form.x[:, slope.column]) for slope in form.slopes}

    def elasticities(self, inputs: Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """The mean derivative of the equation in each of a unit's own ``inputs``, and their sum, the returns to scale.

        The inputs are in logs, as in ``spp.translog(inputs)``. These leave out spillovers; `marginal_effects` has them.
        """
        specification = self._specification
        names = as_list(inputs)
        variables = [name for name in names if is_variable(specification, name)]
        slopes = own_slopes(self._design(self._structure.index), variables) if variables else {}
        means = {position: float(values.mean()) for position, values in self._exogenous().items()}
        rows = {
            term_name(name): slopes[name] if name in slopes else translog_slopes(specification, name, means)
            for name in names
        }
        rows["returns_to_scale"] = np.sum(list(rows.values()), axis=0)
        delta = self._delta_method()
        values = delta.points[:, : len(self._specification.columns)] @ np.column_stack(list(rows.values()))
        return delta.summarise(values, level).table(list(rows), se="std_error")

    def variance_decomposition(self, blocks: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """The variance that each block of terms contributes to the outcome, and its share.

        Terms in no block form ``other_terms``, and terms that fixed effects absorb count among ``fixed_effects``. The
        residual is split into its variance between and within units, and ``covariances`` is what makes the rows add up
        to the outcome's variance.
        """
        if self._structure.form.spillovers or self._structure.obstacle:
            raise UnavailableError(
                "The decomposition is for models without a spatial lag of the outcome. Use impacts()."
            )
        contributions = {j: values * self.params.iloc[j] for j, values in self._exogenous().items()}
        parts = block_sums(self._specification, contributions, blocks, self.nobs)
        if self._effects:
            parts["fixed_effects"] = self._absorbed
        between = self.resids.groupby(self._unit_codes).transform("mean").to_numpy()
        parts |= {"residual_between": between, "residual_within": self.resids.to_numpy() - between}
        return variance_shares(parts, self._y)

    def _statistics(self) -> dict[str, float]:
        found = {"R² within" if self._effects else "R²": self.rsquared}
        if self._structure.obstacle is None and self._structure.form.spillovers:
            found["Generalised R²"] = self.generalized_rsquared
        if self._likelihoods is not None:
            found |= {"Log-likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
        if self._has_unit_effects:
            by_row = self.fixed_effects.to_numpy()[self._unit_codes]
            fitted = self._y - self.resids.to_numpy() - self._absorbed
            found["sd of the fixed effects"] = float(self.fixed_effects.std())
            found["Their correlation with the fit"] = float(np.corrcoef(by_row, fitted)[0, 1])
        return found

    def _headline(self) -> pd.DataFrame:
        intercept = [self.intercept()[["estimate", "std_error", "pvalue"]]] if self._shows_intercept else []
        return pd.concat([super()._headline(), *intercept])

    def _error_positions(self) -> range:
        return range(len(self._specification.columns), len(self.params))

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        intercept = {"Mean of the fixed effects": self.intercept(level)} if self._shows_intercept else {}
        return super()._tables(level) | intercept | {"Fit": pd.Series(self._statistics()).to_frame("value")}

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        root = archive.root
        archive.put_structure(self._structure)
        archive.put_rows("residuals", self.resids)
        root.put("y", self._y, "row")
        root.put("unit_codes", self._unit_codes, "row")
        root.attributes |= {
            "instruments": self.instruments,
            "dropped_instruments": self.dropped_instruments,
            "errors": {name: archive.matrices.number(operator) for name, operator in self._errors.items()},
            "error_is_admissible": self._error_is_admissible,
            "rsquared": self._rsquared,
            "follow_ups": self._follow_ups,
        }
        if self._likelihoods is not None:
            root.attributes["likelihoods"] = self._likelihoods.record()
        root.put_list("effects", map(effect_group, self._effects))

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        root = archive.root
        structure = archive.structure()
        rows = len(structure.index)
        reached = structure.form.wide.rows
        return super()._fields(archive) | {
            "resids": archive.series("residuals", "row", "residual"),
            "instruments": tuple(root["instruments"]),
            "dropped_instruments": tuple(root["dropped_instruments"]),
            "_y": root.numbers("y", rows),
            "_unit_codes": root.positions("unit_codes", rows, rows),
            "_structure": structure,
            "_errors": {name: archive.matrices.operator(number, reached) for name, number in root["errors"].items()},
            "_error_is_admissible": root["error_is_admissible"],
            "_effects": tuple(read_effect(group, rows) for group in root.members("effects")),
            "_follow_ups": tuple(root["follow_ups"]),
            "_rsquared": root["rsquared"],
            "_likelihoods": Likelihoods.from_record(root["likelihoods"]) if "loglik" in root.attributes else None,
        }
