"""The samplers as a kernel for ``pyro.infer.MCMC``."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from spatialpyro.errors import OptionError
from spatialpyro.inference.mcmc.driver import advance, record, start
from spatialpyro.inference.mcmc.schemes import Scheme
from spatialpyro.inference.mcmc.segments import RATE, Run, Settings, Tensors, joined, next_segment
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.tensors import resolve_device


class SystemKernel(MCMCKernel):
    """Metropolis-within-Gibbs on the sites of ``model``.

    Each run takes its seed from torch's global generator, so ``pyro.set_rng_seed`` fixes it.
    """

    def __init__(
        self, model: Callable[..., Any], scheme_on: Callable[[str], Scheme], device: str, name: str, thin: int | None
    ) -> None:
        self.model = partial(model, device=device)
        self.transforms = dict[str, Any]()
        self._scheme_on = scheme_on
        self._own_device = device
        self._device = device
        self._name = name
        self._thin = thin
        self._given: Tensors | None = None
        self._run: Run | None = None
        self._rates: dict[str, float] = {}
        self._warmup = 0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_run": None}  # it may be on a device, and a worker begins its own

    @property
    def _scheme(self) -> Scheme:
        return self._scheme_on(self._device)

    def setup(self, warmup_steps: int, observed: bool = True, *, device: str | None = None) -> None:
        """Begin a new chain. The arguments of ``mcmc.run`` are those of the model."""
        if not observed:
            raise OptionError("The kernel draws from the posterior. For the prior, use prior_predictive().")
        self._device = self._own_device if device is None else device
        resolve_device(self._device)
        self._warmup = warmup_steps
        self._run = None
        self._rates = {}

    def _begin(self) -> Run:
        if self._run is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
            self._settings = Settings(self._name, 2**62, self._warmup, 1, seed, self._thin, spacing=2**62)
            point = None if self._given is None else self._point(self._given)
            self._run = start(self._scheme, self._settings, point)
            self._pending = list[Tensors]()
            self._steps = 0
        return self._run

    @property
    def initial_params(self) -> Tensors:
        """The starting point: the one that was set, or a dispersed one."""
        return self._sites(self._begin().point) if self._given is None else self._given

    @initial_params.setter
    def initial_params(self, params: Tensors) -> None:
        self._given = params

    def _sites(self, point: Tensors) -> Tensors:
        return {name: values[0].clone() for name, values in self._scheme.components.to_sites(point).items()}

    @cached_property
    def _names(self) -> list[str]:
        components = self._scheme.components
        return list(components.to_sites(components.start(1, Streams(0, [0], (), self._scheme.problem.device))))

    def _point(self, params: Tensors) -> Tensors:
        if set(params) != set(self._names):
            raise OptionError(f"The kernel's sites are {self._names}, but the parameters given are {list(params)}.")
        device = self._scheme.problem.device
        sites = {name: value.detach().to(device, torch.float64)[None] for name, value in params.items()}
        return self._scheme.components.from_sites(sites)

    def sample(self, params: Tensors) -> Tensors:
        """One draw, starting from ``params``."""
        run = self._begin()
        segment = next_segment(run, self._settings)
        assert segment is not None
        single = replace(segment, number=self._steps, first=self._steps, length=1, point=self._point(params))
        point, draws = advance(self._scheme, single)
        self._steps += 1
        if segment.is_warmup:
            self._pending.append(draws)
            if len(self._pending) == segment.length:
                record(self._scheme, run, segment, point, joined(self._pending))
                self._pending = []
        else:
            seen = self._steps - self._warmup
            for name in (name for name in draws if name.startswith(RATE)):
                old = self._rates.get(name.removeprefix(RATE), 0.0)
                self._rates[name.removeprefix(RATE)] = old + (float(draws[name]) - old) / seen
        return self._sites(point)

    def logging(self) -> OrderedDict[str, str]:
        """For the progress bar."""
        rates = self._rates
        return OrderedDict({"acc. rate": f"{min(rates.values()):.2f}"} if rates else {})

    def diagnostics(self) -> dict[str, Any]:
        """Acceptance rates after the warm-up, and the sweeps per draw."""
        run = self._begin()
        # ArviZ expects a list of divergences, which only Hamiltonian kernels have.
        return {"acceptance rate": dict(self._rates), "sweeps per draw": run.thin, "divergences": []}
