"""Weights: who neighbours whom, by id."""

from spatialpyro.weights.builders import from_edges, from_matrix, ring
from spatialpyro.weights.core import Weights
from spatialpyro.weights.distance import band, inverse_distance, knn
from spatialpyro.weights.files import read
from spatialpyro.weights.flows import gravity, gravity_statistics, input_output, split_imports
from spatialpyro.weights.geography import contiguity, from_pysal
from spatialpyro.weights.membership import between_groups, within_groups

__all__ = [
    "Weights",
    "band",
    "between_groups",
    "contiguity",
    "from_edges",
    "from_matrix",
    "from_pysal",
    "gravity",
    "gravity_statistics",
    "input_output",
    "inverse_distance",
    "knn",
    "read",
    "ring",
    "split_imports",
    "within_groups",
]
