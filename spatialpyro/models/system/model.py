"""The Bayesian system of spatial equations with limited outcomes, after Baltagi, Egger and Kesina (2017)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.errors import FormulaError, OptionError, muted, some
from spatialpyro.formulas.design.build import build_design
from spatialpyro.formulas.design.derived import Controls
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.readings import reads_latent
from spatialpyro.formulas.sample.evaluate import Lack
from spatialpyro.formulas.sample.neighbours import WeightsArgument, named_weights
from spatialpyro.formulas.sample.selection import Subset
from spatialpyro.formulas.syntax.parser import parse
from spatialpyro.inference.mcmc import driver, schemes
from spatialpyro.inference.mcmc.kernel import SystemKernel
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Settings, longest_segment, spacing_of
from spatialpyro.inference.streams import resolve_seed
from spatialpyro.linalg.logdet.series import EXACT
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import CPU, host, resolve_device
from spatialpyro.models.draws import Source, check_run, read_draws
from spatialpyro.models.priors import Priors
from spatialpyro.models.system.checkpoint import Checkpoint, as_begun
from spatialpyro.models.system.correlated import controls_of, first_row_controls
from spatialpyro.models.system.options import OptionReader, read_student
from spatialpyro.models.system.problem import prepare_system
from spatialpyro.models.system.pyro_model import PyroSystem
from spatialpyro.models.system.results import results_of_draws, results_of_run
from spatialpyro.models.system.run import run_chains
from spatialpyro.models.system.sample import system_design
from spatialpyro.models.system.unselected import with_stand_ins
from spatialpyro.options import check_choice, check_count
from spatialpyro.progress import showing, tracked, uninterrupted
from spatialpyro.report.labels import flat_names
from spatialpyro.results.convergence import arviz
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.tables.panel import Panel, require_panel

Scheme = Literal["collapsed", "paper"]


@checked
class SpatialSystem:
    """y*_g = Σ_h γ_gh y*_h + λ_g W_g y*_g + X_g β_g + α_g + ν_g, with y* observed exactly, or only by an interval.

    Across equations, α_i ~ N(μ, V) and ν_it ~ N(0, Σ); μ is reported as each equation's ``Intercept``. Spatial lags
    and other outcomes act through their latent values, and ``observed(y)`` is the recorded one. ``L(y)`` lags the
    recorded value, and ``L(latent(y))`` the latent one. With censored outcomes this is eqs. 1 to 5 of Baltagi, Egger
    and Kesina (2017). A binary equation beside an outcome that is missing where it is zero is a selection model.

    Args:
        formula: One formula, or a list with one per outcome. An equation may hold several spatial lags of any outcome.
        weights: One matrix, named ``W``; a dict of them by name; or None.
        censored: The limits (low, high) by outcome: a number, a column's name, or None for no limit. A value on a limit
            is censored, and so is an infinite one beyond it, such as the log of zero.
        binary: Outcomes with two values, of which the higher means y* > 0. Their Σ_gg is one.
        ordered: Outcomes with ordered classes. Their Σ_gg is one, and their first threshold is zero.
        intervals: For each interval-coded outcome, the columns with its bounds. A missing bound is open.
        counts: Outcomes that are Poisson with the mean exposure × exp(y*), so that y* is a log rate.
        exposure: The column with the counts' exposure, such as a population, or a dict of them by outcome.
        missing: ``"draw"`` keeps a row whose outcome is missing, and ``"drop"`` leaves it out. The default is the
            former, unless ``neighbours="sample"``.
        error: The matrix of a spatial error u_g = ρ_g M u_g + α_g + ν_g in every equation, or a dict of them by
            outcome.
        student: Give ν Student's t distribution, with these degrees of freedom or, if True, estimated ones.
        variance: Terms z, as in a formula, by which the variance of ν_g is Σ_gg exp(z′δ_g); or a dict of them by
            outcome. They are centred at the sample's means, and δ is reported as ``log_variance[term]``.
        serial: Let ν_g follow a stationary AR(1) within each unit, with the coefficient ``rho[L]``: True for every
            equation, or the outcomes' names.
        effects: ``"random"`` (the default for panels) or ``"none"``. ``"correlated"`` lets the random effects depend on
            the unit means of the regressors and of their spatial lags, which it adds as controls (Mundlak 1978).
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
        censored: Mapping[str, Sequence[float | str | None]] | None = None,
        binary: str | Sequence[str] | None = None,
        ordered: str | Sequence[str] | None = None,
        intervals: Mapping[str, Sequence[str]] | None = None,
        counts: str | Sequence[str] | None = None,
        exposure: str | Mapping[str, str] | None = None,
        missing: Literal["draw", "drop"] | None = None,
        error: str | Mapping[str, str] | None = None,
        student: bool | float = False,
        variance: str | Mapping[str, str] | None = None,
        serial: bool | str | Sequence[str] = False,
        effects: Literal["random", "correlated", "none"] | None = None,
        priors: Priors | None = None,
        neighbours: Literal["all", "sample"] = "all",
        subset: Subset = None,
    ) -> None:
        formulas = [parse(text) for text in (formula if isinstance(formula, list | tuple) else [formula])]  # type: ignore[arg-type]
        if not formulas:
            raise FormulaError("A system needs at least one formula.")
        if effects == "fixed":
            raise OptionError(
                "A system has no fixed effects. Use effects='correlated', whose effects may go with the regressors, or "
                "SpatialRegression."
            )
        check_choice("effects", effects, ("random", "correlated", "none", None))
        check_choice("missing", missing, ("draw", "drop", None))
        if priors is not None and not isinstance(priors, Priors):
            raise OptionError(f"priors must be spp.Priors(...) or spp.Priors.paper(), not {priors!r}.")
        require_panel(panel)
        reader = OptionReader([parsed.outcome for parsed in formulas if parsed.outcome is not None], panel)
        kinds = reader.kinds(censored, binary, ordered, intervals, error, counts, exposure)
        fields = {
            "limits": kinds.limits,
            "classes": kinds.classes,
            "intervals": kinds.intervals,
            "errors": kinds.errors,
            "serial": reader.serial(serial),
            "counts": kinds.counts,
        }
        variances = reader.variances(variance)
        panel, stand_in_notes = with_stand_ins(formulas, panel, kinds, list(named_weights(weights)))
        if kinds.counts and read_student(student) != math.inf:
            raise OptionError(
                "A count has no expectation if its log rate has Student errors. Leave out student=, or use variance=."
            )

        def build(left_out: Sequence[Lack], controls: Controls | None = None) -> Design:
            return build_design(
                formulas,
                panel,
                weights,
                errors=list(kinds.errors.values()),
                kinds=fields | {"draws_missing": missing == "draw" or (missing is None and neighbours == "all")},
                left_out=left_out,
                neighbours=neighbours,
                subset=subset,
                variances=variances,
                controls=controls,
                has_effects=effects != "none",
            )

        controls = None
        if effects == "correlated" or (effects != "none" and reads_latent(formulas, named_weights(weights))):
            with muted():  # the final design gives the same warnings
                plain = system_design(build, kinds.binary)
            controls = controls_of(plain) if effects == "correlated" else first_row_controls(plain)
        design = system_design(partial(build, controls=controls), kinds.binary)
        design = replace(design, notes=(*design.notes, *stand_in_notes))
        is_panel = panel.periods is not None and len(panel.periods) > 1 and (subset is None or design.periods > 1)
        has_effects = effects in ("random", "correlated") or (effects is None and is_panel)
        self._prepared = prepare_system(design, has_effects, read_student(student), priors or Priors())
        if self._prepared.prior.region.by_rows:
            self._require_the_papers_model("The paper's prior region", "Use Priors(region='stable').")
        self.coefficients: pd.MultiIndex = self._prepared.labels
        self._problems: dict[torch.device, Problem] = {}
        self._schemes: dict[tuple[Scheme, torch.device], schemes.Scheme] = {}
        self._pyro_models: dict[torch.device, PyroSystem] = {}

    def _require_the_papers_model(self, what: str, cure: str) -> None:
        if features := self._prepared.beyond_the_paper:
            raise OptionError(
                f"{what} covers the paper's model only, and this one has {' and '.join(features)}. {cure}"
            )

    def _scheme(self, scheme: Scheme, device: str) -> schemes.Scheme:
        check_choice("scheme", scheme, list(driver.SCHEMES))
        if scheme == "paper":
            self._require_the_papers_model("scheme='paper'", "Use the default scheme.")
        placement = resolve_device(device)
        if (scheme, placement) not in self._schemes:
            self._schemes[scheme, placement] = driver.SCHEMES[scheme](self._problem(placement))
        return self._schemes[scheme, placement]

    def __getstate__(self) -> dict[str, Any]:
        """Without what may be on a device, which is made again."""
        return self.__dict__ | {"_problems": {}, "_schemes": {}, "_pyro_models": {}}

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
        (rows, equations).

        Args:
            observed: With False it simulates ``y``.

        Returns:
            The site ``y``.
        """
        placement = resolve_device(device)
        if placement not in self._pyro_models:
            # Nothing watches where another sampler goes, so its determinants come from no series.
            self._pyro_models[placement] = PyroSystem(self._prepared, self._problem(placement).at_level(EXACT))
        return self._pyro_models[placement](observed)

    def prior_predictive(self, draws: int = 200, seed: int | None = None) -> Any:
        """Outcomes simulated from the priors alone.

        The default priors are meant to be far wider than any data. Use this to judge priors of your own.

        Args:
            draws: The number of simulated data sets.

        Returns:
            An xarray of shape (draw, observation, equation), on the observed scale.
        """
        import xarray

        check_count("draws", draws)
        require_memory(16 * draws * self._prepared.observed.y.size, "These simulated outcomes", "Take fewer draws.")
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(resolve_seed(seed))
            replicas = [host(self.model(observed=False)) for _ in tracked(range(draws), "Simulating")]
        structure = self._prepared.structure
        axes = {"draw": range(draws), "observation": flat_names(structure.index), "equation": list(structure.outcomes)}
        return xarray.DataArray(np.stack(replicas), axes, name="y")

    def kernel(self, scheme: Scheme = "collapsed", *, thin: int | None = 1, device: str = "cpu") -> SystemKernel:
        """A Metropolis-within-Gibbs kernel for ``pyro.infer.MCMC``, with the sites of ``model``.

        It takes the steps of ``sample``, one chain at a time.

        Args:
            scheme: ``"collapsed"``, or the ``"paper"``'s section 3.3. They have the same posterior.
            thin: Sweeps per draw. None chooses them in the warm-up.
            device: Where it runs, unless ``mcmc.run(device=...)`` names another.

        Returns:
            The kernel, whose ``model`` is this one.
        """
        if thin is not None:
            check_count("thin", thin, most=100_000)
        self._scheme(scheme, device)  # before Pyro forks, so that its workers share the work
        return SystemKernel(self.model, partial(self._scheme, scheme), device, scheme, thin)

    def results(self, draws: Source, *, approximate: bool | None = None) -> SystemResults:
        """A fit like that of `sample`, from draws of the sites of `model` that Pyro has made."""
        found = read_draws(draws, self.model, approximate)
        return results_of_draws(self._prepared, self._pyro_models[CPU].problem, found)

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
            seed: Fixes the draws. Without it a fresh one is taken, and shown in the summary.
            scheme: ``"collapsed"``, or the ``"paper"``'s section 3.3. They have the same posterior.
            thin: Sweeps per kept draw. By default 1 for the paper's scheme; the collapsed one chooses up to 25 in the
                warm-up, aiming at an effective sample size of a quarter of the draws. With selection it takes up to 50.
            unit_effects: Keep the draws of α − μ.
            latent: Keep all draws of the latent values. Without it some are kept, for ``loo`` and ``imputed``.
            checkpoint: A file that is kept up to date. The same call resumes from it, to the draws of an unbroken run.
            executor: A ``concurrent.futures.Executor`` or a Dask client, which gets the chains as tasks.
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
        check_run(draws, warmup, chains)
        if thin is not None:
            check_count("thin", thin, most=100_000)
            check_count("draws × thin", draws * thin, most=10**9)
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
        settings = Settings(
            scheme=scheme,
            draws=draws,
            warmup=warmup,
            chains=chains,
            seed=resolve_seed(seed),
            thin=thin,
            keep_latent=latent,
            keep_effects=unit_effects,
            spacing=spacing,
            longest=longest_segment(system.y.numel(), len(self._prepared.order)),
        )
        with showing(progress):
            arviz()  # if it cannot be imported, no draws are lost yet
            steps = self._scheme(scheme, device)
            prepared = self._prepared if checkpoint is None else as_begun(checkpoint, self._prepared)
            if prepared is not self._prepared:
                steps = type(steps)(prepared.problem(placement))
            file = None if checkpoint is None else Checkpoint(checkpoint, prepared, steps, settings, seed is not None)
            settings = settings if file is None else file.settings
            run = run_chains(prepared, steps, settings, file, executor)
            with uninterrupted():
                return results_of_run(prepared, driver.at_level(steps, run.level).problem, run, settings)
