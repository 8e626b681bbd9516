"""The Bayesian system of spatial equations with limited outcomes, after Baltagi, Egger and Kesina (2017)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.errors import FormulaError, OptionError, some
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.evaluate import Lack
from spatialpyro.formulas.sample.neighbours import WeightsArgument
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.inference.mcmc import driver, schemes
from spatialpyro.inference.mcmc.kernel import SystemKernel
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Settings, spacing_of
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.logdet.series import EXACT
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import host, resolve_device
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checkpoint import Checkpoint
from spatialpyro.models.system.options import OptionReader, read_student
from spatialpyro.models.system.problem import prepare_system
from spatialpyro.models.system.pyro_model import PyroSystem
from spatialpyro.models.system.results import system_results
from spatialpyro.models.system.run import run_chains
from spatialpyro.models.system.sample import system_design
from spatialpyro.options import check_choice, check_count
from spatialpyro.progress import showing, tracked
from spatialpyro.report.labels import flat_names
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.tables.panel import Panel, require_panel

Scheme = Literal["collapsed", "paper"]


@checked
class SpatialSystem:
    """y*_g = Σ_h γ_gh y*_h + λ_g W_g y*_g + X_g β_g + α_g + ν_g, with y* observed exactly, or only by an interval.

    Across equations, α_i ~ N(μ, V) and ν_it ~ N(0, Σ); μ is reported as each equation's ``Intercept``. Spatial lags
    and other outcomes act through their latent values. With censored outcomes this is eqs. 1 to 5 of Baltagi, Egger and
    Kesina (2017). A binary equation beside an outcome that is missing where it is zero is a selection model.

    Args:
        formula: One formula, or a list with one per outcome. An equation may hold several spatial lags of any outcome.
        panel: The data.
        weights: One matrix, named ``W``; a dict of them by name; or None.
        censored: The limits (low, high) by outcome: a number, a column's name, or None for no limit. A value on a limit
            is censored, and so is an infinite one beyond it, such as the log of zero.
        binary: Outcomes with two values, of which the higher means y* > 0. Their Σ_gg is one.
        ordered: Outcomes with ordered classes. Their Σ_gg is one, and their first threshold is zero.
        intervals: For each interval-coded outcome, the columns with its bounds. A missing bound is open.
        missing: ``"draw"`` keeps a row whose outcome is missing, and ``"drop"`` leaves it out. The default is the
            former, unless ``neighbours="sample"``.
        error: The matrix of a spatial error u_g = ρ_g M u_g + α_g + ν_g in every equation, or a dict of them by
            outcome.
        student: Give ν Student's t distribution, with these degrees of freedom or, if True, estimated ones.
        effects: ``"random"`` (the default for panels) or ``"none"``.
        priors: By default ``Priors()``.
        neighbours: Who enters a spatial lag: ``"all"`` rows in which the variable is known, or only the ``"sample"``.
        subset: The rows to estimate on, as a query such as ``"year > 2000"`` or as a mask. Lags use all rows.

    Attributes:
        coefficients: The (equation, term) of each entry of the site ``coef``.

    Example:
        >>> data = spp.simulate.censored_system(design=1, units=60, seed=0)
        >>> system = spp.SpatialSystem(data.formula, data.panel, data.weights, **data.options)
        >>> fit = system.sample(seed=0)
        >>> bool(abs(fit.params["y2", "x21"] - 1) < 3 * fit.std_errors["y2", "x21"])
        True
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        panel: Panel,
        weights: WeightsArgument = None,
        *,
        censored: Mapping[str, Sequence[float | str | None]] | None = None,
        binary: str | Sequence[str] | None = None,
        ordered: str | Sequence[str] | None = None,
        intervals: Mapping[str, Sequence[str]] | None = None,
        missing: Literal["draw", "drop"] | None = None,
        error: str | Mapping[str, str] | None = None,
        student: bool | float = False,
        effects: Literal["random", "none"] | None = None,
        priors: Priors | None = None,
        neighbours: Literal["all", "sample"] = "all",
        subset: Subset = None,
    ) -> None:
        formulas = [parse(text) for text in (formula if isinstance(formula, list | tuple) else [formula])]  # type: ignore[arg-type]
        if not formulas:
            raise FormulaError("A system needs at least one formula.")
        if effects == "fixed":
            raise OptionError("A system has effects='random' or 'none'. For fixed effects use SpatialRegression.")
        check_choice("effects", effects, ("random", "none", None))
        check_choice("missing", missing, ("draw", "drop", None))
        if priors is not None and not isinstance(priors, Priors):
            raise OptionError(f"priors must be spp.Priors(...) or spp.Priors.paper(), not {priors!r}.")
        require_panel(panel)
        reader = OptionReader([parsed.outcome for parsed in formulas if parsed.outcome is not None], panel)
        kinds = reader.kinds(censored, binary, ordered, intervals, error)
        fields = {
            "limits": kinds.limits,
            "classes": kinds.classes,
            "intervals": kinds.intervals,
            "errors": kinds.errors,
        }

        def build(left_out: Sequence[Lack]) -> Design:
            return build_design(
                formulas,
                panel,
                weights,
                errors=list(kinds.errors.values()),
                kinds=fields | {"draws_missing": missing == "draw" or (missing is None and neighbours == "all")},
                left_out=left_out,
                neighbours=neighbours,
                subset=subset,
            )

        design = system_design(build, kinds.binary)
        is_panel = panel.periods is not None and len(panel.periods) > 1 and (subset is None or design.periods > 1)
        has_effects = effects == "random" or (effects is None and is_panel)
        self._prepared = prepare_system(design, has_effects, read_student(student), priors or Priors())
        if self._prepared.prior.region.by_rows:
            self._require_the_papers_model("The paper's prior region", "Use Priors(region='stable').")
        self.coefficients: pd.MultiIndex = self._prepared.labels
        self._problems: dict[torch.device, Problem] = {}
        self._pyro_models: dict[torch.device, PyroSystem] = {}

    def _require_the_papers_model(self, what: str, cure: str) -> None:
        if features := self._prepared.beyond_the_paper:
            raise OptionError(
                f"{what} covers the paper's model only, and this one has {' and '.join(features)}. {cure}"
            )

    def _scheme(self, scheme: Scheme, device: torch.device) -> schemes.Scheme:
        check_choice("scheme", scheme, list(driver.SCHEMES))
        if scheme == "paper":
            self._require_the_papers_model("scheme='paper'", "Use the default scheme.")
        return driver.SCHEMES[scheme](self._problem(device))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_problems": {}, "_pyro_models": {}}  # they may be on a device, and are made again

    def __repr__(self) -> str:
        return f"<SpatialSystem of {some(self._prepared.structure.outcomes)}, {self._prepared.design.nobs:,} rows>"

    def _problem(self, device: torch.device) -> Problem:
        if device not in self._problems:
            self._problems[device] = self._prepared.problem(device)
        return self._problems[device]

    def model(self, observed: bool = True, *, device: str = "cpu") -> Tensor:
        """The Pyro model, for NUTS, SVI and ``Predictive``. The unit effects are integrated out.

        Its sites are ``coef``, in the order of ``coefficients``; ``error_cov``; ``unit_cov``; ``threshold_gap``; ``df``
        and ``error_weight``; ``latent``, the values that are not observed exactly; and the outcomes ``y``, of shape
        (rows, equations). With ``observed=False`` it simulates ``y``.
        """
        placement = resolve_device(device)
        if placement not in self._pyro_models:
            # Nothing watches where another sampler goes, so its determinants come from no series.
            self._pyro_models[placement] = PyroSystem(self._prepared, self._problem(placement).at_level(EXACT))
        return self._pyro_models[placement](observed)

    def prior_predictive(self, draws: int = 200, seed: int | None = None) -> Any:
        """Outcomes simulated from the priors alone, as an xarray (draw, observation, equation) on the observed scale.

        The default priors are meant to be far wider than any data. Use this to judge priors of your own.
        """
        import xarray

        check_count("draws", draws)
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(resolve_seed(seed))
            replicas = [host(self.model(observed=False)) for _ in tracked(range(draws), "Simulating")]
        structure = self._prepared.structure
        axes = {"draw": range(draws), "observation": flat_names(structure.index), "equation": list(structure.outcomes)}
        return xarray.DataArray(np.stack(replicas), axes, name="y")

    def kernel(self, scheme: Scheme = "collapsed", *, thin: int | None = 1, device: str = "cpu") -> SystemKernel:
        """A Metropolis-within-Gibbs kernel for ``pyro.infer.MCMC``, with the sites of ``model``.

        It takes the steps of ``sample``, one chain at a time. ``thin=None`` chooses the sweeps per draw in the warm-up.
        """
        if thin is not None:
            check_count("thin", thin)
        steps = self._scheme(scheme, resolve_device(device))
        return SystemKernel(partial(self.model, device=device), steps, scheme, thin)

    def sample(
        self,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        scheme: Scheme = "collapsed",
        *,
        thin: int | None = None,
        unit_effects: bool = False,
        latent: bool = False,
        checkpoint: str | Path | None = None,
        executor: Any = None,
        progress: bool | None = None,
        device: str = "cpu",
    ) -> SystemResults:
        """Draw from the posterior, from dispersed starts. Ctrl-C keeps the draws so far.

        Args:
            draws: Kept draws per chain.
            warmup: Sweeps for tuning, which are discarded. The default is 1,000 for the paper's scheme, 100 for
                the plain lag model, and otherwise 400.
            chains: The number of chains.
            seed: Fixes the draws. Without it a fresh one is taken, and shown in the summary.
            scheme: ``"collapsed"``, or the ``"paper"``'s section 3.3. They have the same posterior.
            thin: Sweeps per kept draw. By default 1 for the paper's scheme; the collapsed one chooses up to 25 in the
                warm-up, aiming at an effective sample size of a quarter of the draws.
            unit_effects: Keep the draws of α − μ.
            latent: Keep all draws of the latent values. Without it some are kept, for ``loo`` and ``imputed``.
            checkpoint: A file that is kept up to date. The same call resumes from it, to the draws of an unbroken run.
            executor: A ``concurrent.futures.Executor`` or a Dask client, which gets the chains as tasks.
            progress: Show a bar; by default in terminals and notebooks.
            device: ``"cpu"`` or ``"cuda"``.
        """
        system = self._prepared.system
        latent_count = int(system.is_latent.sum())
        if warmup is None:
            hard = (
                latent_count
                or self._prepared.beyond_the_paper
                or any(link.operator is None for link in system.spatial.links)
            )
            warmup = 1000 if scheme == "paper" else 400 if hard else 100
        thin = 1 if thin is None and scheme == "paper" else thin
        check_count("draws", draws, least=2)
        check_count("warmup", warmup, least=0)
        check_count("chains", chains)
        if thin is not None:
            check_count("thin", thin)
        if unit_effects and system.units is None:
            raise OptionError("unit_effects=True needs effects='random'.")
        if latent and not latent_count:
            raise OptionError("latent=True needs censored, discrete or missing values, and there are none.")
        width = (
            len(self._prepared.order)
            + latent * latent_count
            + unit_effects * system.y.shape[1] * self._prepared.design.units.count
        )
        require_memory(
            24 * chains * draws * width, "These draws", "Take fewer, or do not keep latent and unit_effects."
        )

        placement = resolve_device(device)
        require_memory(self._prepared.sweep_bytes(chains), "These chains", "Run fewer at a time.", placement)

        spacing = spacing_of(chains * draws, latent_count + system.has_weights * len(system.y))
        settings = Settings(scheme, draws, warmup, chains, resolve_seed(seed), thin, latent, unit_effects, spacing)
        with showing(progress):
            steps = self._scheme(scheme, placement)
            file = (
                None
                if checkpoint is None
                else Checkpoint(checkpoint, self._prepared, steps, settings, seed is not None)
            )
            settings = settings if file is None else file.settings
            run = run_chains(self._prepared, steps, settings, file, executor)
            return system_results(self._prepared, driver.at_level(steps, run.level).problem, run, settings)
