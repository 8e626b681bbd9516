"""The papers' Monte Carlo designs."""

from spatialpyro.simulate.hausman_taylor import hausman_taylor
from spatialpyro.simulate.heterogeneous import heterogeneous
from spatialpyro.simulate.limited import limited_outcome
from spatialpyro.simulate.panels import spatial_panel
from spatialpyro.simulate.policy import state_policy
from spatialpyro.simulate.production import production
from spatialpyro.simulate.records import census, input_output
from spatialpyro.simulate.regression import firm_panel, two_errors
from spatialpyro.simulate.replicate import replicate
from spatialpyro.simulate.simulated import Simulated
from spatialpyro.simulate.system import censored_system
from spatialpyro.simulate.tobit import tobit_panel

__all__ = [
    "Simulated",
    "censored_system",
    "census",
    "firm_panel",
    "hausman_taylor",
    "heterogeneous",
    "input_output",
    "limited_outcome",
    "production",
    "replicate",
    "spatial_panel",
    "state_policy",
    "tobit_panel",
    "two_errors",
]
