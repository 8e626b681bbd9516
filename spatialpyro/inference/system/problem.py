"""A system and its prior on one device, with all that does not change between sweeps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.distributions.priors import CoefficientPrior
from spatialpyro.inference.system.cell_arrays import cell_arrays, unit_groups
from spatialpyro.inference.system.cells import Cells
from spatialpyro.inference.system.columns import Columns
from spatialpyro.inference.system.compiled.cells import CellArrays, UnitGroups
from spatialpyro.inference.system.definition import Prior, System
from spatialpyro.inference.system.strata import Strata
from spatialpyro.linalg.logdet import LogDet
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import eye, host, indices, tensor


class Problem:
    """What both samplers work on.

    Attributes:
        slopes: The number of β.
        spillovers: The number of λ and γ.
        size: J, the length of θ = (β, φ).
        gammas: The positions of the γ in φ.
        prior_gram: (J + 1, J + 1): the normal prior is −v′ prior_gram v / 2 in v = (θ, −1).
        prior_powers: The powers of |Σ| and |V| in their priors, times −2.
        refined_schemes: Schemes for this problem with a more accurate determinant, by their kind and its level.
    """

    def __init__(self, system: System, prior: Prior, logdet: LogDet, device: torch.device) -> None:
        self.system = system
        self.logdet = logdet
        self.device = device
        self.rows, self.equations = system.y.shape
        self.slopes = len(system.regressors)
        self.spillovers = len(system.spatial.links)
        self.size = self.slopes + self.spillovers
        self.columns = Columns(system, device)
        self.strata = Strata(system.units, self.rows, device)
        self._fixed = self.strata.summed(self.columns.fixed)
        self._fixed_gram = self.strata.gram(self._fixed, self._fixed)
        self.refined_schemes: dict[tuple[type, int], Any] = {}
        self._degrees: dict[tuple[float, ...], Tensor] = {}

        self.gammas = [j for j, link in enumerate(system.spatial.links) if link.operator is None]
        gamma_places = np.zeros((self.spillovers, self.equations, self.equations))
        for j in self.gammas:
            gamma_places[j, system.spatial.links[j].equation, system.spatial.links[j].source] = 1
        self._gamma_places = tensor(gamma_places, device).flatten(1)
        self._identity = eye(self.equations, self._gamma_places)

        region = replace(prior.region, loadings=prior.region.loadings.to(device))
        self.prior = Prior(prior.mean.to(device), prior.sd.to(device), region, prior.df, prior.scale.to(device))
        positions = indices(np.arange(self.slopes, self.size), device)
        self.coefficient_prior = CoefficientPrior(self.prior.mean, self.prior.sd, positions, region)
        root = np.c_[np.eye(self.size), host(prior.mean)] / host(prior.sd)[:, None]
        self.prior_gram = tensor(root.T @ root, device)
        self.prior_powers = tensor(np.array(prior.df) + self.equations + 1, device)

    @property
    def cells(self) -> list[Cells]:
        """The latent cells, by equation."""
        return self.columns.cells

    @property
    def units(self) -> Units | None:
        """The units under the strata's numbers, if they have effects."""
        return self.strata.units

    @cached_property
    def sequential(self) -> bool:
        """Whether the latent cells are drawn one by one, in compiled code."""
        return self.device.type == "cpu"

    @cached_property
    def cell_arrays(self) -> CellArrays:
        """The cells, for the compiled sweep."""
        return cell_arrays(self.cells, self.rows)

    @cached_property
    def unit_groups(self) -> UnitGroups:
        """The units that the compiled sweep shifts as a whole."""
        return unit_groups(self.cells, self.units)

    def residuals(self, coefficients: Tensor, moving: Tensor) -> Tensor:
        """(chains, G, n): α − μ + ν."""
        return self.columns.residuals(self.columns.loadings(coefficients), moving)

    def own_row_filter(self, spillovers: Tensor) -> Tensor:
        """(..., G, G): I − Γ."""
        return self._identity - (spillovers @ self._gamma_places).unflatten(-1, self._identity.shape)

    def degrees(self, *df: float) -> Tensor:
        """(len(df), G): the χ² degrees of freedom in Bartlett's decomposition; the same object each time."""
        if df not in self._degrees:
            self._degrees.setdefault(df, tensor(np.subtract.outer(df, np.arange(self.equations)), self.device))
        return self._degrees[df]

    def residual_sums(self, coefficients: Tensor, moving: Tensor) -> Tensor:
        """(chains, G, N): each unit's sum of α − μ + ν."""
        return self.strata.unit_sums(self.residuals(coefficients, moving))

    def moments(self, moving: Tensor) -> Tensor:
        """(chains, strata × G × G, (J + 1)²): S_g′ Z′Q_k Z S_h, through which alone the data enter given y*."""
        if not self.cells:
            return self._fixed_moments
        summed = self.strata.summed(moving)
        own = self.strata.gram(summed, summed)
        mixed = self.strata.gram(summed, self._fixed)
        upper = torch.cat([own, mixed], -1)
        lower = torch.cat([mixed.mT, self._fixed_gram.expand(len(moving), -1, -1, -1)], -1)
        return self._selected(torch.cat([upper, lower], -2))

    @cached_property
    def _fixed_moments(self) -> Tensor:
        return self._selected(self._fixed_gram[None])

    def _selected(self, gram: Tensor) -> Tensor:
        chains = len(gram)
        width = self.size + 1
        selector = self.columns.selector.flatten(1)
        blocks = (selector.T @ gram @ selector).view(chains, -1, self.equations, width, self.equations, width)
        return blocks.transpose(3, 4).reshape(chains, -1, width * width)
