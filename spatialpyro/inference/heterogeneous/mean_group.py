"""The mean of coefficients that differ by unit (Pesaran and Smith 1995)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.heterogeneous.factors import fitted
from spatialpyro.inference.heterogeneous.fit import Data, UnitCovariance
from spatialpyro.linalg.rank import spanned_columns
from spatialpyro.linalg.tensors import eye


class MeanGroup(NamedTuple):
    """For (ψ, β)."""

    mean: Tensor
    std_error: Tensor


def mean_group(coefficients: Tensor, members: np.ndarray, covariance: UnitCovariance, data: Data) -> MeanGroup:
    """The mean of the (N, 1 + K) ``coefficients`` over some of the units.

    Their variance over the units, divided by their number n, would do if their errors were uncorrelated. But one
    neighbour's ψ can stand in for the other's, so the errors partly cancel. The covariances between different units
    are therefore added: the variance is s²/n + Σ_{i≠j} V_ij/(n(n − 1)), and never below that of the errors alone.
    """
    count = len(members)
    width = coefficients.shape[1]
    averaging = coefficients.new_zeros((width, *coefficients.shape))
    averaging[:, members] = eye(width, coefficients)[:, None] / count
    of_errors = covariance.of(averaging, diagonal=True)
    own = covariance.variances()[members].sum(0)
    between_units = (count**2 * of_errors - own) / (count * (count - 1))
    variances = torch.maximum(coefficients[members].var(0) / count + between_units, of_errors)
    if data.groups is not None:
        variances[0] = of_errors[0]
    return MeanGroup(coefficients[members].mean(0), variances.sqrt())


def half_panel_jackknife(data: Data, whole: Tensor) -> Tensor:
    """Each unit's (ψ, β) less its bias of order 1/T, from the two halves of the panel (Dhaene and Jochmans 2015)."""
    periods = data.y.shape[-1]
    weighted = [half.y.shape[-1] / periods * fitted(half).coefficients for half in _halves(data)]
    return 2 * whole - torch.stack(weighted).sum(0)


def can_be_halved(data: Data) -> bool:
    """Whether every unit's coefficients are identified in each half of the panel."""
    columns = [torch.cat([half.x, half.lag[..., None], half.y[..., None]], -1) for half in _halves(data)]
    return all(part.shape[-2] > part.shape[-1] and not spanned_columns(part).any() for part in columns)


def _halves(data: Data) -> list[Data]:
    middle = data.y.shape[-1] // 2
    return [data.during(slice(None, middle)), data.during(slice(middle, None))]
