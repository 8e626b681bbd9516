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
from spatialpyro.errors import OptionError, Unavailable, UnavailableError
from spatialpyro.fitted.routes import Effort, in_batches
from spatialpyro.fitted.structure import structure_of
from spatialpyro.formulas.derivatives.changes import Variables
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.neighbours import Neighbours, WeightsArgument, named_weights
from spatialpyro.impacts.estimand import Per, regressor_estimand
from spatialpyro.impacts.groups import RowGroups
from spatialpyro.impacts.horizons import Horizon, Horizons, horizon_estimand
from spatialpyro.impacts.impacts import Impacts
from spatialpyro.impacts.marginal import MarginalRequest, marginal_estimand
from spatialpyro.inference.statistics import Statistic
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.tensors import host, resolve_device, tensor
from spatialpyro.options import check_count, check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.target import Target
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.base import LikelihoodBasis, ShockSystem
from spatialpyro.results.convergence import geweke
from spatialpyro.results.follow_ups import durbin_tests
from spatialpyro.results.loo import Loo
from spatialpyro.results.posterior.assumptions.findings import findings, findings_table
from spatialpyro.results.posterior.checks import check_table
from spatialpyro.results.posterior.draws import COVARIANCES, Scale, SystemPosterior, check_scale
from spatialpyro.results.posterior.effects import EffectsRequest, posterior_impacts
from spatialpyro.results.posterior.export import Export
from spatialpyro.results.posterior.files import read_posterior, store_posterior
from spatialpyro.results.posterior.likelihoods import leave_one_out
from spatialpyro.results.posterior.predictions import Coefficients, SystemPredictor, labelled_means, posterior_mean
from spatialpyro.results.posterior.replicas import TimeLags, replicas
from spatialpyro.results.sampled.base import BayesianResults
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.tables.panel import Panel

_GEWEKE_DRAWS = 40


