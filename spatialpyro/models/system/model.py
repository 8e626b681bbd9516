"""The Bayesian system of censored spatial equations of Baltagi, Egger and Kesina (2017)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyro
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.distributions import CensoredSpatialNormal, InverseWishart, LatentCells
from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.errors import FormulaError, OptionError, some
from spatialpyro.formulas.build import build_design
from spatialpyro.formulas.neighbours import WeightsArgument
from spatialpyro.formulas.redundant import without_redundant_levels
from spatialpyro.formulas.sample import Subset
from spatialpyro.formulas.syntax import parse
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.inference.system import driver
from spatialpyro.inference.system.kernel import SystemKernel
from spatialpyro.inference.system.problem import Problem
from spatialpyro.inference.system.segments import Settings
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import CPU, indices, resolve_device, tensor
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checkpoint import Checkpoint
from spatialpyro.models.system.checks import read_limits
from spatialpyro.models.system.problem import prepare_system
from spatialpyro.models.system.results import system_results
from spatialpyro.models.system.run import run_chains
from spatialpyro.options import check_choice, check_count
from spatialpyro.progress import showing
from spatialpyro.results.posterior.fields import COVARIANCES
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.tables.panel import Panel

Scheme = Literal["collapsed", "paper"]


@checked
class SpatialSystem:
    """y*_g = Σ_h γ_gh y*_h + λ_g W_g y*_g + X_g β_g + α_g + ν_g, observed as y* clipped to its limits (eqs. 1 to 5).

    Across equations, α_i ~ N(μ, V) and ν_it ~ N(0, Σ); μ is reported as each equation's ``Intercept``. Spatial lags
    and other outcomes act through their latent values. One equation is the spatial tobit, several without other
    outcomes the spatial SUR, and otherwise the system is simultaneous.

    Args:
        formula: One formula, or a list with one per outcome.
        panel: The data.
        weights: One matrix, named ``W``; a dict of them by name; or None.
        censored: The limits (low, high) by outcome, with None for no limit. A value on a limit is censored, and so
            is an infinite one beyond it, such as the log of zero.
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
        censored: Mapping[str, Sequence[float | None]] | None = None,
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
        if priors is not None and not isinstance(priors, Priors):
            raise OptionError(f"priors must be spp.Priors(...) or spp.Priors.paper(), not {priors!r}.")
        limits = read_limits(censored, [parsed.outcome.text for parsed in formulas if parsed.outcome is not None])
        design = build_design(formulas, panel, weights, limits=limits, neighbours=neighbours, subset=subset)
        design = without_redundant_levels(design)
        is_panel = panel.periods is not None and len(panel.periods) > 1 and (subset is None or design.periods > 1)
        has_effects = effects == "random" or (effects is None and is_panel)
        self._prepared = prepare_system(design, limits, has_effects, priors or Priors())
        self.coefficients: pd.MultiIndex = self._prepared.labels
        self._problems: dict[torch.device, Problem] = {}

    def __repr__(self) -> str:
        return f"<SpatialSystem of {some(self._prepared.structure.outcomes)}, {self._prepared.design.nobs:,} rows>"

    def _problem(self, device: torch.device) -> Problem:
        if device not in self._problems:
            self._problems[device] = self._prepared.problem(device)
        return self._problems[device]

    @cached_property
    def _exact_logdet(self) -> LogDet:
        """Nothing watches where another sampler goes, so it gets no series."""
        form = self._prepared.structure.form
        logdet = LogDet(form.wide, CPU, form.used)
        return logdet if logdet.is_spectral else self._problem(CPU).logdet

    def model(self, observed: bool = True) -> Tensor:
        """The Pyro model, for NUTS, SVI and ``Predictive``. The unit effects are integrated out.

        Its sites are ``coef``, in the order of ``coefficients``; ``error_cov``; ``unit_cov``; ``latent``, the censored
        cells; and the outcomes ``y``, of shape (rows, equations). With ``observed=False`` it simulates ``y``.
        """
        system = self._prepared.system
        prior = self._prepared.prior
        form = self._prepared.structure.form
        order = indices(self._prepared.order)
        spillovers = indices(form.spillovers)
        coef = pyro.sample("coef", CoefficientPrior(prior.mean[order], prior.sd[order], spillovers, prior.region))
        error, *unit = (
            pyro.sample(name, InverseWishart(df, scale))
            for name, df, scale in zip(COVARIANCES, prior.df, prior.scale, strict=False)
        )
        logdet = self._exact_logdet
        effects = unit[0] if unit else None
        base = FilteredNormal(
            form.linear(coef), coef[..., spillovers], error, logdet, "lag", effects, system.units, False
        )
        low, high = tensor(self._prepared.limits)
        latent = None
        if observed and system.is_latent.any():
            latent = pyro.sample("latent", LatentCells(system.y, low, high))
        outcome = CensoredSpatialNormal(base, low, high, latent)
        return pyro.sample("y", outcome, obs=system.y if observed else None)

    def kernel(self, scheme: Scheme = "collapsed", *, thin: int | None = 1, device: str = "cpu") -> SystemKernel:
        """A Metropolis-within-Gibbs kernel for ``pyro.infer.MCMC``, with the sites of ``model``.

        It takes the steps of ``sample``, one chain at a time. ``thin=None`` chooses the sweeps per draw in the warm-up.
        """
        check_choice("scheme", scheme, list(driver.SCHEMES))
        if thin is not None:
            check_count("thin", thin)
        steps = driver.SCHEMES[scheme](self._problem(resolve_device(device)))
        return SystemKernel(self.model, steps, scheme, indices(self._prepared.order), thin)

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
            warmup: Sweeps for tuning, which are discarded. The default is 1,000 for the paper's scheme, 400 for a
                censored or simultaneous model, and otherwise 100.
            chains: The number of chains.
            seed: Fixes the draws. Without it a fresh one is taken, and shown in the summary.
            scheme: ``"collapsed"``, or the ``"paper"``'s section 3.3. They have the same posterior.
            thin: Sweeps per kept draw. By default 1 for the paper's scheme; the collapsed one chooses up to 25 in the
                warm-up, aiming at an effective sample size of a quarter of the draws.
            unit_effects: Keep the draws of α − μ.
            latent: Keep the draws of the censored cells.
            checkpoint: A file that is kept up to date. The same call resumes from it, to the draws of an unbroken run.
            executor: A ``concurrent.futures.Executor`` or a Dask client, which gets the chains as tasks.
            progress: Show a bar; by default in terminals and notebooks.
            device: ``"cpu"`` or ``"cuda"``.
        """
        system = self._prepared.system
        check_choice("scheme", scheme, list(driver.SCHEMES))
        if warmup is None:
            hard = system.is_latent.any() or any(link.operator is None for link in system.spatial.links)
            warmup = 1000 if scheme == "paper" else 400 if hard else 100
        thin = 1 if thin is None and scheme == "paper" else thin
        check_count("draws", draws, least=2)
        check_count("warmup", warmup, least=0)
        check_count("chains", chains)
        if thin is not None:
            check_count("thin", thin)
        if unit_effects and system.units is None:
            raise OptionError("unit_effects=True needs effects='random'.")
        if latent and not system.is_latent.any():
            raise OptionError("latent=True needs censored cells, and there are none.")
        width = (
            len(self._prepared.order)
            + latent * int(system.is_latent.sum())
            + unit_effects * system.y.shape[1] * self._prepared.design.units.count
        )
        require_memory(
            24 * chains * draws * width, "These draws", "Take fewer, or do not keep latent and unit_effects."
        )

        placement = resolve_device(device)
        require_memory(self._prepared.sweep_bytes(chains), "These chains", "Run fewer at a time.", placement)

        settings = Settings(scheme, draws, warmup, chains, resolve_seed(seed), thin, latent, unit_effects)
        with showing(progress):
            steps = driver.SCHEMES[scheme](self._problem(placement))
            file = (
                None
                if checkpoint is None
                else Checkpoint(checkpoint, self._prepared, steps, settings, seed is not None)
            )
            settings = settings if file is None else file.settings
            run = run_chains(self._prepared, steps, settings, file, executor)
            return system_results(self._prepared, driver.at_level(steps, run.level).problem, run, settings)
