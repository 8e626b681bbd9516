"""Outcomes replicated from a system's posterior."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialpyro.fitted.moments import Predictions
from spatialpyro.fitted.routes import in_batches
from spatialpyro.inference.streams import generator
from spatialpyro.linalg.tensors import host, tensor
from spatialpyro.results.posterior.draws import Scale, SystemPosterior


def replicas(posterior: SystemPosterior, numbers: np.ndarray, seed: int, scale: Scale) -> Iterator[np.ndarray]:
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
        latent = tensor(predictions.mean(batch, errors=host(errors.mT)))
        yield np.stack([host(family.at(drawn).measure(latent[:, g])) for g, family in enumerate(families)], -1)
