"""The results of a single equation with one coefficient per term."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import UnavailableError
from spatialpyro.formulas.terms import INTERCEPT
from spatialpyro.results.base import normal_table
from spatialpyro.results.regression.effects import EquationEffects
from spatialpyro.results.regression.predictions import EquationPredictions
from spatialpyro.results.regression.tests import EquationTests


@checked
class RegressionResults(EquationEffects, EquationPredictions, EquationTests):
    """What `SpatialRegression.fit` returns. The spatial error of matrix ``W`` is the coefficient ``rho[W]``.

    Attributes:
        resids: y − Zδ̂, less any fixed effects. They keep their spatial correlation.
        instruments: The instruments used.
        dropped_instruments: Those left out as collinear.
    """

    def intercept(self, level: float = 0.95) -> pd.DataFrame:
        """Under fixed effects, their mean over the rows, with its standard error: the constant that Stata reports.

        Returns:
            A DataFrame of one row, with the estimate, its standard error and its interval.
        """
        if not self._additive_effects:
            raise UnavailableError("This model has no fixed effects. Its intercept is in params.")
        estimate, std_error = (pd.Series({INTERCEPT: value}) for value in self._fitted.intercept())
        return normal_table(estimate, std_error, level, self.degrees_of_freedom)

    @property
    def _shows_intercept(self) -> bool:
        """A file of format 1 prints what it did."""
        is_defined = bool(self._additive_effects) and self._structure.obstacle is None and self._error_is_admissible
        return is_defined and self._table is not None

    @property
    def rsquared(self) -> float:
        """1 − SSR/SST from ``resids``; net of any fixed effects and factors, and with any row weights. After 2SLS it
        can be negative."""
        return self._rsquared

    @cached_property
    def generalized_rsquared(self) -> float:
        """The squared correlation of y with ``predict()``, which uses no neighbour's outcome; within units under
        fixed effects."""
        pair = pd.DataFrame({"y": self._y, "fit": self.predict().to_numpy()})
        if self._has_unit_effects:
            pair -= pair.groupby(self._unit_codes).transform("mean")
        return float(pair["y"].corr(pair["fit"]) ** 2) if pair["fit"].std() > 1e-12 * pair["y"].std() else 0.0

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
