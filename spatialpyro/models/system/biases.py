"""Warnings about what shifts a system's spatial lags: islands, and period dummies among few units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from spatialpyro.errors import warn
from spatialpyro.formulas.design.groupings import period_columns
from spatialpyro.linalg.filters.filter import Link
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.models.system.problem import PreparedSystem
from spatialpyro.models.warnings import LARGEST_BIAS, island_rows, island_warning
from spatialpyro.report.labels import flat_names
from spatialpyro.results.posterior.results import SystemResults


def bias_warnings(prepared: PreparedSystem, results: SystemResults) -> list[str]:
    """Both warnings."""
    form = prepared.structure.form
    pairs = zip(form.spillovers, form.wide.links, strict=True)
    lags = {position: link for position, link in pairs if link.operator is not None and link.equation == link.source}
    return _island_warning(prepared, results, list(lags)) + _period_dummy_warning(prepared, results, lags)


def _island_warning(prepared: PreparedSystem, results: SystemResults, lags: list[int]) -> list[str]:
    """Take the islands' equations out of a normal approximation to the posterior, one equation at a time."""
    design = prepared.design
    is_island = island_rows(design)[design.rows]
    if not is_island.any():
        return []
    without = results.params.copy()
    residuals = results.resids.to_numpy()
    form = prepared.structure.form
    latent = replace(prepared.system, y=tensor(results._posterior.latent_mean))
    errors = results._posterior.typical_errors
    start = 0
    for g, equation in enumerate(design.equations):
        own = slice(start, start + len(equation.columns))
        start = own.stop
        x = equation.x.clone()
        for j, position in enumerate(form.spillovers):  # at the latent outcomes
            if own.start <= position < own.stop:
                x[:, position - own.start] = latent.term(j)
        whitened = host(errors.of(g).whiten(torch.cat([x, tensor(residuals[:, [g]])], 1)))[is_island]
        terms = whitened[:, :-1]
        precision = np.linalg.pinv(results.cov.to_numpy()[own, own], hermitian=True, rcond=0)
        # With censoring the islands hold less information than their rows suggest, but never more than all rows do.
        remaining = precision - terms.T @ terms
        if np.linalg.eigvals(np.linalg.lstsq(precision, remaining, rcond=None)[0]).real.min() < 0.02:
            remaining = precision
        without.iloc[own] -= np.linalg.lstsq(remaining, terms.T @ whitened[:, -1], rcond=None)[0]
    return island_warning(results.params.iloc[lags], results.std_errors.iloc[lags], without.iloc[lags])


def _period_dummy_warning(prepared: PreparedSystem, results: SystemResults, lags: Mapping[int, Link]) -> list[str]:
    """Each period effect takes r/(1 − λr) from the score of λ, where r is the weights' mean row sum."""
    design = prepared.design
    notes = []
    for position, link in lags.items():
        assert link.operator is not None
        if prepared.priors.period_effects == "reduced" or not period_columns(design, link.equation):
            continue
        row_sum = link.operator.apply_host(np.ones(link.operator.n)).mean()
        bias = (
            design.periods * row_sum / (1 - results.params.iloc[position] * row_sum) * results.std_errors.iloc[position]
        )
        if bias > LARGEST_BIAS:
            notes.append(
                f"Period dummies among so few units bias {flat_names(prepared.labels[[position]])[0]} downwards, by "
                f"about {bias:.1f} posterior sds. spp.Priors(period_effects='reduced') corrects that."
            )
    return [warn(note) for note in notes]
