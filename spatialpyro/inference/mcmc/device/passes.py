"""All passes but the sweep. `RowPasses` says what each does."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.device.algebra import cholesky, gaussian, inverse
from spatialpyro.inference.mcmc.problem.thresholds import OrderedOutcome
from spatialpyro.inference.streams import Streams
from spatialpyro.linalg.tensors import eye, host, tensor


def _ordered(batch: Batch) -> list[tuple[OrderedOutcome, slice]]:
    """Each ordered outcome with the chains' codes, and its place among the latent values."""
    starts = batch.layout.outcomes.starts.tolist()
    places = {latent.equation: slice(*starts[k : k + 2]) for k, latent in enumerate(batch.problem.latent)}
    return [(one._replace(codes=batch.rows.codes[:, places[g]]), places[g]) for g, one in batch.problem.ordered.items()]


def directions(batch: Batch) -> None:
    varying = batch.rows.varying
    thresholds = batch.state_on_device().thresholds
    for one, _ in _ordered(batch):
        y = varying[:, one.latent.column]
        nudged = thresholds[:, None] + eye(thresholds.shape[1], y)[one.part]
        slopes = one._replace(codes=one.codes[:, None]).actual(one.nominal(y, thresholds)[:, None], nudged) - y[:, None]
        by_channel = torch.stack([slopes, *(lag.change(slopes) for lag in one.latent.lags)], 2).flatten(1, 2)
        start = int(batch.layout.outcomes.directions[one.part.start, 0])
        varying[:, start : start + by_channel.shape[1]] = by_channel
        classes = torch.arange(1, slopes.shape[1] + 1, device=y.device)
        batch.sums.class_sizes[:, one.part] = host((one.codes[:, None] == classes[:, None]).sum(-1))


def gram(batch: Batch) -> None:
    components = batch.problem.components
    varying = components.summed(batch.rows.varying)
    products = torch.cat([components.gram(varying, varying), components.gram(varying, batch.problem.staying)], -1)
    found = host(products.permute(0, 2, 3, 1))
    count = batch.layout.varying
    batch.sums.gram[:, :count] = found
    batch.sums.gram[:, :, :count] = found.swapaxes(1, 2)


def weighted_gram(batch: Batch) -> None:
    problem = batch.problem
    weights = batch.rows.weights
    z = torch.cat([batch.rows.varying, problem.staying.columns.expand(batch.count, -1, -1)], 1)
    weighted = z * weights[:, None]
    parts = [weighted @ z.mT]
    if problem.units is not None:
        covariances = batch.state_on_device().covariances
        totals = problem.components.unit_sums(weights)
        means = problem.components.unit_sums(weighted) / totals.sqrt()[:, None]
        precisions = inverse(covariances[:, :1] + totals[..., None, None] * covariances[:, 1:])
        parts[0] = parts[0] - means @ means.mT
        pairs = zip(*np.tril_indices(problem.equations), strict=True)
        parts += [(means * precisions[:, None, :, int(g), int(h)]) @ means.mT for g, h in pairs]
    batch.sums.gram[:] = host(torch.stack(parts, -1))


def remix(batch: Batch) -> None:
    varying = batch.rows.varying
    moving, size = batch.changes.mixing.shape[1:]
    mixing = tensor(batch.changes.mixing, varying.device)
    of_observed = mixing[..., size - moving :] @ batch.problem.columns.observed
    varying[:, :moving] = of_observed.baddbmm_(mixing[..., : varying.shape[1]], varying)
    batch.changes.mixing[:] = np.eye(moving, size)


def residuals(batch: Batch) -> Tensor:
    """(chains, G, n): α − μ + ν."""
    state = batch.state_on_device()
    columns = batch.problem.columns
    found = columns.residuals(columns.loadings(state.coefficients, state.rho), batch.rows.varying)
    return found - batch.rows.offset if batch.rows.offset.numel() else found


def _unit_effects(batch: Batch, of_rows: Tensor, noise: Streams) -> Tensor:
    """α − μ, of shape (chains, G, N), given the residuals."""
    components = batch.problem.components
    weights = batch.rows.weights
    error_precision, unit_precision = inverse(batch.state_on_device().covariances)[:, :, None].unbind(1)
    if weights.numel():
        sums = components.unit_sums(of_rows * weights[:, None])
        precision = unit_precision + components.unit_sums(weights)[..., None, None] * error_precision
        linear = (error_precision[:, 0] @ sums).mT
        return gaussian(precision, linear, noise.normal(*linear.shape[1:])).mT
    sums = components.unit_sums(of_rows)
    variance = inverse(unit_precision + components.periods[1:, None, None] * error_precision)
    maps = torch.cat([variance @ error_precision, cholesky(variance)], -1)
    inputs = torch.cat([sums, noise.normal(*sums.shape[1:])], 1)
    return torch.cat([maps[:, k] @ inputs[..., units] for k, units in enumerate(components.members)], -1)


def effects(batch: Batch) -> None:
    errors = batch.rows.errors.copy_(residuals(batch))
    units = batch.problem.units
    if units is not None:
        drawn = _unit_effects(batch, errors, batch.noise)
        errors -= drawn.index_select(-1, units.codes)
        batch.rows.effects.copy_(drawn.mT)


def scatter(batch: Batch) -> None:
    rows = batch.rows
    weighted = rows.errors * rows.weights[:, None] if rows.weights.numel() else rows.errors
    both = torch.stack([weighted @ rows.errors.mT, rows.effects.mT @ rows.effects], 1)
    batch.sums.scatter[:] = host(both[:, : batch.sums.scatter.shape[1]])


def tails(batch: Batch) -> None:
    rows = batch.rows
    rows.squares.copy_((inverse(batch.state_on_device().covariances[:, 0]) @ rows.errors * rows.errors).sum(1))
    if batch.sums.tails.size:
        candidates = tensor(batch.changes.df, rows.squares.device)
        batch.sums.tails[:] = host((rows.squares[:, None] / candidates[..., None]).log1p().sum(-1))


def weights(batch: Batch) -> None:
    problem = batch.problem
    df = tensor(batch.changes.df[:, :1], problem.device)
    gamma = batch.noise.gamma((df + problem.equations) / 2, problem.rows)
    batch.rows.weights.copy_(2 * gamma / (df + batch.rows.squares))


def bounds(batch: Batch) -> None:
    thresholds = batch.state_on_device().thresholds
    for one, place in _ordered(batch):
        batch.rows.lower[:, place], batch.rows.upper[:, place] = one.bounds(thresholds)


def keep_rows(batch: Batch) -> None:
    kept = batch.kept
    latent = batch.problem.columns.latent(batch.rows.varying)
    kept.latent_sum.add_(latent)
    place = int(kept.places[0, batch.draw])
    if place >= 0:
        kept.latent[:, place] = latent
        kept.weights[:, place] = batch.rows.weights


def keep_effects(batch: Batch) -> None:
    batch.kept.effects[:, batch.draw] = _unit_effects(batch, residuals(batch), batch.aside).mT
