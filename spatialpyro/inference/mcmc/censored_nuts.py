"""A kernel for anyone's censored spatial model: the exact sweep for its latent values, and NUTS for the rest."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.infer import NUTS
from pyro.infer.autoguide.initialization import InitMessenger, init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from spatialpyro.arguments import checked
from spatialpyro.distributions.censored import CensoredSpatialNormal, LatentCells
from spatialpyro.errors import OptionError, some
from spatialpyro.inference.mcmc.user_latent import UserLatent, spatial_normal
from spatialpyro.options import check_count

Sites = dict[str, Tensor]


@checked
class CensoredNUTS(MCMCKernel):
    """A kernel for ``pyro.infer.MCMC``, for any model with `CensoredSpatialNormal` and `LatentCells`.

    Each step draws the latent values from their exact conditional, and then moves all other sites by NUTS. Only the
    `CensoredSpatialNormal` may use the values. ``initial_params`` of ``MCMC`` are the sites' own, constrained values.

    Args:
        model: The Pyro model.
        sweeps: Passes over the values in each step. They cost far less than NUTS does.
        full_mass: As in NUTS. Turn it off if the other sites hold more than about a hundred numbers.
        options: Any other arguments of ``pyro.infer.NUTS``, but for ``jit_compile``.
    """

    def __init__(self, model: Callable[..., Any], sweeps: int = 2, full_mass: Any = True, **options: Any) -> None:
        if not callable(model):
            raise OptionError(f"model must be a Pyro model, which is a function, not {model!r}.")
        if refused := {"jit_compile", "potential_fn", "transforms"} & {name for name, on in options.items() if on}:
            raise OptionError(
                f"The latent values change between steps, so {some(sorted(refused))} cannot be used. Leave it out."
            )
        check_count("sweeps", sweeps, most=10_000)
        self.model = model
        self.transforms = dict[str, Any]()
        self._sweeps = sweeps
        self._options = {"full_mass": full_mass, **options}
        self._given: Sites | None = None
        self._chain: _Chain | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None}

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Begin a new chain.

        Args:
            warmup_steps: Of NUTS.
            *args: For the model.
            **kwargs: For the model too.
        """
        self._chain = _Chain(lambda: self.model(*args, **kwargs), self._options, warmup_steps, self._given)

    @property
    def _running(self) -> _Chain:
        if self._chain is None:
            raise OptionError("This kernel has not been set up. Run it with pyro.infer.MCMC(kernel, ...).run().")
        return self._chain

    @property
    def initial_params(self) -> Sites | None:
        """The starting point: the one that was set, or the one that NUTS found."""
        return self._given if self._chain is None else self._chain.start

    @initial_params.setter
    def initial_params(self, params: Sites) -> None:
        self._given = params

    def sample(self, params: Sites) -> Sites:
        """One draw, starting from ``params``.

        Args:
            params: The sites' current values.

        Returns:
            The next values of the sites.
        """
        return self._running.step(params, self._sweeps)

    def logging(self) -> OrderedDict[str, str]:
        """For the progress bar.

        Returns:
            The step size and the acceptance rate, as text.
        """
        return self._running.nuts.logging()

    def diagnostics(self) -> dict[str, Any]:
        """Those of NUTS: its divergences and its acceptance rate.

        Returns:
            Both, by name.
        """
        return self._running.nuts.diagnostics()


class _Chain:
    """One run. NUTS sees the model with the values held at ``latent``."""

    def __init__(self, model: Callable[[], Any], options: dict[str, Any], warmup: int, given: Sites | None) -> None:
        self.model = model
        with torch.no_grad():
            start = InitMessenger(options.get("init_strategy", init_to_uniform))(poutine.condition(model, given or {}))
            sites = _sample_sites(start)
        self.outcomes = _outcomes_by_site(sites)
        self.samplers = {name: UserLatent() for name in self.outcomes}
        self.latent = {name: sites[name]["value"] for name in self.outcomes}
        self.nuts = NUTS(poutine.block(poutine.condition(model, self.latent), hide=list(self.latent)), **options)
        self.nuts.setup(warmup)
        found = {name: self.nuts.transforms[name].inv(value) for name, value in self.nuts.initial_params.items()}
        self.start = found | self.latent | (given or {})
        self._require_no_other_use(self.start)

    def _sites_at(self, params: Sites) -> dict[str, Any]:
        with torch.no_grad():
            return _sample_sites(poutine.condition(self.model, params))

    def _require_no_other_use(self, params: Sites) -> None:
        """The sweep is the values' conditional only if nothing else changes with them."""
        before = self._sites_at(params)
        for name, outcome in self.outcomes.items():
            after = self._sites_at(params | {name: before[name]["fn"].sample()})
            for other, site in before.items():
                inputs = _parameters if other == outcome else _log_density
                if not all(map(torch.equal, inputs(site), inputs(after[other]))):
                    raise OptionError(
                        f"The site {other!r} depends on the latent values {name!r}, and not only through latent=, so "
                        "the sweep would have the wrong target. Use plain NUTS. For feedback between outcomes, use "
                        "SpatialSystemNormal(feedback=)."
                    )

    def step(self, params: Sites, sweeps: int) -> Sites:
        params = dict(params)
        for name, outcome in self.outcomes.items():
            site = self._sites_at(params)[outcome]
            seed = int(torch.randint(2**62, (), device="cpu"))
            with torch.no_grad():
                params[name] = self.latent[name] = self.samplers[name].redraw(site["fn"], site["value"], sweeps, seed)
        transforms = self.nuts.transforms
        self.nuts.clear_cache()  # its energy and gradient were those of the earlier values
        moved = self.nuts.sample({name: transforms[name](params[name]) for name in self.nuts.initial_params})
        return {name: transforms[name].inv(value).detach() for name, value in moved.items()} | self.latent


def _sample_sites(model: Callable[[], Any]) -> dict[str, Any]:
    trace = prune_subsample_sites(poutine.trace(model).get_trace())
    return {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}


def _log_density(site: dict[str, Any]) -> list[Tensor]:
    return [site["fn"].log_prob(site["value"])]


def _parameters(site: dict[str, Any]) -> list[Tensor]:
    base = spatial_normal(site["fn"])
    errors = base.errors
    parts = (site["value"], base.loc, base.coefficients, errors.covariance, errors.unit_covariance, errors.weights)
    return [part for part in parts if part is not None]


def _outcomes_by_site(sites: dict[str, Any]) -> dict[str, str]:
    """For each `LatentCells` site that has any values, the observed site that takes it."""
    outcomes = {
        name: outcome
        for name, own in sites.items()
        if isinstance(own["fn"], LatentCells) and own["value"].numel()
        for outcome, site in sites.items()
        if isinstance(site["fn"], CensoredSpatialNormal) and site["fn"].latent is own["value"]
    }
    if not outcomes:
        raise OptionError(
            "The model has no censored values: no CensoredSpatialNormal takes a LatentCells site as latent=. Use NUTS."
        )
    for outcome in outcomes.values():
        if sites[outcome]["mask"] is not None or (torch.as_tensor(sites[outcome]["scale"], device="cpu") != 1).any():
            raise OptionError(f"The site {outcome!r} is scaled or masked, which the sweep cannot follow. Use NUTS.")
    return outcomes
