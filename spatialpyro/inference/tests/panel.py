"""Tests of a panel's residuals: for memory, and for dependence between units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from spatialpyro.errors import Unavailable
from spatialpyro.inference.covariance.linearised import Linearised
from spatialpyro.inference.factors import Cells
from spatialpyro.inference.statistics import Statistic, Verdict, standard_normal
from spatialpyro.linalg.panel import Units
from spatialpyro.linalg.tensors import indices, tensor

_PAIRED_UNITS = 2000  # up to here, each pair of an unbalanced panel has its own means and variances
_NOISE_COLUMNS = 8
_TOO_SHORT = Unavailable("it needs several units with three periods or more")


class Omission(NamedTuple):
    """The ``test`` that a variable is missing from the terms, and the ``shifts`` of the estimates if it joined them."""

    test: Statistic
    shifts: Tensor


@dataclass(frozen=True)
class PanelRows:
    """How the sample's rows follow each other.

    Attributes:
        units: Of the rows.
        previous: The position of the same unit's row a period before; −1 if it has none.
        own_columns: The whitened columns of which each unit has a coefficient, such as ones for its fixed effect.
        residualise: What takes out all absorbed effects, if some that last over time are shared between units.
    """

    units: Units
    previous: np.ndarray
    own_columns: Sequence[Tensor]
    residualise: Callable[[Tensor], Tensor] | None = None

    def lagged(self, x: Tensor) -> Tensor:
        """L x, with zeros where there is no earlier row."""
        previous = indices(self.previous, x.device)
        return x.index_select(0, previous.clamp(min=0)).mul_((previous >= 0)[:, None])

    def basis(self) -> list[Tensor]:
        """The own columns, orthonormal within each unit."""
        found: list[Tensor] = []
        for column in self.own_columns:
            rest = self.without(column[:, None], found)
            squares = self.units.sums(rest.square())
            is_left = squares > 1e-12 * self.units.sums(column[:, None].square())
            found.append(rest * self.units.expand(torch.where(is_left, squares.rsqrt(), 0.0)))
        return found

    def without(self, x: Tensor, basis: Sequence[Tensor]) -> Tensor:
        """What such a ``basis`` leaves of x."""
        for column in basis:
            x = x - column * self.units.expand(self.units.sums(column * x))
        return x


def serial_correlation(fit: Linearised, rows: PanelRows, is_plain: bool) -> Omission | Unavailable:
    """Each unit's q_i = e_i′Le_i − e_i′e_i tr(E_i QLQ)/tr(E_i Q) has no expectation if errors have no memory.

    Their sum is scaled by their spread, less what the estimates have absorbed. Where the panel ``is_plain`` (balanced
    and static, with one effect for each unit), Wooldridge's test takes its place. Either is a squared z.
    """
    units = rows.units
    basis = rows.basis()
    errors = rows.without(fit.residuals[:, None], basis)
    lagged = rows.lagged(errors)
    nothing = errors.new_zeros((units.count, 1))
    dimensions = units.sizes[:, None] - sum((units.sums(column.square()) for column in basis), nothing)
    is_informative = (dimensions > 1.5) & (units.sums(rows.lagged(torch.ones_like(errors))) > 0)
    count = int(is_informative.sum())
    if count < 3:
        return _TOO_SHORT

    traces = -sum((units.sums(column * rows.lagged(column)) for column in basis), nothing)
    expected = torch.where(dimensions > 0.5, traces / dimensions, 0.0)
    if rows.residualise is not None:  # white noise shows what the shared effects add
        noise = rows.residualise(tensor(np.random.default_rng(0).standard_normal((len(errors), _NOISE_COLUMNS))))
        surplus = noise * (rows.lagged(noise) - units.expand(expected) * noise)
        expected = expected + surplus.sum() / noise.square().sum()
    centred = rows.without(lagged, basis) - units.expand(expected) * errors
    products = units.sums(errors * centred)[:, 0]

    columns = rows.without(fit.columns, basis)
    gradient = columns.T @ (centred - units.expand(expected) * errors) + rows.lagged(columns).T @ errors
    spread = (products - fit.moves(units) @ gradient[:, 0]).square().sum()
    spread = spread * (1 + (rows.residualise is not None) / _NOISE_COLUMNS)
    if not spread > 0:
        return Unavailable("the fit is exact")
    squared = _wooldridge(errors, rows) if is_plain else float(products.sum().square() / spread)

    test = Statistic(squared, 1, float(stats.f.sf(squared, 1, count - 1)))
    return Omission(test, added_shifts(fit.influence, columns, centred, products.sum()))


def added_shifts(influence: Tensor, columns: Tensor, added: Tensor, score: Tensor) -> Tensor:
    """One Newton step, after an (n, 1) column with this ``score`` is ``added`` to the ``columns``."""
    explained = (influence.T @ added)[:, 0]
    return -explained * score / (added.square().sum() - (added.T @ columns)[0] @ explained)


def _wooldridge(errors: Tensor, rows: PanelRows) -> float:
    """Within residuals without memory have the slope −1/(T − 1) on their lag (Wooldridge 2010, section 10.5.4)."""
    later = indices(np.flatnonzero(rows.previous >= 0), errors.device)
    current, lagged = (values[later] - values[later].mean() for values in (errors, rows.lagged(errors)))
    slope = (current * lagged).sum() / lagged.square().sum()
    scores = Units(rows.units.codes[later], rows.units.sizes).sums(lagged * (current - slope * lagged))
    variance = scores.square().sum() / lagged.square().sum().square()
    return float((slope + 1 / (rows.units.sizes[0] - 1)).square() / variance)


def pesaran_cd(residuals: np.ndarray, cells: Cells, is_signed: bool) -> Verdict:
    """The scaled sum of all pairs' correlations, each over the periods that it shares (Pesaran 2004).

    Period effects and factors make that sum negative, so after them each unit ``is_signed`` at random (Juodis and Reese
    2022). In a large unbalanced panel, a unit's mean and variance are those of all its periods.
    """
    periods, units = cells.shape
    if periods < 3 or units < 2:
        return _TOO_SHORT
    sizes = np.bincount(cells.units)
    centred = residuals - (np.bincount(cells.units, residuals) / sizes)[cells.units]
    if is_signed:
        centred = centred * np.random.default_rng(0).choice([-1.0, 1.0], units)[cells.units]
    if len(residuals) < periods * units and units <= _PAIRED_UNITS:
        return _paired_cd(cells.table(centred), cells.table(np.ones(len(residuals))))

    squares = np.bincount(cells.units, centred**2)
    varies = (squares > 1e-20 * squares.sum())[cells.units]
    standard = centred[varies] / np.sqrt(squares / sizes)[cells.units[varies]]
    products = np.square(np.bincount(cells.periods[varies], standard)).sum() - standard @ standard
    present = np.bincount(cells.periods[varies])
    pairs = present @ (present - 1.0)
    return standard_normal(products / np.sqrt(2 * pairs)) if pairs else _TOO_SHORT


def _paired_cd(table: np.ndarray, present: np.ndarray) -> Verdict:
    shared = present.T @ present
    sums = table.T @ present
    counts = shared.clip(min=1)
    squares = np.square(table).T @ present - sums**2 / counts
    varies = (shared > 1) & (squares > 1e-12 * np.square(table).sum(0)[:, None])
    pairs = np.triu(varies & varies.T, 1)
    if not pairs.any():
        return _TOO_SHORT
    correlations = (table.T @ table - sums * sums.T / counts)[pairs] / np.sqrt((squares * squares.T)[pairs])
    return standard_normal(np.sqrt(shared[pairs]) @ correlations / np.sqrt(len(correlations)))
