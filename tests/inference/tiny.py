"""A system so small that its model can be written out densely, for the tests of the samplers' exactness."""

from dataclasses import replace

import numpy as np
import torch

import spatialpyro as spp
from spatialpyro.distributions import InverseWishart
from spatialpyro.inference.mcmc.loop import run_steps
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import Segment
from spatialpyro.linalg.logdet.determinant import LogDet
from spatialpyro.linalg.tensors import CPU
from tests.helpers import as_weights, dense_weights, directed, panel_of, random_panel

THRESHOLD = 4.3  # about 40 statistics a test: a false alarm once in a thousand seeds


class Tiny:
    """Five units, unbalanced, with directed weights, and its model written out densely."""

    def __init__(self, equations=2, region="stable", effects="random", own_weights=False, keep=0.75):
        self.frame = frame = random_panel(5, 3, ["x0", "x1", "x2", "y0", "y1", "y2"], seed=1, keep=keep)
        outcomes = [f"y{g}" for g in range(equations)]
        frame[outcomes] = frame[outcomes].clip(lower=0)
        raw = {name: directed(5, seed, k=3) for seed, name in enumerate("WM")}
        names = ["M" if own_weights and g else "W" for g in range(equations)]
        formulas = [
            f"y{g} ~ {names[g]}(y{g}) + x{g}" + (f" + y{(g + 1) % equations}" if equations > 1 else "")
            for g in range(equations)
        ]
        unit = {"unit_df": 9, "unit_scale": 4.0} if effects == "random" else {}
        cross = {"cross_sd": 0.5} if region != "paper" else {}
        priors = spp.Priors(
            coefficients={"Intercept": (0.3, 0.8)}, slope_sd=1, standardize=False, region=region, error_df=9,
            error_scale=6.0, **unit, **cross,
        )  # fmt: skip
        weights = {name: as_weights(matrix) for name, matrix in raw.items()}
        censored = dict.fromkeys(outcomes, (0, None))
        model = spp.SpatialSystem(formulas, panel_of(frame), weights, censored=censored, effects=effects, priors=priors)
        self.system, self.prior = model._prepared.system, model._prepared.prior
        self.logdet = LogDet(self.system.spatial)
        self.problem = Problem(self.system, self.prior, self.logdet, CPU)
        self.lags = [torch.tensor(dense_weights(raw[name], frame)) for name in names]
        self.dummies = torch.tensor(np.eye(5)[frame["unit"]])

    def draw_prior(self, count):
        covariances = [
            InverseWishart(*pair).sample((count,)) for pair in zip(self.prior.df, self.prior.scale, strict=True)
        ]
        return self.problem.coefficient_prior.sample((count,)), torch.stack(covariances, 1)

    def dense(self, coefficients):
        """L and Xβ, stacked by equation."""
        n, size = self.system.y.shape
        matrix = torch.eye(n * size, dtype=torch.float64).repeat(len(coefficients), 1, 1).view(-1, size, n, size, n)
        for j, link in enumerate(self.system.spatial.links):
            block = torch.eye(n) if link.operator is None else self.lags[link.equation]
            matrix[:, link.equation, :, link.source] -= coefficients[:, self.problem.slopes + j, None, None] * block
        mean = torch.zeros(len(coefficients), size, n, dtype=torch.float64)
        for j, (equation, column) in enumerate(self.system.regressors):
            mean[:, equation] += coefficients[:, j, None] * self.system.x[:, column]
        return matrix.view(-1, n * size, n * size), mean

    def draw_outcomes(self, coefficients, covariances):
        """(chains, G, n)"""
        matrix, mean = self.dense(coefficients)
        roots = torch.linalg.cholesky(covariances)
        mean = mean + roots[:, 0] @ torch.randn_like(mean)
        if covariances.shape[1] > 1:
            mean = mean + roots[:, 1] @ torch.randn_like(mean[..., :5]) @ self.dummies.T
        return torch.linalg.solve(matrix, mean.flatten(1)).view(mean.shape)

    def moving(self, y):
        """Each outcome and its lag."""
        return torch.stack([part for g, lag in enumerate(self.lags) for part in (y[:, g], y[:, g] @ lag.T)], 1)

    def censoring(self, y, low, high):
        """The problem whose outcomes are these (n, G) values, clipped."""
        y = y.clamp(low, high)
        lower, upper = torch.where(y <= low, -torch.inf, y), torch.where(y >= high, torch.inf, y)
        return Problem(replace(self.system, y=y, lower=lower, upper=upper), self.prior, self.logdet, CPU)


def statistics(coefficients, covariances):
    variances = covariances.diagonal(dim1=-2, dim2=-1)
    correlations = covariances[..., 0, -1] / (variances[..., 0] * variances[..., -1]).sqrt()
    basic = torch.cat([coefficients, variances.log().flatten(1), *[correlations] * (covariances.shape[-1] > 1)], 1)
    return torch.cat([basic, basic.square(), (coefficients[:, -1] * basic[:, -1])[:, None]], 1)


def point_of(problem, coefficients, covariances, y, **others):
    """The point with these (chains, G, n) values of y*."""
    latent = y.mT[:, problem.system.is_latent]
    return {"coefficients": coefficients, "covariances": covariances, "latent": latent, **others}


def fixed_tuning(scheme, point, chains):
    """A tuning that does not depend on the chains' states, as after a warm-up near one point."""
    point = point | {"coefficients": 0.3 * point["coefficients"]}
    tuning = scheme.tune(point, None, {name: values[:, None] for name, values in point.items()}, {}, 0)
    return {name: value.expand(chains, *value.shape[1:]) for name, value in tuning.items()}


def swept(batch, steps):
    """The point after a batch's segment of these steps."""
    run_steps(steps, batch)
    return batch.last_point()


def batch_of(scheme, point, tuning, sweeps, seed=0):
    return scheme.batch(Segment.single(point, seed, sweeps, tuning))


def largest_z(before, after):
    """Of the mean changes in statistics that exact steps leave at their joint distribution."""
    changes = after - before
    return float((changes.mean(0) / (changes.std(0) + 1e-9) * len(changes) ** 0.5).abs().nan_to_num(99).max())
