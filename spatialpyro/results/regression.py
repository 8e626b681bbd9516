"""The results of a single equation with one coefficient per term."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.effects.absorbed import Effect
from spatialpyro.effects.impacts import Impacts, Per
from spatialpyro.effects.shocks import common_shock_parts, shock_structure
from spatialpyro.effects.structure import Structure, structure_of
from spatialpyro.effects.translog import translog_slopes
from spatialpyro.effects.uncertainty import DeltaMethod
from spatialpyro.errors import OptionError, Unavailable, UnavailableError, suggestion
from spatialpyro.formulas.build import design_on
from spatialpyro.formulas.syntax import Product, term_name
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import as_list
from spatialpyro.results.base import Results, ShockSystem
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.likelihood import Likelihoods, likelihood_ratio, not_nested
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.structure import effect_group, read_effect
from spatialpyro.tables.panel import Panel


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
    _absorbed: np.ndarray  # the sum of each row's effects
    _rsquared: float
    _likelihoods: Likelihoods | None = None

    _KIND = "regression"

    @property
    def _has_unit_effects(self) -> bool:
        return any(effect.is_unit for effect in self._effects)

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
        """The likelihood-ratio test of a ``restricted`` fit, whose terms are among this one's, on the same data."""
        own = self._require_likelihoods()
        other = restricted._require_likelihoods()
        if not np.array_equal(self._y, restricted._y) or self._has_unit_effects != restricted._has_unit_effects:
            raise OptionError("A likelihood-ratio test needs the same outcome, rows and fixed effects in both fits.")
        estimated = self._parameters()
        kept = restricted._parameters()
        if not kept.keys() <= estimated.keys():
            raise not_nested()
        null = ", ".join(f"{name} = 0" for parameter, name in estimated.items() if parameter not in kept)
        return likelihood_ratio(own, other, null, on_boundary=len(self.variances) > len(restricted.variances))

    def predict(self, panel: Panel | None = None) -> pd.Series:
        """The reduced form's prediction (I − Σ λ_r W_r)⁻¹ (Xβ + fixed effects).

        A row that lacks a regressor gets none, and enters its neighbours' lags with its known outcome.

        Args:
            panel: Other data, such as a counterfactual, which need not have the outcome. By default the sample.
        """
        structure = self._structure.require()
        absorbed = self._absorbed
        if panel is not None:
            design = design_on(self._specification, panel)
            structure = structure_of(design)
            absorbed = sum((effect.on(design) for effect in self._effects), np.zeros(design.nobs))
        values = structure.form.solve(tensor(self.params.to_numpy()), tensor(absorbed)[:, None])
        return pd.Series(host(values[:, 0]), structure.index, name=structure.outcomes[0])

    def _delta_method(self, costly: Sequence[int] = ()) -> DeltaMethod:
        return DeltaMethod(self.params.to_numpy(), self.cov.to_numpy(), costly)

    def impacts(self, per: Per = "unit", level: float = 0.95) -> Impacts:
        """The regressors' direct, indirect and total effects of one ``"unit"`` or ``"sd"``, by the delta method."""
        return Impacts(self._structure, self._delta_method(self._structure.require().form.spillovers), per, level)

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
        """The derivatives of a ``spp.translog(inputs)`` at the inputs' means, and their sum, the returns to scale."""
        means = {position: float(values.mean()) for position, values in self._exogenous().items()}
        rows = {term_name(name): translog_slopes(self._specification, name, means) for name in as_list(inputs)}
        rows["returns_to_scale"] = np.sum(list(rows.values()), axis=0)
        delta = self._delta_method()
        values = delta.points[:, : len(self._specification.columns)] @ np.column_stack(list(rows.values()))
        return delta.summarise(values, level).table(list(rows), se="std_error")

    def variance_decomposition(self, blocks: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """The variance that each block of terms contributes to the outcome, and its share.

        Terms in no block form ``other_terms``. The residual is split into its variance between and within units, and
        ``covariances`` is what makes the rows add up to the outcome's variance.
        """
        if self._structure.form.spillovers or self._effects or self._structure.obstacle:
            raise UnavailableError("The decomposition is for models without fixed effects or a lag of the outcome.")
        columns = self._specification.columns
        contributions = {j: values * self.params.iloc[j] for j, values in self._exogenous().items()}
        parts = {}
        for block, terms in blocks.items():
            parts[block] = np.zeros(self.nobs)
            for term in as_list(terms):
                named = self._specification.named(term)
                if not named or not contributions.keys() >= set(named):
                    raise OptionError(
                        f"{term!r} is no term, or is in two blocks. {suggestion(term, self.params.index)}"
                    )
                parts[block] += sum(contributions.pop(j) for j in named)
        if rest := [values for j, values in contributions.items() if not columns[j].term.is_intercept]:
            parts["other_terms"] = np.sum(rest, axis=0)
        between = self.resids.groupby(self._unit_codes).transform("mean")
        parts |= {"residual_between": between, "residual_within": self.resids - between}
        variances = pd.Series({name: float(np.var(part)) for name, part in parts.items()})
        variances["covariances"] = self._y.var() - variances.sum()
        variances["outcome"] = self._y.var()
        return pd.DataFrame({"variance": variances, "share": variances / self._y.var()})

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

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        return super()._tables(level) | {"Fit": pd.Series(self._statistics()).to_frame("value")}

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        root = archive.root
        archive.put_structure(self._structure)
        archive.put_rows("residuals", self.resids)
        root.put("y", self._y, "row")
        root.put("unit_codes", self._unit_codes, "row")
        root.put("absorbed", self._absorbed, "row")
        root.attributes |= {
            "instruments": self.instruments,
            "dropped_instruments": self.dropped_instruments,
            "errors": {name: archive.matrices.number(operator) for name, operator in self._errors.items()},
            "error_is_admissible": self._error_is_admissible,
            "rsquared": self._rsquared,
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
            "_effects": tuple(map(read_effect, root.members("effects"))),
            "_absorbed": root.numbers("absorbed", rows),
            "_rsquared": root["rsquared"],
            "_likelihoods": Likelihoods.from_record(root["likelihoods"]) if "loglik" in root.attributes else None,
        }
