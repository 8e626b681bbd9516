"""The effects of a system's regressors and shocks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import some
from spatialpyro.fitted.measurement import STUDENT_MIXTURE, Measurement
from spatialpyro.fitted.routes import Effort
from spatialpyro.fitted.uncertainty import Posterior
from spatialpyro.formulas.derivatives.changes import Variables
from spatialpyro.impacts.estimand import Estimand, Per, regressor_estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import Horizon, Horizons, horizon_estimand
from spatialpyro.impacts.impacts import Impacts
from spatialpyro.impacts.marginal import MarginalRequest, marginal_estimand
from spatialpyro.linalg.tensors import resolve_device
from spatialpyro.results.base import ShockSystem
from spatialpyro.results.posterior.fields import Scale, SystemFields


@checked
class SystemEffects(SystemFields):
    """A part of `SystemResults`."""

    def _shock_system(self) -> ShockSystem:
        structure = self._structure
        form = structure.form
        spillovers = self.params.to_numpy()[list(form.spillovers)]
        return ShockSystem(form.wide, spillovers, 0, structure.outcomes, structure.index, form.used)

    def _effects_table(
        self,
        estimand: Estimand,
        scale: Scale,
        by: str | pd.Series | None,
        level: float,
        draws: int | None,
        effort: Effort,
    ) -> Impacts:
        effort = replace(effort, may_thin=draws is None)
        is_costly = scale != "latent" or None in (estimand.to_logs or ())
        draws = draws if draws is not None else 400 if is_costly else 4000
        groups = None if by is None else RowGroups.of(by, self._require_table(), self._structure.index)
        uncertainty = Posterior(self._flat("coef", draws))
        censoring = self._measurement(scale, draws)
        estimand = self._worded(estimand, scale, censoring)
        return Impacts(
            self._structure,
            uncertainty,
            level=level,
            censoring=censoring,
            estimand=estimand,
            groups=groups,
            effort=effort,
            blocks=self._blocks,
        )

    def _worded(self, estimand: Estimand, scale: Scale, measurement: Measurement | None) -> Estimand:
        """The estimand with words for its scale."""
        discrete = list(self._specification.classes)
        notes = estimand.notes
        if measurement is not None:
            outcome = "the observed outcome's expectation"
            if discrete:
                outcome = "each probability" + f", or {outcome}" * (len(discrete) < len(self._structure.outcomes))
            notes += (STUDENT_MIXTURE,) * (measurement.df is not None and bool(self._structure.form.spatial.matrices))
        elif discrete:
            outcome = "the latent outcome"
            notes += (
                f"For {some(discrete)} these are effects on the latent index. scale='observed' gives them on "
                "probabilities.",
            )
        else:
            outcome = "the outcome before any censoring" if self._specification.limits else "the outcome"
        return replace(estimand, outcome=outcome, notes=notes)

    def impacts(
        self,
        scale: Scale = "latent",
        per: Per = "unit",
        level: float = 0.95,
        draws: int | None = None,
        *,
        horizon: Horizon = None,
        by: str | pd.Series | None = None,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> Impacts:
        """The regressors' effects within and across equations, with posterior intervals.

        Args:
            scale: Effects on y*, or on the expectation of the ``"observed"`` outcome over both error components. For
                a binary outcome that is a probability, and an ordered one has a probability for each class.
            per: The change in the regressor: one ``"unit"`` or one ``"sd"``.
            level: The intervals' probability.
            draws: How many evenly spaced draws to use. The default is 4,000 on the latent scale, and 400 on the
                observed one, which solves the system for each. With several matrices it may be fewer, with a note.
            horizon: For a change that lasts: the number of periods after it, ``"long"``, or a list of those.
            by: Average by group: a column, or a Series indexed by unit or like the rows.
            device: Where functions of one matrix are applied: ``"cpu"`` or ``"cuda"``.
            progress: Show bars for what takes long; by default in terminals and notebooks.
        """
        if horizon is None:
            estimand = regressor_estimand(self._structure, per)
        else:
            estimand = horizon_estimand(self._design(self._structure.index), per, Horizons.of(horizon))
        return self._effects_table(estimand, scale, by, level, draws, Effort(resolve_device(device), progress))

    def marginal_effects(
        self,
        variables: Variables = None,
        *,
        scale: Scale = "latent",
        horizon: Horizon = None,
        by: str | pd.Series | None = None,
        at: Mapping[str, Any] | None = None,
        per: Per = "unit",
        elasticities: bool = False,
        level: float = 0.95,
        draws: int | None = None,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> Impacts:
        """The effects of columns through every term and equation that they enter, with posterior intervals.

        The options are those of `impacts` and of `RegressionResults.marginal_effects`.
        """
        is_censored = self._measurement(scale, 2) is not None
        request = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon), is_censored)
        return self._effects_table(
            marginal_estimand(self._with_latent_boundary(self._design(self._structure.index)), request),
            scale,
            by,
            level,
            draws,
            Effort(resolve_device(device), progress),
        )
