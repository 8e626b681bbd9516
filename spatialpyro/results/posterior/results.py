"""The posterior of a spatial system."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.errors import Unavailable, UnavailableError
from spatialpyro.fitted.routes import Effort, in_batches
from spatialpyro.fitted.uncertainty import Posterior
from spatialpyro.formulas.derivatives.changes import Variables
from spatialpyro.formulas.sample.neighbours import Neighbours, WeightsArgument, named_weights
from spatialpyro.impacts.estimand import Per, regressor_estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import Horizon, Horizons, horizon_estimand
from spatialpyro.impacts.impacts import Impacts
from spatialpyro.impacts.marginal import MarginalRequest, marginal_estimand
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.tensors import host, resolve_device, tensor
from spatialpyro.options import check_count, check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.target import Target
from spatialpyro.progress import showing
from spatialpyro.report import figures
from spatialpyro.report.display import Display, Labels, Patterns
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.base import LikelihoodBasis, Results, ShockSystem
from spatialpyro.results.convergence import geweke
from spatialpyro.results.follow_ups import durbin_tests
from spatialpyro.results.loo import Loo
from spatialpyro.results.posterior.checks import check_table
from spatialpyro.results.posterior.draws import COVARIANCES, Scale, SystemPosterior, check_scale
from spatialpyro.results.posterior.effects import EffectsRequest, posterior_impacts
from spatialpyro.results.posterior.export import Export
from spatialpyro.results.posterior.files import read_posterior, store_posterior
from spatialpyro.results.posterior.likelihoods import leave_one_out
from spatialpyro.results.posterior.predictions import Coefficients, SystemPredictor, labelled_means, posterior_mean
from spatialpyro.results.posterior.replicas import replicas
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.labels import read_table_group, table_group
from spatialpyro.tables.panel import Panel

_GEWEKE_DRAWS = 40


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SystemResults(Results):
    """What `SpatialSystem.sample` returns.

    ``params`` holds posterior means by (equation, term), ``std_errors`` posterior sds, and ``variances`` the posterior
    means of Σ (``error_cov``) and V (``unit_cov``). ``wald_test`` treats the posterior as normal.

    Attributes:
        acceptance: The share of sweeps in which each Metropolis step moved.
        seed: The seed that repeats this run.
    """

    acceptance: pd.Series
    seed: int
    _convergence: pd.DataFrame
    _posterior: SystemPosterior

    _KIND = "system"

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior probability of the less likely sign."""
        positive = (self._posterior.flat("coef") > 0).mean(0)
        return pd.Series(2 * np.minimum(positive, 1 - positive), self.params.index, name="pvalue")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed posterior intervals."""
        return self._describe(self._posterior.flat("coef"), self.params.index, level)[["lower", "upper"]]

    @staticmethod
    def _describe(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
        return Posterior(draws).summarise(draws, level).table(index, estimate="mean", se="sd")

    def _scalars(self) -> np.ndarray:
        draws, _ = self._posterior.scalars()
        return draws

    def diagnostics(self) -> pd.DataFrame:
        """Geweke's test for each parameter, as a χ² statistic, beside its R-hat and ESS."""
        if self._posterior.draws["coef"].shape[1] < _GEWEKE_DRAWS:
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
        if self._posterior.weights(self._posterior.spaced_numbers[0, :1]) is not None:
            tables["The most outlying rows"] = self.outliers(5)
        if "unit_effect" in self._posterior.draws and self._table is not None:
            tables["Moments of the unit effects"] = self.unit_moments(level)
        return tables | ({"Tests": self._model_tests} if len(self._model_tests) else {})

    def _later_tests(self) -> dict[str, Statistic]:
        return durbin_tests(
            self._specification, self._posterior.structure.form, self.params.to_numpy(), self.cov.to_numpy()
        )

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        return (
            None
            if isinstance(self._loglik, Unavailable)
            else LikelihoodBasis(self._posterior.observed.y, self._posterior.observed.y.size)
        )

    def plot_trace(self, *, keep: Patterns = None, drop: Patterns = None, labels: Labels = None) -> Any:
        """A matplotlib Figure with the chains of the parameters that `summary` would print with these options."""
        places = pd.DataFrame({"place": range(len(self._convergence))}, self._convergence.index)
        shown, remark = Display(self._blocks, keep, drop, labels).drawn(places)
        return figures.remarked(figures.trace(self._scalars()[..., shown["place"]], flat_names(shown.index)), remark)

    def _kept(self, name: str, option: str) -> np.ndarray:
        if name not in self._posterior.draws:
            raise UnavailableError(f"These draws were not kept. Sample again with {option}=True.")
        return self._posterior.flat(name)

    def unit_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of α_i − μ by (equation, unit). It needs ``sample(unit_effects=True)``."""
        draws = self._kept("unit_effect", "unit_effects")
        labels = [
            (outcome, unit) for outcome in self._posterior.structure.outcomes for unit in self._posterior.unit_ids
        ]
        return self._describe(
            draws.reshape(len(draws), -1), labelled(labels, ["equation", self._posterior.unit_ids.name]), level
        )

    def unit_moments(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of the mean m_α and the covariance s_α of the sample's own unit effects, as in the paper's
        tables.

        The intercept and ``unit_cov`` are those of the population. It needs ``sample(unit_effects=True)``.
        """
        effects = self._kept("unit_effect", "unit_effects")
        outcomes = self._posterior.structure.outcomes
        means = effects.mean(-1)
        centred = effects - means[..., None]
        covariances = centred @ centred.swapaxes(1, 2) / (effects.shape[-1] - 1)
        for position, column in enumerate(self._specification.columns):
            if column.term.is_intercept:
                means[:, outcomes.index(self.params.index[position][0])] += self._posterior.flat("coef")[:, position]
        first, second = np.triu_indices(len(outcomes))
        labels = [("m_alpha", outcome) for outcome in outcomes]
        labels += [("s_alpha", f"{outcomes[g]}, {outcomes[h]}") for g, h in zip(first, second, strict=True)]
        return self._describe(
            np.column_stack([means, covariances[:, first, second]]), labelled(labels, ["moment", "entry"]), level
        )

    def latent_outcomes(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of y* in each value that is not observed exactly. It needs ``sample(latent=True)``."""
        return self._describe(
            self._kept("latent", "latent"), self._posterior.labels(self._posterior.observed.is_latent), level
        )

    def thresholds(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of the thresholds between the classes of the binary and ordered outcomes. Each first one is
        zero."""
        by_outcome = self._posterior.thresholds
        if not by_outcome:
            raise UnavailableError("Only a binary or an ordered outcome has thresholds.")
        classes = self._specification.classes
        labels = [(name, " | ".join(pair)) for name in by_outcome for pair in itertools.pairwise(classes[name].labels)]
        return self._describe(np.hstack(list(by_outcome.values())), labelled(labels, ["equation", "threshold"]), level)

    def imputed(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each missing outcome, by equation and row: censored as the others are, or as a class's
        value."""
        posterior = self._posterior
        is_missing = posterior.observed.is_missing
        if not is_missing.any() or posterior.spaced is None:
            raise UnavailableError("No outcome was drawn: none is missing in the sample's rows.")
        families = posterior.families().values()
        numbers = posterior.spaced_numbers.ravel()
        values = []
        for batch in in_batches(len(numbers), is_missing.size, "Imputing"):
            latent = tensor(posterior.latent(numbers[batch]))
            recorded = [host(family.at(numbers[batch]).measure(latent[..., g])) for g, family in enumerate(families)]
            values.append(np.stack(recorded, -1)[:, is_missing])
        return self._describe(np.concatenate(values), posterior.labels(is_missing), level)

    def outliers(self, count: int = 10) -> pd.DataFrame:
        """The rows to which Student errors give the least ``weight``, beside their outcomes. A typical row's is one."""
        check_count("count", count)
        spaced = self._posterior.spaced
        if spaced is None or spaced.weights is None:
            raise UnavailableError("Only a fit with student= weighs its rows.")
        table = self._posterior.frame(self._posterior.observed.y).rename_axis(columns=None)
        table.insert(0, "weight", spaced.weights.mean((0, 1), dtype=float), allow_duplicates=True)
        return table.iloc[np.argsort(table.iloc[:, 0].to_numpy(), kind="stable")[:count]]

    @property
    def resids(self) -> pd.DataFrame:
        """L y* − Xβ at the posterior means of the coefficients and of y*. They include the unit effects."""
        form = self._posterior.structure.form
        mean = tensor(self.params.to_numpy())
        filtered = form.spatial.apply(mean[list(form.spillovers)], tensor(self._posterior.latent_mean))
        return self._posterior.frame(host(filtered - form.linear(mean)))

    def _shock_system(self) -> ShockSystem:
        structure = self._posterior.structure
        form = structure.form
        spillovers = self.params.to_numpy()[list(form.spillovers)]
        return ShockSystem(form.wide, spillovers, 0, structure.outcomes, structure.index, form.used)

    def _groups(self, by: str | pd.Series | None) -> RowGroups | None:
        return None if by is None else RowGroups.of(by, self._require_table(), self._posterior.structure.index)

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
        structure = self._posterior.structure
        if horizon is None:
            estimand = regressor_estimand(structure, per)
        else:
            estimand = horizon_estimand(self._design(structure.index), per, Horizons.of(horizon))
        request = EffectsRequest(scale, level, draws, self._groups(by), Effort(resolve_device(device), progress))
        return posterior_impacts(self._posterior, estimand, request, self._blocks)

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
        posterior = self._posterior
        is_limited = posterior.measurement(scale, 2) is not None
        changes = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon), is_limited)
        estimand = marginal_estimand(posterior.with_latent_boundary(self._design(posterior.structure.index)), changes)
        request = EffectsRequest(scale, level, draws, self._groups(by), Effort(resolve_device(device), progress))
        return posterior_impacts(posterior, estimand, request, self._blocks)

    def predict(
        self,
        scale: Scale = "observed",
        draws: int = 200,
        *,
        panel: Panel | None = None,
        given: Given = "regressors",
        weights: WeightsArgument = None,
    ) -> pd.DataFrame:
        """Each outcome's expectation in every row that has the regressors, over so many ``draws``.

        On the observed scale a binary outcome's column is a probability, and an ordered one has a column for each
        class. The other options are those of `RegressionResults.predict`. Forecasts, and predictions given the
        outcomes, use a normal approximation in the place of the draws, which ``attrs["notes"]`` describes.
        """
        check_scale(scale)
        posterior = self._posterior
        index = posterior.structure.index
        if panel is None and weights is None and given == "regressors":
            means = posterior_mean(posterior, posterior.structure.form, posterior.observed, scale, draws)
            return labelled_means(posterior, means, scale, index)
        return self._predictor(self._target(index, panel, weights, given), given, scale, draws).means()

    def _predictor(self, target: Target, given: Given, scale: Scale, draws: int) -> SystemPredictor:
        coefficients = Coefficients(self.params.to_numpy(), self.cov.to_numpy())
        return SystemPredictor(self._posterior, coefficients, target, given, scale, draws)

    def predict_interval(
        self,
        scale: Scale = "observed",
        draws: int = 200,
        *,
        panel: Panel | None = None,
        given: Given = "regressors",
        weights: WeightsArgument = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """For each column of `predict`: it as ``prediction``, with the ``se``, ``lower`` and ``upper`` of the outcome
        itself.

        They include both error components, and the posterior's spread by a normal approximation. The outcome of a class
        is zero or one.
        """
        check_scale(scale)
        check_level(level)
        target = self._target(self._posterior.structure.index, panel, weights, given)
        return self._predictor(target, given, scale, draws).intervals(level)

    def posterior_predictive(self, draws: int = 200, seed: int | None = None, scale: Scale = "observed") -> Any:
        """Replicated outcomes with new errors and new unit effects, as an xarray (draw, observation, equation).

        On the observed scale they are censored, or are classes. No value is missing or interval-coded.
        """
        import xarray

        posterior = self._posterior
        replicated = np.concatenate(list(replicas(posterior, posterior.evenly(draws), resolve_seed(seed), scale)))
        axes = {"draw": range(len(replicated)), "observation": flat_names(posterior.structure.index)}
        return xarray.DataArray(replicated, {**axes, "equation": list(posterior.structure.outcomes)}, name="y")

    def predictive_checks(
        self, draws: int = 200, seed: int | None = None, level: float = 0.95, *, weights: WeightsArgument = None
    ) -> pd.DataFrame:
        """The shares of censored values and of classes, the spread, and Moran's I, in the data and in replicas of them.

        ``pvalue`` is twice the share of replicas on the less likely side of the data. A small one marks a feature that
        the model cannot reproduce. Moran's I is for each of the model's matrices, or for other ``weights``.
        """
        check_level(level)
        table = self._require_table()
        matrices = self._specification.weights if weights is None else named_weights(weights)
        neighbours = Neighbours(table, matrices, {})
        rows = table.index.get_indexer(self._posterior.structure.index)
        operators = {name: neighbours.operator(name, rows) for name in matrices}
        return check_table(self._posterior, operators, self._posterior.evenly(draws), resolve_seed(seed), level)

    @property
    def _known_intervals(self) -> pd.DataFrame:
        """What the likelihood is of: the bounds of each outcome that is not missing."""
        observed = self._posterior.observed
        is_known = ~observed.is_missing
        bounds = {"lower": observed.lower[is_known], "upper": observed.upper[is_known]}
        return pd.DataFrame(bounds, self._posterior.labels(is_known))

    def loo(self, progress: bool | None = None) -> Loo:
        """Leave-one-out: how well the fit predicts each observed value from all others, with the unit effects unknown.

        It gives ``elpd``, ``se`` and ``pareto_k``, and warns of values with a high k. ``spp.compare`` ranks fits by it.
        """
        with showing(progress):
            return self._loo

    @cached_property
    def _loo(self) -> Loo:
        return leave_one_out(self._posterior, self._convergence)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``coef``, ``error_cov``, ``unit_cov``, what else was kept, and acceptance rates."""
        return Export(self._posterior, self.params.index, self.acceptance.index).of_draws()

    def to_arviz(self, draws: int | None = None, seed: int | None = None, prior: Any = None) -> Any:
        """The posterior with ``log_likelihood`` and ``posterior_predictive``, for ``az.loo`` and the predictive plots.

        ``y`` runs over all values that are not missing. With several outcomes, the predictive and the observed groups
        also have each under its own name. All groups hold the draws that `loo` uses.

        Args:
            draws: At most so many per chain, to save memory.
            seed: Fixes the replicas.
            prior: What ``SpatialSystem.prior_predictive`` returned, to add as ``prior_predictive``.
        """
        export = Export(self._posterior, self.params.index, self.acceptance.index)
        return export.with_outcomes(draws, resolve_seed(seed), prior)

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        archive.put_series("acceptance", self.acceptance, "step")
        archive.root.attributes["seed"] = self.seed
        archive.root.groups["convergence"] = table_group(self._convergence)
        store_posterior(self._posterior, archive)

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        common = super()._fields(archive)
        return common | {
            "params": archive.series("params", "coefficient", "mean"),
            "variances": archive.series("variances", "variance", "mean"),
            "acceptance": archive.series("acceptance", "step", "acceptance"),
            "seed": archive.root["seed"],
            "_convergence": read_table_group(archive.root.group("convergence")),
            "_posterior": read_posterior(archive, common["_specification"]),
        }
