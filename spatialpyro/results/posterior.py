"""The posterior of a spatial system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialpyro.arguments import checked
from spatialpyro.effects.censoring import Censoring
from spatialpyro.effects.groups import RowGroups
from spatialpyro.effects.horizons import Horizon, Horizons, horizon_question
from spatialpyro.effects.impacts import Impacts
from spatialpyro.effects.marginal import MarginalRequest, marginal_question
from spatialpyro.effects.question import Per, Question, regressor_question
from spatialpyro.effects.reduced_form import ReducedForm
from spatialpyro.effects.responses import Predictions
from spatialpyro.effects.structure import Structure
from spatialpyro.effects.uncertainty import Estimates, Posterior
from spatialpyro.errors import OptionError, Unavailable, UnavailableError, muted
from spatialpyro.formulas.changes import Variables
from spatialpyro.formulas.design import Design
from spatialpyro.formulas.lenders import with_latent_lenders
from spatialpyro.formulas.neighbours import WeightsArgument
from spatialpyro.inference.diagnostics import Statistic
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_choice, check_count, check_level
from spatialpyro.prediction.conditional import Given
from spatialpyro.prediction.innovations import Errors
from spatialpyro.prediction.models import SystemPredictor
from spatialpyro.prediction.target import Target
from spatialpyro.report import figures
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.base import LikelihoodBasis, Results, ShockSystem
from spatialpyro.results.convergence import container, geweke
from spatialpyro.results.follow_ups import durbin_tests
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.arrays import DRAW_AXES, read_arrays
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import read_table_group, table_group
from spatialpyro.tables.panel import Panel

Scale = Literal["latent", "observed"]
COVARIANCES = ("error_cov", "unit_cov")
_GEWEKE_DRAWS = 40


@dataclass(frozen=True)
class Observed:
    """The outcomes (n, G), their limits (G,), each row's unit, and the posterior mean of y*."""

    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit_codes: np.ndarray
    unit_ids: pd.Index
    latent_mean: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        """(n, G): which cells lie on a limit."""
        return (self.y <= self.low) | (self.y >= self.high)


def _check_scale(scale: Scale) -> None:
    if isinstance(scale, Panel):
        raise OptionError("A system takes its table by keyword. Write panel=.")
    check_choice("scale", scale, ("latent", "observed"))


