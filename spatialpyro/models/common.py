"""What the models share on the way from a Design to results."""

from __future__ import annotations

from spatialpyro.data.design import Design


def sample_facts(design: Design) -> dict[str, str]:
    """The sample and the weights, for the head of a summary."""
    shape = "balanced" if design.is_balanced else "unbalanced"
    panel = f": {design.units.count:,} units, {design.periods} periods, {shape}" if design.panel.time else ""
    facts = {"Observations": f"{design.nobs:,}{panel}"}
    return facts | {f"Weights {name}": policy for name, policy in design.policies.items()}
