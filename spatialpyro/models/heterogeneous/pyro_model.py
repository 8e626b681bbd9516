"""The model with coefficients by unit as a Pyro model."""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import scipy.linalg
import torch
from torch import Tensor

from spatialpyro.distributions import HeterogeneousSpatialNormal, TruncatedNormal
from spatialpyro.inference.heterogeneous.fit import Data, Fit
from spatialpyro.inference.mcmc.segments import Tensors
from spatialpyro.linalg.operators.base import Operator
from spatialpyro.linalg.tensors import host, tensor

_INSIDE = 0.9  # of ψ's range, for a start


class PyroUnits:
    """See `HeterogeneousSAR.model`. The ``data`` hold the bounds of ψ, and ``block`` is their weights.

    Factors can be rotated at will. To stop that, factor j does not load on the first j of some anchor units, which are
    chosen from the QML fit's ``loadings``.
    """

    def __init__(self, data: Data, block: Operator, is_intercept: list[bool], loadings: Tensor | None) -> None:
        self.data = data
        self.block = block
        self.y_sd = data.y.std(-1)
        sizes = torch.where(data.x.std(1) > 0, data.x.std(1), data.x.abs().amax(1))
        # An intercept's prior is wide enough for the means of all variables.
        offset = (data.y.mean(-1) / self.y_sd).square() + (data.x.mean(1) / sizes).square().sum(-1)
        widening = offset[:, None].sqrt() ** tensor(is_intercept, sizes.device)
        self.coef_sds = 10 * self.y_sd[:, None] / sizes * widening

        self.is_free = self.y_sd.new_ones((len(sizes), data.factors))
        self.anchors = [] if loadings is None else scipy.linalg.qr(host(loadings).T, pivoting=True)[2][: data.factors]
        for j, anchor in enumerate(self.anchors):
            self.is_free[int(anchor), j + 1 :] = 0.0

    def __call__(self, observed: bool = True) -> Tensor:
        data = self.data
        bounds = data.group_bounds
        mean = pyro.sample("psi_mean", dist.Uniform(-bounds.mean(), bounds.mean()))
        sd = pyro.sample("psi_sd", dist.HalfNormal(bounds.mean() / 2))
        psi = pyro.sample("psi", TruncatedNormal(mean[..., None], sd[..., None], -bounds, bounds).to_event(1))
        coef = self.coef_sds
        if coef.shape[1]:
            coef = pyro.sample("coef", dist.Normal(torch.zeros_like(coef), coef).to_event(2))
        typical_sd = self.y_sd.mean(0, keepdim=True) if data.pooled else self.y_sd
        scale = pyro.sample("scale", dist.HalfCauchy(typical_sd).to_event(1))
        loadings = None
        if data.factors:
            prior = dist.Normal(torch.zeros_like(self.is_free), self.y_sd[:, None])
            loadings = pyro.sample("loading", prior.to_event(2)) * self.is_free

        psi = data.by_unit(psi)
        linear = data.linear(psi, coef)
        outcome = HeterogeneousSpatialNormal(linear, psi, scale, self.block, loadings=loadings)
        return pyro.sample("y", outcome, obs=data.y if observed else None)

    def start(self, fit: Fit) -> Tensors:
        """The sites near the QML ``fit``, with ψ pulled towards its mean, and β moved along."""
        bounds = self.data.group_bounds
        own = self.data.gather(fit.psi.to(bounds)) / self.data.gather(torch.ones_like(self.y_sd))
        psi = torch.clamp((2 * own + own.mean()) / 3, -_INSIDE * bounds, _INSIDE * bounds)
        moves = (self.data.by_unit(psi).cpu() - fit.psi)[:, None] * fit.covariance(robust=True).loadings[:, 1:]
        start = {
            "psi_mean": psi.mean().clamp(-_INSIDE * bounds.mean(), _INSIDE * bounds.mean()),
            "psi_sd": psi.std(correction=0).clamp(min=0.1 * bounds.mean()),
            "psi": psi,
            "coef": fit.slopes + moves,
            "scale": fit.variances[: 1 if self.data.pooled else None].sqrt(),
        }
        if fit.common is not None:
            rotation = torch.linalg.qr(fit.common.loadings[self.anchors].T).Q
            start["loading"] = fit.common.loadings @ rotation
        return {name: values.to(bounds) for name, values in start.items() if values.numel()}
