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
from spatialpyro.inference.mcmc.segments import LATENT_SUM, RATE, SPACED, Run, Settings, Tensors, joined
from spatialpyro.linalg.logdet.series import PROMISED_EFFECT, series_note
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.common import common_fields, sample_facts
from spatialpyro.models.draws import Draws, interruption_warning
from spatialpyro.models.system.absent_rows import absent_rows_notes
from spatialpyro.models.system.biases import bias_warnings
from spatialpyro.models.system.departures import departure_warnings
from spatialpyro.models.system.description import latent_regressor_notes, outcome_facts, title_of
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.models.system.pyro_model import latent_distribution
from spatialpyro.report.labels import flat_names, labelled
from spatialpyro.results.convergence import judged
from spatialpyro.results.posterior.draws import COVARIANCES, Spaced, SystemPosterior
from spatialpyro.results.posterior.results import SystemResults
from spatialpyro.results.shapes import shape_warnings


def results_of_run(prepared: PreparedSystem, problem: Problem, run: Run, settings: Settings) -> SystemResults:
    """From the package's own sampler."""
    count = run.count(run.kept)
    sweeps = f"{run.thin} sweep{'s' * (run.thin > 1)} per draw"
    sampler = f"{settings.scheme}, {settings.chains} chains of {count:,} draws, {sweeps}"
    origin = Draws(
        sites={},
        sampler=f"{sampler}, warm-up {settings.warmup:,}, seed {settings.seed}",
        seed=settings.seed,
        notes=tuple(interruption_warning(count, settings.draws)),
    )
    return _results(prepared, problem, joined(run.kept), settings.spacing, origin)


def results_of_draws(prepared: PreparedSystem, problem: Problem, draws: Draws) -> SystemResults:
    """From draws of the Pyro model's sites."""
    chains, count = draws.sites["coef"].shape[:2]
    flat = {name: tensor(values).flatten(0, 1) for name, values in draws.sites.items()}
    kept = {name: values.unflatten(0, (chains, count)) for name, values in Components(problem).from_sites(flat).items()}
    kept[LATENT_SUM] = kept["latent"].sum(1, keepdim=True)
    if not kept["latent"].numel():
        del kept["latent"]
    if "weights" in kept:
        kept[SPACED + "weights"] = kept["weights"]
    return _results(prepared, problem, kept, 1, draws)


def _results(prepared: PreparedSystem, problem: Problem, kept: Tensors, spacing: int, origin: Draws) -> SystemResults:
    """From the sampler's blocks, of which the latent values and weights are ``kept`` in one of ``spacing`` draws."""
    structure = prepared.structure
    labels = prepared.labels
    raw = {name: host(values) for name, values in kept.items()}
    draws = {name: host(values) for name, values in Components(problem).stored(kept).items()}
    rates = [values for name, values in raw.items() if name.startswith(RATE)]
    if origin.seed is not None:
        draws["acceptance_rate"] = np.stack(rates or [np.ones(draws["coef"].shape[:2])], -1)
    chains, count = draws["coef"].shape[:2]
    flat = draws["coef"].reshape(chains * count, -1)
    posterior = _posterior(prepared, draws, raw, spacing)
    spillovers = flat_names(labels[list(structure.form.spillovers)])
    acceptance = pd.Series(index=pd.Index([], dtype=str), name="acceptance", dtype=float)
    if "acceptance_rate" in draws:
        acceptance = pd.Series(draws["acceptance_rate"].mean((0, 1)), _step_names(raw, spillovers), name="acceptance")
    covariances, entries = posterior.covariance_entries()
    scalars, other_labels = posterior.scalars()
    convergence, doubts = judged(scalars, labelled([*labels, *other_labels], labels.names), origin.is_approximate)

    notes = [*prepared.notes, *latent_regressor_notes(prepared), *doubts, *origin.notes]
    notes += shape_warnings(flat, flat_names(labels))
    notes += _boundary_warning(problem, flat[:, list(structure.form.spillovers)], spillovers)
    if error := problem.logdet.error + problem.error_logdet.error:
        notes.append(f"The log-determinant is interpolated; its largest error at held-out points is {error:.0e}.")
    notes += _series_notes(problem, raw)
    facts = {
        **sample_facts(prepared.design),
        **outcome_facts(prepared),
        "Unit effects": "none" if prepared.system.units is None else _effects(prepared),
        "Priors": prepared.priors._describe(),
        "Sampler": origin.sampler,
    }
    if len(acceptance):
        facts["Acceptance"] = ", ".join(f"{name} {rate:.2f}" for name, rate in acceptance.items())
    results = SystemResults(
        **common_fields(prepared.design),
        title=title_of(prepared),
        params=pd.Series(flat.mean(0), labels, name="mean"),
        variances=pd.Series(covariances.mean((0, 1)), entries, name="mean"),
        facts=facts,
        acceptance=acceptance,
        seed=origin.seed,
        is_approximate=origin.is_approximate,
        _covariance=np.atleast_2d(np.cov(flat.T)),
        _loglik=_loglik(prepared, problem, draws),
        _convergence=convergence,
        _posterior=posterior,
    )
    notes += bias_warnings(prepared, results)
    notes += absent_rows_notes(prepared.design, results)
    notes += departure_warnings(prepared.design, results)
    return replace(results, notes=tuple(notes))


def _effects(prepared: PreparedSystem) -> str:
    count = len(prepared.design.specification.effect_controls)
    return f"correlated, with {count} unit means as controls" if count else "random"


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
    centre = (points.abs().mean(0) * points.median(0).values.sign()).requires_grad_()
    region.size(centre).backward()
    shares = host(centre.grad * centre)  # type: ignore[operator]
    binding = [name for name, share in zip(names, shares, strict=True) if share > 0.1 * shares.max()]
    cure = "Check the specification."
    if region.by_rows:
        cure = "The paper's prior depends on the data's units; try the default."
    elif region.eigenvalues is None and problem.system.spatial.has_feedback and (points.mean(0) < 0).any():
        cure = (
            "This region ignores signs, and so can exclude a stable system with negative feedback. The exact one needs "
            "one matrix in all equations, and spp.Priors(region='stable')."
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
    y = problem.system.y.to(problem.device)
    return float(latent_distribution(prepared, problem, sites, y).log_prob(y))
