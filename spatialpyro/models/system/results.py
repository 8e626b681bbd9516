"""Putting the labels back on a system's draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatialpyro.errors import ConvergenceWarning, Unavailable, some, warn
from spatialpyro.fitted.uncertainty import evenly_spaced
from spatialpyro.inference.mcmc.components.collection import Components
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import LATENT_SUM, RATE, SPACED, Run, Settings, joined
from spatialpyro.linalg.logdet.series import PROMISED_EFFECT, series_note
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.common import common_fields, sample_facts
from spatialpyro.models.system.biases import bias_warnings
from spatialpyro.models.system.description import outcome_facts, title_of
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.models.system.pyro_model import latent_distribution
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.convergence import convergence_table, convergence_warnings
from spatialpyro.results.posterior.draws import COVARIANCES, Spaced, SystemPosterior
from spatialpyro.results.posterior.results import SystemResults


def system_results(prepared: PreparedSystem, problem: Problem, run: Run, settings: Settings) -> SystemResults:
    """The results of a run."""
    structure = prepared.structure
    labels = prepared.labels
    kept = joined(run.kept)
    raw = {name: host(values) for name, values in kept.items()}
    draws = {name: host(values) for name, values in Components(problem).stored(kept).items()}
    rates = [values for name, values in raw.items() if name.startswith(RATE)]
    draws["acceptance_rate"] = np.stack(rates or [np.ones(draws["coef"].shape[:2])], -1)
    chains, count = draws["coef"].shape[:2]
    flat = draws["coef"].reshape(chains * count, -1)
    posterior = _posterior(prepared, draws, raw, settings.spacing)
    spillovers = flat_names(labels[list(structure.form.spillovers)])
    acceptance = pd.Series(draws["acceptance_rate"].mean((0, 1)), _step_names(raw, spillovers), name="acceptance")
    covariances, entries = posterior.covariance_entries()
    scalars, other_labels = posterior.scalars()
    convergence = convergence_table(scalars, labelled([*labels, *other_labels], labels.names))

    notes = [*prepared.notes, *convergence_warnings(convergence, chains)]
    if count < settings.draws:
        notes.append(warn(f"Sampling was interrupted after {count:,} of {settings.draws:,} draws per chain."))
    notes += _boundary_warning(problem, flat[:, list(structure.form.spillovers)], spillovers)
    if error := problem.logdet.error + problem.error_logdet.error:
        notes.append(f"The log-determinant is interpolated; its largest error at held-out points is {error:.0e}.")
    notes += _series_notes(problem, raw)
    sampler = f"{settings.scheme}, {chains} chains of {count:,} draws, {run.thin} sweep{'s' * (run.thin > 1)} per draw"
    facts = {
        **sample_facts(prepared.design),
        **outcome_facts(prepared),
        "Unit effects": "none" if prepared.system.units is None else "random",
        "Priors": prepared.prior_name,
        "Sampler": f"{sampler}, warm-up {settings.warmup:,}, seed {settings.seed}",
        "Acceptance": ", ".join(f"{name} {rate:.2f}" for name, rate in acceptance.items()),
    }
    results = SystemResults(
        **common_fields(prepared.design),
        title=title_of(prepared),
        params=pd.Series(flat.mean(0), labels, name="mean"),
        variances=pd.Series(covariances.mean((0, 1)), entries, name="mean"),
        facts=facts,
        acceptance=acceptance,
        seed=settings.seed,
        _covariance=np.atleast_2d(np.cov(flat.T)),
        _loglik=_loglik(prepared, problem, draws),
        _convergence=convergence,
        _posterior=posterior,
    )
    return replace(results, notes=(*notes, *bias_warnings(prepared, results)))


def _step_names(raw: Mapping[str, np.ndarray], spillovers: Sequence[str]) -> list[str]:
    """The Metropolis steps. The paper's scheme has one for each spillover."""
    of_spillovers = {f"spillover {j}": name for j, name in enumerate(spillovers)}
    steps = [name.removeprefix(RATE) for name in raw if name.startswith(RATE)]
    return [of_spillovers.get(step, step) for step in steps] or ["gibbs"]


def _posterior(
    prepared: PreparedSystem, draws: dict[str, np.ndarray], raw: Mapping[str, np.ndarray], spacing: int
) -> SystemPosterior:
    system = prepared.system
    chains, count, _ = draws["coef"].shape
    means = raw[LATENT_SUM].sum((0, 1)) / (chains * count)
    latent_mean = host(system.y).copy()
    latent_mean[host(system.is_latent)] = means
    spaced = {}
    if SPACED + "latent" in raw:
        latent = raw[SPACED + "latent"]
        spaced["offsets"] = np.subtract(latent, means, out=np.empty(latent.shape, np.float32))  # with no copy in double
    if SPACED + "weights" in raw:
        spaced["weights"] = raw[SPACED + "weights"].astype(np.float32)
    return SystemPosterior(
        draws=draws,
        specification=prepared.design.specification,
        structure=prepared.structure,
        observed=prepared.observed,
        unit_codes=host(prepared.design.units.codes),
        unit_ids=prepared.design.unit_ids,
        latent_mean=latent_mean,
        fixed_df=system.student if system.has_weights else None,
        spaced=Spaced(spacing, **spaced) if spaced else None,
    )


def _series_notes(problem: Problem, raw: Mapping[str, np.ndarray]) -> list[str]:
    if not problem.has_series:
        return []
    kept = evenly_spaced(raw["coefficients"].shape[1], 250)
    effect = problem.series_error(
        tensor(raw["coefficients"][:, kept]), tensor(raw["rho"][:, kept]) if "rho" in raw else None
    ).effect
    if effect <= PROMISED_EFFECT:
        return [series_note(effect)]
    return [warn(f"{series_note(effect)} A longer warm-up lets the series grow until that is negligible.")]


def _boundary_warning(problem: Problem, spillovers: np.ndarray, names: list[str]) -> list[str]:
    """Warn if the posterior leans on the edge of the prior's region, which then shapes the result."""
    if not names:
        return []
    region = problem.prior.region
    points = tensor(spillovers)
    size = region.size(points)
    if size.mean() + 2 * size.std() < 1:
        return []
    centre = points.abs().mean(0).requires_grad_()
    region.size(centre).backward()
    shares = host(centre.grad * centre)  # type: ignore[operator]
    binding = [name for name, share in zip(names, shares, strict=True) if share > 0.1 * shares.max()]
    cure = (
        "The paper's prior depends on the data's units; try the default."
        if region.by_rows
        else "Check the specification."
    )
    message = (
        f"The posterior of {some(binding)} reaches the bound of the admissible region, which then shapes it. {cure}"
    )
    return [warn(message, ConvergenceWarning)]


def _loglik(prepared: PreparedSystem, problem: Problem, draws: dict[str, np.ndarray]) -> float | Unavailable:
    """At the posterior mean."""
    if problem.latent or problem.system.has_weights:
        return Unavailable(
            "The likelihood is an integral over all censored, discrete or missing values, or over the weights of "
            "Student errors, with no closed form. Compare such fits by loo()."
        )
    sites = {name: tensor(draws[name].mean((0, 1)), problem.device) for name in ("coef", *COVARIANCES) if name in draws}
    return float(latent_distribution(prepared, problem, sites).log_prob(problem.system.y.to(problem.device)))
