"""The posterior of a spatial system."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import Unavailable, UnavailableError
from spatialpyro.fitted.uncertainty import Posterior
from spatialpyro.inference.statistics import Statistic
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_count
from spatialpyro.report import figures
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.base import LikelihoodBasis
from spatialpyro.results.convergence import geweke
from spatialpyro.results.follow_ups import durbin_tests
from spatialpyro.results.posterior.checks import SystemChecks
from spatialpyro.results.posterior.effects import SystemEffects
from spatialpyro.results.posterior.export import SystemExport
from spatialpyro.results.posterior.fields import COVARIANCES, scalar_draws
from spatialpyro.results.posterior.predictions import SystemPredictions

_GEWEKE_DRAWS = 40


@checked
class SystemResults(SystemEffects, SystemPredictions, SystemChecks, SystemExport):
    """What `SpatialSystem.sample` returns.

    ``params`` holds posterior means by (equation, term), ``std_errors`` posterior sds, and ``variances`` the posterior
    means of Σ (``error_cov``) and V (``unit_cov``). ``wald_test`` treats the posterior as normal.

    Attributes:
        acceptance: The share of sweeps in which each Metropolis step moved.
        seed: The seed that repeats this run.
    """

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior probability of the less likely sign."""
        positive = (self._flat("coef") > 0).mean(0)
        return pd.Series(2 * np.minimum(positive, 1 - positive), self.params.index, name="pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed posterior intervals."""
        return self._describe(self._flat("coef"), self.params.index, level)[["lower", "upper"]]

    @staticmethod
    def _describe(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
        return Posterior(draws).summarise(draws, level).table(index, estimate="mean", se="sd")

    def _scalars(self) -> np.ndarray:
        others, _ = scalar_draws(self._draws, self._structure.outcomes, self._specification)
        return np.concatenate([self._draws["coef"], others], -1)

    def diagnostics(self) -> pd.DataFrame:
        """Geweke's test for each parameter, as a χ² statistic, beside its R-hat and ESS."""
        if self._draws["coef"].shape[1] < _GEWEKE_DRAWS:
            raise UnavailableError(f"Geweke's test needs at least {_GEWEKE_DRAWS} draws per chain. Take more.")
        return pd.concat([geweke(self._scalars(), self._convergence.index), self._convergence], axis=1)

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        draws = self._scalars()
        k = len(self.params)
        table = self._describe(draws.reshape(-1, draws.shape[-1]), self._convergence.index, level)
        table = pd.concat([table, self._convergence], axis=1)
        if draws.shape[1] >= _GEWEKE_DRAWS:
            table["geweke_pvalue"] = self.diagnostics()["pvalue"]
        others = table.iloc[k:]
        kinds = others.index.get_level_values(0)
        tables = {
            f"Coefficients, with {100 * level:g}% posterior intervals": table.iloc[:k],
            "Covariances": others[kinds.isin(COVARIANCES)].rename_axis(self.variances.index.names),
            "Thresholds above the first, which is zero": others[kinds == "thresholds"]
            .droplevel(0)
            .rename_axis("threshold"),
            "Degrees of freedom": others[kinds == "df"].droplevel(0).rename_axis(None),
        }
        tables = {title: part for title, part in tables.items() if len(part)}
        if self._spaced is not None and self._spaced.weights is not None:
            tables["The most outlying rows"] = self.outliers(5)
        if "unit_effect" in self._draws and self._table is not None:
            tables["Moments of the unit effects"] = self.unit_moments(level)
        return tables | ({"Tests": self._model_tests} if len(self._model_tests) else {})

    def _later_tests(self) -> dict[str, Statistic]:
        return durbin_tests(self._specification, self._structure.form, self.params.to_numpy(), self.cov.to_numpy())

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        return (
            None if isinstance(self._loglik, Unavailable) else LikelihoodBasis(self._observed.y, self._observed.y.size)
        )

    def plot_trace(self, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None) -> Any:
        """A matplotlib Figure with the chains of the parameters that `summary` would print with these options."""
        places = pd.DataFrame({"place": range(len(self._convergence))}, self._convergence.index)
        shown, remark = Display(self._blocks, keep, drop, labels).drawn(places)
        return figures.remarked(figures.trace(self._scalars()[..., shown["place"]], flat_names(shown.index)), remark)

    def _kept(self, name: str, option: str) -> np.ndarray:
        if name not in self._draws:
            raise UnavailableError(f"These draws were not kept. Sample again with {option}=True.")
        return self._flat(name)

    def unit_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of α_i − μ by (equation, unit). It needs ``sample(unit_effects=True)``."""
        draws = self._kept("unit_effect", "unit_effects")
        labels = [(outcome, unit) for outcome in self._structure.outcomes for unit in self._observed.unit_ids]
        return self._describe(
            draws.reshape(len(draws), -1), labelled(labels, ["equation", self._observed.unit_ids.name]), level
        )

    def unit_moments(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of the mean m_α and the covariance s_α of the sample's own unit effects, as in the paper's
        tables.

        The intercept and ``unit_cov`` are those of the population. It needs ``sample(unit_effects=True)``.
        """
        effects = self._kept("unit_effect", "unit_effects")
        outcomes = self._structure.outcomes
        means = effects.mean(-1)
        centred = effects - means[..., None]
        covariances = centred @ centred.swapaxes(1, 2) / (effects.shape[-1] - 1)
        for position, column in enumerate(self._specification.columns):
            if column.term.is_intercept:
                means[:, outcomes.index(self.params.index[position][0])] += self._flat("coef")[:, position]
        first, second = np.triu_indices(len(outcomes))
        labels = [("m_alpha", outcome) for outcome in outcomes]
        labels += [("s_alpha", f"{outcomes[g]}, {outcomes[h]}") for g, h in zip(first, second, strict=True)]
        return self._describe(
            np.column_stack([means, covariances[:, first, second]]), labelled(labels, ["moment", "entry"]), level
        )

    def latent_outcomes(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of y* in each cell that is not observed exactly. It needs ``sample(latent=True)``."""
        return self._describe(self._kept("latent", "latent"), self._cells(self._observed.is_latent), level)

    def thresholds(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of the thresholds between the classes of the binary and ordered outcomes. Each first one is
        zero."""
        edges = self._edges(None)
        if not edges:
            raise UnavailableError("Only a binary or an ordered outcome has thresholds.")
        outcomes = [self._structure.outcomes[g] for g in edges]
        classes = self._specification.classes
        labels = [(name, " | ".join(pair)) for name in outcomes for pair in itertools.pairwise(classes[name].labels)]
        return self._describe(np.hstack(list(edges.values())), labelled(labels, ["equation", "threshold"]), level)

    def imputed(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each missing outcome, by equation and row: censored as the others are, or as a class's
        value."""
        observed = self._observed
        is_missing = observed.cells.is_missing[observed.is_latent]
        if not is_missing.any() or self._spaced is None or self._spaced.offsets is None:
            raise UnavailableError("No outcome was drawn: none is missing in the sample's rows.")
        rows, equations = np.nonzero(observed.cells.is_missing)
        values = observed.latent_mean[rows, equations] + np.concatenate(self._spaced.offsets[..., is_missing])
        values = values.clip(observed.cells.low[rows, equations], observed.cells.high[rows, equations])
        for g, edges in self._edges(None).items():
            codes = (values[:, equations == g, None] > edges[self._spaced_draws(), None]).sum(-1)
            values[:, equations == g] = np.array(self._specification.classes[self._structure.outcomes[g]].values)[codes]
        return self._describe(values, self._cells(observed.cells.is_missing), level)

    def outliers(self, count: int = 10) -> pd.DataFrame:
        """The rows to which Student errors give the least ``weight``, beside their outcomes. A typical row's is one."""
        check_count("count", count)
        if self._spaced is None or self._spaced.weights is None:
            raise UnavailableError("Only a fit with student= weighs its rows.")
        table = self._frame(self._observed.y).rename_axis(columns=None)
        table.insert(0, "weight", self._spaced.weights.mean((0, 1), dtype=float), allow_duplicates=True)
        return table.iloc[np.argsort(table.iloc[:, 0].to_numpy(), kind="stable")[:count]]

    @property
    def resids(self) -> pd.DataFrame:
        """L y* − Xβ at the posterior means of the coefficients and of y*. They include the unit effects."""
        form = self._structure.form
        mean = tensor(self.params.to_numpy())
        filtered = form.spatial.apply(mean[list(form.spillovers)], tensor(self._observed.latent_mean))
        return self._frame(host(filtered - form.linear(mean)))
