"""Redrawing the latent values from the sparse precision L′(Σ⁻¹ ⊗ I)L, given the unit effects."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.device.algebra import cholesky
from spatialpyro.inference.mcmc.device.colours import Colouring, normal_below
from spatialpyro.inference.mcmc.device.passes import filtered_errors
from spatialpyro.inference.mcmc.problem.latent import LatentOutcome
from spatialpyro.inference.mcmc.rows.conditionals import LOGISTIC_WIDTH
from spatialpyro.linalg.normal import FAR, truncated_quantile
from spatialpyro.linalg.tensors import eye

_NEWTON_STEPS = 4


def sweep(batch: Batch) -> None:
    """One outcome after another."""
    rows = batch.rows
    state = batch.state_on_device()
    loadings = batch.problem.columns.loadings(state.coefficients, state.rho)
    places = itertools.starmap(slice, itertools.pairwise(batch.layout.outcomes.starts.tolist()))
    for latent, place in zip(batch.problem.latent, places, strict=True):
        before = rows.varying[:, latent.columns].clone()
        own = loadings[..., latent.columns]
        whitened = _whitened(latent, own, state.covariances[:, 0], batch)
        conditionals = _Conditionals(latent, place, batch)
        if latent.equation not in batch.layout.colourings:
            batch.layout.colourings[latent.equation] = Colouring.of(whitened.values, whitened.rows)
        colouring = batch.layout.colourings[latent.equation]
        drawn = _at_once(whitened, conditionals) if colouring is None else _by_colour(whitened, colouring, conditionals)
        rows.varying[:, latent.column].index_copy_(1, latent.rows, drawn)
        latent.refresh_lags(rows.varying)
        rows.errors.baddbmm_(own, rows.varying[:, latent.columns] - before)


class _Whitened(NamedTuple):
    """Independent standard ``errors``, (chains, G, n), and how an outcome's latent values enter them.

    Attributes:
        values: The latent value of each entry.
        rows: Its row.
        slopes: (chains, G, entries).
    """

    errors: Tensor
    values: Tensor
    rows: Tensor
    slopes: Tensor


def _whitened(latent: LatentOutcome, loadings: Tensor, covariance: Tensor, batch: Batch) -> _Whitened:
    """The equations that no lag enters come first. If the errors persist, a value also enters the next period's."""
    rows = batch.rows
    identity = eye(covariance.shape[1], covariance)
    order = torch.stack([identity[g] for g in sorted(range(len(identity)), key=lambda g: g in latent.entered)])
    whitener = torch.linalg.solve_triangular(cholesky(order @ covariance @ order.T), order, upper=False)
    roots = rows.weights.sqrt()[:, None] if rows.weights.numel() else torch.ones_like(rows.errors[:, :1])
    own = rows.own * roots if rows.own.numel() else roots
    values, entered, weights = latent.entries
    unfiltered = loadings @ weights
    slopes = unfiltered * own.index_select(-1, entered)
    history = batch.problem.history
    if history is not None:
        onward = history.of_next_row((rows.lag * roots).mT).mT
        slopes = torch.cat([slopes, -unfiltered * onward.index_select(-1, entered)], -1)
        values = values.repeat(2)
        entered = torch.cat([entered, history.following[entered]])
    errors = whitener @ (filtered_errors(batch) * roots)
    return _Whitened(errors, values, entered, whitener @ slopes)


