"""Draws by site, wherever they come from: Pyro's MCMC, a guide, or NUTS that runs here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import MCMC
from torch import Tensor

from spatialpyro.errors import ConvergenceWarning, OptionError, some, warn
from spatialpyro.inference.mcmc.nuts import PYRO_LOCK, Chains, NutsJob, run_nuts
from spatialpyro.inference.tasks import Tasks
from spatialpyro.linalg.memory import require_memory
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.options import check_choice, check_count
from spatialpyro.progress import progress_bar

Source = MCMC | Mapping[str, Any]
_APPROXIMATE = (
    "These draws are approximate: they are taken to come from a guide, whose intervals are often too short, and so "
    "have no R-hat. If they are a Markov chain's, pass the MCMC itself, or approximate=False."
)


@dataclass(frozen=True)
class Draws:
    """A posterior sample.

    Attributes:
        sites: As (chains, draws, …) arrays.
        sampler: Where they come from, for the summary.
        seed: That which repeats them, if it is known.
        notes: The warnings given so far.
        diverging: (chains, draws), if the sampler was Hamiltonian.
    """

    sites: dict[str, np.ndarray]
    sampler: str
    seed: int | None = None
    is_approximate: bool = False
    notes: tuple[str, ...] = ()
    diverging: np.ndarray | None = None

    def __post_init__(self) -> None:
        if constant := [name for name, values in self.sites.items() if values.size and (values == values[0, 0]).all()]:
            raise OptionError(
                f"The draws of {some(constant)} never vary, so they give no standard errors. Take more warm-up and "
                "draws, or a guide that has a spread, such as AutoMultivariateNormal."
            )


def read_draws(source: Source, model: Callable[[], Any], approximate: bool | None) -> Draws:
    """A user's draws of the ``model``'s sites, checked. Sites that the model lacks are left out."""
    check_choice("approximate", approximate, (None, True, False))
    if isinstance(source, MCMC):
        if source._samples is None:
            raise OptionError("This MCMC has no draws yet. Call its run() first.")
        given = source.get_samples(group_by_chain=True)
    elif isinstance(source, Mapping):
        given = source
    else:
        raise OptionError(
            f"results takes a pyro.infer.MCMC that has run, or a dict of draws by site, and not this "
            f"{type(source).__name__}. For a guide, pass pyro.infer.Predictive(guide, num_samples=1000)()."
        )
    priors = _priors(model)
    if missing := [name for name in priors if name not in given]:
        shapes = ", ".join(f"{name} {tuple(prior.shape())}" for name, prior in priors.items())
        raise OptionError(f"The draws lack {some(missing)}. The model's sites, with one draw's shape, are: {shapes}.")
    sites = _by_chain({name: tensor(given[name]).detach() for name in priors}, priors)
    chains, count = next(iter(sites.values())).shape[:2]
    is_approximate = not isinstance(source, MCMC) and chains == 1 if approximate is None else approximate

    diverging = _divergences(source, chains, count)
    notes = [_APPROXIMATE] if is_approximate else _divergence_warning(diverging)
    size = f"{chains} chain{'s' * (chains > 1)} of {count:,} draws"
    origin = f"Pyro's MCMC with {type(source.kernel).__name__}" if isinstance(source, MCMC) else "given draws"
    sampler = f"approximate, {chains * count:,} given draws" if is_approximate else f"{origin}, {size}"
    arrays = {name: host(values).copy() for name, values in sites.items()}
    return Draws(arrays, sampler, None, is_approximate, tuple(notes), diverging)


def _priors(model: Callable[[], Any]) -> dict[str, Any]:
    """The distribution of each site that is not observed."""
    with PYRO_LOCK, torch.random.fork_rng(devices=[]), torch.no_grad(), pyro.poutine.block():
        trace = pyro.poutine.trace(model).get_trace()
    return {name: trace.nodes[name]["fn"] for name in trace.stochastic_nodes}


def _by_chain(given: Mapping[str, Tensor], priors: Mapping[str, Any]) -> dict[str, Tensor]:
    """With the axes (chains, draws). Pyro may put axes of length one between the draws and a site's own."""
    leading = {}
    for name, values in given.items():
        own = priors[name].shape()
        split = values.ndim - len(own)
        leading[name] = tuple(length for length in values.shape[: max(split, 0)] if length != 1)
        if values.shape[max(split, 0) :] != own or len(leading[name]) not in (1, 2):
            raise OptionError(
                f"The draws of {name!r} have the shape {tuple(values.shape)}. They need several draws, or chains and "
                f"draws, and then {tuple(own)}. Check that they are of this model."
            )
    if len(set(leading.values())) > 1:
        raise OptionError(f"The sites differ in their numbers of chains and draws: {leading}. Take them from one run.")
    *_, count = next(iter(leading.values()))
    sites = {name: values.reshape(-1, count, *priors[name].shape()) for name, values in given.items()}
    for name, values in sites.items():
        if not (values.isfinite().all() and priors[name].support.check(values).all()):
            raise OptionError(
                f"Some draws of {name!r} are not finite, or lie where the model allows none, such as a negative scale "
                "or a spatial coefficient outside the stable region. Bound its prior, or leave those draws out."
            )
    return sites


