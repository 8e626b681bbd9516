"""What the innovations of one row are, given those of all others. Unit effects are integrated out."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatialpyro.structure.errors.model import Errors
from spatialpyro.structure.errors.random_effects import unit_sums


class GivenOtherRows(NamedTuple):
    """Each row's whitened innovations without its weight, turned so that given the other rows they are independent.

    Attributes:
        gaps: (..., n, G): by how much they miss their expectation.
        effect_variances: (..., n, G): what the unit's effect adds to their variance 1/w.
        slopes: (..., n, G, G): of the gaps in the row's own innovations.
    """

    gaps: Tensor
    effect_variances: Tensor
    slopes: Tensor


class RowBlocks:
    """For ``errors`` with a covariance Σ and one leading axis.

    A row's innovations enter its own whitened errors and, if they persist, those of its unit's next row.
    """

    def __init__(self, errors: Errors) -> None:
        assert errors.across is not None
        self.errors = errors
        self._whitener = errors.across.inverse_root[:, None]
        self._precision = self._whitener.mT @ self._whitener
        ones = self._whitener.new_ones((1, errors.spatial.filter.rows, 1))
        self._weights = ones if errors.weights is None else errors.weights[..., None]
        bands = (ones, 0 * ones) if errors.by_row is None else errors.by_row.bands
        self._own: Tensor = bands[0]
        self._lag: Tensor = bands[1]
        self._loadings = ones if errors.by_row is None else errors.by_row.of_effects

    def _of_next_row(self, values: Tensor) -> Tensor:
        serial = self.errors.by_row.serial if self.errors.by_row else None
        return torch.zeros_like(values) if serial is None else serial.history.of_next_row(values)

    def _outer(self, left: Tensor, right: Tensor, rows: Any = slice(None)) -> Tensor:
        """diag(left) Σ⁻¹ diag(right) in some rows."""
        return left[:, rows, :, None] * self._precision * right[:, rows, None, :]

    @cached_property
    def _effect_precisions(self) -> Tensor:
        """(draws, N, G, G): of each unit's effect, given all its rows."""
        errors = self.errors
        assert errors.units is not None
        assert errors.unit_covariance is not None
        products = (self._weights * self._loadings)[..., :, None] * self._loadings[..., None, :]
        return torch.linalg.inv(errors.unit_covariance)[:, None] + self._precision * unit_sums(errors.units, products)

    def precisions(self, rows: Any) -> Tensor:
        """(draws, rows, G, G): the diagonal blocks of the innovations' precision."""
        own = self._weights * self._own
        onward = self._of_next_row(self._weights * self._lag)
        blocks = self._outer(own, self._own, rows) + self._outer(onward, self._of_next_row(self._lag), rows)
        if self.errors.units is None:
            return blocks
        with_effect = self._outer(own, self._loadings, rows)
        with_effect = with_effect - self._outer(onward, self._of_next_row(self._loadings), rows)
        of_effects = self._effect_precisions[:, self.errors.units.codes[rows]]
        return blocks - with_effect @ _solved(of_effects, with_effect.mT)

    def between(self, later: np.ndarray) -> Tensor:
        """(draws, n, G, G): the blocks between each row and a ``later`` one of its unit, if the errors do not
        persist."""
        with_effect = self._outer(self._weights * self._own, self._loadings).expand(-1, len(later), -1, -1)
        if self.errors.units is None:
            return torch.zeros_like(with_effect)
        return -with_effect @ _solved(self._effect_precisions[:, self.errors.units.codes], with_effect[:, later].mT)

    def given_other_rows(self, innovations: Tensor) -> GivenOtherRows:
        """For (draws, n, G) innovations."""
        errors = self.errors
        for factor in errors.by_row.factors if errors.by_row else ():
            innovations = factor.whiten(innovations)
        gaps = self._whitener @ innovations[..., None]
        slopes = self._whitener * self._own[..., None, :]
        if errors.units is None:
            return GivenOtherRows(gaps[..., 0], torch.zeros_like(innovations), slopes)
        weighted = self._weights * self._loadings
        scores = weighted * (self._whitener.mT @ gaps)[..., 0]
        of_others = errors.units.expand(errors.units.sums(scores)) - scores
        precisions = self._effect_precisions[:, errors.units.codes] - self._outer(weighted, self._loadings)
        loadings = self._whitener * self._loadings[..., None, :]
        gains = _solved(precisions, loadings.mT).mT
        gaps = gaps - gains @ of_others[..., None]
        slopes = slopes + gains @ self._outer(self._of_next_row(weighted), self._of_next_row(self._lag))
        covariances = gains @ loadings.mT
        if covariances.shape[-1] == 1:
            return GivenOtherRows(gaps[..., 0], covariances[..., 0], slopes)
        variances, vectors = torch.linalg.eigh(covariances)
        return GivenOtherRows((vectors.mT @ gaps)[..., 0], variances, vectors.mT @ slopes)


def _solved(matrices: Tensor, sides: Tensor) -> Tensor:
    return sides / matrices if matrices.shape[-1] == 1 else torch.linalg.solve(matrices, sides)
