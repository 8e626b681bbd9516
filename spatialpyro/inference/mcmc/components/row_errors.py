"""The coefficients δ of the variance model, and the ρ of errors that persist."""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.mcmc.components.base import Axes, Component, Recent, steps_along
from spatialpyro.inference.mcmc.loop import Stage, Step
from spatialpyro.inference.mcmc.passes import RowPasses
from spatialpyro.inference.mcmc.problem.definition import System
from spatialpyro.inference.mcmc.problem.problem import Problem
from spatialpyro.inference.mcmc.segments import RATE, Tensors
from spatialpyro.inference.mcmc.steps.row_errors import judge_ridge, judge_row_errors, propose_ridge, propose_row_errors
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.filters.region import Region
from spatialpyro.linalg.tensors import eye, indices, tensor

_TRIES_EACH = 2  # for each coordinate that the walk leads with
_MOST_TRIES = 12
_RIDGE_TRIES = 2
_ACCEPTANCE = 0.27


class RowErrorParameters(Component):
    """The entries of the site ``coef`` that follow θ.

    They walk together with the sds in Σ and V, since persistent errors and unit effects can stand in for each other.
    The unit effects are integrated out, so each try takes a pass over the rows. So does a move of γ along its ridge,
    because the equations' errors then have different filters.
    """

    BLOCKS: ClassVar[Axes] = {"log_variance": ("variance_term",), "serial": ("serial",)}

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.row_errors is not None
        self.model = problem.row_errors
        self._sizes = {"log_variance": len(self.model.owners), "serial": len(self.model.serial)}
        self._leading = self.model.size + problem.equations * (problem.units is not None)

    @staticmethod
    def is_in(system: System) -> bool:
        return system.row_errors is not None

    def coefficient_prior(self) -> CoefficientPrior:
        prior = self.problem.prior
        positions = indices(range(len(self.model.owners), self.model.size), self.problem.device)
        region = Region(torch.diag_embed(eye(len(positions), prior.row_mean)))
        return CoefficientPrior(prior.row_mean, prior.row_sd, positions, region)

    def to_sites(self, point: Tensors) -> Tensors:
        return {"coef": torch.cat([point[name] for name, size in self._sizes.items() if size], -1)}

    def from_sites(self, sites: Tensors) -> Tensors:
        own = sites["coef"].narrow(-1, self.problem.size, self.model.size).split(list(self._sizes.values()), -1)
        return {name: values for name, values in zip(self._sizes, own, strict=True) if values.shape[-1]}

    def _information(self) -> Tensor:
        """Of δ, given the errors."""
        terms = self.model.terms
        owners = indices(self.model.targets, terms.device)
        return terms.T @ terms / 2 * (owners[:, None] == owners)

    def start(self, point: Tensors, noise: Streams) -> Tensors:
        """δ lies around the slopes of the residuals' log squares."""
        model = self.model
        columns = self.problem.columns
        found = {"serial": noise.uniform(len(model.serial)) - 0.3} if model.serial else {}
        if model.owners:
            squares = columns.residuals(columns.loadings(point["coefficients"]), columns.moving(point["latent"])) ** 2
            logs = (squares / squares.mean(-1, keepdim=True) + 0.01).log()
            logs = logs - logs.mean(-1, keepdim=True)
            scores = (logs.index_select(1, indices(model.owners, logs.device)) * model.terms.T).sum(-1) / 2
            spread = 0.2 / model.terms.square().mean(0).mul(len(model.owners)).sqrt()
            centre = torch.linalg.solve(self._information(), scores.T).T
            centre[:, len(model.owners) - model.loadings :] = 0.0
            found["log_variance"] = centre + spread * noise.normal(len(model.owners))
        return found

    def steps(self, rows: RowPasses) -> list[Step]:
        walk = [Step(Stage.ROW_ERRORS, function) for function in (propose_row_errors, rows.refilter, rows.deviance)]
        walk.append(Step(Stage.ROW_ERRORS, judge_row_errors, ("row errors",)))
        steps = [
            Step(Stage.ROW_ERRORS, rows.total_errors),
            Step(Stage.ROW_ERRORS, rows.deviance),
            *walk * min(_MOST_TRIES, _TRIES_EACH * self._leading),
            Step(Stage.ROW_ERRORS, rows.refilter),
        ]
        if not self.problem.free_gammas:
            return steps
        ridge = [Step(Stage.ROW_RIDGE, function) for function in (propose_ridge, rows.refilter, rows.weighted_gram)]
        ridge.append(Step(Stage.ROW_RIDGE, judge_ridge, ("joint",)))
        return [*steps, *ridge * _RIDGE_TRIES, Step(Stage.ROW_RIDGE, rows.refilter)]

    def tune(self, recent: Recent) -> Tensors:
        """Steps in (φ, δ, atanh ρ, the log sds in Σ and in V). Only those along the ridge move φ."""
        problem = self.problem
        draws = recent.draws
        own = [draws[name].atanh() if name == "serial" else draws[name] for name, size in self._sizes.items() if size]
        log_sds = draws["covariances"].diagonal(dim1=-2, dim2=-1).flatten(-2).log() / 2
        coordinates = torch.cat([draws["coefficients"][..., problem.slopes :], *own, log_sds], -1)
        guess = torch.stack([torch.block_diag(of_chain, self._guess()) for of_chain in recent.conditional])

        first_sd = problem.spillovers + self.model.size
        of_units = range(first_sd + problem.equations, coordinates.shape[-1])
        gammas = problem.free_gammas
        steps = steps_along(coordinates, guess, [*gammas, *range(problem.spillovers, first_sd), *of_units])
        steps[..., [first_sd + g for g in problem.system.discrete]] = 0.0
        steps[..., [j for j in problem.gammas if j not in gammas]] = 0.0
        ridge, others = steps.split([len(gammas), self._leading], 1)
        others[..., : problem.spillovers] = 0.0
        tuned = self._steered("row_errors", others, "row errors", recent)
        return tuned | (self._steered("row_ridge", ridge, "joint", recent) if gammas else {})

    def _guess(self) -> Tensor:
        problem = self.problem
        variances = [2 / problem.rows] * len(self.model.serial) + [0.5 / problem.rows] * problem.equations
        if problem.units is not None:
            variances += [1 / problem.units.count] * problem.equations
        return torch.block_diag(torch.linalg.inv(self._information().cpu()), torch.diag(tensor(variances)))

    @staticmethod
    def _steered(name: str, steps: Tensor, rate: str, recent: Recent) -> Tensors:
        """Given y* a posterior is narrower than its draws, so the steps' length follows their success."""
        length = recent.tuning.get(f"{name}_length", torch.ones_like(steps[:, 0, 0]))
        if RATE + rate in recent.rates:
            accepted = recent.rates[RATE + rate].clamp(0.05, 0.8)
            ratio = torch.tan(math.pi / 2 * accepted) / math.tan(math.pi / 2 * _ACCEPTANCE)
            length = (length * ratio ** min(0.5, 2 * recent.share)).clamp(0.03, 2.0)
        return {name: steps * length[:, None, None], f"{name}_length": length}
