"""All passes but the sweep. `RowPasses` says what each does."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from spatialpyro.inference.mcmc.batch import Batch
from spatialpyro.inference.mcmc.chain import AFTER, BEFORE, DIAGONAL, ROW_SUM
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


def refilter(batch: Batch) -> None:
    rows = batch.rows
    model = batch.problem.row_errors
    weights = rows.weights[:, None, None] if rows.weights.numel() else 1.0
    rows.own.fill_(1.0)
    if model is not None:
        state = batch.state_on_device()
        by_row = model.at(torch.cat([state.log_variance, state.serial], -1))
        own, lag = by_row.bands
        rows.own.copy_(own.mT)
    rows.bands[:, :, :, DIAGONAL] = weights * rows.own[:, :, None] * rows.own[:, None]
    if model is not None and by_row.loadings is not None:
        rows.loading.copy_(by_row.loadings.mT)
        rows.bands[:, :, :, ROW_SUM] = rows.bands[:, :, :, DIAGONAL] * rows.loading[:, None]
    if model is not None and model.history is not None:
        rows.lag.copy_(lag.mT)
        onward = weights * rows.lag[:, :, None]
        rows.bands[:, :, :, DIAGONAL] += model.history.of_next_row((onward * rows.lag[:, None]).mT).mT
        rows.bands[:, :, :, BEFORE] = -weights * rows.own[:, :, None] * rows.lag[:, None]
        rows.bands[:, :, :, AFTER] = -model.history.of_next_row((onward * rows.own[:, None]).mT).mT
        rows.bands[:, :, :, ROW_SUM] = rows.bands[:, :, :, :ROW_SUM].sum(3)


def _filtered(batch: Batch, values: Tensor) -> Tensor:
    """F times (chains, G or 1, k, n) values."""
    rows = batch.rows
    filtered = values * rows.own[:, :, None] if rows.own.numel() else values
    history = batch.problem.history
    return filtered if history is None else filtered - rows.lag[:, :, None] * values.index_select(-1, history.previous)


def _effect_precisions(batch: Batch, precisions: Tensor) -> Tensor:
    """(chains, N, G, G): the effects' posterior ones in weighted rows, from the inverses of Σ and V."""
    rows = batch.rows
    loaded = rows.bands[:, :, :, ROW_SUM] * (rows.loading[:, :, None] if rows.loading.numel() else 1.0)
    totals = batch.problem.components.unit_sums(loaded)
    return precisions[:, 1:] + precisions[:, :1] * totals.permute(0, 3, 1, 2)


def _effects_logdet(roots: Tensor) -> Tensor:
    """Of all those precisions, from their Cholesky factors."""
    return 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))


def weighted_gram(batch: Batch) -> None:
    problem = batch.problem
    rows = batch.rows
    z = torch.cat([rows.varying, problem.staying.columns.expand(batch.count, -1, -1)], 1)
    filtered = _filtered(batch, z[:, None])
    weighted = filtered * rows.weights[:, None, None] if rows.weights.numel() else filtered
    precisions = inverse(batch.state_on_device().covariances)
    # (chains, G, G, columns, columns)
    matrices = precisions[:, 0, :, :, None, None] * (weighted[:, :, None] @ filtered[:, None].mT)
    logdet = matrices.new_zeros((batch.count, 1))
    if problem.units is not None:
        roots = cholesky(_effect_precisions(batch, precisions))
        sums = problem.components.unit_sums(rows.bands[:, :, :, None, ROW_SUM] * z[:, None, None])
        scores = (precisions[:, 0, :, :, None, None] * sums).permute(0, 4, 2, 1, 3)  # (chains, N, G, G, columns)
        solved = torch.linalg.solve_triangular(roots, scores.flatten(3), upper=False).flatten(1, 2)
        between = (solved.mT @ solved).view(batch.count, *scores.shape[3:], *scores.shape[3:])
        matrices = matrices - between.transpose(2, 3)
        logdet = _effects_logdet(roots)[:, None]
    found = host(torch.cat([logdet, matrices.permute(0, 3, 4, 1, 2).flatten(1)], 1))
    wanted = np.broadcast_to(batch.layout.error_model.wanted.T, (z.shape[1], problem.equations))
    is_wanted = wanted[:, None, :, None] & wanted[None, :, None, :]
    batch.sums.gram[:] = (found[:, 1:] * is_wanted.ravel()).reshape(batch.sums.gram.shape)
    batch.sums.effects_logdet[:] = found[:, :1] * (problem.row_errors is not None)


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