@checked
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SystemResults(BayesianResults):
    """What `SpatialSystem.sample` and `SpatialSystem.results` return.

    ``params`` holds posterior means by (equation, term), ``std_errors`` posterior sds, and ``variances`` the posterior
    means of Σ (``error_cov``) and V (``unit_cov``). ``wald_test`` treats the posterior as normal.

    Attributes:
        acceptance: The share of sweeps in which each Metropolis step moved.
    """

    acceptance: pd.Series
    _posterior: SystemPosterior

    _KIND = "system"
    _SHARES_COEFFICIENTS = True

    def _scalars(self) -> np.ndarray:
        draws, _ = self._posterior.scalars()
        return draws

    def diagnostics(self) -> pd.DataFrame:
        """Geweke's test for each parameter, as a χ² statistic, beside its R-hat and ESS.

        Returns:
            A DataFrame by parameter.
        """
        if self.is_approximate:
            raise UnavailableError("Draws from a guide are no Markov chain, and have no test of convergence.")
        if self._posterior.draws["coef"].shape[1] < _GEWEKE_DRAWS:
            raise UnavailableError(f"Geweke's test needs at least {_GEWEKE_DRAWS} draws per chain. Take more.")
        return pd.concat([geweke(self._scalars(), self._convergence.index), self._convergence], axis=1)

    def _tables(self, level: float) -> dict[str, pd.DataFrame]:
        k = len(self.params)
        table = self._scalar_table(level)
        if self._posterior.numbers.shape[1] >= _GEWEKE_DRAWS and not self.is_approximate:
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

    def _kept(self, name: str, option: str) -> np.ndarray:
        if name not in self._posterior.draws:
            raise UnavailableError(f"These draws were not kept. Sample again with {option}=True.")
        return self._posterior.flat(name)

    def unit_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of α_i − μ by (equation, unit). It needs ``sample(unit_effects=True)``.

        Returns:
            A DataFrame by equation and unit, with the posterior ``mean``, ``sd``, ``lower`` and ``upper``.
        """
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

        Returns:
            A DataFrame by moment and entry, with the posterior ``mean``, ``sd``, ``lower`` and ``upper``.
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
        """The posterior of y* in each value that is not observed exactly. It needs ``sample(latent=True)``.

        Returns:
            A DataFrame by equation and row, with the posterior ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        return self._describe(
            self._kept("latent", "latent"), self._posterior.labels(self._posterior.observed.is_latent), level
        )

    def thresholds(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of the thresholds between the classes of the binary and ordered outcomes. Each first one is
        zero.

        Returns:
            A DataFrame by equation and threshold, with the posterior ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        by_outcome = self._posterior.thresholds
        if not by_outcome:
            raise UnavailableError("Only a binary or an ordered outcome has thresholds.")
        classes = self._specification.classes
        labels = [(name, " | ".join(pair)) for name in by_outcome for pair in itertools.pairwise(classes[name].labels)]
        return self._describe(np.hstack(list(by_outcome.values())), labelled(labels, ["equation", "threshold"]), level)

    def imputed(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each missing outcome, by equation and row: censored as the others are, or as a class's
        value.

        Returns:
            A DataFrame by equation and row, with the posterior ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        posterior = self._posterior
        is_missing = posterior.observed.is_missing
        if not is_missing.any() or posterior.spaced is None:
            raise UnavailableError("No outcome was drawn: none is missing in the sample's rows.")
        families = posterior.families().values()
        numbers = posterior.spaced_numbers.ravel()
        rng = generator(self.seed or 0)
        values = []
        for batch in in_batches(len(numbers), is_missing.size, "Imputing"):
            latent = tensor(posterior.latent(numbers[batch]))
            recorded = [
                host(family.at(numbers[batch]).measure(latent[..., g], rng)) for g, family in enumerate(families)
            ]
            values.append(np.stack(recorded, -1)[:, is_missing])
        return self._describe(np.concatenate(values), posterior.labels(is_missing), level)

    def outliers(self, count: int = 10) -> pd.DataFrame:
        """The rows to which Student errors give the least ``weight``, beside their outcomes. A typical row's is one.

        Args:
            count: How many rows to give.

        Returns:
            A DataFrame by row, the most outlying first.
        """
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
        posterior = self._posterior
        residuals = posterior.structure.form.residuals(tensor(self.params.to_numpy()), tensor(posterior.latent_mean))
        return posterior.frame(host(residuals))

    def _shock_system(self) -> ShockSystem:
        structure = self._posterior.structure
        form = structure.form
        spillovers = self.params.to_numpy()[list(form.spillovers)]
        return ShockSystem(form.wide, spillovers, 0, structure.outcomes, structure.index, form.used)

    def _later_rows(self) -> Design | None:
        """Where effects are taken if the first rows have an equation of their own."""
        posterior = self._posterior
        return posterior.later_rows(self._design(posterior.structure.index)) if self._specification.first_rows else None

    def _groups(self, by: str | pd.Series | None, rows: pd.Index) -> RowGroups | None:
        return None if by is None else RowGroups.of(by, self._require_table(), rows)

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
                a binary outcome that is a probability, and an ordered one has a probability for each class. A count's
                y* is its log rate, whose effects give ``rate_ratios()``.
            draws: How many evenly spaced draws to use. The default is 4,000 on the latent scale, and 400 on the
                observed one, which solves the system for each. With several matrices it may be fewer, with a note.
            device: Where functions of one matrix are applied: ``"cpu"`` or ``"cuda"``.
        """
        later = self._later_rows()
        structure = self._posterior.structure if later is None else structure_of(later)
        if horizon is None:
            estimand = regressor_estimand(structure, per)
        else:
            estimand = horizon_estimand(later or self._design(structure.index), per, Horizons.of(horizon))
        effort = Effort(resolve_device(device), progress)
        request = EffectsRequest(scale, level, draws, self._groups(by, structure.index), effort)
        return posterior_impacts(self._posterior, structure, estimand, request, self._blocks, self._description)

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

        Args:
            draws: How many evenly spaced draws to use; by default 4,000 on the latent scale, and 400 on the observed
                one.
        """
        posterior = self._posterior
        if elasticities and scale == "latent" and self._specification.counts:
            raise OptionError("A count's y* is a log already. For its elasticities, pass scale='observed'.")
        is_limited = posterior.measurement(scale, 2) is not None
        changes = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon), is_limited)
        later = self._later_rows()
        design = posterior.with_latent_boundary(later or self._design(posterior.structure.index))
        structure = posterior.structure if later is None else structure_of(design)
        effort = Effort(resolve_device(device), progress)
        request = EffectsRequest(scale, level, draws, self._groups(by, structure.index), effort)
        estimand = marginal_estimand(design, changes, self._null_space(design))
        return posterior_impacts(posterior, structure, estimand, request, self._blocks, self._description)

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
        class. Forecasts, and predictions given the outcomes, use a normal approximation in the place of the draws,
        which ``attrs["notes"]`` describes.

        Returns:
            A DataFrame by row, with a column for each outcome.
        """
        check_scale(scale)
        posterior = self._posterior
        index = posterior.structure.index
        if panel is None and weights is None and given == "regressors" and not self._specification.first_rows:
            means = posterior_mean(posterior, posterior.structure.form, posterior.observed, scale, draws)
            return labelled_means(posterior, means, scale, index)
        target = self._target(panel, weights, given)
        return target.blanked(self._predictor(target, given, scale, draws).means())

    @property
    def _sample(self) -> pd.Index:
        return self._posterior.structure.index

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

        Returns:
            A DataFrame by row, with those four columns for each outcome.
        """
        check_scale(scale)
        check_level(level)
        target = self._target(panel, weights, given)
        return target.blanked(self._predictor(target, given, scale, draws).intervals(level))

    def _time_lags(self) -> TimeLags | None:
        reads_outcomes = any(
            column.term.is_dynamic or column.term.is_observed for column in self._specification.columns
        )
        return TimeLags(self._design(self._posterior.structure.index)) if reads_outcomes else None

    def posterior_predictive(self, draws: int = 200, seed: int | None = None, scale: Scale = "observed") -> Any:
        """Replicated outcomes with new errors and new unit effects, as an xarray (draw, observation, equation).

        On the observed scale they are censored, or are classes. No value is missing or interval-coded. A lagged outcome
        is the replica's own, from the first period that the sample has.

        Returns:
            The xarray.
        """
        import xarray

        posterior = self._posterior
        replicated = np.concatenate(
            list(replicas(posterior, posterior.evenly(draws), resolve_seed(seed), scale, self._time_lags()))
        )
        axes = {"draw": range(len(replicated)), "observation": flat_names(posterior.structure.index)}
        return xarray.DataArray(replicated, {**axes, "equation": list(posterior.structure.outcomes)}, name="y")

    def predictive_checks(
        self, draws: int = 200, seed: int | None = None, level: float = 0.95, *, weights: WeightsArgument = None
    ) -> pd.DataFrame:
        """The shares of censored values and of classes, the spread, and Moran's I, in the data and in replicas of them.

        ``pvalue`` is twice the share of replicas on the less likely side of the data. A small one marks a feature that
        the model cannot reproduce. Moran's I is for each of the model's matrices, or for other ``weights``.

        The last rows of each equation test the errors' assumptions: a constant variance, no persistence, effects that
        are independent of the regressors, and no shocks that periods or neighbours share. Each is a χ² statistic from
        the residuals of the draws, beside its distribution under the model.

        Args:
            weights: Other matrices for Moran's I; by default the model's.

        Returns:
            A DataFrame by equation and statistic, with the data's value, the replicas' interval and ``pvalue``.
        """
        check_level(level)
        table = self._require_table()
        matrices = self._specification.weights if weights is None else named_weights(weights)
        neighbours = Neighbours(table, matrices, {})
        rows = table.index.get_indexer(self._posterior.structure.index)
        operators = {name: neighbours.operator(name, rows) for name in matrices}
        posterior = self._posterior
        batches = replicas(posterior, posterior.evenly(draws), resolve_seed(seed), "observed", self._time_lags())
        tables = [check_table(posterior, operators, batches, level)]
        if self._specification.refusal is None and posterior.has_latent_draws:
            tables.append(findings_table(findings(posterior, self._design(posterior.structure.index)), level))
        return pd.concat([table for table in tables if len(table)]).loc[list(posterior.structure.outcomes)]

    @property
    def _known_intervals(self) -> pd.DataFrame:
        observed = self._posterior.observed
        is_known = ~observed.is_missing
        is_count = np.isin(self._posterior.structure.outcomes, list(self._specification.counts))
        bounds = np.where(is_count, observed.y, [observed.lower, observed.upper])[:, is_known]
        return pd.DataFrame(bounds.T, self._posterior.labels(is_known), ["lower", "upper"])

    def _leave_one_out(self) -> Loo:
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

        Returns:
            ArviZ's container: ``InferenceData`` before version 1.0, and ``DataTree`` from then on.
        """
        export = Export(self._posterior, self.params.index, self.acceptance.index)
        return export.with_outcomes(draws, resolve_seed(seed), prior, self._time_lags())

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        archive.put_series("acceptance", self.acceptance, "step")
        store_posterior(self._posterior, archive)

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        common = super()._fields(archive)
        return common | {
            "acceptance": archive.series("acceptance", "step", "acceptance"),
            "_posterior": read_posterior(archive, common["_specification"]),
        }