def scalar_draws(draws: dict[str, np.ndarray], outcomes: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """The distinct entries of Σ and V as (chains, draws, entries), and their labels."""
    first, second = np.triu_indices(len(outcomes))
    names = [name for name in COVARIANCES if name in draws]
    labels = [(name, f"{outcomes[g]}, {outcomes[h]}") for name in names for g, h in zip(first, second, strict=True)]
    return np.concatenate([draws[name][..., first, second] for name in names], -1), labelled(
        labels, ["matrix", "entry"]
    )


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
    _draws: dict[str, np.ndarray]
    _convergence: pd.DataFrame
    _structure: Structure
    _observed: Observed

    _KIND = "system"

    def _flat(self, name: str, count: int | None = None) -> np.ndarray:
        """The draws of all chains, or ``count`` of them evenly spaced."""
        draws = self._draws[name].reshape(-1, *self._draws[name].shape[2:])
        if count is None:
            return draws
        check_count("draws", count, least=2)
        return draws[np.linspace(0, len(draws) - 1, min(count, len(draws))).astype(int)]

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
        return np.concatenate([self._draws["coef"], scalar_draws(self._draws, self._structure.outcomes)[0]], -1)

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
        tables = {
            f"Coefficients, with {100 * level:g}% posterior intervals": table.iloc[:k],
            "Covariances": table.iloc[k:].rename_axis(self.variances.index.names),
        }
        if "unit_effect" in self._draws and self._table is not None:
            tables["Moments of the unit effects"] = self.unit_moments(level)
        return tables | ({"Tests": self._model_tests} if len(self._model_tests) else {})

    def _later_tests(self) -> dict[str, Statistic]:
        return durbin_tests(self._specification, self._structure.form, self.params.to_numpy(), self.cov.to_numpy())

    def _likelihood_basis(self) -> LikelihoodBasis | None:
        return (
            None if isinstance(self._loglik, Unavailable) else LikelihoodBasis(self._observed.y, self._observed.y.size)
        )

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``coef``, ``error_cov``, ``unit_cov``, what else was kept, and acceptance rates."""
        import xarray

        outcomes = list(self._structure.outcomes)
        observations = np.array(flat_names(self._structure.index))
        chains, draws = self._draws["coef"].shape[:2]
        square = {"equation": outcomes, "equation_2": outcomes}
        axes: dict[str, dict[str, Any]] = {"coef": {"coefficient": flat_names(self.params.index)}}
        axes |= dict.fromkeys(COVARIANCES, square)
        axes["unit_effect"] = {"equation": outcomes, "unit": flat_names(self._observed.unit_ids)}
        axes["latent"] = {"cell": flat_names(self._cells())} if "latent" in self._draws else {}
        axes["acceptance_rate"] = {"step": list(self.acceptance.index)}
        arrays = {
            name: xarray.DataArray(values.copy(), {"chain": range(chains), "draw": range(draws), **axes[name]})
            for name, values in self._draws.items()
        }
        y = xarray.DataArray(self._observed.y.copy(), {"observation": observations, "equation": outcomes})
        groups = {"sample_stats": {"acceptance_rate": arrays.pop("acceptance_rate")}, "observed_data": {"y": y}}
        attributes = {"inference_library": "spatialpyro"}
        return container(
            {name: xarray.Dataset(group, attrs=attributes) for name, group in {"posterior": arrays, **groups}.items()}
        )

    def plot_trace(self) -> Any:
        """A matplotlib Figure with every parameter's chains."""
        return figures.trace(self._scalars(), flat_names(self._convergence.index))

    def _shock_system(self) -> ShockSystem:
        structure = self._structure
        form = structure.form
        spillovers = self.params.to_numpy()[list(form.spillovers)]
        return ShockSystem(form.wide, spillovers, 0, structure.outcomes, structure.index, form.used)

    def _cells(self) -> pd.Index:
        rows, equations = np.nonzero(self._observed.censored)
        labels = self._structure.index[rows].to_frame(index=False)
        labels.insert(0, "equation", np.array(self._structure.outcomes)[equations], allow_duplicates=True)
        return pd.MultiIndex.from_frame(labels)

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
        """The posterior of y* in each censored cell. It needs ``sample(latent=True)``."""
        return self._describe(self._kept("latent", "latent"), self._cells(), level)

    def _frame(self, values: np.ndarray, index: pd.Index | None = None) -> pd.DataFrame:
        return pd.DataFrame(
            values,
            self._structure.index if index is None else index,
            pd.Index(self._structure.outcomes, name="equation"),
        )

    @property
    def resids(self) -> pd.DataFrame:
        """L y* − Xβ at the posterior means of the coefficients and of y*. They include the unit effects."""
        form = self._structure.form
        mean = tensor(self.params.to_numpy())
        filtered = form.spatial.apply(mean[list(form.spillovers)], tensor(self._observed.latent_mean))
        return self._frame(host(filtered - form.linear(mean)))

    def _censoring(self, scale: Scale, draws: int | None) -> Censoring | None:
        _check_scale(scale)
        low = self._observed.low
        high = self._observed.high
        if scale == "latent" or not np.isfinite([low, high]).any():
            return None
        return Censoring(low, high, np.sum([self._flat(name, draws) for name in COVARIANCES if name in self._draws], 0))

    def _effects_table(
        self, question: Question, scale: Scale, by: str | pd.Series | None, level: float, draws: int | None
    ) -> Impacts:
        is_costly = scale != "latent" or None in (question.to_logs or ())
        draws = draws if draws is not None else 400 if is_costly else 4000
        groups = None if by is None else RowGroups.of(by, self._require_table(), self._structure.index)
        uncertainty = Posterior(self._flat("coef", draws))
        censoring = self._censoring(scale, draws)
        return Impacts(self._structure, uncertainty, level=level, censoring=censoring, question=question, groups=groups)

    def impacts(
        self,
        scale: Scale = "latent",
        per: Per = "unit",
        level: float = 0.95,
        draws: int | None = None,
        *,
        horizon: Horizon = None,
        by: str | pd.Series | None = None,
    ) -> Impacts:
        """The regressors' effects within and across equations, with posterior intervals.

        Args:
            scale: Effects on y*, or on the expectation of the ``"observed"`` outcome over both error components.
            per: The change in the regressor: one ``"unit"`` or one ``"sd"``.
            level: The intervals' probability.
            draws: How many evenly spaced draws to use. The default is 4,000 on the latent scale, and 400 on the
                observed one, which solves the system for each.
            horizon: For a change that lasts: the number of periods after it, ``"long"``, or a list of those.
            by: Average by group: a column, or a Series indexed by unit or like the rows.
        """
        if horizon is None:
            question = regressor_question(self._structure, per)
        else:
            question = horizon_question(self._design(self._structure.index), per, Horizons.of(horizon))
        return self._effects_table(question, scale, by, level, draws)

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
    ) -> Impacts:
        """The effects of columns through every term and equation that they enter, with posterior intervals.

        The options are those of `impacts` and of `RegressionResults.marginal_effects`.
        """
        is_censored = self._censoring(scale, None) is not None
        request = MarginalRequest(variables, at, per, elasticities, Horizons.of(horizon), is_censored)
        return self._effects_table(
            marginal_question(self._with_latent_lenders(self._design(self._structure.index)), request),
            scale,
            by,
            level,
            draws,
        )

    def _with_latent_lenders(self, design: Design) -> Design:
        with muted():  # its warning is of the estimates' bias
            latent, _ = with_latent_lenders(design, self._observed.y)
        return latent

    def _system_target(self, panel: Panel | None, weights: WeightsArgument, given: Given) -> Target:
        target = self._target(self._structure.index, panel, weights, given)
        return Target(self._with_latent_lenders(target.design)) if target.reach.has_lenders else target

    def _predictor(self, target: Target, given: Given) -> SystemPredictor:
        errors = Errors(*(self._flat(name).mean(0) for name in COVARIANCES if name in self._draws))
        limits = np.array([self._observed.low, self._observed.high])
        return SystemPredictor(self.params.to_numpy(), self.cov.to_numpy(), errors, limits, target, given)

    def _over_draws(self, form: ReducedForm, scale: Scale, draws: int) -> np.ndarray:
        """(n, G): the posterior mean of a reduced form's expectation."""
        points = self._flat("coef", draws)
        predictions = Predictions(form, points, self._censoring(scale, draws))
        total = np.zeros((form.spatial.equations, form.spatial.rows))
        for draw, point in enumerate(points):
            total += predictions.mean(point) if predictions.censoring is None else predictions.clipped(draw).expectation
        return total.T / len(points)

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

        The other options are those of `RegressionResults.predict`. Forecasts, and predictions given the outcomes, use a
        normal approximation in the place of the draws, which ``attrs["notes"]`` describes.
        """
        _check_scale(scale)
        if panel is None and weights is None and given == "regressors":
            return self._frame(self._over_draws(self._structure.form, scale, draws))
        target = self._system_target(panel, weights, given)
        if given == "regressors" and not target.depth:
            return self._frame(self._over_draws(target.form(), scale, draws), target.design.index)
        predictor = self._predictor(target, given)
        table = self._frame(predictor.distribution(scale == "observed").expectation, target.design.index)
        table.attrs["notes"] = predictor.notes
        return table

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
        """For each outcome, `predict` as ``prediction``, with the ``se``, ``lower`` and ``upper`` of the outcome
        itself.

        They include both error components, and the posterior's spread by a normal approximation.
        """
        _check_scale(scale)
        check_level(level)
        target = self._system_target(panel, weights, given)
        predictor = self._predictor(target, given)
        outcomes = predictor.distribution(scale == "observed")
        is_direct = given == "regressors" and not target.depth
        means = self._over_draws(target.form(), scale, draws) if is_direct else outcomes.expectation
        latent = Estimates.normal(outcomes.mean, outcomes.sd, level)
        found = Estimates(means, outcomes.spread, *np.clip([latent.lower, latent.upper], outcomes.low, outcomes.high))
        tables = {
            outcome: Estimates(*(values[:, g] for values in found)).table(target.design.index, estimate="prediction")
            for g, outcome in enumerate(self._structure.outcomes)
        }
        table = pd.concat(tables, axis=1, names=["equation", None])
        table.attrs["notes"] = predictor.notes
        return table

    def posterior_predictive(self, draws: int = 200, seed: int | None = None, scale: Scale = "observed") -> Any:
        """Replicated outcomes with new errors and new unit effects, as an xarray (draw, observation, equation)."""
        import xarray

        _check_scale(scale)
        observed = self._observed
        seed = resolve_seed(seed)
        replicas = []
        roots = {name: np.linalg.cholesky(self._flat(name, draws)) for name in COVARIANCES if name in self._draws}
        for s, point in enumerate(self._flat("coef", draws)):
            rng = generator(seed, s)
            errors = rng.standard_normal(observed.y.shape) @ roots["error_cov"][s].T
            if "unit_cov" in roots:
                effects = rng.standard_normal((len(observed.unit_ids), observed.y.shape[1])) @ roots["unit_cov"][s].T
                errors += effects[observed.unit_codes]
            latent = host(self._structure.form.solve(tensor(point), tensor(errors)))
            replicas.append(latent if scale == "latent" else latent.clip(observed.low, observed.high))
        axes = {"draw": range(len(replicas)), "observation": flat_names(self._structure.index)}
        return xarray.DataArray(np.stack(replicas), {**axes, "equation": list(self._structure.outcomes)}, name="y")

    def _store(self, archive: ArchiveWriter) -> None:
        super()._store(archive)
        root = archive.root
        observed = self._observed
        archive.put_structure(self._structure)
        archive.put_labels("row", self._structure.index)
        archive.put_labels("unit", observed.unit_ids)
        archive.put_series("acceptance", self.acceptance, "step")
        root.attributes["seed"] = self.seed
        root.put_text("equation", self._structure.outcomes, "equation")
        root.put("y", observed.y, "row", "equation")
        root.put("latent_mean", observed.latent_mean, "row", "equation")
        root.put("low", observed.low, "equation")
        root.put("high", observed.high, "equation")
        root.put("unit_codes", observed.unit_codes, "row")
        root.groups["convergence"] = table_group(self._convergence)
        root.groups["posterior"] = Group()
        for name, draws in self._draws.items():
            root.groups["posterior"].put(name, draws, "chain", "draw", *DRAW_AXES[name])

    @classmethod
    def _fields(cls, archive: ArchiveReader) -> dict[str, Any]:
        root = archive.root
        structure = archive.structure()
        rows = len(structure.index)
        equations = len(structure.outcomes)
        observed = Observed(
            y=root.numbers("y", rows, equations),
            low=root.numbers("low", equations),
            high=root.numbers("high", equations),
            unit_codes=root.positions("unit_codes", rows, len(archive.labels("unit"))),
            unit_ids=archive.labels("unit"),
            latent_mean=root.numbers("latent_mean", rows, equations),
        )
        posterior = root.group("posterior")
        chains, draws, _ = posterior.array("coef", None, None, None).shape
        lengths = {name: len(archive.labels(name)) for name in ("coefficient", "unit", "step")}
        lengths |= {"chain": chains, "draw": draws, "equation": equations, "cell": int(observed.censored.sum())}
        axes = {name: ("chain", "draw", *own) for name, own in DRAW_AXES.items()}
        return super()._fields(archive) | {
            "params": archive.series("params", "coefficient", "mean"),
            "variances": archive.series("variances", "variance", "mean"),
            "acceptance": archive.series("acceptance", "step", "acceptance"),
            "seed": root["seed"],
            "_draws": read_arrays(posterior, axes, lengths),
            "_convergence": read_table_group(root.group("convergence")),
            "_structure": structure,
            "_observed": observed,
        }
