"""Pyro's NUTS for a model that has no sampler of its own, in coordinates that make its posterior nearly round."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import torch
from pyro.infer import NUTS
from pyro.infer.autoguide.initialization import init_to_value
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor

from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.inference.streams import generator
from spatialpyro.linalg.tensors import CPU, tensor

PYRO_LOCK = threading.RLock()  # Pyro's handlers and torch's generator belong to the whole process
_STEP = 1e-5
_DISPERSION = 2.0  # of the starts, in posterior sds


class Chains(NamedTuple):
    """The (chains, draws, …) ``sites`` on the host, and which draws are ``diverging``."""

    sites: Tensors
    diverging: Tensor


@dataclass(frozen=True)
class NutsJob:
    """A ``model`` with a ``start`` near its posterior's centre, and the run that is wanted."""

    model: Callable[[], Any]
    start: Tensors
    draws: int
    warmup: int
    seed: int


class _Whitened:
    """The potential energy in z, where the unconstrained sites are their start plus a root of H⁻¹ times z.

    H is the Hessian at the start. It only makes the steps long: the posterior is the same under any root. z stays on
    the host, wherever the model is.
    """

    def __init__(self, model: Callable[[], Any], start: Tensors) -> None:
        self._centre, self._energy, self._transforms, _ = initialize_model(
            model, init_strategy=init_to_value(values=start)
        )
        self._origin = torch.cat([value.flatten() for value in self._centre.values()])
        self.size = len(self._origin)
        self._root = self._root_of_inverse_hessian()

    def _unconstrained(self, vector: Tensor) -> Tensors:
        parts = vector.split([value.numel() for value in self._centre.values()], -1)
        pairs = zip(self._centre.items(), parts, strict=True)
        return {name: part.reshape((*vector.shape[:-1], *value.shape)) for (name, value), part in pairs}

    def _gradient(self, vector: Tensor) -> Tensor:
        vector = vector.detach().requires_grad_()
        return torch.autograd.grad(self._energy(self._unconstrained(vector)), vector)[0]

    def _root_of_inverse_hessian(self) -> Tensor:
        origin = self._origin
        steps = _STEP * origin.abs().clamp(min=1)
        differences = [self._gradient(origin + shift) - self._gradient(origin - shift) for shift in steps.diag()]
        hessian = (torch.stack(differences) / (2 * steps[:, None])).nan_to_num(0, 0, 0)
        scales = torch.where(hessian.diagonal() != 0, hessian.diagonal().abs().rsqrt(), 1.0)
        values, vectors = torch.linalg.eigh(scales[:, None] * (hessian + hessian.T) / 2 * scales)
        return scales[:, None] * vectors * values.abs().clamp(min=1e-10).rsqrt()

    def _vector(self, z: Tensor) -> Tensor:
        return self._origin + z.to(self._origin.device) @ self._root.T

    def __call__(self, point: Tensors) -> Tensor:
        return self._energy(self._unconstrained(self._vector(point["z"]))).to(CPU)

    def sites(self, z: Tensor) -> Tensors:
        """At a batch of points."""
        free = self._unconstrained(self._vector(z))
        return {name: self._transforms[name].inv(value).detach().cpu() for name, value in free.items()}


class _Chain:
    """One chain with a stream of its own, so that its draws do not depend on which others run beside it."""

    def __init__(self, energy: _Whitened, job: NutsJob, number: int) -> None:
        rng = generator(job.seed, number)
        is_tuned = job.warmup >= 20
        self.kernel = NUTS(
            potential_fn=energy,
            step_size=0.5 if is_tuned else 0.1,  # a step that cannot adapt must be safe
            max_tree_depth=8,
            adapt_step_size=is_tuned,
            adapt_mass_matrix=job.warmup >= 150,
        )
        offset = tensor(rng.standard_normal(energy.size)) * min(_DISPERSION, 6 / energy.size**0.5)
        self.point = {"z": offset if energy({"z": offset}).isfinite() else 0 * offset}
        self.kernel.initial_params = self.point
        self.path: list[Tensor] = []
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        self.kernel.setup(job.warmup)
        self._stream = torch.get_rng_state()

    def step(self) -> None:
        torch.set_rng_state(self._stream)
        self.point = self.kernel.sample(self.point)
        self._stream = torch.get_rng_state()
        self.path.append(self.point["z"].detach())


def run_nuts(job: NutsJob, numbers: Sequence[int], done: Callable[[], Any] = lambda: None) -> Chains:
    """The chains with these numbers, in step, so that Ctrl-C leaves them of one length. ``done`` hears of each draw."""
    with PYRO_LOCK, torch.random.fork_rng(devices=[]), pyro.validation_enabled(False), torch.enable_grad():
        energy = _Whitened(job.model, job.start)
        chains = [_Chain(energy, job, number) for number in numbers]
        try:
            for _ in range(job.warmup + job.draws):
                for chain in chains:
                    chain.step()
                done()
        except KeyboardInterrupt:
            if len(chains[-1].path) < job.warmup + 2:
                raise
        length = len(chains[-1].path)
        z = torch.stack([torch.stack(chain.path[job.warmup : length]) for chain in chains])
        diverging = torch.zeros(z.shape[:2], dtype=torch.bool, device=CPU)
        for own, chain in zip(diverging, chains, strict=True):
            own[[draw for draw in chain.kernel.diagnostics()["divergences"] if 0 <= draw < len(own)]] = True
        return Chains(energy.sites(z), diverging)