class _Conditionals:
    """Draws an outcome's latent values ``y``, whose place among all is ``own``."""

    def __init__(self, latent: LatentOutcome, own: slice, batch: Batch) -> None:
        rows = batch.rows
        self.latent = latent
        self.noise = batch.noise
        self.y = rows.varying[:, latent.column].index_select(1, latent.rows)
        self.lower = rows.lower[:, own]
        self.upper = rows.upper[:, own]
        self._counts = rows.counts[:, own]
        self._exposure = rows.exposure[:, own]

    def prepared(self, order: Tensor, roots: Tensor) -> tuple[Tensor, Callable[[slice, Tensor], Tensor]]:
        """For the values in this ``order``, with the ``roots`` of their curvatures: a signed unit for each, and a
        function from some values' scores to their changes, both in those units."""
        y = self.y.index_select(1, order)
        shares = self.noise.uniform(len(order)).clamp(2**-53, 1 - 2**-53)
        if self.latent.counts is not None:
            counts = self._counts.index_select(1, order)
            expected = self._exposure.index_select(1, order) * y.exp()
            known = torch.stack([roots, counts, expected, shares, self.noise.uniform(len(order))])
            return 1 / roots, lambda own, score: _count_changes(score, *known[..., own])
        least = (self.lower.index_select(1, order) - y) * roots
        most = (self.upper.index_select(1, order) - y) * roots
        if self.latent.is_enclosed:
            return (
                1 / roots,
                lambda own, score: (
                    truncated_quantile(shares[:, own], least[:, own] + score, most[:, own] + score) - score
                ),
            )
        is_mirrored = least.isfinite()
        room = torch.where(is_mirrored, -least, most).clamp(max=FAR)
        logs = shares.log()
        units = torch.where(is_mirrored, -1.0, 1.0) / roots
        return units, lambda own, score: normal_below(room[:, own] + score, logs[:, own]) - score

    def moved(self, order: Tensor, changes: Tensor) -> Tensor:
        """The values after these changes, which are in that order."""
        return self.y.index_add(1, order, changes).clamp(self.lower, self.upper)


def _by_colour(whitened: _Whitened, colouring: Colouring, conditionals: _Conditionals) -> Tensor:
    slopes = whitened.slopes.index_select(-1, colouring.entries)
    roots = torch.zeros_like(conditionals.y).index_add_(1, colouring.owners, slopes.square().sum(1)).sqrt()
    units, draw = conditionals.prepared(colouring.values, roots)
    changes = colouring.sweep(whitened.errors, slopes * units.index_select(1, colouring.owners)[:, None], draw)
    return conditionals.moved(colouring.values, changes * units)


def _at_once(whitened: _Whitened, conditionals: _Conditionals) -> Tensor:
    """For dense weights. It is exact too, and mixes more slowly.

    A whitened error is Σ_j a_j y*_j plus a constant. Auxiliary normals split it over the values j that feed it, with
    shares |a_j| / Σ_j |a_j| of its variance. Given the pieces, the values are independent.
    """
    errors, value, row, slopes = whitened

    def by_row(values: Tensor) -> Tensor:
        return torch.zeros_like(errors).index_add_(-1, row, values).index_select(-1, row)

    def by_value(values: Tensor) -> Tensor:
        return torch.zeros_like(conditionals.y).index_add_(-1, value, values.sum(1))

    total = by_row(slopes.abs()).clamp(min=1e-300)
    pieces = slopes.abs().sqrt() * conditionals.noise.normal(*slopes.shape[1:])
    jitter = slopes.sign() * total.sqrt() * pieces - slopes * by_row(pieces) / total.sqrt()
    order = torch.arange(conditionals.y.shape[1], device=errors.device)
    units, draw = conditionals.prepared(order, by_value(slopes.abs() * total).sqrt())
    score = by_value(slopes * errors.index_select(-1, row) - jitter)
    return conditionals.moved(order, units * draw(slice(None), units * score))


def _count_changes(
    score: Tensor, root: Tensor, counts: Tensor, expected: Tensor, share: Tensor, luck: Tensor
) -> Tensor:
    """As `draw_counts`, in units of 1/``root``, from two uniform draws."""
    curvature = root.square()
    score = score * root
    mode = (torch.xlogy(counts, counts / expected.clamp(min=1e-300)) - score) / (curvature + counts)
    for _ in range(_NEWTON_STEPS):
        stiffness = curvature + expected * mode.exp()
        mode = mode + (counts - score - curvature * mode - (stiffness - curvature)) / stiffness
    width = LOGISTIC_WIDTH / stiffness.sqrt()
    change = mode + width * share.logit()
    gain = (counts - score - curvature * change / 2) * change - expected * change.expm1()
    gain += logsigmoid(mode / width) + logsigmoid(-mode / width) - (share * (1 - share)).log()
    return torch.where(luck.log() < gain, change * root, 0.0)