def total_errors(batch: Batch) -> None:
    batch.rows.errors.copy_(residuals(batch))


def _effect_scores(batch: Batch, of_rows: Tensor, precisions: Tensor) -> Tensor:
    """(chains, N, G): the slopes of the weighted rows' log likelihood in the effects, at zero."""
    sums = batch.problem.components.unit_sums(batch.rows.bands[:, :, :, ROW_SUM] * of_rows[:, :, None])
    return (precisions[:, 0, :, :, None] * sums).sum(1).mT


def deviance(batch: Batch) -> None:
    precisions = inverse(batch.state_on_device().covariances)
    total = (precisions[:, 0] * _error_scatter(batch)).sum((1, 2))
    if batch.problem.units is not None:
        roots = cholesky(_effect_precisions(batch, precisions))
        scores = _effect_scores(batch, batch.rows.errors, precisions)
        total -= torch.linalg.solve_triangular(roots, scores[..., None], upper=False).square().sum((1, 2, 3))
        total += _effects_logdet(roots)
    batch.sums.deviance[:, 0] = host(total)


def _unit_effects(batch: Batch, of_rows: Tensor, noise: Streams) -> Tensor:
    """α − μ, of shape (chains, G, N), given the residuals."""
    components = batch.problem.components
    precisions = inverse(batch.state_on_device().covariances)
    error_precision, unit_precision = precisions[:, :, None].unbind(1)
    if batch.problem.system.is_weighted:
        linear = _effect_scores(batch, of_rows, precisions)
        return gaussian(_effect_precisions(batch, precisions), linear, noise.normal(*linear.shape[1:])).mT
    sums = components.unit_sums(of_rows)
    variance = inverse(unit_precision + components.periods[1:, None, None] * error_precision)
    maps = torch.cat([variance @ error_precision, cholesky(variance)], -1)
    inputs = torch.cat([sums, noise.normal(*sums.shape[1:])], 1)
    return torch.cat([maps[:, k] @ inputs[..., units] for k, units in enumerate(components.members)], -1)


def effects(batch: Batch) -> None:
    total_errors(batch)
    errors = batch.rows.errors
    units = batch.problem.units
    if units is not None:
        drawn = _unit_effects(batch, errors, batch.noise)
        errors -= drawn.index_select(-1, units.codes) * (batch.rows.loading if batch.rows.loading.numel() else 1.0)
        batch.rows.effects.copy_(drawn.mT)


def filtered_errors(batch: Batch) -> Tensor:
    """(chains, G, n): F ν, whose rows are independent."""
    return _filtered(batch, batch.rows.errors[:, :, None])[:, :, 0]


def _error_scatter(batch: Batch) -> Tensor:
    weights = batch.rows.weights
    errors = filtered_errors(batch)
    weighted = errors * weights[:, None] if weights.numel() else errors
    return weighted @ errors.mT


def scatter(batch: Batch) -> None:
    rows = batch.rows
    both = torch.stack([_error_scatter(batch), rows.effects.mT @ rows.effects], 1)
    batch.sums.scatter[:] = host(both[:, : batch.sums.scatter.shape[1]])


def tails(batch: Batch) -> None:
    rows = batch.rows
    errors = filtered_errors(batch)
    rows.squares.copy_((inverse(batch.state_on_device().covariances[:, 0]) @ errors * errors).sum(1))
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
