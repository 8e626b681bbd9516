"""Outcomes replicated from a system's posterior."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatialpyro.errors import some, warn
from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import in_batches
from spatialpyro.fitted.structure import coefficients_of
from spatialpyro.formulas.derivatives.scenario import Alteration, Scenarios
from spatialpyro.formulas.design.design import Design
from spatialpyro.formulas.sample.evaluate import Evaluator
from spatialpyro.inference.streams import generator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.posterior.draws import Scale, SystemPosterior
from spatialpyro.structure.families.base import Family


class TimeLags:
    """How the terms that hold a recorded outcome, of this period or an earlier one, change when the sample's outcomes
    are replaced."""

    def __init__(self, design: Design, within_period: bool = False) -> None:
        """``within_period`` leaves the earlier records as they are in the data."""
        self.design = design
        specification = design.specification
        terms = [(entry, entry.column.term) for entry in coefficients_of(design)]
        dynamic = [
            entry for entry, term in terms if (term.is_dynamic or term.is_observed) and term.latent_source is None
        ]
        dynamic = [entry for entry in dynamic if entry.column.term.is_observed or not within_period]
        self.passes = len(specification.outcomes) if any(term.is_observed for _, term in terms) else 1
        self._linear = [
            (
                entry,
                feedback.source,
                design.extended.steps(feedback, design.equations[entry.equation].multipliers.get(entry.column)),
            )
            for entry in dynamic
            if (feedback := entry.column.term.feedback) is not None
        ]
        self._outcomes = Evaluator(specification, design.extended.neighbours).outcomes()
        trees = [formula.parsed.outcome.tree for formula in specification.equations if formula.parsed.outcome]
        self._plain = {g: tree for g, tree in enumerate(trees) if isinstance(tree, ast.Name)}
        of_others = {
            use.column
            for g, tree in enumerate(trees)
            if g not in self._plain
            for use in specification.vocabulary.uses(tree)
        }
        others = [entry for entry in dynamic if entry.column.term.feedback is None]
        self._nonlinear = [entry for entry in others if entry.column.term.data_columns.isdisjoint(of_others)]
        self._scenarios = Scenarios(design) if self._nonlinear else None
        if kept := [entry.column.name for entry in others if not entry.column.term.data_columns.isdisjoint(of_others)]:
            warn(
                f"The replicas keep the data's {some(kept)}, which is no function of the outcome as it stands on the "
                "left. With unit effects they then vary too little. Make that outcome a column, and lag the column."
            )

    def changes(self, coefficients: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """(draws, n, G): what the equations gain if the sample has these (draws, n, G) outcomes."""
        design = self.design
        extended = design.extended
        gaps = np.nan_to_num(outcomes - self._outcomes[design.rows])
        changes = np.zeros_like(outcomes)
        for entry, source, steps in self._linear:
            lagged = reduce(lambda x, step: step.apply_host(x), steps, extended.widened(gaps[..., source].T))
            changes[..., entry.equation] += coefficients[:, entry.position, None] * lagged[extended.used].T
        for draw, own in enumerate(outcomes if self._nonlinear else ()):
            columns = self._columns(own)
            for entry in self._nonlinear:
                change = host(columns[:, entry.position] - entry.values)
                changes[draw, :, entry.equation] += coefficients[draw, entry.position] * change
        return changes

    def _columns(self, outcomes: np.ndarray) -> Tensor:
        """All columns of the design, with the nonlinear lags evaluated at these (n, G) outcomes."""
        scenarios = self._scenarios
        assert scenarios is not None
        replaced = self._outcomes.copy()
        replaced[self.design.rows] = outcomes
        vocabulary = self.design.specification.vocabulary
        settings = {vocabulary.spelling(tree): pd.Series(replaced[:, g]) for g, tree in self._plain.items()}
        factors = list(dict.fromkeys(factor for entry in self._nonlinear for factor in entry.column.term.factors))
        equations = scenarios.equations(scenarios.evaluator(Alteration(settings)), factors)
        return torch.cat([equation.x for equation in equations], 1)[np.searchsorted(scenarios.rows, self.design.rows)]


def _measured(families: Sequence[Family], latent: Tensor, key: tuple[int, ...]) -> np.ndarray:
    """The same y* and the same ``key`` give an outcome the same counts."""
    return np.stack([host(family.measure(latent[..., g], generator(*key, g))) for g, family in enumerate(families)], -1)


def _period_by_period(
    posterior: SystemPosterior, numbers: np.ndarray, errors: Tensor, lags: TimeLags, key: tuple[int, ...]
) -> tuple[Tensor, np.ndarray]:
    """(draws, n, G) each: y* and its records, where each term reads the replica's own outcomes."""
    form = posterior.structure.form
    coefficients = posterior.flat("coef")[numbers]
    families = [family.at(numbers) for family in posterior.families().values()]
    sides = form.linear(tensor(coefficients)) + errors
    spillovers = tensor(coefficients[:, list(form.spillovers)])
    latent = torch.zeros_like(sides)
    outcomes = np.tile(np.nan_to_num(posterior.observed.y), (len(numbers), 1, 1))
    periods = lags.design.period_codes
    for period in range(lags.design.periods):
        rows = np.flatnonzero(periods == period)
        carried = (sides + form.carried(tensor(coefficients), latent))[:, rows]
        spatial = form.spatial.among(rows)
        for _ in range(lags.passes):  # each settles one more equation of a recursive system
            latent[:, rows] = spatial.solve(spillovers, carried + tensor(lags.changes(coefficients, outcomes)[:, rows]))
            outcomes[:, rows] = _measured([family.among(rows) for family in families], latent[:, rows], (*key, period))
    return latent, outcomes


def replicas(
    posterior: SystemPosterior, numbers: np.ndarray, seed: int, scale: Scale, lags: TimeLags | None
) -> Iterator[np.ndarray]:
    """Batches of (draws, n, G) outcomes with new errors and new unit effects, for the draws with these numbers."""
    shape = posterior.observed.y.shape
    predictions = Predictions(posterior.structure.form, posterior.flat("coef")[numbers])
    families = posterior.families(scale).values()
    tails = posterior.tails
    for batch in in_batches(len(numbers), posterior.observed.y.size, "Replicating"):
        drawn = numbers[batch]
        streams = [generator(seed, k) for k in batch.tolist()]
        standard = np.stack([rng.standard_normal(shape) for rng in streams])
        weights = np.stack([tails.weights(draw, shape[0], rng) for draw, rng in zip(drawn, streams, strict=True)])
        errors = posterior.errors(drawn, weights).colour(tensor(standard))
        key = (seed, int(batch[0]), 0)
        if lags is None:
            latent = tensor(predictions.mean(batch, errors=host(errors.mT))).mT
            yield _measured([family.at(drawn) for family in families], latent, key)
        else:
            latent, outcomes = _period_by_period(posterior, drawn, errors, lags, key)
            yield outcomes if scale == "observed" else host(latent)
