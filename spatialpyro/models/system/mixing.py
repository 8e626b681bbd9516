"""Telling the user, as soon as the warm-up ends, that a parameter mixes slowly."""

from __future__ import annotations

import numpy as np

from spatialpyro.errors import ConvergenceWarning, warn
from spatialpyro.inference.mcmc.driver import sweeps_per_effective_draw
from spatialpyro.inference.mcmc.segments import Run, Settings
from spatialpyro.linalg.tensors import host
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.progress import say
from spatialpyro.results.convergence import ESS_PER_CHAIN

_SLOW = 15  # sweeps for one effective draw
_LONG = 10.0  # seconds
_LATENT_SHARE = 0.3


def report_slow_mixing(prepared: PreparedSystem, run: Run, settings: Settings, seconds_per_sweep: float) -> None:
    """Name the slowest parameter, the time that the run will take, and what would help.

    It is a warning if the run will end with too few effective draws, and otherwise a word beside the progress bar.
    """
    sweeps: dict[str, float] = {}
    for block, values in sweeps_per_effective_draw(run.warm).items():
        sweeps |= dict(zip(prepared.sampler_names(block), host(values).ravel().tolist(), strict=True))
    if not sweeps or max(sweeps.values()) < _SLOW:
        return
    slowest = max(sweeps, key=lambda name: sweeps[name])
    seconds = seconds_per_sweep * settings.draws * run.thin
    effective = settings.draws * min(1.0, run.thin / sweeps[slowest])
    duration = f"{seconds / 60:,.0f} minutes" if seconds > 100 else f"{max(seconds, 1):.0f} s"
    message = (
        f"{slowest!r} mixes slowly, with about {sweeps[slowest]:.0f} sweeps for one effective draw. At "
        f"thin={run.thin}, sampling will take about {duration}, and give it about {effective:,.0f} effective draws per "
        "chain. " + _cure(prepared, settings)
    )
    if effective < ESS_PER_CHAIN:
        needed = int(np.ceil(sweeps[slowest] * ESS_PER_CHAIN / settings.draws))
        warn(f"{message} For {ESS_PER_CHAIN} per chain, pass thin={needed} or more draws.", ConvergenceWarning)
    elif seconds > _LONG:
        say(message)


def _cure(prepared: PreparedSystem, settings: Settings) -> str:
    system = prepared.system
    if settings.scheme == "paper":
        return "The default scheme mixes much faster."
    cures = []
    if any(link.operator is None for link in system.spatial.links):
        cures.append("stronger excluded regressors for the outcomes on the right")
    if system.is_latent.double().mean(0).max() > _LATENT_SHARE:
        cures.append("leaving out categories in which an outcome is almost never observed exactly")
    cures += ["correcting or taming wild values of an outcome", "a tighter prior for that parameter"]
    return f"What may help: {'; '.join(cures)}."
