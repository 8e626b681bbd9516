"""Putting the labels back on a system's draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpyro.data.design import Design
from spatialpyro.distributions.spatial import FilteredNormal
from spatialpyro.errors import ConvergenceWarning, some, warn
from spatialpyro.inference.system.driver import RATE, Run, Settings, joined
from spatialpyro.inference.system.problem import Problem
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.common import sample_facts
from spatialpyro.results.convergence import convergence_table, convergence_warnings
from spatialpyro.results.hypotheses import flat_names
from spatialpyro.results.impacts import labelled
from spatialpyro.results.posterior import COVARIANCES, Observed, SystemResults, scalar_draws
from spatialpyro.results.structure import Structure


def system_results(
    design: Design,
    structure: Structure,
    labels: pd.Index,
    order: np.ndarray,
    problem: Problem,
    run: Run,
    settings: Settings,
    facts: dict[str, str],
    notes: list[str],
) -> SystemResults:
    """The results of a run."""
    raw = {name: host(value) for name, value in joined(run.kept).items()}
    system = problem.system
    draws = {"coef": raw["coefficients"][..., order]}
    draws |= dict(zip(COVARIANCES, np.moveaxis(raw["covariances"], 2, 0), strict=False))
    draws |= {name: raw[key] for key, name in (("effects", "unit_effect"), ("latent", "latent")) if key in raw}
    chains, count = draws["coef"].shape[:2]
    spillovers = flat_names(labels[list(structure.form.spillovers)])
    names = {f"spillover {j}": name for j, name in enumerate(spillovers)}
    steps = [name for name in raw if name.startswith(RATE)]
    draws["acceptance_rate"] = np.stack([raw[name] for name in steps], -1) if steps else np.ones((chains, count, 1))
    step_names = [names.get(name.removeprefix(RATE), name.removeprefix(RATE)) for name in steps] or ["gibbs"]

    latent_mean = host(system.y).copy()
    latent_mean[host(system.censored)] = raw["latent sum"].sum((0, 1)) / (chains * count)
    observed = Observed(
        *map(host, (system.y, system.low, system.high, design.units.codes)),
        design.unit_ids,
        latent_mean,  # type: ignore[call-arg]
    )
    covariances, entries = scalar_draws(draws, structure.outcomes)
    convergence = convergence_table(
        np.concatenate([draws["coef"], covariances], -1), labelled([*labels, *entries], labels.names)
    )
    flat = draws["coef"].reshape(chains * count, -1)
    notes = [*notes, *convergence_warnings(convergence, chains)]
    if count < settings.draws:
        notes.append(warn(f"Sampling was interrupted after {count:,} of {settings.draws:,} draws per chain."))
    notes += _boundary_warning(problem, flat[:, list(structure.form.spillovers)], spillovers)
    if problem.logdet.error:
        notes.append(
            f"The log-determinant is interpolated; its largest error at held-out points is {problem.logdet.error:.0e}."
        )

    acceptance = pd.Series(draws["acceptance_rate"].mean((0, 1)), step_names, name="acceptance")
    head = sample_facts(design) | _censoring_facts(structure, observed)
    head["Unit effects"] = "none" if system.units is None else "random"
    sampler = f"{settings.scheme}, {chains} chains of {count:,} draws, {run.thin} sweep{'s' * (run.thin > 1)} per draw"
    facts = head | facts | {"Sampler": f"{sampler}, warm-up {settings.warmup:,}, seed {settings.seed}"}
    facts["Acceptance"] = ", ".join(f"{name} {rate:.2f}" for name, rate in acceptance.items())
    return SystemResults(
        title=_title(problem),
        params=pd.Series(flat.mean(0), labels, name="mean"),
        nobs=design.nobs,
        variances=pd.Series(covariances.mean((0, 1)), entries, name="mean"),
        facts=facts,
        dropped=dict(design.dropped),
        notes=tuple(notes),
        acceptance=acceptance,
        seed=settings.seed,
        _covariance=np.atleast_2d(np.cov(flat.T)),
        _loglik=_loglik(problem, structure, draws),
        _draws=draws,
        _convergence=convergence,
        _structure=structure,
        _observed=observed,
    )


def _title(problem: Problem) -> str:
    spatial = "spatial " if problem.spillovers > len(problem.gammas) else ""
    if problem.equations == 1:
        return f"Bayesian {spatial}{'tobit' if problem.cells else 'regression'}"
    return f"Bayesian {'censored ' * bool(problem.cells)}{spatial}{'simultaneous system' if problem.gammas else 'SUR'}"


def _censoring_facts(structure: Structure, observed: Observed) -> dict[str, str]:
    facts = {}
    for outcome, y, *limits in zip(structure.outcomes, observed.y.T, observed.low, observed.high, strict=True):
        parts = [
            f"{(y == limit).sum():,} ({(y == limit).mean():.1%}) at {limit:g}" for limit in limits if np.isfinite(limit)
        ]
        if parts:
            facts[f"Censored {outcome}"] = ", ".join(parts)
    return facts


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


def _loglik(problem: Problem, structure: Structure, draws: dict[str, np.ndarray]) -> float | str:
    """At the posterior mean."""
    if problem.cells:
        return (
            "The likelihood of censored spatial outcomes is an integral over all censored cells, with no closed form."
        )
    coef, error, *unit = (
        tensor(draws[name].mean((0, 1)), problem.device) for name in ("coef", *COVARIANCES) if name in draws
    )
    form = structure.form
    effects = unit[0] if unit else None
    density = FilteredNormal(
        form.linear(coef), coef[list(form.spillovers)], error, problem.logdet, "lag", effects, problem.units
    )
    return float(density.log_prob(problem.system.y.to(problem.device)))