def _divergences(source: Source, chains: int, count: int) -> np.ndarray | None:
    """Pyro keeps the numbers of each chain's divergent draws."""
    by_chain = source._diagnostics if isinstance(source, MCMC) else []
    if len(by_chain) != chains or not all(own and "divergences" in own for own in by_chain):
        return None
    return np.array([np.isin(range(count), own["divergences"]) for own in by_chain])


def _divergence_warning(diverging: np.ndarray | None) -> list[str]:
    if diverging is None or not diverging.any():
        return []
    message = (
        f"{diverging.sum():,} of {diverging.size:,} draws diverged, so the sampler may miss a narrow part of the "
        "posterior, as when a variance is near zero. Run pyro.infer.NUTS(model.model, target_accept_prob=0.95), and "
        "pass its MCMC to results()."
    )
    return [warn(message, ConvergenceWarning)]


def check_run(draws: int, warmup: int | None, chains: int) -> None:
    """Raise unless these are the sizes of a run."""
    check_count("draws", draws, least=2)
    check_count("chains", chains, most=10_000)
    if warmup is not None:
        check_count("warmup", warmup, least=0)


def interruption_warning(count: int, wanted: int) -> list[str]:
    """If a run has fewer draws than were asked for."""
    return [warn(f"Sampling was interrupted after {count:,} of {wanted:,} draws per chain.")] if count < wanted else []


def sample_by_nuts(job: NutsJob, chains: int, executor: Any) -> Draws:
    """Here or, with an ``executor``, as one task for each chain."""
    size = sum(value.numel() for value in job.start.values())
    require_memory(chains * (job.warmup + job.draws) * (32 * size + 600), "These draws", "Take fewer.")
    require_memory(48 * size**2, f"The Hessian of {size:,} parameters", "Use fewer terms or units, or fit().")
    if executor is None:
        with progress_bar(None, job.warmup + job.draws, "draw") as bar:
            found = run_nuts(job, range(chains), bar.update)
    else:
        with Tasks(executor, job) as tasks, progress_bar(None, chains, "chain") as bar:
            parts = tasks.map(run_nuts, [[chain] for chain in range(chains)], lambda _: bar.update())
        sites = {name: torch.cat([part.sites[name] for part in parts]) for name in parts[0].sites}
        found = Chains(sites, torch.cat([part.diverging for part in parts]))
    diverging = host(found.diverging)
    count = diverging.shape[1]
    return Draws(
        sites={name: host(values) for name, values in found.sites.items()},
        sampler=f"NUTS, {chains} chains of {count:,} draws, warm-up {job.warmup:,}, seed {job.seed}",
        seed=job.seed,
        notes=(*interruption_warning(count, job.draws), *_divergence_warning(diverging)),
        diverging=diverging,
    )
