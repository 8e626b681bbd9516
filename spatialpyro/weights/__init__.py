"""Weights: who neighbours whom, by id."""

from spatialpyro.weights.builders import from_edges, from_matrix, ring
from spatialpyro.weights.core import Weights
from spatialpyro.weights.distance import band, inverse_distance, knn

__all__ = ["Weights", "band", "from_edges", "from_matrix", "inverse_distance", "knn", "ring"]
