"""The samplers as a kernel for ``pyro.infer.MCMC``."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from spatialpyro.errors import OptionError
from spatialpyro.inference.system.driver import Scheme, advance, record, start
from spatialpyro.inference.system.segments import RATE, Run, Settings, Tensors, joined, next_segment


class SystemKernel(MCMCKernel):
    """Metropolis-within-Gibbs on the sites of ``model``.

    Each run takes its seed from torch's global generator, so ``pyro.set_rng_seed`` fixes it. ``order`` gives each
    entry of ``coef`` its position inside the sampler.
    """

    def __init__(self, model: Callable[..., Any], scheme: Scheme, name: str, order: Tensor, thin: int | None) -> None:
        self.model = model
        self.transforms = dict[str, Any]()
        self._scheme = scheme
        self._name = name
        self._order = order.to(scheme.problem.device)
        self._thin = thin
        self._given: Tensors | None = None
        self._run: Run | None = None
        self._rates: dict[str, float] = {}
        self._warmup = 0

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Begin a new chain."""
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
        problem = self._scheme.problem
        own = {name: value[0] for name, value in point.items()}
        sites = {"coef": torch.cat([own["coefficients"][self._order], own.get("rho", own["coefficients"][:0])])}
        sites |= dict(zip(("error_cov", "unit_cov"), own["covariances"], strict=False))
        sites["latent"] = own["latent"]
        if "df" in own:
            sites["df"] = own["df"][0]
        if "weights" in own:
            sites["error_weight"] = own["weights"]
        if "thresholds" in own:
            sites["threshold_gap"] = problem.classes.gaps(own["thresholds"])
            sites["latent"] = problem.classes.nominal(own["latent"], own["thresholds"])
        return {name: sites[name].clone() for name in self._names}

    @property
    def _names(self) -> list[str]:
        problem = self._scheme.problem
        system = problem.system
        is_present = {
            "coef": True,
            "error_cov": problem.equations > 1 or not system.discrete,
            "unit_cov": system.units is not None,
            "threshold_gap": system.ordered,
            "df": system.student is None,
            "error_weight": system.has_weights,
            "latent": problem.cells,
        }
        return [name for name, present in is_present.items() if present]

    def _point(self, params: Tensors) -> Tensors:
        problem = self._scheme.problem
        if set(params) != set(self._names):
            raise OptionError(f"The kernel's sites are {self._names}, but the parameters given are {list(params)}.")
        values = {name: value.detach().to(problem.device, torch.float64)[None] for name, value in params.items()}
        coef = values["coef"]
        covariances = [
            values.get("error_cov", coef.new_ones((1, 1, 1))),
            *([values["unit_cov"]] if "unit_cov" in values else []),
        ]
        point = {
            "coefficients": coef[:, self._order.argsort()],
            "covariances": torch.stack(covariances, 1),
            "latent": values.get("latent", coef[:, :0]),
        }
        if problem.system.error_links:
            point["rho"] = coef[:, problem.size :]
        if "threshold_gap" in values:
            point["thresholds"] = problem.classes.from_gaps(values["threshold_gap"])
            point["latent"] = problem.classes.actual(point["latent"], point["thresholds"])
        if "df" in values:
            point["df"] = values["df"][:, None]
        if "error_weight" in values:
            point["weights"] = values["error_weight"]
        return point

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
