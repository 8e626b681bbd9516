"""The effects of one equation's regressors, inputs and shocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import OptionError, UnavailableError, suggestion
from spatialpyro.fitted.routes import Effort
from spatialpyro.fitted.structure import Structure
from spatialpyro.fitted.uncertainty import DeltaMethod, Posterior
from spatialpyro.formulas.derivatives.changes import Variables
from spatialpyro.formulas.syntax.parser import term_name
from spatialpyro.impacts.decomposition import block_sums, variance_shares
from spatialpyro.impacts.estimand import Estimand, Per, regressor_estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import Horizon, Horizons, horizon_estimand
from spatialpyro.impacts.impacts import Impacts
from spatialpyro.impacts.marginal import MarginalRequest, marginal_estimand, own_slopes
from spatialpyro.impacts.shocks import common_shock_parts, shock_structure
from spatialpyro.impacts.translog import is_variable, translog_slopes
from spatialpyro.linalg.tensors import host, resolve_device
from spatialpyro.options import as_list
from spatialpyro.results.base import ShockSystem
from spatialpyro.results.regression.fields import EquationFields


@checked
class EquationEffects(EquationFields):
    """A part of `RegressionResults`."""

    def _uncertainty(self, costly: Sequence[int] = (), with_one: bool = False) -> DeltaMethod | Posterior:
        """``with_one`` adds a last parameter, which is fixed at one."""
        estimate = np.append(self.params, np.ones(int(with_one)))
        return DeltaMethod(estimate, np.pad(self.cov.to_numpy(), (0, int(with_one))), costly, self.degrees_of_freedom)

    def _effects_table(self, estimand: Estimand, by: str | pd.Series | None, level: float, effort: Effort) -> Impacts:
        structure = self._structure
        costly = [
            *structure.form.spillovers,
            *(position for one in estimand.counterfactuals for position in one.spillovers),
        ]
        groups = None if by is None else RowGroups.of(by, self._require_table(), structure.index)
        uncertainty = self._uncertainty(costly, estimand.needs_one)
        return Impacts(
            structure,
            uncertainty,
            level=level,
            estimand=estimand,
            groups=groups,
            effort=replace(effort, may_thin=isinstance(uncertainty, Posterior)),
            blocks=self._blocks,
            description=self._description,
        )

    def impacts(
        self,
        per: Per = "unit",
        level: float = 0.95,
        *,
        horizon: Horizon = None,
        by: str | pd.Series | None = None,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> Impacts:
        """Each regressor's direct, indirect and total effect, with the other terms held fixed, by the delta method.

        With a ``horizon``, a regressor's row includes its time lags.
        """
        structure = self._structure.require()
        if horizon is None:
            estimand = regressor_estimand(structure, per)
        else:
            estimand = horizon_estimand(self._design(structure.index), per, Horizons.of(horizon))
        return self._effects_table(estimand, by, level, Effort(resolve_device(device), progress))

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
        device: str = "cpu",
        progress: bool | None = None,
    ) -> Impacts:
        """The direct, indirect and total effect of a column, through every power, log, interaction and lag of it.

        A category is compared with its base, and a column of zeros and ones with zero.

        Args:
            device: Where functions of one large matrix are applied: ``"cpu"`` or ``"cuda"``.

        Example:
            >>> data = spp.datasets.columbus()
            >>> model = spp.SpatialRegression("CRIME ~ W(CRIME) + INC + I(INC ** 2)", data.panel, data.weights)
            >>> list(model.fit("qml").marginal_effects().table.index)
            ['INC']
        """
        request = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon))
        design = self._design(self._structure.require().index)
        estimand = marginal_estimand(design, request, self._null_space(design))
        return self._effects_table(
            replace(estimand, absorbed=self._fitted.absorbed()), by, level, Effort(resolve_device(device), progress)
        )

    def shock_multiplier(self, level: float = 0.95) -> Impacts:
        """The effects of a unit shock to the innovation ε, through (I − Σ λ_r W_r)⁻¹ (I − Σ ρ_m M_m)⁻¹.

        ``total`` is the effect of a shock that is common to all units. If the model has both a lag and a spatial
        error, the table shows the effect on the error too.
        """
        structure = self._shock_structure()
        uncertainty = self._uncertainty(structure.form.spillovers, with_one=True)
        return Impacts(structure, uncertainty, "unit", level, blocks=self._blocks)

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

        Args:
            terms: The regressors that rise with the error.

        Returns:
            A DataFrame by part, with the estimate, its standard error and its interval.
        """
        structure = self._structure.require()
        if structure.form.spillovers or not self._error_is_admissible:
            raise UnavailableError("This split needs an admissible error and no lag of the outcome. Use impacts().")
        regressors = {self._regressor(term) for term in as_list(terms)}
        channels = [channel for channel in structure.channels if channel.regressor in regressors]
        uncertainty = self._uncertainty(range(len(self._specification.columns), len(self.params)))
        parts = common_shock_parts(structure, list(self._errors.values()), channels, uncertainty.points)
        return uncertainty.summarise(np.column_stack(list(parts.values())), level).table(list(parts), se="std_error")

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

        Args:
            inputs: Such as ``["log(capital)", "log(labour)"]``.

        Returns:
            A DataFrame by input, with the estimate, its standard error and its interval.
        """
        specification = self._specification
        names = as_list(inputs)
        variables = [name for name in names if is_variable(specification, name)]
        slopes = {}
        if variables:
            design = self._design(self._sample)
            slopes = own_slopes(design, variables, self._null_space(design))
        means = {position: float(values.mean()) for position, values in self._exogenous().items()}
        rows = {
            term_name(name): slopes[name] if name in slopes else translog_slopes(specification, name, means)
            for name in names
        }
        rows["returns_to_scale"] = np.sum(list(rows.values()), axis=0)
        uncertainty = self._uncertainty()
        values = uncertainty.points[:, : len(self._specification.columns)] @ np.column_stack(list(rows.values()))
        return uncertainty.summarise(values, level).table(list(rows), se="std_error")

    def variance_decomposition(self, blocks: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """The variance that each block of terms contributes to the outcome, and its share.

        Terms in no block form ``other_terms``, and terms that fixed effects absorb count among ``fixed_effects``. The
        residual is split into its variance between and within units, and ``covariances`` is what makes the rows add up
        to the outcome's variance.

        Args:
            blocks: For the name of each block, its terms.

        Returns:
            A DataFrame by block, with the variance and its share.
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
