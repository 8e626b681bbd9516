"""Pyro distributions for spatial outcomes, for use in any model."""

from spatialpyro.distributions.censored import CensoredSpatialNormal, LatentCells
from spatialpyro.distributions.heterogeneous import HeterogeneousSpatialNormal
from spatialpyro.distributions.priors import InverseWishart
from spatialpyro.distributions.spatial import SpatialNormal, SpatialSystemNormal
from spatialpyro.distributions.truncated import TruncatedNormal

__all__ = [
    "CensoredSpatialNormal",
    "HeterogeneousSpatialNormal",
    "InverseWishart",
    "LatentCells",
    "SpatialNormal",
    "SpatialSystemNormal",
    "TruncatedNormal",
]
