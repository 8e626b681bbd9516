"""The results of a single equation with one coefficient per term."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.data.syntax import term_name
from spatialpyro.errors import OptionError, UnavailableError, check_level, suggestion
from spatialpyro.inference.effects import ReducedForm
from spatialpyro.linalg.filter import Filter, Link
from spatialpyro.linalg.operators import Operator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.base import Results, ShockSystem
from spatialpyro.results.hypotheses import TestResult
from spatialpyro.results.impacts import Impacts, Per
from spatialpyro.results.structure import Channel, Structure
from spatialpyro.results.uncertainty import DeltaMethod


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResults(Results):
    """What `SpatialRegression.fit` returns. The spatial error of matrix ``W`` is the coefficient ``rho[W]``.

    Attributes:
        resids: y − Zδ̂, less any fixed effect. They keep their spatial correlation.
        instruments: The instruments used.
        dropped_instruments: Those left out as collinear.
    """

    resids: pd.Series
    instruments: tuple[str, ...] = ()
    dropped_instruments: tuple[str, ...] = ()
    _y: np.ndarray
    _structure: Structure
    _errors: tuple[Operator, ...] = ()
    _unit_codes: np.ndarray
    _fixed_effects: pd.Series | None = None
    _fit: dict[str, float] = field(default_factory=dict)
    _free_parameters: int = 0
    _rebuild: Callable[[Any], Structure] | None = None

    @property
    def fixed_effects(self) -> pd.Series:
        """Each unit's intercept: the mean of its y − Zδ̂."""
        if self._fixed_effects is None:
            raise UnavailableError("This model has no fixed effects. Use effects='fixed'.")
        return self._fixed_effects.copy()

    @property
    def rsquared(self) -> float:
        """1 − SSR/SST from ``resids``; within units under fixed effects. After 2SLS it can be negative."""
        return self._fit["rsquared"]

    @cached_property
    def generalized_rsquared(self) -> float:
        """The squared correlation of y with ``predict()``, which uses no neighbour's outcome; within units under
        fixed effects."""
        pair = pd.DataFrame({"y": self._y, "fit": self.predict().to_numpy()})
        if self._fixed_effects is not None:
            pair -= pair.groupby(self._unit_codes).transform("mean")
        return float(pair["y"].corr(pair["fit"]) ** 2) if pair["fit"].std() > 1e-12 * pair["y"].std() else 0.0

    @property
    def aic(self) -> float:
        """2k − 2 log L, where k counts the coefficients and variances, but no fixed effects."""
        return 2 * self._free_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """k log n − 2 log L; under fixed effects n is less the number of units."""
        rows = self.nobs - (0 if self._fixed_effects is None else len(self._fixed_effects))
        return float(self._free_parameters * np.log(rows) - 2 * self.loglik)

    def lr_test(self, restricted: RegressionResults) -> TestResult:
        """The likelihood-ratio test of a ``restricted`` fit, whose terms are among this one's, on the same data."""
        gain = 2 * (self.loglik - restricted.loglik)
        df = self._free_parameters - restricted._free_parameters
        if not np.array_equal(self._y, restricted._y) or (self._fixed_effects is None) != (
            restricted._fixed_effects is None
        ):
            raise OptionError("A likelihood-ratio test needs the same outcome, rows and fixed effects in both fits.")
        if df <= 0 or gain < -1e-6 or not restricted.params.index.isin(self.params.index).all():
            raise OptionError("The restricted fit is not nested in this one. Swap them, or compare their aic or bic.")
        left_out = [
            *self.params.index.difference(restricted.params.index),
            *self.variances.index.difference(restricted.variances.index),
        ]
        test = TestResult.chi_squared(", ".join(f"{name} = 0" for name in left_out), max(gain, 0.0), df)
        if len(self.variances) == len(restricted.variances):
            return test
        # A variance of zero is on its boundary, so the statistic mixes χ²(df) and χ²(df − 1) equally.
        fewer = TestResult.chi_squared("", test.statistic, df - 1).pvalue if df > 1 else float(test.statistic == 0)
        return TestResult(test.null, test.statistic, df, (test.pvalue + fewer) / 2)

    def predict(self, panel: Any = None) -> pd.Series:
        """The reduced form's prediction (I − Σ λ_r W_r)⁻¹ (Xβ + fixed effects).

        Args:
            panel: Other data with the same columns, such as a counterfactual. By default the sample.
        """
        if panel is not None and self._rebuild is None:
            raise UnavailableError("A loaded result predicts its own sample only. Refit the model to predict others.")
        structure = self._structure.require()
        structure = structure if panel is None or self._rebuild is None else self._rebuild(panel)
        effects = np.zeros(len(structure.index))
        if self._fixed_effects is not None:
            effects = self._fixed_effects.reindex(structure.index.get_level_values(0)).to_numpy()
            if np.isnan(effects).any():
                raise UnavailableError(
                    "Some units were not in the sample, so they have no fixed effect. Leave them out."
                )
        values = structure.form.solve(tensor(self.params.to_numpy()), tensor(effects)[:, None])
        return pd.Series(host(values[:, 0]), structure.index, name=structure.outcomes[0])

    def impacts(self, per: Per = "unit", level: float = 0.95) -> Impacts:
        """The regressors' direct, indirect and total effects of one ``"unit"`` or ``"sd"``, by the delta method."""
        spillovers = self._structure.require().form.spillovers
        return Impacts(
            self._structure, DeltaMethod(self.params.to_numpy(), self.cov.to_numpy(), spillovers), per, level
        )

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
        k = len(self.params)
        if self._fit.get("error_is_inadmissible"):
            raise UnavailableError("The spatial error is not admissible, so a shock has no finite effect.")
        rhos = range(k - len(self._errors), k)
        both = bool(self._errors and own.form.spillovers)
        # The error is an equation of its own, which enters the outcome's with a coefficient of one, at position k.
        links = [*own.form.spatial.links, *(Link(int(both), int(both), operator) for operator in self._errors)]
        spillovers = (*own.form.spillovers, *rhos, *[k] * both)
        form = ReducedForm(Filter(links + [Link(0, 1)] * both, self.nobs, 1 + both), spillovers, own.form.x, ())
        outcomes = (*own.outcomes, *["error"] * both)
        shock = Channel("shock", k, int(both), (), None)
        return Structure(form, outcomes, own.index, (shock,))

    def _shock_system(self) -> ShockSystem:
        structure = self._shock_structure()
        point = np.append(self.params, 1.0)[list(structure.form.spillovers)]
        return structure.form.spatial, point, structure.channels[0].equation, structure.outcomes[:1], structure.index

    def common_shock(self, terms: Sequence[str] = (), level: float = 0.95) -> pd.DataFrame:
        """The mean effect if, for all units at once, the error and each of ``terms`` rise by one.

        It is split into the units' ``own`` effect, ``local`` spillovers through the terms' spatial lags, and ``global``
        ones through the error (Baltagi, Egger and Kesina 2014, section 4.4).
        """
        structure = self._structure.require()
        k = len(self.params)
        if structure.form.spillovers or self._fit["error_is_inadmissible"]:
            raise UnavailableError("This split needs an admissible error and no lag of the outcome. Use impacts().")
        regressors = [channel.regressor for channel in structure.channels]
        ones = tensor(np.ones((self.nobs, 1)))
        names = [term if term in regressors else term_name(term) for term in terms]
        loadings = np.zeros((2, k))
        if unknown := [name for name in names if name not in regressors]:
            raise OptionError(f"{unknown[0]!r} is no regressor of the model. {suggestion(unknown[0], regressors)}")
        for channel in (channel for channel in structure.channels if channel.regressor in names):
            reach = reduce(lambda x, lag: lag @ x, reversed(channel.lags), ones)
            loadings[int(bool(channel.lags)), channel.position] = float(reach.mean())
        rhos = list(range(k - len(self._errors), k))
        delta = DeltaMethod(self.params.to_numpy(), self.cov.to_numpy(), rhos)
        points, which = np.unique(delta.points[:, rhos], axis=0, return_inverse=True)
        spread = Filter([Link(0, 0, operator) for operator in self._errors], self.nobs).solve(tensor(points), ones)
        parts = np.c_[delta.points @ loadings.T + [1, 0], host(spread.mean((1, 2)))[which.ravel()] - 1]
        return _estimates(delta, np.c_[parts, parts.sum(1)], ["own", "local", "global", "total"], level)

    def _exogenous(self) -> pd.DataFrame:
        form = self._structure.form
        return pd.DataFrame(
            {self.params.index[position]: host(form.x[:, column]) for position, _, column in form.slopes}
        )

    def elasticities(self, inputs: Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """The derivatives of a ``spp.translog(inputs)`` at the inputs' means, and their sum, the returns to scale."""
        x = self._exogenous()
        names = [term_name(name) for name in inputs]
        rows = pd.DataFrame(0.0, names, self.params.index)
        for name in names:
            if name not in x:
                raise OptionError(f"{name!r} is no term of the model. {suggestion(name, x.columns)}")
            slopes = {name: 1.0, term_name(f"I({name} ** 2)"): 2 * x[name].mean()}
            slopes |= {term: x[other].mean() for other in x for term in (f"{name}:{other}", f"{other}:{name}")}
            for term in slopes.keys() & set(self.params.index):
                rows.loc[name, term] = slopes[term]
        rows.loc["returns_to_scale"] = rows.sum()
        delta = DeltaMethod(self.params.to_numpy(), self.cov.to_numpy(), ())
        return _estimates(delta, delta.points @ rows.to_numpy().T, list(rows.index), level)

    def variance_decomposition(self, blocks: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """The variance that each block of terms contributes to the outcome, and its share.

        Terms in no block form ``other_terms``. The residual is split into its variance between and within units, and
        ``covariances`` is what makes the rows add up to the outcome's variance.
        """
        if self._structure.form.spillovers or self._fixed_effects is not None or self._structure.obstacle:
            raise UnavailableError("The decomposition is for models without fixed effects or a lag of the outcome.")
        x = self._exogenous()
        parts = {}
        seen = set[str]()
        for block, terms in blocks.items():
            names = set[str]()
            for term in map(term_name, [terms] if isinstance(terms, str) else terms):
                found = {name for name in x if name == term or name.startswith(f"{term}[")}
                if not found or found & seen:
                    raise OptionError(f"{term!r} is no term, or is in two blocks. {suggestion(term, x.columns)}")
                names = names | found
                seen = seen | found
            parts[block] = x[sorted(names)] @ self.params[sorted(names)]
        if rest := [name for name in x if name not in seen and name != "Intercept"]:
            parts["other_terms"] = x[rest] @ self.params[rest]
        between = self.resids.groupby(self._unit_codes).transform("mean")
        parts |= {"residual_between": between, "residual_within": self.resids - between}
        variances = pd.Series({name: float(np.var(part)) for name, part in parts.items()})
        variances["covariances"], variances["outcome"] = self._y.var() - variances.sum(), self._y.var()
        return pd.DataFrame({"variance": variances, "share": variances / self._y.var()})

    def _statistics(self) -> dict[str, float]:
        found = {"R² within" if self._fixed_effects is not None else "R²": self.rsquared}
        if self._structure.obstacle is None and self._structure.form.spillovers:
            found["Generalised R²"] = self.generalized_rsquared
        if not isinstance(self._loglik, str):
            found |= {"Log-likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
        if self._fixed_effects is not None:
            found |= {
                "sd of the fixed effects": self._fit["effects_sd"],
                "Their correlation with the fit": self._fit["effects_corr"],
            }
        return found

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        return super()._tables(level) | {"Fit": pd.Series(self._statistics()).to_frame("value")}


def _estimates(delta: DeltaMethod, values: np.ndarray, names: list[str], level: float) -> pd.DataFrame:
    check_level(level)
    found = delta.summarise(values, level)
    return pd.DataFrame({"estimate": found.pop(""), "std_error": found.pop("se"), **found}, names)
