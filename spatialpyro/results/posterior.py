"""The posterior of a spatial system."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialpyro.effects.impacts import Impacts, Per
from spatialpyro.effects.responses import Censoring, Responses
from spatialpyro.effects.structure import Structure
from spatialpyro.effects.uncertainty import Posterior
from spatialpyro.errors import UnavailableError
from spatialpyro.inference.streams import generator, resolve_seed
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_choice, check_count
from spatialpyro.report import figures
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.base import Results, ShockSystem
from spatialpyro.results.convergence import container, geweke
from spatialpyro.storage.archive import ArchiveReader, ArchiveWriter
from spatialpyro.storage.arrays import DRAW_AXES, read_arrays
from spatialpyro.storage.group import Group
from spatialpyro.storage.labels import read_table_group, table_group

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


def scalar_draws(draws: dict[str, np.ndarray], outcomes: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """The distinct entries of Σ and V as (chains, draws, entries), and their labels."""
    first, second = np.triu_indices(len(outcomes))
    names = [name for name in COVARIANCES if name in draws]
    labels = [(name, f"{outcomes[g]}, {outcomes[h]}") for name in names for g, h in zip(first, second, strict=True)]
    return np.concatenate([draws[name][..., first, second] for name in names], -1), labelled(
        labels, ["matrix", "entry"]
    )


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
        return {
            f"Coefficients, with {100 * level:g}% posterior intervals": table.iloc[:k],
            "Covariances": table.iloc[k:].rename_axis(self.variances.index.names),
        }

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

    def latent_outcomes(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of y* in each censored cell. It needs ``sample(latent=True)``."""
        return self._describe(self._kept("latent", "latent"), self._cells(), level)

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._structure.index, pd.Index(self._structure.outcomes, name="equation"))

    @property
    def resids(self) -> pd.DataFrame:
        """L y* − Xβ at the posterior means of the coefficients and of y*. They include the unit effects."""
        form = self._structure.form
        mean = tensor(self.params.to_numpy())
        filtered = form.spatial.apply(mean[list(form.spillovers)], tensor(self._observed.latent_mean))
        return self._frame(host(filtered - form.linear(mean)))

    def _censoring(self, scale: Scale, draws: int | None) -> Censoring | None:
        check_choice("scale", scale, ("latent", "observed"))
        low = self._observed.low
        high = self._observed.high
        if scale == "latent" or not np.isfinite([low, high]).any():
            return None
        return Censoring(low, high, np.sum([self._flat(name, draws) for name in COVARIANCES if name in self._draws], 0))

    def impacts(
        self, scale: Scale = "latent", per: Per = "unit", level: float = 0.95, draws: int | None = None
    ) -> Impacts:
        """The regressors' effects within and across equations, with posterior intervals.

        Args:
            scale: Effects on y*, or on the expectation of the ``"observed"`` outcome over both error components.
            per: The change in the regressor: one ``"unit"`` or one ``"sd"``.
            level: The intervals' probability.
            draws: How many evenly spaced draws to use. The default is 4,000 on the latent scale, and 400 on the
                observed one, which solves the system for each.
        """
        draws = draws if draws is not None else 4000 if scale == "latent" else 400
        return Impacts(self._structure, Posterior(self._flat("coef", draws)), per, level, self._censoring(scale, draws))

    def predict(self, scale: Scale = "observed", draws: int = 200) -> pd.DataFrame:
        """The posterior mean of each outcome's expectation from the reduced form, given the regressors alone."""
        form = self._structure.form
        points = self._flat("coef", draws)
        censoring = self._censoring(scale, draws)
        if censoring is None:
            return self._frame(host(sum(form.solve(tensor(point)) for point in points)) / len(points))  # type: ignore[arg-type]
        effects = Responses(form, [], points, censoring)
        return self._frame(np.transpose(sum(effects.expectation(s) for s in range(len(points)))) / len(points))

    def posterior_predictive(self, draws: int = 200, seed: int | None = None, scale: Scale = "observed") -> Any:
        """Replicated outcomes with new errors and new unit effects, as an xarray (draw, observation, equation)."""
        import xarray

        check_choice("scale", scale, ("latent", "observed"))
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
