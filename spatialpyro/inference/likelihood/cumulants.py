"""What errors that are not normal add to the covariance of scores (Lee 2004).

In whitened errors ξ, each score is d′ξ + (ξ′Sξ − tr S)/2. For independent errors with cumulants κ₃ and κ₄, two scores'
covariance gains κ₃ (d_j′s_k + d_k′s_j) + κ₄ s_j′s_k, where s is the diagonal of S/2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spatialpyro.inference.likelihood.probing import PROBES, probe_columns
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.traces.probes import Probes
from spatialpyro.structure.errors.model import Errors


class Cumulants(NamedTuple):
    """The third and fourth cumulants of an error, in units of σ_ν."""

    third: float
    fourth: float


@dataclass(frozen=True)
class ScoreForms:
    """The scores of some parameters. The leading ones, which are slopes, have no quadratic part.

    Attributes:
        linear: (n, parameters): the d.
        quadratic: Gives each S times an (n, k) matrix, as (the other parameters, n, k).
        whitening: How ξ comes from the errors.
        probes: One exact set, or two independent ones.
    """

    linear: Tensor
    quadratic: Callable[[Tensor], Tensor]
    whitening: Errors
    probes: list[Probes]


def plain_cumulants(errors: Tensor) -> Cumulants:
    """From independent errors."""
    return Cumulants(float((errors**3).mean()), float((errors**4).mean() - 3))


def transformed_cumulants(deviations: Tensor, periods: int) -> Cumulants:
    """From each unit's T − 1 orthonormal deviations, as they act on those.

    A unit's sum of squared deviations has variance 2(T − 1) + κ₄ (T − 1)²/T, and skewness cancels.
    """
    variance = deviations.view(periods - 1, -1).square().sum(0).var(correction=0)
    return Cumulants(0.0, float(variance / (periods - 1) - 2))


def within_cumulants(errors: Tensor, units: Units) -> Cumulants:
    """Of ν, from the deviations of the (n, 1) errors from their unit means."""
    deviations = units.within(errors)[:, 0]
    own = 1 - 1 / units.sizes[units.codes]  # the weight of a row's own error in its deviation
    cubes = (own**3 - own * (1 - own) ** 2).sum()
    fourths = (own**4 + own * (1 - own) ** 3).sum()
    third = float((deviations**3).sum() / cubes.clamp(min=1.0)) if units.sizes.max() > 2 else 0.0
    return Cumulants(third, float((deviations**4 - 3 * own**2).sum() / fourths))


def excess(forms: ScoreForms, cumulants: Cumulants) -> Tensor:
    """The addition, if the whitened errors are independent with these cumulants."""
    return _addition(
        forms.linear, [_diagonal(forms.quadratic, probes, forms.linear.device) for probes in forms.probes], cumulants
    )


def random_effects_excess(forms: ScoreForms, errors: Tensor, units: Units) -> Tensor:
    """The addition from ν and from μ. ``errors`` estimates μ + ν in units of σ_ν, in rows that have these ``units``."""
    of_rows = within_cumulants(errors, units)
    means = units.means(errors)[:, 0]
    variances = forms.whitening.ratio + 1 / units.sizes
    of_units = Cumulants(
        third=float((means**3 - of_rows.third / units.sizes**2).mean()),
        fourth=float((means**4 - 3 * variances**2 - of_rows.fourth / units.sizes**3).mean()),
    )
    members = forms.whitening.units
    assert members is not None

    def whitened(columns: Tensor) -> Tensor:
        return forms.whitening.components.whiten(columns)

    def on_errors(columns: Tensor) -> Tensor:
        return whitened(forms.quadratic(whitened(columns)))

    def on_effects(columns: Tensor) -> Tensor:
        return members.sums(on_errors(members.expand(columns)))

    count = members.count if len(forms.probes) == 1 else PROBES
    by_unit = Probes(np.random.default_rng(0).permutation(members.count) % count, np.ones(members.count))
    unit_diagonals = [_diagonal(on_effects, by_unit.resigned(seed), errors.device) for seed in range(len(forms.probes))]
    row_diagonals = [_diagonal(on_errors, probes, errors.device) for probes in forms.probes]
    linear = whitened(forms.linear)
    return _addition(linear, row_diagonals, of_rows) + _addition(members.sums(linear), unit_diagonals, of_units)


def _diagonal(quadratic: Callable[[Tensor], Tensor], probes: Probes, device: torch.device) -> Tensor:
    """(n, parameters with a quadratic part): the diagonals of the S/2."""
    parts = ((quadratic(columns) * columns).sum(-1).T / 2 for columns in probe_columns(probes, device))
    return reduce(torch.add, parts)


def _addition(linear: Tensor, diagonals: list[Tensor], cumulants: Cumulants) -> Tensor:
    """A probed diagonal is multiplied by an independent one, so that its noise is not squared."""
    slopes = linear.shape[1] - diagonals[0].shape[1]
    first = pad(diagonals[0], (slopes, 0))
    second = pad(diagonals[-1], (slopes, 0))
    half = cumulants.third * linear.T @ (first + second) / 2 + cumulants.fourth * first.T @ second / 2
    return half + half.T
