"""The Bayesian system of censored spatial equations of Baltagi, Egger and Kesina (2017)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from spatialpyro.data.checks import require_repeated_units
from spatialpyro.data.design import INTERCEPT, build_design
from spatialpyro.data.panel import Panel
from spatialpyro.data.sample import WeightsArgument
from spatialpyro.data.syntax import parse
from spatialpyro.distributions import CensoredSpatialNormal, InverseWishart, LatentCells
from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.errors import FormulaError, OptionError, check_choice, check_count, some
from spatialpyro.inference.system import driver
from spatialpyro.inference.system.kernel import SystemKernel
from spatialpyro.inference.system.problem import Problem, System
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import CPU, indices, resolve_device, tensor
from spatialpyro.models.equation import dynamics_warning
from spatialpyro.models.priors import Priors
from spatialpyro.models.system_checks import check_system, read_limits
from spatialpyro.models.system_results import system_results
from spatialpyro.models.system_run import run_chains
from spatialpyro.results.impacts import labelled
from spatialpyro.results.posterior import COVARIANCES, SystemResults
from spatialpyro.results.structure import structure_of

Scheme = Literal["collapsed", "paper"]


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
    ) -> None:
        formulas = [parse(text) for text in (formula if isinstance(formula, list | tuple) else [formula])]  # type: ignore[arg-type]
        if not formulas:
            raise FormulaError("A system needs at least one formula.")
        if effects == "fixed":
            raise OptionError("A system has effects='random' or 'none'. For fixed effects use SpatialRegression.")
        check_choice("effects", effects, ("random", "none", None))
        if priors is not None and not isinstance(priors, Priors):
            raise OptionError(f"priors must be spp.Priors(...) or spp.Priors.paper(), not {priors!r}.")
        outcomes = [str(parsed.outcome) for parsed in formulas]
        limits = read_limits(censored, outcomes)
        design = self._design = build_design(formulas, panel, weights, limits=limits)
        self._notes = [*design.notes, *check_system(design, limits)]
        random = effects == "random" or (effects is None and panel.periods is not None and len(panel.periods) > 1)
        if random:
            require_repeated_units(design, "A random unit effect", "Use effects='none'.")
            self._notes += dynamics_warning([name for e in design.equations for name in e.names], outcomes)

        labels = [(equation.outcome, name) for equation in design.equations for name in equation.names]
        self.coefficients: pd.MultiIndex = labelled(labels, ["equation", "term"])  # type: ignore[arg-type]
        self._structure = structure_of(design, design.equations)
        form = self._structure.form
        self._order = np.argsort([*(position for position, _, _ in form.slopes), *form.spillovers])
        low, high = tensor([limits.get(outcome, (-np.inf, np.inf)) for outcome in outcomes]).T
        self._system = System(
            y=torch.stack([equation.y for equation in design.equations], 1),
            x=form.x,
            regressors=[(equation, column) for _, equation, column in form.slopes],
            intercepts=[j for j, (position, _, _) in enumerate(form.slopes) if labels[position][1] == INTERCEPT],
            spatial=form.spatial,
            low=low,
            high=high,
            units=design.units if random else None,
        )
        self._priors = priors or Priors()
        self._prior = self._priors._resolve(self._system, design.equations, self.coefficients, self._order)
        self._problems: dict[torch.device, Problem] = {}

    def __repr__(self) -> str:
        return f"<SpatialSystem of {some(self._structure.outcomes)}, {self._design.nobs:,} rows>"

    def _problem(self, device: torch.device) -> Problem:
        if device not in self._problems:
            problem = Problem(self._system, self._prior, LogDet(self._system.spatial, device), device)
            self._problems[device] = driver.focused(problem)
        return self._problems[device]

    def model(self, observed: bool = True) -> Tensor:
        """The Pyro model, for NUTS, SVI and ``Predictive``. The unit effects are integrated out.

        Its sites are ``coef``, in the order of ``coefficients``; ``error_cov``; ``unit_cov``; ``latent``, the censored
        cells; and the outcomes ``y``, of shape (rows, equations). With ``observed=False`` it simulates ``y``.
        """
        system = self._system
        prior = self._prior
        form = self._structure.form
        order = indices(self._order)
        spillovers = indices(form.spillovers)
        coef = pyro.sample("coef", CoefficientPrior(prior.mean[order], prior.sd[order], spillovers, prior.region))
        error, *unit = (
            pyro.sample(name, InverseWishart(df, scale))
            for name, df, scale in zip(COVARIANCES, prior.df, prior.scale, strict=False)
        )
        logdet = self._problem(CPU).logdet
        effects = unit[0] if unit else None
        base = FilteredNormal(
            form.linear(coef), coef[..., spillovers], error, logdet, "lag", effects, system.units, False
        )
        latent = None
        if observed and system.censored.any():
            latent = pyro.sample("latent", LatentCells(system.y, system.low, system.high))
        outcome = CensoredSpatialNormal(base, system.low, system.high, latent)
        return pyro.sample("y", outcome, obs=system.y if observed else None)

    def kernel(self, scheme: Scheme = "collapsed", *, thin: int | None = 1, device: str = "cpu") -> SystemKernel:
        """A Metropolis-within-Gibbs kernel for ``pyro.infer.MCMC``, with the sites of ``model``.

        It takes the steps of ``sample``, one chain at a time. ``thin=None`` chooses the sweeps per draw in the warm-up.
        """
        check_choice("scheme", scheme, list(driver.SCHEMES))
        if thin is not None:
            check_count("thin", thin)
        steps = driver.SCHEMES[scheme](self._problem(resolve_device(device)))
        return SystemKernel(self.model, steps, scheme, indices(self._order), thin)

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
        """Draw from the posterior, with the chains as a batch, from dispersed starts. Ctrl-C keeps the draws so far.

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
        system = self._system
        check_choice("scheme", scheme, list(driver.SCHEMES))
        if warmup is None:
            hard = system.censored.any() or any(link.operator is None for link in system.spatial.links)
            warmup = 1000 if scheme == "paper" else 400 if hard else 100
        thin = 1 if thin is None and scheme == "paper" else thin
        for name, value, least in (
            ("draws", draws, 2),
            ("warmup", warmup, 0),
            ("chains", chains, 1),
            ("thin", 1 if thin is None else thin, 1),
        ):
            check_count(name, value, least)
        if unit_effects and system.units is None:
            raise OptionError("unit_effects=True needs effects='random'.")
        if latent and not system.censored.any():
            raise OptionError("latent=True needs censored cells, and there are none.")
        width = (
            len(self._order)
            + latent * int(system.censored.sum())
            + unit_effects * system.y.shape[1] * self._design.units.count
        )
        require_memory(
            24 * chains * draws * width, "These draws", "Take fewer, or do not keep latent and unit_effects."
        )

        settings = driver.Settings(scheme, draws, warmup, chains, 0, thin, latent, unit_effects)
        steps = driver.SCHEMES[scheme](self._problem(resolve_device(device)))
        run, settings = run_chains(steps, settings, seed, checkpoint, executor, progress)
        facts = {"Priors": self._priors._describe()}
        return system_results(
            self._design,
            self._structure,
            self.coefficients,
            self._order,
            steps.problem,
            run,
            settings,
            facts,
            self._notes,
        )
