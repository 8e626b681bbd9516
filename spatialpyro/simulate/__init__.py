"""The papers' Monte Carlo designs."""

from spatialpyro.simulate.simulated import Simulated
from spatialpyro.simulate.system import censored_system

__all__ = ["Simulated", "censored_system"]
