"""The papers' Monte Carlo designs."""

from spatialpyro.simulate.hausman_taylor import hausman_taylor
from spatialpyro.simulate.heterogeneous import heterogeneous
from spatialpyro.simulate.production import production
from spatialpyro.simulate.regression import firm_panel, two_errors
from spatialpyro.simulate.simulated import Simulated
from spatialpyro.simulate.system import censored_system

__all__ = ["Simulated", "censored_system", "firm_panel", "hausman_taylor", "heterogeneous", "production", "two_errors"]
