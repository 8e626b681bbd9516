"""How the errors ν differ by row: a model of their variance, and their persistence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatialpyro.linalg.tensors import moved, tensor
from spatialpyro.structure.errors.base import ErrorStructure
from spatialpyro.structure.errors.scales import RowScale
from spatialpyro.structure.errors.serial import Autoregression, History


@dataclass(frozen=True)
class RowErrorModel:
    """ν_g = exp(z′δ_g/2) ν̃_g, where ν̃_g may be autoregressive. Its parameters are δ, and then the ρ.

    Attributes:
        terms: (n, K): the centred z, with a column for each δ.
        owners: The equation of each δ.
        serial: The equation of each ρ.
        history: Of the rows, if there is a ρ.
        loadings: So many of the last terms do not scale ν, but multiply the unit effect by exp(z′δ). They exclude a ρ.
    """

    terms: Tensor
    owners: tuple[int, ...]
    serial: tuple[int, ...]
    history: History | None
    equations: int
    loadings: int = 0

    @property
    def targets(self) -> list[int]:
        """What each term scales: equation g's ν is numbered g, and its unit effect G + g."""
        first = len(self.owners) - self.loadings
        return [owner + self.equations * (k >= first) for k, owner in enumerate(self.owners)]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.owners) + len(self.serial)

    def to(self, device: torch.device) -> RowErrorModel:
        """A copy on ``device``."""
        return replace(moved(self, device), history=self.history and moved(self.history, device))

    def at(self, parameters: Any) -> RowErrors:
        """For (..., size) parameters."""
        return RowErrors(self, parameters if isinstance(parameters, Tensor) else tensor(parameters))


class RowErrors:
    """A ``model`` at some ``parameters``.

    Attributes:
        variance: The scale of each row; None without a variance model.
        loadings: (..., n, G): those of the unit effects; None if all are one.
        serial: The autoregression, if any.
        factors: Those of the two that it has, in the order in which they whiten.
    """

    def __init__(self, model: RowErrorModel, parameters: Tensor) -> None:
        self.model = model
        self.parameters = parameters
        slopes, rho = parameters.split([len(model.owners), len(model.serial)], -1)
        places = np.eye(model.equations)
        self.variance = None
        self.loadings = None
        if model.owners:
            targets = np.eye(model.equations * (2 if model.loadings else 1))[model.targets]
            logs = model.terms.to(slopes) @ (slopes[..., None] * tensor(targets).to(slopes))
            self.variance = RowScale((logs[..., : model.equations] / -2).exp(), model.equations)
            self.loadings = logs[..., model.equations :].exp() if model.loadings else None
        self.serial = None
        if model.history is not None:
            self.serial = Autoregression(model.history, rho @ tensor(places[list(model.serial)]).to(rho))
        self.factors: list[ErrorStructure] = [part for part in (self.variance, self.serial) if part is not None]

    def of(self, equation: int) -> RowErrors | None:
        """Those of one equation alone, if it has any."""
        model = self.model
        slopes = [k for k, owner in enumerate(model.owners) if owner == equation]
        rho = [k for k, owner in enumerate(model.serial, len(model.owners)) if owner == equation]
        history = model.history if rho else None
        loadings = model.targets.count(model.equations + equation)
        own = RowErrorModel(model.terms[:, slopes], (0,) * len(slopes), (0,) * len(rho), history, 1, loadings)
        return own.at(self.parameters[..., slopes + rho]) if own.size else None

    @property
    def bands(self) -> tuple[Tensor, Tensor]:
        """(..., n, G) each: whitening takes a row's error times the first, less the one before times the second."""
        if self.serial is None:
            assert self.variance is not None
            return self.variance.roots, torch.zeros_like(self.variance.roots)
        if self.variance is None:
            return self.serial.own, self.serial.lag
        roots = self.variance.roots
        return self.serial.own * roots, self.serial.lag * roots.index_select(-2, self.serial.history.previous)

    @property
    def of_effects(self) -> Tensor:
        """(..., n, G): what whitening makes of a unit effect of one."""
        own, lag = self.bands
        return own - lag if self.loadings is None else own * self.loadings

    def covariance_factors(self) -> Tensor:
        """(..., n, G, G): what each entry of Σ is multiplied by in the covariance of a row's ν."""
        factors = self.parameters.new_ones(1) if self.serial is None else self.serial.correlation_factors()
        if self.variance is None:
            return factors
        return factors / (self.variance.roots[..., :, None] * self.variance.roots[..., None, :])
