"""One equation's predictions."""

from __future__ import annotations

import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import UnavailableError, warn
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.models import EquationPredictor
from spatialpyro.results.regression.fields import EquationFields
from spatialpyro.tables.panel import Panel


@checked
class EquationPredictions(EquationFields):
    """A part of `RegressionResults`."""

    def _predictor(
        self, panel: Panel | None, weights: WeightsArgument, given: Given, needs_errors: bool
    ) -> EquationPredictor:
        structure = self._structure.require()
        if needs_errors and not self._error_is_admissible:
            raise UnavailableError("The spatial error is not admissible, so the outcomes have no covariance.")
        return EquationPredictor(
            self._fitted,
            structure.index,
            self._row_weights,
            self._target(panel, weights, given),
            given,
        )

    def predict(
        self, panel: Panel | None = None, given: Given = "regressors", *, weights: WeightsArgument = None
    ) -> pd.Series:
        """The expected outcome of every row that has the regressors.

        An unknown earlier outcome is its own prediction, so forecasts run over several periods. A row that lacks a
        regressor gets none, and enters its neighbours' lags with its known outcome.

        Returns:
            A Series by row.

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
        target = predictor.target
        return target.blanked(pd.Series(predictor.mean()[:, 0], target.design.index, name=structure.outcomes[0]))

    def predict_interval(
        self,
        panel: Panel | None = None,
        given: Given = "regressors",
        *,
        weights: WeightsArgument = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """`predict` as ``prediction``, with the ``se`` and the ``lower`` and ``upper`` bounds of the outcome itself.

        They include the errors, which are taken as normal with one variance, divided by any row weights, and the
        uncertainty of the coefficients and of any fixed effects.

        Returns:
            A DataFrame by row, with the columns ``prediction``, ``se``, ``lower`` and ``upper``.
        """
        check_level(level)
        predictor = self._predictor(panel, weights, given, needs_errors=True)
        if self._tests is not None and self._tests["pvalue"].get("breusch_pagan", 1.0) < 0.01:
            warn(
                "The errors' variance differs between rows (breusch_pagan), so some intervals are too short, and some "
                "too long."
            )
        return predictor.target.blanked(predictor.distribution().table(predictor.target.design.index, level))
